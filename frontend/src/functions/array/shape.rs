//! Functions that tell an array's bounds, or list its elements or subscripts.

use crescando_storage::Type::{Bool, Int4, Text};
use crescando_storage::{Result, Value};

use super::bounds;
use crate::functions::Slot::{AnyArray, AnyElement, Is};
use crate::functions::definition::{
    Call, Definition, Rows, SetDefinition, Slot, column, count, polymorphic, set_function, text,
};

const ARRAY_AND_DIMENSION: &[Slot] = &[AnyArray, Is(Int4)];

pub(super) static FUNCTIONS: &[Definition] = &[
    polymorphic("cardinality", &[AnyArray], Is(Int4), |c| count(c.array(0).values.len())),
    polymorphic("array_ndims", &[AnyArray], Is(Int4), |c| measure(c, |_, _| 1)),
    polymorphic("array_lower", ARRAY_AND_DIMENSION, Is(Int4), |c| measure(c, |lower, _| lower)),
    polymorphic("array_upper", ARRAY_AND_DIMENSION, Is(Int4), |c| measure(c, |_, upper| upper)),
    polymorphic("array_length", ARRAY_AND_DIMENSION, Is(Int4), |c| {
        measure(c, |lower, upper| upper - lower + 1)
    }),
    polymorphic("array_dims", &[AnyArray], Is(Text), |c| {
        dimension(c).map_or(Ok(Value::Null), |(lower, upper)| text(format!("[{lower}:{upper}]")))
    }),
];

pub(super) static SET_FUNCTIONS: &[SetDefinition] = &[
    set_function("unnest", &[AnyArray], &[("", AnyElement)], unnest),
    set_function("generate_subscripts", ARRAY_AND_DIMENSION, &[("", Is(Int4))], subscripts),
    set_function(
        "generate_subscripts",
        &[AnyArray, Is(Int4), Is(Bool)],
        &[("", Is(Int4))],
        subscripts,
    ),
];

/// The bounds of the dimension that the call names, or of the first, if the array has it.
fn dimension(call: Call) -> Option<(i32, i32)> {
    let (lower, upper) = bounds(call.array(0));
    (lower <= upper && (!call.has(1) || call.int(1) == 1)).then_some((lower as i32, upper as i32))
}

fn measure(call: Call, of_bounds: fn(i32, i32) -> i32) -> Result<Value> {
    Ok(dimension(call).map_or(Value::Null, |(lower, upper)| Value::Int4(of_bounds(lower, upper))))
}

fn unnest(call: Call) -> Result<Rows> {
    let array = call.values[0].clone();
    column((0..).map_while(move |index| array.as_array()?.values.get(index).cloned().map(Ok)))
}

fn subscripts(call: Call) -> Result<Rows> {
    let range = dimension(call).into_iter().flat_map(|(lower, upper)| lower..=upper);
    let subscripts = range.map(|subscript| Ok(Value::Int4(subscript)));
    if call.has(2) && call.bool(2) { column(subscripts.rev()) } else { column(subscripts) }
}
