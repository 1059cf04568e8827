//! `time with time zone`: a time of day and a fixed offset.

use serde::{Deserialize, Serialize};

use super::calendar::{self, MICROS_PER_DAY, MICROS_PER_SECOND};
use super::format;
use crate::{Error, Result, SqlState, Zone};

/// An offset is less than this.
const OFFSET_LIMIT_SECONDS: u32 = 16 * 3600;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TimeTz {
    /// Since midnight, on the wall clock.
    pub micros: i64,
    /// Seconds east of Greenwich.
    pub offset: i32,
}

impl TimeTz {
    /// The cast from `time`, which takes the offset that the zone has at that time today.
    pub(in crate::value) fn from_time(micros: i64, session: &Zone) -> Self {
        Self { micros, offset: session.offset_on(session.today().unwrap_or(0), micros) }
    }

    /// The same moment on a clock with another offset.
    pub fn at_offset(self, offset: i32) -> Self {
        let shift = (i64::from(offset) - i64::from(self.offset)) * MICROS_PER_SECOND;
        Self { offset, ..self.plus(shift) }
    }

    /// It goes round at midnight.
    pub(crate) fn plus(self, micros: i64) -> Self {
        Self { micros: (self.micros + micros % MICROS_PER_DAY).rem_euclid(MICROS_PER_DAY), ..self }
    }

    /// Microseconds since midnight in Greenwich, which may be those of the day before or after.
    pub fn utc_micros(self) -> i64 {
        self.micros - i64::from(self.offset) * MICROS_PER_SECOND
    }

    /// The cast from a finite `timestamptz`.
    pub(in crate::value) fn at(instant: i64, zone: &Zone) -> Self {
        let (_, micros) = calendar::split(zone.wall_clock(instant));
        Self { micros, offset: zone.offset_at(instant) }
    }

    pub(in crate::value) fn write_text(self, out: &mut Vec<u8>) {
        format::write_clock(self.micros.unsigned_abs(), out);
        format::write_offset(self.offset, out);
    }

    /// The protocol counts the offset westwards.
    pub(in crate::value) fn from_binary(micros: i64, west: i32) -> Result<Self> {
        if !(0..=MICROS_PER_DAY).contains(&micros) {
            return Err(calendar::out_of_range("time"));
        }
        if west.unsigned_abs() >= OFFSET_LIMIT_SECONDS {
            let message = "time zone displacement out of range";
            return Err(Error::new(SqlState::INVALID_TIME_ZONE_DISPLACEMENT_VALUE, message));
        }
        Ok(Self { micros, offset: -west })
    }

    /// The stored form, a file format. It sorts by the time in UTC, and then from east to west.
    pub(in crate::value) fn to_stored(self) -> [u8; 12] {
        let utc = self.utc_micros();
        let mut stored = [0; 12];
        stored[..8].copy_from_slice(&(utc ^ i64::MIN).to_be_bytes());
        stored[8..].copy_from_slice(&(-self.offset ^ i32::MIN).to_be_bytes());
        stored
    }

    pub(in crate::value) fn from_stored(utc: [u8; 8], west: [u8; 4]) -> Self {
        let offset = -(i32::from_be_bytes(west) ^ i32::MIN);
        let utc = i64::from_be_bytes(utc) ^ i64::MIN;
        Self { micros: utc + i64::from(offset) * MICROS_PER_SECOND, offset }
    }
}
