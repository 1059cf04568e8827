//! Bound writes: a query for the rows to write, and the rules that those rows must meet.

use std::sync::Arc;

use crescando_storage::{ColumnId, Result, Rule, Type, Value};
use crescando_table::Table;

use crate::functions::Context;
use crate::{CopyOptions, Query, Row, Scalar, Scan};

/// An `INSERT`, `UPDATE` or `DELETE`, as a query for all that it needs.
#[derive(Debug)]
pub struct Write {
    pub kind: WriteKind,
    pub table: Arc<Table>,
    /// The mention of the table whose rows are changed. `None` for an insert.
    pub target: Option<Scan>,
    /// One row for each row to write, no row twice. Its columns are [`Write::identity`], then
    /// [`Write::row`], then [`Write::returning`].
    pub source: Query,
    pub constraints: Arc<Constraints>,
    pub conflict: Option<Box<Conflict>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteKind {
    Insert,
    Update,
    Delete,
}

impl Write {
    /// `ROW_ID` and `ROW_VERSION` of the old row. Empty for an insert.
    pub fn identity(&self) -> &[ColumnId] {
        &self.source.columns[..if self.kind == WriteKind::Insert { 0 } else { 2 }]
    }

    /// The whole new row, already of the table's types and lengths. Empty for a delete.
    pub fn row(&self) -> &[ColumnId] {
        let width = if self.kind == WriteKind::Delete { 0 } else { self.table.columns.len() };
        &self.source.columns[self.identity().len()..][..width]
    }

    /// Empty without `RETURNING`, and with a [`Conflict`], which has its own.
    pub fn returning(&self) -> &[ColumnId] {
        &self.source.columns[self.identity().len() + self.row().len()..]
    }
}

/// `ON CONFLICT`. Its expressions read two rows of the table: from the id `first` on, the one that
/// is in the table, and right after it the one that was proposed.
#[derive(Clone, Debug)]
pub struct Conflict {
    /// The unique indexes whose keys count as a conflict, by their places in the table's.
    pub arbiters: Vec<usize>,
    pub first: ColumnId,
    /// By index of column. Empty for `DO NOTHING`.
    pub assignments: Vec<(ColumnId, Scalar)>,
    pub condition: Option<Scalar>,
    /// Over the row as it is inserted or updated.
    pub returning: Vec<(Scalar, Type)>,
}

impl Conflict {
    pub fn updates(&self) -> bool {
        !self.assignments.is_empty()
    }

    pub fn scalars_mut(&mut self) -> impl Iterator<Item = &mut Scalar> {
        let assigned = self.assignments.iter_mut().map(|(_, scalar)| scalar);
        let returned = self.returning.iter_mut().map(|(scalar, _)| scalar);
        assigned.chain(&mut self.condition).chain(returned)
    }
}

/// `COPY ... FROM STDIN`.
#[derive(Debug)]
pub struct CopyFrom {
    pub table: Arc<Table>,
    /// Indexes into the table's columns, in the order of the input.
    pub columns: Vec<ColumnId>,
    /// The other columns, in the table's order, with their defaults.
    pub defaults: Vec<(ColumnId, Scalar)>,
    pub constraints: Arc<Constraints>,
    pub options: CopyOptions,
}

/// Those `NOT NULL` and `CHECK` constraints of a table that a write can break. Storage itself
/// enforces keys.
#[derive(Debug)]
pub struct Constraints {
    pub(crate) table: Arc<Table>,
    pub(crate) not_null: Vec<ColumnId>,
    /// Each with its place in the table's, in order of name. They read columns by their indexes.
    pub(crate) checks: Vec<(usize, Scalar)>,
}

impl Constraints {
    pub(crate) fn none(table: &Arc<Table>) -> Self {
        Self { table: table.clone(), not_null: Vec::new(), checks: Vec::new() }
    }

    /// Fails with the first rule, in PostgreSQL's order, that a new row breaks.
    #[inline]
    pub fn verify<'v>(
        &self,
        value: impl Fn(ColumnId) -> &'v Value,
        context: &Context,
    ) -> Result<()> {
        let broken = |rule: Rule| {
            let row: Vec<_> = (0..self.table.columns.len()).map(|id| value(id).clone()).collect();
            Err(rule.violation(&row, &context.zone))
        };
        if let Some(&column) = self.not_null.iter().find(|&&column| value(column).is_null()) {
            return broken(self.not_null_rule(column));
        }
        let row = Row { column: |column| value(column).clone(), context };
        for (place, condition) in &self.checks {
            if condition.evaluate(&row)? == Value::Bool(false) {
                return broken(self.check_rule(*place));
            }
        }
        Ok(())
    }

    pub(crate) fn not_null_rule(&self, column: ColumnId) -> Rule {
        let column = self.table.columns[column].name.clone();
        Rule::NotNull { table: self.table.name.clone(), column }
    }

    pub(crate) fn check_rule(&self, place: usize) -> Rule {
        let name = self.table.checks[place].name.clone();
        Rule::Constraint { table: self.table.name.clone(), name }
    }
}
