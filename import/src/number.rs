//! Reads numbers as people write them: `1,234.5`, `1.234,5`, `1 234,5`, `(12.50)`, `12-`, `$5`.

use std::fmt;

const CURRENCIES: [char; 7] = ['$', '€', '£', '¥', '₹', '₩', '₽'];
const MINUS_SIGNS: [char; 3] = ['-', '−', '–'];
const OTHER_THOUSANDS_MARKS: [char; 6] = [' ', '\u{A0}', '\u{202F}', '\u{2009}', '\'', '’'];

/// The mark before a fraction. The other of the two may stand between thousands.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Decimal {
    Point,
    Comma,
}

impl Decimal {
    pub const ALL: [Decimal; 2] = [Decimal::Point, Decimal::Comma];
}

#[derive(Default)]
pub(crate) struct Number<'a> {
    is_negative: bool,
    has_plus: bool,
    /// With any marks between thousands.
    whole: &'a str,
    fraction: &'a str,
    exponent: &'a str,
    is_infinite: bool,
    pub currency: Option<char>,
}

impl<'a> Number<'a> {
    pub fn read(text: &'a str, decimal: Decimal) -> Option<Self> {
        let mut number = Number::default();
        let text = number.strip_signs(text)?;
        if text.eq_ignore_ascii_case("inf") || text.eq_ignore_ascii_case("infinity") {
            return Some(Number { is_infinite: true, ..number });
        }
        let (point, thousands) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
        let (digits, exponent) =
            text.split_once(['e', 'E']).map_or((text, None), |it| (it.0, Some(it.1)));
        if let Some(exponent) = exponent {
            let magnitude = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
            if !(1..=3).contains(&magnitude.len()) || !is_digits(magnitude) {
                return None;
            }
            number.exponent = exponent;
        }
        (number.whole, number.fraction) = digits.split_once(point).unwrap_or((digits, ""));
        let has_digits = !number.whole.is_empty() || !number.fraction.is_empty();
        let is_whole = is_digits(number.whole) || is_grouped(number.whole, thousands);
        (has_digits && is_whole && is_digits(number.fraction) && !digits.ends_with(point))
            .then_some(number)
    }

    fn strip_signs(&mut self, mut text: &'a str) -> Option<&'a str> {
        let mut signs = 0;
        // A currency may stand inside or outside of the sign.
        for _ in 0..2 {
            let ends = [text.chars().next()?, text.chars().next_back()?];
            if let Some(currency) = ends.into_iter().find(|it| CURRENCIES.contains(it)) {
                text = text.strip_prefix(currency).or(text.strip_suffix(currency))?.trim();
                signs += 2 * usize::from(self.currency.replace(currency).is_some());
            }
            let bracketed = text.strip_prefix('(').and_then(|it| it.strip_suffix(')'));
            if let Some(rest) =
                bracketed.or(text.strip_prefix(MINUS_SIGNS)).or(text.strip_suffix(MINUS_SIGNS))
            {
                (text, self.is_negative, signs) = (rest, true, signs + 1);
            } else if let Some(rest) = text.strip_prefix('+') {
                (text, self.has_plus, signs) = (rest, true, signs + 1);
            }
        }
        (signs <= 1).then_some(text)
    }

    fn whole_digits(&self) -> impl Iterator<Item = char> {
        self.whole.chars().filter(char::is_ascii_digit)
    }

    /// Whether it is more likely a code, which as a number would lose something: 00501, 12E3, or a
    /// telephone's +41446321111.
    pub fn is_code(&self) -> bool {
        let is_bare = self.fraction.is_empty();
        (self.whole.len() > 1 && self.whole.starts_with('0'))
            || (is_bare && self.has_plus && self.whole.len() >= 8)
            || (is_bare && self.exponent.starts_with(|it: char| it.is_ascii_digit()))
    }

    /// Whether it is written as only floating-point numbers are.
    pub fn is_float(&self) -> bool {
        self.is_infinite || !self.exponent.is_empty()
    }

    pub fn has_thousands_marks(&self) -> bool {
        !is_digits(self.whole)
    }

    pub fn has_fraction(&self) -> bool {
        !self.fraction.is_empty()
    }

    /// Its significant digits, at most.
    pub fn digits(&self) -> usize {
        self.whole_digits().count() + self.fraction.len()
    }

    /// Its value, roughly.
    pub fn float(&self) -> f64 {
        if self.is_infinite {
            return f64::INFINITY;
        }
        let digits = self.whole_digits().chain(self.fraction.chars());
        let all = digits.fold(0.0, |sum, digit| sum * 10.0 + f64::from(digit as u8 - b'0'));
        let exponent = self.exponent.parse().unwrap_or(0) - self.fraction.len() as i32;
        all * 10f64.powi(exponent) * if self.is_negative { -1.0 } else { 1.0 }
    }

    /// Its value, if that is a whole number of 64 bits.
    pub fn integer(&self) -> Option<i64> {
        if self.is_float() {
            let float: f64 = self.to_string().parse().ok()?;
            return (float.fract() == 0.0 && float.abs() < 1e15).then_some(float as i64);
        }
        if self.fraction.bytes().any(|it| it != b'0') {
            return None;
        }
        let sign = if self.is_negative { -1 } else { 1 };
        self.whole_digits().try_fold(0i64, |sum, digit| {
            sum.checked_mul(10)?.checked_add(sign * i64::from(digit as u8 - b'0'))
        })
    }
}

/// As SQL reads it.
impl fmt::Display for Number<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_negative { "-" } else { "" })?;
        if self.is_infinite {
            return f.write_str("Infinity");
        }
        self.whole
            .split(|it: char| !it.is_ascii_digit())
            .try_for_each(|group| f.write_str(group))?;
        for (mark, digits) in [('.', self.fraction), ('e', self.exponent)] {
            if !digits.is_empty() {
                write!(f, "{mark}{digits}")?;
            }
        }
        Ok(())
    }
}

pub(crate) fn is_digits(text: &str) -> bool {
    text.bytes().all(|it| it.is_ascii_digit())
}

/// In threes, or as in India in twos before the last three.
fn is_grouped(text: &str, thousands: char) -> bool {
    let Some(mark) = text.chars().find(|it| !it.is_ascii_digit()) else { return false };
    let groups = || text.split(mark);
    let middle = || groups().skip(1).take(groups().count() - 2);
    let first = groups().next().unwrap_or("");
    (mark == thousands || OTHER_THOUSANDS_MARKS.contains(&mark))
        && groups().all(is_digits)
        && (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && groups().next_back().is_some_and(|last| last.len() == 3)
        && (middle().all(|it| it.len() == 3) || (mark == ',' && middle().all(|it| it.len() == 2)))
}
