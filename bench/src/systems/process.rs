//! Child processes that never outlive the benchmark.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

const START_LIMIT: Duration = Duration::from_secs(60);
const START_POLL: Duration = Duration::from_millis(50);
const LOG_TAIL_LINES: usize = 20;

/// A system's process and the directory of its files. Dropping it ends one and removes the other.
pub struct Process {
    pub child: Child,
    stop_signal: &'static str,
    log: PathBuf,
    pub directory: Arc<TempDir>,
}

impl Process {
    /// Starts `program` with the arguments that `configure` gives it. It is sent `stop_signal` when
    /// dropped, or by the kernel if this process is killed first.
    pub fn spawn(
        program: &Path,
        stop_signal: &'static str,
        directory: impl Into<Arc<TempDir>>,
        configure: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Result<Process> {
        let (mut command, directory) = (Command::new("setpriv"), directory.into());
        command.args(["--pdeathsig", stop_signal, "--"]).arg(program);
        // A group of its own keeps Ctrl-C from it: it is stopped in order, by its owner.
        configure(command.process_group(0).stdin(Stdio::null()).stdout(Stdio::null()));
        let log = directory.path().join("stderr.log");
        let child = command.stderr(File::create(&log)?).spawn();
        let child = child.context("cannot run setpriv, which is part of util-linux")?;
        Ok(Process { child, stop_signal, log, directory })
    }

    /// Waits for a line of the log that holds `marker`, and returns what follows the marker.
    pub async fn wait_for_log(&mut self, marker: &str) -> Result<String> {
        let started = Instant::now();
        loop {
            let log = fs::read_to_string(&self.log)?;
            if let Some((rest, _)) = log.split_once(marker).and_then(|(_, on)| on.split_once('\n'))
            {
                return Ok(rest.to_owned());
            }
            if let Some(status) = self.child.try_wait()? {
                bail!("it stopped with {status}:\n{}", self.log_tail());
            }
            ensure!(started.elapsed() < START_LIMIT, "it is not ready:\n{}", self.log_tail());
            tokio::time::sleep(START_POLL).await;
        }
    }

    pub fn log_tail(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<&str> = log.lines().collect();
        lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n")
    }

    /// How long its threads have run.
    pub fn processor_time(&self) -> Result<Duration> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.id()))?.flatten();
        let nanos = threads.filter_map(|thread| proc_number(&thread.path().join("schedstat"), ""));
        Ok(Duration::from_nanos(nanos.sum()))
    }

    /// The resident memory of the process and its children, in which a shared page counts once.
    pub fn memory_bytes(&self) -> Result<u64> {
        let id = u64::from(self.child.id());
        let resident = |process: &Path| proc_number(&process.join("smaps_rollup"), "Pss:");
        let own = resident(&Path::new("/proc").join(id.to_string()));
        let children = fs::read_dir("/proc")?
            .filter_map(|entry| Some(entry.ok()?.path()))
            .filter(|process| proc_number(&process.join("status"), "PPid:") == Some(id))
            .filter_map(|process| resident(&process));
        Ok((own.context("cannot read the process's memory")? + children.sum::<u64>()) * 1024)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once a process has been waited for, its id may belong to another.
        if !matches!(self.child.try_wait(), Ok(None)) {
            return;
        }
        let kill = format!("kill -s {} {}", self.stop_signal, self.child.id());
        if !Command::new("sh").args(["-c", &kill]).status().is_ok_and(|status| status.success()) {
            let _ = self.child.kill();
        }
        let _ = self.child.wait();
    }
}

pub fn temporary_directory() -> Result<TempDir> {
    TempDir::with_prefix("crescando-bench-").context("cannot make a temporary directory")
}

/// Runs a short-lived command, which must succeed, and returns its trimmed output.
pub async fn output_of(command: &mut tokio::process::Command) -> Result<String> {
    let program = command.as_std().get_program().display().to_string();
    let output = command.stdin(Stdio::null()).kill_on_drop(true).output().await;
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program} stopped with {}:\n{errors}", output.status);
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

/// The number after `label` in a file of `/proc`.
pub fn proc_number(file: &Path, label: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}
