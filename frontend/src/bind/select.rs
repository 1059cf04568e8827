//! One `SELECT`, assembled in the order in which SQL defines it: `FROM`, `WHERE`, grouping,
//! `HAVING`, windows, the select list, `DISTINCT`, `ORDER BY` and `LIMIT`.

use crescando_storage::{ColumnId, Expr, Result, SqlState};
use foldhash::HashMap;
use sqlparser::ast::{self, GroupByExpr, SelectFlavor};

use super::aggregate::{Groups, determined_columns};
use super::expression::unparenthesized;
use super::order::{Arrangement, Tail, distinct_ids, named_target};
use super::query::Block;
use super::scope::{Clause, Level, find_column};
use super::target::{Target, check_count, must_run_once};
use super::window::NamedWindows;
use super::{Binder, fail, foreign_syntax, lock, refuse};
use crate::{JoinKind, Relation, Scalar, contains};

/// The keys of a `GROUP BY`.
#[derive(Default)]
struct Keys {
    columns: Vec<ColumnId>,
    /// Those that are not plain columns.
    computed: HashMap<Scalar, ColumnId>,
}

pub fn filtered(input: Relation, predicate: Option<Scalar>) -> Relation {
    let Some(predicate) = predicate else { return input };
    // The filter on a simple view or subquery joins the one within, so that one scan can do both.
    match input {
        Relation::Map { input, columns }
            if !reads_any(&predicate, &columns)
                && !columns.iter().any(|(_, scalar)| must_run_once(scalar)) =>
        {
            Relation::Map { input: Box::new(filtered(*input, Some(predicate))), columns }
        }
        Relation::Filter { input, predicate: inner }
            if matches!(*input, Relation::Scan(_))
                && !must_run_once(&inner)
                && !must_run_once(&predicate) =>
        {
            let terms = |scalar| if let Expr::And(terms) = scalar { terms } else { vec![scalar] };
            let terms = terms(inner).into_iter().chain(terms(predicate)).collect();
            Relation::Filter { input, predicate: Expr::And(terms) }
        }
        input => Relation::Filter { input: Box::new(input), predicate },
    }
}

pub fn cross_join(left: Relation, right: Relation) -> Relation {
    match left {
        Relation::Unit => right,
        _ => Relation::Join {
            kind: JoinKind::Inner,
            left: Box::new(left),
            right: Box::new(right),
            condition: None,
        },
    }
}

impl<'a> Binder<'a> {
    pub(super) fn select(&mut self, select: &'a ast::Select, tail: Tail<'a>) -> Result<Block> {
        let ast::Select {
            select_token: _,
            // Hints are comments, which the lexer drops.
            optimizer_hints: _,
            distinct,
            select_modifiers: None,
            top: None,
            top_before_distinct: _,
            projection,
            exclude: None,
            into,
            from,
            lateral_views,
            prewhere: None,
            selection,
            connect_by,
            group_by: GroupByExpr::Expressions(group_by, group_modifiers),
            cluster_by,
            distribute_by,
            sort_by,
            having,
            named_window,
            qualify: None,
            window_before_qualify: _,
            value_table_mode: None,
            flavor: SelectFlavor::Standard,
        } = select
        else {
            return Err(foreign_syntax("SELECT"));
        };
        if lateral_views.len()
            + connect_by.len()
            + group_modifiers.len()
            + cluster_by.len()
            + distribute_by.len()
            + sort_by.len()
            > 0
        {
            return Err(foreign_syntax("SELECT"));
        }
        if into.is_some() {
            return fail(SqlState::SYNTAX_ERROR, "SELECT ... INTO is not allowed here");
        }

        let level = Level {
            named_windows: NamedWindows::new(named_window)?,
            lockable: (!tail.locks.is_empty()).then(Vec::new),
            ..Level::default()
        };
        self.in_level(level, |binder| {
            let relation = binder.items_of_from(Relation::Unit, from)?;
            let targets = binder.targets(projection)?;
            let mut relation = filtered(relation, binder.selection(selection.as_ref())?);
            let having = having.as_ref().map(|having| {
                binder.in_clause(Clause::Having, |binder| binder.condition(having, "HAVING"))
            });
            let having = having.transpose()?;
            let mut all = binder.arrangement(targets, tail.order, distinct.as_ref())?;
            binder.check_named_windows(named_window)?;
            let level = binder.level();
            let combining = [
                (all.distinct.is_some(), "DISTINCT clause"),
                (!group_by.is_empty(), "GROUP BY clause"),
                (having.is_some(), "HAVING clause"),
                (!level.aggregates.is_empty(), "aggregate functions"),
                (!level.windows.is_empty(), "window functions"),
                (level.series.is_some(), "set-returning functions in the target list"),
            ];
            lock::forbid(tail.locks, &combining)?;
            let is_grouped =
                !group_by.is_empty() || having.is_some() || !binder.level().aggregates.is_empty();
            if let Some(series) = binder.level().series.take() {
                let is_mixed = is_grouped || !binder.level().windows.is_empty();
                refuse(
                    is_mixed,
                    "generate_series in a select list with aggregates or window functions",
                )?;
                relation = cross_join(relation, series);
            }
            if is_grouped {
                relation = binder.group(relation, group_by, having, &mut all)?;
            }
            let relation = binder.windows(relation);
            let block = binder.arrange(relation, all, tail)?;
            binder.lock(block, tail.locks)
        })
    }

    pub(super) fn selection(&mut self, condition: Option<&'a ast::Expr>) -> Result<Option<Scalar>> {
        condition
            .map(|condition| {
                self.in_clause(Clause::Plain("WHERE"), |binder| {
                    binder.condition(condition, "WHERE")
                })
            })
            .transpose()
    }

    pub(super) fn windows(&mut self, input: Relation) -> Relation {
        let level = self.level();
        if level.windows.is_empty() {
            return input;
        }
        let input = Box::new(std::mem::take(&mut level.before_windows).over(input));
        Relation::Window { input, calls: std::mem::take(&mut level.windows) }
    }

    fn group(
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

/// Whether an expression reads one of these computed columns, which are in order of their ids.
fn reads_any<T>(scalar: &Scalar, calls: &[(ColumnId, T)]) -> bool {
    let is_call = |column| calls.binary_search_by_key(&column, |(id, _)| *id).is_ok();
    contains(scalar, &|part| matches!(part, Expr::Column(column) if is_call(*column)))
}
