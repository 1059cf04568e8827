//! The functions that give a row for each element of an array or each member of an object.
//!
//! The rows are made at once, since together they are no larger than the document.

use crescando_storage::Type::{Json, Jsonb, Text};
use crescando_storage::json::{Kind, Node, Reader, unescape};
use crescando_storage::{Error, Result, Value};

use super::{decoded, written};
use crate::functions::Slot::{self, Is};
use crate::functions::definition::{Call, SetDefinition, column, set_function, text};
use crate::functions::{Rows, invalid_parameter};

const KEY: (&str, Slot) = ("key", Is(Text));
const AS_TEXT: (&str, Slot) = ("value", Is(Text));
const AS_JSON: (&str, Slot) = ("value", Is(Json));
const AS_JSONB: (&str, Slot) = ("value", Is(Jsonb));

pub(super) static FUNCTIONS: &[SetDefinition] = &[
    set_function("json_each", &[Is(Json)], &[KEY, AS_JSON], |c| json_each(c, written::as_json)),
    set_function("json_each_text", &[Is(Json)], &[KEY, AS_TEXT], |c| {
        json_each(c, written::as_text)
    }),
    set_function("json_array_elements", &[Is(Json)], &[AS_JSON], |c| {
        let reader = Reader::allowing_zero(c.json(0));
        json_elements(c, "json_array_elements", reader, written::as_json)
    }),
    set_function("json_array_elements_text", &[Is(Json)], &[AS_TEXT], |c| {
        json_elements(c, "json_array_elements_text", Reader::new(c.json(0)), written::as_text)
    }),
    set_function("json_object_keys", &[Is(Json)], &[("", Is(Text))], |c| {
        expect_object("json_object_keys", written::kind(c.json(0)))?;
        let members = written::items(Reader::new(c.json(0)))?.into_iter();
        all(members.filter_map(|(name, _)| name).map(|name| text(unescape(name)?)))
    }),
    set_function("jsonb_each", &[Is(Jsonb)], &[KEY, AS_JSONB], |c| {
        jsonb_each(c, "jsonb_each", decoded::as_jsonb)
    }),
    set_function("jsonb_each_text", &[Is(Jsonb)], &[KEY, AS_TEXT], |c| {
        jsonb_each(c, "jsonb_each_text", decoded::as_text)
    }),
    set_function("jsonb_array_elements", &[Is(Jsonb)], &[AS_JSONB], |c| {
        jsonb_elements(c, decoded::as_jsonb)
    }),
    set_function("jsonb_array_elements_text", &[Is(Jsonb)], &[AS_TEXT], |c| {
        jsonb_elements(c, decoded::as_text)
    }),
    set_function("jsonb_object_keys", &[Is(Jsonb)], &[("", Is(Text))], |c| {
        let root = c.jsonb(0).root();
        expect_object("jsonb_object_keys", root.kind())?;
        all(root.members().into_iter().flatten().map(|(name, _)| text(name)))
    }),
];

/// The rows of a set with one column, from values that borrow the arguments.
pub(super) fn all(values: impl Iterator<Item = Result<Value>>) -> Result<Rows> {
    column(values.collect::<Result<Vec<_>>>()?.into_iter().map(Ok))
}

fn all_pairs(pairs: impl Iterator<Item = Result<[Value; 2]>>) -> Result<Rows> {
    Ok(Box::new(pairs.collect::<Result<Vec<_>>>()?.into_iter().map(|pair| Ok(pair.into()))))
}

pub(super) fn cannot_call(function: &str, on: &str) -> Error {
    invalid_parameter(format!("cannot call {function} on {on}"))
}

pub(super) fn expect_object(function: &str, kind: Kind) -> Result<()> {
    match kind {
        Kind::Object => Ok(()),
        Kind::Array => Err(cannot_call(function, "an array")),
        _ => Err(cannot_call(function, "a scalar")),
    }
}

fn json_each(c: Call, convert: fn(Option<&str>) -> Result<Value>) -> Result<Rows> {
    match written::kind(c.json(0)) {
        Kind::Object => {
            let members = written::items(Reader::new(c.json(0)))?.into_iter();
            all_pairs(
                members.map(|(name, value)| Ok([written::as_text(name)?, convert(Some(value))?])),
            )
        }
        Kind::Array => Err(invalid_parameter("cannot deconstruct an array as an object")),
        _ => Err(invalid_parameter("cannot deconstruct a scalar")),
    }
}

fn json_elements(
    c: Call,
    function: &str,
    reader: Reader,
    convert: fn(Option<&str>) -> Result<Value>,
) -> Result<Rows> {
    match written::kind(c.json(0)) {
        Kind::Array => {
            all(written::items(reader)?.into_iter().map(|(_, item)| convert(Some(item))))
        }
        Kind::Object => Err(cannot_call(function, "a non-array")),
        _ => Err(cannot_call(function, "a scalar")),
    }
}

fn jsonb_each(c: Call, function: &str, convert: fn(Option<Node>) -> Value) -> Result<Rows> {
    let members =
        c.jsonb(0).root().members().ok_or_else(|| cannot_call(function, "a non-object"))?;
    all_pairs(members.map(|(name, value)| Ok([text(name)?, convert(Some(value))])))
}

fn jsonb_elements(c: Call, convert: fn(Option<Node>) -> Value) -> Result<Rows> {
    let root = c.jsonb(0).root();
    let elements = root.elements().ok_or_else(|| {
        let what = if root.kind().is_scalar() { "a scalar" } else { "an object" };
        invalid_parameter(format!("cannot extract elements from {what}"))
    })?;
    all(elements.map(|element| Ok(convert(Some(element)))))
}
