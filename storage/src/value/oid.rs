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

const INTERVAL_FIELDS: [&str; 7] = ["year", "month", "day", "hour", "minute", "second", "to"];

/// PostgreSQL's types that no value has here, but that a client may ask about.
#[rustfmt::skip]
const OTHER_TYPES: &[(u32, &str)] = &[
    (22, "int2vector"), (27, "tid"), (28, "xid"), (29, "cid"),
    (30, "oidvector"), (142, "xml"), (600, "point"), (601, "lseg"), (602, "path"), (603, "box"),
    (604, "polygon"), (628, "line"), (650, "cidr"), (UNKNOWN_TYPE_OID, "unknown"), (718, "circle"),
    (774, "macaddr8"), (790, "money"), (829, "macaddr"), (869, "inet"), (1033, "aclitem"),
    (1560, "bit"), (1562, "bit varying"), (1562, "varbit"), (1790, "refcursor"),
    (2203, "regoper"), (2204, "regoperator"),
    (2275, "cstring"), (2277, "anyarray"), (2278, "void"), (2279, "trigger"), (2283, "anyelement"),
    (3220, "pg_lsn"), (3614, "tsvector"), (3615, "tsquery"), (3734, "regconfig"),
    (3904, "int4range"), (3906, "numrange"), (3908, "tsrange"), (3910, "tstzrange"),
    (3912, "daterange"), (3926, "int8range"), (4072, "jsonpath"),
    (5069, "xid8"),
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

/// The identifier that stands where a name may, if the text is one.
pub(super) fn spelled_out(text: &str) -> Option<Result<u32>> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    if text == "-" { Some(Ok(0)) } else { is_number.then(|| parse(text)) }
}

pub(super) fn parse_type(text: &str) -> Result<u32> {
    if let Some(oid) = spelled_out(text) {
        return oid;
    }
    let lower = text.to_ascii_lowercase();
    let (name, brackets) = lower.split_at(lower.find('[').unwrap_or(lower.len()));
    let (before, rest) = name.split_once('(').unwrap_or((name, ")"));
    let (modifier, after) = rest.split_once(')').unwrap_or(("", rest));
    let mut words: Vec<_> = before.split_whitespace().chain(after.split_whitespace()).collect();
    let is_array = words.pop_if(|word| *word == "array").is_some() || !brackets.is_empty();
    if words.first() == Some(&"interval") {
        words.retain(|word| !INTERVAL_FIELDS.contains(word));
    }
    let name = words.join(" ");
    let name = name.strip_prefix("pg_catalog.").unwrap_or(&name);
    // Only a name in the catalog can be quoted, and those have no capitals.
    let quoted = name.strip_prefix('"').and_then(|name| name.strip_suffix('"'));
    let quoted = quoted.filter(|name| text.contains(name));

    let mut types = Type::ALL.into_iter().flat_map(|ty| [ty, ty.array()]);
    let found = match ALIASES.iter().find(|(alias, _)| *alias == name) {
        Some(("float", _)) if trim(modifier).parse().is_ok_and(|bits: u8| bits <= 24) => {
            Some(Type::Float4)
        }
        Some((_, ty)) => Some(*ty),
        None => {
            types.find(|ty| ty.catalog_name() == quoted.unwrap_or(name) || ty.to_string() == name)
        }
    };
    let is_closed = lower.matches('[').count() == lower.matches(']').count();
    match (found, OTHER_TYPES.iter().find(|(_, other)| *other == name)) {
        _ if name.is_empty() || !is_closed => {
            Err(Error::new(SqlState::SYNTAX_ERROR, format!("invalid type name \"{text}\"")))
        }
        (Some(ty), _) => Ok(if is_array { ty.array() } else { ty }.oid()),
        (None, Some(_)) if is_array => Err(Error::unsupported(format_args!("type {name}[]"))),
        (None, Some((oid, _))) => Ok(*oid),
        (None, None) => {
            Err(Error::new(SqlState::UNDEFINED_OBJECT, format!("type \"{name}\" does not exist")))
        }
    }
}

pub(super) fn type_name(oid: u32) -> String {
    match (Type::from_oid(oid), OTHER_TYPES.iter().find(|(other, _)| *other == oid)) {
        (Some(ty), _) => ty.to_string(),
        (None, Some((_, name))) => (*name).into(),
        _ if oid == 0 => "-".into(),
        _ => oid.to_string(),
    }
}

/// Casts an integer or another identifier.
pub(super) fn from(value: &Value) -> Option<Result<u32>> {
    Some(Ok(match *value {
        Value::Oid(oid) | Value::RegType(oid) | Value::Reg(_, oid) => oid,
        Value::Int2(number) => i32::from(number).cast_unsigned(),
        Value::Int4(number) => number.cast_unsigned(),
        Value::Int8(number) => {
            let error = |_| Error::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, "OID out of range");
            return Some(number.try_into().map_err(error));
        }
        _ => return None,
    }))
}
