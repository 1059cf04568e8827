//! Calls of aggregates and window functions, as a [`crate::Relation`] holds them.

use crescando_storage::{AggregateFunction, ColumnId, SortKey};

use crate::{Scalar, functions};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AggregateKind {
    /// One that storage can compute too. `count(*)` has no argument.
    Basic(AggregateFunction),
    Extended(functions::Aggregate),
}

#[derive(Clone, Debug, PartialEq)]
pub struct AggregateCall {
    pub function: AggregateKind,
    /// With `WITHIN GROUP`: the direct arguments, which are the same for all rows of a group, and
    /// then the columns of `order`.
    pub arguments: Vec<ColumnId>,
    pub distinct: bool,
    /// A boolean column: only rows for which it is true count.
    pub filter: Option<ColumnId>,
    /// With `distinct`, these are among the arguments.
    pub order: Vec<SortKey>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WindowFunction {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    /// Takes an `integer`, and gives one.
    Ntile,
    /// Takes a value, perhaps an `integer` offset, and perhaps a default of the value's type.
    Lag,
    Lead,
    FirstValue,
    LastValue,
    /// Takes a value and an `integer`.
    NthValue,
    Aggregate(AggregateKind),
}

#[derive(Clone, Debug, PartialEq)]
pub struct WindowCall {
    pub function: WindowFunction,
    /// Constants too are columns, made by the [`Relation::Map`] right below.
    pub arguments: Vec<ColumnId>,
    /// A boolean column, for an aggregate.
    pub filter: Option<ColumnId>,
    pub partition: Vec<ColumnId>,
    pub order: Vec<SortKey>,
    pub frame: Frame,
}

impl WindowCall {
    pub fn inputs(&self) -> impl Iterator<Item = ColumnId> {
        let sorted = self.order.iter().map(|key| &key.column);
        self.arguments.iter().chain(&self.filter).chain(&self.partition).chain(sorted).copied()
    }

    pub(crate) fn inputs_mut(&mut self) -> impl Iterator<Item = &mut ColumnId> {
        let sorted = self.order.iter_mut().map(|key| &mut key.column);
        self.arguments.iter_mut().chain(&mut self.filter).chain(&mut self.partition).chain(sorted)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub unit: FrameUnit,
    pub start: FrameBound,
    pub end: FrameBound,
    pub exclusion: Option<Exclusion>,
}

impl Frame {
    /// That of a window with no frame clause.
    pub const DEFAULT: Self = Self {
        unit: FrameUnit::Range,
        start: FrameBound::UnboundedPreceding,
        end: FrameBound::CurrentRow,
        exclusion: None,
    };
}

/// The rows that `EXCLUDE` takes out of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exclusion {
    CurrentRow,
    /// The row and its peers.
    Group,
    /// The peers, but not the row itself.
    Ties,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameUnit {
    Rows,
    Range,
    Groups,
}

/// An offset reads no column, and its value is not yet checked. It is a `bigint`, except that a
/// `RANGE` over the one sort key takes `numeric` for numeric, `double precision` for floats, and
/// `interval` for dates, times and intervals.
#[derive(Clone, Debug, PartialEq)]
pub enum FrameBound {
    UnboundedPreceding,
    Preceding(Scalar),
    CurrentRow,
    Following(Scalar),
    UnboundedFollowing,
}
