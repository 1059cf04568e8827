//! Compaction: drops the row versions that no snapshot sees, and their index entries, and merges
//! small chunks.
//!
//! It builds a new chunk, with new dictionaries, from neighbouring old ones, so rows keep their
//! order. A scan thread does this a few columns at a time between the chunks of its scan, with no
//! lock held. Writes meanwhile go on marking the old chunks, and their marks are carried over in the
//! short step that puts the new chunk in place.

mod choice;
mod errand;
mod merge;

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::channel::oneshot;

use self::choice::{Size, choose};
use self::errand::Errand;
pub(crate) use self::errand::Errands;
use self::merge::Compaction;
use crate::chunk::Chunk;
use crate::horizon::Horizon;
use crate::table::{Layout, Table};

/// How long after a write a table is looked at. One look then covers many writes.
const PAUSE: Duration = Duration::from_millis(20);

/// How long compaction holds up the scan, give or take one column.
const SLICE: Duration = Duration::from_micros(500);

/// Index entries are repaired this long after a table was first seen to have stale ones. A repair
/// copies a chunk's runs, so it had better cover many writes.
const REPAIR_PAUSE: Duration = Duration::from_millis(500);

/// The compactions of one scan thread.
pub(crate) struct Compactor {
    horizon: Arc<Horizon>,
    /// Tables to look at, and when.
    watched: VecDeque<(Instant, Weak<Table>)>,
    /// Tables with stale index entries, and when to repair them.
    stale: VecDeque<(Instant, Weak<Table>)>,
    vacuums: VecDeque<Vacuum>,
    /// What is being done to one table, in this order.
    jobs: VecDeque<(Arc<Table>, Job)>,
    /// Nothing else is done until this is.
    errand: Option<Errand>,
}

enum Job {
    Compact(Compaction),
    RepairIndexes(Arc<Chunk>),
}

struct Vacuum {
    table: Arc<Table>,
    has_sealed_tail: bool,
    /// Once it has begun, the chunks still to look at. Later ones are left out, so that it ends.
    chunks: Option<Vec<Arc<Chunk>>>,
    done: oneshot::Sender<()>,
}

impl Compactor {
    pub fn new(horizon: Arc<Horizon>) -> Self {
        Self {
            horizon,
            watched: VecDeque::new(),
            stale: VecDeque::new(),
            vacuums: VecDeque::new(),
            jobs: VecDeque::new(),
            errand: None,
        }
    }

    pub fn watch(&mut self, table: Weak<Table>) {
        self.watched.push_back((Instant::now() + PAUSE, table));
    }

    pub fn vacuum(&mut self, table: Arc<Table>, done: oneshot::Sender<()>) {
        self.vacuums.push_back(Vacuum { table, has_sealed_tail: false, chunks: None, done });
    }

    /// When there is next something to do.
    pub fn due(&self) -> Option<Instant> {
        let is_busy = self.errand.is_some() || !self.jobs.is_empty() || !self.vacuums.is_empty();
        let timers =
            self.watched.front().into_iter().chain(self.stale.front()).map(|(due, _)| *due);
        if is_busy { Some(Instant::now()) } else { timers.min() }
    }

    /// Does one slice of whatever is due. Only a thread with no reads `may_wait` for the writer.
    pub fn work(&mut self, may_wait: bool) {
        if self.errand.is_none() {
            self.advance();
        }
        self.errand.take_if(|errand| errand.try_to_finish(may_wait));
    }

    fn advance(&mut self) {
        if let Some((table, mut job)) = self.jobs.pop_front() {
            if let Job::Compact(compaction) = &mut job
                && !compaction.build()
            {
                return self.jobs.push_front((table, job));
            }
            self.errand = Some(Errand::leave(&table, |table| match job {
                Job::Compact(compaction) => compaction.install(table),
                Job::RepairIndexes(chunk) => table.repair_indexes(&chunk),
            }));
            if self.jobs.is_empty() && table.ask_for_compaction() {
                // There may be more to do. The other tables that are due go first.
                let now = Instant::now();
                self.watched.insert(
                    self.watched.partition_point(|(due, _)| *due <= now),
                    (now, Arc::downgrade(&table)),
                );
            }
        } else if let Some(vacuum) = self.vacuums.pop_front() {
            self.go_on_with(vacuum);
        } else if let Some(table) = take_due(&mut self.stale) {
            let repair = |chunk| (table.clone(), Job::RepairIndexes(chunk));
            self.jobs.extend(with_stale_entries(&table.layout()).map(repair));
        } else if let Some(table) = take_due(&mut self.watched) {
            table.take_compaction_request();
            self.plan(table);
        }
    }

    fn plan(&mut self, table: Arc<Table>) {
        let horizon = self.horizon.give_up_history();
        let layout = table.layout();
        let mut is_unsettled = false;
        let size = |chunk: &Arc<Chunk>| {
            let mut marks = chunk.marks.write();
            is_unsettled |= marks.settle(horizon);
            let (rows, garbage) = (chunk.data.rows, marks.garbage());
            Size { needed: rows - garbage, garbage, string_bytes: chunk.data.string_bytes }
        };
        let sizes: Vec<Size> = layout.chunks.iter().map(size).collect();
        let weak = Arc::downgrade(&table);
        if !self.stale.iter().any(|(_, own)| own.ptr_eq(&weak))
            && with_stale_entries(&layout).next().is_some()
        {
            self.stale.push_back((Instant::now() + REPAIR_PAUSE, weak.clone()));
        }
        if let Some(chosen) = choose(&sizes, table.shared.options.chunk_rows) {
            self.jobs
                .push_back((table, Job::Compact(Compaction::new(layout.chunks[chosen].to_vec()))));
        } else if is_unsettled && table.ask_for_compaction() {
            // What a snapshot still holds may be garbage later, with no write to say so.
            self.watch(weak);
        }
    }

    /// Nothing else is planned while a vacuum is under way, so only an eviction takes its chunks out
    /// of the table, and that asks for a vacuum of its own.
    fn go_on_with(&mut self, mut vacuum: Vacuum) {
        let table = &vacuum.table;
        match vacuum.chunks.as_mut().map(Vec::pop) {
            None if vacuum.has_sealed_tail => vacuum.chunks = Some(table.layout().chunks.clone()),
            None => {
                self.errand = Some(Errand::leave(table, Table::seal_tail));
                vacuum.has_sealed_tail = true;
            }
            Some(Some(chunk)) => {
                chunk.marks.write().settle(self.horizon.give_up_history());
                if chunk.marks.read().garbage() > 0 {
                    self.jobs
                        .push_back((table.clone(), Job::Compact(Compaction::new(vec![chunk]))));
                }
            }
            Some(None) => return vacuum.done.send(()).unwrap_or(()),
        }
        self.vacuums.push_front(vacuum);
    }
}

fn take_due(timers: &mut VecDeque<(Instant, Weak<Table>)>) -> Option<Arc<Table>> {
    timers.pop_front_if(|(due, _)| *due <= Instant::now())?.1.upgrade()
}

/// The chunks that have index entries for garbage.
fn with_stale_entries(layout: &Layout) -> impl Iterator<Item = Arc<Chunk>> {
    let is_stale = |(place, chunk): &(usize, &Arc<Chunk>)| {
        let most_entries = layout.indexes.iter().map(|index| index.runs[*place].len()).max();
        most_entries.is_some_and(|entries| entries > chunk.data.rows - chunk.marks.read().garbage())
    };
    layout.chunks.iter().enumerate().filter(is_stale).map(|(_, chunk)| chunk.clone())
}
