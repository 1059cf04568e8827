//! Reads the plain column names with which a select list starts.
//!
//! sqlparser copies each item of a list several times, and they are large. Most queries on a wide table
//! begin with many bare names, so these are taken out of the tokens, and put back into the tree.

use crescando_storage::{Error, Result};
use sqlparser::ast::{Expr, Ident, SelectItem, SetExpr};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::ddl::CreateTableAs;
use super::{Syntax, keyword_of};

/// The last of the names stays, so that what follows it is read as it would have been.
pub fn take_names(tokens: &mut Vec<TokenWithSpan>) -> Vec<Ident> {
    let [first, rest @ ..] = &tokens[..] else { return Vec::new() };
    let is_name = |[name, after]: &[TokenWithSpan; 2]| {
        matches!(&name.token, Token::Word(word) if word.keyword == Keyword::NoKeyword)
            && (matches!(after.token, Token::Comma) || keyword_of(&after.token) == Keyword::FROM)
    };
    let pairs = rest.as_chunks().0;
    let is_followed = |pair: &[[TokenWithSpan; 2]]| {
        is_name(&pair[0]) && matches!(pair[0][1].token, Token::Comma) && is_name(&pair[1])
    };
    let count = match keyword_of(&first.token) {
        Keyword::SELECT => pairs.windows(2).take_while(|pair| is_followed(pair)).count(),
        _ => return Vec::new(),
    };
    let mut names = Vec::with_capacity(count);
    names.extend(tokens.drain(1..1 + 2 * count).filter_map(|TokenWithSpan { token, span }| {
        match token {
            Token::Word(word) => {
                Some(Ident { value: word.value, quote_style: word.quote_style, span })
            }
            _ => None,
        }
    }));
    names
}

pub fn restore_names(names: Vec<Ident>, syntax: &mut Syntax) -> Result<()> {
    let lost = || Error::internal("a select list has no query");
    let mut body = match syntax {
        _ if names.is_empty() => return Ok(()),
        Syntax::Query(query) | Syntax::CreateTableAs(CreateTableAs { query, .. }) => {
            &mut *query.body
        }
        Syntax::Refused(_) => return Ok(()),
        _ => return Err(lost()),
    };
    loop {
        body = match body {
            SetExpr::SetOperation { left, .. } => left,
            SetExpr::Query(inner) => &mut inner.body,
            SetExpr::Select(select) => {
                let mut items = Vec::with_capacity(names.len() + select.projection.len());
                items.extend(
                    names.into_iter().map(|name| SelectItem::UnnamedExpr(Expr::Identifier(name))),
                );
                items.append(&mut select.projection);
                select.projection = items;
                return Ok(());
            }
            _ => return Err(lost()),
        };
    }
}
