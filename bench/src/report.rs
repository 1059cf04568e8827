//! The results of one run, as Markdown.

use std::fmt::{self, Formatter};
use std::time::Duration;

use crate::curves::{self, Curves};
use crate::load::{Measurement, Rate};
use crate::systems::System;
use crescando_ticket::{Mix, Ticket};

const BEHIND: &str = "**did not keep up**";

pub struct Report {
    pub ticket: Ticket,
    pub window: Duration,
    pub write_rate: u32,
    pub hardware: String,
    pub statements_checked: usize,
    pub mixes: Vec<Mix>,
    pub outcomes: Vec<Outcome>,
}

/// What one system did.
pub struct Outcome {
    pub system: System,
    pub version: String,
    pub copy: Duration,
    /// Building indexes and statistics after the copy.
    pub preparation: Duration,
    pub memory_bytes: u64,
    pub rows_left: i64,
    /// One for each of the report's mixes, up to the last that the system runs.
    pub measurements: Vec<Measurement>,
    pub curves: Curves,
    pub rest: Option<Rest>,
}

/// What is measured of Crescando alone.
pub struct Rest {
    /// Its memory before it had a table.
    pub empty_bytes: u64,
    /// The share of a core that it uses with nothing to do.
    pub idle_share: f64,
    pub restart: Duration,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write_setting(f, self.ticket, self.window, &self.hardware)?;
        match self.outcomes.len() {
            1 => writeln!(f, "With one system, no answers were compared.")?,
            _ => {
                writeln!(f, "All gave the same answers to {} statements.", self.statements_checked)?
            }
        }
        if self.crescando().is_some() {
            writeln!(
                f,
                "Crescando has an index on `rloc` for `lookup`, and none in any other mix."
            )?;
        }
        self.throughput(f)?;
        self.paced_writes(f)?;
        self.loading(f)?;
        if let Some(Outcome { rest: Some(rest), memory_bytes, .. }) = self.crescando() {
            writeln!(
                f,
                "\nCrescando's table added {} bytes a row to the empty server. Idle, it used {:.2}% of a core. \
 Killed at the end, it answered again after {:.1} s.",
                figure(
                    memory_bytes.saturating_sub(rest.empty_bytes) as f64 / self.ticket.rows as f64
                ),
                rest.idle_share * 100.0,
                rest.restart.as_secs_f64()
            )?;
        }
        curves::write_tables(f, &self.outcomes)
    }
}

impl Report {
    fn crescando(&self) -> Option<&Outcome> {
        self.outcomes.iter().find(|outcome| outcome.system == System::Crescando)
    }

    fn throughput(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "\n| Mix | System | Connections | Per second | p50 ms | p99 ms | Crescando ÷ it |"
        )?;
        writeln!(f, "|---|---|--:|--:|--:|--:|--:|")?;
        for (index, mix) in self.mixes.iter().enumerate() {
            let ours =
                self.crescando().map(|outcome| outcome.measurements[index].closed.per_second);
            for Outcome { system, measurements, .. } in &self.outcomes {
                let Some(measurement) = measurements.get(index) else { continue };
                let theirs = measurement.closed.per_second;
                let ratio = ours.filter(|_| *system != System::Crescando && theirs > 0.0);
                let ratio = ratio.map(|ours| figure(ours / theirs)).unwrap_or_default();
                let note =
                    if measurement.kept_up() { String::new() } else { format!(" ({BEHIND})") };
                let (connections, rate) = (measurement.connections, cells(&measurement.closed));
                writeln!(f, "| {mix} | {system}{note} | {connections} | {rate} | {ratio} |")?;
            }
        }
        Ok(())
    }

    fn paced_writes(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut rows = self.outcomes.iter().filter_map(|outcome| {
            let paced = outcome.measurements.iter().find_map(|each| each.paced.as_ref())?;
            Some((outcome.system, paced))
        });
        let Some(first) = rows.next() else { return Ok(()) };
        let due = figure(f64::from(self.write_rate));
        writeln!(f, "\n| Writes of `mixed` | Per second | p50 ms | p99 ms | {due} a second |")?;
        writeln!(f, "|---|--:|--:|--:|---|")?;
        for (system, paced) in std::iter::once(first).chain(rows) {
            let verdict = if paced.kept_up { "kept up" } else { BEHIND };
            writeln!(f, "| {system} | {} | {verdict} |", cells(&paced.rate))?;
        }
        Ok(())
    }

    fn loading(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "\n| System | Version | COPY s | Indexes and statistics s | Memory MiB | Bytes a row \
             | Rows at the end |"
        )?;
        writeln!(f, "|---|---|--:|--:|--:|--:|--:|")?;
        for outcome in &self.outcomes {
            let memory = outcome.memory_bytes as f64;
            writeln!(
                f,
                "| {} | {} | {:.1} | {:.1} | {} | {} | {} |",
                outcome.system,
                outcome.version,
                outcome.copy.as_secs_f64(),
                outcome.preparation.as_secs_f64(),
                figure(memory / f64::from(1 << 20)),
                figure(memory / self.ticket.rows as f64),
                figure(outcome.rows_left as f64),
            )?;
        }
        Ok(())
    }
}

