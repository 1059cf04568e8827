//! Intervals and their arithmetic.

use serde::{Deserialize, Serialize};

use super::calendar::{DAYS_PER_MONTH, MICROS_PER_DAY, is_finite_timestamp, out_of_range};
use crate::value::integer::division_by_zero;
use crate::{Error, Result, SqlState};

/// Months, days and time are kept apart, as neither a month nor a day has a fixed length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

impl Interval {
    /// The microseconds by which intervals are compared, taking 30 days to a month.
    #[inline]
    pub fn span(self) -> i128 {
        let days = i64::from(self.months) * i64::from(DAYS_PER_MONTH) + i64::from(self.days);
        i128::from(days) * i128::from(MICROS_PER_DAY) + i128::from(self.micros)
    }

    /// `end - start` for timestamps, in days of 24 hours and the time that is left.
    pub(crate) fn between(end: i64, start: i64) -> Result<Interval> {
        if !is_finite_timestamp(end) || !is_finite_timestamp(start) {
            return Err(Error::new(
                SqlState::DATETIME_FIELD_OVERFLOW,
                "cannot subtract infinite timestamps",
            ));
        }
        let micros = end.checked_sub(start).ok_or_else(|| out_of_range("interval"))?;
        Ok(Interval {
            months: 0,
            days: (micros / MICROS_PER_DAY) as i32,
            micros: micros % MICROS_PER_DAY,
        })
    }

    /// Refuses fields that do not fit.
    pub fn checked(months: i128, days: i128, micros: i128) -> Result<Interval> {
        match (months.try_into(), days.try_into(), micros.try_into()) {
            (Ok(months), Ok(days), Ok(micros)) => Ok(Interval { months, days, micros }),
            _ => Err(out_of_range("interval")),
        }
    }

    pub fn plus(self, other: Interval) -> Result<Interval> {
        self.combine(other, |a, b| a + b)
    }

    pub fn minus(self, other: Interval) -> Result<Interval> {
        self.combine(other, |a, b| a - b)
    }

    pub fn negated(self) -> Result<Interval> {
        Interval::default().minus(self)
    }

    pub fn times(self, factor: f64) -> Result<Interval> {
        self.scale(|field| field * factor)
    }

    pub fn divided_by(self, divisor: f64) -> Result<Interval> {
        if divisor == 0.0 { Err(division_by_zero()) } else { self.scale(|field| field / divisor) }
    }

    fn combine(self, other: Interval, op: impl Fn(i128, i128) -> i128) -> Result<Interval> {
        Interval::checked(
            op(self.months.into(), other.months.into()),
            op(self.days.into(), other.days.into()),
            op(self.micros.into(), other.micros.into()),
        )
    }

    /// A fraction of a month spills into days, and one of a day into time; nothing moves up. Each
    /// spill is rounded to six digits, so that a third of a month is 10 days and not just under.
    fn scale(self, op: impl Fn(f64) -> f64) -> Result<Interval> {
        const SECONDS_PER_DAY: f64 = 86_400.0;
        let six_digits = |x: f64| (x * 1e6).round_ties_even() / 1e6;
        let (months, days) = (op(self.months.into()), op(self.days.into()));
        let spilt_days = six_digits(months.fract() * f64::from(DAYS_PER_MONTH));
        let spilt_seconds =
            six_digits((days.fract() + spilt_days - spilt_days.trunc()) * SECONDS_PER_DAY);
        let carried_days = (spilt_seconds / SECONDS_PER_DAY).trunc();
        let micros =
            op(self.micros as f64) + (spilt_seconds - carried_days * SECONDS_PER_DAY) * 1e6;
        if !micros.is_finite() {
            return Err(out_of_range("interval"));
        }
        let days = days.trunc() + carried_days + spilt_days.trunc();
        Interval::checked(months as i128, days as i128, micros.round_ties_even() as i128)
    }
}
