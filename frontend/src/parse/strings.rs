//! The backslash escapes of `E'...'` strings, and the escapes of `U&` strings and names.

use crescando_storage::{Error, Result, SqlState};

use super::syntax_error;

/// Resolves the escapes in the text between the quotes.
pub fn unescape(text: &str) -> Result<String> {
    let mut bytes = Vec::with_capacity(text.len());
    let mut rest = text.as_bytes();
    loop {
        rest = match rest {
            [] => break,
            [b'\\', b'u' | b'U', ..] => {
                let (character, rest) = unicode(rest)?;
                bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                rest
            }
            [b'\\', b'0'..=b'7', ..] => {
                let (code, rest) = digits(&rest[1..], 8, 3);
                bytes.push(code as u8);
                rest
            }
            [b'\\', b'x', digit, ..] if digit.is_ascii_hexdigit() => {
                let (code, rest) = digits(&rest[2..], 16, 2);
                bytes.push(code as u8);
                rest
            }
            [b'\\', escaped, rest @ ..] => {
                bytes.push(match escaped {
                    b'b' => 0x08,
                    b'f' => 0x0C,
                    b'n' => b'\n',
                    b'r' => b'\r',
                    b't' => b'\t',
                    other => *other,
                });
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
        };
    }
    let invalid = |byte: u8| {
        let message = format!("invalid byte sequence for encoding \"UTF8\": 0x{byte:02x}");
        Error::new(SqlState::CHARACTER_NOT_IN_REPERTOIRE, message)
    };
    if bytes.contains(&0) {
        return Err(invalid(0));
    }
    String::from_utf8(bytes)
        .map_err(|error| invalid(error.as_bytes()[error.utf8_error().valid_up_to()]))
}

/// The number that up to `most` leading digits spell, and what follows them.
fn digits(text: &[u8], radix: u32, most: usize) -> (u32, &[u8]) {
    let values = text.iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix));
    let (number, count) =
        values.fold((0, 0), |(number, count), digit| (number * radix + digit, count + 1));
    (number, &text[count..])
}

/// One character, which may be written as a pair of surrogates.
fn unicode(text: &[u8]) -> Result<(char, &[u8])> {
    let (mut code, mut rest) = code_point(text)?;
    if (0xD800..0xE000).contains(&code) {
        let low;
        (low, rest) =
            if matches!(rest, [b'\\', b'u' | b'U', ..]) { code_point(rest)? } else { (0, rest) };
        if code >= 0xDC00 || !(0xDC00..0xE000).contains(&low) {
            return Err(syntax_error("invalid Unicode surrogate pair"));
        }
        code = 0x10000 + ((code - 0xD800) << 10) + (low - 0xDC00);
    }
    let character = char::from_u32(code).filter(|&character| character != '\0');
    Ok((character.ok_or_else(|| syntax_error("invalid Unicode escape value"))?, rest))
}

fn code_point(text: &[u8]) -> Result<(u32, &[u8])> {
    let length = if text[1] == b'u' { 4 } else { 8 };
    let (code, rest) = digits(&text[2..], 16, length);
    if text.len() - rest.len() != length + 2 {
        return Err(Error::new(SqlState::INVALID_ESCAPE_SEQUENCE, "invalid Unicode escape")
            .with_hint("Unicode escapes must be \\uXXXX or \\UXXXXXXXX."));
    }
    Ok((code, rest))
}

/// The character that the string after `UESCAPE` chooses.
pub fn escape_character(string: Option<Result<String>>) -> Result<char> {
    let missing = || syntax_error("UESCAPE must be followed by a simple string literal");
    match *string.ok_or_else(missing)??.as_bytes() {
        [byte] if !byte.is_ascii_hexdigit() && !b"+'\" \t\n\r\x0C".contains(&byte) => {
            Ok(byte.into())
        }
        _ => Err(syntax_error("invalid Unicode escape character")),
    }
}

/// Resolves the escapes of a `U&` string or name, by spelling them as those of an `E` string.
pub fn unescape_unicode(text: &str, escape: char) -> Result<String> {
    let mut spelled = String::with_capacity(text.len());
    let mut rest = text;
    while let Some((plain, escaped)) = rest.split_once(escape) {
        spelled += &plain.replace('\\', r"\\");
        if let Some(after) = escaped.strip_prefix(escape) {
            spelled += &format!(r"\U{:08x}", u32::from(escape));
            rest = after;
            continue;
        }
        let (start, length) = escaped.strip_prefix('+').map_or((escaped, 4), |long| (long, 6));
        let (code, after) = digits(start.as_bytes(), 16, length);
        if start.len() - after.len() != length {
            return Err(syntax_error("invalid Unicode escape")
                .with_hint(r"Unicode escapes must be \XXXX or \+XXXXXX."));
        }
        spelled += &format!(r"\U{code:08x}");
        rest = &start[length..];
    }
    unescape(&(spelled + &rest.replace('\\', r"\\")))
}
