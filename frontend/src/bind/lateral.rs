//! Items of `FROM` that read the columns of earlier ones.
//!
//! Such an item is bound like a correlated subquery. The join that has the earlier item on its left
//! takes those references as its own, and runs its right side for each row.

use std::sync::Arc;

use crescando_storage::{ColumnId, Error, Expr, Result, SqlState, Value};

use super::Binder;
use super::order::distinct_ids;
use super::select::filtered;
use crate::{Columns, Extension, JoinKind, Lateral, Query, Relation, Scalar};

/// How far binding had got where one side of a join starts.
#[derive(Clone, Copy)]
pub struct Start {
    pub range: usize,
    column: ColumnId,
    capture: usize,
}

/// The two sides of a join.
pub struct Sides {
    pub left: Relation,
    pub right: Relation,
    starts: [Start; 2],
    /// If the right reads the left: all the columns that it reads from outside itself.
    outer: Option<Vec<ColumnId>>,
}

/// Turns the chosen columns of an expression into outer ones, and lists all outer ones that it has.
pub fn make_outer(
    scalar: &mut Scalar,
    is_chosen: &impl Fn(ColumnId) -> bool,
    columns: &Columns,
    outer: &mut Vec<ColumnId>,
) {
    match *scalar {
        Expr::Column(column) if is_chosen(column) => {
            outer.push(column);
            let ty = columns.ty(column);
            *scalar = Expr::Extension(Extension::Outer { column, ty }, Vec::new());
        }
        Expr::Extension(Extension::Outer { column, .. }, _) => outer.push(column),
        _ => scalar.children_mut().for_each(|child| make_outer(child, is_chosen, columns, outer)),
    }
}

pub fn lateral_join(
    kind: JoinKind,
    left: Relation,
    query: Query,
    outer: Vec<ColumnId>,
) -> Relation {
    let right = Arc::new(Lateral { query, outer: distinct_ids(outer) });
    Relation::Lateral { kind, left: Box::new(left), right }
}

impl Binder<'_> {
    pub(super) fn start(&mut self) -> Start {
        let range = self.level().ranges.len();
        Start { range, column: self.columns.count(), capture: self.captures.len() }
    }

    /// Pairs two sides, of which the right has just been bound.
    pub(super) fn sides(
        &mut self,
        kind: JoinKind,
        (left, first): (Relation, Start),
        (right, middle): (Relation, Start),
    ) -> Result<Sides> {
        let innermost = self.levels.len() - 1;
        let is_left = |&(level, column): &(usize, ColumnId)| {
            level == innermost && (first.column..middle.column).contains(&column)
        };
        let captures = &self.captures[middle.capture..];
        let outer = match captures.iter().find(|capture| is_left(capture)) {
            None => None,
            Some(&(_, column)) if matches!(kind, JoinKind::Right | JoinKind::Full) => {
                let detail =
                    "The combining JOIN type must be INNER or LEFT for a LATERAL reference.";
                return Err(self.invalid_reference(column).with_detail(detail));
            }
            Some(_) => Some(captures.iter().map(|&(_, column)| column).collect()),
        };
        self.captures.extract_if(middle.capture.., |capture| is_left(capture)).for_each(drop);
        Ok(Sides { left, right, starts: [first, middle], outer })
    }

    /// No item may read what was in scope before `FROM`, which is the table of a write.
    pub(super) fn check_all_joined(&self, start: Start) -> Result<()> {
        let innermost = self.levels.len() - 1;
        match self.captures[start.capture..].iter().find(|(level, _)| *level == innermost) {
            Some(&(_, column)) => Err(self.invalid_reference(column)),
            None => Ok(()),
        }
    }

    fn invalid_reference(&self, column: ColumnId) -> Error {
        let mut ranges = self.levels.last().into_iter().flat_map(|level| &level.ranges);
        let range = ranges.find(|range| range.ids().any(|id| id == column));
        let name = range.and_then(|range| range.name).unwrap_or("unnamed_join");
        let message = format!("invalid reference to FROM-clause entry for table \"{name}\"");
        Error::new(SqlState::INVALID_COLUMN_REFERENCE, message)
    }

    pub(super) fn joined(
        &mut self,
        kind: JoinKind,
        Sides { left, right, starts: [first, middle], outer }: Sides,
        mut condition: Option<Scalar>,
    ) -> Relation {
        let Some(mut outer) = outer else {
            return match (left, &condition, kind) {
                (Relation::Unit, None, JoinKind::Inner) => right,
                (left, ..) => {
                    Relation::Join { kind, left: Box::new(left), right: Box::new(right), condition }
                }
            };
        };
        condition.take_if(|condition| *condition == Expr::Literal(Value::Bool(true)));
        // An outer join must know whether any row of the right has met its condition.
        let mut within = condition.take_if(|_| kind == JoinKind::Left);
        if let Some(within) = &mut within {
            let is_left = |column| (first.column..middle.column).contains(&column);
            make_outer(within, &is_left, &self.columns, &mut outer);
        }
        let ranges = &self.level().ranges[middle.range..];
        let ids = ranges.iter().flat_map(|range| range.ids());
        let columns = distinct_ids(ids.filter(|&column| column >= middle.column));
        let right = Query { relation: filtered(right, within), columns };
        filtered(lateral_join(kind, left, right, outer), condition)
    }
}
