//! The statements on what a session keeps by name: prepared statements and cursors.

use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use sqlparser::ast::{DataType, Expr};
use sqlparser::tokenizer::Token;

use super::keywords::starts_query;
use super::reader::Reader;
use super::{Parsed, Syntax, unquoted};
use crate::{CursorOptions, Direction, SessionStatement};

/// What follows `PREPARE name`.
#[derive(Debug)]
pub struct Preparation {
    pub statement: Arc<Parsed>,
    pub(crate) types: Vec<DataType>,
}

/// What follows `EXECUTE name`.
#[derive(Debug)]
pub struct Arguments(pub(crate) Vec<Expr>);

/// `None`, with nothing taken, if the statement is of another kind.
pub fn statement(reader: &mut Reader) -> Option<Result<Syntax>> {
    let rest: fn(&mut Reader) -> Result<Syntax> = match reader.peek_word() {
        "prepare" => prepare,
        "execute" => execute,
        "declare" => declare,
        "fetch" => |reader| fetch(reader, false),
        "move" => |reader| fetch(reader, true),
        "close" => |reader| {
            let name = (!reader.take_words("all")).then(|| reader.name()).transpose()?;
            Ok(Syntax::Session(SessionStatement::Close { name: name.map(|name| name.value) }))
        },
        _ => return None,
    };
    reader.advance();
    Some(rest(reader))
}

fn optional_list<T>(
    reader: &mut Reader,
    item: impl FnMut(&mut Reader) -> Result<T>,
) -> Result<Vec<T>> {
    if reader.take(&Token::LParen) { reader.closed_list(item) } else { Ok(Vec::new()) }
}

fn prepare(reader: &mut Reader) -> Result<Syntax> {
    let (name, types) = (reader.name()?.value, optional_list(reader, |reader| reader.data_type())?);
    reader.expect_word("as")?;
    if !starts_query(reader.peek_word()) && *reader.peek() != Token::LParen {
        return Err(reader.unexpected());
    }
    let statement =
        Parsed { syntax: Syntax::Query(reader.query()?), notices: Vec::new(), depth: reader.depth };
    Ok(Syntax::Prepare(name, Preparation { statement: Arc::new(statement), types }))
}

fn execute(reader: &mut Reader) -> Result<Syntax> {
    let name = reader.name()?.value;
    Ok(Syntax::Execute(name, Arguments(optional_list(reader, |reader| reader.expression())?)))
}

fn declare(reader: &mut Reader) -> Result<Syntax> {
    let name = reader.name()?.value;
    let mut options = CursorOptions { name, is_binary: false, may_scroll: false, is_held: false };
    while !reader.take_words("cursor") {
        if reader.take_words("binary") {
            options.is_binary = true;
        } else if reader.take_words("scroll") {
            options.may_scroll = true;
        } else if !["no scroll", "insensitive", "asensitive"]
            .iter()
            .any(|words| reader.take_words(words))
        {
            return Err(reader.unexpected());
        }
    }
    options.is_held = !reader.take_words("without hold") && reader.take_words("with hold");
    reader.expect_word("for")?;
    if matches!(reader.peek_word(), "insert" | "update" | "delete") {
        return Err(reader.unexpected());
    }
    Ok(Syntax::Declare { query: reader.query()?, options })
}

fn count(reader: &mut Reader) -> Result<Option<i64>> {
    if !matches!(reader.peek(), Token::Number(..) | Token::Minus | Token::Plus) {
        return Ok(None);
    }
    let count = reader.setting()?;
    let invalid =
        |_| Error::new(SqlState::SYNTAX_ERROR, format!("syntax error at or near \"{count}\""));
    count.parse::<i32>().map(|count| Some(count.into())).map_err(invalid)
}

fn fetch(reader: &mut Reader, is_move: bool) -> Result<Syntax> {
    // A word of direction is the cursor's name if nothing follows it.
    let is_name = matches!(reader.peek_ahead(1), Token::EOF | Token::SemiColon);
    let word = if is_name { String::new() } else { unquoted(reader.peek()).to_owned() };
    if ["next", "prior", "first", "last", "absolute", "relative", "forward", "backward"]
        .contains(&&*word)
    {
        reader.advance();
    }
    let direction = match word.as_str() {
        "next" => Direction::Rows(1),
        "prior" => Direction::Rows(-1),
        "first" => Direction::Absolute(1),
        "last" => Direction::Absolute(-1),
        "absolute" => Direction::Absolute(count(reader)?.ok_or_else(|| reader.unexpected())?),
        "relative" => Direction::Relative(count(reader)?.ok_or_else(|| reader.unexpected())?),
        _ => {
            let rows =
                if reader.take_words("all") { i64::MAX } else { count(reader)?.unwrap_or(1) };
            Direction::Rows(if word == "backward" { -rows } else { rows })
        }
    };
    let _ = reader.take_words("from") || reader.take_words("in");
    Ok(Syntax::Session(SessionStatement::Fetch { name: reader.name()?.value, direction, is_move }))
}
