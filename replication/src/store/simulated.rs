//! A disk for simulations: it takes seeded time by tokio's clock, and outlives its node's crashes.
//!
//! It holds only what is durable. A write takes effect at some moment while it is awaited, so a crash
//! can come before it, or after it and before the node has heard of it. It leaves out files, and so
//! their damage and a lack of space, which the tests of the real log have.

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::Instant;

use crate::NodeId;
use crate::directory::Contents;
use crate::log::SimulatedLog;

/// A time in milliseconds: usually the first range, and with some probability the second.
struct Delay(RangeInclusive<u64>, f64, RangeInclusive<u64>);

/// A write waits twice: before it takes effect, and after.
const SYNC: Delay = Delay(0..=2, 0.005, 10..=150);
const PAUSE: Delay = Delay(0..=0, 0.02, 1..=200);

/// What a simulated node has in place of a data directory.
#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<Disk>>);

struct Disk {
    id: NodeId,
    rng: SmallRng,
    crashes: u64,
    stalled_until: Option<Instant>,
    contents: Contents,
    log: SimulatedLog,
}

impl SimulatedDisk {
    /// An empty disk for the node `id`.
    pub fn new(id: NodeId, seed: u64) -> Self {
        let (rng, contents) = (SmallRng::seed_from_u64(seed), Contents::default());
        let disk = Disk {
            id,
            rng,
            crashes: 0,
            stalled_until: None,
            contents,
            log: SimulatedLog::default(),
        };
        Self(Arc::new(Mutex::new(disk)))
    }

    /// Cuts the power. No write of the node that has used the disk so far takes effect from now on.
    pub fn crash(&self) {
        self.0.lock().crashes += 1;
    }

    /// Holds up every write that begins within this time until its end.
    pub fn stall(&self, time: Duration) {
        self.0.lock().stalled_until = Some(Instant::now() + time);
    }

    pub(super) fn mount(&self) -> (NodeId, Contents, Mount) {
        self.crash();
        let disk = self.0.lock();
        (disk.id, disk.contents.clone(), Mount { disk: self.clone(), crashes: disk.crashes })
    }
}

/// A disk as one run of a node has it.
#[derive(Clone)]
pub(crate) struct Mount {
    disk: SimulatedDisk,
    crashes: u64,
}

impl Mount {
    pub fn log(&self) -> SimulatedLog {
        self.disk.0.lock().log.clone()
    }

    /// Changes the log at once.
    pub fn change_log<T>(
        &self,
        change: impl FnOnce(&mut SimulatedLog, &mut SmallRng) -> T,
    ) -> io::Result<T> {
        self.change(|disk| change(&mut disk.log, &mut disk.rng))
    }

    pub(super) async fn replace(&self, change: impl FnOnce(&mut Contents)) -> io::Result<()> {
        self.sync().await;
        self.change(|disk| change(&mut disk.contents))?;
        self.sync().await;
        Ok(())
    }

    fn change<T>(&self, change: impl FnOnce(&mut Disk) -> T) -> io::Result<T> {
        let mut disk = self.disk.0.lock();
        if disk.crashes != self.crashes {
            return Err(io::Error::other("the simulated disk has crashed"));
        }
        Ok(change(&mut disk))
    }

    pub async fn sync(&self) {
        let stalled_until = self.disk.0.lock().stalled_until;
        if let Some(end) = stalled_until.filter(|end| *end > Instant::now()) {
            tokio::time::sleep_until(end).await;
        }
        self.wait(SYNC).await;
    }

    pub(super) async fn pause(&self) {
        self.wait(PAUSE).await;
    }

    async fn wait(&self, Delay(usual_ms, probability, rare_ms): Delay) {
        let ms = {
            let rng = &mut self.disk.0.lock().rng;
            let range = if rng.random_bool(probability) { rare_ms } else { usual_ms };
            rng.random_range(range)
        };
        if ms > 0 {
            tokio::time::sleep(Duration::from_millis(ms)).await;
        }
    }
}
