//! What is done to a query's rows last: removing duplicates, sorting and limiting.

use crescando_storage::{Error, Expr, Result, SortKey, SqlState, Type, Value};
use sqlparser::ast::{self, Fetch, LimitClause, Offset, OrderBy, OrderByExpr, OrderByKind};

use super::order::{Arrangement, Distinct, distinct_ids};
use super::query::Block;
use super::target::{Computed, Target};
use super::{Binder, fail, foreign_syntax, refuse};
use crate::{Relation, Scalar, has_subquery, has_volatile};

/// The clauses that follow the body of a query.
#[derive(Clone, Copy, Default)]
pub struct Tail<'a> {
    pub order: &'a [OrderByExpr],
    limit: Option<&'a ast::Expr>,
    offset: Option<&'a ast::Expr>,
    with_ties: bool,
    pub locks: &'a [ast::LockClause],
}

impl<'a> Tail<'a> {
    pub fn new(
        order_by: &'a Option<OrderBy>,
        limit: &'a Option<LimitClause>,
        fetch: &'a Option<Fetch>,
        locks: &'a [ast::LockClause],
    ) -> Result<Self> {
        let order = match order_by {
            None => &[][..],
            Some(OrderBy { kind: OrderByKind::Expressions(order), interpolate: None }) => order,
            Some(_) => return Err(foreign_syntax("ORDER BY")),
        };
        let (limit, offset) = match limit {
            None => (None, None),
            Some(LimitClause::LimitOffset { limit, offset, limit_by }) if limit_by.is_empty() => {
                (limit.as_ref(), offset.as_ref().map(|Offset { value, rows: _ }| value))
            }
            Some(_) => return Err(foreign_syntax("LIMIT")),
        };
        // The parser makes a `LIMIT` of each `FETCH`.
        let (limit, with_ties) = match (limit, fetch) {
            (_, Some(_)) => return Err(foreign_syntax("FETCH")),
            (Some(ast::Expr::Prefixed { prefix, value }), _) if prefix.value == "with ties" => {
                (Some(&**value), true)
            }
            _ => (limit, false),
        };
        Ok(Self { order, limit, offset, with_ties, locks })
    }

    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
            && self.limit.is_none()
            && self.offset.is_none()
            && self.locks.is_empty()
    }

    /// Clauses after parentheses join those inside, as if there were no parentheses.
    pub fn merge(self, outer: Self) -> Result<Self> {
        let twice =
            |clause| fail(SqlState::SYNTAX_ERROR, format!("multiple {clause} clauses not allowed"));
        match (self, outer) {
            (Self { order: [_, ..], .. }, Self { order: [_, ..], .. }) => twice("ORDER BY"),
            (Self { offset: Some(_), .. }, Self { offset: Some(_), .. }) => twice("OFFSET"),
            (Self { limit: Some(_), .. }, Self { limit: Some(_), .. }) => twice("LIMIT"),
            (Self { locks: [_, ..], .. }, Self { locks: [_, ..], .. }) => {
                Err(Error::unsupported("a locking clause both inside and after parentheses"))
            }
            _ => Ok(Self {
                locks: if self.locks.is_empty() { outer.locks } else { self.locks },
                order: if self.order.is_empty() { outer.order } else { self.order },
                limit: self.limit.or(outer.limit),
                offset: self.offset.or(outer.offset),
                with_ties: self.with_ties || outer.with_ties,
            }),
        }
    }
}

