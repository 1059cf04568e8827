//! The simulated machines: each has an address, a disk, and perhaps a running node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crescando_replication::{
    Address, ClusterOptions, Error, MemoryNetwork, Node, NodeId, Options, SimulatedDisk, View,
};
use futures::FutureExt;
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

use crate::client::{Process, guard};
use crate::history::{Event, Record, Run, Witness};
use crate::registers::{Engine, Shelf, WITNESS};

/// The first node, which founds the cluster. The others are numbered on from it.
const FOUNDER: NodeId = NodeId(1);
/// How many addresses a node is given to join by.
const SEEDS: usize = 2;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub replication_factor: usize,
    /// How much log starts a checkpoint. With `None` only a request does, and the log is never full.
    pub checkpoint_log_bytes: Option<u64>,
    pub replace_after: Duration,
    /// The mean time between two bursts of one node's clients. With `None` there is no load.
    pub pause_ms: Option<u64>,
}

struct Machine {
    address: Address,
    disk: SimulatedDisk,
    is_standby: bool,
    starts: u32,
    running: Option<Running>,
}

/// Dropping it ends the node and its clients.
struct Running {
    process: Arc<Process>,
    seeds: Vec<Address>,
    _node: JoinSet<()>,
    /// These end by themselves.
    clients: JoinSet<()>,
}

pub struct Cluster {
    pub network: MemoryNetwork,
    pub(crate) settings: Settings,
    rng: SmallRng,
    witness: Witness,
    /// A node that has been removed, or has lost its disk, is no longer here.
    machines: BTreeMap<NodeId, Machine>,
    last_id: u64,
}

impl Cluster {
    /// The delay of a network that has no fault.
    pub(crate) const DELAY: std::ops::RangeInclusive<Duration> =
        Duration::ZERO..=Duration::from_millis(2);

    pub(crate) fn new(seed: u64, settings: Settings) -> Self {
        let mut rng = SmallRng::seed_from_u64(!seed);
        let network = MemoryNetwork::new(rng.random());
        network.set_delay(Self::DELAY);
        Self {
            network,
            settings,
            rng,
            witness: Witness::new(),
            machines: BTreeMap::new(),
            last_id: 0,
        }
    }

    /// Starts a node on a new machine.
    pub fn add(&mut self, is_standby: bool) -> NodeId {
        self.add_at(format!("n{}", self.last_id + 1).into(), is_standby)
    }

    /// Starts a node with an empty disk.
    pub fn add_at(&mut self, address: Address, is_standby: bool) -> NodeId {
        self.last_id += 1;
        let id = NodeId(self.last_id);
        let disk = SimulatedDisk::new(id, self.rng.random());
        self.machines.insert(id, Machine { address, disk, is_standby, starts: 0, running: None });
        self.start(id);
        id
    }

    /// Starts a node from its disk, unless it is running or gone.
    pub fn start(&mut self, id: NodeId) {
        let others = self.machines.iter().filter(|(other, _)| **other != id && id != FOUNDER);
        let seeds = others.map(|(_, it)| it.address.clone()).sample(&mut self.rng, SEEDS);
        let Some(machine) = self.machines.get_mut(&id).filter(|it| it.running.is_none()) else {
            return;
        };
        machine.starts += 1;
        let witness = self.witness.of(Run { node: id, start: machine.starts });
        witness.record(Event::Started);
        let Settings { replication_factor, checkpoint_log_bytes, replace_after, pause_ms } =
            self.settings;
        let options = Options {
            data_dir: None,
            checkpoint_log_bytes: checkpoint_log_bytes.unwrap_or(u64::MAX),
            cluster: Some(ClusterOptions {
                transport: self.network.join(machine.address.clone()),
                join: seeds.clone(),
                is_standby: machine.is_standby,
                replication_factor,
                replace_after,
            }),
        };
        let shelf = Arc::new(Shelf::new(witness.clone()));
        let started =
            Node::simulated(&machine.disk, self.rng.random(), options, shelf.clone(), |saved| {
                Ok(Engine::open(shelf.clone(), saved))
            });
        let (node, run) = match started {
            Ok(started) => started,
            Err(error) => return witness.record(Event::Failed(format!("cannot start: {error}"))),
        };
        let is_loaded = AtomicBool::new(true);
        let process = Arc::new(Process { node, shelf, witness: witness.clone(), is_loaded });
        let (mut node, mut clients) = (JoinSet::new(), JoinSet::new());
        let run = run.map(|result| match result {
            Ok(()) => {}
            Err(error) => WITNESS.with(|it| it.record(Event::Failed(error.to_string()))),
        });
        node.spawn(guard(witness.clone(), WITNESS.scope(witness, run)));
        node.spawn(process.clone().watch());
        if let Some(pause_ms) = pause_ms {
            clients.spawn(process.clone().load(SmallRng::from_rng(&mut self.rng), pause_ms));
        }
        machine.running = Some(Running { process, seeds, _node: node, clients });
    }

