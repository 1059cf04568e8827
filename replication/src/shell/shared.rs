//! What a node's clients, its own chores and its driver all share: queues in, and its state out.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::Instant;

use super::checkpoints;
use super::driver::Driver;
use super::network::Network;
use super::worker::Job;
use crate::ecast::cost;
use crate::peer::{Collected, Packet, Peer};
use crate::rubberband::{FetchId, Replica, Report};
use crate::{Engine, Error, Export, Incarnation, NodeId, Position, Priority, Service, View};

/// Bounds the submissions in flight, in both bytes and number.
pub(crate) struct Budget {
    room: Arc<Semaphore>,
    is_closed: AtomicBool,
}

impl Budget {
    /// The most that is in flight, unless one larger message is alone.
    const BYTES: usize = 32 << 20;

    pub fn new() -> Self {
        Self { room: Arc::new(Semaphore::new(Self::BYTES)), is_closed: AtomicBool::new(false) }
    }

    /// Waits for room, first come first served. Returns `None` once closed.
    pub async fn reserve(&self, message_bytes: usize) -> Option<OwnedSemaphorePermit> {
        if self.is_closed.load(Acquire) {
            return None;
        }
        self.room.clone().acquire_many_owned(cost(message_bytes).min(Self::BYTES) as u32).await.ok()
    }

    /// Refuses all that comes from now on, and waits until nothing is in flight.
    pub async fn close(&self) {
        self.is_closed.store(true, Release);
        let _all = self.room.acquire_many(Self::BYTES as u32).await;
        self.room.close();
    }
}

/// A submitter that waits for what comes of its message.
pub(super) struct Waiter<O> {
    pub answer: oneshot::Sender<Result<Collected<O>, Error>>,
    pub _room: Option<OwnedSemaphorePermit>,
}

pub(super) type Call<E> = Box<dyn FnOnce(&mut Driver<E>) + Send>;
pub(super) type Chore = BoxFuture<'static, io::Result<()>>;

pub(super) enum Input<E: Engine> {
    Submit {
        message: Bytes,
        priority: Priority,
        is_control: bool,
        waiter: Waiter<E::Outcome>,
    },
    Confirm(oneshot::Sender<Result<(), Error>>),
    Packet(NodeId, Packet),
    Applied(Report<E::Outcome>),
    Call(Call<E>),
    /// Something to run on the node's thread. An error stops the node.
    Chore(Chore),
}

/// What changes seldom.
#[derive(Default)]
pub(crate) struct State {
    pub view: Arc<View>,
    pub leader: Option<NodeId>,
    pub incarnation: Option<Incarnation>,
    pub is_cut_off: bool,
    /// The error that a submission gets, and its cause, once the node orders nothing more.
    pub halt: Option<(Error, String)>,
}

pub(crate) struct Shared<E: Engine> {
    pub id: NodeId,
    /// Whether it was a member of a larger cluster when it last ran.
    pub is_returning: bool,
    pub service: Arc<dyn Service>,
    pub(super) network: Option<Arc<Network>>,
    /// Bounded by the [`Budget`], by E-Cast's windows, and by the number of clients.
    inputs: mpsc::UnboundedSender<Input<E>>,
    /// Bounded by the window of the leader's feed.
    pub(super) jobs: mpsc::UnboundedSender<Job<E>>,
    pub(super) checkpoints: mpsc::UnboundedSender<checkpoints::Request>,
    pub(super) exports: Mutex<BTreeMap<FetchId, Arc<dyn Export>>>,

    pub state: RwLock<State>,
    changed: Notify,
    started_at: Instant,
    pub position: AtomicU64,
    pub is_alone: AtomicBool,
    pub holds_everything: AtomicBool,
    pub is_partitioned: AtomicBool,
    pub has_been_live: AtomicBool,
    /// When the last confirmation that has ended was asked for, in nanoseconds from the start.
    confirmed_at: AtomicU64,
    /// Counts reads, to spread them among equal covers.
    pub turns: AtomicUsize,
}

