//! Operations: all that can be asked of the engine.
//!
//! A [`Command`] changes state and comes from the log, so its serialized form is a file format:
//! variants are only ever appended. A [`Read`] skips the log and names a snapshot.
//!
//! A filter keeps the rows for which it is true. Its top-level `AND` has no order: a row that any
//! conjunct rejects raises no error in another. So whether a write fails depends on the rows alone,
//! never on how a replica happens to store or scan them.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, RecordBatch};
use serde::{Deserialize, Serialize};

use crate::{
    AggregateFunction, Check, Error, Expr, Index, Placement, Ranges, Result, Rows, Type, Value,
};

/// The index of a log entry. It orders all writes, and names the state after that entry.
pub type Position = u64;

/// The index of a column in its table, or [`ROW_ID`] or [`ROW_VERSION`].
pub type ColumnId = usize;

/// A hidden `bigint` column: the row's identity, which comes from the log and survives updates.
pub const ROW_ID: ColumnId = 0xFFFF;

/// A hidden `bigint` column: the position of the write that made this version of the row.
pub const ROW_VERSION: ColumnId = 0xFFFE;

/// The most rows in one [`Change::Insert`]. A row's identity is its position and index.
pub const MAX_INSERT_ROWS: usize = 1 << 20;

/// Names a table's rows. An id is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TableId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TransactionId(pub u64);

/// One statement of an open transaction. It sees what the transaction's earlier statements wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Author {
    pub transaction: TransactionId,
    pub statement: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schema {
    pub types: Vec<Type>,
    pub placement: Placement,
}

impl Schema {
    pub fn column_type(&self, column: ColumnId) -> Type {
        match column {
            ROW_ID | ROW_VERSION => Type::Int8,
            _ => self.types[column],
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    CreateTable {
        table: TableId,
        schema: Schema,
    },
    /// Makes a table of another's rows, with their identities and all their versions, and with no
    /// index. It shares the columns that it keeps, so it costs little however many rows there are.
    DeriveTable {
        table: TableId,
        schema: Schema,
        source: TableId,
        columns: Vec<Derivation>,
    },
    /// From now on the table has these indexes. The rows that are there must meet the unique ones.
    SetIndexes {
        table: TableId,
        indexes: Vec<Index>,
    },
    /// Snapshots taken earlier still read the table.
    DropTable {
        table: TableId,
    },
    /// With an author the versions written are provisional; without, they commit at once.
    Write {
        table: TableId,
        author: Option<Author>,
        change: Change,
        terms: Terms,
        /// The ranges of the replica group for which it is applied, or else the whole ring. It sees
        /// and stores only rows that lie there.
        #[serde(deserialize_with = "crate::ring::read_optional_ranges")]
        group: Option<Arc<Ranges>>,
    },
    Commit {
        transaction: TransactionId,
    },
    /// Undoes the transaction's statements from `from_statement` on. Zero ends the transaction.
    Abort {
        transaction: TransactionId,
        from_statement: u32,
    },
}

/// Where a derived table's column comes from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Derivation {
    /// A column of the source, whose stored forms are those of the new type too.
    Column(ColumnId),
    Constant(Value),
}

/// Which rows a change may take, and what it does when others hold some of them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub scope: Scope,
    /// Lets an update, a delete or a lock that has an author take the free rows even so.
    pub take_free_rows: bool,
}

/// A limit on the rows of an update, a delete or a lock, beside its filter.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Scope {
    #[default]
    All,
    /// The current versions of the rows with these identities.
    Rows(Vec<i64>),
    /// These distinct versions. Fails with 40001 if one is no longer current, or fails the filter.
    ///
    /// A part of the ring cannot tell a version that has ended from one that lies elsewhere. There
    /// a write with an author takes those that it finds, and its sender must count them. A write
    /// with no author goes to one group only, which must therefore find them all.
    Versions(Vec<RowVersion>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockStrength {
    Share,
    Update,
}

/// A change to one table. If it fails, it has changed nothing.
///
/// Values must already have their column's type, length and scale.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Insert(Rows),
    /// Assignments read the old row, and `checks` and `returning` the new one.
    Update {
        filter: Option<Expr>,
        assignments: Vec<(ColumnId, Expr)>,
        checks: Vec<Check>,
        returning: Vec<(Expr, Type)>,
    },
    Delete {
        filter: Option<Expr>,
        returning: Vec<(Expr, Type)>,
    },
    /// Ends distinct versions that were read earlier, each replaced by the row at the same index of
    /// `rows`, or deleted if there are none. They must be current, as in [`Scope::Versions`].
    Replace {
        versions: Vec<RowVersion>,
        rows: Option<Rows>,
    },
    /// Holds the rows in scope until the author's transaction ends.
    Lock(LockStrength),
    /// Inserts rows that have their identities already, such as [`crate::Written::emigrants`].
    Arrive {
        ids: Vec<i64>,
        rows: Rows,
    },
}

impl Change {
    /// Leaves of an arrival the rows that blocked groups gave as [`crate::Written::pending`]. Any
    /// other change stays as it is.
    pub fn narrow(&mut self, pending: &[i64]) {
        if let Change::Arrive { ids, rows } = self {
            let is_pending = |id: &i64| pending.binary_search(id).is_ok();
            rows.retain(ids.iter().map(is_pending));
            ids.retain(is_pending);
        }
    }

    /// Whether it looks for no rows.
    pub(crate) fn only_adds(&self) -> bool {
        matches!(self, Change::Insert(_) | Change::Arrive { .. })
    }
}

/// Those of the rows of an insert.
pub(crate) fn new_identities(
    position: Position,
    rows: usize,
) -> impl ExactSizeIterator<Item = i64> {
    let first = (position * MAX_INSERT_ROWS as u64) as i64;
    (0..rows).map(move |index| first + index as i64)
}

/// The values of [`ROW_ID`] and [`ROW_VERSION`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RowVersion {
    pub id: i64,
    pub version: i64,
}

impl RowVersion {
    /// Those in a batch that has the identities in `column`, and the versions in the next.
    pub fn from_batch(batch: &RecordBatch, column: usize) -> Result<Vec<RowVersion>> {
        let integers = |column: usize| {
            let array = batch.column(column).as_primitive_opt::<Int64Type>();
            array.filter(|array| array.null_count() == 0).map(|array| array.values().iter())
        };
        let (ids, versions) = integers(column)
            .zip(integers(column + 1))
            .ok_or_else(|| Error::internal("a row to be locked or changed has no identity"))?;
        Ok(ids.zip(versions).map(|(&id, &version)| RowVersion { id, version }).collect())
    }
}

/// Who reads.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Reader {
    /// The statement that reads, if its transaction may have written.
    pub author: Option<Author>,
    /// Scans even where an index would serve.
    pub avoid_indexes: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Read {
    pub table: TableId,
    pub filter: Option<Expr>,
    /// Only rows that lie in these ranges of the ring, if given.
    #[serde(deserialize_with = "crate::ring::read_optional_ranges")]
    pub ring: Option<Ranges>,
    pub output: Output,
    /// Keys name columns of the table for [`Output::Rows`], and of the result for groups.
    pub order: Vec<SortKey>,
    pub limit: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Output {
    Rows(Vec<ColumnId>),
    /// One row for each group: its keys, then its aggregates. With no keys, always one row.
    Groups {
        keys: Vec<ColumnId>,
        aggregates: Vec<Aggregate>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Aggregate {
    pub function: AggregateFunction,
    /// `None` for `count(*)`.
    pub column: Option<ColumnId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SortKey {
    pub column: ColumnId,
    pub descending: bool,
    pub nulls_first: bool,
}
