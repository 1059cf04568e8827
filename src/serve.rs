//! `crescando serve`: opens the database, serves it, and closes it.

use std::io::{ErrorKind, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use crescando_planner::Planner;
use crescando_storage::memory;
use crescando_table::{Database, EngineOptions, Options};
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::size::parse_size;
use crate::{cluster, tls};

/// Connections that may wait to be accepted, as when a large pool opens all of its at once.
const LISTEN_BACKLOG: u32 = 4096;

/// Far more than any machine has cores, so that a slip of the finger is an error and not a crash.
const MAX_SCAN_THREADS: i64 = 1024;

const MAX_CONNECTIONS: i64 = 1_000_000;

/// Not a flag, since anyone on the machine can read a command line.
const PASSWORD_VARIABLE: &str = "CRESCANDO_PASSWORD";

/// How long a node that has been removed still serves, so that its clients hear why their statements
/// end, and one of them perhaps that its `remove_node` has succeeded.
const FAREWELL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Flags {
    /// Where to accept connections; port 0 is any free one. Beyond loopback, CRESCANDO_PASSWORD must
    /// hold the password of the user postgres
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:5433", value_parser = parse_address)]
    listen: SocketAddr,

    /// Where the log and checkpoints are kept; created if missing
    #[arg(long, value_name = "DIR", default_value = "./crescando-data")]
    data_dir: PathBuf,

    /// Use no disk: all data is lost when the server stops
    #[arg(long, conflicts_with_all = ["data_dir", "checkpoint_log_size"])]
    in_memory: bool,

    /// Threads that scan the tables [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_SCAN_THREADS))]
    scan_threads: Option<u16>,

    #[arg(long, value_name = "SIZE", value_parser = parse_size, help = format!(
        "Start a checkpoint whenever the log has grown by this much [default: {}MB]",
        Options::DEFAULT_CHECKPOINT_LOG_BYTES >> 20,
    ))]
    checkpoint_log_size: Option<u64>,

    /// The memory past which writes and large queries are refused [default: 80% of the machine's,
    /// or of the container's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory_limit: Option<u64>,

    /// The most clients at once
    #[arg(long, value_name = "N", default_value_t = crescando_pgserver::Options::default().max_connections as u32, value_parser = clap::value_parser!(u32).range(1..=MAX_CONNECTIONS))]
    max_connections: u32,

    #[command(flatten)]
    tls: tls::Flags,

    #[command(flatten)]
    cluster: cluster::Flags,
}

impl Flags {
    fn database_options(&self) -> Options {
        let defaults =
            if self.in_memory { Options::in_memory() } else { Options::durable(&self.data_dir) };
        let scan_threads = self.scan_threads.map_or(defaults.engine.scan_threads, usize::from);
        Options {
            engine: EngineOptions { scan_threads, ..defaults.engine },
            checkpoint_log_bytes: self.checkpoint_log_size.unwrap_or(defaults.checkpoint_log_bytes),
            ..defaults
        }
    }
}

pub fn run(flags: Flags) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_name("connection")
        .thread_stack_size(crescando_pgserver::STACK_BYTES)
        .build()
        .context("could not start threads")?;
    // On a worker, for its stack: replaying the log decodes the same expressions as serving does.
    let outcome = runtime.block_on(runtime.spawn(serve(flags)));
    runtime.shutdown_background();
    outcome?
}

