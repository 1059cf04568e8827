//! Sequences for the evaluator, which is synchronous.
//!
//! Most values come from the node's memory. For the rest the thread waits for the log, which runs on
//! threads of its own.

use std::collections::HashMap;
use std::fmt;

use crescando_frontend::functions::Sequences;
use crescando_storage::{Error, Result};
use crescando_table::{Database, Object, Oid};
use futures::executor::block_on;
use parking_lot::Mutex;

pub struct SessionSequences {
    database: Database,
    history: Mutex<History>,
}

#[derive(Default)]
struct History {
    current: HashMap<Oid, i64>,
    last_used: Option<Oid>,
    /// The last statement that took values, and how many.
    statement: i64,
    taken: u32,
}

impl SessionSequences {
    pub fn new(database: Database) -> Self {
        Self { database, history: Mutex::default() }
    }

    pub fn discard(&self) {
        *self.history.lock() = History::default();
    }
}

impl Sequences for SessionSequences {
    fn next(&self, sequence: &Object, statement: i64) -> Result<i64> {
        let mut history = self.history.lock();
        if history.statement != statement {
            (history.statement, history.taken) = (statement, 0);
        }
        // A statement that has taken many will likely take as many again.
        let value = block_on(self.database.next_value(sequence, history.taken))?;
        history.taken = history.taken.saturating_add(1);
        history.current.insert(sequence.oid, value);
        history.last_used = Some(sequence.oid);
        Ok(value)
    }

    fn set(&self, sequence: &Object, value: i64, is_called: bool) -> Result<()> {
        block_on(self.database.set_value(sequence, value, is_called))?;
        self.history.lock().current.extend(is_called.then_some((sequence.oid, value)));
        Ok(())
    }

    fn state(&self, object: &Object) -> Result<(i64, bool)> {
        let sequence =
            object.sequence().ok_or_else(|| Error::internal("the state of what is no sequence"))?;
        block_on(tokio::task::unconstrained(self.database.sequence_state(sequence)))
    }

    fn current(&self, sequence: Oid) -> Option<i64> {
        self.history.lock().current.get(&sequence).copied()
    }

    fn last_used(&self) -> Option<Oid> {
        self.history.lock().last_used
    }
}

impl fmt::Debug for SessionSequences {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SessionSequences").finish_non_exhaustive()
    }
}
