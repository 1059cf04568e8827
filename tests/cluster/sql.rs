//! Statements against a cluster that may be between two leaders, or may suspect a node that is only slow.

use std::time::Duration;

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error, SimpleQueryMessage};

/// Only so that a cluster that hangs fails its test.
const PATIENCE: Duration = Duration::from_secs(120);

pub async fn patiently<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("the cluster hangs")
}

/// Waits for something that the cluster brings about by itself.
pub async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    patiently(async {
        loop {
            if let Some(outcome) = attempt().await {
                return outcome;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    })
    .await
}

/// Whether a statement has changed nothing, and failed only because of the state that the cluster is in.
pub fn is_passing(error: &Error) -> bool {
    let passing =
        [SqlState::CANNOT_CONNECT_NOW, SqlState::TRANSACTION_ROLLBACK, SqlState::SNAPSHOT_TOO_OLD];
    error.code().is_some_and(|code| passing.contains(code))
}

/// The rows of all statements, as text. NULL is empty.
pub async fn try_rows(client: &Client, sql: &str) -> Result<Vec<Vec<String>>, Error> {
    let rows = patiently(client.simple_query(sql)).await?.into_iter().filter_map(|message| {
        let SimpleQueryMessage::Row(row) = message else { return None };
        Some((0..row.len()).map(|column| row.get(column).unwrap_or_default().to_owned()).collect())
    });
    Ok(rows.collect())
}

/// Runs a statement outside a transaction block, again for as long as its failure is a passing one.
pub async fn rows(client: &Client, sql: &str) -> Vec<Vec<String>> {
    eventually(async || match try_rows(client, sql).await {
        Err(error) if is_passing(&error) => {
            eprintln!("again: {sql}: {}", error.as_db_error()?);
            None
        }
        outcome => Some(outcome.unwrap_or_else(|error| panic!("{sql}: {error:?}"))),
    })
    .await
}

/// The SQLSTATE and the message of a statement that must fail.
pub async fn refusal(client: &Client, sql: &str) -> (String, String) {
    let error = try_rows(client, sql).await.expect_err(sql);
    let error = error.as_db_error().unwrap_or_else(|| panic!("{sql}: {error:?}"));
    (error.code().code().to_owned(), error.message().to_owned())
}

/// Makes the table `numbers`, with the keys from 1 to `count`.
pub async fn load_numbers(client: &Client, count: usize) {
    rows(client, "create table numbers (n int primary key, word text)").await;
    let sql =
        format!("insert into numbers select n, 'no. ' || n from generate_series(1, {count}) n");
    rows(client, &sql).await;
}

/// Checks that `numbers` has each of its rows once.
pub async fn check_numbers(client: &Client, count: usize) {
    let expected: Vec<_> = (1..=count).map(|n| [n.to_string(), format!("no. {n}")]).collect();
    let found = rows(client, "select n, word from numbers order by n").await;
    assert!(found == expected, "{} rows of {count}", found.len());
}
