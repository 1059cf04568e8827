//! What a client sees of one fault, or of one change of the keyspace.

use std::pin::pin;
use std::time::Duration;

use crescando_storage::{Change, Expr, LockStrength, Result, Scope, SqlState};
use crescando_table::{
    Consistency, Contents, Database, Intent, Isolation, NodeState, Placement, Statement,
    StatementOptions, WhenLocked,
};

use crate::cluster::*;
use crate::harness::*;

const UNAVAILABLE: Option<SqlState> = Some(SqlState::CANNOT_CONNECT_NOW);

async fn until_suspected(observer: &Database, node: usize) {
    until("the node is suspected", async || {
        observer.nodes().await[node].state == NodeState::Suspected
    })
    .await
}

fn all_with(value: i64, keys: std::ops::Range<i64>) -> Vec<(i64, i64)> {
    keys.map(|key| (key, value)).collect()
}

#[tokio::test]
async fn a_transaction_of_a_node_that_was_cut_off_is_aborted_and_never_reads_without_its_writes() {
    let cluster = Cluster::start(5, 3).await;
    cluster.fill(Placement::Hash(vec![0]), 0..40).await;
    let (other, transaction) = (&cluster.nodes[0], begin(&cluster.nodes[4]));
    transaction.write("t", add(None, 1)).await.unwrap();
    let snapshot = transaction.statement(StatementOptions::default()).snapshot().await.unwrap();
    let table = transaction.table("t");

    cluster.site.network.isolate(&address(4));
    assert_eq!(other.write("t", add(None, 10)).await, Ok(40));
    cluster.site.network.heal();
    for row in 0..40 {
        match try_pairs(&snapshot, &table, key(row), [0, 1]).await {
            Ok(rows) => assert_eq!(rows, [(row, 1)]),
            Err(error) => assert!(is_outage(error.state), "{error:?}"),
        }
    }
    settle(&cluster.nodes[4], 5).await;
    let aborted = Some(SqlState::TRANSACTION_ROLLBACK);
    assert_eq!(state(try_pairs(&snapshot, &table, None, [0, 1]).await), aborted);
    assert_eq!(state(transaction.write("t", insert([99])).await), aborted);
    assert_eq!(state(transaction.commit().await), aborted);
    assert_eq!(agreed_rows(&cluster.nodes, "t").await, all_with(10, 0..40));
}

#[tokio::test]
async fn with_a_range_lost_what_names_another_key_goes_on_and_all_else_fails_whole() {
    let mut cluster = Cluster::start(5, 1).await;
    cluster.fill(Placement::Hash(vec![0]), 0..40).await;
    // A node counts the rows once it has applied their commit.
    cluster.nodes[4].confirm().await.unwrap();
    let lost = cluster.nodes[0].nodes().await[4].rows.unwrap();
    drop(cluster.nodes.pop());
    let database = &cluster.nodes[0];
    until_suspected(database, 4).await;

    assert_eq!(state(database.try_select("t", None, [0, 1]).await), UNAVAILABLE);
    assert_eq!(state(database.write("t", add(None, 1)).await), UNAVAILABLE);
    let mut failures = 0;
    for row in 0..40 {
        if let Err(error) = database.write("t", add(key(row), 5)).await {
            assert_eq!(Some(error.state), UNAVAILABLE);
            failures += 1;
            continue;
        }
        assert_eq!(database.select("t", key(row)).await, [(row, 5)]);
        let transaction = database.begin(Isolation::RepeatableRead);
        let versions = transaction.versions(key(row)).await;
        let scope = Scope::Versions(versions.clone());
        transaction.lock(scope, LockStrength::Update, WhenLocked::Wait).await.unwrap();
        let replace = Change::Replace { versions, rows: Some(pack([(row, 6)])) };
        assert_eq!(transaction.write("t", replace).await, Ok(1));
        assert_eq!(transaction.write("t", delete(key(row))).await, Ok(1));
        transaction.commit().await.unwrap();
    }
    assert!(lost > 0 && failures == lost, "{failures} of {lost}");
}

#[tokio::test]
async fn a_read_whose_replica_is_gone_is_answered_by_another() {
    let mut cluster = Cluster::start(5, 2).await;
    cluster.fill(Placement::Random, 0..200).await;
    drop(cluster.nodes.pop());
    let reads = cluster.nodes.iter().map(|node| node.rows("t"));
    assert_eq!(futures::future::join_all(reads).await, vec![all_with(0, 0..200); 4]);
}

#[tokio::test]
async fn without_a_majority_only_a_read_that_may_be_stale_is_answered() {
    let cluster = Cluster::start(3, 3).await;
    cluster.fill(Placement::Hash(vec![0]), [1]).await;
    let database = &cluster.nodes[2];
    let table = database.table("t");
    cluster.site.network.isolate(&address(2));
    eventually(async || cluster.nodes[0].write("t", assign(None, *int(9))).await).await;

    let read = async |level, consistency, intent| -> Result<_> {
        let transaction = database.begin(level);
        transaction.refresh(consistency, intent).await?;
        let snapshot = transaction.statement(StatementOptions::default()).snapshot().await?;
        try_pairs(&snapshot, &table, None, [0, 1]).await
    };
    let within = |seconds| Consistency::Snapshot { max_staleness: Duration::from_secs(seconds) };
    use {Consistency::*, Isolation::*};
    assert_eq!(read(ReadCommitted, Basic, Intent::Read).await, Ok(vec![(1, 0)]));
    assert_eq!(read(RepeatableRead, within(3600), Intent::ReadOnly).await, Ok(vec![(1, 0)]));
    let refused = [
        read(ReadCommitted, Sequential, Intent::ReadOnly),
        read(ReadCommitted, within(0), Intent::Read),
        read(ReadCommitted, Basic, Intent::Write),
        read(RepeatableRead, Basic, Intent::Read),
    ];
    for outcome in futures::future::join_all(refused).await {
        assert_eq!(state(outcome), UNAVAILABLE);
    }
}

