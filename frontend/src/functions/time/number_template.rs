//! `to_char` for numbers, in the C locale.
//!
//! Each `9`, `0` and point of the template is a cell. The number is laid out in the cells first,
//! and its sign then goes next to those that show something, unless the template has a place for
//! it.

use crescando_storage::Type::{Float4, Float8, Int4, Int8, Text};
use crescando_storage::{Error, Numeric, Result, Rounding, SqlState, Value, Zone};

use super::template::{Case, Item, Template, ordinal_ending};
use crate::functions::definition::{Call, Definition, NUMERIC, function, text};

pub(super) static FUNCTIONS: &[Definition] = &[
    function("to_char", &[Int4, Text], Text, to_char),
    function("to_char", &[Int8, Text], Text, to_char),
    function("to_char", &[Float4, Text], Text, to_char),
    function("to_char", &[Float8, Text], Text, to_char),
    function("to_char", &[NUMERIC, Text], Text, to_char),
];

const MAX_TEMPLATE_BYTES: usize = 10_000;
const ROMAN_WIDTH: usize = 15;

const KEYWORDS: [&str; 18] = [
    ",", ".", "0", "9", "B", "C", "D", "EEEE", "FM", "G", "L", "MI", "PL", "PR", "RN", "SG", "SP",
    "S",
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Cell,
    Separator,
    /// What stands here for a number that is not negative, and for one that is.
    Sign([char; 2]),
    Ordinal(Case),
    Roman(Case),
    Text(char),
}

/// How the sign that goes next to the digits is written.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Sign {
    #[default]
    Minus,
    /// `S`, after this many cells.
    Always(usize),
    Brackets,
    /// `MI` or `SG` has taken it.
    Placed,
}

#[derive(Default)]
struct Layout {
    parts: Vec<Part>,
    whole: usize,
    /// `None` without a point.
    fraction: Option<usize>,
    /// The digits after a `V`, which are also among the whole ones.
    shift: Option<usize>,
    /// The first whole cell that has a zero rather than a blank, and the digits that always show.
    zeros_from: Option<usize>,
    zeros_until: usize,
    sign: Sign,
    has_plus: bool,
    is_scientific: bool,
    is_unpadded: bool,
}

impl Layout {
    fn new(text: &str) -> Result<Self> {
        if text.len() > MAX_TEMPLATE_BYTES {
            let message =
                format!("a number's template can have at most {MAX_TEMPLATE_BYTES} bytes");
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
        }
        let (mut layout, mut template) = (Self::default(), Template::new(text));
        while !template.is_done() {
            let mut keywords = KEYWORDS.into_iter().chain(["V"]);
            if let Some((keyword, case)) =
                keywords.find_map(|keyword| Some((keyword, template.keyword(keyword, false)?)))
            {
                layout.add(keyword, case)?;
            } else if let Some(case) = template.keyword("TH", false) {
                layout.parts.push(Part::Ordinal(case));
            } else if let Some(Item::Plain(character) | Item::Quoted(character)) = template.text() {
                layout.parts.push(Part::Text(character));
            }
        }
        Ok(layout)
    }

