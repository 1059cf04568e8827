//! The row versions that one write makes, held aside until it is sure to succeed.

use super::effect::fitting;
use crate::chunk::{Buffer, Encoded, RowSource};
use crate::marks::View;
use crate::table::Table;
use crate::value::stored::Datum;
use crate::{Error, ROW_ID, Result, Rows, Value};

pub(super) struct NewRows<'a> {
    table: &'a Table,
    writer: View,
    /// Compressed as they fill, so that a large update needs no more memory than its result.
    full: Vec<Encoded>,
    rest: Buffer,
}

impl<'a> NewRows<'a> {
    pub fn new(table: &'a Table, writer: View) -> Self {
        Self { table, writer, full: Vec::new(), rest: Buffer::new(&table.schema) }
    }

    pub fn push_packed(
        &mut self,
        ids: impl ExactSizeIterator<Item = i64>,
        rows: &Rows,
    ) -> Result<()> {
        let is_one_for_each = ids.len() == rows.len();
        let mut datums = rows.datums();
        self.rest.reserve(rows.len().min(self.table.shared.options.chunk_rows));
        for id in ids {
            self.push(id, datums.by_ref())?;
        }
        if is_one_for_each && datums.next().is_none() {
            Ok(())
        } else {
            Err(Error::internal("rows do not fit their table"))
        }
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
        let mut new = packed.datums();
        let datums = assigned.iter().enumerate().map_while(|(column, value)| match value {
            Some(_) => new.next(),
            None => Some(source.datum(column, row)),
        });
        self.push(source.int(ROW_ID, row), datums)
    }

    /// The rows so far, in parts, each with its length.
    pub fn sources(&self) -> Vec<(&dyn RowSource, usize)> {
        let full = self.full.iter().map(|data| (data as &dyn RowSource, data.rows));
        full.chain([(&self.rest as &dyn RowSource, self.rest.len())]).collect()
    }

    pub fn append_to_table(self) {
        self.table.append(self.writer, self.full, &self.rest);
    }

    #[inline]
    fn push<'d>(&mut self, id: i64, datums: impl Iterator<Item = Datum<'d>>) -> Result<()> {
        self.rest.push_row([id, self.writer.position as i64], datums)?;
        if self.rest.is_full(self.table.shared.options.chunk_rows) {
            self.full
                .push(std::mem::replace(&mut self.rest, Buffer::new(&self.table.schema)).encode());
        }
        Ok(())
    }
}
