//! The names of types.

use crescando_storage::{Error, Result, SqlState, Type};
use sqlparser::ast::{ArrayElemTypeDef, CharacterLength, DataType, ExactNumberInfo, TimezoneInfo};

use super::names::parts;
use super::{at, fail, foreign_syntax};

/// The greatest declared length of a string, as in PostgreSQL.
const MAX_LENGTH_CHARS: i64 = 10 * 1024 * 1024;
const MAX_NUMERIC_DIGITS: i64 = 1000;
const MAX_SECOND_DIGITS: i64 = 6;

/// PostgreSQL's other types.
const UNBUILT: &str = "bit box cid cidr circle daterange inet int4range int8range jsonpath line \
    lseg macaddr macaddr8 money numrange path pg_lsn point polygon regconfig regoper regoperator \
    tid tsquery tsrange tstzrange tsvector unknown varbit void xid xid8 xml";

pub fn resolve(data_type: &DataType) -> Result<Type> {
    let number = |value: u64| i64::try_from(value).unwrap_or(i64::MAX);
    let length = |length: &Option<CharacterLength>| match length {
        None => Ok(None),
        Some(CharacterLength::IntegerLength { length, unit: None }) => Ok(Some(number(*length))),
        Some(_) => Err(foreign_syntax("the length of a type")),
    };
    let (ty, first, second) = match data_type {
        DataType::Custom(name, modifiers) => {
            let name = match parts(name)?[..] {
                [name] => name,
                [schema, name] if schema.value == "pg_catalog" => name,
                [schema, name]
                    if schema.value == "information_schema"
                        && let Some(ty) = standard_domain(&name.value) =>
                {
                    return Ok(ty);
                }
                _ => {
                    return fail(
                        SqlState::UNDEFINED_OBJECT,
                        format!("type \"{name}\" does not exist"),
                    );
                }
            };
            let modifiers = modifiers
                .iter()
                .map(|text| text.parse().map_err(|_| foreign_syntax("a type modifier")));
            return named(&name.value, &modifiers.collect::<Result<Vec<_>>>()?)
                .map_err(|error| at(error, name.span));
        }
        DataType::Char(declared) | DataType::Character(declared) => {
            (Type::Char(None), length(declared)?.or(Some(1)), None)
        }
        DataType::CharVarying(declared) | DataType::CharacterVarying(declared) => {
            (Type::Varchar(None), length(declared)?, None)
        }
        DataType::Numeric(digits) | DataType::Decimal(digits) | DataType::Dec(digits) => {
            match *digits {
                ExactNumberInfo::None => (Type::Numeric(None), None, None),
                ExactNumberInfo::Precision(precision) => {
                    (Type::Numeric(None), Some(number(precision)), None)
                }
                ExactNumberInfo::PrecisionAndScale(precision, scale) => {
                    (Type::Numeric(None), Some(number(precision)), Some(scale))
                }
            }
        }
        // As in PostgreSQL, declared sizes and dimensions bind no value.
        DataType::Array(
            ArrayElemTypeDef::SquareBracket(element, _) | ArrayElemTypeDef::Qualified(element, _),
        ) => return resolve(element).map(Type::array),
        DataType::Time(digits, TimezoneInfo::WithTimeZone) => {
            (Type::TimeTz(None), digits.map(number), None)
        }
        DataType::DoublePrecision => return Ok(Type::Float8),
        DataType::Time(digits, TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) => {
            (Type::Time(None), digits.map(number), None)
        }
        DataType::Timestamp(digits, TimezoneInfo::WithTimeZone) => {
            (Type::TimestampTz(None), digits.map(number), None)
        }
        DataType::Timestamp(digits, _) => (Type::Timestamp(None), digits.map(number), None),
        DataType::Interval { fields: None, precision } => {
            (Type::Interval(None), precision.map(number), None)
        }
        DataType::Interval { fields: Some(fields), precision } => {
            let digits = precision.map(|digits| number(digits).min(MAX_SECOND_DIGITS) as u8);
            return Type::interval(&fields.to_string().to_lowercase(), digits)
                .ok_or_else(|| foreign_syntax("the fields of an interval"));
        }
        DataType::Double(_) => {
            return fail(SqlState::UNDEFINED_OBJECT, "type \"double\" does not exist");
        }
        other => {
            return Err(Error::unsupported(format_args!(
                "type {}",
                other.to_string().to_lowercase()
            )));
        }
    };
    modified(ty, &first.into_iter().chain(second).collect::<Vec<_>>())
}

