//! `to_char` for timestamps, in English. Numbers and intervals are refused.
//!
//! A template is a run of keywords and other text. A keyword may have `FM` or `TM` before it, which
//! drop padding, and `TH` or `th` after it, which make a number an ordinal.

use crescando_storage::Type::{Float4, Float8, Int4, Int8, Text};
use crescando_storage::calendar::{self, MICROS_PER_SECOND, MONTH_NAMES, WEEKDAY_NAMES};
use crescando_storage::{Result, Value, Zone};

use super::wall_clock::{WallClock, skip_zero};
use crate::functions::definition::{
    Call, Definition, INTERVAL, NUMERIC, TIMESTAMP, TIMESTAMPTZ, check_length, function, text,
    unbuilt,
};

pub(super) static FUNCTIONS: &[Definition] = &[
    function("to_char", &[TIMESTAMP, Text], Text, |c| to_char(c, None)),
    function("to_char", &[TIMESTAMPTZ, Text], Text, |c| to_char(c, Some(&c.context.zone))).stable(),
    unbuilt("to_char", &[INTERVAL, Text], Text),
    unbuilt("to_char", &[Int4, Text], Text),
    unbuilt("to_char", &[Int8, Text], Text),
    unbuilt("to_char", &[Float4, Text], Text),
    unbuilt("to_char", &[Float8, Text], Text),
    unbuilt("to_char", &[NUMERIC, Text], Text),
];

const ROMAN_MONTHS: [&str; 12] =
    ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"];

/// What a keyword writes.
#[derive(Clone, Copy)]
enum Output {
    /// A number, padded with zeros to this many digits.
    Number(usize, fn(WallClock) -> i64),
    /// This many digits of a second, which are never left out.
    Fraction(u32),
    /// A name in the keyword's own case, padded with spaces to this width.
    Name(usize, fn(WallClock) -> &'static str),
    /// As `Name`, but its keyword may also be capitalized.
    Word(usize, fn(WallClock) -> &'static str),
    YearWithComma,
    ZoneName,
    ZoneHour,
    ZoneMinute,
    ZoneOffset,
}

use Output::{Fraction, Name, Number, Word};

/// A keyword stands before any that it begins with. Each may also be written in lower case.
const KEYWORDS: &[(&str, Output)] = &[
    ("A.D.", Name(0, dotted_era)),
    ("A.M.", Name(0, dotted_half)),
    ("AD", Name(0, era)),
    ("AM", Name(0, half)),
    ("B.C.", Name(0, dotted_era)),
    ("BC", Name(0, era)),
    ("CC", Number(2, |c| c.period(100))),
    ("DAY", Word(9, weekday)),
    ("DDD", Number(3, WallClock::day_of_year)),
    ("DD", Number(2, |c| c.date.day)),
    ("DY", Word(0, |c| &weekday(c)[..3])),
    ("D", Number(1, |c| calendar::weekday(c.days) + 1)),
    ("FF1", Fraction(1)),
    ("FF2", Fraction(2)),
    ("FF3", Fraction(3)),
    ("FF4", Fraction(4)),
    ("FF5", Fraction(5)),
    ("FF6", Fraction(6)),
    ("FX", Name(0, |_| "")),
    ("HH24", Number(2, WallClock::hour)),
    ("HH12", Number(2, |c| (c.hour() + 11) % 12 + 1)),
    ("HH", Number(2, |c| (c.hour() + 11) % 12 + 1)),
    ("IDDD", Number(3, |c| (c.iso_week().1 - 1) * 7 + c.iso_weekday())),
    ("ID", Number(1, WallClock::iso_weekday)),
    ("IW", Number(2, |c| c.iso_week().1)),
    ("IYYY", Number(4, iso_year)),
    ("IYY", Number(3, |c| iso_year(c) % 1000)),
    ("IY", Number(2, |c| iso_year(c) % 100)),
    ("I", Number(1, |c| iso_year(c) % 10)),
    ("J", Number(1, WallClock::julian_day)),
    ("MI", Number(2, WallClock::minute)),
    ("MM", Number(2, |c| c.date.month)),
    ("MONTH", Word(9, month)),
    ("MON", Word(0, |c| &month(c)[..3])),
    ("MS", Fraction(3)),
    ("OF", Output::ZoneOffset),
    ("P.M.", Name(0, dotted_half)),
    ("PM", Name(0, half)),
    ("Q", Number(1, WallClock::quarter)),
    ("RM", Name(4, |c| ROMAN_MONTHS[c.date.month as usize - 1])),
    ("SSSSS", Number(1, |c| c.time / MICROS_PER_SECOND)),
    ("SSSS", Number(1, |c| c.time / MICROS_PER_SECOND)),
    ("SS", Number(2, |c| c.time / MICROS_PER_SECOND % 60)),
    ("TZH", Output::ZoneHour),
    ("TZM", Output::ZoneMinute),
    ("TZ", Output::ZoneName),
    ("US", Fraction(6)),
    ("WW", Number(2, |c| (c.day_of_year() + 6) / 7)),
    ("W", Number(1, |c| (c.date.day + 6) / 7)),
    ("Y,YYY", Output::YearWithComma),
    ("YYYY", Number(4, year)),
    ("YYY", Number(3, |c| year(c) % 1000)),
    ("YY", Number(2, |c| year(c) % 100)),
    ("Y", Number(1, |c| year(c) % 10)),
];

fn era(clock: WallClock) -> &'static str {
    if clock.date.year > 0 { "AD" } else { "BC" }
}

fn dotted_era(clock: WallClock) -> &'static str {
    if clock.date.year > 0 { "A.D." } else { "B.C." }
}

