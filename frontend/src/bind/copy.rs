//! `COPY`: what is copied, and whether its options fit together.

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Privileges, Table};

use super::table::{column_index, column_list, repeated_column};
use super::{Binder, Described, fail};
use crate::parse::{Copy, CopyArgument, CopySource};
use crate::{CopyFormat, CopyFrom, CopyHeader, CopyOptions, Field, Query, Relation, Statement};

impl<'a> Binder<'a> {
    pub(super) fn copy(&mut self, copy: &'a Copy) -> Result<Described> {
        let (source, fields, table) = match &copy.source {
            CopySource::Query(query) => match self.query_or_write(query)? {
                (statement, Some(fields)) => (statement, fields, None),
                (_, None) => return unfit("COPY query must have a RETURNING clause"),
            },
            CopySource::Table { name, columns } => {
                let table = if copy.is_from { self.table(name) } else { self.copied_table(name) }?;
                self.require(
                    table.oid,
                    if copy.is_from { Privileges::INSERT } else { Privileges::SELECT },
                )?;
                let columns = column_list(table, columns)?;
                let field = |&index: &usize| {
                    Field::new(&table.columns[index].name, table.columns[index].ty)
                };
                let fields: Vec<_> = columns.iter().map(field).collect();
                if copy.is_from {
                    let options = options(copy, &fields, Some(table))?;
                    let omitted = (0..table.columns.len()).filter(|id| !columns.contains(id));
                    let defaults = omitted
                        .map(|id| Ok((id, self.column_default(&table.columns[id])?)))
                        .collect::<Result<_>>()?;
                    let (constraints, table) = (self.constraints(table, None)?, table.clone());
                    let copy = CopyFrom { table, columns, defaults, constraints, options };
                    return Ok((Statement::CopyFrom(copy), None));
                }
                let scan = self.columns.add_table(table);
                let columns: Vec<_> = columns.iter().map(|index| scan.first + index).collect();
                columns.iter().for_each(|&column| self.columns.mark_used(column));
                (
                    Statement::Query(Query { relation: Relation::Scan(scan), columns }),
                    fields,
                    Some(&**table),
                )
            }
        };
        let options = options(copy, &fields, table)?;
        Ok((Statement::CopyTo { source: Box::new(source), options }, Some(fields)))
    }
}

const NAMES: [&str; 11] = [
    "format",
    "freeze",
    "delimiter",
    "null",
    "header",
    "quote",
    "escape",
    "force_quote",
    "force_not_null",
    "force_null",
    "encoding",
];

/// The options as written, each known and given at most once.
struct Given<'a>(&'a [(String, CopyArgument)]);

impl<'a> Given<'a> {
    fn new(options: &'a [(String, CopyArgument)]) -> Result<Self> {
        for (index, (name, _)) in options.iter().enumerate() {
            if !NAMES.contains(&name.as_str()) {
                return fail(SqlState::SYNTAX_ERROR, format!("option \"{name}\" not recognized"));
            }
            if options[..index].iter().any(|(earlier, _)| earlier == name) {
                return fail(SqlState::SYNTAX_ERROR, "conflicting or redundant options");
            }
        }
        Ok(Self(options))
    }

    fn get(&self, name: &str) -> Option<&'a CopyArgument> {
        self.0.iter().find(|(given, _)| given == name).map(|(_, argument)| argument)
    }

    fn text(&self, name: &str) -> Result<Option<&'a str>> {
        match self.get(name) {
            None => Ok(None),
            Some(CopyArgument::Text(text)) => Ok(Some(text)),
            Some(_) => fail(SqlState::SYNTAX_ERROR, format!("{name} requires a parameter")),
        }
    }

    fn byte(&self, name: &str) -> Result<Option<u8>> {
        match self.text(name)?.map(str::as_bytes) {
            None => Ok(None),
            Some(&[byte]) => Ok(Some(byte)),
            Some(_) => unfit(format!("COPY {name} must be a single one-byte character")),
        }
    }

    fn header(&self, is_from: bool) -> Result<CopyHeader> {
        match self.get("header").map(|argument| (argument, argument.boolean())) {
            None | Some((_, Some(false))) => Ok(CopyHeader::Absent),
            Some((_, Some(true))) => Ok(CopyHeader::Present),
            Some((CopyArgument::Text(text), _)) if text.eq_ignore_ascii_case("match") => {
                match is_from {
                    true => Ok(CopyHeader::Match),
                    false => unfit(format!("cannot use \"{text}\" with HEADER in COPY TO")),
                }
            }
            Some(_) => fail(SqlState::SYNTAX_ERROR, "header requires a Boolean value or \"match\""),
        }
    }

    /// A flag for each copied column, which tells whether the option `name` lists it.
    fn flags(&self, name: &str, fields: &[Field], table: Option<&Table>) -> Result<Vec<bool>> {
        let mut flags = vec![false; fields.len()];
        let columns = match self.get(name) {
            None => return Ok(flags),
            Some(CopyArgument::AllColumns) if name == "force_quote" => {
                return Ok(vec![true; fields.len()]);
            }
            Some(CopyArgument::Columns(columns)) => columns,
            Some(_) => {
                return invalid(format!(
                    "argument to option \"{name}\" must be a list of column names"
                ));
            }
        };
        for column in columns {
            let Some(index) = fields.iter().position(|field| field.name == column) else {
                let Some(table) = table else {
                    return fail(
                        SqlState::UNDEFINED_COLUMN,
                        format!("column \"{column}\" does not exist"),
                    );
                };
                column_index(table, column)?;
                let message =
                    format!("{} column \"{column}\" not referenced by COPY", name.to_uppercase());
                return fail(SqlState::INVALID_COLUMN_REFERENCE, message);
            };
            if std::mem::replace(&mut flags[index], true) {
                return Err(repeated_column(column));
            }
        }
        Ok(flags)
    }
}

