//! DuckDB or ClickHouse, inside the Python process of `embedded_driver.py`, which describes the requests.
//!
//! The statements of a trial are written and handed over beforehand, and the driver times them
//! itself, so the system pays for no socket and no pipe.

use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, anyhow};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{ChildStdin, ChildStdout};

use super::Answer;
use super::process::{Process, temporary_directory};
use crate::load::{Samples, Trial};
use crate::machine::cores;
use crescando_ticket::{Statements, Stream};

const DRIVER: &str = include_str!("../../embedded_driver.py");

/// The driver is handed statements for this rate, and fails the run if the system uses them up.
const MAX_STATEMENTS_PER_CORE_SECOND: f64 = 5_000.0;

pub struct Embedded {
    requests: ChildStdin,
    replies: BufReader<ChildStdout>,
    pub process: Process,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Reply<T> {
    Ok(T),
    Error(String),
}

impl Embedded {
    pub fn start(python: &Path, package: &str) -> Result<Embedded> {
        let directory = temporary_directory()?;
        let database = directory.path().join("bench");
        let mut process = Process::spawn(python, "KILL", directory, |command| {
            command.args(["-I", "-c", DRIVER, package]).arg(database);
            command.stdin(Stdio::piped()).stdout(Stdio::piped())
        })?;
        let requests = ChildStdin::from_std(process.child.stdin.take().expect("it is piped"))?;
        let replies = ChildStdout::from_std(process.child.stdout.take().expect("it is piped"))?;
        Ok(Embedded { requests, replies: BufReader::new(replies), process })
    }

    pub async fn query(&mut self, sql: &str) -> Result<Answer> {
        self.call(&format!("{}\n", json!({ "query": sql }))).await
    }

    pub async fn drive(&mut self, trial: &Trial, statements: &mut Statements) -> Result<Samples> {
        let seconds = (trial.warm_up() + trial.window).as_secs_f64();
        let closed = (seconds * MAX_STATEMENTS_PER_CORE_SECOND) as usize * cores();
        let write_rate = if trial.writers() > 0 { trial.write_rate } else { 0 };
        let paced = (seconds * f64::from(write_rate)).ceil() as usize;
        let header = json!({ "trial": {
            "connections": trial.connections,
            "writers": trial.writers(),
            "write_rate": write_rate,
            "warm_up_seconds": trial.warm_up().as_secs_f64(),
            "window_seconds": trial.window.as_secs_f64(),
            "closed_statements": closed,
            "paced_statements": paced,
        }});
        let mut request = format!("{header}\n");
        for (stream, count) in [(trial.mix.stream(), closed), (Stream::Writes, paced)] {
            request.extend((0..count).map(|_| statements.next(stream) + "\n"));
        }
        self.call(&request).await
    }

    async fn call<T: DeserializeOwned>(&mut self, request: &str) -> Result<T> {
        self.requests.write_all(request.as_bytes()).await.context("the driver stopped")?;
        let mut reply = String::new();
        self.replies.read_line(&mut reply).await?;
        match serde_json::from_str(&reply).context("the driver gave no reply")? {
            Reply::Ok(value) => Ok(value),
            Reply::Error(message) => Err(anyhow!(message)),
        }
    }
}
