//! Numbers as bytes: the stored form, and the protocol's binary form.
//!
//! The stored form is a file format. It is a key and then two bytes of scale. Keys sort bytewise as
//! their numbers do, equal numbers have one key, and no key begins another:
//!
//! - A first byte gives the class and, for most numbers, the exponent. A far exponent follows in
//!   three bytes.
//! - Then come the significant digits, two to a byte. A byte is twice the pair's value, plus one
//!   unless it is the last.
//! - A negative number has the key of its absolute value with every bit flipped.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smallvec::SmallVec;

use super::{Numeric, Rounding};
use crate::{Error, Result, SqlState};

const ZERO: u8 = 0x80;
const TINY: u8 = 0x81;
/// The exponent 0. The bytes between `TINY` and `HUGE` count from here.
const UNIT: u8 = 0xB0;
const HUGE: u8 = 0xFD;
const INFINITY: u8 = 0xFE;
const NAN: u8 = 0xFF;

/// Makes a far exponent positive.
const EXPONENT_BIAS: i32 = 1 << 20;

/// The values of the binary form's sign field.
const WIRE_POSITIVE: u16 = 0x0000;
const WIRE_NEGATIVE: u16 = 0x4000;
const WIRE_NAN: u16 = 0xC000;
const WIRE_INFINITY: u16 = 0xD000;
const WIRE_NEGATIVE_INFINITY: u16 = 0xF000;

impl Numeric {
    /// Appends a key that is the same for equal numbers and sorts bytewise, and two bytes of scale.
    pub fn write_stored(&self, out: &mut Vec<u8>) {
        let start = out.len();
        self.with_digits(|digits| match digits.iter().rposition(|&digit| digit != b'0') {
            Some(last) => write_key(&digits[..=last], digits.len() as i32 - 1 - self.scale(), out),
            None if self.is_nan() => out.push(NAN),
            None if self.is_infinite() => out.push(INFINITY),
            None => out.push(ZERO),
        });
        if self.is_negative() {
            out[start..].iter_mut().for_each(|byte| *byte = !*byte);
        }
        out.extend_from_slice(&(self.scale() as u16).to_be_bytes());
    }

    /// Reads exactly what [`Numeric::write_stored`] wrote. Panics if it is anything else.
    pub fn from_stored(bytes: &[u8]) -> Numeric {
        Numeric::read_stored(bytes).expect("a stored numeric")
    }

    fn read_stored(bytes: &[u8]) -> Option<Numeric> {
        let (key, scale) = bytes.split_last_chunk()?;
        let scale = u16::from_be_bytes(*scale);
        let negative = *key.first()? < ZERO;
        let mut key = key.iter().map(|&byte| if negative { !byte } else { byte });
        let exponent = match key.next()? {
            NAN => return Some(Numeric::NAN),
            INFINITY => {
                return Some(if negative { Numeric::NEGATIVE_INFINITY } else { Numeric::INFINITY });
            }
            ZERO => return Numeric::from_digits(false, std::iter::empty(), 0, scale.into()).ok(),
            TINY | HUGE => {
                i32::from_be_bytes([0, key.next()?, key.next()?, key.next()?]) - EXPONENT_BIAS
            }
            near => i32::from(near) - i32::from(UNIT),
        };
        let count = usize::try_from(exponent + 1 + i32::from(scale)).ok()?;
        let digits = key
            .flat_map(|byte| [byte / 20 % 10, byte / 2 % 10])
            .chain(std::iter::repeat(0))
            .take(count);
        Numeric::from_digits(negative, digits, count, scale.into()).ok()
    }

