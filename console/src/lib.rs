//! The web console, with `/metrics` and `/ready` beside it.
//!
//! The console is a client like any other. A login opens a real connection with the user's name and
//! password, and all that the page shows or does is SQL on it, so the database's privileges are the
//! only ones. The page is in `page/`, and is built into the binary.
//!
//! `guard` turns away other sites, `routes` has the paths, and `login` the connections.
//!
//! Left out: history. The charts start when the page is opened; Prometheus is for keeping them.

mod guard;
mod login;
mod routes;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use crate::routes::Console;

const MAX_CONNECTIONS: usize = 256;

/// How long a browser may take over a handshake, or over the head or the body of a request.
const PATIENCE: Duration = Duration::from_secs(20);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// What the console stands in front of.
#[async_trait]
pub trait Site: Send + Sync {
    /// A new connection that speaks PostgreSQL's protocol.
    async fn connect(&self) -> io::Result<Box<dyn Stream>>;

    /// Why it cannot serve statements now, if it cannot.
    async fn check_ready(&self) -> Result<(), String>;

    /// In Prometheus's text format. `None` if it has none.
    async fn metrics(&self) -> Option<String> {
        None
    }

    /// Carries out an order of the page's demo panel. `None` if this is no demo.
    async fn demo(&self, _order: Value) -> Option<anyhow::Result<Value>> {
        None
    }
}

#[derive(Default)]
pub struct Options {
    /// The names by which browsers may ask for it, beside `localhost` and IP addresses.
    pub hosts: Vec<String>,
    pub tls: Option<Arc<rustls::ServerConfig>>,
}

/// Serves until it is dropped.
pub async fn serve(listener: TcpListener, site: Arc<dyn Site>, Options { hosts, tls }: Options) {
    let (console, tls) = (Arc::new(Console::new(site, hosts)), tls.map(TlsAcceptor::from));
    let (mut connections, mut sweep) =
        (JoinSet::new(), tokio::time::interval(login::SWEEP_INTERVAL));
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            _ = sweep.tick() => console.logins.drop_idle(),
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((socket, _)) => drop(connections.spawn(serve_browser(socket, console.clone(), tls.clone()))),
                Err(error) => {
                    tracing::warn!(%error, "the console could not accept a connection");
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            },
        }
    }
}

async fn serve_browser(
    socket: TcpStream,
    console: Arc<Console>,
    tls: Option<TlsAcceptor>,
) -> anyhow::Result<()> {
    let stream: Box<dyn Stream> = match tls {
        Some(tls) => Box::new(tokio::time::timeout(PATIENCE, tls.accept(socket)).await??),
        None => Box::new(socket),
    };
    let service = service_fn(|request| async { anyhow::Ok(console.respond(request).await) });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE);
    Ok(http.serve_connection(TokioIo::new(stream), service).await?)
}
