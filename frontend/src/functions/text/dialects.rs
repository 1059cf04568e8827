//! Rewrites the patterns of `SIMILAR TO` and `LIKE` for the matchers that run them.

use crescando_storage::Type::{Bytea, Text};
use crescando_storage::{Error, Result, SqlState, Value};

use crate::functions::definition::{Call, Definition, check_length, function, text};

pub(super) static FUNCTIONS: &[Definition] = &[
    function("similar_to_escape", &[Text], Text, |c| text(similar_to_regex(c.text(0), "\\")?)),
    function("similar_to_escape", &[Text, Text], Text, |c| {
        text(similar_to_regex(c.text(0), c.text(1))?)
    }),
    function("similar_escape", &[Text, Text], Text, similar_escape).called_on_null(),
    function("like_escape", &[Text, Text], Text, |c| {
        check_length(c.text(0).len() * 2)?;
        let escape = escape_character(c.text(1).chars())?;
        Ok(Value::Text(with_backslashes(c.text(0).chars(), escape).collect()))
    }),
    function("like_escape", &[Bytea, Bytea], Bytea, |c| {
        check_length(c.bytes(0).len() * 2)?;
        let escape = escape_character(c.bytes(1).iter().copied())?;
        Ok(Value::Bytea(with_backslashes(c.bytes(0).iter().copied(), escape).collect()))
    }),
];

fn escape_character<T>(mut characters: impl Iterator<Item = T>) -> Result<Option<T>> {
    match (characters.next(), characters.next()) {
        (escape, None) => Ok(escape),
        _ => Err(Error::new(SqlState::INVALID_ESCAPE_SEQUENCE, "invalid escape string")
            .with_hint("Escape string must be empty or one character.")),
    }
}

/// A pattern of `LIKE` that means the same with the backslash for its escape character.
fn with_backslashes<T: Copy + PartialEq + From<u8>>(
    pattern: impl Iterator<Item = T>,
    escape: Option<T>,
) -> impl Iterator<Item = T> {
    let (backslash, mut next_is_escaped) = (T::from(b'\\'), false);
    pattern.flat_map(move |character| {
        let (written, times) = if std::mem::take(&mut next_is_escaped) {
            (character, 1)
        } else if Some(character) == escape {
            next_is_escaped = true;
            (backslash, 1)
        } else {
            (character, if character == backslash { 2 } else { 1 })
        };
        std::iter::repeat_n(written, times)
    })
}

fn similar_escape(call: Call) -> Result<Value> {
    let Some(pattern) = call.values[0].as_str() else { return Ok(Value::Null) };
    text(similar_to_regex(pattern, call.values[1].as_str().unwrap_or("\\"))?)
}

/// The regular expression for a pattern of `SIMILAR TO`. Its only group is what stands between two
/// escaped double quotes, and the part before that group takes as little as it can.
pub(super) fn similar_to_regex(pattern: &str, escape: &str) -> Result<String> {
    let escape = escape_character(escape.chars())?;
    check_length(pattern.len() * 3)?;
    let mut regex = String::from("^(?:");
    let mut separators = ["){1,1}?(", "){1,1}(?:"].into_iter();
    // How deep in brackets we are, as in `[[:alpha:]]`, and where the outermost one's items begin.
    let (mut depth, mut items_start) = (0_usize, 0);
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        match character {
            _ if Some(character) == escape => match characters.next() {
                Some('"') if depth == 0 => {
                    regex.push_str(separators.next().ok_or_else(too_many_separators)?)
                }
                Some(escaped) => regex.extend(['\\', escaped]),
                None => {}
            },
            '\\' => regex.push_str("\\\\"),
            '[' => {
                regex.push('[');
                items_start = if depth == 0 { regex.len() } else { items_start };
                depth += 1;
            }
            _ if depth > 0 => {
                depth -=
                    usize::from(character == ']' && !matches!(&regex[items_start..], "" | "^"));
                regex.push(character);
            }
            '%' => regex.push_str(".*"),
            '_' => regex.push('.'),
            '(' => regex.push_str("(?:"),
            '.' | '^' | '$' => regex.extend(['\\', character]),
            _ => regex.push(character),
        }
    }
    Ok(regex + ")$")
}

fn too_many_separators() -> Error {
    Error::new(
        SqlState::INVALID_USE_OF_ESCAPE_CHARACTER,
        "SQL regular expression may not contain more than two escape-double-quote separators",
    )
}
