//! The Arrow form of each type, in which all results travel.
//!
//! Dates and times are plain integers from PostgreSQL's epoch, because Arrow's own types cannot hold
//! the whole range or the infinities. Numerics, intervals and UUIDs are `Binary` in their stored
//! form, which keeps each numeric's scale, and NaN. An array therefore does not tell its SQL type:
//! that travels beside the batches.

use std::sync::Arc;

use arrow_array::builder::{BinaryBuilder, BooleanBuilder, PrimitiveBuilder};
use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type, Int16Type, Int32Type, Int64Type};
use arrow_array::{Array, ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, StringArray};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, Field, Schema};

use super::stored::{Datum, float_from_stored, padding};
use super::{Type, Value};

impl Type {
    pub fn arrow_type(self) -> DataType {
        match self {
            Type::Bool => DataType::Boolean,
            Type::Int2 => DataType::Int16,
            Type::Int4 | Type::Date => DataType::Int32,
            Type::Int8 | Type::Time(_) | Type::Timestamp(_) | Type::TimestampTz(_) => {
                DataType::Int64
            }
            Type::Float4 => DataType::Float32,
            Type::Float8 => DataType::Float64,
            Type::Text | Type::Varchar(_) | Type::Char(_) => DataType::Utf8,
            Type::Numeric(_) | Type::Bytea | Type::Interval(_) | Type::Uuid => DataType::Binary,
        }
    }
}

impl Value {
    pub fn from_array(array: &dyn Array, row: usize, ty: Type) -> Value {
        ArrayReader::new(array, ty).value(row)
    }
}

/// A batch whose fields are nullable and named by position.
pub fn record_batch(columns: Vec<ArrayRef>, rows: usize) -> RecordBatch {
    let field = |(index, column): (usize, &ArrayRef)| {
        Field::new(itoa::Buffer::new().format(index), column.data_type().clone(), true)
    };
    let schema = Schema::new(columns.iter().enumerate().map(field).collect::<Vec<_>>());
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    RecordBatch::try_new_with_options(Arc::new(schema), columns, &options)
        .expect("columns have the batch's length")
}

/// Reads the values of an array that has a type's Arrow form.
pub struct ArrayReader<'a> {
    ty: Type,
    nulls: Option<&'a NullBuffer>,
    values: Values<'a>,
}

