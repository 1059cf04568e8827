//! Targets of a write that have subscripts, as in `SET a[1] = 0` and `INSERT INTO t (a[1:2])`.
//!
//! sqlparser takes only a name there, but lets a dialect have names that are calls. So such a target
//! travels as the argument of a call to a name that no client can write.

use sqlparser::ast::{Expr, FunctionArg, FunctionArgExpr, Ident, ObjectName, ObjectNamePart};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use super::unquoted;

const MARKER_QUOTE: char = '[';

pub fn is_marker(name: &Ident) -> bool {
    name.quote_style == Some(MARKER_QUOTE)
}

/// The column with its subscripts, if the target has any.
pub(crate) fn subscripted(target: &ObjectName) -> Option<&Expr> {
    let [ObjectNamePart::Function(call)] = &target.0[..] else { return None };
    let [FunctionArg::Unnamed(FunctionArgExpr::Expr(expr))] = &call.args[..] else { return None };
    Some(expr)
}

/// What the items between two parentheses are, from the current token on.
#[derive(Clone, Copy, PartialEq, Eq)]
enum List {
    /// The table of an `INSERT`, whose columns may follow.
    InsertedTable,
    /// The table of an `UPDATE`, which `SET` follows.
    UpdatedTable,
    /// Each starts with a target, or with a list of them.
    Assignments,
    Targets,
    Other,
}

pub fn mark(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    if !tokens.iter().any(|token| token.token == Token::LBracket) {
        return tokens;
    }
    let at = |index: usize| tokens.get(index).map_or(&Token::EOF, |token| &token.token);
    let mut marked = Vec::with_capacity(tokens.len());
    let (mut list, mut enclosing) = (List::Other, Vec::new());
    // `open` has the depths of the targets that have been begun and not ended.
    let (mut starts_item, mut open) = (false, Vec::new());
    for (index, TokenWithSpan { token, span }) in tokens.iter().enumerate() {
        let (next, spanned) = (at(index + 1), |token| TokenWithSpan::new(token, *span));
        let is_target = starts_item && matches!(list, List::Assignments | List::Targets);
        if is_target && matches!(token, Token::Word(_)) && *next == Token::LBracket {
            let (value, quote_style) = (String::new(), Some(MARKER_QUOTE));
            let marker = Token::Word(Word { value, quote_style, keyword: Keyword::NoKeyword });
            marked.extend([marker, Token::LParen].map(spanned));
            open.push(enclosing.len());
        }
        marked.push(spanned(token.clone()));
        starts_item = matches!(token, Token::Comma | Token::LParen);
        match (token, unquoted(token), list) {
            (Token::LParen | Token::LBracket, ..) => {
                let has_targets = match list {
                    List::InsertedTable => !starts_query(next, at(index + 2)),
                    _ => is_target && list == List::Assignments,
                };
                enclosing.push(if list == List::InsertedTable { List::Other } else { list });
                list = if has_targets { List::Targets } else { List::Other };
            }
            (Token::RParen | Token::RBracket, ..) => {
                list = enclosing.pop().unwrap_or(List::Other);
                if *next != Token::LBracket
                    && open.pop_if(|depth| *depth == enclosing.len()).is_some()
                {
                    marked.push(spanned(Token::RParen));
                }
            }
            (_, "insert", _) if unquoted(next) == "into" => list = List::InsertedTable,
            (_, "update", List::Other) => list = List::UpdatedTable,
            (_, "set", List::UpdatedTable) => (list, starts_item) = (List::Assignments, true),
            (_, "from", List::Assignments) if unquoted(at(index - 1)) == "distinct" => {}
            (_, "from" | "where" | "returning", _) => list = List::Other,
            (_, "select" | "table" | "with" | "default", List::InsertedTable) => list = List::Other,
            (_, "values", List::InsertedTable) if unquoted(at(index - 1)) != "into" => {
                list = List::Other;
            }
            _ => {}
        }
    }
    marked
}

/// Whether these two tokens, after a parenthesis, are the start of a query and not of a list of names.
fn starts_query(first: &Token, second: &Token) -> bool {
    match unquoted(first) {
        "select" | "table" | "with" => true,
        "values" => *second == Token::LParen,
        _ => *first == Token::LParen,
    }
}
