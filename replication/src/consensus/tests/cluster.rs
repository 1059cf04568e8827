//! Some nodes that are nothing but a `Consensus` each, and the wires between them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::consensus::{Committed, Consensus, Payload, Peers, Progress, Setup};
use crate::ecast::Submission;
use crate::stop::Stop;
use crate::store::Store;
use crate::transport::Lane;
use crate::{Incarnation, NodeId, SimulatedDisk};

/// Only so that a cluster that hangs fails its test.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Wires {
    rng: SmallRng,
    nodes: BTreeMap<NodeId, Consensus>,
    /// From and to.
    cuts: BTreeSet<(NodeId, NodeId)>,
    /// How long each request of the log takes on top.
    pub log_delay: Duration,
    /// How long each answer takes.
    pub reply_delay: Duration,
    /// Every request so far.
    pub trace: Vec<(Instant, NodeId, Bytes)>,
}

struct Port(NodeId, Arc<Mutex<Wires>>);

impl Peers for Port {
    fn call(
        &self,
        to: NodeId,
        lane: Lane,
        request: Bytes,
    ) -> BoxFuture<'static, io::Result<Bytes>> {
        let (from, wires) = (self.0, self.1.clone());
        Box::pin(async move {
            let delay = {
                let mut wires = wires.lock();
                wires.trace.push((Instant::now(), to, request.clone()));
                let extra = if lane == Lane::Log { wires.log_delay } else { Duration::ZERO };
                Duration::from_millis(wires.rng.random_range(0..4)) + extra
            };
            sleep(delay).await;
            let is_cut = |from, to| wires.lock().cuts.contains(&(from, to));
            let peer = wires.lock().nodes.get(&to).cloned();
            let peer = peer.filter(|_| !is_cut(from, to));
            let reply = peer.ok_or(io::ErrorKind::HostUnreachable)?.answer(request).await;
            let reply_delay = wires.lock().reply_delay;
            if !reply_delay.is_zero() {
                sleep(reply_delay).await;
            }
            if is_cut(to, from) { Err(io::ErrorKind::TimedOut.into()) } else { Ok(reply) }
        })
    }
}

/// A router's state: the sequence numbers of all submissions.
#[derive(Clone, Default)]
pub struct State {
    pub numbers: Vec<u64>,
    pub progress: Progress,
    pub routers: BTreeSet<NodeId>,
    pub snapshots: usize,
}

async fn follow(
    mut committed: mpsc::Receiver<Committed>,
    state: Arc<Mutex<State>>,
    is_stalled: Arc<Mutex<bool>>,
) {
    while let Some(next) = committed.recv().await {
        while *is_stalled.lock() {
            sleep(Duration::from_millis(50)).await;
        }
        let mut state = state.lock();
        match next {
            Committed::Snapshot(progress, bytes) => {
                (state.numbers, state.progress) = (postcard::from_bytes(&bytes).unwrap(), progress);
                state.snapshots += 1;
            }
            Committed::Entries(entries, progress) => {
                let first = state.progress.last().map_or(0, |last| last.index + 1);
                assert!(entries.iter().map(|entry| entry.position).eq(first..=progress.position()));
                for entry in entries {
                    match entry.payload {
                        Payload::Submission(submission) => state.numbers.push(submission.sequence),
                        Payload::Routers(routers, _) => state.routers = routers,
                        Payload::Blank => {}
                    }
                }
                state.progress = progress;
            }
        }
    }
}

pub enum Disk {
    Real(TempDir),
    Simulated(SimulatedDisk),
}

pub struct Run {
    pub consensus: Consensus,
    pub leading: watch::Receiver<Option<u64>>,
    pub state: Arc<Mutex<State>>,
    pub is_stalled: Arc<Mutex<bool>>,
    follower: JoinSet<()>,
}

/// Nodes are named by their index. The first is the founder.
pub struct Cluster {
    runs: Vec<Option<Run>>,
    pub ids: Vec<NodeId>,
    pub disks: Vec<Disk>,
    pub wires: Arc<Mutex<Wires>>,
}

impl Cluster {
    pub async fn on_directories(nodes: usize) -> Self {
        Self::new(0, (0..nodes).map(|_| Disk::Real(tempfile::tempdir().unwrap())).collect()).await
    }

    pub async fn simulated(seed: u64, nodes: u64) -> Self {
        let disk = |node| Disk::Simulated(SimulatedDisk::new(NodeId(node), seed * nodes + node));
        Self::new(seed, (0..nodes).map(disk).collect()).await
    }

    /// The first three nodes become the routers.
    async fn new(seed: u64, disks: Vec<Disk>) -> Self {
        let wires = Wires {
            rng: SmallRng::seed_from_u64(seed),
            nodes: BTreeMap::new(),
            cuts: BTreeSet::new(),
            log_delay: Duration::ZERO,
            reply_delay: Duration::ZERO,
            trace: Vec::new(),
        };
        let (runs, ids) = disks.iter().map(|_| (None, NodeId(0))).unzip();
        let mut cluster = Self { runs, ids, disks, wires: Arc::new(Mutex::new(wires)) };
        for node in 0..cluster.disks.len() {
            cluster.start(node).await;
        }
        cluster.set_routers(&[0, 1, 2][..cluster.disks.len().min(3)]).await;
        cluster
    }

