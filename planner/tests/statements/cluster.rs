//! Sessions on several nodes: what they see of each other, and what is left without a majority.

use std::time::Duration;

use crescando_planner::{Options, Planner, parse};
use crescando_storage::{Error, SqlState};
use crescando_table::{ClusterOptions, Database, MemoryNetwork};
use tokio::time::{sleep, timeout};

use crate::client::{ALONE, Client};

/// Only so that what never comes about fails its test.
const PATIENCE: Duration = Duration::from_secs(120);

const STATES: &str =
    "SELECT string_agg(address || ' ' || state, ', ' ORDER BY address) FROM crescando.nodes";

/// Nodes called `a`, `b` and so on.
struct Cluster {
    network: MemoryNetwork,
    planners: Vec<Planner>,
}

impl Cluster {
    async fn start(active: usize, standby: usize) -> Self {
        let mut cluster = Self { network: MemoryNetwork::new(0), planners: Vec::new() };
        for (index, name) in ('a'..='z').take(active + standby).enumerate() {
            let options = ClusterOptions {
                join: if index > 0 { vec!["a".into()] } else { Vec::new() },
                is_standby: index >= active,
                replace_after: PATIENCE,
                ..ClusterOptions::new(cluster.network.join(name.to_string()))
            };
            let mut in_memory = crescando_table::Options::in_memory();
            in_memory.cluster = Some(options);
            let database = Database::open(in_memory).await.unwrap();
            cluster.planners.push(Planner::new(database, Options::default()).unwrap());
        }
        let settled = "SELECT count(*) FILTER (WHERE state = 'active'), count(*) FILTER (WHERE is_router) \
            FROM crescando.nodes WHERE NOT EXISTS (SELECT FROM crescando.keyspace WHERE incoming IS NOT NULL)";
        eventually(&mut cluster.client(0).await, settled, &format!("{active}|3")).await;
        cluster
    }

    async fn client(&self, node: usize) -> Client {
        Client::new(&self.planners[node]).await
    }
}

async fn eventually(client: &mut Client, sql: &str, expected: &str) {
    let mut last = None;
    let poll = async {
        while last.insert(client.try_run(sql).await.map(|answer| answer.text())).as_deref()
            != Ok(expected)
        {
            sleep(Duration::from_millis(20)).await;
        }
    };
    let is_in_time = timeout(PATIENCE, poll).await.is_ok();
    assert!(is_in_time, "{sql} gives {last:?}, and not {expected}");
}

#[tokio::test]
async fn a_node_that_lags_binds_against_the_newest_catalog() {
    let cluster = Cluster::start(4, 0).await;
    let (mut first, mut last) = (cluster.client(0).await, cluster.client(3).await);
    cluster.network.set_delay(Duration::ZERO..=Duration::from_millis(10));
    for round in 0..10 {
        first.run(&format!("CREATE OR REPLACE VIEW v AS SELECT {round} AS n")).await;
        assert_eq!(last.text("SELECT n FROM v").await, round.to_string());

        first.run(&format!("CREATE TABLE t{round} (a integer)")).await;
        last.run(&format!("INSERT INTO t{round} VALUES (1)")).await;
        first.run(&format!("INSERT INTO t{round} VALUES (2)")).await;
        assert_eq!(last.run(&format!("COPY t{round} TO STDOUT")).await.rows.len(), 2);
        first.run(&format!("ALTER TABLE t{round} ADD b text")).await;
        let parsed = parse(&format!("SELECT * FROM t{round}")).unwrap().remove(0);
        assert_eq!(last.0.prepare(parsed, &[]).await.unwrap().fields().unwrap().len(), 2);
        last.0.sync().await.unwrap();

        let database = format!("d{round}");
        first.run(&format!("CREATE DATABASE {database}")).await;
        cluster.planners[3].session("postgres", &database, &[]).await.unwrap();
    }
}

#[tokio::test]
async fn a_session_sees_its_own_commits_at_every_level() {
    let cluster = Cluster::start(5, 0).await;
    let mut client = cluster.client(0).await;
    client.run("CREATE TABLE t AS SELECT k, 0 AS n FROM generate_series(1, 30) k").await;
    cluster.network.set_delay(Duration::ZERO..=Duration::from_millis(20));
    for level in ["basic", "snapshot"] {
        client.run(&format!("SET crescando.read_consistency = {level}")).await;
        for round in 0..12 {
            let update = format!("UPDATE t SET n = {round}");
            let block = ["BEGIN", &update, "TABLE t", "COMMIT", "SELECT 1"];
            for sql in if round % 2 == 0 { &block[..] } else { &block[1..2] } {
                client.run(sql).await;
            }
            assert_eq!(client.text("SELECT DISTINCT n FROM t").await, round.to_string(), "{level}");
        }
    }
}

