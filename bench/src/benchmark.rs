//! One run of the benchmark.
//!
//! The systems take turns: each is started, loaded, checked, timed and stopped before the next
//! starts, so none runs in the background of another. A peer goes first, so that Crescando's
//! answers are compared before it is timed. The mixes that change the table go last.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;

use crate::answers::{Answers, count_rows};
use crate::curves::{self, Curves};
use crate::load::{Measurement, Trial};
use crate::machine::flush_file_system;
use crate::report::{Outcome, Report, Rest};
use crate::systems::{Instance, Programs, Session, System, temporary_directory};
use crate::{TableFlags, TrialFlags, cluster, machine, parse_connections};
use crescando_ticket::{Mix, Statements, Stream};

/// The window of each trial of the search for a connection count, as a share of the final one's.
const SEARCH_WINDOW_SHARE: f64 = 0.15;
/// More connections mean more latency, so they must give this many times the throughput.
const WORTHWHILE_GAIN: f64 = 1.03;
/// The search ends once throughput has fallen to this share of the best, which noise does not do.
const CLEAR_LOSS: f64 = 0.75;

/// How long the allocator takes to give back what the load has used.
const SETTLING: Duration = Duration::from_secs(11);
const IDLE_WINDOW: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Flags {
    #[command(flatten)]
    table: TableFlags,
    #[command(flatten)]
    trial: TrialFlags,
    /// The mixes to time, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    mixes: Vec<Mix>,
    /// The systems to time, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    systems: Vec<System>,
    /// The connection counts to choose among, separated by commas [default: a few for each system]
    #[arg(long, value_delimiter = ',', value_parser = parse_connections)]
    connections: Vec<usize>,
    /// Also vary connections, writes and diversity, and draw the curves in this directory
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Overrides one of PostgreSQL's settings; may be repeated
    #[arg(long = "postgres-setting", value_name = "NAME=VALUE")]
    postgres_settings: Vec<String>,
    #[command(flatten)]
    programs: Programs,
}

impl Flags {
    /// Those of the cluster's part, which belongs to a run of every mix on every system.
    pub fn for_cluster(self) -> Option<cluster::Flags> {
        (self.mixes.is_empty() && self.systems.is_empty()).then(|| cluster::Flags {
            table: self.table,
            seconds: self.trial.seconds,
            connections: self.connections.into_iter().max(),
            programs: self.programs,
        })
    }
}

pub async fn run(flags: &Flags) -> Result<Report> {
    let mut systems = sorted_or(&flags.systems, System::value_variants());
    if let [System::Crescando, _, ..] = systems[..] {
        systems.swap(0, 1);
    }
    let mut versions = Vec::new();
    for system in &systems {
        versions.push(system.version(&flags.programs).await?);
    }

    let ticket = flags.table.ticket();
    let directory = temporary_directory()?;
    let hardware = machine::describe(directory.path()).await?;
    let csv = directory.path().join("ticket.csv");
    eprintln!("Generating {} rows", ticket.rows);
    ticket.write_csv(tokio::fs::File::create(&csv).await?).await.context("cannot write the CSV")?;

    let mixes = sorted_or(&flags.mixes, Mix::value_variants());
    let mut answers = Answers::default();
    let mut outcomes = Vec::new();
    for (system, version) in systems.into_iter().zip(versions) {
        eprintln!("{system} ({version})");
        let mut turn = Turn {
            flags,
            system,
            instance: system.start(&flags.programs, ticket.rows, &flags.postgres_settings).await?,
            statements: Statements::new(ticket),
            rows: ticket.rows as i64,
        };
        let outcome = turn.take(version, &csv, &mixes, &mut answers).await;
        outcomes.push(outcome.map_err(|error| {
            anyhow!("{system}: {error:#}\nIts log ends:\n{}", turn.instance.process().log_tail())
        })?);
    }
    outcomes.sort_by_key(|outcome| outcome.system);
    if let Some(directory) = &flags.plots {
        curves::draw(&outcomes, directory)?;
    }
    Ok(Report {
        ticket,
        window: flags.trial.seconds,
        write_rate: flags.trial.write_rate,
        hardware,
        statements_checked: answers.statements(),
        mixes,
        outcomes,
    })
}

