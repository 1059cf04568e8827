//! Chunks: the compressed, columnar, unchanging pieces of a table.
//!
//! Each column of a chunk is an array of codes and a sorted dictionary of its own. A chunk has fewer
//! than 2^16 rows, so a code takes one byte or two whatever the type. Since the dictionary is
//! sorted, an equality, a range and a prefix all become a range of codes, and a constant that the
//! dictionary lacks rules out the chunk unread. Since it is the chunk's own, a chunk is whole by
//! itself: a checkpoint writes it once, and a slow client can hold it for as long as it likes.
//!
//! Rows wait in a [`Buffer`], uncompressed, until there are enough of them to encode.

mod buffer;
mod column;
mod dictionary;
mod file;
mod pack;
mod strings;

use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use smallvec::SmallVec;

pub(crate) use self::buffer::Buffer;
pub(crate) use self::column::{
    CELLS_AT_ONCE, CodeRange, Codes, Column, NULL_CODE, gather, with_codes,
};
pub(crate) use self::dictionary::{Dictionary, Run};
use crate::marks::Marks;
use crate::ring::HashedPlaces;
use crate::value::stored::Datum;
use crate::{ColumnId, Derivation, ROW_ID, ROW_VERSION, Schema, Value};

/// Whole blocks of rows, and few enough that each could have its own code beside NULL's.
pub const MAX_CHUNK_ROWS: usize = 65_472;

/// A chunk is closed early once its strings reach this size, so that 32-bit offsets always do.
pub(crate) const FULL_CHUNK_BYTES: usize = 64 << 20;

/// The identity and the version come before a table's own columns.
pub(crate) const HIDDEN_COLUMNS: usize = 2;

/// The place of a column among those that are stored.
#[inline]
pub(crate) fn slot(column: ColumnId) -> usize {
    match column {
        ROW_ID => 0,
        ROW_VERSION => 1,
        _ => column + HIDDEN_COLUMNS,
    }
}

/// Rows whose values can be read one at a time: a chunk or a buffer.
pub(crate) trait RowSource {
    fn datum(&self, column: ColumnId, row: usize) -> Datum<'_>;

    /// The rows' compressed form, if they are in it.
    fn encoded(&self) -> Option<&Encoded>;

    /// The values of a row's first columns.
    fn row(&self, row: usize, columns: usize) -> SmallVec<[Datum<'_>; CELLS_AT_ONCE]> {
        let mut datums = SmallVec::new();
        match self.encoded() {
            Some(chunk) => {
                gather((0..columns).map(|column| chunk.column(column)), &[row as u16], &mut datums)
            }
            None => datums.extend((0..columns).map(|column| self.datum(column, row))),
        }
        datums
    }

    /// The value of a hidden column, which is never NULL.
    fn int(&self, column: ColumnId, row: usize) -> i64 {
        let Datum::Int(int) = self.datum(column, row) else {
            unreachable!("hidden columns hold integers")
        };
        int
    }

    #[inline]
    fn value(&self, schema: &Schema, column: ColumnId, row: usize) -> Value {
        Value::from_datum(self.datum(column, row), schema.column_type(column))
    }
}

/// Rows in compressed form.
pub(crate) struct Encoded {
    pub rows: usize,
    /// The size of the rows' strings before compression.
    pub string_bytes: usize,
    /// By [`slot`]. A derived table shares them.
    pub columns: Vec<Arc<Column>>,
    /// Set once the rows have been sieved by their hashed places.
    pub places: OnceLock<HashedPlaces>,
}

impl Encoded {
    pub fn new(rows: usize, string_bytes: usize, columns: Vec<Arc<Column>>) -> Self {
        Self { rows, string_bytes, columns, places: OnceLock::new() }
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        let columns: usize = self.columns.iter().map(|column| column.bytes()).sum();
        columns + self.places.get().map_or(0, HashedPlaces::bytes)
    }

    #[inline]
    pub fn column(&self, column: ColumnId) -> &Column {
        &self.columns[slot(column)]
    }

    /// The same rows, at the cost of no column.
    pub fn shared(&self) -> Encoded {
        Encoded::new(self.rows, self.string_bytes, self.columns.clone())
    }

    /// The same rows with other columns.
    pub fn derive(&self, derivations: &[Derivation]) -> Encoded {
        let (mut columns, mut string_bytes) =
            (self.columns[..HIDDEN_COLUMNS].to_vec(), self.string_bytes);
        for derivation in derivations {
            columns.push(match derivation {
                Derivation::Column(column) => self.columns[slot(*column)].clone(),
                Derivation::Constant(value) => {
                    let column =
                        value.with_datum(|datum| Column::encode(&[datum], &vec![0; self.rows]));
                    string_bytes += column.dictionary.longest() * self.rows;
                    Arc::new(column)
                }
            });
        }
        Encoded::new(self.rows, string_bytes, columns)
    }
}

impl RowSource for Encoded {
    #[inline]
    fn datum(&self, column: ColumnId, row: usize) -> Datum<'_> {
        self.column(column).datum(row)
    }

    fn encoded(&self) -> Option<&Encoded> {
        Some(self)
    }
}

pub(crate) struct Chunk {
    /// Unique in the engine, and the name of the chunk's file.
    pub id: u64,
    /// Ascends along a table's chunks, from the oldest rows to the newest.
    pub order: u64,
    pub data: Encoded,
    pub marks: RwLock<Marks>,
    /// Set once the chunk's file is on disk.
    pub file_checksum: OnceLock<u32>,
}

impl Chunk {
    pub fn new(id: u64, order: u64, mut data: Encoded, marks: Marks) -> Self {
        data.pack();
        Self { id, order, data, marks: RwLock::new(marks), file_checksum: OnceLock::new() }
    }
}
