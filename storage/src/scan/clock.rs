//! The clock: which chunk comes next, and for which reads.
//!
//! Each read brings the list of chunks that its table had when the read began, so that sealing and
//! compaction never disturb it. The lists of reads that run together are all but the same, and all
//! ascend by [`Chunk::order`]. The hand moves to the next chunk that any read wants, and every read
//! that wants this chunk shares the visit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::join::{Join, Operand};
use super::optimizer::Plan;
use crate::TableId;
use crate::chunk::Chunk;
use crate::filter::Conjunction;
use crate::read::SegmentRead;

static FINISHED: AtomicU64 = AtomicU64::new(0);
static COMPANY: AtomicU64 = AtomicU64::new(0);

/// How much this process's scans have been shared.
#[derive(Clone, Copy, Debug)]
pub struct Sharing {
    /// The times that a read has come round a segment.
    pub scans: u64,
    /// The sum, over those, of the reads that were then in the same cycle, itself included.
    pub company: u64,
}

impl Sharing {
    pub fn so_far() -> Self {
        Self { scans: FINISHED.load(Ordering::Relaxed), company: COMPANY.load(Ordering::Relaxed) }
    }
}

/// Where a chunk lies on the clock's face. A compacted chunk has the order of one that it replaced.
type Hour = (u64, u64);

fn hour(chunk: &Chunk) -> Hour {
    (chunk.order, chunk.id)
}

/// One read on its way round one segment.
pub(crate) struct Scan {
    read: SegmentRead,
    plan: Plan,
    chunks: Arc<[Arc<Chunk>]>,
    next: usize,
    chunks_left: usize,
}

impl Scan {
    /// `chunks` is not empty.
    pub fn new(read: SegmentRead, chunks: Arc<[Arc<Chunk>]>) -> Self {
        Self { read, plan: Plan::default(), next: 0, chunks_left: chunks.len(), chunks }
    }

    /// Runs to the end on this thread, sharing with nobody.
    pub fn run_alone(self, join: &mut Join) {
        let mut clock = Clock::default();
        clock.activate(self);
        while !clock.is_idle() {
            clock.tick(join);
        }
    }

    fn wanted(&self) -> &Arc<Chunk> {
        &self.chunks[self.next]
    }
}

impl Operand for &mut Scan {
    fn conjunction_and_plan(&mut self) -> (&Conjunction, &mut Plan) {
        (self.read.conjunction(), &mut self.plan)
    }
}

/// The reads of one table.
struct Face {
    table: TableId,
    /// The chunk visited last.
    hand: Option<Hour>,
    scans: Vec<Scan>,
}

/// The reads of one scan thread. Tables take turns, a chunk at a time.
#[derive(Default)]
pub(super) struct Clock {
    faces: std::collections::VecDeque<Face>,
}

impl Clock {
    pub fn is_idle(&self) -> bool {
        self.faces.is_empty()
    }

    pub fn activate(&mut self, mut scan: Scan) {
        let table = scan.read.table();
        match self.faces.iter_mut().find(|face| face.table == table) {
            Some(face) => {
                scan.next = scan.chunks.partition_point(|chunk| Some(hour(chunk)) <= face.hand)
                    % scan.chunks.len();
                face.scans.push(scan);
            }
            None => self.faces.push_back(Face { table, hand: None, scans: vec![scan] }),
        }
    }

    /// Visits one chunk, and lets go of the reads that are then finished.
    pub fn tick(&mut self, join: &mut Join) {
        let Some(mut face) = self.faces.pop_front() else { return };
        let clockwise = |chunk: &&Arc<Chunk>| (Some(hour(chunk)) <= face.hand, hour(chunk));
        let chunk = face
            .scans
            .iter()
            .map(Scan::wanted)
            .min_by_key(clockwise)
            .expect("a face has a scan")
            .clone();
        face.hand = Some(hour(&chunk));

        let mut sharing: Vec<&mut Scan> =
            face.scans.iter_mut().filter(|scan| Arc::ptr_eq(scan.wanted(), &chunk)).collect();
        join.run(&chunk.data, &mut sharing, |scan, selection| scan.read.take(&chunk, selection));
        for scan in sharing {
            scan.next = if scan.next + 1 == scan.chunks.len() { 0 } else { scan.next + 1 };
            scan.chunks_left -= 1;
        }

        let company = face.scans.len() as u64;
        for scan in
            face.scans.extract_if(.., |scan| scan.chunks_left == 0 || !scan.read.wants_more())
        {
            scan.read.finish();
        }
        let finished = company - face.scans.len() as u64;
        if finished > 0 {
            FINISHED.fetch_add(finished, Ordering::Relaxed);
            COMPANY.fetch_add(finished * company, Ordering::Relaxed);
        }
        if !face.scans.is_empty() {
            self.faces.push_back(face);
        }
    }
}
