//! Raft's requests between routers: their encoding, the calling side, and the answering side.
//!
//! Each follower has one append under way, and the next takes all that has queued up meanwhile, so
//! a group commit at the leader is a group commit at the follower. Heartbeats and votes go by a lane
//! of their own, past any append.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::types::{Progress, Raft, Snapshot, Types, Vote};
use crate::store::Store;
use crate::transport::Lane;
use crate::{NodeId, log};

/// A request that is larger is copied on another thread, which would otherwise miss heartbeats.
const MAX_INLINE_BYTES: u64 = 8 << 20;
/// The transport notices a dead peer much sooner. This is for one whose disk hangs, since the log
/// is not purged of what is on its way.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

/// How a router reaches the others.
pub(crate) trait Peers: Send + Sync + 'static {
    /// The request is for [`super::Consensus::answer`] at the peer.
    fn call(&self, to: NodeId, lane: Lane, request: Bytes)
    -> BoxFuture<'static, io::Result<Bytes>>;
}

/// It is sent with the id of the node that it is for, since another may have taken its address.
#[derive(Serialize, Deserialize)]
enum Request {
    Append(AppendEntriesRequest<Types>),
    Heartbeat(AppendEntriesRequest<Types>),
    PreVote(VoteRequest<Types>),
    Vote(VoteRequest<Types>),
    Snapshot(Vote, Snapshot),
    HandOver(TransferLeaderRequest<Types>),
}

impl Request {
    /// The lane, and about how many bytes the bulk of the request takes.
    fn weight(&self) -> (Lane, u64) {
        match self {
            Self::Append(append) => (Lane::Log, append.entries.iter().map(log::entry_bytes).sum()),
            Self::Snapshot(_, snapshot) => (Lane::Log, snapshot.state.len() as u64),
            _ => (Lane::Heartbeat, 0),
        }
    }
}

fn encode(value: &impl Serialize, expected_bytes: u64) -> Bytes {
    /// Room for a request's own fields.
    const HEAD_BYTES: usize = 128;
    let buffer = Vec::with_capacity(HEAD_BYTES + expected_bytes as usize);
    postcard::to_io(value, buffer).expect("every sequence has a known length").into()
}

fn reply<T: Serialize>(result: Result<T, impl ToString>) -> Bytes {
    encode(&result.map_err(|error| error.to_string()), 0)
}

async fn copy<T: Send + 'static>(
    store: &Store,
    bytes: u64,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    if bytes > MAX_INLINE_BYTES { store.blocking(work).await } else { Ok(work()) }
}

pub(super) async fn answer(raft: &Raft, store: &Store, request: Bytes) -> Bytes {
    let bytes = request.len() as u64;
    let decoded = copy(store, bytes, move || postcard::from_bytes::<(u64, Request)>(&request));
    let request = match decoded.await {
        Ok(Ok((to, request))) if to == *raft.node_id() => request,
        Ok(Ok(_)) => return reply::<()>(Err("another node is at this address")),
        Ok(Err(error)) => return reply::<()>(Err(error)),
        Err(error) => return reply::<()>(Err(error)),
    };
    match request {
        Request::Append(append) => reply(raft.append_entries(append).await),
        Request::Heartbeat(heartbeat) => answer_heartbeat(raft, heartbeat).await,
        Request::PreVote(vote) => reply(raft.pre_vote(vote).await),
        Request::Vote(vote) => reply(raft.vote(vote).await),
        Request::Snapshot(vote, Snapshot { progress, state }) => {
            let snapshot = SnapshotOf::<Types, _> { meta: progress.0, snapshot: state };
            reply(raft.install_full_snapshot(vote, snapshot).await)
        }
        Request::HandOver(request) => reply(raft.handle_transfer_leader(request).await),
    }
}

/// Openraft would answer only once all earlier appends are synced, and so a slow disk would cost the
/// leader its majority. But the leader learns nothing about the log from this answer: only that this
/// node has not yet voted in a later term.
async fn answer_heartbeat(raft: &Raft, heartbeat: AppendEntriesRequest<Types>) -> Bytes {
    let vote = heartbeat.vote;
    tokio::select! {
        biased;
        response = raft.append_entries(heartbeat) => reply(response),
        Ok(true) = raft.with_raft_state(move |state| *state.vote_ref() == vote) => {
            reply(Ok::<_, String>(AppendEntriesResponse::<Types>::Success))
        }
    }
}

#[derive(Clone)]
pub(super) struct Network {
    pub peers: Option<Arc<dyn Peers>>,
    pub store: Store,
}

pub(super) struct Client {
    network: Network,
    to: u64,
    is_for_heartbeats: bool,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, to: u64, _: &EmptyNode) -> Client {
        Client { network: self.clone(), to, is_for_heartbeats: false }
    }

    async fn new_heartbeat_client(&mut self, to: u64, _: &EmptyNode) -> Client {
        Client { network: self.clone(), to, is_for_heartbeats: true }
    }
}

impl Client {
    /// To Raft every failure is that of a peer that cannot be reached, so that it pauses.
    async fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T, Unreachable<Types>> {
        let call = async {
            let Network { peers: Some(peers), store } = &self.network else {
                return Err(io::Error::other("this node has no cluster address"));
            };
            let (to, (lane, bytes)) = (self.to, request.weight());
            let request = copy(store, bytes, move || encode(&(to, request), bytes)).await?;
            let call = peers.call(NodeId(to), lane, request);
            let reply = tokio::time::timeout(CALL_TIMEOUT, call).await??;
            let reply: Result<T, String> =
                postcard::from_bytes(&reply).map_err(io::Error::other)?;
            reply.map_err(io::Error::other)
        };
        call.await.map_err(|error| Unreachable::new(&error))
    }
}

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = Bytes;

    async fn append_entries(
        &mut self,
        append: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let request = if self.is_for_heartbeats { Request::Heartbeat } else { Request::Append };
        Ok(self.call(request(append)).await?)
    }

    async fn pre_vote(
        &mut self,
        vote: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.call(Request::PreVote(vote)).await?)
    }

    async fn vote(
        &mut self,
        vote: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.call(Request::Vote(vote)).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, Bytes>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let snapshot = Snapshot { progress: Progress(snapshot.meta), state: snapshot.snapshot };
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            response = self.call(Request::Snapshot(vote, snapshot)) => Ok(response?),
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        Ok(self.call(Request::HandOver(request)).await?)
    }
}
