use crescando_simulation::{Coverage, run_seed};

/// Enough to reach every kind of event. `crescando-simulation --seeds N` runs more.
const QUICK_SEEDS: u64 = 40;

#[test]
fn the_quick_share_passes_and_reaches_every_kind_of_event() {
    let mut coverage = Coverage::default();
    for seed in 0..QUICK_SEEDS {
        let report = run_seed(seed);
        assert!(
            report.violations.is_empty(),
            "see `cargo run -p crescando-simulation -- --replay {seed}`: {:#?}",
            report.violations
        );
        coverage += &report.coverage;
    }
    assert_eq!(coverage.missing(), [], "\n{coverage}");
}

#[test]
fn one_seed_gives_one_trace() {
    let fingerprints = || [1, 2, 3].map(|seed| run_seed(seed).fingerprint());
    // Another thread has other keys for hashing, and other random numbers in tokio.
    let (there, here) = (std::thread::spawn(fingerprints), fingerprints());
    assert_eq!(here, there.join().unwrap());
    assert!(here[0] != here[1] && here[1] != here[2]);
}