impl<E: Engine> Shared<E> {
    pub(super) fn new(
        id: NodeId,
        is_returning: bool,
        network: Option<Arc<Network>>,
        service: Arc<dyn Service>,
        jobs: mpsc::UnboundedSender<Job<E>>,
    ) -> (Arc<Self>, mpsc::UnboundedReceiver<Input<E>>, mpsc::UnboundedReceiver<checkpoints::Request>)
    {
        let (inputs, input_queue) = mpsc::unbounded_channel();
        let (checkpoints, checkpoint_queue) = mpsc::unbounded_channel();
        let shared = Self {
            id,
            is_returning,
            service,
            network,
            inputs,
            jobs,
            checkpoints,
            exports: Mutex::default(),
            state: RwLock::default(),
            changed: Notify::new(),
            started_at: Instant::now(),
            position: AtomicU64::new(0),
            is_alone: AtomicBool::new(false),
            holds_everything: AtomicBool::new(false),
            is_partitioned: AtomicBool::new(false),
            has_been_live: AtomicBool::new(false),
            confirmed_at: AtomicU64::new(0),
            turns: AtomicUsize::new(0),
        };
        (Arc::new(shared), input_queue, checkpoint_queue)
    }

    /// The time since the start.
    pub fn now(&self) -> Duration {
        self.started_at.elapsed()
    }

    pub fn view(&self) -> Arc<View> {
        self.state.read().view.clone()
    }

    /// Shows clients the state of the protocol. Nothing that follows from it may have been sent yet.
    pub(super) fn publish(&self, Peer { member, router, .. }: &Peer<E>) {
        let (view, incarnation) = (member.view(), member.incarnation());
        // The router is the first to know of a second member.
        let is_only = view.members.len() == 1 && router.view().position == view.position;
        self.is_alone.store(is_only && incarnation.is_some(), Release);
        self.position.store(member.applied(), Release);
        let (leader, is_cut_off) = (member.leader(), member.is_cut_off());
        let is_same = |state: &State| {
            Arc::ptr_eq(&state.view, view)
                && (state.leader, state.is_cut_off) == (leader, is_cut_off)
        };
        if is_same(&self.state.read()) {
            return;
        }
        let groups = view.keyspace.groups();
        let holds_everything = groups.iter().all(|group| group.replicas.holders.contains(&self.id));
        self.holds_everything.store(holds_everything, Release);
        self.is_partitioned.store(groups.len() > 1, Release);
        self.has_been_live.fetch_or(incarnation.is_some(), Release);
        *self.state.write() =
            State { view: view.clone(), leader, incarnation, is_cut_off, halt: None };
        self.changed.notify_waiters();
    }

    /// Says that the driver has ended. The first cause is kept.
    pub fn halt(&self, error: Error, cause: String) {
        self.state.write().halt.get_or_insert((error, cause));
        self.exports.lock().clear();
        self.changed.notify_waiters();
    }

    /// Ends the loop that applies deliveries, and with it the engine.
    pub fn close(&self) {
        let _ = self.jobs.send(Job::End);
    }

    /// Waits for the state to give something.
    pub async fn until<T>(&self, mut look: impl FnMut(&State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = look(&self.state.read()) {
                return found;
            }
            changed.await;
        }
    }

    pub async fn halted(&self) -> (Error, String) {
        self.until(|state| state.halt.clone()).await
    }

    pub async fn cut_off(&self) -> Error {
        let halt = |state: &State| state.halt.as_ref().map(|(error, _)| error.clone());
        self.until(|state| halt(state).or(state.is_cut_off.then_some(Error::NoMajority))).await
    }

    /// Returns whether the driver is still there.
    pub(super) fn send(&self, input: Input<E>) -> bool {
        self.inputs.send(input).is_ok()
    }

