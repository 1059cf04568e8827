//! A cursor over one statement's tokens, whose errors are PostgreSQL's.

use crescando_storage::{Error, Result, SqlState};
use sqlparser::ast::{DataType, Expr, Ident, ObjectName, Query};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::cursor::Cursor;
use super::dialect::Grammar;
use super::keywords::{is_reserved, missing_feature};
use super::lexer::near;
use super::{Stored, unquoted};
use crate::limits::{MAX_DEPTH, too_deep};

pub struct Reader<'a> {
    sql: &'a str,
    grammar: &'a Grammar,
    parser: Parser<'a>,
    /// A number of characters that have been passed, and the text after them.
    passed: (u64, &'a str),
    /// How deep the statement nests.
    pub depth: usize,
}

impl<'a> Reader<'a> {
    pub fn new(sql: &'a str, grammar: &'a Grammar, tokens: Vec<TokenWithSpan>) -> Self {
        // The depth is already checked. sqlparser counts up to this many calls for a level of ours.
        let parser = Parser::new(grammar)
            .with_recursion_limit(6 * MAX_DEPTH)
            .with_tokens_with_locations(tokens);
        Self { sql, grammar, parser, passed: (0, sql), depth: 0 }
    }

    pub fn peek(&self) -> &Token {
        self.peek_ahead(0)
    }

    pub fn peek_ahead(&self, ahead: usize) -> &Token {
        &self.parser.peek_nth_token_ref(ahead).token
    }

    /// The next token if it is an unquoted word, and else nothing.
    pub fn peek_word(&self) -> &str {
        unquoted(self.peek())
    }

    pub fn advance(&mut self) {
        self.parser.advance_token();
    }

    pub fn at_end(&self) -> bool {
        matches!(self.peek(), Token::EOF | Token::SemiColon)
    }

    pub fn take(&mut self, token: &Token) -> bool {
        self.parser.consume_token(token)
    }

    /// Takes all of these words, which are parted by spaces, or none.
    pub fn take_words(&mut self, words: &str) -> bool {
        let found = words
            .split(' ')
            .enumerate()
            .all(|(ahead, word)| unquoted(self.peek_ahead(ahead)) == word);
        if found {
            words.split(' ').for_each(|_| self.advance());
        }
        found
    }

    pub fn expect(&mut self, token: &Token) -> Result<()> {
        if self.take(token) { Ok(()) } else { Err(self.unexpected()) }
    }

    pub fn expect_word(&mut self, word: &str) -> Result<()> {
        if self.take_words(word) { Ok(()) } else { Err(self.unexpected()) }
    }

    /// Any word, reserved or not.
    pub fn label(&mut self) -> Result<Ident> {
        let TokenWithSpan { token: Token::Word(word), span } = self.parser.peek_token_ref() else {
            return Err(self.unexpected());
        };
        let label = word.to_ident(*span);
        self.advance();
        Ok(label)
    }

    pub fn name(&mut self) -> Result<Ident> {
        match self.peek() {
            Token::Word(word) if is_reserved(word.keyword) => Err(self.unexpected()),
            _ => self.label(),
        }
    }

    pub fn qualified_name(&mut self) -> Result<ObjectName> {
        let mut parts = vec![self.name()?];
        while self.take(&Token::Period) {
            parts.push(self.label()?);
        }
        Ok(ObjectName::from(parts))
    }

    pub fn string(&mut self) -> Result<String> {
        match self.peek() {
            Token::SingleQuotedString(_) => self.setting(),
            _ => Err(self.unexpected()),
        }
    }

    /// The value of an option or a setting: a word, a string or a signed number.
    pub fn setting(&mut self) -> Result<String> {
        let negative = self.take(&Token::Minus);
        let signed = negative || self.take(&Token::Plus);
        let value = match self.peek() {
            Token::Number(digits, _) => format!("{}{digits}", if negative { "-" } else { "" }),
            Token::SingleQuotedString(text) if !signed => text.clone(),
            Token::Word(word) if !signed => word.value.clone(),
            _ => return Err(self.unexpected()),
        };
        self.advance();
        Ok(value)
    }

