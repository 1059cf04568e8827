//! `CREATE INDEX` and `DROP INDEX`.
//!
//! An index finds rows by equality and gives them in no order, so its method, its columns'
//! directions and their operator classes change nothing.

use crescando_storage::{Error, Result, SqlState, Uniqueness};
use crescando_table::IndexRole;
use sqlparser::ast::Ident;
use sqlparser::tokenizer::Token;

use super::parameters::{self, Owner};
use super::{Key, TableChange, cascade, refuse_any, relation};
use crate::parse::reader::Reader;

/// The operator classes that differ from their type's own only in how they sort.
const PATTERN_CLASSES: [&str; 3] =
    ["text_pattern_ops", "varchar_pattern_ops", "bpchar_pattern_ops"];

const NO_NEED: &str = "No query needs an index: the shared scan answers any filter.";

pub fn create(reader: &mut Reader, is_unique: bool) -> Result<TableChange> {
    let concurrently = reader.take_words("concurrently");
    let if_not_exists = reader.take_words("if not exists");
    let name = (if_not_exists || reader.peek_word() != "on").then(|| reader.name()).transpose()?;
    reader.expect_word("on")?;
    let table = relation(reader)?;
    let is_hash = reader.take_words("using") && is_hash(&reader.name()?.value)?;
    reader.expect(&Token::LParen)?;
    let (columns, included) = (reader.closed_list(column)?, included(reader)?);
    let nulls = uniqueness(reader);
    parameters::with(reader, Owner::Index)?;
    if reader.take_words("tablespace") {
        parameters::tablespace(reader)?;
    }
    if reader.take_words("where") {
        return Err(Error::unsupported("a partial index").with_hint(NO_NEED));
    }
    let beyond_hash = [
        (is_unique, "unique indexes"),
        (!included.is_empty(), "included columns"),
        (columns.len() > 1, "multicolumn indexes"),
    ];
    if let Some((_, feature)) = beyond_hash.iter().find(|(is_used, _)| is_hash && *is_used) {
        let message = format!("access method \"hash\" does not support {feature}");
        return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
    }
    let uniqueness = if is_unique { nulls } else { Uniqueness::None };
    let key = Key { name, role: IndexRole::Index, uniqueness, columns, included };
    Ok(TableChange::CreateIndex { table, key, if_not_exists, concurrently })
}

pub fn drop(reader: &mut Reader) -> Result<TableChange> {
    let (concurrently, if_exists) =
        (reader.take_words("concurrently"), reader.take_words("if exists"));
    let names = reader.list(Reader::qualified_name)?;
    // Nothing can depend on an index, but for the constraint that it is part of.
    let cascades = cascade(reader);
    if concurrently && (cascades || names.len() > 1) {
        let feature = if cascades { "CASCADE" } else { "dropping multiple objects" };
        let message = format!("DROP INDEX CONCURRENTLY does not support {feature}");
        return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
    }
    Ok(TableChange::DropIndexes { names, if_exists, concurrently })
}

fn is_hash(method: &str) -> Result<bool> {
    match method {
        "btree" => Ok(false),
        "hash" => Ok(true),
        "gin" | "gist" | "spgist" | "brin" => {
            Err(Error::unsupported(format_args!("access method \"{method}\"")).with_hint(NO_NEED))
        }
        _ => Err(parameters::no_access_method(method)),
    }
}

fn column(reader: &mut Reader) -> Result<Ident> {
    let in_parentheses = *reader.peek() == Token::LParen && *reader.peek_ahead(2) == Token::RParen;
    if in_parentheses {
        reader.advance();
    }
    if *reader.peek() == Token::LParen
        || matches!(reader.peek_ahead(1), Token::LParen | Token::Period)
    {
        return Err(Error::unsupported("an index on an expression").with_hint(NO_NEED));
    }
    let name = reader.name()?;
    if in_parentheses {
        reader.advance();
    }
    refuse_any(reader, &[("collate", "COLLATE")])?;
    if !PATTERN_CLASSES.iter().any(|class| reader.take_words(class))
        && reader.peek_word().ends_with("_ops")
    {
        return Err(Error::unsupported(format_args!("operator class \"{}\"", reader.peek_word())));
    }
    let _ = reader.take_words("asc") || reader.take_words("desc");
    let _ = reader.take_words("nulls first") || reader.take_words("nulls last");
    Ok(name)
}

pub fn included(reader: &mut Reader) -> Result<Vec<Ident>> {
    if !reader.take_words("include") {
        return Ok(Vec::new());
    }
    reader.expect(&Token::LParen)?;
    reader.closed_list(Reader::name)
}

/// What may follow `UNIQUE`.
pub fn uniqueness(reader: &mut Reader) -> Uniqueness {
    if reader.take_words("nulls distinct") || !reader.take_words("nulls not distinct") {
        Uniqueness::NullsDistinct
    } else {
        Uniqueness::NullsNotDistinct
    }
}
