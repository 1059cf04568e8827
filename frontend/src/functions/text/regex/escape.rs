//! Reads a pattern's escapes and bracket expressions.

use std::ops::RangeInclusive;

use crescando_storage::{Error, Result};

use super::class::{Class, DIGIT, SPACE, Set, WORD};
use super::flags::Dialect;
use super::invalid;
use super::syntax::Parser;
use super::tree::Test;

/// The greatest number that PostgreSQL lets an escape give.
const MAX_CODE: u32 = 0x7fff_fffe;

pub(super) enum Escape {
    Character(u32),
    /// With whether its complement is meant.
    Class(&'static Class, bool),
    Test(Test),
    Reference(usize),
}

fn bad_escape() -> Error {
    invalid("invalid escape \\ sequence")
}

impl Parser<'_> {
    /// Reads what follows a backslash.
    pub fn escape(&mut self) -> Result<Escape> {
        let start = self.rest;
        let letter = self.next().ok_or_else(bad_escape)?;
        let code = match (self.flags.dialect, letter) {
            (Dialect::Basic, '<') => return Ok(Escape::Test(Test::WordStart)),
            (Dialect::Basic, '>') => return Ok(Escape::Test(Test::WordEnd)),
            (Dialect::Basic, '1'..='9') => {
                return Ok(Escape::Reference(letter as usize - '1' as usize));
            }
            (Dialect::Basic | Dialect::Extended, _) => letter.into(),
            (_, 'd' | 'D') => return Ok(Escape::Class(&DIGIT, letter == 'D')),
            (_, 's' | 'S') => return Ok(Escape::Class(&SPACE, letter == 'S')),
            (_, 'w' | 'W') => return Ok(Escape::Class(&WORD, letter == 'W')),
            (_, 'A') => return Ok(Escape::Test(Test::TextStart)),
            (_, 'Z') => return Ok(Escape::Test(Test::TextEnd)),
            (_, 'm') => return Ok(Escape::Test(Test::WordStart)),
            (_, 'M') => return Ok(Escape::Test(Test::WordEnd)),
            (_, 'y') => return Ok(Escape::Test(Test::WordEdge)),
            (_, 'Y') => return Ok(Escape::Test(Test::NoWordEdge)),
            (_, '0'..='9') => {
                self.rest = start;
                return self.reference_or_octal();
            }
            (_, 'a') => 0x07,
            (_, 'b') => 0x08,
            (_, 'B') => '\\'.into(),
            (_, 'c') => u32::from(self.next().ok_or_else(bad_escape)?) & 0x1f,
            (_, 'e') => 0x1b,
            (_, 'f') => 0x0c,
            (_, 'n') => '\n'.into(),
            (_, 'r') => '\r'.into(),
            (_, 't') => '\t'.into(),
            (_, 'v') => 0x0b,
            (_, 'u') => self.number(16, 4..=4)?,
            (_, 'U') => self.number(16, 8..=8)?,
            (_, 'x') => self.number(16, 1..=255)?,
            _ if letter.is_ascii_alphabetic() => return Err(bad_escape()),
            _ => letter.into(),
        };
        Ok(Escape::Character(code))
    }

    fn number(&mut self, radix: u32, digits: RangeInclusive<usize>) -> Result<u32> {
        let length =
            self.rest.chars().take(*digits.end()).take_while(|c| c.is_digit(radix)).count();
        let number = u32::from_str_radix(&self.rest[..length], radix).ok();
        self.rest = &self.rest[length..];
        number
            .filter(|&number| digits.contains(&length) && number <= MAX_CODE)
            .ok_or_else(bad_escape)
    }

    /// Several digits are a back reference only if that many groups have begun.
    fn reference_or_octal(&mut self) -> Result<Escape> {
        let start = self.rest;
        if !start.starts_with('0')
            && let Ok(number) = self.number(10, 1..=255)
            && (number < 10 || number as usize <= self.closed.len())
        {
            return Ok(Escape::Reference(number as usize - 1));
        }
        self.rest = start;
        // The code must fit a byte.
        let most = if start.starts_with(['0', '1', '2', '3']) { 3 } else { 2 };
        self.number(8, 1..=most).map(Escape::Character)
    }

    /// Reads what follows a `[`.
    pub fn bracket(&mut self) -> Result<Set> {
        let bad_range = || invalid("invalid character range");
        let ignore_case = self.flags.ignore_case;
        let mut set = if self.eat("^") { self.negated_set() } else { Set::default() };
        let mut first = true;
        while first || !self.eat("]") {
            // A `-` is itself only at either end; elsewhere it would chain two ranges.
            if !first && self.at_range() {
                return Err(bad_range());
            }
            let is_equivalence = self.rest.starts_with("[=");
            match self.bracket_item()? {
                Escape::Character(low) if self.at_range() && !is_equivalence => {
                    self.next();
                    let is_equivalence = self.rest.starts_with("[=");
                    match self.bracket_item()? {
                        Escape::Character(high) if low <= high && !is_equivalence => {
                            set.add_range(low..=high, ignore_case)
                        }
                        _ => return Err(bad_range()),
                    }
                }
                Escape::Character(code) => set.add_character(code, ignore_case),
                Escape::Class(class, complement) => set.add_class(class, complement),
                Escape::Test(_) | Escape::Reference(_) => return Err(bad_escape()),
            }
            first = false;
        }
        Ok(set)
    }

    fn at_range(&self) -> bool {
        self.rest.starts_with('-') && !self.rest.starts_with("-]")
    }

    fn bracket_item(&mut self) -> Result<Escape> {
        let unbalanced = || invalid("brackets [] not balanced");
        let end = match self.next().ok_or_else(unbalanced)? {
            '\\' if self.flags.dialect == Dialect::Advanced => return self.escape(),
            '[' if self.eat(":") => ":]",
            '[' if self.eat(".") => ".]",
            '[' if self.eat("=") => "=]",
            character => return Ok(Escape::Character(character.into())),
        };
        let name;
        (name, self.rest) = self.rest.split_once(end).ok_or_else(unbalanced)?;
        if end == ":]" {
            let class = Class::named(name, self.flags.ignore_case);
            return Ok(Escape::Class(
                class.ok_or_else(|| invalid("invalid character class"))?,
                false,
            ));
        }
        let mut characters = name.chars();
        match (characters.next(), characters.next()) {
            (Some(only), None) => Ok(Escape::Character(only.into())),
            (Some(first), _) if first.is_ascii_alphabetic() => {
                Err(Error::unsupported("a named collating element in a regular expression"))
            }
            _ => Err(invalid("invalid collating element")),
        }
    }
}
