//! The `crescando` command: its flags, and the wiring of the crates that do the work.

mod cluster;
mod serve;
mod size;
mod tls;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing_subscriber::EnvFilter;

/// It gives free pages back to the system within seconds, also those of idle threads. Otherwise what a
/// load or a large query has used would go on counting against the memory limit.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Openraft warns at every retry to a dead peer. Its errors that matter stop the node, which says why.
const DEFAULT_LOG_FILTER: &str = "warn,openraft=off";

/// A main-memory table service that speaks PostgreSQL's protocol and answers all queries from one
/// shared scan.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a server until Ctrl-C or SIGTERM
    #[command(after_help = "Connect with:\n  psql -h 127.0.0.1 -p 5433 -U postgres\n\n\
        Warnings go to standard error. Set RUST_LOG=info or RUST_LOG=debug to see more.")]
    Serve(serve::Flags),

    /// Load a CSV or other delimited file into a new or an existing table
    #[command(after_help = "Example:\n  crescando import flights.csv")]
    Import(crescando_import::Options),
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    tracing_subscriber::fmt()
        .with_env_filter(
            EnvFilter::try_from_default_env()
                .unwrap_or_else(|_| EnvFilter::new(DEFAULT_LOG_FILTER)),
        )
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .init();

    let outcome = match arguments.command {
        Command::Serve(flags) => serve::run(flags),
        Command::Import(options) => import(&options),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn import(options: &crescando_import::Options) -> anyhow::Result<()> {
    let report = tokio::runtime::Runtime::new()?.block_on(crescando_import::import(options))?;
    // The rows are committed, whether or not anyone still reads this.
    let _ = write!(std::io::stdout(), "{report}");
    Ok(())
}
