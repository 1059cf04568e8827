//! Roots, powers and logarithms of `numeric`.
//!
//! Each function first fixes its result's scale as PostgreSQL does: from a rough estimate of the
//! result's size, enough for 16 significant digits, and no less than the arguments' scales. It then
//! computes in binary fixed point with spare digits, and rounds once.

use std::f64::consts::{LN_10, LOG2_10, LOG10_2, LOG10_E};

use crescando_storage::{Error, Numeric, Result, Rounding, SqlState};
use num_bigint::BigInt;
use num_traits::{One, Signed, ToPrimitive, Zero};

use super::basic::{check_logarithm, check_power, check_root};
use crate::functions::out_of_range;

const SIGNIFICANT_DIGITS: i32 = 16;
/// The most digits after the point that these functions give.
const MAX_RESULT_SCALE: i32 = 1000;
/// Digits beyond those wanted, which take up the errors of the intermediate steps.
const SPARE_DIGITS: i32 = 24;
/// The most digits to which a series is summed, since its cost grows with nearly their cube.
const MAX_SERIES_DIGITS: i32 = 6000;
/// PostgreSQL takes `exp` of this much as an overflow, and of its negative as zero.
const MAX_EXP_ARGUMENT: f64 = 6000.0;

fn result_scale(whole_digits: i32, arguments: &[&Numeric]) -> i32 {
    arguments
        .iter()
        .map(|x| x.scale())
        .fold(SIGNIFICANT_DIGITS - whole_digits, i32::max)
        .clamp(0, MAX_RESULT_SCALE)
}

pub(super) fn overflow() -> Error {
    out_of_range("value overflows numeric format")
}

pub(super) fn ten_to(exponent: u32) -> BigInt {
    BigInt::from(10).pow(exponent)
}

/// The coefficient and scale of a number known to be finite.
fn parts(x: &Numeric) -> (BigInt, i32) {
    x.parts().expect("the caller has dealt with NaN and the infinities")
}

pub(super) fn sqrt(x: &Numeric) -> Result<Numeric> {
    check_root(x.is_negative())?;
    if !x.is_finite() {
        return Ok(x.clone());
    }
    sqrt_to_scale(x, result_scale(2 * x.leading_group().0 + 1, &[x]))
}

/// For a finite `x` that is not negative.
pub fn sqrt_to_scale(x: &Numeric, scale: i32) -> Result<Numeric> {
    // One more digit, cut off rather than rounded, decides the rounding exactly.
    let (coefficient, own_scale) = parts(x);
    let places = 2 * (scale + 1) - own_scale;
    let unit = ten_to(places.unsigned_abs());
    let square = if places >= 0 { coefficient * unit } else { coefficient / unit };
    Numeric::from_parts(square.sqrt(), scale + 1)?.round(scale)
}

pub(super) fn exp(x: &Numeric) -> Result<Numeric> {
    if !x.is_finite() {
        return Ok(if x.is_negative() { Numeric::ZERO } else { x.clone() });
    }
    let estimate = approximate(x);
    let scale = result_scale((estimate * LOG10_E).clamp(-2000.0, 2000.0) as i32, &[x]);
    exp_to_scale(estimate, scale, 0, |fixed| fixed.encode(x))
}

/// `exp` of what `argument` computes, which is near `estimate` and loses `lost_digits` of precision.
fn exp_to_scale(
    estimate: f64,
    scale: i32,
    lost_digits: i32,
    argument: impl Fn(Fixed) -> BigInt,
) -> Result<Numeric> {
    if estimate.abs() >= MAX_EXP_ARGUMENT {
        return if estimate > 0.0 { Err(overflow()) } else { Numeric::ZERO.round(scale) };
    }
    let fixed = Fixed::with_digits(scale + (estimate * LOG10_E).max(0.0) as i32 + lost_digits)?;
    fixed.decode(fixed.exp(argument(fixed)), scale)
}

pub(super) fn ln(x: &Numeric) -> Result<Numeric> {
    check_logarithm(x.is_zero(), x.is_negative())?;
    if !x.is_finite() {
        return Ok(x.clone());
    }
    let scale = result_scale(ln_exponent(x)?, &[x]);
    let fixed = Fixed::with_digits(scale)?;
    fixed.decode(fixed.ln(x), scale)
}

