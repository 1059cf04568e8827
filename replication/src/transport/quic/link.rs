//! The way out to one address, for the life of one connection: from dialling until it breaks.
//!
//! A link that has ended is forgotten, along with the frames that it had queued. The next frame or call
//! opens another. So an address that nobody uses any more is not dialled any more.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use quinn::{Connection, Endpoint};
use tokio::sync::{Semaphore, SetOnce, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::config::{MAX_CALLS, NAME};
use super::handshake::{Credentials, Goodbye};
use super::{Station, stream};
use crate::Address;
use crate::transport::{Lane, MAX_FRAME_BYTES};

/// For looking up the name, connecting and the handshake.
const DIAL_TIMEOUT: Duration = Duration::from_secs(2);

/// How often an address is dialled while nobody answers there, or while it refuses.
const REDIAL_INTERVAL: Duration = Duration::from_millis(200);

/// What may wait on one lane for one peer. Further frames are lost. The largest frame must fit, and
/// must not crowd out those behind it.
const MAX_QUEUED_BYTES: usize = MAX_FRAME_BYTES + (64 << 20);

/// What a frame counts for in a queue beside its contents, so that empty ones are limited too.
const FRAME_OVERHEAD_BYTES: usize = 128;

const MAX_FRAMES_IN_A_WRITE: usize = 256;

pub struct Link {
    to: Address,
    lanes: [Outbox; Lane::ALL.len()],
    /// The outcome of dialling.
    session: SetOnce<io::Result<Session>>,
}

struct Outbox {
    frames: mpsc::UnboundedSender<Bytes>,
    queued_bytes: AtomicUsize,
    calls: Semaphore,
}

struct Session {
    connection: Connection,
    /// The peer's.
    run: u64,
}

impl Link {
    pub fn open(station: &Arc<Station>, to: Address) -> Arc<Self> {
        let mut queues = Vec::new();
        let lanes = Lane::ALL.map(|_| {
            let (frames, queue) = mpsc::unbounded_channel();
            queues.push(queue);
            Outbox { frames, queued_bytes: AtomicUsize::new(0), calls: Semaphore::new(MAX_CALLS) }
        });
        let link = Arc::new(Self { to, lanes, session: SetOnce::new() });
        let dialling = dial(station.endpoint.clone(), station.credentials.clone(), link.to.clone());
        tokio::spawn(link.clone().run(Arc::downgrade(station), dialling, queues));
        link
    }

    pub fn send(&self, lane: Lane, frame: Bytes) {
        let (outbox, bytes) = (&self.lanes[lane as usize], weight(&frame));
        let grow = |queued| Some(queued + bytes).filter(|total| *total <= MAX_QUEUED_BYTES);
        if outbox.queued_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, grow).is_ok() {
            // It fails if the connection has just broken.
            let _ = outbox.frames.send(frame);
        } else {
            tracing::debug!("dropped a frame for {}, whose queue for {lane:?} is full", self.to);
        }
    }

    pub async fn call(&self, lane: Lane, request: Bytes) -> io::Result<Vec<Bytes>> {
        let call = async {
            let connection = self.connection().await?;
            let _turn =
                self.lanes[lane as usize].calls.acquire().await.map_err(io::Error::other)?;
            stream::ask(connection, lane, request).await
        };
        call.await.map_err(|error| {
            io::Error::new(error.kind(), format!("could not talk to {}: {error}", self.to))
        })
    }

    /// Waits for the outcome of dialling.
    pub async fn connection(&self) -> io::Result<&Connection> {
        match self.session.wait().await {
            Ok(session) => Ok(&session.connection),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        }
    }

    /// Whether it is connected to a process that has since given way to `run`. If so, it ends.
    pub fn yield_to(&self, run: u64) -> bool {
        let Some(Ok(session)) = self.session.get() else { return false };
        if session.run != run {
            session.connection.close(Goodbye::Done.code(), b"");
        }
        session.run != run
    }

    async fn run(
        self: Arc<Self>,
        station: Weak<Station>,
        dialling: impl Future<Output = io::Result<Session>>,
        queues: Vec<mpsc::UnboundedReceiver<Bytes>>,
    ) {
        let session = dialling.await;
        let connection = match &session {
            Ok(session) => Some(session.connection.clone()),
            Err(error) => {
                tracing::debug!("could not connect to {}: {error}", self.to);
                None
            }
        };
        assert!(self.session.set(session).is_ok(), "a link is dialled once");
        if let Some(connection) = connection {
            let mut writers = JoinSet::new();
            for (lane, queue) in Lane::ALL.into_iter().zip(queues) {
                writers.spawn(self.clone().write_lane(connection.clone(), lane, queue));
            }
            tokio::select! {
                error = connection.closed() => tracing::debug!("lost {}: {error}", self.to),
                _ = writers.join_next() => connection.close(Goodbye::Done.code(), b""),
            }
        }
        if let Some(station) = station.upgrade() {
            station.links.lock().retain(|_, link| !Arc::ptr_eq(link, &self));
        }
    }

    async fn write_lane(
        self: Arc<Self>,
        connection: Connection,
        lane: Lane,
        mut queue: mpsc::UnboundedReceiver<Bytes>,
    ) -> io::Result<Infallible> {
        let mut stream = connection.open_uni().await?;
        stream::prioritize(&stream, lane)?;
        let mut frames = Vec::new();
        loop {
            // The link holds the sender, so this never comes back empty.
            queue.recv_many(&mut frames, MAX_FRAMES_IN_A_WRITE).await;
            let bytes = frames.iter().map(weight).sum();
            self.lanes[lane as usize].queued_bytes.fetch_sub(bytes, Ordering::Relaxed);
            stream::write(&mut stream, frames.drain(..)).await?;
        }
    }
}

