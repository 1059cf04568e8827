//! The row versions that one write makes, held aside until it is sure to succeed.

use super::effect::fitting;
use super::outcome::PIECE_BYTES;
use crate::chunk::{Buffer, Encoded, RowSource};
use crate::marks::View;
use crate::table::Table;
use crate::value::stored::Datum;
use crate::{Change, Emigrants, Error, ROW_ID, Ranges, Result, Rows, Value};

pub(super) struct NewRows<'a> {
    table: &'a Table,
    writer: View,
    /// Compressed as they fill, so that a large update needs no more memory than its result.
    full: Vec<Encoded>,
    rest: Buffer,
    /// The group's ranges, if a new row can lie outside them.
    border: Option<&'a Ranges>,
    /// The rows that do, unless every group is given the same rows and keeps its own.
    emigrants: Option<Vec<Emigrants>>,
    scratch: Vec<u8>,
}

impl<'a> NewRows<'a> {
    pub fn new(table: &'a Table, writer: View, change: &Change, group: Option<&'a Ranges>) -> Self {
        let key = table.schema.placement.columns();
        let can_leave = |_: &&Ranges| match change {
            Change::Update { assignments, .. } => {
                assignments.iter().any(|(column, _)| key.contains(column))
            }
            Change::Replace { .. } => !key.is_empty(),
            _ => change.only_adds(),
        };
        Self {
            table,
            writer,
            full: Vec::new(),
            rest: table.take_buffer(),
            border: group.filter(can_leave),
            emigrants: (!change.only_adds()).then(Vec::new),
            scratch: Vec::new(),
        }
    }

    /// Adds the rows that are given an identity, and passes over the others.
    pub fn push_packed(
        &mut self,
        ids: impl ExactSizeIterator<Item = Option<i64>>,
        rows: &Rows,
    ) -> Result<()> {
        let (is_one_for_each, width) = (ids.len() == rows.len(), self.table.schema.types.len());
        let mut datums = rows.datums();
        self.rest.reserve(rows.len().min(self.table.shared.options.chunk_rows));
        let mut row = Vec::new();
        for id in ids {
            match id {
                Some(id) => self.push(id, datums.by_ref(), &mut row)?,
                None => datums.by_ref().take(width).for_each(drop),
            }
        }
        if is_one_for_each && datums.next().is_none() { Ok(()) } else { Err(misfit()) }
    }

    /// Adds a copy of a row, with the values that are given in the place of its own.
    pub fn push_updated(
        &mut self,
        source: &impl RowSource,
        row: usize,
        assigned: &[Option<Value>],
    ) -> Result<()> {
        let mut packed = Rows::new();
        for (value, ty) in assigned.iter().zip(&self.table.schema.types) {
            value
                .iter()
                .try_for_each(|value| fitting(value, *ty).map(|value| packed.push(value)))?;
        }
        let (mut new, old) = (packed.datums(), source.row(row, assigned.len()));
        let datums = assigned.iter().zip(old).map_while(|(value, old)| match value {
            Some(_) => new.next(),
            None => Some(old),
        });
        self.push(source.int(ROW_ID, row), datums, &mut Vec::new())
    }

    /// How many rows stay here.
    pub fn len(&self) -> usize {
        self.full.iter().map(|data| data.rows).sum::<usize>() + self.rest.len()
    }

    /// Those rows, in parts, each with its length.
    pub fn sources(&self) -> Vec<(&dyn RowSource, usize)> {
        let full = self.full.iter().map(|data| (data as &dyn RowSource, data.rows));
        full.chain([(&self.rest as &dyn RowSource, self.rest.len())]).collect()
    }

    pub fn take_emigrants(&mut self) -> Vec<Emigrants> {
        self.emigrants.take().unwrap_or_default()
    }

    pub fn append_to_table(self) {
        self.table.append(self.writer, self.full, &self.rest);
        self.table.keep_buffer(self.rest);
    }

    /// `row` is room for the values, in case they are needed twice.
    #[inline]
    fn push<'d>(
        &mut self,
        id: i64,
        datums: impl Iterator<Item = Datum<'d>>,
        row: &mut Vec<Datum<'d>>,
    ) -> Result<()> {
        let Some(border) = self.border else { return self.keep(id, datums) };
        let schema = &self.table.schema;
        row.clear();
        row.extend(datums.take(schema.types.len()));
        if row.len() < schema.types.len() {
            return Err(misfit());
        }
        let datum = |column| if column == ROW_ID { Datum::Int(id) } else { row[column] };
        if border.contains(&schema.place(datum, &mut self.scratch)) {
            return self.keep(id, row.iter().copied());
        }
        if let Some(pieces) = &mut self.emigrants {
            let open = pieces.pop_if(|last| last.size_bytes() < PIECE_BYTES);
            let mut piece = open.unwrap_or_default();
            piece.ids.push(id);
            piece.rows.push_datums(row.iter().copied());
            pieces.push(piece);
        }
        Ok(())
    }

    #[inline]
    fn keep<'d>(&mut self, id: i64, datums: impl Iterator<Item = Datum<'d>>) -> Result<()> {
        self.rest.push_row([id, self.writer.position as i64], datums)?;
        if self.rest.is_full(self.table.shared.options.chunk_rows) {
            self.full
                .push(std::mem::replace(&mut self.rest, Buffer::new(&self.table.schema)).encode());
        }
        Ok(())
    }
}

fn misfit() -> Error {
    Error::internal("rows do not fit their table")
}
