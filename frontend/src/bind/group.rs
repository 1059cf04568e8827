//! `GROUP BY` and `HAVING`.

use crescando_storage::{ColumnId, Expr, Result, SqlState};
use foldhash::HashMap;
use sqlparser::ast;

use super::aggregate::{Groups, determined_columns};
use super::expression::unparenthesized;
use super::order::{Arrangement, distinct_ids, named_target};
use super::scope::{Clause, find_column};
use super::select::{filtered, reads_any};
use super::target::{Target, check_count};
use super::{Binder, fail, refuse};
use crate::{Relation, Scalar};

/// The keys of a `GROUP BY`.
#[derive(Default)]
struct Keys {
    columns: Vec<ColumnId>,
    /// Those that are not plain columns.
    computed: HashMap<Scalar, ColumnId>,
}

impl<'a> Binder<'a> {
    pub(super) fn group(
        &mut self,
        input: Relation,
        group_by: &'a [ast::Expr],
        mut having: Option<Scalar>,
        all: &mut Arrangement,
    ) -> Result<Relation> {
        let mut keys = Keys::default();
        for expr in group_by {
            self.group_key(expr, &mut all.targets[..all.visible], &mut keys)?;
        }
        let level = self.level();
        let aggregates = std::mem::take(&mut level.aggregates);
        let input = Box::new(std::mem::take(&mut level.before_grouping).over(input));
        let mut window_inputs = std::mem::take(&mut level.before_windows.columns);
        let scalars = all.targets.iter().map(|target| &target.value.scalar).chain(&having);
        let scalars = scalars.chain(window_inputs.iter().map(|(_, scalar)| scalar));
        keys.columns.extend(determined_columns(level, &keys.columns, scalars));

        let visible =
            keys.columns.iter().copied().chain(aggregates.iter().map(|(column, _)| *column));
        let visible = visible.chain(window_inputs.iter().map(|(column, _)| *column));
        let groups = Groups::new(
            keys.computed,
            visible.chain(level.windows.iter().map(|(column, _)| *column)),
        );
        for Target { value, .. } in &mut all.targets {
            // An untyped constant must stay one, to be given its type later.
            if value.ty.is_some() {
                groups
                    .rewrite(&mut value.scalar, level)
                    .map_err(|error| super::at(error, value.span))?;
            }
        }
        for scalar in having.iter_mut().chain(window_inputs.iter_mut().map(|(_, scalar)| scalar)) {
            groups.rewrite(scalar, level)?;
        }
        for (_, call) in &level.windows {
            call.inputs().try_for_each(|column| groups.check(column, level, false))?;
        }
        level.before_windows.columns = window_inputs;
        Ok(filtered(
            Relation::Aggregate { input, keys: distinct_ids(keys.columns), aggregates },
            having,
        ))
    }

    fn group_key(
        &mut self,
        expr: &'a ast::Expr,
        targets: &mut [Target],
        keys: &mut Keys,
    ) -> Result<()> {
        // Here, unlike in `ORDER BY`, a name means a column of the input if it can.
        let names_input = match unparenthesized(expr) {
            ast::Expr::Tuple(exprs) => {
                return exprs.iter().try_for_each(|expr| self.group_key(expr, targets, keys));
            }
            ast::Expr::Identifier(name) => {
                find_column(&self.level().ranges, &name.value)?.is_some()
            }
            ast::Expr::Function(function) => {
                let name = function.name.to_string();
                refuse(name == "rollup" || name == "cube", name.to_uppercase())?;
                false
            }
            _ => false,
        };
        let target = if names_input { None } else { named_target(expr, targets, "GROUP BY")? };
        let typed = match target {
            Some(index) => {
                self.give_type(&mut targets[index])?;
                self.check_groupable(&targets[index].value.scalar)?;
                targets[index].value.clone()
            }
            None => self.in_clause(Clause::Plain("GROUP BY"), |binder| binder.expression(expr))?,
        };
        let column = match self.typed_or_text(typed)? {
            (Expr::Column(column), _) => column,
            // A constant parts no rows, and is left as it is wherever else it appears.
            (constant @ Expr::Literal(_), ty) => self.grouping_input(constant, ty),
            (scalar, ty) => *keys
                .computed
                .entry(scalar)
                .or_insert_with_key(|scalar| self.grouping_input(scalar.clone(), ty)),
        };
        keys.columns.push(column);
        check_count(keys.columns.len())
    }

    fn grouping_input(&mut self, scalar: Scalar, ty: crescando_storage::Type) -> ColumnId {
        let innermost = self.levels.len() - 1;
        self.levels[innermost].before_grouping.column(scalar, ty, &mut self.columns)
    }

    fn check_groupable(&mut self, target: &Scalar) -> Result<()> {
        let level = self.level();
        if reads_any(target, &level.aggregates) {
            return fail(
                SqlState::GROUPING_ERROR,
                "aggregate functions are not allowed in GROUP BY",
            );
        }
        if reads_any(target, &level.windows) {
            return fail(SqlState::WINDOWING_ERROR, "window functions are not allowed in GROUP BY");
        }
        Ok(())
    }
}
