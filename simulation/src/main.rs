//! Runs a range of seeds on several threads, or replays one.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use crescando_simulation::{Coverage, Report, run_seed};

/// A seed that takes this long in real time is in a loop that lets no simulated time pass.
const HANG_AFTER: Duration = Duration::from_secs(120);

/// Simulates a cluster under faults, once for each seed, and checks what happened.
#[derive(Parser)]
struct Arguments {
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    from: u32,
    /// How many seeds to run.
    #[arg(long, default_value_t = 1000)]
    seeds: u32,
    /// How many to run at once [default: one for each core].
    #[arg(long)]
    threads: Option<NonZeroUsize>,
    /// Starts no more seeds once one has failed.
    #[arg(long)]
    fail_fast: bool,
    /// Runs only this seed, and prints every event.
    #[arg(long, value_name = "SEED", conflicts_with_all = ["from", "seeds", "threads", "fail_fast"])]
    replay: Option<u64>,
}

fn main() -> io::Result<ExitCode> {
    let (arguments, mut out) = (Arguments::parse(), io::stdout().lock());
    let has_passed = match arguments.replay {
        Some(seed) => replay(seed, &mut out)?,
        None => run_range(&arguments, &mut out)?,
    };
    Ok(if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn replay(seed: u64, out: &mut impl Write) -> io::Result<bool> {
    let Report { settings, history, violations, coverage } = run_seed(seed);
    writeln!(out, "{settings:?}")?;
    history.iter().try_for_each(|record| writeln!(out, "{record}"))?;
    write!(out, "{coverage}")?;
    violations.iter().try_for_each(|violation| writeln!(out, "seed {seed}: {violation}"))?;
    Ok(violations.is_empty())
}

fn run_range(arguments: &Arguments, out: &mut impl Write) -> io::Result<bool> {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let end = u64::from(arguments.from) + u64::from(arguments.seeds);
    NEXT.store(arguments.from.into(), Ordering::Relaxed);
    // A seed is sent when it begins, and again with its report.
    let (sender, news) = mpsc::sync_channel(16);
    for _ in 0..arguments.threads.map_or_else(thread::available_parallelism, Ok)?.get() {
        let sender = sender.clone();
        thread::spawn(move || {
            let seeds = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed));
            seeds.take_while(|seed| *seed < end).all(|seed| {
                sender.send((seed, None)).is_ok()
                    && sender.send((seed, Some(run_seed(seed)))).is_ok()
            })
        });
    }
    drop(sender);

    let (began, mut running) = (Instant::now(), BTreeMap::new());
    let (mut passed, mut failed) = (0u64, 0u64);
    let (mut coverage, mut simulated) = (Coverage::default(), Duration::ZERO);
    while running.values().all(|since: &Instant| since.elapsed() < HANG_AFTER) {
        match news.recv_timeout(Duration::from_secs(1)) {
            Ok((seed, None)) => drop(running.insert(seed, Instant::now())),
            Ok((seed, Some(report))) => {
                running.remove(&seed);
                coverage += &report.coverage;
                simulated += report.history.last().map_or(Duration::ZERO, |last| last.time);
                report.violations.iter().try_for_each(|it| writeln!(out, "seed {seed}: {it}"))?;
                *(if report.violations.is_empty() { &mut passed } else { &mut failed }) += 1;
                if failed > 0 && arguments.fail_fast {
                    NEXT.store(end, Ordering::Relaxed);
                }
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    for seed in running.keys() {
        writeln!(out, "seed {seed}: Unfinished: the simulation hangs or has panicked")?;
        failed += 1;
    }
    let (real, simulated) = (began.elapsed().as_secs_f64(), simulated.as_secs());
    writeln!(out, "{coverage}{passed} seeds passed and {failed} failed")?;
    writeln!(out, "{simulated} simulated seconds took {real:.1}")?;
    Ok(failed == 0)
}
