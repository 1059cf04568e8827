//! Packets and requests between nodes, by name: the transport knows only addresses.
//!
//! All that is sent names its cluster and its addressee, so a process that has taken over another's
//! address is not mistaken for it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::roster::Roster;
use super::shared::{Input, Shared};
use crate::consensus::{Consensus, Peers};
use crate::encoding::{decode, encode};
use crate::peer::{OutcomeKey, Packet};
use crate::rubberband::FetchId;
use crate::store::Store;
use crate::{
    Address, ClusterOptions, Engine, Handler, Lane, NodeId, Position, Ranges, Transport, View,
};

/// How long a new node keeps trying the addresses that it is to join by, and how often.
const JOIN_TIMEOUT: Duration = Duration::from_secs(30);
const JOIN_RETRY_DELAY: Duration = Duration::from_millis(200);
const JOIN_WARNING_INTERVAL: Duration = Duration::from_secs(3);
/// The size of the pieces in which a large outcome travels.
const OUTCOME_PIECE_BYTES: usize = 4 << 20;

#[derive(Serialize, Deserialize)]
struct Envelope<P> {
    cluster: NodeId,
    from: NodeId,
    /// Where the sender is now, which may not be where the view says.
    address: Address,
    to: Option<NodeId>,
    packet: P,
}

/// An answer is a list of pieces with an empty one after them, and a refusal is no piece at all.
#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// For the roster. It alone is not addressed.
    Introduce,
    Raft(Bytes),
    Read {
        ranges: Ranges,
        at: Position,
        request: Bytes,
    },
    Sample {
        ranges: Ranges,
    },
    Piece {
        fetch: FetchId,
        index: u64,
    },
    Outcome(OutcomeKey),
}

/// A request, after its cluster and its addressee.
type Addressed = (Option<(NodeId, NodeId)>, Request);

pub(super) struct Network {
    me: NodeId,
    address: Address,
    pub transport: Arc<dyn Transport>,
    seeds: Vec<Address>,
    cluster: OnceLock<NodeId>,
    book: RwLock<BTreeMap<NodeId, Address>>,
}

impl Network {
    pub fn new(me: NodeId, ClusterOptions { transport, join, .. }: ClusterOptions) -> Self {
        let (address, cluster, book) = (transport.address(), OnceLock::new(), RwLock::default());
        Self { me, address, transport, seeds: join, cluster, book }
    }

    /// Asks the nodes that it is to join by for their roster, until one answers.
    pub async fn introduce(&self) -> io::Result<Roster> {
        let (deadline, request) =
            (Instant::now() + JOIN_TIMEOUT, encode(&(None::<()>, Request::Introduce)));
        let mut warn_at = Instant::now() + JOIN_WARNING_INTERVAL;
        loop {
            for seed in &self.seeds {
                let error = match self.transport.call(seed, Lane::Read, request.clone()).await {
                    Ok(answer) if !answer.is_empty() => return decode(&answer[0]),
                    Ok(_) => io::Error::other("that node is in no cluster yet"),
                    Err(error) => error,
                };
                let is_final =
                    matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::Unsupported);
                if is_final || Instant::now() > deadline {
                    let reason = format!("cannot join the cluster at {seed}: {error}");
                    return Err(io::Error::new(error.kind(), reason));
                }
                if Instant::now() > warn_at {
                    tracing::warn!("still trying to join the cluster at {seed}: {error}");
                    warn_at = Instant::now() + JOIN_WARNING_INTERVAL;
                }
            }
            tokio::time::sleep(JOIN_RETRY_DELAY).await;
        }
    }

    /// From now on it sends, and takes what is sent.
    pub fn enter(&self, roster: &Roster) {
        self.cluster.get_or_init(|| roster.cluster);
        roster.peers.iter().for_each(|(node, address)| self.learn(*node, address));
    }

    pub fn learn(&self, node: NodeId, address: &Address) {
        if self.book.read().get(&node) != Some(address) {
            self.book.write().insert(node, address.clone());
        }
    }

    /// Takes from a view, which may be old, the addresses that it lacks.
    pub fn fill_in(&self, view: &View) {
        let mut book = self.book.write();
        for (node, member) in view.members.iter().filter(|(_, it)| !it.address.is_empty()) {
            book.entry(*node).or_insert_with(|| member.address.clone());
        }
    }

    pub fn send(&self, to: NodeId, packet: &Packet) {
        let address = self.book.read().get(&to).cloned();
        address.iter().for_each(|address| self.post(address, Some(to), packet));
    }

    pub fn greet(&self) {
        let known: BTreeSet<Address> =
            self.book.read().values().chain(&self.seeds).cloned().collect();
        for address in known.iter().filter(|address| **address != self.address) {
            self.post(address, None, &Packet::Hello);
        }
    }

    fn post(&self, address: &Address, to: Option<NodeId>, packet: &Packet) {
        if let Some(&cluster) = self.cluster.get() {
            let envelope =
                Envelope { cluster, from: self.me, address: self.address.clone(), to, packet };
            self.transport.send(address, packet.lane(), encode(&envelope));
        }
    }

    /// `None` is a refusal. It must be polled on the node's thread.
    fn request(
        &self,
        to: NodeId,
        lane: Lane,
        request: Request,
    ) -> impl Future<Output = io::Result<Option<Vec<Bytes>>>> + use<> {
        let addressed: Addressed = (self.cluster.get().map(|cluster| (*cluster, to)), request);
        let (request, transport) = (encode(&addressed), self.transport.clone());
        let address = self.book.read().get(&to).cloned();
        async move {
            let address =
                address.ok_or_else(|| io::Error::other("the node's address is unknown"))?;
            let mut answer = transport.call(&address, lane, request).await?;
            Ok(answer.pop().map(|_| answer))
        }
    }
}

