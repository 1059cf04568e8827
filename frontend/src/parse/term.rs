//! What operators join: constants, names, parentheses, `CASE`, `CAST`, `ARRAY` and `ROW`, with any
//! subscripts and field names after them.

use sqlparser::ast::helpers::attached_token::AttachedToken;
use sqlparser::ast::{
    AccessExpr, Array, CaseWhen, CastKind, Expr, FunctionArguments, Ident, Subscript, Value,
};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use super::call::{call, function};
use super::cursor::{Cursor, Result};
use super::expression::{Operators, Rank};
use super::keywords::is_reserved;
use super::unquoted;

impl Cursor<'_, '_> {
    pub fn term(&mut self) -> Result<Expr> {
        match self.peek(0) {
            Token::Word(word) if is_reserved(word.keyword) => self.reserved_term(word.keyword),
            Token::Word(_) => self.named_term(),
            Token::LParen => self.parenthesized(),
            _ => self.constant(),
        }
    }

    fn constant(&mut self) -> Result<Expr> {
        let value = match self.peek(0) {
            Token::Number(digits, _) => Value::Number(digits.clone(), false),
            Token::SingleQuotedString(text) => Value::SingleQuotedString(text.clone()),
            Token::Placeholder(name) => Value::Placeholder(name.clone()),
            _ => match self.keyword(0) {
                Keyword::NULL => Value::Null,
                Keyword::TRUE => Value::Boolean(true),
                Keyword::FALSE => Value::Boolean(false),
                _ => return self.unexpected(),
            },
        };
        let is_parameter = matches!(value, Value::Placeholder(_));
        let constant = Expr::Value(value.with_span(self.span()));
        self.advance();
        if is_parameter { self.accessed(constant) } else { Ok(constant) }
    }

    fn reserved_term(&mut self, keyword: Keyword) -> Result<Expr> {
        use Keyword::*;
        let is_call = *self.peek(1) == Token::LParen;
        match keyword {
            CASE => self.case(),
            CAST => self.cast(),
            ARRAY => self.array(),
            DEFAULT => self.label().map(Expr::Identifier),
            CURRENT_TIME | CURRENT_TIMESTAMP | LOCALTIME | LOCALTIMESTAMP if is_call => {
                let name = self.label()?;
                let digits = self.enclosed(|cursor| match cursor.peek(0) {
                    Token::Number(digits, _) if digits.parse::<i32>().is_ok() => cursor.constant(),
                    _ => cursor.unexpected(),
                })?;
                Ok(call(name, vec![digits]))
            }
            CURRENT_SCHEMA if is_call => self.label().and_then(|name| self.call(vec![name])),
            CURRENT_CATALOG | CURRENT_DATE | CURRENT_ROLE | CURRENT_SCHEMA | CURRENT_TIME
            | CURRENT_TIMESTAMP | CURRENT_USER | LOCALTIME | LOCALTIMESTAMP | SESSION_USER
            | USER => Ok(call(self.label()?, Vec::new())),
            // These may name a function, though not a column.
            CROSS | FULL | ILIKE | INNER | IS | JOIN | LEFT | LIKE | NATURAL | NOTNULL | OUTER
            | OVERLAPS | RIGHT | SIMILAR | TABLESAMPLE => {
                self.label().and_then(|name| self.call(vec![name]))
            }
            _ => self.constant(),
        }
    }

    fn named_term(&mut self) -> Result<Expr> {
        if let Some(literal) = self.typed_literal()? {
            return Ok(literal);
        }
        match self.peek(1) {
            Token::LParen => self.named_call(),
            Token::Period => self.dotted(),
            _ => self.label().and_then(|name| self.accessed(Expr::Identifier(name))),
        }
    }

    fn named_call(&mut self) -> Result<Expr> {
        match unquoted(self.peek(0)) {
            "exists" => {
                self.advance();
                Ok(Expr::Exists { subquery: self.subquery()?, negated: false })
            }
            "row" => self.row().and_then(|fields| self.row_or_overlaps(fields)),
            _ => self.unqualified_call(),
        }
    }

    fn dotted(&mut self) -> Result<Expr> {
        let mut parts = vec![self.label()?];
        while self.take(&Token::Period) {
            if self.take(&Token::Mul) {
                return Ok(Expr::QualifiedWildcard(parts.into(), AttachedToken::empty()));
            }
            parts.push(self.label()?);
        }
        match self.peek(0) {
            Token::LParen => self.call(parts),
            _ => self.accessed(Expr::CompoundIdentifier(parts)),
        }
    }

    /// `root` with the subscripts and field names that follow it.
    fn accessed(&mut self, root: Expr) -> Result<Expr> {
        let mut access_chain = Vec::new();
        loop {
            if self.take(&Token::LBracket) {
                access_chain.push(AccessExpr::Subscript(self.subscript()?));
            } else if !self.take(&Token::Period) {
                break;
            } else if self.take(&Token::Mul) {
                access_chain.push(AccessExpr::Dot(Expr::Wildcard(AttachedToken::empty())));
                break;
            } else {
                access_chain.push(AccessExpr::Dot(Expr::Identifier(self.label()?)));
            }
        }
        Ok(match access_chain.is_empty() {
            true => root,
            false => Expr::CompoundFieldAccess { root: Box::new(root), access_chain },
        })
    }

