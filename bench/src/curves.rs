//! Throughput as one thing varies: the connections, the writes, or how diverse the queries are. The
//! last two follow figures 2.23 and 2.24 of the dissertation.

use std::fmt::{self, Formatter};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use crate::benchmark::Turn;
use crate::load::{Connection, Measurement, Trial};
use crate::plot::Plot;
use crate::report::{Outcome, figure};
use crate::systems::{Instance, System};
use crescando_ticket::{FLIGHT_CHANCE, Mix};

const CONNECTIONS: [u32; 5] = [1, 4, 16, 64, 256];
const WRITE_RATES: [u32; 4] = [0, 500, 1_000, 2_000];
const DIVERSE_PERCENTS: [u32; 5] = [0, 25, 50, 75, 100];

/// The window of each point, as a share of a mix's.
const WINDOW_SHARE: f64 = 0.4;

/// The connections beside which the whole table is read.
const BESIDE_CONNECTIONS: usize = 64;

#[derive(Default)]
pub struct Curves {
    connections: Vec<Measurement>,
    writes: Vec<Measurement>,
    diversity: Vec<Measurement>,
    /// `diverse` alone, and beside a client that reads the whole table over and over.
    beside: Option<[Measurement; 2]>,
}

impl Curves {
    pub async fn vary_reads(&mut self, turn: &mut Turn<'_>, window: Duration) -> Result<()> {
        let window = window.mul_f64(WINDOW_SHARE);
        let trial = |mix, connections| Trial { mix, connections, window, write_rate: 0 };
        let most = turn.system.connection_counts().into_iter().max().unwrap_or(1);
        for connections in CONNECTIONS.map(|it| it as usize).into_iter().filter(|it| *it <= most) {
            self.connections.push(turn.run(trial(Mix::Diverse, connections)).await?);
        }
        let rates = self.connections.iter().map(|it| (it.closed.per_second, it.connections));
        let best = rates.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(1, |it| it.1);
        for percent in DIVERSE_PERCENTS {
            turn.statements.flight_chance = 1.0 - f64::from(percent) / 100.0;
            self.diversity.push(turn.run(trial(Mix::Flight, best)).await?);
        }
        turn.statements.flight_chance = FLIGHT_CHANCE;
        if turn.system == System::Crescando {
            let trial = trial(Mix::Diverse, BESIDE_CONNECTIONS);
            self.beside = Some([turn.run(trial).await?, beside_whole_reads(turn, trial).await?]);
        }
        Ok(())
    }

    pub async fn vary_writes(
        &mut self,
        turn: &mut Turn<'_>,
        connections: usize,
        window: Duration,
    ) -> Result<()> {
        let window = window.mul_f64(WINDOW_SHARE);
        for write_rate in WRITE_RATES {
            self.writes
                .push(turn.run(Trial { mix: Mix::Mixed, connections, window, write_rate }).await?);
        }
        Ok(())
    }
}

/// The reader has a thread of its own, so that it does not hold up the client that is timed.
async fn beside_whole_reads(turn: &mut Turn<'_>, trial: Trial) -> Result<Measurement> {
    let Instance::Server(_, server) = &turn.instance else {
        return Err(anyhow!("it is no server"));
    };
    let (endpoint, (stop, stopped)) =
        (server.endpoint.clone(), tokio::sync::oneshot::channel::<()>());
    let read = async move {
        let mut connection = Connection::open(&endpoint).await?;
        loop {
            connection.run("SELECT * FROM ticket").await?;
        }
    };
    let reader = std::thread::spawn(move || -> Result<()> {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            tokio::select! {
                failure = read => failure,
                _ = stopped => Ok(()),
            }
        })
    });
    let measurement = turn.run(trial).await;
    drop(stop);
    reader.join().map_err(|_| anyhow!("the reader of the whole table panicked"))??;
    measurement
}

struct Axis {
    file: &'static str,
    title: &'static str,
    steps: &'static [u32],
    points: fn(&Curves) -> &[Measurement],
}

const AXES: [Axis; 3] = [
    Axis {
        file: "connections.svg",
        title: "Connections, on diverse",
        steps: &CONNECTIONS,
        points: |it| &it.connections,
    },
    Axis {
        file: "writes.svg",
        title: "Writes a second, beside diverse",
        steps: &WRITE_RATES,
        points: |it| &it.writes,
    },
    Axis {
        file: "diversity.svg",
        title: "Percent diverse, the rest about one flight",
        steps: &DIVERSE_PERCENTS,
        points: |it| &it.diversity,
    },
];

impl Axis {
    fn lines<'a>(&self, outcomes: &'a [Outcome]) -> Vec<(System, &'a [Measurement])> {
        let lines = outcomes.iter().map(|outcome| (outcome.system, (self.points)(&outcome.curves)));
        lines.filter(|(_, points)| !points.is_empty()).collect()
    }
}

pub fn draw(outcomes: &[Outcome], directory: &Path) -> Result<()> {
    std::fs::create_dir_all(directory)?;
    for axis in AXES.iter().filter(|axis| !axis.lines(outcomes).is_empty()) {
        let point = |it: &Measurement| (it.closed.per_second, it.kept_up());
        let line = |(system, points): (System, &[_])| {
            (system.to_string(), points.iter().map(point).collect())
        };
        let plot = Plot {
            title: axis.title,
            steps: axis.steps,
            lines: axis.lines(outcomes).into_iter().map(line).collect(),
        };
        let path = directory.join(axis.file);
        std::fs::write(&path, plot.to_string())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

pub fn write_tables(f: &mut Formatter<'_>, outcomes: &[Outcome]) -> fmt::Result {
    let median =
        |it: &Measurement| it.closed.latency_ms.map_or("-".to_owned(), |both| figure(both[0]));
    for axis in AXES.iter().filter(|axis| !axis.lines(outcomes).is_empty()) {
        let steps = String::from_iter(axis.steps.iter().map(|step| format!(" {step} |")));
        writeln!(
            f,
            "\n| {}: reads a second (p50 ms) |{steps}\n|---|{}",
            axis.title,
            "--:|".repeat(axis.steps.len())
        )?;
        for (system, points) in axis.lines(outcomes) {
            write!(f, "| {system} |")?;
            for point in points {
                let note = if point.kept_up() { "" } else { ", behind" };
                write!(f, " {} ({}){note} |", figure(point.closed.per_second), median(point))?;
            }
            writeln!(f, "{}", " |".repeat(axis.steps.len() - points.len()))?;
        }
    }
    for [alone, beside] in outcomes.iter().filter_map(|outcome| outcome.curves.beside.as_ref()) {
        writeln!(
            f,
            "\nAt {BESIDE_CONNECTIONS} connections, Crescando's median on `diverse` was {} ms alone, and {} ms beside a \
             `SELECT *` of the whole table.",
            median(alone),
            median(beside),
        )?;
    }
    Ok(())
}