impl Peers for Network {
    fn call(
        &self,
        to: NodeId,
        lane: Lane,
        request: Bytes,
    ) -> BoxFuture<'static, io::Result<Bytes>> {
        let answer = self.request(to, lane, Request::Raft(request));
        let refused = || io::Error::other("another node is at that address");
        async move { answer.await?.and_then(|mut it| it.pop()).ok_or_else(refused) }.boxed()
    }
}

impl<E: Engine> Shared<E> {
    /// Asks another node, and gives up if it comes under suspicion. `Ok(None)` is a refusal.
    pub async fn try_request(
        &self,
        to: NodeId,
        request: Request,
    ) -> io::Result<Option<Vec<Bytes>>> {
        let lane =
            if matches!(request, Request::Piece { .. }) { Lane::Migration } else { Lane::Read };
        let unreachable = || io::Error::from(ErrorKind::HostUnreachable);
        let answer = self.network.as_ref().ok_or_else(unreachable)?.request(to, lane, request);
        tokio::select! {
            biased;
            answer = self.on_node_thread(answer) => answer.unwrap_or_else(|| Err(unreachable())),
            () = self.until(|state| (!state.view.is_live(to)).then_some(())) => Err(unreachable()),
        }
    }

    /// As [`Self::try_request`], for a caller that does not care why there is no answer.
    pub async fn request(&self, to: NodeId, request: Request) -> Option<Vec<Bytes>> {
        self.try_request(to, request).await.ok().flatten()
    }
}

/// Takes what the transport brings.
pub(super) struct Reception<E: Engine> {
    shared: Arc<Shared<E>>,
    store: Store,
    consensus: OnceLock<Consensus>,
}

impl<E: Engine> Reception<E> {
    pub fn new(shared: Arc<Shared<E>>, store: Store) -> Self {
        Self { shared, store, consensus: OnceLock::new() }
    }

    pub fn open(&self, consensus: Consensus) {
        self.consensus.get_or_init(|| consensus);
    }

    fn network(&self) -> &Network {
        self.shared.network.as_ref().expect("something has arrived")
    }

    fn serve(&self, request: &[u8]) -> Option<BoxFuture<'static, Option<Vec<Bytes>>>> {
        let ((addressee, request), cluster): (Addressed, _) =
            (decode(request).ok()?, *self.network().cluster.get()?);
        let (shared, store) = (self.shared.clone(), self.store.clone());
        Some(match request {
            Request::Introduce => {
                let mut roster = Roster::of(cluster, &shared.view(), None);
                roster.peers.insert(shared.id, self.network().address.clone());
                async move { Some(vec![roster.encode()]) }.boxed()
            }
            _ if addressee != Some((cluster, shared.id)) => return None,
            Request::Raft(request) => {
                let consensus = self.consensus.get()?.clone();
                async move { Some(vec![consensus.answer(request).await]) }.boxed()
            }
            Request::Read { ranges, at, request } => async move {
                shared.reach(at).await.ok()?;
                shared.service.read(ranges, request).await
            }
            .boxed(),
            Request::Sample { ranges } => {
                async move { Some(vec![encode(&shared.service.sample(ranges).await?)]) }.boxed()
            }
            Request::Piece { fetch, index } => async move {
                shared.reach(fetch.1).await.ok()?;
                let export = shared.exports.lock().get(&fetch)?.clone();
                store.blocking(move || Vec::from_iter(export.piece(index))).await.ok()
            }
            .boxed(),
            Request::Outcome(key) => async move {
                let outcome =
                    shared.ask(move |driver| driver.peer.member.archived(key)).await.ok()??;
                Some(outcome.chunks(OUTCOME_PIECE_BYTES).map(|it| outcome.slice_ref(it)).collect())
            }
            .boxed(),
        })
    }
}

impl<E: Engine> Handler for Reception<E> {
    fn receive(&self, frame: Bytes) {
        let network = self.network();
        let Ok(Envelope { cluster, from, address, to, packet }) = decode(&frame) else {
            return tracing::warn!("another node has sent what this one cannot read");
        };
        let is_ours = network.cluster.get() == Some(&cluster) && from != network.me;
        if !is_ours || to.is_some_and(|to| to != network.me) {
            return;
        }
        network.learn(from, &address);
        match packet {
            Packet::Referral(routers) => {
                let mut book = network.book.write();
                routers
                    .into_iter()
                    .for_each(|(node, address)| _ = book.entry(node).or_insert(address));
            }
            packet => _ = self.shared.send(Input::Packet(from, packet)),
        }
    }

    fn answer(&self, request: Bytes) -> BoxFuture<'static, Vec<Bytes>> {
        let serving = self.serve(&request);
        let answer = async move {
            let mut pieces = serving?.await?;
            pieces.push(Bytes::new());
            Some(pieces)
        };
        answer.map(Option::unwrap_or_default).boxed()
    }
}
