//! `extract`, which gives an exact `numeric`, and `date_part`, which gives a float.

use crescando_storage::Type::{self, Date, Float8, Text};
use crescando_storage::calendar::{
    self, MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, UNIX_EPOCH_DAYS,
};
use crescando_storage::{Interval, Numeric, Result, Value, Zone};

use super::wall_clock::{Field, WallClock, skip_zero, unfit_unit};
use crate::functions::definition::{
    Call, Definition, INTERVAL, NUMERIC, TIME, TIMESTAMP, TIMESTAMPTZ, TIMETZ, function,
};

const SECONDS_PER_DAY: i64 = 86_400;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("extract", &[Text, Date], NUMERIC, |c| part(c, &c.values[1], Date)?.exact()),
    function("extract", &[Text, TIME], NUMERIC, |c| part(c, &c.values[1], TIME)?.exact()),
    function("extract", &[Text, TIMETZ], NUMERIC, |c| part(c, &c.values[1], TIMETZ)?.exact()),
    function("extract", &[Text, TIMESTAMP], NUMERIC, |c| part(c, &c.values[1], TIMESTAMP)?.exact()),
    function("extract", &[Text, TIMESTAMPTZ], NUMERIC, |c| {
        part(c, &c.values[1], TIMESTAMPTZ)?.exact()
    })
    .stable(),
    function("extract", &[Text, INTERVAL], NUMERIC, |c| part(c, &c.values[1], INTERVAL)?.exact()),
    function("date_part", &[Text, Date], Float8, |c| {
        Ok(part(c, &c.values[1].clone().cast(TIMESTAMP, false, &Zone::UTC)?, TIMESTAMP)?.float())
    }),
    function("date_part", &[Text, TIME], Float8, |c| Ok(part(c, &c.values[1], TIME)?.float())),
    function("date_part", &[Text, TIMETZ], Float8, |c| Ok(part(c, &c.values[1], TIMETZ)?.float())),
    function("date_part", &[Text, TIMESTAMP], Float8, |c| {
        Ok(part(c, &c.values[1], TIMESTAMP)?.float())
    }),
    function("date_part", &[Text, TIMESTAMPTZ], Float8, |c| {
        Ok(part(c, &c.values[1], TIMESTAMPTZ)?.float())
    })
    .stable(),
    function("date_part", &[Text, INTERVAL], Float8, |c| {
        Ok(part(c, &c.values[1], INTERVAL)?.float())
    }),
];

/// A field's value. Fractions keep their parts, since a float's last digit depends on how they add up.
enum Part {
    Null,
    Infinite {
        negative: bool,
    },
    Whole(i64),
    /// Microseconds within a minute, to be shown with this many digits after the point.
    Seconds(i64, u16),
    /// Microseconds, and the seconds of an interval's years, months and days.
    Epoch(i128, [i64; 3]),
    Julian(WallClock),
}

impl Part {
    fn exact(self) -> Result<Value> {
        Ok(Value::Numeric(match self {
            Self::Null => return Ok(Value::Null),
            Self::Infinite { negative: true } => Numeric::NEGATIVE_INFINITY,
            Self::Infinite { negative: false } => Numeric::INFINITY,
            Self::Whole(number) => number.into(),
            Self::Seconds(micros, scale) => Numeric::new(micros.into(), scale),
            // In the last years of its range, PostgreSQL keeps only the digits of a quotient.
            Self::Epoch(micros, [0, 0, 0]) if micros >= i64::MAX.into() => {
                Numeric::from(micros).divided_by(&1_000_000_i64.into())?.round(6)?
            }
            Self::Epoch(micros, seconds) => {
                Numeric::new(micros + i128::from(seconds.iter().sum::<i64>()) * 1_000_000, 6)
            }
            Self::Julian(clock) => Numeric::from(clock.time)
                .divided_by(&MICROS_PER_DAY.into())?
                .plus(&clock.julian_day().into())?,
        }))
    }

    fn float(self) -> Value {
        let in_units = |micros: i64, unit: f64| {
            (micros / 1_000_000) as f64 * (1e6 / unit) + (micros % 1_000_000) as f64 / unit
        };
        Value::Float8(match self {
            Self::Null => return Value::Null,
            Self::Infinite { negative: true } => f64::NEG_INFINITY,
            Self::Infinite { negative: false } => f64::INFINITY,
            Self::Whole(number) => number as f64,
            Self::Seconds(micros, scale) => in_units(micros, 10_f64.powi(scale.into())),
            Self::Epoch(micros, seconds) => {
                seconds.iter().fold(micros as f64 / 1e6, |sum, part| sum + *part as f64)
            }
            Self::Julian(clock) => {
                clock.julian_day() as f64 + in_units(clock.time, 1e6) / SECONDS_PER_DAY as f64
            }
        })
    }
}

