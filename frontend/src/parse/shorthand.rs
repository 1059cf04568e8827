//! Spells out, among the tokens, forms of PostgreSQL's that sqlparser reads only in another form.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::keyword_of;
use super::keywords::starts_query;
use super::lexer::word;

/// A token that the lexer never makes, and that means nothing before an expression.
pub const FILLER: Token = Token::Char(' ');

pub fn expand(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut edits = (0..tokens.len())
        .filter_map(|index| Some((index, replacement(&tokens, index)?)))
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

/// What is to stand for the token at `index`, if not itself.
fn replacement(tokens: &[TokenWithSpan], index: usize) -> Option<Vec<Token>> {
    use Keyword::*;
    let token = |offset: isize| {
        index
            .checked_add_signed(offset)
            .and_then(|at| tokens.get(at))
            .map_or(&Token::EOF, |token| &token.token)
    };
    let keyword = |offset| keyword_of(token(offset));
    let is_label = || keyword(-1) == AS || *token(-1) == Token::Period;
    let is_utility = || matches!(&tokens[0].token, Token::Word(first) if !starts_query(&first.value) && !matches!(first.value.as_str(), "explain" | "copy"));
    match keyword(0) {
        TABLE if !is_label() && !is_utility() => {
            Some(vec![word("select"), Token::Mul, word("from")])
        }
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

/// Whether the tokens start with a query in parentheses that is only part of an expression or a list.
fn starts_list(tokens: &[TokenWithSpan]) -> bool {
    use Keyword::*;
    let opened = tokens.iter().take_while(|token| token.token == Token::LParen).count();
    if opened == 0
        || !tokens
            .get(opened)
            .is_some_and(|token| matches!(keyword_of(&token.token), SELECT | WITH | VALUES))
    {
        return false;
    }
    let mut depth = 0;
    let mut rest = tokens.iter().map(|token| &token.token).skip_while(|token| {
        depth += isize::from(**token == Token::LParen) - isize::from(**token == Token::RParen);
        depth > 0
    });
    rest.nth(1).is_some_and(|next| {
        *next != Token::RParen
            && !matches!(
                keyword_of(next),
                UNION | INTERSECT | EXCEPT | ORDER | LIMIT | OFFSET | FETCH
            )
    })
}
