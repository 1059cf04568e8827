//! Filters and joins.
//!
//! DataFusion is shown just enough of a predicate to place it: its conjuncts, and which of them are
//! equalities that a hash join could use.

use std::sync::Arc;

use crescando_frontend::{Extension, JoinKind, Relation, Scalar, SubqueryKind, type_of};
use crescando_storage::{self as storage, CompareOp, Result, Type, UnaryOp, Value};
use datafusion::common::NullEquality;
use datafusion::logical_expr::{Expr, Filter, Join, JoinConstraint, JoinType, LogicalPlan};

use super::error::from_datafusion;
use super::translate::{Translator, fence};
use super::{key, walk};

/// Conjuncts past this many are not placed one by one. DataFusion's rules recurse into each `AND`,
/// and compare conjuncts pairwise.
const MAX_PLACED_CONJUNCTS: usize = 256;

/// In one plan. Further subqueries are run for each row.
const MAX_SEMI_JOINS: usize = 64;

/// A correlated subquery that can be answered for all rows at once.
struct SemiJoin<'a> {
    inner: &'a Relation,
    /// Over the columns of both sides.
    conjuncts: Vec<Scalar>,
    join_type: JoinType,
}

impl Translator<'_> {
    /// Keeps the rows for which a folded predicate is true.
    pub fn filter(&mut self, input: LogicalPlan, predicate: Scalar) -> Result<LogicalPlan> {
        let mut conjuncts = Vec::new();
        walk::conjuncts(predicate, &mut conjuncts);
        let (mut plain, mut semi_joins, mut volatile) = (Vec::new(), Vec::new(), Vec::new());
        for conjunct in &conjuncts {
            if walk::is_volatile(conjunct) {
                volatile.push(conjunct.clone());
            } else if self.semi_joins < MAX_SEMI_JOINS
                && let Some(semi_join) = self.semi_join(conjunct)?
            {
                self.semi_joins += 1;
                semi_joins.push(semi_join);
            } else {
                plain.push(conjunct.clone());
            }
        }
        let mut plan = filter(input, self.conjunction(plain))?;
        for SemiJoin { inner, conjuncts, join_type } in semi_joins {
            let inner = self.relation(inner)?;
            plan = join(join_type, plan, inner, Vec::new(), self.conjunction(conjuncts))?;
        }
        // Moved below a join or a group, a volatile call would be made for other rows.
        if volatile.is_empty() { Ok(plan) } else { filter(fence(plan), self.conjunction(volatile)) }
    }

    pub fn join(
        &mut self,
        kind: JoinKind,
        mut left: LogicalPlan,
        mut right: LogicalPlan,
        condition: Option<Scalar>,
    ) -> Result<LogicalPlan> {
        let join_type = match kind {
            JoinKind::Inner => JoinType::Inner,
            JoinKind::Left => JoinType::Left,
            JoinKind::Right => JoinType::Right,
            JoinKind::Full => JoinType::Full,
        };
        let mut conjuncts = Vec::new();
        if let Some(condition) = condition {
            if kind == JoinKind::Inner && walk::is_volatile(&condition) {
                return self.filter(join(join_type, left, right, Vec::new(), None)?, condition);
            }
            walk::conjuncts(condition, &mut conjuncts);
        }
        let mut volatile: Vec<_> = conjuncts.extract_if(.., |own| walk::is_volatile(own)).collect();
        if !volatile.is_empty() {
            // Reading a column of each side keeps the calls at the join, to be made for each pair.
            let anchors = [self.add_column(Type::Bool), self.add_column(Type::Bool)];
            let anchor = |id| [(id, storage::Expr::Literal(Value::Bool(true)))];
            (left, right) =
                (self.map(left, &anchor(anchors[0]))?, self.map(right, &anchor(anchors[1]))?);
            volatile.extend(anchors.map(storage::Expr::Column));
            conjuncts.push(storage::Expr::And(volatile));
        }
        join(join_type, left, right, Vec::new(), self.conjunction(conjuncts))
    }

    fn conjunction(&self, mut conjuncts: Vec<Scalar>) -> Option<Expr> {
        conjuncts.retain(|conjunct| *conjunct != storage::Expr::Literal(Value::Bool(true)));
        if conjuncts.len() > MAX_PLACED_CONJUNCTS {
            let rest = conjuncts.split_off(MAX_PLACED_CONJUNCTS);
            conjuncts.push(storage::Expr::And(rest));
        }
        let place = |conjunct: Scalar| match self.equality(&conjunct) {
            Some(([left, right], ty)) => {
                let key = |(operand, own): (&Scalar, Type)| {
                    key::key(self.formula(operand.clone(), own), ty)
                };
                key(left).eq(key(right))
            }
            None => self.formula(conjunct, Type::Bool),
        };
        conjuncts.into_iter().map(place).reduce(Expr::and)
    }

    /// If this could be the key of a hash join: its operands with their types, and the keys' type.
    pub fn equality<'s>(&self, conjunct: &'s Scalar) -> Option<([(&'s Scalar, Type); 2], Type)> {
        let storage::Expr::Compare(CompareOp::Eq, left, right) = conjunct else { return None };
        if walk::columns(left).is_empty()
            || walk::columns(right).is_empty()
            || walk::is_volatile(conjunct)
        {
            return None;
        }
        let columns = self.scope.execution.columns();
        let types = (type_of(left, columns)?, type_of(right, columns)?);
        Some(([(left, types.0), (right, types.1)], key::common_type(types.0, types.1)?))
    }

    /// Recognizes `[NOT] EXISTS` and `IN` whose subquery is correlated only in its `WHERE`, by an
    /// equality among other things. `NOT IN` is no anti join, because of NULLs, and a subquery
    /// that aggregates has a row even when nothing matches. Those are run for each row.
    fn semi_join<'s>(&self, conjunct: &'s Scalar) -> Result<Option<SemiJoin<'s>>> {
        let (test, join_type) = match conjunct {
            storage::Expr::Unary(UnaryOp::Not, test) => (&**test, JoinType::LeftAnti),
            test => (test, JoinType::LeftSemi),
        };
        let storage::Expr::Extension(Extension::Subquery(subquery), arguments) = test else {
            return Ok(None);
        };
        let mut relation = &subquery.query.relation;
        let mut conjuncts = Vec::new();
        match (subquery.kind, join_type) {
            (SubqueryKind::Exists, ..) => {
                while let Relation::Map { input, .. } | Relation::Sort { input, .. } = relation {
                    relation = input;
                }
            }
            (SubqueryKind::Any(CompareOp::Eq), JoinType::LeftSemi) => {
                let operands = &arguments[subquery.outer.len()..];
                conjuncts.extend(operands.iter().zip(&subquery.query.columns).map(
                    |(operand, &id)| {
                        let member = storage::Expr::Column(id);
                        storage::Expr::Compare(CompareOp::Eq, operand.clone().into(), member.into())
                    },
                ));
            }
            _ => return Ok(None),
        }
        let Relation::Filter { input: inner, predicate } = relation else { return Ok(None) };
        if subquery.outer.is_empty() || walk::reads_outer(inner, &subquery.outer) {
            return Ok(None);
        }
        let mut predicate = self.scope.fold(predicate)?;
        walk::replace(&mut predicate, &|part| match part {
            storage::Expr::Extension(Extension::Outer { column, .. }, _) => subquery
                .outer
                .iter()
                .position(|outer| outer == column)
                .map(|index| arguments[index].clone()),
            _ => None,
        });
        walk::conjuncts(predicate, &mut conjuncts);

        let outer: Vec<_> = arguments.iter().flat_map(walk::columns).collect();
        let only = |operand: &Scalar, side: bool| {
            walk::columns(operand).iter().all(|id| outer.contains(id) == side)
        };
        let links = |[(a, _), (b, _)]: [(&Scalar, Type); 2]| {
            only(a, true) && only(b, false) || only(a, false) && only(b, true)
        };
        let hashable = conjuncts
            .iter()
            .filter_map(|conjunct| self.equality(conjunct))
            .any(|(operands, _)| links(operands));
        Ok(hashable.then_some(SemiJoin { inner, conjuncts, join_type }))
    }
}

pub fn filter(input: LogicalPlan, predicate: Option<Expr>) -> Result<LogicalPlan> {
    let Some(predicate) = predicate else { return Ok(input) };
    Filter::try_new(predicate, Arc::new(input)).map(LogicalPlan::Filter).map_err(from_datafusion)
}

/// `same` pairs keys that must be equal or both NULL, as in a set operation.
pub fn join(
    join_type: JoinType,
    left: LogicalPlan,
    right: LogicalPlan,
    same: Vec<(Expr, Expr)>,
    condition: Option<Expr>,
) -> Result<LogicalPlan> {
    let nulls = if same.is_empty() {
        NullEquality::NullEqualsNothing
    } else {
        NullEquality::NullEqualsNull
    };
    Join::try_new(
        Arc::new(left),
        Arc::new(right),
        same,
        condition,
        join_type,
        JoinConstraint::On,
        nulls,
        false,
    )
    .map(LogicalPlan::Join)
    .map_err(from_datafusion)
}
