//! The stored form of a value: an integer or a byte string, ordered as SQL orders the value.
//!
//! The scan therefore needs no knowledge of types. Floats, numerics and intervals have equal values
//! that print differently (0 and -0, 1.0 and 1.00, `1 day` and `24:00:00`), and so has whatever holds
//! them. Their forms are neighbours and share a *key*. These forms are a file format.

use compact_str::CompactString;

use super::{Interval, Jsonb, Numeric, TimeTz, Type, Value, composite};

/// The display scale that follows a numeric's key.
const NUMERIC_SUFFIX_BYTES: usize = 2;

/// An interval's key is its length in microseconds. Its months and days follow.
const INTERVAL_KEY_BYTES: usize = 16;

/// The stored form of negative zero, just below that of zero.
pub(super) const NEGATIVE_ZERO: i64 = -1;

/// A borrowed stored form. NULL sorts last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Datum<'a> {
    Int(i64),
    Bytes(&'a [u8]),
    Null,
}

impl Datum<'_> {
    /// What this has in common with every equal value of its type. No equal form sorts before it,
    /// but for negative zero.
    #[inline]
    pub(crate) fn key(self, ty: Type) -> Self {
        match (self, ty) {
            (Datum::Int(NEGATIVE_ZERO), Type::Float4 | Type::Float8) => Datum::Int(0),
            (Datum::Bytes(bytes), Type::Numeric(_)) => {
                Datum::Bytes(&bytes[..bytes.len() - NUMERIC_SUFFIX_BYTES])
            }
            (Datum::Bytes(bytes), Type::Interval(_)) => Datum::Bytes(&bytes[..INTERVAL_KEY_BYTES]),
            (Datum::Bytes(bytes), Type::Jsonb | Type::Array(_) | Type::Record) => {
                Datum::Bytes(composite::stored::key(bytes))
            }
            _ => self,
        }
    }

    /// Appends bytes that are the same for equal values, and that end by themselves.
    pub(crate) fn write_key(self, ty: Type, out: &mut Vec<u8>) {
        match self.key(ty) {
            Datum::Null => out.push(0),
            Datum::Int(int) => {
                out.push(1);
                out.extend_from_slice(&int.to_le_bytes());
            }
            Datum::Bytes(bytes) => {
                out.push(2);
                out.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
                out.extend_from_slice(bytes);
            }
        }
    }

    /// The cuts just before and just after all forms that are equal to this one.
    pub(crate) fn equal_span(self, ty: Type) -> (Bound, Bound) {
        match (self.key(ty), ty) {
            (Datum::Null, _) => (Bound::End, Bound::End),
            (Datum::Int(0), Type::Float4 | Type::Float8) => {
                (Bound::Int(NEGATIVE_ZERO), Bound::Int(1))
            }
            (Datum::Int(int), _) => {
                (Bound::Int(int), int.checked_add(1).map_or(Bound::End, Bound::Int))
            }
            (Datum::Bytes(key), _) => (
                Bound::Bytes(key.into()),
                Bound::Bytes(key.iter().chain(past_key(ty)).copied().collect()),
            ),
        }
    }
}

/// What makes of a key the cut just after its forms: more than any suffix, or the very next string.
pub(crate) fn past_key(ty: Type) -> &'static [u8] {
    if ty.has_key_suffix() { &[0xFF; 9] } else { &[0] }
}

/// A cut in the order of stored forms: just before the form that it names.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Bound {
    Start,
    Int(i64),
    Bytes(smallvec::SmallVec<[u8; 24]>),
    End,
}

impl Bound {
    /// Whether a value that is not NULL lies before this cut.
    #[inline]
    pub(crate) fn follows(&self, datum: Datum<'_>) -> bool {
        match self {
            Bound::Start => false,
            Bound::Int(int) => datum < Datum::Int(*int),
            Bound::Bytes(bytes) => datum < Datum::Bytes(bytes),
            Bound::End => true,
        }
    }
}

