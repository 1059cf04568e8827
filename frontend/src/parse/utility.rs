//! Tells statements apart, and reads those that hold no expression.

use crescando_storage::{Error, Result, SqlState};
use sqlparser::ast::{DataType, Ident};
use sqlparser::tokenizer::Token;

use super::keywords::{starts_object_kind, starts_query, starts_statement};
use super::reader::Reader;
use super::{Syntax, copy};
use crate::ExplainOptions;

pub fn statement(reader: &mut Reader) -> Result<Syntax> {
    if at_query(reader) {
        return reader.query().map(Syntax::Query);
    }
    type Rest = fn(&mut Reader) -> Result<Syntax>;
    const STATEMENTS: [(&str, Rest); 10] = [
        ("create table", create_table),
        ("drop table", drop_tables),
        ("truncate", truncate),
        ("copy", |reader| copy::copy(reader).map(Syntax::Copy)),
        ("explain", explain),
        ("set", set),
        ("reset", reset),
        ("show", show),
        ("deallocate", deallocate),
        ("checkpoint", |_| Ok(Syntax::Checkpoint)),
    ];
    match STATEMENTS.iter().find(|(words, _)| reader.take_words(words)) {
        Some((_, rest)) => rest(reader),
        None => Err(refusal(reader)),
    }
}

fn at_query(reader: &Reader) -> bool {
    starts_query(reader.peek_word()) || *reader.peek() == Token::LParen
}

/// The error for a statement that is not built, or for text that is no statement.
fn refusal(reader: &mut Reader) -> Error {
    let first = reader.peek_word().to_owned();
    match first.as_str() {
        "begin" | "start" | "commit" | "end" | "rollback" | "abort" | "savepoint" | "release" => {
            no_transactions()
        }
        "create" | "drop" | "alter" => {
            reader.advance();
            let kind = reader.peek_word();
            if kind.is_empty() || (first != "alter" && !starts_object_kind(kind)) {
                return reader.unexpected();
            }
            let kind = if kind == "or" { "or replace" } else { kind };
            Error::unsupported(format!("{first} {kind}").to_uppercase())
        }
        _ if starts_statement(&first) => Error::unsupported(first.to_uppercase()),
        _ => reader.unexpected(),
    }
}

fn no_transactions() -> Error {
    Error::new(SqlState::FEATURE_NOT_SUPPORTED, "transaction blocks are not supported")
        .with_hint("Each statement commits by itself. Turn on autocommit in the client.")
}

fn create_table(reader: &mut Reader) -> Result<Syntax> {
    let if_not_exists = reader.take_words("if not exists");
    let name = reader.qualified_name()?;
    let mut columns = Vec::new();
    let has_columns = reader.take(&Token::LParen);
    if has_columns && !reader.take(&Token::RParen) {
        columns = reader.closed_list(column_definition)?;
    }
    match reader.peek_word() {
        clause @ ("as" | "of" | "partition" | "inherits" | "using" | "with" | "without" | "on"
        | "tablespace") => {
            Err(Error::unsupported(format_args!("CREATE TABLE ... {}", clause.to_uppercase())))
        }
        _ if has_columns => Ok(Syntax::CreateTable { name, columns, if_not_exists }),
        _ => Err(reader.unexpected()),
    }
}