fn options(copy: &Copy, fields: &[Field], table: Option<&Table>) -> Result<CopyOptions> {
    let given = Given::new(&copy.options)?;
    let format = match given.text("format")? {
        None | Some("text") => CopyFormat::Text,
        Some("csv") => CopyFormat::Csv,
        Some("binary") => CopyFormat::Binary,
        Some(other) => return invalid(format!("COPY format \"{other}\" not recognized")),
    };
    if format == CopyFormat::Binary {
        if let Some(name) = ["delimiter", "null"].into_iter().find(|name| given.get(name).is_some())
        {
            return fail(
                SqlState::SYNTAX_ERROR,
                format!("cannot specify {} in BINARY mode", name.to_uppercase()),
            );
        }
        if given.header(copy.is_from)? != CopyHeader::Absent {
            return unfit("cannot specify HEADER in BINARY mode");
        }
    }
    // FREEZE is a hint about PostgreSQL's visibility maps, with no effect on the rows.
    if given.get("freeze").is_some_and(|argument| argument.boolean().is_none()) {
        return fail(SqlState::SYNTAX_ERROR, "freeze requires a Boolean value");
    }
    if let Some(encoding) = given.text("encoding")?
        && !matches!(
            encoding.to_ascii_lowercase().replace(['-', '_'], "").as_str(),
            "utf8" | "unicode"
        )
    {
        return Err(Error::unsupported(format_args!("COPY with encoding \"{encoding}\""))
            .with_hint("Convert the data to UTF-8."));
    }
    for name in ["quote", "escape", "force_quote", "force_not_null", "force_null"] {
        let (spoken, is_for_input) = (name.replace('_', " "), name.ends_with("null"));
        if given.get(name).is_some() && format != CopyFormat::Csv {
            return unfit(format!("COPY {spoken} available only in CSV mode"));
        }
        if given.get(name).is_some() && name.starts_with("force") && is_for_input != copy.is_from {
            return unfit(format!(
                "COPY {spoken} only available using COPY {}",
                if is_for_input { "FROM" } else { "TO" }
            ));
        }
    }
    let defaults = CopyOptions::new(format, 0);
    let quote = given.byte("quote")?.unwrap_or(defaults.quote);
    let options = CopyOptions {
        format,
        delimiter: given.byte("delimiter")?.unwrap_or(defaults.delimiter),
        null: given.text("null")?.map_or(defaults.null, str::to_owned),
        header: given.header(copy.is_from)?,
        quote,
        escape: given.byte("escape")?.unwrap_or(quote),
        force_quote: given.flags("force_quote", fields, table)?,
        force_not_null: given.flags("force_not_null", fields, table)?,
        force_null: given.flags("force_null", fields, table)?,
    };
    check_unambiguous(&options)?;
    Ok(options)
}

/// Checks that data written with these options can be read back.
fn check_unambiguous(
    CopyOptions { format, delimiter, null, quote, .. }: &CopyOptions,
) -> Result<()> {
    let is_csv = *format == CopyFormat::Csv;
    if matches!(delimiter, b'\r' | b'\n') {
        invalid("COPY delimiter cannot be newline or carriage return")
    } else if null.contains(['\r', '\n']) {
        invalid("COPY null representation cannot use newline or carriage return")
    } else if !is_csv && matches!(delimiter, b'\\' | b'.' | b'a'..=b'z' | b'0'..=b'9') {
        invalid(format!("COPY delimiter cannot be \"{}\"", char::from(*delimiter)))
    } else if is_csv && delimiter == quote {
        invalid("COPY delimiter and quote must be different")
    } else if null.as_bytes().contains(delimiter) {
        unfit("COPY delimiter must not appear in the NULL specification")
    } else if is_csv && null.as_bytes().contains(quote) {
        unfit("CSV quote character must not appear in the NULL specification")
    } else {
        Ok(())
    }
}

fn invalid<T>(message: impl Into<String>) -> Result<T> {
    fail(SqlState::INVALID_PARAMETER_VALUE, message)
}

fn unfit<T>(message: impl Into<String>) -> Result<T> {
    fail(SqlState::FEATURE_NOT_SUPPORTED, message)
}