    fn add(&mut self, keyword: &str, case: Case) -> Result<()> {
        let is_always = matches!(self.sign, Sign::Always(_));
        let is_plain =
            self.sign == Sign::Minus && !self.has_plus && !self.is_unpadded && self.shift.is_none();
        let fault = match keyword {
            _ if self.is_scientific => "\"EEEE\" must be the last pattern used",
            "EEEE" if !is_plain => "\"EEEE\" is incompatible with other formats",
            "9" | "0" if self.sign == Sign::Brackets => "digits must be ahead of \"PR\"",
            "." | "D" if self.fraction.is_some() => "multiple decimal points",
            "." | "D" | "V"
                if self.fraction.or(self.shift.filter(|_| keyword != "V")).is_some() =>
            {
                "cannot use \"V\" and decimal point together"
            }
            "S" | "MI" | "PL" | "SG" | "PR" if is_always => "cannot use \"S\" with another sign",
            "S" | "PR" if self.has_plus || self.sign == Sign::Placed => "cannot use two signs",
            "S" if self.sign == Sign::Brackets => "cannot use two signs",
            _ => "",
        };
        if !fault.is_empty() {
            return Err(Error::new(SqlState::SYNTAX_ERROR, fault));
        }
        match keyword {
            "9" | "0" => {
                if keyword == "0" && self.fraction.is_none() {
                    self.zeros_from.get_or_insert(self.whole);
                }
                *self.fraction.as_mut().unwrap_or(&mut self.whole) += 1;
                self.shift = self.shift.map(|digits| digits + usize::from(keyword == "9"));
                if keyword == "0" {
                    self.zeros_until = self.whole + self.fraction.unwrap_or(0);
                }
            }
            "." | "D" => self.fraction = Some(0),
            "V" => self.shift = self.shift.or(Some(0)),
            "FM" => self.is_unpadded = true,
            "S" => self.sign = Sign::Always(self.whole - self.shift.unwrap_or(0)),
            "MI" | "PL" | "SG" if self.sign == Sign::Brackets => {
                return Err(Error::unsupported(format_args!("{keyword} after PR in a template")));
            }
            "MI" | "SG" => self.sign = Sign::Placed,
            "PR" => self.sign = Sign::Brackets,
            "PL" => self.has_plus = true,
            "EEEE" => self.is_scientific = true,
            _ => {}
        }
        self.parts.extend(match keyword {
            "9" | "0" | "." | "D" => Some(Part::Cell),
            "," | "G" => Some(Part::Separator),
            "RN" => Some(Part::Roman(case)),
            "L" => Some(Part::Text(' ')),
            "MI" => Some(Part::Sign([' ', '-'])),
            "PL" => Some(Part::Sign(['+', ' '])),
            "SG" => Some(Part::Sign(['+', '-'])),
            _ => None,
        });
        Ok(())
    }

    /// The number in decimal, shifted and rounded. A float keeps only the digits it is sure of.
    fn decimal(&self, value: &Value) -> Result<String> {
        let (shift, places) = (self.shift.unwrap_or(0) as i32, self.fraction.unwrap_or(0));
        let (float, sure) = match *value {
            Value::Float4(x) => ((x * 10_f32.powi(shift)).into(), f32::DIGITS),
            Value::Float8(x) => (x * 10_f64.powi(shift), f64::DIGITS),
            _ => {
                let factor = Numeric::from_parts(1.into(), -shift)?;
                return Ok(exact(value).times(&factor)?.round(places as i32)?.to_string());
            }
        };
        if !float.is_finite() {
            return Ok(Numeric::from_f64(float).to_string());
        }
        let left = (sure as usize).saturating_sub(format!("{:.0}", float.abs()).len());
        Ok(format!("{float:.0$}", places.min(left)))
    }

    /// With `EEEE`, only the number of digits after the point counts.
    fn scientific(&self, value: &Value) -> Result<String> {
        let places = self.fraction.unwrap_or(0);
        let (mantissa, exponent) = match *value {
            Value::Int4(_) | Value::Float4(_) | Value::Float8(_) => {
                let float = value.as_f64().unwrap_or_else(|| value.as_i64().unwrap_or(0) as f64);
                let written = format!("{float:.places$e}");
                let (mantissa, exponent) = written.split_once('e').unwrap_or_default();
                (mantissa.to_owned(), exponent.parse().ok())
            }
            _ => {
                let number = exact(value);
                let exponent = number.exponent().unwrap_or(0);
                let unit = Numeric::from_parts(1.into(), -exponent)?;
                let mantissa = number.quotient(&unit, places as i32, Rounding::HalfAwayFromZero)?;
                (mantissa.to_string(), number.is_finite().then_some(exponent))
            }
        };
        Ok(match exponent {
            Some(exponent) if mantissa.starts_with('-') => format!("{mantissa}e{exponent:+03}"),
            Some(exponent) => format!(" {mantissa}e{exponent:+03}"),
            None => format!(" {}.{}", "#".repeat(self.whole), "#".repeat(places + 4)),
        })
    }

    /// What the cells show, from the first to the last that shows anything.
    fn cells(&self, digits: &str) -> Vec<u8> {
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let Some(padding) = self.whole.checked_sub(whole.len()) else {
            let is_finite = digits.starts_with(|first: char| first.is_ascii_digit());
            let hashes = |places| "#".repeat(if is_finite { fraction.len() } else { places });
            let fraction = self.fraction.map(|places| format!(".{}", hashes(places)));
            return ("#".repeat(self.whole) + &fraction.unwrap_or_default()).into_bytes();
        };
        let needed =
            fraction.trim_end_matches('0').len().max(self.zeros_until.saturating_sub(self.whole));
        let kept =
            if self.is_unpadded { &fraction[..needed.min(fraction.len())] } else { fraction };
        let is_zero = |cell| self.zeros_from.is_some_and(|first| cell >= first);
        let mut cells: Vec<_> =
            (0..padding).map(|cell| if is_zero(cell) { b'0' } else { b' ' }).collect();
        let is_bare = whole == "0" && self.zeros_from.is_none() && !kept.is_empty();
        cells.extend(if is_bare { " " } else { whole }.bytes());
        if !fraction.is_empty() {
            cells.extend([b'.'].into_iter().chain(kept.bytes()));
        }
        cells
    }
}

