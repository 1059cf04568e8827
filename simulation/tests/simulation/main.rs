//! The quick share of the seeds, and scenarios that are written out.
//!
//! Every scenario ends as a seed does: the cluster must recover, and all checkers judge its history.
//! So a script asserts only that it has reached the situation it is about, and what is special there.

mod routers;
mod scale;
mod seeds;
mod traps;

use std::time::Duration;

use crescando_replication::{ClusterOptions, NodeId};
use crescando_simulation::{Cluster, Report, Settings, run_script};
use tokio::time::{sleep, timeout};

/// Three copies, no load, and a log that is never full.
const QUIET: Settings = Settings {
    replication_factor: 3,
    checkpoint_log_bytes: None,
    replace_after: ClusterOptions::REPLACE_AFTER,
    pause_ms: None,
};

/// Runs a script on a settled cluster of nodes that are numbered from 1.
fn scenario(nodes: usize, settings: Settings, script: impl AsyncFnOnce(&mut Cluster)) -> Report {
    let report = run_script(0, settings, async |cluster| {
        for _ in 0..nodes {
            cluster.add(false);
            cluster.settle().await.unwrap();
        }
        timeout(Duration::from_secs(120), script(cluster)).await.expect("the script is stuck");
    });
    assert!(report.violations.is_empty(), "{:#?}", report.violations);
    report
}

async fn until(cluster: &Cluster, test: impl Fn(&Cluster) -> bool) {
    while !test(cluster) {
        sleep(Duration::from_millis(1)).await;
    }
}

async fn until_suspected(cluster: &Cluster, node: NodeId) {
    until(cluster, |cluster| !cluster.view().is_live(node)).await;
}
