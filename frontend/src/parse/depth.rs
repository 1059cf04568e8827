//! Bounds the depth of a statement's tree from its tokens, before there is a tree.
//!
//! sqlparser limits its own recursion, but builds `1 + 1 + 1 + ...` in a loop, and the tree that
//! results overflows the stack when it is dropped, even on the way out of a syntax error.

use crescando_storage::Result;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::{keyword_of, unquoted};
use crate::limits::{MAX_DEPTH, too_deep};

/// What lies between two parentheses or brackets, or between `CASE` and `END`: a list of expressions.
#[derive(Default)]
struct Group {
    is_case: bool,
    /// Joins and set operations, any of which may stand above any expression of the group.
    links: usize,
    /// The deepest of the expressions that have ended.
    deepest: usize,
    /// The operators of the current expression, and the deepest group within it.
    operators: usize,
    inner: usize,
    /// How many of the `AND`s to come belong to a `BETWEEN`.
    betweens: usize,
}

impl Group {
    fn depth(&self) -> usize {
        self.links + self.deepest.max(self.operators + self.inner)
    }

    fn end_expression(&mut self) {
        self.deepest = self.deepest.max(self.operators + self.inner);
        (self.operators, self.inner) = (0, 0);
    }
}

/// Gives the depth.
pub fn check(tokens: &[TokenWithSpan]) -> Result<usize> {
    let mut enclosing = Vec::new();
    let mut group = Group::default();
    let mut previous = &Token::Comma;
    for TokenWithSpan { token, span } in tokens {
        // After these a keyword may be a mere name, so it must not end an expression or a group.
        let may_be_name = matches!(previous, Token::Period | Token::DoubleColon)
            || matches!(keyword_of(previous), Keyword::AS | Keyword::OVER | Keyword::COLLATE);
        let keyword = match keyword_of(token) {
            Keyword::AND
            | Keyword::OR
            | Keyword::ON
            | Keyword::WHEN
            | Keyword::THEN
            | Keyword::CASE
            | Keyword::END
                if may_be_name =>
            {
                Keyword::NoKeyword
            }
            keyword => keyword,
        };
        // Each further pair of brackets makes a type one level deeper.
        group.operators += usize::from((previous, token) == (&Token::RBracket, &Token::LBracket));
        previous = token;
        match (token, keyword) {
            (Token::LParen | Token::LBracket, _) | (_, Keyword::CASE) => {
                let opened = Group { is_case: keyword == Keyword::CASE, ..Group::default() };
                enclosing.push(std::mem::replace(&mut group, opened));
            }
            (Token::RParen | Token::RBracket, _) | (_, Keyword::END)
                if group.is_case == (keyword == Keyword::END) =>
            {
                if let Some(outer) = enclosing.pop() {
                    let closed = std::mem::replace(&mut group, outer);
                    group.inner = group.inner.max(closed.depth() + 1);
                    // No real `CASE` has any, but tables named `case` and `end` can enclose some.
                    if closed.is_case {
                        group.links += closed.links;
                    }
                }
            }
            (_, Keyword::AND) if group.betweens > 0 => group.betweens -= 1,
            (Token::Comma, _)
            | (_, Keyword::AND | Keyword::OR | Keyword::WHEN | Keyword::THEN | Keyword::ON) => {
                group.end_expression();
            }
            (_, Keyword::JOIN | Keyword::UNION | Keyword::INTERSECT | Keyword::EXCEPT) => {
                group.links += 1;
                if !may_be_name {
                    group.end_expression();
                }
            }
            _ if unquoted(token) == "isnull" => group.operators += 1,
            (_, Keyword::BETWEEN) => {
                group.betweens += 1;
                group.operators += 1;
            }
            (
                _,
                Keyword::NOT
                | Keyword::IS
                | Keyword::NOTNULL
                | Keyword::IN
                | Keyword::LIKE
                | Keyword::ILIKE,
            )
            | (_, Keyword::SIMILAR | Keyword::AT | Keyword::COLLATE | Keyword::OPERATOR) => {
                group.operators += 1
            }
            (
                Token::Word(_)
                | Token::Number(..)
                | Token::SingleQuotedString(_)
                | Token::Placeholder(_),
                _,
            ) => {}
            (Token::SemiColon | Token::Period, _) => {}
            _ => group.operators += 1,
        }
        if enclosing.len() + group.depth() > MAX_DEPTH {
            return Err(too_deep().with_position(span.start.column as usize));
        }
    }
    Ok(group.depth())
}
