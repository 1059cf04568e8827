//! `INSERT ... ON CONFLICT`.
//!
//! The proposed rows are taken a group at a time. One read finds the rows that hold their keys
//! (`keys`), each row's fate is decided (`decision`), and the updates and then the inserts are sent.
//! Storage checks both against the newest state, and a message that fails has changed nothing:
//!
//! - If a holder has been replaced since it was read, all holders are locked by identity and the
//!   group is decided anew. They cannot change again.
//! - If a key has been taken since, the rows that were to be inserted are decided anew, in two
//!   halves, so that a stream of small inserts cannot make a large group start over without end.
//!
//! So no client is told of a conflict on these keys, and no update is lost. A single row costs one
//! message unless it is contended.
//!
//! Left out: `DO NOTHING` with several rows does not wait to see whether a transaction that is
//! deleting a holder commits. It passes over the row, as it would have a moment earlier.

use std::collections::HashSet;
use std::sync::Arc;

use crescando_frontend::{Conflict, Row, Scalar, Write, WriteKind, fold, has_subquery};
use crescando_storage::{Change, Collector, Error, Result, RowVersion, Rows, SqlState, Value};
use crescando_table::Statement;

use super::decision::{Fate, Policy, twice};
use super::keys::{self, Holders, Key, Proposed};
use crate::Planner;
use crate::general::{Memory, Running, row_bytes};
use crate::lock;
use crate::pieces::Pieces;
use crate::prepared::Invocation;
use crate::response::{Outcome, Source};

/// A group is ended once its rows take about this much. Each group costs a scan of the table.
const GROUP_BYTES: usize = 8 << 20;

pub(super) struct Upsert<'a> {
    invocation: &'a Invocation,
    policy: Arc<Policy>,
    /// Where the policy's expressions are evaluated, if they have subqueries.
    pub running: Option<Running>,
    gathered: Vec<Proposed>,
    gathered_bytes: usize,
    /// For `DO UPDATE`, the keys of the rows that the statement has written.
    affected: HashSet<Key>,
    written: u64,
    returned: Collector,
    memory: Memory,
}

/// Proposed rows that are still to meet their fate.
struct Group {
    rows: Vec<Proposed>,
    /// Why the last attempt failed, and the holders that it had met. The error stands unless those
    /// have changed: a holder may be gone, and a row that took another key may have an arbiter's too.
    failure: Option<(Error, HashSet<RowVersion>)>,
    /// Whether to try an insert without looking for holders. That waits for one that is in doubt.
    is_blind: bool,
}

impl<'a> Upsert<'a> {
    pub fn new(
        planner: &Planner,
        invocation: &'a Invocation,
        write: &Write,
        conflict: &Conflict,
    ) -> Result<Self> {
        let (mut conflict, mut needs_executor) = (conflict.clone(), false);
        for scalar in conflict.scalars_mut() {
            *scalar = fold(scalar, &invocation.bindings())?;
            needs_executor |= has_subquery(scalar);
        }
        let returned = Collector::new(conflict.returning.iter().map(|(_, ty)| *ty).collect());
        let policy = Policy {
            table: write.table.clone(),
            conflict,
            constraints: write.constraints.clone(),
            context: invocation.context.clone(),
        };
        Ok(Self {
            invocation,
            policy: Arc::new(policy),
            running: needs_executor.then(|| planner.executor.start(invocation.clone())),
            gathered: Vec::new(),
            gathered_bytes: 0,
            affected: HashSet::new(),
            written: 0,
            returned,
            memory: planner.executor.memory(),
        })
    }

    /// Takes a whole row that has passed the table's constraints.
    pub async fn push(&mut self, values: Vec<Value>) -> Result<()> {
        if self.gathered_bytes >= GROUP_BYTES {
            Box::pin(self.flush(false)).await?;
        }
        let keys = keys::keys_of(&self.policy.table, &self.policy.conflict.arbiters, &values);
        self.gathered_bytes += row_bytes(&values) + key_bytes(&keys);
        self.gathered.push(Proposed { values, keys });
        Ok(())
    }

