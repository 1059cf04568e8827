//! Numbers as decimal digits: the text form, and the conversions to and from floats.

use std::fmt;
use std::str::FromStr;

use num_bigint::BigInt;

use super::{Form, Numeric, POWERS_OF_TEN, overflow, shift};
use crate::value::float;
use crate::value::text::{invalid_syntax, trim};
use crate::{Error, Result, Type};

/// Any number of this many digits fits an `i64`.
const WORD_DIGITS: usize = 18;

impl FromStr for Numeric {
    type Err = Error;

    fn from_str(text: &str) -> Result<Numeric> {
        let trimmed = trim(text);
        let negative = trimmed.starts_with('-');
        let unsigned = trimmed.strip_prefix(['+', '-']).unwrap_or(trimmed);
        let (whole, rest) = split_digits(unsigned);
        let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), split_digits);
        let invalid = || invalid_syntax(Type::Numeric(None), text);
        if whole.is_empty() && fraction.is_empty() {
            return if trimmed.eq_ignore_ascii_case("nan") {
                Ok(Numeric::NAN)
            } else if unsigned.eq_ignore_ascii_case("infinity")
                || unsigned.eq_ignore_ascii_case("inf")
            {
                Ok(if negative { Numeric::NEGATIVE_INFINITY } else { Numeric::INFINITY })
            } else {
                Err(invalid())
            };
        }
        let mut scale = fraction.len() as i64;
        if !rest.is_empty() {
            let exponent = trim(rest.strip_prefix(['e', 'E']).ok_or_else(invalid)?);
            match split_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent)) {
                ("", _) => return Err(invalid()),
                (_, "") => scale -= i64::from(exponent.parse::<i32>().map_err(|_| overflow())?),
                _ => return Err(invalid()),
            }
        }
        let digits = whole.bytes().chain(fraction.bytes()).map(|digit| digit - b'0');
        Numeric::from_digits(negative, digits, whole.len() + fraction.len(), scale)
    }
}

#[inline]
fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().position(|byte| !byte.is_ascii_digit()).unwrap_or(text.len()))
}

impl Numeric {
    /// The number whose coefficient has these `count` digits, each from 0 to 9.
    #[inline]
    pub(super) fn from_digits(
        negative: bool,
        digits: impl Iterator<Item = u8>,
        count: usize,
        scale: i64,
    ) -> Result<Numeric> {
        if scale > Numeric::MAX_SCALE.into() {
            return Err(overflow());
        }
        let coefficient = if count < POWERS_OF_TEN.len() {
            let size = match count {
                ..=WORD_DIGITS => digits.fold(0, |sum, digit| sum * 10 + i64::from(digit)).into(),
                _ => digits.fold(0, |sum, digit| sum * 10 + i128::from(digit)),
            };
            if let Some(size) =
                u32::try_from(-scale.min(0)).ok().and_then(|zeros| shift(size, zeros))
            {
                return Ok(Numeric::new(if negative { -size } else { size }, scale.max(0) as u16));
            }
            BigInt::from(size)
        } else {
            // Conversion takes more than linear time, so too long a number is refused before it.
            let digits: Vec<u8> = digits.skip_while(|&digit| digit == 0).collect();
            if !digits.is_empty() && digits.len() as i64 - scale > Numeric::MAX_WHOLE_DIGITS.into()
            {
                return Err(overflow());
            }
            BigInt::from_radix_be(num_bigint::Sign::Plus, &digits, 10).expect("decimal digits")
        };
        Numeric::from_parts(
            if negative { -coefficient } else { coefficient },
            scale.try_into().map_err(|_| overflow())?,
        )
    }

    /// Lends the digits of the coefficient in ASCII, without a sign. Zero has none, and nor has
    /// what is not finite.
    #[inline]
    pub(super) fn with_digits<T>(&self, read: impl FnOnce(&[u8]) -> T) -> T {
        let mut buffer = itoa::Buffer::new();
        let long;
        let digits = match &self.0 {
            Form::Small(small, _) => match u64::try_from({ small.0 }.unsigned_abs()) {
                Ok(0) => "",
                Ok(word) => buffer.format(word),
                Err(_) => buffer.format({ small.0 }.unsigned_abs()),
            },
            Form::Big(big, _) => {
                long = big.magnitude().to_string();
                &long
            }
            _ => "",
        };
        read(digits.as_bytes())
    }

    pub(crate) fn write_text(&self, out: &mut Vec<u8>) {
        if self.is_negative() {
            out.push(b'-');
        }
        if !self.is_finite() {
            return out.extend_from_slice(if self.is_nan() { b"NaN" } else { b"Infinity" });
        }
        let scale = self.scale() as usize;
        self.with_digits(|digits| {
            let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
            out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
            if scale > 0 {
                out.push(b'.');
                out.resize(out.len() + scale - fraction.len(), b'0');
                out.extend_from_slice(fraction);
            }
        });
    }

    /// The cast from `double precision`, which keeps 15 significant digits.
    pub fn from_f64(x: f64) -> Numeric {
        Numeric::from_float(x, f64::DIGITS)
    }

    pub(crate) fn from_float(x: f64, significant_digits: u32) -> Numeric {
        let text = format!("{x:.*e}", significant_digits as usize - 1);
        let text = match text.split_once('e') {
            Some((mantissa, exponent)) => format!("{}e{exponent}", mantissa.trim_end_matches('0')),
            None => text,
        };
        text.parse().expect("every float is a valid numeric")
    }

    /// The cast to `double precision`, which fails if the number is too large or too small.
    pub fn to_f64(&self) -> Result<f64> {
        // Both operands are exact, so their quotient is rounded only once.
        if let Some((coefficient, scale @ ..=22)) = self.small()
            && coefficient.unsigned_abs() < 1 << f64::MANTISSA_DIGITS
        {
            return Ok(coefficient as i64 as f64 / POWERS_OF_TEN[usize::from(scale)] as f64);
        }
        float::parse(&self.to_string(), Type::Float8)
    }
}

impl fmt::Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write_text(&mut text);
        f.write_str(&String::from_utf8_lossy(&text))
    }
}

impl fmt::Debug for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
