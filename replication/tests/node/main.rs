//! Nodes with their real threads and files, over an engine that only remembers its messages.

mod alone;
mod files;
mod recorder;
mod three;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use bytes::Bytes;
use crescando_replication::{Answer, Error, Node, Options, Priority};
use futures::TryFutureExt;

use crate::recorder::{Probe, Recorder};

const NEVER: u64 = u64::MAX;

/// Submits a message, and gives its one outcome.
trait Record {
    async fn record(&self, message: Bytes) -> Result<usize, Error>;

    fn record_now(
        &self,
        message: Bytes,
        priority: Priority,
    ) -> impl Future<Output = Result<usize, Error>>;
}

impl Record for Node<Recorder> {
    async fn record(&self, message: Bytes) -> Result<usize, Error> {
        self.submit(message).await.map(only_outcome)
    }

    fn record_now(
        &self,
        message: Bytes,
        priority: Priority,
    ) -> impl Future<Output = Result<usize, Error>> {
        self.submit_now(message, priority).map_ok(only_outcome)
    }
}

fn only_outcome(answer: Answer<usize>) -> usize {
    let [outcome] = answer.outcomes.try_into().unwrap();
    outcome
}

async fn try_start(dir: Option<&Path>, bytes: u64) -> io::Result<(Node<Recorder>, Arc<Probe>)> {
    let data_dir = dir.map(Path::to_owned);
    recorder::start(Options { data_dir, checkpoint_log_bytes: bytes, cluster: None }).await
}

async fn start(dir: &Path, checkpoint_log_bytes: u64) -> (Node<Recorder>, Arc<Probe>) {
    try_start(Some(dir), checkpoint_log_bytes).await.unwrap()
}

fn message(number: usize) -> Bytes {
    format!("{number:0500}").into()
}

fn messages(count: usize) -> Vec<Bytes> {
    (0..count).map(message).collect()
}

/// All files that are ever read.
fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| !path.ends_with("spare"));
    let read = |path: PathBuf| match path.is_dir() {
        true => contents(&path),
        false => BTreeMap::from([(path.clone(), fs::read(path).unwrap())]),
    };
    paths.flat_map(read).collect()
}
