//! The templates by which `to_char` writes dates and times, and `to_timestamp` reads them.
//!
//! A template is a run of keywords and other text. A keyword may have `FM` or `TM` before it, which
//! drop padding, and `TH` or `th` after it, which make a number an ordinal.

pub(super) const ROMAN_MONTHS: [&str; 12] =
    ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keyword {
    /// With its two names, for before and after.
    Era([&'static str; 2]),
    Half([&'static str; 2]),
    Century,
    /// With the number of its last digits, of which 4 means all.
    Year(u32),
    IsoYear(u32),
    YearWithComma,
    Quarter,
    Month,
    MonthName {
        is_short: bool,
    },
    RomanMonth,
    Week,
    IsoWeek,
    WeekOfMonth,
    JulianDay,
    DayOfYear,
    IsoDayOfYear,
    Day,
    Weekday,
    IsoWeekday,
    WeekdayName {
        is_short: bool,
    },
    Hour,
    HourOfHalf,
    Minute,
    Second,
    SecondOfDay,
    Milliseconds,
    Microseconds,
    /// This many digits of a second.
    Fraction(u32),
    ZoneName,
    ZoneHour,
    ZoneMinute,
    ZoneOffset,
    /// From here on, input must match the template character by character.
    Exact,
}

use Keyword::*;

/// A keyword stands before any that it begins with. Each may also be written in lower case.
#[rustfmt::skip]
const KEYWORDS: &[(&str, Keyword)] = &[
    ("A.D.", Era(["B.C.", "A.D."])), ("B.C.", Era(["B.C.", "A.D."])),
    ("AD", Era(["BC", "AD"])), ("BC", Era(["BC", "AD"])),
    ("A.M.", Half(["A.M.", "P.M."])), ("P.M.", Half(["A.M.", "P.M."])),
    ("AM", Half(["AM", "PM"])), ("PM", Half(["AM", "PM"])),
    ("CC", Century), ("Y,YYY", YearWithComma),
    ("YYYY", Year(4)), ("YYY", Year(3)), ("YY", Year(2)), ("Y", Year(1)),
    ("IDDD", IsoDayOfYear), ("ID", IsoWeekday), ("IW", IsoWeek),
    ("IYYY", IsoYear(4)), ("IYY", IsoYear(3)), ("IY", IsoYear(2)), ("I", IsoYear(1)),
    ("Q", Quarter), ("MM", Month), ("RM", RomanMonth),
    ("MONTH", MonthName { is_short: false }), ("MON", MonthName { is_short: true }),
    ("WW", Week), ("W", WeekOfMonth), ("J", JulianDay),
    ("DAY", WeekdayName { is_short: false }), ("DY", WeekdayName { is_short: true }),
    ("DDD", DayOfYear), ("DD", Day), ("D", Weekday),
    ("HH24", Hour), ("HH12", HourOfHalf), ("HH", HourOfHalf), ("MI", Minute),
    ("SSSSS", SecondOfDay), ("SSSS", SecondOfDay), ("SS", Second),
    ("MS", Milliseconds), ("US", Microseconds),
    ("FF1", Fraction(1)), ("FF2", Fraction(2)), ("FF3", Fraction(3)),
    ("FF4", Fraction(4)), ("FF5", Fraction(5)), ("FF6", Fraction(6)),
    ("TZH", ZoneHour), ("TZM", ZoneMinute), ("TZ", ZoneName), ("OF", ZoneOffset),
    ("FX", Exact),
];

impl Keyword {
    pub fn is_word(self) -> bool {
        matches!(self, MonthName { .. } | WeekdayName { .. })
    }

    /// Whether what it stands for begins with a digit.
    pub fn is_number(self) -> bool {
        let is_other = matches!(self, Era(_) | Half(_) | RomanMonth | Exact);
        !self.is_word() && !is_other && !matches!(self, ZoneName | ZoneHour | ZoneOffset)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Case {
    Upper,
    Lower,
    Capitalized,
}

impl Case {
    pub fn apply(self, name: &str) -> String {
        match self {
            Self::Upper => name.to_ascii_uppercase(),
            Self::Lower => name.to_ascii_lowercase(),
            Self::Capitalized => name.into(),
        }
    }
}

/// A keyword as it stands in a template.
#[derive(Clone, Copy)]
pub(super) struct Pattern {
    pub keyword: Keyword,
    pub spelling: &'static str,
    pub case: Case,
    pub is_unpadded: bool,
    pub ordinal: Option<Case>,
}

#[derive(Clone, Copy)]
pub(super) enum Item {
    Pattern(Pattern),
    Plain(char),
    Quoted(char),
}

/// The items of a template.
pub(super) struct Template<'a> {
    rest: &'a str,
    is_in_quotes: bool,
}

impl<'a> Template<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { rest: text, is_in_quotes: false }
    }

    /// Takes a keyword, if it is next in a case that is allowed. None is within quotes.
    pub fn keyword(&mut self, keyword: &str, may_be_capitalized: bool) -> Option<Case> {
        let (written, rest) = self.rest.split_at_checked(keyword.len())?;
        let is_lower = |part: &str| !part.bytes().any(|byte| byte.is_ascii_uppercase());
        let case = match written {
            _ if self.is_in_quotes || !written.eq_ignore_ascii_case(keyword) => return None,
            _ if written == keyword => Case::Upper,
            _ if is_lower(written) => Case::Lower,
            _ if may_be_capitalized && is_lower(&written[1..]) => Case::Capitalized,
            _ => return None,
        };
        self.rest = rest;
        Some(case)
    }

    pub fn is_done(&self) -> bool {
        self.rest.is_empty()
    }

    /// Takes one character as text, or a quotation mark, which gives nothing.
    pub fn text(&mut self) -> Option<Item> {
        let mut characters = self.rest.chars();
        let character = match characters.next()? {
            '"' => None,
            '\\' if self.is_in_quotes => characters.next().or(Some('\\')),
            '\\' if characters.as_str().starts_with('"') => characters.next(),
            other => Some(other),
        };
        self.rest = characters.as_str();
        self.is_in_quotes ^= character.is_none();
        character.map(if self.is_in_quotes { Item::Quoted } else { Item::Plain })
    }

    fn pattern(&mut self) -> Option<Pattern> {
        let is_filled = self.keyword("FM", false).is_some();
        let is_translated = !is_filled && self.keyword("TM", false).is_some();
        let (spelling, keyword, case) = KEYWORDS.iter().find_map(|&(spelling, keyword)| {
            Some((spelling, keyword, self.keyword(spelling, keyword.is_word())?))
        })?;
        let ordinal = self.keyword("TH", false);
        // PostgreSQL reads this suffix, for spelling a number out, and does nothing with it.
        self.rest = self.rest.strip_prefix("SP").filter(|_| ordinal.is_none()).unwrap_or(self.rest);
        let is_unpadded = is_filled || is_translated && keyword.is_word();
        Some(Pattern { keyword, spelling, case, is_unpadded, ordinal })
    }
}

impl Iterator for Template<'_> {
    type Item = Item;

    fn next(&mut self) -> Option<Item> {
        while !self.is_done() {
            if let Some(item) = self.pattern().map(Item::Pattern).or_else(|| self.text()) {
                return Some(item);
            }
        }
        None
    }
}

pub(super) fn ordinal_ending(digits: &str) -> &'static str {
    match digits.as_bytes() {
        [.., b'1', _] => "th",
        [.., b'1'] => "st",
        [.., b'2'] => "nd",
        [.., b'3'] => "rd",
        _ => "th",
    }
}
