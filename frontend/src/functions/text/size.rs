//! Numbers of bytes, with units for people to read.

use crescando_storage::Type::{Int8, Text};
use crescando_storage::{Numeric, Result, Rounding, SqlState, Value};

use crate::functions::definition::{Call, Definition, NUMERIC, function, text};
use crate::functions::invalid_parameter;

/// Each is 1,024 of the one before.
const UNITS: [&str; 6] = ["bytes", "kB", "MB", "GB", "TB", "PB"];
/// The least amount that is written in the next unit.
const NEXT_UNIT_FROM: i64 = 10 * 1024;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("pg_size_pretty", &[Int8], Text, |c| pretty(&c.int(0).into())),
    function("pg_size_pretty", &[NUMERIC], Text, |c| pretty(c.numeric(0))),
    function("pg_size_bytes", &[Text], Int8, parse),
];

fn unit_bytes(index: usize) -> Numeric {
    (1_i64 << (10 * index)).into()
}

fn pretty(bytes: &Numeric) -> Result<Value> {
    let (mut amount, mut index) = (bytes.clone(), 0);
    while index + 1 < UNITS.len() && amount.abs().compare(&NEXT_UNIT_FROM.into()).is_ge() {
        index += 1;
        amount = bytes.quotient(&unit_bytes(index), 0, Rounding::HalfAwayFromZero)?;
    }
    text(format!("{amount} {}", UNITS[index]))
}

fn parse(call: Call) -> Result<Value> {
    let invalid = || invalid_parameter(format!("invalid size: \"{}\"", call.text(0)));
    let is_space = |next| matches!(next, '\t'..='\r' | ' ');
    let size = call.text(0).trim_matches(is_space);
    let number = size.trim_end_matches(|last: char| last.is_ascii_alphabetic());
    let unit = &size[number.len()..];
    let index = match UNITS.iter().position(|known| known.eq_ignore_ascii_case(unit)) {
        None if !unit.is_empty() => {
            return Err(invalid().with_hint(format!("Valid units are {}.", UNITS.join(", "))));
        }
        index => index.unwrap_or(0),
    };
    let zone = &call.context.zone;
    match Value::parse(number, NUMERIC, zone) {
        Ok(Value::Numeric(amount)) if amount.is_finite() => {
            Value::Numeric(amount.times(&unit_bytes(index))?).cast(Int8, false, zone)
        }
        Err(error) if error.state == SqlState::NUMERIC_VALUE_OUT_OF_RANGE => Err(error),
        _ => Err(invalid()),
    }
}
