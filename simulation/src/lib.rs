//! A deterministic simulation of a cluster under faults.
//!
//! The nodes are the real ones, Raft included. Only the disk, the network and the clock are
//! simulated, and all of a cluster runs on one thread. So a seed fixes a run, and idle time is free.
//!
//! 1. Nodes replicate a small application (`registers`), and each has clients that write and read.
//! 2. The `nemesis` crashes nodes, cuts links and reconfigures the cluster, or a test's script does.
//! 3. Faults stop, and the cluster must settle, drop its log and serve everyone (`recovery`).
//! 4. All that the application saw is in a `history`, which the `check`ers then judge.
//!
//! The checkers see nothing but the application's side of the public interface. That they can fail
//! is shown by `mutants/run`, which puts faults into a copy of the protocol.
//!
//! It leaves out threads, files, QUIC, full disks, bandwidth, clocks that drift, and SQL. Messages are
//! small, so the windows of flow control never close.

mod check;
mod client;
mod cluster;
mod coverage;
mod history;
mod nemesis;
mod recovery;
mod registers;

use std::hash::{DefaultHasher, Hash, Hasher};

use rand::SeedableRng;
use rand::rngs::SmallRng;

pub use self::check::{Property, Violation};
pub use self::client::{Process, Reading};
pub use self::cluster::{Cluster, Settings};
pub use self::coverage::{Coverage, Kind};
pub use self::history::{Event, History, Record};
pub use self::registers::{KEYS, Key, Operation, Outcome, place};

/// What came of a run.
pub struct Report {
    pub settings: Settings,
    pub history: History,
    /// The first of each checker that has one.
    pub violations: Vec<Violation>,
    pub coverage: Coverage,
}

impl Report {
    /// Two runs with the same fingerprint had the same events at the same times.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.history.iter().for_each(|record| record.to_string().hash(&mut hasher));
        hasher.finish()
    }
}

/// Runs the cluster, the load and the faults that a seed stands for.
pub fn run_seed(seed: u64) -> Report {
    let mut rng = SmallRng::seed_from_u64(seed);
    let settings = nemesis::draw_settings(&mut rng);
    run_script(seed, settings, async |cluster| nemesis::run(cluster, rng).await)
}

/// Runs a script on a cluster that has no node yet. The cluster must then recover, and is checked.
pub fn run_script(seed: u64, settings: Settings, script: impl AsyncFnOnce(&mut Cluster)) -> Report {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().expect("it opens nothing");
    let history = runtime.block_on(async {
        let mut cluster = Cluster::new(seed, settings);
        script(&mut cluster).await;
        recovery::run(&mut cluster).await;
        cluster.witness().take_history()
    });
    let (violations, coverage) = (check::all(&history, &settings), Coverage::of(&history));
    Report { settings, history, violations, coverage }
}
