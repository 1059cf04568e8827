//! Many clients at once, on the same rows: nothing is lost, doubled or refused.

use std::collections::BTreeSet;

use crescando_planner::{Options, Planner};

use crate::client::{Client, planner, planner_with_large_chunks};

const CLIENTS: usize = 6;
const ROUNDS: usize = 30;

/// Runs `work` for each client at once, half of them with the direct path turned off.
async fn race<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
    planner: &Planner,
    work: impl Fn(usize, Client) -> F,
) -> Vec<T> {
    let mut tasks = Vec::new();
    for number in 0..CLIENTS {
        let mut client = Client::new(planner).await;
        client.run(&format!("SET crescando.direct = {}", number % 2 == 0)).await;
        tasks.push(work(number, client));
    }
    futures::future::try_join_all(tasks.into_iter().map(tokio::spawn)).await.unwrap()
}

async fn with_table(statements: &[&str]) -> (Planner, Client) {
    let planner = planner(Options::default()).await;
    let mut client = Client::new(&planner).await;
    for sql in statements {
        client.run(sql).await;
    }
    (planner, client)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn upserts_of_one_key_each_get_a_count_of_their_own() {
    // The index that is no arbiter comes first, so a lost race is reported for that one.
    let (planner, _) = with_table(&[
        "CREATE TABLE t (name text UNIQUE, id integer, n integer)",
        "CREATE UNIQUE INDEX ON t (id)",
    ])
    .await;
    let counts = race(&planner, |_, mut client| async move {
        let mut counts = Vec::new();
        for id in 0..ROUNDS {
            let sql = format!(
                "INSERT INTO t VALUES ('{id}', {id}, 1)
                 ON CONFLICT (id) DO UPDATE SET n = t.n + 1 RETURNING id, n"
            );
            counts.push(client.text(&sql).await);
        }
        counts
    });
    let counts: BTreeSet<_> = counts.await.into_iter().flatten().collect();
    let expected = (0..ROUNDS).flat_map(|id| (1..=CLIENTS).map(move |n| format!("{id}|{n}")));
    assert_eq!(counts, expected.collect());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn overlapping_upserts_of_many_rows_lose_no_increment() {
    let (planner, mut client) =
        with_table(&["CREATE TABLE t (id integer PRIMARY KEY, n integer)"]).await;
    race(&planner, |number, mut client| async move {
        for round in 0..ROUNDS {
            let (first, last) = (round * 5 + number, round * 5 + number + 9);
            let sql = format!(
                "INSERT INTO t SELECT id, 1 FROM generate_series({first}, {last}) id
                 ON CONFLICT (id) DO UPDATE SET n = t.n + 1"
            );
            // As in PostgreSQL, statements that each lock several rows can deadlock.
            let tag = loop {
                match client.try_run(&sql).await {
                    Err(error) if error.state.code() == "40P01" => {}
                    answer => break answer.unwrap().tag,
                }
            };
            assert_eq!(tag, "INSERT 0 10");
        }
    })
    .await;
    assert_eq!(client.text("SELECT sum(n) FROM t").await, (CLIENTS * ROUNDS * 10).to_string());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn of_clients_that_do_nothing_on_conflict_one_inserts_each_key() {
    let (planner, _) = with_table(&["CREATE TABLE t (id integer PRIMARY KEY)"]).await;
    let inserted = race(&planner, |number, mut client| async move {
        let mut inserted = Vec::new();
        for round in 0..ROUNDS {
            let rows: Vec<_> = (0..=number / 2).map(|id| format!("({})", round * 3 + id)).collect();
            let rows = rows.join(", ");
            let sql = format!("INSERT INTO t VALUES {rows} ON CONFLICT DO NOTHING RETURNING id");
            inserted.extend(client.run(&sql).await.rows.iter().map(|row| row[0].as_i64().unwrap()));
        }
        inserted
    });
    let mut inserted = inserted.await.concat();
    inserted.sort_unstable();
    assert_eq!(inserted, Vec::from_iter(0..3 * ROUNDS as i64));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_counter_that_is_read_for_update_loses_nothing() {
    let (planner, mut client) =
        with_table(&["CREATE TABLE t (id integer, n integer)", "INSERT INTO t VALUES (1, 0)"])
            .await;
    race(&planner, |number, mut client| async move {
        for _ in 0..ROUNDS {
            if number < 2 {
                client.run("UPDATE t SET n = abs(n) + 1 WHERE id = 1").await;
                continue;
            }
            client.run("BEGIN").await;
            let n = client.text("SELECT n FROM t WHERE id = 1 FOR UPDATE").await;
            client.run(&format!("UPDATE t SET n = {n} + 1 WHERE id = 1")).await;
            client.run("COMMIT").await;
        }
    })
    .await;
    assert_eq!(client.text("SELECT n FROM t").await, (CLIENTS * ROUNDS).to_string());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn each_job_of_a_queue_is_taken_once() {
    const JOBS: i64 = 200;
    const NEXT: &str = "SELECT id FROM jobs WHERE runs = 0 ORDER BY id FOR UPDATE SKIP LOCKED";
    let (planner, mut client) = with_table(&[
        "CREATE TABLE jobs (id integer PRIMARY KEY, runs integer)",
        &format!("INSERT INTO jobs SELECT id, 0 FROM generate_series(1, {JOBS}) id"),
    ])
    .await;
    let taken = race(&planner, |number, mut client| async move {
        let run = "UPDATE jobs SET runs = runs + 1";
        let mut taken = Vec::new();
        loop {
            let sql = match number {
                0..=2 => {
                    client.run("BEGIN").await;
                    let id = client.text(&format!("{NEXT} LIMIT 1")).await;
                    format!("{run} WHERE id = {}", if id.is_empty() { "NULL" } else { &id })
                }
                3 => format!("{run} WHERE id = ({NEXT} LIMIT 1)"),
                4 => format!("{run} WHERE id IN ({NEXT} LIMIT 3)"),
                _ => format!("WITH next (job) AS ({NEXT} LIMIT 2) {run} FROM next WHERE id = job"),
            };
            let rows = client.run(&format!("{sql} RETURNING id")).await.rows;
            client.run("COMMIT").await;
            if rows.is_empty() {
                return taken;
            }
            taken.extend(rows.iter().map(|row| row[0].as_i64().unwrap()));
        }
    });
    let mut taken = taken.await.concat();
    taken.sort_unstable();
    assert_eq!(taken, Vec::from_iter(1..=JOBS));
    assert_eq!(client.text("SELECT min(runs), max(runs) FROM jobs").await, "1|1");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_write_of_many_pieces_ends_under_a_stream_of_small_ones() {
    const ROWS: usize = 6000;
    let planner = planner_with_large_chunks().await;
    let (mut large, mut small) = (Client::new(&planner).await, Client::new(&planner).await);
    large.run("CREATE TABLE t (id integer PRIMARY KEY, n integer, padding text)").await;
    let rows = format!("SELECT id, 0, repeat('x', 1000) FROM generate_series(1, {ROWS}) id");
    large.run(&format!("INSERT INTO t {rows}")).await;
    let large = tokio::spawn(async move {
        let update = large.run("UPDATE t SET n = abs(n) + 1 RETURNING id").await;
        let upsert = format!("INSERT INTO t {rows} ON CONFLICT (id) DO UPDATE SET n = t.n + 1");
        (update, large.run(&upsert).await)
    });
    let mut increments = 0;
    while !large.is_finished() {
        small
            .run(&format!("UPDATE t SET n = n + 1 WHERE id = {}", increments * 97 % ROWS + 1))
            .await;
        increments += 1;
    }
    let (update, upsert) = large.await.unwrap();
    let returned: BTreeSet<_> = update.rows.iter().map(|row| row[0].as_i64()).collect();
    assert_eq!((update.rows.len(), returned.len()), (ROWS, ROWS));
    assert_eq!(upsert.tag, format!("INSERT 0 {ROWS}"));
    assert_eq!(small.text("SELECT sum(n) FROM t").await, (2 * ROWS + increments).to_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upsert_of_many_groups_knows_the_rows_of_the_earlier_ones() {
    let mut client = Client::new(&planner_with_large_chunks().await).await;
    client.run("CREATE TABLE t (id integer PRIMARY KEY, padding text)").await;
    let insert =
        "INSERT INTO t SELECT n % 1000, repeat('x', 10000) FROM generate_series(0, 1001) n";
    let update = format!("{insert} ON CONFLICT (id) DO UPDATE SET padding = ''");
    assert_eq!(client.error(&update).await, "21000");
    client.run("BEGIN ISOLATION LEVEL REPEATABLE READ").await;
    assert_eq!(client.run(&format!("{insert} ON CONFLICT DO NOTHING")).await.tag, "INSERT 0 1000");
    assert_eq!(client.error(&update).await, "21000");
}
