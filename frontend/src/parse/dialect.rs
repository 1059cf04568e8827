//! sqlparser's PostgreSQL dialect, corrected where it parts from PostgreSQL's grammar.
//!
//! It leaves the clauses of queries and writes to sqlparser, and takes each expression whole (see
//! `expression`).

use std::any::TypeId;
use std::cell::{Cell, RefCell};

use crescando_storage::Error;
use sqlparser::ast::Expr;
use sqlparser::dialect::{Dialect, PostgreSqlDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::cursor::Cursor;
use super::keywords::{is_reserved, needs_as};
use super::shorthand::FETCH_CLAUSE;

const STOCK: PostgreSqlDialect = PostgreSqlDialect {};

/// Holds the state of parsing one statement.
#[derive(Debug, Default)]
pub struct Grammar {
    /// The index of the furthest token at which an operand or operator was looked for. sqlparser
    /// backtracks, so its last complaint can lie before the real fault.
    pub furthest: Cell<usize>,
    /// Why parsing was given up, if not for a plain syntax error.
    pub failure: RefCell<Option<Error>>,
    /// How many expressions enclose the next token.
    pub depth: Cell<usize>,
}

impl Grammar {
    /// Ends the parse with `error`, by the one kind of error after which sqlparser never retries.
    pub fn fail<T>(&self, error: Error) -> Result<T, ParserError> {
        self.failure.replace(Some(error));
        Err(ParserError::RecursionLimitExceeded)
    }

    pub fn reach(&self, parser: &Parser) {
        self.furthest.set(self.furthest.get().max(parser.index()));
    }

    fn expression(&self, parser: &mut Parser) -> Result<Expr, ParserError> {
        // sqlparser reads the arguments of a function in `FROM` itself.
        let may_be_argument =
            matches!(parser.get_current_token().token, Token::LParen | Token::Comma);
        let mut cursor = Cursor { grammar: self, parser };
        let expr = match cursor.take(&FETCH_CLAUSE) {
            true => cursor.fetch_count()?,
            false if cursor.is_after_group_by() => cursor.group_by()?,
            false if may_be_argument => cursor.argument()?,
            false => cursor.expression()?,
        };
        self.reach(cursor.parser);
        // sqlparser would go on with these.
        match cursor.peek(0) {
            Token::Period | Token::LBracket => cursor.unexpected(),
            _ => Ok(expr),
        }
    }
}

impl Dialect for Grammar {
    fn dialect(&self) -> TypeId {
        STOCK.dialect()
    }

    fn is_identifier_start(&self, character: char) -> bool {
        STOCK.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        STOCK.is_identifier_part(character)
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        STOCK.prec_value(precedence)
    }

    fn get_next_precedence(&self, _: &Parser) -> Option<Result<u8, ParserError>> {
        Some(Ok(self.prec_unknown()))
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
        Some(self.expression(parser))
    }

    fn is_column_alias(&self, keyword: &Keyword, _: &mut Parser) -> bool {
        !needs_as(*keyword)
    }

    fn is_table_alias(&self, keyword: &Keyword, _: &mut Parser) -> bool {
        !is_reserved(*keyword) && !matches!(keyword, Keyword::SET | Keyword::VALUES)
    }

    fn is_table_factor_alias(
        &self,
        explicit: bool,
        keyword: &Keyword,
        parser: &mut Parser,
    ) -> bool {
        if explicit { !is_reserved(*keyword) } else { self.is_table_alias(keyword, parser) }
    }

    fn is_identifier_generating_function_name(
        &self,
        name: &sqlparser::ast::Ident,
        _: &[sqlparser::ast::ObjectNamePart],
    ) -> bool {
        super::target::is_marker(name)
    }

    fn supports_filter_during_aggregation(&self) -> bool {
        true
    }

    fn supports_empty_projections(&self) -> bool {
        true
    }

    fn supports_order_by_using_operator(&self) -> bool {
        true
    }

    fn supports_left_associative_joins_without_parens(&self) -> bool {
        false
    }

    fn supports_array_typedef_with_brackets(&self) -> bool {
        true
    }

    fn supports_interval_options(&self) -> bool {
        true
    }

    fn supports_insert_table_alias(&self) -> bool {
        true
    }

    fn supports_named_fn_args_with_rarrow_operator(&self) -> bool {
        false
    }
}
