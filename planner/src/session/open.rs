//! What a session keeps of its open transaction: its modes, and the points that it can go back to.

use crescando_frontend::functions::clock;
use crescando_frontend::{IsolationLevel, TransactionMode};
use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Database, Isolation, Savepoint, Transaction};

use super::Framing;
use super::refresh::Refreshed;
use crate::dispatch::Company;
use crate::settings::{Modes, Saved, Settings};

/// A stretch of a transaction, from one `SAVEPOINT` to the next. What is begun in it, such as a
/// portal, ends when that savepoint or an earlier one is rolled back to, or the transaction ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

pub(super) struct Open {
    pub transaction: Transaction,
    /// The value of `now()`.
    pub started: i64,
    pub modes: Modes,
    /// Whether `BEGIN` has made it outlast the next sync.
    pub is_block: bool,
    /// A block that has failed takes only the statements that roll back.
    pub is_failed: bool,
    pub has_run: bool,
    /// The refresh of the statement that was just prepared.
    pub refreshed: Option<Refreshed>,
    /// Whether one of its statements was refreshed as a write.
    pub may_have_written: bool,
    pub moment: Moment,
    pub start: Mark,
    /// Oldest first. A name may be there twice, and then means the later one.
    savepoints: Vec<(String, Mark)>,
}

/// All that rolling back restores.
#[derive(Clone)]
pub(super) struct Mark {
    pub rows: Savepoint,
    pub settings: Saved,
    pub modes: Modes,
    pub moment: Moment,
}

impl Open {
    pub fn new(database: &Database, modes: Modes, settings: &Settings) -> Self {
        let (transaction, moment) = (database.begin(isolation(modes.level)), Moment::default());
        Self {
            start: Mark { rows: transaction.savepoint(), settings: settings.save(), modes, moment },
            transaction,
            started: clock(),
            modes,
            is_block: false,
            is_failed: false,
            has_run: false,
            refreshed: None,
            may_have_written: false,
            moment,
            savepoints: Vec::new(),
        }
    }

    /// What shares the transaction with the next statement.
    pub fn company(&self, framing: Framing) -> Company {
        if self.is_block || framing.is_one_of_several {
            Company::Block
        } else if self.has_run {
            Company::Pipeline
        } else {
            Company::None
        }
    }

    pub fn set_mode(&mut self, mode: TransactionMode) -> Result<()> {
        let (has_read, is_nested) = (self.transaction.has_read(), !self.savepoints.is_empty());
        let refusal = match mode {
            TransactionMode::Isolation(level) if level == self.modes.level => None,
            TransactionMode::Isolation(_) if has_read => {
                Some("SET TRANSACTION ISOLATION LEVEL must be called before any query")
            }
            TransactionMode::Isolation(_) if is_nested => {
                Some("SET TRANSACTION ISOLATION LEVEL must not be called in a subtransaction")
            }
            TransactionMode::ReadOnly(false) if self.modes.is_read_only && is_nested => {
                Some("cannot set transaction read-write mode inside a read-only transaction")
            }
            TransactionMode::ReadOnly(false) if self.modes.is_read_only && has_read => {
                Some("transaction read-write mode must be set before any query")
            }
            TransactionMode::Deferrable(_) if is_nested => {
                Some("SET TRANSACTION [NOT] DEFERRABLE cannot be called within a subtransaction")
            }
            TransactionMode::Deferrable(_) if has_read => {
                Some("SET TRANSACTION [NOT] DEFERRABLE must be called before any query")
            }
            _ => None,
        };
        if let Some(message) = refusal {
            return Err(Error::new(SqlState::ACTIVE_SQL_TRANSACTION, message));
        }
        self.modes.set(mode);
        self.transaction.set_isolation(isolation(self.modes.level));
        Ok(())
    }

    pub fn add_savepoint(&mut self, name: &str, settings: &Settings) {
        self.moment.0 += 1;
        let (rows, modes, moment) = (self.transaction.savepoint(), self.modes, self.moment);
        self.savepoints
            .push((name.into(), Mark { rows, settings: settings.save(), modes, moment }));
    }

    /// Forgets a savepoint and those after it. What was done since then stays, but for the modes.
    pub fn release(&mut self, name: &str) -> Result<()> {
        let place = self.place(name)?;
        self.modes = self.savepoints[place].1.modes;
        self.savepoints.truncate(place);
        Ok(())
    }

    /// Forgets the savepoints after this one, which makes it the innermost.
    pub fn release_after(&mut self, name: &str) -> Result<()> {
        self.savepoints.truncate(self.place(name)? + 1);
        Ok(())
    }

    /// Undoes the rows, locks and modes since the innermost savepoint, or else since the start.
    pub fn undo_innermost(&mut self) -> Mark {
        let mark = self.savepoints.last().map_or(&self.start, |(_, mark)| mark).clone();
        self.transaction.rollback_to(mark.rows);
        self.modes = mark.modes;
        mark
    }

    fn place(&self, name: &str) -> Result<usize> {
        self.savepoints.iter().rposition(|(known, _)| known == name).ok_or_else(|| {
            let message = format!("savepoint \"{name}\" does not exist");
            Error::new(SqlState::INVALID_SAVEPOINT_SPECIFICATION, message)
        })
    }
}

fn isolation(level: IsolationLevel) -> Isolation {
    match level {
        IsolationLevel::ReadUncommitted | IsolationLevel::ReadCommitted => Isolation::ReadCommitted,
        IsolationLevel::RepeatableRead => Isolation::RepeatableRead,
        IsolationLevel::Serializable => Isolation::Serializable,
    }
}
