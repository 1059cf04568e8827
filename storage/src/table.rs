//! A table's rows: a list of chunks, and a short uncompressed tail for the newest.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};

use crate::chunk::{Buffer, Chunk, Encoded};
use crate::compaction::Errands;
use crate::filter::Conjunction;
use crate::held::Held;
use crate::index::TableIndex;
use crate::marks::{Edge, Marks, View};
use crate::selection::Selection;
use crate::{Derivation, EngineOptions, Index, Schema, TableId};

const MAX_SPARE_BYTES: usize = 64 << 10;

/// What all tables of an engine share.
pub(crate) struct Shared {
    pub options: EngineOptions,
    pub next_chunk_id: Arc<AtomicU64>,
    /// Held to change any table's layout or marks: while a batch is applied, a compacted chunk is
    /// put in place, or a checkpoint is cut. Reads never take it.
    pub write_lock: Mutex<()>,
    pub errands: Errands,
}

impl Shared {
    /// Greater than the id and the order of every chunk so far.
    pub fn new_id(&self) -> u64 {
        self.next_chunk_id.fetch_add(1, Ordering::Relaxed)
    }

    pub fn new_chunk(&self, order: Option<u64>, data: Encoded, marks: Marks) -> Arc<Chunk> {
        let id = self.new_id();
        Arc::new(Chunk::new(id, order.unwrap_or(id), data, marks))
    }
}

pub(crate) struct Tail {
    pub rows: Buffer,
    pub marks: Marks,
}

impl Tail {
    /// The rows that pass a conjunction, visible or not.
    pub fn matches(&self, conjunction: &Conjunction) -> Selection {
        (0..self.rows.len()).filter(|row| conjunction.holds(&self.rows, *row)).collect()
    }
}

/// The chunks and the tail that a table has at some time. A read holds one layout from start to
/// end. Marks made after a layout is replaced may miss it, but are too new for such a read to see.
pub(crate) struct Layout {
    /// From the oldest rows to the newest, in the order in which they came to this engine.
    pub chunks: Vec<Arc<Chunk>>,
    /// The same chunks, dealt out to the scan threads.
    pub segments: Vec<Arc<[Arc<Chunk>]>>,
    /// The row versions in all chunks.
    pub chunked_rows: usize,
    pub tail: Arc<RwLock<Tail>>,
    pub indexes: Vec<TableIndex>,
    /// The ranges whose rows these are. Any other row is garbage.
    pub held: Arc<Held>,
}

impl Layout {
    fn new(
        chunks: Vec<Arc<Chunk>>,
        tail: Arc<RwLock<Tail>>,
        indexes: Vec<TableIndex>,
        held: Arc<Held>,
        scan_threads: usize,
    ) -> Arc<Self> {
        // Each chunk goes to the smallest segment so far, so a new chunk moves no older one.
        let mut segments = vec![(0, Vec::new()); scan_threads];
        for chunk in &chunks {
            let (rows, segment) =
                segments.iter_mut().min_by_key(|(rows, _)| *rows).expect("there is a scan thread");
            *rows += chunk.data.rows;
            segment.push(chunk.clone());
        }
        let chunked_rows = segments.iter().map(|(rows, _)| rows).sum();
        let segments = segments.into_iter().map(|(_, segment)| segment.into()).collect();
        Arc::new(Self { chunks, segments, chunked_rows, tail, indexes, held })
    }
}

/// All methods that change it need [`Shared::write_lock`].
pub(crate) struct Table {
    pub id: TableId,
    pub schema: Arc<Schema>,
    pub shared: Arc<Shared>,
    layout: RwLock<Arc<Layout>>,
    awaits_compaction: AtomicBool,
    /// That of the last small write, since a new one takes a few allocations for each column.
    spare_buffer: Mutex<Option<Buffer>>,
}

impl Table {
    pub fn new(
        id: TableId,
        schema: Schema,
        chunks: Vec<Arc<Chunk>>,
        held: Arc<Held>,
        shared: Arc<Shared>,
    ) -> Self {
        let layout = RwLock::new(Layout::new(
            chunks,
            empty_tail(&schema),
            Vec::new(),
            held,
            shared.options.scan_threads,
        ));
        Self {
            id,
            schema: Arc::new(schema),
            shared,
            layout,
            awaits_compaction: AtomicBool::new(false),
            spare_buffer: Mutex::new(None),
        }
    }

    pub fn layout(&self) -> Arc<Layout> {
        self.layout.read().clone()
    }

    /// An empty one.
    pub fn take_buffer(&self) -> Buffer {
        self.spare_buffer.lock().take().unwrap_or_else(|| Buffer::new(&self.schema))
    }

    pub fn keep_buffer(&self, mut buffer: Buffer) {
        if buffer.capacity_bytes() <= MAX_SPARE_BYTES {
            buffer.clear();
            *self.spare_buffer.lock() = Some(buffer);
        }
    }

    /// Adds the row versions that one write made: whole chunks of them, and then the rest.
    pub fn append(&self, writer: View, full: Vec<Encoded>, rest: &Buffer) {
        if full.is_empty() && rest.len() < self.shared.options.tail_rows {
            return self.append_to_tail(writer, rest);
        }
        self.seal_tail();
        let layout = self.layout();
        let chunks = full.into_iter().chain((rest.len() > 0).then(|| rest.encode())).map(|data| {
            let mut marks = Marks::default();
            marks.record(writer, Edge::Begin, Selection::range(0..data.rows));
            self.shared.new_chunk(None, data, marks)
        });
        self.set_layout(layout.chunks.iter().cloned().chain(chunks).collect(), layout.tail.clone());
    }