    /// Appends the binary form: a header, and digits in base 10,000 from the first to the last that
    /// is not zero.
    pub(crate) fn write_binary(&self, out: &mut Vec<u8>) {
        let sign = match (self.is_finite(), self.signum()) {
            (true, ..0) => WIRE_NEGATIVE,
            (true, 0..) => WIRE_POSITIVE,
            (false, ..0) => WIRE_NEGATIVE_INFINITY,
            (false, 0) => WIRE_NAN,
            (false, 1..) => WIRE_INFINITY,
        };
        let mut groups = SmallVec::<[u16; 12]>::new();
        let weight = self.with_digits(|digits| {
            let Some(last) = digits.iter().rposition(|&digit| digit != b'0') else { return 0 };
            let exponent = digits.len() as i32 - 1 - self.scale();
            for (index, digit) in digits[..=last].iter().enumerate() {
                let place = (exponent - index as i32).rem_euclid(4);
                if index == 0 || place == 3 {
                    groups.push(0);
                }
                *groups.last_mut().expect("just begun") +=
                    u16::from(digit - b'0') * 10_u16.pow(place as u32);
            }
            exponent.div_euclid(4)
        });
        let header = [groups.len() as u16, weight as u16, sign, self.scale() as u16];
        out.extend(header.iter().chain(&groups).flat_map(|field| field.to_be_bytes()));
    }

    /// The length in bytes of the binary form that `bytes` begins with.
    pub(crate) fn binary_length(bytes: &[u8]) -> usize {
        8 + bytes.first_chunk().map_or(0, |count| 2 * usize::from(u16::from_be_bytes(*count)))
    }

    /// Reads a binary form of the right length. Digits beyond its scale are cut off.
    pub(crate) fn parse_binary(bytes: &[u8]) -> Result<Numeric> {
        let invalid = |field| {
            Error::new(
                SqlState::INVALID_BINARY_REPRESENTATION,
                format!("invalid {field} in external \"numeric\" value"),
            )
        };
        let fields: SmallVec<[u16; 16]> =
            bytes.as_chunks().0.iter().map(|field| u16::from_be_bytes(*field)).collect();
        let (weight, sign, scale, groups) =
            (i64::from(fields[1] as i16), fields[2], fields[3], &fields[4..]);
        let negative = match sign {
            WIRE_POSITIVE => false,
            WIRE_NEGATIVE => true,
            WIRE_NAN => return Ok(Numeric::NAN),
            WIRE_INFINITY => return Ok(Numeric::INFINITY),
            WIRE_NEGATIVE_INFINITY => return Ok(Numeric::NEGATIVE_INFINITY),
            _ => return Err(invalid("sign")),
        };
        if i32::from(scale) > Numeric::MAX_SCALE {
            return Err(invalid("scale"));
        }
        if groups.iter().any(|&group| group > 9999) {
            return Err(invalid("digit"));
        }
        let whole_digits = 4 * (weight + 1);
        let count = (whole_digits + i64::from(scale)).clamp(0, 4 * groups.len() as i64);
        let digits = groups
            .iter()
            .flat_map(|group| [1000, 100, 10, 1].map(|unit| (group / unit % 10) as u8));
        Numeric::from_digits(
            negative,
            digits.take(count as usize),
            count as usize,
            (count - whole_digits).min(scale.into()),
        )?
        .rescale(scale.into(), Rounding::TowardZero)
    }
}

/// Appends the key of a positive number. Its last digit is not zero.
fn write_key(digits: &[u8], exponent: i32, out: &mut Vec<u8>) {
    match (exponent + i32::from(UNIT)).clamp(TINY.into(), HUGE.into()) as u8 {
        far @ (TINY | HUGE) => {
            out.push(far);
            out.extend_from_slice(&(exponent + EXPONENT_BIAS).to_be_bytes()[1..]);
        }
        near => out.push(near),
    }
    out.extend(
        digits.chunks(2).map(|pair| {
            20 * (pair[0] - b'0') + 2 * pair.get(1).map_or(0, |digit| digit - b'0') + 1
        }),
    );
    *out.last_mut().expect("at least one digit") -= 1;
}

impl Serialize for Numeric {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut stored = Vec::new();
        self.write_stored(&mut stored);
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Numeric {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Numeric, D::Error> {
        Numeric::read_stored(&Vec::deserialize(deserializer)?)
            .ok_or_else(|| serde::de::Error::custom("invalid numeric"))
    }
}
