//! `to_date` and `to_timestamp` with a template.
//!
//! Reading is as lenient as PostgreSQL's: any separator stands for any other, spaces around fields
//! are skipped, and the text may end before the template does. A field that is 0 counts as absent.

use crescando_storage::Type::{self, Text};
use crescando_storage::calendar::{self, MONTH_NAMES, WEEKDAY_NAMES};
use crescando_storage::{Error, Result, SqlState, Value};

use super::fields::{Fields, malformed};
use super::template::Keyword::*;
use super::template::{Item, Pattern, ROMAN_MONTHS, Template};
use crate::functions::definition::{Call, Definition, TIMESTAMPTZ, function};

pub(super) static FUNCTIONS: &[Definition] = &[
    function("to_date", &[Text, Text], Type::Date, |c| {
        let (days, ..) = read(c)?.moment(c.text(0))?;
        calendar::checked_date(days).map(Value::Date)
    }),
    function("to_timestamp", &[Text, Text], TIMESTAMPTZ, |c| {
        let fields = read(c)?;
        let (days, time, zone) = fields.moment(c.text(0))?;
        let instant =
            Value::TimestampTz(zone.as_ref().unwrap_or(&c.context.zone).instant(days, time)?);
        instant.cast(Type::TimestampTz(fields.digits), true, &c.context.zone)
    })
    .stable(),
];

fn is_space(character: char) -> bool {
    character.is_ascii_whitespace() || character == '\x0b'
}

fn is_separator(character: char) -> bool {
    is_space(character) || character.is_ascii_punctuation()
}

fn read(call: Call) -> Result<Fields> {
    let mut input = Input { text: call.text(0), at: 0, surplus: 0, is_exact: false };
    let (mut fields, mut items) = (Fields::default(), Template::new(call.text(1)).peekable());
    if !matches!(items.peek(), Some(Item::Pattern(_))) {
        input.skip_spaces();
    }
    while let Some(item) = items.next().filter(|_| !input.rest().is_empty()) {
        match item {
            Item::Pattern(Pattern { keyword: Exact, .. }) => input.is_exact = true,
            Item::Pattern(pattern) => {
                let is_crowded = match items.peek() {
                    Some(Item::Pattern(next)) => next.keyword.is_number(),
                    Some(Item::Plain(next) | Item::Quoted(next)) => next.is_ascii_digit(),
                    None => false,
                };
                let is_fixed = is_crowded && !pattern.is_unpadded && pattern.ordinal.is_none();
                input.skip_spaces();
                input.field(pattern, is_fixed, &mut fields)?;
                input.surplus = 0;
                input.skip_spaces();
            }
            _ if input.is_exact => input.skip(),
            Item::Plain(character) if is_separator(character) => {
                if input.rest().starts_with(is_separator) {
                    input.skip()
                } else {
                    input.surplus -= 1
                }
            }
            _ if input.surplus > 0 => input.surplus -= 1,
            _ => input.skip(),
        }
    }
    Ok(fields)
}

struct Input<'a> {
    text: &'a str,
    at: usize,
    /// How many more characters than the template has were skipped since the last field.
    surplus: isize,
    is_exact: bool,
}

impl<'a> Input<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn skip(&mut self) {
        self.at += self.rest().chars().next().map_or(0, char::len_utf8);
    }

    fn skip_spaces(&mut self) {
        while !self.is_exact && self.rest().starts_with(is_space) {
            (self.at, self.surplus) = (self.at + 1, self.surplus + 1);
        }
    }

    fn invalid(&self, pattern: Pattern) -> Error {
        let shown: String = self.rest().chars().take_while(|c| !is_space(*c)).take(12).collect();
        malformed(format!("invalid value \"{shown}\" for \"{}\"", pattern.spelling))
    }

    /// A number, and how many characters it took. It has a `width` if digits follow right after it.
    fn number(&mut self, pattern: Pattern, width: Option<usize>) -> Result<(i64, usize)> {
        let (start, rest) = (self.at, self.rest().trim_start_matches(is_space));
        let sign = usize::from(rest.starts_with(['+', '-']));
        let digits = rest[sign..].bytes().take_while(u8::is_ascii_digit).count();
        let length = width.unwrap_or(sign + digits);
        if length > rest.len() {
            let message =
                format!("source string too short for \"{}\" formatting field", pattern.spelling);
            return Err(malformed(message));
        }
        if length <= sign || length > sign + digits {
            return Err(self.invalid(pattern));
        }
        let number: i32 = rest[..length].parse().map_err(|_| {
            let message =
                format!("value for \"{}\" in source string is out of range", pattern.spelling);
            Error::new(SqlState::DATETIME_FIELD_OVERFLOW, message)
        })?;
        self.at = self.text.len() - rest.len() + length;
        Ok((number.into(), self.at - start))
    }

    /// The place of the longest of the names that is next.
    fn name<'n>(&mut self, pattern: Pattern, names: impl Iterator<Item = &'n str>) -> Result<i64> {
        let is_next = |name: &str| {
            self.rest().get(..name.len()).is_some_and(|next| next.eq_ignore_ascii_case(name))
        };
        let found =
            (0..).zip(names).filter(|(_, name)| is_next(name)).max_by_key(|(_, name)| name.len());
        let (place, name) = found.ok_or_else(|| self.invalid(pattern))?;
        self.at += name.len();
        Ok(place)
    }

    fn field(&mut self, pattern: Pattern, is_fixed: bool, fields: &mut Fields) -> Result<()> {
        let cut = |is_short| move |name: &'static str| if is_short { &name[..3] } else { name };
        let width = is_fixed.then_some(match pattern.keyword {
            Hour | HourOfHalf | ZoneHour | ZoneMinute => 2,
            Milliseconds | IsoDayOfYear => 3,
            Microseconds => 6,
            Fraction(digits) => digits as usize,
            IsoWeekday => 1,
            _ => pattern.spelling.len(),
        });
        fields.check_convention(pattern.keyword)?;
        let (value, length) = match pattern.keyword {
            Era(names) | Half(names) => (self.name(pattern, names.into_iter())?, 0),
            MonthName { is_short } => {
                (self.name(pattern, MONTH_NAMES.into_iter().map(cut(is_short)))? + 1, 0)
            }
            WeekdayName { is_short } => {
                (self.name(pattern, WEEKDAY_NAMES.into_iter().map(cut(is_short)))? + 1, 0)
            }
            RomanMonth => (self.name(pattern, ROMAN_MONTHS.into_iter())? + 1, 0),
            YearWithComma => {
                let (thousands, _) = self.number(pattern, None)?;
                self.name(pattern, [","].into_iter())?;
                let digits = self.rest().bytes().take(3).take_while(u8::is_ascii_digit).count();
                (thousands * 1000 + self.number(pattern, Some(digits))?.0, 0)
            }
            ZoneHour => {
                let has_sign = self.rest().starts_with(['+', '-', ' ']);
                self.at += usize::from(has_sign);
                // A minus may have been taken for a separator.
                fields.is_west =
                    (has_sign || self.surplus > 0) && self.text[..self.at].ends_with('-');
                self.number(pattern, width)?
            }
            ZoneName | ZoneOffset => {
                let message = format!(
                    "formatting field \"{}\" is only supported in to_char",
                    pattern.spelling
                );
                return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
            }
            _ => self.number(pattern, width)?,
        };
        if pattern.ordinal.is_some() && pattern.keyword.is_number() {
            self.skip();
            self.skip();
        }
        fields.set(pattern, value, length)
    }
}
