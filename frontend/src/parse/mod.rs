//! SQL text to syntax trees.
//!
//! sqlparser parses queries, `INSERT`, `UPDATE` and `DELETE`, from our tokens and under our
//! corrections to its dialect. It knows only parts of PostgreSQL's utility statements, so those few
//! that are built are read here from the tokens, and the rest are refused by their first words.
//!
//! A text with a syntax error or a refused statement anywhere in it gives no statement at all.

mod copy;
mod depth;
mod dialect;
mod keywords;
mod lexer;
mod prefix;
mod reader;
mod shorthand;
mod strings;
mod utility;

use crescando_storage::{Error, Result};
use sqlparser::ast::{DataType, Ident, ObjectName, Query, SetExpr};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

pub(crate) use copy::{Copy, CopyArgument, CopySource};
pub(crate) use lexer::near;

use crate::ExplainOptions;

/// One statement, whose names have not been looked up.
#[derive(Debug)]
pub struct Parsed {
    pub(crate) syntax: Syntax,
    pub(crate) notices: Vec<Error>,
}

impl Parsed {
    /// Whether this is a query, alone or inside `EXPLAIN` or `COPY`.
    pub fn is_read_only(&self) -> bool {
        match &self.syntax {
            Syntax::Query(query)
            | Syntax::Explain { query, .. }
            | Syntax::Copy(Copy { source: CopySource::Query(query), .. }) => {
                // Binding refuses a write anywhere deeper.
                !matches!(*query.body, SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_))
            }
            Syntax::Copy(copy) => !copy.is_from,
            _ => false,
        }
    }
}

#[derive(Debug)]
pub(crate) enum Syntax {
    /// Also `INSERT`, `UPDATE` and `DELETE`, which sqlparser keeps as the body of a query.
    Query(Box<Query>),
    CreateTable {
        name: ObjectName,
        columns: Vec<(Ident, DataType)>,
        if_not_exists: bool,
    },
    DropTables {
        names: Vec<ObjectName>,
        if_exists: bool,
    },
    Truncate {
        names: Vec<ObjectName>,
    },
    Copy(Copy),
    Explain {
        query: Box<Query>,
        options: ExplainOptions,
    },
    Set {
        name: String,
        value: Option<String>,
        reset: bool,
    },
    ResetAll,
    Show {
        name: String,
    },
    ShowAll,
    Deallocate {
        name: Option<String>,
    },
    Checkpoint,
}

/// Parses statements parted by semicolons, and drops the empty ones. The positions in errors, here
/// and from [`crate::bind`], count from the start of `sql`.
pub fn parse(sql: &str) -> Result<Vec<Parsed>> {
    let mut lexer = lexer::Lexer::new(sql);
    let mut statements = Vec::new();
    while let Some(tokens) = lexer.statement()? {
        depth::check(&tokens)?;
        let tokens = shorthand::expand(tokens);
        let grammar = dialect::Grammar::default();
        let mut reader = reader::Reader::new(sql, &grammar, tokens);
        let syntax = utility::statement(&mut reader)?;
        if !reader.at_end() {
            return Err(reader.unexpected());
        }
        statements.push(Parsed { syntax, notices: std::mem::take(&mut lexer.notices) });
    }
    Ok(statements)
}

/// Whether a name of a table or an alias is one that PostgreSQL's grammar allows. sqlparser also
/// takes strings and reserved words there.
pub(crate) fn is_valid_name(name: &Ident) -> bool {
    match name.quote_style {
        Some(quote) => quote == '"',
        None => !keywords::is_reserved(keywords::keyword(&name.value)),
    }
}

fn keyword_of(token: &Token) -> Keyword {
    match token {
        Token::Word(word) => word.keyword,
        _ => Keyword::NoKeyword,
    }
}

/// The text of an unquoted word, and else nothing.
fn unquoted(token: &Token) -> &str {
    match token {
        Token::Word(word) if word.quote_style.is_none() => &word.value,
        _ => "",
    }
}
