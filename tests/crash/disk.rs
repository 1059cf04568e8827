//! A disk that is full or that fails, by way of the limit on the size of a process's files.
//!
//! That needs no privilege, and `prlimit` changes it while the server runs. A limit below the size
//! of a segment keeps the log from growing, as a full disk does. A limit of zero also fails writes to
//! blocks that the log already has, as a broken disk does.

use std::path::Path;

use tokio::process::Command;
use tokio_postgres::Client;
use tokio_postgres::error::{DbError, SqlState};

use crate::server::{self, Server, patiently};
use crate::{eventually, number};

/// Less than the log's reserve, and more than these tests use of a segment.
const FULL: &str = "--fsize=200000:";
const BROKEN: &str = "--fsize=0:";
const SOUND: &str = "--fsize=unlimited:";

const FIRST_SEGMENT: &str = "log/0000000000000001.log";
const SMALL_LOG_BYTES: u64 = 32 << 10;
const LARGE_LOG_BYTES: u64 = 16 << 20;

async fn set_disk(server: &Server, limit: &str) {
    let process = server.process_id().to_string();
    let status = Command::new("prlimit").args(["--pid", &process, limit]).status().await;
    assert!(status.expect("this test needs prlimit, of util-linux").success());
}

async fn start_on_full_disk(dir: &Path, checkpoint_log_bytes: u64) -> Server {
    Server::run(server::command(&["prlimit", FULL], dir, checkpoint_log_bytes)).await.unwrap()
}

async fn failure(client: &Client, sql: &str) -> DbError {
    let error = patiently(client.batch_execute(sql)).await.expect_err(sql);
    error.as_db_error().unwrap_or_else(|| panic!("{sql}: {error}")).clone()
}

/// Adds rows to `t` until the disk is full, and returns how many were acknowledged.
async fn fill(client: Client) -> i64 {
    let sql = format!("insert into t values ('{}')", "x".repeat(300));
    for rows in 0..10_000 {
        if let Err(error) = client.batch_execute(&sql).await {
            assert_eq!(error.code(), Some(&SqlState::DISK_FULL), "{error:?}");
            return rows;
        }
    }
    panic!("the disk never filled");
}

#[tokio::test]
async fn a_full_disk_refuses_writes_with_a_known_outcome_and_all_else_goes_on() {
    let dir = tempfile::tempdir().unwrap();
    let server = Server::start(dir.path(), SMALL_LOG_BYTES).await.unwrap();
    let [client, committing, aborting] =
        [server.connect().await, server.connect().await, server.connect().await];
    let sql =
        "create table t (pad text); create table u (k int primary key); create table v (k int)";
    client.batch_execute(sql).await.unwrap();
    committing.batch_execute("begin; insert into u values (1)").await.unwrap();
    aborting.batch_execute("begin; insert into u values (2)").await.unwrap();

    set_disk(&server, FULL).await;
    let (first, second) = tokio::join!(fill(server.connect().await), fill(server.connect().await));
    let rows = first + second;
    assert!(rows > 0);
    assert_eq!(number(&client, "select count(*) from t").await, rows);
    // A refusal logs no rollback, or clients that retry would use up the reserve.
    let insert = format!("insert into t values ('{}')", "x".repeat(1000));
    let log = || std::fs::read(dir.path().join(FIRST_SEGMENT)).unwrap();
    let before = log();
    for _ in 0..3 {
        let refusal = failure(&client, &format!("begin; {insert}")).await;
        assert_eq!(refusal.code(), &SqlState::DISK_FULL);
        assert!(refusal.hint().unwrap().contains("Free some space"), "{refusal:?}");
        client.batch_execute("rollback").await.unwrap();
    }
    assert!(log() == before);
    committing.batch_execute("commit").await.unwrap();
    aborting.batch_execute("rollback").await.unwrap();
    assert_eq!(number(&client, "select sum(k) from u").await, 1);
    // These wait for all who have written to their tables.
    patiently(client.batch_execute("truncate u; drop table v")).await.unwrap();

    set_disk(&server, SOUND).await;
    client.batch_execute(&insert).await.unwrap();
    server.kill().await;
    let server = Server::start(dir.path(), SMALL_LOG_BYTES).await.unwrap();
    let client = server.connect().await;
    assert_eq!(number(&client, "select count(*) from t").await, rows + 1);
    assert_eq!(number(&client, "select count(*) from u").await, 0);
}

