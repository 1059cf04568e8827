//! The aggregates that the scan does not compute itself.
//!
//! A state takes rows one at a time, and states of disjoint rows merge, so the general path may
//! aggregate partitions apart. `DISTINCT`, `ORDER BY` and `FILTER` are the caller's: they only
//! decide which rows arrive, and in what order.

mod collection;
mod moments;
mod regression;

use crescando_storage::Type::{Bool, Bytea, Float4, Float8, Int2, Int4, Int8, Json, Jsonb, Text};
use crescando_storage::{BinaryOp, Error, Result, Type, Value, Zone};

use super::Slot::{self, Any, AnyArray, AnyElement, AnyNonArray, Is};
use super::definition::{INTERVAL, NUMERIC, check_length};
use super::{Instance, Resolved, absent, best_match};
use collection::{Collection, Outcome};
use moments::{ExactMoments, FloatMoments, Spread};
use regression::{Measure, PairMoments};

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
    Pairs(Measure),
    Collect(Outcome),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    ("regr_count", Kind::Pairs(Measure::Count)),
    ("regr_avgx", Kind::Pairs(Measure::MeanOfX)),
    ("regr_avgy", Kind::Pairs(Measure::MeanOfY)),
    ("regr_sxx", Kind::Pairs(Measure::SquaresOfX)),
    ("regr_syy", Kind::Pairs(Measure::SquaresOfY)),
    ("regr_sxy", Kind::Pairs(Measure::Products)),
    ("covar_pop", Kind::Pairs(Measure::PopulationCovariance)),
    ("covar_samp", Kind::Pairs(Measure::SampleCovariance)),
    ("corr", Kind::Pairs(Measure::Correlation)),
    ("regr_r2", Kind::Pairs(Measure::Determination)),
    ("regr_slope", Kind::Pairs(Measure::Slope)),
    ("regr_intercept", Kind::Pairs(Measure::Intercept)),
    ("array_agg", Kind::Collect(Outcome::Array)),
    ("json_agg", Kind::Collect(Outcome::JsonArray)),
    ("jsonb_agg", Kind::Collect(Outcome::JsonArray)),
    ("json_object_agg", Kind::Collect(Outcome::JsonObject)),
    ("jsonb_object_agg", Kind::Collect(Outcome::JsonObject)),
    ("mode", Kind::Collect(Outcome::Mode)),
    ("percentile_disc", Kind::Collect(Outcome::Discrete)),
    ("percentile_cont", Kind::Collect(Outcome::Continuous)),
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
    let signatures = kind.signatures();
    let slots =
        signatures[best_match(signatures, arguments).map_err(|why| why.error(name, arguments))?];
    let instance = Instance::new(slots, arguments).ok_or_else(|| {
        Error::internal("an aggregate does not take the arguments that it matched")
    })?;
    let parameters = instance.parameters(slots, arguments)?;
    let result = match (kind, &parameters[..]) {
        (Kind::Spread(_), [Float4 | Float8]) => Float8,
        (Kind::Spread(_), _) => NUMERIC,
        (Kind::Pairs(Measure::Count), _) => Int8,
        (Kind::Collect(Outcome::JsonArray | Outcome::JsonObject), _) => {
            if name.starts_with("jsonb") { Jsonb } else { Json }
        }
        (Kind::Collect(Outcome::Array), [element])
        | (Kind::Collect(_), [Type::Array(_), element]) => {
            if element.element().is_some() {
                return Err(Error::unsupported("an array of more than one dimension"));
            }
            element.array()
        }
        _ => parameters[parameters.len() - 1],
    };
    Ok(Resolved { function: Aggregate { name, kind, result }, arguments: parameters, result })
}

impl Kind {
    fn signatures(self) -> &'static [&'static [Slot]] {
        const FRACTIONS: Slot = Is(Float8.array());
        match self {
            Kind::Logic(_) => &[&[Is(Bool)]],
            Kind::Bits(_) => &[&[Is(Int2)], &[Is(Int4)], &[Is(Int8)]],
            Kind::Join => &[&[Is(Text); 2], &[Is(Bytea); 2]],
            Kind::Spread(_) => &[
                &[Is(Int2)],
                &[Is(Int4)],
                &[Is(Int8)],
                &[Is(Float4)],
                &[Is(Float8)],
                &[Is(NUMERIC)],
            ],
            Kind::Pairs(_) => &[&[Is(Float8); 2]],
            Kind::Collect(Outcome::Array) => &[&[AnyNonArray], &[AnyArray]],
            Kind::Collect(Outcome::JsonArray | Outcome::Mode) => &[&[AnyElement]],
            Kind::Collect(Outcome::JsonObject) => &[&[Any; 2]],
            Kind::Collect(Outcome::Discrete) => {
                &[&[Is(Float8), AnyElement], &[FRACTIONS, AnyElement]]
            }
            Kind::Collect(Outcome::Continuous) => &[
                &[Is(Float8); 2],
                &[Is(Float8), Is(INTERVAL)],
                &[FRACTIONS, Is(Float8)],
                &[FRACTIONS, Is(INTERVAL)],
            ],
        }
    }
}

impl Aggregate {
    pub fn name(self) -> &'static str {
        self.name
    }

    /// Whether the order of the rows shows in the result, beyond the rounding of floats.
    pub fn is_order_sensitive(self) -> bool {
        matches!(self.kind, Kind::Join | Kind::Collect(_))
    }

    /// Whether it is written with `WITHIN GROUP`, and takes its rows sorted by its last argument.
    pub fn is_ordered_set(self) -> bool {
        matches!(self.kind, Kind::Collect(outcome) if outcome.is_ordered_set())
    }
}

/// What an [`Aggregate`] has gathered from some rows.
#[derive(Clone, Debug)]
pub struct AggregateState(State);

#[derive(Clone, Debug)]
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
    Pairs(Measure, PairMoments),
    Collected(Box<Collection>),
}

impl AggregateState {
    pub fn new(aggregate: Aggregate) -> Self {
        Self::in_zone(aggregate, &Zone::UTC)
    }

    /// The zone is that in which JSON shows a `timestamptz`.
    pub fn in_zone(aggregate: Aggregate, zone: &Zone) -> Self {
        Self(match aggregate.kind {
            Kind::Pairs(measure) => State::Pairs(measure, PairMoments::default()),
            Kind::Collect(outcome) => {
                State::Collected(Box::new(Collection::new(outcome, aggregate.result, zone.clone())))
            }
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
            (State::Collected(collection), _) => {
                collection.add(arguments);
                Ok(())
            }
            (_, [Value::Null, ..]) | (State::Pairs(..), [_, Value::Null]) => Ok(()),
            (State::Pairs(_, moments), [Value::Float8(y), Value::Float8(x)]) => moments.add(*y, *x),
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
            (State::Pairs(_, moments), State::Pairs(_, more)) => moments.merge(more),
            (State::Collected(collection), State::Collected(more)) => {
                collection.merge(*more);
                Ok(())
            }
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
            State::Pairs(measure, moments) => Ok(moments.finish(*measure)),
            State::Collected(collection) => collection.finish(),
        }
    }

    /// The memory that the state holds, for a memory pool's accounts.
    pub fn size_bytes(&self) -> usize {
        size_of::<Self>()
            + match &self.0 {
                State::Joined { bytes, .. } => bytes.capacity(),
                State::Collected(collection) => collection.heap_bytes(),
                _ => 0,
            }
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
