//! The limit on the process's memory.
//!
//! It is held against what the operating system counts as resident, so it covers all allocations
//! and costs none of them anything. Whoever is about to take memory for a client asks first. A
//! replica never asks: it must apply whatever has been ordered.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use crate::{Error, Result, SqlState};

/// A reading serves small requests for this long.
const FRESH_MICROS: u64 = 5_000;

/// A request of this size takes a reading of its own.
const LARGE_BYTES: usize = 1 << 20;

static LIMIT: AtomicU64 = AtomicU64::new(u64::MAX);
static RESIDENT: AtomicU64 = AtomicU64::new(0);
static READ_AT: AtomicU64 = AtomicU64::new(0);
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// There is none until this is called.
pub fn set_limit(bytes: u64) {
    LIMIT.store(bytes, Ordering::Relaxed);
}

/// What the machine has, or the control group if that allows less. `None` without Linux's `/proc`.
pub fn available_bytes() -> Option<u64> {
    let machine = kilobytes("/proc/meminfo", "MemTotal:")? << 10;
    let own = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = own.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or("");
    let groups = std::path::Path::new(own).ancestors().map(|group| group.join("memory.max"));
    let limits = groups.chain(["memory/memory.limit_in_bytes".into()]).filter_map(|file| {
        let text = std::fs::read_to_string(std::path::Path::new("/sys/fs/cgroup").join(file));
        text.ok()?.trim().parse().ok()
    });
    limits.chain([machine]).min()
}

/// Without the pages of files, which the system can take back. `None` without Linux's `/proc`.
pub fn resident_bytes() -> Option<u64> {
    Some(kilobytes("/proc/self/status", "RssAnon:")? << 10)
}

fn kilobytes(file: &str, label: &str) -> Option<u64> {
    let text = std::fs::read_to_string(file).ok()?;
    text.split_once(label)?.1.split_whitespace().next()?.parse().ok()
}

/// Fails with 53200 if so many more bytes would pass the limit.
#[inline]
pub fn check(bytes: usize) -> Result<()> {
    let limit = LIMIT.load(Ordering::Relaxed);
    if limit == u64::MAX {
        return Ok(());
    }
    let now = EPOCH.elapsed().as_micros() as u64 + FRESH_MICROS;
    if bytes >= LARGE_BYTES || now >= READ_AT.load(Ordering::Relaxed) + FRESH_MICROS {
        READ_AT.store(now, Ordering::Relaxed);
        RESIDENT.store(resident_bytes().unwrap_or(0), Ordering::Relaxed);
    }
    match RESIDENT.load(Ordering::Relaxed) {
        used if used.saturating_add(bytes as u64) > limit => Err(exhausted(used, limit)),
        _ => Ok(()),
    }
}

/// As [`check`], for a value that is about to be built, and then copied on its way to the client.
/// A small one passes, so that a node at its limit still answers.
#[inline]
pub fn check_value(bytes: usize) -> Result<()> {
    const COPIES: usize = 4;
    if bytes < LARGE_BYTES { Ok(()) } else { check(bytes.saturating_mul(COPIES)) }
}

#[cold]
fn exhausted(used: u64, limit: u64) -> Error {
    Error::new(SqlState::OUT_OF_MEMORY, "out of memory")
        .with_detail(format!(
            "The server uses {} MB, and its limit is {} MB.",
            used >> 20,
            limit >> 20
        ))
        .with_hint("Ask for less, delete data, or raise --memory-limit.")
}
