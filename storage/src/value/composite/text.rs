//! The text forms of arrays, such as `{1,NULL,"a b"}` and `[0:1]={x,y}`, and of records.

use std::io::Write;

use super::{Array, Elements, Record, several_dimensions};
use crate::value::text::{is_space, trim};
use crate::{Error, Result, SqlState, Type, Value, Zone};

pub fn parse_array(text: &str, element: Type, zone: &Zone) -> Result<Value> {
    let malformed = |detail: &str| {
        let message = format!("malformed array literal: \"{text}\"");
        Error::new(SqlState::INVALID_TEXT_REPRESENTATION, message).with_detail(detail)
    };
    let (bounds, braces) = bounds(trim(text), &malformed)?;
    let Some(body) = braces.strip_prefix('{') else {
        return Err(malformed("Array value must start with \"{\" or dimension information."));
    };

    // A fault of the syntax is reported before that of any element.
    let mut count = 0;
    each_item(body, &malformed, |_| {
        count += 1;
        Ok(())
    })?;
    if bounds.is_some_and(|(lower, upper)| i64::from(upper) - i64::from(lower) + 1 != count) {
        return Err(malformed("Specified array dimensions do not match array contents."));
    }
    let mut elements = Elements::default();
    each_item(body, &malformed, |item| {
        elements.push(item.map_or(Ok(Value::Null), |item| Value::parse(item, element, zone))?)
    })?;
    Value::array_from(element, bounds.map_or(1, |(lower, _)| lower), elements.values)
}

/// Takes off `[lower:upper]=` or `[upper]=`.
fn bounds<'a>(
    text: &'a str,
    malformed: &impl Fn(&str) -> Error,
) -> Result<(Option<(i32, i32)>, &'a str)> {
    let Some(rest) = text.strip_prefix('[') else { return Ok((None, text)) };
    let (range, rest) =
        rest.split_once(']').ok_or_else(|| malformed("Missing \"]\" after array dimensions."))?;
    let (lower, upper) = range.split_once(':').unwrap_or(("1", range));
    let (Ok(lower), Ok(upper)) = (lower.parse(), upper.parse()) else {
        return Err(malformed("Missing array dimension value."));
    };
    if upper < lower {
        let message = "upper bound cannot be less than lower bound";
        return Err(Error::new(SqlState::ARRAY_SUBSCRIPT_ERROR, message));
    }
    match trim(rest).split_at_checked(1) {
        Some(("=", braces)) => Ok((Some((lower, upper)), trim(braces))),
        Some(("[", _)) => Err(several_dimensions()),
        _ => Err(malformed("Missing \"=\" after array dimensions.")),
    }
}

/// Reads what follows the opening brace, and gives each item unquoted, or `None` for NULL.
fn each_item(
    body: &str,
    malformed: &impl Fn(&str) -> Error,
    mut take: impl FnMut(Option<&str>) -> Result<()>,
) -> Result<()> {
    match trim(body) {
        "}" => return Ok(()),
        rest if rest.starts_with('{') => return Err(several_dimensions()),
        _ => {}
    }
    let mut characters = body.chars();
    let mut item = String::new();
    loop {
        let mut next = || characters.next().ok_or_else(|| malformed("Unexpected end of input."));
        let unexpected = |character| malformed(&format!("Unexpected \"{character}\" character."));
        // `kept` leaves out the white space that ends an item without quotes.
        let (mut quoted, mut escaped, mut kept) = (false, false, 0);
        item.clear();
        let end = loop {
            match next()? {
                end @ (',' | '}') if quoted || kept > 0 => break end,
                space if u8::try_from(space).is_ok_and(is_space) => {
                    item.extend((kept > 0).then_some(space));
                    continue;
                }
                wrong @ (',' | '}' | '{') => return Err(unexpected(wrong)),
                '"' if !quoted && kept == 0 => {
                    quoted = true;
                    loop {
                        match next()? {
                            '"' => break,
                            '\\' => item.push(next()?),
                            character => item.push(character),
                        }
                    }
                }
                character if quoted || character == '"' => {
                    return Err(malformed("Unexpected array element."));
                }
                '\\' => {
                    escaped = true;
                    item.push(next()?);
                }
                character => item.push(character),
            }
            kept = item.len();
        };
        let item = &item[..kept];
        take((quoted || escaped || !item.eq_ignore_ascii_case("null")).then_some(item))?;
        if end == '}' {
            return match trim(characters.as_str()) {
                "" => Ok(()),
                _ => Err(malformed("Junk after closing right brace.")),
            };
        }
    }
}

pub fn write_array(array: &Array, zone: &Zone, out: &mut Vec<u8>) {
    if array.lower != 1 {
        let upper = array.lower + (array.values.len() as i32 - 1);
        write!(out, "[{}:{upper}]=", array.lower).expect("a vector takes every write");
    }
    out.push(b'{');
    for (index, value) in array.values.iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        if value.is_null() {
            out.extend_from_slice(b"NULL");
            continue;
        }
        let start = out.len();
        value.write_text(zone, out);
        if needs_quotes(&out[start..], b"{}") || out[start..].eq_ignore_ascii_case(b"null") {
            quote(out, start, |_| b'\\');
        }
    }
    out.push(b'}');
}

pub fn write_record(record: &Record, zone: &Zone, out: &mut Vec<u8>) {
    out.push(b'(');
    for (index, value) in record.values.iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        let start = out.len();
        value.write_text(zone, out);
        if !value.is_null() && needs_quotes(&out[start..], b"()") {
            quote(out, start, |special| special);
        }
    }
    out.push(b')');
}

fn needs_quotes(item: &[u8], brackets: &[u8; 2]) -> bool {
    let is_special =
        |byte: &u8| b"\"\\,".contains(byte) || brackets.contains(byte) || is_space(*byte);
    item.is_empty() || item.iter().any(is_special)
}

/// Puts what follows `start` in quotes, with an escape before each quote and backslash.
fn quote(out: &mut Vec<u8>, start: usize, escape: impl Fn(u8) -> u8) {
    let item = out.split_off(start);
    out.push(b'"');
    for byte in item {
        out.extend(matches!(byte, b'"' | b'\\').then(|| escape(byte)));
        out.push(byte);
    }
    out.push(b'"');
}
