//! SQL types and values, behaving as PostgreSQL 15's do.
//!
//! A [`Value`] carries no modifier and no session setting. A length, scale or precision belongs to
//! a [`Type`] and is applied once, when a value is parsed or cast to that type. The settings that
//! matter, and the clock, come as an argument: the session's [`Zone`]. So all here is a pure
//! function, and gives the same result or the same error on every replica.
//!
//! `text` and `binary` hold the two wire forms, and `cast` the conversions. They only dispatch: the
//! rules of each family of types are in `integer`, `float`, `numeric`, `string`, `bytes`,
//! `datetime`, `json`, `oid`, `registry` and `composite`. `stored` and `arrow` give the forms in which chunks
//! and results hold values.
//!
//! Left out: collations other than "C", and encodings other than UTF-8.

mod arrow;
mod binary;
mod bytes;
mod cast;
mod composite;
mod datetime;
pub(crate) mod float;
pub(crate) mod integer;
pub mod json;
mod numeric;
mod oid;
mod registry;
pub(crate) mod stored;
pub(crate) mod string;
mod text;
mod types;

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

pub use arrow::*;
pub use cast::CastContext;
pub use composite::{Array, MAX_ARRAY_ELEMENTS, Record};
pub use datetime::{DateOrder, DateStyle, Interval, IntervalStyle, Styles, TimeTz, Zone, calendar};
pub use json::Jsonb;
pub use numeric::{Numeric, Rounding};
pub use oid::UNKNOWN_TYPE_OID;
pub use registry::{Names, Registry};
pub use string::{MAX_STRING_BYTES, decode_utf8, lower_case, upper_case};
pub use types::{Element, Type};

/// One value. Its serialized form is a file format: only append variants.
///
/// `==` and `Hash` mean "the very same value": NaN equals NaN, and 1.0 differs from 1.00. SQL's
/// comparison is [`Value::compare`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Value {
    Null,
    Bool(bool),
    Int2(i16),
    Int4(i32),
    Int8(i64),
    Float4(f32),
    Float8(f64),
    Numeric(Numeric),
    /// `text`, `varchar` or `name`.
    Text(CompactString),
    /// `char(n)`, with its padding, which comparisons ignore.
    Char(CompactString),
    Bytea(Vec<u8>),
    /// Days since 2000-01-01. The least and greatest integers are the infinities.
    Date(i32),
    /// Microseconds since midnight.
    Time(i64),
    /// Microseconds since 2000-01-01. The least and greatest integers are the infinities.
    Timestamp(i64),
    /// As `Timestamp`, in UTC.
    TimestampTz(i64),
    Interval(Interval),
    Uuid([u8; 16]),
    Json(CompactString),
    Jsonb(Jsonb),
    Array(Arc<Array>),
    Record(Arc<Record>),
    TimeTz(TimeTz),
    Oid(u32),
    RegType(u32),
    Reg(Registry, u32),
}

impl Value {
    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    /// The type without a modifier, and `text` for a `varchar` or a `name`. NULL has none.
    pub fn ty(&self) -> Option<Type> {
        Some(match self {
            Value::Null => return None,
            Value::Bool(_) => Type::Bool,
            Value::Int2(_) => Type::Int2,
            Value::Int4(_) => Type::Int4,
            Value::Int8(_) => Type::Int8,
            Value::Float4(_) => Type::Float4,
            Value::Float8(_) => Type::Float8,
            Value::Numeric(_) => Type::Numeric(None),
            Value::Text(_) => Type::Text,
            Value::Char(_) => Type::Char(None),
            Value::Bytea(_) => Type::Bytea,
            Value::Date(_) => Type::Date,
            Value::Time(_) => Type::Time(None),
            Value::Timestamp(_) => Type::Timestamp(None),
            Value::TimestampTz(_) => Type::TimestampTz(None),
            Value::Interval(_) => Type::Interval(None),
            Value::Uuid(_) => Type::Uuid,
            Value::Json(_) => Type::Json,
            Value::Jsonb(_) => Type::Jsonb,
            Value::Array(array) => array.element.array(),
            Value::Record(_) => Type::Record,
            Value::TimeTz(_) => Type::TimeTz(None),
            Value::Oid(_) => Type::Oid,
            Value::RegType(_) => Type::RegType,
            Value::Reg(registry, _) => Type::Reg(*registry),
        })
    }

    /// An integer of any width.
    #[inline]
    pub fn as_i64(&self) -> Option<i64> {
        match *self {
            Value::Int2(n) => Some(n.into()),
            Value::Int4(n) => Some(n.into()),
            Value::Int8(n) => Some(n),
            _ => None,
        }
    }

    /// An identifier of any type.
    pub fn as_oid(&self) -> Option<u32> {
        match *self {
            Value::Oid(oid) | Value::RegType(oid) | Value::Reg(_, oid) => Some(oid),
            _ => None,
        }
    }

