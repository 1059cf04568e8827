//! The steps from which the readers of expressions are made, over sqlparser's own position.

use crescando_storage::Error;
use sqlparser::ast::{Ident, Query};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Span, Token};

use super::dialect::Grammar;
use super::keywords::is_reserved;
use super::shorthand::starts_hidden_query;
use super::{keyword_of, unquoted};
use crate::limits::{MAX_DEPTH, too_deep};

pub type Result<T> = std::result::Result<T, ParserError>;

pub struct Cursor<'c, 'p> {
    pub grammar: &'c Grammar,
    pub parser: &'c mut Parser<'p>,
}

impl Cursor<'_, '_> {
    pub fn peek(&self, ahead: usize) -> &Token {
        &self.parser.token_at(self.parser.index() + ahead).token
    }

    pub fn keyword(&self, ahead: usize) -> Keyword {
        keyword_of(self.peek(ahead))
    }

    /// That of the next token.
    pub fn span(&self) -> Span {
        self.parser.token_at(self.parser.index()).span
    }

    pub fn advance(&mut self) {
        self.parser.advance_token();
    }

    fn advance_if(&mut self, is_found: bool) -> bool {
        if is_found {
            self.advance();
        }
        is_found
    }

    pub fn take(&mut self, token: &Token) -> bool {
        self.advance_if(self.peek(0) == token)
    }

    pub fn take_keyword(&mut self, keyword: Keyword) -> bool {
        self.advance_if(self.keyword(0) == keyword)
    }

    pub fn take_word(&mut self, word: &str) -> bool {
        self.advance_if(unquoted(self.peek(0)) == word)
    }

    pub fn expect(&mut self, token: &Token) -> Result<()> {
        if self.take(token) { Ok(()) } else { self.unexpected() }
    }

    pub fn expect_keyword(&mut self, keyword: Keyword) -> Result<()> {
        if self.take_keyword(keyword) { Ok(()) } else { self.unexpected() }
    }

    pub fn expect_word(&mut self, word: &str) -> Result<()> {
        if self.take_word(word) { Ok(()) } else { self.unexpected() }
    }

    /// The error for a next token that makes no sense.
    pub fn unexpected<T>(&self) -> Result<T> {
        self.grammar.reach(self.parser);
        self.parser.expected_ref("another token", self.parser.peek_token_ref())
    }

    /// Gives up with an error at the next token.
    pub fn fail<T>(&self, error: Error) -> Result<T> {
        self.grammar.fail(error.with_position(self.span().start.column as usize))
    }

    /// Reads one level further down. This holds even where the tokens have misled `depth`.
    pub fn descend<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.grammar.depth.get();
        if depth > 3 * MAX_DEPTH {
            return self.fail(too_deep());
        }
        self.grammar.depth.set(depth + 1);
        let read = read(self);
        self.grammar.depth.set(depth);
        read
    }

    /// Any word, reserved or not.
    pub fn label(&mut self) -> Result<Ident> {
        let Token::Word(word) = self.peek(0) else { return self.unexpected() };
        let label = word.to_ident(self.span());
        self.advance();
        Ok(label)
    }

    pub fn name(&mut self) -> Result<Ident> {
        if is_reserved(self.keyword(0)) { self.unexpected() } else { self.label() }
    }

    pub fn qualified_name(&mut self) -> Result<Vec<Ident>> {
        let mut parts = vec![self.name()?];
        while self.take(&Token::Period) {
            parts.push(self.label()?);
        }
        Ok(parts)
    }

    /// One or more items, parted by commas.
    pub fn list<T>(&mut self, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take(&Token::Comma) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Reads something between parentheses.
    pub fn enclosed<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect(&Token::LParen)?;
        let inner = read(self)?;
        self.expect(&Token::RParen)?;
        Ok(inner)
    }

    /// Whether a parenthesis is next, and a query fills it.
    pub fn at_query(&self) -> bool {
        let inside = (1..).map(|ahead| self.peek(ahead)).take_while(|token| **token != Token::EOF);
        *self.peek(0) == Token::LParen
            && (matches!(self.keyword(1), Keyword::SELECT | Keyword::WITH)
                || starts_hidden_query(inside))
    }

    pub fn subquery(&mut self) -> Result<Box<Query>> {
        self.enclosed(|cursor| match cursor.keyword(0) {
            Keyword::INSERT | Keyword::UPDATE | Keyword::DELETE => cursor.unexpected(),
            _ => cursor.parser.parse_query(),
        })
    }
}
