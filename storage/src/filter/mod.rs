//! A filter, taken apart into what the scan can do on codes and what is left over.
//!
//! Each conjunct that compares one column with constants becomes a [`Predicate`], whatever its mix
//! of `AND`, `OR` and `NOT`, and the predicates on one column become one. An `OR` across columns
//! becomes a tree of predicates. Neither can fail, so the scan runs them in any order and before it
//! looks at versions. All else is *residual*: the evaluator runs it, last, on the visible rows that
//! remain.

mod analysis;
mod value_set;

use std::sync::Arc;

pub(crate) use self::value_set::{CodeRanges, ValueSet};
use crate::chunk::{Encoded, RowSource};
use crate::selection::Selection;
use crate::value::stored::Datum;
use crate::{ColumnId, Expr, ROW_ID, Ranges, Result, Schema, Type, Value};

/// Keeps the rows whose value in a column is in a set.
#[derive(Debug)]
pub(crate) struct Predicate {
    pub column: ColumnId,
    pub values: ValueSet,
}

impl Predicate {
    #[inline]
    pub fn holds(&self, source: &impl RowSource, row: usize) -> bool {
        self.values.contains(source.datum(self.column, row))
    }

    #[inline]
    pub fn translate(&self, chunk: &Encoded) -> CodeRanges {
        self.values.translate(&chunk.column(self.column).dictionary)
    }
}

/// Keeps the rows that pass every predicate, and one branch of every disjunction.
#[derive(Debug, Default)]
pub(crate) struct Conjunction {
    pub predicates: Vec<Predicate>,
    pub disjunctions: Vec<Vec<Conjunction>>,
}

impl Conjunction {
    /// What holds of every row that passes the filter.
    pub fn implied_by(filter: &Expr, schema: &Schema) -> Self {
        analysis::implied_by(filter, schema)
    }

    pub fn holds(&self, source: &impl RowSource, row: usize) -> bool {
        self.predicates.iter().all(|predicate| predicate.holds(source, row))
            && self
                .disjunctions
                .iter()
                .all(|branches| branches.iter().any(|branch| branch.holds(source, row)))
    }
}

struct Residual {
    expr: Expr,
    /// Set if the expression reads one column only, so that its outcome follows from the code.
    only_column: Option<ColumnId>,
}

pub(crate) struct Filter {
    pub conjunction: Conjunction,
    residuals: Vec<Residual>,
    ring: Option<Arc<Ranges>>,
    schema: Arc<Schema>,
}

impl Filter {
    pub fn new(expr: Option<Expr>, ring: Option<Arc<Ranges>>, schema: &Arc<Schema>) -> Self {
        let (conjunction, residuals) = analysis::split(expr, schema);
        let residual = |expr: Expr| Residual { only_column: analysis::only_column(&expr), expr };
        Self {
            conjunction,
            residuals: residuals.into_iter().map(residual).collect(),
            ring,
            schema: schema.clone(),
        }
    }

    /// Keeps only the rows with these identities.
    pub fn among(mut self, ids: impl Iterator<Item = i64>) -> Self {
        let values = ValueSet::from_intervals(ids.map(|id| Datum::Int(id).equal_span(Type::Int8)));
        self.conjunction.predicates.push(Predicate { column: ROW_ID, values });
        self
    }

    /// Finishes the filter on rows that have passed the conjunction and are visible.
    pub fn apply_residuals(
        &self,
        source: &impl RowSource,
        selection: &mut Selection,
    ) -> Result<()> {
        if let Some(ranges) = &self.ring {
            self.schema.keep_in(ranges, source, selection);
        }
        for (number, residual) in self.residuals.iter().enumerate() {
            let column =
                residual.only_column.and_then(|column| Some(source.encoded()?.column(column)));
            let column = column.filter(|column| selection.len() * 16 >= column.code_count());
            let mut known = vec![None; column.map_or(0, |column| column.code_count())];
            let mut outcome = |row| match column.map(|column| &mut known[column.code(row)]) {
                Some(Some(passes)) => Ok(*passes),
                Some(unknown) => Ok(*unknown.insert(self.evaluate(residual, source, row)?)),
                None => self.evaluate(residual, source, row),
            };
            // A failure may have been costly, so the first that counts ends the work. It does not
            // count if another conjunct rejects the row.
            let mut failure = None;
            selection.retain(|row| {
                failure.is_none()
                    && outcome(row).unwrap_or_else(|error| {
                        let rejects =
                            |later| matches!(self.evaluate(later, source, row), Ok(false));
                        failure =
                            (!self.residuals[number + 1..].iter().any(rejects)).then_some(error);
                        false
                    })
            });
            failure.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    fn evaluate(&self, residual: &Residual, source: &impl RowSource, row: usize) -> Result<bool> {
        let value = residual.expr.evaluate_row(|column| source.value(&self.schema, column, row))?;
        Ok(matches!(value, Value::Bool(true)))
    }
}
