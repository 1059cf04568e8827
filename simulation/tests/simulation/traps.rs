//! Situations in which a simpler protocol would lose data, split its replicas, or read wrongly.

use std::time::Duration;

use crescando_replication::{Error, NodeId, Priority, Reconfiguration, Role};
use crescando_simulation::{Cluster, Event, KEYS, Kind, Operation, Reading, Settings, place};
use tokio::time::sleep;

use crate::{QUIET, scenario, until, until_suspected};

const N1: NodeId = NodeId(1);
const N2: NodeId = NodeId(2);
const N3: NodeId = NodeId(3);
const N4: NodeId = NodeId(4);
const LOG_BYTES: usize = 2 << 10;
const SMALL_LOG: Settings = Settings { checkpoint_log_bytes: Some(LOG_BYTES as u64), ..QUIET };

fn write_all() -> Operation {
    Operation::write(0..KEYS)
}

/// Writes twice as much as a full log holds.
async fn overfill_log(cluster: &Cluster, node: NodeId) -> Result<(), Error> {
    for _ in 0..8 {
        cluster.process(node).submit(write_all(), Priority::Ordinary, LOG_BYTES).await?;
    }
    Ok(())
}

#[test]
fn a_delivered_write_outlasts_a_power_cut_before_its_checkpoint() {
    let settings = Settings { replication_factor: 1, ..SMALL_LOG };
    let report = scenario(4, settings, async |cluster| {
        overfill_log(cluster, N1).await.unwrap();
        // This node is no router, so it has no log, and it applies what it cannot save.
        cluster.stall(N4, Duration::from_secs(2));
        cluster.process(N1).submit(write_all(), Priority::Ordinary, LOG_BYTES).await.unwrap();
        sleep(Duration::from_secs(1)).await;
        cluster.nodes().into_iter().for_each(|node| cluster.crash(node));
    });
    assert_eq!(report.coverage.count(Kind::Restore), 4);
    assert_eq!(report.coverage.count(Kind::Refill), 0);
}

#[test]
fn a_full_log_refuses_writes_rather_than_drop_what_an_only_copy_needs() {
    let settings = Settings { replication_factor: 1, ..SMALL_LOG };
    scenario(4, settings, async |cluster| {
        cluster.crash(N4);
        until_suspected(cluster, N4).await;
        let process = cluster.process(N1);
        let refusal = loop {
            if let Err(error) = process.submit(Operation::Announce, Priority::Ordinary, 500).await {
                break error;
            }
        };
        assert!(matches!(&refusal, Error::LogFull { cause } if cause.contains("n4")), "{refusal}");
        process.submit(Operation::Announce, Priority::Urgent, 0).await.unwrap();
        let read = process.read(Reading::default()).await;
        assert_eq!(read, Err(Error::NoReplica { nodes: "n4".into() }));
        let removal = process.reconfigure(Reconfiguration::Remove(N4)).await;
        assert!(matches!(removal, Err(Error::Refused { .. })), "{removal:?}");
    });
}

#[test]
fn a_node_behind_the_log_is_refilled_and_keeps_its_old_data_until_then() {
    let report = scenario(3, SMALL_LOG, async |cluster| {
        overfill_log(cluster, N1).await.unwrap();
        cluster.process(N3).checkpoint().await.unwrap();
        cluster.crash(N3);
        overfill_log(cluster, N1).await.unwrap();
        assert!(cluster.view().keyspace.held_by(N3).is_empty());

        // It is welcomed with nothing, is asked for a checkpoint, and crashes before it has a copy.
        cluster.start(N3);
        until(cluster, |it| {
            it.process(N3).view().members[&N3].incarnation == it.view().members[&N3].incarnation
                && it.view().is_live(N3)
        })
        .await;
        cluster.network.isolate("n3");
        cluster.process(N3).checkpoint().await.unwrap();
        cluster.crash(N3);
    });
    let restored = report.history.iter().filter_map(|record| match &record.event {
        Event::Restored(state) if record.run.node == N3 => Some(state.values.len()),
        _ => None,
    });
    assert_eq!(restored.collect::<Vec<_>>(), [usize::from(KEYS); 2]);
    assert!(report.coverage.count(Kind::Refill) > 0);
    assert!(report.coverage.count(Kind::SnapshotInstalled) > 0);
}

#[test]
fn a_copy_that_is_not_yet_on_disk_releases_no_other() {
    scenario(1, Settings { replication_factor: 1, ..QUIET }, async |cluster| {
        cluster.process(N1).write(write_all()).await.unwrap();
        cluster.add(false);
        until(cluster, |it| it.has_seen(|it| matches!(it.event, Event::Absorbed { .. }))).await;
        cluster.stall(N2, Duration::from_secs(2));
        sleep(Duration::from_secs(1)).await;
        assert!(cluster.view().keyspace.held_by(N2).is_empty());
        cluster.crash(N2);
    });
}