    pub async fn start(&mut self, node: usize) {
        let (store, restored) = match &self.disks[node] {
            Disk::Simulated(disk) => Store::simulated(disk),
            Disk::Real(dir) => {
                // The last run's tasks may still be ending.
                let is_busy = |error: &io::Error| error.kind() == io::ErrorKind::ResourceBusy;
                let open = || Store::open(Some(dir.path()), 1 << 20);
                until(|| Some(open()).filter(|store| !store.as_ref().is_err_and(is_busy)))
                    .await
                    .unwrap()
            }
        };
        let (id, seed) = (restored.id, self.wires.lock().rng.random());
        let peers = Some(Arc::new(Port(id, self.wires.clone())) as _);
        let setup = Setup { id, peers, is_founder: node == 0, seed, log_failure: Stop::default() };
        let (consensus, committed, leading) =
            Consensus::start(store, restored.log, setup).await.unwrap();
        let (state, is_stalled, mut follower) = (Arc::default(), Arc::default(), JoinSet::new());
        follower.spawn(follow(committed, Arc::clone(&state), Arc::clone(&is_stalled)));
        self.wires.lock().nodes.insert(id, consensus.clone());
        self.ids[node] = id;
        self.runs[node] = Some(Run { consensus, leading, state, is_stalled, follower });
    }

    pub async fn kill(&mut self, node: usize) {
        let mut run = self.runs[node].take().unwrap();
        self.wires.lock().nodes.remove(&self.ids[node]);
        if let Disk::Simulated(disk) = &self.disks[node] {
            disk.crash();
        }
        // A call that is under way may hold a clone.
        run.consensus.0.raft.shutdown().await.unwrap();
        if let Some(Err(panic)) = run.follower.try_join_next() {
            panic!("{panic}");
        }
    }

    pub fn run(&self, node: usize) -> &Run {
        self.runs[node].as_ref().unwrap()
    }

    pub fn is_up(&self, node: usize) -> bool {
        self.runs[node].is_some()
    }

    pub fn term_led(&self, node: usize) -> Option<u64> {
        *self.runs[node].as_ref()?.leading.borrow()
    }

    /// Waits for a leader that a majority confirms.
    pub async fn leader(&self) -> usize {
        let deadline = Instant::now() + PATIENCE;
        loop {
            assert!(Instant::now() < deadline, "no leader");
            let newest = (0..self.runs.len()).filter_map(|node| Some((self.term_led(node)?, node)));
            if let Some((_, node)) = newest.max()
                && self.run(node).consensus.confirm().await.is_some()
            {
                return node;
            }
            sleep(Duration::from_millis(5)).await;
        }
    }

    pub fn named(&self, nodes: &[usize]) -> BTreeSet<NodeId> {
        nodes.iter().map(|&node| self.ids[node]).collect()
    }

    pub async fn set_routers(&self, nodes: &[usize]) {
        let deadline = Instant::now() + PATIENCE;
        let set =
            async || self.run(self.leader().await).consensus.set_routers(self.named(nodes)).await;
        while let Err(error) = set().await {
            assert!(Instant::now() < deadline, "{error}");
            sleep(Duration::from_millis(5)).await;
        }
    }

    pub fn propose(&self, node: usize, numbers: impl Iterator<Item = u64>, message_bytes: usize) {
        let message = Bytes::from(vec![7; message_bytes]);
        let submission = |sequence| Submission {
            sender: Incarnation(1),
            sequence,
            after: 0,
            is_control: false,
            message: message.clone(),
        };
        self.run(node).consensus.propose(numbers.map(submission).collect());
    }

    /// Has `0..end` committed, whatever leaders fall meanwhile.
    pub async fn commit_up_to(&self, end: u64) {
        loop {
            let leader = self.leader().await;
            let (run, term) = (self.run(leader), self.term_led(leader));
            let has_fallen = || term.is_none() || self.term_led(leader) != term;
            let Some(position) = run.consensus.confirm().await else { continue };
            let reaches = || run.state.lock().progress.position() >= position;
            until(|| (has_fallen() || reaches()).then_some(())).await;
            let count = || run.state.lock().numbers.len() as u64;
            if !has_fallen() {
                self.propose(leader, count()..end, 300);
                until(|| (has_fallen() || count() >= end).then_some(())).await;
            }
            if count() >= end {
                return;
            }
        }
    }

    /// Waits until each of the nodes has been handed exactly `0..end`.
    pub async fn expect(&self, nodes: &[usize], end: u64) {
        for &node in nodes {
            let state = &self.run(node).state;
            until(|| (state.lock().numbers.len() as u64 >= end).then_some(())).await;
            assert_eq!(state.lock().numbers, Vec::from_iter(0..end), "node {node}");
        }
    }

    pub async fn compact(&self, node: usize, state: &State) -> io::Result<()> {
        let bytes = postcard::to_stdvec(&state.numbers).unwrap().into();
        self.run(node).consensus.compact(state.progress.clone(), bytes).await
    }

    pub fn state(&self, node: usize) -> State {
        self.run(node).state.lock().clone()
    }

    pub fn cut(&self, from: usize, to: usize) {
        self.wires.lock().cuts.insert((self.ids[from], self.ids[to]));
    }

    pub fn isolate(&self, node: usize) {
        for other in 0..self.ids.len() {
            self.cut(node, other);
            self.cut(other, node);
        }
    }

    pub fn heal(&self) {
        self.wires.lock().cuts.clear();
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // The wires and the nodes hold each other.
        let nodes = std::mem::take(&mut self.wires.lock().nodes);
        drop(nodes);
    }
}

pub async fn until<T>(mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "the cluster hangs");
        sleep(Duration::from_millis(5)).await;
    }
}
