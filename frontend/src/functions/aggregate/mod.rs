//! The aggregates that the scan does not compute itself.
//!
//! A state takes rows one at a time, and states of disjoint rows merge, so the general path may
//! aggregate partitions apart. `DISTINCT`, `ORDER BY` and `FILTER` are the caller's: they only
//! decide which rows arrive, and in what order.

mod moments;

use crescando_storage::Type::{Bool, Bytea, Float4, Float8, Int2, Int4, Int8, Text};
use crescando_storage::{BinaryOp, Error, Result, Type, Value, Zone};
use serde::{Deserialize, Serialize};

use super::definition::{NUMERIC, check_length};
use super::{Resolved, absent, best_match};
use moments::{ExactMoments, FloatMoments, Spread};

/// One overload of an aggregate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Aggregate {
    name: &'static str,
    kind: Kind,
    result: Type,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    Logic(Fold),
    Bits(Fold),
    Join,
    Spread(Spread),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Fold {
    And,
    Or,
    Xor,
}

const AGGREGATES: &[(&str, Kind)] = &[
    ("bool_and", Kind::Logic(Fold::And)),
    ("every", Kind::Logic(Fold::And)),
    ("bool_or", Kind::Logic(Fold::Or)),
    ("bit_and", Kind::Bits(Fold::And)),
    ("bit_or", Kind::Bits(Fold::Or)),
    ("bit_xor", Kind::Bits(Fold::Xor)),
    ("string_agg", Kind::Join),
    ("variance", Kind::Spread(Spread { sample: true, root: false })),
    ("var_samp", Kind::Spread(Spread { sample: true, root: false })),
    ("var_pop", Kind::Spread(Spread { sample: false, root: false })),
    ("stddev", Kind::Spread(Spread { sample: true, root: true })),
    ("stddev_samp", Kind::Spread(Spread { sample: true, root: true })),
    ("stddev_pop", Kind::Spread(Spread { sample: false, root: true })),
];

/// Whether [`resolve_aggregate`] is the one to ask about `name`. That holds for every aggregate of
/// PostgreSQL, built or not, but `count`, `sum`, `min`, `max` and `avg`.
pub fn is_aggregate(name: &str) -> bool {
    AGGREGATES.iter().any(|(known, _)| *known == name) || absent::is_aggregate(name)
}

/// As [`resolve`](super::resolve), for a name that [`is_aggregate`].
pub fn resolve_aggregate(name: &str, arguments: &[Option<Type>]) -> Result<Resolved<Aggregate>> {
    let Some(&(name, kind)) = AGGREGATES.iter().find(|(known, _)| *known == name) else {
        return Err(Error::unsupported(format_args!("aggregate function {name}")));
    };
    let signatures: &[&[Type]] = match kind {
        Kind::Logic(_) => &[&[Bool]],
        Kind::Bits(_) => &[&[Int2], &[Int4], &[Int8]],
        Kind::Join => &[&[Text, Text], &[Bytea, Bytea]],
        Kind::Spread(_) => &[&[Int2], &[Int4], &[Int8], &[Float4], &[Float8], &[NUMERIC]],
    };
    let parameters =
        signatures[best_match(signatures, arguments).map_err(|why| why.error(name, arguments))?];
    let result = match (kind, parameters[0]) {
        (Kind::Spread(_), Float4 | Float8) => Float8,
        (Kind::Spread(_), _) => NUMERIC,
        (_, input) => input,
    };
    Ok(Resolved {
        function: Aggregate { name, kind, result },
        arguments: parameters.to_vec(),
        result,
    })
}

impl Aggregate {
    pub fn name(self) -> &'static str {
        self.name
    }

    /// Whether the order of the rows shows in the result, beyond the rounding of floats.
    pub fn is_order_sensitive(self) -> bool {
        self.kind == Kind::Join
    }
}

/// What an [`Aggregate`] has gathered from some rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AggregateState(State);

#[derive(Clone, Debug, Serialize, Deserialize)]
enum State {
    Folded(Fold, Value),
    /// Every value is preceded by its delimiter. The first, `skip` bytes long, is dropped only at
    /// the end, since a merge may put other values before it.
    Joined {
        bytes: Vec<u8>,
        skip: Option<usize>,
        is_text: bool,
    },
    Exact(Spread, ExactMoments),
    Float(Spread, FloatMoments),
}