    pub async fn finish(mut self) -> Result<Outcome> {
        self.flush(self.invocation.is_last).await?;
        Ok(Outcome { written: Some(self.written), rows: Source::of(self.returned.finish()) })
    }

    async fn flush(&mut self, is_last: bool) -> Result<()> {
        let rows = std::mem::take(&mut self.gathered);
        self.gathered_bytes = 0;
        let is_blind = rows.len() == 1 && !self.policy.conflict.updates();
        // The next one is at the end.
        let mut groups = vec![Group { rows, failure: None, is_blind }];
        while let Some(group) = groups.pop() {
            let again = self.attempt(group, is_last && groups.is_empty()).await?;
            groups.extend(again.into_iter().rev().filter(|group| !group.rows.is_empty()));
        }
        Ok(())
    }

    /// Returns what is left to do.
    async fn attempt(&mut self, group: Group, is_last: bool) -> Result<Vec<Group>> {
        let Group { rows, failure, is_blind } = group;
        if rows.iter().flat_map(|row| &row.keys).any(|key| self.affected.contains(key)) {
            return Err(twice());
        }
        // A step of its own sees what the groups before have written.
        let (step, policy) = (self.invocation.statement.next(), self.policy.clone());
        let Policy { table, conflict, .. } = &*policy;
        let arbiters = if is_blind { &[][..] } else { &conflict.arbiters };
        let holders = keys::holders(&step, table, arbiters, &rows, conflict.updates()).await?;
        let met: HashSet<_> = holders.values().map(|holder| holder.version).collect();
        if let Some((error, _)) = failure.filter(|(_, before)| *before == met) {
            return Err(error);
        }
        let (rows, fates) = self.decide(rows, holders).await?;
        let anew = |rows, failure| Ok(vec![Group { rows, failure, is_blind: false }]);
        match &fates {
            Ok(fates) => self.reserve(&rows, fates)?,
            Err(_) if is_blind => return anew(rows, None),
            Err(_) => {}
        }

        // Replacing one row locks it too. Any other outcome, an error included, counts only once
        // the holders are known to be current.
        let only_update =
            fates.as_deref().ok().filter(|fates| matches!(fates, [Fate::Update { .. }]));
        let is_updated = only_update.is_some();
        let is_current = match only_update {
            Some(fates) => self.update(&step, fates, is_last).await,
            None if conflict.updates() => {
                let met = Vec::from_iter(met.iter().copied());
                lock::take(&step, table, &met, lock::FOR_UPDATE).await.map(|taken| !taken.is_stale)
            }
            None => Ok(true),
        };
        match is_current {
            Ok(true) => {}
            Ok(false) => return anew(rows, None),
            Err(error) if error.state == SqlState::SERIALIZATION_FAILURE => {
                return anew(rows, Some((error, met)));
            }
            Err(error) => return Err(error),
        }
        let fates = fates?;
        if !is_updated && !self.update(&step, &fates, false).await? {
            return Err(lock::changed_while_locked());
        }
        let violation = match self.insert(&step, &rows, &fates, is_last).await {
            Err(error) if error.state == SqlState::UNIQUE_VIOLATION => Some(error),
            inserted => inserted.map(|()| None)?,
        };
        let rest = self.record(rows, fates, violation.is_none());
        Ok(violation.map_or(Vec::new(), |violation| self.regroup(rest, violation)))
    }

    /// Gives the rows back, with their fates.
    async fn decide(
        &self,
        rows: Vec<Proposed>,
        holders: Holders,
    ) -> Result<(Vec<Proposed>, Result<Vec<Fate>>)> {
        let policy = self.policy.clone();
        let Some(running) = &self.running else {
            let evaluate = |scalar: &Scalar, column: &dyn Fn(usize) -> Value| {
                scalar.evaluate(&Row { column, context: &policy.context })
            };
            let fates = policy.decide(&rows, &holders, &evaluate);
            return Ok((rows, fates));
        };
        running
            .compute(move |evaluate| {
                let fates = policy.decide(&rows, &holders, evaluate);
                (rows, fates)
            })
            .await
    }

