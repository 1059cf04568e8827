//! `GROUPING SETS`, `ROLLUP`, `CUBE` and `GROUPING`.
//!
//! The input is joined with a list that has a row for each set, and a key is NULL in the copies for
//! the sets that lack it. So one pass and one aggregation serve all the sets. Left out: computing
//! a coarse set from the groups of a finer one.

use std::sync::Arc;

use crescando_storage::{ColumnId, Expr, Result, SqlState, Type, Value};
use foldhash::HashMap;
use sqlparser::ast;

use super::expression::unparenthesized;
use super::scope::Clause;
use super::target::{Computed, check_count};
use super::{Binder, Typed, fail, refuse};
use crate::{AggregateCall, JoinKind, Relation, Scalar};

/// Both are PostgreSQL's limits.
const MAX_SETS: usize = 4096;
const MAX_CUBE_ELEMENTS: usize = 12;

/// The keys of one set, in ascending order.
pub type Set = Vec<ColumnId>;

/// The sets that an item of `GROUP BY` stands for. `key` binds a plain expression.
pub fn sets_of<'a>(
    item: &'a ast::Expr,
    key: &mut dyn FnMut(&'a ast::Expr) -> Result<ColumnId>,
) -> Result<Vec<Set>> {
    let mut each = |items: &mut dyn Iterator<Item = &'a ast::Expr>| {
        let mut count = 0;
        let mut sets = |item| {
            let sets = sets_of(item, key)?;
            count += sets.len() - 1;
            check_sets(count).map(|()| sets)
        };
        items.map(&mut sets).collect::<Result<Vec<_>>>()
    };
    Ok(match unparenthesized(item) {
        ast::Expr::Prefixed { prefix, value } if prefix.value == "row" => vec![vec![key(value)?]],
        ast::Expr::Prefixed { prefix, value } if prefix.value == "distinct" => {
            let mut sets = sets_of(value, key)?;
            sets.sort();
            sets.dedup();
            sets
        }
        ast::Expr::Tuple(items) => {
            let mut sets = vec![Set::new()];
            for factor in each(&mut items.iter())? {
                check_sets(sets.len() * factor.len())?;
                let with_each = |set| factor.iter().map(move |other| union([set, other]));
                sets = sets.iter().flat_map(with_each).collect();
            }
            sets
        }
        ast::Expr::GroupingSets(items) => {
            check_sets(items.len())?;
            each(&mut items.iter().flatten())?.concat()
        }
        ast::Expr::Rollup(items) => {
            check_sets(items.len() + 1)?;
            let units = each(&mut items.iter().flatten())?.concat();
            (0..=units.len()).rev().map(|length| union(&units[..length])).collect()
        }
        ast::Expr::Cube(items) if items.len() > MAX_CUBE_ELEMENTS => {
            let message = format!("CUBE is limited to {MAX_CUBE_ELEMENTS} elements");
            return fail(SqlState::TOO_MANY_COLUMNS, message);
        }
        ast::Expr::Cube(items) => {
            let units = each(&mut items.iter().flatten())?.concat();
            let chosen = |bits: usize| {
                let is_chosen = move |&(bit, _): &(usize, &Set)| bits >> bit & 1 == 1;
                union(units.iter().enumerate().filter(is_chosen).map(|(_, unit)| unit))
            };
            (0..1 << units.len()).rev().map(chosen).collect()
        }
        _ => vec![vec![key(item)?]],
    })
}

pub fn union<'s>(sets: impl IntoIterator<Item = &'s Set>) -> Set {
    let mut all: Set = sets.into_iter().flatten().copied().collect();
    all.sort_unstable();
    all.dedup();
    all
}

fn check_sets(count: usize) -> Result<()> {
    if count <= MAX_SETS {
        return Ok(());
    }
    let message = format!("too many grouping sets present (maximum {MAX_SETS})");
    fail(SqlState::STATEMENT_TOO_COMPLEX, message)
}

/// A query's input, repeated for each grouping set.
pub struct Repeated {
    pub relation: Relation,
    /// The columns that tell the sets apart, among them the results of `GROUPING`.
    pub labels: Vec<ColumnId>,
    /// For each key that some set lacks, the column that is NULL for those.
    pub copies: HashMap<ColumnId, ColumnId>,
}