/// The type that stands for one of the domains of `information_schema`.
fn standard_domain(name: &str) -> Option<Type> {
    Some(match name {
        "sql_identifier" => Type::Name,
        "character_data" | "yes_or_no" => Type::Varchar(None),
        "cardinal_number" => Type::Int4,
        _ => return None,
    })
}

/// The type that PostgreSQL's catalog knows by this name.
pub fn by_catalog_name(name: &str) -> Option<Type> {
    match name.strip_prefix('_') {
        Some(element) if !element.starts_with('_') => by_catalog_name(element).map(Type::array),
        _ => Type::ALL.into_iter().find(|ty| ty.catalog_name() == name),
    }
}

fn named(name: &str, modifiers: &[i64]) -> Result<Type> {
    let ty = match (name, modifiers) {
        ("boolean", _) => Type::Bool,
        ("smallint", _) => Type::Int2,
        ("int" | "integer", _) => Type::Int4,
        ("bigint", _) => Type::Int8,
        ("real", _) => Type::Float4,
        ("int2vector", _) => Type::INT2_VECTOR,
        ("oidvector", _) => Type::OID_VECTOR,
        // The system catalogs have text in their place.
        ("aclitem" | "pg_node_tree", _) => Type::Text,
        ("float", [] | [25..=53]) => return Ok(Type::Float8),
        ("float", [1..=24]) => return Ok(Type::Float4),
        ("float", [0]) => return invalid("precision for type float must be at least 1 bit"),
        ("float", _) => return invalid("precision for type float must be less than 54 bits"),
        _ => match by_catalog_name(name) {
            Some(ty) => ty,
            None if UNBUILT.split(' ').any(|unbuilt| unbuilt == name) => {
                return Err(Error::unsupported(format_args!("type {name}")));
            }
            None => {
                return fail(SqlState::UNDEFINED_OBJECT, format!("type \"{name}\" does not exist"));
            }
        },
    };
    modified(ty, modifiers)
}

fn modified(ty: Type, modifiers: &[i64]) -> Result<Type> {
    let length = |name: &str, length: i64| match length {
        ..1 => invalid(format!("length for type {name} must be at least 1")),
        1..=MAX_LENGTH_CHARS => Ok(Some(length as u32)),
        _ => invalid(format!("length for type {name} cannot exceed {MAX_LENGTH_CHARS}")),
    };
    // PostgreSQL too lowers a greater precision, with a warning.
    let digits = |digits: i64| Some(digits.clamp(0, MAX_SECOND_DIGITS) as u8);
    Ok(match (ty, modifiers) {
        (_, []) => ty,
        (Type::Varchar(_), &[n]) => Type::Varchar(length("varchar", n)?),
        (Type::Char(_), &[n]) => Type::Char(length("char", n)?),
        (Type::Time(_), &[n]) => Type::Time(digits(n)),
        (Type::TimeTz(_), &[n]) => Type::TimeTz(digits(n)),
        (Type::Timestamp(_), &[n]) => Type::Timestamp(digits(n)),
        (Type::TimestampTz(_), &[n]) => Type::TimestampTz(digits(n)),
        (Type::Interval(_), &[n]) => Type::Interval(digits(n)),
        (Type::Numeric(_), &[precision]) => return modified(ty, &[precision, 0]),
        (Type::Numeric(_), &[precision, scale]) => {
            let most = MAX_NUMERIC_DIGITS;
            if !(1..=most).contains(&precision) {
                return invalid(format!(
                    "NUMERIC precision {precision} must be between 1 and {most}"
                ));
            }
            if !(-most..=most).contains(&scale) {
                return invalid(format!(
                    "NUMERIC scale {scale} must be between -{most} and {most}"
                ));
            }
            Type::Numeric(Some((precision as u16, scale as i16)))
        }
        _ => {
            return fail(
                SqlState::SYNTAX_ERROR,
                format!("type modifier is not allowed for type \"{}\"", ty.catalog_name()),
            );
        }
    })
}

fn invalid<T>(message: impl Into<String>) -> Result<T> {
    fail(SqlState::INVALID_PARAMETER_VALUE, message)
}
