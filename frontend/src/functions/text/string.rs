//! Functions of strings. Positions count characters from 1.

use std::iter;

use crescando_storage::Type::{Bool, Int4, Text};
use crescando_storage::{Error, Result, SqlState, Value, lower_case, upper_case};
use foldhash::{HashMap, HashSet};

use super::regex::is_alphanumeric;
use crate::functions::definition::{CHAR, Call, Definition, check_length, count, function, text};
use crate::functions::invalid_parameter;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("length", &[Text], Int4, length),
    function("length", &[CHAR], Int4, unpadded_length),
    function("char_length", &[Text], Int4, length),
    function("char_length", &[CHAR], Int4, unpadded_length),
    function("character_length", &[Text], Int4, length),
    function("character_length", &[CHAR], Int4, unpadded_length),
    function("octet_length", &[Text], Int4, |c| count(c.text(0).len())),
    function("octet_length", &[CHAR], Int4, |c| count(c.text(0).len())),
    function("bit_length", &[Text], Int4, |c| count(c.text(0).len() * 8)),
    function("upper", &[Text], Text, |c| {
        Ok(Value::Text(c.text(0).chars().map(upper_case).collect()))
    }),
    function("lower", &[Text], Text, |c| {
        Ok(Value::Text(c.text(0).chars().map(lower_case).collect()))
    }),
    function("initcap", &[Text], Text, initcap),
    function("substr", &[Text, Int4], Text, substring),
    function("substr", &[Text, Int4, Int4], Text, substring),
    function("substring", &[Text, Int4], Text, substring),
    function("substring", &[Text, Int4, Int4], Text, substring),
    function("overlay", &[Text, Text, Int4], Text, overlay),
    function("overlay", &[Text, Text, Int4, Int4], Text, overlay),
    function("left", &[Text, Int4], Text, |c| {
        text(split(c.text(0), c.int(1).abs(), c.int(1) >= 0).0)
    }),
    function("right", &[Text, Int4], Text, |c| {
        text(split(c.text(0), c.int(1).abs(), c.int(1) < 0).1)
    }),
    function("btrim", &[Text], Text, |c| text(c.text(0).trim_matches(' '))),
    function("ltrim", &[Text], Text, |c| text(c.text(0).trim_start_matches(' '))),
    function("rtrim", &[Text], Text, |c| text(c.text(0).trim_end_matches(' '))),
    function("btrim", &[Text, Text], Text, |c| {
        let set = among(c.text(1));
        text(c.text(0).trim_start_matches(&set).trim_end_matches(&set))
    }),
    function("ltrim", &[Text, Text], Text, |c| {
        text(c.text(0).trim_start_matches(among(c.text(1))))
    }),
    function("rtrim", &[Text, Text], Text, |c| text(c.text(0).trim_end_matches(among(c.text(1))))),
    function("lpad", &[Text, Int4], Text, lpad),
    function("lpad", &[Text, Int4, Text], Text, lpad),
    function("rpad", &[Text, Int4], Text, rpad),
    function("rpad", &[Text, Int4, Text], Text, rpad),
    function("strpos", &[Text, Text], Int4, position),
    function("position", &[Text, Text], Int4, position),
    function("starts_with", &[Text, Text], Bool, starts_with),
    function("^@", &[Text, Text], Bool, starts_with),
    function("replace", &[Text, Text, Text], Text, replace),
    function("translate", &[Text, Text, Text], Text, translate),
    function("repeat", &[Text, Int4], Text, repeat),
    function("reverse", &[Text], Text, |c| Ok(Value::Text(c.text(0).chars().rev().collect()))),
    function("split_part", &[Text, Text, Int4], Text, split_part),
    function("ascii", &[Text], Int4, |c| {
        Ok(Value::Int4(c.text(0).chars().next().map_or(0, |first| first as i32)))
    }),
    function("chr", &[Int4], Text, chr),
];

fn length(call: Call) -> Result<Value> {
    count(call.text(0).chars().count())
}

fn unpadded_length(call: Call) -> Result<Value> {
    count(call.text(0).trim_end_matches(' ').chars().count())
}

fn initcap(call: Call) -> Result<Value> {
    let mut in_word = false;
    let letters = call.text(0).chars().map(|letter| {
        let mapped = if in_word { lower_case(letter) } else { upper_case(letter) };
        in_word = is_alphanumeric(letter);
        mapped
    });
    Ok(Value::Text(letters.collect()))
}

/// Splits `characters` away from the start, or from the end, or as many as there are.
fn split(string: &str, characters: i64, from_start: bool) -> (&str, &str) {
    let mut boundaries = string.char_indices().map(|(offset, _)| offset).chain([string.len()]);
    let n = characters as usize;
    string.split_at(if from_start {
        boundaries.nth(n).unwrap_or(string.len())
    } else {
        boundaries.nth_back(n).unwrap_or(0)
    })
}

