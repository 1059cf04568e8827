//! Comparisons of values and of rows, `BETWEEN` and `IN`.
//!
//! A cast around a column hides it from storage's predicate indexes, so none is made where storage
//! compares two types as they are: integers of any widths, floats of any widths, text and varchar.

use crescando_storage::{CompareOp, Expr, Result, SqlState, Type, UnaryOp, Value};
use sqlparser::ast::{self, BinaryOperator};

use super::coerce::common_type;
use super::expression::unparenthesized;
use super::{Binder, Typed, fail};
use crate::functions::Mismatch;
use crate::limits::{MAX_DEPTH, too_deep};
use crate::{Scalar, contains};

pub fn compare_op(op: &BinaryOperator) -> Option<CompareOp> {
    Some(match op {
        BinaryOperator::Eq => CompareOp::Eq,
        BinaryOperator::NotEq => CompareOp::NotEq,
        BinaryOperator::Lt => CompareOp::Lt,
        BinaryOperator::LtEq => CompareOp::LtEq,
        BinaryOperator::Gt => CompareOp::Gt,
        BinaryOperator::GtEq => CompareOp::GtEq,
        _ => return None,
    })
}

/// The operand types of the operator that PostgreSQL picks to compare these.
pub fn operand_types(
    op: CompareOp,
    left: Option<Type>,
    right: Option<Type>,
) -> Result<(Type, Type)> {
    use Type::*;
    let plain = |ty: Type| if matches!(ty, Varchar(_)) { Text } else { ty.unmodified() };
    let (a, b) = (left.or(right).unwrap_or(Text), right.or(left).unwrap_or(Text));
    let is_exact = |ty: Type| ty.is_integer() || matches!(ty, Numeric(_));
    let is_float = |ty| matches!(ty, Float4 | Float8);
    let is_identifier = |ty: Type| ty.is_integer() || ty.is_identifier();
    let both = match (a, b) {
        // So a literal beside a `regtype` may name a type, where PostgreSQL takes only a number.
        _ if plain(a) == plain(b) && a.is_comparable() => plain(a),
        _ if is_identifier(a) && is_identifier(b) && !(a.is_integer() && b.is_integer()) => Oid,
        _ if (a.is_integer() && b.is_integer()) || (is_float(a) && is_float(b)) => {
            return Ok((a, b));
        }
        _ if is_float(a) && is_exact(b) => return Ok((a, Float8)),
        _ if is_exact(a) && is_float(b) => return Ok((Float8, b)),
        _ if is_exact(a) && is_exact(b) => Numeric(None),
        (Char(_), Varchar(_)) | (Varchar(_), Char(_)) => Char(None),
        _ if a.is_string() && b.is_string() => Text,
        (Time(_), TimeTz(_)) | (TimeTz(_), Time(_)) => TimeTz(None),
        (Date, Timestamp(_)) => return Ok((Type::COMPARED_TIMESTAMP, plain(b))),
        (Timestamp(_), Date) => return Ok((plain(a), Type::COMPARED_TIMESTAMP)),
        (Date | Timestamp(_), TimestampTz(_)) => return Ok((Type::COMPARED_TIMESTAMPTZ, plain(b))),
        (TimestampTz(_), Date | Timestamp(_)) => return Ok((plain(a), Type::COMPARED_TIMESTAMPTZ)),
        (Time(_), Interval(_)) | (Interval(_), Time(_)) => Interval(None),
        _ => {
            let symbol = match op {
                CompareOp::Eq | CompareOp::Distinct | CompareOp::NotDistinct => "=",
                CompareOp::NotEq => "<>",
                CompareOp::Lt => "<",
                CompareOp::LtEq => "<=",
                CompareOp::Gt => ">",
                CompareOp::GtEq => ">=",
            };
            return Err(Mismatch::NoCandidate.error(symbol, &[left, right]));
        }
    };
    Ok((both, both))
}

/// The fields of a row, and whether they have been bound before.
type Side<'a> = (&'a [ast::Expr], bool);

