//! Sets of characters, and the named classes as glibc 2.36 has them under `C.UTF-8`.

use std::ops::RangeInclusive;
use std::sync::{LazyLock, OnceLock};

use crescando_storage::{lower_case, upper_case};
use smallvec::SmallVec;

pub(super) struct Class {
    name: &'static str,
    /// The members below 128, so that ASCII text compiles nothing.
    ascii: fn(&u8) -> bool,
    /// All members, as the inside of brackets in the syntax of the `regex` crate.
    pub source: &'static str,
    compiled: OnceLock<regex::Regex>,
}

const fn class(name: &'static str, ascii: fn(&u8) -> bool, source: &'static str) -> Class {
    Class { name, ascii, source, compiled: OnceLock::new() }
}

/// The letters and digits of Unicode 14. Later versions count some of its marks as letters.
macro_rules! alphanumeric {
    () => {
        r"[\p{Alphabetic}\p{Nd}&&\p{Age=14.0}--[\u0363-\u036f\u0c04\u0f82\u0f83\u1dd3-\u1de6\U00011080\U00011081]]"
    };
}

macro_rules! graphic {
    () => {
        r"[\p{Age=14.0}--[\p{Cn}\p{Cc}\s--[\xa0\u2007\u202f]]]"
    };
}

static ALNUM: Class = class("alnum", u8::is_ascii_alphanumeric, alphanumeric!());
static ALPHA: Class = class("alpha", u8::is_ascii_alphabetic, concat!(alphanumeric!(), "--0-9"));
pub(super) static DIGIT: Class = class("digit", u8::is_ascii_digit, "0-9");
pub(super) static SPACE: Class =
    class("space", |byte| matches!(byte, b'\t'..=b'\r' | b' '), r"\s--[\x85\xa0\u2007\u202f]");
pub(super) static WORD: Class = class(
    "word",
    |byte| byte.is_ascii_alphanumeric() || *byte == b'_',
    concat!(alphanumeric!(), "_"),
);
static OTHERS: [Class; 9] = [
    class("ascii", u8::is_ascii, r"\x00-\x7f"),
    class("blank", |byte| matches!(byte, b' ' | b'\t'), r" \t"),
    class("cntrl", u8::is_ascii_control, r"\x00-\x1f\x7f-\x9f"),
    class("graph", u8::is_ascii_graphic, graphic!()),
    class(
        "lower",
        u8::is_ascii_lowercase,
        r"\p{Lowercase}\u01c5\u01c8\u01cb\u01f2&&\p{Age=14.0}--[\u10fc\ua7f2-\ua7f4\uab69]",
    ),
    class("print", |byte| matches!(byte, b' '..=b'~'), concat!(graphic!(), r"\p{Zs}")),
    class("punct", u8::is_ascii_punctuation, concat!(graphic!(), "--", alphanumeric!())),
    class("upper", u8::is_ascii_uppercase, r"\p{Uppercase}\p{Lt}&&\p{Age=14.0}"),
    class("xdigit", u8::is_ascii_hexdigit, "0-9A-Fa-f"),
];

impl Class {
    pub fn named(name: &str, ignore_case: bool) -> Option<&'static Class> {
        let name = if ignore_case && matches!(name, "lower" | "upper") { "alpha" } else { name };
        [&ALNUM, &ALPHA, &DIGIT, &SPACE, &WORD].into_iter().chain(&OTHERS).find(|c| c.name == name)
    }

    pub fn contains(&self, character: char) -> bool {
        if character.is_ascii() {
            return (self.ascii)(&(character as u8));
        }
        let compile = || regex::Regex::new(&format!("^[{}]", self.source)).expect("a valid class");
        self.compiled.get_or_init(compile).is_match(character.encode_utf8(&mut [0; 4]))
    }
}

pub fn is_alphanumeric(character: char) -> bool {
    ALNUM.contains(character)
}

/// A bracket expression, or anything else that matches one character.
#[derive(Default)]
pub(super) struct Set {
    /// Of code points, since an escape can name one that is no character.
    pub ranges: SmallVec<[RangeInclusive<u32>; 2]>,
    /// Each with whether its complement is meant.
    pub classes: Vec<(&'static Class, bool)>,
    pub negated: bool,
    /// A bit for each ASCII character that the ranges and classes hold.
    ascii: u128,
}

impl Set {
    /// With `ignore_case`, a character stands for its two cases. A title case is neither.
    pub fn add_character(&mut self, code: u32, ignore_case: bool) {
        let cases = char::from_u32(code)
            .filter(|_| ignore_case)
            .map_or([code; 2], |letter| [lower_case(letter), upper_case(letter)].map(u32::from));
        self.push(cases[0]..=cases[0]);
        if cases[1] != cases[0] {
            self.push(cases[1]..=cases[1]);
        }
    }

    pub fn add_range(&mut self, range: RangeInclusive<u32>, ignore_case: bool) {
        static CASED: LazyLock<Vec<char>> = LazyLock::new(|| {
            ('A'..='\u{1ffff}').filter(|&c| lower_case(c) != upper_case(c)).collect()
        });
        self.push(range.clone());
        if ignore_case {
            let letters = CASED.iter().filter(|&&letter| range.contains(&letter.into()));
            for case in letters.flat_map(|&c| [lower_case(c), upper_case(c)].map(u32::from)) {
                if !range.contains(&case) {
                    self.push(case..=case);
                }
            }
        }
    }

    fn push(&mut self, range: RangeInclusive<u32>) {
        if *range.start() < 128 {
            self.ascii |= u128::MAX << range.start() & u128::MAX >> (127 - range.end().min(&127));
        }
        self.ranges.push(range);
    }

    pub fn add_class(&mut self, class: &'static Class, complement: bool) {
        let members = (0..128).filter(|byte| (class.ascii)(byte) != complement);
        self.ascii = members.fold(self.ascii, |bits, byte| bits | 1 << byte);
        self.classes.push((class, complement));
    }

    /// How many tests a character outside ASCII may take.
    pub fn items(&self) -> usize {
        self.ranges.len() + self.classes.len()
    }

    #[inline]
    pub fn contains(&self, character: char) -> bool {
        let code = u32::from(character);
        let listed = if character.is_ascii() {
            self.ascii >> code & 1 == 1
        } else {
            self.ranges.iter().any(|range| range.contains(&code))
                || self.classes.iter().any(|(class, not)| class.contains(character) != *not)
        };
        listed != self.negated
    }
}