fn column_definition(reader: &mut Reader) -> Result<(Ident, DataType)> {
    match reader.peek_word() {
        "constraint" | "primary" | "unique" | "check" | "foreign" => {
            return Err(Error::unsupported("a table constraint"));
        }
        "like" => return Err(Error::unsupported("CREATE TABLE ... LIKE")),
        _ => {}
    }
    let name = reader.name()?;
    if matches!(reader.peek(), Token::Comma | Token::RParen) {
        // Only `CREATE TABLE ... AS` has columns without types.
        let mut ahead =
            (0..).map(|ahead| reader.peek_ahead(ahead)).take_while(|token| **token != Token::EOF);
        let is_as = ahead
            .by_ref()
            .take(2 * crate::limits::MAX_TABLE_COLUMNS)
            .any(|token| token.to_string() == "as");
        return Err(if is_as {
            Error::unsupported("CREATE TABLE ... AS")
        } else {
            reader.unexpected()
        });
    }
    let data_type = reader.data_type()?;
    reader.take_words("null");
    let clause = match reader.peek_word() {
        "not" => "NOT NULL",
        "primary" => "PRIMARY KEY",
        "unique" => "UNIQUE",
        "check" => "CHECK",
        "references" => "REFERENCES",
        "constraint" => "CONSTRAINT",
        "default" => "DEFAULT",
        "generated" => "GENERATED",
        "collate" => "COLLATE",
        "compression" => "COMPRESSION",
        _ => return Ok((name, data_type)),
    };
    Err(Error::unsupported(format_args!("{clause} on a column")))
}

/// Nothing can depend on a table, so `CASCADE` and `RESTRICT` mean the same.
fn skip_drop_behaviour(reader: &mut Reader) {
    let _ = reader.take_words("cascade") || reader.take_words("restrict");
}

fn drop_tables(reader: &mut Reader) -> Result<Syntax> {
    let if_exists = reader.take_words("if exists");
    let names = reader.list(Reader::qualified_name)?;
    skip_drop_behaviour(reader);
    Ok(Syntax::DropTables { names, if_exists })
}

fn truncate(reader: &mut Reader) -> Result<Syntax> {
    reader.take_words("table");
    reader.take_words("only");
    let names = reader.list(Reader::qualified_name)?;
    // No table owns a sequence.
    let _ = reader.take_words("restart identity") || reader.take_words("continue identity");
    skip_drop_behaviour(reader);
    Ok(Syntax::Truncate { names })
}

/// An option's value as a boolean, where no value means true.
pub fn boolean(value: Option<&str>) -> Option<bool> {
    match value.map(str::to_ascii_lowercase).as_deref() {
        None | Some("true" | "on" | "1") => Some(true),
        Some("false" | "off" | "0") => Some(false),
        _ => None,
    }
}

fn explain(reader: &mut Reader) -> Result<Syntax> {
    let (mut analyze, mut verbose, mut costs, mut timing, mut summary) =
        (false, false, true, None, None);
    let syntax_error = |message: String| Error::new(SqlState::SYNTAX_ERROR, message);
    let starts_options =
        matches!(reader.peek_ahead(1), Token::Word(word) if !starts_query(&word.value));
    if starts_options && reader.take(&Token::LParen) {
        let options = reader.closed_list(|reader| {
            let name = reader.label()?.value;
            let has_value = !matches!(reader.peek(), Token::Comma | Token::RParen);
            Ok((name, has_value.then(|| reader.setting()).transpose()?))
        })?;
        for (name, value) in options {
            let flag = || {
                boolean(value.as_deref())
                    .ok_or_else(|| syntax_error(format!("{name} requires a Boolean value")))
            };
            match (name.as_str(), value.as_deref()) {
                ("analyze" | "analyse", _) => analyze = flag()?,
                ("verbose", _) => verbose = flag()?,
                ("costs", _) => costs = flag()?,
                ("timing", _) => timing = Some(flag()?),
                ("summary", _) => summary = Some(flag()?),
                ("buffers" | "wal" | "settings", _) if !flag()? => {}
                ("buffers" | "wal" | "settings", _) => {
                    return Err(Error::unsupported(format_args!(
                        "EXPLAIN option {}",
                        name.to_uppercase()
                    )));
                }
                ("format", Some("text")) => {}
                ("format", Some("json" | "xml" | "yaml")) => {
                    return Err(Error::unsupported("an EXPLAIN format other than TEXT"));
                }
                ("format", None) => {
                    return Err(syntax_error("format requires a parameter".to_owned()));
                }
                ("format", Some(other)) => {
                    let message =
                        format!("unrecognized value for EXPLAIN option \"format\": \"{other}\"");
                    return Err(Error::new(SqlState::INVALID_PARAMETER_VALUE, message));
                }
                _ => return Err(syntax_error(format!("unrecognized EXPLAIN option \"{name}\""))),
            }
        }
    } else {
        analyze = reader.take_words("analyze") || reader.take_words("analyse");
        verbose = reader.take_words("verbose");
    }
    if timing == Some(true) && !analyze {
        return Err(Error::new(
            SqlState::INVALID_PARAMETER_VALUE,
            "EXPLAIN option TIMING requires ANALYZE",
        ));
    }
    if !at_query(reader) {
        return Err(match reader.peek_word() {
            "create" | "declare" | "execute" | "merge" | "refresh" => {
                Error::unsupported("EXPLAIN of this statement")
            }
            _ => reader.unexpected(),
        });
    }
    let (timing, summary) = (timing.unwrap_or(analyze), summary.unwrap_or(analyze));
    Ok(Syntax::Explain {
        query: reader.query()?,
        options: ExplainOptions { analyze, verbose, costs, timing, summary },
    })
}

