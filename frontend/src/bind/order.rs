//! `ORDER BY`, `DISTINCT` and `LIMIT`, and the ways in which a clause can name a result column.

use crescando_storage::{Error, Expr, Result, SortKey, SqlState, Type, Value};
use sqlparser::ast::{
    self, Fetch, LimitClause, Offset, OrderBy, OrderByExpr, OrderByKind, OrderByOptions,
    OrderBySort,
};

use super::expression::{signed_number, unparenthesized};
use super::query::Block;
use super::scope::Clause;
use super::target::{Computed, Target, check_count};
use super::{Binder, Typed, at, fail, foreign_syntax, refuse};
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

/// The direction of a sort key, whose column is for the caller to fill in.
pub fn direction(key: &OrderByExpr) -> Result<SortKey> {
    let OrderByExpr { expr: _, options: OrderByOptions { sort, nulls_first }, with_fill: None } =
        key
    else {
        return Err(foreign_syntax("ORDER BY"));
    };
    let descending = match sort {
        None | Some(OrderBySort::Asc) => false,
        Some(OrderBySort::Desc) => true,
        Some(OrderBySort::Using(operator)) => match operator.to_string().as_str() {
            "<" => false,
            ">" => true,
            other => {
                return fail(
                    SqlState::WRONG_OBJECT_TYPE,
                    format!("operator {other} is not a valid ordering operator"),
                );
            }
        },
    };
    Ok(SortKey { column: 0, descending, nulls_first: nulls_first.unwrap_or(descending) })
}

/// A select list, followed by the expressions that only `ORDER BY` or `DISTINCT ON` needs. The keys
/// here are indexes into it.
pub struct Arrangement {
    pub targets: Vec<Target>,
    pub visible: usize,
    pub order: Vec<SortKey>,
    pub distinct: Option<Distinct>,
}

pub enum Distinct {
    Rows,
    On(Vec<usize>),
}

/// The result column that a position or a bare name in `clause` means, if it is either.
pub fn named_target(expr: &ast::Expr, targets: &[Target], clause: &str) -> Result<Option<usize>> {
    let error = |state, message: String, span| Err(at(Error::new(state, message), span));
    let not_an_integer =
        |span| error(SqlState::SYNTAX_ERROR, format!("non-integer constant in {clause}"), span);
    if let Some((negative, digits, span)) = signed_number(expr) {
        return match digits
            .parse::<i32>()
            .map(|position| if negative { -position } else { position })
        {
            Ok(position @ 1..) if position as usize <= targets.len() => {
                Ok(Some(position as usize - 1))
            }
            Ok(position) => error(
                SqlState::INVALID_COLUMN_REFERENCE,
                format!("{clause} position {position} is not in select list"),
                span,
            ),
            Err(_) => not_an_integer(span),
        };
    }
    match unparenthesized(expr) {
        ast::Expr::Identifier(name) => {
            let mut named =
                targets.iter().enumerate().filter(|(_, target)| target.name == name.value);
            let Some((index, first)) = named.next() else { return Ok(None) };
            if named.any(|(_, other)| !is_same(&first.value, &other.value)) {
                return error(
                    SqlState::AMBIGUOUS_COLUMN,
                    format!("{clause} \"{}\" is ambiguous", name.value),
                    name.span,
                );
            }
            Ok(Some(index))
        }
        ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(_), .. }) => Ok(None),
        ast::Expr::Value(constant) => not_an_integer(constant.span),
        _ => Ok(None),
    }
}

fn is_same(a: &Typed, b: &Typed) -> bool {
    a.ty == b.ty && a.scalar == b.scalar
}

impl<'a> Binder<'a> {
    pub(super) fn arrangement(
        &mut self,
        targets: Vec<Target>,
        order: &'a [OrderByExpr],
        distinct: Option<&'a ast::Distinct>,
    ) -> Result<Arrangement> {
        let mut all =
            Arrangement { visible: targets.len(), targets, order: Vec::new(), distinct: None };
        for key in order {
            let column = self.key_target(&key.expr, &mut all, "ORDER BY")?;
            if all.order.iter().all(|earlier| earlier.column != column) {
                all.order.push(SortKey { column, ..direction(key)? });
            }
        }
        all.distinct = match distinct {
            None | Some(ast::Distinct::All) => None,
            Some(ast::Distinct::Distinct) if all.targets.len() > all.visible => {
                let message =
                    "for SELECT DISTINCT, ORDER BY expressions must appear in select list";
                return Err(at(
                    Error::new(SqlState::INVALID_COLUMN_REFERENCE, message),
                    all.targets[all.visible].value.span,
                ));
            }
            Some(ast::Distinct::Distinct) if all.visible == 0 => {
                return Err(foreign_syntax("SELECT DISTINCT"));
            }
            Some(ast::Distinct::Distinct) => {
                all.targets.iter_mut().try_for_each(|target| self.give_type(target))?;
                Some(Distinct::Rows)
            }
            Some(ast::Distinct::On(exprs)) if exprs.is_empty() => {
                return Err(foreign_syntax("DISTINCT ON"));
            }
            Some(ast::Distinct::On(exprs)) => {
                check_count(exprs.len())?;
                let keys = exprs
                    .iter()
                    .map(|expr| self.key_target(expr, &mut all, "DISTINCT ON"))
                    .collect::<Result<Vec<_>>>()?;
                let (leading, rest) = all.order.split_at(
                    all.order.iter().take_while(|key| keys.contains(&key.column)).count(),
                );
                if !rest.is_empty()
                    && !keys.iter().all(|&key| leading.iter().any(|sorted| sorted.column == key))
                {
                    let message =
                        "SELECT DISTINCT ON expressions must match initial ORDER BY expressions";
                    return fail(SqlState::INVALID_COLUMN_REFERENCE, message);
                }
                Some(Distinct::On(keys))
            }
        };
        Ok(all)
    }

    /// The index of the target that a key means, which is added if there is none.
    fn key_target(
        &mut self,
        expr: &'a ast::Expr,
        all: &mut Arrangement,
        clause: &str,
    ) -> Result<usize> {
        let index = match named_target(expr, &all.targets[..all.visible], clause)? {
            Some(index) => index,
            None => {
                let value = self.expression(expr)?;
                all.targets.iter().position(|target| is_same(&target.value, &value)).unwrap_or_else(
                    || {
                        all.targets.push(Target { name: Default::default(), value });
                        all.targets.len() - 1
                    },
                )
            }
        };
        check_count(all.targets.len())?;
        self.give_type(&mut all.targets[index])?;
        Ok(index)
    }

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

    /// An argument of `construct` that must be the same for all rows.
    pub(super) fn constant_argument(
        &mut self,
        expr: &'a ast::Expr,
        clause: &'static str,
        construct: &str,
    ) -> Result<Typed> {
        let typed = self.in_clause(Clause::Plain(clause), |binder| binder.expression(expr))?;
        if contains(&typed.scalar, &|part| matches!(part, Expr::Column(_))) {
            let message = format!("argument of {construct} must not contain variables");
            return Err(at(Error::new(SqlState::INVALID_COLUMN_REFERENCE, message), typed.span));
        }
        Ok(typed)
    }
}

/// The first mention of each column, in order.
pub fn distinct_ids(ids: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut seen = foldhash::HashSet::default();
    ids.into_iter().filter(|&id| seen.insert(id)).collect()
}
