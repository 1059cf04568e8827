//! `to_char` for timestamps and intervals, in English.

use crescando_storage::Type::Text;
use crescando_storage::calendar::{
    self, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND, MONTH_NAMES, WEEKDAY_NAMES,
};
use crescando_storage::{Error, Interval, Result, SqlState, Value, Zone};

use super::template::Keyword::*;
use super::template::{Item, Keyword, Pattern, ROMAN_MONTHS, Template, ordinal_ending};
use super::wall_clock::{WallClock, skip_zero};
use crate::functions::definition::{
    Call, Definition, INTERVAL, TIMESTAMP, TIMESTAMPTZ, check_length, function, text,
};

pub(super) static FUNCTIONS: &[Definition] = &[
    function("to_char", &[TIMESTAMP, Text], Text, |c| of_timestamp(c, None)),
    function("to_char", &[TIMESTAMPTZ, Text], Text, |c| of_timestamp(c, Some(&c.context.zone)))
        .stable(),
    function("to_char", &[INTERVAL, Text], Text, |c| {
        fill(c.text(1), |pattern| interval_part(pattern, c.interval(0)))
    }),
];

fn of_timestamp(call: Call, zone: Option<&Zone>) -> Result<Value> {
    let instant = call.micros(0);
    if !calendar::is_finite_timestamp(instant) {
        return Ok(Value::Null);
    }
    let clock = WallClock::at(instant, zone.unwrap_or(&Zone::UTC));
    fill(call.text(1), |pattern| {
        Ok(match (pattern.keyword, zone) {
            (ZoneName, Some(zone)) => pattern.case.apply(&zone.abbreviation_at(instant)),
            _ => time_part(pattern, clock.time).unwrap_or_else(|| date_part(pattern, clock)),
        })
    })
}

fn fill(template: &str, part: impl Fn(Pattern) -> Result<String>) -> Result<Value> {
    if template.is_empty() {
        return Ok(Value::Null);
    }
    let mut result = String::new();
    for item in Template::new(template) {
        check_length(result.len())?;
        match item {
            Item::Plain(character) | Item::Quoted(character) => result.push(character),
            Item::Pattern(pattern @ Pattern { keyword, ordinal, .. }) => {
                let written = part(pattern)?;
                result.push_str(&written);
                let has_ending =
                    keyword.is_number() && keyword != ZoneMinute && !written.is_empty();
                if let Some(case) = ordinal.filter(|_| has_ending) {
                    result.push_str(&case.apply(ordinal_ending(&written)));
                }
            }
        }
    }
    text(result)
}

impl Pattern {
    fn width(self, width: usize) -> usize {
        if self.is_unpadded { 0 } else { width }
    }

    /// A sign takes the place of a digit.
    fn digits(self, width: usize, number: i64) -> String {
        format!("{number:00$}", self.width(width))
    }

    fn number(self, digits: usize, number: i64) -> String {
        self.digits(digits + usize::from(number < 0), number)
    }

    fn name(self, width: usize, name: &str) -> String {
        format!("{:1$}", self.case.apply(name), self.width(width))
    }

    fn word(self, is_short: bool, name: &str) -> String {
        if is_short { self.name(0, &name[..3]) } else { self.name(9, name) }
    }

    fn year(self, digits: u32, year: i64) -> String {
        let shown = if digits < 4 { year % 10_i64.pow(digits) } else { year };
        self.digits(digits as usize + usize::from(year < 0 && digits > 1), shown)
    }
}

fn with_comma(year: i64) -> String {
    format!("{},{:03}", year / 1000, year % 1000)
}

/// `None` for a keyword that is not of the clock.
fn time_part(pattern: Pattern, micros: i64) -> Option<String> {
    let hour = micros / MICROS_PER_HOUR;
    let fraction = |digits: u32| {
        format!("{:01$}", micros % MICROS_PER_SECOND / 10_i64.pow(6 - digits), digits as usize)
    };
    Some(match pattern.keyword {
        Half(names) => pattern.name(0, names[usize::from(hour % 24 >= 12)]),
        Hour => pattern.number(2, hour),
        HourOfHalf => {
            pattern.digits(2 + usize::from(hour < 0), if hour % 12 == 0 { 12 } else { hour % 12 })
        }
        Minute => pattern.number(2, micros / MICROS_PER_MINUTE % 60),
        Second => pattern.number(2, micros / MICROS_PER_SECOND % 60),
        SecondOfDay => pattern.digits(0, micros / MICROS_PER_SECOND),
        Milliseconds => fraction(3),
        Microseconds => fraction(6),
        Fraction(digits) => fraction(digits),
        Exact => String::new(),
        _ => return None,
    })
}

