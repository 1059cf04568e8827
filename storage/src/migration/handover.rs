//! How one table loses and gains ranges. Both need the write lock.

use std::sync::Arc;

use crate::Ranges;
use crate::chunk::Chunk;
use crate::held::Held;
use crate::index::TableIndex;
use crate::selection::Selection;
use crate::table::Table;

impl Table {
    /// Makes garbage of the rows in some ranges, and says whether any share a chunk with other
    /// rows.
    ///
    /// Reads under way still need those rows. So such a chunk gives way to a twin, which has the
    /// same columns and marks of its own.
    pub(super) fn evict(&self, ranges: &Ranges, held: Arc<Held>) -> bool {
        self.seal_tail();
        let layout = self.layout();
        let empty =
            |index: &TableIndex| TableIndex { definition: index.definition.clone(), runs: vec![] };
        let mut indexes: Vec<_> = layout.indexes.iter().map(empty).collect();
        let (mut chunks, mut has_twins) = (Vec::new(), false);
        for (number, chunk) in layout.chunks.iter().enumerate() {
            let rows = chunk.data.rows;
            let mut leaving = Selection::range(0..rows);
            self.schema.keep_in(ranges, &chunk.data, &mut leaving);
            let runs = indexes.iter_mut().zip(&layout.indexes);
            let runs = runs.map(|(new, old)| (&mut new.runs, &old.runs[number]));
            if leaving.is_empty() {
                runs.for_each(|(runs, run)| runs.push(run.clone()));
                chunks.push(chunk.clone());
            } else if leaving.len() < rows {
                let mut marks = chunk.marks.read().clone();
                marks.forget(&leaving);
                let twin = self.shared.new_chunk(Some(chunk.order), chunk.data.shared(), marks);
                runs.for_each(|(runs, run)| runs.push(Arc::new(run.for_twin(&twin))));
                chunks.push(twin);
                has_twins = true;
            }
        }
        self.publish(chunks, layout.tail.clone(), indexes, held);
        has_twins
    }

    /// Takes over the chunks and index runs of an import's copy of this table, which nobody else
    /// uses.
    pub(super) fn absorb(&self, copy: &Table, held: Arc<Held>) {
        copy.seal_tail();
        let (own, theirs) = (self.layout(), copy.layout());
        let last_in_order = |chunk: &Arc<Chunk>| {
            let marks = std::mem::take(&mut *chunk.marks.write());
            Arc::new(Chunk::new(chunk.id, self.shared.new_id(), chunk.data.shared(), marks))
        };
        let arrived: Vec<_> = theirs.chunks.iter().map(last_in_order).collect();
        let extend = |index: &TableIndex| {
            let definition = index.definition.clone();
            let added = TableIndex::new(definition, &self.schema, &arrived, &theirs.indexes);
            TableIndex { runs: [&index.runs[..], &added.runs].concat(), ..added }
        };
        let indexes = own.indexes.iter().map(extend).collect();
        self.publish([&own.chunks[..], &arrived].concat(), own.tail.clone(), indexes, held);
    }
}
