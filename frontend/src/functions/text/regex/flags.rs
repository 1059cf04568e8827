//! The options of a pattern, given as letters to a function or at the pattern's start.

use crescando_storage::Result;

use super::invalid;
use crate::functions::invalid_parameter;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Dialect {
    #[default]
    Advanced,
    /// POSIX's, without escapes and without anything that begins with `(?`.
    Extended,
    /// That of `ed`, in which groups and bounds take backslashes.
    Basic,
    Literal,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags {
    /// Every match is wanted, not only the first.
    pub global: bool,
    pub(super) dialect: Dialect,
    pub(super) ignore_case: bool,
    /// White space and `#` comments mean nothing.
    pub(super) expanded: bool,
    /// `.` and `[^x]` do not match a newline.
    pub(super) newline_stops: bool,
    /// `^` and `$` match at every line.
    pub(super) newline_anchors: bool,
}

impl Flags {
    /// Reads the argument of a function.
    pub fn parse(letters: &str) -> Result<Self> {
        let mut flags = Self::default();
        for letter in letters.chars() {
            match letter {
                'g' => flags.global = true,
                // Only `(?e)` gives the extended dialect in PostgreSQL.
                'e' => flags.dialect = Dialect::Basic,
                _ if flags.set(letter) => {}
                _ => {
                    let message = format!("invalid regular expression option: \"{letter}\"");
                    return Err(invalid_parameter(message));
                }
            }
        }
        Ok(flags)
    }

    /// Returns false if `letter` is no option.
    fn set(&mut self, letter: char) -> bool {
        match letter {
            'b' => self.dialect = Dialect::Basic,
            'e' => self.dialect = Dialect::Extended,
            'q' => self.dialect = Dialect::Literal,
            'i' | 'c' => self.ignore_case = letter == 'i',
            'x' | 't' => self.expanded = letter == 'x',
            'm' | 'n' | 'p' | 's' | 'w' => {
                self.newline_stops = matches!(letter, 'm' | 'n' | 'p');
                self.newline_anchors = matches!(letter, 'm' | 'n' | 'w');
            }
            _ => return false,
        }
        true
    }

    /// Applies the `***:`, `***=` or `(?letters)` that a pattern begins with, and returns the rest.
    pub(super) fn take_prefix<'a>(&mut self, mut pattern: &'a str) -> Result<&'a str> {
        if self.dialect == Dialect::Literal {
            let conflicts = self.expanded || self.newline_stops || self.newline_anchors;
            return if conflicts {
                Err(invalid("invalid argument to regex function"))
            } else {
                Ok(pattern)
            };
        }
        if let Some(rest) = pattern.strip_prefix("***").filter(|rest| !rest.is_empty()) {
            self.dialect = match rest.as_bytes()[0] {
                b':' => Dialect::Advanced,
                b'=' => Dialect::Literal,
                b'?' => return Err(invalid("invalid regexp (reg version 0.8)")),
                _ => return Err(invalid("quantifier operand invalid")),
            };
            pattern = &rest[1..];
        }
        let options =
            pattern.strip_prefix("(?").filter(|rest| rest.starts_with(char::is_alphabetic));
        match options.filter(|_| self.dialect == Dialect::Advanced).map(|rest| rest.split_once(')'))
        {
            None => Ok(pattern),
            Some(Some((letters, rest))) if letters.chars().all(|letter| self.set(letter)) => {
                Ok(rest)
            }
            Some(_) => Err(invalid("invalid embedded option")),
        }
    }
}
