//! The functions by which tools ask about the catalog and the server.

mod definitions;
mod objects;
mod privileges;
mod procedures;
mod server;

use crescando_storage::{Result, Type, Value};
use crescando_table::Oid;

pub use self::procedures::{PROCEDURES, Procedure};
pub use self::server::Backend;
use super::definition::{Call, Definition, SetDefinition, function};
use crate::system::Directory;

pub(super) static TABLES: &[&[Definition]] =
    &[definitions::FUNCTIONS, objects::FUNCTIONS, privileges::FUNCTIONS, server::FUNCTIONS];
pub(super) static SET_TABLES: &[&[SetDefinition]] =
    &[objects::SET_FUNCTIONS, privileges::SET_FUNCTIONS];

/// A function that reads the catalog.
const fn reading(
    name: &'static str,
    parameters: &'static [Type],
    result: Type,
    body: fn(Call) -> Result<Value>,
) -> Definition {
    function(name, parameters, result, body).stable().using_catalog()
}

impl<'a> Call<'a> {
    fn directory(self) -> &'a Directory {
        &self.context.directory
    }

    fn oid(self, index: usize) -> Oid {
        Oid(self.values[index].as_oid().expect("the argument is an identifier"))
    }
}

fn text_or_null(text: Option<impl AsRef<str>>) -> Result<Value> {
    Ok(text.map_or(Value::Null, |text| Value::Text(text.as_ref().into())))
}

fn truth_or_null(truth: Option<bool>) -> Result<Value> {
    Ok(truth.map_or(Value::Null, Value::Bool))
}