enum Values<'a> {
    Bool(&'a BooleanArray),
    Int16(&'a [i16]),
    Int32(&'a [i32]),
    Int64(&'a [i64]),
    Float32(&'a [f32]),
    Float64(&'a [f64]),
    Text(&'a StringArray),
    Binary(&'a arrow_array::BinaryArray),
}

impl<'a> ArrayReader<'a> {
    pub fn new(array: &'a dyn Array, ty: Type) -> Self {
        let values = match ty.arrow_type() {
            DataType::Boolean => Values::Bool(array.as_boolean()),
            DataType::Int16 => Values::Int16(array.as_primitive::<Int16Type>().values()),
            DataType::Int32 => Values::Int32(array.as_primitive::<Int32Type>().values()),
            DataType::Int64 => Values::Int64(array.as_primitive::<Int64Type>().values()),
            DataType::Float32 => Values::Float32(array.as_primitive::<Float32Type>().values()),
            DataType::Float64 => Values::Float64(array.as_primitive::<Float64Type>().values()),
            DataType::Utf8 => Values::Text(array.as_string()),
            _ => Values::Binary(array.as_binary()),
        };
        Self { ty, nulls: array.nulls(), values }
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.is_some_and(|nulls| nulls.is_null(row))
    }

    #[inline]
    pub fn value(&self, row: usize) -> Value {
        if self.is_null(row) {
            return Value::Null;
        }
        match self.values {
            Values::Bool(values) => Value::Bool(values.value(row)),
            Values::Int16(values) => Value::Int2(values[row]),
            Values::Int32(values) => Value::from_datum(Datum::Int(i64::from(values[row])), self.ty),
            Values::Int64(values) => Value::from_datum(Datum::Int(values[row]), self.ty),
            Values::Float32(values) => Value::Float4(values[row]),
            Values::Float64(values) => Value::Float8(values[row]),
            Values::Text(values) if matches!(self.ty, Type::Char(_)) => {
                Value::Char(values.value(row).into())
            }
            Values::Text(values) => Value::Text(values.value(row).into()),
            Values::Binary(values) => Value::from_datum(Datum::Bytes(values.value(row)), self.ty),
        }
    }

    /// The bytes of a `Utf8` or `Binary` value; `None` for NULL and for other forms.
    #[inline]
    pub fn bytes(&self, row: usize) -> Option<&'a [u8]> {
        match self.values {
            _ if self.is_null(row) => None,
            Values::Text(values) => Some(values.value(row).as_bytes()),
            Values::Binary(values) => Some(values.value(row)),
            _ => None,
        }
    }
}

/// Builds an array in a type's Arrow form.
pub struct ArrayBuilder {
    ty: Type,
    builder: Builder,
}

enum Builder {
    Bool(BooleanBuilder),
    Int16(PrimitiveBuilder<Int16Type>),
    Int32(PrimitiveBuilder<Int32Type>),
    Int64(PrimitiveBuilder<Int64Type>),
    Float32(PrimitiveBuilder<Float32Type>),
    Float64(PrimitiveBuilder<Float64Type>),
    /// Text too, which is checked for UTF-8 once, at the end.
    Bytes(BinaryBuilder),
}

impl ArrayBuilder {
    pub fn new(ty: Type, capacity: usize) -> Self {
        let builder = match ty.arrow_type() {
            DataType::Boolean => Builder::Bool(BooleanBuilder::with_capacity(capacity)),
            DataType::Int16 => Builder::Int16(PrimitiveBuilder::with_capacity(capacity)),
            DataType::Int32 => Builder::Int32(PrimitiveBuilder::with_capacity(capacity)),
            DataType::Int64 => Builder::Int64(PrimitiveBuilder::with_capacity(capacity)),
            DataType::Float32 => Builder::Float32(PrimitiveBuilder::with_capacity(capacity)),
            DataType::Float64 => Builder::Float64(PrimitiveBuilder::with_capacity(capacity)),
            _ => Builder::Bytes(BinaryBuilder::with_capacity(capacity, capacity * 16)),
        };
        Self { ty, builder }
    }

    pub fn push(&mut self, value: &Value) {
        assert!(value.is_stored_like(self.ty), "{value:?} is not of type {:?}", self.ty);
        match (value, &mut self.builder) {
            // The stored form drops the padding, which a `char` of no declared length keeps.
            (Value::Char(text), Builder::Bytes(builder)) => builder.append_value(text.as_bytes()),
            _ => value.with_datum(|datum| self.push_datum(datum)),
        }
    }

    #[inline]
    pub(crate) fn push_datum(&mut self, datum: Datum<'_>) {
        let int = if let Datum::Int(int) = datum { Some(int) } else { None };
        match &mut self.builder {
            Builder::Bool(builder) => builder.append_option(int.map(|int| int != 0)),
            Builder::Int16(builder) => builder.append_option(int.map(|int| int as i16)),
            Builder::Int32(builder) => builder.append_option(int.map(|int| int as i32)),
            Builder::Int64(builder) => builder.append_option(int),
            Builder::Float32(builder) => {
                builder.append_option(int.map(|int| float_from_stored(int) as f32))
            }
            Builder::Float64(builder) => builder.append_option(int.map(float_from_stored)),
            Builder::Bytes(builder) => match (datum, self.ty) {
                (Datum::Bytes(bytes), Type::Char(Some(length))) if padding(bytes, length) > 0 => {
                    builder.append_value([bytes, &b" ".repeat(padding(bytes, length))].concat());
                }
                (Datum::Bytes(bytes), _) => builder.append_value(bytes),
                _ => builder.append_null(),
            },
        }
    }

    pub fn finish(self) -> ArrayRef {
        match self.builder {
            Builder::Bool(mut builder) => Arc::new(builder.finish()),
            Builder::Int16(mut builder) => Arc::new(builder.finish()),
            Builder::Int32(mut builder) => Arc::new(builder.finish()),
            Builder::Int64(mut builder) => Arc::new(builder.finish()),
            Builder::Float32(mut builder) => Arc::new(builder.finish()),
            Builder::Float64(mut builder) => Arc::new(builder.finish()),
            Builder::Bytes(mut builder) if self.ty.arrow_type() == DataType::Utf8 => Arc::new(
                StringArray::try_from_binary(builder.finish()).expect("stored text is UTF-8"),
            ),
            Builder::Bytes(mut builder) => Arc::new(builder.finish()),
        }
    }
}
