//! Arithmetic on days and microseconds since 2000-01-01.

use crate::{Error, Interval, Result, SqlState, Zone};

pub const MICROS_PER_SECOND: i64 = 1_000_000;
pub const MICROS_PER_MINUTE: i64 = 60 * MICROS_PER_SECOND;
pub const MICROS_PER_HOUR: i64 = 60 * MICROS_PER_MINUTE;
pub const MICROS_PER_DAY: i64 = 24 * MICROS_PER_HOUR;

/// A month counts as this many days wherever the two must be compared or converted.
pub const DAYS_PER_MONTH: i32 = 30;

/// The calendar repeats every 400 years, weekdays included.
pub(super) const DAYS_PER_CYCLE: i64 = 146_097;

/// 1970-01-01 as a date.
pub const UNIX_EPOCH_DAYS: i64 = -10_957;

/// Julian day 0, which is 4714-11-24 BC, as a date. It is also the first date and timestamp.
pub const JULIAN_EPOCH_DAYS: i64 = -2_451_545;

/// The day after the last date.
const END_DATE_DAYS: i64 = Date { year: 5_874_898, month: 1, day: 1 }.to_days();

/// The day after the last timestamp.
const END_TIMESTAMP_DAYS: i64 = Date { year: 294_277, month: 1, day: 1 }.to_days();

pub const MONTH_NAMES: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];

pub const WEEKDAY_NAMES: [&str; 7] =
    ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];

/// A day of the calendar. The year 0 is 1 BC, and months and days count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Date {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

/// Both conversions count years from March, which puts the leap day last and makes the lengths of
/// the months a linear pattern: 153 days in every five.
const MARCH_FIRST_2000: i64 = 60;

impl Date {
    #[inline]
    pub fn from_days(days: i64) -> Date {
        let days = days - MARCH_FIRST_2000;
        let (cycle, in_cycle) =
            (days.div_euclid(DAYS_PER_CYCLE), days.rem_euclid(DAYS_PER_CYCLE) as u32);
        let century = (4 * in_cycle + 3) / DAYS_PER_CYCLE as u32;
        let in_century = in_cycle - century * 36_524;
        let year = (4 * in_century + 3) / 1461;
        let in_year = in_century - year * 1461 / 4;
        let month = (5 * in_year + 2) / 153;
        let day = in_year - (153 * month + 2) / 5 + 1;
        let (year, month) = if month < 10 { (year, month + 3) } else { (year + 1, month - 9) };
        Date {
            year: 2000 + cycle * 400 + i64::from(century * 100 + year),
            month: month.into(),
            day: day.into(),
        }
    }

    /// The month must be valid. A day past its end runs on into the next months.
    #[inline]
    pub const fn to_days(self) -> i64 {
        let (years, month) = if self.month > 2 {
            (self.year - 2000, self.month - 3)
        } else {
            (self.year - 2001, self.month + 9)
        };
        let (cycle, year) = (years.div_euclid(400), years.rem_euclid(400));
        cycle * DAYS_PER_CYCLE + year * 365 + year / 4 - year / 100
            + (153 * month + 2) / 5
            + self.day
            - 1
            + MARCH_FIRST_2000
    }

    /// Whether the month exists and has such a day.
    #[inline]
    pub fn is_valid(self) -> bool {
        (1..=12).contains(&self.month)
            && (1..=days_in_month(self.year, self.month)).contains(&self.day)
    }
}

