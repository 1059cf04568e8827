//! The fields that a template has read, and the moment that they make together.

use crescando_storage::calendar::{self, Date, JULIAN_EPOCH_DAYS, MICROS_PER_SECOND};
use crescando_storage::{Error, Result, SqlState, Zone};

use super::template::Keyword::*;
use super::template::{Keyword, Pattern};
use super::wall_clock::WallClock;

/// Each number is 0 until it is read.
#[derive(Default)]
pub(super) struct Fields {
    /// Whether the date is one of ISO 8601's weeks, once a keyword has told.
    is_iso: Option<bool>,
    is_bc: i64,
    century: i64,
    year: i64,
    /// Whether the template has at most two digits for it.
    is_year_short: bool,
    month: i64,
    week: i64,
    week_of_month: i64,
    julian_day: i64,
    day_of_year: i64,
    day: i64,
    /// From 1 for Sunday.
    weekday: i64,
    has_halves: bool,
    is_pm: i64,
    hour: i64,
    minute: i64,
    second: i64,
    second_of_day: i64,
    millis: i64,
    micros: i64,
    /// Those of a second that the result keeps.
    pub digits: Option<u8>,
    has_offset: bool,
    pub is_west: bool,
    offset_hours: i64,
    offset_minutes: i64,
}

pub(super) fn malformed(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_DATETIME_FORMAT, message)
}

/// The year nearest to 2020 that ends in these digits.
fn whole_year(last: i64) -> i64 {
    match last {
        ..70 | 100..520 => last + 2000,
        70..100 => last + 1900,
        520..1000 => last + 1000,
        _ => last,
    }
}

impl Fields {
    pub fn check_convention(&mut self, keyword: Keyword) -> Result<()> {
        let is_iso = match keyword {
            IsoYear(_) | IsoWeek | IsoDayOfYear | IsoWeekday => true,
            Year(_)
            | YearWithComma
            | Month
            | MonthName { .. }
            | RomanMonth
            | Week
            | WeekOfMonth
            | DayOfYear
            | Day
            | Weekday => false,
            _ => return Ok(()),
        };
        if *self.is_iso.get_or_insert(is_iso) == is_iso {
            return Ok(());
        }
        Err(malformed("invalid combination of date conventions").with_hint(
            "Do not mix Gregorian and ISO week date conventions in a formatting template.",
        ))
    }

    /// `length` is that of the number as it was written. A name is given by its place.
    pub fn set(&mut self, pattern: Pattern, value: i64, length: usize) -> Result<()> {
        let scaled = |digits: usize| value * 10_i64.pow(digits.saturating_sub(length) as u32);
        match pattern.keyword {
            Half(_) | HourOfHalf => self.has_halves = true,
            Year(digits) | IsoYear(digits) => self.is_year_short = digits <= 2,
            Fraction(digits) => self.digits = Some(digits as u8),
            ZoneHour | ZoneMinute => self.has_offset = true,
            _ => {}
        }
        let (field, value) = match pattern.keyword {
            Era(_) => (&mut self.is_bc, 1 - value),
            Half(_) => (&mut self.is_pm, value),
            Century => (&mut self.century, value),
            Year(..4) | IsoYear(..4) if length < 4 => (&mut self.year, whole_year(value)),
            Year(_) | IsoYear(_) | YearWithComma => (&mut self.year, value),
            Month | MonthName { .. } | RomanMonth => (&mut self.month, value),
            Week | IsoWeek => (&mut self.week, value),
            WeekOfMonth => (&mut self.week_of_month, value),
            JulianDay => (&mut self.julian_day, value),
            DayOfYear | IsoDayOfYear => (&mut self.day_of_year, value),
            Day => (&mut self.day, value),
            Weekday | WeekdayName { .. } => (&mut self.weekday, value),
            IsoWeekday => (&mut self.weekday, if value < 7 { value + 1 } else { 1 }),
            Hour | HourOfHalf => (&mut self.hour, value),
            Minute => (&mut self.minute, value),
            Second => (&mut self.second, value),
            SecondOfDay => (&mut self.second_of_day, value),
            Milliseconds => (&mut self.millis, scaled(3)),
            Microseconds | Fraction(_) => (&mut self.micros, scaled(6)),
            ZoneHour => (&mut self.offset_hours, value),
            ZoneMinute => (&mut self.offset_minutes, value),
            Quarter | ZoneName | ZoneOffset | Exact => return Ok(()),
        };
        if ![0, value].contains(&std::mem::replace(field, value)) {
            let name = pattern.spelling;
            return Err(malformed(format!(
                "conflicting values for \"{name}\" field in formatting string"
            )));
        }
        Ok(())
    }