#[tokio::test]
async fn a_server_starts_on_a_full_disk_and_dropping_a_table_lets_it_checkpoint_again() {
    let dir = tempfile::tempdir().unwrap();
    let server = Server::start(dir.path(), LARGE_LOG_BYTES).await.unwrap();
    let rows: Vec<_> = (0..400).map(|row| format!("('{row:01000}')")).collect();
    let sql = format!(
        "create table small (k int); insert into small values (1);
         create table large (pad text); insert into large values {}",
        rows.join(", ")
    );
    server.connect().await.batch_execute(&sql).await.unwrap();
    server.kill().await;

    start_on_full_disk(dir.path(), LARGE_LOG_BYTES).await.kill().await;
    let server = start_on_full_disk(dir.path(), LARGE_LOG_BYTES).await;
    let (client, chunks) =
        (server.connect().await, || dir.path().join("chunks").read_dir().unwrap().count());
    assert_eq!(number(&client, "select count(*) from large").await, 400);
    assert_eq!(failure(&client, "checkpoint").await.code(), &SqlState::DISK_FULL);
    assert_eq!(chunks(), 0, "a failed checkpoint has left its files");
    assert_eq!(failure(&client, "insert into small values (2)").await.code(), &SqlState::DISK_FULL);

    // The refusal has asked for a checkpoint, which is tried until it succeeds.
    client.batch_execute("drop table large").await.unwrap();
    let first_segment = dir.path().join(FIRST_SEGMENT);
    eventually(async || !first_segment.exists()).await;
    assert_eq!(chunks(), 1);
    set_disk(&server, SOUND).await;
    client.batch_execute("insert into small values (4)").await.unwrap();
    server.kill().await;
    let server = Server::start(dir.path(), LARGE_LOG_BYTES).await.unwrap();
    assert_eq!(number(&server.connect().await, "select sum(k) from small").await, 5);
}

#[tokio::test]
async fn a_failed_log_write_ends_all_writes_and_waits_and_loses_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let server = Server::start(dir.path(), LARGE_LOG_BYTES).await.unwrap();
    let [client, owner, waiter] =
        [server.connect().await, server.connect().await, server.connect().await];
    client
        .batch_execute("create table t (k int primary key); insert into t values (1)")
        .await
        .unwrap();
    owner.batch_execute("begin; insert into t values (2)").await.unwrap();

    let breaks = async {
        // The waiter's write has been through the log once its value is in the segment.
        let segment = dir.path().join(FIRST_SEGMENT);
        eventually(async || {
            crate::position(&std::fs::read(&segment).unwrap()[..8192], "waiter").is_some()
        })
        .await;
        client.batch_execute("insert into t values (4)").await.unwrap();
        set_disk(&server, BROKEN).await;
        failure(&client, "insert into t values (8)").await
    };
    client.batch_execute("create table names (name text unique)").await.unwrap();
    owner.batch_execute("insert into names values ('taken')").await.unwrap();
    let waits = failure(&waiter, "insert into names values ('waiter'), ('taken')");
    let (in_flight, waited) = tokio::join!(breaks, waits);
    assert_eq!(in_flight.code(), &SqlState::T_R_STATEMENT_COMPLETION_UNKNOWN);
    assert_eq!(waited.code(), &SqlState::IO_ERROR);

    // A disk that seems to have recovered is not trusted.
    set_disk(&server, SOUND).await;
    for (client, sql) in
        [(&client, "insert into t values (16)"), (&client, "checkpoint"), (&owner, "commit")]
    {
        let refusal = failure(client, sql).await;
        assert_eq!(refusal.code(), &SqlState::IO_ERROR, "{sql}");
        assert!(refusal.message().contains(".log") && refusal.hint().unwrap().contains("restart"));
    }
    assert_eq!(number(&server.connect().await, "select sum(k) from t").await, 5);

    server.kill().await;
    let server = Server::start(dir.path(), LARGE_LOG_BYTES).await.unwrap();
    let client = server.connect().await;
    client.batch_execute("insert into t values (2)").await.unwrap();
    assert_eq!(number(&client, "select sum(k) from t").await, 7);
}