impl<'a> Binder<'a> {
    pub(super) fn grouping_call(&mut self, arguments: &[&'a ast::Expr]) -> Result<Typed> {
        if arguments.len() >= i32::BITS as usize {
            return fail(
                SqlState::TOO_MANY_ARGUMENTS,
                "GROUPING must have fewer than 32 arguments",
            );
        }
        let captured = self.captures.len();
        let typed = self.in_clause(Clause::AggregateArgument, |binder| {
            binder.expressions(arguments.iter().copied())
        })?;
        refuse(self.captures.len() > captured, "GROUPING of an outer query's column")?;
        self.check_aggregate_allowed("grouping operations")?;
        let scalar = |typed| Ok(self.typed_or_text(typed)?.0);
        let keys = typed.into_iter().map(scalar).collect::<Result<Vec<_>>>()?;
        let known = self.level().groupings.iter().find(|(_, known)| *known == keys);
        let column = known.map(|(column, _)| *column).unwrap_or_else(|| {
            let column = self.columns.add(Type::Int4);
            self.level().groupings.push((column, keys));
            column
        });
        check_count(self.level().groupings.len())?;
        Ok(Typed::new(Expr::Column(column), Type::Int4))
    }

    /// `groupings` has the column and the keys of each call of `GROUPING`.
    pub(super) fn repeat(
        &mut self,
        input: Relation,
        sets: &[Set],
        groupings: &[(ColumnId, Vec<ColumnId>)],
        aggregates: &mut [(ColumnId, AggregateCall)],
    ) -> Result<Repeated> {
        let has = |set: &Set, key: &ColumnId| set.binary_search(key).is_ok();
        let mut optional = union(sets);
        optional.retain(|key| !sets.iter().all(|set| has(set, key)));
        self.count_implied(sets.len() * (optional.len() + groupings.len()))?;

        let number = self.columns.add(Type::Int4);
        let labels: Vec<_> = groupings.iter().map(|(column, _)| *column).chain([number]).collect();
        let is_empty = self.columns.add(Type::Bool);
        let flags: Vec<_> = optional.iter().map(|_| self.columns.add(Type::Bool)).collect();
        let row = |(number, set): (i32, &Set)| {
            let missing = |bits: i32, key| bits << 1 | i32::from(!has(set, key));
            let labels = groupings.iter().map(|(_, keys)| keys.iter().fold(0, missing));
            let flags =
                [set.is_empty()].into_iter().chain(optional.iter().map(|key| has(set, key)));
            let values = labels.chain([number]).map(Value::Int4).chain(flags.map(Value::Bool));
            values.map(Expr::Literal).collect()
        };
        let columns = [&labels[..], &[is_empty], &flags].concat();
        columns.iter().for_each(|&column| self.columns.mark_used(column));
        let rows = Arc::new((0..).zip(sets).map(row).collect());
        let left = Box::new(Relation::Values { columns, rows });

        let mut above = Computed::default();
        let mut copies = HashMap::default();
        for (&key, flag) in optional.iter().zip(flags) {
            let branches = vec![(Expr::Column(flag), Expr::Column(key))];
            let copy = Expr::Case { branches, otherwise: Box::new(Expr::Literal(Value::Null)) };
            copies.insert(key, above.fresh_column(copy, self.columns.ty(key), &mut self.columns));
        }
        if !sets.iter().any(Set::is_empty) {
            let right = Box::new(input);
            let joined = Relation::Join { kind: JoinKind::Inner, left, right, condition: None };
            return Ok(Repeated { relation: above.over(joined), labels, copies });
        }

        // An empty set has its group even if there are no rows. It then gets a row that no
        // aggregate takes.
        let mut marked = Computed::default();
        let always = Expr::Literal(Value::Bool(true));
        let is_input = marked.fresh_column(always, Type::Bool, &mut self.columns);
        for (_, call) in aggregates {
            let both = |own| Expr::And(vec![Expr::Column(is_input), Expr::Column(own)]);
            let filter: Scalar = call.filter.map_or(Expr::Column(is_input), both);
            call.filter = Some(above.column(filter, Type::Bool, &mut self.columns));
        }
        let right = Box::new(marked.over(input));
        let input = Box::new(Relation::Join { kind: JoinKind::Left, left, right, condition: None });
        let predicate = Expr::Or(vec![Expr::Column(is_input), Expr::Column(is_empty)]);
        Ok(Repeated { relation: above.over(Relation::Filter { input, predicate }), labels, copies })
    }
}
