//! The receiving end of `COPY ... FROM STDIN`.

use std::sync::Arc;

use crescando_frontend::functions::Context;
use crescando_frontend::{
    Bindings, Constraints, CopyOptions, Field, Scalar, Statement, WriteKind, fold,
};
use crescando_storage::{ColumnId, Error, LockStrength, Result, Scope, Value};
use crescando_table::{Table, WhenLocked};

use crate::pieces::Pieces;
use crate::prepared::Invocation;
use crate::{Command, Tag};

/// Takes the rows of a `COPY`. Unless [`Self::finish`] succeeds, the statement must be rolled back.
pub struct CopyIn {
    pieces: Pieces,
    table: Arc<Table>,
    columns: Vec<Field>,
    /// For each column of the table, its place among `columns` and then `defaults`.
    places: Vec<usize>,
    /// Each with its value for the row at hand.
    defaults: Vec<(Scalar, Value)>,
    constraints: Arc<Constraints>,
    context: Arc<Context>,
    options: CopyOptions,
}

impl CopyIn {
    pub(crate) fn new(invocation: &Invocation) -> Result<Self> {
        let Statement::CopyFrom(copy) = &invocation.plan.statement else {
            return Err(Error::internal("the statement is no COPY FROM"));
        };
        let table = &copy.table;
        let field = |&id: &ColumnId| Field::new(&table.columns[id].name, table.columns[id].ty);
        let mut places = vec![0; table.columns.len()];
        let filled = copy.columns.iter().chain(copy.defaults.iter().map(|(id, _)| id));
        filled.enumerate().for_each(|(place, &id)| places[id] = place);
        let default = |(_, scalar): &_| Ok((fold(scalar, &invocation.bindings())?, Value::Null));
        Ok(Self {
            pieces: Pieces::new(&invocation.statement, table, WriteKind::Insert),
            table: table.clone(),
            columns: copy.columns.iter().map(field).collect(),
            places,
            defaults: copy.defaults.iter().map(default).collect::<Result<_>>()?,
            constraints: copy.constraints.clone(),
            context: invocation.context.clone(),
            options: copy.options.clone(),
        })
    }

    pub(crate) fn table(&self) -> &Table {
        &self.table
    }

    /// Keeps the table as it is until the transaction ends, by locking none of its rows. This comes
    /// before the client sends any, while the statement can still be planned again.
    pub(crate) async fn claim_table(&self, statement: &crescando_table::Statement) -> Result<()> {
        let (no_rows, strength) = (Scope::Rows(Vec::new()), LockStrength::Share);
        statement.lock_rows(&self.table, no_rows, strength, WhenLocked::Wait).await.map(drop)
    }

    pub fn table_name(&self) -> &str {
        &self.table.name
    }

    /// The columns of the data, in its order.
    pub fn columns(&self) -> &[Field] {
        &self.columns
    }

    pub fn options(&self) -> &CopyOptions {
        &self.options
    }

    /// Takes a value for each of [`Self::columns`], already of its type, length and scale. An error
    /// is about this row.
    pub fn push(&mut self, row: &[Value]) -> Result<()> {
        let bindings = Bindings { parameters: &[], outer: &[], context: &self.context };
        for (scalar, value) in &mut self.defaults {
            *value = scalar.evaluate(&bindings)?;
        }
        let value = |column: ColumnId| {
            let place = self.places[column];
            row.get(place).unwrap_or_else(|| &self.defaults[place - row.len()].1)
        };
        self.constraints.verify(value, &self.context)?;
        (0..self.places.len()).for_each(|column| self.pieces.rows.push(value(column)));
        self.pieces.rows.end_row();
        Ok(())
    }

    /// Whether [`Self::flush`] must be called before the next row.
    pub fn is_full(&self) -> bool {
        self.pieces.is_full()
    }

    /// Waits for the rows of the last flush to be written, and starts on these in the background.
    pub async fn flush(&mut self) -> Result<()> {
        self.pieces.flush().await.map_err(|error| explain(error, &self.table))
    }

    /// Writes the last rows. The transaction is still to commit.
    pub async fn finish(self) -> Result<Tag> {
        let sent = self.pieces.finish(false).await;
        Ok(Command::Copy.tag(sent.map_err(|error| explain(error, &self.table))?.rows))
    }
}

fn explain(error: Error, table: &Table) -> Error {
    error.with_context(format!("COPY {}", table.name))
}
