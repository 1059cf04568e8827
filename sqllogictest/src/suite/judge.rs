//! Whether an answer is the one that a record expects.
//!
//! A file does not say in which dialect it is written, so a result passes if it matches in either.
//!
//! - SQLite's has one value a line, converted as its column's letter says: `I` drops the fraction,
//!   `R` has three decimals, and `T` has `@` for each byte that is not printable ASCII.
//! - That of `sqllogictest-rs` has one row a line, with values as the server sent them, and takes
//!   any run of white space for one space.
//!
//! In both, the lines may be replaced by the count and the MD5 hash of the values.

use std::collections::HashMap;

use md5::{Digest, Md5};
use sqllogictest::{ColumnType, SortMode, default_normalizer};
use tokio_postgres::types::Type;

use super::script::{Expected, Values};
use crate::difference::{cut, outcome};
use crate::wire::{Answer, Completed, Refusal};

const HASHED: &str = " values hashing to ";

pub(super) enum Verdict {
    Passed,
    /// An error where none was expected.
    Refused(Refusal),
    /// With what was expected and what came.
    Wrong(String),
}

/// Judges one server's answers to the records of one file.
#[derive(Default)]
pub(super) struct Judge {
    /// The hash of the first right result under each label.
    labelled: HashMap<String, String>,
}

impl Judge {
    pub fn verdict(&mut self, expected: &Expected, answer: &Answer) -> Verdict {
        match (expected, answer) {
            (Expected::Error(error), Err(refusal))
                // The second is how the `sqllogictest` tool words an error, and so its files do.
                if [refusal.message.clone(), format!("db error: ERROR: {}", refusal.message)]
                    .iter()
                    .any(|message| error.is_match(message, Some(&refusal.state))) =>
            {
                Verdict::Passed
            }
            (Expected::Error(error), _) => wrong(&format!("error {error}"), &outcome(answer)),
            (_, Err(refusal)) => Verdict::Refused(refusal.clone()),
            (Expected::Success, Ok(_)) => Verdict::Passed,
            (Expected::Count(count), Ok(result)) => {
                let told = result.tag.rsplit(' ').next().and_then(|word| word.parse().ok());
                if told.unwrap_or(0) == *count {
                    return Verdict::Passed;
                }
                wrong(&format!("a count of {count}"), &result.tag)
            }
            (Expected::Values(expected), Ok(result)) => self.values(expected, result),
        }
    }

    fn values(&mut self, expected: &Values, result: &Completed) -> Verdict {
        let is_hashed = matches!(&expected.lines[..], [line] if line.contains(HASHED));
        let converted = (expected.letters.len() == result.columns.len()).then(|| {
            cells(result, expected.sort_mode, |column, text| {
                convert(text, expected.letters[column].to_char(), result.columns[column].type_oid)
            })
        });
        let plain = || cells(result, expected.sort_mode, |_, text| text.to_owned());
        let lines = |rows: &[Vec<String>], is_by_value: bool| match (is_hashed, is_by_value) {
            (true, _) => vec![hash(rows)],
            (false, true) => rows.concat(),
            (false, false) => rows.iter().map(|row| default_normalizer(&row.join(" "))).collect(),
        };
        let rows = match converted {
            Some(rows) if lines(&rows, true) == expected.lines => rows,
            _ => {
                let rows = plain();
                let normal = expected.lines.iter().map(default_normalizer);
                if !normal.eq(lines(&rows, false)) {
                    let is_by_value = converted.is_some() && expected.lines.len() != rows.len();
                    let shown = converted.filter(|_| is_by_value).unwrap_or(rows);
                    return wrong(
                        &expected.lines.join(", "),
                        &lines(&shown, is_by_value).join(", "),
                    );
                }
                rows
            }
        };
        let Some(label) = &expected.label else { return Verdict::Passed };
        let hash = hash(&rows);
        match self.labelled.entry(label.clone()).or_insert_with(|| hash.clone()) {
            first if *first == hash => Verdict::Passed,
            first => wrong(&format!("{first}, as {label} gave before"), &hash),
        }
    }
}

fn wrong(expected: &str, got: &str) -> Verdict {
    let show = |text: &str| if text.is_empty() { "nothing".to_owned() } else { cut(text) };
    Verdict::Wrong(format!("  expected: {}\n  got:      {}", show(expected), show(got)))
}

/// The values as a file has them, sorted as text. Under `valuesort`, each is a row of its own.
fn cells(
    result: &Completed,
    sort_mode: SortMode,
    write: impl Fn(usize, &str) -> String,
) -> Vec<Vec<String>> {
    let cell = |(column, value): (usize, &Option<String>)| match value.as_deref() {
        None => "NULL".to_owned(),
        Some("") => "(empty)".to_owned(),
        Some(text) => write(column, text),
    };
    let mut rows: Vec<Vec<_>> =
        result.rows.iter().map(|row| row.iter().enumerate().map(cell).collect()).collect();
    if sort_mode == SortMode::ValueSort {
        rows = rows.into_iter().flatten().map(|value| vec![value]).collect();
    }
    if sort_mode != SortMode::NoSort {
        rows.sort();
    }
    rows
}

/// What is no number stays text under any letter. SQLite would make it 0, and so let it pass.
fn convert(text: &str, letter: char, type_oid: u32) -> String {
    let text = match text {
        "t" if type_oid == Type::BOOL.oid() => "1",
        "f" if type_oid == Type::BOOL.oid() => "0",
        _ => text,
    };
    match (letter, text.parse::<f64>()) {
        ('I', Ok(number)) if number.is_finite() => {
            // The digits are exact where the float may be rounded.
            let digits = text.split('.').next().filter(|_| !text.contains(['e', 'E']));
            digits.and_then(|digits| digits.parse().ok()).unwrap_or(number as i128).to_string()
        }
        ('R', Ok(number)) => format!("{number:.3}"),
        _ => text.bytes().map(|b| if matches!(b, b' '..=b'~') { b as char } else { '@' }).collect(),
    }
}

fn hash(rows: &[Vec<String>]) -> String {
    let mut md5 = Md5::new();
    for value in rows.iter().flatten() {
        md5.update(value);
        md5.update("\n");
    }
    let count: usize = rows.iter().map(Vec::len).sum();
    format!("{count}{HASHED}{:032x}", u128::from_be_bytes(md5.finalize().into()))
}
