//! Functions that write values of any type into a string.
//!
//! They use a type's output function, not its cast to `text`: `concat(true)` is `t`.

use crescando_storage::Type::{Int4, Text};
use crescando_storage::{Error, Result, SqlState, Value};

use super::quote;
use crate::functions::definition::{Call, Definition, check_length, function, text};
use crate::functions::{invalid_parameter, out_of_range};

pub(super) static FUNCTIONS: &[Definition] = &[
    function("concat", &[], Text, |c| join(c, "", c.values)).variadic(1).stable(),
    function("concat_ws", &[Text], Text, |c| match &c.values[0] {
        Value::Null => Ok(Value::Null),
        _ => join(c, c.text(0), &c.values[1..]),
    })
    .variadic(1)
    .stable(),
    function("format", &[Text], Text, format).variadic(0).stable(),
];

fn output(call: Call, value: &Value) -> String {
    let mut bytes = Vec::new();
    value.write_text(&call.context.zone, &mut bytes);
    String::from_utf8(bytes).expect("output functions write UTF-8")
}

fn push(result: &mut String, part: &str) -> Result<()> {
    check_length(result.len() + part.len())?;
    result.push_str(part);
    Ok(())
}

fn join(call: Call, separator: &str, values: &[Value]) -> Result<Value> {
    let mut result = String::new();
    for (index, value) in values.iter().filter(|value| !value.is_null()).enumerate() {
        if index > 0 {
            push(&mut result, separator)?;
        }
        push(&mut result, &output(call, value))?;
    }
    text(result)
}

/// Knows `%%` and `%[position$][-][width]type`, where the width may be `*` or `*position$`.
fn format(call: Call) -> Result<Value> {
    let Some(mut rest) = call.values[0].as_str() else { return Ok(Value::Null) };
    let mut result = String::new();
    let mut last_position = 0;
    let mut argument = |position: Option<usize>| {
        last_position = position.unwrap_or(last_position + 1);
        let value = call.values.get(last_position);
        value.ok_or_else(|| invalid_parameter("too few arguments for format()"))
    };
    while let Some((literal, after)) = rest.split_once('%') {
        push(&mut result, literal)?;
        if let Some(after) = after.strip_prefix('%') {
            result.push('%');
            rest = after;
            continue;
        }
        rest = after;
        let specifier = Specifier::take(&mut rest)?;
        let width = match specifier.width {
            Width::Given(width) => width as i64,
            Width::Argument(position) => width_from(call, argument(position)?)?,
        };
        let written = match (argument(specifier.position)?, specifier.conversion) {
            (Value::Null, 's') => String::new(),
            (Value::Null, 'L') => "NULL".into(),
            (Value::Null, _) => {
                let message = "null values cannot be formatted as an SQL identifier";
                return Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, message));
            }
            (value, 's') => output(call, value),
            (value, 'L') => quote::literal(&output(call, value))?,
            (value, _) => quote::identifier(&output(call, value))?,
        };
        let missing = (width.unsigned_abs() as usize).saturating_sub(written.chars().count());
        check_length(result.len() + written.len() + missing)?;
        let padding = " ".repeat(missing);
        let left_aligned = specifier.left_aligned || width < 0;
        result.extend(if left_aligned { [written, padding] } else { [padding, written] });
    }
    push(&mut result, rest)?;
    text(result)
}

/// A value of any type serves, if its text reads as an `integer`.
fn width_from(call: Call, value: &Value) -> Result<i64> {
    if value.is_null() {
        return Ok(0);
    }
    match Value::parse(&output(call, value), Int4, &call.context.zone)? {
        Value::Int4(width) if width > i32::MIN => Ok(width.into()),
        _ => Err(out_of_range("number is out of range")),
    }
}

struct Specifier {
    position: Option<usize>,
    left_aligned: bool,
    width: Width,
    conversion: char,
}

enum Width {
    Given(usize),
    /// That at this position, or else the next.
    Argument(Option<usize>),
}

impl Specifier {
    /// Reads what follows a `%`.
    fn take(rest: &mut &str) -> Result<Self> {
        let position = take_position(rest)?;
        let left_aligned = rest.starts_with('-');
        *rest = rest.trim_start_matches('-');
        let width = match rest.strip_prefix('*') {
            Some(after) => {
                *rest = after;
                Width::Argument(take_position(rest)?)
            }
            None => Width::Given(take_number(rest)?.unwrap_or(0)),
        };
        let message = match rest.chars().next() {
            Some(conversion @ ('s' | 'I' | 'L')) => {
                *rest = &rest[1..];
                return Ok(Self { position, left_aligned, width, conversion });
            }
            Some(other) => format!("unrecognized format() type specifier \"{other}\""),
            None => "unterminated format() type specifier".into(),
        };
        Err(invalid_parameter(message).with_hint("For a single \"%\" use \"%%\"."))
    }
}

/// Reads a number only if a `$` follows it.
fn take_position(rest: &mut &str) -> Result<Option<usize>> {
    let mut after = *rest;
    let (Some(position), Some(after)) = (take_number(&mut after)?, after.strip_prefix('$')) else {
        return Ok(None);
    };
    if position == 0 {
        let message = "format specifies argument 0, but arguments are numbered from 1";
        return Err(invalid_parameter(message));
    }
    *rest = after;
    Ok(Some(position))
}

fn take_number(rest: &mut &str) -> Result<Option<usize>> {
    let digits;
    (digits, *rest) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    match digits.parse::<i32>() {
        Ok(number) => Ok(Some(number as usize)),
        Err(_) if digits.is_empty() => Ok(None),
        Err(_) => Err(out_of_range("number is out of range")),
    }
}
