//! Changing who the routers are.
//!
//! A new router first follows the log without a vote, so that the majority never waits for a copy.
//! Then one joint consensus replaces the whole set. Each step starts from what the log says, so a
//! change that was cut short, here or under another leader, is finished or undone by the next.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use openraft::rt::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode, LogIdOptionExt, Membership};
use tokio::time::{Instant, sleep, timeout};

use super::types::Raft;

/// How long a step may go without progress.
const PATIENCE: Duration = Duration::from_secs(5);
const LOOK_INTERVAL: Duration = Duration::from_millis(10);
/// A new router has caught up once it has all that the leader had this long ago.
const MAX_LAG: Duration = Duration::from_millis(500);

pub(super) async fn set(raft: &Raft, routers: BTreeSet<u64>) -> io::Result<()> {
    let mut now = settled(raft).await?;
    if now.get_joint_config().len() > 1 {
        now = change(raft, ChangeMembers::AddVoterIds(BTreeSet::new())).await?;
    }
    let new: BTreeSet<u64> = &routers - &now.voter_ids().collect();
    if new.iter().any(|id| now.get_node(id).is_none()) {
        let learners = new.iter().map(|id| (*id, EmptyNode {})).collect();
        now = change(raft, ChangeMembers::AddNodes(learners)).await?;
    }
    let caught_up = catch_up(raft, &new).await;
    if caught_up.is_ok() && !now.voter_ids().eq(routers.iter().copied()) {
        // Strays go first, since this node may not lead afterwards.
        drop_learners(raft, &now, &routers).await?;
        return change(raft, ChangeMembers::ReplaceAllVoters(routers)).await.map(drop);
    }
    caught_up.and(drop_learners(raft, &now, &BTreeSet::new()).await)
}

type Members = Membership<u64, EmptyNode>;

/// The membership, once no change of it waits to be committed.
async fn settled(raft: &Raft) -> io::Result<Members> {
    let mut server = raft.server_metrics();
    let settled = server.wait_until(|server| {
        !server.state.is_leader() || server.membership_config == server.committed_membership_config
    });
    match timeout(PATIENCE, settled).await.map_err(|_| no_majority())? {
        Ok(server) if server.state.is_leader() => Ok(server.membership_config.membership().clone()),
        _ => Err(not_leading()),
    }
}

async fn change(raft: &Raft, change: ChangeMembers<u64, EmptyNode>) -> io::Result<Members> {
    // A leader that has removed itself stays on for a moment, and openraft does not expect this of it.
    if raft.voter_ids().all(|id| id != *raft.node_id()) {
        return Err(not_leading());
    }
    let changed = timeout(PATIENCE, raft.change_membership(change, false)).await;
    let response = changed.map_err(|_| no_majority())?.map_err(io::Error::other)?;
    Ok(response.membership.expect("the entry is a membership"))
}

async fn drop_learners(raft: &Raft, now: &Members, but: &BTreeSet<u64>) -> io::Result<()> {
    let learners: BTreeSet<u64> = now.learner_ids().filter(|id| !but.contains(id)).collect();
    if !learners.is_empty() {
        change(raft, ChangeMembers::RemoveNodes(learners)).await?;
    }
    Ok(())
}

/// Goes in rounds, each to where the log ended at its start, until one is short.
async fn catch_up(raft: &Raft, learners: &BTreeSet<u64>) -> io::Result<()> {
    // The end of the leader's log, and of the shortest among the learners'.
    let look = || {
        let metrics = raft.metrics();
        let metrics = metrics.borrow_watched();
        let matched = metrics.replication.as_ref().ok_or_else(not_leading)?;
        let end = metrics.last_log_index.map_or(0, |last| last + 1);
        let ends = learners.iter().map(|id| matched.get(id).copied().flatten().next_index());
        io::Result::Ok((end, ends.min().unwrap_or(end)))
    };
    loop {
        let ((target, mut reached), start) = (look()?, Instant::now());
        let mut deadline = start + PATIENCE;
        while reached < target {
            sleep(LOOK_INTERVAL).await;
            let (_, now) = look()?;
            if now > reached {
                (reached, deadline) = (now, Instant::now() + PATIENCE);
            } else if Instant::now() > deadline {
                return Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    "a new router does not answer",
                ));
            }
        }
        if start.elapsed() <= MAX_LAG {
            return Ok(());
        }
    }
}

fn not_leading() -> io::Error {
    io::Error::other("this node does not lead")
}

fn no_majority() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "no majority of the routers answers")
}
