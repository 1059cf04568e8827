//! Exact decimal numbers.
//!
//! A finite number is an integer coefficient and a scale: 1.50 is 150 at scale 2. The scale is part
//! of the value, since PostgreSQL prints it and derives a result's scale from it. A coefficient of
//! up to 38 digits is held inline and computed on with machine integers. Each operation tries that
//! first, and takes to big integers only on overflow.
//!
//! The limits are PostgreSQL's: [`Numeric::MAX_WHOLE_DIGITS`] before the point and
//! [`Numeric::MAX_SCALE`] after it. Roots, powers and logarithms are the SQL layer's, which builds
//! them on [`Numeric::parts`] and [`Numeric::from_parts`].

mod arithmetic;
mod encoding;
mod text;

use std::cmp::Ordering;
use std::sync::Arc;

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive, Zero};

use crate::{Error, Result, SqlState};

pub use arithmetic::Rounding;

/// A `numeric`. `==` and `Hash` tell 1.0 from 1.00; SQL's comparison is [`Numeric::compare`].
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Numeric(Form);

#[derive(Clone, PartialEq, Eq, Hash)]
enum Form {
    Small(Inline, u16),
    /// Only for a coefficient that `Small` cannot hold, so each number has one form.
    Big(Arc<BigInt>, u16),
    NegativeInfinity,
    Infinity,
    NaN,
}

/// Never `i128::MIN`, so it can be negated. The lesser alignment keeps a `Value` at 32 bytes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(Rust, packed(8))]
struct Inline(i128);

const POWERS_OF_TEN: [i128; 39] = {
    let mut powers = [1; 39];
    let mut exponent = 1;
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// `coefficient * 10^places`, if it fits.
#[inline]
fn shift(coefficient: i128, places: u32) -> Option<i128> {
    if places == 0 {
        Some(coefficient)
    } else {
        coefficient.checked_mul(*POWERS_OF_TEN.get(places as usize)?)
    }
}

fn power_of_ten(exponent: u32) -> BigInt {
    BigInt::from(10).pow(exponent)
}

fn overflow() -> Error {
    Error::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, "value overflows numeric format")
}

impl Numeric {
    /// The most digits before the decimal point.
    pub const MAX_WHOLE_DIGITS: i32 = 131_072;
    /// The most digits after the decimal point.
    pub const MAX_SCALE: i32 = 16_383;

    pub const ZERO: Numeric = Numeric(Form::Small(Inline(0), 0));
    pub const NAN: Numeric = Numeric(Form::NaN);
    pub const INFINITY: Numeric = Numeric(Form::Infinity);
    pub const NEGATIVE_INFINITY: Numeric = Numeric(Form::NegativeInfinity);

    /// `coefficient / 10^scale`. The scale must not exceed [`Numeric::MAX_SCALE`].
    #[inline]
    pub fn new(coefficient: i128, scale: u16) -> Numeric {
        debug_assert!(i32::from(scale) <= Numeric::MAX_SCALE);
        match coefficient {
            i128::MIN => Numeric(Form::Big(Arc::new(coefficient.into()), scale)),
            _ => Numeric(Form::Small(Inline(coefficient), scale)),
        }
    }

    /// `coefficient / 10^scale`, if that is within the limits. A negative scale gives an integer.
    pub fn from_parts(mut coefficient: BigInt, scale: i32) -> Result<Numeric> {
        if scale > Numeric::MAX_SCALE {
            return Err(overflow());
        }
        if coefficient.is_zero() {
            return Ok(Numeric::new(0, scale.max(0) as u16));
        }
        // A digit takes more than three bits, so most numbers need not be counted.
        let allowed_digits = i64::from(Numeric::MAX_WHOLE_DIGITS) + i64::from(scale);
        if coefficient.bits() as i64 > 3 * allowed_digits
            && i64::from(count_digits(&coefficient)) > allowed_digits
        {
            return Err(overflow());
        }
        if scale < 0 {
            coefficient *= power_of_ten(scale.unsigned_abs());
        }
        Ok(Numeric::from_big(coefficient, scale.max(0) as u16))
    }

    fn from_big(coefficient: BigInt, scale: u16) -> Numeric {
        match coefficient.to_i128() {
            Some(small) => Numeric::new(small, scale),
            None => Numeric(Form::Big(Arc::new(coefficient), scale)),
        }
    }

    /// The coefficient and scale of a finite number.
    pub fn parts(&self) -> Option<(BigInt, i32)> {
        match &self.0 {
            Form::Small(small, scale) => Some((BigInt::from(small.0), (*scale).into())),
            Form::Big(big, scale) => Some((BigInt::clone(big), (*scale).into())),
            _ => None,
        }
    }

    /// The coefficient and scale, if they are held inline.
    #[inline]
    pub(crate) fn small(&self) -> Option<(i128, u16)> {
        match self.0 {
            Form::Small(small, scale) => Some((small.0, scale)),
            _ => None,
        }
    }

