//! Casts: which there are, where each applies by itself, and what it gives.

use super::calendar::{self, MICROS_PER_DAY, is_finite_timestamp};
use super::datetime::IntervalModifier;
use super::{TimeTz, float, integer, oid, string};
use crate::{Error, Interval, Numeric, Registry, Result, SqlState, Type, Value, Zone};

/// Where a cast is applied. Each context also allows the casts of those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CastContext {
    /// Anywhere in an expression.
    Implicit,
    /// When a value is stored in a column.
    Assignment,
    /// Only when it is written out.
    Explicit,
}

impl Type {
    /// The first context that allows a cast to `to`, if there is such a cast.
    pub fn cast_context(self, to: Type) -> Option<CastContext> {
        use CastContext::*;
        use Type::*;
        let widening = |from, to| if from < to { Implicit } else { Assignment };
        if self.oid() == to.oid() {
            return Some(Implicit);
        }
        for ladder in [
            &[Int2, Int4, Int8, Numeric(None), Float4, Float8][..],
            &[Date, Timestamp(None), TimestampTz(None)],
        ] {
            let rung = |ty: Type| ladder.iter().position(|rung| *rung == ty.unmodified());
            if let (Some(from), Some(to)) = (rung(self), rung(to)) {
                return Some(widening(from, to));
            }
        }
        match (self, to) {
            (Array(from), Array(to)) => from.ty().cast_context(to.ty()),
            (Name | Letter, Varchar(_) | Char(_))
            | (Text | Varchar(_) | Char(_) | Name, Letter) => Some(Assignment),
            // PostgreSQL casts it to and from `integer` by its code, which a value here does not know.
            (Letter, other) | (other, Letter) if !other.is_string() => None,
            (Text | Varchar(_), Reg(Registry::Class)) => Some(Implicit),
            _ if self.is_string() => Some(if to.is_string() { Implicit } else { Explicit }),
            _ if to.is_string() => Some(Assignment),
            (Time(_), Interval(_) | TimeTz(_)) => Some(Implicit),
            (Timestamp(_) | TimestampTz(_) | Interval(_) | TimeTz(_), Time(_))
            | (TimestampTz(_), TimeTz(_)) => Some(Assignment),
            (Int2 | Int4 | Int8 | Oid, Oid | RegType | Reg(_))
            | (RegType | Reg(_), Oid)
            | (
                Reg(Registry::Proc | Registry::Procedure),
                Reg(Registry::Proc | Registry::Procedure),
            ) => Some(Implicit),
            (Oid | RegType | Reg(_), Int4 | Int8) | (Json, Jsonb) | (Jsonb, Json) => {
                Some(Assignment)
            }
            (Jsonb, Bool | Int2 | Int4 | Int8 | Numeric(_) | Float4 | Float8) => Some(Explicit),
            (Bool, Int4) | (Int4, Bool) => Some(Explicit),
            _ => None,
        }
    }

    /// Whether the cast to `to` depends on a session's settings in PostgreSQL: on its time zone, its
    /// styles or its clock. Replicas must not be left to evaluate such a cast.
    pub fn cast_needs_session(self, to: Type) -> bool {
        use Type::*;
        match (self, to) {
            (Array(_), _) | (_, Array(_)) => {
                self.element().unwrap_or(self).cast_needs_session(to.element().unwrap_or(to))
            }
            (TimestampTz(_), TimestampTz(_)) | (TimeTz(_), TimeTz(_)) => false,
            (_, TimeTz(_)) => true,
            (TimestampTz(_), _) | (_, TimestampTz(_)) => true,
            (Float4 | Float8 | Date | Timestamp(_) | Interval(_) | Record | Reg(_), _)
                if to.is_string() =>
            {
                true
            }
            (_, Date | Time(_) | Timestamp(_) | Interval(_) | Reg(_)) => self.is_string(),
            _ => false,
        }
    }
}

