//! The Arrow form of each type, in which all results travel.
//!
//! Dates and times are plain integers from PostgreSQL's epoch, because Arrow's own types cannot hold
//! the whole range or the infinities. Numerics, intervals, arrays and all else that is stored as
//! bytes is `Binary` in its stored form, which keeps each numeric's scale, and NaN. An Arrow array
//! therefore does not tell its SQL type: that travels beside the batches.

use std::cell::RefCell;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type, Int16Type, Int32Type, Int64Type};
use arrow_array::{
    Array, ArrayRef, BinaryArray, BooleanArray, PrimitiveArray, RecordBatch, RecordBatchOptions,
    StringArray,
};
use arrow_buffer::{Buffer, NullBuffer, NullBufferBuilder, OffsetBuffer};
use arrow_schema::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};

use super::stored::{Datum, float_from_stored, float_to_stored, padding};
use super::{Type, Value};

impl Type {
    pub fn arrow_type(self) -> DataType {
        match self {
            Type::Bool => DataType::Boolean,
            Type::Int2 => DataType::Int16,
            Type::Int4 | Type::Date => DataType::Int32,
            Type::Int8
            | Type::Time(_)
            | Type::Timestamp(_)
            | Type::TimestampTz(_)
            | Type::Oid
            | Type::RegType
            | Type::Reg(_) => DataType::Int64,
            Type::Float4 => DataType::Float32,
            Type::Float8 => DataType::Float64,
            Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Name | Type::Letter => {
                DataType::Utf8
            }
            Type::Numeric(_)
            | Type::Bytea
            | Type::Interval(_)
            | Type::Uuid
            | Type::TimeTz(_)
            | Type::Json
            | Type::Jsonb
            | Type::Array(_)
            | Type::Record => DataType::Binary,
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
    let schema = arrow_schema(columns.iter().map(|column| column.data_type().clone()));
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    RecordBatch::try_new_with_options(schema, columns, &options)
        .expect("columns have the batch's length")
}

/// The schema that [`record_batch`] gives columns of these forms.
pub(crate) fn arrow_schema(forms: impl ExactSizeIterator<Item = DataType>) -> SchemaRef {
    thread_local! {
        /// By position, a field for each Arrow form that has been there. It spares two allocations a column.
        static FIELDS: RefCell<Vec<Vec<FieldRef>>> = const { RefCell::new(Vec::new()) };
    }
    FIELDS.with_borrow_mut(|known| {
        known.resize_with(known.len().max(forms.len()), Vec::new);
        let field = |(index, (form, known)): (usize, (DataType, &mut Vec<FieldRef>))| {
            let place = known.iter().position(|field| *field.data_type() == form);
            let place = place.unwrap_or_else(|| {
                known.push(Arc::new(Field::new(index.to_string(), form, true)));
                known.len() - 1
            });
            known[place].clone()
        };
        Arc::new(Schema::new(forms.zip(known).enumerate().map(field).collect::<Fields>()))
    })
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
    Binary(&'a BinaryArray),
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

    /// The value's stored form.
    #[inline]
    pub(crate) fn datum(&self, row: usize) -> Datum<'a> {
        match self.values {
            _ if self.is_null(row) => Datum::Null,
            Values::Bool(values) => Datum::Int(values.value(row).into()),
            Values::Int16(values) => Datum::Int(values[row].into()),
            Values::Int32(values) => Datum::Int(values[row].into()),
            Values::Int64(values) => Datum::Int(values[row]),
            Values::Float32(values) => Datum::Int(float_to_stored(values[row].into())),
            Values::Float64(values) => Datum::Int(float_to_stored(values[row])),
            Values::Text(values) if matches!(self.ty, Type::Char(_)) => {
                Datum::Bytes(values.value(row).trim_end_matches(' ').as_bytes())
            }
            Values::Text(values) => Datum::Bytes(values.value(row).as_bytes()),
            Values::Binary(values) => Datum::Bytes(values.value(row)),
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

/// Builds an array in a type's Arrow form. Most results have a few rows and many columns, so it is
/// made of plain vectors: Arrow's own builders cost more to start and to finish than to fill.
pub struct ArrayBuilder {
    ty: Type,
    nulls: NullBufferBuilder,
    values: Builder,
}

enum Builder {
    Bool(Vec<bool>),
    Int16(Vec<i16>),
    Int32(Vec<i32>),
    Int64(Vec<i64>),
    Float32(Vec<f32>),
    Float64(Vec<f64>),
    /// Offsets and bytes. Text too, which is checked for UTF-8 once, at the end.
    Bytes(Vec<i32>, Vec<u8>),
}

impl ArrayBuilder {
    pub fn new(ty: Type, capacity: usize) -> Self {
        let values = match ty.arrow_type() {
            DataType::Boolean => Builder::Bool(Vec::with_capacity(capacity)),
            DataType::Int16 => Builder::Int16(Vec::with_capacity(capacity)),
            DataType::Int32 => Builder::Int32(Vec::with_capacity(capacity)),
            DataType::Int64 => Builder::Int64(Vec::with_capacity(capacity)),
            DataType::Float32 => Builder::Float32(Vec::with_capacity(capacity)),
            DataType::Float64 => Builder::Float64(Vec::with_capacity(capacity)),
            _ => {
                let mut offsets = Vec::with_capacity(capacity + 1);
                offsets.push(0);
                Builder::Bytes(offsets, Vec::with_capacity(capacity * 16))
            }
        };
        Self { ty, nulls: NullBufferBuilder::new(capacity), values }
    }

    pub fn push(&mut self, value: &Value) {
        assert!(value.is_stored_like(self.ty), "{value:?} is not of type {:?}", self.ty);
        match value {
            // The stored form drops the padding, which a `char` of no declared length keeps.
            Value::Char(text) => self.push_datum(Datum::Bytes(text.as_bytes())),
            _ => value.with_datum(|datum| self.push_datum(datum)),
        }
    }

    #[inline]
    pub(crate) fn push_datum(&mut self, datum: Datum<'_>) {
        self.nulls.append(!matches!(datum, Datum::Null));
        let int = if let Datum::Int(int) = datum { int } else { 0 };
        match &mut self.values {
            Builder::Bool(values) => values.push(int != 0),
            Builder::Int16(values) => values.push(int as i16),
            Builder::Int32(values) => values.push(int as i32),
            Builder::Int64(values) => values.push(int),
            Builder::Float32(values) => values.push(float_from_stored(int) as f32),
            Builder::Float64(values) => values.push(float_from_stored(int)),
            Builder::Bytes(offsets, all) => {
                if let Datum::Bytes(bytes) = datum {
                    all.extend_from_slice(bytes);
                    if let Type::Char(Some(length)) = self.ty {
                        all.resize(all.len() + padding(bytes, length), b' ');
                    }
                }
                offsets.push(all.len().try_into().expect("an array's strings are under 2 GiB"));
            }
        }
    }

    pub fn finish(mut self) -> ArrayRef {
        let nulls = self.nulls.finish();
        match self.values {
            Builder::Bool(values) => Arc::new(BooleanArray::new(values.into(), nulls)),
            Builder::Int16(values) => {
                Arc::new(PrimitiveArray::<Int16Type>::new(values.into(), nulls))
            }
            Builder::Int32(values) => {
                Arc::new(PrimitiveArray::<Int32Type>::new(values.into(), nulls))
            }
            Builder::Int64(values) => {
                Arc::new(PrimitiveArray::<Int64Type>::new(values.into(), nulls))
            }
            Builder::Float32(values) => {
                Arc::new(PrimitiveArray::<Float32Type>::new(values.into(), nulls))
            }
            Builder::Float64(values) => {
                Arc::new(PrimitiveArray::<Float64Type>::new(values.into(), nulls))
            }
            Builder::Bytes(offsets, bytes) => {
                let (offsets, bytes) = (OffsetBuffer::new(offsets.into()), Buffer::from_vec(bytes));
                match self.ty.arrow_type() {
                    DataType::Utf8 => Arc::new(StringArray::new(offsets, bytes, nulls)),
                    _ => Arc::new(BinaryArray::new(offsets, bytes, nulls)),
                }
            }
        }
    }
}