/// One system's part of the run.
pub struct Turn<'a> {
    flags: &'a Flags,
    pub system: System,
    pub instance: Instance,
    pub statements: Statements,
    /// The rows that the table must have, by the writes acknowledged so far.
    rows: i64,
}

impl Turn<'_> {
    async fn take(
        &mut self,
        version: String,
        csv: &Path,
        mixes: &[Mix],
        answers: &mut Answers,
    ) -> Result<Outcome> {
        let system = self.system;
        flush_file_system(csv).await?;
        let empty_bytes = self.instance.process().memory_bytes()?;
        let started = Instant::now();
        self.instance.load(csv).await?;
        let copy = started.elapsed();
        for sql in system.preparation() {
            self.instance.query(&sql).await?;
        }
        let preparation = started.elapsed() - copy;
        eprintln!("  copied in {copy:.1?}, prepared in {preparation:.1?}");
        flush_file_system(csv).await?;
        self.check_row_count().await?;

        let mut streams: Vec<Stream> = mixes.iter().map(|mix| mix.stream()).collect();
        streams.sort_unstable();
        streams.dedup();
        for stream in streams.into_iter().filter(|&stream| stream != Stream::Writes) {
            answers.check_reads(system, &mut self.instance, &mut self.statements, stream).await?;
        }
        let idle_share = self.rest().await?;
        let memory_bytes = self.instance.process().memory_bytes()?;
        let (mut curves, window) = (Curves::default(), self.flags.trial.seconds);
        let has_curves = self.flags.plots.is_some() && system != System::Postgres;
        if has_curves {
            curves.vary_reads(self, window).await?;
        }

        let first_to_write = mixes.iter().find(|mix| mix.changes_the_table());
        let mut measurements = Vec::new();
        for mix in mixes.iter().filter(|mix| system.runs(**mix)) {
            if Some(mix) == first_to_write {
                let ticket = self.flags.table.ticket();
                answers
                    .check_writes(system, &mut self.instance, &mut self.statements, ticket)
                    .await?;
                self.rows = count_rows(&mut self.instance).await?;
            }
            let around = system.around(*mix);
            if let Some([before, _]) = around {
                self.instance.query(before).await?;
                // The reads that were checked, once more through the index.
                let mut again = Statements::new(self.flags.table.ticket());
                answers.check_reads(system, &mut self.instance, &mut again, mix.stream()).await?;
            }
            let connections = self.best_connections(*mix).await?;
            let measurement = self.trial(*mix, connections, self.flags.trial.seconds).await?;
            eprintln!("  {mix:9} timed {measurement}");
            measurements.push(measurement);
            if has_curves && *mix == Mix::Mixed {
                curves.vary_writes(self, connections, window).await?;
            }
            if let Some([_, after]) = around {
                self.instance.query(after).await?;
            }
            self.check_row_count().await?;
        }
        let rest = self.restart().await?.map(|restart| Rest { empty_bytes, idle_share, restart });
        let rows_left = self.rows;
        Ok(Outcome {
            system,
            version,
            copy,
            preparation,
            memory_bytes,
            rows_left,
            measurements,
            curves,
            rest,
        })
    }

    /// Leaves the system alone, and gives the share of a core that it then uses.
    async fn rest(&self) -> Result<f64> {
        tokio::time::sleep(SETTLING).await;
        let before = self.instance.process().processor_time()?;
        tokio::time::sleep(IDLE_WINDOW).await;
        Ok(self
            .instance
            .process()
            .processor_time()?
            .saturating_sub(before)
            .div_duration_f64(IDLE_WINDOW))
    }

    /// For Crescando, the time from a kill to having counted all its rows again.
    async fn restart(&mut self) -> Result<Option<Duration>> {
        let (System::Crescando, Instance::Server(session, server)) =
            (self.system, &mut self.instance)
        else {
            return Ok(None);
        };
        let started = Instant::now();
        server.restart(&self.flags.programs).await?;
        *session = Session::open(&server.endpoint).await?;
        self.check_row_count().await?;
        Ok(Some(started.elapsed()))
    }

    async fn best_connections(&mut self, mix: Mix) -> Result<usize> {
        let counts = sorted_or(&self.flags.connections, &self.system.connection_counts());
        if let [only] = counts[..] {
            return Ok(only);
        }
        let window = self.flags.trial.seconds.mul_f64(SEARCH_WINDOW_SHARE);
        let mut best: Option<Measurement> = None;
        for connections in counts {
            let next = self.trial(mix, connections, window).await?;
            eprintln!("  {mix:9} tried {next}");
            match &best {
                Some(best) if is_clearly_worse(&next, best) => break,
                Some(best) if !is_better(&next, best) => {}
                _ => best = Some(next),
            }
        }
        Ok(best.expect("there is a count to try").connections)
    }

    async fn trial(
        &mut self,
        mix: Mix,
        connections: usize,
        window: Duration,
    ) -> Result<Measurement> {
        self.run(Trial { mix, connections, window, write_rate: self.flags.trial.write_rate }).await
    }

    pub async fn run(&mut self, trial: Trial) -> Result<Measurement> {
        let samples = self.instance.drive(&trial, &mut self.statements).await?;
        self.rows += samples.rows_added;
        Ok(trial.measure(samples))
    }

    async fn check_row_count(&mut self) -> Result<()> {
        let found = count_rows(&mut self.instance).await?;
        ensure!(found == self.rows, "the table has {found} rows, but should have {}", self.rows);
        Ok(())
    }
}

