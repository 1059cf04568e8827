//! Functions that compare the elements of an array with a value or with those of another.
//!
//! The functions find a NULL when asked for one. For the operators, a NULL equals nothing.

use crescando_storage::Type::{Bool, Int4};
use crescando_storage::{Array, CompareOp, Error, Result, SqlState, Type, Value};

use super::build::check_copies;
use super::result;
use crate::functions::Slot::{AnyArray, AnyCompatible, AnyCompatibleArray, Is};
use crate::functions::definition::{Call, Definition, Slot, count, polymorphic};

const ARRAYS: &[Slot] = &[AnyArray, AnyArray];
const ARRAY_AND_VALUE: &[Slot] = &[AnyCompatibleArray, AnyCompatible];

/// Up to this length of the shorter array, comparing all pairs is cheaper than sorting.
const SHORT: usize = 16;

pub(super) static FUNCTIONS: &[Definition] = &[
    polymorphic("@>", ARRAYS, Is(Bool), |c| contains(c.array(0), c.array(1))),
    polymorphic("<@", ARRAYS, Is(Bool), |c| contains(c.array(1), c.array(0))),
    polymorphic("&&", ARRAYS, Is(Bool), overlap),
    polymorphic("arraycontains", ARRAYS, Is(Bool), |c| contains(c.array(0), c.array(1))),
    polymorphic("arraycontained", ARRAYS, Is(Bool), |c| contains(c.array(1), c.array(0))),
    polymorphic("arrayoverlap", ARRAYS, Is(Bool), overlap),
    polymorphic("array_position", ARRAY_AND_VALUE, Is(Int4), position).called_on_null(),
    polymorphic(
        "array_position",
        &[AnyCompatibleArray, AnyCompatible, Is(Int4)],
        Is(Int4),
        position,
    )
    .called_on_null(),
    polymorphic("array_positions", ARRAY_AND_VALUE, Is(Int4.array()), positions).called_on_null(),
    polymorphic("array_remove", ARRAY_AND_VALUE, AnyCompatibleArray, replace).called_on_null(),
    polymorphic(
        "array_replace",
        &[AnyCompatibleArray, AnyCompatible, AnyCompatible],
        AnyCompatibleArray,
        replace,
    )
    .called_on_null(),
    polymorphic("width_bucket", &[AnyCompatible, AnyCompatibleArray], Is(Int4), bucket),
];

/// Fails unless the elements can be compared with `others`. Records can differ in their fields, and
/// then the first of `others` stands for all.
fn require(array: &Array, others: &[Value], what: &str) -> Result<()> {
    if array.element == Type::Record
        && let Some(other) = others.iter().find(|other| !other.is_null())
    {
        return array.values.iter().try_for_each(|own| CompareOp::Eq.apply(own, other).map(drop));
    }
    if array.element.is_comparable() {
        return Ok(());
    }
    let message = format!("could not identify {what} for type {}", array.element);
    Err(Error::new(SqlState::UNDEFINED_FUNCTION, message))
}

const EQUALITY: &str = "an equality operator";

/// For each of `wanted`, whether it is among `present`.
fn membership<'a>(present: &'a Array, wanted: &'a Array) -> Result<impl Iterator<Item = bool>> {
    require(present, &wanted.values, EQUALITY)?;
    let sorted = (present.values.len().min(wanted.values.len()) > SHORT).then(|| {
        let mut sorted: Vec<_> = present.values.iter().collect();
        sorted.sort_unstable_by(|a, b| a.compare(b));
        sorted
    });
    Ok(wanted.values.iter().map(move |value| match &sorted {
        _ if value.is_null() => false,
        Some(sorted) => sorted.binary_search_by(|other| other.compare(value)).is_ok(),
        None => present.values.iter().any(|other| other.compare(value).is_eq()),
    }))
}

fn contains(outer: &Array, inner: &Array) -> Result<Value> {
    Ok(Value::Bool(membership(outer, inner)?.all(|found| found)))
}

fn overlap(call: Call) -> Result<Value> {
    Ok(Value::Bool(membership(call.array(0), call.array(1))?.any(|found| found)))
}

/// The subscripts at which the array has this value.
fn occurrences<'a>(array: &'a Array, value: &'a Value) -> Result<impl Iterator<Item = i32>> {
    if array.values.iter().any(|element| element.is_null() || !value.is_null()) {
        require(array, std::slice::from_ref(value), EQUALITY)?;
    }
    let subscripted = array.values.iter().zip(array.lower..=i32::MAX);
    Ok(subscripted.filter(|(element, _)| element.compare(value).is_eq()).map(|(_, at)| at))
}

fn position(call: Call) -> Result<Value> {
    let (Some(array), value) = (call.values[0].as_array(), &call.values[1]) else {
        return Ok(Value::Null);
    };
    let start = match call.values.get(2).map(Value::as_i64) {
        Some(None) if array.values.iter().any(|element| element.is_null() || !value.is_null()) => {
            let message = "initial position must not be null";
            return Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, message));
        }
        start => start.flatten().unwrap_or(i64::MIN),
    };
    Ok(occurrences(array, value)?
        .find(|&at| i64::from(at) >= start)
        .map_or(Value::Null, Value::Int4))
}

fn positions(call: Call) -> Result<Value> {
    let Some(array) = call.values[0].as_array() else { return Ok(Value::Null) };
    result(call, 1, occurrences(array, &call.values[1])?.map(Value::Int4).collect())
}

/// Removes the elements that it finds, if the call has nothing to put in their place.
fn replace(call: Call) -> Result<Value> {
    let Some(array) = call.values[0].as_array() else { return Ok(Value::Null) };
    if !array.values.is_empty() {
        require(array, &call.values[1..2], EQUALITY)?;
    }
    let (old, new) = (&call.values[1], call.values.get(2));
    if let Some(new) = new {
        check_copies(new, occurrences(array, old)?.count())?;
    }
    let replaced = |element| if old.compare(element).is_eq() { new } else { Some(element) };
    result(call, array.lower, array.values.iter().filter_map(replaced).cloned().collect())
}

fn bucket(call: Call) -> Result<Value> {
    let thresholds = call.array(1);
    if thresholds.values.iter().any(Value::is_null) {
        let message = "thresholds array must not contain NULLs";
        return Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, message));
    }
    require(thresholds, &call.values[..1], "a comparison function")?;
    count(thresholds.values.partition_point(|bound| bound.compare(&call.values[0]).is_le()))
}
