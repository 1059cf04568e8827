//! A chunk's rows as the bytes of a file.
//!
//! All numbers are little-endian. After the magic and the format version (4 bytes) come the number
//! of rows, the size of their strings and the number of columns (8 bytes each). A column is the
//! width of its codes (1 byte), the codes, the kind of its dictionary (1 byte), and the dictionary.
//! An array is its length in items (8 bytes), then the items. The manifest holds the checksum.

use std::sync::Arc;

use super::strings::Strings;
use super::{Codes, Column, Dictionary, Encoded, Run};

const MAGIC: &[u8; 8] = b"CRSCHUNK";
const FORMAT_VERSION: u32 = 1;

const OFFSETS: u8 = 0;
const INTS: u8 = 1;
const STRINGS: u8 = 2;

impl Encoded {
    pub fn to_file(&self) -> Vec<u8> {
        let mut out = [&MAGIC[..], &FORMAT_VERSION.to_le_bytes()].concat();
        for size in [self.rows, self.string_bytes, self.columns.len()] {
            put_size(&mut out, size);
        }
        for column in &self.columns {
            out.push(column.code_bytes() as u8);
            match &column.codes {
                Codes::Narrow(codes) => put_array(&mut out, codes, u8::to_le_bytes),
                Codes::Wide(codes) => put_array(&mut out, codes, u16::to_le_bytes),
            }
            match &column.dictionary {
                Dictionary::Offsets { base, len } => {
                    out.push(OFFSETS);
                    out.extend_from_slice(&base.to_le_bytes());
                    put_size(&mut out, *len);
                }
                Dictionary::Ints(ints) => {
                    out.push(INTS);
                    put_array(&mut out, ints, i64::to_le_bytes);
                }
                Dictionary::Runs { runs, len } => {
                    out.push(INTS);
                    let ints = Vec::from_iter((0..*len).map(|place| Run::value(runs, place)));
                    put_array(&mut out, &ints, i64::to_le_bytes);
                }
                Dictionary::Strings(strings) => {
                    out.push(STRINGS);
                    let offsets = Vec::from_iter(
                        (0..=strings.len()).map(|place| strings.offset(place) as u32),
                    );
                    put_array(&mut out, &offsets, u32::to_le_bytes);
                    put_array(&mut out, &strings.bytes, u8::to_le_bytes);
                }
            }
        }
        out
    }

    /// Reads bytes whose checksum was right. `None` if they are of another format or version.
    pub fn from_file(bytes: &[u8]) -> Option<Self> {
        let mut input =
            Input(bytes.strip_prefix(MAGIC)?.strip_prefix(&FORMAT_VERSION.to_le_bytes())?);
        let (rows, string_bytes, columns) = (input.size()?, input.size()?, input.size()?);
        let columns =
            (0..columns).map(|_| input.column(rows).map(Arc::new)).collect::<Option<_>>()?;
        input.0.is_empty().then(|| Self::new(rows, string_bytes, columns))
    }
}

fn put_size(out: &mut Vec<u8>, size: usize) {
    out.extend_from_slice(&(size as u64).to_le_bytes());
}

fn put_array<T: Copy, const N: usize>(
    out: &mut Vec<u8>,
    items: &[T],
    to_bytes: impl Fn(T) -> [u8; N],
) {
    put_size(out, items.len());
    out.extend(items.iter().flat_map(|item| to_bytes(*item)));
}

struct Input<'a>(&'a [u8]);

impl Input<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.first_chunk().copied()
    }

    fn size(&mut self) -> Option<usize> {
        u64::from_le_bytes(self.take()?).try_into().ok()
    }

    fn array<T, const N: usize>(&mut self, from_bytes: impl Fn([u8; N]) -> T) -> Option<Vec<T>> {
        let length = self.size()?.checked_mul(N)?;
        Some(
            self.0
                .split_off(..length)?
                .as_chunks()
                .0
                .iter()
                .map(|item| from_bytes(*item))
                .collect(),
        )
    }

    fn column(&mut self, rows: usize) -> Option<Column> {
        let codes = match self.take()? {
            [1] => Codes::Narrow(self.array(u8::from_le_bytes)?.into()),
            [2] => Codes::Wide(self.array(u16::from_le_bytes)?.into()),
            _ => return None,
        };
        let dictionary = match self.take()? {
            [OFFSETS] => {
                Dictionary::Offsets { base: i64::from_le_bytes(self.take()?), len: self.size()? }
            }
            [INTS] => Dictionary::of_ints(self.array(i64::from_le_bytes)?),
            [STRINGS] => Dictionary::Strings(Strings::new(
                self.array(u32::from_le_bytes)?,
                self.array(u8::from_le_bytes)?,
            )),
            _ => return None,
        };
        Some(Column::new(codes, dictionary, rows))
    }
}
