//! Functions that build, round and shift dates, timestamps and intervals.

use crescando_storage::Type::{self, Bool, Float8, Int4, Text};
use crescando_storage::calendar::{
    self, DAYS_PER_MONTH, Date, MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE,
    MICROS_PER_SECOND, UNIX_EPOCH_DAYS, checked_timestamp, is_finite_timestamp, out_of_range,
};
use crescando_storage::{Error, Interval, Result, SqlState, Value, Zone};

use super::wall_clock::{Field, WallClock, unfit_unit, unknown_unit};
use crate::functions::definition::{
    Call, Definition, INTERVAL, TIME, TIMESTAMP, TIMESTAMPTZ, TIMETZ, function,
};
use crate::functions::invalid_parameter;

const FIELD_NAMES: &[&str] = &["year", "month", "mday", "hour", "min", "sec", "timezone"];

pub(super) static FUNCTIONS: &[Definition] = &[
    function("date_trunc", &[Text, TIMESTAMP], TIMESTAMP, |c| {
        truncate(c, TIMESTAMP, &Zone::UTC).map(Value::Timestamp)
    }),
    function("date_trunc", &[Text, TIMESTAMPTZ], TIMESTAMPTZ, |c| {
        truncate(c, TIMESTAMPTZ, &c.context.zone).map(Value::TimestampTz)
    })
    .stable(),
    function("date_trunc", &[Text, TIMESTAMPTZ, Text], TIMESTAMPTZ, |c| {
        truncate(c, TIMESTAMPTZ, &Zone::lookup(c.text(2))?).map(Value::TimestampTz)
    }),
    function("date_trunc", &[Text, INTERVAL], INTERVAL, truncate_interval),
    function("date_bin", &[INTERVAL, TIMESTAMP, TIMESTAMP], TIMESTAMP, |c| {
        bin(c).map(Value::Timestamp)
    }),
    function("date_bin", &[INTERVAL, TIMESTAMPTZ, TIMESTAMPTZ], TIMESTAMPTZ, |c| {
        bin(c).map(Value::TimestampTz)
    }),
    function("age", &[TIMESTAMP, TIMESTAMP], INTERVAL, |c| {
        age(c.micros(0), c.micros(1), &Zone::UTC)
    }),
    function("age", &[TIMESTAMPTZ, TIMESTAMPTZ], INTERVAL, |c| {
        age(c.micros(0), c.micros(1), &c.context.zone)
    })
    .stable(),
    function("age", &[TIMESTAMP], INTERVAL, |c| age(today(c), c.micros(0), &Zone::UTC)).stable(),
    function("age", &[TIMESTAMPTZ], INTERVAL, |c| {
        age(c.context.zone.to_utc(today(c))?, c.micros(0), &c.context.zone)
    })
    .stable(),
    function("timezone", &[Text, TIMESTAMP], TIMESTAMPTZ, |c| {
        zone(c)?.to_utc(c.micros(1)).map(Value::TimestampTz)
    }),
    function("timezone", &[Text, TIMESTAMPTZ], TIMESTAMP, |c| {
        zone(c)?.to_local(c.micros(1)).map(Value::Timestamp)
    }),
    function("timezone", &[INTERVAL, TIMESTAMP], TIMESTAMPTZ, |c| {
        zone(c)?.to_utc(c.micros(1)).map(Value::TimestampTz)
    }),
    function("timezone", &[INTERVAL, TIMESTAMPTZ], TIMESTAMP, |c| {
        zone(c)?.to_local(c.micros(1)).map(Value::Timestamp)
    }),
    function("timezone", &[Text, TIMETZ], TIMETZ, time_in_zone).stable(),
    function("timezone", &[INTERVAL, TIMETZ], TIMETZ, time_in_zone),
    function("isfinite", &[Type::Date], Bool, |c| {
        Ok(Value::Bool(matches!(c.values[0], Value::Date(days) if calendar::is_finite_date(days))))
    }),
    function("isfinite", &[TIMESTAMP], Bool, |c| Ok(Value::Bool(is_finite_timestamp(c.micros(0))))),
    function("isfinite", &[TIMESTAMPTZ], Bool, |c| {
        Ok(Value::Bool(is_finite_timestamp(c.micros(0))))
    }),
    function("isfinite", &[INTERVAL], Bool, |_| Ok(Value::Bool(true))),
    function("to_timestamp", &[Float8], TIMESTAMPTZ, |c| {
        from_epoch(c.float(0)).map(Value::TimestampTz)
    }),
    function("make_date", &[Int4, Int4, Int4], Type::Date, |c| {
        calendar::checked_date(days(c)?).map(Value::Date)
    })
    .named(&["year", "month", "day"]),
    function("make_time", &[Int4, Int4, Float8], TIME, |c| time(c, 0).map(Value::Time))
        .named(&["hour", "min", "sec"]),
    function("make_timestamp", &[Int4, Int4, Int4, Int4, Int4, Float8], TIMESTAMP, |c| {
        local(c).map(Value::Timestamp)
    })
    .named(FIELD_NAMES.split_at(6).0),
    function("make_timestamptz", &[Int4, Int4, Int4, Int4, Int4, Float8], TIMESTAMPTZ, |c| {
        c.context.zone.to_utc(local(c)?).map(Value::TimestampTz)
    })
    .named(FIELD_NAMES.split_at(6).0)
    .stable(),
    function(
        "make_timestamptz",
        &[Int4, Int4, Int4, Int4, Int4, Float8, Text],
        TIMESTAMPTZ,
        in_named_zone,
    )
    .named(FIELD_NAMES),
    function(
        "make_interval",
        &[Int4, Int4, Int4, Int4, Int4, Int4, Float8],
        INTERVAL,
        make_interval,
    )
    .named(&["years", "months", "weeks", "days", "hours", "mins", "secs"])
    .defaults(&["0"; 7]),
    function("justify_hours", &[INTERVAL], INTERVAL, |c| {
        let Interval { months, days, micros } = c.interval(0);
        let (days, micros) = carry(days.into(), micros.into(), MICROS_PER_DAY);
        interval(months.into(), days, micros)
    }),
    function("justify_days", &[INTERVAL], INTERVAL, |c| {
        let Interval { months, days, micros } = c.interval(0);
        let (months, days) = carry(months.into(), days.into(), DAYS_PER_MONTH.into());
        interval(months, days, micros.into())
    }),
    function("justify_interval", &[INTERVAL], INTERVAL, |c| {
        let (days, micros) = carry(0, c.interval(0).span(), MICROS_PER_DAY);
        let (months, days) = carry(0, days, DAYS_PER_MONTH.into());
        interval(months, days, micros)
    }),
];

