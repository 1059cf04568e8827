//! Set-returning functions in a select list.
//!
//! A call is bound to new columns and put aside. Each input row is later joined with the rows of its
//! calls, which advance side by side. A call within another's arguments is joined before it.

use std::sync::Arc;

use crescando_storage::{ColumnId, Error, Expr, Result, SqlState};

use super::call::types_of;
use super::lateral::{lateral_join, make_outer};
use super::scope::Clause;
use super::target::{Computed, check_count, must_run_once};
use super::{Binder, Typed, fail};
use crate::functions::json::has_open_columns;
use crate::limits::{MAX_DEPTH, too_deep};
use crate::{Columns, Extension, JoinKind, Query, Relation, Scalar, SetCall, contains, functions};

pub const FUNCTION_IN_FROM: Clause = Clause::Plain("functions in FROM");

/// The calls of one query that are still to be joined with its rows.
#[derive(Default)]
pub struct Sets {
    pub calls: Vec<Pending>,
    /// Whether the clause at hand is the only row of an `INSERT`, which may have calls.
    pub in_only_row: bool,
}

pub struct Pending {
    pub call: SetCall,
    /// Those of its columns. A lone one may have none.
    pub names: Vec<&'static str>,
    /// How deep other calls nest in its arguments.
    depth: usize,
}

impl Sets {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    pub fn columns(&self) -> impl Iterator<Item = ColumnId> {
        self.calls.iter().flat_map(|pending| pending.call.columns.iter().copied())
    }

    pub fn arguments_mut(&mut self) -> impl Iterator<Item = &mut Scalar> {
        self.calls.iter_mut().flat_map(|pending| &mut pending.call.arguments)
    }

    pub fn are_read_by(&self, scalar: &Scalar) -> bool {
        self.calls.iter().any(|pending| pending.is_read_by(scalar))
    }

    /// Joins `input` with all the calls.
    pub fn expand(&mut self, input: Relation, columns: &Columns) -> Relation {
        expand(input, std::mem::take(&mut self.calls), columns)
    }

    /// Joins `input` with the calls that give any of the `wanted` columns, and those that they need.
    pub fn expand_for(
        &mut self,
        input: Relation,
        wanted: impl Iterator<Item = ColumnId>,
        columns: &Columns,
    ) -> Relation {
        if self.is_empty() {
            return input;
        }
        let mut wanted: foldhash::HashSet<_> = wanted.collect();
        // A call comes after those in its arguments.
        for Pending { call, .. } in self.calls.iter().rev() {
            if call.columns.iter().any(|column| wanted.contains(column)) {
                wanted.extend(call.arguments.iter().flat_map(Scalar::columns));
            }
        }
        let is_wanted =
            |pending: &mut Pending| pending.call.columns.iter().any(|id| wanted.contains(id));
        expand(input, self.calls.extract_if(.., is_wanted).collect(), columns)
    }

    /// A call is made for every row, so none may stand where a condition is meant to guard it.
    pub fn check_unconditional<'s>(
        &'s self,
        scalars: impl Iterator<Item = &'s Scalar>,
    ) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let arguments = self.calls.iter().flat_map(|pending| &pending.call.arguments);
        let mut unvisited: Vec<_> = scalars.chain(arguments).collect();
        while let Some(scalar) = unvisited.pop() {
            let construct = match scalar {
                Expr::Case { .. } | Expr::Extension(Extension::Switch, _) => "CASE",
                Expr::Coalesce(_) => "COALESCE",
                Expr::And(_) => "AND",
                Expr::Or(_) => "OR",
                _ => {
                    unvisited.extend(scalar.children());
                    continue;
                }
            };
            match (self.are_read_by(scalar), construct) {
                (false, _) => {}
                (true, "AND" | "OR") => {
                    let message = format!("argument of {construct} must not return a set");
                    return fail(SqlState::DATATYPE_MISMATCH, message);
                }
                (true, _) => return Err(not_allowed(construct).with_hint(MOVE_TO_FROM)),
            }
        }
        Ok(())
    }
}

const MOVE_TO_FROM: &str =
    "You might be able to move the set-returning function into a LATERAL FROM item.";

fn not_allowed(place: &str) -> Error {
    let message = format!("set-returning functions are not allowed in {place}");
    Error::new(SqlState::FEATURE_NOT_SUPPORTED, message)
}

impl Pending {
    fn is_read_by(&self, scalar: &Scalar) -> bool {
        contains(scalar, &|part| matches!(part, Expr::Column(id) if self.call.columns.contains(id)))
    }
}

