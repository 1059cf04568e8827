//! What an interval type may declare: its fields, as in `day to second`, and a second's digits.
//!
//! Both share the one byte of [`Type::Interval`]. Only the last field has an effect on values: all
//! that is finer is cut off, and a bare number in input counts in it.

use std::fmt;

use super::calendar::{MICROS_PER_HOUR, MICROS_PER_MINUTE, out_of_range, round_micros};
use crate::{Interval, Result, Type};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Field {
    Year,
    Month,
    Day,
    Hour,
    Minute,
    Second,
}

use Field::{Day, Hour, Minute, Month, Second, Year};

/// Each spelling, with its last field and its bits in PostgreSQL's modifier. The places in this
/// list are part of the file format.
const RANGES: [(&str, Field, i32); 14] = [
    ("", Second, 0x7FFF),
    ("year", Year, 0x0004),
    ("month", Month, 0x0002),
    ("day", Day, 0x0008),
    ("hour", Hour, 0x0400),
    ("minute", Minute, 0x0800),
    ("second", Second, 0x1000),
    ("year to month", Month, 0x0006),
    ("day to hour", Hour, 0x0408),
    ("day to minute", Minute, 0x0C08),
    ("day to second", Second, 0x1C08),
    ("hour to minute", Minute, 0x0C00),
    ("hour to second", Second, 0x1C00),
    ("minute to second", Second, 0x1800),
];

/// The low bits of the byte hold the digits, and the others a place in [`RANGES`].
const DIGIT_BITS: u8 = 3;
const NO_DIGITS: u8 = (1 << DIGIT_BITS) - 1;
const MAX_DIGITS: u8 = 6;

impl Type {
    /// The type `interval fields(digits)`, if SQL has such `fields`. They are in lower case, and
    /// empty for all.
    pub fn interval(fields: &str, digits: Option<u8>) -> Option<Type> {
        let range = RANGES.iter().position(|(name, ..)| *name == fields)? as u8;
        let packed = range << DIGIT_BITS | digits.map_or(NO_DIGITS, |given| given.min(MAX_DIGITS));
        Some(Type::Interval(Some(packed).filter(|packed| *packed != NO_DIGITS)))
    }
}

/// The byte of a [`Type::Interval`], unpacked.
#[derive(Clone, Copy)]
pub(in crate::value) struct IntervalModifier {
    fields: &'static str,
    pub(super) last: Field,
    bits: i32,
    digits: Option<u8>,
}

impl IntervalModifier {
    pub const fn new(packed: Option<u8>) -> Self {
        let packed = if let Some(packed) = packed { packed } else { NO_DIGITS };
        let range = (packed >> DIGIT_BITS) as usize;
        let (fields, last, bits) = RANGES[if range < RANGES.len() { range } else { 0 }];
        let digits = if packed & NO_DIGITS == NO_DIGITS { None } else { Some(packed & NO_DIGITS) };
        Self { fields, last, bits, digits }
    }

    /// As in `pg_attribute.atttypmod`.
    pub const fn number(self) -> i32 {
        self.bits << 16 | if let Some(digits) = self.digits { digits as i32 } else { 0xFFFF }
    }

    /// The byte whose [`Self::number`] this is.
    pub const fn pack(number: i32) -> u8 {
        let mut range = RANGES.len() - 1;
        while range > 0 && RANGES[range].2 != number >> 16 {
            range -= 1;
        }
        (range as u8) << DIGIT_BITS | number as u8 & NO_DIGITS
    }

    /// Whether `12:34` in input means minutes and seconds.
    pub(super) fn is_minute_to_second(self) -> bool {
        self.fields == "minute to second"
    }

    pub fn apply(self, Interval { months, days, micros }: Interval) -> Result<Interval> {
        Ok(Interval {
            months: if self.last == Year { months - months % 12 } else { months },
            days: if self.last < Day { 0 } else { days },
            micros: match self.last {
                Year | Month | Day => 0,
                Hour => micros - micros % MICROS_PER_HOUR,
                Minute => micros - micros % MICROS_PER_MINUTE,
                Second => round_micros(micros, self.digits.unwrap_or(MAX_DIGITS))
                    .ok_or_else(|| out_of_range("interval"))?,
            },
        })
    }
}

/// What follows the word `interval` in the type's name.
impl fmt::Display for IntervalModifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.fields.is_empty() {
            write!(f, " {}", self.fields)?;
        }
        self.digits.map_or(Ok(()), |digits| write!(f, "({digits})"))
    }
}
