//! Transactions as the protocol shows them: status, warnings, `Sync` and portals.

use crate::client::Client;
use crate::server::Server;

const ABORTED: &str = "ERROR 25P02 current transaction is aborted, commands ignored until end of \
                       transaction block";
const NONE_OPEN: &str = "WARNING 25P01 there is no transaction in progress";

fn with_table(server: &Server) -> Client {
    let mut client = server.connect();
    client.run("CREATE TABLE t (a integer PRIMARY KEY); INSERT INTO t VALUES (1), (2), (3)");
    client
}

/// Sends a statement in the extended protocol, with no `Sync`.
fn send<'a>(client: &'a mut Client, sql: &str) -> &'a mut Client {
    client.parse("", sql, &[]).bind("", "", &[]).execute("", 0)
}

/// The answers up to `ReadyForQuery`, but for those that only acknowledge `Parse` and `Bind`.
fn results(client: &mut Client) -> Vec<String> {
    let mut answers = client.sync();
    answers.retain(|answer| answer != "Parsed" && answer != "Bound");
    answers
}

#[test]
fn both_protocols_tell_the_status_and_warn() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    let no_savepoint = "ERROR 3B001 savepoint \"x\" does not exist";
    let steps: &[(&str, &[&str])] = &[
        ("END", &[NONE_OPEN, "COMMIT", "Ready"]),
        ("ABORT", &[NONE_OPEN, "ROLLBACK", "Ready"]),
        (
            "SET LOCAL lock_timeout = 1",
            &["WARNING 25P01 SET LOCAL can only be used in transaction blocks", "SET", "Ready"],
        ),
        ("START TRANSACTION", &["START TRANSACTION", "Ready T"]),
        (
            "BEGIN",
            &["WARNING 25001 there is already a transaction in progress", "BEGIN", "Ready T"],
        ),
        ("SAVEPOINT s", &["SAVEPOINT", "Ready T"]),
        ("RELEASE x", &[no_savepoint, "Ready E"]),
        ("SELECT 1", &[ABORTED, "Ready E"]),
        ("ROLLBACK TO s", &["ROLLBACK", "Ready T"]),
        ("RELEASE s", &["RELEASE", "Ready T"]),
        ("COMMIT AND CHAIN", &["COMMIT", "Ready T"]),
        ("SET TimeZone = 'Asia/Tokyo'", &["SET", "Status TimeZone=Asia/Tokyo", "Ready T"]),
        ("RELEASE x", &[no_savepoint, "Status TimeZone=UTC", "Ready E"]),
        ("COMMIT", &["ROLLBACK", "Ready"]),
    ];
    for (sql, expected) in steps {
        assert_eq!(client.query(sql), *expected, "{sql}");
    }
    for (sql, expected) in steps {
        assert_eq!(results(send(&mut client, sql)), *expected, "{sql}");
    }
    client.run("SET client_min_messages = error");
    assert_eq!(client.query("COMMIT"), ["COMMIT", "Ready"]);
}

#[test]
fn everything_up_to_a_sync_is_one_transaction() {
    let server = Server::or_postgres();
    let (mut client, mut other) = (with_table(&server), server.connect());
    send(&mut client, "INSERT INTO t VALUES (4)").flush();
    assert_eq!([(); 3].map(|()| client.answer()), ["Parsed", "Bound", "INSERT 0 1"]);
    assert_eq!(other.rows("SELECT max(a) FROM t"), ["3"]);
    assert_eq!(client.sync(), ["Ready"]);
    assert_eq!(other.rows("SELECT max(a) FROM t"), ["4"]);

    send(&mut client, "DELETE FROM t");
    assert_eq!(
        results(send(&mut client, "VACUUM t")),
        ["DELETE 4", "ERROR 25001 VACUUM cannot be executed within a pipeline", "Ready"]
    );
    send(&mut client, "DELETE FROM t WHERE a = 4");
    send(&mut client, "COMMIT");
    send(&mut client, "DELETE FROM t WHERE a = 3");
    assert_eq!(
        results(send(&mut client, "BEGIN")),
        ["DELETE 1", NONE_OPEN, "COMMIT", "DELETE 1", "BEGIN", "Ready T"]
    );
    assert_eq!(client.rows("ROLLBACK; SELECT max(a) FROM t"), ["3"]);
}