fn half(clock: WallClock) -> &'static str {
    if clock.hour() < 12 { "AM" } else { "PM" }
}

fn dotted_half(clock: WallClock) -> &'static str {
    if clock.hour() < 12 { "A.M." } else { "P.M." }
}

fn weekday(clock: WallClock) -> &'static str {
    WEEKDAY_NAMES[calendar::weekday(clock.days) as usize]
}

fn month(clock: WallClock) -> &'static str {
    MONTH_NAMES[clock.date.month as usize - 1]
}

fn year(clock: WallClock) -> i64 {
    skip_zero(clock.date.year).abs()
}

fn iso_year(clock: WallClock) -> i64 {
    skip_zero(clock.iso_week().0).abs()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Case {
    Upper,
    Lower,
    Capitalized,
}

impl Case {
    fn apply(self, name: &str) -> String {
        match self {
            Self::Upper => name.to_ascii_uppercase(),
            Self::Lower => name.to_ascii_lowercase(),
            Self::Capitalized => name.into(),
        }
    }
}

/// Takes `keyword` off the front of the template, if it is there in a case that is allowed.
fn take(template: &mut &str, keyword: &str, may_be_capitalized: bool) -> Option<Case> {
    let (written, rest) = template.split_at_checked(keyword.len())?;
    let is_lower = |part: &str| !part.bytes().any(|byte| byte.is_ascii_uppercase());
    let case = match written {
        _ if !written.eq_ignore_ascii_case(keyword) => return None,
        _ if written == keyword => Case::Upper,
        _ if is_lower(written) => Case::Lower,
        _ if may_be_capitalized && is_lower(&written[1..]) => Case::Capitalized,
        _ => return None,
    };
    *template = rest;
    Some(case)
}

fn to_char(call: Call, zone: Option<&Zone>) -> Result<Value> {
    let (instant, mut template) = (call.micros(0), call.text(1));
    if template.is_empty() || !calendar::is_finite_timestamp(instant) {
        return Ok(Value::Null);
    }
    let clock = WallClock::at(instant, zone.unwrap_or(&Zone::UTC));
    let mut result = String::new();
    while !template.is_empty() {
        check_length(result.len())?;
        let fill = take(&mut template, "FM", false).is_some();
        let translate = !fill && take(&mut template, "TM", false).is_some();
        let keyword = KEYWORDS.iter().find_map(|&(keyword, output)| {
            Some((output, take(&mut template, keyword, matches!(output, Word(..)))?))
        });
        let Some((output, case)) = keyword else {
            template = copy_literal(template, &mut result);
            continue;
        };
        let ordinal = take(&mut template, "TH", false);
        // PostgreSQL reads this suffix, for spelling a number out, and does nothing with it.
        template = template.strip_prefix("SP").filter(|_| ordinal.is_none()).unwrap_or(template);

        let padded = |width: usize| if fill { 0 } else { width };
        let (sign, minutes) = (if clock.offset < 0 { '-' } else { '+' }, clock.offset.abs() / 60);
        let written = match output {
            Number(width, number) => {
                format!("{:01$}", number(clock), padded(width + usize::from(number(clock) < 0)))
            }
            Fraction(digits) => format!(
                "{:01$}",
                clock.time % MICROS_PER_SECOND / 10_i64.pow(6 - digits),
                digits as usize
            ),
            Word(_, name) if translate => case.apply(name(clock)),
            Name(width, name) | Word(width, name) => {
                format!("{:1$}", case.apply(name(clock)), padded(width))
            }
            Output::YearWithComma => format!("{},{:03}", year(clock) / 1000, year(clock) % 1000),
            Output::ZoneName => {
                zone.map_or_else(String::new, |zone| case.apply(&zone.abbreviation_at(instant)))
            }
            Output::ZoneHour => format!("{sign}{:02}", minutes / 60),
            Output::ZoneMinute => format!("{:02}", minutes % 60),
            Output::ZoneOffset if clock.offset % 3600 == 0 => {
                format!("{sign}{:01$}", minutes / 60, padded(2))
            }
            Output::ZoneOffset => {
                format!("{sign}{:02$}:{:02}", minutes / 60, minutes % 60, padded(2))
            }
        };
        result.push_str(&written);
        if let (Some(case), Number(..) | Fraction(_) | Output::YearWithComma) = (ordinal, output) {
            result.push_str(&case.apply(ordinal_ending(&written)));
        }
    }
    text(result)
}

fn ordinal_ending(digits: &str) -> &'static str {
    match digits.as_bytes() {
        [.., b'1', _] => "th",
        [.., b'1'] => "st",
        [.., b'2'] => "nd",
        [.., b'3'] => "rd",
        _ => "th",
    }
}

/// Copies one character, or a run in double quotes, and returns the rest of the template.
fn copy_literal<'a>(template: &'a str, result: &mut String) -> &'a str {
    let mut characters = template.chars();
    match characters.next() {
        Some('"') => {
            while let Some(character) = characters.next().filter(|character| *character != '"') {
                result.push(if character == '\\' {
                    characters.next().unwrap_or('\\')
                } else {
                    character
                });
            }
        }
        Some('\\') if characters.as_str().starts_with('"') => result.extend(characters.next()),
        other => result.extend(other),
    }
    characters.as_str()
}
