//! `(a, b) OVERLAPS (c, d)`. Each period is given by its ends in either order, or by its start and
//! its length, and lacks its last instant unless that is its only one.

use crescando_storage::Type::{self, Bool};
use crescando_storage::{BinaryOp, Result, Value};

use crate::functions::definition::{
    Call, Definition, INTERVAL, TIME, TIMESTAMP, TIMESTAMPTZ, TIMETZ, function,
};

pub(super) static FUNCTIONS: &[Definition] = &[
    of(&[TIME; 4]),
    of(&[TIME, INTERVAL, TIME, INTERVAL]),
    of(&[TIME, TIME, TIME, INTERVAL]),
    of(&[TIME, INTERVAL, TIME, TIME]),
    of(&[TIMETZ; 4]),
    of(&[TIMESTAMP; 4]),
    of(&[TIMESTAMP, INTERVAL, TIMESTAMP, INTERVAL]),
    of(&[TIMESTAMP, TIMESTAMP, TIMESTAMP, INTERVAL]),
    of(&[TIMESTAMP, INTERVAL, TIMESTAMP, TIMESTAMP]),
    of(&[TIMESTAMPTZ; 4]),
    of(&[TIMESTAMPTZ, INTERVAL, TIMESTAMPTZ, INTERVAL]).stable(),
    of(&[TIMESTAMPTZ, TIMESTAMPTZ, TIMESTAMPTZ, INTERVAL]).stable(),
    of(&[TIMESTAMPTZ, INTERVAL, TIMESTAMPTZ, TIMESTAMPTZ]).stable(),
];

const fn of(parameters: &'static [Type]) -> Definition {
    function("overlaps", parameters, Bool, overlaps).called_on_null()
}

fn overlaps(call: Call) -> Result<Value> {
    // NULL sorts last, so a period with one known end starts there.
    let period = |first: usize| -> Result<[Value; 2]> {
        let (start, end) = (call.values[first].clone(), call.values[first + 1].clone());
        let end = match end {
            Value::Interval(_) => BinaryOp::Add.apply(&start, &end, &call.context.zone)?,
            _ => end,
        };
        Ok(if start.compare(&end).is_gt() { [end, start] } else { [start, end] })
    };
    let mut periods = [period(0)?, period(2)?];
    periods.sort_by(|a, b| a[0].compare(&b[0]));
    let [[start, end], [later_start, later_end]] = periods;
    let is_inside = !end.is_null() && later_start.compare(&end).is_lt();
    Ok(match start.compare(&later_start).is_eq() {
        false if is_inside => Value::Bool(true),
        _ if end.is_null() || later_end.is_null() => Value::Null,
        starts_together => Value::Bool(starts_together),
    })
}
