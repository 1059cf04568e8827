//! SQL text to syntax trees.
//!
//! sqlparser parses queries, `INSERT`, `UPDATE` and `DELETE`, from our tokens and under our
//! corrections to its dialect, which reads the expressions in them. It knows only parts of PostgreSQL's utility statements, so those few
//! that are built are read here from the tokens, and the rest are refused by their first words.
//!
//! A text with a syntax error anywhere in it gives no statement at all. A refused statement fails
//! only when its turn comes.

pub(crate) mod access;
mod call;
mod copy;
mod cursor;
pub(crate) mod ddl;
mod depth;
mod dialect;
mod expression;
mod grouping;
mod keywords;
mod lexer;
mod named;
mod object;
mod reader;
mod respell;
mod select_list;
mod sequence;
mod session;
mod shorthand;
mod strings;
mod target;
mod term;
mod types;
mod utility;

pub(crate) use respell::EXCLUSION_MARK;

use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use sqlparser::ast::{Ident, Query};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

pub(crate) use copy::{Copy, CopyArgument, CopySource};
pub(crate) use lexer::near;
pub use named::{Arguments, Preparation};
pub(crate) use object::{Action, CreateView, Kind, ObjectSyntax};
pub(crate) use target::subscripted;

use crate::{ExplainOptions, SessionStatement};

/// One statement, whose names have not been looked up.
#[derive(Debug)]
pub struct Parsed {
    pub(crate) syntax: Syntax,
    pub(crate) notices: Vec<Error>,
    /// How deep it nests, up to [`crate::limits::MAX_DEPTH`].
    pub(crate) depth: usize,
}

/// An expression or a query that the catalog is to keep, with its text.
#[derive(Clone, Debug)]
pub(crate) struct Stored<T> {
    pub syntax: T,
    pub text: String,
}

impl Parsed {
    /// The statement, if it is one that needs no binding.
    pub fn session_statement(&self) -> Option<&SessionStatement> {
        if let Syntax::Session(statement) = &self.syntax { Some(statement) } else { None }
    }

    /// Whether it is a query, an `INSERT`, an `UPDATE` or a `DELETE`.
    pub fn is_query_or_write(&self) -> bool {
        matches!(self.syntax, Syntax::Query(_))
    }

    /// The name and the rest of a `PREPARE`, which is for the session to carry out.
    pub fn preparation(&self) -> Option<(&str, &Preparation)> {
        if let Syntax::Prepare(name, rest) = &self.syntax { Some((name, rest)) } else { None }
    }

    /// The same of an `EXECUTE`.
    pub fn execution(&self) -> Option<(&str, &Arguments)> {
        if let Syntax::Execute(name, rest) = &self.syntax { Some((name, rest)) } else { None }
    }

    /// What its text gave to remark on. [`crate::bind`] gives these too.
    pub fn notices(&self) -> &[Error] {
        &self.notices
    }
}

#[derive(Debug)]
pub(crate) enum Syntax {
    /// Also `INSERT`, `UPDATE` and `DELETE`, which sqlparser keeps as the body of a query.
    Query(Box<Query>),
    ChangeTables(Arc<ddl::TableChange>),
    CreateTableAs(ddl::CreateTableAs),
    Vacuum(ddl::Vacuum),
    Copy(Copy),
    Explain {
        query: Box<Query>,
        options: ExplainOptions,
    },
    Object(Arc<ObjectSyntax>),
    Session(SessionStatement),
    Prepare(String, Preparation),
    Execute(String, Arguments),
    Declare {
        query: Box<Query>,
        options: crate::CursorOptions,
    },
    LockTables(Vec<sqlparser::ast::ObjectName>),
    /// Valid in PostgreSQL, and not built. Binding gives the error.
    Refused(Error),
}

/// Parses statements parted by semicolons, and drops the empty ones. The positions in errors, here
/// and from [`crate::bind`], count from the start of `sql`.
pub fn parse(sql: &str) -> Result<Vec<Parsed>> {
    let mut lexer = lexer::Lexer::new(sql);
    let mut statements = Vec::new();
    while let Some(mut tokens) = lexer.statement()? {
        let names = select_list::take_names(&mut tokens);
        let depth = depth::check(&tokens)?;
        let tokens = respell::respell(shorthand::expand(tokens))?;
        let grammar = dialect::Grammar::default();
        let mut reader = reader::Reader::new(sql, &grammar, tokens);
        reader.depth = depth;
        let syntax = utility::statement(&mut reader)
            .and_then(|syntax| if reader.at_end() { Ok(syntax) } else { Err(reader.unexpected()) });
        let mut syntax = match syntax {
            Err(error) if error.state == SqlState::FEATURE_NOT_SUPPORTED => Syntax::Refused(error),
            syntax => syntax?,
        };
        select_list::restore_names(names, &mut syntax)?;
        statements.push(Parsed { syntax, depth, notices: std::mem::take(&mut lexer.notices) });
    }
    Ok(statements)
}

/// Parses again the text of a [`Stored`] query, and tells how deep it nests.
pub(crate) fn stored_query(text: &str) -> Result<(Box<Query>, usize)> {
    fragment(text, |reader| reader.query())
}

pub(crate) fn stored_expression(text: &str) -> Result<(sqlparser::ast::Expr, usize)> {
    fragment(text, |reader| reader.expression())
}

fn fragment<T>(text: &str, read: fn(&mut reader::Reader) -> Result<T>) -> Result<(T, usize)> {
    let tokens = lexer::Lexer::new(text).statement()?.unwrap_or_default();
    let depth = depth::check(&tokens)?;
    let grammar = dialect::Grammar::default();
    let tokens = respell::respell(shorthand::expand(tokens))?;
    let mut reader = reader::Reader::new(text, &grammar, tokens);
    let syntax = read(&mut reader)?;
    if reader.at_end() { Ok((syntax, depth)) } else { Err(reader.unexpected()) }
}

pub(crate) fn is_reserved_word(word: &str) -> bool {
    keywords::is_reserved(keywords::keyword(word))
}

/// Whether a name of a table or an alias is one that PostgreSQL's grammar allows. sqlparser also
/// takes strings and reserved words there.
pub(crate) fn is_valid_name(name: &Ident) -> bool {
    match name.quote_style {
        Some(quote) => quote == '"',
        None => !is_reserved_word(&name.value),
    }
}

fn syntax_error(message: impl Into<String>) -> Error {
    Error::new(SqlState::SYNTAX_ERROR, message)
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
