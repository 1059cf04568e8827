//! A read: split among the segments, scanned, and merged (section 2.3). One that an index
//! answers runs on its caller's thread, and waits for no cycle.

use std::sync::Arc;

use futures::channel::oneshot;
use parking_lot::Mutex;

use crate::chunk::Chunk;
use crate::filter::{Conjunction, Filter};
use crate::index::Lookup;
use crate::marks::{Marks, View};
use crate::output::{Partial, Shape};
use crate::scan::Scan;
use crate::selection::Selection;
use crate::table::{Layout, Table};
use crate::{Batches, Error, Part, Read, Reader, Result, Snapshot, SqlState, TableId};

/// A table with less than this share of one full chunk is read by the caller: waking a scan thread
/// would cost more than the scan.
const SMALL_TABLE_CHUNK_SHARE: usize = 8;

/// What the parts of one read share. When the last part lets go, the caller is woken, once.
struct Request {
    table: TableId,
    view: View,
    filter: Filter,
    shape: Arc<Shape>,
    finished: Mutex<Vec<Result<Partial>>>,
    reply: Option<oneshot::Sender<Vec<Result<Partial>>>>,
}

impl Drop for Request {
    fn drop(&mut self) {
        if let Some(reply) = self.reply.take() {
            drop(reply.send(std::mem::take(self.finished.get_mut())));
        }
    }
}

/// The part of a read that covers one segment.
pub(crate) struct SegmentRead {
    request: Arc<Request>,
    partial: Result<Partial>,
}

impl SegmentRead {
    fn new(request: &Arc<Request>) -> Self {
        Self { request: request.clone(), partial: Ok(Partial::new(&request.shape)) }
    }

    pub fn table(&self) -> TableId {
        self.request.table
    }

    pub fn conjunction(&self) -> &Conjunction {
        &self.request.filter.conjunction
    }

    /// Takes the rows of a chunk that passed the conjunction.
    pub fn take(&mut self, chunk: &Arc<Chunk>, selection: &mut Selection) {
        chunk.marks.read().keep_visible(self.request.view, selection);
        match self.request.filter.apply_residuals(&chunk.data, selection) {
            Ok(()) => self.output(chunk, selection),
            Err(error) => self.partial = Err(error),
        }
    }

    pub fn wants_more(&self) -> bool {
        let is_awaited = self.request.reply.as_ref().is_some_and(|reply| !reply.is_canceled());
        is_awaited
            && self.partial.as_ref().is_ok_and(|partial| !partial.is_complete(&self.request.shape))
    }

    pub fn finish(self) {
        self.request.finished.lock().push(self.partial);
    }

    fn output(&mut self, chunk: &Arc<Chunk>, selection: &mut Selection) {
        if let Ok(partial) = &mut self.partial
            && !selection.is_empty()
            && let Err(error) = partial.add(&self.request.shape, chunk, selection)
        {
            self.partial = Err(error);
        }
    }

    /// The tail's matches become a chunk of their own, so that outputs know only chunks.
    fn scan_tail(mut self, layout: &Layout) -> Result<()> {
        let tail = layout.tail.read();
        let mut selection = tail.matches(self.conjunction());
        tail.marks.keep_visible(self.request.view, &mut selection);
        self.request.filter.apply_residuals(&tail.rows, &mut selection)?;
        if !selection.is_empty() {
            let data =
                tail.rows.encode_part(&selection.to_list(), &self.request.shape.columns_read());
            drop(tail);
            selection.set_range(0..data.rows);
            self.output(
                &Arc::new(Chunk::new(u64::MAX, u64::MAX, data, Marks::default())),
                &mut selection,
            );
        }
        self.finish();
        Ok(())
    }
}

impl Snapshot {
    /// Reads what was committed at this position, and what the reader's earlier statements wrote.
    /// It fails unless this engine has all of `read.ring` there. Dropping the future ends the scan.
    pub async fn read(&self, read: Read, reader: Reader) -> Result<Batches> {
        let Some((table, layout)) = self.holding(read.table, read.ring.as_ref()) else {
            self.table(read.table)?;
            let message = "snapshot too old: this node does not have the rows that it sees";
            return Err(Error::new(SqlState::SNAPSHOT_TOO_OLD, message));
        };
        let (partials, shape) = self.scan(table, layout, read, reader, false).await?;
        Partial::finish(partials, &shape)
    }

    /// As [`Self::read`], for one of several sets of ranges whose results [`merge`](crate::merge)
    /// puts together. It is `None` where that would fail for want of the table or the ranges.
    pub async fn read_part(&self, read: Read, reader: Reader) -> Result<Option<Part>> {
        let Some((table, layout)) = self.holding(read.table, read.ring.as_ref()) else {
            return Ok(None);
        };
        let (partials, shape) = self.scan(table, layout, read, reader, true).await?;
        Part::finish(partials, &shape).map(Some)
    }

    /// What each segment of the layout, and its tail, has for the read.
    async fn scan(
        &self,
        table: &Table,
        layout: Arc<Layout>,
        read: Read,
        reader: Reader,
        is_part: bool,
    ) -> Result<(Vec<Partial>, Arc<Shape>)> {
        let Read { filter, ring, output, order, limit, .. } = read;
        let ring = ring.filter(|ring| !layout.held.lies_within(ring)).map(Arc::new);
        let options = &table.shared.options;
        let shape = Shape::new(table.schema.clone(), output, order, limit, options.kernel);
        let shape = Arc::new(if is_part { shape.into_part(layout.chunked_rows) } else { shape });
        let (reply, finished) = oneshot::channel();
        let request = Arc::new(Request {
            table: table.id,
            view: View { position: self.position(), author: reader.author },
            filter: Filter::new(filter, ring, &table.schema),
            shape: shape.clone(),
            finished: Mutex::new(Vec::new()),
            reply: Some(reply),
        });

        let (mut own, mut parts) = (SegmentRead::new(&request), 1);
        let lookup = (!reader.avoid_indexes)
            .then(|| Lookup::run(&layout, own.conjunction(), &table.schema))
            .flatten();
        if let Some(lookup) = lookup {
            for (chunk, mut selection) in lookup.found {
                own.take(&chunk, &mut selection);
            }
        } else {
            for (segment, chunks) in
                layout.segments.iter().enumerate().filter(|(_, chunks)| !chunks.is_empty())
            {
                let scan = Scan::new(SegmentRead::new(&request), chunks.clone());
                if layout.chunked_rows < options.chunk_rows / SMALL_TABLE_CHUNK_SHARE {
                    scan.run_alone(&mut options.join());
                } else {
                    self.threads().scan(segment, scan);
                }
                parts += 1;
            }
        }
        own.scan_tail(&layout)?;
        drop((request, layout));

        let partials = finished.await.unwrap_or_default();
        if partials.len() < parts {
            return Err(Error::internal("the scan stopped before the read was done"));
        }
        Ok((partials.into_iter().collect::<Result<_>>()?, shape))
    }
}
