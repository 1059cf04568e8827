//! `WITH` queries, plain and recursive.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crescando_storage::{Error, Result, SqlState};
use sqlparser::ast::{self, Ident, SetExpr};

use super::from::{alias_parts, rename};
use super::query::{Block, Parts, keeps_all};
use super::scope::Listed;
use super::subquery::Captures;
use super::tail::Tail;
use super::{Binder, at, fail, foreign_syntax, refuse};
use crate::limits::{MAX_TARGETS, QUERY_DEPTH};
use crate::{Cte, Field, Relation, SetOperator};

/// The name of a `WITH` query, and what a mention of it means at this point.
pub struct Entry<'a> {
    name: &'a str,
    meaning: Meaning<'a>,
}

enum Meaning<'a> {
    /// One of a `WITH RECURSIVE` that is not yet bound. `levels` and `entries` tell what it can
    /// see: so many of the first levels, and the entries up to the end of its clause's.
    Later { cte: &'a ast::Cte, levels: usize, entries: Range<usize> },
    /// One whose binding has had to stop for another's, which therefore cannot mention it.
    Waiting,
    /// The one being defined, where it may not be mentioned, and the end of the message that says so.
    Forbidden(&'static str),
    /// The one being defined, within its recursive term.
    WorkTable { id: usize, fields: Vec<Field>, barriers: usize, mentioned: bool },
    /// `height` is the depth of its tree.
    Ready { cte: Arc<Cte>, fields: Vec<Field>, captures: Captures, height: usize },
}

fn bad_recursion<T>(name: &str, problem: &str) -> Result<T> {
    fail(
        SqlState::INVALID_RECURSION,
        format!("recursive reference to query \"{name}\" must not appear {problem}"),
    )
}

impl<'a> Binder<'a> {
    /// Binds something with the queries of a `WITH` clause in scope.
    pub(super) fn with<T>(
        &mut self,
        with: Option<&'a ast::With>,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let Some(ast::With { with_token: _, recursive, cte_tables }) = with else {
            return bind(self);
        };
        let first = self.ctes.len();
        if first + cte_tables.len() > MAX_TARGETS {
            return fail(
                SqlState::STATEMENT_TOO_COMPLEX,
                format!("at most {MAX_TARGETS} WITH queries can be in scope"),
            );
        }
        for (index, cte) in cte_tables.iter().enumerate() {
            let ast::TableAlias { name, .. } = &cte.alias;
            if cte_tables[..index].iter().any(|earlier| earlier.alias.name.value == name.value) {
                let message =
                    format!("WITH query name \"{}\" specified more than once", name.value);
                return Err(at(Error::new(SqlState::DUPLICATE_ALIAS, message), name.span));
            }
            let meaning = if *recursive {
                let entries = first..first + cte_tables.len();
                Meaning::Later { cte, levels: self.levels.len(), entries }
            } else {
                self.define(cte, None)?
            };
            self.ctes.push(Entry { name: &name.value, meaning });
        }
        (first..self.ctes.len()).try_for_each(|entry| self.define_if_later(entry))?;
        let bound = bind(self);
        self.ctes.truncate(first);
        bound
    }

    /// Binds a query of a `WITH RECURSIVE` at its turn or at its first mention, whichever is sooner.
    /// All that has come into scope since its clause is put aside meanwhile.
    fn define_if_later(&mut self, entry: usize) -> Result<()> {
        let Meaning::Later { cte, levels, entries } = &self.ctes[entry].meaning else {
            return Ok(());
        };
        let (cte, levels, entries) = (*cte, *levels, entries.clone());
        let (inner_levels, inner_entries) =
            (self.levels.split_off(levels), self.ctes.split_off(entries.end));
        let mut waiting = Vec::new();
        for index in entries {
            let meaning = &mut self.ctes[index].meaning;
            if matches!(meaning, Meaning::Forbidden(_) | Meaning::WorkTable { .. }) {
                waiting.push((index, std::mem::replace(meaning, Meaning::Waiting)));
            }
        }
        let meaning = self.define(cte, Some(entry));
        self.levels.extend(inner_levels);
        self.ctes[entry].meaning = meaning?;
        self.ctes.extend(inner_entries);
        waiting.into_iter().for_each(|(index, meaning)| self.ctes[index].meaning = meaning);
        Ok(())
    }

    /// `entry` is the index by which a query under `WITH RECURSIVE` may find itself.
    fn define(&mut self, cte: &'a ast::Cte, entry: Option<usize>) -> Result<Meaning<'a>> {
        let ast::Cte { alias, query, from: None, materialized, closing_paren_token: _ } = cte
        else {
            return Err(foreign_syntax("WITH"));
        };
        let (name, columns) = alias_parts(alias)?;
        let columns = &columns[..];
        let deepest_so_far = std::mem::replace(&mut self.deepest, self.depth);
        let ((query, mut fields), captures) = self.apart(|binder| {
            let block = match entry {
                Some(entry) => {
                    binder.nested(QUERY_DEPTH, |binder| binder.recursive(entry, columns, query))?
                }
                None => binder.query(query)?,
            };
            binder.finish(block)
        })?;
        let height = self.deepest - self.depth;
        self.deepest = self.deepest.max(deepest_so_far);
        rename(fields.iter_mut().map(|field| &mut field.name), columns, "WITH query", name)?;
        let outer = captures.iter().map(|&(_, column)| column).collect();
        let cte = Arc::new(Cte {
            name: name.to_owned(),
            query,
            outer,
            is_materialized: *materialized == Some(ast::CteAsMaterialized::Materialized),
            mentions: AtomicUsize::new(0),
        });
        Ok(Meaning::Ready { cte, fields, captures, height })
    }

    fn recursive(
        &mut self,
        entry: usize,
        columns: &[&str],
        query: &'a ast::Query,
    ) -> Result<Block> {
        let name = self.ctes[entry].name;
        let Parts { with, body, tail } = Parts::within_parentheses(query)?;
        self.ctes[entry].meaning =
            Meaning::Forbidden("outside the form non-recursive-term UNION [ALL] recursive-term");
        let SetExpr::SetOperation { left, op: ast::SetOperator::Union, set_quantifier, right } =
            body
        else {
            return self.query(query);
        };
        let all = keeps_all(*set_quantifier)?;
        self.with(with, |binder| {
            binder.ctes[entry].meaning = Meaning::Forbidden("within its non-recursive term");
            let mut initial = binder.nested(1, |binder| binder.body(left, Tail::default()))?;
            let types = initial.targets.iter().map(|target| target.value.ty.unwrap_or(crescando_storage::Type::Text));
            let mut fields: Vec<_> = types.zip(&initial.targets).map(|(ty, target)| Field::new(target.name.clone(), ty)).collect();
            rename(fields.iter_mut().map(|field| &mut field.name), columns, "WITH query", name)?;
            // A column that nothing uses gives a number that no other recursion has.
let id = binder.columns.add(crescando_storage::Type::Bool);
            binder.ctes[entry].meaning = Meaning::WorkTable { id, fields: fields.clone(), barriers: binder.barriers, mentioned: false };
            let mut step = binder.nested(1, |binder| binder.body(right, Tail::default()))?;
            if !matches!(binder.ctes[entry].meaning, Meaning::WorkTable { mentioned: true, .. }) {
                let union = binder.set_operation(SetOperator::Union, all, initial, step)?;
                return binder.combined(union, tail, true);
            }
            refuse(!tail.is_empty(), "ORDER BY, LIMIT, OFFSET or a locking clause in a recursive query")?;
            check_step(&step.relation, id, name, None)?;
            initial = binder.with_types(initial)?;
            let (columns, targets) = binder.match_sides(SetOperator::Union, all, &mut initial, &mut step)?;
            if let Some(index) = (0..fields.len()).find(|&index| binder.columns.ty(columns[index]) != fields[index].ty) {
                let (number, first, overall) = (index + 1, fields[index].ty, binder.columns.ty(columns[index]));
                let message = format!(
                    "recursive query \"{name}\" column {number} has type {first} in non-recursive term but type {overall} overall"
                );
                return Err(Error::new(SqlState::DATATYPE_MISMATCH, message)
                    .with_hint("Cast the output of the non-recursive term to the correct type."));
            }
            let (initial, step) = (Box::new(binder.finish(initial)?.0), Box::new(binder.finish(step)?.0));
            Ok(Block { relation: Relation::Recursive { id, initial, step, all, columns }, targets })
        })
    }

    /// The rows and columns of the `WITH` query of this name, if one is in scope.
    pub(super) fn mention(&mut self, name: &Ident) -> Result<Option<(Relation, Listed)>> {
        let Some(entry) = self.ctes.iter().rposition(|entry| entry.name == name.value) else {
            return Ok(None);
        };
        self.define_if_later(entry)?;
        let Entry { name, meaning } = &mut self.ctes[entry];
        let mut columns = |fields: &[Field]| {
            let listed: Vec<_> = fields
                .iter()
                .map(|field| (field.name.clone(), self.columns.add(field.ty)))
                .collect();
            (listed.iter().map(|(_, column)| *column).collect(), listed)
        };
        match meaning {
            Meaning::Later { .. } | Meaning::Waiting => fail(
                SqlState::FEATURE_NOT_SUPPORTED,
                "mutual recursion between WITH items is not implemented",
            ),
            Meaning::Forbidden(problem) => bad_recursion(name, problem),
            Meaning::WorkTable { barriers, .. } if *barriers != self.barriers => {
                bad_recursion(name, "within a subquery")
            }
            Meaning::WorkTable { mentioned: true, .. } => bad_recursion(name, "more than once"),
            Meaning::WorkTable { id, fields, mentioned, .. } => {
                *mentioned = true;
                let (columns, listed) = columns(fields);
                Ok(Some((Relation::WorkTable { id: *id, columns }, listed)))
            }
            Meaning::Ready { cte, fields, captures, height } => {
                cte.mentions.fetch_add(1, Ordering::Relaxed);
                self.captures.extend_from_slice(captures);
                let (columns, listed) = columns(fields);
                let (relation, height) = (Relation::Cte { cte: cte.clone(), columns }, *height);
                self.nested(height, |_| Ok(Some((relation, listed))))
            }
        }
    }
}

/// Checks that no operator for which more input can mean less output lies above the work table.
/// `problem` describes such an operator above `relation`.
fn check_step(
    relation: &Relation,
    work_table: usize,
    name: &str,
    problem: Option<&str>,
) -> Result<()> {
    use crate::JoinKind::{Full, Left, Right};
    let check = |input, own: Option<&str>| check_step(input, work_table, name, own.or(problem));
    match relation {
        Relation::WorkTable { id, .. } if *id == work_table => {
            problem.map_or(Ok(()), |problem| bad_recursion(name, problem))
        }
        Relation::Join { kind, left, right, .. } => {
            check(left, matches!(kind, Right | Full).then_some("within an outer join"))?;
            check(right, matches!(kind, Left | Full).then_some("within an outer join"))
        }
        Relation::Lateral { kind, left, right } => {
            check(left, None)?;
            check(&right.query.relation, (*kind == Left).then_some("within an outer join"))
        }
        Relation::SetOperation { operator, all, left, right, .. } => {
            let problem = match operator {
                SetOperator::Except => Some("within EXCEPT"),
                SetOperator::Intersect if *all => Some("within INTERSECT"),
                _ => None,
            };
            check(&left.relation, problem.filter(|_| *all))?;
            check(&right.relation, problem)
        }
        Relation::Aggregate { input, aggregates, .. } => {
            check(input, (!aggregates.is_empty()).then_some("below an aggregate function"))
        }
        Relation::Filter { input, .. }
        | Relation::Map { input, .. }
        | Relation::Window { input, .. }
        | Relation::DistinctOn { input, .. }
        | Relation::Sort { input, .. }
        | Relation::LimitWithTies { input, .. }
        | Relation::Limit { input, .. } => check(input, None),
        Relation::Lock(locking) => check(&locking.query.relation, None),
        _ => Ok(()),
    }
}
