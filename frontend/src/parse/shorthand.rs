//! Spells out, among the tokens, forms of PostgreSQL's that sqlparser reads only in another form.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::keywords::{is_reserved, starts_query};
use super::lexer::word;
use super::{keyword_of, unquoted};

/// A token that the lexer never makes. After `LIMIT`, it stands before the rest of a `FETCH` clause,
/// of which sqlparser knows only some forms.
pub const FETCH_CLAUSE: Token = Token::Char(' ');

/// A database, a schema and a table.
const MAX_NAME_PARTS: usize = 3;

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
    let mut expanded: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    for (index, token) in tokens.into_iter().enumerate() {
        match edits.pop_if(|(at, _)| *at == index) {
            // A stored query's text ends where its last token does.
            Some(_) if token.token == Token::RParen => {
                expanded.last_mut().into_iter().for_each(|name| name.span.end = token.span.end)
            }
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
        Some(first @ ("create" | "prepare" | "declare")) => {
            let last = if first == "declare" { Keyword::FOR } else { Keyword::AS };
            tokens
                .iter()
                .position(|token| keyword_of(&token.token) == last)
                .map_or(usize::MAX, |index| index + 1)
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
    let text = |offset| unquoted(token(offset));
    let is_word = |offset| matches!(token(offset), Token::Word(_)) && !starts_query(text(offset));
    let is_rows_from = |at| {
        (keyword(at), keyword(at + 1), token(at + 2)) == (ROWS, FROM, &Token::LParen)
            && (matches!(keyword(at - 1), FROM | JOIN | LATERAL | USING)
                || matches!(token(at - 1), Token::Comma | Token::LParen))
            && is_word(at + 3)
            && matches!(token(at + 4), Token::LParen | Token::Period)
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
        FETCH if !is_label() && index > query_start => Some(vec![word("limit"), FETCH_CLAUSE]),
        // It travels as a function, whose arguments are the calls.
        ROWS if is_rows_from(0) => Some(vec![word("rows from")]),
        FROM if is_rows_from(-1) => Some(vec![]),
        // The column definitions after a function need no name before them.
        AS if (token(-1), token(1)) == (&Token::RParen, &Token::LParen)
            && index >= query_start
            && (is_word(2) && is_word(3) && text(2) != "merge")
            && !matches!(keyword(2), PARTITION | ORDER) =>
        {
            Some(vec![word("as"), word("")])
        }
        // There is one character set, so the national types are the usual ones.
        NoKeyword if text(0) == "national" && matches!(keyword(1), CHAR | CHARACTER) => {
            Some(vec![])
        }
        NoKeyword if text(0) == "nchar" && is_national_type(token(-1), token(1)) => {
            Some(vec![word("char")])
        }
        // No table inherits from another, so `ONLY` changes nothing.
        ONLY if precedes_table(token(-1)) => Some(vec![]),
        NoKeyword if is_inheritance_mark(tokens, index) => Some(vec![]),
        _ => None,
    }
}

/// Whether `nchar` between these tokens can only be a type.
fn is_national_type(before: &Token, after: &Token) -> bool {
    *before == Token::DoubleColon
        || matches!(after, Token::LParen | Token::SingleQuotedString(_))
        || keyword_of(after) == Keyword::VARYING
}

/// Whether a token is the star of `FROM t *`, or a parenthesis of `ONLY (t)`.
fn is_inheritance_mark(tokens: &[TokenWithSpan], index: usize) -> bool {
    use Keyword::*;
    let is = |at: usize, token| tokens.get(at).is_some_and(|found| found.token == token);
    let follows_only = |open: usize| {
        is(open, Token::LParen)
            && matches!(&tokens[..open], [.., before, only]
                if keyword_of(&only.token) == ONLY && precedes_table(&before.token))
    };
    match tokens[index].token {
        Token::Mul => {
            before_name(tokens, index).is_some_and(|at| match keyword_of(&tokens[at].token) {
                FROM => is_from_clause(tokens, at),
                keyword => matches!(keyword, JOIN | UPDATE | TABLE),
            })
        }
        Token::LParen => {
            follows_only(index)
                && (2..=2 * MAX_NAME_PARTS).map(|length| index + length).any(|close| {
                    is(close, Token::RParen) && before_name(tokens, close) == Some(index)
                })
        }
        Token::RParen => before_name(tokens, index).is_some_and(follows_only),
        _ => false,
    }
}

fn precedes_table(token: &Token) -> bool {
    use Keyword::*;
    matches!(keyword_of(token), FROM | JOIN | UPDATE | USING | TABLE) || *token == Token::Comma
}

/// The index of the token before the table's name that stops at `end`, if one does.
fn before_name(tokens: &[TokenWithSpan], mut end: usize) -> Option<usize> {
    for _ in 0..MAX_NAME_PARTS {
        let [.., before, TokenWithSpan { token: Token::Word(part), .. }] = &tokens[..end] else {
            return None;
        };
        end -= 2;
        if before.token != Token::Period {
            return (!is_reserved(part.keyword)).then_some(end);
        }
    }
    None
}

/// Whether a `FROM` lists tables, and is no part of `IS DISTINCT FROM` or of a call like `extract`.
fn is_from_clause(tokens: &[TokenWithSpan], from: usize) -> bool {
    use Keyword::*;
    let is_operator = |at: usize| at > 0 && keyword_of(&tokens[at - 1].token) == DISTINCT;
    if is_operator(from) {
        return false;
    }
    let mut depth = 0;
    for (at, TokenWithSpan { token, .. }) in tokens[..from].iter().enumerate().rev() {
        depth += isize::from(*token == Token::RParen) - isize::from(*token == Token::LParen);
        match (depth, keyword_of(token)) {
            (..0, _) => break,
            (0, FROM) if !is_operator(at) => break,
            (0, SELECT) => return at == 0 || tokens[at - 1].token != Token::Period,
            // Anywhere else, these words may name columns.
            (0, DELETE | UPDATE) if at == 0 => return true,
            _ => {}
        }
    }
    false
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

/// Whether the tokens, which follow an opening parenthesis, start a query that sqlparser would take
/// for an expression: one with `VALUES`, or with a parenthesis of its own, first.
pub fn starts_hidden_query<'a>(tokens: impl Iterator<Item = &'a Token> + Clone) -> bool {
    let mut ahead = tokens.clone();
    match ahead.next().map(keyword_of) {
        Some(Keyword::VALUES) => ahead.next() == Some(&Token::LParen),
        _ => after_query(tokens)
            .is_some_and(|next| continues_query(next) || keyword_of(next) == Keyword::FOR),
    }
}
