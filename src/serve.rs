//! `crescando serve`: opens the database, serves it, and closes it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use crescando_planner::Planner;
use crescando_storage::memory;
use crescando_table::{Database, EngineOptions, Options};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::logging::{self, announce};
use crate::signals::StopSignals;
use crate::size::parse_size;
use crate::{cluster, console, port, tls};

/// What the lines start with by which scripts, and the demo, learn a server's ports.
pub const LISTENING_ON: &str = "listening on ";
pub const CLUSTER_ADDRESS_IS: &str = "cluster address is ";

/// Far more than any machine has cores, so that a slip of the finger is an error and not a crash.
const MAX_SCAN_THREADS: i64 = 1024;

const MAX_CONNECTIONS: i64 = 1_000_000;

/// Not a flag, since anyone on the machine can read a command line.
pub const PASSWORD_VARIABLE: &str = "CRESCANDO_PASSWORD";

/// How long a node that has been removed still serves, so that its clients hear why their statements
/// end, and one of them perhaps that its `remove_node` has succeeded.
const FAREWELL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Flags {
    /// Where to accept connections; port 0 is any free one. Beyond loopback, CRESCANDO_PASSWORD must
    /// hold the password of the user postgres
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:5433", value_parser = port::parse)]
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

    /// On SIGTERM, how long statements and transactions may go on before they are rolled back
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = cluster::parse_time)]
    drain_time: Duration,

    /// How the lines on standard error are written
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: logging::Format,

    /// Exit at once when standard input ends, as it does when the demo that started this node is killed
    #[arg(long, hide = true, requires = "in_memory")]
    until_input_ends: bool,

    #[command(flatten)]
    console: console::Flags,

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
    if flags.until_input_ends {
        std::thread::spawn(|| {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            std::process::exit(0)
        });
    }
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
        flags
            .console
            .console
            .into_iter()
            .chain([flags.listen])
            .try_for_each(port::require_loopback)?;
    }
    let (listener, given_tls) = (port::listen(flags.listen, "--listen")?, flags.tls.given()?);
    let web =
        flags.console.console.map(|address| port::listen(address, "--console")).transpose()?;
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "could not raise the limit on open files");
    }
    let cluster = flags.cluster.bind()?;
    if let Some(cluster) = &cluster {
        announce(&format!("{CLUSTER_ADDRESS_IS}{}", cluster.transport.address()));
    }
    let place = if flags.in_memory {
        "memory only".to_owned()
    } else {
        flags.data_dir.display().to_string()
    };
    // A limit on the size of files is to fail a write, as a full disk does, and not to end the process.
    let _file_too_large =
        signal(SignalKind::from_raw(libc::SIGXFSZ)).context("could not handle signals")?;
    let (connections, local) = mpsc::channel(1);
    let node = Arc::new(console::Node {
        database: Default::default(),
        is_stopping: false.into(),
        connections,
    });
    let serve_console = |listener: TcpListener, tls: Option<_>| {
        announce(&format!(
            "console at http{}://{}/",
            if tls.is_some() { "s" } else { "" },
            listener.local_addr()?
        ));
        let options = crescando_console::Options { hosts: flags.console.console_host.clone(), tls };
        tokio::spawn(crescando_console::serve(listener, node.clone(), options));
        anyhow::Ok(())
    };
    // So that /ready can say that the node is starting. With TLS it waits for the directory, which may hold its key.
    let is_remote = flags.console.console.is_some_and(|address| !port::is_loopback(address));
    let (early, late) = if is_remote { (None, web) } else { (web, None) };
    early.map(|listener| serve_console(listener, None)).transpose()?;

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
    let addresses = Vec::from_iter(flags.console.console.into_iter().chain([flags.listen]));
    let tls = if given_tls.is_some() {
        given_tls
    } else {
        flags.tls.generated(&addresses, &flags.console.console_host, directory)?
    };
    node.database.get_or_init(|| database.clone());
    late.map(|listener| serve_console(listener, tls.clone())).transpose()?;
    let access = crescando_pgserver::Options {
        password,
        tls,
        requires_tls: flags.tls.tls_required,
        max_connections: flags.max_connections as usize,
        drain_time: flags.drain_time,
        local: Some(local),
    };

    let mut signals = StopSignals::new()?;
    announce(&format!("{LISTENING_ON}{} (data in {place})", listener.local_addr()?));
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
        node.is_stopping.store(true, Ordering::Relaxed);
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

fn password() -> Result<Option<String>> {
    let password = std::env::var_os(PASSWORD_VARIABLE).filter(|password| !password.is_empty());
    let password = password.map(|password| password.into_string()).transpose();
    password.map_err(|_| anyhow!("{PASSWORD_VARIABLE} is not valid UTF-8"))
}
