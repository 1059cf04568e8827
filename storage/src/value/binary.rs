//! The binary form of values, which drivers use for parameters and results.

use super::calendar::{self, MICROS_PER_DAY, is_finite_date, is_finite_timestamp};
use super::{composite, string};
use crate::{Error, Interval, Jsonb, Numeric, Result, SqlState, TimeTz, Type, Value, Zone};

/// What comes before the text of a `jsonb`.
const JSONB_VERSION: u8 = 1;

impl Value {
    /// The receive function of `ty`. It applies the type's modifier as an assignment does.
    pub fn parse_binary(bytes: &[u8], ty: Type) -> Result<Value> {
        let value = match ty {
            Type::Bool => Value::Bool(exactly(bytes)? != [0]),
            Type::Int2 => Value::Int2(i16::from_be_bytes(exactly(bytes)?)),
            Type::Int4 => Value::Int4(i32::from_be_bytes(exactly(bytes)?)),
            Type::Int8 => Value::Int8(i64::from_be_bytes(exactly(bytes)?)),
            Type::Float4 => Value::Float4(f32::from_be_bytes(exactly(bytes)?)),
            Type::Float8 => Value::Float8(f64::from_be_bytes(exactly(bytes)?)),
            Type::Numeric(_) => {
                check_length(bytes, Numeric::binary_length(bytes))?;
                Value::Numeric(Numeric::parse_binary(bytes)?)
            }
            Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Name | Type::Json => {
                Value::parse(string::decode_utf8(bytes)?, ty, &Zone::UTC)?
            }
            Type::Letter if bytes == [0] => Value::Text("".into()),
            Type::Letter => Value::parse(string::decode_utf8(bytes)?, ty, &Zone::UTC)?,
            Type::Reg(registry) => Value::Reg(registry, u32::from_be_bytes(exactly(bytes)?)),
            Type::Bytea => Value::Bytea(bytes.to_vec()),
            Type::Date => match i32::from_be_bytes(exactly(bytes)?) {
                date if is_finite_date(date) => Value::Date(calendar::checked_date(date.into())?),
                infinity => Value::Date(infinity),
            },
            Type::Time(_) => match i64::from_be_bytes(exactly(bytes)?) {
                time @ 0..=MICROS_PER_DAY => Value::Time(time),
                _ => return Err(calendar::out_of_range("time")),
            },
            Type::Timestamp(_) => Value::Timestamp(timestamp(bytes)?),
            Type::TimestampTz(_) => Value::TimestampTz(timestamp(bytes)?),
            Type::Interval(_) => {
                let fields = i128::from_be_bytes(exactly(bytes)?);
                Value::Interval(Interval {
                    micros: (fields >> 64) as i64,
                    days: (fields >> 32) as i32,
                    months: fields as i32,
                })
            }
            Type::Uuid => Value::Uuid(exactly(bytes)?),
            Type::Jsonb => match bytes {
                [JSONB_VERSION, text @ ..] => {
                    Value::Jsonb(Jsonb::parse(string::decode_utf8(text)?)?)
                }
                _ => {
                    return Err(Error::new(
                        SqlState::INVALID_BINARY_REPRESENTATION,
                        "unsupported jsonb version number",
                    ));
                }
            },
            Type::Array(_) | Type::Record => composite::binary::parse(bytes, ty)?,
            Type::TimeTz(_) => {
                let [micros @ .., a, b, c, d] = exactly::<12>(bytes)?;
                Value::TimeTz(TimeTz::from_binary(
                    i64::from_be_bytes(micros),
                    i32::from_be_bytes([a, b, c, d]),
                )?)
            }
            Type::Oid => Value::Oid(u32::from_be_bytes(exactly(bytes)?)),
            Type::RegType => Value::RegType(u32::from_be_bytes(exactly(bytes)?)),
        };
        value.fit(ty)
    }

    /// The send function. NULL has no binary form and appends nothing.
    #[inline]
    pub fn write_binary(&self, out: &mut Vec<u8>) {
        match self {
            Value::Null => {}
            Value::Bool(value) => out.push(u8::from(*value)),
            Value::Int2(number) => out.extend_from_slice(&number.to_be_bytes()),
            Value::Int4(number) | Value::Date(number) => {
                out.extend_from_slice(&number.to_be_bytes())
            }
            Value::Int8(number)
            | Value::Time(number)
            | Value::Timestamp(number)
            | Value::TimestampTz(number) => {
                out.extend_from_slice(&number.to_be_bytes());
            }
            Value::Float4(number) => out.extend_from_slice(&number.to_be_bytes()),
            Value::Float8(number) => out.extend_from_slice(&number.to_be_bytes()),
            Value::Numeric(number) => number.write_binary(out),
            Value::Text(text) | Value::Char(text) | Value::Json(text) => {
                out.extend_from_slice(text.as_bytes())
            }
            Value::Bytea(bytes) => out.extend_from_slice(bytes),
            Value::Interval(interval) => {
                out.extend_from_slice(&interval.micros.to_be_bytes());
                out.extend_from_slice(&interval.days.to_be_bytes());
                out.extend_from_slice(&interval.months.to_be_bytes());
            }
            Value::Uuid(bytes) => out.extend_from_slice(bytes),
            Value::Jsonb(document) => {
                out.push(JSONB_VERSION);
                document.write_text(out);
            }
            Value::Array(array) => composite::binary::write_array(array, out),
            Value::Record(record) => composite::binary::write_record(record, out),
            Value::TimeTz(time) => {
                out.extend_from_slice(&time.micros.to_be_bytes());
                out.extend_from_slice(&(-time.offset).to_be_bytes());
            }
            Value::Oid(oid) | Value::RegType(oid) | Value::Reg(_, oid) => {
                out.extend_from_slice(&oid.to_be_bytes())
            }
        }
    }
}

fn timestamp(bytes: &[u8]) -> Result<i64> {
    let timestamp = i64::from_be_bytes(exactly(bytes)?);
    if is_finite_timestamp(timestamp) {
        calendar::checked_timestamp(timestamp.into())
    } else {
        Ok(timestamp)
    }
}

#[inline]
fn exactly<const N: usize>(bytes: &[u8]) -> Result<[u8; N]> {
    check_length(bytes, N)?;
    Ok(bytes.try_into().expect("the length was checked"))
}

#[inline]
pub(super) fn check_length(bytes: &[u8], expected: usize) -> Result<()> {
    if bytes.len() < expected {
        Err(Error::new(SqlState::PROTOCOL_VIOLATION, "insufficient data left in message"))
    } else if bytes.len() > expected {
        Err(Error::new(SqlState::INVALID_BINARY_REPRESENTATION, "incorrect binary data format"))
    } else {
        Ok(())
    }
}
