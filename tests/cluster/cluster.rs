//! Nodes as child processes on loopback. All are killed when their cluster is dropped.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::{ExitStatus, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio::task::JoinHandle;
use tokio_postgres::{Client, NoTls};

use crate::sql::{eventually, patiently, rows};

pub const SECRET_VARIABLE: &str = "CRESCANDO_CLUSTER_SECRET";

/// Where the running nodes take clients, by their numbers.
pub type Ports = Arc<Mutex<BTreeMap<usize, SocketAddr>>>;

/// Its nodes are numbered from 0, in the order in which they were added.
pub struct Cluster {
    // Before the directory, so that the processes go first.
    nodes: Vec<Node>,
    pub ports: Ports,
    pub secret: String,
    host: Ipv4Addr,
    dir: tempfile::TempDir,
}

struct Node {
    address: String,
    flags: Vec<String>,
    process: Option<Child>,
    /// All that its last process has printed.
    output: Arc<Mutex<String>>,
    printing: Option<JoinHandle<()>>,
}

impl Cluster {
    pub fn empty() -> Self {
        // A port must stay free while its node is down. So where all of 127/8 is loopback, each cluster
        // has an address to itself.
        static CLUSTERS: AtomicU8 = AtomicU8::new(2);
        let [.., high, low] = std::process::id().to_be_bytes();
        let own = Ipv4Addr::new(127, high, low, CLUSTERS.fetch_add(1, Ordering::Relaxed));
        Self {
            nodes: Vec::new(),
            ports: Ports::default(),
            secret: format!("{:032x}", rand::random::<u128>()),
            host: if cfg!(target_os = "linux") { own } else { Ipv4Addr::LOCALHOST },
            dir: tempfile::tempdir().unwrap(),
        }
    }

    /// Nodes that have joined the first, and have their shares. All have `flags`.
    pub async fn of(nodes: usize, flags: &[&str]) -> Self {
        let mut cluster = Self::empty();
        for node in 0..nodes {
            cluster.add((node > 0).then_some(0), flags).await;
        }
        cluster.settle().await;
        cluster
    }

    /// Makes up the command line of a node, which may join `seed`.
    pub fn define(&mut self, seed: Option<usize>, flags: &[&str]) -> usize {
        let free = std::iter::repeat_with(|| UdpSocket::bind((self.host, 0)).unwrap().local_addr());
        let mut addresses = free.map(|address| address.unwrap().to_string());
        let address =
            addresses.find(|it| self.nodes.iter().all(|node| node.address != *it)).unwrap();
        let mut all = vec!["--cluster-listen", &address];
        all.extend(seed.iter().flat_map(|seed| ["--join", self.address(*seed)]));
        let flags = all.iter().chain(flags).map(|flag| flag.to_string()).collect();
        self.nodes.push(Node {
            address,
            flags,
            process: None,
            output: Arc::default(),
            printing: None,
        });
        self.nodes.len() - 1
    }

    pub async fn add(&mut self, seed: Option<usize>, flags: &[&str]) -> usize {
        let node = self.define(seed, flags);
        self.start(node).await;
        node
    }

    pub fn address(&self, node: usize) -> &str {
        &self.nodes[node].address
    }

    pub fn output(&self, node: usize) -> String {
        self.nodes[node].output.lock().unwrap().clone()
    }

    pub fn running(&self) -> Vec<usize> {
        self.ports.lock().unwrap().keys().copied().collect()
    }

