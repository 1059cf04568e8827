//! The evaluator: one row at a time, with SQL's three-valued logic.
//!
//! `AND`, `OR`, `IN`, `CASE` and `COALESCE` take their operands from the left and stop once the
//! result is known, so an operand that is not reached raises no error.

use std::borrow::Cow;

use super::operators::mismatch;
use super::{CompareOp, Expr, NoExtension, like};
use crate::{ColumnId, Result, Value, Zone};

/// What an expression reads: the current row, and the meaning of the extension `X`.
pub trait Environment<X> {
    fn column(&self, column: ColumnId) -> Value;

    /// The arguments come unevaluated, so that an extension may be lazy too.
    fn extension(&self, extension: &X, arguments: &[Expr<X>]) -> Result<Value>;

    fn zone(&self) -> &Zone {
        &Zone::UTC
    }
}

struct Row<F>(F);

impl<F: Fn(ColumnId) -> Value> Environment<NoExtension> for Row<F> {
    #[inline]
    fn column(&self, column: ColumnId) -> Value {
        self.0(column)
    }

    fn extension(&self, extension: &NoExtension, _: &[Expr]) -> Result<Value> {
        match *extension {}
    }
}

impl Expr {
    pub fn evaluate_row(&self, column: impl Fn(ColumnId) -> Value) -> Result<Value> {
        self.evaluate(&Row(column))
    }
}

impl<X> Expr<X> {
    pub fn evaluate(&self, env: &impl Environment<X>) -> Result<Value> {
        match self {
            Expr::Column(column) => Ok(env.column(*column)),
            Expr::Literal(value) => Ok(value.clone()),
            Expr::Unary(op, operand) => op.apply(&*operand.operand(env)?, env.zone()),
            Expr::Compare(op, left, right) => op.apply(&*left.operand(env)?, &*right.operand(env)?),
            Expr::Binary(op, left, right) => {
                op.apply(&*left.operand(env)?, &*right.operand(env)?, env.zone())
            }
            Expr::And(list) => connect(false, list.iter().map(|term| term.evaluate(env))),
            Expr::Or(list) => connect(true, list.iter().map(|term| term.evaluate(env))),
            Expr::In(operand, list) => {
                let sought = operand.operand(env)?;
                connect(
                    true,
                    list.iter().map(|item| CompareOp::Eq.apply(&sought, &*item.operand(env)?)),
                )
            }
            Expr::Like { text, pattern, escape, ignore_case } => {
                like::apply(&*text.operand(env)?, &*pattern.operand(env)?, *escape, *ignore_case)
            }
            Expr::Case { branches, otherwise } => {
                Self::choose(branches, otherwise, env)?.evaluate(env)
            }
            Expr::Coalesce(list) => {
                let mut values = list.iter().map(|item| item.evaluate(env));
                values.find(|value| !matches!(value, Ok(Value::Null))).unwrap_or(Ok(Value::Null))
            }
            Expr::Cast { operand, to, explicit } => {
                operand.evaluate(env)?.cast(*to, *explicit, env.zone())
            }
            Expr::Extension(extension, arguments) => env.extension(extension, arguments),
        }
    }

    /// Evaluates without copying a literal, and without a call for a leaf.
    #[inline]
    fn operand(&self, env: &impl Environment<X>) -> Result<Cow<'_, Value>> {
        match self {
            Expr::Literal(value) => Ok(Cow::Borrowed(value)),
            Expr::Column(column) => Ok(Cow::Owned(env.column(*column))),
            _ => self.evaluate(env).map(Cow::Owned),
        }
    }

    fn choose<'a>(
        branches: &'a [(Self, Self)],
        otherwise: &'a Self,
        env: &impl Environment<X>,
    ) -> Result<&'a Self> {
        for (when, then) in branches {
            if truth(&when.evaluate(env)?)? == Some(true) {
                return Ok(then);
            }
        }
        Ok(otherwise)
    }
}

/// `OR` if true is `decisive`, and `AND` if false is.
fn connect(decisive: bool, terms: impl Iterator<Item = Result<Value>>) -> Result<Value> {
    let mut unknown = false;
    for term in terms {
        match truth(&term?)? {
            Some(value) if value == decisive => return Ok(Value::Bool(decisive)),
            Some(_) => {}
            None => unknown = true,
        }
    }
    Ok(if unknown { Value::Null } else { Value::Bool(!decisive) })
}

#[inline]
fn truth(value: &Value) -> Result<Option<bool>> {
    match value {
        Value::Bool(value) => Ok(Some(*value)),
        Value::Null => Ok(None),
        other => Err(mismatch("a condition", &[other])),
    }
}
