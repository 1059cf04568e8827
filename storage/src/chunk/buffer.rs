//! Uncompressed rows, column by column, on their way into a chunk.

use std::sync::Arc;

use foldhash::{HashMap, HashMapExt};

use super::{Column, Encoded, FULL_CHUNK_BYTES, HIDDEN_COLUMNS, RowSource, slot};
use crate::value::stored::Datum;
use crate::{ColumnId, Error, Result, Schema, SqlState};

/// The most bytes in the strings of one row.
const MAX_ROW_BYTES: usize = 256 << 20;

/// A buffer is full at this many values, of nine bytes each. The chunks of a very wide table thus
/// begin short, and compaction merges them a column at a time.
const FULL_BUFFER_CELLS: usize = 8 << 20;

pub(crate) struct Buffer {
    rows: usize,
    string_bytes: usize,
    /// By [`slot`].
    columns: Vec<Cells>,
}

#[derive(Default)]
struct Cells {
    /// Each row's integer, or where its string ends.
    ints: Vec<i64>,
    nulls: Vec<bool>,
    /// `None` in a column of integers.
    strings: Option<Vec<u8>>,
}

impl Buffer {
    pub fn new(schema: &Schema) -> Self {
        let stores_bytes = [false; HIDDEN_COLUMNS]
            .into_iter()
            .chain(schema.types.iter().map(|ty| ty.stores_bytes()));
        let columns = stores_bytes
            .map(|bytes| Cells { strings: bytes.then(Vec::new), ..Cells::default() })
            .collect();
        Self { rows: 0, string_bytes: 0, columns }
    }

    pub fn len(&self) -> usize {
        self.rows
    }

    /// The memory that its values take.
    pub fn bytes(&self) -> usize {
        self.rows * self.columns.len() * (size_of::<i64>() + size_of::<bool>()) + self.string_bytes
    }

    /// About the memory that it has taken, used or not.
    pub fn capacity_bytes(&self) -> usize {
        let bytes = |cells: &Cells| {
            cells.ints.capacity() * size_of::<i64>()
                + cells.strings.as_ref().map_or(0, Vec::capacity)
        };
        self.columns.iter().map(bytes).sum()
    }

    pub fn is_full(&self, max_rows: usize) -> bool {
        self.rows >= max_rows
            || self.rows * self.columns.len() >= FULL_BUFFER_CELLS
            || self.string_bytes >= FULL_CHUNK_BYTES
    }

    pub fn clear(&mut self) {
        (self.rows, self.string_bytes) = (0, 0);
        for Cells { ints, nulls, strings } in &mut self.columns {
            ints.clear();
            nulls.clear();
            strings.iter_mut().for_each(Vec::clear);
        }
    }

    pub fn reserve(&mut self, rows: usize) {
        let rows = rows.min(FULL_BUFFER_CELLS.div_ceil(self.columns.len()));
        for cells in &mut self.columns {
            cells.ints.reserve(rows);
            cells.nulls.reserve(rows);
        }
    }

    /// Adds a row: its identity and version, then a value for each of the table's columns. After an
    /// error the buffer is good for nothing.
    #[inline]
    pub fn push_row<'a>(
        &mut self,
        hidden: [i64; HIDDEN_COLUMNS],
        values: impl Iterator<Item = Datum<'a>>,
    ) -> Result<()> {
        let mut values = hidden.into_iter().map(Datum::Int).chain(values);
        let mut row_bytes = 0;
        for cells in &mut self.columns {
            let bytes = values.next().and_then(|datum| cells.push(datum));
            row_bytes +=
                bytes.ok_or_else(|| Error::internal("a row does not have its table's columns"))?;
        }
        if row_bytes > MAX_ROW_BYTES {
            let message = format!("row is too big: size {row_bytes}, maximum size {MAX_ROW_BYTES}");
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
        }
        self.rows += 1;
        self.string_bytes += row_bytes;
        Ok(())
    }

    /// Adds the rows of another buffer of the same table.
    pub fn append(&mut self, other: &Buffer) {
        for (own, other) in self.columns.iter_mut().zip(&other.columns) {
            let shift = own.strings.as_ref().map_or(0, Vec::len) as i64;
            own.ints.extend(other.ints.iter().map(|int| int + shift));
            own.nulls.extend_from_slice(&other.nulls);
            if let (Some(own), Some(other)) = (&mut own.strings, &other.strings) {
                own.extend_from_slice(other);
            }
        }
        self.rows += other.rows;
        self.string_bytes += other.string_bytes;
    }

    pub fn encode(&self) -> Encoded {
        let columns =
            self.columns.iter().map(|cells| Arc::new(cells.encode(0..self.rows))).collect();
        Encoded::new(self.rows, self.string_bytes, columns)
    }

    /// Encodes some rows of some columns, for a read that needs no more.
    pub fn encode_part(&self, rows: &[u16], wanted: &[ColumnId]) -> Encoded {
        let absent = Arc::new(Column::absent());
        let mut columns = vec![absent; self.columns.len()];
        for column in wanted.iter().map(|column| slot(*column)) {
            columns[column] =
                Arc::new(self.columns[column].encode(rows.iter().map(|row| usize::from(*row))));
        }
        Encoded::new(rows.len(), self.string_bytes, columns)
    }
}

impl RowSource for Buffer {
    #[inline]
    fn datum(&self, column: ColumnId, row: usize) -> Datum<'_> {
        self.columns[slot(column)].datum(row)
    }

    fn encoded(&self) -> Option<&Encoded> {
        None
    }
}

impl Cells {
    /// Returns the string's length, or `None` if the value is of the wrong kind.
    #[inline]
    fn push(&mut self, datum: Datum<'_>) -> Option<usize> {
        let (int, length) = match (datum, &mut self.strings) {
            (Datum::Int(int), None) => (int, 0),
            (Datum::Bytes(bytes), Some(strings)) => {
                strings.extend_from_slice(bytes);
                (strings.len() as i64, bytes.len())
            }
            (Datum::Null, strings) => (strings.as_ref().map_or(0, Vec::len) as i64, 0),
            _ => return None,
        };
        self.ints.push(int);
        self.nulls.push(matches!(datum, Datum::Null));
        Some(length)
    }

    #[inline]
    fn datum(&self, row: usize) -> Datum<'_> {
        match &self.strings {
            _ if self.nulls[row] => Datum::Null,
            None => Datum::Int(self.ints[row]),
            Some(strings) => {
                let start = row.checked_sub(1).map_or(0, |previous| self.ints[previous]);
                Datum::Bytes(&strings[start as usize..self.ints[row] as usize])
            }
        }
    }

    fn encode(&self, rows: impl ExactSizeIterator<Item = usize>) -> Column {
        let mut values = Vec::new();
        let mut index_of = HashMap::with_capacity(rows.len().min(1024));
        let indexes = rows.map(|row| {
            let datum = self.datum(row);
            *index_of.entry(datum).or_insert_with(|| {
                values.push(datum);
                (values.len() - 1) as u16
            })
        });
        let indexes: Vec<u16> = indexes.collect();
        Column::encode(&values, &indexes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{MAX_CHUNK_ROWS, Placement, Type};

    #[test]
    fn a_buffer_of_many_columns_is_full_at_few_rows() {
        let mut buffer =
            Buffer::new(&Schema { types: vec![Type::Int4; 1_600], placement: Placement::Random });
        while !buffer.is_full(MAX_CHUNK_ROWS) {
            buffer.push_row([0, 0], std::iter::repeat(Datum::Null)).unwrap();
        }
        assert_eq!(buffer.len(), 5_237);
    }
}
