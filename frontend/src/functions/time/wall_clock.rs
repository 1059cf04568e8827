//! A timestamp taken apart, and the names of its parts.

use crescando_storage::calendar::{self, Date, MICROS_PER_SECOND};
use crescando_storage::{Error, Result, SqlState, Type, Zone};

use crate::functions::invalid_parameter;

/// What the calendar and the clock of a zone show at a finite instant.
#[derive(Clone, Copy)]
pub(super) struct WallClock {
    /// Days since 2000-01-01.
    pub days: i64,
    pub date: Date,
    /// Microseconds since midnight.
    pub time: i64,
    /// Seconds east of Greenwich.
    pub offset: i64,
}

impl WallClock {
    /// A `timestamp` without a zone takes [`Zone::UTC`].
    pub fn at(instant: i64, zone: &Zone) -> Self {
        let offset = i64::from(zone.offset_at(instant));
        let (days, time) = calendar::split(instant + offset * MICROS_PER_SECOND);
        Self { time, offset, ..Self::at_midnight(days) }
    }

    pub fn at_midnight(days: i64) -> Self {
        Self { days, date: Date::from_days(days), time: 0, offset: 0 }
    }

    pub fn quarter(self) -> i64 {
        (self.date.month + 2) / 3
    }

    pub fn day_of_year(self) -> i64 {
        self.days - Date { month: 1, day: 1, ..self.date }.to_days() + 1
    }

    pub fn julian_day(self) -> i64 {
        self.days - calendar::JULIAN_EPOCH_DAYS
    }

    /// From 1 for Monday to 7 for Sunday.
    pub fn iso_weekday(self) -> i64 {
        (calendar::weekday(self.days) + 6) % 7 + 1
    }

    /// The year and the week of ISO 8601, where a week belongs to the year of its Thursday.
    pub fn iso_week(self) -> (i64, i64) {
        let thursday = Self::at_midnight(self.days + 4 - self.iso_weekday());
        (thursday.date.year, (thursday.day_of_year() + 6) / 7)
    }

    /// The number of the century, or of another period of `years`. The first begins with the year 1.
    pub fn period(self, years: i64) -> i64 {
        skip_zero((self.date.year - 1).div_euclid(years) + 1)
    }
}

/// Numbers a year or a century as history does, where -1 is followed by 1.
pub(super) fn skip_zero(number: i64) -> i64 {
    if number > 0 { number } else { number - 1 }
}

/// What `extract` gives or `date_trunc` cuts to. The periods come first, from short to long.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Field {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Decade,
    Century,
    Millennium,
    Zone,
    ZoneHour,
    ZoneMinute,
    Weekday,
    IsoWeekday,
    DayOfYear,
    IsoYear,
    Julian,
    Epoch,
}

impl Field {
    /// PostgreSQL looks only at the first ten letters. `ty` is for the message.
    pub fn parse(name: &str, ty: Type) -> Result<Self> {
        let mut letters = [0; 10];
        let letters = &mut letters[..name.len().min(10)];
        letters.copy_from_slice(&name.as_bytes()[..letters.len()]);
        letters.make_ascii_lowercase();
        Ok(match &*letters {
            b"microsecon" | b"us" | b"usec" | b"usecs" | b"usecond" | b"useconds" => {
                Self::Microsecond
            }
            b"millisecon" | b"ms" | b"msec" | b"msecs" | b"msecond" | b"mseconds" => {
                Self::Millisecond
            }
            b"second" | b"seconds" | b"s" | b"sec" | b"secs" => Self::Second,
            b"minute" | b"minutes" | b"m" | b"min" | b"mins" => Self::Minute,
            b"hour" | b"hours" | b"h" | b"hr" | b"hrs" => Self::Hour,
            b"day" | b"days" | b"d" => Self::Day,
            b"week" | b"weeks" | b"w" => Self::Week,
            b"month" | b"months" | b"mon" | b"mons" => Self::Month,
            b"quarter" | b"qtr" => Self::Quarter,
            b"year" | b"years" | b"y" | b"yr" | b"yrs" => Self::Year,
            b"decade" | b"decades" | b"dec" | b"decs" => Self::Decade,
            b"century" | b"centuries" | b"c" | b"cent" => Self::Century,
            b"millennium" | b"millennia" | b"mil" | b"mils" => Self::Millennium,
            b"timezone" => Self::Zone,
            b"timezone_h" => Self::ZoneHour,
            b"timezone_m" => Self::ZoneMinute,
            b"dow" => Self::Weekday,
            b"isodow" => Self::IsoWeekday,
            b"doy" => Self::DayOfYear,
            b"isoyear" => Self::IsoYear,
            b"julian" | b"j" | b"jd" => Self::Julian,
            b"epoch" => Self::Epoch,
            _ => return Err(unknown_unit(name, ty)),
        })
    }
}

pub(super) fn unknown_unit(name: &str, ty: Type) -> Error {
    invalid_parameter(format!(
        "unit \"{}\" not recognized for type {ty}",
        name.to_ascii_lowercase()
    ))
}

pub(super) fn unfit_unit(name: &str, ty: Type) -> Error {
    let message = format!("unit \"{}\" not supported for type {ty}", name.to_ascii_lowercase());
    Error::new(SqlState::FEATURE_NOT_SUPPORTED, message)
}
