//! Reading and assigning elements and slices. No call resolves to these: the binder picks them.

use crescando_storage::Type::Int4;
use crescando_storage::{Error, Result, SqlState, Type, Value};

use super::build::{check_size, parts};
use super::{bounds, result};
use crate::functions::Slot::{Any, AnyArray, AnyElement, Is};
use crate::functions::definition::{Call, Definition, function, polymorphic, text};

pub(in crate::functions) static SUBSCRIPT: Definition =
    polymorphic("subscript", &[AnyArray], AnyElement, element).variadic_of(Int4);
pub(in crate::functions) static BYTE_OF_NAME: Definition =
    function("subscript", &[Type::Name, Int4], Type::Letter, |call| {
        let Ok(place @ ..64) = usize::try_from(call.int(1)) else { return Ok(Value::Null) };
        text(match call.text(0).as_bytes().get(place) {
            None => String::new(),
            Some(&byte) if byte.is_ascii() => char::from(byte).into(),
            Some(byte) => format!("\\{byte:03o}"),
        })
    });
pub(in crate::functions) static SLICE: Definition =
    polymorphic("slice", &[AnyArray], AnyArray, slice).variadic_of(Int4);
pub(in crate::functions) static SET_ELEMENT: Definition =
    polymorphic("set_element", &[AnyArray, AnyElement, Is(Int4)], AnyArray, set_element)
        .called_on_null();
pub(in crate::functions) static SET_SLICE: Definition =
    polymorphic("set_slice", &[AnyArray, AnyArray, Any, Any], AnyArray, set_slice).called_on_null();

fn element(call: Call) -> Result<Value> {
    let (array, [_, Value::Int4(subscript)]) = (call.array(0), call.values) else {
        return Ok(Value::Null);
    };
    let index = usize::try_from(i64::from(*subscript) - i64::from(array.lower)).ok();
    Ok(index.and_then(|index| array.values.get(index)).cloned().unwrap_or(Value::Null))
}

/// The part of the range that the array has, with subscripts from 1.
fn slice(call: Call) -> Result<Value> {
    if call.values.iter().any(Value::is_null) {
        return Ok(Value::Null);
    }
    let array = call.array(0);
    let (lower, upper) = bounds(array);
    let (first, last) = (call.int(1).max(lower), call.int(2).min(upper));
    let values = match first <= last && !call.has(3) {
        true => &array.values[(first - lower) as usize..=(last - lower) as usize],
        false => &[],
    };
    result(call, 1, values.to_vec())
}

fn set_element(call: Call) -> Result<Value> {
    check_subscripts(call)?;
    overwrite(call, call.int(2), &call.values[1..2])
}

fn set_slice(call: Call) -> Result<Value> {
    check_subscripts(call)?;
    let (lower, old) = parts(&call.values[0]);
    let Some(source) = call.values[1].as_array() else { return result(call, lower, old.to_vec()) };
    let error = |message| Error::new(SqlState::ARRAY_SUBSCRIPT_ERROR, message);
    let (first, last) = match (call.values[2].as_i64(), call.values[3].as_i64()) {
        (Some(first), Some(last)) => (first, last),
        _ if old.is_empty() => {
            return Err(error("array slice subscript must provide both boundaries").with_detail(
                "When assigning to a slice of an empty array value, slice boundaries must be \
                 fully specified.",
            ));
        }
        (first, last) => {
            let (lower, upper) = bounds(call.array(0));
            (first.unwrap_or(lower), last.unwrap_or(upper))
        }
    };
    if first > last && !old.is_empty() {
        return Err(error("upper bound cannot be less than lower bound"));
    }
    let new = source.values.get(..check_size(last - first + 1)?);
    overwrite(call, first, new.ok_or_else(|| error("source array too small"))?)
}

fn check_subscripts(call: Call) -> Result<()> {
    if call.values[2..].iter().any(Value::is_null) {
        let message = "array subscript in assignment must not be null";
        return Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, message));
    }
    Ok(())
}

/// The array with `new` from the subscript `first` on. It grows to reach them, with NULLs in any gap.
fn overwrite(call: Call, first: i64, new: &[Value]) -> Result<Value> {
    let (lower, old) = parts(&call.values[0]);
    let lower = if old.is_empty() { first } else { lower.into() };
    let start = lower.min(first);
    let end = (lower + old.len() as i64).max(first + new.len() as i64);
    let mut values = vec![Value::Null; check_size(end - start)?];
    for (from, part) in [(lower, old), (first, new)] {
        values[(from - start) as usize..][..part.len()].clone_from_slice(part);
    }
    result(call, start as i32, values)
}
