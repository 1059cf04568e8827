//! Functions that choose among, or count, arguments of any type.

use std::cmp::Ordering;

use crescando_storage::{Type, Value};

use super::definition::{Call, Definition, count, function};

// The binder gives these three their result type, which is that of their arguments.
pub(super) static GREATEST: Definition =
    function("greatest", &[], Type::Text, |c| Ok(extreme(c, Ordering::Greater))).variadic(1);
pub(super) static LEAST: Definition =
    function("least", &[], Type::Text, |c| Ok(extreme(c, Ordering::Less))).variadic(1);
pub(super) static NULLIF: Definition = function("nullif", &[], Type::Text, |c| {
    Ok(if c.values[0].compare(&c.values[1]).is_eq() { Value::Null } else { c.values[0].clone() })
})
.variadic(2);

pub(super) static TYPE_OF: Definition =
    function("pg_typeof", &[Type::RegType], Type::RegType, |c| Ok(c.values[0].clone())).variadic(1);

pub(super) static FUNCTIONS: &[Definition] = &[
    function("num_nulls", &[], Type::Int4, |c| {
        count(c.values.iter().filter(|v| v.is_null()).count())
    })
    .variadic(1),
    function("num_nonnulls", &[], Type::Int4, |c| {
        count(c.values.iter().filter(|v| !v.is_null()).count())
    })
    .variadic(1),
];

/// The first of the values that lie furthest in `direction`, ignoring NULLs.
fn extreme(call: Call, direction: Ordering) -> Value {
    let values = call.values.iter().filter(|value| !value.is_null());
    let best =
        values.reduce(|best, value| if value.compare(best) == direction { value } else { best });
    best.cloned().unwrap_or(Value::Null)
}

pub(super) static NULLIF_MOMENT: Definition = function("nullif", &[], Type::Date, |c| {
    let compared = match c.values[1] {
        Value::Timestamp(_) => Type::COMPARED_TIMESTAMP,
        _ => Type::COMPARED_TIMESTAMPTZ,
    };
    let value = c.values[0].clone();
    let is_equal = value.clone().cast(compared, false, &c.context.zone)? == c.values[1];
    Ok(if is_equal { Value::Null } else { value })
})
.variadic(2)
.stable();
