//! Tells statements apart, and reads those that hold no expression.

use crescando_storage::{Error, Result, SqlState};
use sqlparser::tokenizer::Token;

use super::keywords::{starts_object_kind, starts_query, starts_statement};
use super::reader::Reader;
use super::{Syntax, copy, ddl, session};
use crate::ExplainOptions;

pub fn statement(reader: &mut Reader) -> Result<Syntax> {
    if at_query(reader) {
        return reader.query().and_then(ddl::select_into);
    }
    if let Some(syntax) = ddl::statement(reader)? {
        return Ok(syntax);
    }
    if let Some(statement) = session::statement(reader) {
        return statement.map(Syntax::Session);
    }
    if let Some(syntax) = super::named::statement(reader) {
        return syntax;
    }
    if let Some(syntax) = super::access::statement(reader) {
        return syntax.map(|syntax| Syntax::Object(super::ObjectSyntax::Access(syntax).into()));
    }
    if let Some(syntax) = super::object::statement(reader) {
        return syntax.map(|syntax| Syntax::Object(syntax.into()));
    }
    type Rest = fn(&mut Reader) -> Result<Syntax>;
    const STATEMENTS: &[(&str, Rest)] = &[
        ("copy", |reader| copy::copy(reader).map(Syntax::Copy)),
        ("explain", explain),
        ("lock", lock),
    ];
    match STATEMENTS.iter().find(|(words, _)| reader.take_words(words)) {
        Some((_, rest)) => rest(reader),
        None => Err(refusal(reader)),
    }
}

fn lock(reader: &mut Reader) -> Result<Syntax> {
    reader.take_words("table");
    let names = reader.list(|reader| {
        reader.take_words("only");
        reader.qualified_name()
    })?;
    if !reader.take_words("in access share mode") {
        return Err(Error::unsupported("LOCK TABLE in a mode other than ACCESS SHARE").with_hint(
            "Lock rows with SELECT ... FOR UPDATE, or use a SERIALIZABLE transaction.",
        ));
    }
    reader.take_words("nowait");
    Ok(Syntax::LockTables(names))
}

fn at_query(reader: &Reader) -> bool {
    starts_query(reader.peek_word()) || *reader.peek() == Token::LParen
}

/// The error for a statement that is not built, or for text that is no statement.
fn refusal(reader: &mut Reader) -> Error {
    let first = reader.peek_word().to_owned();
    match first.as_str() {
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
