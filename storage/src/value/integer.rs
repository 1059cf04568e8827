//! Integers. All widths are computed in 64 bits and then narrowed, which is where overflow shows.

use super::text::{invalid_syntax, trim};
use crate::{Error, Result, SqlState, Type, Value};

pub(crate) fn division_by_zero() -> Error {
    Error::new(SqlState::DIVISION_BY_ZERO, "division by zero")
}

#[cold]
fn out_of_range(ty: Type) -> Error {
    Error::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, format!("{ty} out of range"))
}

/// Makes a value of the integer type `ty`. `None` stands for a number beyond 64 bits.
#[inline]
pub(crate) fn narrow(number: Option<i64>, ty: Type) -> Result<Value> {
    let value = number.and_then(|number| match ty {
        Type::Int2 => number.try_into().ok().map(Value::Int2),
        Type::Int4 => number.try_into().ok().map(Value::Int4),
        _ => Some(Value::Int8(number)),
    });
    value.ok_or_else(|| out_of_range(ty))
}

#[inline]
pub(super) fn parse(text: &str, ty: Type) -> Result<Value> {
    let trimmed = trim(text);
    narrow(trimmed.parse().ok(), ty).map_err(|_| {
        // PostgreSQL stops at the first digit too many, before it sees whatever follows.
        let sign = usize::from(trimmed.starts_with(['+', '-']));
        let digits = trimmed[sign..].bytes().take_while(u8::is_ascii_digit).count();
        if digits > 0 && narrow(trimmed[..sign + digits].parse().ok(), ty).is_err() {
            Error::new(
                SqlState::NUMERIC_VALUE_OUT_OF_RANGE,
                format!("value \"{text}\" is out of range for type {ty}"),
            )
        } else {
            invalid_syntax(ty, text)
        }
    })
}

#[inline]
pub(super) fn write_text(number: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Writes a number that is not negative, with leading zeros up to `width`.
#[inline]
pub(super) fn write_padded(number: i64, width: usize, out: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(number);
    out.resize(out.len() + width.saturating_sub(digits.len()), b'0');
    out.extend_from_slice(digits.as_bytes());
}
