//! One timed trial: what to send, for how long, and what came of it.
//!
//! A trial is a warm-up and then a window, with no pause between them. A statement counts if it
//! ends inside the window. Closed-loop connections send their next statement as soon as the last
//! has ended. Paced writes are due at fixed times whatever the server does, and their latency
//! counts from then, so a stall is charged to every write that it delays.
//!
//! `client` runs a trial against a server. The embedded systems' driver follows the same rules.

mod client;
mod wire;

use std::fmt;
use std::time::Duration;

use serde::Deserialize;

pub use client::{STUCK_LIMIT, drive};
pub use wire::{Connection, Endpoint};

use crescando_ticket::Mix;

/// The warm-up's length, as a share of the window's.
pub const WARM_UP_SHARE: f64 = 0.25;

/// Paced writes have kept up if they fall short by no more than this share of those due,
const TOLERATED_SHORTFALL: f64 = 0.01;
/// or, in a short window, by no more than those due in this time, which may still be on their way.
const TOLERATED_LAG: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Trial {
    pub mix: Mix,
    /// The closed-loop connections. Paced writes have their own.
    pub connections: usize,
    pub window: Duration,
    /// Paced writes a second, in the mix that has them.
    pub write_rate: u32,
}

impl Trial {
    pub fn warm_up(&self) -> Duration {
        self.window.mul_f64(WARM_UP_SHARE)
    }

    /// The connections set aside for paced writes. A write takes longer beside more readers, so
    /// more must be in flight to hold the rate.
    pub fn writers(&self) -> usize {
        if self.mix == Mix::Mixed && self.write_rate > 0 {
            self.connections.clamp(64, 256)
        } else {
            0
        }
    }

    pub fn measure(&self, samples: Samples) -> Measurement {
        let paced = (self.writers() > 0).then(|| {
            let rate = Rate::new(samples.paced_micros, self.window);
            let lag = TOLERATED_LAG.div_duration_f64(self.window);
            let needed = f64::from(self.write_rate) * (1.0 - lag.max(TOLERATED_SHORTFALL));
            Paced { kept_up: rate.per_second >= needed, rate }
        });
        let closed = Rate::new(samples.closed_micros, self.window);
        Measurement { connections: self.connections, closed, paced }
    }
}

/// What a client saw during a trial.
#[derive(Default, Deserialize)]
pub struct Samples {
    /// The latency of each closed-loop statement that ended in the window.
    pub closed_micros: Vec<u32>,
    /// The latency of each paced write that ended in the window.
    pub paced_micros: Vec<u32>,
    /// Rows inserted less rows deleted, by all acknowledged statements, in the window or not.
    pub rows_added: i64,
}

pub struct Measurement {
    pub connections: usize,
    pub closed: Rate,
    pub paced: Option<Paced>,
}

pub struct Paced {
    pub rate: Rate,
    pub kept_up: bool,
}

impl Measurement {
    pub fn kept_up(&self) -> bool {
        self.paced.as_ref().is_none_or(|paced| paced.kept_up)
    }
}

impl fmt::Display for Measurement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:3} connections: {}", self.connections, self.closed)?;
        if let Some(paced) = &self.paced {
            write!(f, "; writes {}", paced.rate)?;
        }
        f.write_str(if self.kept_up() { "" } else { ", did not keep up" })
    }
}

pub struct Rate {
    pub per_second: f64,
    /// The median and the 99th percentile in milliseconds, unless no statement ended.
    pub latency_ms: Option<[f64; 2]>,
}

impl Rate {
    pub fn new(mut micros: Vec<u32>, window: Duration) -> Rate {
        micros.sort_unstable();
        let percentile =
            |percent: usize| f64::from(micros[(micros.len() * percent).div_ceil(100) - 1]) / 1e3;
        Rate {
            per_second: micros.len() as f64 / window.as_secs_f64(),
            latency_ms: (!micros.is_empty()).then(|| [50, 99].map(percentile)),
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0}/s", self.per_second)?;
        match self.latency_ms {
            Some([p50, p99]) => write!(f, ", p50 {p50:.2} ms, p99 {p99:.2} ms"),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let rate =
            Rate::new((1..=200).rev().map(|ms| ms * 1_000).collect(), Duration::from_secs(4));
        assert_eq!((rate.per_second, rate.latency_ms), (50.0, Some([100.0, 198.0])));
        assert_eq!(Rate::new(Vec::new(), Duration::from_secs(1)).latency_ms, None);
    }

    #[test]
    fn keeping_up_allows_one_percent_or_a_tenth_of_a_second() {
        let kept_up = |seconds, writes| {
            let window = Duration::from_secs(seconds);
            let trial = Trial { mix: Mix::Mixed, connections: 1, window, write_rate: 1_000 };
            trial.measure(Samples { paced_micros: vec![1; writes], ..Samples::default() }).kept_up()
        };
        assert!(kept_up(20, 19_810) && !kept_up(20, 19_790));
        assert!(kept_up(1, 910) && !kept_up(1, 890));
    }
}
