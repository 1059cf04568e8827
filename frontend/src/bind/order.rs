//! The keys of `ORDER BY` and `DISTINCT`, and the ways in which a clause can name a result column.

use crescando_storage::{Error, Expr, Result, SortKey, SqlState, Type};
use sqlparser::ast::{self, OrderByExpr, OrderByOptions, OrderBySort};

use super::expression::{signed_number, unparenthesized};
use super::scope::Clause;
use super::target::{Target, check_count};
use super::{Binder, Typed, at, fail, foreign_syntax};
use crate::contains;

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

fn check_key(key: &Typed, check: fn(Type) -> Result<()>) -> Result<()> {
    key.ty.map_or(Ok(()), check).map_err(|error| at(error, key.span))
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
                for target in &mut all.targets {
                    self.give_type(target)?;
                    check_key(&target.value, check_groupable)?;
                }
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
        let check = if clause == "ORDER BY" { check_sortable } else { check_groupable };
        check_key(&all.targets[index].value, check)?;
        Ok(index)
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

/// Fails for a type that cannot be a key of `ORDER BY`.
pub fn check_sortable(ty: Type) -> Result<()> {
    check_operator(ty, "an ordering")
        .map_err(|error| error.with_hint("Use an explicit ordering operator or modify the query."))
}

/// Fails for a type that cannot be a key of `GROUP BY`, `PARTITION BY` or `DISTINCT`.
pub fn check_groupable(ty: Type) -> Result<()> {
    check_operator(ty, "an equality")
}

fn check_operator(ty: Type, kind: &str) -> Result<()> {
    if ty.is_comparable() {
        return Ok(());
    }
    fail(SqlState::UNDEFINED_FUNCTION, format!("could not identify {kind} operator for type {ty}"))
}
