//! The real binary as a child process, which is killed when its handle is dropped.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio_postgres::{Client, NoTls};

/// Only so that a server that hangs fails its test.
const PATIENCE: Duration = Duration::from_secs(120);

/// The command that runs a server on a free port. `wrapper` is a program that runs it in its own
/// process, with its arguments, or is empty.
pub fn command(wrapper: &[&str], data_dir: &Path, checkpoint_log_bytes: u64) -> Command {
    let words = [wrapper, &[env!("CARGO_BIN_EXE_crescando")]].concat();
    let mut command = Command::new(words[0]);
    command
        .args(&words[1..])
        .args(["serve", "--listen", "127.0.0.1:0", "--data-dir"])
        .arg(data_dir)
        .args(["--checkpoint-log-size", &checkpoint_log_bytes.to_string()])
        .stdin(Stdio::null())
        .stderr(Stdio::piped())
        .kill_on_drop(true);
    command
}

pub struct Server {
    child: Child,
    pub address: SocketAddr,
    /// What it printed before it began to listen.
    pub greeting: String,
}

impl Server {
    /// Fails with all that the server printed, if it exits instead of listening.
    pub async fn start(data_dir: &Path, checkpoint_log_bytes: u64) -> Result<Self, String> {
        Self::run(command(&[], data_dir, checkpoint_log_bytes)).await
    }

    /// As [`Self::start`], with a [`command`].
    pub async fn run(mut command: Command) -> Result<Self, String> {
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let mut greeting = String::new();
        while let Some(line) = patiently(lines.next_line()).await.unwrap() {
            if let Some((_, rest)) = line.split_once("listening on ") {
                let address = rest.split_whitespace().next().unwrap().parse().unwrap();
                tokio::spawn(async move {
                    while let Ok(Some(line)) = lines.next_line().await {
                        eprintln!("server: {line}");
                    }
                });
                return Ok(Self { child, address, greeting });
            }
            greeting += &(line + "\n");
        }
        let status = patiently(child.wait()).await.unwrap();
        assert!(status.code().is_some_and(|code| code != 0), "{status}: {greeting}");
        assert!(!greeting.contains("panicked"), "{greeting}");
        Err(greeting)
    }

    pub async fn connect(&self) -> Client {
        let config =
            format!("host={} port={} user=postgres", self.address.ip(), self.address.port());
        let (client, connection) = tokio_postgres::connect(&config, NoTls).await.unwrap();
        tokio::spawn(connection);
        client
    }

    pub fn process_id(&self) -> u32 {
        self.child.id().unwrap()
    }

    /// Sends `SIGKILL` to a server that must still be running.
    pub async fn kill(mut self) {
        assert_eq!(self.child.try_wait().unwrap(), None, "the server ended by itself");
        self.child.kill().await.unwrap();
    }

    /// Sends `SIGTERM`, and waits for a clean exit.
    pub async fn terminate(mut self) {
        let command = format!("kill -TERM {}", self.process_id());
        assert!(Command::new("sh").args(["-c", &command]).status().await.unwrap().success());
        assert!(patiently(self.child.wait()).await.unwrap().success());
    }
}

pub async fn patiently<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, work).await.expect("the server hangs")
}