impl Type {
    /// Whether the two types' stored forms mean the same, as those of all integers do.
    pub fn is_stored_like(self, other: Type) -> bool {
        let widest = |ty: Type| match ty {
            Type::Int2 | Type::Int4 => Type::Int8,
            Type::Float4 => Type::Float8,
            Type::Varchar(_) | Type::Name | Type::Letter => Type::Text,
            Type::RegType | Type::Reg(_) => Type::Oid,
            _ => ty.unmodified(),
        };
        widest(self) == widest(other)
    }

    pub(crate) fn stores_bytes(self) -> bool {
        use Type::*;
        self.is_string() || self.has_key_suffix() || matches!(self, Bytea | Uuid | Json | TimeTz(_))
    }

    /// Whether its stored form is a key that ends by itself, and then what tells equal values apart.
    pub(super) fn has_key_suffix(self) -> bool {
        use Type::*;
        matches!(self, Numeric(_) | Interval(_) | Jsonb | Array(_) | Record)
    }

    /// Whether values can be equal and yet differ in their Arrow form. Those are compared, sorted,
    /// joined and grouped by [`Value::key`].
    pub fn has_equal_forms(self) -> bool {
        self.has_key_suffix() || matches!(self, Type::Float4 | Type::Float8 | Type::Char(_))
    }

    /// The type of [`Value::key`].
    pub fn key_type(self) -> Type {
        match self {
            _ if self.is_string() => Type::Text,
            _ if self.stores_bytes() => Type::Bytea,
            _ => Type::Int8,
        }
    }
}

impl Value {
    /// A value that is the very same for all equal values, and that sorts as they do.
    pub fn key(&self) -> Value {
        let Some(ty) = self.stored_type() else { return Value::Null };
        self.with_datum(|datum| Value::from_datum(datum.key(ty), ty.key_type()))
    }

    /// The widest type whose stored forms compare with this value's.
    pub(crate) fn stored_type(&self) -> Option<Type> {
        Some(match self.ty()? {
            Type::Int2 | Type::Int4 => Type::Int8,
            Type::Float4 => Type::Float8,
            ty => ty,
        })
    }

    /// Whether this value's stored form compares with those of a column of type `ty`.
    pub(crate) fn is_stored_like(&self, ty: Type) -> bool {
        self.stored_type().is_none_or(|own| own.is_stored_like(ty))
    }

