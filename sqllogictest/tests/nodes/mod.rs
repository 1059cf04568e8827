//! A cluster in this process: nodes in memory on a network in memory, each with a port for clients.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use crescando_planner::Planner;
use crescando_table::{ClusterOptions, Database, MemoryNetwork, NodeState, Options};
use futures::future::try_join_all;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

/// Only so that a cluster that never settles fails its test.
const PATIENCE: Duration = Duration::from_secs(120);

/// One whose threads have the stacks that a server needs.
pub fn runtime() -> Result<Runtime> {
    let mut runtime = Builder::new_multi_thread();
    runtime.worker_threads(2).thread_stack_size(crescando_pgserver::STACK_BYTES).enable_all();
    Ok(runtime.build()?)
}

pub struct Nodes(Vec<Node>);

struct Node {
    database: Database,
    address: SocketAddr,
    stop: oneshot::Sender<()>,
    server: JoinHandle<()>,
}

impl Nodes {
    /// Returns once each holds its share. They are called `node1`, `node2` and so on, but a single
    /// one has no cluster port.
    pub async fn start(count: usize) -> Result<Self> {
        let network = MemoryNetwork::new(0);
        let start = |number: usize| {
            let cluster = (count > 1).then(|| ClusterOptions {
                join: if number > 1 { vec!["node1".into()] } else { Vec::new() },
                ..ClusterOptions::new(network.join(format!("node{number}")))
            });
            Node::start(cluster)
        };
        let settled = async {
            let mut nodes = vec![start(1).await?];
            nodes.extend(try_join_all((2..=count).map(start)).await?);
            while !is_settled(&nodes[0].database, count).await {
                sleep(Duration::from_millis(10)).await;
            }
            Ok(Self(nodes))
        };
        timeout(PATIENCE, settled).await.context("the cluster has not settled")?
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.0.iter().map(|node| node.address).collect()
    }

    pub async fn stop(self) -> Result<()> {
        let mut databases = Vec::new();
        for Node { database, stop, server, .. } in self.0 {
            drop(stop);
            server.await?;
            databases.push(database);
        }
        try_join_all(databases.iter().map(Database::shutdown)).await?;
        Ok(())
    }
}

impl Node {
    async fn start(cluster: Option<ClusterOptions>) -> Result<Self> {
        // A few rows then span full chunks and tails, on more than one scan thread.
        let mut options = Options { cluster, ..Options::in_memory() };
        options.engine.scan_threads = 2;
        options.engine.chunk_rows = 4;
        options.engine.tail_rows = 2;
        let database = Database::open(options).await?;
        let planner = Planner::new(database.clone(), crescando_planner::Options::default())?;

        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let address = listener.local_addr()?;
        let (stop, stopped) = oneshot::channel::<()>();
        let server = crescando_pgserver::serve(listener, planner, async { _ = stopped.await });
        Ok(Self { database, address, stop, server: tokio::spawn(server) })
    }
}

async fn is_settled(database: &Database, count: usize) -> bool {
    let (nodes, keyspace) = (database.nodes().await, database.keyspace());
    let copies = count.min(3);
    nodes.iter().filter(|node| node.state == NodeState::Active).count() == count
        && nodes.iter().filter(|node| node.is_router).count() == copies
        && keyspace.iter().all(|range| range.holders.len() == copies && range.incoming.is_empty())
}
