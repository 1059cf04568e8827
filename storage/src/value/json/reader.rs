//! JSON text as a run of tokens, each as it was written.
//!
//! The lexing is `jiter`'s. What is added is nesting without recursion, and PostgreSQL's errors.
//! They have its detail, but not its context, which quotes the line.

use std::borrow::Cow;

use jiter::{Jiter, JiterError, JiterErrorType, JsonErrorType, Peek};
use smallvec::SmallVec;

use super::{Kind, MAX_DEPTH, too_deep};
use crate::{Error, Result, SqlState};

/// Strings and names have their quotes and escapes; see [`unescape`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    Scalar(Kind, &'a str),
    Open(Kind),
    Name(&'a str),
    Close(Kind),
}

#[derive(Clone)]
pub struct Reader<'a> {
    text: &'a str,
    /// Reads `text` from `base` on.
    lexer: Jiter<'a>,
    base: usize,
    /// The arrays and objects that are not yet closed.
    open: SmallVec<[Kind; 16]>,
    expected: Expected,
    refuses_zero: bool,
}

#[derive(Clone, Copy)]
enum Expected {
    Value,
    /// The bracket that was just reported is still to be read.
    FirstItem,
    NextItem,
}

impl<'a> Reader<'a> {
    /// A reader that fails at any string that cannot be made `text`, as most functions do.
    pub fn new(text: &'a str) -> Reader<'a> {
        Reader { refuses_zero: true, ..Reader::allowing_zero(text) }
    }

    /// A reader that lets `\u0000` pass.
    pub fn allowing_zero(text: &'a str) -> Reader<'a> {
        Reader {
            text,
            lexer: Jiter::new(text.as_bytes()),
            base: 0,
            open: SmallVec::new(),
            expected: Expected::Value,
            refuses_zero: false,
        }
    }

    /// The next token. With the last of the document, it checks that nothing follows.
    pub fn token(&mut self) -> Result<Token<'a>> {
        let token = self.lex().map_err(|error| self.syntax_error(&error))?;
        match token {
            Token::Open(_) if self.open.len() > MAX_DEPTH => return Err(too_deep()),
            Token::Name(string) | Token::Scalar(Kind::String, string)
                if self.refuses_zero && string.contains('\\') =>
            {
                unescape(string)?;
            }
            _ => {}
        }
        if self.open.is_empty() {
            self.lexer.finish().map_err(|error| self.syntax_error(&error))?;
        }
        Ok(token)
    }

    /// Reads the rest of the value that `first`, the latest token, begins. Gives all its text.
    pub fn finish_value(&mut self, first: Token<'a>) -> Result<&'a str> {
        if let Token::Scalar(_, text) = first {
            return Ok(text);
        }
        let (start, depth) = (self.position(), self.open.len());
        while self.open.len() >= depth.max(1) {
            self.token()?;
        }
        Ok(self.text[start..self.position()].trim_ascii_end())
    }

    fn position(&self) -> usize {
        self.base + self.lexer.current_index()
    }

    fn lex(&mut self) -> Result<Token<'a>, JiterError> {
        let first = match self.expected {
            Expected::Value => return self.value(),
            Expected::FirstItem => true,
            Expected::NextItem => false,
        };
        let kind = self.open.last().copied();
        if kind == Some(Kind::Object) {
            let name = if first {
                self.lexer.next_object_bytes()?
            } else {
                self.lexer.next_key_bytes()?
            };
            if let Some(name) = name {
                let start = name.as_ptr().addr() - self.text.as_ptr().addr();
                self.expected = Expected::Value;
                return Ok(Token::Name(&self.text[start - 1..start + name.len() + 1]));
            }
        } else if if first { self.lexer.known_array()? } else { self.lexer.array_step()? }.is_some()
        {
            return self.value();
        }
        self.expected = Expected::NextItem;
        Ok(Token::Close(self.open.pop().expect("an array or object to close")))
    }

    fn value(&mut self) -> Result<Token<'a>, JiterError> {
        let peek = self.lexer.peek()?;
        let start = self.position();
        let kind = match peek {
            Peek::Array | Peek::Object => {
                let kind = if peek == Peek::Array { Kind::Array } else { Kind::Object };
                self.open.push(kind);
                self.expected = Expected::FirstItem;
                return Ok(Token::Open(kind));
            }
            Peek::Null => self.lexer.known_null().map(|()| Kind::Null)?,
            Peek::True | Peek::False => self.lexer.known_bool(peek).map(|_| Kind::Bool)?,
            Peek::String => self.lexer.known_bytes().map(|_| Kind::String)?,
            _ => self.number(peek, start).map(|()| Kind::Number)?,
        };
        self.expected = Expected::NextItem;
        Ok(Token::Scalar(kind, &self.text[start..self.position()]))
    }

