//! Writes are atomic however many pieces they take, and none is lost to another.

use crescando_planner::{CopyIn, Options, Response};
use crescando_storage::Value;

use crate::client::{Client, planner, planner_with_large_chunks};

/// With a kilobyte in each row, this many take several pieces.
const MANY_ROWS: i32 = 7000;

async fn copy_many_rows(client: &mut Client) -> Box<CopyIn> {
    let Response::CopyIn(mut copy) = client.start("COPY t (b, a) FROM STDIN").await.unwrap() else {
        panic!("no COPY")
    };
    let mut flushes = 0;
    for row in 0..MANY_ROWS {
        copy.push(&[Value::Text("x".repeat(1000).into()), Value::Int4(row)]).unwrap();
        if copy.is_full() {
            copy.flush().await.unwrap();
            flushes += 1;
        }
    }
    assert!(flushes >= 2);
    copy
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_shows_all_of_its_rows_or_none() {
    let planner = planner_with_large_chunks().await;
    let (mut client, mut other) = (Client::new(&planner).await, Client::new(&planner).await);
    client.run("CREATE TABLE t (a integer, unlisted date, b text)").await;
    drop(copy_many_rows(&mut client).await);
    client.0.fail();
    let copy = copy_many_rows(&mut client).await;
    assert_eq!(other.text("SELECT count(*) FROM t").await, "0");
    assert_eq!(client.end(copy.finish().await).await.unwrap().to_string(), "COPY 7000");
    assert_eq!(
        other.text("SELECT count(*), max(a), count(unlisted), min(length(b)) FROM t").await,
        "7000|6999|0|1000"
    );
    // This would wait for ever if the first COPY were still open.
    other.run("DROP TABLE t").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_write_that_fails_late_leaves_nothing() {
    let mut client = Client::new(&planner_with_large_chunks().await).await;
    client.run("CREATE TABLE t (a integer, b text)").await;
    let insert =
        format!("INSERT INTO t SELECT a, repeat('x', 1000) FROM generate_series(1, {MANY_ROWS}) a");
    assert_eq!(client.error(&format!("{insert} RETURNING 1 / (a - {MANY_ROWS})")).await, "22012");
    assert_eq!(client.text("SELECT count(*) FROM t").await, "0");

    assert_eq!(client.run(&insert).await.tag, "INSERT 0 7000");
    assert_eq!(client.run("INSERT INTO t SELECT a + 7000, b FROM t").await.tag, "INSERT 0 7000");
    assert_eq!(client.error("UPDATE t SET b = upper(b), a = 1 / (a - 14000)").await, "22012");
    assert_eq!(
        client.text("SELECT count(*), max(a), left(min(b), 1) FROM t").await,
        "14000|14000|x"
    );
    assert_eq!(client.run("UPDATE t SET b = upper(b)").await.tag, "UPDATE 14000");
    assert_eq!(client.text("SELECT count(*), left(max(b), 1) FROM t").await, "14000|X");
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_on_both_paths_lose_no_update() {
    let planner = planner(Options::default()).await;
    let mut client = Client::new(&planner).await;
    client.run("CREATE TABLE t (n integer)").await;
    client.run("INSERT INTO t SELECT 0 FROM generate_series(1, 50)").await;
    let writers = ["on", "off", "off", "off"].map(|direct| {
        let planner = planner.clone();
        tokio::spawn(async move {
            let mut client = Client::new(&planner).await;
            client.run(&format!("SET crescando.direct = {direct}")).await;
            for _ in 0..25 {
                assert_eq!(client.run("UPDATE t SET n = n + 1").await.tag, "UPDATE 50");
            }
        })
    });
    futures::future::try_join_all(writers).await.unwrap();
    assert_eq!(client.text("SELECT count(*), min(n), max(n) FROM t").await, "50|100|100");
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_that_race_a_truncate_are_run_again() {
    let planner = planner(Options::default()).await;
    Client::new(&planner).await.run("CREATE TABLE t (n integer)").await;
    let statements = [
        ("TRUNCATE t", "TRUNCATE TABLE"),
        ("TRUNCATE t", "TRUNCATE TABLE"),
        ("INSERT INTO t VALUES (1)", "INSERT 0 1"),
        ("INSERT INTO t SELECT count(*) FROM t", "INSERT 0 1"),
    ];
    let clients = statements.map(|(sql, tag)| {
        let planner = planner.clone();
        tokio::spawn(async move {
            let mut client = Client::new(&planner).await;
            for _ in 0..30 {
                assert_eq!(client.run(sql).await.tag, tag);
            }
        })
    });
    futures::future::try_join_all(clients).await.unwrap();
}