#[test]
fn a_write_that_is_overtaken_by_an_expansion_finds_the_new_replicas() {
    scenario(4, Settings { replication_factor: 2, ..QUIET }, async |cluster| {
        let standby = cluster.add(true);
        cluster.settle().await.unwrap();
        let (sender, leader) = (cluster.process(N4), cluster.address(cluster.leader().unwrap()));
        cluster.network.cut("n4", &leader);
        let expand = async {
            until_suspected(cluster, N4).await;
            let result = cluster.process(N2).reconfigure(Reconfiguration::Activate(standby)).await;
            let view = cluster.view();
            cluster.network.heal();
            result.map(|()| view)
        };
        let (written, view) = tokio::join!(sender.write(write_all()), expand);
        let view = view.unwrap();
        assert!(!view.keyspace.held_by(standby).is_empty());
        assert!(written.unwrap() > view.position);
    });
}

#[test]
fn a_replica_that_was_sent_nothing_is_read_after_a_watermark() {
    scenario(4, Settings { replication_factor: 1, ..QUIET }, async |cluster| {
        let share = cluster.view().keyspace.held_by(N4);
        let (own, others): (Vec<_>, _) = (0..KEYS).partition(|key| share.contains(&place(*key)));
        let reader = cluster.process(N1);
        let position = reader.write(Operation::write(others)).await.unwrap();
        assert!(reader.read(Reading::default()).await.unwrap() >= position);

        // It must not take silence for a lack of writes.
        cluster.network.set_loss(0.1);
        for _ in 0..20 {
            let notice = Operation::Touch { keys: own.clone(), nodes: Vec::new() };
            let position = reader.write(notice).await.unwrap();
            let read = reader.read(Reading::default()).await;
            assert!(read.is_err() || read.unwrap() >= position);
        }
    });
}

#[test]
fn an_old_snapshot_is_kept_by_all_nodes_and_moves_with_its_ranges() {
    let settings = Settings { replication_factor: 1, pause_ms: Some(100), ..SMALL_LOG };
    scenario(3, settings, async |cluster| {
        let reader = cluster.process(N2);
        let slowly = Reading { delay: Duration::from_secs(3), ..Reading::default() };
        let (read, ()) = tokio::join!(reader.read(slowly), async {
            sleep(Duration::from_millis(500)).await;
            cluster.process(N1).write(write_all()).await.unwrap();
            cluster.add(false);
            cluster.settle().await.unwrap();
        });
        assert!(read.unwrap() < cluster.view().position);
    });
}

#[test]
fn a_restart_too_fast_to_be_noticed_still_ends_the_incarnation() {
    let report = scenario(4, Settings { pause_ms: Some(50), ..QUIET }, async |cluster| {
        for node in [N4, N2, N1] {
            cluster.process(node).write(write_all()).await.unwrap();
            let before = cluster.view().members[&node].incarnation;
            cluster.crash(node);
            cluster.settle().await.unwrap();
            assert!(cluster.view().members[&node].incarnation > before);
        }
    });
    assert!(report.coverage.count(Kind::Dismissal) >= 3);
}

#[test]
fn a_node_that_lost_its_disk_returns_as_another_and_takes_over() {
    scenario(3, Settings { pause_ms: Some(100), ..SMALL_LOG }, async |cluster| {
        let address = cluster.destroy(N1);
        let heir = cluster.add_at(address, false);
        until(cluster, |it| it.view().members.keys().eq(&[N2, N3, heir])).await;
    });
}

#[test]
fn a_standby_replaces_a_node_that_stays_dead_which_then_returns_as_a_standby() {
    let settings = Settings { replace_after: Duration::from_secs(2), pause_ms: Some(200), ..QUIET };
    scenario(3, settings, async |cluster| {
        let standby = cluster.add(true);
        cluster.settle().await.unwrap();
        cluster.crash(N1);
        until(cluster, |it| it.view().members.keys().eq(&[N2, N3, standby])).await;
        cluster.settle().await.unwrap();
        assert_eq!(cluster.view().members[&N1].role, Role::Standby);
    });
}

#[test]
fn a_leader_that_is_cut_off_serves_no_stale_read() {
    scenario(3, QUIET, async |cluster| {
        let old = cluster.process(cluster.leader().unwrap());
        let other = cluster.process(if old.id() == N2 { N3 } else { N2 });
        cluster.network.isolate(&cluster.address(old.id()));
        let (lost, written) = tokio::join!(old.write(write_all()), other.write(write_all()));
        assert!(matches!(lost, Err(Error::OutcomeUnknown { .. })), "{lost:?}");
        written.unwrap();
        assert_eq!(old.read(Reading::default()).await, Err(Error::NoMajority));
        assert_eq!(old.write(write_all()).await, Err(Error::NoMajority));
    });
}
