//! The extended protocol.

use crate::client::{BINARY, Client, TEXT};
use crate::server::Server;

fn with_table(server: &Server) -> Client {
    let mut client = server.connect();
    client.run("CREATE TABLE t (a integer, b text); INSERT INTO t VALUES (1, 'x'), (2, 'y'), (3, NULL), (4, 'z')");
    client
}

#[test]
fn infers_the_types_that_are_not_declared() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    let sql = "SELECT b FROM t WHERE a = $1 OR b = $2";
    for (declared, expected) in [
        (&[][..], "Parameters 23 25"),
        (&[20], "Parameters 20 25"),
        (&[0, 1043], "Parameters 23 1043"),
        (&[705], "Parameters 23 25"),
    ] {
        assert_eq!(
            client.parse("", sql, declared).describe('S', "").sync(),
            ["Parsed", expected, "Fields b:25", "Ready"]
        );
    }
    assert_eq!(
        client.parse("", "INSERT INTO t VALUES ($1, $2)", &[]).describe('S', "").sync(),
        ["Parsed", "Parameters 23 25", "NoData", "Ready"]
    );
}

#[test]
fn each_parameter_and_column_has_its_own_format() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    client.parse("", "SELECT a, a FROM t WHERE a = $1 OR a = $2 OR a = $3 ORDER BY 1", &[]);
    client.bind_formats(
        "",
        "",
        &[TEXT, BINARY, BINARY],
        &[Some(b"1"), Some(&[0, 0, 0, 2]), None],
        &[BINARY, TEXT],
    );
    assert_eq!(
        client.describe('P', "").execute("", 0).sync(),
        [
            "Parsed",
            "Bound",
            "Fields a:23b a:23",
            "Row 0x00000001|1",
            "Row 0x00000002|2",
            "SELECT 2",
            "Ready"
        ]
    );
}

#[test]
fn portals_are_fetched_in_parts_and_side_by_side() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    client.parse("s", "SELECT a FROM t WHERE a > $1 ORDER BY a", &[]).bind("p", "s", &["0"]).bind(
        "q",
        "s",
        &["2"],
    );
    client.execute("p", 3).execute("q", 2).execute("p", 3).execute("q", 2).execute("p", 0);
    assert_eq!(
        client.sync().join(", "),
        "Parsed, Bound, Bound, Row 1, Row 2, Row 3, Suspended, Row 3, Row 4, Suspended, \
         Row 4, SELECT 1, SELECT 0, SELECT 0, Ready"
    );
    assert_eq!(client.execute("p", 0).sync(), ["ERROR 34000 portal \"p\" does not exist", "Ready"]);
}

#[test]
fn a_write_runs_once_and_whole_however_it_is_fetched() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    client.parse("", "UPDATE t SET a = a + 10 RETURNING 7", &[]).bind("", "", &[]);
    assert_eq!(
        client.execute("", 1).execute("", 1).sync().join(", "),
        "Parsed, Bound, Row 7, Suspended, Row 7, Suspended, Ready"
    );
    assert_eq!(client.rows("SELECT sum(a) FROM t"), ["50"]);

    client
        .parse("", "DELETE FROM t WHERE a = 0", &[])
        .bind("", "", &[])
        .execute("", 0)
        .execute("", 0);
    assert_eq!(
        client.sync(),
        ["Parsed", "Bound", "DELETE 0", "ERROR 55000 portal \"\" cannot be run", "Ready"]
    );
}

#[test]
fn statements_live_until_closed_or_replaced() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    assert_eq!(
        client.parse("s", "SELECT 1", &[]).parse("", "SELECT 2", &[]).sync(),
        ["Parsed", "Parsed", "Ready"]
    );
    assert_eq!(
        client.bind("", "", &[]).execute("", 0).sync(),
        ["Bound", "Row 2", "SELECT 1", "Ready"]
    );
    assert_eq!(
        client.parse("s", "SELECT 3", &[]).sync(),
        ["ERROR 42P05 prepared statement \"s\" already exists", "Ready"]
    );

    client.run("SELECT 4");
    assert_eq!(
        client.bind("", "", &[]).sync(),
        ["ERROR 26000 unnamed prepared statement does not exist", "Ready"]
    );
    assert_eq!(
        client.bind("", "s", &[]).execute("", 0).sync(),
        ["Bound", "Row 1", "SELECT 1", "Ready"]
    );
    assert_eq!(
        client.close('S', "s").close('S', "s").close('P', "none").describe('S', "s").sync(),
        [
            "Released",
            "Released",
            "Released",
            "ERROR 26000 prepared statement \"s\" does not exist",
            "Ready"
        ]
    );
}

