//! `generate_series`.

use crescando_storage::Type::{Int4, Int8};
use crescando_storage::{BinaryOp, Interval, Numeric, Result, Value};

use super::Slot::Is;
use super::definition::{
    Call, INTERVAL, NUMERIC, Rows, SetDefinition, TIMESTAMP, TIMESTAMPTZ, column, set_function,
};
use super::invalid_parameter;

const NAME: &str = "generate_series";

pub(super) const SET_FUNCTIONS: &[SetDefinition] = &[
    set_function(NAME, &[Is(Int4); 2], &[("", Is(Int4))], series),
    set_function(NAME, &[Is(Int4); 3], &[("", Is(Int4))], series),
    set_function(NAME, &[Is(Int8); 2], &[("", Is(Int8))], series),
    set_function(NAME, &[Is(Int8); 3], &[("", Is(Int8))], series),
    set_function(NAME, &[Is(NUMERIC); 2], &[("", Is(NUMERIC))], series),
    set_function(NAME, &[Is(NUMERIC); 3], &[("", Is(NUMERIC))], series),
    set_function(
        NAME,
        &[Is(TIMESTAMP), Is(TIMESTAMP), Is(INTERVAL)],
        &[("", Is(TIMESTAMP))],
        series,
    ),
    set_function(
        NAME,
        &[Is(TIMESTAMPTZ), Is(TIMESTAMPTZ), Is(INTERVAL)],
        &[("", Is(TIMESTAMPTZ))],
        series,
    )
    .stable(),
];

fn series(call: Call) -> Result<Rows> {
    let (start, stop) = (call.values[0].clone(), call.values[1].clone());
    let (zero, one) = match start {
        Value::Int4(_) => (Value::Int4(0), Value::Int4(1)),
        Value::Int8(_) => (Value::Int8(0), Value::Int8(1)),
        Value::Numeric(_) => {
            (Value::Numeric(Numeric::from(0_i64)), Value::Numeric(Numeric::from(1_i64)))
        }
        _ => (Value::Interval(Interval::default()), Value::Null),
    };
    let step = call.values.get(2).cloned().unwrap_or(one);
    for (value, name) in [(&start, "start value"), (&stop, "stop value"), (&step, "step size")] {
        if let Value::Numeric(number) = value
            && !number.is_finite()
        {
            let special = if number.is_nan() { "NaN" } else { "infinity" };
            return Err(invalid_parameter(format!("{name} cannot be {special}")));
        }
    }
    // It is also how a value that is past the end compares with `stop`.
    let direction = step.compare(&zero);
    if direction.is_eq() {
        return Err(invalid_parameter("step size cannot equal zero"));
    }
    let (zone, mut next) = (call.context.zone.clone(), Some(start));
    column(std::iter::from_fn(move || {
        let value = next.take().filter(|value| value.compare(&stop) != direction)?;
        match BinaryOp::Add.apply(&value, &step, &zone) {
            Ok(sum) => next = Some(sum),
            // A series of integers may end at the edge of its type.
            Err(_) if value.as_i64().is_some() => {}
            Err(error) => return Some(Err(error)),
        }
        Some(Ok(value))
    }))
}