/// How many units `substring(_, start [, length])` skips, and how many it then takes at most.
pub(super) fn substring_span(call: Call) -> Result<(i64, i64)> {
    let start = call.int(1);
    let end = if call.has(2) { start + call.int(2) } else { i64::MAX };
    if end < start {
        return Err(negative_length());
    }
    Ok((start.max(1) - 1, (end - start.max(1)).max(0)))
}

/// How many units `overlay(_, _, start [, length])` keeps before the new part, and how many of the
/// old it skips before the rest.
pub(super) fn overlay_span(call: Call, new_length: usize) -> Result<(i64, i64)> {
    let start = call.int(2);
    let end = start + if call.has(3) { call.int(3) } else { new_length as i64 };
    if start <= 0 {
        return Err(negative_length());
    }
    if end > i32::MAX.into() {
        return Err(Error::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, "integer out of range"));
    }
    Ok((start - 1, end.max(1) - 1))
}

fn negative_length() -> Error {
    Error::new(SqlState::SUBSTRING_ERROR, "negative substring length not allowed")
}

fn substring(call: Call) -> Result<Value> {
    let (skip, take) = substring_span(call)?;
    text(split(split(call.text(0), skip, true).1, take, true).0)
}

fn overlay(call: Call) -> Result<Value> {
    let (old, new) = (call.text(0), call.text(1));
    let (keep, skip) = overlay_span(call, new.chars().count())?;
    joined(&[split(old, keep, true).0, new, split(old, skip, true).1])
}

fn joined(parts: &[&str]) -> Result<Value> {
    check_length(parts.iter().map(|part| part.len()).sum())?;
    text(parts.concat())
}

/// A test for the characters of `set`, whose cost does not grow with a long set.
fn among(set: &str) -> impl Fn(char) -> bool {
    let set: HashSet<char> = set.chars().collect();
    move |character| set.contains(&character)
}

/// The string cut to the wanted length, and the filling that it lacks.
fn padding<'a>(call: Call<'a>) -> Result<(&'a str, String)> {
    let (wanted, fill) = (call.int(1).max(0), call.text_or(2, " "));
    let kept = split(call.text(0), wanted, true).0;
    let missing = wanted as usize - kept.chars().count();
    let Some(times) = missing.checked_div(fill.chars().count()) else {
        return Ok((kept, String::new()));
    };
    check_length(times * fill.len())?;
    Ok((kept, fill.repeat(times) + split(fill, (missing % fill.chars().count()) as i64, true).0))
}

fn lpad(call: Call) -> Result<Value> {
    let (kept, filling) = padding(call)?;
    joined(&[&filling, kept])
}

fn rpad(call: Call) -> Result<Value> {
    let (kept, filling) = padding(call)?;
    joined(&[kept, &filling])
}

fn position(call: Call) -> Result<Value> {
    let string = call.text(0);
    count(string.find(call.text(1)).map_or(0, |offset| string[..offset].chars().count() + 1))
}

fn starts_with(call: Call) -> Result<Value> {
    Ok(Value::Bool(call.text(0).starts_with(call.text(1))))
}

fn replace(call: Call) -> Result<Value> {
    let (string, from, to) = (call.text(0), call.text(1), call.text(2));
    if from.is_empty() {
        return text(string);
    }
    if to.len() > from.len() {
        check_length(string.len() + string.matches(from).count() * (to.len() - from.len()))?;
    }
    text(string.replace(from, to))
}

fn translate(call: Call) -> Result<Value> {
    let mut map = HashMap::default();
    for (from, to) in
        call.text(1).chars().zip(call.text(2).chars().map(Some).chain(iter::repeat(None)))
    {
        map.entry(from).or_insert(to);
    }
    let translated =
        || call.text(0).chars().filter_map(|c| map.get(&c).copied().unwrap_or(Some(c)));
    check_length(translated().map(char::len_utf8).sum())?;
    Ok(Value::Text(translated().collect()))
}

fn repeat(call: Call) -> Result<Value> {
    let times = call.int(1).max(0) as usize;
    check_length(call.text(0).len() * times)?;
    text(call.text(0).repeat(times))
}

fn split_part(call: Call) -> Result<Value> {
    let (string, delimiter, field) = (call.text(0), call.text(1), call.int(2));
    if field == 0 {
        return Err(invalid_parameter("field position must not be zero"));
    }
    if delimiter.is_empty() {
        return text(if field.abs() == 1 { string } else { "" });
    }
    // Fields are found from the left even when counted from the right: delimiters may overlap.
    let index = if field > 0 { field - 1 } else { string.split(delimiter).count() as i64 + field };
    text(
        usize::try_from(index)
            .ok()
            .and_then(|index| string.split(delimiter).nth(index))
            .unwrap_or(""),
    )
}

fn chr(call: Call) -> Result<Value> {
    let code = u32::try_from(call.int(0))
        .map_err(|_| invalid_parameter("character number must be positive"))?;
    let message = match char::from_u32(code) {
        Some('\0') => "null character not permitted".into(),
        Some(character) => return text(character.to_string()),
        None if code > char::MAX as u32 => {
            format!("requested character too large for encoding: {code}")
        }
        None => format!("requested character not valid for encoding: {code}"),
    };
    Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message))
}