    #[inline]
    pub(crate) fn with_datum<T>(&self, take: impl FnOnce(Datum<'_>) -> T) -> T {
        let (mut numeric, interval, time, composite);
        take(match self {
            Value::Null => Datum::Null,
            Value::Bool(value) => Datum::Int(i64::from(*value)),
            Value::Int2(value) => Datum::Int(i64::from(*value)),
            Value::Int4(value) | Value::Date(value) => Datum::Int(i64::from(*value)),
            Value::Int8(value)
            | Value::Time(value)
            | Value::Timestamp(value)
            | Value::TimestampTz(value) => Datum::Int(*value),
            Value::Float4(value) => Datum::Int(float_to_stored(f64::from(*value))),
            Value::Float8(value) => Datum::Int(float_to_stored(*value)),
            Value::Oid(oid) | Value::RegType(oid) | Value::Reg(_, oid) => {
                Datum::Int(i64::from(*oid))
            }
            Value::Text(text) | Value::Json(text) => Datum::Bytes(text.as_bytes()),
            Value::Char(text) => Datum::Bytes(text.trim_end_matches(' ').as_bytes()),
            Value::Bytea(bytes) => Datum::Bytes(bytes),
            Value::Uuid(bytes) => Datum::Bytes(bytes),
            Value::Numeric(value) => {
                numeric = Vec::with_capacity(32);
                value.write_stored(&mut numeric);
                Datum::Bytes(&numeric)
            }
            Value::Interval(value) => {
                interval = interval_to_stored(*value);
                Datum::Bytes(&interval)
            }
            Value::TimeTz(value) => {
                time = value.to_stored();
                Datum::Bytes(&time)
            }
            Value::Jsonb(document) => Datum::Bytes(document.stored()),
            Value::Array(array) => {
                composite = composite::stored::write_array(array);
                Datum::Bytes(&composite)
            }
            Value::Record(record) => {
                composite = composite::stored::write_record(record);
                Datum::Bytes(&composite)
            }
        })
    }

    #[inline]
    pub(crate) fn from_datum(datum: Datum<'_>, ty: Type) -> Value {
        match datum {
            Datum::Null => Value::Null,
            Datum::Int(int) => match ty {
                Type::Bool => Value::Bool(int != 0),
                Type::Int2 => Value::Int2(int as i16),
                Type::Int4 => Value::Int4(int as i32),
                Type::Int8 => Value::Int8(int),
                Type::Float4 => Value::Float4(float_from_stored(int) as f32),
                Type::Float8 => Value::Float8(float_from_stored(int)),
                Type::Date => Value::Date(int as i32),
                Type::Time(_) => Value::Time(int),
                Type::Timestamp(_) => Value::Timestamp(int),
                Type::TimestampTz(_) => Value::TimestampTz(int),
                Type::Oid => Value::Oid(int as u32),
                Type::RegType => Value::RegType(int as u32),
                Type::Reg(registry) => Value::Reg(registry, int as u32),
                _ => panic!("{ty:?} is not stored as an integer"),
            },
            Datum::Bytes(bytes) => match ty {
                Type::Text | Type::Varchar(_) | Type::Name | Type::Letter => {
                    Value::Text(text(bytes))
                }
                Type::Char(length) => {
                    let mut text = text(bytes);
                    text.extend(std::iter::repeat_n(' ', padding(bytes, length.unwrap_or(0))));
                    Value::Char(text)
                }
                Type::Bytea => Value::Bytea(bytes.to_vec()),
                Type::Uuid => Value::Uuid(field(bytes, 0)),
                Type::Numeric(_) => Value::Numeric(Numeric::from_stored(bytes)),
                Type::Interval(_) => Value::Interval(interval_from_stored(bytes)),
                Type::TimeTz(_) => {
                    Value::TimeTz(TimeTz::from_stored(field(bytes, 0), field(bytes, 8)))
                }
                Type::Json => Value::Json(text(bytes)),
                Type::Jsonb => Value::Jsonb(Jsonb::from_stored(bytes)),
                Type::Array(element) => composite::stored::read_array(bytes, element.ty()),
                Type::Record => composite::stored::read_record(bytes),
                _ => panic!("{ty:?} is not stored as bytes"),
            },
        }
    }
}

/// How many spaces bring UTF-8 text to `length` characters.
#[inline]
pub(super) fn padding(text: &[u8], length: u32) -> usize {
    (length as usize).saturating_sub(text.iter().filter(|byte| **byte & 0xC0 != 0x80).count())
}

fn text(bytes: &[u8]) -> CompactString {
    CompactString::from_utf8(bytes).expect("stored text is UTF-8")
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    *bytes[offset..].first_chunk().expect("a stored value has its type's length")
}

/// Turns the bits of negative floats around, so that they count upwards. It is its own inverse.
fn mirror(bits: i64) -> i64 {
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

pub(super) fn float_to_stored(value: f64) -> i64 {
    const GREATEST_NAN: i64 = 0x7FF8 << 48;
    if value.is_nan() { GREATEST_NAN } else { mirror(value.to_bits() as i64) }
}

pub(super) fn float_from_stored(stored: i64) -> f64 {
    f64::from_bits(mirror(stored) as u64)
}

fn interval_to_stored(interval: Interval) -> [u8; 24] {
    let length = interval.span();
    let mut stored = [0; 24];
    stored[..16].copy_from_slice(&(length ^ i128::MIN).to_be_bytes());
    stored[16..20].copy_from_slice(&interval.months.to_be_bytes());
    stored[20..].copy_from_slice(&interval.days.to_be_bytes());
    stored
}

/// The length in microseconds of the interval whose key begins these bytes.
pub(crate) fn interval_length(key: &[u8]) -> i128 {
    i128::from_be_bytes(field(key, 0)) ^ i128::MIN
}

fn interval_from_stored(stored: &[u8]) -> Interval {
    let length = interval_length(stored);
    let (months, days) =
        (i32::from_be_bytes(field(stored, 16)), i32::from_be_bytes(field(stored, 20)));
    let whole_days = Interval { months, days, micros: 0 };
    Interval { micros: (length - whole_days.span()) as i64, ..whole_days }
}
