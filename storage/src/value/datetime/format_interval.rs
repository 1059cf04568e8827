//! Output of intervals, in each [`IntervalStyle`].

use super::calendar::{MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND};
use super::format::{write_clock, write_fraction, write_past_hour};
use crate::value::integer::write_text;
use crate::{Interval, IntervalStyle};

pub(in crate::value) fn write_interval(
    interval: Interval,
    style: IntervalStyle,
    out: &mut Vec<u8>,
) {
    match style {
        IntervalStyle::Postgres => postgres(interval, out),
        IntervalStyle::PostgresVerbose => verbose(interval, out),
        IntervalStyle::SqlStandard => sql_standard(interval, out),
        IntervalStyle::Iso8601 => iso_8601(interval, out),
    }
}

/// Years, months, days, hours and minutes, and then the microseconds past the minute.
fn fields(Interval { months, days, micros }: Interval) -> ([i64; 5], i64) {
    let (months, minutes) = (i64::from(months), micros / MICROS_PER_MINUTE);
    (
        [months / 12, months % 12, days.into(), minutes / 60, minutes % 60],
        micros % MICROS_PER_MINUTE,
    )
}

fn write_count(count: i64, unit: &str, out: &mut Vec<u8>) {
    write_text(count, out);
    out.extend_from_slice(unit.as_bytes());
    if count != 1 {
        out.push(b's');
    }
}

fn write_seconds(micros: i64, out: &mut Vec<u8>) {
    if micros < 0 {
        out.push(b'-');
    }
    write_text(micros.abs() / MICROS_PER_SECOND, out);
    write_fraction(micros.abs() % MICROS_PER_SECOND, out);
}

/// Leaves out fields that are zero. A positive field shows its sign after a negative one.
fn postgres(interval: Interval, out: &mut Vec<u8>) {
    let mut previous = 0;
    let mut begin_field = |value: i64, out: &mut Vec<u8>| {
        if previous != 0 {
            out.push(b' ');
        }
        if previous < 0 && value > 0 {
            out.push(b'+');
        }
        previous = value;
    };
    for (count, unit) in fields(interval).0.into_iter().zip([" year", " mon", " day"]) {
        if count != 0 {
            begin_field(count, out);
            write_count(count, unit, out);
        }
    }
    if interval.micros != 0 || interval == Interval::default() {
        begin_field(interval.micros, out);
        if interval.micros < 0 {
            out.push(b'-');
        }
        write_clock(interval.micros.unsigned_abs(), out);
    }
}

/// If the first field is negative, all change their signs and `ago` follows.
fn verbose(interval: Interval, out: &mut Vec<u8>) {
    let (counts, micros) = fields(interval);
    let sign = counts.into_iter().find(|count| *count != 0).unwrap_or(micros).signum();
    out.push(b'@');
    for (count, unit) in counts.into_iter().zip([" year", " mon", " day", " hour", " min"]) {
        if count != 0 {
            out.push(b' ');
            write_count(count * sign, unit, out);
        }
    }
    if micros != 0 {
        out.push(b' ');
        write_seconds(micros * sign, out);
        out.extend_from_slice(if micros.abs() == MICROS_PER_SECOND { b" sec" } else { b" secs" });
    }
    match sign {
        0 => out.extend_from_slice(b" 0"),
        -1 => out.extend_from_slice(b" ago"),
        _ => {}
    }
}

/// The standard has intervals of months and intervals of days and time, each with one sign. Any
/// other is written in full, with a sign on each of its three parts.
fn sql_standard(Interval { months, days, micros }: Interval, out: &mut Vec<u8>) {
    let write_months = |out: &mut Vec<u8>| {
        write_text(months.unsigned_abs() / 12, out);
        out.push(b'-');
        write_text(months.unsigned_abs() % 12, out);
    };
    let write_time = |out: &mut Vec<u8>| {
        write_text((micros / MICROS_PER_HOUR).abs(), out);
        write_past_hour((micros % MICROS_PER_HOUR).abs(), out);
    };
    let is_mixed = (months != 0 && (days != 0 || micros != 0))
        || i64::from(days.signum()) * micros.signum() < 0;
    if is_mixed {
        let sign = |is_negative| if is_negative { b'-' } else { b'+' };
        out.push(sign(months < 0));
        write_months(out);
        out.extend_from_slice(&[b' ', sign(days < 0)]);
        write_text(days.unsigned_abs(), out);
        out.extend_from_slice(&[b' ', sign(micros < 0)]);
        return write_time(out);
    }
    if months < 0 || days < 0 || micros < 0 {
        out.push(b'-');
    }
    match (months, days, micros) {
        (0, 0, 0) => out.push(b'0'),
        (0, 0, _) => write_time(out),
        (0, ..) => {
            write_text(days.unsigned_abs(), out);
            out.push(b' ');
            write_time(out);
        }
        _ => write_months(out),
    }
}

fn iso_8601(interval: Interval, out: &mut Vec<u8>) {
    let (counts, micros) = fields(interval);
    let write_half = |counts: &[i64], letters: &[u8], out: &mut Vec<u8>| {
        for (count, letter) in counts.iter().zip(letters).filter(|(count, _)| **count != 0) {
            write_text(*count, out);
            out.push(*letter);
        }
    };
    let is_zero = interval == Interval::default();
    out.push(b'P');
    write_half(&counts[..3], b"YMD", out);
    if interval.micros != 0 || is_zero {
        out.push(b'T');
        write_half(&counts[3..], b"HM", out);
    }
    if micros != 0 || is_zero {
        write_seconds(micros, out);
        out.push(b'S');
    }
}