impl Value {
    /// Converts to `to` and applies its modifier. An `explicit` cast cuts a string to its length,
    /// where any other refuses it.
    pub fn cast(self, to: Type, explicit: bool, zone: &Zone) -> Result<Value> {
        match (&self, to) {
            (Value::Null, _) | (Value::Text(_), Type::Text | Type::Varchar(None)) => Ok(self),
            (Value::Char(text), Type::Text | Type::Varchar(_) | Type::Name | Type::Letter) => {
                string::fit(string::unpadded(text), to, explicit)
            }
            (Value::Text(text) | Value::Char(text), _) if to.is_string() => {
                string::fit(text, to, explicit)
            }
            // Unlike a literal, a string is read without regard to an interval's fields.
            (Value::Text(text) | Value::Char(text), Type::Array(_) | Type::Interval(_)) => {
                Value::parse(text, to.unmodified(), zone)?.cast(to, explicit, zone)
            }
            (Value::Text(text) | Value::Char(text), _) => Value::parse(text, to, zone),
            (Value::Array(array), Type::Array(element)) if array.element != element.ty() => {
                array.cast(element.ty(), explicit, zone)
            }
            (&Value::Date(date), Type::COMPARED_TIMESTAMP) => {
                Ok(Value::Timestamp(calendar::compared_midnight(date, &Zone::UTC)))
            }
            (&Value::Date(date), Type::COMPARED_TIMESTAMPTZ) => {
                Ok(Value::TimestampTz(calendar::compared_midnight(date, zone)))
            }
            (&Value::Timestamp(local), Type::COMPARED_TIMESTAMPTZ) => {
                Ok(Value::TimestampTz(calendar::compared_instant(local, zone)))
            }
            (_, Type::Letter) => self.convert(to, zone),
            (Value::Bool(_), Type::Name) => string::fit(&self.to_text(zone), to, explicit),
            (Value::Bool(value), _) if to.is_string() => {
                string::fit(if *value { "true" } else { "false" }, to, explicit)
            }
            _ if to.is_string() => string::fit(&self.to_text(zone), to, explicit),
            _ if self.ty() == Some(to.unmodified()) => self.fit(to),
            _ => self.convert(to, zone)?.fit(to),
        }
    }

