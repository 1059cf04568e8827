//! Transactions that meet: the classic anomalies, waiting, and changes of the schema.
//!
//! Each scenario in `scenarios/` is a script for up to three connections to the real binary, with
//! the outcome of each step; `script` has the format. It runs at each isolation level, with and
//! without the direct path. It runs again on five nodes in this process, with each connection at
//! another node. The outcomes are PostgreSQL 15's unless they say otherwise. To prove that,
//! name a scratch server that trusts the user `postgres`:
//!
//! ```text
//! CRESCANDO_TEST_POSTGRES=127.0.0.1:5432 cargo test --workspace --test isolation
//! ```

#[path = "../../sqllogictest/tests/nodes/mod.rs"]
mod nodes;
mod play;
mod script;
#[path = "../crash/server.rs"]
#[expect(dead_code, reason = "these tests start a server, and never kill one")]
mod server;

use std::net::SocketAddr;

use futures::future::join_all;

use crate::nodes::{Nodes, runtime};
use crate::play::{Stage, Target};
use crate::script::Level;
use crate::server::Server;

/// Large enough that no checkpoint is taken.
const CHECKPOINT_LOG_BYTES: u64 = 1 << 30;

/// With three copies, each of five nodes lacks some of the rows.
const PARTITIONED: usize = 5;

async fn check(text: &str) {
    if let Ok(address) = std::env::var("CRESCANDO_TEST_POSTGRES") {
        let address = address.parse().expect("CRESCANDO_TEST_POSTGRES is an IP address and a port");
        return check_on(&[address], &[Target::Postgres], text).await;
    }
    let directory = tempfile::tempdir().unwrap();
    let server = Server::start(directory.path(), CHECKPOINT_LOG_BYTES).await.unwrap();
    let targets = [true, false].map(|direct| Target::Crescando { direct });
    check_on(&[server.address], &targets, text).await;
    server.terminate().await;

    let nodes = Nodes::start(PARTITIONED).await.unwrap();
    check_on(&nodes.addresses(), &targets, text).await;
    nodes.stop().await.unwrap();
}

async fn check_on(nodes: &[SocketAddr], targets: &[Target], text: &str) {
    let mut failures = Vec::new();
    for scenario in script::parse(text) {
        let at_each_level = |&target| Level::ALL.map(|level| Stage { nodes, target, level });
        let runs = targets.iter().flat_map(at_each_level).map(|stage| stage.check(&scenario));
        failures.extend(join_all(runs).await.into_iter().filter_map(Result::err));
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

#[test]
fn anomalies() {
    runtime().unwrap().block_on(check(include_str!("scenarios/anomalies.txt")));
}

#[test]
fn keys() {
    runtime().unwrap().block_on(check(include_str!("scenarios/keys.txt")));
}

#[test]
fn locks() {
    runtime().unwrap().block_on(check(include_str!("scenarios/locks.txt")));
}

#[test]
fn schema() {
    runtime().unwrap().block_on(check(include_str!("scenarios/schema.txt")));
}

#[test]
fn rechecks() {
    runtime().unwrap().block_on(check(include_str!("scenarios/rechecks.txt")));
}
