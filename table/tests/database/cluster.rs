//! Several nodes in one process, on a network in memory.

use std::ops::Deref;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crescando_storage::{Result, SqlState};
use crescando_table::{ClusterOptions, Database, KeyspaceRange, MemoryNetwork, NodeState, Options};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use crate::harness::*;

/// Where nodes answer each other's reads, so that a test may block its own runtime.
static SERVERS: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread().thread_stack_size(STACK_BYTES).enable_all().build().unwrap()
});

/// Enough for the deepest expression.
pub const STACK_BYTES: usize = 64 << 20;

/// How long something that must come about may take on a loaded machine.
const PATIENCE: Duration = Duration::from_secs(120);

pub fn address(node: usize) -> String {
    format!("node{node}")
}

/// What is needed to start a node, or to start it again.
pub struct Site {
    pub network: MemoryNetwork,
    pub copies: usize,
    /// Nodes are in memory without it.
    pub dir: Option<TempDir>,
}

impl Site {
    pub fn new(seed: u64, copies: usize, is_durable: bool) -> Self {
        let dir = is_durable.then(|| tempfile::tempdir().unwrap());
        Self { network: MemoryNetwork::new(seed), copies, dir }
    }

    /// Node 0 founds the cluster, and a new one joins by way of any before it.
    pub async fn open(&self, node: usize) -> Database {
        let cluster = ClusterOptions {
            join: (0..node).map(|earlier| address(earlier).into()).collect(),
            replication_factor: self.copies,
            ..ClusterOptions::new(self.network.join(address(node)))
        };
        let dir = self.dir.as_ref().map(|dir| dir.path().join(address(node)));
        let options = Options { cluster: Some(cluster), ..options(dir.as_deref(), 64 << 10) };
        SERVERS.spawn(Database::open(options)).await.unwrap().unwrap()
    }

    /// Starts so many nodes, and waits until each has its share.
    pub async fn open_all(&self, count: usize) -> Vec<Database> {
        let mut nodes = Vec::new();
        for node in 0..count {
            nodes.push(self.open(node).await);
        }
        settle(&nodes[0], count).await;
        nodes
    }
}

/// It stands for a database that is another of its nodes each time that it is used.
pub struct Cluster {
    pub site: Site,
    pub nodes: Vec<Database>,
    turn: AtomicUsize,
}

impl Cluster {
    pub async fn start(count: usize, copies: usize) -> Self {
        let site = Site::new(0, copies, false);
        let nodes = site.open_all(count).await;
        Self { site, nodes, turn: AtomicUsize::new(0) }
    }
}

impl Deref for Cluster {
    type Target = Database;

    fn deref(&self) -> &Database {
        &self.nodes[self.turn.fetch_add(1, Ordering::Relaxed) % self.nodes.len()]
    }
}

/// Waits until a cluster has so many nodes, all active, and no range is on its way.
pub async fn settle(database: &Database, count: usize) {
    until("the cluster has settled", async || {
        let is_current = database.confirm().await.is_ok();
        let nodes = database.nodes().await;
        let has_its_copies = |range: &KeyspaceRange| range.incoming.is_empty();
        is_current
            && nodes.len() == count
            && nodes.iter().all(|node| node.state == NodeState::Active)
            && database.keyspace().iter().all(has_its_copies)
    })
    .await;
    eventually(async || database.rebalance().await).await
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, wait).await.unwrap_or_else(|_| panic!("never so: {what}"))
}

/// Whether an error is one that a lost node or network can cause.
pub fn is_outage(state: SqlState) -> bool {
    [
        SqlState::CANNOT_CONNECT_NOW,
        SqlState::TRANSACTION_ROLLBACK,
        SqlState::STATEMENT_COMPLETION_UNKNOWN,
        SqlState::SNAPSHOT_TOO_OLD,
        SqlState::ADMIN_SHUTDOWN,
        SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE,
    ]
    .contains(&state)
}

/// Tries until an outage is over.
pub async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> T {
    let mut value = None;
    until("the outage is over", async || {
        match attempt().await {
            Ok(done) => value = Some(done),
            Err(error) => assert!(is_outage(error.state), "{error:?}"),
        }
        value.is_some()
    })
    .await;
    value.unwrap()
}

/// The rows of a table, which must be the same from every node. A node reads its own ranges from its
/// own engine, so this compares every copy.
pub async fn agreed_rows(nodes: &[Database], name: &str) -> Vec<(i64, i64)> {
    let mut all = Vec::new();
    for node in nodes {
        all.push(eventually(async || node.try_select(name, None, [0, 1]).await).await);
    }
    assert!(all.iter().all(|rows| *rows == all[0]), "{all:?}");
    all.remove(0)
}
