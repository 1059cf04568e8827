//! Batches made of rows of values.

use arrow_array::RecordBatch;
use crescando_storage::{ArrayBuilder, Type, Value, record_batch};

use crate::general::row_bytes;

/// A batch is ended once its rows take about this much.
const BATCH_BYTES: usize = 4 << 20;

pub(super) struct Returned {
    types: Vec<Type>,
    batches: Vec<RecordBatch>,
    /// Those of the batch at hand. Empty until it has a row.
    builders: Vec<ArrayBuilder>,
    rows: usize,
    bytes: usize,
}

impl Returned {
    pub fn new(types: Vec<Type>) -> Self {
        Self { types, batches: Vec::new(), builders: Vec::new(), rows: 0, bytes: 0 }
    }

    pub fn push(&mut self, row: &[Value]) {
        if self.rows == 0 {
            self.builders = self.types.iter().map(|&ty| ArrayBuilder::new(ty, 1)).collect();
        }
        self.builders.iter_mut().zip(row).for_each(|(builder, value)| builder.push(value));
        (self.rows, self.bytes) = (self.rows + 1, self.bytes + row_bytes(row));
        if self.bytes >= BATCH_BYTES {
            self.end_batch();
        }
    }

    pub fn finish(mut self) -> Vec<RecordBatch> {
        if self.rows > 0 {
            self.end_batch();
        }
        self.batches
    }

    fn end_batch(&mut self) {
        let arrays = self.builders.drain(..).map(ArrayBuilder::finish).collect();
        self.batches.push(record_batch(arrays, self.rows));
        (self.rows, self.bytes) = (0, 0);
    }
}
