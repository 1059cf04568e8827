//! Three nodes, each with a directory of its own.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use crescando_replication::{
    ClusterOptions, Error, MAX_MESSAGE_BYTES, MemoryNetwork, Node, Options,
};
use futures::future::join_all;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use crate::recorder::{self, Probe, Recorder};
use crate::{NEVER, Record, message, messages};

/// Only so that a cluster that hangs fails its test.
const PATIENCE: Duration = Duration::from_secs(60);
const ADDRESSES: [&str; 3] = ["a", "b", "c"];
const CHECKPOINT_LOG_BYTES: u64 = 32 << 10;

struct Three {
    nodes: [Option<(Node<Recorder>, Arc<Probe>)>; 3],
    dirs: [TempDir; 3],
    network: MemoryNetwork,
    checkpoint_log_bytes: u64,
    /// How many messages have been ordered.
    count: usize,
}

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(PATIENCE, wait).await.unwrap_or_else(|_| panic!("waited in vain for {what}"));
}

impl Three {
    async fn new(checkpoint_log_bytes: u64) -> Self {
        let dirs = [(); 3].map(|()| tempfile::tempdir().unwrap());
        let mut three = Self {
            nodes: [None, None, None],
            dirs,
            network: MemoryNetwork::new(1),
            checkpoint_log_bytes,
            count: 0,
        };
        for node in 0..3 {
            three.start(node).await;
        }
        three.settle().await;
        three
    }

    async fn start(&mut self, node: usize) {
        let mut cluster = ClusterOptions::new(self.network.join(ADDRESSES[node]));
        cluster.join.extend((node > 0).then(|| ADDRESSES[0].into()));
        let options = Options {
            data_dir: Some(self.dirs[node].path().to_owned()),
            checkpoint_log_bytes: self.checkpoint_log_bytes,
            cluster: Some(cluster),
        };
        self.nodes[node] =
            Some(timeout(PATIENCE, recorder::start(options)).await.unwrap().unwrap());
    }

    fn node(&self, node: usize) -> &Node<Recorder> {
        &self.nodes[node].as_ref().unwrap().0
    }

    async fn leader(&self) -> usize {
        let leads = |node: &usize| self.node(*node).leader() == Some(self.node(*node).id());
        let mut leader = None;
        until("a leader", async || {
            leader = (0..3).find(leads);
            leader.is_some()
        })
        .await;
        leader.unwrap()
    }

    /// Waits until every node is a live router with a copy, and checks what it holds.
    async fn settle(&self) {
        for (node, probe) in self.nodes.iter().flatten() {
            until("three whole routers", async || {
                let (is_current, view) = (node.confirm().await.is_ok(), node.view());
                let live = view.routers.iter().filter(|router| view.is_live(**router));
                is_current && view.is_settled() && live.count() == 3 && node.holds_everything()
            })
            .await;
            assert!(*probe.messages.lock() == messages(self.count));
        }
    }

    async fn write(&mut self, node: usize, count: usize) {
        let (node, numbers) = (self.node(node), self.count..self.count + count);
        until("a majority", async || node.confirm().await.is_ok()).await;
        for some in Vec::from_iter(numbers).chunks(20) {
            let outcomes = join_all(some.iter().map(|number| node.record(message(*number))));
            let outcomes = timeout(PATIENCE, outcomes).await.unwrap();
            assert_eq!(outcomes, Vec::from_iter(some.iter().copied().map(Ok)));
        }
        self.count += count;
    }
}

#[tokio::test]
async fn nodes_that_are_killed_one_by_one_or_all_at_once_lose_nothing() {
    let mut three = Three::new(CHECKPOINT_LOG_BYTES).await;
    for node in 0..3 {
        three.write(node, 30).await;
        three.nodes[node] = None;
        three.write((node + 1) % 3, 30).await;
        three.start(node).await;
        three.settle().await;
    }
    three.write(0, 100).await;
    three.nodes = [None, None, None];
    for node in [2, 1, 0] {
        three.start(node).await;
    }
    three.settle().await;
    three.write(1, 10).await;
    three.settle().await;
}

#[tokio::test]
async fn every_log_stays_bounded() {
    let mut three = Three::new(CHECKPOINT_LOG_BYTES).await;
    three.write(1, 6000).await;
    for dir in &three.dirs {
        let bytes = || {
            let files = fs::read_dir(dir.path().join("log")).unwrap();
            files.flat_map(|file| file.unwrap().metadata()).map(|file| file.len()).sum::<u64>()
        };
        until("a short log", async || bytes() < 1 << 20).await;
    }
}

#[tokio::test]
async fn a_node_that_the_log_has_left_behind_is_filled_again() {
    let mut three = Three::new(CHECKPOINT_LOG_BYTES).await;
    three.write(0, 50).await;
    three.nodes[2] = None;
    // Far more than a full log, which the others must therefore drop.
    three.write(0, 3000).await;
    for _ in 0..2 {
        three.start(2).await;
        three.settle().await;
        three.write(2, 10).await;
        three.nodes[2] = None;
    }
}

#[tokio::test]
async fn a_leader_that_is_cut_off_acknowledges_nothing_and_its_log_is_mended() {
    let mut three = Three::new(CHECKPOINT_LOG_BYTES).await;
    three.write(0, 10).await;
    let old = three.leader().await;
    three.network.isolate(ADDRESSES[old]);
    let outcome = three.node(old).record("stranded".into()).await;
    assert!(
        matches!(outcome, Err(Error::OutcomeUnknown { .. } | Error::NoMajority)),
        "{outcome:?}"
    );
    let log_dir = three.dirs[old].path().join("log");
    let is_logged = || {
        let mut files =
            fs::read_dir(&log_dir).unwrap().flat_map(|file| fs::read(file.unwrap().path()));
        files.any(|bytes| bytes.windows(8).any(|window| window == b"stranded"))
    };
    until("the old leader's sync", async || is_logged()).await;
    three.nodes[old] = None;
    three.write((old + 1) % 3, 10).await;
    three.network.heal();
    three.start(old).await;
    three.write(old, 1).await;
    three.settle().await;
    until("the truncation", async || !is_logged()).await;
}

#[tokio::test]
async fn a_node_that_hears_the_leader_but_is_not_heard_keeps_no_client_waiting() {
    let mut three = Three::new(CHECKPOINT_LOG_BYTES).await;
    let leader = three.leader().await;
    let mute = (leader + 1) % 3;
    three.network.cut(ADDRESSES[mute], ADDRESSES[leader]);
    let outcome = timeout(PATIENCE, three.node(mute).confirm()).await;
    assert_eq!(outcome, Ok(Err(Error::NoMajority)));
    three.network.heal();
    three.write(mute, 1).await;
}

#[tokio::test]
#[ignore = "takes gigabytes of memory"]
async fn the_largest_message_unseats_nobody() {
    let three = Three::new(NEVER).await;
    let standing = || [0, 1, 2].map(|it| (three.node(it).leader(), three.node(it).incarnation()));
    let before = standing();
    assert_eq!(three.node(1).record(vec![7; MAX_MESSAGE_BYTES].into()).await, Ok(0));
    for node in 0..3 {
        assert_eq!(three.node(node).record(message(node)).await, Ok(node + 1));
    }
    assert_eq!(standing(), before);
}
