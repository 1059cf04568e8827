//! Mathematical functions. Those of `numeric` that have no exact result are in `numeric`.

use crescando_storage::Type::{Float4, Float8, Int2, Int4, Int8};
use crescando_storage::{BinaryOp, Error, Numeric, Result, Rounding, SqlState, UnaryOp, Value};
use num_bigint::BigInt;
use num_integer::Integer;
use num_traits::{Signed, Zero};

use super::numeric;
use crate::functions::definition::{Call, Definition, NUMERIC, function};
use crate::functions::out_of_range;

/// The greatest number whose factorial fits a `numeric`.
const MAX_FACTORIAL: i64 = 32_177;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("abs", &[Int2], Int2, abs),
    function("abs", &[Int4], Int4, abs),
    function("abs", &[Int8], Int8, abs),
    function("abs", &[Float4], Float4, abs),
    function("abs", &[Float8], Float8, abs),
    function("abs", &[NUMERIC], NUMERIC, abs),
    function("@", &[Int2], Int2, abs),
    function("@", &[Int4], Int4, abs),
    function("@", &[Int8], Int8, abs),
    function("@", &[Float4], Float4, abs),
    function("@", &[Float8], Float8, abs),
    function("@", &[NUMERIC], NUMERIC, abs),
    function("sign", &[Float8], Float8, |c| {
        float(f64::from(i8::from(c.float(0) > 0.0) - i8::from(c.float(0) < 0.0)))
    }),
    function("sign", &[NUMERIC], NUMERIC, |c| {
        let x = c.numeric(0);
        Ok(Value::Numeric(if x.is_nan() { Numeric::NAN } else { i64::from(x.signum()).into() }))
    }),
    function("round", &[Float8], Float8, |c| float(c.float(0).round_ties_even())),
    function("round", &[NUMERIC], NUMERIC, |c| rescale(c, Rounding::HalfAwayFromZero)),
    function("round", &[NUMERIC, Int4], NUMERIC, |c| rescale(c, Rounding::HalfAwayFromZero)),
    function("trunc", &[Float8], Float8, |c| float(c.float(0).trunc())),
    function("trunc", &[NUMERIC], NUMERIC, |c| rescale(c, Rounding::TowardZero)),
    function("trunc", &[NUMERIC, Int4], NUMERIC, |c| rescale(c, Rounding::TowardZero)),
    function("floor", &[Float8], Float8, |c| float(c.float(0).floor())),
    function("floor", &[NUMERIC], NUMERIC, |c| rescale(c, Rounding::Floor)),
    function("ceil", &[Float8], Float8, |c| float(c.float(0).ceil())),
    function("ceil", &[NUMERIC], NUMERIC, |c| rescale(c, Rounding::Ceiling)),
    function("ceiling", &[Float8], Float8, |c| float(c.float(0).ceil())),
    function("ceiling", &[NUMERIC], NUMERIC, |c| rescale(c, Rounding::Ceiling)),
    function("scale", &[NUMERIC], Int4, |c| {
        Ok(scale_if_finite(c.numeric(0), c.numeric(0).scale()))
    }),
    function("min_scale", &[NUMERIC], Int4, |c| {
        Ok(scale_if_finite(c.numeric(0), min_scale(c.numeric(0))))
    }),
    function("trim_scale", &[NUMERIC], NUMERIC, |c| {
        c.numeric(0).trunc(min_scale(c.numeric(0))).map(Value::Numeric)
    }),
    function("mod", &[Int2, Int2], Int2, modulo),
    function("mod", &[Int4, Int4], Int4, modulo),
    function("mod", &[Int8, Int8], Int8, modulo),
    function("mod", &[NUMERIC, NUMERIC], NUMERIC, modulo),
    function("div", &[NUMERIC, NUMERIC], NUMERIC, |c| {
        c.numeric(0).quotient(c.numeric(1), 0, Rounding::TowardZero).map(Value::Numeric)
    }),
    function("gcd", &[Int4, Int4], Int4, |c| of_integers(c, i128::gcd)),
    function("gcd", &[Int8, Int8], Int8, |c| of_integers(c, i128::gcd)),
    function("gcd", &[NUMERIC, NUMERIC], NUMERIC, |c| of_numerics(c, gcd)),
    function("lcm", &[Int4, Int4], Int4, |c| of_integers(c, i128::lcm)),
    function("lcm", &[Int8, Int8], Int8, |c| of_integers(c, i128::lcm)),
    function("lcm", &[NUMERIC, NUMERIC], NUMERIC, |c| of_numerics(c, lcm)),
    function("factorial", &[Int8], NUMERIC, factorial),
    function("^", &[Float8, Float8], Float8, power),
    function("^", &[NUMERIC, NUMERIC], NUMERIC, numeric_power),
    function("power", &[Float8, Float8], Float8, power),
    function("power", &[NUMERIC, NUMERIC], NUMERIC, numeric_power),
    function("pow", &[Float8, Float8], Float8, power),
    function("pow", &[NUMERIC, NUMERIC], NUMERIC, numeric_power),
    function("|/", &[Float8], Float8, sqrt),
    function("sqrt", &[Float8], Float8, sqrt),
    function("sqrt", &[NUMERIC], NUMERIC, |c| numeric::sqrt(c.numeric(0)).map(Value::Numeric)),
    function("||/", &[Float8], Float8, |c| float(c.float(0).cbrt())),
    function("cbrt", &[Float8], Float8, |c| float(c.float(0).cbrt())),
    function("exp", &[Float8], Float8, |c| in_range(c.float(0).exp(), c.float(0).is_finite())),
    function("exp", &[NUMERIC], NUMERIC, |c| numeric::exp(c.numeric(0)).map(Value::Numeric)),
    function("ln", &[Float8], Float8, |c| logarithm(c, f64::ln)),
    function("ln", &[NUMERIC], NUMERIC, |c| numeric::ln(c.numeric(0)).map(Value::Numeric)),
    function("log", &[Float8], Float8, |c| logarithm(c, f64::log10)),
    function("log", &[NUMERIC], NUMERIC, numeric_log10),
    function("log", &[NUMERIC, NUMERIC], NUMERIC, |c| {
        numeric::log(c.numeric(0), c.numeric(1)).map(Value::Numeric)
    }),
    function("log10", &[Float8], Float8, |c| logarithm(c, f64::log10)),
    function("log10", &[NUMERIC], NUMERIC, numeric_log10),
    function("width_bucket", &[Float8, Float8, Float8, Int4], Int4, width_bucket),
    function("width_bucket", &[NUMERIC, NUMERIC, NUMERIC, Int4], Int4, width_bucket),
];

