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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    BTree,
    Hash,
    Gin,
}

impl Method {
    pub fn name(self) -> &'static str {
        match self {
            Self::BTree => "btree",
            Self::Hash => "hash",
            Self::Gin => "gin",
        }
    }
}

const NO_NEED: &str = "No query needs an index: the shared scan answers any filter.";

pub fn create(reader: &mut Reader, is_unique: bool) -> Result<TableChange> {
    let concurrently = reader.take_words("concurrently");
    let if_not_exists = reader.take_words("if not exists");
    let name = (if_not_exists || reader.peek_word() != "on").then(|| reader.name()).transpose()?;
    reader.expect_word("on")?;
    let table = relation(reader)?;
    let method =
        if reader.take_words("using") { method(&reader.name()?.value)? } else { Method::BTree };
    reader.expect(&Token::LParen)?;
    let (columns, classes): (Vec<_>, _) =
        reader.closed_list(|reader| column(reader, method))?.into_iter().unzip();
    let (included, nulls) = (included(reader)?, uniqueness(reader));
    parameters::with(reader, if method == Method::Gin { Owner::GinIndex } else { Owner::Index })?;
    if reader.take_words("tablespace") {
        parameters::tablespace(reader)?;
    }
    if reader.take_words("where") {
        return Err(Error::unsupported("a partial index").with_hint(NO_NEED));
    }
    let beyond_btree = [
        (is_unique, "unique indexes"),
        (!included.is_empty(), "included columns"),
        (columns.len() > 1 && method == Method::Hash, "multicolumn indexes"),
    ];
    if method != Method::BTree
        && let Some((_, feature)) = beyond_btree.iter().find(|(is_used, _)| *is_used)
    {
        return Err(lacks(method, feature));
    }
    let uniqueness = if is_unique { nulls } else { Uniqueness::None };
    let key = Key { name, role: IndexRole::Index, uniqueness, columns, included };
    Ok(TableChange::CreateIndex { table, key, method, classes, if_not_exists, concurrently })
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

fn lacks(method: Method, feature: &str) -> Error {
    let message = format!("access method \"{}\" does not support {feature}", method.name());
    Error::new(SqlState::FEATURE_NOT_SUPPORTED, message)
}

fn method(method: &str) -> Result<Method> {
    match method {
        "btree" => Ok(Method::BTree),
        "hash" => Ok(Method::Hash),
        "gin" => Ok(Method::Gin),
        "gist" | "spgist" | "brin" => {
            Err(Error::unsupported(format_args!("access method \"{method}\"")).with_hint(NO_NEED))
        }
        _ => Err(parameters::no_access_method(method)),
    }
}

/// With its operator class.
fn column(reader: &mut Reader, method: Method) -> Result<(Ident, Option<Ident>)> {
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
    let class = reader.peek_word().ends_with("_ops").then(|| reader.name()).transpose()?;
    let has_direction = reader.take_words("asc") || reader.take_words("desc");
    let places_nulls = reader.take_words("nulls first") || reader.take_words("nulls last");
    if method == Method::Gin && (has_direction || places_nulls) {
        let options = if has_direction { "ASC/DESC options" } else { "NULLS FIRST/LAST options" };
        return Err(lacks(method, options));
    }
    Ok((name, class))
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
