//! The cluster's results, as Markdown.

use std::fmt::{self, Formatter};
use std::time::Duration;

use super::ecast::{IN_FLIGHT, MESSAGE_BYTES};
use super::timeline::{CONNECTIONS, Second, Timeline};
use crate::load::{Measurement, Rate};
use crate::report::{cells, figure, write_setting};
use crescando_ticket::{Mix, Ticket};

pub struct Report {
    pub ticket: Ticket,
    pub window: Duration,
    pub hardware: String,
    pub figures: Vec<Figure>,
    /// Whether the log was on disk, and the rate of messages.
    pub multicasts: Vec<(bool, Rate)>,
    pub timeline: Timeline,
}

pub struct Figure {
    pub mix: Mix,
    pub nodes: usize,
    /// Of read consistency.
    pub level: &'static str,
    pub measurement: Measurement,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write_setting(f, self.ticket, self.window, &self.hardware)?;
        writeln!(f, "All nodes and the client share that machine. Three nodes keep three copies.")?;
        self.statements(f)?;
        self.multicasts(f)?;
        self.timeline(f)
    }
}

impl Report {
    fn statements(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "\n| Mix | Connections | Nodes | Consistency | Per second | p50 ms | p99 ms \
             | It ÷ one node |"
        )?;
        writeln!(f, "|---|--:|--:|---|--:|--:|--:|--:|")?;
        let work = |each: &Figure| (each.mix, each.measurement.connections);
        let mut figures: Vec<_> = self.figures.iter().collect();
        figures.sort_by_key(|each| (work(each), each.nodes));
        for same_work in figures.chunk_by(|a, b| work(a) == work(b)) {
            let alone = same_work[0].measurement.closed.per_second;
            for Figure { mix, nodes, level, measurement } in same_work {
                let Measurement { connections, closed, .. } = measurement;
                let is_cluster = *nodes > 1;
                let level = if is_cluster && !mix.changes_the_table() { level } else { "" };
                let ratio = (is_cluster && alone > 0.0).then(|| figure(closed.per_second / alone));
                let (rate, ratio) = (cells(closed), ratio.unwrap_or_default());
                writeln!(f, "| {mix} | {connections} | {nodes} | {level} | {rate} | {ratio} |")?;
            }
        }
        Ok(())
    }

    fn multicasts(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "\nE-Cast alone: messages of {MESSAGE_BYTES} bytes to three nodes over QUIC, \
             {IN_FLIGHT} under way from each."
        )?;
        writeln!(f, "\n| Log | Messages a second | p50 ms | p99 ms |\n|---|--:|--:|--:|")?;
        for (is_durable, rate) in &self.multicasts {
            let log = if *is_durable { "on disk" } else { "in memory" };
            writeln!(f, "| {log} | {} |", cells(rate))?;
        }
        Ok(())
    }

    fn timeline(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Timeline { seconds, join, pause, .. } = &self.timeline;
        let (join, pause) = (join.as_secs_f64(), pause.as_secs_f64());
        writeln!(
            f,
            "\nThrough a join and a failure, with {CONNECTIONS} connections. The join took \
             {join:.1} s, and after the kill writes paused for {pause:.2} s."
        )?;
        writeln!(f, "\n| Second | Lookups | Writes | Errors | Event |\n|--:|--:|--:|--:|---|")?;
        for (number, Second { reads, writes, errors, events }) in (1..).zip(seconds) {
            writeln!(f, "| {number} | {reads} | {writes} | {errors} | {} |", events.join("; "))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::{Samples, Trial};

    #[test]
    fn a_cluster_is_compared_with_one_node_that_did_the_same_work() {
        let window = Duration::from_secs(1);
        let figure = |mix, nodes, level, connections, count| {
            let samples = Samples { closed_micros: vec![2_000; count], ..Samples::default() };
            let measurement = Trial { mix, connections, window, write_rate: 0 }.measure(samples);
            Figure { mix, nodes, level, measurement }
        };
        let report = Report {
            ticket: Ticket::new(1_000, 1),
            window,
            hardware: String::new(),
            figures: vec![
                figure(Mix::Lookup, 1, "sequential", 3, 400),
                figure(Mix::Lookup, 1, "sequential", 64, 800),
                figure(Mix::Writes, 1, "sequential", 64, 500),
                figure(Mix::Lookup, 3, "basic", 3, 300),
                figure(Mix::Lookup, 3, "basic", 64, 200),
                figure(Mix::Writes, 3, "sequential", 64, 200),
            ],
            multicasts: Vec::new(),
            timeline: Timeline {
                seconds: Vec::new(),
                join: window,
                pause: window,
                rows_added: 0..=0,
            },
        };
        let text = report.to_string();
        for line in [
            "| lookup | 3 | 3 | basic | 300 | 2.00 | 2.00 | 0.75 |",
            "| lookup | 64 | 1 |  | 800 | 2.00 | 2.00 |  |",
            "| lookup | 64 | 3 | basic | 200 | 2.00 | 2.00 | 0.25 |",
            "| writes | 64 | 3 |  | 200 | 2.00 | 2.00 | 0.40 |",
        ] {
            assert!(text.lines().any(|each| each == line), "no {line} in\n{text}");
        }
    }
}
