//! Opening and ending transactions, by statement, by sync and by error.

use std::time::Duration;

use crescando_frontend::TransactionStatement;
use crescando_storage::{Error, Result, SqlState};

use super::open::{Moment, Open};
use super::{Session, State};
use crate::Severity;
use crate::settings::{Modes, Saved};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// All that has run is committed or rolled back.
    Idle,
    /// In a transaction that commits at the next sync.
    Implicit,
    Block,
    /// In a block that can only be rolled back, wholly or to a savepoint.
    Failed,
}

impl Session {
    pub fn status(&self) -> Status {
        match &self.open {
            None => Status::Idle,
            Some(open) if open.is_failed => Status::Failed,
            Some(open) if open.is_block => Status::Block,
            Some(_) => Status::Implicit,
        }
    }

    /// Fails with 25P02 in a block that has failed.
    pub fn check_usable(&self) -> Result<()> {
        if self.status() != Status::Failed {
            return Ok(());
        }
        Err(Error::new(
            SqlState::IN_FAILED_SQL_TRANSACTION,
            "current transaction is aborted, commands ignored until end of transaction block",
        ))
    }

    /// How long the client may now stay silent before its session is to be ended.
    pub fn idle_timeout(&self) -> Option<Duration> {
        self.open.as_ref().and(self.settings.effects().idle_timeout)
    }

    pub fn statement_timeout(&self) -> Option<Duration> {
        self.settings.effects().statement_timeout
    }

    /// Tells `pg_stat_activity` what the session is about to run.
    pub fn begin_query(&self, text: &str) {
        self.backend.begin_query(text);
    }

    /// Tells it that the session waits for its client.
    pub fn rest(&self) {
        let state = match self.status() {
            Status::Idle | Status::Implicit => State::Idle,
            Status::Block => State::InBlock,
            Status::Failed => State::InFailedBlock,
        };
        self.backend.rest(state, self.open.as_ref().map(|open| open.started));
    }

    pub fn moment(&self) -> Moment {
        self.open.as_ref().map(|open| open.moment).unwrap_or_default()
    }

    /// The earliest moment that has ended since the last call. All later ones have ended with it.
    pub fn take_ended(&mut self) -> Option<Moment> {
        self.ended.take()
    }

    /// Commits an implicit transaction, once its last result has been read. A block stays open.
    pub async fn sync(&mut self) -> Result<()> {
        if self.status() == Status::Implicit { self.commit().await } else { Ok(()) }
    }

    /// Must follow every error that the client is told of. It ends an implicit transaction. A block
    /// stays, as failed, but at once gives up what it did since its last savepoint.
    pub fn fail(&mut self) {
        match &mut self.open {
            Some(open) if open.is_block => {
                open.is_failed = true;
                let mark = open.undo_innermost();
                self.restore(mark.settings);
            }
            _ => self.roll_back(),
        }
    }

    /// The open transaction, or else a new implicit one.
    pub(super) fn open(&mut self) -> &mut Open {
        match self.open {
            Some(ref mut open) => open,
            None => self.open_with(self.settings.effects().default_modes),
        }
    }

    fn open_with(&mut self, modes: Modes) -> &mut Open {
        let open = Open::new(&self.planner.database, modes, &self.settings);
        std::sync::Arc::make_mut(&mut self.context).zone.now = Some(open.started);
        self.open.insert(open)
    }

    /// Gives the statement's tag.
    pub(super) async fn control(
        &mut self,
        statement: &TransactionStatement,
    ) -> Result<&'static str> {
        match statement {
            TransactionStatement::Begin { modes, tag } => {
                if self.open().is_block {
                    let message = "there is already a transaction in progress";
                    self.warn(SqlState::ACTIVE_SQL_TRANSACTION, message);
                }
                let open = self.open();
                modes.iter().try_for_each(|mode| open.set_mode(*mode))?;
                open.is_block = true;
                Ok(tag)
            }
            TransactionStatement::Commit { chain } => self.end("COMMIT", *chain).await,
            TransactionStatement::Rollback { chain } => self.end("ROLLBACK", *chain).await,
            TransactionStatement::Savepoint(name) => {
                let Self { open, settings, .. } = self;
                block(open, "SAVEPOINT")?.add_savepoint(name, settings);
                Ok("SAVEPOINT")
            }
            TransactionStatement::Release(name) => {
                block(&mut self.open, "RELEASE SAVEPOINT")?.release(name)?;
                Ok("RELEASE")
            }
            TransactionStatement::RollbackTo(name) => {
                let open = block(&mut self.open, "ROLLBACK TO SAVEPOINT")?;
                open.release_after(name)?;
                open.is_failed = false;
                let mark = open.undo_innermost();
                self.restore(mark.settings);
                self.note_ended(mark.moment);
                self.named.end_since(mark.moment, false);
                Ok("ROLLBACK")
            }
        }
    }

    async fn end(&mut self, command: &'static str, chain: bool) -> Result<&'static str> {
        if chain {
            block(&mut self.open, &format!("{command} AND CHAIN"))?;
        } else if !self.open().is_block {
            self.warn(SqlState::NO_ACTIVE_SQL_TRANSACTION, "there is no transaction in progress");
        }
        let Open { modes, is_failed, .. } = *self.open();
        let tag = if is_failed { "ROLLBACK" } else { command };
        if tag == "COMMIT" {
            self.commit().await?;
        } else {
            self.roll_back();
        }
        if chain {
            self.open_with(modes).is_block = true;
        }
        Ok(tag)
    }

    /// Whether it succeeds or not, the transaction is over.
    async fn commit(&mut self) -> Result<()> {
        if self.attachment.has_transient() {
            let options = self.settings.effects().options;
            let statement = self.open().transaction.statement(options);
            // Boxed, so that the future of a direct statement stays small.
            let dropped = Box::pin(self.attachment.drop_transient(statement)).await;
            dropped.inspect_err(|_| self.roll_back())?;
        }
        let Some(Open { transaction, start, .. }) = self.open.take() else { return Ok(()) };
        self.note_ended(start.moment);
        let committed = transaction.commit().await;
        self.named.end_since(start.moment, committed.is_ok());
        self.attachment.end_transaction();
        if committed.is_err() {
            self.restore(start.settings);
        } else if self.settings.drop_local_values() {
            self.follow_settings();
        }
        committed
    }

    pub(super) fn roll_back(&mut self) {
        let Some(Open { transaction, start, .. }) = self.open.take() else { return };
        // Dropping alone would free nothing while a portal or a task still holds a statement.
        transaction.rollback_to(start.rows);
        self.attachment.end_transaction();
        self.restore(start.settings);
        self.note_ended(start.moment);
        self.named.end_since(start.moment, false);
    }

    fn restore(&mut self, saved: Saved) {
        if self.settings.restore(saved) {
            self.follow_settings();
        }
    }

    fn note_ended(&mut self, moment: Moment) {
        self.ended = Some(self.ended.map_or(moment, |ended| ended.min(moment)));
    }

    pub(super) fn warn(&mut self, state: SqlState, message: impl Into<String>) {
        self.notify(Severity::Warning, [Error::new(state, message)]);
    }
}

fn block<'a>(open: &'a mut Option<Open>, command: &str) -> Result<&'a mut Open> {
    let outside = || Error::new(SqlState::NO_ACTIVE_SQL_TRANSACTION, only_in_blocks(command));
    open.as_mut().filter(|open| open.is_block).ok_or_else(outside)
}

pub(crate) fn only_in_blocks(command: &str) -> String {
    format!("{command} can only be used in transaction blocks")
}
