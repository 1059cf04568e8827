//! Real servers as a cluster on loopback, while they are killed, frozen, added and removed.
//!
//! No test here judges by the clock. `timing` measures instead, and runs only when asked to.

mod bank;
mod cluster;
mod operating;
mod outages;
mod sql;
mod starting;
mod timing;

use crate::bank::Bank;
use crate::cluster::Cluster;
use crate::sql::rows;

#[tokio::test]
async fn transfers_outlive_the_leader_growth_and_two_of_the_first_three() {
    let mut cluster = Cluster::of(3, &[]).await;
    let mut bank = Bank::open(&cluster).await;

    let leader = cluster.leader().await;
    cluster.kill(&[leader]).await;
    bank.go_on().await;
    cluster.start(leader).await;
    cluster.settle().await;

    for seed in [1, 2] {
        cluster.add(Some(seed), &[]).await;
    }
    cluster.settle().await;
    bank.go_on().await;

    let leader = cluster.leader().await;
    let first = if leader < 3 { leader } else { 0 };
    for node in [first, (first + 1) % 3] {
        cluster.kill(&[node]).await;
        bank.go_on().await;
        let sql = format!("select crescando.remove_node('{}')", cluster.address(node));
        rows(&cluster.connect(4).await, &sql).await;
        cluster.settle().await;
    }
    bank.close(&cluster).await;
}

#[tokio::test]
async fn transfers_outlive_all_nodes_at_once() {
    // So small that logs are dropped, and nodes come back from checkpoints at different positions.
    let mut cluster = Cluster::of(4, &["--checkpoint-log-size", "16kB"]).await;
    let mut bank = Bank::open(&cluster).await;
    for order in [[3, 2, 1, 0], [0, 3, 1, 2]] {
        cluster.kill(&order).await;
        for node in order {
            cluster.start(node).await;
        }
        cluster.settle().await;
        bank.go_on().await;
    }
    bank.close(&cluster).await;
}

#[tokio::test]
async fn a_frozen_leader_serves_nothing_stale_when_it_thaws() {
    let cluster = Cluster::of(3, &[]).await;
    let leader = cluster.leader().await;
    let (frozen, other) = (cluster.connect(leader).await, cluster.connect((leader + 1) % 3).await);
    rows(&frozen, "create table register (id int primary key, value text)").await;
    rows(&frozen, "insert into register values (1, 'old')").await;
    let bank = Bank::open(&cluster).await;

    cluster.signal(leader, "STOP").await;
    cluster.await_state((leader + 1) % 3, leader, Some("suspected")).await;
    rows(&other, "update register set value = 'new'").await;
    // The query is waiting in the socket when the node wakes, still believing that it leads.
    let query = rows(&frozen, "select value from register where id = 1");
    let (answer, ()) = tokio::join!(biased; query, cluster.signal(leader, "CONT"));
    assert_eq!(answer, [["new"]]);

    cluster.settle().await;
    bank.close(&cluster).await;
}
