//! Taking in what the transport brings: packets for the driver, and requests to answer.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::line::Line;
use super::network::{Addressed, Envelope, Network, Request};
use super::roster::Roster;
use super::shared::{Input, Shared};
use crate::consensus::Consensus;
use crate::encoding::{decode, encode};
use crate::peer::Packet;
use crate::store::Store;
use crate::{Engine, Handler};

/// The size of the pieces in which a large outcome travels.
const OUTCOME_PIECE_BYTES: usize = 4 << 20;

pub(super) struct Reception<E: Engine> {
    shared: Arc<Shared<E>>,
    store: Store,
    consensus: OnceLock<Consensus>,
    line: Line,
}

impl<E: Engine> Reception<E> {
    pub fn new(shared: Arc<Shared<E>>, store: Store) -> Self {
        Self { shared, store, consensus: OnceLock::new(), line: Line::default() }
    }

    pub fn open(&self, consensus: Consensus) {
        self.consensus.get_or_init(|| consensus);
    }

    fn serve(&self, frame: Bytes) -> Option<BoxFuture<'static, Option<Vec<Bytes>>>> {
        let ((addressee, request), tail): (Addressed, _) =
            postcard::take_from_bytes(&frame).ok()?;
        let network = network_of(&self.shared);
        let cluster = network.cluster()?;
        let (shared, store) = (self.shared.clone(), self.store.clone());
        Some(match request {
            Request::Introduce => {
                let mut roster = Roster::of(cluster, &shared.view(), None);
                roster.peers.insert(shared.id, network.transport.address());
                async move { Some(vec![roster.encode()]) }.boxed()
            }
            _ if addressee != Some((cluster, shared.id)) => return None,
            Request::Raft => {
                let (consensus, request) = (self.consensus.get()?.clone(), frame.slice_ref(tail));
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
        if Envelope::is_in_line(&frame) {
            let shared = self.shared.clone();
            self.line.run(frame.len(), move || take_in(&shared, &frame));
        } else {
            take_in(&self.shared, &frame);
        }
    }

    fn answer(&self, request: Bytes) -> BoxFuture<'static, Vec<Bytes>> {
        let serving = self.serve(request);
        let answer = async move {
            let mut pieces = serving?.await?;
            pieces.push(Bytes::new());
            Some(pieces)
        };
        answer.map(Option::unwrap_or_default).boxed()
    }
}

fn take_in<E: Engine>(shared: &Shared<E>, frame: &[u8]) {
    let Ok(Envelope { cluster, from, address, to, packet, .. }) = decode(frame) else {
        return tracing::warn!("another node has sent what this one cannot read");
    };
    let network = network_of(shared);
    if network.cluster().is_some_and(|own| own != cluster) {
        return network.warn_of_stranger(&address);
    }
    let is_ours = network.cluster() == Some(cluster) && from != shared.id;
    if !is_ours || to.is_some_and(|to| to != shared.id) {
        return;
    }
    network.learn(from, &address);
    match packet {
        Packet::Referral(routers) => network.fill_in(routers.iter().map(|(node, at)| (node, at))),
        packet => _ = shared.send(Input::Packet(from, packet)),
    }
}

fn network_of<E: Engine>(shared: &Shared<E>) -> &Network {
    shared.network.as_ref().expect("something has arrived")
}
