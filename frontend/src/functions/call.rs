//! The view of a call that a function's body gets.

use crescando_storage::{Array, Interval, Numeric, Type, Value};

use super::Context;

/// Arguments that have been checked against the definition's signature. An accessor panics only
/// if a body contradicts the signature written beside it.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub values: &'a [Value],
    /// What the declared result stands for in this call; `record` for a function that returns a set.
    pub result: Type,
    pub context: &'a Context,
}

impl<'a> Call<'a> {
    pub fn has(self, index: usize) -> bool {
        index < self.values.len()
    }

    pub fn int(self, index: usize) -> i64 {
        self.values[index].as_i64().expect("the argument is an integer")
    }

    pub fn float(self, index: usize) -> f64 {
        self.values[index].as_f64().expect("the argument is a float")
    }

    pub fn numeric(self, index: usize) -> &'a Numeric {
        let Value::Numeric(n) = &self.values[index] else {
            unreachable!("argument {index} is a numeric")
        };
        n
    }

    /// A `text`, or a `char` with its padding.
    pub fn text(self, index: usize) -> &'a str {
        self.values[index].as_str().expect("the argument is a string")
    }

    pub fn text_or(self, index: usize, default: &'a str) -> &'a str {
        if self.has(index) { self.text(index) } else { default }
    }

    /// A `bytea`, or the UTF-8 of a string.
    pub fn bytes(self, index: usize) -> &'a [u8] {
        match &self.values[index] {
            Value::Bytea(bytes) => bytes,
            _ => self.text(index).as_bytes(),
        }
    }

    /// The microseconds of a `time`, `timestamp` or `timestamptz`.
    pub fn micros(self, index: usize) -> i64 {
        match self.values[index] {
            Value::Time(micros) | Value::Timestamp(micros) | Value::TimestampTz(micros) => micros,
            _ => unreachable!("argument {index} is a time or a timestamp"),
        }
    }

    pub fn array(self, index: usize) -> &'a Array {
        self.values[index].as_array().expect("the argument is an array")
    }

    pub fn bool(self, index: usize) -> bool {
        let Value::Bool(value) = self.values[index] else {
            unreachable!("argument {index} is a boolean")
        };
        value
    }

    pub fn interval(self, index: usize) -> Interval {
        let Value::Interval(span) = self.values[index] else {
            unreachable!("argument {index} is an interval")
        };
        span
    }
}
