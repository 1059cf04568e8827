//! The operand and result types of the operators, as in `pg_operator`.

use super::{BinaryOp, UnaryOp};
use crate::Type::{self, Bytea, Date, Float4, Float8, Int2, Int4, Int8, Text};

const NUMERIC: Type = Type::Numeric(None);
const TIME: Type = Type::Time(None);
const TIMETZ: Type = Type::TimeTz(None);
const TIMESTAMP: Type = Type::Timestamp(None);
const TIMESTAMPTZ: Type = Type::TimestampTz(None);
const INTERVAL: Type = Type::Interval(None);

/// The signatures that `+`, `-`, `*` and `/` share, and then those given.
macro_rules! numbers_and {
    ($($signature:expr),* $(,)?) => {
        &[
            (Int2, Int2, Int2), (Int2, Int4, Int4), (Int2, Int8, Int8),
            (Int4, Int2, Int4), (Int4, Int4, Int4), (Int4, Int8, Int8),
            (Int8, Int2, Int8), (Int8, Int4, Int8), (Int8, Int8, Int8),
            (Float4, Float4, Float4), (Float4, Float8, Float8),
            (Float8, Float4, Float8), (Float8, Float8, Float8),
            (NUMERIC, NUMERIC, NUMERIC),
            $($signature),*
        ]
    };
}

impl UnaryOp {
    /// The result's type, if the operator takes this operand.
    pub fn result_type(self, operand: Type) -> Option<Type> {
        match (self, operand.unmodified()) {
            (UnaryOp::IsNull | UnaryOp::IsNotNull, _) | (UnaryOp::Not, Type::Bool) => {
                Some(Type::Bool)
            }
            (UnaryOp::Negate, ty @ (Float4 | Float8 | NUMERIC | INTERVAL))
            | (UnaryOp::Negate | UnaryOp::BitNot, ty @ (Int2 | Int4 | Int8)) => Some(ty),
            _ => None,
        }
    }
}

impl BinaryOp {
    /// The left, right and result types of each form of the operator.
    pub fn signatures(self) -> &'static [(Type, Type, Type)] {
        match self {
            BinaryOp::Add => numbers_and![
                (Date, Int4, Date),
                (Int4, Date, Date),
                (Date, TIME, TIMESTAMP),
                (TIME, Date, TIMESTAMP),
                (Date, INTERVAL, TIMESTAMP),
                (INTERVAL, Date, TIMESTAMP),
                (TIME, INTERVAL, TIME),
                (INTERVAL, TIME, TIME),
                (Date, TIMETZ, TIMESTAMPTZ),
                (TIMETZ, Date, TIMESTAMPTZ),
                (TIMETZ, INTERVAL, TIMETZ),
                (INTERVAL, TIMETZ, TIMETZ),
                (TIMESTAMP, INTERVAL, TIMESTAMP),
                (INTERVAL, TIMESTAMP, TIMESTAMP),
                (TIMESTAMPTZ, INTERVAL, TIMESTAMPTZ),
                (INTERVAL, TIMESTAMPTZ, TIMESTAMPTZ),
                (INTERVAL, INTERVAL, INTERVAL),
            ],
            BinaryOp::Subtract => numbers_and![
                (Date, Int4, Date),
                (Date, Date, Int4),
                (Date, INTERVAL, TIMESTAMP),
                (TIME, TIME, INTERVAL),
                (TIMETZ, INTERVAL, TIMETZ),
                (TIME, INTERVAL, TIME),
                (TIMESTAMP, TIMESTAMP, INTERVAL),
                (TIMESTAMP, INTERVAL, TIMESTAMP),
                (TIMESTAMPTZ, TIMESTAMPTZ, INTERVAL),
                (TIMESTAMPTZ, INTERVAL, TIMESTAMPTZ),
                (INTERVAL, INTERVAL, INTERVAL),
            ],
            BinaryOp::Multiply => {
                numbers_and![(INTERVAL, Float8, INTERVAL), (Float8, INTERVAL, INTERVAL)]
            }
            BinaryOp::Divide => numbers_and![(INTERVAL, Float8, INTERVAL)],
            BinaryOp::Modulo => &[
                (Int2, Int2, Int2),
                (Int4, Int4, Int4),
                (Int8, Int8, Int8),
                (NUMERIC, NUMERIC, NUMERIC),
            ],
            BinaryOp::Concat => &[(Text, Text, Text), (Bytea, Bytea, Bytea)],
            BinaryOp::BitAnd | BinaryOp::BitOr | BinaryOp::BitXor => {
                &[(Int2, Int2, Int2), (Int4, Int4, Int4), (Int8, Int8, Int8)]
            }
            BinaryOp::ShiftLeft | BinaryOp::ShiftRight => {
                &[(Int2, Int4, Int2), (Int4, Int4, Int4), (Int8, Int4, Int8)]
            }
        }
    }

    /// Whether the result depends on the session's time zone, in which days and months are added.
    /// Replicas must not be left to evaluate such an operation.
    pub fn needs_session(self, left: Type, right: Type) -> bool {
        matches!(self, BinaryOp::Add | BinaryOp::Subtract)
            && matches!(
                (left.unmodified(), right.unmodified()),
                (TIMESTAMPTZ, INTERVAL) | (INTERVAL, TIMESTAMPTZ)
            )
    }
}
