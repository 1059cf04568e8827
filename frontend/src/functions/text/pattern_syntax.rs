//! Translates PostgreSQL's regular expressions into those of the `regex` crate.
//!
//! The two dialects read much alike but mean different things by `\b`, `\d`, `.`, `{` and `[`, so
//! the pattern is parsed and written anew, never passed through.
//!
//! Refused: back references and lookaround, which have no linear-time matcher; collating elements;
//! octal and control escapes; and the basic, extended and expanded syntaxes.

use std::fmt::Write;

use crescando_storage::{Error, Result, SqlState};

use crate::functions::invalid_parameter;

/// The greatest count in `{m,n}`, as in PostgreSQL.
const MAX_REPETITIONS: u32 = 255;

// The classes of the C library under `C.UTF-8`.
const ALNUM: &str = r"\p{Alphabetic}\p{Nd}";
const WORD: &str = r"\p{Alphabetic}\p{Nd}_";
const SPACE: &str = r"\s--[\x85\xa0\u2007\u202f]";

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Flags {
    pub ignore_case: bool,
    pub global: bool,
    literal: bool,
    /// `.` and `[^x]` do not match a newline.
    newline_stops: bool,
    /// `^` and `$` match at every line.
    newline_anchors: bool,
}

impl Flags {
    pub fn parse(letters: &str) -> Result<Self> {
        let mut flags = Self::default();
        for letter in letters.chars() {
            if letter == 'g' {
                flags.global = true;
            } else if !flags.set(letter)? {
                return Err(invalid_parameter(format!(
                    "invalid regular expression option: \"{letter}\""
                )));
            }
        }
        Ok(flags)
    }

    /// Returns false if `letter` is no option.
    fn set(&mut self, letter: char) -> Result<bool> {
        match letter {
            'i' | 'c' => self.ignore_case = letter == 'i',
            'q' => self.literal = true,
            'm' | 'n' | 'p' | 's' | 'w' => {
                self.newline_stops = matches!(letter, 'm' | 'n' | 'p');
                self.newline_anchors = matches!(letter, 'm' | 'n' | 'w');
            }
            't' => {}
            'b' | 'e' | 'x' => return Err(refuse(&format!("the option \"{letter}\""))),
            _ => return Ok(false),
        }
        Ok(true)
    }
}

/// A translated pattern, and what decides which of several matches PostgreSQL would report.
#[derive(Default)]
pub(super) struct Translation {
    pub pattern: String,
    /// How many groups capture. The `regex` crate does not count one that is repeated zero times.
    pub groups: usize,
    /// It has an alternation or a quantified group.
    pub branches: bool,
    pub greedy: bool,
    pub lazy: bool,
}

pub(super) fn translate(pattern: &str, flags: Flags) -> Result<Translation> {
    let mut parser = Parser { rest: pattern, flags, out: Translation::default() };
    if !flags.literal {
        parser.embedded_options()?;
    }
    let Flags { ignore_case, newline_stops, newline_anchors, literal, .. } = parser.flags;
    for (wanted, option) in
        [(ignore_case, "(?i)"), (!newline_stops, "(?s)"), (newline_anchors, "(?m)")]
    {
        parser.out.pattern.extend(wanted.then_some(option));
    }
    if literal {
        parser.rest.chars().for_each(|character| parser.literal(character));
    } else {
        parser.expression()?;
    }
    Ok(parser.out)
}

pub(super) fn invalid(reason: &str) -> Error {
    Error::new(
        SqlState::INVALID_REGULAR_EXPRESSION,
        format!("invalid regular expression: {reason}"),
    )
}

fn refuse(what: &str) -> Error {
    Error::unsupported(format_args!("{what} in a regular expression"))
}

/// What came last, which decides whether a quantifier may follow.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Last {
    Character,
    Group,
    Other,
}

enum Escape {
    Character(char),
    /// The inside of a bracket expression, and whether it is negated.
    Class(&'static str, bool),
    Assertion(&'static str),
}

struct Parser<'a> {
    rest: &'a str,
    flags: Flags,
    out: Translation,
}

impl<'a> Parser<'a> {
    fn next(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.rest = &self.rest[character.len_utf8()..];
        Some(character)
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    /// Takes up to `limit` leading ASCII characters that pass `test`.
    fn take(&mut self, limit: usize, test: fn(&u8) -> bool) -> &'a str {
        let taken;
        (taken, self.rest) =
            self.rest.split_at(self.rest.bytes().take(limit).take_while(test).count());
        taken
    }

    fn emit(&mut self, piece: &str) {
        self.out.pattern.push_str(piece);
    }

    fn literal(&mut self, character: char) {
        write!(self.out.pattern, "\\x{{{:x}}}", character as u32)
            .expect("a string takes any write");
    }

