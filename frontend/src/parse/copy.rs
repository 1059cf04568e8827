//! The grammar of `COPY`. Options in the old syntax become those of the new.

use crescando_storage::{Error, Result, SqlState};
use sqlparser::ast::{Ident, ObjectName, Query};
use sqlparser::tokenizer::Token;

use super::reader::Reader;

#[derive(Debug)]
pub struct Copy {
    pub source: CopySource,
    pub is_from: bool,
    pub options: Vec<(String, CopyArgument)>,
}

#[derive(Debug)]
pub enum CopySource {
    /// No columns means all.
    Table {
        name: ObjectName,
        columns: Vec<Ident>,
    },
    Query(Box<Query>),
}

#[derive(Debug)]
pub enum CopyArgument {
    Absent,
    Text(String),
    AllColumns,
    Columns(Vec<String>),
}

impl CopyArgument {
    pub fn boolean(&self) -> Option<bool> {
        match self {
            Self::Absent => super::utility::boolean(None),
            Self::Text(text) => super::utility::boolean(Some(text)),
            Self::AllColumns | Self::Columns(_) => None,
        }
    }
}

pub fn copy(reader: &mut Reader) -> Result<Copy> {
    let mut options = Vec::new();
    let source = if reader.take(&Token::LParen) {
        let query = reader.query()?;
        reader.expect(&Token::RParen)?;
        CopySource::Query(query)
    } else {
        if reader.take_words("binary") {
            options.push(("format".to_owned(), CopyArgument::Text("binary".to_owned())));
        }
        let name = reader.qualified_name()?;
        let columns = if reader.take(&Token::LParen) {
            reader.closed_list(Reader::name)?
        } else {
            Vec::new()
        };
        CopySource::Table { name, columns }
    };
    let is_from = matches!(source, CopySource::Table { .. }) && reader.take_words("from");
    if !is_from {
        reader.expect_word("to")?;
    }
    if reader.peek_word() == "program" || matches!(reader.peek(), Token::SingleQuotedString(_)) {
        return Err(Error::new(
            SqlState::FEATURE_NOT_SUPPORTED,
            "COPY with a file or program on the server is not supported",
        )
        .with_hint("Use STDIN or STDOUT, as psql's \\copy does."));
    }
    // PostgreSQL takes either word for the client, in both directions.
    if !reader.take_words("stdin") {
        reader.expect_word("stdout")?;
    }
    if reader.take_words("using delimiters") || reader.take_words("delimiters") {
        options.push(("delimiter".to_owned(), CopyArgument::Text(reader.string()?)));
    }
    reader.take_words("with");
    if reader.take(&Token::LParen) {
        options.extend(reader.closed_list(option)?);
    } else {
        while let Some((name, argument)) = old_option(reader)? {
            options.push((name.to_owned(), argument));
        }
    }
    if reader.peek_word() == "where" && is_from {
        return Err(Error::unsupported("COPY ... WHERE"));
    }
    Ok(Copy { source, is_from, options })
}

fn option(reader: &mut Reader) -> Result<(String, CopyArgument)> {
    let name = reader.label()?.value;
    let argument = if matches!(reader.peek(), Token::Comma | Token::RParen) {
        CopyArgument::Absent
    } else if reader.take(&Token::Mul) {
        CopyArgument::AllColumns
    } else if reader.take(&Token::LParen) {
        CopyArgument::Columns(reader.closed_list(Reader::setting)?)
    } else {
        CopyArgument::Text(reader.setting()?)
    };
    Ok((name, argument))
}

fn old_option(reader: &mut Reader) -> Result<Option<(&'static str, CopyArgument)>> {
    let mut one_of =
        |words: &[&'static str]| words.iter().copied().find(|word| reader.take_words(word));
    if let Some(format) = one_of(&["csv", "binary"]) {
        return Ok(Some(("format", CopyArgument::Text(format.to_owned()))));
    }
    if let Some(name) = one_of(&["header", "freeze"]) {
        return Ok(Some((name, CopyArgument::Absent)));
    }
    if let Some(name) = one_of(&["delimiter", "null", "quote", "escape", "encoding"]) {
        reader.take_words("as");
        return Ok(Some((name, CopyArgument::Text(reader.string()?))));
    }
    let name = match one_of(&["force quote", "force not null", "force null"]) {
        None => return Ok(None),
        Some("force quote") => "force_quote",
        Some("force null") => "force_null",
        Some(_) => "force_not_null",
    };
    if name == "force_quote" && reader.take(&Token::Mul) {
        return Ok(Some((name, CopyArgument::AllColumns)));
    }
    Ok(Some((name, CopyArgument::Columns(reader.list(|reader| Ok(reader.name()?.value))?))))
}
