//! What `ON CONFLICT` makes of proposed rows, as if it took them one by one.

use std::collections::HashSet;
use std::sync::Arc;

use crescando_frontend::functions::Context;
use crescando_frontend::{Conflict, Constraints};
use crescando_storage::{ColumnId, Error, Result, RowVersion, SqlState, Value};
use crescando_table::Table;

use super::keys::{Holders, Key, Proposed, keys_of};
use crate::general::Evaluate;

/// All that a decision goes by, beside the rows.
pub(super) struct Policy {
    pub table: Arc<Table>,
    /// With its expressions folded.
    pub conflict: Conflict,
    pub constraints: Arc<Constraints>,
    pub context: Arc<Context>,
}

/// The fate of one proposed row.
pub(super) enum Fate {
    Insert {
        returned: Vec<Value>,
    },
    Update {
        old: RowVersion,
        values: Vec<Value>,
        keys: Vec<Key>,
        returned: Vec<Value>,
    },
    /// It has met a row of the table, which stays as it is.
    Pass,
    /// It has met an earlier proposed row that is to be inserted.
    Duplicate,
}

impl Policy {
    pub fn decide(
        &self,
        rows: &[Proposed],
        holders: &Holders,
        evaluate: Evaluate,
    ) -> Result<Vec<Fate>> {
        // The keys that earlier rows have taken, and the rows of the table that they have replaced.
        let (mut taken, mut replaced) = (HashSet::<Key>::new(), HashSet::new());
        let fate = |Proposed { values, keys }: &Proposed| {
            if keys.iter().any(|key| taken.contains(key)) {
                return if self.conflict.updates() { Err(twice()) } else { Ok(Fate::Duplicate) };
            }
            let mut met = keys.iter().filter_map(|key| holders.get(key));
            let Some(holder) = met.find(|holder| !replaced.contains(&holder.version)) else {
                taken.extend(keys.iter().cloned());
                return Ok(Fate::Insert { returned: self.returned(values, evaluate)? });
            };
            let Some(values) = self.updated(&holder.values, values, evaluate)? else {
                return Ok(Fate::Pass);
            };
            let keys = keys_of(&self.table, &self.conflict.arbiters, &values);
            taken.extend(keys.iter().cloned());
            replaced.insert(holder.version);
            let returned = self.returned(&values, evaluate)?;
            Ok(Fate::Update { old: holder.version, values, keys, returned })
        };
        rows.iter().map(fate).collect()
    }

    /// The new form of a row that a proposed one has met, if it is to change.
    fn updated(
        &self,
        old: &[Value],
        excluded: &[Value],
        evaluate: Evaluate,
    ) -> Result<Option<Vec<Value>>> {
        let Conflict { first, assignments, condition, .. } = &self.conflict;
        let column = |id: ColumnId| {
            old.get(id - first).unwrap_or_else(|| &excluded[id - first - old.len()]).clone()
        };
        let holds = |condition| Ok(evaluate(condition, &column)? == Value::Bool(true));
        if assignments.is_empty() || !condition.as_ref().map_or(Ok::<_, Error>(true), holds)? {
            return Ok(None);
        }
        let mut new = old.to_vec();
        for (index, scalar) in assignments {
            new[*index] = evaluate(scalar, &column)?;
        }
        self.constraints.verify(|index| &new[index], &self.context)?;
        Ok(Some(new))
    }

    fn returned(&self, row: &[Value], evaluate: Evaluate) -> Result<Vec<Value>> {
        let column = |id: ColumnId| row[id - self.conflict.first].clone();
        self.conflict.returning.iter().map(|(scalar, _)| evaluate(scalar, &column)).collect()
    }
}

/// The error for a proposed row that meets one which the statement itself has written.
pub(super) fn twice() -> Error {
    let message = "ON CONFLICT DO UPDATE command cannot affect row a second time";
    Error::new(SqlState::CARDINALITY_VIOLATION, message).with_hint(
        "Ensure that no rows proposed for insertion within the same command have duplicate constrained values.",
    )
}