    /// A float of either width.
    #[inline]
    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Value::Float4(x) => Some(x.into()),
            Value::Float8(x) => Some(x),
            _ => None,
        }
    }

    /// A string of any type, with its padding if it is a `char(n)`.
    #[inline]
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Value::Text(text) | Value::Char(text) => Some(text),
            _ => None,
        }
    }

    /// SQL's order, with NULL last and equal to NULL. Integers may differ in width, and so may
    /// floats. Values of unrelated types are ordered by type, only so that the order is total.
    #[inline]
    pub fn compare(&self, other: &Value) -> Ordering {
        self.try_compare(other).unwrap_or_else(|| {
            let rank = |value: &Value| match value.ty() {
                None => u32::MAX,
                Some(ty) if ty.is_integer() => Type::Int8.oid(),
                Some(ty) if ty.is_string() => Type::Text.oid(),
                Some(ty) => ty.oid(),
            };
            rank(self).cmp(&rank(other))
        })
    }

    /// As [`Value::compare`], but `None` for NULL and for unrelated types.
    #[inline]
    pub(crate) fn try_compare(&self, other: &Value) -> Option<Ordering> {
        use Value::*;
        Some(match (self, other) {
            (Int2(_) | Int4(_) | Int8(_), _) => self.as_i64()?.cmp(&other.as_i64()?),
            (Float4(_) | Float8(_), _) => float::compare(self.as_f64()?, other.as_f64()?),
            (Bool(a), Bool(b)) => a.cmp(b),
            (Numeric(a), Numeric(b)) => a.compare(b),
            (Text(a), Text(b)) => a.cmp(b),
            (Char(a), Char(b)) => string::unpadded(a).cmp(string::unpadded(b)),
            (Char(a), Text(b)) => string::unpadded(a).cmp(b.as_str()),
            (Text(a), Char(b)) => a.as_str().cmp(string::unpadded(b)),
            (Bytea(a), Bytea(b)) => a.cmp(b),
            (Date(a), Date(b)) => a.cmp(b),
            (Time(a), Time(b))
            | (Timestamp(a), Timestamp(b))
            | (TimestampTz(a), TimestampTz(b)) => a.cmp(b),
            (Interval(a), Interval(b)) => a.span().cmp(&b.span()),
            (Uuid(a), Uuid(b)) => a.cmp(b),
            (Jsonb(a), Jsonb(b)) => {
                composite::stored::key(a.stored()).cmp(composite::stored::key(b.stored()))
            }
            (Array(a), Array(b)) => a.compare(b),
            (Record(a), Record(b)) => a.compare(b),
            (TimeTz(a), TimeTz(b)) => a.to_stored().cmp(&b.to_stored()),
            (Oid(_) | RegType(_) | Reg(..), _) => self.as_oid()?.cmp(&other.as_oid()?),
            _ => return None,
        })
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Value) -> bool {
        use Value::*;
        match (self, other) {
            (Null, Null) => true,
            (Bool(a), Bool(b)) => a == b,
            (Int2(a), Int2(b)) => a == b,
            (Int4(a), Int4(b)) | (Date(a), Date(b)) => a == b,
            (Int8(a), Int8(b))
            | (Time(a), Time(b))
            | (Timestamp(a), Timestamp(b))
            | (TimestampTz(a), TimestampTz(b)) => a == b,
            (Float4(a), Float4(b)) => float::identity((*a).into()) == float::identity((*b).into()),
            (Float8(a), Float8(b)) => float::identity(*a) == float::identity(*b),
            (Numeric(a), Numeric(b)) => a == b,
            (Text(a), Text(b)) | (Char(a), Char(b)) | (Json(a), Json(b)) => a == b,
            (Bytea(a), Bytea(b)) => a == b,
            (Interval(a), Interval(b)) => a == b,
            (Uuid(a), Uuid(b)) => a == b,
            (Jsonb(a), Jsonb(b)) => a == b,
            (Array(a), Array(b)) => a == b,
            (Record(a), Record(b)) => a == b,
            (TimeTz(a), TimeTz(b)) => a == b,
            (Oid(a), Oid(b)) | (RegType(a), RegType(b)) => a == b,
            (Reg(kind, a), Reg(other, b)) => (kind, a) == (other, b),
            _ => false,
        }
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        use Value::*;
        std::mem::discriminant(self).hash(state);
        match self {
            Null => {}
            Bool(b) => b.hash(state),
            Int2(n) => n.hash(state),
            Int4(n) | Date(n) => n.hash(state),
            Int8(n) | Time(n) | Timestamp(n) | TimestampTz(n) => n.hash(state),
            Float4(x) => float::identity((*x).into()).hash(state),
            Float8(x) => float::identity(*x).hash(state),
            Numeric(number) => number.hash(state),
            Text(text) | Char(text) | Json(text) => text.hash(state),
            Bytea(bytes) => bytes.hash(state),
            Interval(interval) => interval.hash(state),
            Uuid(bytes) => bytes.hash(state),
            Jsonb(document) => document.hash(state),
            Array(array) => array.hash(state),
            Record(record) => record.hash(state),
            TimeTz(time) => time.hash(state),
            Oid(oid) | RegType(oid) | Reg(_, oid) => oid.hash(state),
        }
    }
}