fn part(call: Call, value: &Value, ty: Type) -> Result<Part> {
    let field = Field::parse(call.text(0), ty)?;
    let part = match *value {
        Value::Date(days) => of_date(field, days),
        Value::Time(micros) if field == Field::Epoch => Some(Part::Epoch(micros.into(), [0; 3])),
        Value::Time(micros) => of_time(field, micros),
        Value::TimeTz(time) if field == Field::Epoch => {
            Some(Part::Epoch(time.micros.into(), [(-time.offset).into(), 0, 0]))
        }
        Value::TimeTz(time) => {
            of_offset(field, time.offset.into()).or_else(|| of_time(field, time.micros))
        }
        Value::Timestamp(instant) => of_timestamp(field, instant, None),
        Value::TimestampTz(instant) => of_timestamp(field, instant, Some(&call.context.zone)),
        _ => of_interval(field, call.interval(1)),
    };
    part.ok_or_else(|| unfit_unit(call.text(0), ty))
}

fn of_time(field: Field, micros: i64) -> Option<Part> {
    Some(match field {
        Field::Microsecond => Part::Whole(micros % MICROS_PER_MINUTE),
        Field::Millisecond => Part::Seconds(micros % MICROS_PER_MINUTE, 3),
        Field::Second => Part::Seconds(micros % MICROS_PER_MINUTE, 6),
        Field::Minute => Part::Whole(micros / MICROS_PER_MINUTE % 60),
        Field::Hour => Part::Whole(micros / MICROS_PER_HOUR),
        _ => return None,
    })
}

fn of_offset(field: Field, seconds: i64) -> Option<Part> {
    Some(Part::Whole(match field {
        Field::Zone => seconds,
        Field::ZoneHour => seconds / 3600,
        Field::ZoneMinute => seconds / 60 % 60,
        _ => return None,
    }))
}

fn of_calendar(field: Field, clock: WallClock) -> Option<Part> {
    Some(Part::Whole(match field {
        Field::Day => clock.date.day,
        Field::Week => clock.iso_week().1,
        Field::Month => clock.date.month,
        Field::Quarter => clock.quarter(),
        Field::Year => skip_zero(clock.date.year),
        Field::Decade => clock.date.year.div_euclid(10),
        Field::Century => clock.period(100),
        Field::Millennium => clock.period(1000),
        Field::Weekday => calendar::weekday(clock.days),
        Field::IsoWeekday => clock.iso_weekday(),
        Field::DayOfYear => clock.day_of_year(),
        Field::IsoYear => skip_zero(clock.iso_week().0),
        _ => return None,
    }))
}

/// A field that grows with time is infinite, and one that goes round is NULL.
fn of_infinity(field: Field, negative: bool) -> Part {
    use Field::{Century, Decade, Epoch, IsoYear, Julian, Millennium, Year};
    let grows = matches!(field, Year | Decade | Century | Millennium | IsoYear | Julian | Epoch);
    if grows { Part::Infinite { negative } } else { Part::Null }
}

fn of_date(field: Field, days: i32) -> Option<Part> {
    let clock = WallClock::at_midnight(days.into());
    let part = match field {
        Field::Julian => Part::Whole(clock.julian_day()),
        Field::Epoch => Part::Whole((clock.days - UNIX_EPOCH_DAYS) * SECONDS_PER_DAY),
        _ => of_calendar(field, clock)?,
    };
    Some(if calendar::is_finite_date(days) { part } else { of_infinity(field, days < 0) })
}

fn of_timestamp(field: Field, instant: i64, zone: Option<&Zone>) -> Option<Part> {
    if !calendar::is_finite_timestamp(instant) {
        return Some(of_infinity(field, instant < 0));
    }
    let clock = WallClock::at(instant, zone.unwrap_or(&Zone::UTC));
    match field {
        Field::Zone | Field::ZoneHour | Field::ZoneMinute => {
            zone.and(of_offset(field, clock.offset))
        }
        Field::Julian => Some(Part::Julian(clock)),
        Field::Epoch => Some(Part::Epoch(
            i128::from(instant) - i128::from(UNIX_EPOCH_DAYS * MICROS_PER_DAY),
            [0; 3],
        )),
        _ => of_time(field, clock.time).or_else(|| of_calendar(field, clock)),
    }
}

fn of_interval(field: Field, interval: Interval) -> Option<Part> {
    let (years, months, days) =
        (i64::from(interval.months / 12), i64::from(interval.months % 12), interval.days.into());
    Some(Part::Whole(match field {
        Field::Day => days,
        Field::Month => months,
        Field::Quarter => months / 3 + 1,
        Field::Year => years,
        Field::Decade => years / 10,
        Field::Century => years / 100,
        Field::Millennium => years / 1000,
        // A year counts as 365.25 days, and a month beyond the years as 30.
        Field::Epoch => {
            let seconds = [
                years * 1461 * SECONDS_PER_DAY / 4,
                months * 30 * SECONDS_PER_DAY,
                days * SECONDS_PER_DAY,
            ];
            return Some(Part::Epoch(interval.micros.into(), seconds));
        }
        _ => return of_time(field, interval.micros),
    }))
}