fn weight(frame: &Bytes) -> usize {
    frame.len() + FRAME_OVERHEAD_BYTES
}

async fn dial(
    endpoint: Endpoint,
    credentials: Arc<Credentials>,
    to: Address,
) -> io::Result<Session> {
    let not_before = Instant::now() + REDIAL_INTERVAL;
    let attempt = async {
        let connection = connect(&endpoint, resolve(&endpoint, &to).await?).await?;
        let run = credentials.shake_hands(&connection).await?.run;
        Ok(Session { connection, run })
    };
    let silence = |_| Err(io::Error::new(io::ErrorKind::TimedOut, "nothing answers there"));
    let outcome = timeout(DIAL_TIMEOUT, attempt).await.unwrap_or_else(silence);
    if outcome.is_err() {
        // Or a peer that refuses at once would be dialled for every frame.
        sleep_until(not_before).await;
    }
    outcome
}

async fn resolve(endpoint: &Endpoint, address: &str) -> io::Result<SocketAddr> {
    let local = endpoint.local_addr()?;
    // An IPv6 socket reaches IPv4 too, if it is bound to no address in particular.
    let is_dual = local.is_ipv6() && local.ip().is_unspecified();
    let found = tokio::net::lookup_host(address).await?;
    let reachable = found.filter(|remote| is_dual || remote.is_ipv6() == local.is_ipv6());
    reachable.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| {
        io::Error::new(
            io::ErrorKind::AddrNotAvailable,
            format!("it cannot be reached from {local}"),
        )
    })
}

/// QUIC repeats its first packet ever more rarely, and would be slow to find a peer that has just come
/// up. So fresh attempts run beside the first, which stays for the sake of a peer that is far or busy.
async fn connect(endpoint: &Endpoint, remote: SocketAddr) -> io::Result<Connection> {
    let attempt = || async { Ok(endpoint.connect(remote, NAME).map_err(io::Error::other)?.await?) };
    let fresh_attempts = async {
        sleep(REDIAL_INTERVAL).await;
        loop {
            if let Ok(outcome) = timeout(REDIAL_INTERVAL, attempt()).await {
                return outcome;
            }
        }
    };
    tokio::select! {
        biased;
        outcome = attempt() => outcome,
        outcome = fresh_attempts => outcome,
    }
}