pub(super) fn float(x: f64) -> Result<Value> {
    Ok(Value::Float8(x))
}

fn abs(call: Call) -> Result<Value> {
    match &call.values[0] {
        Value::Float4(x) => Ok(Value::Float4(x.abs())),
        Value::Float8(x) => float(x.abs()),
        Value::Numeric(x) => Ok(Value::Numeric(x.abs())),
        integer if call.int(0) < 0 => UnaryOp::Negate.apply(integer, &call.context.zone),
        integer => Ok(integer.clone()),
    }
}

fn rescale(call: Call, rounding: Rounding) -> Result<Value> {
    let scale = if call.has(1) { call.int(1) as i32 } else { 0 };
    call.numeric(0).rescale(scale, rounding).map(Value::Numeric)
}

fn min_scale(x: &Numeric) -> i32 {
    x.to_string()
        .split_once('.')
        .map_or(0, |(_, fraction)| fraction.trim_end_matches('0').len() as i32)
}

fn scale_if_finite(x: &Numeric, scale: i32) -> Value {
    if x.is_finite() { Value::Int4(scale) } else { Value::Null }
}

fn modulo(call: Call) -> Result<Value> {
    BinaryOp::Modulo.apply(&call.values[0], &call.values[1], &call.context.zone)
}

/// Computes without overflow, then brings the result back to the arguments' type.
fn of_integers(call: Call, operation: fn(&i128, &i128) -> i128) -> Result<Value> {
    let ty = if matches!(call.values[0], Value::Int4(_)) { Int4 } else { Int8 };
    Value::Numeric(operation(&call.int(0).into(), &call.int(1).into()).into()).cast(
        ty,
        false,
        &call.context.zone,
    )
}

/// Computes on the coefficients, at the greater of the two scales.
fn of_numerics(call: Call, operation: fn(BigInt, BigInt) -> BigInt) -> Result<Value> {
    let (Some(a), Some(b)) = (call.numeric(0).parts(), call.numeric(1).parts()) else {
        return Ok(Value::Numeric(Numeric::NAN));
    };
    let scale = a.1.max(b.1);
    let [a, b] = [a, b].map(|(digits, own)| digits.abs() * numeric::ten_to(scale.abs_diff(own)));
    Numeric::from_parts(operation(a, b), scale).map(Value::Numeric)
}

/// By division, since the library's binary method takes a step for each bit of the longer number.
fn gcd(mut a: BigInt, mut b: BigInt) -> BigInt {
    while !b.is_zero() {
        a %= &b;
        std::mem::swap(&mut a, &mut b);
    }
    a
}

fn lcm(a: BigInt, b: BigInt) -> BigInt {
    if a.is_zero() { a } else { &a / gcd(a.clone(), b.clone()) * b }
}

fn factorial(call: Call) -> Result<Value> {
    match call.int(0) {
        ..0 => Err(out_of_range("factorial of a negative number is undefined")),
        n @ 0..=MAX_FACTORIAL => Numeric::from_parts((2..=n).product(), 0).map(Value::Numeric),
        _ => Err(numeric::overflow()),
    }
}