    /// Cuts a machine's power.
    pub fn crash(&mut self, id: NodeId) {
        let Some(machine) = self.machines.get_mut(&id) else { return };
        if let Some(running) = machine.running.take() {
            running.process.witness.record(Event::Crashed);
            machine.disk.crash();
            // Raft's tasks take a moment to notice, and must send nothing meanwhile.
            self.network.join(machine.address.clone());
        }
    }

    /// Crashes a node and loses its disk. Returns its address.
    pub fn destroy(&mut self, id: NodeId) -> Address {
        self.note(format!("n{} is gone for good", id.0));
        self.crash(id);
        self.machines.remove(&id).expect("a node is destroyed once").address
    }

    /// Holds up the writes to a node's disk.
    pub fn stall(&self, id: NodeId, time: Duration) {
        self.note(format!("the disk of n{} stalls for {time:?}", id.0));
        self.machines[&id].disk.stall(time);
    }

    pub fn address(&self, id: NodeId) -> Address {
        self.machines[&id].address.clone()
    }

    /// A node that must be running.
    pub fn process(&self, id: NodeId) -> Arc<Process> {
        self.machines[&id].running.as_ref().expect("the node is running").process.clone()
    }

    /// The nodes that have a machine, running or not.
    pub fn nodes(&self) -> Vec<NodeId> {
        self.machines.keys().copied().collect()
    }

    pub fn processes(&self) -> impl Iterator<Item = &Arc<Process>> {
        self.machines.values().filter_map(|machine| Some(&machine.running.as_ref()?.process))
    }

    /// The newest view that a running node has.
    pub fn view(&self) -> Arc<View> {
        let views = self.processes().map(|process| process.view());
        views.max_by_key(|view| view.position).unwrap_or_default()
    }

    /// A running node that takes itself for the leader.
    pub fn leader(&self) -> Option<NodeId> {
        self.processes().find_map(|it| it.node.leader().filter(|leader| *leader == it.id()))
    }

    /// Whether the history so far has such a record.
    pub fn has_seen(&self, test: impl Fn(&Record) -> bool) -> bool {
        self.witness.has_seen(test)
    }

    pub(crate) fn witness(&self) -> &Witness {
        &self.witness
    }

    pub(crate) fn note(&self, text: String) {
        self.witness.record(Event::Note(text));
    }

    /// Has a running node do something, for as long as it lives.
    pub(crate) fn spawn<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        id: NodeId,
        work: impl FnOnce(Arc<Process>) -> F,
    ) {
        let running = self.machines.get_mut(&id).and_then(|machine| machine.running.as_mut());
        if let Some(Running { process, clients, .. }) = running {
            clients.spawn(guard(process.witness.clone(), work(process.clone())));
        }
    }

    /// Takes away the machines of nodes that were removed, and notes which others have stopped.
    pub(crate) fn reap(&mut self) {
        let halted = |it: &Arc<Process>| Some((it.clone(), it.node.halted().now_or_never()?));
        for (process, error) in self.processes().filter_map(halted).collect::<Vec<_>>() {
            self.crash(process.id());
            if error == Error::Removed {
                process.witness.record(Event::Removed);
                self.machines.remove(&process.id());
            }
        }
    }

    /// Does what an operator would for a node that is no member, and knows the address of none.
    pub(crate) fn rescue_strays(&mut self) {
        let view = self.view();
        let members = self.machines.iter().filter(|(id, _)| view.members.contains_key(id));
        let addresses: Vec<Address> = members.map(|(_, it)| it.address.clone()).collect();
        let is_stray = |Running { process, seeds, .. }: &&Running| {
            let own = process.view();
            let mut known = seeds.iter().chain(own.members.values().map(|member| &member.address));
            view.is_settled()
                && !view.members.is_empty()
                && !view.members.contains_key(&process.id())
                && !known.any(|address| addresses.contains(address))
        };
        let running = self.machines.values().filter_map(|machine| machine.running.as_ref());
        for id in running.filter(is_stray).map(|it| it.process.id()).collect::<Vec<_>>() {
            match id {
                // It has no addresses to join by.
                FOUNDER => drop(self.destroy(id)),
                _ => self.crash(id),
            }
        }
    }

    /// Takes the load off, also of nodes that start later.
    pub(crate) fn unload(&mut self) {
        self.settings.pause_ms = None;
        self.processes().for_each(|process| process.is_loaded.store(false, Ordering::Relaxed));
    }

    /// A node whose clients are waiting for something.
    pub(crate) fn busy_node(&mut self) -> Option<NodeId> {
        self.machines.iter_mut().find_map(|(id, machine)| {
            let clients = &mut machine.running.as_mut()?.clients;
            while clients.try_join_next().is_some() {}
            (!clients.is_empty()).then_some(*id)
        })
    }
}
