//! Arrays and records: the values that hold other values.
//!
//! Both are shared, so that a copy costs nothing. `text` and `binary` hold their wire forms, and
//! `stored` the form in which they sort. Left out: arrays of more than one dimension, and named
//! record types.

pub(super) mod binary;
pub(super) mod stored;
pub(super) mod text;

use std::cmp::Ordering;
use std::sync::Arc;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use crate::{Error, MAX_STRING_BYTES, Result, SqlState, Type, Value, Zone};

/// An array's elements and their contents together take no more than [`MAX_STRING_BYTES`].
pub const MAX_ARRAY_ELEMENTS: usize = MAX_STRING_BYTES / size_of::<Value>();

/// An array of one dimension, or an empty one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Array {
    /// Without a modifier.
    pub element: Type,
    /// The subscript of the first element, and 1 if there is none.
    pub lower: i32,
    pub values: Vec<Value>,
}

/// A row as one value. All records have one [`Type`], so each names its own fields.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Record {
    pub fields: Arc<[(CompactString, Type)]>,
    pub values: Vec<Value>,
}

impl Value {
    /// An array whose first subscript is 1.
    pub fn array(element: Type, values: Vec<Value>) -> Result<Value> {
        Value::array_from(element, 1, values)
    }

    pub fn array_from(element: Type, lower: i32, values: Vec<Value>) -> Result<Value> {
        if element.element().is_some() {
            return Err(several_dimensions());
        }
        check_size("array", &values)?;
        if lower.checked_add(values.len() as i32).is_none() {
            let message = format!("array lower bound is too large: {lower}");
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
        }
        let lower = if values.is_empty() { 1 } else { lower };
        Ok(Value::Array(Arc::new(Array { element: element.unmodified(), lower, values })))
    }

    pub fn record(fields: Arc<[(CompactString, Type)]>, values: Vec<Value>) -> Result<Value> {
        assert_eq!(fields.len(), values.len(), "a record has a value for each field");
        check_size("record", &values)?;
        Ok(Value::Record(Arc::new(Record { fields, values })))
    }

    pub fn as_array(&self) -> Option<&Array> {
        if let Value::Array(array) = self { Some(array) } else { None }
    }

    pub fn as_record(&self) -> Option<&Record> {
        if let Value::Record(record) = self { Some(record) } else { None }
    }

    /// About how many bytes the value holds besides its own. What is nested counts double at each
    /// level, because its text form doubles the quotes there. That bounds the depth as well.
    pub fn content_bytes(&self) -> usize {
        match self {
            Value::Text(text) | Value::Char(text) | Value::Json(text) => text.len(),
            Value::Bytea(bytes) => bytes.len(),
            Value::Numeric(number) if number.small().is_none() => {
                (number.exponent().unwrap_or(0).max(0) + number.scale()) as usize
            }
            Value::Jsonb(document) => document.stored().len(),
            Value::Array(array) => bytes_of(&array.values),
            Value::Record(record) => bytes_of(&record.values),
            _ => 0,
        }
    }
}

fn bytes_of(values: &[Value]) -> usize {
    let bytes = |value: &Value| match value {
        Value::Array(_) | Value::Record(_) => 2 * value.content_bytes(),
        _ => value.content_bytes(),
    };
    size_of_val(values) + values.iter().map(bytes).sum::<usize>()
}

fn check_size(kind: &str, values: &[Value]) -> Result<()> {
    if bytes_of(values) > MAX_STRING_BYTES { Err(too_large(kind)) } else { Ok(()) }
}

fn too_large(kind: &str) -> Error {
    let message = format!("{kind} size exceeds the maximum allowed ({MAX_STRING_BYTES})");
    Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message)
}

fn several_dimensions() -> Error {
    Error::unsupported("an array of more than one dimension")
}

/// Gathers the elements of an array that may be far larger than its input, as a `char(n)` can.
#[derive(Default)]
struct Elements {
    values: Vec<Value>,
    bytes: usize,
}

impl Elements {
    fn push(&mut self, value: Value) -> Result<()> {
        self.bytes += bytes_of(std::slice::from_ref(&value));
        self.values.push(value);
        if self.bytes > MAX_STRING_BYTES { Err(too_large("array")) } else { Ok(()) }
    }
}

impl Array {
    pub(super) fn compare(&self, other: &Array) -> Ordering {
        compare_lists(&self.values, &other.values).then(self.lower.cmp(&other.lower))
    }

    pub(super) fn cast(&self, element: Type, explicit: bool, zone: &Zone) -> Result<Value> {
        let mut elements = Elements::default();
        for value in &self.values {
            elements.push(value.clone().cast(element, explicit, zone)?)?;
        }
        Value::array_from(element, self.lower, elements.values)
    }
}

impl Record {
    pub(super) fn compare(&self, other: &Record) -> Ordering {
        compare_lists(&self.values, &other.values)
    }
}

impl Value {
    /// Fails if comparing two records, or arrays of them, meets fields that cannot be compared.
    /// All records have one type, so only their values can tell. As in PostgreSQL, the fields after
    /// the first that differs are not looked at.
    pub(crate) fn check_fields(&self, other: &Value, needs_order: bool) -> Result<()> {
        let mismatch = |message| Err(Error::new(SqlState::DATATYPE_MISMATCH, message));
        let (left, right, records) = match (self, other) {
            (Value::Record(a), Value::Record(b)) => (&a.values, &b.values, Some((a, b))),
            (Value::Array(a), Value::Array(b)) if a.element == Type::Record => {
                (&a.values, &b.values, None)
            }
            _ => return Ok(()),
        };
        for (index, (left, right)) in left.iter().zip(right).enumerate() {
            if let Some((a, b)) = records {
                let (ty, other) = (a.fields[index].1.unmodified(), b.fields[index].1.unmodified());
                if ty != other {
                    return mismatch(format!(
                        "cannot compare dissimilar column types {ty} and {other} at record column {}",
                        index + 1
                    ));
                }
                if !ty.is_comparable() {
                    let what =
                        if needs_order { "a comparison function" } else { "an equality operator" };
                    let message = format!("could not identify {what} for type {ty}");
                    return Err(Error::new(SqlState::UNDEFINED_FUNCTION, message));
                }
            }
            left.check_fields(right, needs_order)?;
            if left.compare(right).is_ne() {
                return Ok(());
            }
        }
        if records.is_some() && left.len() != right.len() {
            return mismatch(
                "cannot compare record types with different numbers of columns".into(),
            );
        }
        Ok(())
    }
}

/// Inside an array or a record, NULL equals NULL and follows all else.
fn compare_lists(left: &[Value], right: &[Value]) -> Ordering {
    let mut orders = left.iter().zip(right).map(|(left, right)| left.compare(right));
    orders.find(|order| order.is_ne()).unwrap_or(left.len().cmp(&right.len()))
}
