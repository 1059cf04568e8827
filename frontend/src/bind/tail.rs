//! What is done to a query's rows last: removing duplicates, sorting and limiting.

use crescando_storage::{Error, Expr, Result, SortKey, SqlState, Type, Value};
use sqlparser::ast::{self, Fetch, LimitClause, Offset, OrderBy, OrderByExpr, OrderByKind};

use super::order::{Arrangement, Distinct, distinct_ids};
use super::query::Block;
use super::target::{Computed, Target};
use super::{Binder, fail, foreign_syntax, refuse};
use crate::{Relation, Scalar, contains};

/// The clauses that follow the body of a query.
#[derive(Clone, Copy, Default)]
pub struct Tail<'a> {
    pub order: &'a [OrderByExpr],
    /// The inner `None` is the one row of a `FETCH` without a count.
    limit: Option<Option<&'a ast::Expr>>,
    offset: Option<&'a ast::Expr>,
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
                (limit.as_ref().map(Some), offset.as_ref().map(|Offset { value, rows: _ }| value))
            }
            Some(_) => return Err(foreign_syntax("LIMIT")),
        };
        let limit = match fetch {
            None => limit,
            Some(Fetch { with_ties, percent: false, quantity }) if limit.is_none() => {
                refuse(*with_ties, "FETCH ... WITH TIES")?;
                Some(quantity.as_ref())
            }
            Some(_) => return Err(foreign_syntax("FETCH")),
        };
        Ok(Self { order, limit, offset, locks })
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
            }),
        }
    }
}

impl<'a> Binder<'a> {
    /// Removes duplicates, sorts and limits.
    pub(super) fn arrange(
        &mut self,
        mut relation: Relation,
        all: Arrangement,
        tail: Tail<'a>,
    ) -> Result<Block> {
        let Arrangement { mut targets, visible, order, distinct } = all;
        if !order.is_empty() || distinct.is_some() {
            // An untyped constant stays out, since what encloses the query may yet give it a type.
            let mut computed = Computed::default();
            let sorted: foldhash::HashSet<_> = order.iter().map(|key| key.column).collect();
            let is_volatile =
                |part: &Scalar| matches!(part, Expr::Extension(call, _) if call.is_volatile());
            let ids = targets.iter_mut().enumerate().map(|(index, Target { value, .. })| {
                // So `nextval` numbers the rows in their order, and only those within the limit.
                if distinct.is_none()
                    && !sorted.contains(&index)
                    && contains(&value.scalar, &is_volatile)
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
        let offset = tail.offset.map(|offset| self.row_count(offset, "OFFSET")).transpose()?;
        let limit = tail.limit.map(|limit| {
            limit.map_or(Ok(Expr::Literal(Value::Int8(1))), |limit| self.row_count(limit, "LIMIT"))
        });
        if limit.is_some() || offset.is_some() {
            relation =
                Relation::Limit { input: Box::new(relation), limit: limit.transpose()?, offset };
        }
        Ok(Block { relation, targets })
    }

    fn row_count(&mut self, expr: &'a ast::Expr, clause: &'static str) -> Result<Scalar> {
        let typed = self.constant_argument(expr, clause, clause)?;
        self.argument(typed, Type::Int8, clause)
    }
}