fn overflow(message: impl Into<String>) -> Error {
    Error::new(SqlState::DATETIME_FIELD_OVERFLOW, message)
}

fn interval(months: i128, days: i128, micros: i128) -> Result<Value> {
    Interval::checked(months, days, micros).map(Value::Interval)
}

/// Moves whole units from the small field to the large one, and gives both the same sign.
fn carry(large: i128, small: i128, unit: i64) -> (i128, i128) {
    let total = large * i128::from(unit) + small;
    (total / i128::from(unit), total % i128::from(unit))
}

/// The field that `date_trunc` is asked for, which must be a period.
fn period(call: Call, ty: Type) -> Result<Field> {
    match Field::parse(call.text(0), ty)? {
        field if field <= Field::Millennium => Ok(field),
        Field::Zone | Field::ZoneHour | Field::ZoneMinute => Err(unfit_unit(call.text(0), ty)),
        _ => Err(unknown_unit(call.text(0), ty)),
    }
}

/// The microseconds in a period shorter than a day.
fn fixed_length(field: Field) -> Option<i64> {
    [1, 1000, MICROS_PER_SECOND, MICROS_PER_MINUTE, MICROS_PER_HOUR].get(field as usize).copied()
}

fn truncate(call: Call, ty: Type, zone: &Zone) -> Result<i64> {
    let instant = call.micros(1);
    if !is_finite_timestamp(instant) {
        return Ok(instant);
    }
    let (field, clock) = (period(call, ty)?, WallClock::at(instant, zone));
    // Within a day the offset stays, so that an hour which the clocks repeat remains two hours.
    if let Some(length) = fixed_length(field) {
        return checked_timestamp((instant - clock.time % length).into());
    }
    let first_of = |year, month| Date { year, month, day: 1 }.to_days();
    let year = clock.date.year;
    let days = match field {
        Field::Week => clock.days + 1 - clock.iso_weekday(),
        Field::Month => first_of(year, clock.date.month),
        Field::Quarter => first_of(year, clock.quarter() * 3 - 2),
        Field::Year => first_of(year, 1),
        Field::Decade => first_of(year - year.rem_euclid(10), 1),
        Field::Century => first_of(year - (year - 1).rem_euclid(100), 1),
        Field::Millennium => first_of(year - (year - 1).rem_euclid(1000), 1),
        _ => clock.days,
    };
    zone.to_utc(calendar::join(days, 0)?)
}

