//! Indexes under random writes, rollbacks and restarts: they change no answer, and keep no garbage.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::server::Server;
use crate::{ALWAYS, RARELY, eventually, number, seeds};

const RESTARTS: usize = 4;
const TRANSACTIONS: usize = 12;
/// Enough that reading through an index pays.
const FIRST_ROWS: i32 = 3000;
const GROUPS: i32 = 300;

async fn lines(client: &Client, sql: &str) -> Vec<String> {
    let line = |message| match message {
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|i| row.get(i).unwrap_or("null")).collect::<Vec<_>>().join(" "))
        }
        _ => None,
    };
    client.simple_query(sql).await.unwrap().into_iter().filter_map(line).collect()
}

/// A filter, and the index that serves it.
fn filter(rng: &mut StdRng, next_id: i32) -> (String, &'static str) {
    let [id, other] = [(); 2].map(|()| rng.random_range(0..next_id));
    match rng.random_range(0..4) {
        0 => (format!("id = {id}"), "t_pkey"),
        1 => (format!("id in ({id}, {other}, {})", next_id - 1), "t_pkey"),
        2 => (format!("a = {}", id % GROUPS), "by_a"),
        _ => (format!("b = 'b{}' and c = {}", id % GROUPS, other % 2), "by_b_c"),
    }
}

fn insert(rng: &mut StdRng, next_id: &mut i32, count: i32) -> String {
    let row = |id| {
        let [a, b] = [(); 2].map(|()| rng.random_range(0..GROUPS));
        format!("({id}, nullif({a}, 0), 'b{b}', {})", id % 2)
    };
    let rows: Vec<_> = (*next_id..*next_id + count).map(row).collect();
    *next_id += count;
    format!("insert into t values {}", rows.join(", "))
}

/// The filter finds the same rows with and without indexes. Returns how many.
async fn compare(client: &Client, filter: &str) -> usize {
    let query = format!("select * from t where {filter} order by id");
    let indexed = lines(client, &query).await;
    let scanned = format!("set enable_indexscan = off; {query}; set enable_indexscan = on");
    assert_eq!(indexed, lines(client, &scanned).await, "{filter}");
    indexed.len()
}

/// Leaves a transaction open. Both it and `outsider` compare what each write has touched.
async fn write(client: &Client, outsider: &Client, rng: &mut StdRng, next_id: &mut i32) -> usize {
    client.batch_execute("begin; savepoint s").await.unwrap();
    let mut compared = 0;
    for _ in 0..rng.random_range(1..6) {
        let (rows, _) = filter(rng, *next_id);
        let (group, count) = (rng.random_range(1..GROUPS), rng.random_range(1..200));
        let sql = match rng.random_range(0..12) {
            0..2 => insert(rng, next_id, count),
            2..4 => format!("update t set a = {group} where {rows}"),
            4 => format!("update t set b = 'b{group}', c = 1 - c where {rows}"),
            5 => format!("update t set id = id + 1 where {rows}"),
            6 => format!("update t set a = (a + 1) % {GROUPS} where id % 7 = {}", group % 7),
            7..9 => format!("delete from t where {rows}"),
            9 => "savepoint s".into(),
            _ => "rollback to s".into(),
        };
        if let Err(error) = client.batch_execute(&sql).await {
            assert_eq!(error.code(), Some(&SqlState::UNIQUE_VIOLATION), "{sql}: {error:?}");
            client.batch_execute("rollback to s").await.unwrap();
        }
        // An update may have taken the next id.
        *next_id += 1;
        for filter in [rows, format!("a = {group}")] {
            compared += compare(client, &filter).await + compare(outsider, &filter).await;
        }
    }
    compared
}

#[tokio::test]
async fn an_indexed_read_equals_a_scan_and_stale_entries_return_to_zero() {
    const STALE: &str = "select sum(stale_entries)::bigint from crescando.indexes";
    for seed in seeds() {
        let (mut rng, dir) = (StdRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let (mut next_id, mut compared) = (0, 0);
        for round in 0..RESTARTS {
            let checkpoints = if round % 2 == 0 { ALWAYS } else { RARELY };
            let server = Server::start(dir.path(), checkpoints).await.unwrap();
            let (client, outsider) = (server.connect().await, server.connect().await);
            if round == 0 {
                let sql = format!(
                    "create table t (id int primary key, a int, b text, c int);
                     create index by_a on t (a); {}; create index by_b_c on t (b, c)",
                    insert(&mut rng, &mut next_id, FIRST_ROWS)
                );
                client.batch_execute(&sql).await.unwrap();
            }
            for _ in 0..TRANSACTIONS {
                compared += write(&client, &outsider, &mut rng, &mut next_id).await;
                let end = if rng.random_bool(0.6) { "commit" } else { "rollback" };
                client.batch_execute(end).await.unwrap();
                let (filter, index) = filter(&mut rng, next_id);
                let explain = format!("explain select * from t where {filter}");
                assert!(lines(&client, &explain).await.concat().contains(index), "{filter}");
                let scan = format!("set enable_indexscan = off; {explain}; reset enable_indexscan");
                assert!(!lines(&client, &scan).await.concat().contains(index), "{filter}");
            }

            // Entries stay, as stale ones, for as long as a snapshot needs their rows.
            outsider
                .batch_execute("begin isolation level repeatable read; select from t limit 1")
                .await
                .unwrap();
            client.batch_execute("update t set c = 1 - c where id % 50 = 0").await.unwrap();
            assert!(number(&client, STALE).await > 0);
            compared += compare(&outsider, "id in (0, 50, 100, 150)").await;
            outsider.batch_execute("commit").await.unwrap();
            eventually(async || number(&client, STALE).await == 0).await;

            write(&client, &outsider, &mut rng, &mut next_id).await;
            if rng.random_bool(0.7) { server.kill().await } else { server.terminate().await }
        }
        assert!(compared > 1000, "only {compared} rows were compared");
    }
}
