//! Changes of the routers that are cut across. The moment is short, so each script tries several.

use std::time::Duration;

use crescando_replication::{NodeId, Priority, Reconfiguration};
use crescando_simulation::Operation;
use tokio::time::sleep;

use crate::{QUIET, scenario, until};

const N1: NodeId = NodeId(1);
const N2: NodeId = NodeId(2);

#[test]
fn a_change_that_a_crash_left_half_done_is_finished() {
    for delay_ms in 0..24 {
        scenario(2, QUIET, async |cluster| {
            let third = cluster.add(true);
            until(cluster, |cluster| cluster.view().is_live(third)).await;
            sleep(Duration::from_millis(delay_ms)).await;
            cluster.crash(N1);
            cluster.start(N1);
            cluster.settle().await.unwrap();
            // While the first two routers must still have a majority of their own, this ends it.
            cluster.crash(N1);
            cluster.process(N2).submit(Operation::Announce, Priority::Ordinary, 0).await.unwrap();
        });
    }
}

#[test]
fn a_node_that_is_removed_while_it_becomes_a_router_leaves_a_majority() {
    for delay_ms in 0..4 {
        scenario(1, QUIET, async |cluster| {
            cluster.add(true);
            until(cluster, |cluster| cluster.view().is_live(N2)).await;
            sleep(Duration::from_millis(delay_ms)).await;
            cluster.process(N1).reconfigure(Reconfiguration::Remove(N2)).await.unwrap();
            sleep(Duration::from_secs(2)).await;
            cluster.process(N1).submit(Operation::Announce, Priority::Ordinary, 0).await.unwrap();
        });
    }
}