/// Whether `x` is neither zero, infinite nor NaN.
pub(super) fn is_ordinary(x: f64) -> bool {
    x.is_finite() && x != 0.0
}

/// Refuses a result that is infinite or zero only because a float cannot hold the true one.
pub(super) fn in_range(result: f64, should_be_ordinary: bool) -> Result<Value> {
    if should_be_ordinary && !is_ordinary(result) {
        return Err(out_of_range(format!(
            "value out of range: {}",
            if result == 0.0 { "underflow" } else { "overflow" }
        )));
    }
    float(result)
}

fn power(call: Call) -> Result<Value> {
    let (base, exponent) = (call.float(0), call.float(1));
    check_power(base, exponent)?;
    in_range(base.powf(exponent), is_ordinary(base) && exponent.is_finite())
}

/// Refuses a power that is undefined or complex.
pub(super) fn check_power(base: f64, exponent: f64) -> Result<()> {
    let message = if base == 0.0 && exponent < 0.0 {
        "zero raised to a negative power is undefined"
    } else if base < 0.0 && exponent.floor() < exponent {
        "a negative number raised to a non-integer power yields a complex result"
    } else {
        return Ok(());
    };
    Err(Error::new(SqlState::INVALID_ARGUMENT_FOR_POWER_FUNCTION, message))
}

fn numeric_power(call: Call) -> Result<Value> {
    numeric::power(call.numeric(0), call.numeric(1)).map(Value::Numeric)
}

fn numeric_log10(call: Call) -> Result<Value> {
    numeric::log(&10_i64.into(), call.numeric(0)).map(Value::Numeric)
}

fn sqrt(call: Call) -> Result<Value> {
    check_root(call.float(0) < 0.0)?;
    float(call.float(0).sqrt())
}

pub(super) fn check_root(is_negative: bool) -> Result<()> {
    let message = "cannot take square root of a negative number";
    if is_negative {
        Err(Error::new(SqlState::INVALID_ARGUMENT_FOR_POWER_FUNCTION, message))
    } else {
        Ok(())
    }
}

fn logarithm(call: Call, operation: fn(f64) -> f64) -> Result<Value> {
    check_logarithm(call.float(0) == 0.0, call.float(0) < 0.0)?;
    float(operation(call.float(0)))
}

pub(super) fn check_logarithm(is_zero: bool, is_negative: bool) -> Result<()> {
    if !is_zero && !is_negative {
        return Ok(());
    }
    let message = format!(
        "cannot take logarithm of {}",
        if is_negative { "a negative number" } else { "zero" }
    );
    Err(Error::new(SqlState::INVALID_ARGUMENT_FOR_LOGARITHM, message))
}

/// Bucket 1 starts at the first bound and bucket `count` ends before the second, in either direction.
fn width_bucket(call: Call) -> Result<Value> {
    let (operand, start, end, count) =
        (&call.values[0], &call.values[1], &call.values[2], call.int(3));
    let is =
        |value: &Value, of_float: fn(f64) -> bool, of_numeric: fn(&Numeric) -> bool| match value {
            Value::Numeric(x) => of_numeric(x),
            _ => value.as_f64().is_some_and(of_float),
        };
    let direction = start.compare(end);
    let faults = [
        (count <= 0, "count must be greater than zero"),
        (
            [operand, start, end].iter().any(|value| is(value, f64::is_nan, Numeric::is_nan)),
            "operand, lower bound, and upper bound cannot be NaN",
        ),
        (
            [start, end].iter().any(|value| is(value, f64::is_infinite, Numeric::is_infinite)),
            "lower and upper bounds must be finite",
        ),
        (direction.is_eq(), "lower bound cannot equal upper bound"),
    ];
    if let Some((_, message)) = faults.into_iter().find(|(applies, _)| *applies) {
        return Err(Error::new(SqlState::INVALID_ARGUMENT_FOR_WIDTH_BUCKET_FUNCTION, message));
    }
    let bucket = if operand.compare(start) == direction {
        0
    } else if operand.compare(end) != direction {
        count + 1
    } else if let Value::Numeric(operand) = operand {
        let (start, end) = (call.numeric(1), call.numeric(2));
        let passed = operand.minus(start)?.times(&count.into())?.quotient(
            &end.minus(start)?,
            0,
            Rounding::Floor,
        )?;
        passed.to_i64().map_or(count, |passed| passed + 1)
    } else {
        let (operand, start, end) = (call.float(0), call.float(1), call.float(2));
        let passed = count as f64 * (operand - start) / (end - start);
        if !passed.is_finite() || !(end - start).is_finite() {
            return Err(out_of_range("value out of range: overflow"));
        }
        (passed + 1.0) as i64
    };
    Value::Int8(bucket).cast(Int4, false, &call.context.zone)
}