    /// Asks for the memory that [`Self::record`] will need, since that may follow the commit.
    fn reserve(&mut self, rows: &[Proposed], fates: &[Fate]) -> Result<()> {
        let conflict = &self.policy.conflict;
        let bytes = |(row, fate): (&Proposed, &Fate)| {
            let (keys, returned) = match fate {
                Fate::Insert { returned } => (&row.keys, returned),
                Fate::Update { keys, returned, .. } => (keys, returned),
                Fate::Pass | Fate::Duplicate => return 0,
            };
            let kept = if conflict.updates() { key_bytes(keys) } else { 0 };
            kept + if returned.is_empty() { 0 } else { row_bytes(returned) }
        };
        self.memory.grow(rows.iter().zip(fates).map(bytes).sum())
    }

    /// Tells whether the rows were still current. Those that were not are now locked.
    async fn update(&self, step: &Statement, fates: &[Fate], is_last: bool) -> Result<bool> {
        let mut pieces = Pieces::new(step, &self.policy.table, WriteKind::Update);
        for fate in fates {
            if let Fate::Update { old, values, .. } = fate {
                if pieces.is_full() {
                    pieces.flush().await?;
                }
                pieces.versions.push(*old);
                pieces.rows.push_row(values);
            }
        }
        let stale = pieces.finish(is_last).await?.stale;
        lock::take_current(step, &self.policy.table, &stale, lock::FOR_UPDATE).await?;
        Ok(stale.is_empty())
    }

    /// One message, so all of them or none.
    async fn insert(
        &self,
        step: &Statement,
        rows: &[Proposed],
        fates: &[Fate],
        is_last: bool,
    ) -> Result<()> {
        let mut packed = Rows::new();
        let new = rows.iter().zip(fates).filter(|(_, fate)| matches!(fate, Fate::Insert { .. }));
        new.for_each(|(row, _)| packed.push_row(&row.values));
        if !packed.is_empty() {
            step.write(&self.policy.table, Change::Insert(packed), is_last).await?;
        }
        Ok(())
    }

    /// Notes the rows that have been written, and returns those whose fate is open again.
    fn record(
        &mut self,
        rows: Vec<Proposed>,
        fates: Vec<Fate>,
        are_inserted: bool,
    ) -> Vec<Proposed> {
        let mut rest = Vec::new();
        for (row, fate) in rows.into_iter().zip(fates) {
            let (keys, returned) = match fate {
                Fate::Insert { .. } | Fate::Duplicate if !are_inserted => {
                    rest.push(row);
                    continue;
                }
                Fate::Insert { returned } => (row.keys, returned),
                Fate::Update { keys, returned, .. } => (keys, returned),
                Fate::Pass | Fate::Duplicate => continue,
            };
            self.written += 1;
            if self.policy.conflict.updates() {
                self.affected.extend(keys);
            }
            if !returned.is_empty() {
                self.returned.push_row(&returned);
            }
        }
        rest
    }

    /// What to do with rows whose insert has met a key that was taken.
    fn regroup(&self, mut rows: Vec<Proposed>, violation: Error) -> Vec<Group> {
        let Policy { table, conflict, .. } = &*self.policy;
        let is_violated =
            |&arbiter: &usize| violation.constraint.as_ref() == Some(&table.indexes[arbiter].name);
        if !conflict.arbiters.iter().any(is_violated) {
            let failure = Some((violation, HashSet::new()));
            return vec![Group { rows, failure, is_blind: false }];
        }
        let second_half = rows.split_off(rows.len() / 2);
        [rows, second_half].map(|rows| Group { rows, failure: None, is_blind: false }).into()
    }
}

fn key_bytes(keys: &[Key]) -> usize {
    keys.iter().map(|(_, parts)| size_of::<Key>() + row_bytes(parts)).sum()
}
