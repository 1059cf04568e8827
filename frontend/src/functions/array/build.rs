//! Functions that make an array of elements or of other arrays.

use crescando_storage::Type::Int4;
use crescando_storage::{Error, MAX_ARRAY_ELEMENTS, MAX_STRING_BYTES, Result, SqlState, Value};

use super::result;
use crate::functions::Slot::{AnyArray, AnyCompatible, AnyCompatibleArray, AnyElement, Is};
use crate::functions::definition::{Call, Definition, Slot, polymorphic};

const INTEGERS: Slot = Is(Int4.array());

pub(in crate::functions) static CONSTRUCTOR: Definition =
    polymorphic("array", &[], AnyArray, |c| result(c, 1, c.values.to_vec())).variadic(0);

pub(super) static FUNCTIONS: &[Definition] = &[
    joining("array_append", &[AnyCompatibleArray, AnyCompatible], append),
    joining("||", &[AnyCompatibleArray, AnyCompatible], append),
    joining("array_prepend", &[AnyCompatible, AnyCompatibleArray], prepend),
    joining("||", &[AnyCompatible, AnyCompatibleArray], prepend),
    joining("array_cat", &[AnyCompatibleArray, AnyCompatibleArray], concatenate),
    joining("||", &[AnyCompatibleArray, AnyCompatibleArray], concatenate),
    polymorphic("array_fill", &[AnyElement, INTEGERS], AnyArray, fill).called_on_null(),
    polymorphic("array_fill", &[AnyElement, INTEGERS, INTEGERS], AnyArray, fill).called_on_null(),
    polymorphic("trim_array", &[AnyArray, Is(Int4)], AnyArray, trim),
];

const fn joining(
    name: &'static str,
    parameters: &'static [Slot],
    body: fn(Call) -> Result<Value>,
) -> Definition {
    polymorphic(name, parameters, AnyCompatibleArray, body).called_on_null()
}

/// The first subscript and the elements, where NULL counts as an empty array.
pub(super) fn parts(array: &Value) -> (i32, &[Value]) {
    array.as_array().map_or((1, &[]), |array| (array.lower, &array.values))
}

fn append(call: Call) -> Result<Value> {
    let (lower, values) = parts(&call.values[0]);
    result(call, lower, [values, &call.values[1..]].concat())
}

fn prepend(call: Call) -> Result<Value> {
    let (lower, values) = parts(&call.values[1]);
    if lower == i32::MIN {
        return Err(crate::functions::out_of_range("integer out of range"));
    }
    result(call, lower, [&call.values[..1], values].concat())
}

fn concatenate(call: Call) -> Result<Value> {
    if call.values.iter().all(Value::is_null) {
        return Ok(Value::Null);
    }
    let ((lower, first), (second_lower, second)) = (parts(&call.values[0]), parts(&call.values[1]));
    check_size(first.len() as i64 + second.len() as i64)?;
    result(call, if first.is_empty() { second_lower } else { lower }, [first, second].concat())
}

/// Refuses an array of so many elements. Callers ask before they build it.
pub(super) fn check_size(elements: i64) -> Result<usize> {
    usize::try_from(elements)
        .ok()
        .filter(|&elements| elements <= MAX_ARRAY_ELEMENTS)
        .ok_or_else(|| too_large(MAX_ARRAY_ELEMENTS))
}

fn too_large(limit: usize) -> Error {
    let message = format!("array size exceeds the maximum allowed ({limit})");
    Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message)
}

/// Refuses `copies` of a value that would together be longer than a string may be.
pub(super) fn check_copies(value: &Value, copies: usize) -> Result<()> {
    let bytes = (size_of::<Value>() + value.content_bytes()).saturating_mul(copies);
    if bytes > MAX_STRING_BYTES { Err(too_large(MAX_STRING_BYTES)) } else { Ok(()) }
}

fn fill(call: Call) -> Result<Value> {
    let null = |message| Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, message);
    if call.values[1..].iter().any(Value::is_null) {
        return Err(null("dimension array or low bound array cannot be null"));
    }
    let integers = |index| -> Result<Vec<i64>> {
        let values = call.array(index).values.iter().map(Value::as_i64);
        values.collect::<Option<_>>().ok_or_else(|| null("dimension values cannot be null"))
    };
    let lengths = integers(1)?;
    let lowers = if call.has(2) { integers(2)? } else { vec![1; lengths.len()] };
    if lengths.len() != lowers.len() {
        return Err(Error::new(
            SqlState::ARRAY_SUBSCRIPT_ERROR,
            "wrong number of array subscripts",
        )
        .with_detail("Low bound array has different size than dimensions array."));
    }
    let lengths = lengths.into_iter().map(check_size).collect::<Result<Vec<_>>>()?;
    match lengths[..] {
        [length] => {
            check_copies(&call.values[0], length)?;
            result(call, lowers[0] as i32, vec![call.values[0].clone(); length])
        }
        _ if lengths.is_empty() || lengths.contains(&0) => result(call, 1, Vec::new()),
        _ => Err(Error::unsupported("an array of more than one dimension")),
    }
}

fn trim(call: Call) -> Result<Value> {
    let values = &call.array(0).values;
    let kept = usize::try_from(call.int(1)).ok().and_then(|cut| values.len().checked_sub(cut));
    let Some(kept) = kept else {
        let message = format!("number of elements to trim must be between 0 and {}", values.len());
        return Err(Error::new(SqlState::ARRAY_SUBSCRIPT_ERROR, message));
    };
    result(call, 1, values[..kept].to_vec())
}
