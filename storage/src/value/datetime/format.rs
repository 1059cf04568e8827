//! Output in PostgreSQL's default styles: `ISO` for dates and times, `postgres` for intervals.

use super::calendar::{Date, MICROS_PER_SECOND, split};
use crate::value::integer::{write_padded, write_text};
use crate::{Interval, Zone};

pub(in crate::value) fn write_date(date: i32, out: &mut Vec<u8>) {
    match date {
        i32::MIN => out.extend_from_slice(b"-infinity"),
        i32::MAX => out.extend_from_slice(b"infinity"),
        _ => write_day(date.into(), out, |_| {}),
    }
}

/// With a zone, writes the time there and its offset.
pub(in crate::value) fn write_timestamp(timestamp: i64, zone: Option<&Zone>, out: &mut Vec<u8>) {
    match timestamp {
        i64::MIN => out.extend_from_slice(b"-infinity"),
        i64::MAX => out.extend_from_slice(b"infinity"),
        _ => {
            let offset = zone.map(|zone| zone.offset_at(timestamp));
            let (days, micros) =
                split(timestamp.saturating_add(i64::from(offset.unwrap_or(0)) * MICROS_PER_SECOND));
            write_day(days, out, |out| {
                out.push(b' ');
                write_clock(micros.unsigned_abs(), out);
                if let Some(offset) = offset {
                    write_offset(offset, out);
                }
            });
        }
    }
}

/// The era comes last, after whatever `write_time` adds.
#[inline]
fn write_day(days: i64, out: &mut Vec<u8>, write_time: impl FnOnce(&mut Vec<u8>)) {
    let Date { year, month, day } = Date::from_days(days);
    write_padded(if year > 0 { year } else { 1 - year }, 4, out);
    write_field(b'-', month, out);
    write_field(b'-', day, out);
    write_time(out);
    if year <= 0 {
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
    let (seconds, fraction) = ((micros / 1_000_000) as i64, (micros % 1_000_000) as i64);
    write_padded(seconds / 3600, 2, out);
    write_field(b':', seconds / 60 % 60, out);
    write_field(b':', seconds % 60, out);
    if fraction != 0 {
        out.push(b'.');
        write_padded(fraction, 6, out);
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

/// Leaves out fields that are zero. A positive field shows its sign after a negative one.
pub(in crate::value) fn write_interval(interval: Interval, out: &mut Vec<u8>) {
    let mut previous = 0;
    let mut begin_field = |value: i64, out: &mut Vec<u8>| {
        if previous != 0 {
            out.push(b' ');
        }
        if value < 0 || previous < 0 {
            out.push(if value < 0 { b'-' } else { b'+' });
        }
        previous = value;
    };
    for (count, unit) in
        [(interval.months / 12, " year"), (interval.months % 12, " mon"), (interval.days, " day")]
    {
        if count != 0 {
            begin_field(count.into(), out);
            write_text(count.unsigned_abs(), out);
            out.extend_from_slice(unit.as_bytes());
            if count != 1 {
                out.push(b's');
            }
        }
    }
    if interval.micros != 0 || interval == Interval::default() {
        begin_field(interval.micros, out);
        write_clock(interval.micros.unsigned_abs(), out);
    }
}
