//! The check that bytes from a client are text: UTF-8 without a zero byte.

use crescando_storage::{Error, Result, SqlState};
use memchr::memchr;

/// Returns `bytes` as text, or PostgreSQL's error naming the first character that is not.
pub fn as_text(bytes: &[u8]) -> Result<&str> {
    let before_zero = memchr(0, bytes).unwrap_or(bytes.len());
    match str::from_utf8(&bytes[..before_zero]) {
        Ok(text) if before_zero == bytes.len() => Ok(text),
        Ok(_) => Err(invalid_character(&bytes[before_zero..])),
        Err(error) => Err(invalid_character(&bytes[error.valid_up_to()..])),
    }
}

/// Shows as many bytes as the first of them announces.
#[cold]
fn invalid_character(rest: &[u8]) -> Error {
    let announced = match rest[0].leading_ones() {
        ones @ 2..=4 => ones as usize,
        _ => 1,
    };
    let shown: Vec<_> = rest.iter().take(announced).map(|byte| format!("{byte:#04x}")).collect();
    Error::new(
        SqlState::CHARACTER_NOT_IN_REPERTOIRE,
        format!("invalid byte sequence for encoding \"UTF8\": {}", shown.join(" ")),
    )
}
