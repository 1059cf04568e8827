//! The stored forms of arrays and records, which are a file format.
//!
//! A form is a key, a zero, what the key omits, and the key's length in four bytes. The key has a
//! mark and a key for each element, a last mark, and an array's lower bound. So it ends by itself,
//! and sorts as the value does. An array's elements are read back from the key, with the help of
//! the rest where equal values differ. Records are never kept in a table, and simply follow whole.

use std::sync::Arc;

use super::{Array, Record};
use crate::value::stored::{Datum, NEGATIVE_ZERO};
use crate::{Type, Value};

const END: u8 = 0;
const PRESENT: u8 = 1;
const NULL: u8 = 2;

/// A string's key ends with a zero byte. A byte of its own that is this or less follows this.
const ESCAPE: u8 = 1;

/// The key of an array, a record or a `jsonb`.
pub fn key(stored: &[u8]) -> &[u8] {
    let length = stored.last_chunk().expect("a form ends with its key's length");
    &stored[..u32::from_le_bytes(*length) as usize]
}

fn finish(mut key: Vec<u8>, rest: &[u8]) -> Vec<u8> {
    let length = u32::try_from(key.len()).expect("a value's size is limited");
    key.push(0);
    key.extend_from_slice(rest);
    key.extend_from_slice(&length.to_le_bytes());
    key
}

/// The key, and what follows the zero.
fn split(stored: &[u8]) -> (&[u8], &[u8]) {
    let key = key(stored);
    (key, &stored[key.len() + 1..stored.len() - 4])
}

pub fn write_array(array: &Array) -> Vec<u8> {
    let mut writer = Writer::default();
    array.values.iter().for_each(|value| writer.element(value, array.element));
    writer.key.push(END);
    writer.integer(array.lower.into(), Type::Int4);
    finish(writer.key, &writer.rest)
}

pub fn read_array(stored: &[u8], element: Type) -> Value {
    let (key, rest) = split(stored);
    let mut reader = Reader { key, rest, scratch: Vec::new() };
    let element = element.unmodified();
    let values = std::iter::from_fn(|| reader.element(element)).collect();
    let lower = reader.integer(Type::Int4) as i32;
    Value::Array(Arc::new(Array { element, lower, values }))
}

pub fn write_record(record: &Record) -> Vec<u8> {
    let mut writer = Writer::default();
    for value in &record.values {
        writer.element(value, value.stored_type().unwrap_or(Type::Text));
    }
    writer.key.push(END);
    finish(writer.key, &postcard::to_stdvec(record).expect("a record can be serialized"))
}

pub fn read_record(stored: &[u8]) -> Value {
    Value::Record(postcard::from_bytes(split(stored).1).expect("a stored record"))
}

/// How many bytes hold the stored integer of a type.
fn width(ty: Type) -> usize {
    match ty {
        Type::Bool => 1,
        Type::Int2 => 2,
        Type::Int4 | Type::Date => 4,
        _ => 8,
    }
}

#[derive(Default)]
struct Writer {
    key: Vec<u8>,
    rest: Vec<u8>,
}

impl Writer {
    fn element(&mut self, value: &Value, ty: Type) {
        self.key.push(if value.is_null() { NULL } else { PRESENT });
        value.with_datum(|datum| match (datum, datum.key(ty)) {
            (Datum::Int(int), Datum::Int(key)) => {
                self.integer(key, ty);
                if key == 0 && ty.has_equal_forms() {
                    self.count(usize::from(int == NEGATIVE_ZERO));
                }
            }
            (Datum::Bytes(bytes), Datum::Bytes(key)) if ty.has_key_suffix() => {
                self.key.extend_from_slice(key);
                self.count(key.len());
                self.count(bytes.len() - key.len());
                self.rest.extend_from_slice(&bytes[key.len()..]);
            }
            (Datum::Bytes(bytes), _) => {
                for &byte in bytes {
                    match byte {
                        ..=ESCAPE => self.key.extend([ESCAPE, byte + 1]),
                        _ => self.key.push(byte),
                    }
                }
                self.key.push(0);
                if let Value::Char(padded) = value {
                    self.count(padded.len() - bytes.len());
                }
            }
            _ => {}
        });
    }

    fn integer(&mut self, int: i64, ty: Type) {
        let start = self.key.len();
        self.key.extend_from_slice(&int.to_be_bytes()[8 - width(ty)..]);
        self.key[start] ^= 0x80;
    }

    fn count(&mut self, count: usize) {
        let rest = std::mem::take(&mut self.rest);
        self.rest = postcard::to_extend(&count, rest).expect("a vector takes every write");
    }
}

struct Reader<'a> {
    key: &'a [u8],
    rest: &'a [u8],
    scratch: Vec<u8>,
}

fn take<'a>(bytes: &mut &'a [u8], length: usize) -> &'a [u8] {
    bytes.split_off(..length).expect("a stored array is whole")
}

impl Reader<'_> {
    fn element(&mut self, ty: Type) -> Option<Value> {
        match take(&mut self.key, 1)[0] {
            END => return None,
            NULL => return Some(Value::Null),
            _ => {}
        }
        if !ty.stores_bytes() {
            let int = self.integer(ty);
            let is_negative_zero = int == 0 && ty.has_equal_forms() && self.count() == 1;
            let int = if is_negative_zero { NEGATIVE_ZERO } else { int };
            return Some(Value::from_datum(Datum::Int(int), ty));
        }
        self.scratch.clear();
        if ty.has_key_suffix() {
            let (key, suffix) = (self.count(), self.count());
            self.scratch.extend_from_slice(take(&mut self.key, key));
            self.scratch.extend_from_slice(take(&mut self.rest, suffix));
        } else {
            loop {
                match take(&mut self.key, 1)[0] {
                    0 => break,
                    ESCAPE => self.scratch.push(take(&mut self.key, 1)[0] - 1),
                    byte => self.scratch.push(byte),
                }
            }
            if let Type::Char(_) = ty {
                let padded = self.scratch.len() + self.count();
                self.scratch.resize(padded, b' ');
            }
        }
        Some(Value::from_datum(Datum::Bytes(&self.scratch), ty))
    }

    fn integer(&mut self, ty: Type) -> i64 {
        let bytes = take(&mut self.key, width(ty));
        let first = i64::from((bytes[0] ^ 0x80) as i8);
        bytes[1..].iter().fold(first, |int, &byte| int << 8 | i64::from(byte))
    }

    fn count(&mut self) -> usize {
        let (count, rest) = postcard::take_from_bytes(self.rest).expect("a stored array is whole");
        self.rest = rest;
        count
    }
}
