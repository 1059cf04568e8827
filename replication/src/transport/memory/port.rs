//! One node's end of a [`MemoryNetwork`].

use std::collections::BTreeMap;
use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use rand::RngExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until};

use super::{MemoryNetwork, State};
use crate::Address;
use crate::transport::frame::check_length;
use crate::transport::{Handler, Lane, Transport};

/// How long a caller takes to notice that no answer will come: a real one may be told at once, or may
/// have to wait for a timeout.
const TIME_TO_FAIL: RangeInclusive<Duration> = Duration::from_millis(1)..=Duration::from_secs(2);

/// How often a waiting caller looks whether its link is cut. A shorter cut may go unnoticed.
const KEEP_ALIVE: Duration = Duration::from_secs(1);

pub(super) struct Packet {
    from: Address,
    lane: Lane,
    due: Instant,
    payload: Bytes,
    /// A request has this.
    caller: Option<Caller>,
}

/// Takes an answer, and the time when it arrives.
type Caller = oneshot::Sender<(Instant, Vec<Bytes>)>;

pub(super) struct Port {
    socket: Socket,
    inbox: Mutex<Option<mpsc::UnboundedReceiver<Packet>>>,
}

#[derive(Clone)]
struct Socket {
    network: MemoryNetwork,
    address: Address,
    /// The network has the only strong sender, until another node takes over the address.
    lease: mpsc::WeakUnboundedSender<Packet>,
}

impl Port {
    pub fn new(
        network: MemoryNetwork,
        address: Address,
        sender: &mpsc::UnboundedSender<Packet>,
        inbox: mpsc::UnboundedReceiver<Packet>,
    ) -> Self {
        let socket = Socket { network, address, lease: sender.downgrade() };
        Self { socket, inbox: Mutex::new(Some(inbox)) }
    }
}

impl Transport for Port {
    fn address(&self) -> Address {
        self.socket.address.clone()
    }

    fn serve(&self, handler: Arc<dyn Handler>) -> io::Result<BoxFuture<'static, ()>> {
        let inbox = self.inbox.lock().take();
        let inbox = inbox.ok_or_else(|| io::Error::other("the transport has served already"))?;
        Ok(Box::pin(self.socket.clone().serve(inbox, handler)))
    }

    fn send(&self, to: &Address, lane: Lane, frame: Bytes) {
        match check_length(frame.len()) {
            Ok(()) => self.socket.post(to, lane, frame, None),
            Err(error) => tracing::error!("could not send to {to}: {error}"),
        }
    }

    fn call(
        &self,
        to: &Address,
        lane: Lane,
        request: Bytes,
    ) -> BoxFuture<'static, io::Result<Vec<Bytes>>> {
        Box::pin(self.socket.clone().call(to.clone(), lane, request))
    }
}

impl Socket {
    fn is_replaced(&self) -> bool {
        self.lease.strong_count() == 0
    }

    fn hears(&self, state: &State, from: &Address) -> bool {
        !self.is_replaced() && !state.is_cut(from, &self.address)
    }

    fn post(&self, to: &Address, lane: Lane, payload: Bytes, caller: Option<Caller>) {
        let mut state = self.network.0.lock();
        if self.is_replaced() {
            return;
        }
        let path = (self.address.clone(), to.clone(), lane);
        let Some(due) = state.draw_fate(&path, payload.len()) else { return };
        let due = if caller.is_some() { due } else { state.keep_order(path, due) };
        if let Some(inbox) = state.inboxes.get(to) {
            // It fails if the node there has stopped.
            let _ = inbox.send(Packet { from: self.address.clone(), lane, due, payload, caller });
        }
    }

    async fn call(self, to: Address, lane: Lane, request: Bytes) -> io::Result<Vec<Bytes>> {
        check_length(request.len())?;
        let (caller, answer) = oneshot::channel();
        self.post(&to, lane, request, Some(caller));
        let answer = tokio::select! {
            biased;
            answer = answer => answer.ok(),
            () = self.until_cut(&to) => None,
        };
        if let Some((due, pieces)) = answer {
            // Even a timer that is due may cost a millisecond.
            if due > Instant::now() {
                sleep_until(due).await;
            }
            if self.hears(&self.network.0.lock(), &to) {
                pieces.iter().try_for_each(|piece| check_length(piece.len()))?;
                return Ok(pieces);
            }
        }
        let time_to_fail = self.network.0.lock().rng.random_range(TIME_TO_FAIL);
        sleep(time_to_fail).await;
        Err(io::Error::new(io::ErrorKind::TimedOut, format!("{to} does not answer")))
    }

    async fn until_cut(&self, peer: &Address) {
        loop {
            sleep(KEEP_ALIVE).await;
            let state = self.network.0.lock();
            if !self.hears(&state, peer) || state.is_cut(&self.address, peer) {
                return;
            }
        }
    }

    async fn serve(self, mut inbox: mpsc::UnboundedReceiver<Packet>, handler: Arc<dyn Handler>) {
        // By when they are due, and then in the order sent.
        let mut held = BTreeMap::<(Instant, u64), Packet>::new();
        let mut count = 0;
        let mut answers = FuturesUnordered::new();
        loop {
            let next_due = held.first_key_value().map(|((due, _), _)| *due);
            tokio::select! {
                biased;
                Some(()) = answers.next() => {}
                packet = inbox.recv() => {
                    let Some(packet) = packet else { break };
                    count += 1;
                    held.insert((packet.due, count), packet);
                }
                () = sleep_until(next_due.unwrap_or_else(Instant::now)), if next_due.is_some() => {}
            }
            let now = Instant::now();
            while let Some(first) = held.first_entry().filter(|first| first.key().0 <= now) {
                let Packet { from, lane, payload, caller, .. } = first.remove();
                if !self.hears(&self.network.0.lock(), &from) {
                    continue;
                }
                match caller {
                    None => handler.receive(payload),
                    Some(caller) => {
                        answers.push(self.reply(from, lane, caller, handler.answer(payload)));
                    }
                }
            }
        }
        // Another node has the address. Those who wait for this one must fail.
        drop((held, answers));
        std::future::pending().await
    }

    async fn reply(
        &self,
        to: Address,
        lane: Lane,
        mut caller: Caller,
        answer: BoxFuture<'static, Vec<Bytes>>,
    ) {
        let pieces = tokio::select! {
            biased;
            () = caller.closed() => return,
            pieces = answer => pieces,
        };
        let (path, bytes) = ((self.address.clone(), to, lane), pieces.iter().map(Bytes::len).sum());
        let due = self.network.0.lock().draw_fate(&path, bytes);
        if let Some(due) = due.filter(|_| !self.is_replaced()) {
            // It fails if the caller has just gone.
            let _ = caller.send((due, pieces));
        }
    }
}