/// The lines that say what was measured, and where.
pub fn write_setting(
    f: &mut Formatter<'_>,
    Ticket { rows, seed }: Ticket,
    window: Duration,
    hardware: &str,
) -> fmt::Result {
    let (rows, seconds) = (figure(rows as f64), window.as_secs_f64());
    writeln!(f, "Ticket, {rows} rows, seed {seed}, {seconds} s for each figure.")?;
    writeln!(f, "{hardware}.")?;
    if cfg!(debug_assertions) {
        writeln!(f, "**The client is a debug build, so these figures mean little.**")?;
    }
    Ok(())
}

/// The three cells for throughput and latency.
pub fn cells(rate: &Rate) -> String {
    let [p50, p99] = rate.latency_ms.map(|both| both.map(figure)).unwrap_or_default();
    format!("{} | {p50} | {p99}", figure(rate.per_second))
}

/// A number with no more decimals than a measurement deserves, and commas between thousands.
pub fn figure(number: f64) -> String {
    match number {
        ..10.0 => format!("{number:.2}"),
        10.0..100.0 => format!("{number:.1}"),
        _ => {
            let mut text = format!("{number:.0}");
            for at in (1..text.len()).rev().skip(2).step_by(3) {
                text.insert(at, ',');
            }
            text
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::{Samples, Trial};

    #[test]
    fn figures_are_rounded_and_grouped() {
        assert_eq!(
            [0.256, 12.34, 999.4, 1_000.0, 123_456.0, 2_000_000.0].map(figure),
            ["0.26", "12.3", "999", "1,000", "123,456", "2,000,000"]
        );
    }

    #[test]
    fn a_system_that_fell_behind_is_marked_beside_its_ratio() {
        let window = Duration::from_secs(1);
        let trial = Trial { mix: Mix::Mixed, connections: 4, window, write_rate: 1_000 };
        let outcome = |system, reads, writes| Outcome {
            system,
            version: "1".to_owned(),
            copy: window,
            preparation: window,
            memory_bytes: 1 << 20,
            rows_left: 1_000,
            curves: Curves::default(),
            rest: None,
            measurements: vec![trial.measure(Samples {
                closed_micros: vec![2_000; reads],
                paced_micros: vec![3_000; writes],
                rows_added: 0,
            })],
        };
        let report = Report {
            ticket: Ticket::new(1_000, 1),
            window,
            write_rate: 1_000,
            hardware: String::new(),
            statements_checked: 1,
            mixes: vec![Mix::Mixed],
            outcomes: vec![
                outcome(System::Crescando, 500, 1_000),
                outcome(System::Duckdb, 200, 300),
            ],
        };
        let text = report.to_string();
        for line in [
            "| mixed | Crescando | 4 | 500 | 2.00 | 2.00 |  |",
            "| mixed | DuckDB (**did not keep up**) | 4 | 200 | 2.00 | 2.00 | 2.50 |",
            "| Crescando | 1,000 | 3.00 | 3.00 | kept up |",
            "| DuckDB | 300 | 3.00 | 3.00 | **did not keep up** |",
        ] {
            assert!(text.lines().any(|each| each == line), "no {line} in\n{text}");
        }
    }
}