impl<'a> Binder<'a> {
    /// Calls the set-returning functions, removes duplicates, sorts and limits.
    pub(super) fn arrange(
        &mut self,
        mut relation: Relation,
        all: Arrangement,
        tail: Tail<'a>,
    ) -> Result<Block> {
        let Arrangement { mut targets, visible, order, distinct } = all;
        let mut sets = std::mem::take(&mut self.level().sets);
        // If no key needs them, they are called after the sort, which keeps their rows in order.
        let is_set = |index: usize| sets.are_read_by(&targets[index].value.scalar);
        let sets_come_first = !sets.is_empty()
            && (order.is_empty()
                || tail.with_ties
                || order.iter().any(|key| is_set(key.column))
                || match &distinct {
                    None => false,
                    Some(Distinct::Rows) => true,
                    Some(Distinct::On(keys)) => keys.iter().copied().any(is_set),
                });
        if sets_come_first {
            relation = sets.expand(relation, &self.columns);
        }
        if !order.is_empty() || distinct.is_some() {
            // An untyped constant stays out, since what encloses the query may yet give it a type.
            let mut computed = Computed::default();
            let sorted: foldhash::HashSet<_> = order.iter().map(|key| key.column).collect();
            let ids = targets.iter_mut().enumerate().map(|(index, Target { value, .. })| {
                // So `nextval` numbers the rows in their order, and neither it nor a subquery is
                // called for rows beyond the limit.
                let comes_last = has_volatile(&value.scalar)
                    || tail.limit.is_some() && has_subquery(&value.scalar);
                if comes_last && distinct.is_none() && !sorted.contains(&index)
                    || sets.are_read_by(&value.scalar)
                {
                    return usize::MAX;
                }
                let scalar = std::mem::replace(&mut value.scalar, Expr::Literal(Value::Null));
                let column = match (value.ty, scalar) {
                    (_, Expr::Column(column)) => column,
                    (Some(ty), scalar) => computed.fresh_column(scalar, ty, &mut self.columns),
                    (None, scalar) => {
                        value.scalar = scalar;
                        return usize::MAX;
                    }
                };
                value.scalar = Expr::Column(column);
                column
            });
            let ids: Vec<_> = ids.collect();
            relation = computed.over(relation);
            let mut order: Vec<_> =
                order.into_iter().map(|key| SortKey { column: ids[key.column], ..key }).collect();
            let mut seen = foldhash::HashSet::default();
            order.retain(|key| seen.insert(key.column));
            relation = match distinct {
                None => relation,
                Some(Distinct::Rows) => Relation::Aggregate {
                    input: Box::new(relation),
                    keys: distinct_ids(ids),
                    aggregates: Vec::new(),
                },
                Some(Distinct::On(keys)) => {
                    let keys = distinct_ids(keys.into_iter().map(|key| ids[key]));
                    let unsorted = keys.iter().filter(|key| !seen.contains(key));
                    order.extend(unsorted.map(|&column| SortKey {
                        column,
                        descending: false,
                        nulls_first: false,
                    }));
                    Relation::DistinctOn { input: Box::new(relation), keys, order: order.clone() }
                }
            };
            if !order.is_empty() {
                relation = Relation::Sort { input: Box::new(relation), keys: order };
            }
            targets.truncate(visible);
        }
        let relation = sets.expand(relation, &self.columns);
        Ok(Block { relation: self.limited(relation, tail)?, targets })
    }

    fn limited(&mut self, input: Relation, tail: Tail<'a>) -> Result<Relation> {
        let offset = tail.offset.map(|offset| self.row_count(offset, "OFFSET")).transpose()?;
        let limit = tail.limit.map(|limit| self.row_count(limit, "LIMIT"));
        Ok(match (input, limit.transpose()?) {
            (input, None) if offset.is_none() => input,
            (input, limit) if !tail.with_ties => {
                Relation::Limit { input: Box::new(input), limit, offset }
            }
            (Relation::Sort { .. }, Some(Expr::Literal(Value::Null))) => {
                let message = "row count cannot be null in FETCH FIRST ... WITH TIES clause";
                return fail(SqlState::INVALID_ROW_COUNT_IN_LIMIT_CLAUSE, message);
            }
            (Relation::Sort { input, keys }, Some(limit)) if !tail.order.is_empty() => {
                refuse(!tail.locks.is_empty(), "a locking clause with FETCH ... WITH TIES")?;
                Relation::LimitWithTies { input, keys, limit, offset }
            }
            _ => {
                let message = "WITH TIES cannot be specified without ORDER BY clause";
                return fail(SqlState::SYNTAX_ERROR, message);
            }
        })
    }

    fn row_count(&mut self, expr: &'a ast::Expr, clause: &'static str) -> Result<Scalar> {
        let typed = self.constant_argument(expr, clause, clause)?;
        self.argument(typed, Type::Int8, clause)
    }
}
