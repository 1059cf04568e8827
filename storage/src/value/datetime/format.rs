//! Output of dates, times and timestamps, in each [`DateStyle`].

use super::calendar::{
    Date, MICROS_PER_HOUR, MICROS_PER_SECOND, MONTH_NAMES, WEEKDAY_NAMES, split, weekday,
};
use crate::value::integer::write_padded;
use crate::{DateOrder, DateStyle, Styles, Zone};

/// PostgreSQL cuts a zone's abbreviation to this.
const MAX_ABBREVIATION_CHARS: usize = 10;

pub(in crate::value) fn write_date(date: i32, styles: Styles, out: &mut Vec<u8>) {
    match date {
        i32::MIN => out.extend_from_slice(b"-infinity"),
        i32::MAX => out.extend_from_slice(b"infinity"),
        _ => {
            let date = Date::from_days(date.into());
            write_day(date, styles, out);
            write_era(date, out);
        }
    }
}

/// If it `has_zone`, writes the time in the session's zone, and names that.
pub(in crate::value) fn write_timestamp(
    timestamp: i64,
    has_zone: bool,
    session: &Zone,
    out: &mut Vec<u8>,
) {
    match timestamp {
        i64::MIN => return out.extend_from_slice(b"-infinity"),
        i64::MAX => return out.extend_from_slice(b"infinity"),
        _ => {}
    }
    let offset = if has_zone { session.offset_at(timestamp) } else { 0 };
    let (days, micros) = split(timestamp.saturating_add(i64::from(offset) * MICROS_PER_SECOND));
    let (date, styles) = (Date::from_days(days), session.styles);
    if styles.date == DateStyle::Postgres {
        write_with_names(days, micros, styles.order, out);
    } else {
        write_day(date, styles, out);
        out.push(b' ');
        write_clock(micros.unsigned_abs(), out);
    }
    if has_zone && styles.date == DateStyle::Iso {
        write_offset(offset, out);
    } else if has_zone {
        let name: String =
            session.abbreviation_at(timestamp).chars().take(MAX_ABBREVIATION_CHARS).collect();
        out.push(b' ');
        out.extend_from_slice(name.as_bytes());
    }
    write_era(date, out);
}

#[inline]
fn write_day(date: Date, styles: Styles, out: &mut Vec<u8>) {
    let (separator, day_is_first) = match styles.date {
        DateStyle::Iso => {
            write_year(date, out);
            write_field(b'-', date.month, out);
            return write_field(b'-', date.day, out);
        }
        DateStyle::Sql => (b'/', styles.order == DateOrder::Dmy),
        DateStyle::Postgres => (b'-', styles.order == DateOrder::Dmy),
        DateStyle::German => (b'.', true),
    };
    let (first, second) =
        if day_is_first { (date.day, date.month) } else { (date.month, date.day) };
    write_padded(first, 2, out);
    write_field(separator, second, out);
    out.push(separator);
    write_year(date, out);
}

fn write_with_names(days: i64, micros: i64, order: DateOrder, out: &mut Vec<u8>) {
    let date @ Date { month, day, .. } = Date::from_days(days);
    let (weekday, month) =
        (&WEEKDAY_NAMES[weekday(days) as usize][..3], &MONTH_NAMES[month as usize - 1][..3]);
    let words = match order {
        DateOrder::Dmy => format!("{weekday} {day:02} {month} "),
        _ => format!("{weekday} {month} {day:02} "),
    };
    out.extend_from_slice(words.as_bytes());
    write_clock(micros.unsigned_abs(), out);
    out.push(b' ');
    write_year(date, out);
}

#[inline]
fn write_year(Date { year, .. }: Date, out: &mut Vec<u8>) {
    write_padded(if year > 0 { year } else { 1 - year }, 4, out);
}

#[inline]
fn write_era(date: Date, out: &mut Vec<u8>) {
    if date.year <= 0 {
        out.extend_from_slice(b" BC");
    }
}

#[inline]
fn write_field(separator: u8, two_digits: i64, out: &mut Vec<u8>) {
    let two_digits = two_digits as u8;
    out.extend_from_slice(&[separator, b'0' + two_digits / 10, b'0' + two_digits % 10]);
}

/// Writes hours, minutes, seconds and as much of a fraction as is not zero.
pub(in crate::value) fn write_clock(micros: u64, out: &mut Vec<u8>) {
    let hour = MICROS_PER_HOUR.unsigned_abs();
    write_padded((micros / hour) as i64, 2, out);
    write_past_hour((micros % hour) as i64, out);
}

#[inline]
pub(super) fn write_past_hour(micros: i64, out: &mut Vec<u8>) {
    let seconds = micros / MICROS_PER_SECOND;
    write_field(b':', seconds / 60, out);
    write_field(b':', seconds % 60, out);
    write_fraction(micros % MICROS_PER_SECOND, out);
}

#[inline]
pub(super) fn write_fraction(micros: i64, out: &mut Vec<u8>) {
    if micros != 0 {
        out.push(b'.');
        write_padded(micros, 6, out);
        while out.pop_if(|digit| *digit == b'0').is_some() {}
    }
}

pub(super) fn write_offset(seconds_east: i32, out: &mut Vec<u8>) {
    let seconds = i64::from(seconds_east).abs();
    out.push(if seconds_east < 0 { b'-' } else { b'+' });
    write_padded(seconds / 3600, 2, out);
    if seconds % 3600 != 0 {
        write_field(b':', seconds / 60 % 60, out);
    }
    if seconds % 60 != 0 {
        write_field(b':', seconds % 60, out);
    }
}