#[test]
fn a_lone_write_is_one_message_of_the_log_and_a_read_is_none() {
    let server = Server::start();
    let mut client = with_table(&server);
    for (sql, messages) in [
        ("INSERT INTO t VALUES (4) RETURNING a", 1),
        ("UPDATE t SET a = a + 10 WHERE a = 4", 1),
        ("DELETE FROM t WHERE a IN (SELECT max(a) FROM t)", 1),
        ("SELECT * FROM t", 0),
        ("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT * FROM t; SAVEPOINT s; COMMIT", 0),
        ("BEGIN; DELETE FROM t WHERE a = 1; COMMIT", 2),
    ] {
        assert_eq!(server.messages_logged(|| client.run(sql)), messages, "{sql}");
    }
    client.parse("", "DELETE FROM t", &[]).bind("", "", &[]);
    let execute_and_sync = b"E\0\0\0\x09\0\0\0\0\0S\0\0\0\x04";
    let delete = || assert_eq!(client.bytes(execute_and_sync).answers()[2], "DELETE 2");
    assert_eq!(server.messages_logged(delete), 1);
}

#[test]
fn a_copy_waits_for_a_change_of_its_table_before_it_takes_rows() {
    let server = Server::or_postgres();
    let (mut client, mut other) = (with_table(&server), server.connect());
    other.run("BEGIN; TRUNCATE t; ALTER TABLE t ADD COLUMN b text");
    client.run("SET lock_timeout = 20");
    assert!(client.query("COPY t FROM STDIN")[0].starts_with("ERROR 55P03"));
    client.run("RESET lock_timeout");
    client.send_query("COPY t FROM STDIN");
    other.run("COMMIT");
    assert_eq!(client.answer(), "CopyIn 2");
    assert!(other.query("SET lock_timeout = 20; DROP TABLE t")[1].starts_with("ERROR 55P03"));
    assert_eq!(client.message(b'd', b"1\tx\n").message(b'c', b"").answers(), ["COPY 1", "Ready"]);
}

#[test]
fn a_commit_that_fails_is_reported_in_place_of_success() {
    let server = Server::or_postgres();
    let (mut client, mut other) = (with_table(&server), server.connect());
    for session in [&mut client, &mut other] {
        session.run("SET default_transaction_isolation = serializable");
    }
    let insert = "INSERT INTO t SELECT $1 + max(a) FROM t";
    client.parse("", insert, &[]).bind("", "", &["1"]).execute("", 0).flush();
    assert_eq!([(); 3].map(|()| client.answer()), ["Parsed", "Bound", "INSERT 0 1"]);
    other.run("INSERT INTO t SELECT 2 + max(a) FROM t");
    let answers = client.sync();
    assert!(answers[0].starts_with("ERROR 40001") && answers[1] == "Ready", "{answers:?}");

    client.run("BEGIN; SET lock_timeout = 5000; INSERT INTO t SELECT 1 + max(a) FROM t");
    other.run("INSERT INTO t SELECT 2 + max(a) FROM t");
    let answers = client.query("COMMIT AND CHAIN");
    assert!(answers[0].starts_with("ERROR 40001") && answers[1] == "Ready", "{answers:?}");
    assert_eq!(
        client.rows("SELECT a FROM t WHERE a > 3 ORDER BY a; SHOW lock_timeout"),
        ["5", "7", "0"]
    );
}

#[test]
fn portals_last_as_long_as_their_block_and_keep_their_snapshots() {
    let server = Server::or_postgres();
    let (mut client, mut other) = (with_table(&server), server.connect());
    client.run("BEGIN; INSERT INTO t VALUES (4)");
    client.parse("s", "SELECT a FROM t ORDER BY a", &[]).bind("p", "s", &[]).bind("q", "s", &[]);
    assert_eq!(results(client.execute("p", 1)), ["Row 1", "Suspended", "Ready T"]);
    other.run("DELETE FROM t WHERE a = 2");
    client.run("UPDATE t SET a = a + 10");
    assert_eq!(
        results(client.execute("p", 2).execute("q", 0)).join(", "),
        "Row 2, Row 3, Suspended, Row 1, Row 2, Row 3, Row 4, SELECT 4, Ready T"
    );
    client.run("COMMIT AND CHAIN");
    assert_eq!(
        client.execute("p", 0).sync(),
        ["ERROR 34000 portal \"p\" does not exist", "Ready E"]
    );
}

