//! Functions and operators of arrays.
//!
//! An array has one dimension, or none if it is empty, and its subscripts may begin at any integer.
//! Asking about another dimension gives what PostgreSQL gives for such an array. Building one with
//! more dimensions is refused.

mod build;
mod search;
mod shape;
mod strings;
mod subscript;

use crescando_storage::{Array, Result, Type, Value};

use super::definition::{Call, Definition, SetDefinition};
pub(super) use build::CONSTRUCTOR;
pub(super) use subscript::{BYTE_OF_NAME, SET_ELEMENT, SET_SLICE, SLICE, SUBSCRIPT};

pub(super) static TABLES: &[&[Definition]] =
    &[build::FUNCTIONS, search::FUNCTIONS, shape::FUNCTIONS, strings::FUNCTIONS];

pub(super) static SET_TABLES: &[&[SetDefinition]] = &[shape::SET_FUNCTIONS, strings::SET_FUNCTIONS];

/// An array of the call's result type, whose subscripts begin at `lower`.
fn result(call: Call, lower: i32, values: Vec<Value>) -> Result<Value> {
    let element = call.result.element().map_or(Type::Text, Type::unmodified);
    Value::array_from(element, lower, values)
}

/// The first and the last subscript. An empty array's last is before its first.
fn bounds(array: &Array) -> (i64, i64) {
    (array.lower.into(), i64::from(array.lower) + array.values.len() as i64 - 1)
}
