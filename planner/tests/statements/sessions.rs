//! Settings, notices and prepared statements.

use std::future::pending;

use crescando_planner::{Options, Prepared, parse};
use crescando_storage::{Error, Result, Type, Value};

use crate::client::{ALONE, Answer, Client, planner};

fn startup(parameters: &[(&str, &str)]) -> Vec<(String, String)> {
    parameters.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}

async fn prepare(client: &mut Client, sql: &str) -> Prepared {
    let prepared = client.0.prepare(parse(sql).unwrap().remove(0), &[]).await;
    client.end(prepared).await.unwrap()
}

async fn execute(client: &mut Client, prepared: &Prepared, parameter: i32) -> Result<Answer> {
    let result = async {
        let binding = client.0.bind(prepared, vec![Value::Int4(parameter)]).await?;
        let response = client.0.execute(prepared, binding, ALONE, pending::<Error>());
        Answer::read(response.await?).await
    };
    let result = result.await;
    client.end(result).await
}

#[tokio::test]
async fn a_session_starts_only_with_what_we_honour() {
    let planner = planner(Options::default()).await;
    let refusal = async |user, database, parameters| {
        planner
            .session(user, database, &startup(parameters))
            .await
            .err()
            .map(|error| error.state.code())
    };
    assert_eq!(refusal("nobody", "postgres", &[]).await, Some("28000"));
    assert_eq!(refusal("postgres", "other", &[]).await, Some("3D000"));
    assert_eq!(
        refusal("postgres", "postgres", &[("client_encoding", "LATIN1")]).await,
        Some("0A000")
    );
    assert_eq!(
        refusal("postgres", "postgres", &[("TimeZone", "Nowhere/Land")]).await,
        Some("22023")
    );
    assert_eq!(
        refusal("postgres", "postgres", &[("options", "-c no_such=1")]).await,
        Some("42704")
    );
    assert_eq!(refusal("postgres", "postgres", &[("options", "-c")]).await, Some("42601"));
    assert_eq!(
        refusal("postgres", "postgres", &[("DateStyle", "ISO"), ("extra_float_digits", "3")]).await,
        None
    );
}

#[tokio::test]
async fn reset_returns_to_the_startup_value_and_changes_are_reported() {
    let planner = planner(Options::default()).await;
    let parameters = startup(&[
        ("options", r"-c application_name=two\ words --crescando.direct=off"),
        ("timezone", "Asia/Tokyo"),
    ]);
    let mut client = Client(planner.session("postgres", "postgres", &parameters).await.unwrap());
    assert!(client.0.take_reports().contains(&("application_name", "two words".into())));
    assert!(client.text("EXPLAIN SELECT 1").await.starts_with("General"));

    let hour = "SELECT '2024-01-01 00:00+00'::timestamptz::text";
    client.run("SET TIME ZONE 'Europe/Zurich'").await;
    assert_eq!(client.error("SET TIME ZONE 'Nowhere/Land'").await, "22023");
    assert_eq!(client.text(hour).await, "2024-01-01 01:00:00+01");
    assert_eq!(client.0.take_reports(), [("TimeZone", "Europe/Zurich".into())]);

    assert_eq!(client.run("RESET ALL").await.tag, "RESET");
    assert_eq!(client.text(hour).await, "2024-01-01 09:00:00+09");
    assert_eq!(client.0.take_reports(), [("TimeZone", "Asia/Tokyo".into())]);
    assert_eq!(client.text("SHOW crescando.direct").await, "off");
}

#[tokio::test]
async fn values_that_would_be_ignored_are_refused() {
    let mut client = Client::new(&planner(Options::default()).await).await;
    for setting in
        ["synchronous_commit = off", "bytea_output = escape", "standard_conforming_strings = off"]
    {
        assert_eq!(client.error(&format!("SET {setting}")).await, "0A000", "{setting}");
    }
    assert_eq!(client.error("SET server_version = '16'").await, "55P02");
    assert_eq!(client.error("SET crescando.direct = maybe").await, "22023");
    assert_eq!(client.error("SHOW no_such").await, "42704");
}

#[tokio::test]
async fn skipped_ddl_gives_a_notice() {
    let mut client = Client::new(&planner(Options::default()).await).await;
    client.run("CREATE TABLE t (a integer)").await;
    client.run("CREATE TABLE IF NOT EXISTS t (b text)").await;
    assert_eq!(client.error("DROP TABLE t, u").await, "42P01");
    assert_eq!(client.run("DROP TABLE IF EXISTS t, u").await.tag, "DROP TABLE");
    let notices: Vec<_> =
        client.0.take_notices().iter().map(|notice| notice.report.to_string()).collect();
    assert_eq!(
        notices,
        ["relation \"t\" already exists, skipping", "table \"u\" does not exist, skipping"]
    );

    client.run("SET client_min_messages = warning").await;
    client.run("DROP TABLE IF EXISTS t").await;
    assert_eq!(client.0.take_notices(), []);
}

#[tokio::test]
async fn a_prepared_statement_follows_the_catalog() {
    let mut client = Client::new(&planner(Options::default()).await).await;
    client.run("CREATE TABLE t (a integer)").await;
    let insert = prepare(&mut client, "INSERT INTO t (a) VALUES ($1)").await;
    let select = prepare(&mut client, "SELECT * FROM t WHERE a > $1").await;
    assert_eq!(select.parameters(), [Type::Int4]);
    execute(&mut client, &insert, 1).await.unwrap();

    client.run("TRUNCATE t").await;
    execute(&mut client, &insert, 2).await.unwrap();
    assert_eq!(execute(&mut client, &select, 0).await.unwrap().text(), "2");

    client.run("DROP TABLE t").await;
    assert_eq!(execute(&mut client, &select, 0).await.unwrap_err().state.code(), "42P01");

    client.run("CREATE TABLE t (b text, a bigint)").await;
    execute(&mut client, &insert, 3).await.unwrap();
    assert_eq!(client.text("SELECT * FROM t").await, "NULL|3");
    assert_eq!(
        execute(&mut client, &select, 0).await.unwrap_err().message,
        "cached plan must not change result type"
    );
}

#[tokio::test]
async fn a_prepared_statement_follows_the_search_path() {
    let mut client = Client::new(&planner(Options::default()).await).await;
    client.run("CREATE SCHEMA other").await;
    client.run("CREATE TABLE other.t AS SELECT 2 AS a").await;
    client.run("CREATE TABLE t AS SELECT 1 AS a").await;
    let select = prepare(&mut client, "SELECT a FROM t WHERE a > $1").await;
    client.run("BEGIN").await;
    client.run("SET LOCAL search_path = other").await;
    assert_eq!(execute(&mut client, &select, 0).await.unwrap().text(), "2");
    client.run("COMMIT").await;
    assert_eq!(execute(&mut client, &select, 0).await.unwrap().text(), "1");
}

#[tokio::test]
async fn explain_runs_a_write_only_with_analyze() {
    let mut client = Client::new(&planner(Options::default()).await).await;
    client.run("CREATE TABLE t (a integer)").await;
    for direct in ["on", "off"] {
        client.run(&format!("SET crescando.direct = {direct}")).await;
        client.run("INSERT INTO t VALUES (1), (2)").await;
        client.run("EXPLAIN DELETE FROM t").await;
        assert!(
            client
                .text("EXPLAIN ANALYZE DELETE FROM t")
                .await
                .contains("\nRows: 2\nExecution Time: ")
        );
        assert_eq!(client.text("SELECT count(*) FROM t").await, "0");
    }
}
