use crescando_simulation::{Coverage, run_seed};

/// The share goes on past the first number until it has reached every kind of event, since any change
/// of the protocol changes what each seed does.
const MIN_SEEDS: u64 = 16;
const MAX_SEEDS: u64 = 100;

#[test]
fn the_quick_share_passes_and_reaches_every_kind_of_event() {
    let mut coverage = Coverage::default();
    for seed in 0..MAX_SEEDS {
        if seed >= MIN_SEEDS && coverage.missing().is_empty() {
            break;
        }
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