    fn append_to_tail(&self, writer: View, rows: &Buffer) {
        if rows.len() == 0 {
            return;
        }
        let layout = self.layout();
        let mut tail = layout.tail.write();
        let first = tail.rows.len();
        tail.rows.append(rows);
        tail.marks.record(writer, Edge::Begin, Selection::range(first..first + rows.len()));
        let is_full = tail.rows.is_full(self.shared.options.tail_rows);
        drop(tail);
        if is_full {
            self.seal_tail();
        }
    }

    /// Makes a chunk of the tail, if it has any rows.
    pub fn seal_tail(&self) {
        let layout = self.layout();
        let tail = layout.tail.read();
        if tail.rows.len() > 0 {
            let chunk = self.shared.new_chunk(None, tail.rows.encode(), tail.marks.clone());
            self.set_layout(
                layout.chunks.iter().cloned().chain([chunk]).collect(),
                empty_tail(&self.schema),
            );
        }
    }

    /// Puts a compacted chunk, or nothing, in the place of neighbouring chunks, unless an eviction
    /// has taken one of them meanwhile.
    pub fn replace_chunks(&self, old: &[Arc<Chunk>], new: Option<Arc<Chunk>>) {
        let layout = self.layout();
        let are_old = |chunks: &[Arc<Chunk>]| chunks.iter().zip(old).all(|(a, b)| a.id == b.id);
        let Some(first) = layout.chunks.windows(old.len()).position(are_old) else { return };
        let mut chunks = layout.chunks.clone();
        chunks.splice(first..first + old.len(), new);
        self.set_layout(chunks, layout.tail.clone());
    }

    pub fn for_each_marks(&self, mut change: impl FnMut(&mut Marks)) {
        let layout = self.layout();
        layout.chunks.iter().for_each(|chunk| change(&mut chunk.marks.write()));
        change(&mut layout.tail.write().marks);
    }

    /// Whether this is the first request since [`Self::take_compaction_request`]. It needs no lock.
    pub fn ask_for_compaction(&self) -> bool {
        !self.awaits_compaction.swap(true, Ordering::AcqRel)
    }

    pub fn take_compaction_request(&self) {
        self.awaits_compaction.swap(false, Ordering::AcqRel);
    }

    /// A table with this one's row versions and other columns.
    pub fn derive(&self, id: TableId, schema: Schema, columns: &[Derivation]) -> Table {
        self.seal_tail();
        let derive = |chunk: &Arc<Chunk>| {
            self.shared.new_chunk(
                Some(chunk.order),
                chunk.data.derive(columns),
                chunk.marks.read().clone(),
            )
        };
        let layout = self.layout();
        let chunks = layout.chunks.iter().map(derive).collect();
        Table::new(id, schema, chunks, layout.held.clone(), self.shared.clone())
    }

    pub fn set_indexes(&self, definitions: Vec<Index>) {
        let layout = self.layout();
        let index = |definition| {
            TableIndex::new(Arc::new(definition), &self.schema, &layout.chunks, &layout.indexes)
        };
        self.publish(
            layout.chunks.clone(),
            layout.tail.clone(),
            definitions.into_iter().map(index).collect(),
            layout.held.clone(),
        );
    }

    /// Takes the entries of garbage rows out of the runs of one chunk, unless it has been evicted.
    pub fn repair_indexes(&self, chunk: &Chunk) {
        let layout = self.layout();
        let Some(place) = layout.chunks.iter().position(|own| own.id == chunk.id) else { return };
        let (mut indexes, needed) =
            (layout.indexes.clone(), chunk.marks.read().needed(chunk.data.rows));
        for run in indexes.iter_mut().map(|index| &mut index.runs[place]) {
            *run = Arc::new(run.repaired(&needed, chunk.data.rows));
        }
        self.publish(layout.chunks.clone(), layout.tail.clone(), indexes, layout.held.clone());
    }

    fn set_layout(&self, chunks: Vec<Arc<Chunk>>, tail: Arc<RwLock<Tail>>) {
        let old = self.layout();
        let extend = |index: &TableIndex| {
            TableIndex::new(
                index.definition.clone(),
                &self.schema,
                &chunks,
                std::slice::from_ref(index),
            )
        };
        let indexes = old.indexes.iter().map(extend).collect();
        self.publish(chunks, tail, indexes, old.held.clone());
    }

    pub fn publish(
        &self,
        chunks: Vec<Arc<Chunk>>,
        tail: Arc<RwLock<Tail>>,
        indexes: Vec<TableIndex>,
        held: Arc<Held>,
    ) {
        let layout = Layout::new(chunks, tail, indexes, held, self.shared.options.scan_threads);
        let old = std::mem::replace(&mut *self.layout.write(), layout);
        // Freeing chunks takes time, so it happens outside the lock that every read takes.
        drop(old);
    }
}

fn empty_tail(schema: &Schema) -> Arc<RwLock<Tail>> {
    Arc::new(RwLock::new(Tail { rows: Buffer::new(schema), marks: Marks::default() }))
}
