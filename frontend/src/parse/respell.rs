//! Brings the parts of an `INSERT`, locking clauses and windows into the forms that sqlparser reads.

use crescando_storage::{Error, Result};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use super::lexer::word;
use super::{keyword_of, unquoted};

/// The tokens in a range, and what is to stand for them.
type Edit = (std::ops::Range<usize>, Vec<TokenWithSpan>);

/// No statement can hold it.
pub const EXCLUSION_MARK: char = '\0';

pub fn respell(tokens: Vec<TokenWithSpan>) -> Result<Vec<TokenWithSpan>> {
    let (tokens, mut edits) = (super::target::mark(tokens), Vec::new());
    let mut open = Vec::new();
    for (index, token) in tokens.iter().enumerate() {
        let cursor = || Cursor { tokens: &tokens, index: index + 1 };
        match (&token.token, unquoted(&token.token)) {
            (Token::LParen, _) => open.push(index),
            (Token::RParen, _) => drop(open.pop()),
            (_, "exclude") => edits.extend(
                open.last().and_then(|&open| exclusion(cursor(), open)).into_iter().flatten(),
            ),
            (_, "group") if cursor().take_words("by all") => {
                edits.push((index + 2..index + 3, Vec::new()))
            }
            _ => {}
        }
        match keyword_of(&token.token) {
            Keyword::FOR => edits.extend(locking_clause(cursor())),
            Keyword::INSERT => edits.extend(
                overriding(cursor()).into_iter().chain(enclosed_source(cursor())).flatten(),
            ),
            Keyword::USING => edits.extend(using_alias(cursor())),
            Keyword::ON => check_conflict_target(cursor())?,
            _ => {}
        }
    }
    if edits.is_empty() {
        return Ok(tokens);
    }
    edits.sort_by_key(|(range, _)| range.start);
    let (mut respelled, mut kept) = (Vec::with_capacity(tokens.len()), 0);
    for (range, replacement) in edits {
        // Only in text that is no statement can two overlap.
        if range.start >= kept {
            respelled.extend(tokens[kept..range.start].iter().cloned().chain(replacement));
            kept = range.end;
        }
    }
    respelled.extend_from_slice(&tokens[kept..]);
    Ok(respelled)
}

struct Cursor<'a> {
    tokens: &'a [TokenWithSpan],
    index: usize,
}

impl<'a> Cursor<'a> {
    fn peek(&self, ahead: usize) -> &'a Token {
        self.tokens.get(self.index + ahead).map_or(&Token::EOF, |token| &token.token)
    }

    fn take(&mut self, token: &Token) -> bool {
        let found = self.peek(0) == token;
        self.index += usize::from(found);
        found
    }

    fn take_words(&mut self, words: &str) -> bool {
        let found = (0..).zip(words.split(' ')).all(|(at, word)| unquoted(self.peek(at)) == word);
        self.index += if found { words.split(' ').count() } else { 0 };
        found
    }

    /// A name of one or more parts.
    fn name(&mut self) -> Option<&'a [TokenWithSpan]> {
        let start = self.index;
        loop {
            matches!(self.peek(0), Token::Word(_)).then(|| self.index += 1)?;
            if !self.take(&Token::Period) {
                return Some(&self.tokens[start..self.index]);
            }
        }
    }

    /// `INTO`, a table, and any alias.
    fn insert_target(&mut self) -> Option<()> {
        self.take_words("into").then(|| self.name())??;
        if self.take_words("as") {
            self.name()?;
        }
        Some(())
    }

    /// One or more names, parted by commas.
    fn names(&mut self) -> Option<Vec<&'a [TokenWithSpan]>> {
        let mut names = vec![self.name()?];
        while self.take(&Token::Comma) {
            names.push(self.name()?);
        }
        Some(names)
    }
}

/// A keyword that the lexer makes of no word.
fn keyword(value: &str, keyword: Keyword) -> Token {
    Token::Word(Word { value: value.to_owned(), quote_style: None, keyword })
}

/// sqlparser has no place for `OVERRIDING SYSTEM VALUE` and `OVERRIDING USER VALUE`, so they travel
/// as its `INSERT OR REPLACE` and `INSERT OR IGNORE`, which no client can write.
fn overriding(mut cursor: Cursor) -> Option<[Edit; 2]> {
    let into = cursor.index;
    cursor.insert_target()?;
    let mut depth = usize::from(cursor.take(&Token::LParen));
    while depth > 0 {
        match cursor.peek(0) {
            Token::LParen => depth += 1,
            Token::RParen => depth -= 1,
            Token::EOF => return None,
            _ => {}
        }
        cursor.index += 1;
    }
    let start = cursor.index;
    let marker = if cursor.take_words("overriding system value") {
        keyword("replace", Keyword::REPLACE)
    } else {
        cursor.take_words("overriding user value").then(|| keyword("ignore", Keyword::IGNORE))?
    };
    let span = cursor.tokens[start].span;
    let marker = [word("or"), marker].map(|token| TokenWithSpan::new(token, span));
    let clause = (start..cursor.index, Vec::new());
    (!cursor.take_words("default")).then(|| [(into..into, marker.into()), clause])
}

