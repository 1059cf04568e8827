//! Feeds a parser with damaged copies of good input.
//!
//! A test runs a fixed number of seeded rounds. With `CRESCANDO_FUZZ_SECONDS` set it goes on for that
//! long instead, from a fresh seed. Input that the parser accepts joins the samples, so damage adds up.
//!
//! Left out: guidance by coverage, which needs a nightly compiler.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const MAX_SAMPLES: usize = 5000;
const MAX_SAMPLE_BYTES: usize = 4096;

/// Limits and marks, in binary and in text.
const SPLICES: [&[u8]; 14] = [
    b"\0",
    b"\xFF",
    b"\x7F\xFF\xFF\xFF",
    b"\x80\0\0\0",
    b"\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x01",
    b"2147483648",
    b"99999999999999999999",
    b"e999",
    b"-",
    b".",
    b"\"",
    b"\\",
    b"\n",
    b"\xC3\xA9",
];

/// `parse` says whether it accepted the input, and panics if it finds something wrong.
pub fn fuzz(rounds: u64, mut samples: Vec<Vec<u8>>, mut parse: impl FnMut(&[u8]) -> bool) {
    let seconds = std::env::var("CRESCANDO_FUZZ_SECONDS").ok();
    let time = seconds.map(|it| Duration::from_secs(it.parse().expect("a number of seconds")));
    let mut rng = StdRng::seed_from_u64(if time.is_some() { rand::random() } else { 1 });
    let (start, given, mut tried, mut accepted) = (Instant::now(), samples.len(), 0, 0);
    while time.map_or(tried < rounds, |time| start.elapsed() < time) {
        let input = damaged(&mut rng, &samples, given);
        let Ok(is_accepted) = catch_unwind(AssertUnwindSafe(|| parse(&input))) else {
            panic!("the input was b\"{}\"", input.escape_ascii());
        };
        (tried, accepted) = (tried + 1, accepted + u64::from(is_accepted));
        if is_accepted && input.len() <= MAX_SAMPLE_BYTES {
            if samples.len() >= given + MAX_SAMPLES {
                samples.swap_remove(rng.random_range(given..samples.len()));
            }
            samples.push(input);
        }
    }
    println!("{tried} inputs, of which {accepted} were accepted");
    assert!(0 < accepted && accepted < tried, "the samples reach only one side of the parser");
}

fn damaged(rng: &mut StdRng, samples: &[Vec<u8>], given: usize) -> Vec<u8> {
    let pick = |rng: &mut StdRng| {
        let among = if rng.random() { &samples[..given] } else { samples };
        among.choose(rng).expect("there are samples")
    };
    let span = |rng: &mut StdRng, bytes: &[u8]| {
        let start = rng.random_range(0..=bytes.len());
        start..bytes.len().min(start + rng.random_range(0..12))
    };
    let mut bytes = pick(rng).clone();
    for _ in 0..rng.random_range(1..=3) {
        let (at, other) = (span(rng, &bytes), pick(rng));
        let splice = *SPLICES.choose(rng).expect("there are splices");
        match (rng.random_range(0..8), bytes.get_mut(at.start)) {
            (0 | 1, Some(byte)) => *byte ^= 1 << rng.random_range(0..8),
            (2, Some(byte)) => *byte = rng.random(),
            (3, _) => bytes.truncate(at.end),
            (4, _) => drop(bytes.splice(at, other[span(rng, other)].iter().copied())),
            (5, _) => drop(bytes.splice(at.start..at.start, splice.iter().copied())),
            (6, _) => bytes[at.start..].iter_mut().zip(splice).for_each(|(old, new)| *old = *new),
            _ => drop(bytes.drain(at)),
        }
    }
    bytes
}
