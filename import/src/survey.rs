//! What all of a column's cells have in common, gathered in constant space.

use crate::moment::{DateOrder, Moment};
use crate::number::{Decimal, Number};
use crate::options::Format;
use crate::records::Cell;
use crate::sheet::excerpt;

/// What stands for NULL in any column.
const NULLS: [&str; 7] = ["NA", "N/A", "n/a", "NULL", "null", "\\N", "#N/A"];

/// What does so only among numbers, dates and truth values, in any case of letters.
const GAPS: [&str; 19] = [
    "na", "n/a", "n.a.", "null", "nan", "nat", "none", "nil", "<na>", "-", "--", "–", "—", "?",
    ".", "#nv", "#div/0!", "#value!", "#ref!",
];

/// A cell that shows something, for messages.
#[derive(Clone, Debug)]
pub(crate) struct Example {
    pub line: u64,
    pub text: String,
}

impl std::fmt::Display for Example {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "\"{}\" on line {}", self.text, self.line)
    }
}

/// How many cells are of some kind, and the first of them.
#[derive(Clone, Default)]
pub(crate) struct Tally {
    pub count: u64,
    pub first: Option<Example>,
}

impl Tally {
    pub fn add_if(&mut self, is_one: bool, line: u64, text: &str) {
        if is_one {
            self.count += 1;
            self.first.get_or_insert_with(|| Example { line, text: excerpt(text) });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }
}

/// The cells as numbers with one decimal mark.
#[derive(Clone, Default)]
pub(crate) struct Numbers {
    pub misfits: Tally,
    pub codes: Tally,
    pub currency: Option<char>,
    pub has_fractions: bool,
    pub has_floats: bool,
    /// Whether a float could change one that is written as a whole number.
    pub has_long_integers: bool,
    pub has_thousands_marks: bool,
    pub most_digits: usize,
    pub exceeds_32_bits: bool,
    pub exceeds_64_bits: bool,
    pub sum: f64,
}

#[derive(Clone, Default)]
pub(crate) struct Survey {
    /// The cells that are neither empty nor one of the two kinds below.
    pub values: u64,
    pub nulls: Tally,
    pub gaps: Tally,
    pub has_bare_cells: bool,
    /// Whether a value is other than two capitals. If none is, NA is Namibia or North America.
    pub has_other_than_initials: bool,
    /// The values that are no number, moment, truth value or UUID.
    pub words: Tally,
    /// The values that are false, and true.
    pub truths: [u64; 2],
    pub has_yes_or_no: bool,
    pub uuids: u64,
    pub numbers: [Numbers; 2],
    /// The numbers whose value depends on the decimal mark.
    pub ambiguous_numbers: Tally,
    pub dates: u64,
    pub times: u64,
    pub has_offsets: Tally,
    pub short_years: Tally,
    /// The dates that are none in each order, and whether it would be an unusual one.
    pub date_misfits: [Tally; 3],
    pub unusual_orders: [bool; 3],
    /// The dates whose value depends on the order.
    pub ambiguous_dates: Tally,
}

impl Survey {
    pub fn add(&mut self, cell: Cell<'_>, line: u64, format: &Format) {
        self.has_bare_cells |= !cell.is_quoted;
        let text = cell.text.trim();
        if text.is_empty() {
            return;
        } else if format.is_null(text) {
            return self.nulls.add_if(true, line, text);
        } else if format.is_gap(text) {
            return self.gaps.add_if(true, line, text);
        }
        self.values += 1;
        self.has_other_than_initials |= !matches!(text.as_bytes(), [b'A'..=b'Z', b'A'..=b'Z']);
        // A column that has shown itself to be text need not be studied further.
        if self.words.count > 100 {
            return self.words.add_if(true, line, text);
        }
        if self.add_number(text, line) {
            return;
        }
        if let Some(moment) = Moment::read(text) {
            self.add_moment(moment, text, line);
        } else if let Some(truth) = truth(text) {
            self.truths[usize::from(truth)] += 1;
            self.has_yes_or_no |= text.len() <= 3;
        } else if is_uuid(text) {
            self.uuids += 1;
        } else {
            self.words.add_if(true, line, text);
        }
    }

