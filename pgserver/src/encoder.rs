//! Turns the columns of an Arrow batch into rows.
//!
//! Every result leaves through here, whichever path computed it and whether it goes out as
//! `DataRow` messages or as `COPY` lines. A batch's arrays are downcast once. Each value is then
//! written straight into the outbox, and a string is copied from its array without becoming a
//! `Value`.

use arrow_array::RecordBatch;
use crescando_planner::Field;
use crescando_storage::{ArrayReader, Error, Result, SqlState, Type, Zone};

use crate::copy::{LineWriter, write_header};
use crate::outbox::Outbox;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    Binary,
}

/// The formats of a statement's parameters or columns. By default all are text.
#[derive(Clone, Default)]
pub struct Formats(Vec<i16>);

impl Formats {
    /// Takes the codes of a `Bind`: none for text, one for all, or one for each.
    pub fn new(codes: Vec<i16>) -> Result<Self> {
        match codes.iter().find(|code| !matches!(code, 0 | 1)) {
            Some(code) => Err(Error::new(
                SqlState::INVALID_PARAMETER_VALUE,
                format!("unsupported format code: {code}"),
            )),
            None => Ok(Self(codes)),
        }
    }

    pub fn all(are_binary: bool) -> Self {
        Self(if are_binary { vec![1] } else { Vec::new() })
    }

    pub fn get(&self, index: usize) -> Format {
        match self.0.get(index).or(self.0.first()) {
            Some(1) => Format::Binary,
            _ => Format::Text,
        }
    }
}

/// The message that a row becomes.
pub enum RowForm {
    DataRow(Formats),
    CopyData(Box<LineWriter>),
    /// The header goes with the first row, where some drivers look for it.
    BinaryCopyData {
        has_header: bool,
    },
}

/// Writes the values of one column of a batch.
struct Column<'a> {
    reader: ArrayReader<'a>,
    format: Format,
    /// The array holds each value just as it is sent.
    verbatim: bool,
    is_vector: bool,
}

impl Column<'_> {
    /// Appends a value, or returns false for NULL.
    #[inline]
    fn write(&self, row: usize, zone: &Zone, out: &mut Vec<u8>) -> bool {
        if self.verbatim {
            return self.reader.bytes(row).map(|bytes| out.extend_from_slice(bytes)).is_some();
        }
        let value = self.reader.value(row);
        match self.format {
            _ if value.is_null() => return false,
            Format::Text
                if self.is_vector
                    && let Some(vector) = value.as_array() =>
            {
                let parts: Vec<_> = vector.values.iter().map(|part| part.to_text(zone)).collect();
                out.extend_from_slice(parts.join(" ").as_bytes());
            }
            Format::Text => value.write_text(zone, out),
            Format::Binary => value.write_binary(out),
        }
        true
    }
}

pub struct Encoder<'a> {
    columns: Vec<Column<'a>>,
    form: &'a mut RowForm,
    zone: &'a Zone,
}

impl<'a> Encoder<'a> {
    pub fn new(
        batch: &'a RecordBatch,
        fields: &[Field],
        form: &'a mut RowForm,
        zone: &'a Zone,
    ) -> Self {
        assert_eq!(batch.num_columns(), fields.len(), "a batch has an array for each field");
        let columns =
            batch.columns().iter().zip(fields).enumerate().map(|(index, (array, field))| {
                let format = match &*form {
                    RowForm::DataRow(formats) => formats.get(index),
                    RowForm::CopyData(_) => Format::Text,
                    RowForm::BinaryCopyData { .. } => Format::Binary,
                };
                let verbatim = matches!(
                    (field.ty, format),
                    (Type::Text | Type::Varchar(_) | Type::Char(_), _)
                        | (Type::Bytea, Format::Binary)
                );
                Column {
                    reader: ArrayReader::new(array.as_ref(), field.ty),
                    format,
                    verbatim,
                    is_vector: field.ty.is_vector(),
                }
            });
        Self { columns: columns.collect(), form, zone }
    }

    pub fn encode(&mut self, row: usize, outbox: &mut Outbox) -> Result<()> {
        let Self { columns, form, zone } = self;
        let fields = |out: &mut Vec<u8>| {
            out.extend_from_slice(&(columns.len() as u16).to_be_bytes());
            for column in columns.iter() {
                out.extend_from_slice(&(-1_i32).to_be_bytes());
                let start = out.len();
                if column.write(row, zone, out) {
                    let length = (out.len() - start) as u32;
                    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
                }
            }
        };
        match form {
            RowForm::DataRow(_) => outbox.push_row(b'D', fields),
            RowForm::BinaryCopyData { has_header } => outbox.push_row(b'd', |out| {
                if !std::mem::replace(has_header, true) {
                    write_header(out);
                }
                fields(out)
            }),
            RowForm::CopyData(writer) => outbox.push_row(b'd', |out| {
                writer.row(out, |column, out| columns[column].write(row, zone, out))
            }),
        }
    }
}
