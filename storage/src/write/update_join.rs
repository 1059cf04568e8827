//! The update-data join: one pass that finds the candidates of all writes in a batch.

use std::sync::Arc;

use super::required_versions;
use crate::chunk::Chunk;
use crate::filter::{Conjunction, Filter};
use crate::index::Lookup;
use crate::scan::{Join, Operand, Plan, ScanThreads};
use crate::selection::Selection;
use crate::table::{Layout, Table};
use crate::{Change, EngineOptions, Ranges, Scope, Terms};

/// With no more chunks than this, the writer runs the join itself. Waking the scan threads and
/// waiting for each to end its chunk would take longer.
const MAX_CHUNKS_JOINED_ALONE: usize = 64;

type Found = Vec<(Arc<Chunk>, Selection)>;

/// One write's search for the rows that pass its predicates, whatever their versions.
pub(crate) struct Search {
    filter: Arc<Filter>,
    plan: Plan,
    found: Found,
    /// How many of the table's chunks it has covered. A batch only adds chunks, at the end.
    chunks_searched: usize,
}

impl Operand for &mut Search {
    fn conjunction_and_plan(&mut self) -> (&Conjunction, &mut Plan) {
        (&self.filter.conjunction, &mut self.plan)
    }
}

impl Search {
    /// Takes a change's filter. An insert looks for nothing.
    pub fn new(
        change: &mut Change,
        terms: &Terms,
        group: Option<&Arc<Ranges>>,
        table: &Table,
    ) -> Option<Self> {
        let expr = match change {
            Change::Insert(_) | Change::Arrive { .. } => return None,
            Change::Update { filter, .. } | Change::Delete { filter, .. } => filter.take(),
            Change::Replace { .. } | Change::Lock(_) => None,
        };
        let layout = table.layout();
        let ring = group.filter(|group| !layout.held.lies_within(group)).cloned();
        let filter = Filter::new(expr, ring, &table.schema);
        let filter = match (required_versions(change, terms), &terms.scope) {
            (Some(versions), _) => filter.among(versions.iter().map(|version| version.id)),
            (None, Scope::Rows(ids)) => filter.among(ids.iter().copied()),
            (None, _) => filter,
        };
        let mut search = Self::with_filter(Arc::new(filter));
        if let Some(lookup) = Lookup::run(&layout, &search.filter.conjunction, &table.schema) {
            (search.found, search.chunks_searched) = (lookup.found, layout.chunks.len());
        }
        Some(search)
    }

    fn with_filter(filter: Arc<Filter>) -> Self {
        Self { filter, plan: Plan::default(), found: Vec::new(), chunks_searched: 0 }
    }

    /// Covers the chunks that came after the batch's join, and gives all candidates, oldest first.
    pub(super) fn finish(
        mut self,
        layout: &Layout,
        options: &EngineOptions,
    ) -> (Arc<Filter>, Found) {
        self.found.sort_by_key(|(chunk, _)| chunk.order);
        if self.chunks_searched < layout.chunks.len() {
            search(&mut options.join(), &layout.chunks[self.chunks_searched..], &mut [&mut self]);
        }
        (self.filter, self.found)
    }
}

/// Runs the searches of a batch's writes to one table over the chunks that it has now, but for
/// those that an index has answered.
pub(crate) fn join_batch(
    table: &Table,
    mut searches: Vec<&mut Search>,
    join: &mut Join,
    threads: &ScanThreads,
) {
    let layout = table.layout();
    searches.retain(|search| search.chunks_searched < layout.chunks.len());
    searches.iter_mut().for_each(|search| search.chunks_searched = layout.chunks.len());
    if searches.is_empty() {
        return;
    }
    if layout.chunks.len() <= MAX_CHUNKS_JOINED_ALONE {
        return search(join, &layout.chunks, &mut searches);
    }
    let start = |(segment, chunks): (usize, &Arc<[Arc<Chunk>]>)| {
        let chunks = chunks.clone();
        let mut parts: Vec<_> =
            searches.iter().map(|search| Search::with_filter(search.filter.clone())).collect();
        threads.run_urgently(segment, move |join| {
            search(join, &chunks, &mut parts.iter_mut().collect::<Vec<_>>());
            parts
        })
    };
    let replies: Vec<_> = layout.segments.iter().enumerate().map(start).collect();
    for reply in replies {
        let parts = reply.recv().expect("a scan thread finishes the writer's join");
        searches.iter_mut().zip(parts).for_each(|(search, part)| search.found.extend(part.found));
    }
}

fn search(join: &mut Join, chunks: &[Arc<Chunk>], searches: &mut [&mut Search]) {
    for chunk in chunks {
        join.run(&chunk.data, searches, |search, selection| {
            search.found.push((chunk.clone(), selection.clone()))
        });
    }
}
