//! Writes: matched in a batch, and taking effect one by one.
//!
//! The costly half of an update or a delete is to find its rows, and chunks never change, so that
//! half does not depend on the other writes of the batch. It is done first, for all of them in one
//! [`update_join`]. Each write then runs in its turn. It checks its candidates against the marks
//! that earlier writes left, and looks by itself at the few rows that those writes added. The
//! outcome is that of running them one at a time (section 2.6.2).
//!
//! A write computes all its new rows before it touches the table, so one that fails leaves nothing.

mod effect;
mod new_rows;
mod update_join;

use std::ops::Deref;
use std::sync::Arc;

use foldhash::HashMap;

use self::effect::Effect;
use self::new_rows::NewRows;
pub(crate) use self::update_join::{Search, join_batch};
use crate::chunk::{Chunk, RowSource};
use crate::filter::Filter;
use crate::index::{TableIndex, check_unique};
use crate::marks::{Edge, Marks, View};
use crate::selection::Selection;
use crate::table::{Layout, Table};
use crate::{
    Change, Error, LockStrength, MAX_INSERT_ROWS, ROW_ID, ROW_VERSION, Result, RowVersion, Scope,
    SqlState, Terms, TransactionId, Uniqueness, Written,
};

/// Applies one change. `search` is what [`Search::new`] made of it.
pub(crate) fn apply(
    table: &Table,
    writer: View,
    change: &Change,
    terms: &Terms,
    search: Option<Search>,
) -> Result<Written> {
    let layout = table.layout();
    let versions = required_versions(change, terms);
    let mut write = Write {
        table,
        writer,
        edge: match change {
            Change::Lock(LockStrength::Update) => Edge::Lock,
            Change::Lock(LockStrength::Share) => Edge::SharedLock,
            _ => Edge::End,
        },
        versions: versions
            .map(|versions| versions.iter().map(|row| (row.id, row.version)).collect()),
        effect: Effect::new(change, table),
        new_rows: NewRows::new(table, writer),
        in_chunks: Vec::new(),
        in_tail: Selection::default(),
        blockers: Vec::new(),
        blocked: Vec::new(),
    };
    if let Some(search) = search {
        write.find(&layout, search)?;
    }
    let mut rows =
        write.in_chunks.iter().map(|(_, rows)| rows.len()).sum::<usize>() + write.in_tail.len();
    if versions.is_some_and(|versions| rows + write.blocked.len() != versions.len()) {
        let message = "could not serialize access due to concurrent update";
        return Err(Error::new(SqlState::SERIALIZATION_FAILURE, message));
    }
    let may_go_on = terms.take_free_rows
        && writer.author.is_some()
        && !matches!(change, Change::Replace { .. });
    if !write.blockers.is_empty() && !may_go_on {
        return Ok(write.give_up(&layout));
    }

    match change {
        Change::Insert(packed) if packed.len() > MAX_INSERT_ROWS => {
            return Err(Error::internal("an insert has more rows than one message may"));
        }
        Change::Insert(packed) => {
            let first_id = (writer.position * MAX_INSERT_ROWS as u64) as i64;
            rows = packed.len();
            write.new_rows.push_packed((0..rows).map(|index| first_id + index as i64), packed)?;
        }
        Change::Replace { versions, rows: Some(packed) } => {
            write.new_rows.push_packed(versions.iter().map(|version| version.id), packed)?;
        }
        _ => {}
    }
    let doubters = write.check_keys(&layout, change)?;
    if !doubters.is_empty() {
        write.blockers.extend(doubters);
        return Ok(write.give_up(&layout));
    }
    Ok(write.take_effect(&layout, rows))
}

/// The versions that must all be current for the change to go ahead.
fn required_versions<'a>(change: &'a Change, terms: &'a Terms) -> Option<&'a [RowVersion]> {
    match (change, &terms.scope) {
        (Change::Insert(_), _) => None,
        (Change::Replace { versions, .. }, _) | (_, Scope::Versions(versions)) => Some(versions),
        _ => None,
    }
}

/// One change, while it is being worked out.
struct Write<'a> {
    table: &'a Table,
    writer: View,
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

    /// Narrows candidates to the rows that this write takes, and computes what it makes of them. The
    /// marks are locked only for moments, since a scan thread may be waiting to settle them.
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

    /// Returns the transactions that leave a new row's key in doubt.
    fn check_keys(&self, layout: &Layout, change: &Change) -> Result<Vec<TransactionId>> {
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
        let mut doubters = Vec::new();
        for index in layout.indexes.iter().filter(could_collide) {
            check_unique(
                (index, layout, &self.table.schema),
                self.writer,
                &self.new_rows.sources(),
                ending,
                &mut doubters,
            )?;
        }
        Ok(doubters)
    }

    /// Changes nothing, and reports all rows that were matched.
    fn give_up(mut self, layout: &Layout) -> Written {
        for (chunk, selection) in &self.in_chunks {
            self.blocked.extend(selection.rows().map(|row| chunk.data.int(ROW_ID, row)));
        }
        let tail = layout.tail.read();
        self.blocked.extend(self.in_tail.rows().map(|row| tail.rows.int(ROW_ID, row)));
        self.outcome()
    }

    /// Cannot fail.
    fn take_effect(mut self, layout: &Layout, rows: usize) -> Written {
        let outcome = self.outcome();
        for (chunk, selection) in self.in_chunks {
            chunk.marks.write().record(self.writer, self.edge, selection);
        }
        if !self.in_tail.is_empty() {
            layout.tail.write().marks.record(self.writer, self.edge, self.in_tail);
        }
        self.new_rows.append_to_table();
        Written { rows: rows as u64, returning: self.effect.returned(), ..outcome }
    }

    fn outcome(&mut self) -> Written {
        let (mut blockers, mut pending) =
            (std::mem::take(&mut self.blockers), std::mem::take(&mut self.blocked));
        blockers.sort_unstable();
        blockers.dedup();
        pending.sort_unstable();
        Written { blockers, pending, ..Written::default() }
    }
}
