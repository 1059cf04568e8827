//! The constraints that a write must check.

use std::sync::Arc;

use crescando_storage::{ColumnId, Expr, Result};
use crescando_table::Table;

use super::Binder;
use crate::functions::Volatility;
use crate::{Constraints, Extension, Scalar, contains};

impl Binder<'_> {
    /// Those that a new row can break. If it is an old one with only the `assigned` columns changed,
    /// it still meets the validated ones that depend on nothing but its other columns.
    pub(super) fn constraints(
        &mut self,
        table: &Arc<Table>,
        assigned: Option<&[ColumnId]>,
    ) -> Result<Arc<Constraints>> {
        let is_new = |index: &ColumnId| assigned.is_none_or(|assigned| assigned.contains(index));
        let indexes = 0..table.columns.len();
        let not_null = indexes.filter(|&index| table.columns[index].not_null).filter(is_new);
        let mut checks = Vec::new();
        if !table.checks.is_empty() {
            let first = self.columns.add_table(table).first;
            let row: Vec<_> = (first..).take(table.columns.len()).collect();
            for (place, check) in table.checks.iter().enumerate() {
                let mut condition = self.check_condition(&check.condition, table, &row)?;
                count_from(first, &mut condition);
                let may_change = |part: &Scalar| match part {
                    Expr::Column(index) => is_new(index),
                    Expr::Extension(Extension::Call { function, .. }, _) => {
                        function.volatility() != Volatility::Immutable
                    }
                    Expr::Extension(extension, _) => {
                        !matches!(extension, Extension::Switch | Extension::Any(_))
                    }
                    _ => false,
                };
                if assigned.is_none() || !check.is_validated || contains(&condition, &may_change) {
                    checks.push((place, condition));
                }
            }
            checks.sort_by_key(|(place, _)| &table.checks[*place].name);
        }
        Ok(Arc::new(Constraints { table: table.clone(), not_null: not_null.collect(), checks }))
    }
}

fn count_from(first: ColumnId, scalar: &mut Scalar) {
    if let Expr::Column(column) = scalar {
        *column -= first;
    }
    scalar.children_mut().for_each(|child| count_from(first, child));
}
