//! The operators and functions of `json` and `jsonb`.
//!
//! A `json` is text, so `written` reads all of it at each call and gives out parts as they were
//! written. A `jsonb` is read in place by `decoded`, and changed by `edit`. `build` makes either
//! from SQL values, `sets` takes either apart into rows, and `record` into typed columns.
//!
//! Left out: the functions that fill a record of a named type, such as `json_populate_record`.

mod build;
mod decoded;
mod edit;
mod record;
mod sets;
mod written;

use crescando_storage::{Jsonb, Type, Value};

use super::definition::{Call, Definition, SetDefinition};

pub use build::{aggregate_array, aggregate_object};
pub(super) use decoded::SUBSCRIPT;
pub(super) use edit::ASSIGN;
pub use record::has_open_columns;

use super::Function;

pub(super) static TABLES: &[&[Definition]] =
    &[build::FUNCTIONS, decoded::FUNCTIONS, edit::FUNCTIONS, written::FUNCTIONS];

pub(super) static SET_TABLES: &[&[SetDefinition]] = &[record::FUNCTIONS, sets::FUNCTIONS];

/// A column of `json_to_record` and its kin: of an object of either type and a name, that member as
/// the type of the result.
pub(crate) const RECORD_FIELD: Function = Function::of(&record::FIELD);

const TEXTS: Type = Type::Text.array();

impl<'a> Call<'a> {
    fn json(self, index: usize) -> &'a str {
        let Value::Json(text) = &self.values[index] else {
            unreachable!("argument {index} is a json")
        };
        text
    }

    fn jsonb(self, index: usize) -> &'a Jsonb {
        let Value::Jsonb(document) = &self.values[index] else {
            unreachable!("argument {index} is a jsonb")
        };
        document
    }
}

/// The place in an array that a step of a path stands for, if it is an integer.
fn parse_index(step: &str) -> Option<i64> {
    step.trim_start_matches([' ', '\t', '\n', '\x0B', '\x0C', '\r'])
        .parse::<i32>()
        .ok()
        .map(i64::from)
}