fn expand(mut input: Relation, mut calls: Vec<Pending>, columns: &Columns) -> Relation {
    while let Some(depth) = calls.iter().map(|pending| pending.depth).min() {
        let together = calls.extract_if(.., |pending| pending.depth == depth);
        let mut together: Vec<_> = together.map(|pending| pending.call).collect();
        let mut outer = Vec::new();
        for argument in together.iter_mut().flat_map(|call| &mut call.arguments) {
            make_outer(argument, &|_| true, columns, &mut outer);
        }
        let given = together.iter().flat_map(|call| call.columns.iter().copied()).collect();
        let relation = Relation::Functions { calls: together.into(), ordinality: None };
        input = match input {
            Relation::Unit => relation,
            _ => lateral_join(JoinKind::Inner, input, Query { relation, columns: given }, outer),
        };
    }
    input
}

impl Binder<'_> {
    /// The value of a call in each of its rows, which is a record if it has several columns.
    pub(super) fn set_call(&mut self, name: &str, arguments: Vec<Typed>) -> Result<Typed> {
        let resolved = functions::resolve_set(name, &types_of(&arguments))?;
        self.check_set_allowed(name)?;
        let arguments = self.implicit_all(arguments, &resolved.arguments)?;
        let function = Some(resolved.function);
        let innermost = self.levels.len() - 1;
        let calls = &mut self.levels[innermost].sets.calls;
        // `ORDER BY` and `GROUP BY` find an entry of the select list by being equal to it.
        let same = calls.iter().find(|Pending { call, .. }| {
            call.function == function
                && call.arguments == arguments
                && !arguments.iter().any(must_run_once)
        });
        let columns = match same {
            Some(same) => same.call.columns.clone(),
            None => {
                let is_within = |inner: &&Pending| arguments.iter().any(|a| inner.is_read_by(a));
                let depth = calls.iter().filter(is_within).map(|inner| inner.depth + 1).max();
                let depth = depth.unwrap_or(0);
                if self.depth + depth > MAX_DEPTH {
                    return Err(too_deep());
                }
                let (names, columns): (Vec<_>, Vec<_>) =
                    resolved.columns.iter().map(|&(name, ty)| (name, self.columns.add(ty))).unzip();
                let call = SetCall { function, arguments, columns: columns.clone() };
                calls.push(Pending { call, names, depth });
                check_count(calls.len())?;
                columns
            }
        };
        if let [column] = columns[..] {
            return Ok(self.reference(innermost, column));
        }
        let fields = resolved.columns.iter().zip(columns);
        let fields = fields.map(|(&(name, _), id)| (name.into(), self.reference(innermost, id)));
        let fields = fields.collect();
        self.row_made_by(functions::Function::ROW_OF_SET, fields)
    }

    fn check_set_allowed(&mut self, name: &str) -> Result<()> {
        let within = |kind| {
            let message =
                format!("{kind} function calls cannot contain set-returning function calls");
            Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message).with_hint(MOVE_TO_FROM))
        };
        let level = self.level();
        match level.clause {
            FUNCTION_IN_FROM => Ok(()),
            _ if has_open_columns(name) => fail(
                SqlState::FEATURE_NOT_SUPPORTED,
                format!("could not determine row type for result of {name}"),
            ),
            Clause::Select | Clause::WindowDefinition | Clause::Plain("GROUP BY") => Ok(()),
            Clause::Plain("VALUES") if level.sets.in_only_row => Ok(()),
            Clause::AggregateArgument => within("aggregate"),
            Clause::WindowArgument => within("window"),
            Clause::Having => Err(not_allowed("HAVING")),
            Clause::Plain(clause) => Err(not_allowed(clause)),
        }
    }

    /// The rows of an `INSERT ... VALUES`. A single one is repeated for the rows of its calls.
    pub(super) fn inserted_rows(
        &mut self,
        columns: &[ColumnId],
        mut rows: Vec<Vec<Scalar>>,
    ) -> Result<Relation> {
        let mut sets = std::mem::take(&mut self.level().sets);
        let Some(row) = rows.pop_if(|_| !sets.is_empty()) else {
            return Ok(Relation::Values { columns: columns.to_vec(), rows: Arc::new(rows) });
        };
        sets.check_unconditional(row.iter())?;
        let mut computed = Computed::default();
        computed.columns.extend(columns.iter().copied().zip(row));
        Ok(computed.over(sets.expand(Relation::Unit, &self.columns)))
    }
}
