//! `real` and `double precision`: their order, their text form and their range checks.

use std::cmp::Ordering;
use std::str::FromStr;

use super::integer::write_padded;
use super::text::{invalid_syntax, trim};
use crate::{Error, Result, SqlState, Type};

/// SQL's order: the two zeros are equal, and NaN equals itself and follows infinity.
#[inline]
pub(super) fn compare(a: f64, b: f64) -> Ordering {
    a.partial_cmp(&b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan()))
}

/// The same for floats that SQL cannot tell apart, which it can for the zeros but not for NaNs.
pub(super) fn identity(x: f64) -> u64 {
    if x.is_nan() { u64::MAX } else { x.to_bits() }
}

/// Refuses an infinity or a zero that the operands do not account for.
#[inline]
pub(crate) fn checked(result: f64, may_be_infinite: bool, may_be_zero: bool) -> Result<f64> {
    let out_of_range = |how| {
        Error::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, format!("value out of range: {how}"))
    };
    if result.is_infinite() && !may_be_infinite {
        Err(out_of_range("overflow"))
    } else if result == 0.0 && !may_be_zero {
        Err(out_of_range("underflow"))
    } else {
        Ok(result)
    }
}

pub(super) fn parse<F: FromStr + Into<f64> + Copy>(text: &str, ty: Type) -> Result<F> {
    let trimmed = trim(text);
    let number: F = trimmed.parse().map_err(|_| invalid_syntax(ty, text))?;
    let wide: f64 = number.into();
    let mut mantissa = trimmed.bytes().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    if (wide == 0.0 || wide.is_infinite()) && mantissa.any(|byte| matches!(byte, b'1'..=b'9')) {
        let shown = if ty == Type::Float4 { text } else { trimmed };
        return Err(Error::new(
            SqlState::NUMERIC_VALUE_OUT_OF_RANGE,
            format!("\"{shown}\" is out of range for type {ty}"),
        ));
    }
    Ok(number)
}

pub(super) fn write_f32(x: f32, out: &mut Vec<u8>) {
    write_text(x, f32::MANTISSA_DIGITS, f32::DIGITS, out);
}

pub(super) fn write_f64(x: f64, out: &mut Vec<u8>) {
    write_text(x, f64::MANTISSA_DIGITS, f64::DIGITS, out);
}

/// Writes at most `digits + extra` digits, as C's `%g` does.
pub(super) fn write_rounded(x: f64, digits: u32, extra: i8, out: &mut Vec<u8>) {
    if x == 0.0 || !x.is_finite() {
        return write_f64(x, out);
    }
    if x < 0.0 {
        out.push(b'-');
    }
    let digits = digits.saturating_add_signed(extra.into()).max(1);
    Decimal::read(&format!("{x:.0$e}", digits as usize - 1)).write(digits as i32, out);
}

/// Writes the fewest digits that are nearer to `x` than to any other float. Numbers of more than
/// `plain_digits` whole digits take an exponent.
fn write_text<F>(x: F, mantissa_bits: u32, plain_digits: u32, out: &mut Vec<u8>)
where
    F: ryu::Float + Into<f64> + FromStr + PartialEq,
{
    let wide: f64 = x.into();
    if wide.is_nan() {
        return out.extend_from_slice(b"NaN");
    }
    if wide.is_sign_negative() {
        out.push(b'-');
    }
    if wide.is_infinite() || wide == 0.0 {
        return out.extend_from_slice(if wide == 0.0 { b"0" } else { b"Infinity" });
    }
    let mut decimal = Decimal::read(ryu::Buffer::new().format_finite(x));
    // Ryu also accepts a decimal halfway to the next float, if that reads back as this one. So it
    // prints 1e+23 where PostgreSQL prints 9.999999999999999e+22.
    let mut precision = decimal.digits.ilog10() as usize;
    while decimal.is_halfway(mantissa_bits) {
        let longer = format!("{wide:.precision$e}");
        if longer.parse().is_ok_and(|read: F| read == x) {
            decimal = Decimal::read(&longer);
        }
        precision += 1;
    }
    decimal.write(plain_digits as i32, out);
}

/// `digits * 10^exponent`. The last digit is not zero.
struct Decimal {
    digits: u64,
    exponent: i32,
}

impl Decimal {
    /// Reads the absolute value of a float that Rust or Ryu printed, and that is not zero.
    fn read(text: &str) -> Decimal {
        let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
        let fraction = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len());
        let mut exponent = exponent.parse::<i32>().expect("a printed exponent") - fraction as i32;
        let mut digits = mantissa
            .bytes()
            .filter(u8::is_ascii_digit)
            .fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0'));
        while digits % 10 == 0 {
            digits /= 10;
            exponent += 1;
        }
        Decimal { digits, exponent }
    }

    /// Whether this is an integer that lies just between two floats: one that needs exactly one bit
    /// more than they have. A fraction that lies so is never the shortest form.
    fn is_halfway(&self, mantissa_bits: u32) -> bool {
        let fives =
            u32::try_from(self.exponent).ok().and_then(|exponent| 5_u64.checked_pow(exponent));
        let odd_part =
            fives.and_then(|fives| fives.checked_mul(self.digits >> self.digits.trailing_zeros()));
        odd_part.is_some_and(|odd_part| odd_part.ilog2() == mantissa_bits)
    }

    fn write(&self, plain_digits: i32, out: &mut Vec<u8>) {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(self.digits).as_bytes();
        let leading = digits.len() as i32 - 1 + self.exponent;
        let scientific = !(-4..plain_digits).contains(&leading);
        let point = if scientific { 1 } else { leading + 1 };
        let (whole, fraction) = digits.split_at((point.max(0) as usize).min(digits.len()));
        out.extend_from_slice(whole);
        out.resize(out.len() + point.max(1) as usize - whole.len(), b'0');
        if !fraction.is_empty() {
            out.push(b'.');
            out.resize(out.len() + (-point).max(0) as usize, b'0');
            out.extend_from_slice(fraction);
        }
        if scientific {
            out.extend_from_slice(if leading < 0 { b"e-" } else { b"e+" });
            write_padded(leading.abs().into(), 2, out);
        }
    }
}
