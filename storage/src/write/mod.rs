//! Writes: matched in a batch, and taking effect one by one.
//!
//! The costly half of an update or a delete is to find its rows, and chunks never change, so that
//! half does not depend on the other writes of the batch. It is done first, for all of them in one
//! [`update_join`]. Each write then runs in its turn. It checks its candidates against the marks
//! that earlier writes left, and looks by itself at the few rows that those writes added. The
//! outcome is that of running them one at a time (section 2.6.2).
//!
//! A write computes all its new rows before it touches the table, so one that fails leaves nothing.

mod new_rows;
mod update_join;

use std::ops::Deref;

use foldhash::HashMap;

use self::new_rows::NewRows;
pub(crate) use self::update_join::{Search, join_batch};
use crate::chunk::RowSource;
use crate::filter::Filter;
use crate::marks::{Edge, Marks, View};
use crate::output::Collector;
use crate::selection::Selection;
use crate::table::Table;
use crate::{
    Change, ColumnId, Error, Expr, MAX_INSERT_ROWS, ROW_ID, ROW_VERSION, Result, SqlState, Type,
    Value, Written,
};

/// Applies one change. `search` is what [`Search::new`] made of it.
pub(crate) fn apply(
    table: &Table,
    writer: View,
    change: &Change,
    search: Option<Search>,
) -> Result<Written> {
    let mut write =
        Write { table, writer, new_rows: NewRows::new(table, writer), written: Written::default() };
    let Some(search) = search else { return write.insert(change) };

    let layout = table.layout();
    let (filter, mut found) = search.finish(&layout, &table.shared.options);
    let mut effect = Effect::new(change, table);
    for (chunk, selection) in &mut found {
        write.claim(&filter, &mut effect, &chunk.data, || chunk.marks.read(), selection)?;
    }
    let tail = layout.tail.read();
    let mut in_tail = tail.matches(&filter.conjunction);
    write.claim(&filter, &mut effect, &tail.rows, || &tail.marks, &mut in_tail)?;
    drop(tail);

    let Write { mut new_rows, mut written, .. } = write;
    written.blockers.sort_unstable();
    if !written.blockers.is_empty()
        && (writer.author.is_none() || matches!(change, Change::Replace { .. }))
    {
        return Ok(Written { blockers: written.blockers, ..Written::default() });
    }
    if let Change::Replace { versions, rows } = change {
        if written.rows != versions.len() as u64 {
            return Err(Error::new(
                SqlState::SERIALIZATION_FAILURE,
                "could not serialize access due to concurrent update",
            ));
        }
        rows.iter().try_for_each(|rows| {
            new_rows.push_packed(versions.iter().map(|version| version.id), rows)
        })?;
    }
    written.returning = effect.returned.finish();

    // From here on nothing can fail.
    for (chunk, selection) in found.into_iter().filter(|(_, selection)| !selection.is_empty()) {
        chunk.marks.write().record(writer, Edge::End, selection);
    }
    if !in_tail.is_empty() {
        layout.tail.write().marks.record(writer, Edge::End, in_tail);
    }
    new_rows.append_to_table();
    Ok(written)
}

/// One change, while it is being worked out.
struct Write<'a> {
    table: &'a Table,
    writer: View,
    new_rows: NewRows<'a>,
    written: Written,
}

impl Write<'_> {
    fn insert(mut self, change: &Change) -> Result<Written> {
        let rows = match change {
            Change::Insert(rows) if rows.len() <= MAX_INSERT_ROWS => rows,
            _ => return Err(Error::internal("an insert has more rows than one message may")),
        };
        let first_id = (self.writer.position * MAX_INSERT_ROWS as u64) as i64;
        self.new_rows.push_packed((0..rows.len()).map(|index| first_id + index as i64), rows)?;
        self.new_rows.append_to_table();
        Ok(Written { rows: rows.len() as u64, ..self.written })
    }

    /// Narrows candidates to the rows that this write ends, and computes what it makes of them. The
    /// marks are locked only for moments, since a scan thread may be waiting to settle them.
    fn claim<M: Deref<Target = Marks>>(
        &mut self,
        filter: &Filter,
        effect: &mut Effect<'_>,
        source: &impl RowSource,
        marks: impl Fn() -> M,
        selection: &mut Selection,
    ) -> Result<()> {
        marks().keep_visible(self.writer, selection);
        filter.apply_residuals(source, selection)?;
        if let Some(versions) = &effect.versions {
            selection.retain(|row| {
                versions.get(&source.int(ROW_ID, row)) == Some(&source.int(ROW_VERSION, row))
            });
        }
        marks().keep_free(self.writer, selection, &mut self.written.blockers);
        self.written.rows += selection.len() as u64;
        if effect.assignments.is_some() || !effect.returning.is_empty() {
            selection.rows().try_for_each(|row| self.compute(effect, source, row))?;
        }
        Ok(())
    }

    fn compute(
        &mut self,
        effect: &mut Effect<'_>,
        source: &impl RowSource,
        row: usize,
    ) -> Result<()> {
        let old = |column| source.value(&self.table.schema, column, row);
        if let Some(assignments) = effect.assignments {
            for (column, expr) in assignments {
                effect.assigned[*column] = Some(expr.evaluate_row(old)?);
            }
            self.new_rows.push_updated(source, row, &effect.assigned)?;
        }
        if !effect.returning.is_empty() {
            let new = |column: ColumnId| {
                effect.assigned.get(column).and_then(Clone::clone).unwrap_or_else(|| old(column))
            };
            let values =
                effect.returning.iter().map(|(expr, ty)| fitting(expr.evaluate_row(new)?, *ty));
            effect.returned.push_row(&values.collect::<Result<Vec<_>>>()?);
        }
        Ok(())
    }
}

/// What a change does with each row that it ends.
struct Effect<'a> {
    assignments: Option<&'a [(ColumnId, Expr)]>,
    /// The current row's new values, by column.
    assigned: Vec<Option<Value>>,
    returning: &'a [(Expr, Type)],
    returned: Collector,
    /// If given, the only version of each row that may be ended.
    versions: Option<HashMap<i64, i64>>,
}

impl<'a> Effect<'a> {
    fn new(change: &'a Change, table: &Table) -> Self {
        let (assignments, returning, versions) = match change {
            Change::Update { assignments, returning, .. } => {
                (Some(&assignments[..]), &returning[..], None)
            }
            Change::Delete { returning, .. } => (None, &returning[..], None),
            Change::Replace { versions, .. } => {
                (None, &[][..], Some(versions.iter().map(|row| (row.id, row.version)).collect()))
            }
            Change::Insert(_) => (None, &[][..], None),
        };
        let assigned = vec![None; if assignments.is_some() { table.schema.types.len() } else { 0 }];
        let returned = Collector::new(returning.iter().map(|(_, ty)| *ty).collect());
        Self { assignments, assigned, returning, returned, versions }
    }
}

/// A value of the wrong type is a fault of the SQL layer. It must fail the statement, and must not
/// panic: the statement is in the log, and would stop every later start too.
fn fitting<V: std::borrow::Borrow<Value>>(value: V, ty: Type) -> Result<V> {
    if value.borrow().is_stored_like(ty) {
        Ok(value)
    } else {
        Err(Error::internal(format!("a value is not of type {ty}")))
    }
}