fn truncate_interval(call: Call) -> Result<Value> {
    let (field, whole) = (period(call, INTERVAL)?, call.interval(1));
    let in_months =
        |length: i32| Interval { months: whole.months - whole.months % length, days: 0, micros: 0 };
    Ok(Value::Interval(match field {
        Field::Week => return Err(unfit_unit(call.text(0), INTERVAL)),
        Field::Month => in_months(1),
        Field::Quarter => in_months(3),
        Field::Year => in_months(12),
        Field::Decade => in_months(120),
        Field::Century => in_months(1200),
        Field::Millennium => in_months(12_000),
        _ => Interval {
            micros: fixed_length(field).map_or(0, |length| whole.micros / length * length),
            ..whole
        },
    }))
}

fn bin(call: Call) -> Result<i64> {
    let (stride, instant, origin) = (call.interval(0), call.micros(1), call.micros(2));
    if !is_finite_timestamp(instant) {
        return Ok(instant);
    }
    if !is_finite_timestamp(origin) {
        return Err(out_of_range("origin"));
    }
    if stride.months != 0 {
        let message = "timestamps cannot be binned into intervals containing months or years";
        return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
    }
    let length = i64::try_from(stride.span()).map_err(|_| out_of_range("interval"))?;
    if length <= 0 {
        return Err(overflow("stride must be greater than zero"));
    }
    let since_origin = instant.checked_sub(origin).ok_or_else(|| out_of_range("interval"))?;
    checked_timestamp(i128::from(instant) - i128::from(since_origin.rem_euclid(length)))
}

/// The last midnight on the session's clock, as a `timestamp`.
fn today(call: Call) -> i64 {
    WallClock::at(call.context.now, &call.context.zone).days * MICROS_PER_DAY
}

/// Subtracts field by field. A borrowed month has the days of the earlier timestamp's month.
fn age(end: i64, start: i64, zone: &Zone) -> Result<Value> {
    if !is_finite_timestamp(end) || !is_finite_timestamp(start) {
        return Err(out_of_range("timestamp"));
    }
    let (earlier, later) =
        (WallClock::at(start.min(end), zone), WallClock::at(start.max(end), zone));
    let time = later.time - earlier.time;
    let days = later.date.day - earlier.date.day + time.div_euclid(MICROS_PER_DAY);
    let month_length = calendar::days_in_month(earlier.date.year, earlier.date.month);
    let months = (later.date.year - earlier.date.year) * 12 + later.date.month - earlier.date.month;
    let (months, days) = if days < 0 { (months - 1, days + month_length) } else { (months, days) };
    let signed = |field: i64| i128::from(if end < start { -field } else { field });
    interval(signed(months), signed(days), signed(time.rem_euclid(MICROS_PER_DAY)))
}

