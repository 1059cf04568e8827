//! Making and testing records. No call resolves to these: the binder picks them.

use crescando_storage::{Result, Type, Value};

use super::definition::{Call, Definition, function};

pub(super) static CONSTRUCTOR: Definition =
    function("row", &[Type::Record], Type::Record, construct).variadic(0);
pub(super) static OF_SET: Definition = function("row", &[Type::Record], Type::Record, |c| {
    if c.values[1].is_null() { Ok(Value::Null) } else { construct(c) }
})
.variadic(1);
pub(super) static FIELD: Definition =
    function("field", &[Type::Record, Type::Int4], Type::Text, |c| {
        Ok(c.values[0].as_record().map_or(Value::Null, |row| row.values[c.int(1) as usize].clone()))
    });
pub(super) static IS_NULL: Definition =
    function("row_is_null", &[Type::Record], Type::Bool, |c| Ok(all_fields(c, true)))
        .called_on_null();
pub(super) static IS_NOT_NULL: Definition =
    function("row_is_not_null", &[Type::Record], Type::Bool, |c| Ok(all_fields(c, false)))
        .called_on_null();

fn construct(call: Call) -> Result<Value> {
    let shape = call.values[0].as_record().expect("the first argument is a record");
    Value::record(shape.fields.clone(), call.values[1..].to_vec())
}

fn all_fields(call: Call, are_null: bool) -> Value {
    Value::Bool(match call.values[0].as_record() {
        Some(record) => record.values.iter().all(|value| value.is_null() == are_null),
        None => are_null,
    })
}