#[test]
fn a_savepoint_takes_only_later_portals_with_it() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    client.run("BEGIN");
    client.parse("s", "SELECT a FROM t ORDER BY a", &[]).bind("before", "s", &[]).sync();
    client.run("SAVEPOINT p");
    client.bind("after", "s", &[]).sync();
    client.query("SELECT 1 / 0");
    assert_eq!(client.execute("before", 1).sync(), [ABORTED, "Ready E"]);
    assert_eq!(client.describe('S', "s").sync(), [ABORTED, "Ready E"]);
    assert_eq!(client.bind("", "s", &[]).sync(), [ABORTED, "Ready E"]);
    client.run("ROLLBACK TO p");
    assert_eq!(
        client.execute("before", 1).execute("after", 1).sync(),
        ["Row 1", "Suspended", "ERROR 34000 portal \"after\" does not exist", "Ready E"]
    );
}

#[test]
fn an_error_among_the_rows_fails_the_transaction() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    let failing = "SELECT 1 / (n - 50000) FROM generate_series(1, 50000) n";
    for (start, ready) in [("", "Ready"), ("BEGIN;", "Ready E")] {
        let answers = client.query(&format!("{start} DELETE FROM t; {failing}"));
        assert!(answers.iter().any(|answer| answer.starts_with("Row")));
        assert_eq!(answers[answers.len() - 2..], ["ERROR 22012 division by zero", ready]);
        assert_eq!(client.rows("ROLLBACK; SELECT count(*) FROM t"), ["3"]);
    }
}

#[test]
fn a_copy_belongs_to_its_transaction() {
    let server = Server::or_postgres();
    let (mut client, mut other) = (with_table(&server), server.connect());
    client.run("BEGIN; TRUNCATE t");
    assert_eq!(client.copy_in("COPY t FROM STDIN", "7\n8\n"), "COPY 2");
    client.run("SAVEPOINT s");
    assert!(client.copy_in("COPY t FROM STDIN", "9\n7\n").starts_with("ERROR 23505"));
    client.run("ROLLBACK TO s; COMMIT");
    assert_eq!(other.rows("SELECT a FROM t ORDER BY a"), ["7", "8"]);

    // The `Sync` that came with the `Execute` is dropped, and ends nothing.
    send(&mut client, "COPY t FROM STDIN").message(b'S', b"");
    client.message(b'd', b"9\n").message(b'c', b"");
    assert_eq!(
        results(send(&mut client, "SELECT 1 / (a - 9) FROM t WHERE a = 9")),
        ["CopyIn 1", "COPY 1", "ERROR 22012 division by zero", "Ready"]
    );
    assert_eq!(other.rows("SELECT count(*) FROM t"), ["2"]);
}

#[test]
fn a_transaction_that_idles_too_long_ends_its_session() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    client.run("SET idle_in_transaction_session_timeout = 20");
    client.run("BEGIN; DELETE FROM t");
    assert_eq!(
        client.answers(),
        ["FATAL 25P03 terminating connection due to idle-in-transaction timeout", "Closed"]
    );
    assert_eq!(server.connect().query("DELETE FROM t"), ["DELETE 3", "Ready"]);
}

#[test]
fn discard_all_closes_statements() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    client.parse("s", "SELECT 1", &[]).sync();
    assert_eq!(client.query("DISCARD ALL"), ["DISCARD ALL", "Ready"]);
    assert_eq!(client.parse("s", "SELECT 2", &[]).sync(), ["Parsed", "Ready"]);
}

#[test]
fn a_violation_names_its_table_column_and_constraint() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    let mut named = |sql| {
        client.query(sql);
        client.named.join(" ")
    };
    assert_eq!(named("INSERT INTO t VALUES (1)"), "t=t n=t_pkey");
    assert_eq!(named("INSERT INTO t VALUES (NULL)"), "t=t c=a");
}
