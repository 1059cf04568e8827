//! Bound statements: checked against a catalog, with every name and type resolved.

use std::sync::Arc;

use compact_str::CompactString;
use crescando_storage::{Error, LockStrength, Type};
use crescando_table::{Oid, Table};

use crate::{Columns, CopyFrom, Query, SessionStatement, Write};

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
    /// The tables whose rows a locking clause, anywhere in the statement, locks.
    pub locks: Vec<(Arc<Table>, LockStrength)>,
    /// For a query, whether another catalog or other rows could change its answer.
    pub uses_catalog: bool,
    /// Whether it calls a function that needs [`crate::functions::Context::sizes`].
    pub uses_sizes: bool,
    /// Whether it calls [`crate::functions::Function::SLEEP`].
    pub sleeps: bool,
}

/// A column of a result.
#[derive(Clone, Debug, Eq)]
pub struct Field {
    pub name: CompactString,
    pub ty: Type,
    pub origin: Option<Origin>,
}

/// The column of a table or a view that a result shows as it is. Drivers look up its key and default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub relation: Oid,
    pub number: u32,
}

impl Field {
    pub fn new(name: impl Into<CompactString>, ty: Type) -> Self {
        Self { name: name.into(), ty, origin: None }
    }
}

/// The origin does not count, so a prepared statement outlives a table that is made anew.
impl PartialEq for Field {
    fn eq(&self, other: &Self) -> bool {
        (&self.name, self.ty) == (&other.name, other.ty)
    }
}

#[derive(Debug)]
pub enum Statement {
    Query(Query),
    Write(Write),
    ChangeTables(crate::TableStatement),
    /// Also `SELECT INTO`. `source` is a query. Whether the name is free is not checked here.
    CreateTableAs {
        name: crate::NewRelation,
        if_not_exists: bool,
        /// Its columns and its placement.
        table: Arc<Table>,
        source: Box<Statement>,
        with_data: bool,
        drops_at_commit: bool,
    },
    /// `VACUUM` or `ANALYZE`. `skipped` are the names of listed relations that are no tables.
    Vacuum {
        tables: Vec<Arc<Table>>,
        skipped: Vec<String>,
        only_analyze: bool,
    },
    CopyFrom(CopyFrom),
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
    /// A change of the cluster for each row of `source`, which is a query for the arguments.
    Reconfigure {
        change: crate::functions::Reconfiguration,
        source: Box<Statement>,
    },
    /// `source` is a query.
    Declare {
        source: Box<Statement>,
        options: crate::CursorOptions,
    },
    /// `LOCK TABLE` in `ACCESS SHARE` mode. A snapshot keeps its tables anyway, so it locks nothing.
    LockTables,
    Object(crate::ObjectChange),
    Session(SessionStatement),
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
    Binary,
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
            CopyFormat::Text | CopyFormat::Binary => (b'\t', "\\N"),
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
