//! Leading: knowing that this node does, ordering what is proposed to it, and giving up.
//!
//! Openraft's leader stays one when it loses its majority, and only refuses writes until that is
//! back. Here a refusal is tried again, so that nothing overtakes it, and a leader that stays unheard
//! steps down. So a proposal is lost only with its term. Stepping down also frees the followers of a
//! leader that they can hear but not answer.

use std::io;
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use openraft::metrics::RaftServerMetrics;
use openraft::raft::VoteRequest;
use openraft::rt::WatchReceiver;
use tokio::sync::{mpsc, watch};
use tokio::task::coop::unconstrained;
use tokio::time::{sleep, timeout};

use super::types::{Raft, Types, Vote, log_id};
use crate::ecast::Submission;

/// How often a leader sends a heartbeat, and looks whether a majority has answered any since its last
/// look.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// After this many in vain it steps down. Counting looks forgives a pause of its own process.
const MAX_UNHEARD_LOOKS: u32 = 15;
const RETRY_DELAY: Duration = Duration::from_millis(10);

/// Submissions, and the term in which they were proposed.
pub(super) type Proposal = (u64, Vec<Submission>);

fn term_led(server: &RaftServerMetrics<Types>) -> Option<u64> {
    let leader = server.vote.leader_id;
    let leads = server.state.is_leader() && server.vote.committed && leader.voted_for == server.id;
    leads.then_some(leader.term)
}

/// Whether there are heartbeats to send, or an election to be ready for.
fn needs_clock(server: &RaftServerMetrics<Types>) -> bool {
    let (newest, committed) = (&server.membership_config, &server.committed_membership_config);
    match server.state.is_leader() {
        true => newest.nodes().any(|(id, _)| *id != server.id),
        false => newest.voter_ids().chain(committed.voter_ids()).any(|id| id == server.id),
    }
}

/// Keeps `leading` and Raft's clock up to date, until Raft stops.
pub(super) async fn supervise(raft: Raft, leading: watch::Sender<Option<u64>>) {
    let (mut server, mut unheard_looks, mut last_heard) = (raft.server_metrics(), 0, None);
    loop {
        let (term, needs_clock) = {
            let server = server.borrow_and_update();
            (term_led(&server), needs_clock(&server))
        };
        raft.runtime_config().tick(needs_clock);
        let is_news = leading.send_if_modified(|led| std::mem::replace(led, term) != term);
        if let Some(term) = term.filter(|_| is_news && needs_clock) {
            tracing::info!("this node now leads, in term {term}");
        }
        let changed = match term.filter(|_| needs_clock) {
            None => server.changed().await,
            Some(term) => match timeout(LOOK_INTERVAL, server.changed()).await {
                Ok(changed) => changed,
                Err(_) => {
                    // An answer counts however old it is, since this look may itself be late.
                    let heard = raft.metrics().borrow_watched().last_quorum_acked;
                    let is_heard = std::mem::replace(&mut last_heard, heard) < heard
                        || raft.voter_ids().eq([*raft.node_id()]);
                    unheard_looks = if is_heard { 0 } else { unheard_looks + 1 };
                    if unheard_looks >= MAX_UNHEARD_LOOKS {
                        step_down(&raft, term).await;
                    } else {
                        // It fails only if Raft has stopped.
                        let _ = raft.trigger().heartbeat().await;
                    }
                    continue;
                }
            },
        };
        unheard_looks = 0;
        if changed.is_err() {
            leading.send_replace(None);
            return;
        }
    }
}

/// Openraft has no call for this, so the node votes in the next term for one that does not stand. A
/// vote thrown away is always safe, and whoever wins that term is still followed.
async fn step_down(raft: &Raft, term: u64) {
    tracing::warn!("no majority of the routers answers, so this node no longer leads");
    let request = VoteRequest {
        vote: Vote::new(term + 1, !*raft.node_id()),
        last_log_id: Some(log_id(term + 1, 0)),
        leadership_transfer: true,
    };
    // It fails only if Raft has stopped.
    let _ = raft.vote(request).await;
}

/// Hands proposals to Raft in order, for as long as their term lasts. It ends when Raft does.
pub(super) async fn order(
    raft: Raft,
    mut proposals: mpsc::UnboundedReceiver<Proposal>,
    leading: watch::Receiver<Option<u64>>,
) {
    while let Some((mut term, mut submissions)) = proposals.recv().await {
        while let Ok((next_term, more)) = proposals.try_recv() {
            if next_term != term {
                (term, submissions) = (next_term, Vec::new());
            }
            submissions.extend(more);
        }
        while *leading.borrow() == Some(term) {
            match append(&raft, &submissions).await {
                Ok(true) => break,
                Ok(false) => sleep(RETRY_DELAY).await,
                Err(_) => return,
            }
        }
    }
}

/// Whether Raft has put the submissions in its log. It takes all of them or none.
async fn append(raft: &Raft, submissions: &[Submission]) -> io::Result<bool> {
    let results = raft.client_write_many(submissions.iter().cloned()).await;
    let mut results = results.map_err(io::Error::other)?;
    // Raft takes requests in order, so when it has answered this one, any refusal is in.
    raft.with_raft_state(|_| ()).await.map_err(io::Error::other)?;
    if let Some(Some(Ok(Err(_)))) = unconstrained(results.next()).now_or_never() {
        return Ok(false);
    }
    // Openraft warns of each result that nobody waits for.
    tokio::spawn(results.count());
    Ok(true)
}
