//! Accepts connections, gives each a task, and winds them down.

use std::sync::Arc;
use std::time::Duration;

use crescando_planner::Planner;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::connection::Connection;
use crate::interrupt::{Registration, Registry};
use crate::startup::Gate;
use crate::wire::{Failure, Wire};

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
}

impl Default for Options {
    fn default() -> Self {
        Self { password: None, tls: None, requires_tls: false, max_connections: 10_000 }
    }
}

/// [`serve_with`] the default options.
pub async fn serve(listener: TcpListener, planner: Planner, shutdown: impl Future<Output = ()>) {
    serve_with(listener, planner, Options::default(), shutdown).await;
}

/// Serves the clients of `listener` until `shutdown` resolves, and returns once all are gone.
///
/// On shutdown, open transactions are rolled back, while a commit in progress completes and is
/// acknowledged. Every client is then told that the server is going (57P01).
///
/// Statements are bound and evaluated on the caller's runtime, whose threads need stacks of
/// [`STACK_BYTES`](crate::STACK_BYTES).
pub async fn serve_with(
    listener: TcpListener,
    planner: Planner,
    options: Options,
    shutdown: impl Future<Output = ()>,
) {
    let gate = Arc::new(Gate::new(planner, options));
    let registry = Arc::new(Registry::default());
    let mut connections = JoinSet::new();
    tokio::pin!(shutdown);
    loop {
        tokio::select! {
            () = &mut shutdown => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok((socket, _)) => {
                    connections.spawn(serve_client(socket, gate.clone(), registry.register()));
                }
                Err(error) => {
                    tracing::warn!(%error, "could not accept a connection");
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            },
        }
    }

    drop(listener);
    registry.terminate_all();
    let all_gone = async { while connections.join_next().await.is_some() {} };
    if tokio::time::timeout(SHUTDOWN_GRACE, all_gone).await.is_err() {
        tracing::warn!(
            connections = connections.len(),
            "closing connections that did not finish in time"
        );
        connections.shutdown().await;
    }
}

async fn serve_client(socket: TcpStream, gate: Arc<Gate>, registration: Registration) {
    // The outbox does the batching, so the kernel has nothing to gain by waiting.
    if socket.set_nodelay(true).is_err() {
        return;
    }
    let addresses = socket.peer_addr().ok().zip(socket.local_addr().ok()).map(Into::into);
    let mut wire = Wire::new(Box::new(socket), Arc::clone(&registration.interrupt));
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
