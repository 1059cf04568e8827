//! Turns a value's number into its text. Different numbers give different texts, and no text needs
//! escaping in SQL or CSV.
//!
//! Codes and names are the number's digits in some base, each shifted by a hash of the digits
//! before it. That can be undone from the left, so it loses nothing, yet neighbouring numbers
//! share no prefix and a value's frequency has nothing to do with its place in sort order.

use super::columns::{COLUMNS, Form};

const LETTERS_AND_DIGITS: &[u8; 36] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";

// A name alternates consonants and vowels, so it splits into its syllables in only one way.
const ONSETS: [&str; 20] = [
    "B", "D", "F", "G", "H", "J", "K", "L", "M", "N", "P", "R", "S", "T", "V", "W", "BR", "CH",
    "ST", "TR",
];
const VOWELS: [&str; 8] = ["A", "E", "I", "O", "U", "AI", "IE", "OU"];
const ENDINGS: [&str; 8] = ["N", "R", "S", "L", "RT", "NS", "NN", "CK"];

const MONTH_DAYS: [u64; 12] = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];

/// Appends the text of value number `value` of a column.
pub fn spell(column: usize, value: u64, out: &mut String) {
    let mut digits = Digits { rest: value, hash: column as u64 };
    let mut code = |base, length| {
        out.extend((0..length).map(|_| char::from(LETTERS_AND_DIGITS[digits.next(base)])));
    };
    match COLUMNS[column].form {
        Form::Letters(length) => code(26, length),
        Form::Code(length) => code(36, length),
        Form::Word(words) => out.push_str(words[value as usize]),
        Form::Name => name(digits, out),
        Form::Date => date(value, out),
        Form::Integer(first) | Form::Amount(first) => integer(first + value, out),
        Form::Flags => integer((0..6).map(|bit| (value >> bit & 1) << (bit * 8)).sum(), out),
        Form::Boolean => out.push_str(if value == 0 { "false" } else { "true" }),
    }
}

pub fn integer(value: u64, out: &mut String) {
    out.push_str(itoa::Buffer::new().format(value));
}

/// Appends a name of at least five letters. Common names are the short ones.
fn name(mut digits: Digits, out: &mut String) {
    let syllables = (ONSETS.len() * VOWELS.len()) as u64;
    let length = digits.rest.max(syllables).ilog(syllables) + 1;
    for _ in 0..length {
        out.push_str(ONSETS[digits.next(ONSETS.len())]);
        out.push_str(VOWELS[digits.next(VOWELS.len())]);
    }
    out.push_str(ENDINGS[digits.next(ENDINGS.len())]);
}

fn date(days: u64, out: &mut String) {
    let (mut month, mut day) = (0, days % 365);
    while day >= MONTH_DAYS[month] {
        day -= MONTH_DAYS[month];
        month += 1;
    }
    integer(2025 + days / 365, out);
    for part in [month as u64 + 1, day + 1] {
        out.push_str(if part < 10 { "-0" } else { "-" });
        integer(part, out);
    }
}

struct Digits {
    rest: u64,
    hash: u64,
}

impl Digits {
    fn next(&mut self, base: usize) -> usize {
        let base = base as u64;
        let digit = (self.rest % base + (self.hash >> 32)) % base;
        self.rest /= base;
        self.hash = (self.hash.rotate_left(29) ^ (digit + 1)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        digit as usize
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::Ticket;
    use crate::columns::DATEOUT;

    fn text(column: usize, value: u64) -> String {
        let mut text = String::new();
        spell(column, value, &mut text);
        text
    }

    #[test]
    fn values_differ_and_fit_their_column() {
        // Enough rows for names of both two and three syllables.
        let ticket = Ticket::new(250_000, 1);
        for (id, column) in COLUMNS.iter().enumerate() {
            let texts: HashSet<_> = (0..ticket.distinct(id)).map(|value| text(id, value)).collect();
            assert_eq!(texts.len() as u64, ticket.distinct(id), "{}", column.name);
            if let Some(limit) = column.sql_type.split(['(', ')']).nth(1) {
                let limit: usize = limit.parse().unwrap();
                for text in &texts {
                    assert!(text.len() <= limit, "{text} in {}", column.name);
                    assert!(text.bytes().all(|byte| byte.is_ascii_alphanumeric()), "{text}");
                    assert!(column.form != Form::Name || text.len() >= 5, "{text}");
                }
            }
        }
    }

    #[test]
    fn dates_cover_two_years() {
        let dates = [0, 58, 59, 364, 365, 729].map(|day| text(DATEOUT, day));
        assert_eq!(
            dates,
            ["2025-01-01", "2025-02-28", "2025-03-01", "2025-12-31", "2026-01-01", "2026-12-31"]
        );
    }
}