#[tokio::test]
async fn a_basic_read_has_every_row_once_even_of_a_table_that_is_gone_elsewhere() {
    let cluster = Cluster::start(5, 2).await;
    cluster.fill(Placement::Hash(vec![0]), 0..100).await;
    agreed_rows(&cluster.nodes, "t").await;
    let transaction = begin(&cluster);
    let table = transaction.table("t");
    transaction.refresh(Consistency::Basic, Intent::Read).await.unwrap();
    let snapshot = transaction.statement(StatementOptions::default()).snapshot().await.unwrap();
    assert_eq!(pairs(&snapshot, &table, None, [0, 1]).await, all_with(0, 0..100));
    cluster.truncate("t").await.unwrap();
    assert_eq!(agreed_rows(&cluster.nodes, "t").await, []);
    assert_eq!(pairs(&snapshot, &table, None, [0, 1]).await, all_with(0, 0..100));
}

#[tokio::test]
async fn snapshots_and_open_transactions_outlast_moves_and_vacuums_on_other_nodes() {
    let site = Site::new(0, 2, false);
    let mut nodes = vec![site.open(0).await];
    let first = nodes[0].clone();
    first.fill(Placement::Hash(vec![0]), 0..300).await;
    let (reader, writer) = (first.begin(Isolation::RepeatableRead), begin(&first));
    assert_eq!(reader.select("t", key(0)).await, [(0, 0)]);
    first.write("t", add(None, 1)).await.unwrap();
    writer.write("t", insert(300..400)).await.unwrap();
    let savepoint = writer.savepoint();
    writer.write("t", delete(None)).await.unwrap();

    for node in 1..5 {
        nodes.push(site.open(node).await);
    }
    settle(&first, 5).await;
    writer.rollback_to(savepoint);
    nodes[3].write("t", add(None, 1)).await.unwrap();
    let vacuum =
        async |statement: Statement, _| statement.snapshot().await?.vacuum(&first.table("t")).await;
    nodes[4].run(vacuum).await.unwrap();
    assert_eq!(reader.rows("t").await, all_with(0, 0..300));

    let mut twin = pin!(nodes[2].write("t", insert([350])));
    assert_waits(&first, twin.as_mut()).await;
    writer.commit().await.unwrap();
    assert_eq!(state(twin.await), Some(SqlState::UNIQUE_VIOLATION));
    assert_eq!(
        agreed_rows(&nodes, "t").await,
        [all_with(2, 0..300), all_with(0, 300..400)].concat()
    );
}

#[tokio::test]
async fn a_write_that_was_planned_for_one_group_is_done_on_the_many_that_there_now_are() {
    let site = Site::new(0, 1, false);
    let first = site.open(0).await;
    first.fill(Placement::Hash(vec![1]), 0..40).await;
    let owner = begin(&first);
    owner.alter("t", Contents::Keep, |_| {}).await.unwrap();
    let spread = assign(None, Expr::Column(0));
    let mut update = pin!(first.write("t", spread));
    assert_waits(&first, update.as_mut()).await;
    let mut twin = pin!(first.write("t", Change::Insert(pack([(7, 1234)]))));
    assert_waits(&first, twin.as_mut()).await;

    let nodes = [first.clone(), site.open(1).await, site.open(2).await];
    settle(&first, 3).await;
    drop(owner);
    assert_eq!(update.await, Ok(40));
    assert_eq!(state(twin.await), Some(SqlState::UNIQUE_VIOLATION));
    assert_eq!(agreed_rows(&nodes, "t").await, Vec::from_iter((0..40).map(|key| (key, key))));
    assert!(first.nodes().await.iter().all(|node| node.rows > Some(0)));
}

#[tokio::test]
async fn a_node_that_restarts_at_once_still_loses_its_transactions() {
    let site = Site::new(0, 3, true);
    let mut nodes = site.open_all(4).await;
    nodes[0].fill(Placement::Hash(vec![0]), 0..40).await;
    let transaction = begin(&nodes[3]);
    transaction.write("t", add(None, 1)).await.unwrap();
    site.network.isolate(&address(3));
    drop((transaction, nodes.pop()));
    site.network.heal();
    nodes.push(site.open(3).await);
    assert_eq!(nodes[0].write("t", add(None, 10)).await, Ok(40));
    assert_eq!(agreed_rows(&nodes, "t").await, all_with(10, 0..40));
}

#[tokio::test]
async fn an_index_counts_one_copy_of_each_row() {
    let cluster = Cluster::start(5, 3).await;
    cluster.fill(Placement::Hash(vec![0]), 0..1000).await;
    let usage = async |statement: Statement, _| {
        statement.snapshot().await?.index_usage(&cluster.table("t")).await
    };
    let usage = cluster.run(usage).await.unwrap();
    // The newest rows of each node are in its tail, which no index has.
    assert!(usage.len() == 1 && (900..=1000).contains(&usage[0].entries), "{usage:?}");
}
