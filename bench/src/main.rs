//! Measures Crescando beside PostgreSQL, DuckDB and ClickHouse, and compares its answers with theirs.
//!
//! The crate `ticket` generates the table and the statements, `systems` starts and loads each system,
//! `answers` compares them, `load` times them, and `benchmark` puts those steps in order.
//! `curves` varies one thing at a time, for `plot`. `cluster` measures three nodes beside one.
//! `flights` is a second comparison with PostgreSQL,
//! on real data and through psql.
//!
//! The crate meets the server as any client does, and links only `replication` and `storage`, to time E-Cast
//! and the engine alone. It runs on Linux, and only against servers on this machine. docs/performance.md gives the
//! method.

mod answers;
mod benchmark;
mod cluster;
mod curves;
mod engine;
mod flights;
mod load;
mod machine;
mod plot;
mod report;
mod systems;

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Parser, value_parser};
use tokio::signal::unix::{SignalKind, signal};

use crescando_ticket::{MAX_ROWS, MIN_ROWS, Mix, Statements, Ticket, create_table};
use load::{Endpoint, Trial};
use systems::{MAX_CONNECTIONS, Session, temporary_directory};

const MIN_WINDOW_SECONDS: f64 = 0.1;
const MAX_WINDOW_SECONDS: f64 = 600.0;
const MAX_WRITE_RATE: i64 = 100_000;

/// The Ticket benchmark, and a comparison with PostgreSQL on real flights
#[derive(Parser)]
enum Command {
    /// Time Crescando and its peers, and then a cluster unless mixes or systems are chosen. Print the
    /// results as Markdown
    Run(benchmark::Flags),
    /// Time three nodes beside one, E-Cast alone, and a cluster through a join and a failure
    Cluster(cluster::Flags),
    /// Time the storage engine alone, with one scan thread and with more
    Engine(engine::Flags),
    /// Compare psql's output from Crescando and PostgreSQL on the flights of nycflights13
    Flights(flights::Flags),
    /// Time one mix against a server that is already running
    Drive(DriveFlags),
    /// Print the Ticket table's CREATE TABLE
    Schema,
    /// Print the Ticket table as CSV
    Csv(TableFlags),
    /// Print the first statements that a mix sends in its closed loop
    Statements {
        mix: Mix,
        /// How many to print
        #[arg(long, default_value_t = 10)]
        count: u64,
        #[command(flatten)]
        table: TableFlags,
    },
}

#[derive(clap::Args)]
struct TableFlags {
    /// The rows in the table
    #[arg(long, default_value_t = 2_000_000, value_parser = value_parser!(u64).range(MIN_ROWS..=MAX_ROWS))]
    rows: u64,
    /// Decides every row and every statement
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl TableFlags {
    fn ticket(&self) -> Ticket {
        Ticket::new(self.rows, self.seed)
    }
}

#[derive(clap::Args)]
struct TrialFlags {
    /// How long each figure is measured for, after a warm-up of a quarter as long
    #[arg(long, default_value = "8", value_parser = parse_window)]
    seconds: Duration,
    /// The writes a second of the mix `mixed`
    #[arg(long, default_value_t = 1_000, value_parser = value_parser!(u32).range(..=MAX_WRITE_RATE))]
    write_rate: u32,
}

#[derive(clap::Args)]
struct DriveFlags {
    mix: Mix,
    /// A server on loopback that asks for no password, such as postgres://postgres@127.0.0.1:5433
    #[arg(long)]
    url: Endpoint,
    /// Create and fill the table first. Otherwise it must hold the same --rows and --seed
    #[arg(long)]
    load: bool,
    /// The connections in the closed loop
    #[arg(long, default_value_t = 64, value_parser = parse_connections)]
    connections: usize,
    #[command(flatten)]
    table: TableFlags,
    #[command(flatten)]
    trial: TrialFlags,
}

fn parse_window(text: &str) -> Result<Duration> {
    let seconds: f64 = text.parse()?;
    let allowed = MIN_WINDOW_SECONDS..=MAX_WINDOW_SECONDS;
    ensure!(allowed.contains(&seconds), "expected {MIN_WINDOW_SECONDS} to {MAX_WINDOW_SECONDS}");
    Ok(Duration::from_secs_f64(seconds))
}

fn parse_connections(text: &str) -> Result<usize> {
    let connections = text.parse()?;
    ensure!((1..=MAX_CONNECTIONS).contains(&connections), "expected 1 to {MAX_CONNECTIONS}");
    Ok(connections)
}

// One thread, because the client shares the machine with the server that it measures.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    // A signal drops the command's future, and with it every server and temporary file.
    let result = tokio::select! {
        biased;
        result = interruption() => result,
        result = execute(Command::parse()) => result,
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Fails once the user or the system asks this process to stop.
async fn interruption() -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    tokio::select! {
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
        _ = hangup.recv() => {}
    }
    Err(anyhow!("interrupted"))
}

async fn execute(command: Command) -> Result<()> {
    let mut out = std::io::stdout();
    match command {
        Command::Run(flags) => {
            write!(out, "{}", benchmark::run(&flags).await?)?;
            if let Some(flags) = flags.for_cluster() {
                write!(out, "\n{}", cluster::run(flags).await?)?;
            }
        }
        Command::Cluster(flags) => write!(out, "{}", cluster::run(flags).await?)?,
        Command::Engine(flags) => write!(out, "{}", engine::run(flags).await?)?,
        Command::Flights(flags) => flights::check(flags).await?,
        Command::Drive(flags) => drive(flags).await?,
        Command::Schema => writeln!(out, "{}", create_table())?,
        Command::Csv(table) => table.ticket().write_csv(tokio::io::stdout()).await?,
        Command::Statements { mix, count, table } => {
            let mut statements = Statements::new(table.ticket());
            for _ in 0..count {
                writeln!(out, "{};", statements.next(mix.stream()))?;
                tokio::task::coop::consume_budget().await;
            }
        }
    }
    Ok(())
}

async fn drive(flags: DriveFlags) -> Result<()> {
    let DriveFlags { mix, url, load, connections, table, trial } = flags;
    if load {
        let session = Session::open(&url).await?;
        session.query(&create_table()).await.context("cannot create the table")?;
        let directory = temporary_directory()?;
        let csv = directory.path().join("ticket.csv");
        table.ticket().write_csv(tokio::fs::File::create(&csv).await?).await?;
        session.copy_ticket(&csv).await.context("cannot fill the table")?;
    }
    let trial = Trial { mix, connections, window: trial.seconds, write_rate: trial.write_rate };
    let samples = load::drive(&[url], &trial, &mut Statements::new(table.ticket())).await?;
    println!("{mix}, {}", trial.measure(samples).to_string().trim_start());
    Ok(())
}
