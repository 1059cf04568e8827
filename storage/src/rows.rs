//! Rows packed for the log.
//!
//! Each value is a tag byte and then its stored form. This is a file format.

use serde::{Deserialize, Serialize};

use crate::Value;
use crate::value::stored::Datum;

const NULL: u8 = 0;
/// Tags 1 to 8 give the length of a little-endian signed integer.
const LONGEST_INT: u8 = 8;
/// A byte string after its length in four bytes.
const LONG_BYTES: u8 = 9;
/// This tag and those above it give the length of a byte string, counted from here.
const SHORT_BYTES: u8 = 16;

/// Whole rows, each with a value for every column in the table's order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rows {
    len: usize,
    #[serde(with = "byte_string")]
    packed: Vec<u8>,
}

impl Rows {
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the next value of the current row.
    #[inline]
    pub fn push(&mut self, value: &Value) {
        value.with_datum(|datum| self.push_datum(datum));
    }

    #[inline]
    fn push_datum(&mut self, datum: Datum<'_>) {
        let packed = &mut self.packed;
        match datum {
            Datum::Null => packed.push(NULL),
            Datum::Int(int) => {
                let spare = ((int ^ (int >> 63)).leading_zeros() as usize - 1) / 8;
                packed.push(LONGEST_INT - spare as u8);
                packed.extend_from_slice(&int.to_le_bytes());
                packed.truncate(packed.len() - spare);
            }
            Datum::Bytes(bytes) => {
                if let Ok(tag) = u8::try_from(bytes.len() + usize::from(SHORT_BYTES)) {
                    packed.push(tag);
                } else {
                    packed.push(LONG_BYTES);
                    packed.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
                }
                packed.extend_from_slice(bytes);
            }
        }
    }

    pub fn end_row(&mut self) {
        self.len += 1;
    }

    pub fn push_row(&mut self, row: &[Value]) {
        row.iter().for_each(|value| self.push(value));
        self.end_row();
    }

    /// Adds a row of stored forms.
    pub(crate) fn push_datums<'a>(&mut self, row: impl Iterator<Item = Datum<'a>>) {
        row.for_each(|datum| self.push_datum(datum));
        self.end_row();
    }

    pub(crate) fn append(&mut self, other: &Rows) {
        self.packed.extend_from_slice(&other.packed);
        self.len += other.len;
    }

    /// Keeps the rows for which `is_kept` has true.
    pub(crate) fn retain(&mut self, is_kept: impl Iterator<Item = bool>) {
        let all = std::mem::take(self);
        let (width, mut datums) = (all.datums().count() / all.len.max(1), all.datums());
        for is_kept in is_kept.take(all.len) {
            let row = datums.by_ref().take(width);
            if is_kept { self.push_datums(row) } else { row.for_each(drop) }
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn size_bytes(&self) -> usize {
        self.packed.len()
    }

    pub(crate) fn datums(&self) -> Datums<'_> {
        Datums(&self.packed)
    }
}

/// Every value, row after row. It ends early at bytes that are no value.
pub(crate) struct Datums<'a>(&'a [u8]);

impl<'a> Iterator for Datums<'a> {
    type Item = Datum<'a>;

    #[inline]
    fn next(&mut self) -> Option<Datum<'a>> {
        Some(match *self.0.split_off_first()? {
            NULL => Datum::Null,
            length @ 1..=LONGEST_INT => {
                let word = match self.0.first_chunk() {
                    Some(word) => i64::from_le_bytes(*word),
                    None => self.0.iter().rev().fold(0, |word, byte| word << 8 | i64::from(*byte)),
                };
                self.0.split_off(..usize::from(length))?;
                let spare_bits = 8 * (LONGEST_INT - length);
                Datum::Int(word << spare_bits >> spare_bits)
            }
            LONG_BYTES => {
                let length = u32::from_le_bytes(*self.0.split_off(..4)?.first_chunk()?);
                Datum::Bytes(self.0.split_off(..length as usize)?)
            }
            tag => Datum::Bytes(self.0.split_off(..usize::from(tag.checked_sub(SHORT_BYTES)?))?),
        })
    }
}

/// Serde takes a `Vec<u8>` a byte at a time unless told that it is a byte string.
pub(crate) mod byte_string {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(bytes)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        <&[u8]>::deserialize(deserializer).map(<[u8]>::to_vec)
    }
}
