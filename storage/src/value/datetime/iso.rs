//! The fast path of input: `YYYY-MM-DD`, then perhaps `HH:MM:SS.ffffff` and an offset.
//!
//! It reads fixed places and allocates nothing. It gives `None` for all else, valid or not, and
//! leaves that to the general parser.

use super::calendar::{Date, MICROS_PER_SECOND};

#[inline]
fn number(digits: &[u8]) -> Option<i64> {
    digits.iter().try_fold(0, |sum, digit| {
        digit.is_ascii_digit().then(|| sum * 10 + i64::from(digit - b'0'))
    })
}

/// The date that `text` begins with, and the rest.
#[inline]
pub(super) fn date(text: &[u8]) -> Option<(i64, &[u8])> {
    let [a, b, c, d, b'-', e, f, b'-', g, h, ref rest @ ..] = *text else { return None };
    let date =
        Date { year: number(&[a, b, c, d])?, month: number(&[e, f])?, day: number(&[g, h])? };
    (date.year > 0 && date.is_valid()).then(|| (date.to_days(), rest))
}

/// The time of day that `text` begins with, and the rest.
#[inline]
pub(super) fn time(text: &[u8]) -> Option<(i64, &[u8])> {
    let [a, b, b':', c @ ..=b'5', d, b':', e @ ..=b'5', f, ref rest @ ..] = *text else {
        return None;
    };
    let hour = number(&[a, b]).filter(|hour| *hour < 24)?;
    let micros = ((hour * 60 + number(&[c, d])?) * 60 + number(&[e, f])?) * MICROS_PER_SECOND;
    let Some(fraction) = rest.strip_prefix(b".") else { return Some((micros, rest)) };
    let (digits, rest) =
        fraction.split_at(fraction.iter().take(6).take_while(|byte| byte.is_ascii_digit()).count());
    Some((micros + number(digits)? * 10_i64.pow(6 - digits.len() as u32), rest))
}

/// A whole timestamp: its date, its time of day, and its seconds east of Greenwich if it says.
#[inline]
pub(super) fn timestamp(text: &[u8]) -> Option<(i64, i64, Option<i64>)> {
    let (days, rest) = date(text)?;
    let (micros, rest) = match rest {
        [] => (0, rest),
        [b' ' | b'T', rest @ ..] => time(rest)?,
        _ => return None,
    };
    let (sign, hours, minutes) = match *rest {
        [] => return Some((days, micros, None)),
        [b'Z'] => (b'+', 0, 0),
        [sign @ (b'+' | b'-'), a, b] => (sign, number(&[a, b])?, 0),
        [sign @ (b'+' | b'-'), a, b, b':', c @ ..=b'5', d] => {
            (sign, number(&[a, b])?, number(&[c, d])?)
        }
        _ => return None,
    };
    let offset = hours * 3600 + minutes * 60;
    (hours <= super::tokens::MAX_OFFSET_HOURS).then_some((
        days,
        micros,
        Some(if sign == b'-' { -offset } else { offset }),
    ))
}
