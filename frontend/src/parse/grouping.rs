//! The list of a `GROUP BY`, whose grouping sets nest in ways that sqlparser does not read.
//!
//! The list travels as one tuple, and with `DISTINCT` as a tuple under that prefix. A list in
//! parentheses is a tuple too, so `ROW(...)`, which is one key, gets the prefix `row`.

use sqlparser::ast::Expr;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use super::cursor::{Cursor, Result};
use super::unquoted;

impl Cursor<'_, '_> {
    pub fn is_after_group_by(&self) -> bool {
        let before = |back| Some(unquoted(&self.parser.token_at(back).token));
        let word = |back| self.parser.index().checked_sub(back).and_then(before);
        word(1) == Some("by") && word(2) == Some("group")
    }

    pub fn group_by(&mut self) -> Result<Expr> {
        let prefix = (self.keyword(0) == Keyword::DISTINCT).then(|| self.label()).transpose()?;
        let list = Expr::Tuple(self.list(Self::grouping_item)?);
        Ok(match prefix {
            Some(prefix) => Expr::Prefixed { prefix, value: Box::new(list) },
            None => list,
        })
    }

    fn grouping_key(&mut self) -> Result<Expr> {
        let is_row = self.keyword(0) == Keyword::ROW;
        Ok(match self.expression()? {
            row @ Expr::Tuple(_) if is_row => {
                Expr::Prefixed { prefix: "row".into(), value: Box::new(row) }
            }
            other => other,
        })
    }

    fn grouping_item(&mut self) -> Result<Expr> {
        type Make = fn(Vec<Vec<Expr>>) -> Expr;
        type Read<'c, 'p> = fn(&mut Cursor<'c, 'p>) -> Result<Expr>;
        let (make, read, words): (Make, Read, _) = match (unquoted(self.peek(0)), self.peek(1)) {
            ("rollup", Token::LParen) => (Expr::Rollup, Self::grouping_key, 1),
            ("cube", Token::LParen) => (Expr::Cube, Self::grouping_key, 1),
            ("grouping", next) if unquoted(next) == "sets" => {
                (Expr::GroupingSets, Self::grouping_item, 2)
            }
            (_, Token::RParen) if *self.peek(0) == Token::LParen => {
                return self.enclosed(|_| Ok(Expr::Tuple(Vec::new())));
            }
            _ => return self.grouping_key(),
        };
        (0..words).for_each(|_| self.advance());
        let items = self.descend(|cursor| cursor.enclosed(|cursor| cursor.list(read)))?;
        Ok(make(items.into_iter().map(|item| vec![item]).collect()))
    }
}