/// Keeping up with the paced writes comes first, and throughput second.
fn is_better(next: &Measurement, best: &Measurement) -> bool {
    (next.kept_up(), next.closed.per_second)
        > (best.kept_up(), best.closed.per_second * WORTHWHILE_GAIN)
}

fn is_clearly_worse(next: &Measurement, best: &Measurement) -> bool {
    best.kept_up() && next.closed.per_second < best.closed.per_second * CLEAR_LOSS
}

/// The chosen items in order and once each, or `default` if none was chosen.
fn sorted_or<T: Copy + Ord>(chosen: &[T], default: &[T]) -> Vec<T> {
    let mut items = if chosen.is_empty() { default } else { chosen }.to_vec();
    items.sort_unstable();
    items.dedup();
    items
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::Samples;

    fn mixed(reads: usize, writes: usize) -> Measurement {
        let window = Duration::from_secs(1);
        let trial = Trial { mix: Mix::Mixed, connections: 1, window, write_rate: 1_000 };
        let (closed_micros, paced_micros) = (vec![1; reads], vec![1; writes]);
        trial.measure(Samples { closed_micros, paced_micros, rows_added: 0 })
    }

    #[test]
    fn the_search_prefers_keeping_up_and_then_a_real_gain() {
        assert!(is_better(&mixed(100, 1_000), &mixed(900, 500)));
        assert!(!is_better(&mixed(900, 500), &mixed(100, 1_000)));
        assert!(is_better(&mixed(110, 1_000), &mixed(100, 1_000)));
        assert!(!is_better(&mixed(101, 1_000), &mixed(100, 1_000)));
    }

    #[test]
    fn the_search_goes_on_until_the_writes_keep_up() {
        assert!(is_clearly_worse(&mixed(50, 1_000), &mixed(100, 1_000)));
        assert!(!is_clearly_worse(&mixed(90, 1_000), &mixed(100, 1_000)));
        assert!(!is_clearly_worse(&mixed(50, 1_000), &mixed(100, 500)));
    }
}