    /// One or more items, parted by commas.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.take(&Token::Comma) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// The rest of a list whose opening parenthesis has been taken.
    pub fn closed_list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let items = self.list(item)?;
        self.expect(&Token::RParen)?;
        Ok(items)
    }

    /// A query, `INSERT`, `UPDATE` or `DELETE`.
    pub fn query(&mut self) -> Result<Box<Query>> {
        self.parser.parse_query().map_err(|error| self.translate(error))
    }

    pub fn expression(&mut self) -> Result<Expr> {
        self.parser.parse_expr().map_err(|error| self.translate(error))
    }

    pub fn stored_expression(&mut self) -> Result<Stored<Expr>> {
        self.stored(Self::expression)
    }

    pub fn stored_query(&mut self) -> Result<Stored<Box<Query>>> {
        self.stored(Self::query)
    }

    fn stored<T>(&mut self, read: fn(&mut Self) -> Result<T>) -> Result<Stored<T>> {
        let start = self.parser.peek_token_ref().span.start.column;
        let syntax = read(self)?;
        // sqlparser may have stepped past the last token.
        let tokens = (0..self.parser.index()).rev().map(|index| self.parser.token_at(index));
        let end = tokens.map(|token| token.span.end.column).find(|end| *end > 0).unwrap_or(start);
        let (from_start, from_end) = (self.text_from(start), self.text_from(end));
        Ok(Stored { syntax, text: from_start[..from_start.len() - from_end.len()].to_owned() })
    }

    /// The text from a position on, which must be no earlier than the last one.
    fn text_from(&mut self, column: u64) -> &'a str {
        let mut rest = self.passed.1.chars();
        if let Some(last) = column.checked_sub(self.passed.0 + 2) {
            rest.nth(last as usize);
            self.passed = (column - 1, rest.as_str());
        }
        self.passed.1
    }

    pub fn data_type(&mut self) -> Result<DataType> {
        let data_type = Cursor { grammar: self.grammar, parser: &mut self.parser }.data_type();
        data_type.map_err(|error| self.translate(error))
    }

    /// The error for a next token that makes no sense.
    pub fn unexpected(&self) -> Error {
        self.unexpected_at(self.parser.index().max(self.grammar.furthest.get()))
    }

    fn unexpected_at(&self, index: usize) -> Error {
        let TokenWithSpan { token, span } = self.parser.token_at(index);
        if *token == Token::EOF {
            let error = Error::new(SqlState::SYNTAX_ERROR, "syntax error at end of input");
            return error.with_position(self.sql.chars().count() + 1);
        }
        let previous = index.checked_sub(1).map(|index| self.parser.token_at(index).to_string());
        let (start, end) = (span.start.column as usize, span.end.column as usize);
        let error = match missing_feature(&previous.unwrap_or_default(), &token.to_string()) {
            Some(feature) => Error::unsupported(feature),
            None => near(
                "syntax error",
                &self.sql.chars().skip(start - 1).take(end - start).collect::<String>(),
            ),
        };
        error.with_position(start)
    }

    fn translate(&self, error: ParserError) -> Error {
        let (ParserError::ParserError(message) | ParserError::TokenizerError(message)) = error
        else {
            return self.grammar.failure.take().unwrap_or_else(too_deep);
        };
        // sqlparser tells the place only in its message, and not at all for the end of the text.
        let column = message
            .rsplit_once(" at Line: 1, Column: ")
            .and_then(|(_, column)| column.parse().ok());
        let reached = |index: &usize| {
            let TokenWithSpan { token, span } = self.parser.token_at(*index);
            *token == Token::EOF || column.is_some_and(|column: u64| span.start.column >= column)
        };
        self.unexpected_at(
            (self.grammar.furthest.get()..usize::MAX).find(reached).unwrap_or_default(),
        )
    }
}
