//! Makes typed rows of `COPY` data, and says where in the data an error lies.

use crescando_planner::{CopyHeader, CopyOptions, Field};
use crescando_storage::{Error, Result, Value, Zone, decode_utf8};

use super::fields::Fields;
use super::lines::Lines;
use super::{Dialect, bad_format};

/// How much of a line or a value an error's context quotes.
const MAX_QUOTED_BYTES: usize = 100;

struct Column {
    field: Field,
    force_not_null: bool,
    force_null: bool,
}

/// Reads `COPY` data from pieces that may be cut at any byte.
pub struct CopyReader {
    table: String,
    columns: Vec<Column>,
    null: String,
    zone: Zone,
    /// What to do with the next line: `Absent` once any header has been passed.
    header: CopyHeader,
    lines: Lines,
    fields: Fields,
    row: Vec<Value>,
}

impl CopyReader {
    pub fn new(table: &str, columns: &[Field], options: &CopyOptions, zone: Zone) -> Self {
        let dialect = Dialect::of(options);
        let column = |(index, field): (usize, &Field)| Column {
            field: field.clone(),
            force_not_null: options.force_not_null[index],
            force_null: options.force_null[index],
        };
        Self {
            table: table.to_owned(),
            columns: columns.iter().enumerate().map(column).collect(),
            null: options.null.clone(),
            zone,
            header: options.header,
            lines: Lines::new(dialect),
            fields: Fields::new(dialect, options.delimiter, options.null.clone(), columns.len()),
            row: Vec::with_capacity(columns.len()),
        }
    }

    /// Adds a piece of data. Take the rows that it completes before adding the next.
    pub fn push(&mut self, piece: &[u8]) {
        self.lines.push(piece);
    }

    /// Says that there is no more data, which may complete one more row.
    pub fn close(&mut self) {
        self.lines.close();
    }

    /// The next whole row, if there is one yet. After an error the reader is of no further use.
    pub fn next_row(&mut self) -> Result<Option<&[Value]>> {
        if self.header != CopyHeader::Absent && !self.read_header()? {
            return Ok(None);
        }
        if !self.lines.advance().map_err(|error| self.locate(error))? {
            return Ok(None);
        }
        let number = self.lines.number();
        let line = decode_utf8(self.lines.line()).map_err(|error| self.locate(error))?;
        let in_line = |error: Error| {
            error.with_context(format!("COPY {}, line {number}: {}", self.table, quote(line)))
        };

        let count = self.fields.split(line).map_err(in_line)?;
        if count > self.columns.len() {
            return Err(in_line(bad_format("extra data after last expected column")));
        }
        self.row.clear();
        for (Column { field, force_not_null, force_null }, text) in
            self.columns.iter().zip(self.fields.iter(line))
        {
            let text = match text {
                None if *force_not_null => Some(self.null.as_str()),
                Some(text) if *force_null && text == self.null => None,
                text => text,
            };
            self.row.push(match text {
                None => Value::Null,
                Some(text) => Value::parse(text, field.ty, &self.zone).map_err(|error| {
                    let (table, column) = (&self.table, &field.name);
                    error.with_context(format!(
                        "COPY {table}, line {number}, column {column}: {}",
                        quote(text)
                    ))
                })?,
            });
        }
        match self.columns.get(count) {
            Some(missing) => Err(in_line(bad_format(format!(
                "missing data for column \"{}\"",
                missing.field.name
            )))),
            None => Ok(Some(&self.row)),
        }
    }

    /// Gives an error the context of the line being read.
    pub fn locate(&self, error: Error) -> Error {
        error.with_context(format!("COPY {}, line {}", self.table, self.lines.number()))
    }

    /// Gives an error the context of the row that was taken last.
    pub fn locate_row(&self, error: Error) -> Error {
        let (number, line) = (self.lines.number(), String::from_utf8_lossy(self.lines.line()));
        error.with_context(format!("COPY {}, line {number}: {}", self.table, quote(&line)))
    }

    /// Passes the header, or returns false if it is not whole yet.
    fn read_header(&mut self) -> Result<bool> {
        // Data that ends before its header has an empty one.
        if !self.lines.advance().map_err(|error| self.locate(error))? && !self.lines.ended() {
            return Ok(false);
        }
        let line = decode_utf8(self.lines.line()).map_err(|error| self.locate(error))?;
        if std::mem::replace(&mut self.header, CopyHeader::Absent) == CopyHeader::Match {
            self.fields.split(line).and_then(|count| self.match_header(line, count)).map_err(
                |error| {
                    error.with_context(format!(
                        "COPY {}, line {}: {}",
                        self.table,
                        self.lines.number(),
                        quote(line)
                    ))
                },
            )?;
        }
        Ok(true)
    }

    fn match_header(&self, line: &str, count: usize) -> Result<()> {
        let expected = self.columns.len();
        if count != expected {
            return Err(bad_format(format!(
                "wrong number of fields in header line: got {count}, expected {expected}"
            )));
        }
        for (index, (Column { field, .. }, name)) in
            self.columns.iter().zip(self.fields.iter(line)).enumerate()
        {
            let got = match name {
                Some(name) if name == field.name => continue,
                Some(name) => format!("\"{name}\""),
                None => format!("null value (\"{}\")", self.null),
            };
            return Err(bad_format(format!(
                "column name mismatch in header line field {}: got {got}, expected \"{}\"",
                index + 1,
                field.name
            )));
        }
        Ok(())
    }
}

fn quote(text: &str) -> String {
    let shown = &text[..text.floor_char_boundary(MAX_QUOTED_BYTES)];
    format!("\"{shown}{}\"", if shown.len() < text.len() { "..." } else { "" })
}