    /// The message is queued before this returns.
    pub fn submit(
        self: &Arc<Self>,
        message: Bytes,
        (priority, is_control): (Priority, bool),
        room: Option<OwnedSemaphorePermit>,
    ) -> impl Future<Output = Result<Collected<E::Outcome>, Error>> + use<E> {
        let (answer, answered) = oneshot::channel();
        let waiter = Waiter { answer, _room: room };
        let is_queued = self.send(Input::Submit { message, priority, is_control, waiter });
        let shared = self.clone();
        async move {
            match answered.await {
                Ok(answer) => answer,
                Err(_) if is_queued => {
                    Err(Error::OutcomeUnknown { cause: shared.halted().await.1 })
                }
                Err(_) => Err(shared.halted().await.0),
            }
        }
    }

    pub async fn confirm(&self) -> Result<(), Error> {
        let (reply, answer) = oneshot::channel();
        self.send(Input::Confirm(reply));
        self.or_halted(answer).await?
    }

    pub(super) fn note_confirmed(&self, asked_at: Duration) {
        self.confirmed_at.fetch_max(asked_at.as_nanos() as u64, Release);
    }

    pub fn is_fresh(&self, max_staleness: Duration) -> bool {
        let confirmed_at = Duration::from_nanos(self.confirmed_at.load(Acquire));
        !confirmed_at.is_zero() && self.now().saturating_sub(confirmed_at) < max_staleness
    }

    /// Waits until the engine has applied a position that is committed.
    pub async fn reach(&self, position: Position) -> Result<(), Error> {
        if self.position.load(Acquire) >= position {
            return Ok(());
        }
        let (reply, reached) = oneshot::channel();
        self.call(move |driver| driver.await_position(position, reply));
        self.or_halted(reached).await?
    }

    /// Returns once a new checkpoint covers all that is applied, and a lone node's log is dropped.
    pub async fn checkpoint(&self) -> Result<(), Error> {
        self.reach(self.ask(|driver| driver.peer.router.hasten()).await?).await?;
        let (reply, answer) = oneshot::channel();
        let _ = self.checkpoints.send(Some(reply));
        self.or_halted(answer).await?
    }

    /// Has another router lead, if this one does and there is another.
    pub async fn hand_over(&self) {
        if let Ok(Some(handing_over)) = self.ask(|driver| driver.hand_over()).await {
            self.on_node_thread(handing_over).await;
        }
    }

    /// Runs a future where the timers and the transport are. `None` if the node has halted.
    pub async fn on_node_thread<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (mut reply, answer) = oneshot::channel();
        let chore = async move {
            tokio::select! {
                biased;
                () = reply.closed() => {}
                result = work => drop(reply.send(result)),
            }
            Ok(())
        };
        self.send(Input::Chore(chore.boxed()));
        answer.await.ok()
    }

    /// Sleeps, whatever the caller's runtime.
    pub async fn sleep(&self, duration: Duration) -> Result<(), Error> {
        match self.on_node_thread(async move { tokio::time::sleep(duration).await }).await {
            Some(()) => Ok(()),
            None => Err(self.halted().await.0),
        }
    }

    pub(super) fn call(&self, call: impl FnOnce(&mut Driver<E>) + Send + 'static) {
        self.send(Input::Call(Box::new(call)));
    }

    pub(super) async fn ask<T: Send + 'static>(
        &self,
        ask: impl FnOnce(&mut Driver<E>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        self.call(move |driver| drop(reply.send(ask(driver))));
        self.or_halted(answer).await
    }

    /// Runs something between two batches. An error of it stops the node.
    pub(super) async fn with_replica<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Replica<E>) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (reply, answer) = oneshot::channel();
        let job = move |replica: &mut Replica<E>| work(replica).map(|done| drop(reply.send(done)));
        let _ = self.jobs.send(Job::Run(Box::new(job)));
        answer.await.map_err(|_| io::Error::other("the engine has stopped"))
    }

    async fn or_halted<T>(&self, answer: oneshot::Receiver<T>) -> Result<T, Error> {
        match answer.await {
            Ok(answer) => Ok(answer),
            Err(_) => Err(self.halted().await.0),
        }
    }
}