    fn embedded_options(&mut self) -> Result<()> {
        if self.eat("***=") {
            self.flags.literal = true;
            return Ok(());
        }
        self.eat("***:");
        if self.rest.strip_prefix("(?").is_some_and(|rest| rest.starts_with(char::is_alphabetic)) {
            self.eat("(?");
            while !self.eat(")") {
                if !self.next().map_or(Ok(false), |letter| self.flags.set(letter))? {
                    return Err(invalid("invalid embedded option"));
                }
            }
        }
        Ok(())
    }

    fn expression(&mut self) -> Result<()> {
        let unbalanced = || invalid("parentheses () not balanced");
        let (mut depth, mut last) = (0_usize, Last::Other);
        while let Some(character) = self.next() {
            last = match character {
                '(' => {
                    depth += 1;
                    self.open_group()?;
                    Last::Other
                }
                ')' => {
                    depth = depth.checked_sub(1).ok_or_else(unbalanced)?;
                    self.emit(")");
                    Last::Group
                }
                '|' | '^' | '$' => {
                    self.out.branches |= character == '|';
                    self.out.pattern.push(character);
                    Last::Other
                }
                '*' | '+' | '?' => self.quantifier(character, last)?,
                '{' if self.rest.starts_with(|c: char| c.is_ascii_digit()) => {
                    self.quantifier(character, last)?
                }
                _ => self.atom(character)?,
            };
        }
        if depth == 0 { Ok(()) } else { Err(unbalanced()) }
    }

    fn open_group(&mut self) -> Result<()> {
        if ["?=", "?!", "?<=", "?<!"].iter().any(|prefix| self.rest.starts_with(prefix)) {
            return Err(refuse("lookahead or lookbehind"));
        }
        if self.rest.starts_with("?#") {
            return Err(refuse("a comment"));
        }
        let captures = !self.eat("?:");
        self.out.groups += usize::from(captures);
        self.emit(if captures { "(" } else { "(?:" });
        Ok(())
    }

    fn quantifier(&mut self, first: char, last: Last) -> Result<Last> {
        if last == Last::Other {
            return Err(invalid("quantifier operand invalid"));
        }
        self.out.branches |= last == Last::Group;
        self.out.pattern.push(first);
        let fixed = first == '{' && self.bounds()?;
        let lazy = self.eat("?");
        if !fixed {
            self.out.pattern.extend(lazy.then_some('?'));
            self.out.lazy |= lazy;
            self.out.greedy |= !lazy;
        }
        Ok(Last::Other)
    }

    /// Reads what follows a `{`, and says whether it is a single count, which has no preference.
    fn bounds(&mut self) -> Result<bool> {
        let bad_count = || invalid("invalid repetition count(s)");
        let count = |digits: &str| {
            digits.parse().ok().filter(|n| *n <= MAX_REPETITIONS).ok_or_else(bad_count)
        };
        let least: u32 = count(self.take(usize::MAX, u8::is_ascii_digit))?;
        let fixed = !self.eat(",");
        let bounds = match self.take(usize::MAX, u8::is_ascii_digit) {
            "" if fixed => format!("{least}}}"),
            "" => format!("{least},}}"),
            digits if count(digits)? >= least => format!("{least},{}}}", count(digits)?),
            _ => return Err(bad_count()),
        };
        self.emit(&bounds);
        match self.next() {
            Some('}') => Ok(fixed),
            Some(_) => Err(bad_count()),
            None => Err(invalid("braces {} not balanced")),
        }
    }

    fn atom(&mut self, first: char) -> Result<Last> {
        let escape = match first {
            '[' if self.eat("[:<:]]") => Escape::Assertion(r"\b{start}"),
            '[' if self.eat("[:>:]]") => Escape::Assertion(r"\b{end}"),
            '[' => return self.bracket().map(|()| Last::Character),
            '.' => {
                self.emit(".");
                return Ok(Last::Character);
            }
            '\\' => self.escape()?,
            _ => Escape::Character(first),
        };
        match escape {
            Escape::Character(character) => self.literal(character),
            Escape::Class(class, negated) => self.class(class, negated),
            Escape::Assertion(assertion) => {
                self.emit(assertion);
                return Ok(Last::Other);
            }
        }
        Ok(Last::Character)
    }

    fn class(&mut self, class: &str, negated: bool) {
        self.out.pattern.extend([if negated { "[^" } else { "[" }, class, "]"]);
    }

