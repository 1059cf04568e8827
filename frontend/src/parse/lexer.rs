//! Text to sqlparser's tokens, by PostgreSQL's lexical rules.
//!
//! sqlparser's own tokenizer splits operators by other rules, keeps white space as tokens and
//! knows too many keywords. Here words come out folded and cut to length, every form of string as
//! a plain one, and a token's column is its position in the whole text, as errors report it.
//!
//! Left out: bit strings.

use crescando_storage::{Error, Result, SqlState};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Word};

use super::keywords::{keyword, starts_query};
use super::strings::{escape_character, unescape, unescape_unicode};
use crate::limits::{MAX_NAME_BYTES, MAX_TOKENS, QUERY_TOKENS};

pub struct Lexer<'a> {
    sql: &'a str,
    offset: usize,
    /// An offset already passed, and the number of characters before it. `None` for ASCII text.
    counted: Option<(usize, usize)>,
    tokens_left: usize,
    /// Of names that were cut.
    pub notices: Vec<Error>,
}

impl<'a> Lexer<'a> {
    pub fn new(sql: &'a str) -> Self {
        Self {
            sql,
            offset: 0,
            counted: (!sql.is_ascii()).then_some((0, 0)),
            tokens_left: MAX_TOKENS,
            notices: Vec::new(),
        }
    }

    /// The tokens of the next statement that has any, up to and including its semicolon.
    pub fn statement(&mut self) -> Result<Option<Vec<TokenWithSpan>>> {
        let mut tokens = Vec::with_capacity(((self.sql.len() - self.offset) / 4).min(256));
        while self.skip_blanks()? {
            let start = self.location(self.offset);
            let token = self.token().map_err(|error| error.with_position(start.column as usize))?;
            self.count(&token)?;
            let span = Span { start, end: self.location(self.offset) };
            let mut push = |token| tokens.push(TokenWithSpan { token, span });
            match token {
                Token::SemiColon => {
                    push(token);
                    if tokens.len() > 1 {
                        break;
                    }
                    tokens.clear();
                }
                Token::NationalStringLiteral(text) => {
                    push(word("bpchar"));
                    push(Token::SingleQuotedString(text));
                }
                _ => push(token),
            }
        }
        Ok((!tokens.is_empty()).then_some(tokens))
    }

    fn count(&mut self, token: &Token) -> Result<()> {
        let is_query = matches!(token, Token::Word(word) if word.keyword != Keyword::NoKeyword && starts_query(&word.value));
        self.tokens_left = self
            .tokens_left
            .checked_sub(if is_query { QUERY_TOKENS } else { 1 })
            .ok_or_else(|| {
                Error::new(
                    SqlState::PROGRAM_LIMIT_EXCEEDED,
                    format!("a query can have at most {MAX_TOKENS} tokens"),
                )
                .with_hint("Send fewer statements at once, or use COPY for bulk data.")
            })?;
        Ok(())
    }

    fn location(&mut self, offset: usize) -> Location {
        let before = match &mut self.counted {
            None => offset,
            Some((counted, characters)) => {
                *characters += self.sql[*counted..offset].chars().count();
                *counted = offset;
                *characters
            }
        };
        Location { line: 1, column: before as u64 + 1 }
    }

