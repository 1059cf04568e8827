//! Progress: what a cluster must do once faults have stopped.
//!
//! An operator helps only as a real one would have to, by starting machines and by removing the nodes
//! that are gone for good.

use std::time::Duration;

use crescando_replication::{Priority, Reconfiguration, Role};
use futures::future::try_join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::history::{Event, Outlook};
use crate::{Cluster, KEYS, Operation, Process, Reading};

/// For each step of a recovery, in simulated time.
const DEADLINE: Duration = Duration::from_secs(25);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A suspicion that was raised just before the faults stopped has taken effect within this time.
const STEADY_FOR: Duration = Duration::from_millis(1200);

pub(crate) async fn run(cluster: &mut Cluster) {
    cluster.note("faults stop".into());
    cluster.network.heal();
    cluster.network.set_loss(0.0);
    cluster.network.set_delay(Cluster::DELAY);
    if let Err(reason) = recover(cluster).await {
        cluster.witness().record(Event::Stuck(reason));
    }
}

async fn recover(cluster: &mut Cluster) -> Result<(), String> {
    // It must get there under load, and then answer all that was asked.
    cluster.settle().await?;
    cluster.unload();
    wait_for(cluster, STEADY_FOR, async |cluster| match cluster.busy_node() {
        Some(node) => Err(format!("a client of n{} has had no answer", node.0)),
        None => cluster.tend().await,
    })
    .await?;
    drop_log(cluster).await?;

    let serving = try_join_all(cluster.processes().map(|process| serve(process)));
    timeout(DEADLINE, serving).await.map_err(|_| "an operation has had no answer")??;
    for process in cluster.processes() {
        let read = timeout(DEADLINE, process.read(Reading::default())).await;
        read.map_err(|_| "a read has had no answer")?.map_err(|error| error.to_string())?;
        let (share, state) = (process.view().keyspace.held_by(process.id()), process.shelf.state());
        process.witness.record(Event::Rested { share, state });
    }
    Ok(())
}

impl Cluster {
    /// Starts every machine, and waits until all are live members with their shares.
    pub async fn settle(&mut self) -> Result<(), String> {
        wait_for(self, Duration::ZERO, Self::tend).await
    }

    /// Does an operator's round, and says what is still amiss.
    async fn tend(&mut self) -> Result<(), String> {
        self.reap();
        self.rescue_strays();
        let nodes = self.nodes();
        nodes.iter().for_each(|node| self.start(*node));
        let (view, leader) = (self.view(), self.leader());
        let amiss =
            |what: &str| Err(format!("{what}: {:?}", Outlook { leader, view: view.clone() }));
        let Some(leader) = leader else { return amiss("there is no leader") };
        let mut gone = view.members.iter().filter(|(node, _)| !nodes.contains(node));
        if let Some((node, _)) = gone.find(|(_, it)| !matches!(it.role, Role::Leaving { .. })) {
            let leader = self.process(leader);
            let removal = timeout(DEADLINE, leader.reconfigure(Reconfiguration::Remove(*node)));
            return amiss(&format!("removing n{} gave {:?}", node.0, removal.await));
        }
        let active = view.members.values().filter(|member| member.role == Role::Active).count();
        let copies = self.settings.replication_factor.min(active);
        let is_following = |process: &Process| {
            process.node.incarnation().is_some()
                && process.node.leader() == Some(leader)
                && process.view().position == view.position
        };
        if !view.members.keys().eq(&nodes) {
            amiss(&format!("the members should be {nodes:?}"))
        } else if !view.is_settled() {
            amiss("ranges or nodes are still on their way")
        } else if view.keyspace.groups().iter().any(|it| it.replicas.holders.len() != copies) {
            amiss(&format!("a range does not have {copies} copies"))
        } else if view.routers.len() != nodes.len().min(3) {
            amiss("the number of routers is wrong")
        } else if let Some(process) = self.processes().find(|process| !is_following(process)) {
            amiss(&format!("n{} does not follow", process.id().0))
        } else {
            Ok(())
        }
    }
}

/// Waits until a test has passed for some time on end.
async fn wait_for(
    cluster: &mut Cluster,
    steady_for: Duration,
    test: impl AsyncFn(&mut Cluster) -> Result<(), String>,
) -> Result<(), String> {
    let (deadline, mut passing_since) = (Instant::now() + DEADLINE, None);
    loop {
        match test(cluster).await {
            Ok(()) if passing_since.get_or_insert(Instant::now()).elapsed() >= steady_for => {
                return Ok(());
            }
            Ok(()) => {}
            Err(reason) if Instant::now() > deadline => return Err(reason),
            Err(_) => passing_since = None,
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// Has the routers drop all of the log so far: by one long message, or else on request.
async fn drop_log(cluster: &mut Cluster) -> Result<(), String> {
    let leader = cluster.process(cluster.leader().ok_or("the leader has fallen")?);
    let log_bytes = cluster.settings.checkpoint_log_bytes;
    let fill = async {
        let ballast_bytes = log_bytes.unwrap_or(0) as usize;
        let position = leader.submit(Operation::Announce, Priority::Urgent, ballast_bytes).await?;
        match log_bytes {
            Some(_) => Ok((position, Vec::from_iter(leader.view().routers.clone()))),
            None => leader.checkpoint().await.map(|()| (position, vec![leader.id()])),
        }
    };
    let filled = timeout(DEADLINE, fill).await.map_err(|_| "the leader does not answer")?;
    let (position, routers) = filled.map_err(|error| format!("the leader says: {error}"))?;
    wait_for(cluster, Duration::ZERO, async |cluster| {
        let has_dropped = |router| {
            cluster.has_seen(|record| match record.event {
                Event::Compacted(at) | Event::SnapshotLoaded(at) => {
                    record.run.node == router && at >= position
                }
                _ => false,
            })
        };
        let late = routers.iter().find(|router| !has_dropped(**router));
        late.map_or(Ok(()), |late| Err(format!("n{} keeps the log before {position}", late.0)))
    })
    .await
}

async fn serve(process: &Process) -> Result<(), String> {
    let operations = async {
        process.write(Operation::write(0..KEYS)).await?;
        process.read(Reading::default()).await
    };
    operations.await.map(drop).map_err(|error| format!("n{} says: {error}", process.id().0))
}