fn row(expr: &ast::Expr) -> Option<&[ast::Expr]> {
    if let ast::Expr::Tuple(fields) = unparenthesized(expr) { Some(fields) } else { None }
}

impl<'a> Binder<'a> {
    pub(super) fn compare(&mut self, op: CompareOp, left: Typed, right: Typed) -> Result<Scalar> {
        let is_null = |typed: &Typed| {
            typed.ty.is_none() && matches!(typed.scalar, Expr::Literal(Value::Null))
        };
        if matches!(op, CompareOp::Distinct | CompareOp::NotDistinct) && is_null(&right) {
            let test = if op == CompareOp::Distinct { UnaryOp::IsNotNull } else { UnaryOp::IsNull };
            return Ok(Expr::Unary(test, Box::new(left.scalar)));
        }
        let (left_type, right_type) = operand_types(op, left.ty, right.ty)?;
        Ok(Expr::Compare(
            op,
            Box::new(self.implicit(left, left_type)?),
            Box::new(self.implicit(right, right_type)?),
        ))
    }

    pub(super) fn comparison(
        &mut self,
        op: CompareOp,
        left: &'a ast::Expr,
        right: &'a ast::Expr,
    ) -> Result<Scalar> {
        self.compare_with(op, left, false, right, false)
    }

    /// Compares two values or two rows, either of which may have been bound before.
    fn compare_with(
        &mut self,
        op: CompareOp,
        left: &'a ast::Expr,
        left_again: bool,
        right: &'a ast::Expr,
        right_again: bool,
    ) -> Result<Scalar> {
        match (row(left), row(right), unparenthesized(right)) {
            (Some(lefts), Some(rights), _) => {
                self.compare_rows(op, (lefts, left_again), (rights, right_again))
            }
            (Some(fields), _, ast::Expr::Subquery(query))
                if !matches!(op, CompareOp::Distinct | CompareOp::NotDistinct) =>
            {
                self.repeating_if(left_again || right_again, |binder| {
                    binder.compare_row_with_query(op, fields, query)
                })
            }
            _ => {
                let left = self.repeating_if(left_again, |binder| binder.expression(left))?;
                let right = self.repeating_if(right_again, |binder| binder.expression(right))?;
                self.compare(op, left, right)
            }
        }
    }

    fn compare_rows(&mut self, op: CompareOp, left: Side<'a>, right: Side<'a>) -> Result<Scalar> {
        let pairs = self.pairs(left, right)?;
        let strict = match op {
            _ if pairs.is_empty()
                && !matches!(op, CompareOp::Distinct | CompareOp::NotDistinct) =>
            {
                return fail(SqlState::FEATURE_NOT_SUPPORTED, "cannot compare rows of zero length");
            }
            CompareOp::Lt | CompareOp::LtEq => CompareOp::Lt,
            CompareOp::Gt | CompareOp::GtEq => CompareOp::Gt,
            _ => {
                let tests = pairs.into_iter().map(|(left, right)| self.compare(op, left, right));
                let tests = tests.collect::<Result<_>>()?;
                let needs_all = matches!(op, CompareOp::Eq | CompareOp::NotDistinct);
                return Ok(if needs_all { Expr::And(tests) } else { Expr::Or(tests) });
            }
        };
        if pairs.len() > MAX_DEPTH {
            return Err(too_deep());
        }
        // The first pair that is not equal decides, or else the last.
        let (last, mut branches) = (pairs.len() - 1, Vec::new());
        // All other pairs are evaluated twice.
        let is_volatile = |(a, b): &(Typed, Typed)| {
            crate::has_volatile(&a.scalar) || crate::has_volatile(&b.scalar)
        };
        super::refuse(
            pairs[..last].iter().any(is_volatile),
            "a volatile function in an ordering of rows",
        )?;
        let mut deciding = self.pairs((left.0, true), (right.0, true))?;
        let (last_left, last_right) = deciding.remove(last);
        for (tested, (left, right)) in pairs.into_iter().zip(deciding) {
            let decision = self.compare(strict, left, right)?;
            let is_equal = Box::new(self.compare(CompareOp::Eq, tested.0, tested.1)?);
            let truth = Box::new(Expr::Literal(Value::Bool(true)));
            branches.push((Expr::Compare(CompareOp::Distinct, is_equal, truth), decision));
        }
        let otherwise = Box::new(self.compare(op, last_left, last_right)?);
        Ok(Expr::Case { branches, otherwise })
    }

