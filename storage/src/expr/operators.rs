//! What the operators compute. Apart from the tests for NULL, a NULL operand gives NULL.

use super::{BinaryOp, CompareOp, UnaryOp};
use crate::calendar::{self, MICROS_PER_DAY, is_finite_date, is_finite_timestamp};
use crate::value::integer::{division_by_zero, narrow};
use crate::value::{float, string};
use crate::{Error, Interval, Result, SqlState, Type, Value, Zone};

/// The error for operands that checking the expression should have ruled out.
#[cold]
pub(super) fn mismatch(what: &str, operands: &[&Value]) -> Error {
    let types: Vec<_> =
        operands.iter().filter_map(|operand| operand.ty()).map(|ty| ty.to_string()).collect();
    Error::internal(format!("{what} cannot take {}", types.join(" and ")))
}

impl UnaryOp {
    /// No unary operator reads the zone. It is taken so that all operators are applied alike.
    #[inline]
    pub fn apply(self, operand: &Value, _zone: &Zone) -> Result<Value> {
        use UnaryOp::*;
        Ok(match (self, operand) {
            (IsNull, _) => Value::Bool(operand.is_null()),
            (IsNotNull, _) => Value::Bool(!operand.is_null()),
            (_, Value::Null) => Value::Null,
            (Not, Value::Bool(value)) => Value::Bool(!value),
            (Negate, Value::Int2(n)) => narrow(Some(-i64::from(*n)), Type::Int2)?,
            (Negate, Value::Int4(n)) => narrow(Some(-i64::from(*n)), Type::Int4)?,
            (Negate, Value::Int8(n)) => narrow(n.checked_neg(), Type::Int8)?,
            (Negate, Value::Float4(x)) => Value::Float4(-x),
            (Negate, Value::Float8(x)) => Value::Float8(-x),
            (Negate, Value::Numeric(number)) => Value::Numeric(number.negated()),
            (Negate, Value::Interval(interval)) => Value::Interval(interval.negated()?),
            (BitNot, Value::Int2(n)) => Value::Int2(!n),
            (BitNot, Value::Int4(n)) => Value::Int4(!n),
            (BitNot, Value::Int8(n)) => Value::Int8(!n),
            _ => return Err(mismatch(self.symbol(), &[operand])),
        })
    }
}

impl CompareOp {
    #[inline]
    pub fn apply(self, left: &Value, right: &Value) -> Result<Value> {
        if let Value::Record(_) | Value::Array(_) = left {
            use CompareOp::*;
            left.check_fields(right, !matches!(self, Eq | NotEq | Distinct | NotDistinct))?;
        }
        match left.try_compare(right) {
            Some(order) => Ok(Value::Bool(self.holds(order))),
            None if !left.is_null() && !right.is_null() => {
                Err(mismatch(self.symbol(), &[left, right]))
            }
            None if matches!(self, CompareOp::Distinct | CompareOp::NotDistinct) => {
                Ok(Value::Bool(self.holds(left.is_null().cmp(&right.is_null()))))
            }
            None => Ok(Value::Null),
        }
    }
}

impl BinaryOp {
    /// The operands must have the types of one of the [`signatures`](BinaryOp::signatures).
    #[inline]
    pub fn apply(self, left: &Value, right: &Value, zone: &Zone) -> Result<Value> {
        let result = if left.is_null() || right.is_null() {
            Some(Ok(Value::Null))
        } else if let (Some(a), Some(b)) = (left.as_i64(), right.as_i64()) {
            let ty = match (left, right) {
                (Value::Int2(_), _)
                    if matches!(self, BinaryOp::ShiftLeft | BinaryOp::ShiftRight) =>
                {
                    Type::Int2
                }
                (Value::Int2(_), Value::Int2(_)) => Type::Int2,
                (Value::Int8(_), _) | (_, Value::Int8(_)) => Type::Int8,
                _ => Type::Int4,
            };
            self.on_integers(a, b, ty)
        } else if let (Some(a), Some(b)) = (left.as_f64(), right.as_f64()) {
            self.on_floats(a, b, matches!((left, right), (Value::Float4(_), Value::Float4(_))))
        } else {
            self.on_others(left, right, zone).transpose()
        };
        result.unwrap_or_else(|| Err(mismatch(self.symbol(), &[left, right])))
    }

