//! Brings this node up to date before a statement is bound.
//!
//! Another node may have acknowledged a write, or a change of the catalog, that this one has not yet
//! applied. How much a statement needs of those depends on what it is, so it is first bound against
//! the catalog as it stands here. That plan nearly always still holds afterwards. A query that
//! reads nothing stored needs nothing, and so answers even without a majority.
//!
//! A node that is alone is always up to date, and skips all this.

use std::sync::Arc;

use crescando_storage::{Error, Position, Result, SqlState};
use crescando_table::{Intent, Isolation};

use super::{Session, Text};
use crate::prepared::Plan;

/// A refresh, which also serves the later messages that had arrived by then.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Refreshed {
    input: u64,
    intent: Intent,
}

/// How far a replica must have come to have all that the session has committed.
#[derive(Default)]
pub(super) struct OwnWrites {
    through: Position,
    /// Whether a transaction may have committed since that was noted.
    is_outdated: bool,
}

impl Session {
    /// Numbers the read from the client that brought the next message. A statement is then
    /// refreshed only once if it was prepared and bound by messages that came together.
    pub fn set_input(&mut self, number: u64) {
        self.input = Some(number);
    }

    /// Gives the plan that it made, which is for the catalog before the refresh.
    pub(super) async fn refresh_unless_alone(
        &mut self,
        text: Text<'_>,
    ) -> Result<Option<Arc<Plan>>> {
        // Boxed, so that the future of a direct statement stays small.
        if self.planner.database.is_alone() { Ok(None) } else { Box::pin(self.refresh(text)).await }
    }

    async fn refresh(&mut self, text: Text<'_>) -> Result<Option<Arc<Plan>>> {
        let catalog = self.open().transaction.catalog()?;
        self.follow_transaction(&catalog);
        let plan = text.plan(&catalog, &self.context).ok();
        let (consistency, input) = (self.settings.effects().consistency(), self.input);
        let database = self.context.namespace.database();
        let open = self.open();
        let earlier = open.refreshed.take();

        // Above `READ COMMITTED`, any query fixes the snapshot of those that follow it.
        let pins = open.transaction.isolation() != Isolation::ReadCommitted;
        let intent = match &plan {
            Some(plan) if plan.only_reads() && !plan.uses_catalog && !pins => {
                return Ok(Some(plan.clone()));
            }
            Some(plan) if plan.only_reads() && open.modes.is_read_only => Intent::ReadOnly,
            Some(plan) if plan.only_reads() => Intent::Read,
            // An error stands only if the newest catalog gives it too.
            _ => Intent::Write,
        };
        open.may_have_written |= intent == Intent::Write;
        let may_have_written = open.may_have_written;
        if std::mem::replace(&mut self.own_writes.is_outdated, may_have_written) {
            self.own_writes.through = self.planner.database.position()?;
        }
        let through = self.own_writes.through;
        let open = self.open();
        open.transaction.follow(through);

        let wanted = input.map(|input| Refreshed { input, intent });
        if wanted.is_none() || wanted != earlier {
            open.transaction.refresh(consistency, intent).await?;
        }
        if let Text::Preparing(..) = text {
            open.refreshed = wanted;
        }
        // It may have connected just after the node that dropped the database had counted sessions.
        if open.transaction.catalog()?.object(database).is_none() {
            let message = "the database of this session has been dropped";
            return Err(Error::new(SqlState::INVALID_CATALOG_NAME, message));
        }
        Ok(plan)
    }
}
