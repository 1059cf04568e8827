//! Waiting for other transactions. Applying never waits, so the client's node does.
//!
//! A wait is logged for two reasons. The routers refuse the one that closes a cycle. And a node hears
//! of a transaction's end only if it runs it, holds rows that it touched, or is known to wait for it.

use std::time::Duration;

use crescando_replication::Priority;
use crescando_storage::{Error, Position, Result, SqlState, TransactionId};

use super::Statement;
use crate::incarnation::incarnation_of;
use crate::message::Message;
use crate::reply::{Reply, Verdict};
use crate::routing::locks::{Mode, Resource};

/// A wait whose end this node will hear of anyway is logged once it has lasted this long. Most are
/// shorter, and cost no message.
const DEADLOCK_CHECK_DELAY: Duration = Duration::from_millis(20);

impl Statement {
    /// Returns once sending a blocked message again can get further.
    pub(super) async fn wait_for(&self, blocked: &Reply) -> Result<()> {
        match &blocked.verdict {
            Verdict::Blocked(blockers) => self.wait(blockers.clone(), blocked.position, true).await,
            _ => self.wait_for_ends(blocked.blockers(), blocked.position).await,
        }
    }

    /// Returns once each of the transactions that held rows or keys at `since` has ended or undone
    /// something. It may return earlier, so the caller must look again.
    pub(super) async fn wait_for_ends(
        &self,
        blockers: Vec<TransactionId>,
        since: Position,
    ) -> Result<()> {
        let own = self.database().incarnation();
        let are_local = blockers.iter().all(|blocker| Some(incarnation_of(*blocker)) == own);
        self.wait(blockers, since, are_local).await
    }

    async fn wait(
        &self,
        blockers: Vec<TransactionId>,
        since: Position,
        is_sure_to_hear: bool,
    ) -> Result<()> {
        let wait = async {
            let database = self.database();
            // A transaction that the log does not know of holds nothing, so is in no cycle.
            let is_open = self.inner.progress.lock().is_open;
            let author = if is_open { Some(self.author().await?) } else { None };
            let waiter = author.map(|author| author.transaction);
            if is_sure_to_hear && !is_open {
                return database.released(blockers, since, waiter).await;
            }
            if is_sure_to_hear || database.node().holds_everything() {
                let released = database.released(blockers.clone(), since, waiter);
                if let Ok(result) = tokio::time::timeout(DEADLOCK_CHECK_DELAY, released).await {
                    return result;
                }
            }
            let wait = Message::Wait { author, blockers, since };
            let reply = match author {
                Some(_) => self.send(&wait, Priority::Freeing).await?,
                None => database.send_now(&wait, Priority::Freeing).await?,
            };
            database.released(reply.blockers(), reply.position, waiter).await
        };
        let Some(timeout) = self.options.lock_timeout else { return wait.await };
        let timed_out =
            |_| Error::new(SqlState::LOCK_NOT_AVAILABLE, "canceling statement due to lock timeout");
        tokio::time::timeout(timeout, wait).await.map_err(timed_out)?
    }

    /// Takes locks until the transaction ends or this statement is undone.
    pub(super) async fn lock(
        &self,
        requests: Vec<(Resource, Mode)>,
        priority: Priority,
    ) -> Result<()> {
        let message = Message::Lock { author: self.author().await?, requests };
        loop {
            let reply = self.send(&message, priority).await?;
            if reply.verdict == Verdict::Done {
                return Ok(());
            }
            self.wait_for(&reply).await?;
        }
    }
}
