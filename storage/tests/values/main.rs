//! Types, values and expressions. Unless a test says otherwise, the results in its table are those
//! that PostgreSQL 15 gives.

mod aggregates;
mod binary;
mod expressions;
mod operators;
mod properties;
mod text;

use crescando_storage::{Result, Type, Value, Zone};

/// A type by its name in the catalog, such as `int4` or `numeric(5,2)`.
fn ty(name: &str) -> Type {
    let mut parts = name.trim_end_matches(')').split(['(', ',']);
    let base = parts.next().unwrap();
    let modifier: Vec<i16> = parts.map(|part| part.parse().unwrap()).collect();
    match (base, &modifier[..]) {
        ("numeric", &[precision, scale]) => Type::Numeric(Some((precision as u16, scale))),
        ("varchar", &[length]) => Type::Varchar(Some(length as u32)),
        ("bpchar", &[length]) => Type::Char(Some(length as u32)),
        ("time", &[digits]) => Type::Time(Some(digits as u8)),
        ("timestamp", &[digits]) => Type::Timestamp(Some(digits as u8)),
        ("timestamptz", &[digits]) => Type::TimestampTz(Some(digits as u8)),
        ("interval", &[digits]) => Type::Interval(Some(digits as u8)),
        _ => Type::ALL.into_iter().find(|ty| ty.catalog_name() == name).unwrap(),
    }
}

fn new_york() -> Zone {
    Zone::parse("America/New_York").unwrap()
}

/// A value written as `text::type`, and read in New York.
fn literal(written: &str) -> Value {
    let (text, name) = written.rsplit_once("::").unwrap();
    Value::parse(text, ty(name), &new_york()).unwrap()
}

/// Some value of a type. The interval takes the timestamps across a change of the clocks.
fn sample(ty: Type) -> Value {
    let text = match ty {
        Type::Date | Type::Time(_) | Type::Timestamp(_) | Type::TimestampTz(_) => {
            "2024-01-15 02:00"
        }
        Type::TimeTz(_) => "02:00-05",
        Type::Array(_) => {
            return Value::array(ty.element().unwrap(), vec![sample(ty.element().unwrap())])
                .unwrap();
        }
        Type::Record => {
            return Value::record([("a".into(), Type::Int4)].into(), vec![Value::Int4(1)]).unwrap();
        }
        Type::RegType => "integer",
        Type::Interval(_) => "6 months",
        Type::Uuid => "a0eebc999c0b4ef8bb6d6bb9bd380a11",
        _ => "1",
    };
    Value::parse(text, ty, &Zone::UTC).unwrap()
}

/// A value's text, or an error's code.
fn outcome(result: Result<Value>, zone: &Zone) -> String {
    result.map_or_else(|error| format!("error {}", error.state.code()), |value| value.to_text(zone))
}
