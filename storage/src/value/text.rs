//! The text form of values: what literals, `COPY` and most results use.

use std::fmt;

use super::datetime::{IntervalModifier, format, format_interval, parse, parse_interval};
use super::{Jsonb, bytes, composite, float, integer, json, oid, string};
use crate::{Error, Result, SqlState, Type, Value, Zone};

impl Value {
    /// The input function of `ty`. It applies the type's modifier as an assignment does. The text
    /// must hold no zero byte: see [`decode_utf8`](crate::decode_utf8).
    #[inline]
    pub fn parse(text: &str, ty: Type, zone: &Zone) -> Result<Value> {
        match ty {
            Type::Bool => parse_bool(text).map(Value::Bool),
            Type::Int2 | Type::Int4 | Type::Int8 => integer::parse(text, ty),
            Type::Float4 => float::parse(text, ty).map(Value::Float4),
            Type::Float8 => float::parse(text, ty).map(Value::Float8),
            Type::Numeric(_) => Value::Numeric(text.parse()?).fit(ty),
            Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Name | Type::Letter => {
                string::fit(text, ty, false)
            }
            Type::Bytea => bytes::parse_bytea(text).map(Value::Bytea),
            Type::Date => parse::date(text, zone).map(Value::Date),
            Type::Time(_) => Value::Time(parse::time(text, zone)?).fit(ty),
            Type::Timestamp(_) => Value::Timestamp(parse::timestamp(text, false, zone)?).fit(ty),
            Type::TimestampTz(_) => Value::TimestampTz(parse::timestamp(text, true, zone)?).fit(ty),
            Type::Interval(packed) => {
                let (modifier, style) = (IntervalModifier::new(packed), zone.styles.interval);
                Value::Interval(parse_interval::interval(text, modifier, style)?).fit(ty)
            }
            Type::Uuid => bytes::parse_uuid(text).map(Value::Uuid),
            Type::Json => json::validate(text).map(|()| Value::Json(text.into())),
            Type::Jsonb => Jsonb::parse(text).map(Value::Jsonb),
            Type::Array(element) if ty.is_vector() => {
                let values = text
                    .split_ascii_whitespace()
                    .map(|part| Value::parse(part, element.ty(), zone));
                Value::array_from(element.ty(), 0, values.collect::<Result<_>>()?)
            }
            Type::Array(element) => composite::text::parse_array(text, element.ty(), zone),
            Type::Record => Err(Error::unsupported("input of anonymous composite types")),
            Type::TimeTz(_) => Value::TimeTz(parse::timetz(text, zone)?).fit(ty),
            Type::Oid => oid::parse(text).map(Value::Oid),
            Type::RegType => oid::parse_type(text).map(Value::RegType),
            Type::Reg(registry) => registry.parse(text, zone).map(|oid| Value::Reg(registry, oid)),
        }
    }

    /// The output function, which appends UTF-8. NULL has no text form and appends nothing.
    #[inline]
    pub fn write_text(&self, zone: &Zone, out: &mut Vec<u8>) {
        match self {
            Value::Null => {}
            Value::Bool(value) => out.push(if *value { b't' } else { b'f' }),
            Value::Int2(number) => integer::write_text(*number, out),
            Value::Int4(number) => integer::write_text(*number, out),
            Value::Int8(number) => integer::write_text(*number, out),
            Value::Float4(number) if zone.styles.extra_float_digits <= 0 => float::write_rounded(
                (*number).into(),
                f32::DIGITS,
                zone.styles.extra_float_digits,
                out,
            ),
            Value::Float8(number) if zone.styles.extra_float_digits <= 0 => {
                float::write_rounded(*number, f64::DIGITS, zone.styles.extra_float_digits, out)
            }
            Value::Float4(number) => float::write_f32(*number, out),
            Value::Float8(number) => float::write_f64(*number, out),
            Value::Numeric(number) => number.write_text(out),
            Value::Text(text) | Value::Char(text) | Value::Json(text) => {
                out.extend_from_slice(text.as_bytes())
            }
            Value::Bytea(value) => bytes::write_bytea(value, out),
            Value::Date(date) => format::write_date(*date, zone.styles, out),
            Value::Time(time) => format::write_clock(time.unsigned_abs(), out),
            Value::Timestamp(timestamp) => format::write_timestamp(*timestamp, false, zone, out),
            Value::TimestampTz(timestamp) => format::write_timestamp(*timestamp, true, zone, out),
            Value::Interval(interval) => {
                format_interval::write_interval(*interval, zone.styles.interval, out)
            }
            Value::Uuid(value) => bytes::write_uuid(value, out),
            Value::Jsonb(document) => document.write_text(out),
            Value::Array(array) => composite::text::write_array(array, zone, out),
            Value::Record(record) => composite::text::write_record(record, zone, out),
            Value::TimeTz(time) => time.write_text(out),
            Value::Oid(oid) => integer::write_text(*oid, out),
            Value::RegType(oid) => out.extend_from_slice(oid::type_name(*oid).as_bytes()),
            Value::Reg(registry, oid) => {
                out.extend_from_slice(registry.name(*oid, zone).as_bytes())
            }
        }
    }

    /// What [`Value::write_text`] appends.
    pub fn to_text(&self, zone: &Zone) -> String {
        let mut out = Vec::new();
        self.write_text(zone, &mut out);
        String::from_utf8(out).expect("text forms are UTF-8")
    }
}

/// The text form in UTC, or `NULL`.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_null() { f.write_str("NULL") } else { f.write_str(&self.to_text(&Zone::UTC)) }
    }
}

/// Any beginning of a word will do, if it is that of only one.
fn parse_bool(text: &str) -> Result<bool> {
    const WORDS: [(&str, bool); 8] = [
        ("true", true),
        ("false", false),
        ("yes", true),
        ("no", false),
        ("on", true),
        ("off", false),
        ("1", true),
        ("0", false),
    ];
    let given = trim(text);
    let mut matches = WORDS.iter().filter(|(word, _)| {
        word.get(..given.len()).is_some_and(|start| start.eq_ignore_ascii_case(given))
    });
    match (matches.next(), matches.next()) {
        (Some((_, value)), None) => Ok(*value),
        _ => Err(invalid_syntax(Type::Bool, text)),
    }
}

/// White space as C has it, which unlike Rust counts the vertical tab.
#[inline]
pub(super) fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

#[inline]
pub(super) fn trim(text: &str) -> &str {
    let start = text.bytes().position(|byte| !is_space(byte)).unwrap_or(text.len());
    let end = text.bytes().rposition(|byte| !is_space(byte)).map_or(start, |last| last + 1);
    &text[start..end]
}

#[cold]
pub(super) fn invalid_syntax(ty: Type, text: &str) -> Error {
    let message = format!("invalid input syntax for type {}: \"{text}\"", ty.unmodified());
    Error::new(SqlState::INVALID_TEXT_REPRESENTATION, message)
}
