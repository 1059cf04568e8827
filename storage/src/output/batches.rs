//! Results as Arrow batches of bounded size.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow_array::RecordBatch;
use smallvec::SmallVec;

use super::interleave::Interleave;
use crate::chunk::{CELLS_AT_ONCE, Chunk, gather};
use crate::selection::Selection;
use crate::value::stored::Datum;
use crate::{ArrayBuilder, ColumnId, Type, Value, record_batch};

/// A batch ends at either limit, but has at least one row.
const MAX_BATCH_ROWS: usize = 4096;
pub(super) const MAX_BATCH_BYTES: usize = 4 << 20;

/// Some rows of one chunk.
pub(crate) struct Piece {
    pub chunk: Arc<Chunk>,
    pub selection: Selection,
}

/// A read's result. Rows of a table are decoded only as their batch is asked for.
pub struct Batches {
    rows: usize,
    source: Source,
}

enum Source {
    Built(VecDeque<RecordBatch>),
    Chunks(Decoder),
    Parts(Interleave),
}

struct Decoder {
    columns: Vec<(ColumnId, Type)>,
    pieces: VecDeque<Piece>,
    /// The chunk that is being decoded, its rows, and how many of them are done.
    current: Option<(Arc<Chunk>, Vec<u16>, usize)>,
}

impl Batches {
    pub(super) fn from_pieces(
        pieces: Vec<Piece>,
        columns: Vec<(ColumnId, Type)>,
        limit: usize,
    ) -> Self {
        let rows = pieces.iter().map(|piece| piece.selection.len()).sum::<usize>().min(limit);
        let decoder = Decoder { columns, pieces: pieces.into(), current: None };
        Self { rows, source: Source::Chunks(decoder) }
    }

    pub(super) fn from_built(built: Vec<RecordBatch>) -> Self {
        let rows = built.iter().map(RecordBatch::num_rows).sum();
        Self { rows, source: Source::Built(built.into()) }
    }

    /// The first `rows` of the parts, which have at least as many.
    pub(super) fn from_parts(parts: Interleave, rows: usize) -> Self {
        Self { rows, source: Source::Parts(parts) }
    }

    /// How many rows are still to come.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Says whether the first columns have the forms of these types. Any that follow are not wanted,
    /// and are left out where that saves work.
    pub(super) fn keep_first_columns(&mut self, types: &[Type]) -> bool {
        let forms = || types.iter().map(|ty| ty.arrow_type());
        match &mut self.source {
            Source::Built(built) => built.iter().all(|batch| {
                let first = batch.columns().iter().take(types.len());
                first.map(|column| column.data_type().clone()).eq(forms())
            }),
            Source::Chunks(Decoder { columns, .. }) => {
                columns.truncate(types.len());
                columns.iter().map(|(_, ty)| ty.arrow_type()).eq(forms())
            }
            Source::Parts(_) => false,
        }
    }
}

impl Decoder {
    fn next_batch(&mut self, wanted: usize) -> RecordBatch {
        let mut builders: Vec<_> =
            self.columns.iter().map(|(_, ty)| ArrayBuilder::new(*ty, wanted)).collect();
        let (mut rows, mut bytes) = (0, 0);
        while rows < wanted && bytes < MAX_BATCH_BYTES {
            let (chunk, list, done) = self.current.take().unwrap_or_else(|| {
                let piece =
                    self.pieces.pop_front().expect("the pieces hold the rows that were counted");
                (piece.chunk, piece.selection.to_list(), 0)
            });
            let widths = self
                .columns
                .iter()
                .map(|(column, ty)| chunk.data.column(*column).dictionary.longest() + padding(*ty));
            let row_bytes = widths.sum::<usize>().max(1);
            let count = (list.len() - done)
                .min(wanted - rows)
                .min((MAX_BATCH_BYTES - bytes).div_ceil(row_bytes));
            let group = (CELLS_AT_ONCE / count).max(1);
            for (columns, builders) in self.columns.chunks(group).zip(builders.chunks_mut(group)) {
                let columns = columns.iter().map(|(column, _)| chunk.data.column(*column));
                let mut datums = SmallVec::new();
                gather(columns, &list[done..done + count], &mut datums);
                for (builder, datums) in builders.iter_mut().zip(datums.chunks(count)) {
                    datums.iter().for_each(|datum| builder.push_datum(*datum));
                }
            }
            (rows, bytes) = (rows + count, bytes + count * row_bytes);
            self.current = (done + count < list.len()).then_some((chunk, list, done + count));
        }
        record_batch(builders.into_iter().map(ArrayBuilder::finish).collect(), rows)
    }
}

impl Iterator for Batches {
    type Item = RecordBatch;

    fn next(&mut self) -> Option<RecordBatch> {
        let most = self.rows.min(MAX_BATCH_ROWS);
        let batch = match &mut self.source {
            _ if most == 0 => return None,
            Source::Built(built) => built.pop_front()?,
            Source::Chunks(decoder) => decoder.next_batch(most),
            Source::Parts(parts) => parts.next_batch(most),
        };
        self.rows -= batch.num_rows();
        Some(batch)
    }
}

/// The most that a value of this type grows from its stored form to its Arrow form.
fn padding(ty: Type) -> usize {
    if let Type::Char(Some(length)) = ty { length as usize } else { 0 }
}

/// Makes batches of computed rows.
pub struct Collector {
    types: Vec<Type>,
    builders: Vec<ArrayBuilder>,
    rows: usize,
    bytes: usize,
    batches: Vec<RecordBatch>,
}

impl Collector {
    pub fn new(types: Vec<Type>) -> Self {
        Self { types, builders: Vec::new(), rows: 0, bytes: 0, batches: Vec::new() }
    }

    pub fn push_row(&mut self, row: &[Value]) {
        if self.rows == 0 {
            self.builders = self.types.iter().map(|ty| ArrayBuilder::new(*ty, 16)).collect();
        }
        for (builder, value) in self.builders.iter_mut().zip(row) {
            builder.push(value);
            self.bytes +=
                match value {
                    Value::Char(padded) => padded.len(),
                    _ => value.with_datum(|datum| {
                        if let Datum::Bytes(bytes) = datum { bytes.len() } else { 0 }
                    }),
                };
        }
        self.rows += 1;
        if self.rows >= MAX_BATCH_ROWS || self.bytes >= MAX_BATCH_BYTES {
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
        self.batches.push(record_batch(
            self.builders.drain(..).map(ArrayBuilder::finish).collect(),
            self.rows,
        ));
        (self.rows, self.bytes) = (0, 0);
    }
}