/// sqlparser takes `(VALUES ...)` or `(WITH ...)` after the table for a list of columns. Around the
/// whole source, the parentheses mean nothing.
fn enclosed_source(mut cursor: Cursor) -> Option<[Edit; 2]> {
    cursor.insert_target()?;
    let open = cursor.index;
    cursor.take(&Token::LParen).then_some(())?;
    let is_values = cursor.take_words("values") && *cursor.peek(0) == Token::LParen;
    (is_values || cursor.take_words("with")).then_some(())?;
    let mut depth = 0;
    let length = cursor.tokens[open..].iter().position(|token| {
        depth += isize::from(*token == Token::LParen) - isize::from(*token == Token::RParen);
        depth == 0
    })?;
    cursor.index = open + length + 1;
    let is_whole = matches!(cursor.peek(0), Token::EOF | Token::SemiColon)
        || matches!(keyword_of(cursor.peek(0)), Keyword::ON | Keyword::RETURNING);
    is_whole.then(|| [open, open + length].map(|at| (at..at + 1, Vec::new())))
}

/// The alias in `USING (a) AS j` travels as a last name `as.j`, which no client can write.
fn using_alias(mut cursor: Cursor) -> Option<Edit> {
    cursor.take(&Token::LParen).then(|| cursor.names())??;
    let start = cursor.index;
    (cursor.take(&Token::RParen) && cursor.take_words("as")).then_some(())?;
    let [alias] = cursor.name()? else { return None };
    let tokens = [Token::Comma, word("as"), Token::Period, alias.token.clone(), Token::RParen];
    Some((start..cursor.index, tokens.map(|token| TokenWithSpan::new(token, alias.span)).into()))
}

/// What a frame excludes travels in the name of the window that its own builds on, which may be
/// empty, after [`EXCLUSION_MARK`]. `open` is the window's parenthesis.
fn exclusion(mut cursor: Cursor, open: usize) -> Option<[Edit; 2]> {
    let (start, first) = (cursor.index - 1, &cursor.tokens[open + 1]);
    let bound = unquoted(&cursor.tokens[start - 1].token);
    matches!(bound, "preceding" | "following" | "row").then_some(())?;
    let choices = ["current row", "group", "ties", "no others"];
    let excluded = choices.into_iter().find(|words| cursor.take_words(words))?;
    (*cursor.peek(0) == Token::RParen).then_some(())?;
    let (name, tokens) = match (&first.token, unquoted(&first.token)) {
        (_, "partition" | "order" | "rows" | "range" | "groups") => ("", 0),
        (Token::Word(name), _) => (name.value.as_str(), 1),
        _ => return None,
    };
    let marked = keyword(&format!("{name}{EXCLUSION_MARK}{excluded}"), Keyword::NoKeyword);
    let marked = vec![TokenWithSpan::new(marked, first.span)];
    Some([(open + 1..open + 1 + tokens, marked), (start..cursor.index, Vec::new())])
}

/// Gives a clause for each table that one names, with the nearest of the two strengths there are.
fn locking_clause(mut cursor: Cursor) -> Option<Edit> {
    let start = cursor.index - 1;
    let strength = if cursor.take_words("update") || cursor.take_words("no key update") {
        word("update")
    } else if cursor.take_words("share") || cursor.take_words("key share") {
        keyword("share", Keyword::SHARE)
    } else {
        return cursor.take_words("read only").then(|| (start..cursor.index, Vec::new()));
    };
    let names = if cursor.take_words("of") { cursor.names()? } else { vec![&[][..]] };
    let policy = if cursor.take_words("nowait") {
        vec![keyword("nowait", Keyword::NOWAIT)]
    } else if cursor.take_words("skip locked") {
        vec![keyword("skip", Keyword::SKIP), keyword("locked", Keyword::LOCKED)]
    } else {
        Vec::new()
    };
    let spanned = |token| TokenWithSpan::new(token, cursor.tokens[start].span);
    let mut clauses = Vec::new();
    for name in names {
        clauses.extend([word("for"), strength.clone()].map(spanned));
        clauses.extend((!name.is_empty()).then(|| spanned(keyword("of", Keyword::OF))));
        clauses.extend(name.iter().cloned().chain(policy.iter().cloned().map(spanned)));
    }
    // A stored query's text ends where its last token does.
    clauses.last_mut()?.span = cursor.tokens[cursor.index - 1].span;
    Some((start..cursor.index, clauses))
}

/// Refuses the targets that name an index over an expression, or a partial one.
fn check_conflict_target(mut cursor: Cursor) -> Result<()> {
    if !cursor.take_words("conflict") || !cursor.take(&Token::LParen) {
        return Ok(());
    }
    let is_empty = *cursor.peek(0) == Token::RParen;
    let is_plain = cursor.names().is_some() && cursor.take(&Token::RParen);
    if is_empty || is_plain && !cursor.take_words("where") {
        return Ok(());
    }
    Err(Error::unsupported("a target of ON CONFLICT that is more than a list of columns"))
}