fn date_part(pattern: Pattern, clock: WallClock) -> String {
    let (year, month) = (skip_zero(clock.date.year).abs(), clock.date.month as usize - 1);
    let weekday = calendar::weekday(clock.days);
    let (sign, minutes) = (if clock.offset < 0 { '-' } else { '+' }, clock.offset.abs() / 60);
    match pattern.keyword {
        Era(names) => pattern.name(0, names[usize::from(clock.date.year > 0)]),
        Century => pattern.number(2, clock.period(100)),
        Year(digits) => pattern.year(digits, year),
        IsoYear(digits) => pattern.year(digits, skip_zero(clock.iso_week().0).abs()),
        YearWithComma => with_comma(year),
        Quarter => pattern.digits(0, clock.quarter()),
        Month => pattern.digits(2, clock.date.month),
        MonthName { is_short } => pattern.word(is_short, MONTH_NAMES[month]),
        RomanMonth => pattern.name(4, ROMAN_MONTHS[month]),
        Week => pattern.digits(2, (clock.day_of_year() + 6) / 7),
        IsoWeek => pattern.digits(2, clock.iso_week().1),
        WeekOfMonth => pattern.digits(0, (clock.date.day + 6) / 7),
        JulianDay => pattern.digits(0, clock.julian_day()),
        DayOfYear => pattern.digits(3, clock.day_of_year()),
        IsoDayOfYear => pattern.digits(3, (clock.iso_week().1 - 1) * 7 + clock.iso_weekday()),
        Day => pattern.digits(2, clock.date.day),
        Weekday => pattern.digits(0, weekday + 1),
        IsoWeekday => pattern.digits(0, clock.iso_weekday()),
        WeekdayName { is_short } => pattern.word(is_short, WEEKDAY_NAMES[weekday as usize]),
        ZoneHour => format!("{sign}{:02}", minutes / 60),
        ZoneMinute => format!("{:02}", minutes % 60),
        ZoneOffset if clock.offset % 3600 == 0 => {
            format!("{sign}{}", pattern.digits(2, minutes / 60))
        }
        ZoneOffset => format!("{sign}{}:{:02}", pattern.digits(2, minutes / 60), minutes % 60),
        // The name of a zone, of which a `timestamp` has none.
        _ => String::new(),
    }
}

fn interval_part(pattern: Pattern, interval: Interval) -> Result<String> {
    let (all_months, days) = (i64::from(interval.months), i64::from(interval.days));
    let (years, months, all_days) = (all_months / 12, all_months % 12, all_months * 30 + days);
    Ok(match pattern.keyword {
        _ if let Some(written) = time_part(pattern, interval.micros) => written,
        Century => pattern.number(2, years / 100),
        Year(digits) => pattern.year(digits, years),
        YearWithComma => with_comma(years),
        Quarter if months == 0 => String::new(),
        Quarter => pattern.digits(0, (months - 1) / 3 + 1),
        Month => pattern.number(2, months),
        Week => pattern.digits(2, (all_days - 1) / 7 + 1),
        WeekOfMonth => pattern.digits(0, (days - 1) / 7 + 1),
        DayOfYear => pattern.digits(3, all_days),
        Day => pattern.digits(2, days),
        keyword => return Err(not_for_intervals(keyword, pattern.spelling)),
    })
}

fn not_for_intervals(keyword: Keyword, spelling: &str) -> Error {
    if matches!(keyword, IsoYear(_) | IsoWeek | IsoDayOfYear | JulianDay | RomanMonth) {
        return Error::unsupported(format_args!("{spelling} in the template for an interval"));
    }
    let message = "invalid format specification for an interval value";
    Error::new(SqlState::INVALID_DATETIME_FORMAT, message)
        .with_hint("Intervals are not tied to specific calendar dates.")
}
