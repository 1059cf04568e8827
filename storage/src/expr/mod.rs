//! The small expression language that replicas evaluate.
//!
//! An [`Expr`] is a tree that the SQL layer has already checked: it has resolved the names and put
//! in the casts, so evaluation needs no types but those of the values at hand. There is one
//! evaluator, which takes a row at a time. The scan runs its kernels first and calls the evaluator
//! for what they cannot decide; the SQL layer calls it for everything else. Hence a statement
//! gives the same answer on whichever path it runs.
//!
//! Left out: functions, subqueries and anything that reads a clock or a setting. The SQL layer adds
//! those as an extension, and keeps them out of the log. It also bounds a tree's depth, since all
//! walks here recurse.

mod aggregate;
mod display;
mod evaluate;
mod like;
mod operators;
mod signatures;
mod tree;

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::{ColumnId, Type, Value};

pub use aggregate::{Accumulator, AggregateFunction};
pub use evaluate::Environment;
pub use like::{LikeRest, like, like_prefix};

/// A checked expression: operands already have the types that their operator takes.
///
/// Without an extension it is immutable and needs no session setting, so every replica computes the
/// same value. Its serialized form is a file format: only append variants. The SQL layer adds
/// functions, parameters and subqueries as the extension `X`, and shares this evaluator.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Expr<X = NoExtension> {
    Column(ColumnId),
    Literal(Value),
    Unary(UnaryOp, Box<Self>),
    /// Integers of different widths may be compared without a cast, and so may floats.
    Compare(CompareOp, Box<Self>, Box<Self>),
    Binary(BinaryOp, Box<Self>, Box<Self>),
    And(Vec<Self>),
    Or(Vec<Self>),
    In(Box<Self>, Vec<Self>),
    Like {
        text: Box<Self>,
        pattern: Box<Self>,
        escape: Option<char>,
        ignore_case: bool,
    },
    Case {
        branches: Vec<(Self, Self)>,
        otherwise: Box<Self>,
    },
    Coalesce(Vec<Self>),
    /// An explicit cast cuts a string to its length, where an assignment refuses it.
    Cast {
        operand: Box<Self>,
        to: Type,
        explicit: bool,
    },
    Extension(X, Vec<Self>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum NoExtension {}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum UnaryOp {
    Not,
    IsNull,
    IsNotNull,
    Negate,
    BitNot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum CompareOp {
    Eq,
    NotEq,
    Lt,
    LtEq,
    Gt,
    GtEq,
    /// `IS DISTINCT FROM`, which also gives `IS NOT TRUE` and its kin.
    Distinct,
    NotDistinct,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum BinaryOp {
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
    Concat,
    BitAnd,
    BitOr,
    BitXor,
    ShiftLeft,
    ShiftRight,
}

impl CompareOp {
    /// Whether the operator holds for operands that are not NULL and have this order.
    #[inline]
    pub fn holds(self, order: Ordering) -> bool {
        match self {
            CompareOp::Eq | CompareOp::NotDistinct => order.is_eq(),
            CompareOp::NotEq | CompareOp::Distinct => order.is_ne(),
            CompareOp::Lt => order.is_lt(),
            CompareOp::LtEq => order.is_le(),
            CompareOp::Gt => order.is_gt(),
            CompareOp::GtEq => order.is_ge(),
        }
    }

    /// The operator that gives the same result once its operands are swapped.
    pub fn swapped(self) -> CompareOp {
        match self {
            CompareOp::Lt => CompareOp::Gt,
            CompareOp::LtEq => CompareOp::GtEq,
            CompareOp::Gt => CompareOp::Lt,
            CompareOp::GtEq => CompareOp::LtEq,
            symmetric => symmetric,
        }
    }

    /// The operator that gives `NOT` of this one's result.
    pub fn negated(self) -> CompareOp {
        match self {
            CompareOp::Eq => CompareOp::NotEq,
            CompareOp::NotEq => CompareOp::Eq,
            CompareOp::Lt => CompareOp::GtEq,
            CompareOp::LtEq => CompareOp::Gt,
            CompareOp::Gt => CompareOp::LtEq,
            CompareOp::GtEq => CompareOp::Lt,
            CompareOp::Distinct => CompareOp::NotDistinct,
            CompareOp::NotDistinct => CompareOp::Distinct,
        }
    }
}
