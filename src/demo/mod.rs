//! `crescando demo`: three nodes, the Ticket table and a load, all run from the console.
//!
//! The nodes are child processes that keep their data in memory. Each stops when its pipe from this
//! process closes, so nothing is left behind, however the demo ends.

mod load;
mod nodes;

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use crescando_console::{Site, Stream};
use crescando_ticket::{MAX_ROWS, MIN_ROWS, Ticket, create_table};
use futures::SinkExt;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio::sync::watch;

use self::load::Load;
use self::nodes::Nodes;
use crate::port;
use crate::signals::StopSignals;

const FIRST_NODES: usize = 3;
const ROWS_PER_MESSAGE: u64 = 2000;

#[derive(clap::Args)]
pub struct Flags {
    /// The rows of the table. Each takes about 400 bytes, in its three copies
    #[arg(long, value_name = "N", default_value_t = 500_000, value_parser = clap::value_parser!(u64).range(MIN_ROWS..=MAX_ROWS))]
    rows: u64,

    /// Where the first node accepts connections, on loopback
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:5433", value_parser = port::parse)]
    listen: SocketAddr,

    /// Where to serve the console, on loopback
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:8433", value_parser = port::parse)]
    console: SocketAddr,
}

struct Demo {
    nodes: Arc<Nodes>,
    load: watch::Sender<Load>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Order {
    Status,
    Load(Load),
    Add { standby: bool },
    Stop(String),
}

pub async fn run(flags: Flags) -> Result<()> {
    let (mut signals, nodes) = (StopSignals::new()?, Arc::new(Nodes::new()));
    let outcome = tokio::select! {
        () = signals.next() => Ok(()),
        outcome = show(flags, nodes.clone()) => outcome,
    };
    nodes.stop_all().await;
    outcome
}

async fn show(Flags { rows, listen, console }: Flags, nodes: Arc<Nodes>) -> Result<()> {
    ensure!(
        port::is_loopback(listen) && port::is_loopback(console),
        "the demo has no password, and so listens only on loopback"
    );
    let listener = port::listen(console, "--console")?;
    eprintln!("Starting {FIRST_NODES} nodes");
    for number in 0..FIRST_NODES {
        nodes.add(Some(listen).filter(|_| number == 0), false).await?;
    }
    nodes.settle().await?;
    let ticket = Ticket::new(rows, 1);
    fill(&nodes, ticket).await.context("could not load the table")?;

    let (load, setting) = watch::channel(Load::default());
    let demo = Arc::new(Demo { nodes: nodes.clone(), load });
    println!(
        "The table `ticket` has {rows} rows, and a load is running. Ctrl-C stops all of it.\n"
    );
    println!("  Console:  http://{}/\n  SQL:      {}", listener.local_addr()?, demo.psql());
    tokio::join!(
        crescando_console::serve(listener, demo, Default::default()),
        load::run(&nodes, ticket, setting)
    );
    Ok(())
}

async fn fill(nodes: &Nodes, ticket: Ticket) -> Result<()> {
    let client = nodes.connect(0).await?;
    client.batch_execute(&create_table()).await?;
    let style = ProgressStyle::with_template("Loading {wide_bar} {human_pos} of {human_len} rows")?;
    let progress = ProgressBar::new(ticket.rows).with_style(style);
    let mut sink = pin!(client.copy_in("COPY ticket FROM STDIN (FORMAT csv)").await?);
    for first in (0..ticket.rows).step_by(ROWS_PER_MESSAGE as usize) {
        let (end, mut text) = (ticket.rows.min(first + ROWS_PER_MESSAGE), String::new());
        (first..end).for_each(|row| ticket.write_row(row, &mut text));
        sink.send(Bytes::from(text)).await?;
        progress.set_position(end);
    }
    sink.finish().await?;
    progress.finish_and_clear();
    Ok(())
}

impl Demo {
    fn psql(&self) -> String {
        let line = |node: &nodes::Node| {
            format!("psql -h {} -p {} -U postgres", node.sql.ip(), node.sql.port())
        };
        self.nodes.running().first().map(line).unwrap_or_default()
    }

    async fn obey(&self, order: Value) -> Result<Value> {
        match serde_json::from_value(order)? {
            Order::Status => {}
            Order::Load(load) => drop(self.load.send_replace(load)),
            Order::Add { standby } => self.nodes.add(None, standby).await?,
            Order::Stop(address) => self.nodes.kill(&address).await?,
        }
        let running = Vec::from_iter(self.nodes.running().into_iter().map(|node| node.address));
        Ok(json!({ "load": *self.load.borrow(), "running": running, "psql": self.psql() }))
    }
}

#[async_trait]
impl Site for Demo {
    async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let node = self
            .nodes
            .running()
            .into_iter()
            .next()
            .ok_or_else(|| io::Error::other("no node is running"))?;
        let socket = TcpStream::connect(node.sql).await?;
        socket.set_nodelay(true)?;
        Ok(Box::new(socket))
    }

    async fn check_ready(&self) -> Result<(), String> {
        self.nodes.connect(0).await.map(drop).map_err(|error| format!("{error:#}"))
    }

    async fn demo(&self, order: Value) -> Option<Result<Value>> {
        Some(self.obey(order).await)
    }
}