async fn serve(flags: Flags) -> Result<()> {
    // The ports come first, so that a mistake in one is reported before a long recovery.
    let password = password()?;
    if password.is_none() {
        require_loopback(flags.listen)?;
    }
    let (listener, given_tls) = (listen(flags.listen)?, flags.tls.given()?);
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "could not raise the limit on open files");
    }
    let cluster = flags.cluster.bind()?;
    if let Some(cluster) = &cluster {
        announce(&format!("cluster address is {}", cluster.transport.address()));
    }
    let place = if flags.in_memory {
        "memory only".to_owned()
    } else {
        flags.data_dir.display().to_string()
    };
    // A limit on the size of files is to fail a write, as a full disk does, and not to end the process.
    let _file_too_large =
        signal(SignalKind::from_raw(libc::SIGXFSZ)).context("could not handle signals")?;
    let database = Database::open(Options { cluster, ..flags.database_options() })
        .await
        .with_context(|| format!("could not open the database in {place}"))?;
    let mut options = crescando_planner::Options::default();
    if let Some(limit) = flags.memory_limit.or_else(|| Some(memory::available_bytes()? / 5 * 4)) {
        memory::set_limit(limit);
        options.query_memory_bytes = options.query_memory_bytes.min(limit as usize / 4);
    }
    let planner = Planner::new(database.clone(), options).context("could not start threads")?;
    let directory = (!flags.in_memory).then_some(flags.data_dir.as_path());
    let access = crescando_pgserver::Options {
        password,
        tls: if given_tls.is_some() {
            given_tls
        } else {
            flags.tls.generated(flags.listen, directory)?
        },
        requires_tls: flags.tls.tls_required,
        max_connections: flags.max_connections as usize,
    };

    let mut signals = StopSignals::new().context("could not handle signals")?;
    announce(&format!("listening on {} (data in {place})", listener.local_addr()?));
    let (mut fault, mut is_removed) = (None, false);
    let stop = async {
        tokio::select! {
            biased;
            () = signals.next() => announce("shutting down"),
            () = database.removed() => {
                announce("this node has been removed from the cluster, and its data is no longer needed");
                is_removed = true;
                tokio::time::sleep(FAREWELL).await;
            }
            cause = database.stopped() => fault = Some(cause),
        }
    };
    crescando_pgserver::serve_with(listener, planner, access, stop).await;
    if let Some(cause) = fault {
        bail!("the server had to stop: {cause}");
    }
    if is_removed {
        return Ok(());
    }
    tokio::select! {
        closed = database.shutdown() => closed.context("could not shut down cleanly"),
        () = signals.next() => bail!("stopped without a checkpoint; the next start will replay the log"),
    }
}

/// Prints a line of status. A closed standard error is no reason to stop serving, or to skip the
/// last checkpoint.
fn announce(status: &str) {
    let _ = std::io::stderr().write_all(format!("crescando: {status}\n").as_bytes());
}

/// Of a name's addresses, IPv4 is preferred: clients try both for `localhost`, but 127.0.0.1 is
/// what people type.
fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let addresses = text
        .to_socket_addrs()
        .map_err(|error| format!("{error}; expected the like of 127.0.0.1:5433"))?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "the name has no address".to_owned())
}

fn password() -> Result<Option<String>> {
    let password = std::env::var_os(PASSWORD_VARIABLE).filter(|password| !password.is_empty());
    let password = password.map(|password| password.into_string()).transpose();
    password.map_err(|_| anyhow!("{PASSWORD_VARIABLE} is not valid UTF-8"))
}

fn require_loopback(address: SocketAddr) -> Result<()> {
    ensure!(
        address.ip().to_canonical().is_loopback(),
        "refusing to listen on {address} with no authentication: anyone who could reach it could read and \
         change all data. Set {PASSWORD_VARIABLE}, or listen on a loopback address such as 127.0.0.1:{}",
        address.port(),
    );
    Ok(())
}

fn listen(address: SocketAddr) -> Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    };
    bind().map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => anyhow!(
            "{address} is already in use: stop what listens there, or choose another --listen"
        ),
        _ => anyhow!("could not listen on {address}: {error}"),
    })
}

/// Ctrl-C and SIGTERM.
struct StopSignals {
    interrupt: Signal,
    terminate: Signal,
}

impl StopSignals {
    fn new() -> std::io::Result<Self> {
        Ok(Self {
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
        })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_addresses_are_allowed() {
        for allowed in ["127.0.0.1:5433", "127.8.9.10:0", "[::1]:5433", "[::ffff:127.0.0.1]:5433"] {
            require_loopback(allowed.parse().unwrap()).unwrap();
        }
        for refused in ["0.0.0.0:5433", "[::]:5433", "192.0.2.1:5433", "[::ffff:192.0.2.1]:5433"] {
            let error = require_loopback(refused.parse().unwrap()).unwrap_err();
            assert!(error.to_string().contains("no authentication"), "{error}");
        }
    }

    #[tokio::test]
    async fn a_port_that_is_taken_is_named() {
        let first = listen("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = first.local_addr().unwrap();
        assert!(
            listen(address)
                .unwrap_err()
                .to_string()
                .starts_with(&format!("{address} is already in use"))
        );
    }
}
