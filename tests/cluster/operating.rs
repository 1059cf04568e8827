//! Growing, shrinking and restarting, as an operator does it.

use crate::cluster::Cluster;
use crate::sql::{check_numbers, eventually, load_numbers, refusal, rows};

const ROWS: usize = 3000;

async fn call(cluster: &Cluster, through: usize, function: &str, nodes: &[usize]) {
    let addresses: Vec<_> =
        nodes.iter().map(|node| format!("'{}'", cluster.address(*node))).collect();
    let sql = format!("select crescando.{function}({})", addresses.join(", "));
    assert_eq!(rows(&cluster.connect(through).await, &sql).await, [["t"]]);
}

/// How many rows each running node holds, once all copies are made and the surplus is gone.
async fn shares(cluster: &Cluster, copies: usize) -> Vec<usize> {
    let client = cluster.connect(cluster.running()[0]).await;
    eventually(async || {
        let nodes = rows(&client, "select address, rows from crescando.nodes").await;
        let share =
            |node| nodes.iter().find(|row| row[0] == cluster.address(node))?[1].parse().ok();
        let shares: Vec<usize> = cluster.running().into_iter().map(share).collect::<Option<_>>()?;
        (shares.iter().sum::<usize>() == copies * ROWS).then_some(shares)
    })
    .await
}

#[tokio::test]
async fn a_single_node_with_data_grows_to_six_that_hold_half_each() {
    let mut cluster = Cluster::empty();
    cluster.define(None, &[]);
    cluster.run(0, cluster.plain_command(0)).await.unwrap();
    load_numbers(&cluster.connect(0).await, ROWS).await;
    cluster.kill(&[0]).await;

    cluster.start(0).await;
    for seed in 0..5 {
        cluster.add(Some(seed), &[]).await;
    }
    cluster.settle().await;
    let shares = shares(&cluster, 3).await;
    assert!(
        shares.iter().all(|share| (ROWS * 4 / 10..ROWS * 6 / 10).contains(share)),
        "{shares:?}"
    );
    for node in 0..6 {
        check_numbers(&cluster.connect(node).await, ROWS).await;
    }
}

#[tokio::test]
async fn a_node_restarts_after_the_one_that_it_joined_is_gone() {
    let mut cluster = Cluster::of(4, &[]).await;
    load_numbers(&cluster.connect(0).await, ROWS).await;
    call(&cluster, 0, "remove_node", &[0]).await;
    assert!(cluster.exit(0).await.success());
    assert!(cluster.output(0).contains("has been removed from the cluster"));
    cluster.settle().await;

    cluster.kill(&[1]).await;
    cluster.start(1).await;
    check_numbers(&cluster.connect(1).await, ROWS).await;
    for node in [1, 2, 3] {
        cluster.terminate(node).await;
    }
    for node in [3, 2, 1] {
        cluster.start(node).await;
    }
    cluster.settle().await;
    check_numbers(&cluster.connect(2).await, ROWS).await;
    assert_eq!(shares(&cluster, 3).await, [ROWS; 3]);
}

#[tokio::test]
async fn a_standby_replaces_a_node_that_stays_dead() {
    let flags = ["--replace-after", "3s"];
    let mut cluster = Cluster::of(3, &flags).await;
    load_numbers(&cluster.connect(0).await, ROWS).await;
    let standby = cluster.add(Some(0), &[&flags[..], &["--standby"]].concat()).await;
    cluster.await_state(0, standby, Some("standby")).await;
    check_numbers(&cluster.connect(standby).await, ROWS).await;
    assert_eq!(shares(&cluster, 3).await, [ROWS, ROWS, ROWS, 0]);

    cluster.kill(&[0]).await;
    cluster.await_state(1, standby, Some("active")).await;
    cluster.settle().await;
    assert_eq!(shares(&cluster, 3).await, [ROWS; 3]);

    // It has taken over as a router too, so the cluster can lose another.
    cluster.kill(&[1]).await;
    check_numbers(&cluster.connect(standby).await, ROWS).await;
}

#[tokio::test]
async fn standbys_are_activated_and_swapped_in_by_hand() {
    let mut cluster = Cluster::of(2, &["--replication-factor", "2"]).await;
    load_numbers(&cluster.connect(0).await, ROWS).await;
    for _ in 0..2 {
        cluster.add(Some(1), &["--standby"]).await;
    }
    call(&cluster, 0, "activate_node", &[2]).await;
    let before = shares(&cluster, 2).await;
    assert!(before[2] > ROWS / 2 && before[3] == 0, "{before:?}");

    call(&cluster, 2, "replace_node", &[1, 3]).await;
    assert!(cluster.exit(1).await.success());
    cluster.settle().await;
    assert_eq!(shares(&cluster, 2).await, [before[0], before[2], before[1]]);
    check_numbers(&cluster.connect(3).await, ROWS).await;

    let sql = format!("select crescando.remove_node('{}')", cluster.address(1));
    assert_eq!(refusal(&cluster.connect(0).await, &sql).await.0, "42704");
}

#[tokio::test]
async fn rebalancing_spreads_a_table_that_is_placed_by_range() {
    let cluster = Cluster::of(3, &["--replication-factor", "1"]).await;
    let client = cluster.connect(1).await;
    let sql = "create table numbers (n int primary key, word text)
        with (partition_by = 'range', partition_key = 'n')";
    rows(&client, sql).await;
    let sql =
        format!("insert into numbers select n, 'no. ' || n from generate_series(1, {ROWS}) n");
    rows(&client, &sql).await;
    assert!(shares(&cluster, 1).await.contains(&0));

    call(&cluster, 2, "rebalance", &[]).await;
    let shares = shares(&cluster, 1).await;
    assert!(shares.iter().all(|share| (ROWS / 4..ROWS / 2).contains(share)), "{shares:?}");
    check_numbers(&client, ROWS).await;
}

#[tokio::test]
async fn a_node_without_a_disk_returns_as_a_new_one_and_is_refilled() {
    let mut cluster = Cluster::of(3, &["--in-memory"]).await;
    load_numbers(&cluster.connect(0).await, ROWS).await;
    cluster.kill(&[2]).await;
    cluster.start(2).await;
    cluster.settle().await;
    assert_eq!(shares(&cluster, 3).await, [ROWS; 3]);
    cluster.kill(&[0]).await;
    check_numbers(&cluster.connect(2).await, ROWS).await;
}

#[tokio::test]
async fn a_first_node_that_has_lost_its_data_warns_and_can_join_again() {
    let mut cluster = Cluster::of(3, &["--in-memory"]).await;
    load_numbers(&cluster.connect(0).await, ROWS).await;
    cluster.kill(&[0]).await;
    cluster.start(0).await;
    eventually(async || cluster.output(0).contains("belongs to another cluster").then_some(()))
        .await;

    cluster.kill(&[0]).await;
    let mut command = cluster.command(0);
    command.args(["--join", cluster.address(1)]);
    cluster.run(0, command).await.unwrap();
    cluster.settle().await;
    assert_eq!(shares(&cluster, 3).await, [ROWS; 3]);
}