    /// A server on a node's directory, with none of its cluster flags.
    pub fn plain_command(&self, node: usize) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_crescando"));
        command.args(["serve", "--listen", "127.0.0.1:0"]).env(SECRET_VARIABLE, &self.secret);
        if !self.nodes[node].flags.iter().any(|flag| flag == "--in-memory") {
            command.arg("--data-dir").arg(self.dir.path().join(node.to_string()));
        }
        command.stdin(Stdio::null()).stderr(Stdio::piped()).kill_on_drop(true);
        command
    }

    pub fn command(&self, node: usize) -> Command {
        let mut command = self.plain_command(node);
        command.args(&self.nodes[node].flags);
        command
    }

    /// Starts a node, always with the same command line, and waits until it takes clients.
    pub async fn start(&mut self, node: usize) {
        self.run(node, self.command(node)).await.unwrap();
    }

    /// Fails with all that the node printed, if it exits instead of listening.
    pub async fn run(&mut self, number: usize, mut command: Command) -> Result<(), String> {
        let node = &mut self.nodes[number];
        assert!(node.process.is_none(), "node {number} is running");
        let mut process = command.spawn().unwrap();
        let mut lines = BufReader::new(process.stderr.take().unwrap()).lines();
        let (listening, port) = tokio::sync::oneshot::channel();
        node.output = Arc::default();
        let (output, mut listening) = (node.output.clone(), Some(listening));
        node.printing = Some(tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                eprintln!("node {number}: {line}");
                *output.lock().unwrap() += &format!("{line}\n");
                if let Some(rest) = line.strip_prefix("crescando: listening on ") {
                    let port = rest.split(' ').next().unwrap().parse().unwrap();
                    let _ = listening.take().unwrap().send(port);
                }
            }
        }));
        node.process = Some(process);
        let Ok(port) = patiently(port).await else {
            let status = self.exit(number).await;
            assert!(status.code().is_some_and(|code| code != 0), "node {number}: {status}");
            return Err(self.output(number));
        };
        self.ports.lock().unwrap().insert(number, port);
        Ok(())
    }

    /// Waits for a node's process to end.
    pub async fn exit(&mut self, number: usize) -> ExitStatus {
        self.ports.lock().unwrap().remove(&number);
        let node = &mut self.nodes[number];
        let status = patiently(node.process.take().unwrap().wait()).await.unwrap();
        node.printing.take().unwrap().await.unwrap();
        assert!(!self.output(number).contains("panicked"), "node {number} panicked");
        status
    }

    /// Sends `SIGKILL` to all of them at once. They must still be running.
    pub async fn kill(&mut self, nodes: &[usize]) {
        for &node in nodes {
            let process = self.nodes[node].process.as_mut().unwrap();
            assert_eq!(process.try_wait().unwrap(), None, "node {node} ended by itself");
            process.start_kill().unwrap();
        }
        for &node in nodes {
            self.exit(node).await;
        }
    }

    /// Sends a signal such as `TERM`, `STOP` or `CONT`.
    pub async fn signal(&self, node: usize, signal: &str) {
        let id = self.nodes[node].process.as_ref().unwrap().id().unwrap();
        let status = Command::new("sh").args(["-c", &format!("kill -{signal} {id}")]).status();
        assert!(status.await.unwrap().success());
    }

    pub async fn terminate(&mut self, node: usize) {
        self.signal(node, "TERM").await;
        assert!(self.exit(node).await.success());
    }

    pub async fn connect(&self, node: usize) -> Client {
        let port = self.ports.lock().unwrap()[&node];
        eventually(async || connect(port).await.ok()).await
    }

    /// The members' states, by their numbers, as one node sees them.
    pub async fn states(&self, through: usize) -> BTreeMap<usize, String> {
        let nodes =
            rows(&self.connect(through).await, "select address, state from crescando.nodes").await;
        nodes.into_iter().map(|row| (self.number(&row[0]), row[1].clone())).collect()
    }

    pub async fn await_state(&self, through: usize, node: usize, state: Option<&str>) {
        let is_there = async || self.states(through).await.get(&node).map(String::as_str) == state;
        eventually(async || is_there().await.then_some(())).await
    }

    /// Waits until some running node is the leader in its own eyes.
    pub async fn leader(&self) -> usize {
        eventually(async || {
            for node in self.running() {
                let sql = "select address from crescando.nodes where is_leader";
                if rows(&self.connect(node).await, sql).await == [[self.address(node)]] {
                    return Some(node);
                }
            }
            None
        })
        .await
    }

    /// Waits until each running node sees just those as members, all in order, with nothing on the move,
    /// and as many routers as there can be.
    pub async fn settle(&self) {
        let running = self.running();
        let sql = "select count(*), count(*) filter (where state in ('active', 'standby')),
                count(*) filter (where is_router), count(*) filter (where is_leader),
                (select count(*) from crescando.keyspace where incoming <> '')
            from crescando.nodes";
        let expected = [running.len(), running.len(), running.len().min(3), 1, 0];
        for node in running {
            let client = self.connect(node).await;
            let is_settled =
                async || rows(&client, sql).await == [expected.map(|it| it.to_string())];
            eventually(async || is_settled().await.then_some(())).await;
        }
    }

    fn number(&self, address: &str) -> usize {
        self.nodes.iter().position(|node| node.address == address).unwrap()
    }
}

pub async fn connect(port: SocketAddr) -> Result<Client, tokio_postgres::Error> {
    let mut config = tokio_postgres::Config::new();
    config.hostaddr(port.ip()).port(port.port()).user("postgres");
    let (client, connection) = config.connect(NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}
