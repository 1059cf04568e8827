//! The way in: accepts connections, and hands what those of members carry to the handler.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use quinn::{Connection, Incoming};
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, timeout};

use super::Station;
use super::config::IDLE_TIMEOUT;
use super::handshake::{Credentials, Identity};
use super::stream::{self, Reader};
use crate::transport::Handler;

/// Connections that have yet to prove the secret. Further ones are ignored, and so try again.
const MAX_STRANGERS: usize = 256;

/// From so many on, a stranger must first show that it receives at the address that it gives.
const MAX_UNVALIDATED_STRANGERS: usize = 32;

/// A node with the wrong secret dials several times a second.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

pub async fn serve(station: Arc<Station>, handler: Arc<dyn Handler>) {
    let (mut strangers, mut members) = (JoinSet::new(), JoinSet::new());
    let mut next_warning = Instant::now();
    loop {
        tokio::select! {
            incoming = station.endpoint.accept() => match incoming {
                None => return tracing::error!("the cluster's socket has failed"),
                Some(incoming) if strangers.len() >= MAX_STRANGERS => incoming.ignore(),
                Some(incoming)
                    if strangers.len() >= MAX_UNVALIDATED_STRANGERS
                        && !incoming.remote_address_validated() =>
                {
                    incoming.retry().unwrap_or_else(|error| error.into_incoming().ignore());
                }
                Some(incoming) => {
                    let (remote, credentials) = (incoming.remote_address(), station.credentials.clone());
                    strangers.spawn(async move { (remote, examine(incoming, &credentials).await) });
                }
            },
            Some(examined) = strangers.join_next() => match pass_panic(examined) {
                Some((_, Ok((connection, Identity { address, run })))) => {
                    station.links.lock().retain(|to, link| *to != address || !link.yield_to(run));
                    members.spawn(listen(connection, handler.clone()));
                }
                Some((remote, Err(error))) if is_refusal(&error) && Instant::now() >= next_warning => {
                    next_warning = Instant::now() + WARNING_INTERVAL;
                    tracing::warn!("refused a connection from {remote}: {error}");
                }
                Some((remote, Err(error))) => tracing::debug!("no connection from {remote}: {error}"),
                None => {}
            },
            Some(ended) = members.join_next() => pass_panic(ended).unwrap_or_default(),
        }
    }
}

fn is_refusal(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::Unsupported)
}

/// A handler's panic is the node's, and must not end with one stream. `None` is for a task that was
/// cancelled, as when the runtime shuts down.
fn pass_panic<T>(joined: Result<T, JoinError>) -> Option<T> {
    joined.map_err(|error| error.try_into_panic().map(std::panic::resume_unwind)).ok()
}

async fn examine(
    incoming: Incoming,
    credentials: &Credentials,
) -> io::Result<(Connection, Identity)> {
    let handshake = async {
        let connection = incoming.await?;
        let identity = credentials.shake_hands(&connection).await?;
        Ok((connection, identity))
    };
    timeout(IDLE_TIMEOUT, handshake).await?
}

/// Serves a connection until it breaks, and then drops the answers that are still being made.
async fn listen(connection: Connection, handler: Arc<dyn Handler>) {
    let mut streams = JoinSet::new();
    loop {
        let handler = handler.clone();
        tokio::select! {
            lane = connection.accept_uni() => {
                let Ok(mut lane) = lane.map(Reader::new) else { return };
                streams.spawn(async move {
                    while let Some(frame) = lane.next().await? {
                        handler.receive(frame);
                    }
                    Ok(())
                });
            }
            call = connection.accept_bi() => {
                let Ok((send, receive)) = call else { return };
                streams.spawn(async move { stream::answer(send, receive, &*handler).await });
            }
            Some(ended) = streams.join_next() => {
                if let Some(Err(error)) = pass_panic(ended) {
                    tracing::debug!("a stream from {} broke: {error}", connection.remote_address());
                }
            }
        }
    }
}
