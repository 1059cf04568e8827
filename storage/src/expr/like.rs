//! `LIKE` and `ILIKE`.
//!
//! The matcher walks text and pattern together. On a mismatch it goes back only to the latest `%`
//! and lets that take one more character: whatever an earlier `%` could gain by taking more, the
//! latest can take instead. So the time is at worst the product of the two lengths, and a limit
//! that only a long pattern can reach ends it sooner. The usual pattern, whose only wildcard is `%`,
//! is matched by substring search in linear time.

use memchr::memmem;

use super::operators::mismatch;
use crate::{Error, Result, SqlState, Value, lower_case};

/// How many characters a match may compare, and how many more for each byte of the text.
const MAX_STEPS: usize = 100_000_000;
const MAX_STEPS_PER_BYTE: usize = 1000;

/// What a pattern asks for after its fixed prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LikeRest {
    /// The pattern has no wildcard, so it is a test for equality.
    Nothing,
    /// Only `%` follows, so it is a test for the prefix.
    AnyText,
    /// The prefix is needed but is not enough.
    Other,
}

/// The text that every match of a case-sensitive pattern begins with.
pub fn like_prefix(pattern: &str, escape: Option<char>) -> (String, LikeRest) {
    let mut prefix = String::new();
    let mut chars = pattern.chars();
    while let Some(c) = chars.next() {
        match c {
            _ if Some(c) == escape => match chars.next() {
                Some(escaped) => prefix.push(escaped),
                None => return (prefix, LikeRest::Other),
            },
            '%' if chars.all(|c| c == '%') => return (prefix, LikeRest::AnyText),
            '%' | '_' => return (prefix, LikeRest::Other),
            _ => prefix.push(c),
        }
    }
    (prefix, LikeRest::Nothing)
}

/// Whether the whole of `text` matches. As in PostgreSQL, a pattern that ends in its escape
/// character is an error only if matching gets that far.
pub fn like(text: &str, pattern: &str, escape: Option<char>, ignore_case: bool) -> Result<bool> {
    if ignore_case {
        let same = |a, b| a == b || lower_case(a) == lower_case(b);
        matches(text.chars(), pattern.chars(), escape, same)
    } else if pattern.chars().any(|c| c == '_' || Some(c) == escape) {
        matches(text.chars(), pattern.chars(), escape, |a, b| a == b)
    } else {
        Ok(matches_pieces(text, pattern))
    }
}

/// Matches a pattern that is only pieces of text with `%` between them.
fn matches_pieces(text: &str, pattern: &str) -> bool {
    let mut pieces = pattern.as_bytes().split(|&byte| byte == b'%');
    let (Some(first), Some(last)) = (pieces.next(), pieces.next_back()) else {
        return text == pattern;
    };
    let middle = text.as_bytes().strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    middle
        .and_then(|middle| {
            pieces.try_fold(middle, |rest, piece| {
                Some(&rest[memmem::find(rest, piece)? + piece.len()..])
            })
        })
        .is_some()
}

pub(super) fn apply(
    text: &Value,
    pattern: &Value,
    escape: Option<char>,
    ignore_case: bool,
) -> Result<Value> {
    let matched = match (text, pattern) {
        (Value::Null, _) | (_, Value::Null) => return Ok(Value::Null),
        (Value::Text(text) | Value::Char(text), Value::Text(pattern)) => {
            like(text, pattern, escape, ignore_case)
        }
        (Value::Bytea(text), Value::Bytea(pattern)) if !ignore_case => {
            let [text, pattern] =
                [text, pattern].map(|bytes| bytes.iter().copied().map(char::from));
            matches(text, pattern, escape, |a, b| a == b)
        }
        _ => Err(mismatch("LIKE", &[text, pattern])),
    };
    matched.map(Value::Bool)
}

fn matches<I>(
    mut text: I,
    mut pattern: I,
    escape: Option<char>,
    same: impl Fn(char, char) -> bool,
) -> Result<bool>
where
    I: Iterator<Item = char> + Clone,
{
    // The text from where the latest `%` now ends, and the pattern after that `%`.
    let mut resume: Option<(I, I)> = None;
    let text_bytes = text.size_hint().1.unwrap_or(0);
    for _ in 0..MAX_STEPS + MAX_STEPS_PER_BYTE * text_bytes {
        let agrees = match pattern.next() {
            None if text.next().is_none() => return Ok(true),
            None => false,
            Some('%') if escape != Some('%') => {
                if pattern.clone().next().is_none() {
                    return Ok(true);
                }
                resume = Some((text.clone(), pattern.clone()));
                true
            }
            Some(wanted) => match text.next() {
                // Giving more to a `%` would leave even less text.
                None => return Ok(false),
                Some(found) if Some(wanted) == escape => {
                    same(found, pattern.next().ok_or_else(dangling_escape)?)
                }
                Some(found) => wanted == '_' || same(found, wanted),
            },
        };
        if !agrees {
            let Some((rest, after)) = &mut resume else { return Ok(false) };
            if rest.next().is_none() {
                return Ok(false);
            }
            (text, pattern) = (rest.clone(), after.clone());
        }
    }
    let message = "LIKE pattern needs too much time for this string";
    Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message))
}

fn dangling_escape() -> Error {
    Error::new(SqlState::INVALID_ESCAPE_SEQUENCE, "LIKE pattern must not end with escape character")
}