fn exact(value: &Value) -> Numeric {
    match value {
        Value::Numeric(number) => number.clone(),
        _ => value.as_i64().unwrap_or(0).into(),
    }
}

fn roman(value: &Value) -> Result<String> {
    const FORMS: [&str; 10] = ["", "0", "00", "000", "01", "1", "10", "100", "1000", "02"];
    let Value::Int4(number @ 1..4000) = value.clone().cast(Int4, true, &Zone::UTC)? else {
        return Ok("#".repeat(ROMAN_WIDTH));
    };
    // Each digit is written with the letters for one, five and ten of its place.
    let letters = |place: usize| {
        let form = FORMS[number as usize / 10_usize.pow(place as u32) % 10];
        form.bytes().map(move |step| char::from(b"IVXLCDM"[2 * place + usize::from(step - b'0')]))
    };
    Ok((0..4).rev().flat_map(letters).collect())
}

fn to_char(call: Call) -> Result<Value> {
    let layout = Layout::new(call.text(1))?;
    if layout.is_scientific {
        return text(layout.scientific(&call.values[0])?);
    }
    if layout.parts.contains(&Part::Cell)
        && layout.parts.iter().any(|part| matches!(part, Part::Roman(_)))
    {
        return Err(Error::unsupported("RN beside digits in a template"));
    }
    let decimal = layout.decimal(&call.values[0])?;
    let (is_negative, digits) = (decimal.starts_with('-'), decimal.trim_start_matches('-'));
    let cells = layout.cells(digits);
    let pick = |choices: [char; 2]| choices[usize::from(is_negative)];
    let (mut before, after) = match layout.sign {
        Sign::Minus => (Some(pick([' ', '-'])), None),
        Sign::Always(cells) if cells < layout.whole => (Some(pick(['+', '-'])), None),
        Sign::Always(_) => (None, Some(pick(['+', '-']))),
        Sign::Brackets => (Some(pick([' ', '<'])), Some(pick([' ', '>']))),
        Sign::Placed => (None, None),
    };
    let shows = |character: &char| *character != ' ' || !layout.is_unpadded;
    // As in PostgreSQL, the text ends at a point that no digit follows.
    let lacks_point = layout.fraction.is_some() && !cells.contains(&b'.');
    let after = after.filter(|_| !lacks_point);
    let (mut result, mut next, mut is_after_digit) = (String::new(), 0, false);
    for part in &layout.parts {
        match *part {
            Part::Cell if lacks_point && next == cells.len() => break,
            Part::Cell => {
                let cell = cells.get(next).map(|&cell| char::from(cell));
                next += 1;
                if cell.is_some_and(|cell| cell != ' ') {
                    result.extend(before.take().filter(shows));
                }
                result.extend(cell.filter(shows));
                result.extend(after.filter(|_| next == cells.len()).filter(shows));
                is_after_digit = cell.is_some_and(|cell| cell != ' ' && cell != '.');
            }
            Part::Separator => {
                result.extend(Some(if is_after_digit { ',' } else { ' ' }).filter(shows))
            }
            Part::Sign(choices) => result.extend(Some(pick(choices)).filter(shows)),
            Part::Ordinal(_)
                if is_negative || layout.fraction.is_some() || digits.len() > layout.whole => {}
            Part::Ordinal(_) if !digits.ends_with(|last: char| last.is_ascii_digit()) => {
                let message = format!("\"{digits}\" is not a number");
                return Err(Error::new(SqlState::INVALID_TEXT_REPRESENTATION, message));
            }
            Part::Roman(case) => {
                let width = if layout.is_unpadded { 0 } else { ROMAN_WIDTH };
                result.push_str(&format!("{:>width$}", case.apply(&roman(&call.values[0])?)));
            }
            Part::Ordinal(case) => result.push_str(&case.apply(ordinal_ending(digits))),
            Part::Text(character) => result.push(character),
        }
    }
    text(result)
}
