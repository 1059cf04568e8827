//! What the nodes of a cluster share beside rows: sequences, temporary schemas and their own list.

use std::collections::BTreeSet;
use std::sync::Arc;

use crescando_storage::SqlState;
use crescando_table::{Contents, Database, Definition, KeyspaceRange, NodeState, Object, Oid};
use futures::future::join_all;

use crate::cluster::{Cluster, Site, address, eventually, until};
use crate::harness::*;

async fn create_sequence(database: &Database) -> Arc<Object> {
    let new = object(database, "s", sequence(UPWARDS)).await;
    database.put(new, Contents::Restart(1)).await.unwrap();
    find(&database.seen(), "s").unwrap()
}

/// As a statement does, it first catches up.
async fn next(database: &Database, sequence: &Object) -> i64 {
    database.confirm().await.unwrap();
    database.next_value(sequence, 0).await.unwrap()
}

#[tokio::test]
async fn a_sequence_ascends_across_nodes_and_all_see_it_set_or_restarted() {
    let cluster = Cluster::start(5, 3).await;
    let sequence = create_sequence(&cluster).await;
    for expected in 1..=12 {
        assert_eq!(next(&cluster, &sequence).await, expected);
    }
    let (busy, other) = (&cluster.nodes[4], &cluster.nodes[3]);
    let take_many = async || {
        let first = busy.next_value(&sequence, 800).await.unwrap();
        assert_eq!(next(busy, &sequence).await, first + 1);
        first
    };
    let first = take_many().await;
    assert_eq!(next(other, &sequence).await, first + 100);
    assert_eq!(next(busy, &sequence).await, first + 101);

    take_many().await;
    other.set_value(&sequence, 5000, true).await.unwrap();
    assert_eq!(next(busy, &sequence).await, 5001);

    take_many().await;
    other.put(Object::clone(&sequence), Contents::Restart(7)).await.unwrap();
    assert_eq!(next(busy, &find(&busy.seen(), "s").unwrap()).await, 7);
    assert_eq!(state(busy.next_value(&sequence, 0).await), RETRY);
}

#[tokio::test]
async fn callers_on_all_nodes_get_no_value_twice_while_spare_ones_are_given_back() {
    const VALUES: usize = 60;
    let cluster = Cluster::start(4, 2).await;
    let sequence = create_sequence(&cluster).await;
    let caller = async |number: u32| {
        let (database, mut values) = (&cluster.nodes[number as usize % 4], Vec::new());
        while values.len() < VALUES {
            values.push(database.next_value(&sequence, number * 10).await.unwrap());
            if values.len() % 7 == 0 {
                database.last_value(sequence.sequence().unwrap()).await.unwrap();
            }
        }
        assert!(values.is_sorted(), "{values:?}");
        values
    };
    let values: BTreeSet<_> = join_all((0..12).map(caller)).await.into_iter().flatten().collect();
    assert_eq!(values.len(), 12 * VALUES);
}

#[tokio::test]
async fn a_restart_drops_the_temporary_schemas_of_that_node_alone() {
    let site = Site::new(0, 3, true);
    let mut nodes = site.open_all(3).await;
    for (number, node) in nodes.iter().enumerate() {
        let schema = object(node, &address(number), Definition::Schema { temporary: true }).await;
        node.put(Object { parent: Oid::FIRST_DATABASE, ..schema }, Contents::Keep).await.unwrap();
    }
    nodes.pop();
    nodes.push(site.open(2).await);
    eventually(async || nodes[2].confirm().await).await;
    for node in &nodes {
        let kept = [0, 1, 2].map(|number| find(&node.seen(), &address(number)).is_some());
        assert_eq!(kept, [true, true, false]);
    }
}

#[tokio::test]
async fn the_nodes_and_the_keyspace_account_for_every_copy() {
    let mut cluster = Cluster::start(4, 2).await;
    cluster.fill(crescando_table::Placement::Hash(vec![0]), 0..400).await;
    let observer = cluster.nodes[0].clone();
    until("every copy has the rows", async || {
        observer.nodes().await.iter().filter_map(|node| node.rows).sum::<u64>() == 800
    })
    .await;
    let nodes = observer.nodes().await;
    assert!(nodes.iter().map(|node| node.address.to_string()).eq((0..4).map(address)));
    assert_eq!(nodes.iter().filter(|node| node.is_router).count(), 3);
    for (node, is_ordered) in nodes.iter().flat_map(|node| [(node, false), (node, true)]) {
        let is_held = |range: &KeyspaceRange| {
            range.is_ordered() == is_ordered && range.holders.contains(&node.address)
        };
        let share: f64 = observer.keyspace().into_iter().filter(is_held).map(|r| r.share()).sum();
        assert!((share - 0.5).abs() < 1e-9, "{share}");
    }
    assert_eq!(state(observer.remove_node("nowhere").await), Some(SqlState::UNDEFINED_OBJECT));

    cluster.nodes.pop();
    until("it is suspected", async || observer.nodes().await[3].state == NodeState::Suspected)
        .await;
    assert_eq!(observer.nodes().await[3].rows, None);
}