    fn escape(&mut self) -> Result<Escape> {
        let bad_escape = || invalid("invalid escape \\ sequence");
        let letter = self.next().ok_or_else(bad_escape)?;
        Ok(match letter {
            'd' | 'D' => Escape::Class("0-9", letter == 'D'),
            's' | 'S' => Escape::Class(SPACE, letter == 'S'),
            'w' | 'W' => Escape::Class(WORD, letter == 'W'),
            'A' => Escape::Assertion(r"\A"),
            'Z' => Escape::Assertion(r"\z"),
            'm' => Escape::Assertion(r"\b{start}"),
            'M' => Escape::Assertion(r"\b{end}"),
            'y' => Escape::Assertion(r"\b"),
            'Y' => Escape::Assertion(r"\B"),
            'a' => Escape::Character('\x07'),
            'b' => Escape::Character('\x08'),
            'B' => Escape::Character('\\'),
            'e' => Escape::Character('\x1b'),
            'f' => Escape::Character('\x0c'),
            'n' => Escape::Character('\n'),
            'r' => Escape::Character('\r'),
            't' => Escape::Character('\t'),
            'v' => Escape::Character('\x0b'),
            'u' | 'U' | 'x' => {
                let (least, most) = match letter {
                    'u' => (4, 4),
                    'U' => (8, 8),
                    _ => (1, 255),
                };
                let digits = self.take(most, u8::is_ascii_hexdigit);
                let code = u32::from_str_radix(digits, 16)
                    .ok()
                    .filter(|_| digits.len() >= least)
                    .ok_or_else(bad_escape)?;
                Escape::Character(
                    char::from_u32(code)
                        .ok_or_else(|| refuse("a code point that is no character"))?,
                )
            }
            '0'..='9' => return Err(refuse("a back reference or an octal escape")),
            'c' => return Err(refuse("a control escape")),
            _ if letter.is_ascii_alphabetic() => return Err(bad_escape()),
            _ => Escape::Character(letter),
        })
    }

    fn bracket(&mut self) -> Result<()> {
        let bad_range = || invalid("invalid character range");
        let negated = self.eat("^");
        self.emit(match (negated, self.flags.newline_stops) {
            (true, true) => r"[^\n",
            (true, false) => "[^",
            (false, _) => "[",
        });
        let mut first = true;
        while first || !self.eat("]") {
            // A `-` is itself only at either end; elsewhere it would chain two ranges.
            if !first && self.at_range() {
                return Err(bad_range());
            }
            match self.bracket_item()? {
                Escape::Character(low) if self.at_range() => {
                    self.next();
                    let Escape::Character(high) = self.bracket_item()? else {
                        return Err(bad_range());
                    };
                    if high < low {
                        return Err(bad_range());
                    }
                    self.literal(low);
                    self.emit("-");
                    self.literal(high);
                }
                Escape::Character(character) => self.literal(character),
                Escape::Class(class, negated) => self.class(class, negated),
                Escape::Assertion(_) => return Err(invalid("invalid escape \\ sequence")),
            }
            first = false;
        }
        self.emit("]");
        Ok(())
    }

    fn at_range(&self) -> bool {
        self.rest.starts_with('-') && !self.rest.starts_with("-]")
    }

    fn bracket_item(&mut self) -> Result<Escape> {
        let unbalanced = || invalid("brackets [] not balanced");
        match self.next().ok_or_else(unbalanced)? {
            '\\' => self.escape(),
            '[' if self.rest.starts_with(['.', '=']) => Err(refuse("a collating element")),
            '[' if self.eat(":") => {
                let name;
                (name, self.rest) = self.rest.split_once(":]").ok_or_else(unbalanced)?;
                Ok(Escape::Class(named_class(name, self.flags.ignore_case)?, false))
            }
            character => Ok(Escape::Character(character)),
        }
    }
}

fn named_class(name: &str, ignore_case: bool) -> Result<&'static str> {
    const ALPHA: &str = r"\p{Alphabetic}\p{Nd}--0-9";
    Ok(match name {
        "alnum" => ALNUM,
        "alpha" => ALPHA,
        "lower" | "upper" if ignore_case => ALPHA,
        "lower" => r"\p{Lowercase}\u01c5\u01c8\u01cb\u01f2",
        "upper" => r"\p{Uppercase}\p{Lt}",
        "ascii" => r"\x00-\x7f",
        "blank" => r" \t",
        "cntrl" => r"\x00-\x1f\x7f-\x9f",
        "digit" => "0-9",
        "graph" => r"\P{Cn}--[\p{Cc}\s--[\xa0\u2007\u202f]]",
        "print" => r"\P{Cn}--[\p{Cc}\u2028\u2029]",
        "punct" => r"\P{Cn}--[\p{Cc}\p{Alphabetic}\p{Nd}\s--[\xa0\u2007\u202f]]",
        "space" => SPACE,
        "word" => WORD,
        "xdigit" => "0-9A-Fa-f",
        _ => return Err(invalid("invalid character class")),
    })
}
