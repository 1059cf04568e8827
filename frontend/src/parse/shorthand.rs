//! Spells out, among the tokens, forms of PostgreSQL's that sqlparser reads only in another form.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::keywords::starts_query;
use super::lexer::word;
use super::{keyword_of, unquoted};

/// A token that the lexer never makes, and that means nothing before an expression.
pub const FILLER: Token = Token::Char(' ');

/// The depth must have been checked, since this looks ahead over nested parentheses.
pub fn expand(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let query_start = query_start(&tokens);
    let mut edits = (0..tokens.len())
        .filter_map(|index| Some((index, replacement(&tokens, index, query_start)?)))
        .collect::<Vec<_>>();
    if edits.is_empty() {
        return tokens;
    }
    edits.reverse();
    let mut expanded = Vec::with_capacity(tokens.len());
    for (index, token) in tokens.into_iter().enumerate() {
        match edits.pop_if(|(at, _)| *at == index) {
            Some((_, tokens)) => {
                expanded.extend(tokens.into_iter().map(|new| TokenWithSpan::new(new, token.span)))
            }
            None => expanded.push(token),
        }
    }
    expanded
}

/// The index from which `TABLE` can start a query, and is not the kind of an object.
fn query_start(tokens: &[TokenWithSpan]) -> usize {
    match tokens.first().map(|first| unquoted(&first.token)) {
        Some("create") => {
            let is_as = |token: &TokenWithSpan| keyword_of(&token.token) == Keyword::AS;
            tokens.iter().position(is_as).map_or(usize::MAX, |index| index + 1)
        }
        Some(first) if !starts_query(first) && !matches!(first, "" | "explain" | "copy") => {
            usize::MAX
        }
        _ => 0,
    }
}

/// What is to stand for the token at `index`, if not itself.
fn replacement(tokens: &[TokenWithSpan], index: usize, query_start: usize) -> Option<Vec<Token>> {
    use Keyword::*;
    let token = |offset: isize| {
        index
            .checked_add_signed(offset)
            .and_then(|at| tokens.get(at))
            .map_or(&Token::EOF, |token| &token.token)
    };
    let keyword = |offset| keyword_of(token(offset));
    let is_label = || index != query_start && (keyword(-1) == AS || *token(-1) == Token::Period);
    let is_catalog = |token| unquoted(token) == "pg_catalog";
    let is_typed_literal = |dot| {
        matches!(token(dot), Token::Period)
            && matches!(token(dot + 2), Token::SingleQuotedString(_))
    };
    match keyword(0) {
        // `SELECT ... INTO [TEMP] TABLE name`.
        TABLE
            if matches!(
                (keyword(-2), keyword(-1)),
                (_, INTO) | (INTO, TEMP | TEMPORARY | UNLOGGED)
            ) =>
        {
            None
        }
        TABLE if !is_label() && index >= query_start => {
            Some(vec![word("select"), Token::Mul, word("from")])
        }
        // The lexer makes no empty name, so the binder can tell that this list has no items.
        SELECT if !is_label() && ends_select_list(token(1)) => Some(vec![word("select"), word("")]),
        NoKeyword if unquoted(token(0)) == "isnull" && !is_label() => {
            Some(vec![word("is"), word("null")])
        }
        // A constant's type may be named with its schema.
        NoKeyword if is_catalog(token(0)) && is_typed_literal(1) => Some(vec![]),
        NoKeyword if is_typed_literal(0) && is_catalog(token(-1)) => Some(vec![]),
        // No table inherits from another, so `ONLY` changes nothing.
        ONLY if matches!(keyword(-1), FROM | JOIN | UPDATE | USING | TABLE)
            || *token(-1) == Token::Comma =>
        {
            Some(vec![])
        }
        // sqlparser takes `IN ((SELECT 1), 2)` for a subquery, unless the list starts otherwise.
        NoKeyword
            if *token(0) == Token::LParen
                && keyword(-1) == IN
                && starts_list(&tokens[index + 1..]) =>
        {
            Some(vec![Token::LParen, FILLER])
        }
        _ => None,
    }
}

/// What follows the query in parentheses with which the tokens start, if they do.
fn after_query<'a>(tokens: impl Iterator<Item = &'a Token> + Clone) -> Option<&'a Token> {
    let (opened, first) = tokens.clone().enumerate().find(|(_, token)| **token != Token::LParen)?;
    if opened == 0
        || !matches!(keyword_of(first), Keyword::SELECT | Keyword::WITH | Keyword::VALUES)
    {
        return None;
    }
    let mut depth = 0;
    let mut rest = tokens.skip_while(|token| {
        depth += isize::from(**token == Token::LParen) - isize::from(**token == Token::RParen);
        depth > 0
    });
    rest.nth(1)
}

fn ends_select_list(token: &Token) -> bool {
    matches!(token, Token::EOF | Token::SemiColon | Token::RParen)
        || matches!(keyword_of(token), Keyword::WHERE | Keyword::GROUP | Keyword::HAVING)
        || continues_query(token)
}

fn continues_query(token: &Token) -> bool {
    use Keyword::*;
    matches!(keyword_of(token), UNION | INTERSECT | EXCEPT | ORDER | LIMIT | OFFSET | FETCH)
}

/// Whether the tokens start with a query in parentheses that is only part of an expression or a list.
fn starts_list(tokens: &[TokenWithSpan]) -> bool {
    after_query(tokens.iter().map(|token| &token.token))
        .is_some_and(|next| *next != Token::RParen && !continues_query(next))
}

/// Whether the tokens, which follow an opening parenthesis, start a query that sqlparser would take
/// for an expression: one with `VALUES`, or with a parenthesis of its own, first.
pub fn starts_hidden_query<'a>(tokens: impl Iterator<Item = &'a Token> + Clone) -> bool {
    let mut ahead = tokens.clone();
    match ahead.next().map(keyword_of) {
        Some(Keyword::VALUES) => ahead.next() == Some(&Token::LParen),
        _ => after_query(tokens).is_some_and(continues_query),
    }
}
