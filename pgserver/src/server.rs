//! Accepts connections, gives each a task, and winds them down.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crescando_planner::Planner;
use tokio::io::DuplexStream;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::connection::Connection;
use crate::interrupt::{Registration, Registry};
use crate::startup::Gate;
use crate::wire::{Failure, Socket, Wire};

/// How long a shutdown waits for commits to finish and for clients to take their last messages.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

/// The pause after a failed `accept`. The usual cause is a lack of file descriptors, which trying
/// again at once would not cure.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Who may connect, and how.
pub struct Options {
    /// The superuser's. With none, a user who has no password is believed.
    pub password: Option<String>,
    /// Offered to the clients that ask for TLS.
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub requires_tls: bool,
    /// Further clients are refused with 53300.
    pub max_connections: usize,
    /// How long a shutdown waits for the statements and transactions under way, before it rolls them back.
    pub drain_time: Duration,
    /// Brings connections from within the process. They log in like any other, but need no TLS.
    pub local: Option<mpsc::Receiver<DuplexStream>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            password: None,
            tls: None,
            requires_tls: false,
            max_connections: 10_000,
            drain_time: Duration::ZERO,
            local: None,
        }
    }
}

/// [`serve_with`] the default options.
pub async fn serve(listener: TcpListener, planner: Planner, shutdown: impl Future<Output = ()>) {
    serve_with(listener, planner, Options::default(), shutdown).await;
}

/// Serves the clients of `listener` until `shutdown` resolves, and returns once all are gone.
///
/// On shutdown, transactions that outlast the drain are rolled back, while a commit in progress
/// completes and is acknowledged. Every client is then told that the server is going (57P01).
///
/// Statements are bound and evaluated on the caller's runtime, whose threads need stacks of
/// [`STACK_BYTES`](crate::STACK_BYTES).
pub async fn serve_with(
    listener: TcpListener,
    planner: Planner,
    mut options: Options,
    shutdown: impl Future<Output = ()>,
) {
    let (mut local, drain_time) = (options.local.take(), options.drain_time);
    let gate = Arc::new(Gate::new(planner, options));
    let registry = Arc::new(Registry::default());
    let mut connections = JoinSet::new();
    let serve =
        |socket, addresses| serve_client(socket, addresses, gate.clone(), registry.register());
    tokio::pin!(shutdown);
    loop {
        tokio::select! {
            () = &mut shutdown => break,
            Some(_) = connections.join_next() => {}
            Some(pipe) = async { local.as_mut()?.recv().await } => {
                connections.spawn(serve(Box::new(pipe), None));
            }
            accepted = listener.accept() => match accepted {
                // The outbox does the batching, so the kernel has nothing to gain by waiting.
                Ok((socket, client)) => {
                    if let Ok(server) = socket.set_nodelay(true).and_then(|()| socket.local_addr()) {
                        connections.spawn(serve(Box::new(socket), Some([client, server])));
                    }
                }
                Err(error) => {
                    tracing::warn!(%error, "could not accept a connection");
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            },
        }
    }

    drop((listener, local));
    registry.drain_all();
    are_all_gone(&mut connections, drain_time).await;
    registry.terminate_all();
    if !are_all_gone(&mut connections, SHUTDOWN_GRACE).await {
        tracing::warn!(
            connections = connections.len(),
            "closing connections that did not finish in time"
        );
        connections.shutdown().await;
    }
}

async fn are_all_gone(connections: &mut JoinSet<()>, within: Duration) -> bool {
    tokio::time::timeout(within, async { while connections.join_next().await.is_some() {} })
        .await
        .is_ok()
}

/// A connection from within the process has no addresses.
async fn serve_client(
    socket: Box<dyn Socket>,
    addresses: Option<[SocketAddr; 2]>,
    gate: Arc<Gate>,
    registration: Registration,
) {
    let mut wire = Wire::new(socket, Arc::clone(&registration.interrupt));
    let Err(failure) = match gate.greet(&mut wire, &registration, addresses).await {
        Ok((session, _place)) => Connection::new(&mut wire, session).run().await,
        Err(failure) => Err(failure),
    };
    if let Failure::Error(error) | Failure::Fatal(error) = failure {
        tracing::debug!(%error, "ending a connection");
        if wire.outbox.fatal(&error).is_ok() {
            // If the client has gone there is nobody left to tell.
            let _ = wire.flush().await;
        }
    }
}
