//! Arithmetic and rounding, with the result scales that PostgreSQL chooses.

use std::sync::Arc;

use num_integer::Integer;
use num_traits::{Signed, ToPrimitive};

use super::{Form, Numeric, POWERS_OF_TEN, power_of_ten, shift};
use crate::Result;
use crate::value::integer::division_by_zero;

/// A quotient gets about this many significant digits, unless an operand has a greater scale.
const QUOTIENT_DIGITS: i32 = 16;

/// The most digits after the point that `/` gives.
const MAX_QUOTIENT_SCALE: i32 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounding {
    HalfAwayFromZero,
    TowardZero,
    Floor,
    Ceiling,
}

impl Rounding {
    fn divide<T: Integer + Signed + Clone>(self, dividend: &T, divisor: &T) -> T {
        let (quotient, remainder) = dividend.div_rem(divisor);
        let direction = remainder.signum() * divisor.signum();
        let away = match self {
            Rounding::HalfAwayFromZero => remainder.abs() >= divisor.abs() - remainder.abs(),
            Rounding::TowardZero => false,
            Rounding::Floor => direction.is_negative(),
            Rounding::Ceiling => direction.is_positive(),
        };
        if away { quotient + direction } else { quotient }
    }
}

impl Numeric {
    pub fn negated(&self) -> Numeric {
        match &self.0 {
            Form::Small(small, scale) => Numeric::new(-small.0, *scale),
            Form::Big(big, scale) => Numeric(Form::Big(Arc::new(-&**big), *scale)),
            _ => Numeric::infinity(-self.signum()),
        }
    }

    pub fn abs(&self) -> Numeric {
        if self.is_negative() { self.negated() } else { self.clone() }
    }

    /// The infinity of this sign, or NaN for no sign.
    fn infinity(sign: i32) -> Numeric {
        match sign {
            ..0 => Numeric::NEGATIVE_INFINITY,
            0 => Numeric::NAN,
            1.. => Numeric::INFINITY,
        }
    }

    #[inline]
    pub fn plus(&self, other: &Numeric) -> Result<Numeric> {
        if let Some((a, b, scale)) = self.align_small(other)
            && let Some(sum) = a.checked_add(b)
        {
            return Ok(Numeric::new(sum, scale));
        }
        match self.align(other) {
            Some((a, b, scale)) => Numeric::from_parts(a + b, scale),
            None if self.is_finite() => Ok(other.clone()),
            None if other.is_finite() || self == other => Ok(self.clone()),
            None => Ok(Numeric::NAN),
        }
    }

    pub fn minus(&self, other: &Numeric) -> Result<Numeric> {
        self.plus(&other.negated())
    }

    /// Exact, unless the scales add up to more than [`Numeric::MAX_SCALE`].
    pub fn times(&self, other: &Numeric) -> Result<Numeric> {
        let scale = self.scale() + other.scale();
        if let (Some((a, _)), Some((b, _))) = (self.small(), other.small())
            && let Some(product) = a.checked_mul(b)
            && scale <= Numeric::MAX_SCALE
        {
            return Ok(Numeric::new(product, scale as u16));
        }
        let (Some((a, _)), Some((b, _))) = (self.parts(), other.parts()) else {
            return Ok(Numeric::infinity(self.signum() * other.signum()));
        };
        let kept = scale.min(Numeric::MAX_SCALE);
        Numeric::from_parts(
            Rounding::HalfAwayFromZero.divide(&(a * b), &power_of_ten(scale.abs_diff(kept))),
            kept,
        )
    }

    /// The operator `/`. PostgreSQL estimates the quotient's size in groups of four digits, and the
    /// scale that it prints shows this, so the estimate here is made likewise.
    pub fn divided_by(&self, divisor: &Numeric) -> Result<Numeric> {
        let ((weight, group), (divisor_weight, divisor_group)) =
            (self.leading_group(), divisor.leading_group());
        let quotient_weight = weight - divisor_weight - i32::from(group <= divisor_group);
        let scale = (QUOTIENT_DIGITS - 4 * quotient_weight).max(self.scale()).max(divisor.scale());
        self.quotient(divisor, scale.min(MAX_QUOTIENT_SCALE), Rounding::HalfAwayFromZero)
    }

