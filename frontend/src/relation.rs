//! The typed relational tree that a query is bound to.
//!
//! Names are gone by now. Every column of a statement, stored or computed, has a [`ColumnId`] of
//! its own and a type in [`Columns`], and is defined by exactly one node. Only [`Relation::Map`]
//! computes: sorts, groups, aggregates and windows name columns. No node drops columns to save
//! work, since a [`Query`] lists the ones it wants and [`Columns::is_used`] tells which are read.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crescando_storage::{ColumnId, LockStrength, ROW_ID, ROW_VERSION, SortKey, Type};
use crescando_table::{Oid, Table, WhenLocked};
use smallvec::SmallVec;

use crate::functions::SetFunction;
use crate::{AggregateCall, Origin, Scalar, SystemView, WindowCall};

/// The columns of one statement.
#[derive(Debug, Default)]
pub struct Columns {
    /// The type of each, and whether it is used.
    all: Vec<(Type, bool)>,
    scans: SmallVec<[Scan; 1]>,
    of_views: foldhash::HashMap<ColumnId, Origin>,
}

impl Columns {
    pub fn ty(&self, column: ColumnId) -> Type {
        self.all[column].0
    }

    /// Whether the statement may read this column of a [`Scan`].
    pub fn is_used(&self, column: ColumnId) -> bool {
        self.all[column].1
    }

    pub(crate) fn add(&mut self, ty: Type) -> ColumnId {
        self.all.push((ty, false));
        self.all.len() - 1
    }

    pub(crate) fn add_table(&mut self, table: &Arc<Table>) -> Scan {
        let first = self.all.len();
        let types = table.columns.iter().map(|column| column.ty).chain([Type::Int8; 2]);
        self.all.extend(types.map(|ty| (ty, false)));
        self.scans.push(Scan { table: table.clone(), first });
        Scan { table: table.clone(), first }
    }

    /// Makes these the columns of a view, whatever they were within it.
    pub(crate) fn name_view(&mut self, view: Oid, columns: &[ColumnId]) {
        let origins = (1..).map(|number| Origin { relation: view, number });
        self.of_views.extend(columns.iter().copied().zip(origins));
    }

    pub(crate) fn origin(&self, column: ColumnId) -> Option<Origin> {
        let stored = |Scan { table, first }: &Scan| {
            let number = table.columns.get(column.checked_sub(*first)?)?.number;
            Some(Origin { relation: table.oid, number })
        };
        let before = self.scans.partition_point(|scan| scan.first <= column);
        self.of_views.get(&column).copied().or_else(|| stored(self.scans[..before].last()?))
    }

    pub(crate) fn mark_used(&mut self, column: ColumnId) {
        self.all[column].1 = true;
    }

    pub(crate) fn count(&self) -> usize {
        self.all.len()
    }
}

/// A relation and the columns wanted of it, in order. A column may be listed more than once.
#[derive(Debug)]
pub struct Query {
    pub relation: Relation,
    pub columns: Vec<ColumnId>,
}

#[derive(Debug)]
pub enum Relation {
    /// One row with no columns: what a `SELECT` without `FROM` reads.
    Unit,
    Scan(Scan),
    /// Each row has one expression for each column. They read no column.
    Values {
        columns: Vec<ColumnId>,
        rows: Arc<Vec<Vec<Scalar>>>,
    },
    /// The rows of functions side by side, with NULLs for those that have ended. `ordinality` numbers
    /// them from 1.
    Functions {
        calls: Arc<[SetCall]>,
        ordinality: Option<ColumnId>,
    },
    /// The rows of one of the server's own views.
    System {
        view: SystemView,
        columns: Vec<ColumnId>,
    },
    /// The rows of a `WITH` query, whose columns are known here as `columns`.
    Cte {
        cte: Arc<Cte>,
        columns: Vec<ColumnId>,
    },
    /// `initial`, then `step` over the rows last produced until it gives none. Unless `all`, rows
    /// that were produced before are dropped.
    Recursive {
        id: usize,
        initial: Box<Query>,
        step: Box<Query>,
        all: bool,
        columns: Vec<ColumnId>,
    },
    /// The rows last produced by the enclosing [`Relation::Recursive`] of this `id`.
    WorkTable {
        id: usize,
        columns: Vec<ColumnId>,
    },
    Filter {
        input: Box<Relation>,
        predicate: Scalar,
    },
    /// The input's columns and these new ones, which read only the input's. Keeps the order.
    Map {
        input: Box<Relation>,
        columns: Vec<(ColumnId, Scalar)>,
    },
    /// The columns of both sides. With no condition, every pair of rows matches.
    Join {
        kind: JoinKind,
        left: Box<Relation>,
        right: Box<Relation>,
        condition: Option<Scalar>,
    },
    /// An inner or left join whose right side is run for each row of the left, in their order. It has
    /// the left's columns, and those of the right's that are used.
    Lateral {
        kind: JoinKind,
        left: Box<Relation>,
        right: Arc<Lateral>,
    },
    /// Only the keys, under their own ids, and the aggregates. `DISTINCT` is this with no
    /// aggregates. With no keys there is always one row, even if there are no aggregates.
    Aggregate {
        input: Box<Relation>,
        keys: Vec<ColumnId>,
        aggregates: Vec<(ColumnId, AggregateCall)>,
    },
    /// The input's columns and these new ones.
    Window {
        input: Box<Relation>,
        calls: Vec<(ColumnId, WindowCall)>,
    },
    /// Of the rows with equal keys, the first by `order`, which is empty or starts with the keys.
    /// The result has the input's columns, in no order of rows.
    DistinctOn {
        input: Box<Relation>,
        keys: Vec<ColumnId>,
        order: Vec<SortKey>,
    },
    Sort {
        input: Box<Relation>,
        keys: Vec<SortKey>,
    },
    /// Both are `bigint`s that read no column. [`crate::row_count`] checks their values.
    Limit {
        input: Box<Relation>,
        limit: Option<Scalar>,
        offset: Option<Scalar>,
    },
    /// A sort and a limit, which also keeps the rows whose keys equal those of the last.
    LimitWithTies {
        input: Box<Relation>,
        keys: Vec<SortKey>,
        limit: Scalar,
        offset: Option<Scalar>,
    },
    Lock(Arc<Locking>),
    /// Both sides have the types of `columns`, modifiers aside.
    SetOperation {
        operator: SetOperator,
        all: bool,
        left: Box<Query>,
        right: Box<Query>,
        columns: Vec<ColumnId>,
    },
}