impl AggregateState {
    pub fn new(aggregate: Aggregate) -> Self {
        Self(match aggregate.kind {
            Kind::Logic(fold) | Kind::Bits(fold) => State::Folded(fold, Value::Null),
            Kind::Join => {
                State::Joined { bytes: Vec::new(), skip: None, is_text: aggregate.result == Text }
            }
            Kind::Spread(spread) if aggregate.result == Float8 => {
                State::Float(spread, FloatMoments::default())
            }
            Kind::Spread(spread) => State::Exact(spread, ExactMoments::default()),
        })
    }

    /// Takes one row's arguments, which are NULL or of the types that [`resolve_aggregate`] asked for.
    pub fn add(&mut self, arguments: &[Value]) -> Result<()> {
        match (&mut self.0, arguments) {
            (_, [Value::Null, ..]) => Ok(()),
            (State::Folded(fold, folded), [value]) => fold.apply(folded, value),
            (State::Joined { bytes, skip, .. }, [value, delimiter]) => {
                let (value, delimiter) = (bytes_of(value), bytes_of(delimiter));
                check_length(bytes.len() + delimiter.len() + value.len())?;
                skip.get_or_insert(delimiter.len());
                bytes.extend_from_slice(delimiter);
                bytes.extend_from_slice(value);
                Ok(())
            }
            (State::Exact(_, moments), [value]) => moments.add(value),
            (State::Float(_, moments), [Value::Float4(x)]) => moments.add(f64::from(*x)),
            (State::Float(_, moments), [Value::Float8(x)]) => moments.add(*x),
            _ => Err(Error::internal("an aggregate was given arguments of other types")),
        }
    }

    /// Takes in the state of the same aggregate over rows that come after this one's.
    pub fn merge(&mut self, other: Self) -> Result<()> {
        match (&mut self.0, other.0) {
            (State::Folded(fold, folded), State::Folded(_, value)) => fold.apply(folded, &value),
            (
                State::Joined { bytes, skip, .. },
                State::Joined { bytes: more, skip: other_skip, .. },
            ) => {
                check_length(bytes.len() + more.len())?;
                *skip = skip.or(other_skip);
                bytes.extend(more);
                Ok(())
            }
            (State::Exact(_, moments), State::Exact(_, more)) => moments.merge(&more),
            (State::Float(_, moments), State::Float(_, more)) => moments.merge(more),
            _ => Err(Error::internal("states of different aggregates were merged")),
        }
    }

    /// The result for the rows so far. More may follow, as in a window.
    pub fn finish(&self) -> Result<Value> {
        match &self.0 {
            State::Folded(_, folded) => Ok(folded.clone()),
            State::Joined { skip: None, .. } => Ok(Value::Null),
            State::Joined { bytes, skip: Some(skip), is_text } => {
                Value::parse_binary(&bytes[*skip..], if *is_text { Text } else { Bytea })
            }
            State::Exact(spread, moments) => moments.finish(*spread),
            State::Float(spread, moments) => Ok(moments.finish(*spread)),
        }
    }

    /// The memory that the state holds, for a memory pool's accounts.
    pub fn size_bytes(&self) -> usize {
        size_of::<Self>()
            + if let State::Joined { bytes, .. } = &self.0 { bytes.capacity() } else { 0 }
    }
}

impl Fold {
    fn apply(self, folded: &mut Value, value: &Value) -> Result<()> {
        *folded = match (self, &*folded, value) {
            (_, _, Value::Null) => return Ok(()),
            (_, Value::Null, first) => first.clone(),
            (Self::And, Value::Bool(a), Value::Bool(b)) => Value::Bool(*a && *b),
            (Self::Or, Value::Bool(a), Value::Bool(b)) => Value::Bool(*a || *b),
            (Self::And, a, b) => BinaryOp::BitAnd.apply(a, b, &Zone::UTC)?,
            (Self::Or, a, b) => BinaryOp::BitOr.apply(a, b, &Zone::UTC)?,
            (Self::Xor, a, b) => BinaryOp::BitXor.apply(a, b, &Zone::UTC)?,
        };
        Ok(())
    }
}

/// A NULL delimiter counts as an empty one.
fn bytes_of(value: &Value) -> &[u8] {
    match value {
        Value::Text(text) => text.as_bytes(),
        Value::Bytea(bytes) => bytes,
        _ => &[],
    }
}