pub(super) fn log(base: &Numeric, x: &Numeric) -> Result<Numeric> {
    if base.is_nan() || x.is_nan() {
        return Ok(Numeric::NAN);
    }
    check_logarithm(base.is_zero() || x.is_zero(), base.is_negative() || x.is_negative())?;
    match (base.is_finite(), x.is_finite()) {
        (false, false) => return Ok(Numeric::NAN),
        (false, true) => return Ok(Numeric::ZERO),
        (true, false) => return Ok(Numeric::INFINITY),
        (true, true) => {}
    }
    let (base_exponent, own_exponent) = (ln_exponent(base)?, ln_exponent(x)?);
    let scale = result_scale(own_exponent - base_exponent, &[base, x]);
    // Dividing by a small logarithm magnifies the errors of both.
    let fixed = Fixed::with_digits(scale + own_exponent.max(0) - 2 * base_exponent.min(0))?;
    let divisor = fixed.ln(base);
    if divisor.is_zero() {
        return Err(Error::new(SqlState::DIVISION_BY_ZERO, "division by zero"));
    }
    fixed.decode((fixed.ln(x) << fixed.bits) / divisor, scale)
}

/// Roughly the power of ten of `ln x`. The result's scale shows it, so it is PostgreSQL's estimate:
/// from `x - 1` near 1, and otherwise from the first two groups of four digits.
fn ln_exponent(x: &Numeric) -> Result<i32> {
    let from_one = x.minus(&1_i64.into())?;
    if from_one.abs().compare(&Numeric::new(1, 1)).is_le() {
        return Ok(from_one.exponent().unwrap_or(0));
    }
    let weight = 4 * (x.leading_group().0 - 1);
    let (coefficient, scale) = parts(&x.trunc(-weight)?);
    let places = weight + scale;
    let unit = ten_to(places.unsigned_abs());
    let leading = if places >= 0 { coefficient / unit } else { coefficient * unit };
    Ok((leading.to_f64().unwrap_or(1.0).ln() + f64::from(weight) * LN_10).abs().log10() as i32)
}

/// `log10 |x|` to about eleven digits after the point, for any finite `x`.
fn approximate_log10(x: &Numeric) -> f64 {
    let (coefficient, scale) = parts(x);
    let dropped = coefficient.bits().saturating_sub(64);
    (coefficient.abs() >> dropped).to_f64().unwrap_or(0.0).log10() + dropped as f64 * LOG10_2
        - f64::from(scale)
}

/// The nearest float, which may be zero or infinite.
fn approximate(x: &Numeric) -> f64 {
    let beyond = if x.exponent() > Some(0) { f64::INFINITY } else { 0.0 };
    x.to_f64().unwrap_or(beyond * f64::from(x.signum()))
}

pub(super) fn power(base: &Numeric, exponent: &Numeric) -> Result<Numeric> {
    let (base_kind, exponent_kind) = (base_stand_in(base), exponent_stand_in(exponent)?);
    check_power(base_kind, exponent_kind)?;
    if !base.is_finite() || !exponent.is_finite() {
        return Ok(Numeric::from_f64(base_kind.powf(exponent_kind)));
    }
    let small_integer = exponent
        .to_i64()
        .and_then(|n| i32::try_from(n).ok())
        .filter(|_| exponent_kind.fract() == 0.0);
    if let Some(exponent) = small_integer {
        return integer_power(base, exponent);
    }
    if base.is_zero() {
        return Numeric::ZERO.round(SIGNIFICANT_DIGITS);
    }
    let size = base.abs();
    let lost_digits = exponent.exponent().unwrap_or(0).max(0);
    let product = |fixed: Fixed| fixed.times(&fixed.ln(&size), &fixed.encode(exponent));
    let rough = Fixed::with_digits(lost_digits)?;
    let estimate = approximate(&rough.decode(product(rough), SIGNIFICANT_DIGITS)?);
    // To eight digits, so that the size of a power of ten is not at the mercy of the last bit.
    let whole_digits = ((estimate * LOG10_E * 1e8).round() / 1e8).clamp(-2000.0, 2000.0) as i32;
    let result = exp_to_scale(
        estimate,
        result_scale(whole_digits, &[base, exponent]),
        lost_digits,
        product,
    )?;
    Ok(if base_kind.powf(exponent_kind) < 0.0 { result.negated() } else { result })
}

/// A float that is like `base` in all that the special cases of a power turn on.
fn base_stand_in(base: &Numeric) -> f64 {
    if !base.is_finite() {
        return approximate(base);
    }
    f64::from(base.signum()) * 2_f64.powi(base.abs().compare(&1_i64.into()) as i32)
}

/// Likewise for the exponent: its sign, and whether it is even, odd or no integer.
fn exponent_stand_in(exponent: &Numeric) -> Result<f64> {
    if !exponent.is_finite() {
        return Ok(approximate(exponent));
    }
    let rest = exponent.remainder(&2_i64.into())?.abs();
    let size = if rest.is_zero() {
        2.0
    } else {
        1.0 - 0.5 * f64::from(rest.compare(&1_i64.into()).is_ne())
    };
    Ok(f64::from(exponent.signum()) * size)
}

