//! Trigonometry in radians and in degrees, and the hyperbolic functions.
//!
//! The functions of degrees are exact wherever the true result is a simple number. Each is
//! computed in the first quadrant, in two pieces that are scaled to meet at `sin 30° = 1/2`.

use std::f64::consts::{LN_2, PI};

use crescando_storage::Type::Float8;
use crescando_storage::{Result, Value};

use super::basic::{float, in_range, is_ordinary};
use crate::functions::definition::{Call, Definition, function};
use crate::functions::out_of_range;

const DEGREE: f64 = PI / 180.0;
/// From here on, 1 is lost beside a number's square.
const LARGE: f64 = (1 << 28) as f64;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("pi", &[], Float8, |_| float(PI)),
    function("degrees", &[Float8], Float8, |c| {
        in_range(c.float(0) / DEGREE, is_ordinary(c.float(0)))
    }),
    function("radians", &[Float8], Float8, |c| {
        in_range(c.float(0) * DEGREE, is_ordinary(c.float(0)))
    }),
    function("sin", &[Float8], Float8, |c| in_domain(c, f64::sin)),
    function("cos", &[Float8], Float8, |c| in_domain(c, f64::cos)),
    function("tan", &[Float8], Float8, |c| in_domain(c, f64::tan)),
    function("cot", &[Float8], Float8, |c| in_domain(c, |x| 1.0 / x.tan())),
    function("asin", &[Float8], Float8, |c| in_domain(c, f64::asin)),
    function("acos", &[Float8], Float8, |c| in_domain(c, f64::acos)),
    function("atan", &[Float8], Float8, |c| float(c.float(0).atan())),
    function("atan2", &[Float8, Float8], Float8, |c| float(c.float(0).atan2(c.float(1)))),
    function("sind", &[Float8], Float8, |c| in_domain(c, |x| sine_and_cosine(x).0)),
    function("cosd", &[Float8], Float8, |c| in_domain(c, |x| sine_and_cosine(x).1)),
    function("tand", &[Float8], Float8, |c| in_domain(c, |x| ratio(x, |sin, cos| sin / cos))),
    function("cotd", &[Float8], Float8, |c| in_domain(c, |x| ratio(x, |sin, cos| cos / sin))),
    function("asind", &[Float8], Float8, |c| {
        in_domain(c, |x| arcs(x.abs()).0 * if x < 0.0 { -1.0 } else { x.signum() })
    }),
    function("acosd", &[Float8], Float8, |c| {
        in_domain(c, |x| if x < 0.0 { 90.0 + arcs(-x).0 } else { arcs(x).1 })
    }),
    function("atand", &[Float8], Float8, |c| float(in_degrees(c.float(0).atan()))),
    function("atan2d", &[Float8, Float8], Float8, |c| {
        float(in_degrees(c.float(0).atan2(c.float(1))))
    }),
    function("sinh", &[Float8], Float8, |c| float(c.float(0).sinh())),
    function("cosh", &[Float8], Float8, |c| float(c.float(0).cosh())),
    function("tanh", &[Float8], Float8, |c| float(c.float(0).tanh())),
    function("asinh", &[Float8], Float8, |c| in_domain(c, asinh)),
    function("acosh", &[Float8], Float8, |c| in_domain(c, acosh)),
    function("atanh", &[Float8], Float8, |c| in_domain(c, atanh)),
];

fn in_domain(call: Call, operation: fn(f64) -> f64) -> Result<Value> {
    let result = operation(call.float(0));
    if result.is_nan() && !call.float(0).is_nan() {
        Err(out_of_range("input is out of range"))
    } else {
        float(result)
    }
}

fn sine_and_cosine(degrees: f64) -> (f64, f64) {
    let (mut angle, mut sine_sign, mut cosine_sign) = (degrees % 360.0, 1.0, 1.0);
    if angle < 0.0 {
        (angle, sine_sign) = (-angle, -sine_sign);
    }
    if angle > 180.0 {
        (angle, sine_sign) = (360.0 - angle, -sine_sign);
    }
    if angle > 90.0 {
        (angle, cosine_sign) = (180.0 - angle, -cosine_sign);
    }
    let sine_to_30 = |x: f64| (x * DEGREE).sin() / (30.0 * DEGREE).sin() / 2.0;
    let versine = |x: f64| 1.0 - (x * DEGREE).cos();
    let cosine_to_60 = |x: f64| 1.0 - versine(x) / versine(60.0) / 2.0;
    let sine = if angle <= 30.0 { sine_to_30(angle) } else { cosine_to_60(90.0 - angle) };
    let cosine = if angle <= 60.0 { cosine_to_60(angle) } else { sine_to_30(90.0 - angle) };
    (sine_sign * sine, cosine_sign * cosine)
}

/// A tangent or a cotangent, scaled to be 1 at 45°. Its zero has no sign.
fn ratio(degrees: f64, divide: fn(f64, f64) -> f64) -> f64 {
    let at = |degrees| {
        let (sine, cosine) = sine_and_cosine(degrees);
        divide(sine, cosine)
    };
    at(degrees) / at(45.0) + 0.0
}

/// The arcsine and the arccosine, in degrees, of a number that is not negative.
fn arcs(x: f64) -> (f64, f64) {
    if x <= 0.5 {
        let arcsine = x.asin() / 0.5_f64.asin() * 30.0;
        (arcsine, 90.0 - arcsine)
    } else {
        let arccosine = x.acos() / 0.5_f64.acos() * 60.0;
        (90.0 - arccosine, arccosine)
    }
}

fn in_degrees(radians: f64) -> f64 {
    radians / 1_f64.atan() * 45.0
}

// The standard library's inverse hyperbolic functions lose digits, or overflow, at the ends of their
// ranges. These use a form of the logarithm that suits the size of the argument.

fn asinh(x: f64) -> f64 {
    let (size, square) = (x.abs(), x * x);
    let result = if size < 1.0 / LARGE {
        size
    } else if size <= 2.0 {
        (size + square / (1.0 + (1.0 + square).sqrt())).ln_1p()
    } else if size <= LARGE {
        (2.0 * size + 1.0 / ((square + 1.0).sqrt() + size)).ln()
    } else {
        size.ln() + LN_2
    };
    result.copysign(x)
}

fn acosh(x: f64) -> f64 {
    if x < 1.0 {
        f64::NAN
    } else if x <= 2.0 {
        let excess = x - 1.0;
        (excess + (2.0 * excess + excess * excess).sqrt()).ln_1p()
    } else if x < LARGE {
        (2.0 * x - 1.0 / (x + (x * x - 1.0).sqrt())).ln()
    } else {
        x.ln() + LN_2
    }
}

fn atanh(x: f64) -> f64 {
    let (size, twice) = (x.abs(), 2.0 * x.abs());
    let result = if size > 1.0 {
        f64::NAN
    } else if size < 1.0 / LARGE {
        size
    } else if size < 0.5 {
        (twice + twice * size / (1.0 - size)).ln_1p() / 2.0
    } else {
        (twice / (1.0 - size)).ln_1p() / 2.0
    };
    result.copysign(x)
}