/// The zone of `AT TIME ZONE`.
fn zone(call: Call) -> Result<Zone> {
    match call.values[0] {
        _ if call.result != TIMETZ && !is_finite_timestamp(call.micros(1)) => Ok(Zone::UTC),
        Value::Interval(Interval { months: 0, days: 0, micros }) => {
            Zone::fixed((micros / MICROS_PER_SECOND).try_into().unwrap_or(i32::MAX))
        }
        Value::Interval(_) => {
            Err(invalid_parameter("interval time zone must not include months or days"))
        }
        _ => Zone::lookup(call.text(0)),
    }
}

/// A zone whose clocks change has the offset of the present moment.
fn time_in_zone(call: Call) -> Result<Value> {
    let Value::TimeTz(time) = call.values[1] else { unreachable!("the argument is a timetz") };
    Ok(Value::TimeTz(time.at_offset(zone(call)?.offset_at(call.context.now))))
}

fn from_epoch(seconds: f64) -> Result<i64> {
    match seconds {
        f64::INFINITY => Ok(i64::MAX),
        f64::NEG_INFINITY => Ok(i64::MIN),
        _ if seconds.is_nan() => Err(overflow("timestamp cannot be NaN")),
        _ => checked_timestamp(
            ((seconds + (UNIX_EPOCH_DAYS * 86_400) as f64) * 1e6).round_ties_even() as i128,
        ),
    }
}

/// The date of the first three arguments. A negative year is one BC.
fn days(call: Call) -> Result<i64> {
    let (year, month, day) = (call.int(0), call.int(1), call.int(2));
    let date = Date { year: year + i64::from(year < 0), month, day };
    if year == 0 || !date.is_valid() {
        return Err(overflow(format!("date field value out of range: {year}-{month:02}-{day:02}")));
    }
    Ok(date.to_days())
}

/// The time of the three arguments from `first`, which may be a leap second or 24:00.
fn time(call: Call, first: usize) -> Result<i64> {
    let (hour, minute, seconds) = (call.int(first), call.int(first + 1), call.float(first + 2));
    let micros = (seconds * 1e6).round_ties_even();
    let valid =
        (0..=24).contains(&hour) && (0..60).contains(&minute) && (0.0..=60e6).contains(&micros);
    valid
        .then(|| hour * MICROS_PER_HOUR + minute * MICROS_PER_MINUTE + micros as i64)
        .filter(|time| *time <= MICROS_PER_DAY)
        .ok_or_else(|| {
            overflow(format!("time field value out of range: {hour}:{minute:02}:{seconds:02}"))
        })
}

fn local(call: Call) -> Result<i64> {
    calendar::join(days(call)?, time(call, 3)?)
}

/// Unlike in `AT TIME ZONE`, a signed number here counts east of Greenwich, as in a literal.
fn in_named_zone(call: Call) -> Result<Value> {
    let (local, name) = (local(call)?, call.text(6));
    let zone = if name.starts_with(|c: char| c.is_ascii_digit()) {
        return Err(invalid_parameter(format!(
            "invalid input syntax for numeric time zone: \"{name}\""
        )));
    } else if name.starts_with(['+', '-']) {
        match Value::parse(&format!("2000-01-01 00:00:00{name}"), TIMESTAMPTZ, &Zone::UTC) {
            Ok(Value::TimestampTz(midnight)) => {
                Zone::fixed((-midnight / MICROS_PER_SECOND) as i32)?
            }
            _ => {
                return Err(invalid_parameter(format!(
                    "numeric time zone \"{name}\" out of range"
                )));
            }
        }
    } else {
        Zone::lookup(name)?
    };
    zone.to_utc(local).map(Value::TimestampTz)
}

/// From years, months, weeks, days, hours, minutes and seconds.
fn make_interval(call: Call) -> Result<Value> {
    let field = |index| i128::from(call.int(index));
    let micros = (call.float(6) * 1e6).round_ties_even();
    if micros.is_nan() || micros.abs() > i64::MAX as f64 {
        return Err(out_of_range("interval"));
    }
    let minutes = field(4) * 60 + field(5);
    interval(
        field(0) * 12 + field(1),
        field(2) * 7 + field(3),
        minutes * i128::from(MICROS_PER_MINUTE) + micros as i128,
    )
}
