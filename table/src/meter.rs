//! What a node has done since it started, for monitoring.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crescando_storage::{Sharing, memory};
use serde::{Deserialize, Serialize};

/// The longest time that falls into the first bucket. Each further bucket's is twice that before.
pub const FIRST_BUCKET: Duration = Duration::from_micros(32);

/// The last also takes all that is longer, which is over 16 seconds.
pub const BUCKETS: usize = 21;

#[derive(Default)]
pub struct Meter {
    failed: AtomicU64,
    micros: AtomicU64,
    latencies: [AtomicU64; BUCKETS],
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Activity {
    /// The statements that have ended, by how long they took.
    pub latencies: [u64; BUCKETS],
    pub failed: u64,
    pub time: Duration,
    /// See [`Sharing`].
    pub scans: u64,
    pub company: u64,
    pub resident_bytes: Option<u64>,
}

impl Meter {
    pub fn record(&self, time: Duration, has_failed: bool) {
        let micros = time.as_micros() as u64;
        let bucket = micros.div_ceil(FIRST_BUCKET.as_micros() as u64).next_power_of_two().ilog2();
        self.latencies[(bucket as usize).min(BUCKETS - 1)].fetch_add(1, Ordering::Relaxed);
        self.micros.fetch_add(micros, Ordering::Relaxed);
        if has_failed {
            self.failed.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn read(&self) -> Activity {
        let (read, Sharing { scans, company }) =
            (|it: &AtomicU64| it.load(Ordering::Relaxed), Sharing::so_far());
        Activity {
            latencies: self.latencies.each_ref().map(read),
            failed: read(&self.failed),
            time: Duration::from_micros(read(&self.micros)),
            scans,
            company,
            resident_bytes: memory::resident_bytes(),
        }
    }
}

impl Activity {
    pub fn statements(&self) -> u64 {
        self.latencies.iter().sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_upper_end() {
        let meter = Meter::default();
        for micros in [0, 32, 33, 64, 65, 3_600_000_000] {
            meter.record(Duration::from_micros(micros), micros == 0);
        }
        let Activity { latencies, failed, .. } = meter.read();
        assert_eq!((&latencies[..4], latencies[BUCKETS - 1], failed), (&[2, 2, 1, 0][..], 1, 1));
    }
}
