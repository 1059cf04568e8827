//! Cuts the text of a date, time or interval into tokens, and reads those that need no context.

use super::calendar::{MICROS_PER_SECOND, MONTH_NAMES, WEEKDAY_NAMES};
use crate::value::text::is_space;
use crate::{Error, SqlState};

/// No valid input has more tokens, or a longer one.
const MAX_TOKENS: usize = 25;
const MAX_TOKEN_BYTES: usize = 255;

/// The greatest offset from Greenwich that input may give in digits.
pub(super) const MAX_OFFSET_HOURS: i64 = 15;

/// Why input was refused. It becomes an [`Error`] once the type and the whole text are at hand.
pub(super) enum Fault {
    Syntax,
    FieldRange,
    /// A month or day that is out of range, perhaps because the two were swapped.
    FieldOrder,
    OffsetRange,
    Other(Error),
}

pub(super) type Parsed<T> = Result<T, Fault>;

impl Fault {
    pub(super) fn into_error(self, type_name: &str, text: &str) -> Error {
        let error = |state, what: &str| Error::new(state, format!("{what}: \"{text}\""));
        match self {
            Fault::Syntax => error(
                SqlState::INVALID_DATETIME_FORMAT,
                &format!("invalid input syntax for type {type_name}"),
            ),
            Fault::FieldRange if type_name == "interval" => {
                error(SqlState::INTERVAL_FIELD_OVERFLOW, "interval field value out of range")
            }
            Fault::FieldRange => {
                error(SqlState::DATETIME_FIELD_OVERFLOW, "date/time field value out of range")
            }
            Fault::FieldOrder => Fault::FieldRange
                .into_error(type_name, text)
                .with_hint("Perhaps you need a different \"datestyle\" setting."),
            Fault::OffsetRange => error(
                SqlState::INVALID_TIME_ZONE_DISPLACEMENT_VALUE,
                "time zone displacement out of range",
            ),
            Fault::Other(error) => error,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Token<'a> {
    /// Digits, with at most one point.
    Number(&'a str),
    /// Digits with colons.
    Clock(&'a str),
    /// Parts joined by punctuation: a date such as `8-jan-1999`, or a zone such as `europe/zurich`.
    Compound(&'a str),
    /// What follows a sign and begins with a digit: an offset, or a field of an interval.
    Signed { negative: bool, digits: &'a str },
    /// Letters, perhaps after a sign.
    Word(&'a str),
}

/// A word that means something in a date or time, other than a zone.
#[derive(Clone, Copy)]
pub(super) enum Keyword {
    Month(i64),
    Weekday,
    Meridiem {
        afternoon: bool,
    },
    Era {
        before_christ: bool,
    },
    /// The `T` before a time.
    Time,
    /// The `J` before a Julian day.
    Julian,
    Epoch,
    Infinity {
        negative: bool,
    },
    Midnight,
    Now,
    /// `today` and its neighbours.
    DaysFromToday(i64),
    /// The `DST` that puts a zone an hour ahead.
    Summer,
    Noise,
}

impl Keyword {
    pub(super) fn find(word: &str) -> Option<Keyword> {
        let names =
            |name: &&str| name.eq_ignore_ascii_case(word) || name[..3].eq_ignore_ascii_case(word);
        Some(match word {
            "am" | "pm" => Keyword::Meridiem { afternoon: word == "pm" },
            "ad" | "bc" => Keyword::Era { before_christ: word == "bc" },
            "t" => Keyword::Time,
            "j" | "jd" | "julian" => Keyword::Julian,
            "epoch" => Keyword::Epoch,
            "infinity" | "-infinity" => Keyword::Infinity { negative: word != "infinity" },
            "allballs" => Keyword::Midnight,
            "now" => Keyword::Now,
            "yesterday" => Keyword::DaysFromToday(-1),
            "today" => Keyword::DaysFromToday(0),
            "tomorrow" => Keyword::DaysFromToday(1),
            "dst" => Keyword::Summer,
            "at" | "on" => Keyword::Noise,
            "sept" => Keyword::Month(9),
            "tues" | "weds" | "thur" | "thurs" => Keyword::Weekday,
            _ if WEEKDAY_NAMES.iter().any(names) => Keyword::Weekday,
            _ => Keyword::Month(MONTH_NAMES.iter().position(names)? as i64 + 1),
        })
    }
}

/// `text` must be in lower case. Punctuation that joins nothing only separates.
pub(super) fn tokenize(text: &str) -> Parsed<Vec<Token<'_>>> {
    let mut tokens = Vec::new();
    let mut cursor = Cursor { text, at: 0 };
    while let Some(first) = cursor.peek() {
        let start = cursor.at;
        let token = match first {
            b'0'..=b'9' => cursor.numeric(),
            b'a'..=b'z' => cursor.alphabetic(),
            b'.' => {
                cursor.at += 1;
                Token::Number(cursor.take(start, |byte| byte.is_ascii_digit()))
            }
            b'+' | b'-' => cursor.signed()?,
            _ if is_space(first) || first.is_ascii_punctuation() => {
                cursor.at += 1;
                continue;
            }
            _ => return Err(Fault::Syntax),
        };
        if tokens.len() == MAX_TOKENS || cursor.at - start > MAX_TOKEN_BYTES {
            return Err(Fault::Syntax);
        }
        tokens.push(token);
    }
    Ok(tokens)
}

struct Cursor<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Cursor<'a> {
    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    /// Moves past the bytes that `accept` takes, and gives the text from `start` to there.
    fn take(&mut self, start: usize, accept: impl Fn(u8) -> bool) -> &'a str {
        while self.peek().is_some_and(&accept) {
            self.at += 1;
        }
        &self.text[start..self.at]
    }

    fn numeric(&mut self) -> Token<'a> {
        let start = self.at;
        let digits = self.take(start, |byte| byte.is_ascii_digit());
        let joint = match self.peek() {
            Some(b':') => {
                return Token::Clock(
                    self.take(start, |byte| matches!(byte, b'0'..=b'9' | b':' | b'.')),
                );
            }
            Some(joint @ (b'-' | b'/' | b'.')) => joint,
            _ => return Token::Number(digits),
        };
        self.at += 1;
        if !self.peek().is_some_and(|byte| byte.is_ascii_digit()) {
            return Token::Compound(
                self.take(start, |byte| byte.is_ascii_alphanumeric() || byte == joint),
            );
        }
        let two_parts = self.take(start, |byte| byte.is_ascii_digit());
        if joint == b'.' && self.peek() != Some(b'.') {
            return Token::Number(two_parts);
        }
        Token::Compound(self.take(start, |byte| byte.is_ascii_digit() || byte == joint))
    }

    fn alphabetic(&mut self) -> Token<'a> {
        let start = self.at;
        let word = self.take(start, |byte| byte.is_ascii_lowercase());
        let goes_on = match self.peek() {
            Some(b'-' | b'/' | b'.') => true,
            // `utc+3` is one token, but `t04:05` and `1h30m` are several.
            Some(b'+' | b'0'..=b'9') => {
                Keyword::find(word).is_none() && !matches!(word, "y" | "m" | "d" | "h" | "s")
            }
            _ => false,
        };
        if goes_on {
            Token::Compound(
                self.take(start, |byte| byte.is_ascii_alphanumeric() || b"+-/_.:".contains(&byte)),
            )
        } else {
            Token::Word(word)
        }
    }

    fn signed(&mut self) -> Parsed<Token<'a>> {
        let (start, negative) = (self.at, self.peek() == Some(b'-'));
        self.at += 1;
        self.take(start, is_space);
        match self.peek() {
            Some(b'0'..=b'9') => Ok(Token::Signed {
                negative,
                digits: self.take(self.at, |byte| matches!(byte, b'0'..=b'9' | b':' | b'.' | b'-')),
            }),
            Some(b'a'..=b'z') => {
                Ok(Token::Word(self.take(start, |byte| byte.is_ascii_lowercase())))
            }
            _ => Err(Fault::Syntax),
        }
    }
}

/// Reads digits, of which there may be none.
pub(super) fn integer<T: TryFrom<u64>>(digits: &str) -> Parsed<T> {
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(Fault::Syntax);
    }
    let number = if digits.is_empty() { Some(0) } else { digits.parse::<u64>().ok() };
    number.and_then(|number| number.try_into().ok()).ok_or(Fault::FieldRange)
}

