//! `FOR UPDATE` and `FOR SHARE`: which tables' rows a query locks.
//!
//! A row of the result must come from one row of each such table, so nothing may group or combine
//! rows between the table and the clause.

use std::sync::Arc;

use crescando_storage::{ColumnId, Error, LockStrength, Result, SqlState};
use crescando_table::WhenLocked;
use sqlparser::ast::{LockClause, LockType, NonBlock, TableAlias, TableFactor};

use super::names::parts;
use super::order::distinct_ids;
use super::query::Block;
use super::{Binder, at, fail, valid_name};
use crate::{Locking, Query, Relation, RowLock, Scan};

/// An item of `FROM` in a query that has a locking clause.
pub struct Lockable {
    name: Option<String>,
    /// What it is, if that is something that no clause may name.
    kind: Option<&'static str>,
    /// The first column of each table in it, or why those cannot be locked.
    scans: std::result::Result<Vec<ColumnId>, Obstacle>,
}

#[derive(Clone, Copy)]
enum Obstacle {
    /// PostgreSQL refuses it too.
    Forbidden(&'static str),
    NotBuilt(&'static str),
}

fn spelled(clause: &LockClause) -> &'static str {
    match clause.lock_type {
        LockType::Update => "FOR UPDATE",
        LockType::Share => "FOR SHARE",
    }
}

fn refusal(clause: &LockClause, reason: &str) -> Error {
    Error::new(SqlState::FEATURE_NOT_SUPPORTED, format!("{} {reason}", spelled(clause)))
}

/// Refuses any locking clause of a query that has the first of these features that is present.
pub fn forbid(clauses: &[LockClause], features: &[(bool, &str)]) -> Result<()> {
    match (clauses.first(), features.iter().find(|(is_present, _)| *is_present)) {
        (Some(clause), Some((_, name))) => {
            Err(refusal(clause, &format!("is not allowed with {name}")))
        }
        _ => Ok(()),
    }
}

/// Refuses any locking clause after `VALUES` or a set operation.
pub fn forbid_combined(clauses: &[LockClause], is_set_operation: bool) -> Result<()> {
    forbid(clauses, &[(is_set_operation, SET_OPERATIONS)])?;
    clauses.first().map_or(Ok(()), |clause| Err(refusal(clause, "cannot be applied to VALUES")))
}

/// Refuses an operand of a set operation that locks.
pub fn forbid_operand(operand: &Relation) -> Result<()> {
    let Relation::Lock(locking) = operand else { return Ok(()) };
    let is_update = |lock: RowLock| lock.strength == LockStrength::Update;
    let is_update = locking.tables.iter().filter_map(|(_, lock)| *lock).any(is_update);
    let strength = if is_update { "UPDATE" } else { "SHARE" };
    let message = format!("FOR {strength} is not allowed with {SET_OPERATIONS}");
    fail(SqlState::FEATURE_NOT_SUPPORTED, message)
}

const SET_OPERATIONS: &str = "UNION/INTERSECT/EXCEPT";

/// Visits the tables whose rows reach the top of a relation one by one, and tells whether an outer
/// join can put NULLs in their place. Returns the first thing that hides any others.
fn visit_scans<'r>(
    relation: &'r Relation,
    is_nullable: bool,
    visit: &mut dyn FnMut(&'r Scan, bool),
) -> Option<Obstacle> {
    use crate::JoinKind::{Full, Left, Right};
    match relation {
        Relation::Scan(scan) => {
            visit(scan, is_nullable);
            None
        }
        Relation::Filter { input, .. }
        | Relation::Map { input, .. }
        | Relation::Sort { input, .. } => visit_scans(input, is_nullable, visit),
        Relation::Join { kind, left, right, .. } => {
            let left = visit_scans(left, is_nullable || matches!(kind, Right | Full), visit);
            left.or(visit_scans(right, is_nullable || matches!(kind, Left | Full), visit))
        }
        Relation::Lateral { left, right, .. } => {
            let mut has_tables = false;
            let right = visit_scans(&right.query.relation, false, &mut |_, _| has_tables = true);
            let right = right.or(has_tables.then_some(Obstacle::NotBuilt("a lateral reference")));
            visit_scans(left, is_nullable, visit).or(right)
        }
        Relation::Aggregate { keys, .. } if keys.is_empty() => {
            Some(Obstacle::Forbidden("aggregate functions"))
        }
        Relation::Aggregate { .. } => Some(Obstacle::Forbidden("GROUP BY clause")),
        Relation::DistinctOn { .. } => Some(Obstacle::Forbidden("DISTINCT clause")),
        Relation::Window { .. } => Some(Obstacle::Forbidden("window functions")),
        Relation::SetOperation { .. } => Some(Obstacle::Forbidden(SET_OPERATIONS)),
        Relation::Limit { .. } | Relation::LimitWithTies { .. } => {
            Some(Obstacle::NotBuilt("LIMIT or OFFSET"))
        }
        Relation::Lock(_) => Some(Obstacle::NotBuilt("a locking clause of its own")),
        // Like the rows of a `WITH` query, those of all other leaves are left alone.
        _ => None,
    }
}

impl Binder<'_> {
    /// Notes an item of `FROM` for the locking clauses of its query, if there are any.
    pub(super) fn note_lockable(
        &mut self,
        factor: &TableFactor,
        name: Option<&str>,
        alias: Option<&TableAlias>,
        relation: &Relation,
    ) {
        let Some(items) = &mut self.level().lockable else { return };
        let kind = match (factor, relation) {
            (TableFactor::NestedJoin { .. }, _) => Some("a join"),
            (TableFactor::Derived { .. }, _) => None,
            (TableFactor::Function { .. } | TableFactor::Table { args: Some(_), .. }, _) => {
                Some("a function")
            }
            (_, Relation::Cte { .. } | Relation::WorkTable { .. }) => Some("a WITH query"),
            _ => None,
        };
        let mut scans = Vec::new();
        let obstacle = visit_scans(relation, false, &mut |scan, _| scans.push(scan.first));
        let name = alias.map(|alias| alias.name.value.as_str()).or(name).map(str::to_owned);
        items.push(Lockable { name, kind, scans: obstacle.map_or(Ok(scans), Err) });
    }

