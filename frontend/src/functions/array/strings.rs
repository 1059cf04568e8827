//! Joining an array into a string, and splitting a string into an array or a set.

use compact_str::CompactString;
use crescando_storage::Type::Text;
use crescando_storage::{MAX_ARRAY_ELEMENTS, Result, Value};

use super::build::check_size;
use super::result;
use crate::functions::Slot::{AnyArray, Is};
use crate::functions::definition::{
    Call, Definition, Rows, SetDefinition, check_length, column, function, polymorphic,
    set_function, text,
};

pub(super) static FUNCTIONS: &[Definition] = &[
    polymorphic("array_to_string", &[AnyArray, Is(Text)], Is(Text), join).stable(),
    polymorphic("array_to_string", &[AnyArray, Is(Text), Is(Text)], Is(Text), join)
        .stable()
        .called_on_null(),
    function("string_to_array", &[Text; 2], Text.array(), to_array).called_on_null(),
    function("string_to_array", &[Text; 3], Text.array(), to_array).called_on_null(),
];

pub(super) static SET_FUNCTIONS: &[SetDefinition] = &[
    set_function("string_to_table", &[Is(Text); 2], &[("", Is(Text))], to_table).called_on_null(),
    set_function("string_to_table", &[Is(Text); 3], &[("", Is(Text))], to_table).called_on_null(),
];

/// Leaves out the NULLs, unless the call has a text for them.
fn join(call: Call) -> Result<Value> {
    let (Some(array), Some(separator)) = (call.values[0].as_array(), call.values[1].as_str())
    else {
        return Ok(Value::Null);
    };
    let null = call.values.get(2).filter(|null| !null.is_null());
    let shown =
        array.values.iter().filter_map(|value| if value.is_null() { null } else { Some(value) });
    let mut joined = String::new();
    for (index, value) in shown.enumerate() {
        let (separator, part) =
            (if index > 0 { separator } else { "" }, value.to_text(&call.context.zone));
        check_length(joined.len() + separator.len() + part.len())?;
        joined.extend([separator, &part]);
    }
    text(joined)
}

/// A NULL separator parts all characters, and an empty one none. An empty string has no fields.
fn fields(call: Call) -> impl Iterator<Item = Value> + use<> {
    let owned = |index| call.values.get(index).and_then(Value::as_str).map(CompactString::from);
    let (string, separator, null) = (owned(0).unwrap_or_default(), owned(1), owned(2));
    let mut next = (!string.is_empty()).then_some(0);
    std::iter::from_fn(move || {
        let (start, rest) = (next?, &string[next?..]);
        let cut = match separator.as_deref() {
            None => rest.char_indices().nth(1).map(|(end, _)| (end, 0)),
            Some("") => None,
            Some(separator) => rest.find(separator).map(|end| (end, separator.len())),
        };
        next = cut.map(|(end, skipped)| start + end + skipped);
        let field = cut.map_or(rest, |(end, _)| &rest[..end]);
        Some(if null.as_deref() == Some(field) { Value::Null } else { Value::Text(field.into()) })
    })
}

fn to_array(call: Call) -> Result<Value> {
    if call.values[0].is_null() {
        return Ok(Value::Null);
    }
    let values: Vec<_> = fields(call).take(MAX_ARRAY_ELEMENTS + 1).collect();
    check_size(values.len() as i64)?;
    result(call, 1, values)
}

fn to_table(call: Call) -> Result<Rows> {
    column(fields(call).map(Ok))
}
