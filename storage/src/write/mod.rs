//! Writes: matched in a batch, and taking effect one by one.
//!
//! The costly half of an update or a delete is to find its rows, and chunks never change, so that
//! half does not depend on the other writes of the batch. It is done first, for all of them in one
//! [`update_join`]. Each write then runs in its turn. It checks its candidates against the marks
//! that earlier writes left, and looks by itself at the few rows that those writes added. The
//! outcome is that of running them one at a time (section 2.6.2).
//!
//! A write computes all its new rows before it touches the table, so one that fails leaves nothing.
//!
//! In a cluster a write is applied once for each replica group, and sees only that group's rows.
//! The replicas of a group hold different ranges beside it, and yet agree. What a group cannot do
//! alone, it leaves to the sender in its `outcome`: to store a new version that lies elsewhere, and
//! to check a unique key that may.

mod effect;
mod new_rows;
mod outcome;
mod update_join;

use std::ops::Deref;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use self::effect::Effect;
use self::new_rows::NewRows;
pub(crate) use self::outcome::PIECE_BYTES;
pub use self::outcome::{Emigrants, Written};
pub(crate) use self::update_join::{Search, join_batch};
use crate::chunk::{Chunk, RowSource};
use crate::filter::Filter;
use crate::index::{TableIndex, check_unique};
use crate::marks::{Edge, Marks, View};
use crate::operation::new_identities;
use crate::selection::Selection;
use crate::table::{Layout, Table};
use crate::{
    Change, Error, Keys, LockStrength, MAX_INSERT_ROWS, ROW_ID, ROW_VERSION, Ranges, Result,
    RowVersion, Scope, SqlState, Terms, TransactionId, Uniqueness,
};

/// Applies one change for a group that is less than the whole ring, or else for all of it.
/// `search` is what [`Search::new`] made of it.
pub(crate) fn apply(
    table: &Table,
    writer: View,
    change: &Change,
    terms: &Terms,
    group: Option<&Ranges>,
    search: Option<Search>,
) -> Result<Written> {
    let layout = table.layout();
    let versions = required_versions(change, terms);
    let mut write = Write {
        table,
        writer,
        group,
        edge: match change {
            Change::Lock(LockStrength::Update) => Edge::Lock,
            Change::Lock(LockStrength::Share) => Edge::SharedLock,
            _ => Edge::End,
        },
        versions: versions
            .map(|versions| versions.iter().map(|row| (row.id, row.version)).collect()),
        effect: Effect::new(change, table, group.is_some()),
        new_rows: NewRows::new(table, writer, change, group),
        in_chunks: Vec::new(),
        in_tail: Selection::default(),
        blockers: Vec::new(),
        blocked: Vec::new(),
    };
    if let Some(search) = search {
        write.find(&layout, search)?;
    }
    let taken =
        write.in_chunks.iter().map(|(_, rows)| rows.len()).sum::<usize>() + write.in_tail.len();
    let must_find_all = group.is_none() || writer.author.is_none();
    if must_find_all && versions.is_some_and(|named| taken + write.blocked.len() != named.len()) {
        let message = "could not serialize access due to concurrent update";
        return Err(Error::new(SqlState::SERIALIZATION_FAILURE, message));
    }
    let may_go_on = terms.take_free_rows
        && writer.author.is_some()
        && !matches!(change, Change::Replace { .. });
    if !write.blockers.is_empty() && !may_go_on {
        return Ok(write.give_up(&layout));
    }

    write.add_given_rows(&layout, change)?;
    let (doubters, unchecked) = write.check_keys(&layout, change)?;
    if !doubters.is_empty() {
        write.blockers.extend(doubters);
        if matches!(change, Change::Arrive { .. }) {
            for (source, rows) in write.new_rows.sources() {
                write.blocked.extend((0..rows).map(|row| source.int(ROW_ID, row)));
            }
        }
        return Ok(write.give_up(&layout));
    }
    let emigrants = write.new_rows.take_emigrants();
    if writer.author.is_none() && !(emigrants.is_empty() && unchecked.is_empty()) {
        return Err(Error::internal("a write that commits at once needs other replica groups"));
    }
    let rows = if change.only_adds() { write.new_rows.len() } else { taken };
    Ok(Written { rows: rows as u64, emigrants, unchecked, ..write.take_effect(&layout) })
}

/// The versions that must all be current for the change to go ahead.
fn required_versions<'a>(change: &'a Change, terms: &'a Terms) -> Option<&'a [RowVersion]> {
    match (change, &terms.scope) {
        (Change::Insert(_) | Change::Arrive { .. }, _) => None,
        (Change::Replace { versions, .. }, _) | (_, Scope::Versions(versions)) => Some(versions),
        _ => None,
    }
}

/// One change, while it is being worked out.
struct Write<'a> {
    table: &'a Table,
    writer: View,
    group: Option<&'a Ranges>,
    /// How it marks the rows that it takes.
    edge: Edge,
    /// If given, the only version of each row that it may take.
    versions: Option<HashMap<i64, i64>>,
    effect: Effect<'a>,
    new_rows: NewRows<'a>,
    /// The rows that it takes, by ascending [`Chunk::order`].
    in_chunks: Vec<(Arc<Chunk>, Selection)>,
    in_tail: Selection,
    blockers: Vec<TransactionId>,
    /// The identities of the rows that it matched and that the blockers hold.
    blocked: Vec<i64>,
}

