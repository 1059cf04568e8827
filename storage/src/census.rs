//! How much a snapshot holds and where on the ring, by which a cluster is shown and balanced.

use xxhash_rust::xxh3::xxh3_64;

use crate::chunk::RowSource;
use crate::marks::{Marks, View};
use crate::selection::Selection;
use crate::table::Table;
use crate::{Placement, Ranges, Result, Schema, Snapshot, TableId};

/// A sample has about this many places, and one more for each chunk.
const SAMPLE_PLACES: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Size {
    /// Those that are committed and have not ended.
    pub rows: u64,
    /// The memory of all row versions and their index entries.
    pub bytes: u64,
}

impl Snapshot {
    /// Of all tables together.
    pub fn size(&self) -> Size {
        let (mut rows, mut bytes) = (0, 0);
        for layout in self.tables().values().map(|table| table.layout()) {
            for chunk in &layout.chunks {
                rows += self.visible(&chunk.marks.read(), chunk.data.rows).len();
                bytes += chunk.data.bytes();
            }
            let runs = layout.indexes.iter().flat_map(|index| &index.runs);
            let tail = layout.tail.read();
            rows += self.visible(&tail.marks, tail.rows.len()).len();
            bytes += tail.rows.bytes() + runs.map(|run| run.bytes()).sum::<usize>();
        }
        Size { rows: rows as u64, bytes: bytes as u64 }
    }

    /// Of one table's rows in some ranges, without its indexes. A chunk's memory counts by the share
    /// of its rows that lie there. `None` if the ranges are not held.
    pub fn table_size(&self, table: TableId, ring: &Ranges) -> Result<Option<Size>> {
        let table = self.table(table)?;
        let (layout, mut size) = (table.layout(), Size::default());
        let mut add = |mut within: Selection, marks: &Marks, versions: usize, bytes: usize| {
            size.bytes += (bytes * within.len() / versions.max(1)) as u64;
            marks.keep_visible(View { position: self.position(), author: None }, &mut within);
            size.rows += within.len() as u64;
        };
        for chunk in &layout.chunks {
            let mut within = Selection::range(0..chunk.data.rows);
            table.schema.keep_in(ring, &chunk.data, &mut within);
            add(within, &chunk.marks.read(), chunk.data.rows, chunk.data.bytes());
        }
        let tail = layout.tail.read();
        let mut within = Selection::range(0..tail.rows.len());
        table.schema.keep_in(ring, &tail.rows, &mut within);
        add(within, &tail.marks, tail.rows.len(), tail.rows.bytes());
        Ok(layout.held.includes(Some(ring)).then_some(size))
    }

    /// Places of the rows that are placed by range and lie in `ranges`, each with the number of rows
    /// that it stands for. Every such row is counted once.
    pub fn sample(&self, ranges: &Ranges) -> Vec<(u64, u64)> {
        let is_ordered = |table: &&Table| matches!(table.schema.placement, Placement::Range(_));
        let tables = self.tables().values().map(|table| &**table).filter(is_ordered);
        let layouts: Vec<_> = tables.map(|table| (&*table.schema, table.layout())).collect();
        let versions: usize = layouts.iter().map(|(_, layout)| layout.chunked_rows).sum();
        let mut sample =
            Sample { ranges, stride: versions / SAMPLE_PLACES + 1, places: Vec::new() };
        for (schema, layout) in layouts {
            for chunk in &layout.chunks {
                let visible = self.visible(&chunk.marks.read(), chunk.data.rows);
                sample.add(schema, &chunk.data, visible);
            }
            let tail = layout.tail.read();
            sample.add(schema, &tail.rows, self.visible(&tail.marks, tail.rows.len()));
        }
        // The tables come in no order.
        sample.places.sort_unstable();
        sample.places
    }

    fn visible(&self, marks: &Marks, rows: usize) -> Selection {
        let mut selection = Selection::range(0..rows);
        marks.keep_visible(View { position: self.position(), author: None }, &mut selection);
        selection
    }
}

struct Sample<'a> {
    ranges: &'a Ranges,
    /// One row stands for this many neighbours.
    stride: usize,
    places: Vec<(u64, u64)>,
}

impl Sample<'_> {
    fn add(&mut self, schema: &Schema, source: &impl RowSource, mut rows: Selection) {
        schema.keep_in(self.ranges, source, &mut rows);
        for neighbours in rows.to_list().chunks(self.stride) {
            // Always the first would be fooled by a column that repeats with the stride's period.
            let draw = xxh3_64(&neighbours[0].to_le_bytes()) as usize;
            let row = usize::from(neighbours[draw % neighbours.len()]);
            let place = schema.place(|column| source.datum(column, row), &mut Vec::new());
            self.places.push((place, neighbours.len() as u64));
        }
    }
}
