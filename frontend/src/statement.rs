//! Bound statements: checked against a catalog, with every name and type resolved.

use std::sync::Arc;

use compact_str::CompactString;
use crescando_storage::{ColumnId, Error, Type};
use crescando_table::{Column, Table};

use crate::{Columns, Query};

/// What [`crate::bind`] gives. It holds for the version of the catalog that it was bound against.
#[derive(Debug)]
pub struct Bound {
    pub statement: Statement,
    pub columns: Columns,
    /// The types of `$1`, `$2` and so on.
    pub parameters: Vec<Type>,
    /// The columns of a query or of `RETURNING`, also inside `COPY TO`. `None` for all else,
    /// including `EXPLAIN` and `SHOW`, whose results are made by whoever runs them.
    pub fields: Option<Vec<Field>>,
    /// To be sent to the client as notices.
    pub notices: Vec<Error>,
}

/// A column of a result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field {
    pub name: CompactString,
    pub ty: Type,
}

#[derive(Debug)]
pub enum Statement {
    Query(Query),
    Write(Write),
    /// Whether the table exists is for the log to say, so it is not checked here.
    CreateTable {
        name: String,
        columns: Vec<Column>,
        if_not_exists: bool,
    },
    /// The names are distinct, and not checked.
    DropTables {
        names: Vec<String>,
        if_exists: bool,
    },
    /// The tables are distinct.
    Truncate {
        tables: Vec<Arc<Table>>,
    },
    /// `columns` are indexes into the table's, in the order of the input. The rest become NULL.
    CopyFrom {
        table: Arc<Table>,
        columns: Vec<ColumnId>,
        options: CopyOptions,
    },
    /// `source` is a query, or a write with `RETURNING`. A plain table becomes a query.
    CopyTo {
        source: Box<Statement>,
        options: CopyOptions,
    },
    /// `statement` is a query or a write.
    Explain {
        statement: Box<Statement>,
        options: ExplainOptions,
    },
    /// `SET` and `RESET`. The name is in lower case, a list of values is joined by ", ", and `None`
    /// stands for the default. `SET TIME ZONE` and its kin arrive under their settings' names.
    Set {
        name: String,
        value: Option<String>,
        reset: bool,
    },
    ResetAll,
    /// The name is in lower case.
    Show {
        name: String,
    },
    ShowAll,
    /// `None` for `DEALLOCATE ALL`.
    Deallocate {
        name: Option<String>,
    },
    Checkpoint,
}

/// An `INSERT`, `UPDATE` or `DELETE`, as a query for all that it needs.
#[derive(Debug)]
pub struct Write {
    pub kind: WriteKind,
    pub table: Arc<Table>,
    /// One row for each row to write, no row twice. Its columns are [`Write::identity`], then
    /// [`Write::row`], then [`Write::returning`].
    pub source: Query,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteKind {
    Insert,
    Update,
    Delete,
}

impl Write {
    /// `ROW_ID` and `ROW_VERSION` of the old row. Empty for an insert.
    pub fn identity(&self) -> &[ColumnId] {
        &self.source.columns[..if self.kind == WriteKind::Insert { 0 } else { 2 }]
    }

    /// The whole new row, already of the table's types and lengths. Empty for a delete.
    pub fn row(&self) -> &[ColumnId] {
        let width = if self.kind == WriteKind::Delete { 0 } else { self.table.columns.len() };
        &self.source.columns[self.identity().len()..][..width]
    }

    /// Empty without `RETURNING`.
    pub fn returning(&self) -> &[ColumnId] {
        &self.source.columns[self.identity().len() + self.row().len()..]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExplainOptions {
    pub analyze: bool,
    pub verbose: bool,
    pub costs: bool,
    pub timing: bool,
    pub summary: bool,
}

/// The options of a `COPY`, checked against each other and with defaults filled in. The encoding
/// is always UTF-8.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CopyOptions {
    pub format: CopyFormat,
    pub delimiter: u8,
    pub null: String,
    pub header: CopyHeader,
    pub quote: u8,
    pub escape: u8,
    /// A flag for each column that is copied, in the order of the data; so too the next two.
    pub force_quote: Vec<bool>,
    pub force_not_null: Vec<bool>,
    pub force_null: Vec<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyFormat {
    Text,
    Csv,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyHeader {
    Absent,
    /// Written on output, skipped on input.
    Present,
    /// On input, it must name the columns.
    Match,
}

impl CopyOptions {
    /// PostgreSQL's defaults, for copying this many columns.
    pub fn new(format: CopyFormat, columns: usize) -> Self {
        let (delimiter, null) = match format {
            CopyFormat::Text => (b'\t', "\\N"),
            CopyFormat::Csv => (b',', ""),
        };
        Self {
            format,
            delimiter,
            null: null.to_owned(),
            header: CopyHeader::Absent,
            quote: b'"',
            escape: b'"',
            force_quote: vec![false; columns],
            force_not_null: vec![false; columns],
            force_null: vec![false; columns],
        }
    }
}