    /// The date, the time of day, and the offset if one was read. `text` is for messages.
    pub fn moment(&self, text: &str) -> Result<(i64, i64, Option<Zone>)> {
        let (time, date) = (self.time()?, self.date()?);
        let (Some(time), true) = (time, date.is_valid()) else {
            let message = format!("date/time field value out of range: \"{text}\"");
            return Err(Error::new(SqlState::DATETIME_FIELD_OVERFLOW, message));
        };
        if !(0..16).contains(&self.offset_hours) || !(0..60).contains(&self.offset_minutes) {
            let message = format!("time zone displacement out of range: \"{text}\"");
            return Err(Error::new(SqlState::INVALID_TIME_ZONE_DISPLACEMENT_VALUE, message));
        }
        let seconds = (self.offset_hours * 3600 + self.offset_minutes * 60) as i32;
        let zone =
            self.has_offset.then(|| Zone::fixed(if self.is_west { -seconds } else { seconds }));
        Ok((date.to_days(), time, zone.transpose()?))
    }

    /// `None` if a field is out of range.
    fn time(&self) -> Result<Option<i64>> {
        let mut hour = either(self.hour, self.second_of_day / 3600);
        let minute = either(self.minute, self.second_of_day / 60 % 60);
        let second = either(self.second, self.second_of_day % 60);
        if self.has_halves {
            if !(1..=12).contains(&hour) {
                return Err(malformed(format!("hour \"{hour}\" is invalid for the 12-hour clock"))
                    .with_hint("Use the 24-hour clock, or give an hour between 1 and 12."));
            }
            hour = hour % 12 + 12 * self.is_pm;
        }
        let parts = [
            (hour, 24),
            (minute, 60),
            (second, 60),
            (self.millis * 1000 + self.micros, MICROS_PER_SECOND),
        ];
        let append = |total: i64, (part, end): (i64, i64)| {
            (0..end).contains(&part).then(|| total * end + part)
        };
        Ok(parts.into_iter().try_fold(0, append))
    }

    /// Counted so that 0 is 1 BC.
    fn year(&self) -> i64 {
        let sign = 1 - 2 * self.is_bc;
        let within = if self.year == 0 { 1 } else { (self.year + 99) % 100 + 1 };
        match (sign * self.century, sign * self.year) {
            (century, year) if century == 0 || year != 0 && !self.is_year_short => {
                year + i64::from(year < 0)
            }
            (century @ 1.., _) => (century - 1) * 100 + within,
            (century, 0) => century * 100 + 1,
            (century, _) => (century + 1) * 100 - within + 1,
        }
    }

    /// It may be invalid.
    fn date(&self) -> Result<Date> {
        let is_iso = self.is_iso == Some(true);
        let mut date = match self.julian_day {
            0 => Date { year: self.year(), month: 1, day: 1 },
            day => Date::from_days(day + JULIAN_EPOCH_DAYS),
        };
        let first_monday = |year| {
            let fourth = WallClock::at_midnight(Date { year, month: 1, day: 4 }.to_days());
            fourth.days + 1 - fourth.iso_weekday()
        };
        let first_day_of = |week| if week == 0 { 0 } else { week * 7 - 6 };
        if is_iso && self.week != 0 {
            let after_monday = if self.weekday == 0 { 0 } else { (self.weekday + 5) % 7 };
            date = Date::from_days(first_monday(date.year) + (self.week - 1) * 7 + after_monday);
        }
        date.day = either(first_day_of(self.week_of_month), either(self.day, date.day));
        date.month = either(self.month, date.month);
        let day_of_year =
            either(if is_iso { 0 } else { first_day_of(self.week) }, self.day_of_year);
        if day_of_year == 0 || date.month > 1 && date.day > 1 {
            return Ok(date);
        }
        if date.year == 0 && self.is_bc == 0 {
            return Err(malformed("cannot calculate day of year without year information"));
        }
        if is_iso {
            return Ok(Date::from_days(first_monday(date.year) + day_of_year - 1));
        }
        let mut counted = Date { month: 1, day: day_of_year, ..date };
        while counted.month < 13 && counted.day > calendar::days_in_month(date.year, counted.month)
        {
            counted.day -= calendar::days_in_month(date.year, counted.month);
            counted.month += 1;
        }
        let given = |own: i64, counted| if own > 1 { own } else { counted };
        Ok(Date {
            month: given(date.month, counted.month),
            day: given(date.day, counted.day),
            ..date
        })
    }
}

fn either(field: i64, otherwise: i64) -> i64 {
    if field == 0 { otherwise } else { field }
}
