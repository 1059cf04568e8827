//! `text`, `varchar(n)`, `char(n)` and `name`. Declared lengths count characters, not bytes.

use compact_str::CompactString;

use crate::{Error, Result, SqlState, Type, Value};

/// The longest string or `bytea` that an expression may build. PostgreSQL's limit is about the same.
pub const MAX_STRING_BYTES: usize = (1 << 30) - 1;

/// A longer `name` is cut.
const MAX_NAME_BYTES: usize = 63;

/// Refuses the length of a string about to be built if it is over [`MAX_STRING_BYTES`].
pub(crate) fn check_length(bytes: usize) -> Result<()> {
    if bytes > MAX_STRING_BYTES {
        let message =
            format!("string of {bytes} bytes is longer than the limit of {MAX_STRING_BYTES} bytes");
        return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
    }
    Ok(())
}

/// Checks bytes from a client: they must be UTF-8 and hold no zero byte.
#[inline]
pub fn decode_utf8(bytes: &[u8]) -> Result<&str> {
    let end = memchr::memchr(0, bytes).unwrap_or(bytes.len());
    match str::from_utf8(&bytes[..end]) {
        Ok(text) if end == bytes.len() => Ok(text),
        Ok(_) => Err(invalid_encoding(&bytes[end..])),
        Err(error) => Err(invalid_encoding(&bytes[error.valid_up_to()..])),
    }
}

#[cold]
fn invalid_encoding(rest: &[u8]) -> Error {
    let claimed = match rest[0].leading_ones() {
        length @ 2..=4 => length as usize,
        _ => 1,
    };
    let shown: Vec<_> = rest.iter().take(claimed).map(|byte| format!("{byte:#04x}")).collect();
    let message = format!("invalid byte sequence for encoding \"UTF8\": {}", shown.join(" "));
    Error::new(SqlState::CHARACTER_NOT_IN_REPERTOIRE, message)
}

/// Unicode's simple mapping, of one character to one, as in the C library: `ß` stays `ß`.
#[inline]
pub fn upper_case(letter: char) -> char {
    if letter.is_ascii() {
        return letter.to_ascii_uppercase();
    }
    let mut full = letter.to_uppercase();
    let simple = match letter {
        _ if full.len() == 1 => full.next(),
        // Greek with an iota subscript.
        '\u{1f80}'..='\u{1faf}' => char::from_u32(letter as u32 | 8),
        '\u{1fb3}' | '\u{1fc3}' | '\u{1ff3}' => char::from_u32(letter as u32 + 9),
        _ => None,
    };
    simple.unwrap_or(letter)
}

/// The counterpart of [`upper_case`].
#[inline]
pub fn lower_case(letter: char) -> char {
    if letter.is_ascii() {
        return letter.to_ascii_lowercase();
    }
    letter.to_lowercase().next().unwrap_or(letter)
}

/// The part of a `char(n)` that counts.
#[inline]
pub(crate) fn unpadded(text: &str) -> &str {
    &text[..text.bytes().rposition(|byte| byte != b' ').map_or(0, |last| last + 1)]
}

/// Makes a value of the string type `ty`. Spaces beyond its length are dropped. Anything else there
/// is an error, unless the cast is `explicit`.
#[inline]
pub(super) fn fit(text: &str, ty: Type, explicit: bool) -> Result<Value> {
    Ok(match ty {
        Type::Varchar(Some(length)) => {
            Value::Text(cut(text, length as usize, ty, explicit)?.into())
        }
        Type::Char(Some(length)) => {
            let mut padded = CompactString::from(cut(text, length as usize, ty, explicit)?);
            padded.extend(std::iter::repeat_n(' ', length as usize - padded.chars().count()));
            Value::Char(padded)
        }
        Type::Char(None) => Value::Char(text.into()),
        Type::Letter => match text.as_bytes() {
            [0x80..=0xFF, ..] | [b'\\', b'0'..=b'7', b'0'..=b'7', b'0'..=b'7'] => {
                return Err(Error::unsupported(
                    "a \"char\" that is not written as a character of ASCII",
                ));
            }
            _ => Value::Text(text.chars().take(1).collect()),
        },
        Type::Name => Value::Text(text[..text.floor_char_boundary(MAX_NAME_BYTES)].into()),
        _ => Value::Text(text.into()),
    })
}

#[inline]
fn cut(text: &str, length: usize, ty: Type, explicit: bool) -> Result<&str> {
    if text.len() <= length {
        return Ok(text);
    }
    let (kept, excess) =
        text.split_at(text.char_indices().nth(length).map_or(text.len(), |(end, _)| end));
    if explicit || unpadded(excess).is_empty() {
        Ok(kept)
    } else {
        Err(Error::new(
            SqlState::STRING_DATA_RIGHT_TRUNCATION,
            format!("value too long for type {ty}"),
        ))
    }
}
