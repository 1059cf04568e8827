//! `json_to_record` and its kin, whose columns the query declares.
//!
//! Each is a set of objects, and the binder adds a call of [`FIELD`] for each declared column. A
//! member is read by the input function of the column's type, so it may be a string or not.

use crescando_storage::Type::{Json, Jsonb, Text};
use crescando_storage::json::{Kind, Reader, unescape, write_string};
use crescando_storage::{Error, Result, SqlState, Type, Value};

use super::sets::{all, cannot_call, expect_object};
use super::{decoded, written};
use crate::functions::Slot::{Any, Is};
use crate::functions::definition::{Call, Definition, SetDefinition, polymorphic, set_function};
use crate::functions::{Rows, invalid_parameter};

pub(super) static FUNCTIONS: &[SetDefinition] = &[
    set_function("json_to_record", &[Is(Json)], &[("", Is(Json))], to_record)
        .stable()
        .called_on_null(),
    set_function("jsonb_to_record", &[Is(Jsonb)], &[("", Is(Jsonb))], to_record)
        .stable()
        .called_on_null(),
    set_function("json_to_recordset", &[Is(Json)], &[("", Is(Json))], |c| {
        to_recordset(c, "json_to_recordset")
    })
    .stable(),
    set_function("jsonb_to_recordset", &[Is(Jsonb)], &[("", Is(Jsonb))], |c| {
        to_recordset(c, "jsonb_to_recordset")
    })
    .stable(),
];

pub(super) static FIELD: Definition =
    polymorphic("json_to_record", &[Any, Is(Text)], Any, field).stable();

/// Whether the function `name` needs a column definition list.
pub fn has_open_columns(name: &str) -> bool {
    FUNCTIONS.iter().any(|function| function.name == name)
}

/// JSON's null for NULL.
fn kind(document: &Value) -> Kind {
    match document {
        Value::Json(text) => written::kind(text),
        Value::Jsonb(document) => document.root().kind(),
        _ => Kind::Null,
    }
}

/// Those of an array of either type, each of that type.
fn elements(array: &Value) -> Result<Vec<Value>> {
    match array {
        Value::Json(text) => {
            let items = written::items(Reader::new(text))?.into_iter();
            items.map(|(_, item)| written::as_json(Some(item))).collect()
        }
        Value::Jsonb(document) => {
            let nodes = document.root().elements().into_iter().flatten();
            Ok(nodes.map(|node| decoded::as_jsonb(Some(node))).collect())
        }
        _ => Ok(Vec::new()),
    }
}

/// Always one row, as it is not declared to return a set.
fn to_record(c: Call) -> Result<Rows> {
    if !c.values[0].is_null() {
        expect_object("populate_composite", kind(&c.values[0]))?;
    }
    all(c.values.iter().cloned().map(Ok))
}

fn to_recordset(c: Call, function: &str) -> Result<Rows> {
    match (&c.values[0], kind(&c.values[0])) {
        (_, Kind::Array) => {}
        (Value::Jsonb(_), _) => return Err(cannot_call(function, "a non-array")),
        (_, Kind::Object) => return Err(cannot_call(function, "an object")),
        _ => return Err(cannot_call(function, "a scalar")),
    }
    all(elements(&c.values[0])?.into_iter().map(|element| match kind(&element) {
        Kind::Object => Ok(element),
        _ => Err(invalid_parameter(format!("argument of {function} must be an array of objects"))),
    }))
}

fn field(c: Call) -> Result<Value> {
    let name = c.text(1);
    let member = match &c.values[0] {
        Value::Json(text) => written::as_json(written::member(text, name)?)?,
        _ => decoded::as_jsonb(c.jsonb(0).root().member(name)),
    };
    match (c.result.element(), kind(&member)) {
        (None, _) | (_, Kind::Null | Kind::String) => convert(c, &member, c.result),
        (Some(ty), Kind::Array) => {
            let elements = elements(&member)?;
            if elements.first().is_some_and(|first| kind(first) == Kind::Array) {
                return Err(Error::unsupported("an array of more than one dimension"));
            }
            let values = elements.iter().map(|element| convert(c, element, ty));
            Value::array(ty.unmodified(), values.collect::<Result<_>>()?)
        }
        _ => Err(Error::new(SqlState::INVALID_TEXT_REPRESENTATION, "expected JSON array")
            .with_hint(format!("See the value of key \"{name}\"."))),
    }
}

fn convert(c: Call, part: &Value, ty: Type) -> Result<Value> {
    let zone = &c.context.zone;
    let mut text = part.to_text(zone);
    match kind(part) {
        Kind::Null => return Ok(Value::Null),
        Kind::String if matches!(ty, Json | Jsonb) => {
            let string = std::mem::take(&mut text);
            write_string(&unescape(&string)?, |part| text.push_str(part));
        }
        Kind::String => text = unescape(&text)?.into_owned(),
        _ => {}
    }
    Value::parse(&text, ty, zone)
}