    /// Puts the locks between a query's sort and its limit.
    pub(super) fn lock(&mut self, block: Block, clauses: &[LockClause]) -> Result<Block> {
        let Some(items) = self.level().lockable.take() else { return Ok(block) };
        let mut locks = foldhash::HashMap::<ColumnId, (RowLock, &LockClause)>::default();
        for clause in clauses {
            let lock = row_lock(clause);
            self.count_implied(items.len())?;
            for first in locked_by(clause, &items)? {
                let (known, _) = locks.entry(first).or_insert((lock, clause));
                *known = known.merge(lock);
            }
        }
        if locks.is_empty() {
            return Ok(block);
        }
        let Block { relation, targets } = block;
        let (relation, limit, offset) = match relation {
            Relation::Limit { input, limit, offset } => (*input, limit, offset),
            relation => (relation, None, None),
        };
        let mut scans = Vec::new();
        visit_scans(&relation, false, &mut |scan, is_nullable| scans.push((scan, is_nullable)));
        if let Some(clause) = locks.iter().find_map(|(first, (_, clause))| {
            scans.iter().all(|(scan, _)| scan.first != *first).then_some(clause)
        }) {
            let feature =
                format_args!("{} on a subquery with a lateral reference", spelled(clause));
            return Err(Error::unsupported(feature));
        }
        let mut tables = Vec::new();
        for (scan, is_nullable) in scans {
            match (locks.get(&scan.first), is_nullable) {
                (Some((_, clause)), true) => {
                    let reason = "cannot be applied to the nullable side of an outer join";
                    return Err(refusal(clause, reason));
                }
                (None, true) => {}
                (lock, false) => tables.push((scan.clone(), lock.map(|(lock, _)| *lock))),
            }
        }
        let mut columns =
            distinct_ids(targets.iter().flat_map(|target| target.value.scalar.columns()));
        columns.extend(tables.iter().flat_map(|(scan, _)| scan.identity()));
        columns.iter().for_each(|&column| self.columns.mark_used(column));
        let locked = tables.iter().filter_map(|(scan, lock)| Some((scan, (*lock)?.strength)));
        locked.clone().try_for_each(|(scan, _)| {
            self.require(scan.table.oid, crescando_table::Privileges::UPDATE)
        })?;
        self.locks.extend(locked.map(|(scan, strength)| (scan.table.clone(), strength)));
        let locking = Locking { query: Query { relation, columns }, tables, limit, offset };
        Ok(Block { relation: Relation::Lock(Arc::new(locking)), targets })
    }
}

fn row_lock(clause: &LockClause) -> RowLock {
    let strength = match clause.lock_type {
        LockType::Update => LockStrength::Update,
        LockType::Share => LockStrength::Share,
    };
    let when_locked = match clause.nonblock {
        None => WhenLocked::Wait,
        Some(NonBlock::SkipLocked) => WhenLocked::Skip,
        Some(NonBlock::Nowait) => WhenLocked::Fail,
    };
    RowLock { strength, when_locked }
}

impl RowLock {
    /// What two clauses for one table come to: the stronger lock, and the less patience.
    fn merge(self, other: Self) -> Self {
        let strength =
            if self.strength == LockStrength::Update { self.strength } else { other.strength };
        let when_locked = match (self.when_locked, other.when_locked) {
            (WhenLocked::Fail, _) | (_, WhenLocked::Wait) => self.when_locked,
            _ => other.when_locked,
        };
        Self { strength, when_locked }
    }
}

/// The first column of each table that a clause locks.
fn locked_by(clause: &LockClause, items: &[Lockable]) -> Result<Vec<ColumnId>> {
    let items = match &clause.of {
        None => items,
        Some(name) => {
            let parts = parts(name)?;
            let error = |state, message: String| at(Error::new(state, message), parts[0].span);
            let [name] = parts[..] else {
                let message =
                    format!("{} must specify unqualified relation names", spelled(clause));
                return Err(error(SqlState::SYNTAX_ERROR, message));
            };
            let name = valid_name(name)?;
            let item = items.iter().find(|item| item.name.as_deref() == Some(name));
            let item = item.ok_or_else(|| {
                let clause = spelled(clause);
                let message =
                    format!("relation \"{name}\" in {clause} clause not found in FROM clause");
                error(SqlState::UNDEFINED_TABLE, message)
            })?;
            if let Some(kind) = item.kind {
                return Err(at(
                    refusal(clause, &format!("cannot be applied to {kind}")),
                    parts[0].span,
                ));
            }
            std::slice::from_ref(item)
        }
    };
    let mut locked = Vec::new();
    for item in items {
        locked.extend(item.scans.as_ref().map_err(|obstacle| match obstacle {
            Obstacle::Forbidden(what) => refusal(clause, &format!("is not allowed with {what}")),
            Obstacle::NotBuilt(what) => Error::unsupported(format_args!(
                "{} on a subquery or view with {what}",
                spelled(clause)
            )),
        })?);
    }
    Ok(locked)
}