/// Reads one field of a date or time.
pub(super) fn field(digits: &str) -> Parsed<i64> {
    integer::<i32>(digits).map(i64::from)
}

/// Splits a number into its whole digits and, if it has a point, the value of the rest.
pub(super) fn split_fraction(number: &str) -> Parsed<(&str, Option<f64>)> {
    match number.find('.').map(|point| number.split_at(point)) {
        None => Ok((number, None)),
        Some((whole, ".")) => Ok((whole, Some(0.0))),
        Some((whole, fraction)) if fraction[1..].bytes().all(|byte| byte.is_ascii_digit()) => {
            Ok((whole, Some(fraction.parse().map_err(|_| Fault::Syntax)?)))
        }
        Some(_) => Err(Fault::Syntax),
    }
}

/// A fraction of a second in microseconds.
pub(super) fn fraction_micros(fraction: Option<f64>) -> i64 {
    (fraction.unwrap_or(0.0) * 1e6).round_ties_even() as i64
}

/// Reads `h:m`, `h:m:s.f` or `m:s.f` as hours, and microseconds past the hour. A leap second is
/// allowed.
pub(super) fn clock(text: &str) -> Parsed<(i64, i64)> {
    let (whole, fraction) = split_fraction(text)?;
    let (first, rest) = whole.split_once(':').ok_or(Fault::Syntax)?;
    let (hours, minutes, seconds) = match rest.split_once(':') {
        Some((minutes, seconds)) => (integer(first)?, field(minutes)?, field(seconds)?),
        None if fraction.is_some() => (0, field(first)?, field(rest)?),
        None => (integer(first)?, field(rest)?, 0),
    };
    if minutes > 59 || seconds > 60 {
        return Err(Fault::FieldRange);
    }
    Ok((hours, (minutes * 60 + seconds) * MICROS_PER_SECOND + fraction_micros(fraction)))
}

/// Reads `h`, `hhmm`, `h:m` or `h:m:s` as seconds east of Greenwich.
pub(super) fn offset(negative: bool, digits: &str) -> Parsed<i32> {
    let read = |part: &str| {
        field(part).map_err(|fault| {
            if matches!(fault, Fault::FieldRange) { Fault::OffsetRange } else { fault }
        })
    };
    let (hours, minutes, seconds) = match digits.split(':').map(read).collect::<Parsed<Vec<_>>>()?[..]
    {
        [packed] if digits.len() > 2 => (packed / 100, packed % 100, 0),
        [hours] => (hours, 0, 0),
        [hours, minutes] => (hours, minutes, 0),
        [hours, minutes, seconds] => (hours, minutes, seconds),
        _ => return Err(Fault::Syntax),
    };
    if hours > MAX_OFFSET_HOURS || minutes > 59 || seconds > 59 {
        return Err(Fault::OffsetRange);
    }
    let size = (hours * 3600 + minutes * 60 + seconds) as i32;
    Ok(if negative { -size } else { size })
}