    fn rest(&self) -> &'a [u8] {
        &self.sql.as_bytes()[self.offset..]
    }

    fn take_while(&mut self, test: impl Fn(u8) -> bool) -> &'a str {
        let start = self.offset;
        self.offset += self.rest().iter().take_while(|&&byte| test(byte)).count();
        &self.sql[start..self.offset]
    }

    /// Skips white space and comments, and tells whether anything follows them.
    fn skip_blanks(&mut self) -> Result<bool> {
        loop {
            match self.rest() {
                [] => return Ok(false),
                [byte, ..] if byte.is_ascii_whitespace() => self.offset += 1,
                [b'-', b'-', ..] => _ = self.take_while(|byte| !is_newline(byte)),
                [b'/', b'*', ..] => self.skip_block_comment()?,
                _ => return Ok(true),
            }
        }
    }

    fn skip_block_comment(&mut self) -> Result<()> {
        let start = self.offset;
        let mut depth = 0usize;
        loop {
            match self.rest() {
                [b'/', b'*', ..] => depth += 1,
                [b'*', b'/', ..] => depth -= 1,
                [_, ..] => {
                    self.offset += 1;
                    continue;
                }
                [] => {
                    let position = self.location(start).column as usize;
                    return Err(
                        near("unterminated /* comment", &self.sql[start..]).with_position(position)
                    );
                }
            }
            self.offset += 2;
            if depth == 0 {
                return Ok(());
            }
        }
    }

    fn token(&mut self) -> Result<Token> {
        let (token, length) = match self.rest() {
            [b'\'', ..] => return self.string(0, false).map(Token::SingleQuotedString),
            [b'e' | b'E', b'\'', ..] => return self.string(1, true).map(Token::SingleQuotedString),
            [b'n' | b'N', b'\'', ..] => {
                return self.string(1, false).map(Token::NationalStringLiteral);
            }
            [b'b' | b'B' | b'x' | b'X', b'\'', ..] => {
                return Err(Error::unsupported("a bit string"));
            }
            [b'u' | b'U', b'&', b'\'' | b'"', ..] => return self.unicode_quoted(),
            [b'"', ..] => return self.quoted_name().map(|name| self.quoted_word(name)),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => return self.number(),
            [b'$', ..] => return self.dollar(),
            [byte, ..] if starts_name(*byte) => {
                let name = self.take_while(continues_name).to_ascii_lowercase();
                let value = self.shortened(name);
                return Ok(Token::Word(Word {
                    keyword: keyword(&value),
                    value,
                    quote_style: None,
                }));
            }
            [byte, ..] if is_operator_part(*byte) => return Ok(self.operator()),
            [b':', b':', ..] => (Token::DoubleColon, 2),
            [b':', b'=', ..] => (Token::Assignment, 2),
            [b',', ..] => (Token::Comma, 1),
            [b'(', ..] => (Token::LParen, 1),
            [b')', ..] => (Token::RParen, 1),
            [b'[', ..] => (Token::LBracket, 1),
            [b']', ..] => (Token::RBracket, 1),
            [b':', ..] => (Token::Colon, 1),
            [b'.', ..] => (Token::Period, 1),
            [b';', ..] => (Token::SemiColon, 1),
            // No rule takes it, but an earlier fault is to be reported first.
            _ => (Token::Backslash, 1),
        };
        self.offset += length;
        Ok(token)
    }

    fn shortened(&mut self, mut name: String) -> String {
        if name.len() > MAX_NAME_BYTES {
            let kept = name.floor_char_boundary(MAX_NAME_BYTES);
            let message =
                format!("identifier \"{name}\" will be truncated to \"{}\"", &name[..kept]);
            self.notices.push(Error::new(SqlState::NAME_TOO_LONG, message));
            name.truncate(kept);
        }
        name
    }

    /// Appends what stands between the quote at hand and its closing one, where a doubled quote
    /// stands for one. Escapes are kept as they are. False if the text ends first.
    fn quoted(&mut self, quote: u8, escapes: bool, text: &mut String) -> bool {
        self.offset += 1;
        let mut start = self.offset;
        loop {
            match self.rest() {
                [] => return false,
                [b'\\', _, ..] if escapes => self.offset += 2,
                [byte, following @ ..] if *byte == quote => {
                    text.push_str(&self.sql[start..self.offset]);
                    self.offset += 1;
                    if following.first() != Some(&quote) {
                        return true;
                    }
                    start = self.offset;
                    self.offset += 1;
                }
                _ => self.offset += 1,
            }
        }
    }

    fn quoted_name(&mut self) -> Result<String> {
        let start = self.offset;
        let mut name = String::new();
        if !self.quoted(b'"', false, &mut name) {
            return Err(near("unterminated quoted identifier", &self.sql[start..]));
        }
        if name.is_empty() {
            return Err(near("zero-length delimited identifier", "\"\""));
        }
        Ok(name)
    }

    fn quoted_word(&mut self, name: String) -> Token {
        let value = self.shortened(name);
        Token::Word(Word { value, quote_style: Some('"'), keyword: Keyword::NoKeyword })
    }

    /// A string or a name after `U&`, with any `UESCAPE` that follows it.
    fn unicode_quoted(&mut self) -> Result<Token> {
        self.offset += 2;
        let is_name = self.rest()[0] == b'"';
        let text = if is_name { self.quoted_name()? } else { self.string(0, false)? };
        let end = self.offset;
        self.skip_blanks()?;
        let escape = if self.take_while(continues_name).eq_ignore_ascii_case("uescape") {
            self.skip_blanks()?;
            escape_character((self.rest().first() == Some(&b'\'')).then(|| self.string(0, false)))?
        } else {
            self.offset = end;
            '\\'
        };
        let text = unescape_unicode(&text, escape)?;
        Ok(if is_name { self.quoted_word(text) } else { Token::SingleQuotedString(text) })
    }

    fn string(&mut self, prefix_bytes: usize, escapes: bool) -> Result<String> {
        let start = self.offset;
        self.offset += prefix_bytes;
        let mut text = String::new();
        loop {
            if !self.quoted(b'\'', escapes, &mut text) {
                return Err(near("unterminated quoted string", &self.sql[start..]));
            }
            if !self.skip_to_continuation() {
                return if escapes { unescape(&text) } else { Ok(text) };
            }
        }
    }

    /// A string goes on in the next one if only white space with a line break parts them.
    fn skip_to_continuation(&mut self) -> bool {
        let end = self.offset;
        let mut line_broken = false;
        loop {
            line_broken |=
                self.take_while(|byte| byte.is_ascii_whitespace()).bytes().any(is_newline);
            match self.rest() {
                [b'-', b'-', ..] => _ = self.take_while(|byte| !is_newline(byte)),
                [b'\'', ..] if line_broken => return true,
                _ => {
                    self.offset = end;
                    return false;
                }
            }
        }
    }

    fn number(&mut self) -> Result<Token> {
        let start = self.offset;
        self.take_while(|byte| byte.is_ascii_digit());
        if let [b'.', ..] = self.rest() {
            self.offset += 1;
            self.take_while(|byte| byte.is_ascii_digit());
        }
        if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] =
            self.rest()
        {
            self.offset += 2;
            self.take_while(|byte| byte.is_ascii_digit());
        }
        Ok(Token::Number(self.without_junk(start, "numeric literal")?, false))
    }

    fn without_junk(&mut self, start: usize, what: &str) -> Result<String> {
        if self.rest().first().copied().is_some_and(starts_name) {
            self.take_while(continues_name);
            return Err(near(
                &format!("trailing junk after {what}"),
                &self.sql[start..self.offset],
            ));
        }
        Ok(self.sql[start..self.offset].to_owned())
    }

    /// A parameter, or a string between two equal `$tag$`s.
    fn dollar(&mut self) -> Result<Token> {
        let start = self.offset;
        self.offset += 1;
        if !self.take_while(|byte| byte.is_ascii_digit()).is_empty() {
            return self.without_junk(start, "parameter").map(Token::Placeholder);
        }
        self.take_while(|byte| byte != b'$' && continues_name(byte));
        if self.rest().first() != Some(&b'$') {
            return Err(near("syntax error", "$"));
        }
        let (delimiter, body) = self.sql[start..].split_at(self.offset + 1 - start);
        let length = body
            .find(delimiter)
            .ok_or_else(|| near("unterminated dollar-quoted string", &self.sql[start..]))?;
        self.offset = start + length + 2 * delimiter.len();
        Ok(Token::SingleQuotedString(body[..length].to_owned()))
    }

    fn operator(&mut self) -> Token {
        let rest = self.rest();
        let starts_comment = |at: usize| matches!(rest[at..], [b'-', b'-', ..] | [b'/', b'*', ..]);
        let longest = rest.len().min(MAX_NAME_BYTES);
        let length = (1..longest)
            .find(|&at| !is_operator_part(rest[at]) || starts_comment(at))
            .unwrap_or(longest);
        let mut symbol = &self.sql[self.offset..self.offset + length];
        // So that `a<-1` compares, only operators that standard SQL cannot spell may end in a sign.
        if symbol.bytes().all(|byte| b"+-*/<>=".contains(&byte)) {
            symbol = &symbol[..symbol.trim_end_matches(['+', '-']).len().max(1)];
        }
        self.offset += symbol.len();
        match symbol {
            "=" => Token::Eq,
            "<>" | "!=" => Token::Neq,
            "<" => Token::Lt,
            "<=" => Token::LtEq,
            ">" => Token::Gt,
            ">=" => Token::GtEq,
            "+" => Token::Plus,
            "-" => Token::Minus,
            "*" => Token::Mul,
            "/" => Token::Div,
            "%" => Token::Mod,
            "^" => Token::Caret,
            "=>" => Token::RArrow,
            _ => Token::CustomBinaryOperator(symbol.to_owned()),
        }
    }
}

/// An unquoted word, given in lower case.
pub fn word(value: &str) -> Token {
    Token::Word(Word { value: value.to_owned(), quote_style: None, keyword: keyword(value) })
}

pub fn near(problem: &str, text: &str) -> Error {
    Error::new(SqlState::SYNTAX_ERROR, format!("{problem} at or near \"{text}\""))
}

fn is_newline(byte: u8) -> bool {
    byte == b'\n' || byte == b'\r'
}

fn starts_name(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}

fn continues_name(byte: u8) -> bool {
    starts_name(byte) || byte.is_ascii_digit() || byte == b'$'
}

fn is_operator_part(byte: u8) -> bool {
    matches!(
        byte,
        b'+' | b'-'
            | b'*'
            | b'/'
            | b'<'
            | b'>'
            | b'='
            | b'~'
            | b'!'
            | b'@'
            | b'#'
            | b'%'
            | b'^'
            | b'&'
            | b'|'
            | b'`'
            | b'?'
    )
}