impl Write<'_> {
    fn find(&mut self, layout: &Layout, search: Search) -> Result<()> {
        let (filter, mut found) = search.finish(layout, &self.table.shared.options);
        for (chunk, selection) in &mut found {
            self.claim(&filter, &chunk.data, || chunk.marks.read(), selection)?;
        }
        found.retain(|(_, selection)| !selection.is_empty());
        let tail = layout.tail.read();
        let mut in_tail = tail.matches(&filter.conjunction);
        self.claim(&filter, &tail.rows, || &tail.marks, &mut in_tail)?;
        (self.in_chunks, self.in_tail) = (found, in_tail);
        Ok(())
    }

    /// Narrows candidates to the rows that this write takes, and computes what it makes of them.
    /// The marks are locked only for moments, since a scan thread may be waiting to settle them.
    fn claim<M: Deref<Target = Marks>>(
        &mut self,
        filter: &Filter,
        source: &impl RowSource,
        marks: impl Fn() -> M,
        selection: &mut Selection,
    ) -> Result<()> {
        marks().keep_visible(self.writer, selection);
        filter.apply_residuals(source, selection)?;
        if let Some(versions) = &self.versions {
            selection.retain(|row| {
                versions.get(&source.int(ROW_ID, row)) == Some(&source.int(ROW_VERSION, row))
            });
        }
        let held = marks().keep_free(self.writer, self.edge, selection, &mut self.blockers);
        self.blocked.extend(held.rows().map(|row| source.int(ROW_ID, row)));
        self.effect.compute(source, selection, &mut self.new_rows)
    }

    /// Adds the new rows that the change brings with it.
    fn add_given_rows(&mut self, layout: &Layout, change: &Change) -> Result<()> {
        match change {
            Change::Insert(rows) if rows.len() > MAX_INSERT_ROWS => {
                Err(Error::internal("an insert has more rows than one message may"))
            }
            Change::Insert(rows) => {
                let ids = new_identities(self.writer.position, rows.len());
                self.new_rows.push_packed(ids.map(Some), rows)
            }
            Change::Arrive { ids, rows } => {
                self.new_rows.push_packed(ids.iter().copied().map(Some), rows)
            }
            Change::Replace { versions, rows: Some(rows) } => {
                let own: Option<HashSet<i64>> =
                    self.group.map(|_| self.taken_ids(layout).into_iter().collect());
                let is_own = |id: &i64| own.as_ref().is_none_or(|own| own.contains(id));
                let ids = versions.iter().map(|version| Some(version.id).filter(is_own));
                self.new_rows.push_packed(ids, rows)
            }
            _ => Ok(()),
        }
    }

    /// Returns the transactions that leave a new row's key in doubt, and the keys left to a probe.
    fn check_keys(
        &self,
        layout: &Layout,
        change: &Change,
    ) -> Result<(Vec<TransactionId>, Vec<Keys>)> {
        let could_collide = |index: &&TableIndex| {
            let is_changed = match change {
                Change::Update { assignments, .. } => {
                    assignments.iter().any(|(column, _)| index.definition.columns.contains(column))
                }
                _ => true,
            };
            is_changed && index.definition.uniqueness != Uniqueness::None
        };
        let ending = |chunk: Option<&Chunk>| match chunk {
            Some(chunk) => {
                let place = self.in_chunks.binary_search_by_key(&chunk.order, |(own, _)| own.order);
                place.ok().map(|place| &self.in_chunks[place].1)
            }
            None => Some(&self.in_tail),
        };
        let (schema, mut doubters, mut unchecked) = (&*self.table.schema, Vec::new(), Vec::new());
        for index in layout.indexes.iter().filter(could_collide) {
            let sources = self.new_rows.sources();
            let in_doubt =
                check_unique((index, layout, schema), self.writer, self.group, &sources, ending)?;
            if self.group.is_none() || schema.is_checked_in_place(&index.definition) {
                doubters.extend(in_doubt);
            } else {
                // Only the probe can tell whose claim is the earlier. To wait here as well could be
                // to wait for a transaction that is waiting for this one.
                unchecked.extend(Keys::of(&index.definition, &sources));
            }
        }
        Ok((doubters, unchecked))
    }

    fn taken_ids(&self, layout: &Layout) -> Vec<i64> {
        let mut ids = Vec::new();
        for (chunk, selection) in &self.in_chunks {
            ids.extend(selection.rows().map(|row| chunk.data.int(ROW_ID, row)));
        }
        let tail = layout.tail.read();
        ids.extend(self.in_tail.rows().map(|row| tail.rows.int(ROW_ID, row)));
        ids
    }

    /// Changes nothing, and reports all rows that were matched.
    fn give_up(mut self, layout: &Layout) -> Written {
        self.blocked.extend(self.taken_ids(layout));
        self.obstacles()
    }

    /// Cannot fail.
    fn take_effect(mut self, layout: &Layout) -> Written {
        let obstacles = self.obstacles();
        for (chunk, selection) in self.in_chunks {
            chunk.marks.write().record(self.writer, self.edge, selection);
        }
        if !self.in_tail.is_empty() {
            layout.tail.write().marks.record(self.writer, self.edge, self.in_tail);
        }
        self.new_rows.append_to_table();
        let (returning, sources) = self.effect.returned();
        Written { returning, sources, ..obstacles }
    }

    fn obstacles(&mut self) -> Written {
        let (blockers, pending) =
            (std::mem::take(&mut self.blockers), std::mem::take(&mut self.blocked));
        let mut written = Written { blockers, pending, ..Written::default() };
        written.sort_obstacles();
        written
    }
}
