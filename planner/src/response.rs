//! What a statement answers: a command tag, rows, or one end of a `COPY`.

use std::fmt;
use std::sync::Arc;

use arrow_array::{RecordBatch, StringArray};
use crescando_frontend::{CopyOptions, Field};
use crescando_storage::{Error, Result, record_batch};
use futures::TryStreamExt;
use futures::stream::BoxStream;

use crate::CopyIn;

pub enum Response {
    Done(Tag),
    Rows(RowStream),
    /// `COPY ... FROM STDIN`, waiting for its rows.
    CopyIn(Box<CopyIn>),
    /// `COPY ... TO STDOUT`.
    CopyOut(RowStream, Box<CopyOptions>),
    /// `DEALLOCATE`, of one name or of all. Whoever names prepared statements carries it out.
    Deallocate(Option<String>),
    /// `DISCARD ALL`, of which only deallocating all is left to do.
    DiscardAll,
}

/// A message beside a statement's result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notice {
    pub severity: Severity,
    pub report: Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Notice,
    Warning,
}

/// Names what a statement did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Select,
    Insert,
    Update,
    Delete,
    Copy,
    Fetch,
    Move,
    /// One whose tag has no row count, such as `CREATE TABLE`.
    Utility(&'static str),
}

/// Displays as the text of PostgreSQL's `CommandComplete`, such as `INSERT 0 3`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    pub command: Command,
    pub rows: u64,
}

impl Command {
    pub fn tag(self, rows: u64) -> Tag {
        Tag { command: self, rows }
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self.command {
            Command::Select => "SELECT",
            Command::Insert => "INSERT 0",
            Command::Update => "UPDATE",
            Command::Delete => "DELETE",
            Command::Copy => "COPY",
            Command::Fetch => "FETCH",
            Command::Move => "MOVE",
            Command::Utility(name) => return f.write_str(name),
        };
        write!(f, "{name} {}", self.rows)
    }
}

/// A result, produced as it is read. Dropping it cancels the work that is left.
///
/// A write with `RETURNING` has made all its changes before its stream is handed out.
pub struct RowStream {
    command: Command,
    fields: Arc<[Field]>,
    source: Source,
    /// Whether these are the rows of a `BINARY` cursor.
    pub is_binary: bool,
}

pub(crate) type BatchStream = BoxStream<'static, Result<RecordBatch>>;

pub(crate) enum Source {
    /// Batches that take no waiting.
    Ready(Box<dyn Iterator<Item = Result<RecordBatch>> + Send>),
    Running(BatchStream),
}

impl Source {
    pub(crate) fn of(batches: Vec<RecordBatch>) -> Self {
        Self::Ready(Box::new(batches.into_iter().map(Ok)))
    }

    pub(crate) async fn next(&mut self) -> Result<Option<RecordBatch>> {
        match self {
            Self::Ready(batches) => batches.next().transpose(),
            Self::Running(batches) => batches.try_next().await,
        }
    }
}

/// What a query or a write gave.
pub(crate) struct Outcome {
    /// The number of rows written, or `None` for a query.
    pub written: Option<u64>,
    pub rows: Source,
}

impl RowStream {
    pub(crate) fn new(command: Command, fields: Arc<[Field]>, source: Source) -> Self {
        Self { command, fields, source, is_binary: false }
    }

    /// A result of `text` columns, with the values of each row side by side in `cells`.
    pub(crate) fn text(command: Command, fields: Arc<[Field]>, cells: &[String]) -> Self {
        let column = |index| {
            Arc::new(StringArray::from_iter_values(cells.iter().skip(index).step_by(fields.len())))
                as _
        };
        let batch =
            record_batch((0..fields.len()).map(column).collect(), cells.len() / fields.len());
        Self::new(command, fields, Source::of(vec![batch]))
    }

    /// The name and SQL type of each column of the batches.
    pub fn fields(&self) -> &Arc<[Field]> {
        &self.fields
    }

    /// The next batch, which may be empty, or `None` at the end. Cancel safe.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        self.source.next().await
    }

    /// The tag that ends the result, once `rows` rows of it have been sent.
    pub fn tag(&self, rows: u64) -> Tag {
        self.command.tag(rows)
    }
}
