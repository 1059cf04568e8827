//! The machine: what it is, for sizing the peers and for the report, and how to quiet its disk.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use tokio::process::Command;

use crate::systems::{output_of, proc_number};

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub fn memory_bytes() -> Result<u64> {
    let kibibytes = proc_number(Path::new("/proc/meminfo"), "MemTotal:");
    Ok(kibibytes.context("cannot read /proc/meminfo: the benchmark needs Linux")? * 1024)
}

/// One line on the hardware. It names the file system of `data`, since a flush to `tmpfs` is free.
pub async fn describe(data: &Path) -> Result<String> {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
    let field = |name| {
        let line = cpuinfo.lines().find(|line| line.starts_with(name))?;
        Some(line.split_once(':')?.1.trim())
    };
    let model = field("model name").unwrap_or(std::env::consts::ARCH);
    let flags: Vec<&str> = field("flags").unwrap_or("").split(' ').collect();
    let vectors = [("avx512bw", " with AVX-512"), ("avx2", " with AVX2")]
        .into_iter()
        .find_map(|(flag, text)| flags.contains(&flag).then_some(text));
    let file_system = output_of(Command::new("df").arg("--output=fstype").arg(data)).await?;
    Ok(format!(
        "{} cores of {model}{}, {:.0} GiB of memory, Linux {}, data on {}",
        cores(),
        vectors.unwrap_or(""),
        memory_bytes()? as f64 / f64::from(1 << 30),
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
        file_system.lines().last().unwrap_or("").trim(),
    ))
}

/// Writes out what earlier steps left in the kernel's cache, which would otherwise compete with
/// what is timed next.
pub async fn flush_file_system(file: &Path) -> Result<()> {
    output_of(Command::new("sync").arg("--file-system").arg(file)).await.map(drop)
}
