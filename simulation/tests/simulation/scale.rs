use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crescando_replication::{Lane, NodeId, Priority};
use crescando_simulation::{Event, Operation, place, run_script};
use tokio::time::sleep;

use crate::QUIET;

/// Far more than all heartbeats and watermarks that a node gets meanwhile.
const WRITE_BYTES: usize = 1 << 20;

#[test]
#[cfg_attr(debug_assertions, ignore = "building the cluster is slow without --release")]
fn among_64_nodes_a_keyed_write_reaches_only_its_three_replicas() {
    let (mut position, mut replicas) = (0, BTreeSet::new());
    let report = run_script(0, QUIET, async |cluster| {
        (0..64).for_each(|_| _ = cluster.add(false));
        cluster.settle().await.unwrap();
        let (view, leader) = (cluster.view(), cluster.leader().unwrap());
        assert_eq!(view.members.len(), 64);
        let holders = |key| {
            let mut groups = view.keyspace.groups().iter();
            let group = groups.find(|group| group.ranges.contains(&place(key))).unwrap();
            BTreeSet::from_iter(group.replicas.holders.clone())
        };
        let key = (0..).find(|key| holders(*key).is_disjoint(&view.routers)).unwrap();
        replicas = holders(key);
        let is_bystander =
            |node: &&NodeId| !replicas.contains(node) && !view.routers.contains(node);
        let sender = cluster.process(*view.members.keys().find(is_bystander).unwrap());

        cluster.network.take_traffic();
        let write = sender.submit(Operation::write([key]), Priority::Ordinary, WRITE_BYTES);
        position = write.await.unwrap();
        sleep(Duration::from_millis(300)).await;

        // The leader is offered the write, the other routers log it, and its replicas are fed it.
        let mut received = BTreeMap::new();
        for ((_, to, lane), traffic) in cluster.network.take_traffic() {
            *received.entry((view.member_at(&to).unwrap(), lane)).or_insert(0) += traffic.bytes;
        }
        let loggers = view.routers.iter().filter(|it| **it != leader).map(|it| (*it, Lane::Log));
        let fed = replicas.iter().chain([&leader]).map(|node| (*node, Lane::Cast));
        let copies: BTreeSet<_> = loggers.chain(fed).collect();
        for (path, bytes) in &received {
            let rest =
                bytes.checked_sub(if copies.contains(path) { WRITE_BYTES as u64 } else { 0 });
            assert!(rest.is_some_and(|rest| rest < 64 << 10), "{bytes} bytes went to {path:?}");
        }
        assert!(copies.iter().all(|path| received.contains_key(path)));
    });
    assert!(report.violations.is_empty(), "{:#?}", report.violations);

    let has_applied = |event: &Event| matches!(event, Event::Applied(tasks, _) if tasks.iter().any(|it| it.position == position));
    let engines = report.history.iter().filter(|record| has_applied(&record.event));
    assert_eq!(engines.map(|record| record.run.node).collect::<BTreeSet<_>>(), replicas);
    assert_eq!(replicas.len(), 3);
}
