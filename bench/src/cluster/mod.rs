//! What replication costs: three nodes beside one, on the same machine and in the same run.
//!
//! `nodes` starts the servers, `timeline` watches them through a join and a failure, and `ecast`
//! times the multicast with no database on top. All nodes share the machine's cores and its disk with
//! the client, so the figures show what the protocols cost and not what more machines would gain.

mod ecast;
mod nodes;
mod report;
mod timeline;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};

use crate::load::{self, Endpoint, Trial};
use crate::systems::{CREATE_RLOC_INDEX, DROP_RLOC_INDEX, Programs, temporary_directory};
use crate::{TableFlags, machine, parse_connections, parse_window};
use crescando_ticket::{Mix, Statements, Ticket, create_table};
use nodes::Nodes;
use report::{Figure, Report};

/// As many as there are routers, and copies of each row.
const NODES: usize = 3;

const CONSISTENCY_LEVELS: [&str; 3] = ["sequential", "snapshot", "basic"];

/// One node's writes are fastest with this many, so fewer would flatter the ratio.
const DEFAULT_CONNECTIONS: usize = 512;

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    pub table: TableFlags,
    /// How long each figure is measured for, and each steady stretch around the join and the failure
    #[arg(long, default_value = "8", value_parser = parse_window)]
    pub seconds: Duration,
    /// The connections, to all nodes together [default: 512]
    #[arg(long, value_parser = parse_connections)]
    pub connections: Option<usize>,
    #[command(flatten)]
    pub programs: Programs,
}

pub async fn run(flags: Flags) -> Result<Report> {
    let ticket = flags.table.ticket();
    let directory = temporary_directory()?;
    let hardware = machine::describe(directory.path()).await?;
    let csv = directory.path().join("ticket.csv");
    eprintln!("Generating {} rows", ticket.rows);
    ticket.write_csv(tokio::fs::File::create(&csv).await?).await.context("cannot write the CSV")?;

    eprintln!("One node");
    let mut turn = Turn::new(&flags, ticket, Nodes::alone(&flags.programs).await?);
    let mut figures = turn.measure(&csv).await.map_err(|error| turn.explain(error))?;
    drop(turn);

    eprintln!("Three nodes");
    let mut turn = Turn::new(&flags, ticket, Nodes::cluster(&flags.programs, NODES).await?);
    figures.extend(turn.measure(&csv).await.map_err(|error| turn.explain(error))?);
    eprintln!("A join and a failure");
    let timeline = turn.watch().await.map_err(|error| turn.explain(error))?;
    drop(turn);

    eprintln!("E-Cast alone");
    let window = flags.seconds;
    let mut multicasts = Vec::new();
    for is_durable in [false, true] {
        let rate = ecast::measure(is_durable, window).await.context("E-Cast alone")?;
        eprintln!("  {rate}");
        multicasts.push((is_durable, rate));
    }
    Ok(Report { ticket, window, hardware, figures, multicasts, timeline })
}

/// The part of the run that some nodes take.
struct Turn<'a> {
    flags: &'a Flags,
    nodes: Nodes,
    statements: Statements,
    connections: usize,
    /// The rows that the table must have, by the writes acknowledged so far.
    rows: i64,
}

impl<'a> Turn<'a> {
    fn new(flags: &'a Flags, ticket: Ticket, nodes: Nodes) -> Self {
        let connections = flags.connections.unwrap_or(DEFAULT_CONNECTIONS);
        let statements = Statements::new(ticket);
        Self { flags, nodes, statements, connections, rows: ticket.rows as i64 }
    }

    fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        anyhow!("{error:#}\n{}", self.nodes.log_tails())
    }

    async fn measure(&mut self, csv: &Path) -> Result<Vec<Figure>> {
        let session = self.nodes.session().await?;
        // A write names its booking, so it reaches only that booking's replicas.
        let placement = " WITH (partition_by = 'hash', partition_key = 'rloc')";
        session.query(&(create_table().trim_end_matches(';').to_owned() + placement)).await?;
        session.copy_ticket(csv).await.context("in COPY")?;
        machine::flush_file_system(csv).await?;

        // The levels are all the same to a node that is alone.
        let levels = &CONSISTENCY_LEVELS[..if self.nodes.len() == 1 { 1 } else { 3 }];
        let mut counts = vec![NODES.min(self.connections), self.connections];
        counts.dedup();
        let mut figures = Vec::new();
        session.query(CREATE_RLOC_INDEX).await?;
        for connections in counts {
            for level in levels {
                figures.push(self.trial(Mix::Lookup, level, connections).await?);
            }
        }
        session.query(DROP_RLOC_INDEX).await?;
        for level in levels {
            figures.push(self.trial(Mix::Diverse, level, self.connections).await?);
        }
        figures.push(self.trial(Mix::Writes, levels[0], self.connections).await?);

        let found = self.nodes.count_rows().await?;
        ensure!(found == self.rows, "the table has {found} rows, but should have {}", self.rows);
        Ok(figures)
    }

    async fn trial(&mut self, mix: Mix, level: &'static str, connections: usize) -> Result<Figure> {
        let preamble = Some(format!("SET crescando.read_consistency = {level}"));
        let at_level = |endpoint| Endpoint { preamble: preamble.clone(), ..endpoint };
        let endpoints: Vec<_> = self.nodes.endpoints().into_iter().map(at_level).collect();
        let trial = Trial { mix, connections, window: self.flags.seconds, write_rate: 0 };
        let samples = load::drive(&endpoints, &trial, &mut self.statements).await?;
        self.rows += samples.rows_added;
        let measurement = trial.measure(samples);
        eprintln!("  {mix:9} {level:10} {measurement}");
        Ok(Figure { mix, nodes: self.nodes.len(), level, measurement })
    }

    async fn watch(&mut self) -> Result<timeline::Timeline> {
        self.nodes.session().await?.query(CREATE_RLOC_INDEX).await?;
        let Flags { programs, seconds, .. } = self.flags;
        let (nodes, statements) = (&mut self.nodes, &mut self.statements);
        let timeline = timeline::watch(nodes, programs, *seconds, statements).await?;

        let found = self.nodes.count_rows().await?;
        let (least, most) = timeline.rows_added.clone().into_inner();
        let (least, most) = (self.rows + least, self.rows + most);
        let is_possible = (least..=most).contains(&found);
        ensure!(is_possible, "the table has {found} rows, but should have {least} to {most}");
        Ok(timeline)
    }
}
