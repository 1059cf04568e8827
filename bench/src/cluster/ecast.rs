//! E-Cast alone: three nodes in this process, over QUIC on loopback, with no database on top.
//!
//! Every node sends, and every message is delivered to all three. The engine only digests what it is
//! given, so that the run can check that all had the same messages in the same order.

use std::cell::{Cell, RefCell};
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use crescando_replication::{
    ClusterOptions, Cut, Engine, Export, Import, Node, Options, Origin, Position, Quic, Ranges,
    Reach, Route, Routing, Service, Task, Transport, View, whole_ring,
};
use futures::future::{BoxFuture, ready};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::NODES;
use super::nodes::new_secret;
use crate::load::{Rate, STUCK_LIMIT, WARM_UP_SHARE};
use crate::systems::temporary_directory;

pub const MESSAGE_BYTES: usize = 256;

/// The messages that each node has under way.
pub const IN_FLIGHT: usize = 256;

/// As a server has by default.
const CHECKPOINT_LOG_BYTES: u64 = 128 << 20;
const SETTLE_POLL: Duration = Duration::from_millis(20);

/// The rate of messages that were acknowledged, with the routers' log on disk or in memory.
pub async fn measure(is_durable: bool, window: Duration) -> Result<Rate> {
    let directory = temporary_directory()?;
    let (mut nodes, secret) = (Vec::new(), new_secret());
    let (mut join, mut digests) = (Vec::new(), Vec::new());
    for number in 0..NODES {
        let transport = Arc::new(Quic::bind("127.0.0.1:0", None, &secret)?);
        let address = transport.address();
        let options = Options {
            data_dir: is_durable.then(|| directory.path().join(number.to_string())),
            checkpoint_log_bytes: CHECKPOINT_LOG_BYTES,
            cluster: Some(ClusterOptions { join: join.clone(), ..ClusterOptions::new(transport) }),
        };
        let engine = Witness::default();
        digests.push(engine.0.clone());
        nodes.push(Node::start(options, Arc::new(Nothing), move |_| Ok(engine)).await?);
        join.push(address);
    }

    let timed = timeout(STUCK_LIMIT + 2 * window, multicast(&nodes, window)).await;
    for node in &nodes {
        node.shutdown().await?;
    }
    let (rate, sent) = timed.context("the nodes are stuck")??;
    let digests: Vec<_> = digests.iter().map(|digest| *digest.lock().expect(POISONED)).collect();
    let is_whole = digests.iter().all(|digest| *digest == Digest { messages: sent, ..digests[0] });
    ensure!(is_whole, "{sent} messages were acknowledged, but the nodes had {digests:?}");
    Ok(rate)
}

/// Also returns how many messages were sent in all, each of which every node has had by then.
async fn multicast(nodes: &[Node<Witness>], window: Duration) -> Result<(Rate, u64)> {
    let is_ready = |node: &Node<Witness>| {
        node.holds_everything() && node.view().is_settled() && node.view().routers.len() == NODES
    };
    while !nodes.iter().all(is_ready) {
        sleep(SETTLE_POLL).await;
    }

    let first = Instant::now() + window.mul_f64(WARM_UP_SHARE);
    let timed = first..first + window;
    let (sent, micros) = (Cell::new(0_u64), RefCell::new(Vec::new()));
    let closed_loop = async |node: &Node<Witness>| {
        while Instant::now() < timed.end {
            let mut message = vec![0; MESSAGE_BYTES];
            message[..8].copy_from_slice(&sent.replace(sent.get() + 1).to_le_bytes());
            let started = Instant::now();
            node.submit(message.into()).await?;
            let ended = Instant::now();
            let latency = u32::try_from((ended - started).as_micros()).unwrap_or(u32::MAX);
            micros.borrow_mut().extend(timed.contains(&ended).then_some(latency));
        }
        anyhow::Ok(())
    };
    let senders = nodes.iter().cycle().take(NODES * IN_FLIGHT);
    senders.map(&closed_loop).collect::<FuturesUnordered<_>>().try_collect::<()>().await?;
    for node in nodes {
        node.confirm().await?;
    }
    Ok((Rate::new(micros.take(), window), sent.get()))
}

/// Sends every message to the whole ring.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Broadcast;

impl Routing for Broadcast {
    fn route(&mut self, _: Position, _: Origin, message: &Bytes, _: &View) -> io::Result<Route> {
        let operation = Some((Reach::Groups(whole_ring()), message.clone()));
        Ok(Route { verdict: Bytes::new(), operation })
    }

    fn dismiss(&mut self, _: Position, _: Origin, _: bool) -> Option<Bytes> {
        None
    }

    fn welcome(&self) -> Bytes {
        Bytes::new()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Digest {
    messages: u64,
    /// Of all of them, in order.
    hash: u64,
}

const POISONED: &str = "digesting does not panic";

/// An engine that holds no data, and so has none to save or to migrate.
#[derive(Default)]
struct Witness(Arc<Mutex<Digest>>);

impl Engine for Witness {
    type Routing = Broadcast;
    type Outcome = ();
    type Cut = Nothing;
    type Export = Nothing;
    type Import = Nothing;

    fn apply(&mut self, tasks: Vec<Task>, _: Position) -> io::Result<Vec<()>> {
        let mut digest = self.0.lock().expect(POISONED);
        for task in &tasks {
            digest.messages += 1;
            digest.hash = xxh3_64_with_seed(&task.payload, digest.hash);
        }
        Ok(vec![(); tasks.len()])
    }

    fn reset(&mut self, _: Position, _: &[u8], _: &Ranges) -> io::Result<()> {
        Ok(())
    }

    fn retain(&mut self, _: Option<Position>) {}

    fn cut(&self) -> Nothing {
        Nothing
    }

    fn export(&self, _: &Ranges) -> Nothing {
        Nothing
    }

    fn import(&self) -> Nothing {
        Nothing
    }

    fn absorb(&mut self, _: Nothing) -> io::Result<()> {
        Ok(())
    }

    fn evict(&mut self, _: &Ranges) {}
}

/// The data of a [`Witness`], in each of the roles that data has.
struct Nothing;

impl Cut for Nothing {
    fn write(&self, _: &Path, stage: impl FnOnce(Vec<u8>) -> io::Result<()>) -> io::Result<()> {
        stage(Vec::new())
    }

    fn remove_unused(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}

impl Export for Nothing {
    fn piece(&self, _: u64) -> Option<Bytes> {
        None
    }
}

impl Import for Nothing {
    fn add(&mut self, _: Bytes) -> io::Result<()> {
        Ok(())
    }

    fn apply(&mut self, _: Vec<Task>) -> io::Result<()> {
        Ok(())
    }
}

impl Service for Nothing {
    fn read(&self, _: Ranges, _: Bytes) -> BoxFuture<'static, Option<Vec<Bytes>>> {
        ready(Some(Vec::new())).boxed()
    }

    fn sample(&self, _: Ranges) -> BoxFuture<'static, Option<Vec<(u64, u64)>>> {
        ready(Some(Vec::new())).boxed()
    }

    fn oldest_snapshot(&self) -> Option<Position> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A measurement fails unless every node has had every message, in one order.
    #[tokio::test]
    async fn three_nodes_digest_the_same_messages() {
        for is_durable in [false, true] {
            measure(is_durable, Duration::from_millis(200)).await.unwrap();
        }
    }
}