/// By repeated squaring, which is exact until a product has more digits than can matter.
fn integer_power(base: &Numeric, exponent: i32) -> Result<Numeric> {
    let scale = result_scale(0, &[base]);
    let whole_digits =
        if exponent == 0 { 0.0 } else { approximate_log10(base) * f64::from(exponent) };
    if whole_digits > f64::from(Numeric::MAX_WHOLE_DIGITS + 1) {
        return Err(overflow());
    }
    if whole_digits < -f64::from(scale + 2) {
        return Numeric::ZERO.round(scale);
    }
    let kept_digits = whole_digits.max(0.0) as u32 + (scale + SPARE_DIGITS) as u32;
    let multiply = |(a, a_scale): &(BigInt, i32), (b, b_scale): &(BigInt, i32)| {
        let product = a * b;
        let excess = ((product.bits() as f64 * LOG10_2) as u32).saturating_sub(kept_digits);
        (product / ten_to(excess), a_scale + b_scale - excess as i32)
    };
    let (factor, mut power) = (parts(base), (BigInt::one(), 0));
    let count = exponent.unsigned_abs();
    for bit in (0..u32::BITS - count.leading_zeros()).rev() {
        power = multiply(&power, &power);
        if count >> bit & 1 == 1 {
            power = multiply(&power, &factor);
        }
    }
    let (coefficient, power_scale) = power;
    let (dividend, divisor, places) = match exponent {
        0.. => (coefficient, BigInt::one(), scale + 1 - power_scale),
        _ => (BigInt::one(), coefficient, scale + 1 + power_scale),
    };
    let cut = dividend * ten_to(places.max(0).unsigned_abs())
        / (divisor * ten_to(places.min(0).unsigned_abs()));
    Numeric::from_parts(cut, scale + 1)?.rescale(scale, Rounding::HalfAwayFromZero)
}

/// Arithmetic on integers that stand for multiples of `2^-bits`.
#[derive(Clone, Copy)]
struct Fixed {
    bits: u64,
}

impl Fixed {
    fn with_digits(digits: i32) -> Result<Self> {
        if digits > MAX_SERIES_DIGITS {
            let message = format!("result needs more than {MAX_SERIES_DIGITS} digits of precision");
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
        }
        Ok(Self { bits: (f64::from(digits + SPARE_DIGITS) * LOG2_10) as u64 })
    }

    fn one(self) -> BigInt {
        BigInt::one() << self.bits
    }

    fn encode(self, x: &Numeric) -> BigInt {
        let (coefficient, scale) = parts(x);
        (coefficient << self.bits) / ten_to(scale.unsigned_abs())
    }

    fn decode(self, x: BigInt, scale: i32) -> Result<Numeric> {
        let size = (x.abs() * ten_to(scale.unsigned_abs()) + (self.one() >> 1)) >> self.bits;
        Numeric::from_parts(x.signum() * size, scale)
    }

    fn times(self, a: &BigInt, b: &BigInt) -> BigInt {
        (a * b) >> self.bits
    }

    /// Halves the argument until the Taylor series is quick, then squares the sum as often.
    fn exp(self, x: BigInt) -> BigInt {
        let halvings = (x.bits() + 8).saturating_sub(self.bits);
        let small = x >> halvings;
        let (mut sum, mut term) = (BigInt::zero(), self.one());
        let mut index = 0_u32;
        while !term.is_zero() {
            sum += &term;
            index += 1;
            term = self.times(&term, &small) / index;
        }
        (0..halvings).fold(sum, |power, _| self.times(&power, &power))
    }

    /// Takes out a power of two, which leaves a ratio between a half and two.
    fn ln(self, x: &Numeric) -> BigInt {
        let (above, scale) = parts(x);
        let below = ten_to(scale.unsigned_abs());
        let doublings = above.bits() as i64 - below.bits() as i64;
        if doublings.abs() <= 1 && &above * 2 > below && above < &below * 2 {
            return self.ln_of_ratio(above, below);
        }
        let rest = self.ln_of_ratio(above << (-doublings).max(0), below << doublings.max(0));
        rest + self.ln_of_ratio(2.into(), 1.into()) * doublings
    }

    /// `ln(a / b) = 2 (z + z^3 / 3 + z^5 / 5 + ...)`, where `z = (a - b) / (a + b)`.
    fn ln_of_ratio(self, a: BigInt, b: BigInt) -> BigInt {
        let z = ((&a - &b) << self.bits) / (a + b);
        let square = self.times(&z, &z);
        let (mut sum, mut power) = (BigInt::zero(), z.abs());
        let mut divisor = 1_u32;
        while !power.is_zero() {
            sum += &power / divisor;
            power = self.times(&power, &square);
            divisor += 2;
        }
        sum * 2 * z.signum()
    }
}