/// A function that gives rows. Its arguments read no column.
#[derive(Debug)]
pub struct SetCall {
    /// `None` gives one row, of the arguments themselves.
    pub function: Option<SetFunction>,
    pub arguments: Vec<Scalar>,
    pub columns: Vec<ColumnId>,
}

/// The right side of a [`Relation::Lateral`].
#[derive(Debug)]
pub struct Lateral {
    pub query: Query,
    /// The columns that it reads as [`crate::Extension::Outer`]: the left side's, and those of
    /// enclosing queries.
    pub outer: Vec<ColumnId>,
}

/// One mention of a table. Its columns have consecutive ids, followed by the two hidden ones.
#[derive(Clone, Debug)]
pub struct Scan {
    pub table: Arc<Table>,
    pub first: ColumnId,
}

impl Scan {
    /// The ids of [`ROW_ID`] and [`ROW_VERSION`].
    pub fn identity(&self) -> [ColumnId; 2] {
        let hidden = self.first + self.table.columns.len();
        [hidden, hidden + 1]
    }

    /// What storage calls a column of the statement, if it is one of this scan's.
    pub fn stored(&self, column: ColumnId) -> Option<ColumnId> {
        let index = column.checked_sub(self.first)?;
        match index.checked_sub(self.table.columns.len()) {
            None => Some(index),
            Some(0) => Some(ROW_ID),
            Some(1) => Some(ROW_VERSION),
            Some(_) => None,
        }
    }

    /// The columns to read: each one's id in the statement, and in storage.
    pub fn used<'a>(
        &'a self,
        columns: &'a Columns,
    ) -> impl Iterator<Item = (ColumnId, ColumnId)> + 'a {
        let ids = (self.first..=self.identity()[1]).filter(|&id| columns.is_used(id));
        ids.filter_map(|id| Some((id, self.stored(id)?)))
    }
}

/// A query with a locking clause. Its rows are locked in their order, until enough have been.
#[derive(Debug)]
pub struct Locking {
    /// Its columns are [`Self::columns`], then the [`Scan::identity`] of each of the `tables`.
    pub query: Query,
    /// The tables of which each row has one row. Those without a lock tell such rows apart.
    pub tables: Vec<(Scan, Option<RowLock>)>,
    /// As in [`Relation::Limit`]. They count only the rows that could be locked.
    pub limit: Option<Scalar>,
    pub offset: Option<Scalar>,
}

impl Locking {
    /// The columns that it passes on, under their own ids.
    pub fn columns(&self) -> &[ColumnId] {
        &self.query.columns[..self.query.columns.len() - 2 * self.tables.len()]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowLock {
    pub strength: LockStrength,
    pub when_locked: WhenLocked,
}

/// A `WITH` query. If it is mentioned more than once, all mentions must see the same rows.
#[derive(Debug)]
pub struct Cte {
    pub name: String,
    pub query: Query,
    /// The columns of enclosing queries that it reads as [`crate::Extension::Outer`].
    pub outer: Vec<ColumnId>,
    /// `AS MATERIALIZED`: no condition from outside may be tested before its own.
    pub is_materialized: bool,
    pub(crate) mentions: AtomicUsize,
}

impl Cte {
    pub fn mentions(&self) -> usize {
        self.mentions.load(Ordering::Relaxed)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}