#[test]
fn a_statement_outlives_its_table_only_if_its_result_is_the_same() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    client.parse("s", "SELECT a FROM t", &[]).sync();
    client.run("DROP TABLE t; CREATE TABLE t (b text, a integer); INSERT INTO t VALUES ('x', 9)");
    assert_eq!(
        client.bind("", "s", &[]).execute("", 0).sync(),
        ["Bound", "Row 9", "SELECT 1", "Ready"]
    );
    client.run("DROP TABLE t; CREATE TABLE t (a real); INSERT INTO t VALUES (9)");
    let answers = client.bind("", "s", &[]).execute("", 0).sync();
    assert_eq!(
        answers[answers.len() - 2..],
        ["ERROR 0A000 cached plan must not change result type", "Ready"]
    );
}

#[test]
fn an_empty_statement_can_be_run() {
    let server = Server::or_postgres();
    assert_eq!(
        server
            .connect()
            .parse("", "", &[])
            .describe('S', "")
            .bind("", "", &[])
            .describe('P', "")
            .execute("", 0)
            .sync(),
        ["Parsed", "Parameters ", "NoData", "Bound", "NoData", "Empty", "Ready"]
    );
}

#[test]
fn flush_and_errors_do_not_wait_for_sync() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    assert_eq!(client.parse("", "SELECT 1", &[]).flush().answer(), "Parsed");
    assert_eq!(
        client.execute("none", 0).flush().answer(),
        "ERROR 34000 portal \"none\" does not exist"
    );
    assert_eq!(client.sync(), ["Ready"]);
}

#[test]
fn an_error_skips_a_pipeline_to_its_next_sync() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    client.parse("s", "INSERT INTO t VALUES ($1)", &[]).message(b'S', b"");
    client.bind("", "s", &["five"]).execute("", 0).bind("", "s", &["6"]).execute("", 0);
    client.send_query("DELETE FROM t").message(b'S', b"");
    client.bind("", "s", &["7"]).execute("", 0).message(b'S', b"");
    assert_eq!(client.answers(), ["Parsed", "Ready"]);
    let answers = client.answers();
    assert_eq!(answers.len(), 2);
    assert!(answers[0].starts_with(
        "ERROR 22P02 invalid input syntax for type integer: \"five\" [unnamed portal parameter $1"
    ));
    assert_eq!(client.answers(), ["Bound", "INSERT 0 1", "Ready"]);
    assert_eq!(client.rows("SELECT a FROM t WHERE a > 3 ORDER BY a"), ["4", "7"]);
}

#[test]
fn refuses_messages_that_do_not_fit_their_statement() {
    let server = Server::or_postgres();
    let mut client = with_table(&server);
    client.parse("s", "SELECT a, b, a FROM t WHERE a = $1", &[]).sync();
    let one = [Some(&b"1"[..])];
    let error = |client: &mut Client| client.sync().into_iter().rev().nth(1).unwrap();
    assert_eq!(
        error(client.bind("", "s", &[])),
        "ERROR 08P01 bind message supplies 0 parameters, but prepared statement \"s\" requires 1"
    );
    assert_eq!(
        error(client.bind_formats("", "s", &[TEXT, TEXT], &one, &[])),
        "ERROR 08P01 bind message has 2 parameter formats but 1 parameters"
    );
    assert_eq!(
        error(client.bind_formats("", "s", &[], &one, &[TEXT, TEXT])),
        "ERROR 08P01 bind message has 2 result formats but query has 3 columns"
    );
    assert_eq!(
        error(client.bind_formats("", "s", &[], &one, &[2]).execute("", 0)),
        "ERROR 22023 unsupported format code: 2"
    );
    assert_eq!(
        error(client.bind("p", "s", &["1"]).bind("p", "s", &["1"])),
        "ERROR 42P03 cursor \"p\" already exists"
    );
    assert_eq!(error(client.describe('X', "")), "ERROR 08P01 invalid DESCRIBE message subtype 88");
    assert_eq!(error(client.close('X', "")), "ERROR 08P01 invalid CLOSE message subtype 88");
    assert_eq!(
        error(client.parse("", "SELECT 1; SELECT 2", &[])),
        "ERROR 42601 cannot insert multiple commands into a prepared statement"
    );
}

#[test]
fn deallocate_closes_named_statements() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    client.parse("a", "SELECT 1", &[]).parse("b", "SELECT 2", &[]).sync();
    assert_eq!(
        client.query("DEALLOCATE a; DEALLOCATE a"),
        ["DEALLOCATE", "ERROR 26000 prepared statement \"a\" does not exist", "Ready"]
    );
    assert_eq!(client.bind("", "b", &[]).sync(), ["Bound", "Ready"]);
    assert_eq!(client.query("DEALLOCATE ALL"), ["DEALLOCATE ALL", "Ready"]);
    assert_eq!(client.parse("b", "SELECT 3", &[]).sync(), ["Parsed", "Ready"]);
}
