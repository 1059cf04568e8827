//! Waiting for other transactions. Applying never waits, so the client's node does.

use std::time::Duration;

use crescando_replication::Priority;
use crescando_storage::{Error, Result, SqlState};

use super::Statement;
use crate::machine::Reply;
use crate::machine::locks::{Mode, Resource};
use crate::message::Message;

/// A wait that lasts this long is logged, and refused there if it closes a cycle. Most are shorter,
/// and cost no message.
const DEADLOCK_CHECK_DELAY: Duration = Duration::from_millis(20);

impl Statement {
    /// Returns once sending a blocked message again can get further.
    pub(super) async fn wait_for(&self, blocked: &Reply) -> Result<()> {
        let (blockers, since) = (&blocked.written.blockers, blocked.position);
        let wait = async {
            let released = || self.database().released(blockers, since);
            // A transaction that the log does not know of holds nothing, so is in no cycle.
            if self.inner.progress.lock().is_open {
                if let Ok(result) = tokio::time::timeout(DEADLOCK_CHECK_DELAY, released()).await {
                    return result;
                }
                let wait =
                    Message::Wait { author: self.author(), blockers: blockers.clone(), since };
                self.send(&wait, Priority::Freeing).await?;
            }
            released().await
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
        let message = Message::Lock { author: self.author(), requests };
        loop {
            let reply = self.send(&message, priority).await?;
            if reply.written.blockers.is_empty() {
                return Ok(());
            }
            self.wait_for(&reply).await?;
        }
    }
}