    /// The digits shown after the point. Zero unless the number is finite.
    #[inline]
    pub fn scale(&self) -> i32 {
        match self.0 {
            Form::Small(_, scale) | Form::Big(_, scale) => scale.into(),
            _ => 0,
        }
    }

    pub fn is_nan(&self) -> bool {
        matches!(self.0, Form::NaN)
    }

    pub fn is_infinite(&self) -> bool {
        matches!(self.0, Form::Infinity | Form::NegativeInfinity)
    }

    pub fn is_finite(&self) -> bool {
        matches!(self.0, Form::Small(..) | Form::Big(..))
    }

    pub fn is_zero(&self) -> bool {
        matches!(self.small(), Some((0, _)))
    }

    pub fn is_negative(&self) -> bool {
        self.signum() < 0
    }

    /// -1, 0 or 1. NaN gives 0.
    pub fn signum(&self) -> i32 {
        match &self.0 {
            Form::Small(small, _) => { small.0 }.signum() as i32,
            Form::Big(big, _) if big.is_negative() => -1,
            Form::NegativeInfinity => -1,
            Form::Big(..) | Form::Infinity => 1,
            Form::NaN => 0,
        }
    }

    /// The power of ten of the first significant digit: 2 for 345, and -2 for 0.03. `None` for zero
    /// and for what is not finite.
    pub fn exponent(&self) -> Option<i32> {
        let digits = match &self.0 {
            Form::Small(small, _) => { small.0 }.unsigned_abs().checked_ilog10()? + 1,
            Form::Big(big, _) => count_digits(big),
            _ => return None,
        };
        Some(digits as i32 - 1 - self.scale())
    }

    /// SQL's order, in which NaN equals itself and follows infinity.
    #[inline]
    pub fn compare(&self, other: &Numeric) -> Ordering {
        if let Some((a, b, _)) = self.align_small(other) {
            return a.cmp(&b);
        }
        let class = |number: &Numeric| match number.0 {
            Form::NaN => 3,
            Form::Infinity | Form::NegativeInfinity => 2 * number.signum(),
            _ => number.signum(),
        };
        class(self)
            .cmp(&class(other))
            .then_with(|| self.align(other).map_or(Ordering::Equal, |(a, b, _)| a.cmp(&b)))
    }

    /// Both coefficients at the greater of the scales, if they fit inline.
    #[inline]
    fn align_small(&self, other: &Numeric) -> Option<(i128, i128, u16)> {
        let ((a, a_scale), (b, b_scale)) = (self.small()?, other.small()?);
        let scale = a_scale.max(b_scale);
        Some((shift(a, (scale - a_scale).into())?, shift(b, (scale - b_scale).into())?, scale))
    }

    /// Both coefficients at the greater of the scales, if they are finite.
    fn align(&self, other: &Numeric) -> Option<(BigInt, BigInt, i32)> {
        let ((a, a_scale), (b, b_scale)) = (self.parts()?, other.parts()?);
        let scale = a_scale.max(b_scale);
        Some((
            a * power_of_ten(scale.abs_diff(a_scale)),
            b * power_of_ten(scale.abs_diff(b_scale)),
            scale,
        ))
    }

    /// Rounds to the nearest integer, if the number is finite and that fits.
    pub fn to_i64(&self) -> Option<i64> {
        self.round(0).ok()?.small()?.0.try_into().ok()
    }

    /// Makes a value of `numeric(precision, scale)`.
    pub(crate) fn fit(&self, precision: u16, scale: i16) -> Result<Numeric> {
        let rounded = self.round(scale.into())?;
        let whole_digits = i32::from(precision) - i32::from(scale);
        let rule = if self.is_infinite() {
            "cannot hold an infinite value".to_owned()
        } else if rounded.exponent().is_none_or(|exponent| exponent < whole_digits) {
            return Ok(rounded);
        } else if whole_digits == 0 {
            "must round to an absolute value less than 1".to_owned()
        } else {
            format!("must round to an absolute value less than 10^{whole_digits}")
        };
        Err(Error::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, "numeric field overflow")
            .with_detail(format!("A field with precision {precision}, scale {scale} {rule}.")))
    }
}

/// The decimal digits of a number other than zero. Its length in bits leaves two candidates.
fn count_digits(number: &BigInt) -> u32 {
    let at_least = ((number.bits() - 1) as f64 * std::f64::consts::LOG10_2) as u32 + 1;
    at_least + u32::from(number.magnitude() >= power_of_ten(at_least).magnitude())
}

impl From<i64> for Numeric {
    fn from(integer: i64) -> Numeric {
        Numeric::new(integer.into(), 0)
    }
}

impl From<i128> for Numeric {
    fn from(integer: i128) -> Numeric {
        Numeric::new(integer, 0)
    }
}
