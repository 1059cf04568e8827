//! The receiving end of `COPY ... FROM STDIN`.

use std::sync::Arc;

use crescando_frontend::{CopyOptions, Field, WriteKind};
use crescando_storage::{ColumnId, Error, Result, SqlState, Value};
use crescando_table::{Database, Table};

use crate::pieces::Pieces;
use crate::{Command, Tag};

/// Takes the rows of a `COPY`. Nothing is visible until [`Self::finish`], and dropping it aborts.
pub struct CopyIn {
    pieces: Pieces,
    columns: Vec<Field>,
    /// For each column of the table, its place among `columns`.
    places: Vec<Option<usize>>,
    options: CopyOptions,
}

impl CopyIn {
    pub(crate) fn new(
        database: &Database,
        table: &Arc<Table>,
        columns: &[ColumnId],
        options: &CopyOptions,
    ) -> Self {
        let field = |&id: &ColumnId| Field {
            name: table.columns[id].name.as_str().into(),
            ty: table.columns[id].ty,
        };
        let mut places = vec![None; table.columns.len()];
        columns.iter().enumerate().for_each(|(place, &id)| places[id] = Some(place));
        let pieces = Pieces::new(database, table, WriteKind::Insert, None);
        Self {
            pieces,
            columns: columns.iter().map(field).collect(),
            places,
            options: options.clone(),
        }
    }

    pub fn table_name(&self) -> &str {
        &self.pieces.table().name
    }

    /// The columns of the data, in its order.
    pub fn columns(&self) -> &[Field] {
        &self.columns
    }

    pub fn options(&self) -> &CopyOptions {
        &self.options
    }

    /// Takes a value for each of [`Self::columns`], already of its type, length and scale.
    pub fn push(&mut self, row: &[Value]) {
        for place in &self.places {
            self.pieces.rows.push(place.map_or(&Value::Null, |place| &row[place]));
        }
        self.pieces.rows.end_row();
    }

    /// Whether [`Self::flush`] must be called before the next row.
    pub fn is_full(&self) -> bool {
        self.pieces.is_full()
    }

    /// Waits for the rows of the last flush to be written, and starts on these in the background.
    pub async fn flush(&mut self) -> Result<()> {
        self.pieces.flush().await.map_err(explain_conflict)
    }

    pub async fn finish(self) -> Result<Tag> {
        Ok(Command::Copy.tag(self.pieces.finish().await.map_err(explain_conflict)?))
    }
}

/// Any other statement would be run again, but the client has sent these rows only once.
fn explain_conflict(error: Error) -> Error {
    if error.state != SqlState::SERIALIZATION_FAILURE {
        return error;
    }
    error
        .with_detail("The table was dropped or truncated after the COPY began.")
        .with_hint("No row was copied. Run it again.")
}
