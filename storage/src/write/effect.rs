//! What an update or a delete makes of each row that it takes: a new version, and a row to return.

use std::borrow::Borrow;

use arrow_array::RecordBatch;

use super::new_rows::NewRows;
use super::outcome::MAX_ORDERED_ROWS;
use crate::chunk::RowSource;
use crate::output::Collector;
use crate::selection::Selection;
use crate::table::Table;
use crate::{
    Change, Check, ColumnId, Error, Expr, ROW_ID, ROW_VERSION, Result, RowVersion, Schema, Type,
    Value, Zone,
};

pub(super) struct Effect<'a> {
    schema: &'a Schema,
    assignments: Option<&'a [(ColumnId, Expr)]>,
    checks: &'a [Check],
    /// The current row's new values, by column.
    assigned: Vec<Option<Value>>,
    returning: &'a [(Expr, Type)],
    returned: Collector,
    /// The old versions of the first returned rows, if other groups may return rows too.
    sources: Option<Vec<RowVersion>>,
}

impl<'a> Effect<'a> {
    pub fn new(change: &'a Change, table: &'a Table, is_one_of_several: bool) -> Self {
        let (assignments, checks, returning) = match change {
            Change::Update { assignments, checks, returning, .. } => {
                (Some(&assignments[..]), &checks[..], &returning[..])
            }
            Change::Delete { returning, .. } => (None, &[][..], &returning[..]),
            Change::Insert(_)
            | Change::Arrive { .. }
            | Change::Replace { .. }
            | Change::Lock(_) => (None, &[][..], &[][..]),
        };
        let assigned = vec![None; if assignments.is_some() { table.schema.types.len() } else { 0 }];
        let returned = Collector::new(returning.iter().map(|(_, ty)| *ty).collect());
        let sources = is_one_of_several.then(Vec::new);
        Self { schema: &table.schema, assignments, checks, assigned, returning, returned, sources }
    }

    pub fn compute(
        &mut self,
        source: &impl RowSource,
        selection: &Selection,
        new_rows: &mut NewRows<'_>,
    ) -> Result<()> {
        if self.assignments.is_none() && self.returning.is_empty() {
            return Ok(());
        }
        for row in selection.rows() {
            let old = |column| source.value(self.schema, column, row);
            for (column, expr) in self.assignments.unwrap_or_default() {
                self.assigned[*column] = Some(expr.evaluate_row(old)?);
            }
            let new = |column: ColumnId| {
                self.assigned.get(column).and_then(Clone::clone).unwrap_or_else(|| old(column))
            };
            for check in self.checks {
                if check.condition.evaluate_row(new)? == Value::Bool(false) {
                    let values: Vec<Value> = (0..self.schema.types.len()).map(new).collect();
                    return Err(check.rule.violation(&values, &Zone::UTC));
                }
            }
            if self.assignments.is_some() {
                new_rows.push_updated(source, row, &self.assigned)?;
            }
            if !self.returning.is_empty() {
                let values =
                    self.returning.iter().map(|(expr, ty)| fitting(expr.evaluate_row(new)?, *ty));
                self.returned.push_row(&values.collect::<Result<Vec<_>>>()?);
                if let Some(sources) =
                    self.sources.as_mut().filter(|all| all.len() < MAX_ORDERED_ROWS)
                {
                    let [id, version] = [ROW_ID, ROW_VERSION].map(|column| source.int(column, row));
                    sources.push(RowVersion { id, version });
                }
            }
        }
        Ok(())
    }

    pub fn returned(self) -> (Vec<RecordBatch>, Vec<RowVersion>) {
        (self.returned.finish(), self.sources.unwrap_or_default())
    }
}

/// A value of the wrong type is a fault of the SQL layer. It must fail the statement, and must not
/// panic: the statement is in the log, and would stop every later start too.
pub(super) fn fitting<V: Borrow<Value>>(value: V, ty: Type) -> Result<V> {
    if value.borrow().is_stored_like(ty) {
        Ok(value)
    } else {
        Err(Error::internal(format!("a value is not of type {ty}")))
    }
}
