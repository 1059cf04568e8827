//! `CREATE TABLE`, `CREATE TABLE AS` and `SELECT INTO`.

use crescando_storage::{Error, Result, SqlState};
use sqlparser::ast::{Expr, ObjectName, Query, SelectInto, SetExpr};
use sqlparser::tokenizer::Token;

use super::parameters::{self, Owner};
use super::{CreateTableAs, NewTable, Partitioning, TableChange, column, refuse_any};
use crate::parse::keywords::starts_query;
use crate::parse::reader::Reader;
use crate::parse::{Syntax, unquoted};

impl NewTable {
    fn new(name: ObjectName, temporary: bool) -> Self {
        let partitioning = Partitioning::default();
        Self { name, temporary, if_not_exists: false, drops_at_commit: false, partitioning }
    }
}

/// Takes the words up to `TABLE` if they are there, and tells whether the table is temporary. An
/// unlogged table is logged like any other, which keeps every promise that `UNLOGGED` makes.
pub fn start(reader: &mut Reader) -> Option<bool> {
    const FORMS: [(&str, bool); 8] = [
        ("create table", false),
        ("create unlogged table", false),
        ("create temp table", true),
        ("create temporary table", true),
        ("create local temp table", true),
        ("create local temporary table", true),
        ("create global temp table", true),
        ("create global temporary table", true),
    ];
    FORMS.iter().find(|(words, _)| reader.take_words(words)).map(|(_, temporary)| *temporary)
}

pub fn table(reader: &mut Reader, temporary: bool) -> Result<Syntax> {
    let if_not_exists = reader.take_words("if not exists");
    let name = reader.qualified_name()?;
    let mut table = NewTable { if_not_exists, ..NewTable::new(name, temporary) };
    refuse_any(reader, &[("of", "a typed table"), ("partition of", "a partitioned table")])?;
    let has_list = reader.take(&Token::LParen);
    // Only `CREATE TABLE AS` has columns without types.
    let has_types = *reader.peek() == Token::RParen
        || !matches!(reader.peek_ahead(1), Token::Comma | Token::RParen);
    if has_list && has_types {
        let is_empty = reader.take(&Token::RParen);
        let elements = if is_empty { Vec::new() } else { reader.closed_list(column::element)? };
        options(reader, &mut table)?;
        return Ok(Syntax::ChangeTables(TableChange::Create { table, elements }.into()));
    }

    let column_names = if has_list { reader.closed_list(Reader::name)? } else { Vec::new() };
    options(reader, &mut table)?;
    reader.expect_word("as")?;
    refuse_any(reader, &[("execute", "CREATE TABLE AS EXECUTE")])?;
    let first = unquoted(reader.peek());
    let is_query = starts_query(first) && !matches!(first, "insert" | "update" | "delete");
    if !is_query && *reader.peek() != Token::LParen {
        return Err(reader.unexpected());
    }
    let query = reader.query()?;
    let with_data = reader.take_words("with data") || !reader.take_words("with no data");
    Ok(Syntax::CreateTableAs(CreateTableAs { table, column_names, query, with_data }))
}

fn options(reader: &mut Reader, table: &mut NewTable) -> Result<()> {
    refuse_any(
        reader,
        &[("inherits", "table inheritance"), ("partition by", "a partitioned table")],
    )?;
    if reader.take_words("using") {
        let method = reader.name()?.value;
        if method != "heap" {
            return Err(parameters::no_access_method(&method));
        }
    }
    if !reader.take_words("without oids") {
        table.partitioning = parameters::with(reader, Owner::Table)?;
    }
    if reader.take_words("on commit") {
        if !table.temporary {
            return Err(Error::new(
                SqlState::INVALID_TABLE_DEFINITION,
                "ON COMMIT can only be used on temporary tables",
            ));
        }
        refuse_any(reader, &[("delete rows", "ON COMMIT DELETE ROWS")])?;
        table.drops_at_commit = reader.take_words("drop");
        if !table.drops_at_commit {
            reader.expect_word("preserve rows")?;
        }
    }
    if reader.take_words("tablespace") {
        parameters::tablespace(reader)?;
    }
    Ok(())
}

/// A query as a statement, which makes a table if its first `SELECT` has an `INTO`.
pub fn select_into(mut query: Box<Query>) -> Result<Syntax> {
    let mut body = &mut *query.body;
    let into = loop {
        body = match body {
            SetExpr::Select(select) => break select.into.take(),
            SetExpr::Query(inner) => &mut inner.body,
            SetExpr::SetOperation { left, .. } => left,
            _ => break None,
        };
    };
    let Some(SelectInto { temporary, unlogged: _, table: _, targets }) = into else {
        return Ok(Syntax::Query(query));
    };
    let name = match &targets[..] {
        [Expr::Identifier(name)] => ObjectName::from(vec![name.clone()]),
        [Expr::CompoundIdentifier(parts)] => ObjectName::from(parts.clone()),
        _ => return Err(Error::new(SqlState::SYNTAX_ERROR, "syntax error in INTO")),
    };
    let table = NewTable::new(name, temporary);
    Ok(Syntax::CreateTableAs(CreateTableAs {
        table,
        column_names: Vec::new(),
        query,
        with_data: true,
    }))
}
