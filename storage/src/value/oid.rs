//! Object identifiers: `oid`, and `regtype`, which is written as the name of its type.

use super::text::{invalid_syntax, trim};
use crate::{Error, Result, SqlState, Type, Value};

/// What `pg_typeof` gives for a literal that nothing has given a type.
pub const UNKNOWN_TYPE_OID: u32 = 705;

/// The spellings that are neither a type's name in the catalog nor the one that it is shown by.
const ALIASES: [(&str, Type); 8] = [
    ("int", Type::Int4),
    ("float", Type::Float8),
    ("decimal", Type::Numeric(None)),
    ("dec", Type::Numeric(None)),
    ("char", Type::Char(None)),
    ("nchar", Type::Char(None)),
    ("char varying", Type::Varchar(None)),
    ("national character", Type::Char(None)),
];

/// A negative `integer` stands for the OID with the same bits.
pub(super) fn parse(text: &str) -> Result<u32> {
    let trimmed = trim(text);
    let digits = trimmed.strip_prefix(['+', '-']).unwrap_or(trimmed);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(invalid_syntax(Type::Oid, text));
    }
    trimmed.parse().or_else(|_| trimmed.parse().map(i32::cast_unsigned)).map_err(|_| {
        let message = format!("value \"{text}\" is out of range for type oid");
        Error::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, message)
    })
}

pub(super) fn parse_type(text: &str) -> Result<u32> {
    if text == "-" {
        return Ok(0);
    }
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return parse(text);
    }
    let lower = text.to_ascii_lowercase();
    let (name, brackets) = lower.split_at(lower.find('[').unwrap_or(lower.len()));
    let (before, rest) = name.split_once('(').unwrap_or((name, ")"));
    let (modifier, after) = rest.split_once(')').unwrap_or(("", rest));
    let words: Vec<_> = before.split_whitespace().chain(after.split_whitespace()).collect();
    let name = words.join(" ");
    let name = name.strip_prefix("pg_catalog.").unwrap_or(&name);

    let mut types = Type::ALL.into_iter().flat_map(|ty| [ty, ty.array()]);
    let found = match ALIASES.iter().find(|(alias, _)| *alias == name) {
        Some(("float", _)) if trim(modifier).parse().is_ok_and(|bits: u8| bits <= 24) => {
            Some(Type::Float4)
        }
        Some((_, ty)) => Some(*ty),
        None if name == "unknown" => return Ok(UNKNOWN_TYPE_OID),
        None => types.find(|ty| ty.catalog_name() == name || ty.to_string() == name),
    };
    let ty = found.ok_or_else(|| {
        Error::new(SqlState::UNDEFINED_OBJECT, format!("type \"{name}\" does not exist"))
    })?;
    Ok(if brackets.is_empty() { ty } else { ty.array() }.oid())
}

pub(super) fn type_name(oid: u32) -> String {
    match (oid, Type::from_oid(oid)) {
        (_, Some(ty)) => ty.to_string(),
        (0, _) => "-".into(),
        (UNKNOWN_TYPE_OID, _) => "unknown".into(),
        _ => oid.to_string(),
    }
}

/// Casts an integer or another identifier.
pub(super) fn from(value: &Value) -> Option<Result<u32>> {
    Some(Ok(match *value {
        Value::Oid(oid) | Value::RegType(oid) => oid,
        Value::Int2(number) => i32::from(number).cast_unsigned(),
        Value::Int4(number) => number.cast_unsigned(),
        Value::Int8(number) => {
            let error = |_| Error::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, "OID out of range");
            return Some(number.try_into().map_err(error));
        }
        _ => return None,
    }))
}
