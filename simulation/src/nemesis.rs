//! The faults of a seed.
//!
//! Each seed uses only some kinds, so that those meet each other often. Many faults come within
//! milliseconds of the last, and so hit an election or a migration halfway. No fault is worse than a
//! cluster is meant to survive.

use std::sync::Arc;
use std::time::Duration;

use crescando_replication::{Address, NodeId, Reconfiguration, Role};
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::{Cluster, Settings};

const MAX_NODES: usize = 7;
/// How long faults go on.
const STORM: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Crash,
    CrashLeader,
    CrashAll,
    Shutdown,
    LoseDisk,
    StallDisk,
    Isolate,
    IsolateLeader,
    Split,
    CutLinks,
    Delay,
    Loss,
    Join,
    Activate,
    Remove,
    Replace,
    Rebalance,
    Checkpoint,
}

impl Fault {
    const ALL: [Self; 18] = [
        Self::Crash,
        Self::CrashLeader,
        Self::CrashAll,
        Self::Shutdown,
        Self::LoseDisk,
        Self::StallDisk,
        Self::Isolate,
        Self::IsolateLeader,
        Self::Split,
        Self::CutLinks,
        Self::Delay,
        Self::Loss,
        Self::Join,
        Self::Activate,
        Self::Remove,
        Self::Replace,
        Self::Rebalance,
        Self::Checkpoint,
    ];
}

/// The end of a fault.
enum Repair {
    Start(NodeId),
    /// A node with an empty disk, at the address of one that has lost its own.
    Return(Address),
    Mend(Vec<(Address, Address)>),
    Delay,
    Loss,
}

pub(crate) fn draw_settings(rng: &mut SmallRng) -> Settings {
    let log_bytes = [Some(512), Some(1 << 10), Some(2 << 10), Some(8 << 10), None];
    Settings {
        replication_factor: [1, 2, 3, 3][rng.random_range(0..4)],
        checkpoint_log_bytes: log_bytes[rng.random_range(0..log_bytes.len())],
        replace_after: Duration::from_millis([1500, 2500, 10_000][rng.random_range(0..3)]),
        pause_ms: Some(rng.random_range(80..400)),
    }
}

/// Builds a cluster and torments it. Some faults may be left for recovery to end.
pub(crate) async fn run(cluster: &mut Cluster, mut rng: SmallRng) {
    let mut kinds: Vec<Fault> = Fault::ALL.into_iter().filter(|_| rng.random_bool(0.4)).collect();
    kinds.extend(Fault::ALL.choose(&mut rng));
    cluster.add(false);
    for _ in 1..[1, 2, 3, 3, 4, 4, 5, 5, 6, MAX_NODES][rng.random_range(0..10)] {
        sleep(Duration::from_millis(rng.random_range(0..150))).await;
        cluster.add(rng.random_bool(0.25));
    }
    let mut nemesis = Nemesis { cluster, rng, repairs: Vec::new(), removals: Arc::new(()) };
    let end = Instant::now() + STORM;
    while Instant::now() < end {
        let max_ms = if nemesis.rng.random_bool(0.35) { 80 } else { 1500 };
        let pause = Duration::from_millis(nemesis.rng.random_range(0..max_ms));
        nemesis.pass(pause).await;
        let fault = *kinds.choose(&mut nemesis.rng).expect("there is a kind");
        nemesis.inflict(fault).await;
    }
}

struct Nemesis<'a> {
    cluster: &'a mut Cluster,
    rng: SmallRng,
    repairs: Vec<(Instant, Repair)>,
    /// Each request that may remove a node holds a reference while it is under way.
    removals: Arc<()>,
}