    /// The first digit of the number in base 10,000, after its power of that base. Both are 0 for
    /// zero and for what is not finite.
    pub fn leading_group(&self) -> (i32, i32) {
        let Some(exponent) = self.exponent() else { return (0, 0) };
        let weight = exponent.div_euclid(4);
        let places = 4 * weight + self.scale();
        let group = match &self.0 {
            Form::Small(small, _) if places < 0 => shift(small.0, places.unsigned_abs()),
            Form::Small(small, _) => Some(small.0 / POWERS_OF_TEN[places as usize]),
            Form::Big(big, _) => (&**big / power_of_ten(places.unsigned_abs())).to_i128(),
            _ => None,
        };
        (weight, group.expect("at most four digits").abs() as i32)
    }

    /// Divides to `scale` digits after the point, which must be from 0 to [`Numeric::MAX_SCALE`].
    pub fn quotient(&self, divisor: &Numeric, scale: i32, rounding: Rounding) -> Result<Numeric> {
        if self.is_nan() || divisor.is_nan() {
            return Ok(Numeric::NAN);
        }
        if divisor.is_zero() {
            return Err(division_by_zero());
        }
        let places = scale + divisor.scale() - self.scale();
        let (up, down) = (places.max(0).unsigned_abs(), places.min(0).unsigned_abs());
        if let (Some((a, _)), Some((b, _))) = (self.small(), divisor.small())
            && let (Some(a), Some(b)) = (shift(a, up), shift(b, down))
        {
            return Ok(Numeric::new(rounding.divide(&a, &b), scale as u16));
        }
        match (self.parts(), divisor.parts()) {
            (Some((a, _)), Some((b, _))) => Numeric::from_parts(
                rounding.divide(&(a * power_of_ten(up)), &(b * power_of_ten(down))),
                scale,
            ),
            (Some(_), None) => Ok(Numeric::ZERO),
            (None, Some(_)) => Ok(Numeric::infinity(self.signum() * divisor.signum())),
            (None, None) => Ok(Numeric::NAN),
        }
    }

    /// The operator `%`. The result has the sign of the dividend.
    pub fn remainder(&self, divisor: &Numeric) -> Result<Numeric> {
        if divisor.is_zero() && !self.is_nan() {
            return Err(division_by_zero());
        }
        if let Some((a, b, scale)) = self.align_small(divisor) {
            return Ok(Numeric::new(a % b, scale));
        }
        match self.align(divisor) {
            Some((a, b, scale)) => Numeric::from_parts(a % b, scale),
            None if self.is_finite() && divisor.is_infinite() => Ok(self.clone()),
            None => Ok(Numeric::NAN),
        }
    }

    pub fn round(&self, scale: i32) -> Result<Numeric> {
        self.rescale(scale, Rounding::HalfAwayFromZero)
    }

    pub fn trunc(&self, scale: i32) -> Result<Numeric> {
        self.rescale(scale, Rounding::TowardZero)
    }

    /// Rounds or pads to `scale` digits after the point, or rounds before it if that is negative.
    /// Any scale may be asked for: it is held to the limits. What is not finite stays as it is.
    pub fn rescale(&self, scale: i32, rounding: Rounding) -> Result<Numeric> {
        let scale = scale.clamp(-Numeric::MAX_WHOLE_DIGITS - 1, Numeric::MAX_SCALE);
        let (grows, places) = (scale >= self.scale(), scale.abs_diff(self.scale()));
        if let Some((small, _)) = self.small()
            && scale >= 0
            && let Some(rescaled) = if grows {
                shift(small, places)
            } else {
                shift(1, places).map(|unit| rounding.divide(&small, &unit))
            }
        {
            return Ok(Numeric::new(rescaled, scale as u16));
        }
        match self.parts() {
            Some((big, _)) if grows => Numeric::from_parts(big * power_of_ten(places), scale),
            Some((big, _)) => {
                Numeric::from_parts(rounding.divide(&big, &power_of_ten(places)), scale)
            }
            None => Ok(self.clone()),
        }
    }
}
