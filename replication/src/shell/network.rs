//! Packets and requests between nodes, by name: the transport knows only addresses.
//!
//! All that is sent names its cluster and its addressee, so a process that has taken over another's
//! address is not mistaken for it.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::{Arc, Once, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::line::{LARGE_BYTES, Line};
use super::roster::Roster;
use super::shared::Shared;
use crate::consensus::Peers;
use crate::encoding::{decode, encode};
use crate::peer::{OutcomeKey, Packet};
use crate::rubberband::FetchId;
use crate::{Address, ClusterOptions, Engine, Lane, NodeId, Position, Ranges, Transport, View};

/// How long a new node keeps trying the addresses that it is to join by, and how often.
const JOIN_TIMEOUT: Duration = Duration::from_secs(30);
const JOIN_RETRY_DELAY: Duration = Duration::from_millis(200);
const JOIN_WARNING_INTERVAL: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
pub(super) struct Envelope {
    /// Whether it must not overtake a large packet. It is the frame's first byte.
    is_in_line: bool,
    pub cluster: NodeId,
    pub from: NodeId,
    /// Where the sender is now, which may not be where the view says.
    pub address: Address,
    pub to: Option<NodeId>,
    pub packet: Packet,
}

impl Envelope {
    pub fn is_in_line(frame: &[u8]) -> bool {
        frame.first() == Some(&1)
    }
}

/// An answer is a list of pieces with an empty one after them, and a refusal is no piece at all.
#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// For the roster. It alone is not addressed.
    Introduce,
    /// Its bytes follow, so that they need not be copied out.
    Raft,
    Read {
        #[serde(deserialize_with = "crate::encoding::ranges")]
        ranges: Ranges,
        at: Position,
        request: Bytes,
    },
    Sample {
        #[serde(deserialize_with = "crate::encoding::ranges")]
        ranges: Ranges,
    },
    Piece {
        fetch: FetchId,
        index: u64,
    },
    Outcome(OutcomeKey),
}

/// A request, after its cluster and its addressee.
pub(super) type Addressed = (Option<(NodeId, NodeId)>, Request);

pub(super) struct Network {
    me: NodeId,
    address: Address,
    pub transport: Arc<dyn Transport>,
    seeds: Vec<Address>,
    cluster: OnceLock<NodeId>,
    book: RwLock<BTreeMap<NodeId, Address>>,
    line: Line,
    stranger_warning: Once,
}

impl Network {
    pub fn new(me: NodeId, ClusterOptions { transport, join, .. }: ClusterOptions) -> Self {
        let (address, cluster, book) = (transport.address(), OnceLock::new(), RwLock::default());
        let (line, stranger_warning) = (Line::default(), Once::new());
        Self { me, address, transport, seeds: join, cluster, book, line, stranger_warning }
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

    /// A first node that has lost its data founds a new cluster, and only the calls of its old one
    /// show that this was not meant.
    pub fn warn_of_stranger(&self, address: &Address) {
        self.stranger_warning.call_once(|| {
            tracing::warn!(
                "{address} belongs to another cluster, which has a member at this node's address. \
                 If this node was that member and has lost its data, it now serves a separate \
                 database: stop it, empty its data directory, and have it join {address}"
            )
        });
    }

    pub fn learn(&self, node: NodeId, address: &Address) {
        if self.book.read().get(&node) != Some(address) {
            self.book.write().insert(node, address.clone());
        }
    }

    /// Takes the addresses that it lacks from a list that may be old.
    pub fn fill_in<'a>(&self, nodes: impl Iterator<Item = (&'a NodeId, &'a Address)>) {
        let mut book = self.book.write();
        for (node, address) in nodes.filter(|(_, address)| !address.is_empty()) {
            book.entry(*node).or_insert_with(|| address.clone());
        }
    }

    pub fn fill_in_members(&self, view: &View) {
        self.fill_in(view.members.iter().map(|(node, member)| (node, &member.address)));
    }

    pub fn cluster(&self) -> Option<NodeId> {
        self.cluster.get().copied()
    }

    pub fn send(&self, to: NodeId, packet: Packet) {
        let address = self.book.read().get(&to).cloned();
        if let Some(address) = address {
            self.post(address, Some(to), packet);
        }
    }

    pub fn greet(&self) {
        let known: BTreeSet<Address> =
            self.book.read().values().chain(&self.seeds).cloned().collect();
        for address in known.into_iter().filter(|address| *address != self.address) {
            self.post(address, None, Packet::Hello);
        }
    }

    fn post(&self, at: Address, to: Option<NodeId>, packet: Packet) {
        let Some(cluster) = self.cluster() else { return };
        let (lane, bytes, transport) = (packet.lane(), packet.bulk_bytes(), self.transport.clone());
        let (is_in_line, address) = (lane == Lane::Cast, self.address.clone());
        let envelope = Envelope { is_in_line, cluster, from: self.me, address, to, packet };
        let send = move || transport.send(&at, lane, encode(&envelope));
        if is_in_line { self.line.run(bytes, send) } else { send() }
    }

    /// `None` is a refusal. It must be polled on the node's thread.
    fn request(
        &self,
        to: NodeId,
        lane: Lane,
        request: Request,
        tail: Bytes,
    ) -> impl Future<Output = io::Result<Option<Vec<Bytes>>>> + use<> {
        let addressed: Addressed = (self.cluster().map(|cluster| (cluster, to)), request);
        let (head, transport) = (encode(&addressed), self.transport.clone());
        let address = self.book.read().get(&to).cloned();
        async move {
            let address =
                address.ok_or_else(|| io::Error::other("the node's address is unknown"))?;
            let frame = match tail.len() {
                0 => head,
                1..=LARGE_BYTES => [head, tail].concat().into(),
                _ => tokio::task::spawn_blocking(|| [head, tail].concat()).await?.into(),
            };
            let mut answer = transport.call(&address, lane, frame).await?;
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
        let answer = self.request(to, lane, Request::Raft, request);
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
        let answer =
            self.network.as_ref().ok_or_else(unreachable)?.request(to, lane, request, Bytes::new());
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