    #[inline]
    fn on_integers(self, a: i64, b: i64, ty: Type) -> Option<Result<Value>> {
        // A shift count wraps as the processor's does, and a `smallint` is shifted as an `integer`.
        let count = || b & if ty == Type::Int8 { 63 } else { 31 };
        let result = match self {
            BinaryOp::Add => a.checked_add(b),
            BinaryOp::Subtract => a.checked_sub(b),
            BinaryOp::Multiply => a.checked_mul(b),
            BinaryOp::Divide | BinaryOp::Modulo if b == 0 => return Some(Err(division_by_zero())),
            BinaryOp::Divide => a.checked_div(b),
            BinaryOp::Modulo => Some(a.wrapping_rem(b)),
            BinaryOp::BitAnd => Some(a & b),
            BinaryOp::BitOr => Some(a | b),
            BinaryOp::BitXor => Some(a ^ b),
            BinaryOp::ShiftLeft => {
                let unused_bits = 64 - 8 * ty.length();
                Some(a << count() << unused_bits >> unused_bits)
            }
            BinaryOp::ShiftRight => Some(a >> count()),
            BinaryOp::Concat => return None,
        };
        Some(narrow(result, ty))
    }

    /// A double has more than twice the digits of a `real`, so computing in doubles and rounding
    /// again gives just what computing in `real`s does.
    #[inline]
    fn on_floats(self, a: f64, b: f64, real: bool) -> Option<Result<Value>> {
        let (result, may_be_zero) = match self {
            BinaryOp::Add => (a + b, true),
            BinaryOp::Subtract => (a - b, true),
            BinaryOp::Multiply => (a * b, a == 0.0 || b == 0.0),
            BinaryOp::Divide if b == 0.0 && !a.is_nan() => return Some(Err(division_by_zero())),
            BinaryOp::Divide => (a / b, a == 0.0 || b.is_infinite()),
            _ => return None,
        };
        // Processors differ in the NaN that they make, and replicas must not.
        let result = if result.is_nan() { f64::NAN } else { result };
        let check =
            |result| float::checked(result, a.is_infinite() || b.is_infinite(), may_be_zero);
        Some(if real {
            check((result as f32).into()).map(|x| Value::Float4(x as f32))
        } else {
            check(result).map(Value::Float8)
        })
    }

    fn on_others(self, left: &Value, right: &Value, zone: &Zone) -> Result<Option<Value>> {
        use BinaryOp::*;
        use Value::{Bytea, Float8, Numeric, Text};
        Ok(Some(match (self, left, right) {
            (Add, Numeric(a), Numeric(b)) => Numeric(a.plus(b)?),
            (Subtract, Numeric(a), Numeric(b)) => Numeric(a.minus(b)?),
            (Multiply, Numeric(a), Numeric(b)) => Numeric(a.times(b)?),
            (Divide, Numeric(a), Numeric(b)) => Numeric(a.divided_by(b)?),
            (Modulo, Numeric(a), Numeric(b)) => Numeric(a.remainder(b)?),
            (Concat, Text(a), Text(b)) => {
                string::check_length(a.len() + b.len())?;
                let mut joined = compact_str::CompactString::with_capacity(a.len() + b.len());
                joined.extend([a.as_str(), b.as_str()]);
                Text(joined)
            }
            (Concat, Bytea(a), Bytea(b)) => {
                string::check_length(a.len() + b.len())?;
                Bytea([a.as_slice(), b].concat())
            }
            (Multiply, Value::Interval(a), Float8(b))
            | (Multiply, Float8(b), Value::Interval(a)) => Value::Interval(a.times(*b)?),
            (Divide, Value::Interval(a), Float8(b)) => Value::Interval(a.divided_by(*b)?),
            (Add, ..) => {
                return add_time(left, right, zone)
                    .transpose()
                    .or_else(|| add_time(right, left, zone).transpose())
                    .transpose();
            }
            (Subtract, ..) => return subtract_time(left, right, zone),
            _ => return Ok(None),
        }))
    }
}

