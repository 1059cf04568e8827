//! The binary forms of arrays and records: a header, then each value after its length.

use compact_str::format_compact;

use super::{Array, Elements, Record, several_dimensions, too_large};
use crate::value::binary::check_length;
use crate::{Error, Result, SqlState, Type, Value};

/// No record that [`Value::record`] accepts is nested deeper.
const MAX_DEPTH: usize = 32;

const NULL_LENGTH: i32 = -1;

pub fn parse(bytes: &[u8], ty: Type) -> Result<Value> {
    parse_nested(bytes, ty, 0)
}

fn parse_nested(bytes: &[u8], ty: Type, depth: usize) -> Result<Value> {
    if depth > MAX_DEPTH {
        return Err(too_large("record"));
    }
    let mut reader = Reader { rest: bytes, depth };
    let value = match ty.element() {
        Some(element) => reader.array(element)?,
        None if ty == Type::Record => reader.record()?,
        None => return Value::parse_binary(bytes, ty),
    };
    check_length(reader.rest, 0)?;
    Ok(value)
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_BINARY_REPRESENTATION, message)
}

struct Reader<'a> {
    rest: &'a [u8],
    depth: usize,
}

impl Reader<'_> {
    fn integer(&mut self) -> Result<i32> {
        check_length(&self.rest[..self.rest.len().min(4)], 4)?;
        let (bytes, rest) = self.rest.split_first_chunk().expect("the length was checked");
        self.rest = rest;
        Ok(i32::from_be_bytes(*bytes))
    }

    fn value(&mut self, ty: Type) -> Result<Value> {
        let length = self.integer()?;
        if length == NULL_LENGTH {
            return Ok(Value::Null);
        }
        let bytes = usize::try_from(length).ok().and_then(|length| self.rest.split_off(..length));
        let bytes = bytes.ok_or_else(|| invalid("insufficient data left in message"))?;
        parse_nested(bytes, ty, self.depth + 1)
    }

    fn array(&mut self, element: Type) -> Result<Value> {
        let dimensions = self.integer()?;
        if dimensions < 0 {
            return Err(invalid(format!("invalid number of dimensions: {dimensions}")));
        }
        if !matches!(self.integer()?, 0 | 1) {
            return Err(invalid("invalid array flags"));
        }
        let (given, expected) = (self.integer()? as u32, element.oid());
        if given != expected {
            let message = format!(
                "binary data has array element type {given} ({}) instead of expected {expected} ({})",
                Value::RegType(given),
                Value::RegType(expected)
            );
            return Err(Error::new(SqlState::DATATYPE_MISMATCH, message));
        }
        let (count, lower) = match dimensions {
            0 => (0, 1),
            1 => (self.integer()?, self.integer()?),
            _ => return Err(several_dimensions()),
        };
        let mut elements = Elements::default();
        for _ in 0..u32::try_from(count).map_err(|_| too_large("array"))? {
            elements.push(self.value(element)?)?;
        }
        Value::array_from(element, lower, elements.values)
    }

    fn record(&mut self) -> Result<Value> {
        let (mut fields, mut values) = (Vec::new(), Vec::new());
        for number in 1..=self.integer()? as u32 {
            let oid = self.integer()? as u32;
            let ty = Type::from_oid(oid)
                .ok_or_else(|| Error::unsupported(format_args!("the type with OID {oid}")))?;
            fields.push((format_compact!("f{number}"), ty));
            values.push(self.value(ty)?);
        }
        Value::record(fields.into(), values)
    }
}

pub fn write_array(array: &Array, out: &mut Vec<u8>) {
    let (count, has_null) = (array.values.len() as i32, array.values.iter().any(Value::is_null));
    let header = [count.min(1), has_null.into(), array.element.oid() as i32, count, array.lower];
    let header = if count == 0 { &header[..3] } else { &header };
    out.extend(header.iter().flat_map(|field| field.to_be_bytes()));
    array.values.iter().for_each(|value| write_value(value, out));
}

pub fn write_record(record: &Record, out: &mut Vec<u8>) {
    out.extend_from_slice(&(record.values.len() as i32).to_be_bytes());
    for ((_, ty), value) in record.fields.iter().zip(&record.values) {
        out.extend_from_slice(&ty.oid().to_be_bytes());
        write_value(value, out);
    }
}

fn write_value(value: &Value, out: &mut Vec<u8>) {
    out.extend_from_slice(&NULL_LENGTH.to_be_bytes());
    if !value.is_null() {
        let start = out.len();
        value.write_binary(out);
        let length = (out.len() - start) as u32;
        out[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }
}
