//! One `SELECT`, assembled in the order in which SQL defines it: `FROM`, `WHERE`, grouping,
//! `HAVING`, windows, the select list, `DISTINCT`, `ORDER BY` and `LIMIT`.

use crescando_storage::{ColumnId, Expr, Result, SqlState};
use sqlparser::ast::{self, GroupByExpr, SelectFlavor};

use super::query::Block;
use super::scope::{Clause, Level};
use super::tail::Tail;
use super::target::must_run_once;
use super::window::NamedWindows;
use super::{Binder, fail, foreign_syntax, lock};
use crate::{Relation, Scalar, contains};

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
            + group_by.len().saturating_sub(1)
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
            binder.level().is_list_bound = true;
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
                (!level.sets.is_empty(), "set-returning functions in the target list"),
            ];
            level
                .sets
                .check_unconditional(all.targets.iter().map(|target| &target.value.scalar))?;
            lock::forbid(tail.locks, &combining)?;
            let has_calls = !level.aggregates.is_empty() || !level.groupings.is_empty();
            if !group_by.is_empty() || having.is_some() || has_calls {
                relation = binder.group(relation, group_by.first(), having, &mut all)?;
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
        let innermost = self.levels.len() - 1;
        let level = &mut self.levels[innermost];
        if level.windows.is_empty() {
            return input;
        }
        let computed = level.before_windows.columns.iter().flat_map(|(_, scalar)| scalar.columns());
        let read = level.windows.iter().flat_map(|(_, call)| call.inputs()).chain(computed);
        let input = level.sets.expand_for(input, read, &self.columns);
        let input = Box::new(std::mem::take(&mut level.before_windows).over(input));
        Relation::Window { input, calls: std::mem::take(&mut level.windows) }
    }
}

/// Whether an expression reads one of these computed columns, which are in order of their ids.
pub fn reads_any<T>(scalar: &Scalar, calls: &[(ColumnId, T)]) -> bool {
    let is_call = |column| calls.binary_search_by_key(&column, |(id, _)| *id).is_ok();
    contains(scalar, &|part| matches!(part, Expr::Column(column) if is_call(*column)))
}
