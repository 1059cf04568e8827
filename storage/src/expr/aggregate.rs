//! The aggregates that a scan computes.
//!
//! An [`Accumulator`] can be sent to another thread or node and merged there, so each part of a
//! table is aggregated where it lies. Integers, numerics and intervals are summed exactly and in
//! wider types, so neither the result nor an overflow depends on the order of the rows. A sum of
//! floats does depend on it, as it does in PostgreSQL.

use serde::{Deserialize, Serialize};

use super::BinaryOp;
use super::operators::mismatch;
use crate::value::integer::narrow;
use crate::{Error, Interval, Numeric, Result, Type, Value, Zone};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum AggregateFunction {
    Count,
    Sum,
    Min,
    Max,
    Avg,
}

impl AggregateFunction {
    pub fn name(self) -> &'static str {
        match self {
            AggregateFunction::Count => "count",
            AggregateFunction::Sum => "sum",
            AggregateFunction::Min => "min",
            AggregateFunction::Max => "max",
            AggregateFunction::Avg => "avg",
        }
    }

    /// The result's type, if PostgreSQL has this aggregate for the input.
    pub fn result_type(self, input: Type) -> Option<Type> {
        use AggregateFunction::*;
        use Type::*;
        match (self, input.unmodified()) {
            (Count, _) | (Sum, Int2 | Int4) => Some(Int8),
            (Sum | Avg, Int2 | Int4 | Int8 | Numeric(_)) => Some(Numeric(None)),
            (Avg, Float4) => Some(Float8),
            (Sum | Avg, ty @ (Float4 | Float8 | Interval(_))) => Some(ty),
            (Sum | Avg, _) | (Min | Max, Bool | Bytea | Uuid | Json | Jsonb | Record) => None,
            (Min | Max, Varchar(_)) => Some(Text),
            (Min | Max, ty) => ty.is_comparable().then_some(ty),
        }
    }
}

/// The state of one aggregate over the rows seen so far.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Accumulator {
    function: AggregateFunction,
    input: Type,
    /// The values that were not NULL.
    count: u64,
    state: State,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum State {
    Count,
    IntegerSum(i128),
    /// Months, days and microseconds.
    IntervalSum(Box<[i128; 3]>),
    /// A sum of floats or numerics, or NULL before the first.
    Sum(Value),
    /// The least or greatest value, or NULL before the first.
    Extreme(Value),
}

impl Accumulator {
    pub fn new(function: AggregateFunction, input: Type) -> Accumulator {
        let state = match (function, input) {
            (AggregateFunction::Count, _) => State::Count,
            (AggregateFunction::Min | AggregateFunction::Max, _) => State::Extreme(Value::Null),
            (_, Type::Int2 | Type::Int4 | Type::Int8) => State::IntegerSum(0),
            (_, Type::Interval(_)) => State::IntervalSum(Box::default()),
            // Starting from a double makes the sum of `real`s one too.
            (AggregateFunction::Avg, Type::Float4 | Type::Float8) => State::Sum(Value::Float8(0.0)),
            _ => State::Sum(Value::Null),
        };
        Accumulator { function, input, count: 0, state }
    }

    /// Takes in one value. NULL is skipped.
    #[inline]
    pub fn add(&mut self, value: &Value) -> Result<()> {
        self.absorb(value)?;
        self.count += u64::from(!value.is_null());
        Ok(())
    }