#[inline]
pub fn days_in_month(year: i64, month: i64) -> i64 {
    match month {
        2 if year % 4 == 0 && (year % 100 != 0 || year % 400 == 0) => 29,
        2 => 28,
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}

/// From 0 for Sunday to 6 for Saturday.
pub fn weekday(days: i64) -> i64 {
    (days + 6).rem_euclid(7)
}

/// A finite timestamp's date and its microseconds since midnight.
#[inline]
pub fn split(timestamp: i64) -> (i64, i64) {
    (timestamp.div_euclid(MICROS_PER_DAY), timestamp.rem_euclid(MICROS_PER_DAY))
}

/// The timestamp that lies `micros` after a date's midnight, if that is in range.
#[inline]
pub fn join(days: i64, micros: i64) -> Result<i64> {
    checked_timestamp(i128::from(days) * i128::from(MICROS_PER_DAY) + i128::from(micros))
}

#[inline]
pub fn is_finite_date(date: i32) -> bool {
    date != i32::MIN && date != i32::MAX
}

#[inline]
pub fn is_finite_timestamp(timestamp: i64) -> bool {
    timestamp != i64::MIN && timestamp != i64::MAX
}

/// Refuses what is not a finite date.
#[inline]
pub fn checked_date(days: i64) -> Result<i32> {
    if (JULIAN_EPOCH_DAYS..END_DATE_DAYS).contains(&days) {
        Ok(days as i32)
    } else {
        Err(out_of_range("date"))
    }
}

/// Refuses what is not a finite timestamp.
#[inline]
pub fn checked_timestamp(micros: i128) -> Result<i64> {
    const RANGE: std::ops::Range<i64> =
        JULIAN_EPOCH_DAYS * MICROS_PER_DAY..END_TIMESTAMP_DAYS * MICROS_PER_DAY;
    i64::try_from(micros)
        .ok()
        .filter(|micros| RANGE.contains(micros))
        .ok_or_else(|| out_of_range("timestamp"))
}

/// The error "`what` out of range".
pub fn out_of_range(what: &str) -> Error {
    Error::new(SqlState::DATETIME_FIELD_OVERFLOW, format!("{what} out of range"))
}

/// The instant at which a date begins in `zone`. Infinities are kept.
pub(crate) fn midnight(date: i32, zone: &Zone) -> Result<i64> {
    match date {
        i32::MIN => Ok(i64::MIN),
        i32::MAX => Ok(i64::MAX),
        _ => join(date.into(), 0).and_then(|local| zone.to_utc(local)).map_err(|_| {
            Error::new(SqlState::DATETIME_FIELD_OVERFLOW, "date out of range for timestamp")
        }),
    }
}

/// As [`midnight`], for a result that is only compared, and so may be out of range.
pub(crate) fn compared_midnight(date: i32, zone: &Zone) -> i64 {
    match date {
        i32::MIN => i64::MIN,
        i32::MAX => i64::MAX,
        _ if i64::from(date) >= END_TIMESTAMP_DAYS => i64::MAX - 1,
        _ => compared_instant(i64::from(date) * MICROS_PER_DAY, zone),
    }
}

/// The same for [`Zone::to_utc`].
pub(crate) fn compared_instant(local: i64, zone: &Zone) -> i64 {
    if !is_finite_timestamp(local) {
        return local;
    }
    let (days, micros) = split(local);
    local - i64::from(zone.offset_on(days, micros)) * MICROS_PER_SECOND
}

/// The date in `zone` at an instant. Infinities are kept.
pub(crate) fn date_at(timestamp: i64, zone: &Zone) -> Result<i32> {
    match timestamp {
        i64::MIN => Ok(i32::MIN),
        i64::MAX => Ok(i32::MAX),
        _ => checked_date(split(zone.wall_clock(timestamp)).0),
    }
}

/// Adds the months and then the days on the wall clock of `zone`, and then the elapsed time. A day
/// that the new month lacks becomes its last. A `timestamp` without a zone takes [`Zone::UTC`].
pub fn add_interval(mut timestamp: i64, interval: Interval, zone: &Zone) -> Result<i64> {
    if !is_finite_timestamp(timestamp) {
        return Ok(timestamp);
    }
    if interval.months != 0 {
        let (days, micros) = split(zone.wall_clock(timestamp));
        let date = Date::from_days(days);
        let months = date.year * 12 + date.month - 1 + i64::from(interval.months);
        let (year, month) = (months.div_euclid(12), months.rem_euclid(12) + 1);
        let date = Date { year, month, day: date.day.min(days_in_month(year, month)) };
        timestamp = zone.instant(date.to_days(), micros)?;
    }
    if interval.days != 0 {
        let (days, micros) = split(zone.wall_clock(timestamp));
        timestamp = zone.instant(days + i64::from(interval.days), micros)?;
    }
    checked_timestamp(i128::from(timestamp) + i128::from(interval.micros))
}

/// Keeps `digits` digits of a second, rounding half away from zero. `None` on overflow.
#[inline]
pub(crate) fn round_micros(micros: i64, digits: u8) -> Option<i64> {
    let unit = 10_i64.pow(6_u32.saturating_sub(digits.into()));
    Some(micros.checked_add(micros.signum() * (unit / 2))? / unit * unit)
}