/// The sums of dates, times and intervals, each in only one order of its operands.
fn add_time(left: &Value, right: &Value, zone: &Zone) -> Result<Option<Value>> {
    use Value::{Date, Int4, Time, Timestamp, TimestampTz};
    Ok(Some(match (left, right) {
        (&Date(date), &Int4(days)) => add_days(date, days.into())?,
        (&Date(date), &Time(micros)) => match calendar::midnight(date, &Zone::UTC)? {
            midnight if is_finite_timestamp(midnight) => {
                Timestamp(calendar::join(date.into(), micros)?)
            }
            infinity => Timestamp(infinity),
        },
        (&Date(date), Value::TimeTz(time)) => TimestampTz(match date {
            i32::MIN => i64::MIN,
            i32::MAX => i64::MAX,
            _ => calendar::join(date.into(), 0)
                .and(calendar::join(date.into(), time.utc_micros()))?,
        }),
        (Value::TimeTz(time), Value::Interval(span)) => Value::TimeTz(time.plus(span.micros)),
        (&Date(date), &Value::Interval(span)) => Timestamp(calendar::add_interval(
            calendar::midnight(date, &Zone::UTC)?,
            span,
            &Zone::UTC,
        )?),
        (&Time(time), Value::Interval(span)) => {
            Time((time + span.micros % MICROS_PER_DAY).rem_euclid(MICROS_PER_DAY))
        }
        (&Timestamp(local), &Value::Interval(span)) => {
            Timestamp(calendar::add_interval(local, span, &Zone::UTC)?)
        }
        (&TimestampTz(utc), &Value::Interval(span)) => {
            TimestampTz(calendar::add_interval(utc, span, zone)?)
        }
        (Value::Interval(a), Value::Interval(b)) => Value::Interval(a.plus(*b)?),
        _ => return Ok(None),
    }))
}

fn subtract_time(left: &Value, right: &Value, zone: &Zone) -> Result<Option<Value>> {
    use Value::{Date, Int4, Time, Timestamp, TimestampTz};
    Ok(Some(match (left, right) {
        (&Date(date), &Int4(days)) => add_days(date, -i64::from(days))?,
        (&Date(a), &Date(b)) if is_finite_date(a) && is_finite_date(b) => Int4(a - b),
        (Date(_), Date(_)) => {
            return Err(Error::new(
                SqlState::DATETIME_FIELD_OVERFLOW,
                "cannot subtract infinite dates",
            ));
        }
        (Time(a), Time(b)) => Value::Interval(Interval { months: 0, days: 0, micros: a - b }),
        (&Time(time), Value::Interval(span)) => {
            Time((time - span.micros % MICROS_PER_DAY).rem_euclid(MICROS_PER_DAY))
        }
        (Value::TimeTz(time), Value::Interval(span)) => {
            Value::TimeTz(time.plus(-(span.micros % MICROS_PER_DAY)))
        }
        (Timestamp(a), Timestamp(b)) | (TimestampTz(a), TimestampTz(b)) => {
            Value::Interval(Interval::between(*a, *b)?)
        }
        (Value::Interval(a), Value::Interval(b)) => Value::Interval(a.minus(*b)?),
        (_, Value::Interval(span)) => {
            return add_time(left, &Value::Interval(span.negated()?), zone);
        }
        _ => return Ok(None),
    }))
}

fn add_days(date: i32, days: i64) -> Result<Value> {
    Ok(Value::Date(if is_finite_date(date) {
        calendar::checked_date(i64::from(date) + days)?
    } else {
        date
    }))
}