    fn subscript(&mut self) -> Result<Subscript> {
        let lower_bound = (*self.peek(0) != Token::Colon).then(|| self.expression()).transpose()?;
        let subscript = match (self.take(&Token::Colon), lower_bound) {
            (false, Some(index)) => Subscript::Index { index },
            (_, lower_bound) => {
                let upper_bound = (*self.peek(0) != Token::RBracket).then(|| self.expression());
                Subscript::Slice {
                    lower_bound,
                    upper_bound: upper_bound.transpose()?,
                    stride: None,
                }
            }
        };
        self.expect(&Token::RBracket)?;
        Ok(subscript)
    }

    /// Between parentheses, one subquery or a list of expressions.
    pub fn query_or_list(&mut self) -> Result<Vec<Expr>> {
        match self.at_query() {
            true => Ok(vec![Expr::Subquery(self.subquery()?)]),
            false => self.enclosed(|cursor| cursor.list(Self::expression)),
        }
    }

    fn parenthesized(&mut self) -> Result<Expr> {
        let mut list = self.query_or_list()?;
        if list.len() > 1 {
            return self.row_or_overlaps(list);
        }
        self.accessed(match list.remove(0) {
            subquery @ Expr::Subquery(_) => subquery,
            inner => Expr::Nested(Box::new(inner)),
        })
    }

    /// The fields of `ROW(...)`, or of two or more in parentheses.
    fn row(&mut self) -> Result<Vec<Expr>> {
        let is_explicit = self.take_keyword(Keyword::ROW);
        self.enclosed(|cursor| {
            if is_explicit && *cursor.peek(0) == Token::RParen {
                return Ok(Vec::new());
            }
            let fields = cursor.list(Self::expression)?;
            if is_explicit || fields.len() > 1 { Ok(fields) } else { cursor.unexpected() }
        })
    }

    fn row_or_overlaps(&mut self, mut fields: Vec<Expr>) -> Result<Expr> {
        if self.keyword(0) != Keyword::OVERLAPS {
            return Ok(Expr::Tuple(fields));
        }
        let (name, right) = (self.label()?, self.row()?);
        for (side, length) in [("left", fields.len()), ("right", right.len())] {
            if length != 2 {
                return self.grammar.fail(super::syntax_error(format!(
                    "wrong number of parameters on {side} side of OVERLAPS expression"
                )));
            }
        }
        fields.extend(right);
        Ok(call(name, fields))
    }

    fn case(&mut self) -> Result<Expr> {
        self.advance();
        let operand = (self.keyword(0) != Keyword::WHEN).then(|| self.expression().map(Box::new));
        let (operand, mut conditions) = (operand.transpose()?, Vec::new());
        while conditions.is_empty() || self.keyword(0) == Keyword::WHEN {
            self.expect_keyword(Keyword::WHEN)?;
            let condition = self.expression()?;
            self.expect_keyword(Keyword::THEN)?;
            conditions.push(CaseWhen { condition, result: self.expression()? });
        }
        let else_result = self.after(Keyword::ELSE)?.map(Box::new);
        self.expect_keyword(Keyword::END)?;
        let (case_token, end_token) = (AttachedToken::empty(), AttachedToken::empty());
        Ok(Expr::Case { case_token, end_token, operand, conditions, else_result })
    }

    /// The expression after `keyword`, if that is next.
    pub fn after(&mut self, keyword: Keyword) -> Result<Option<Expr>> {
        self.take_keyword(keyword).then(|| self.expression()).transpose()
    }

    fn cast(&mut self) -> Result<Expr> {
        self.advance();
        self.enclosed(|cursor| {
            let expr = Box::new(cursor.expression()?);
            cursor.expect_keyword(Keyword::AS)?;
            let data_type = cursor.data_type()?;
            Ok(Expr::Cast { kind: CastKind::Cast, expr, data_type, format: None })
        })
    }

    fn array(&mut self) -> Result<Expr> {
        let name: Ident = self.label()?;
        if *self.peek(0) != Token::LParen {
            return self.elements();
        }
        Ok(Expr::Function(function(vec![name], FunctionArguments::Subquery(self.subquery()?))))
    }

    fn elements(&mut self) -> Result<Expr> {
        self.expect(&Token::LBracket)?;
        let elem = match self.peek(0) {
            Token::RBracket => Vec::new(),
            Token::LBracket => self.descend(|cursor| cursor.list(Self::elements))?,
            _ => self.list(Self::expression)?,
        };
        self.expect(&Token::RBracket)?;
        Ok(Expr::Array(Array { elem, named: true }))
    }

    /// What follows `FETCH`, as the count of a `LIMIT`.
    pub fn fetch_count(&mut self) -> Result<Expr> {
        use Keyword::*;
        if !self.take_keyword(FIRST) {
            self.expect_keyword(NEXT)?;
        }
        let count = match (self.peek(0), self.peek(1)) {
            (_, next) if matches!(self.keyword(0), ROW | ROWS) && *next != Token::LParen => {
                Expr::value(Value::Number("1".to_owned(), false))
            }
            (Token::Plus | Token::Minus, Token::Number(..)) => {
                self.above(Rank::Cast, Operators::Symbols)?
            }
            _ => self.term()?,
        };
        if !self.take_keyword(ROW) {
            self.expect_keyword(ROWS)?;
        }
        if !self.take_keyword(WITH) {
            return self.expect_keyword(ONLY).map(|()| count);
        }
        self.expect_keyword(TIES)?;
        Ok(Expr::Prefixed { prefix: Ident::new("with ties"), value: Box::new(count) })
    }
}
