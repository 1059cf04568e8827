//! The names of types, and constants that are written after one.
//!
//! sqlparser reads the names, once the tokens have been checked for what it would let pass.

use sqlparser::ast::{DataType, Expr, Ident, IntervalFields, ObjectName, TypedString, Value};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use super::cursor::{Cursor, Result};
use super::keywords::{is_reserved, names_only_columns};
use super::unquoted;

/// What the grammar lets follow the first word of a type.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Modifiers {
    None,
    OneInteger,
    Any,
}

fn modifiers_of(word: &str) -> Option<Modifiers> {
    Some(match word {
        "int" | "integer" | "smallint" | "bigint" | "real" | "boolean" => Modifiers::None,
        "char" | "character" | "varchar" | "nchar" | "national" | "float" | "time"
        | "timestamp" | "interval" => Modifiers::OneInteger,
        "numeric" | "decimal" | "dec" | "bit" => Modifiers::Any,
        _ if names_only_columns(word) => return None,
        _ => Modifiers::Any,
    })
}

impl Cursor<'_, '_> {
    pub fn data_type(&mut self) -> Result<DataType> {
        let is_name = matches!(self.peek(0), Token::Word(word) if !is_reserved(word.keyword));
        let (true, Some(modifiers)) = (is_name, modifiers_of(unquoted(self.peek(0)))) else {
            return self.unexpected();
        };
        if let Some(fault) = self.fault_in_type(modifiers) {
            (0..fault).for_each(|_| self.advance());
            return self.unexpected();
        }
        self.parser.parse_data_type()
    }

    /// How many tokens the words of the type's name take, before any modifiers.
    fn name_length(&self) -> usize {
        let mut length = 1;
        while *self.peek(length) == Token::Period && matches!(self.peek(length + 1), Token::Word(_))
        {
            length += 2;
        }
        let has_second_word = matches!(
            (self.keyword(0), self.keyword(1)),
            (Keyword::DOUBLE, Keyword::PRECISION)
                | (Keyword::CHAR | Keyword::CHARACTER, Keyword::VARYING)
        );
        length + usize::from(has_second_word)
    }

    /// How far ahead the first token is that cannot be part of the type's name or modifiers.
    fn fault_in_type(&self, modifiers: Modifiers) -> Option<usize> {
        let open = self.name_length();
        let is_integer =
            |at| matches!(self.peek(at), Token::Number(n, _) if n.parse::<i32>().is_ok());
        match (self.peek(open), modifiers) {
            (Token::Period, _) => Some(open + 1),
            (Token::LParen, Modifiers::None) => Some(open),
            (Token::LParen, Modifiers::OneInteger) if !is_integer(open + 1) => Some(open + 1),
            (Token::LParen, Modifiers::OneInteger) => {
                (*self.peek(open + 2) != Token::RParen).then_some(open + 2)
            }
            (Token::LParen, Modifiers::Any) => self.after_modifiers(open).err(),
            _ => None,
        }
    }

    /// How far ahead the token after a list of modifiers is, or else the fault in it.
    fn after_modifiers(&self, open: usize) -> std::result::Result<usize, usize> {
        let mut at = open + 1;
        loop {
            at += usize::from(*self.peek(at) == Token::Minus);
            match (self.peek(at), self.peek(at + 1)) {
                (Token::Number(..) | Token::SingleQuotedString(_), Token::Comma) => at += 2,
                (Token::Number(..) | Token::SingleQuotedString(_), Token::RParen) => {
                    return Ok(at + 2);
                }
                (Token::Number(..) | Token::SingleQuotedString(_), _) => return Err(at + 1),
                _ => return Err(at),
            }
        }
    }

    /// Whether the word at hand starts a constant, as in `date '2000-01-01'`.
    fn at_typed_literal(&self) -> bool {
        let length = self.name_length();
        let is_call = *self.peek(length) == Token::LParen;
        let is_keyword = |word| names_only_columns(word) && modifiers_of(word).is_some();
        if is_call && is_keyword(unquoted(self.peek(0))) {
            return true;
        }
        let end = if is_call { self.after_modifiers(length).ok() } else { Some(length) };
        let has_zone = matches!(self.keyword(0), Keyword::TIME | Keyword::TIMESTAMP)
            && matches!(self.keyword(1), Keyword::WITH | Keyword::WITHOUT)
            && self.keyword(2) == Keyword::TIME;
        has_zone
            || length == 2
            || end.is_some_and(|end| matches!(self.peek(end), Token::SingleQuotedString(_)))
                && modifiers_of(unquoted(self.peek(0))).is_some()
    }

    pub fn typed_literal(&mut self) -> Result<Option<Expr>> {
        if !self.at_typed_literal() {
            return Ok(None);
        }
        let data_type = self.data_type()?;
        let Token::SingleQuotedString(text) = self.peek(0) else { return self.unexpected() };
        let value = Value::SingleQuotedString(text.clone()).with_span(self.span());
        self.advance();
        let data_type = match data_type {
            DataType::Interval { fields: None, precision: None } => self.interval_fields()?,
            // Unlike in a cast, `char` without a length keeps the whole string.
            DataType::Char(None) | DataType::Character(None) => {
                DataType::Custom(ObjectName::from(vec![Ident::new("bpchar")]), Vec::new())
            }
            data_type => data_type,
        };
        Ok(Some(Expr::TypedString(TypedString { data_type, value, uses_odbc_syntax: false })))
    }

    /// The type of an interval's constant, from what follows its string.
    fn interval_fields(&mut self) -> Result<DataType> {
        use IntervalFields::*;
        use Keyword::{DAY, HOUR, MINUTE, MONTH, SECOND, TO, YEAR};
        let (alone, ranges): (_, &[_]) = match self.keyword(0) {
            YEAR => (Year, &[(MONTH, YearToMonth)]),
            MONTH => (Month, &[]),
            DAY => (Day, &[(HOUR, DayToHour), (MINUTE, DayToMinute), (SECOND, DayToSecond)]),
            HOUR => (Hour, &[(MINUTE, HourToMinute), (SECOND, HourToSecond)]),
            MINUTE => (Minute, &[(SECOND, MinuteToSecond)]),
            SECOND => (Second, &[]),
            _ => return Ok(DataType::Interval { fields: None, precision: None }),
        };
        self.advance();
        let fields = match !ranges.is_empty() && self.take_keyword(TO) {
            false => alone,
            true => match ranges.iter().find(|(last, _)| self.take_keyword(*last)) {
                Some(&(_, range)) => range,
                None => return self.unexpected(),
            },
        };
        let has_seconds = matches!(fields, Second | DayToSecond | HourToSecond | MinuteToSecond);
        let precision = (has_seconds && *self.peek(0) == Token::LParen)
            .then(|| self.enclosed(|cursor| cursor.parser.parse_literal_uint()));
        Ok(DataType::Interval { fields: Some(fields), precision: precision.transpose()? })
    }
}