fn setting_name(reader: &mut Reader) -> Result<String> {
    const PHRASES: [(&str, &str); 3] = [
        ("time zone", "timezone"),
        ("transaction isolation level", "transaction_isolation"),
        ("session authorization", "session_authorization"),
    ];
    if let Some((_, name)) = PHRASES.iter().find(|(words, _)| reader.take_words(words)) {
        return Ok((*name).to_owned());
    }
    let mut name = reader.name()?.value;
    while reader.take(&Token::Period) {
        name.push('.');
        name.push_str(&reader.label()?.value);
    }
    Ok(name.to_ascii_lowercase())
}

fn set(reader: &mut Reader) -> Result<Syntax> {
    if reader.take_words("session authorization") || reader.take_words("role") {
        return Err(Error::unsupported("changing the role"));
    }
    if ["local", "transaction", "constraints", "session characteristics"]
        .iter()
        .any(|words| reader.take_words(words))
    {
        return Err(no_transactions());
    }
    reader.take_words("session");
    const PHRASES: [(&str, &str); 3] =
        [("time zone", "timezone"), ("names", "client_encoding"), ("schema", "search_path")];
    let phrase = PHRASES.iter().find(|(words, _)| reader.take_words(words));
    let name = match phrase {
        Some((_, name)) => (*name).to_owned(),
        None => {
            let name = setting_name(reader)?;
            if !reader.take(&Token::Eq) {
                reader.expect_word("to")?;
            }
            name
        }
    };
    let is_zone = phrase.is_some() && name == "timezone";
    if is_zone && reader.take_words("interval") {
        return Err(Error::unsupported("SET TIME ZONE INTERVAL"));
    }
    let is_default = reader.take_words("default") || (is_zone && reader.take_words("local"));
    let value = (!is_default)
        .then(|| reader.list(Reader::setting))
        .transpose()?
        .map(|values| values.join(", "));
    Ok(Syntax::Set { name, value, reset: false })
}

fn reset(reader: &mut Reader) -> Result<Syntax> {
    if reader.take_words("all") {
        return Ok(Syntax::ResetAll);
    }
    Ok(Syntax::Set { name: setting_name(reader)?, value: None, reset: true })
}

fn show(reader: &mut Reader) -> Result<Syntax> {
    Ok(if reader.take_words("all") {
        Syntax::ShowAll
    } else {
        Syntax::Show { name: setting_name(reader)? }
    })
}

fn deallocate(reader: &mut Reader) -> Result<Syntax> {
    reader.take_words("prepare");
    let name = if reader.take_words("all") { None } else { Some(reader.name()?.value) };
    Ok(Syntax::Deallocate { name })
}