    /// Casts between two different types, of which neither is a string.
    fn convert(&self, to: Type, zone: &Zone) -> Result<Value> {
        let time_of_day = |timestamp, zone: &Zone| match is_finite_timestamp(timestamp) {
            true => Value::Time(calendar::split(zone.wall_clock(timestamp)).1),
            false => Value::Null,
        };
        if let Some(number) = self.as_i64() {
            match to {
                Type::Int2 | Type::Int4 | Type::Int8 => return integer::narrow(Some(number), to),
                Type::Float4 => return Ok(Value::Float4(number as f32)),
                Type::Float8 => return Ok(Value::Float8(number as f64)),
                Type::Numeric(_) => return Ok(Value::Numeric(number.into())),
                _ => {}
            }
        }
        if let Some(oid) = oid::from(self).filter(|_| {
            to.is_identifier() && self.ty().is_some_and(|from| from.cast_context(to).is_some())
        }) {
            return oid.map(|oid| match to {
                Type::Reg(registry) => Value::Reg(registry, oid),
                Type::RegType => Value::RegType(oid),
                _ => Value::Oid(oid),
            });
        }
        Ok(match (self, to) {
            (&Value::Oid(oid) | &Value::RegType(oid) | &Value::Reg(_, oid), Type::Int4) => {
                Value::Int4(oid.cast_signed())
            }
            (&Value::Oid(oid) | &Value::RegType(oid) | &Value::Reg(_, oid), Type::Int8) => {
                Value::Int8(oid.into())
            }
            (Value::Json(text), Type::Jsonb) => Value::parse(text, to, zone)?,
            (Value::Jsonb(_), Type::Json) => Value::Json(self.to_text(zone).into()),
            (Value::Jsonb(document), _) => document.to_scalar(to)?.cast(to, true, zone)?,
            (&Value::Time(micros), Type::TimeTz(_)) => {
                Value::TimeTz(TimeTz::from_time(micros, zone))
            }
            (Value::TimeTz(time), Type::Time(_)) => Value::Time(time.micros),
            (&Value::TimestampTz(utc), Type::TimeTz(_)) if is_finite_timestamp(utc) => {
                Value::TimeTz(TimeTz::at(utc, zone))
            }
            (Value::TimestampTz(_), Type::TimeTz(_)) => Value::Null,
            (&Value::Bool(value), Type::Int4) => Value::Int4(value.into()),
            (&Value::Int4(number), Type::Bool) => Value::Bool(number != 0),
            (&Value::Float4(x), _) if to.is_integer() => float_to_integer(x.into(), to)?,
            (&Value::Float8(x), _) if to.is_integer() => float_to_integer(x, to)?,
            (&Value::Float4(x), Type::Float8) => Value::Float8(x.into()),
            (&Value::Float8(x), Type::Float4) => {
                Value::Float4(float::checked((x as f32).into(), x.is_infinite(), x == 0.0)? as f32)
            }
            (&Value::Float4(x), Type::Numeric(_)) => {
                Value::Numeric(Numeric::from_float(x.into(), f32::DIGITS))
            }
            (&Value::Float8(x), Type::Numeric(_)) => Value::Numeric(Numeric::from_f64(x)),
            (Value::Numeric(number), _) if to.is_integer() => numeric_to_integer(number, to)?,
            (Value::Numeric(number), Type::Float4) => {
                Value::Float4(float::parse(&number.to_string(), to)?)
            }
            (Value::Numeric(number), Type::Float8) => Value::Float8(number.to_f64()?),
            (&Value::Date(date), Type::Timestamp(_)) => {
                Value::Timestamp(calendar::midnight(date, &Zone::UTC)?)
            }
            (&Value::Date(date), Type::TimestampTz(_)) => {
                Value::TimestampTz(calendar::midnight(date, zone)?)
            }
            (&Value::Time(micros), Type::Interval(_)) => {
                Value::Interval(Interval { months: 0, days: 0, micros })
            }
            (&Value::Timestamp(local), Type::Date) => {
                Value::Date(calendar::date_at(local, &Zone::UTC)?)
            }
            (&Value::Timestamp(local), Type::Time(_)) => time_of_day(local, &Zone::UTC),
            (&Value::Timestamp(local), Type::TimestampTz(_)) => {
                Value::TimestampTz(zone.to_utc(local)?)
            }
            (&Value::TimestampTz(utc), Type::Date) => Value::Date(calendar::date_at(utc, zone)?),
            (&Value::TimestampTz(utc), Type::Time(_)) => time_of_day(utc, zone),
            (&Value::TimestampTz(utc), Type::Timestamp(_)) => Value::Timestamp(zone.to_local(utc)?),
            (Value::Interval(interval), Type::Time(_)) => {
                Value::Time(interval.micros.rem_euclid(MICROS_PER_DAY))
            }
            _ => {
                let message =
                    format!("cannot cast type {} to {}", self.ty().unwrap_or(to), to.unmodified());
                return Err(Error::new(SqlState::CANNOT_COERCE, message));
            }
        })
    }

    /// Applies a precision or scale to a value that has the type `ty` already.
    #[inline]
    pub(super) fn fit(mut self, ty: Type) -> Result<Value> {
        match (&mut self, ty) {
            (Value::Numeric(number), Type::Numeric(Some((precision, scale)))) => {
                *number = number.fit(precision, scale)?
            }
            (Value::Time(micros), Type::Time(Some(digits)))
            | (Value::TimeTz(TimeTz { micros, .. }), Type::TimeTz(Some(digits))) => {
                *micros = calendar::round_micros(*micros, digits)
                    .ok_or_else(|| calendar::out_of_range("time"))?;
            }
            (Value::Interval(interval), Type::Interval(packed @ Some(_))) => {
                *interval = IntervalModifier::new(packed).apply(*interval)?
            }
            (Value::Timestamp(micros), Type::Timestamp(Some(digits)))
            | (Value::TimestampTz(micros), Type::TimestampTz(Some(digits)))
                if is_finite_timestamp(*micros) =>
            {
                // As in PostgreSQL, the last instants round up to the first that is out of range.
                *micros = calendar::round_micros(*micros, digits)
                    .ok_or_else(|| calendar::out_of_range("timestamp"))?;
            }
            _ => {}
        }
        Ok(self)
    }
}

fn float_to_integer(x: f64, to: Type) -> Result<Value> {
    integer::narrow(
        if x.is_nan() { None } else { (x.round_ties_even() as i128).try_into().ok() },
        to,
    )
}

fn numeric_to_integer(number: &Numeric, to: Type) -> Result<Value> {
    if number.is_finite() {
        return integer::narrow(number.to_i64(), to);
    }
    let what = if number.is_nan() { "NaN" } else { "infinity" };
    Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, format!("cannot convert {what} to {to}")))
}
