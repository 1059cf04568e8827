//! The aggregates that keep all their values: those that build arrays and JSON, and those written
//! with `WITHIN GROUP`, whose rows arrive sorted.

use crescando_storage::{Error, Result, Type, Value, Zone};

use crate::functions::json::{aggregate_array, aggregate_object};
use crate::functions::out_of_range;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Outcome {
    Array,
    JsonArray,
    JsonObject,
    Mode,
    /// The first value at or past a fraction of the way.
    Discrete,
    /// A point between the two values around a fraction of the way.
    Continuous,
}

impl Outcome {
    pub fn is_ordered_set(self) -> bool {
        matches!(self, Self::Mode | Self::Discrete | Self::Continuous)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Collection {
    outcome: Outcome,
    result: Type,
    zone: Zone,
    /// A percentile's fraction, or its array of them.
    fractions: Value,
    /// Of an object, the names and values in turn.
    values: Vec<Value>,
    content_bytes: usize,
}

impl Collection {
    pub fn new(outcome: Outcome, result: Type, zone: Zone) -> Self {
        Self { outcome, result, zone, fractions: Value::Null, values: Vec::new(), content_bytes: 0 }
    }

    pub fn add(&mut self, mut arguments: &[Value]) {
        if self.outcome.is_ordered_set() {
            if let [fractions, _] = arguments {
                self.fractions.clone_from(fractions);
                arguments = &arguments[1..];
            }
            if arguments[0].is_null() {
                return;
            }
        }
        self.content_bytes += arguments.iter().map(Value::content_bytes).sum::<usize>();
        self.values.extend_from_slice(arguments);
    }

    pub fn merge(&mut self, later: Self) {
        if self.fractions.is_null() {
            self.fractions = later.fractions;
        }
        self.content_bytes += later.content_bytes;
        self.values.extend(later.values);
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.values.capacity() * size_of::<Value>() + self.content_bytes
    }

    pub fn finish(&self) -> Result<Value> {
        let element = self.result.element().unwrap_or(self.result);
        match (self.outcome, &self.fractions) {
            (Outcome::Discrete | Outcome::Continuous, Value::Float8(_)) => {
                self.percentile(&self.fractions)
            }
            _ if self.values.is_empty() => Ok(Value::Null),
            (Outcome::Array, _) => Value::array(element, self.values.clone()),
            (Outcome::JsonArray, _) => aggregate_array(&self.values, self.result, &self.zone),
            (Outcome::JsonObject, _) => {
                let pairs = self.values.as_chunks().0.iter().map(|[name, value]| (name, value));
                aggregate_object(pairs, self.result, &self.zone)
            }
            (Outcome::Mode, _) => {
                let runs = self.values.chunk_by(|a, b| a.compare(b).is_eq());
                let longest = runs.min_by_key(|run| std::cmp::Reverse(run.len()));
                Ok(longest.map_or(Value::Null, |run| run[0].clone()))
            }
            (_, Value::Array(fractions)) => {
                let values = fractions.values.iter().map(|fraction| self.percentile(fraction));
                Value::array_from(element, fractions.lower, values.collect::<Result<_>>()?)
            }
            _ => Ok(Value::Null),
        }
    }

    fn percentile(&self, fraction: &Value) -> Result<Value> {
        let Some(fraction) = fraction.as_f64() else { return Ok(Value::Null) };
        if !(0.0..=1.0).contains(&fraction) {
            let message = format!("percentile value {fraction} is not between 0 and 1");
            return Err(out_of_range(message));
        }
        let Some(last) = self.values.len().checked_sub(1) else { return Ok(Value::Null) };
        if self.outcome == Outcome::Discrete {
            let rank = (fraction * self.values.len() as f64).ceil() as usize;
            return Ok(self.values[rank.saturating_sub(1)].clone());
        }
        let place = fraction * last as f64;
        match (&self.values[place as usize], &self.values[place.ceil() as usize]) {
            (exact, _) if place.fract() == 0.0 => Ok(exact.clone()),
            (Value::Float8(low), Value::Float8(high)) => {
                Ok(Value::Float8(low + place.fract() * (high - low)))
            }
            (Value::Interval(low), Value::Interval(high)) => {
                high.minus(*low)?.times(place.fract())?.plus(*low).map(Value::Interval)
            }
            _ => Err(Error::internal("a percentile between values of another type")),
        }
    }
}