#[tokio::test]
async fn a_node_that_is_cut_off_answers_only_what_needs_no_majority() {
    let cluster = Cluster::start(3, 0).await;
    let mut first = cluster.client(0).await;
    first.run("CREATE TABLE t AS SELECT 1 AS n").await;
    assert_eq!(cluster.client(2).await.text("TABLE t").await, "1");
    cluster.network.isolate("c");
    eventually(&mut first, STATES, "a active, b active, c suspected").await;
    eventually(&mut first, "UPDATE t SET n = 2 RETURNING n", "2").await;

    let mut apart = cluster.client(2).await;
    assert_eq!(apart.text("SELECT 1").await, "1");
    assert_eq!(
        apart.text("SELECT address, rows FROM crescando.nodes").await,
        "a|NULL\nb|NULL\nc|1"
    );
    assert_eq!(apart.text("SELECT DISTINCT holders FROM crescando.keyspace").await, "a, b, c");
    assert_eq!(apart.error("TABLE t").await, "57P03");

    apart.run("SET crescando.read_consistency = basic").await;
    assert_eq!(apart.text("TABLE t").await, "1");
    assert_eq!(apart.error("SELECT * FROM t FOR SHARE").await, "57P03");
    apart.run("SET crescando.read_consistency = snapshot").await;
    apart.run("SET crescando.max_staleness = '1h'").await;
    assert_eq!(apart.text("TABLE t").await, "1");
    apart.run("SET crescando.max_staleness = '10ms'").await;
    assert_eq!(apart.error("TABLE t").await, "57P03");

    cluster.network.heal();
    eventually(&mut apart, "TABLE t", "2").await;
}

#[tokio::test]
async fn temporary_tables_are_apart_and_end_with_their_sessions() {
    let cluster = Cluster::start(3, 0).await;
    let (mut first, mut second) = (cluster.client(1).await, cluster.client(2).await);
    first.run("CREATE TEMP TABLE t AS SELECT 'first' AS owner").await;
    assert_eq!(second.error("TABLE t").await, "42P01");
    second.run("CREATE TEMP TABLE t (owner text PRIMARY KEY)").await;
    assert_eq!(first.text("TABLE t").await, "first");

    let indexes = "SELECT count(*) FROM crescando.indexes";
    assert_eq!(first.text(indexes).await, "1");
    drop(second);
    eventually(&mut first, indexes, "0").await;
}

#[tokio::test]
async fn a_database_is_in_use_while_any_node_has_a_session_in_it() {
    let cluster = Cluster::start(3, 0).await;
    let mut first = cluster.client(0).await;
    first.run("CREATE DATABASE busy").await;
    let visitor = cluster.planners[2].session("postgres", "busy", &[]).await.unwrap();
    assert_eq!(first.error("DROP DATABASE busy").await, "55006");
    drop(visitor);
    first.run("DROP DATABASE busy").await;
    let refusal = cluster.planners[2].session("postgres", "busy", &[]).await.err().unwrap();
    assert_eq!(refusal.state, SqlState::INVALID_CATALOG_NAME);
}

#[tokio::test]
async fn the_functions_return_once_the_rows_have_moved() {
    let cluster = Cluster::start(3, 2).await;
    let mut client = cluster.client(0).await;
    client.run("CREATE TABLE t WITH (partition_by = range, partition_key = n) AS SELECT generate_series(1, 4000) AS n").await;
    let contents = "SELECT count(*), sum(n) FROM t";

    client.run("EXPLAIN SELECT crescando.activate_node('d')").await;
    assert_eq!(client.text(STATES).await, "a active, b active, c active, d standby, e standby");
    assert_eq!(client.text("SELECT crescando.replace_node('c', 'd')").await, "t");
    assert_eq!(client.text("SELECT DISTINCT holders FROM crescando.keyspace").await, "a, b, d");

    let activate =
        "SELECT crescando.activate_node(address) FROM crescando.nodes WHERE address > 'd'";
    assert_eq!(client.text(activate).await, "t");
    assert_eq!(client.text("SELECT crescando.rebalance()").await, "t");
    let even = "SELECT count(*) FROM crescando.nodes WHERE rows BETWEEN 2700 AND 3300";
    eventually(&mut client, even, "4").await;
    assert_eq!(cluster.client(4).await.text(contents).await, "4000|8002000");

    assert_eq!(client.text("SELECT crescando.remove_node('b')").await, "t");
    assert_eq!(client.text("SELECT DISTINCT holders FROM crescando.keyspace").await, "a, d, e");
    assert_eq!(client.text(contents).await, "4000|8002000");
}

#[tokio::test]
async fn a_cancel_ends_the_wait_for_a_change() {
    let cluster = Cluster::start(3, 1).await;
    let mut client = cluster.client(0).await;
    // The change then takes several round trips, each longer than the wait.
    cluster.network.set_delay(Duration::from_millis(30)..=Duration::from_millis(30));
    let cancel = async {
        sleep(Duration::from_millis(1)).await;
        Error::new(SqlState::QUERY_CANCELED, "canceled")
    };
    let parsed = parse("SELECT crescando.activate_node('d')").unwrap().remove(0);
    let result = client.0.run(&parsed, ALONE, cancel).await.map(drop);
    assert_eq!(client.end(result).await.unwrap_err().state, SqlState::QUERY_CANCELED);
    assert_eq!(client.text("SELECT 1").await, "1");
}