    fn add_number(&mut self, text: &str, line: u64) -> bool {
        let readings = Decimal::ALL.map(|decimal| Number::read(text, decimal));
        for (numbers, number) in self.numbers.iter_mut().zip(&readings) {
            let number = number.as_ref().filter(|number| {
                number.currency.is_none_or(|it| *numbers.currency.get_or_insert(it) == it)
            });
            numbers.misfits.add_if(number.is_none(), line, text);
            let Some(number) = number else { continue };
            let integer = number.integer();
            numbers.codes.add_if(number.is_code(), line, text);
            numbers.has_fractions |= number.has_fraction();
            numbers.has_floats |= number.is_float();
            numbers.has_long_integers |= !number.is_float()
                && !number.has_fraction()
                && number.digits() > f64::DIGITS as usize;
            numbers.has_thousands_marks |= number.has_thousands_marks();
            numbers.most_digits = numbers.most_digits.max(number.digits());
            numbers.exceeds_32_bits |= integer.is_none_or(|it| i32::try_from(it).is_err());
            numbers.exceeds_64_bits |= integer.is_none();
            numbers.sum += number.float();
        }
        let differ =
            matches!(&readings, [Some(a), Some(b)] if a.has_fraction() != b.has_fraction());
        self.ambiguous_numbers.add_if(differ, line, text);
        readings.iter().any(Option::is_some)
    }

    fn add_moment(&mut self, moment: Moment, text: &str, line: u64) {
        self.dates += u64::from(moment.has_date());
        self.times += u64::from(moment.time.is_some());
        self.has_offsets.add_if(moment.offset.is_some(), line, text);
        self.short_years.add_if(moment.has_short_year, line, text);
        for order in DateOrder::ALL {
            let is_misfit = moment.has_date() && moment.date(order).is_none();
            self.date_misfits[order as usize].add_if(is_misfit, line, text);
            self.unusual_orders[order as usize] |= moment.is_unusual(order);
        }
        let usual = DateOrder::ALL.into_iter().filter(|&order| !moment.is_unusual(order));
        let mut dates = usual.filter_map(|order| moment.date(order));
        let differ = dates.next().is_some_and(|first| dates.any(|date| date != first));
        self.ambiguous_dates.add_if(differ, line, text);
    }

    /// The decimal marks with which every value is a number.
    pub fn decimals(&self) -> Vec<Decimal> {
        let fits =
            |&it: &Decimal| self.words.is_empty() && self.numbers[it as usize].misfits.is_empty();
        Decimal::ALL.into_iter().filter(fits).collect()
    }

    /// The orders in which every date is one, less the unusual unless only they are left.
    pub fn orders(&self) -> Vec<DateOrder> {
        let mut orders = Vec::from(DateOrder::ALL);
        orders.retain(|&order| self.date_misfits[order as usize].is_empty());
        if orders.iter().any(|&order| !self.unusual_orders[order as usize]) {
            orders.retain(|&order| !self.unusual_orders[order as usize]);
        }
        orders
    }
}

impl Format {
    pub fn is_null(&self, text: &str) -> bool {
        if self.nulls.is_empty() {
            NULLS.contains(&text)
        } else {
            self.nulls.iter().any(|it| it == text)
        }
    }

    pub fn is_gap(&self, text: &str) -> bool {
        self.nulls.is_empty() && GAPS.iter().any(|gap| gap.eq_ignore_ascii_case(text))
    }
}

/// Whether it is a number or a moment, which a column's name seldom is.
pub(crate) fn is_typed(text: &str) -> bool {
    text.bytes().any(|it| it.is_ascii_digit())
        && (Decimal::ALL.iter().any(|&it| Number::read(text, it).is_some())
            || Moment::read(text).is_some())
}

pub(crate) fn truth(text: &str) -> Option<bool> {
    let is_among = |words: [&str; 4]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    let is_true = is_among(["true", "yes", "wahr", "vrai"]);
    (is_true || is_among(["false", "no", "falsch", "faux"])).then_some(is_true)
}

fn is_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|it| it == b'-' || it.is_ascii_hexdigit())
}
