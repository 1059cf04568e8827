//! The simple protocol.

use crate::server::Server;

#[test]
fn answers_each_statement_of_a_query() {
    let server = Server::or_postgres();
    assert_eq!(
        server.connect().query(
            "CREATE TABLE t (a integer, b varchar(5)); INSERT INTO t VALUES (1, 'x'), (2, NULL);; \
             SELECT * FROM t ORDER BY a; DELETE FROM t WHERE a = 1 RETURNING b; SELECT a FROM t WHERE a = 1"
        ),
        [
            "CREATE TABLE",
            "INSERT 0 2",
            "Fields a:23 b:1043(9)",
            "Row 1|x",
            "Row 2|NULL",
            "SELECT 2",
            "Fields b:1043(9)",
            "Row x",
            "DELETE 1",
            "Fields a:23",
            "SELECT 0",
            "Ready"
        ]
    );
}

#[test]
fn answers_a_query_without_statements() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    for sql in ["", " ;; ", "-- nothing"] {
        assert_eq!(client.query(sql), ["Empty", "Ready"]);
    }
}

#[test]
fn an_error_ends_the_query_but_not_the_connection() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    assert_eq!(
        client.query("SELECT 'é' AS a; SELECT * FROM missing; SELECT 3"),
        [
            "Fields a:25",
            "Row é",
            "SELECT 1",
            "ERROR 42P01 relation \"missing\" does not exist @32",
            "Ready"
        ]
    );
    let answers = client.query("SELECT 1; SELEKT 2");
    assert!(
        answers.len() == 2 && answers[0].starts_with("ERROR 42601"),
        "nothing runs: {answers:?}"
    );
    assert_eq!(client.rows("SELECT 4"), ["4"]);
}

#[test]
fn sends_notices_and_changed_settings() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    assert_eq!(
        client.query("DROP TABLE IF EXISTS missing"),
        ["NOTICE 00000 table \"missing\" does not exist, skipping", "DROP TABLE", "Ready"]
    );
    assert_eq!(
        client.query("SET TimeZone = 'Asia/Tokyo'"),
        ["SET", "Status TimeZone=Asia/Tokyo", "Ready"]
    );
    assert_eq!(client.rows("SELECT timestamptz '2024-01-01 00:00+00'"), ["2024-01-01 09:00:00+09"]);
}

#[test]
fn a_client_that_stops_reading_stalls_nobody_and_loses_nothing() {
    let server = Server::or_postgres();
    let (mut slow, mut other) = (server.connect(), server.connect());
    // 40 MB, which is more than the sockets' buffers hold.
    let (rows, text) = (4000, "x".repeat(10_000));
    other.run("CREATE TABLE t (a integer, b text)");
    let data: String = (0..rows).map(|row| format!("{row}\t{text}\n")).collect();
    assert_eq!(other.copy_in("COPY t FROM STDIN", data), format!("COPY {rows}"));

    assert_eq!(slow.send_query("SELECT * FROM t").answer(), "Fields a:23 b:25");
    assert_eq!(other.query("DELETE FROM t"), [format!("DELETE {rows}"), "Ready".to_owned()]);
    assert_eq!(other.rows("SELECT count(*) FROM t"), ["0"]);

    let mut answers = slow.answers();
    assert_eq!(answers.split_off(rows), [format!("SELECT {rows}"), "Ready".to_owned()]);
    let number = |answer: &String| {
        answer.strip_suffix(&text).unwrap()[4..].trim_end_matches('|').parse().unwrap()
    };
    let mut numbers: Vec<usize> = answers.iter().map(number).collect();
    numbers.sort_unstable();
    assert!(numbers.into_iter().eq(0..rows));
}