    #[inline]
    fn absorb(&mut self, value: &Value) -> Result<()> {
        let wrong_type = || mismatch(self.function.name(), &[value]);
        match (&mut self.state, value) {
            (State::Count, _) | (_, Value::Null) => {}
            (State::IntegerSum(sum), _) => {
                *sum += i128::from(value.as_i64().ok_or_else(wrong_type)?)
            }
            (State::IntervalSum(sum), Value::Interval(interval)) => {
                add_fields(
                    sum,
                    [interval.months.into(), interval.days.into(), interval.micros.into()],
                );
            }
            (State::IntervalSum(_), _) => return Err(wrong_type()),
            (State::Sum(first @ Value::Null) | State::Extreme(first @ Value::Null), _) => {
                *first = value.clone()
            }
            (State::Sum(Value::Numeric(sum)), Value::Numeric(number)) => *sum = sum.plus(number)?,
            (State::Sum(sum), _) => *sum = BinaryOp::Add.apply(sum, value, &Zone::UTC)?,
            (State::Extreme(best), _) => {
                let order = value.try_compare(best).ok_or_else(wrong_type)?;
                let better = if self.function == AggregateFunction::Min {
                    order.is_lt()
                } else {
                    order.is_gt()
                };
                // Of equal values that print differently, PostgreSQL keeps the last.
                if better
                    || order.is_eq()
                        && matches!(
                            value,
                            Value::Numeric(_)
                                | Value::Float4(_)
                                | Value::Float8(_)
                                | Value::Interval(_)
                        )
                {
                    *best = value.clone();
                }
            }
        }
        Ok(())
    }

    /// Takes in `count` values at once, given their sum. Only for `count`, which ignores the sum,
    /// and for `sum` and `avg` of integers: it panics for any other aggregate.
    #[inline]
    pub fn add_integers(&mut self, sum: i128, count: u64) {
        match &mut self.state {
            State::Count => {}
            State::IntegerSum(total) => *total += sum,
            _ => panic!("{} of {} is not a sum of integers", self.function.name(), self.input),
        }
        self.count += count;
    }

    /// Takes in all that another accumulator of the same aggregate has seen.
    pub fn merge(&mut self, other: Accumulator) -> Result<()> {
        match (&mut self.state, other.state) {
            (State::Count, State::Count) => {}
            (State::IntegerSum(sum), State::IntegerSum(more)) => *sum += more,
            (State::IntervalSum(sum), State::IntervalSum(more)) => add_fields(sum, *more),
            (State::Sum(_), State::Sum(value)) | (State::Extreme(_), State::Extreme(value)) => {
                self.absorb(&value)?
            }
            _ => return Err(Error::internal("cannot merge different aggregates")),
        }
        self.count += other.count;
        Ok(())
    }

    /// As [`Self::merge`], for rows that come neither before nor after this one's. Of equal extremes
    /// that print differently it keeps the one that a chunk's codes would, whichever is merged first.
    pub(crate) fn merge_unordered(&mut self, mut other: Accumulator) -> Result<()> {
        if let (State::Extreme(own), State::Extreme(theirs)) = (&mut self.state, &mut other.state) {
            let order = own.with_datum(|own| theirs.with_datum(|theirs| own.cmp(&theirs)));
            // The last of equals stays.
            if order.is_lt() == (self.function == AggregateFunction::Min) {
                std::mem::swap(own, theirs);
            }
        }
        self.merge(other)
    }

    /// The result so far. Over no values it is NULL, except for `count`.
    pub fn finish(&self) -> Result<Value> {
        let average = self.function == AggregateFunction::Avg;
        let sum = match &self.state {
            State::Count => return Ok(Value::Int8(self.count as i64)),
            _ if self.count == 0 => return Ok(Value::Null),
            State::IntegerSum(sum) if average || self.input == Type::Int8 => {
                Value::Numeric(Numeric::from(*sum))
            }
            State::IntegerSum(sum) => narrow((*sum).try_into().ok(), Type::Int8)?,
            State::IntervalSum(sum) => Value::Interval(Interval::checked(sum[0], sum[1], sum[2])?),
            State::Sum(value) | State::Extreme(value) => value.clone(),
        };
        Ok(match sum {
            Value::Numeric(sum) if average => {
                Value::Numeric(sum.divided_by(&Numeric::from(i128::from(self.count)))?)
            }
            Value::Float8(sum) if average => Value::Float8(sum / self.count as f64),
            Value::Interval(sum) if average => Value::Interval(sum.divided_by(self.count as f64)?),
            sum => sum,
        })
    }
}

fn add_fields(sum: &mut [i128; 3], more: [i128; 3]) {
    sum.iter_mut().zip(more).for_each(|(field, more)| *field += more);
}
