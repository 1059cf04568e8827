//! The text forms of `bytea` and `uuid`.

use super::text::invalid_syntax;
use crate::{Error, Result, SqlState, Type};

/// Reads the hex format, which begins with `\x`, or else the older escape format.
pub(super) fn parse_bytea(text: &str) -> Result<Vec<u8>> {
    match text.strip_prefix("\\x") {
        Some(hex) => parse_hex(hex),
        None => parse_escaped(text.as_bytes()),
    }
}

fn parse_hex(hex: &str) -> Result<Vec<u8>> {
    let invalid =
        |what| Error::new(SqlState::INVALID_PARAMETER_VALUE, format!("invalid hexadecimal {what}"));
    let digit = |c: char| c.to_digit(16).ok_or_else(|| invalid(format!("digit: \"{c}\"")));
    let mut bytes = Vec::with_capacity(hex.len() / 2);
    let mut chars = hex.chars();
    while let Some(first) = chars.find(|c| !matches!(c, ' ' | '\t' | '\n' | '\r')) {
        let high = digit(first)?;
        let low =
            digit(chars.next().ok_or_else(|| invalid("data: odd number of digits".to_owned()))?)?;
        bytes.push((high << 4 | low) as u8);
    }
    Ok(bytes)
}

fn parse_escaped(mut rest: &[u8]) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(rest.len());
    loop {
        let (byte, length) = match *rest {
            [] => return Ok(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, 4)
            }
            [b'\\', ..] => {
                return Err(Error::new(
                    SqlState::INVALID_TEXT_REPRESENTATION,
                    "invalid input syntax for type bytea",
                ));
            }
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}

pub(super) fn write_bytea(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(b"\\x");
    write_hex(bytes, out);
}

fn write_hex(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend(bytes.iter().flat_map(|byte| {
        [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)])
    }));
}

/// Reads 32 hex digits, perhaps in braces, with or without a hyphen after any group of four.
pub(super) fn parse_uuid(text: &str) -> Result<[u8; 16]> {
    let bare = text.strip_prefix('{').and_then(|inner| inner.strip_suffix('}')).unwrap_or(text);
    let mut chars = bare.chars().peekable();
    let mut number = 0_u128;
    for index in 0..32 {
        if index > 0 && index % 4 == 0 {
            chars.next_if_eq(&'-');
        }
        let digit = chars
            .next()
            .and_then(|c| c.to_digit(16))
            .ok_or_else(|| invalid_syntax(Type::Uuid, text))?;
        number = number << 4 | u128::from(digit);
    }
    if chars.next().is_some() {
        Err(invalid_syntax(Type::Uuid, text))
    } else {
        Ok(number.to_be_bytes())
    }
}

pub(super) fn write_uuid(bytes: &[u8; 16], out: &mut Vec<u8>) {
    for group in [0..4, 4..6, 6..8, 8..10] {
        write_hex(&bytes[group], out);
        out.push(b'-');
    }
    write_hex(&bytes[10..], out);
}