    fn number(&mut self, peek: Peek, start: usize) -> Result<(), JiterError> {
        match self.lexer.known_number_bytes(peek) {
            Ok(_) => Ok(()),
            // The lexer takes at most 4,300 digits before the point, so it is shown only the last.
            Err(error) if cause(&error) == Some(&JsonErrorType::NumberOutOfRange) => {
                let bytes = self.text.as_bytes();
                let digits = bytes[start + 1..].iter().take_while(|byte| byte.is_ascii_digit());
                self.base = start + digits.count();
                self.lexer = Jiter::new(&bytes[self.base..]);
                self.lexer.next_number_bytes().map(drop)
            }
            Err(error) => Err(error),
        }
    }

    #[cold]
    fn syntax_error(&self, error: &JiterError) -> Error {
        use JsonErrorType::*;
        let at = self.text.floor_char_boundary(self.base + error.index);
        let (before, rest) = self.text.split_at(at);
        let found = |expected: &str| match offending_token(before, rest) {
            (token, true) => format!("Expected {expected}, but found \"{token}\"."),
            (token, false) => format!("Token \"{token}\" is invalid."),
        };
        let next = rest.chars().next().unwrap_or(' ');
        let detail = match cause(error) {
            Some(EofWhileParsingList | EofWhileParsingObject | EofWhileParsingString)
            | Some(EofWhileParsingValue) => "The input string ended unexpectedly.".to_owned(),
            Some(ExpectedColon) => found("\":\""),
            Some(ExpectedListCommaOrEnd) => found("\",\" or \"]\""),
            Some(ExpectedObjectCommaOrEnd) => found("\",\" or \"}\""),
            Some(KeyMustBeAString) if before.trim_ascii_end().ends_with('{') => {
                found("string or \"}\"")
            }
            Some(KeyMustBeAString) => found("string"),
            Some(TrailingComma) if next == '}' => found("string"),
            Some(TrailingCharacters) => found("end of input"),
            Some(InvalidEscape) if before.ends_with('\\') => {
                format!("Escape sequence \"\\{next}\" is invalid.")
            }
            Some(InvalidEscape) => "\"\\u\" must be followed by four hexadecimal digits.".into(),
            Some(LoneLeadingSurrogateInHexEscape | UnexpectedEndOfHexEscape) => {
                "Unicode low surrogate must follow a high surrogate.".to_owned()
            }
            Some(ControlCharacterWhileParsingString) => {
                format!("Character with value 0x{:02x} must be escaped.", u32::from(next))
            }
            _ => found("JSON value"),
        };
        invalid_syntax().with_detail(detail)
    }
}

fn cause(error: &JiterError) -> Option<&JsonErrorType> {
    match &error.error_type {
        JiterErrorType::JsonError(cause) => Some(cause),
        JiterErrorType::WrongType { .. } => None,
    }
}

fn invalid_syntax() -> Error {
    Error::new(SqlState::INVALID_TEXT_REPRESENTATION, "invalid input syntax for type json")
}

/// The token where `before` meets `rest`, and whether it could stand somewhere else.
fn offending_token(before: &str, rest: &str) -> (String, bool) {
    let in_word = |c: char| !c.is_ascii() || c.is_ascii_alphanumeric() || "_-+.".contains(c);
    let head = &before[before.trim_end_matches(in_word).len()..];
    let tail = &rest[..rest.len() - rest.trim_start_matches(in_word).len()];
    let is_value = |text: &str| {
        let mut lexer = Jiter::new(text.as_bytes());
        lexer.next_skip().and_then(|()| lexer.finish()).is_ok()
    };
    let word = format!("{head}{tail}");
    if !word.is_empty() && (!tail.is_empty() || !is_value(head)) {
        let valid = is_value(&word);
        return (word, valid);
    }
    if let Ok(string) = Jiter::new(rest.as_bytes()).next_bytes() {
        return (rest[..string.len() + 2].to_owned(), true);
    }
    (rest.chars().take(1).collect(), rest.starts_with(['[', ']', '{', '}', ',', ':']))
}

/// The text that a string token stands for.
pub fn unescape(string: &str) -> Result<Cow<'_, str>> {
    if !string.contains('\\') {
        return Ok(Cow::Borrowed(&string[1..string.len() - 1]));
    }
    let mut lexer = Jiter::new(string.as_bytes());
    let text = lexer.next_str().map_err(|_| invalid_syntax())?;
    if text.contains('\0') {
        let message = "unsupported Unicode escape sequence";
        return Err(Error::new(SqlState::UNTRANSLATABLE_CHARACTER, message)
            .with_detail("\\u0000 cannot be converted to text."));
    }
    Ok(Cow::Owned(text.to_owned()))
}

/// Checks the text of a `json`, in which `\u` may have any four digits.
pub(crate) fn validate(text: &str) -> Result<()> {
    let check = |text: &str| {
        let mut reader = Reader::allowing_zero(text);
        let first = reader.token()?;
        reader.finish_value(first).map(drop)
    };
    // The lexer refuses half a surrogate pair, so a second try is made with none in sight.
    check(text).or_else(|_| check(&text.replace("\\ud", "\\u0").replace("\\uD", "\\u0")))
}
