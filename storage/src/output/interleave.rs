//! Makes one list of rows from several that are each in order, a batch at a time.

use std::cmp::Ordering;

use arrow_array::RecordBatch;

use super::Batches;
use super::batches::MAX_BATCH_BYTES;
use crate::value::stored::Datum;
use crate::{ArrayBuilder, ArrayReader, SortKey, Type, record_batch};

pub(super) struct Interleave {
    /// None is at its end.
    cursors: Vec<Cursor>,
    /// Of the lists' columns.
    types: Vec<Type>,
    /// How many of them, from the first, the result has.
    width: usize,
    /// They name the lists' columns. With none, the lists follow each other and nothing is copied.
    keys: Vec<SortKey>,
}

struct Cursor {
    batch: RecordBatch,
    /// The next row of `batch`.
    row: usize,
    rest: Batches,
}

impl Cursor {
    /// Fetches batches until one has a row left, and says whether any had.
    fn refill(&mut self) -> bool {
        while self.row == self.batch.num_rows() {
            let Some(batch) = self.rest.next() else { return false };
            (self.batch, self.row) = (batch, 0);
        }
        true
    }
}

impl Interleave {
    pub fn new(lists: Vec<Batches>, types: Vec<Type>, width: usize, keys: Vec<SortKey>) -> Self {
        let start = |mut rest: Batches| Some(Cursor { batch: rest.next()?, row: 0, rest });
        Self { cursors: lists.into_iter().filter_map(start).collect(), types, width, keys }
    }

    /// At least one row, which the lists must still have, and no more than `most`.
    pub fn next_batch(&mut self, most: usize) -> RecordBatch {
        self.cursors.retain_mut(Cursor::refill);
        if !self.keys.is_empty() && self.cursors.len() > 1 {
            return self.merged(most);
        }
        let Cursor { batch, row, .. } = &mut self.cursors[0];
        let (first, rows) = (*row, most.min(batch.num_rows() - *row));
        *row += rows;
        if rows == batch.num_rows() && self.width == batch.num_columns() {
            return batch.clone();
        }
        let columns = batch.columns()[..self.width].iter();
        record_batch(columns.map(|column| column.slice(first, rows)).collect(), rows)
    }

    /// Takes the first row of all again and again, until some list needs its next batch.
    fn merged(&mut self, most: usize) -> RecordBatch {
        let readers: Vec<Vec<_>> = (self.cursors.iter())
            .map(|cursor| cursor.batch.columns().iter().zip(&self.types))
            .map(|columns| columns.map(|(column, ty)| ArrayReader::new(column, *ty)).collect())
            .collect();
        let mut next: Vec<usize> = self.cursors.iter().map(|cursor| cursor.row).collect();
        let at_hand = self.cursors.iter().map(|cursor| cursor.batch.num_rows() - cursor.row);
        let capacity = most.min(at_hand.sum());
        let mut builders: Vec<_> =
            self.types[..self.width].iter().map(|ty| ArrayBuilder::new(*ty, capacity)).collect();

        let (mut rows, mut bytes) = (0, 0);
        loop {
            let first = (0..next.len())
                .min_by(|&a, &b| self.compare((&readers[a], next[a]), (&readers[b], next[b])))
                .expect("there are several lists");
            for (builder, reader) in builders.iter_mut().zip(&readers[first]) {
                bytes += reader.bytes(next[first]).map_or(0, <[u8]>::len);
                builder.push_datum(reader.datum(next[first]));
            }
            (next[first], rows) = (next[first] + 1, rows + 1);
            let is_spent = next[first] == self.cursors[first].batch.num_rows();
            if is_spent || rows == most || bytes >= MAX_BATCH_BYTES {
                break;
            }
        }
        self.cursors.iter_mut().zip(next).for_each(|(cursor, row)| cursor.row = row);
        record_batch(builders.into_iter().map(ArrayBuilder::finish).collect(), rows)
    }

    fn compare(&self, a: (&[ArrayReader<'_>], usize), b: (&[ArrayReader<'_>], usize)) -> Ordering {
        let mut by_keys = self.keys.iter().map(|key| {
            let ty = self.types[key.column];
            let (a, b) = (a.0[key.column].datum(a.1).key(ty), b.0[key.column].datum(b.1).key(ty));
            key.direct(a.cmp(&b), a == Datum::Null || b == Datum::Null)
        });
        by_keys.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
    }
}
