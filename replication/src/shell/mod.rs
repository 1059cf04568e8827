//! The shell around the protocol: time, threads, the disk, Raft and the network.
//!
//! ```text
//! submit ─▶ node thread ─▶ log thread ─▶ node thread ─▶ apply thread ─▶ node thread ─▶ outcome
//!           (order)        (one fdatasync (commit,       (one batch
//!                           for a group)   route)         for the engine)
//! ```
//!
//! Each stage takes all that has queued up while it was busy, so batches grow with the load and
//! nothing waits on a timer. The node's thread runs the protocol (`driver`), Raft and the transport,
//! and no application's work but routing, so no load of reads delays a heartbeat.

mod checkpoints;
mod driver;
mod fetch;
mod line;
mod network;
mod reception;
mod roster;
mod shared;
mod worker;

use std::io;
use std::sync::Arc;

use futures::FutureExt;
use tokio::sync::mpsc;

use self::driver::Driver;
use self::network::Network;
pub(crate) use self::network::Request;
use self::reception::Reception;
use self::roster::Roster;
use self::shared::Input;
pub(crate) use self::shared::{Budget, Shared};
use self::worker::{Applier, Job};
use crate::consensus::{Consensus, Peers, Setup};
use crate::ecast::Limits;
use crate::name::Run;
use crate::peer::{Member, Peer, Profile, Router};
use crate::rubberband::Replica;
use crate::stop::Stop;
use crate::store::{Restored, Store, UnopenedLog};
use crate::{ClusterOptions, Engine, Options, Saved, Service};

/// With no disk a checkpoint only frees the log's memory and costs nothing, so they are frequent.
const IN_MEMORY_CHECKPOINT_BYTES: u64 = 4 << 20;
/// The log is full at this many times the size that starts a checkpoint.
const FULL_FACTOR: u64 = 4;

/// A node that has been restored, and has as yet modified nothing.
pub(crate) struct Shell<E: Engine> {
    pub shared: Arc<Shared<E>>,
    store: Store,
    log: UnopenedLog,
    /// `None` if it has yet to find its cluster.
    roster: Option<Roster>,
    peer: Peer<E>,
    inputs: mpsc::UnboundedReceiver<Input<E>>,
    checkpoints: mpsc::UnboundedReceiver<checkpoints::Request>,
    seed: u64,
}

impl<E: Engine> Shell<E> {
    /// Also returns the loop that applies deliveries, to be run beside [`Self::run`].
    pub fn restore(
        (store, restored): (Store, Restored),
        Options { data_dir, checkpoint_log_bytes, cluster }: Options,
        seed: u64,
        service: Arc<dyn Service>,
        open: impl FnOnce(Option<Saved<'_>>) -> io::Result<E>,
    ) -> io::Result<(Self, Applier<E>)> {
        let Restored { id, checkpoint, roster, log } = restored;
        let roster = Roster::restore(id, roster, log.is_empty(), cluster.as_ref())?;
        let has_peers = roster.as_ref().is_some_and(|roster| !roster.peers.is_empty());
        let position = checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.position);
        if !has_peers {
            log.check_reaches(position)?;
        }

        let (run, chunk_dir) = (Run(seed), store.chunk_dir());
        let saved =
            checkpoint.as_ref().map(|it| Saved { chunk_dir: &chunk_dir, manifest: &it.manifest });
        let state = checkpoint.as_ref().map(|checkpoint| (position, &checkpoint.replica[..]));
        let replica = open(saved).and_then(|engine| Replica::new(id, run, engine, state));
        let replica = replica.map_err(|error| {
            let file = store.checkpoint_file();
            io::Error::new(error.kind(), format!("cannot restore {}: {error}", file.display()))
        })?;

        let options = cluster.as_ref();
        let profile = Profile {
            run,
            address: options.map(|options| options.transport.address()).unwrap_or_default(),
            is_standby: options.is_some_and(|options| options.is_standby),
            replication_factor: options.map_or(1, |options| options.replication_factor),
        };
        let mut limits = Limits {
            mark_bytes: checkpoint_log_bytes,
            log_bytes: checkpoint_log_bytes.saturating_mul(FULL_FACTOR),
        };
        if data_dir.is_none() {
            limits.mark_bytes = limits.mark_bytes.min(IN_MEMORY_CHECKPOINT_BYTES);
        }
        let replace_after = options.map_or(ClusterOptions::REPLACE_AFTER, |it| it.replace_after);
        let member = Member::new(id, profile, position, replica.view().clone());
        let peer = Peer::new(id, member, Router::new(id, run, limits, replace_after));

        let network = cluster.map(|options| Arc::new(Network::new(id, options)));
        let (jobs, queue) = mpsc::unbounded_channel::<Job<E>>();
        let (shared, inputs, checkpoints) = Shared::new(id, has_peers, network, service, jobs);
        shared.publish(&peer);
        let applier = Applier::new(replica, queue, shared.clone());
        Ok((Self { shared, store, log, roster, peer, inputs, checkpoints, seed }, applier))
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Runs until the cluster removes the node. `log_failure` is signalled if its log fails.
    pub async fn run(self, log_failure: Stop) -> io::Result<()> {
        let Some(network) = self.shared.network.clone() else {
            return self.take_part(None, log_failure).await;
        };
        let reception = Arc::new(Reception::new(self.shared.clone(), self.store.clone()));
        let serving = network.transport.serve(reception.clone())?;
        tokio::select! {
            biased;
            () = serving => Err(io::Error::other("the cluster port has closed")),
            result = self.take_part(Some(&reception), log_failure) => result,
        }
    }

    async fn take_part(
        self,
        reception: Option<&Reception<E>>,
        log_failure: Stop,
    ) -> io::Result<()> {
        let Self { shared, store, log, roster, peer, inputs, checkpoints, seed } = self;
        let roster = match (roster, &shared.network) {
            (Some(roster), _) => roster,
            (None, network) => {
                let roster =
                    network.as_ref().expect("only a cluster is joined").introduce().await?;
                store.save_roster(roster.encode()).await?;
                roster
            }
        };
        shared.network.iter().for_each(|network| network.enter(&roster));
        let peers = shared.network.clone().map(|network| network as Arc<dyn Peers>);
        let is_founder = roster.cluster == shared.id;
        let setup = Setup { id: shared.id, peers, is_founder, seed, log_failure };
        let (consensus, committed, leading) = Consensus::start(store.clone(), log, setup).await?;
        reception.iter().for_each(|reception| reception.open(consensus.clone()));

        let chores = vec![
            checkpoints::run(shared.clone(), store.clone(), checkpoints).boxed(),
            roster.keep(shared.clone(), store.clone()).boxed(),
            shared.clone().apply_for_share().boxed(),
        ];
        let driver = Driver::new(peer, shared, store, consensus.clone());
        tokio::select! {
            biased;
            error = consensus.failure() => Err(error),
            result = driver.run(inputs, committed, leading, chores) => result,
        }
    }
}