    fn pairs(&mut self, left: Side<'a>, right: Side<'a>) -> Result<Vec<(Typed, Typed)>> {
        let lefts = self.repeating_if(left.1, |binder| binder.row_fields(left.0))?;
        let rights = self.repeating_if(right.1, |binder| binder.row_fields(right.0))?;
        if lefts.len() != rights.len() {
            return fail(SqlState::SYNTAX_ERROR, "unequal number of entries in row expressions");
        }
        Ok(lefts.into_iter().zip(rights).collect())
    }

    pub(super) fn between(
        &mut self,
        operand: &'a ast::Expr,
        low: &'a ast::Expr,
        high: &'a ast::Expr,
        negated: bool,
    ) -> Result<Typed> {
        let mut within = |low, high, again| -> Result<Scalar> {
            let (above, below) = if negated {
                (CompareOp::Lt, CompareOp::Gt)
            } else {
                (CompareOp::GtEq, CompareOp::LtEq)
            };
            let bounds = vec![
                self.compare_with(above, operand, again, low, again)?,
                self.compare_with(below, operand, true, high, again)?,
            ];
            Ok(if negated { Expr::Or(bounds) } else { Expr::And(bounds) })
        };
        Ok(Typed::boolean(match low {
            ast::Expr::Prefixed { prefix, value: low } if prefix.value == "symmetric" => {
                let orders = vec![within(low, high, false)?, within(high, low, true)?];
                if negated { Expr::And(orders) } else { Expr::Or(orders) }
            }
            _ => within(low, high, false)?,
        }))
    }

    pub(super) fn in_list(
        &mut self,
        operand: &'a ast::Expr,
        list: &'a [ast::Expr],
    ) -> Result<Scalar> {
        let mut tests = Vec::new();
        if row(operand).is_some() {
            for item in list {
                tests.push(self.compare_with(
                    CompareOp::Eq,
                    operand,
                    !tests.is_empty(),
                    item,
                    false,
                )?);
            }
            return Ok(Expr::Or(tests));
        }
        // As in PostgreSQL, two or more constants are brought to one type if they can be. Any other
        // item has an operator of its own.
        let left = self.expression(operand)?;
        let is_constant =
            |item: &Typed| !contains(&item.scalar, &|part| matches!(part, Expr::Column(_)));
        let items = self.expressions(list)?;
        let constant_types = items.iter().filter(|item| is_constant(item)).map(|item| item.ty);
        let common = constant_types
            .clone()
            .nth(1)
            .and(common_type([left.ty].into_iter().chain(constant_types), "IN").ok())
            .filter(|ty| *ty != Type::Record && ty.element().is_none());
        let (constants, others): (Vec<_>, Vec<_>) =
            items.into_iter().partition(|item| common.is_some() && is_constant(item));
        if let Some(common) = common {
            tests.push(self.in_constants(left, constants, common.unmodified())?);
        }
        for item in others {
            let left = self.again(operand)?;
            tests.push(self.compare(CompareOp::Eq, left, item)?);
        }
        Ok(if tests.len() == 1 { tests.remove(0) } else { Expr::Or(tests) })
    }

    fn in_constants(&mut self, left: Typed, items: Vec<Typed>, common: Type) -> Result<Scalar> {
        let (left_type, item_type) = operand_types(CompareOp::Eq, left.ty, Some(common))?;
        let items = items.into_iter().map(|item| {
            let item = Typed::new(self.implicit(item, common)?, common);
            self.implicit(item, item_type)
        });
        let items = items.collect::<Result<_>>()?;
        Ok(Expr::In(Box::new(self.implicit(left, left_type)?), items))
    }
}