impl Nemesis<'_> {
    /// Lets time pass, and ends the faults that are due.
    async fn pass(&mut self, time: Duration) {
        let end = Instant::now() + time;
        self.repairs.sort_by_key(|(due, _)| std::cmp::Reverse(*due));
        while let Some((due, repair)) = self.repairs.pop_if(|(due, _)| *due <= end) {
            sleep_until(due).await;
            self.repair(repair);
        }
        sleep_until(end).await;
        self.cluster.reap();
    }

    fn repair(&mut self, repair: Repair) {
        let cluster = &mut *self.cluster;
        match repair {
            Repair::Start(node) => {
                cluster.crash(node);
                cluster.start(node);
            }
            Repair::Return(address) => _ = cluster.add_at(address, false),
            Repair::Mend(links) => {
                cluster.note(format!("mends {links:?}"));
                links.iter().for_each(|(from, to)| cluster.network.mend(from, to));
            }
            Repair::Delay => cluster.network.set_delay(Cluster::DELAY),
            Repair::Loss => cluster.network.set_loss(0.0),
        }
    }

    /// Too short to be noticed, about as long as suspicion takes, or longer than clients wait.
    fn duration(&mut self) -> Duration {
        let range_ms = [0..300, 700..1800, 1800..6000][self.rng.random_range(0..3)].clone();
        Duration::from_millis(self.rng.random_range(range_ms))
    }

    fn schedule(&mut self, repair: Repair) {
        let due = Instant::now() + self.duration();
        self.repairs.push((due, repair));
    }

    /// Does nothing if the cluster offers no target.
    async fn inflict(&mut self, fault: Fault) -> Option<()> {
        let (view, nodes) = (self.cluster.view(), self.cluster.nodes());
        let node = self.cluster.processes().map(|process| process.id()).choose(&mut self.rng)?;
        let in_role =
            |role| view.members.iter().filter(move |it| it.1.role == role).map(|it| *it.0);
        self.cluster.note(format!("{fault:?}"));
        match fault {
            Fault::Crash => self.crash(node),
            Fault::CrashLeader => self.crash(self.cluster.leader()?),
            Fault::CrashAll => {
                let due = Instant::now() + self.duration() / 4;
                for node in self.cluster.processes().map(|it| it.id()).collect::<Vec<_>>() {
                    self.cluster.crash(node);
                    let late = Duration::from_millis(self.rng.random_range(0..400));
                    self.repairs.push((due + late, Repair::Start(node)));
                }
            }
            Fault::Shutdown => {
                self.cluster.spawn(node, async |process| drop(process.node.shutdown().await));
                self.schedule(Repair::Start(node));
            }
            Fault::LoseDisk => self.lose_disk(node).await?,
            Fault::StallDisk => {
                let time = self.duration() / 2;
                self.cluster.stall(node, time);
            }
            Fault::Isolate => self.split(&[node], &nodes),
            Fault::IsolateLeader => self.split(&[self.cluster.leader()?], &nodes),
            Fault::Split => {
                let side: Vec<_> = nodes.iter().copied().filter(|_| self.rng.random()).collect();
                self.split(&side, &nodes);
            }
            Fault::CutLinks => {
                let links = nodes.iter().flat_map(|from| nodes.iter().map(|to| (*from, *to)));
                let links = links.filter(|(from, to)| from != to && self.rng.random_bool(0.25));
                let links = links.collect();
                self.cut(links);
            }
            Fault::Delay => {
                let most = Duration::from_millis([10, 40, 150, 600][self.rng.random_range(0..4)]);
                self.cluster.note(format!("delays by up to {most:?}"));
                self.cluster.network.set_delay(Duration::ZERO..=most);
                self.schedule(Repair::Delay);
            }
            Fault::Loss => {
                let loss = [0.02, 0.1, 0.3][self.rng.random_range(0..3)];
                self.cluster.note(format!("loses {loss} of all frames"));
                self.cluster.network.set_loss(loss);
                self.schedule(Repair::Loss);
            }
            Fault::Join if nodes.len() < MAX_NODES => {
                _ = self.cluster.add(self.rng.random_bool(0.4))
            }
            Fault::Join => {}
            Fault::Activate => {
                let standby = in_role(Role::Standby).choose(&mut self.rng)?;
                self.reconfigure(node, Reconfiguration::Activate(standby));
            }
            Fault::Remove | Fault::Replace if self.is_short_of_a_disk() => {}
            Fault::Remove => {
                let old = *view.members.keys().choose(&mut self.rng)?;
                self.reconfigure(node, Reconfiguration::Remove(old));
            }
            Fault::Replace => {
                let old = in_role(Role::Active).choose(&mut self.rng)?;
                let new = in_role(Role::Standby).choose(&mut self.rng)?;
                self.reconfigure(node, Reconfiguration::Replace { old, new });
            }
            Fault::Rebalance => self.reconfigure(node, Reconfiguration::Rebalance),
            Fault::Checkpoint => self.cluster.spawn(node, async |it| drop(it.checkpoint().await)),
        }
        Some(())
    }

    fn crash(&mut self, node: NodeId) {
        self.cluster.crash(node);
        self.schedule(Repair::Start(node));
    }

    /// Cuts one side off from the rest: both ways, or only one.
    fn split(&mut self, side: &[NodeId], nodes: &[NodeId]) {
        let (is_mute, is_deaf) =
            [(true, true), (true, true), (true, false), (false, true)][self.rng.random_range(0..4)];
        let mut links = Vec::new();
        for other in nodes.iter().filter(|node| !side.contains(node)) {
            links.extend(side.iter().filter(|_| is_mute).map(|node| (*node, *other)));
            links.extend(side.iter().filter(|_| is_deaf).map(|node| (*other, *node)));
        }
        self.cut(links);
    }

    fn cut(&mut self, links: Vec<(NodeId, NodeId)>) {
        let address = |node| self.cluster.address(node);
        let links: Vec<_> =
            links.into_iter().map(|(from, to)| (address(from), address(to))).collect();
        self.cluster.note(format!("cuts {links:?}"));
        links.iter().for_each(|(from, to)| self.cluster.network.cut(from, to));
        self.schedule(Repair::Mend(links));
    }

    fn reconfigure(&mut self, node: NodeId, reconfiguration: Reconfiguration) {
        use Reconfiguration::{Remove, Replace};
        let is_removal = matches!(reconfiguration, Remove(_) | Replace { .. });
        let removal = is_removal.then(|| self.removals.clone());
        self.cluster.spawn(node, async move |process| {
            // It may well be refused.
            let _ = process.reconfigure(reconfiguration).await;
            drop(removal);
        });
    }

    /// Whether the cluster counts on a node that will never be back.
    fn is_short_of_a_disk(&self) -> bool {
        let nodes = self.cluster.nodes();
        self.cluster.view().members.keys().any(|member| !nodes.contains(member))
    }

    /// Only if the others have all of its data and a majority, and none of them is leaving.
    async fn lose_disk(&mut self, node: NodeId) -> Option<()> {
        let process = self.cluster.process(node);
        timeout(Duration::from_millis(50), process.node.confirm()).await.ok()?.ok()?;
        let view = self.cluster.view();
        let mut holders = view.keyspace.groups().iter().map(|group| &group.replicas.holders);
        let is_affordable = view.is_settled()
            && view.routers.len() == 3
            && holders.all(|holders| *holders != [node])
            && Arc::strong_count(&self.removals) == 1
            && !self.is_short_of_a_disk();
        let address = is_affordable.then(|| self.cluster.destroy(node))?;
        if self.rng.random_bool(0.6) {
            self.schedule(Repair::Return(address));
        }
        Some(())
    }
}
