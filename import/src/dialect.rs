//! Finds out a file's delimiter and quoting, by which of them makes its first rows most like a table.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use crate::options::Format;
use crate::records::{Dialect, NO_DELIMITER, Record, Records};
use crate::survey::is_typed;

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
const SAMPLE_RECORDS: usize = 1000;

/// The first records as one dialect reads them.
pub(crate) struct Sample {
    pub dialect: Dialect,
    /// Those that are not blank.
    pub records: Vec<Record>,
    /// The number of cells that most of them have.
    pub width: usize,
}

impl Sample {
    /// `head` is the start of the file, and may end within a record unless `is_whole`.
    pub fn best(head: &[u8], is_whole: bool, format: &Format) -> Result<Sample> {
        let read = |delimiter: u8| {
            let quote = Some(if is_single_quoted(head, delimiter) { b'\'' } else { b'"' });
            let quote = quote.filter(|_| !format.no_quotes);
            let [doubled, escaped] = [false, true].map(|has_escapes| {
                Sample::read(head, is_whole, Dialect { delimiter, quote, has_escapes }, format)
            });
            if escaped.1 > doubled.1 { escaped.0 } else { doubled.0 }
        };
        if let Some(delimiter) = format.delimiter.or(declared_delimiter(head)) {
            return Ok(read(delimiter));
        }
        let mut samples: Vec<Sample> = DELIMITERS.map(read).into();
        samples.retain(|sample| sample.width > 1 && !sample.splits_one_column());
        samples.sort_by_cached_key(Sample::score);
        let Some(best) = samples.pop() else { return Ok(read(NO_DELIMITER)) };
        if let Some(second) = samples.pop() {
            let [one, other] = [&best, &second].map(|it| char::from(it.dialect.delimiter));
            ensure!(
                best.score() > second.score(),
                "both {other:?} and {one:?} could separate the values: choose with --delimiter",
            );
        }
        Ok(best)
    }

    /// Also gives the line up to which the text could be read. What is wrong with it there is
    /// reported when the file is read in earnest.
    fn read(head: &[u8], is_whole: bool, dialect: Dialect, format: &Format) -> (Sample, u64) {
        let (mut reader, mut records) = (Records::new(head, dialect), Vec::new());
        let (mut record, mut reached) = (Record::default(), 0);
        while records.len() < SAMPLE_RECORDS {
            let is_left_out = format.leaves_out(reader.line());
            match if is_left_out { reader.read_line(&mut record) } else { reader.read(&mut record) }
            {
                Ok(true) if !is_left_out && record.reach() > 0 => records.push(record.clone()),
                Ok(true) => {}
                Ok(false) if !is_whole && records.len() > 1 => {
                    records.pop();
                    break;
                }
                Ok(false) | Err(_) => break,
            }
            reached = record.line;
        }
        let mut counts = BTreeMap::new();
        for record in &records {
            *counts.entry(record.width()).or_insert(0) += 1;
        }
        // Titles and footnotes may outnumber the rows of a short table.
        let weight = |&(width, count): &(usize, usize)| count * width.min(4);
        let width = counts.into_iter().max_by_key(weight).map_or(1, |it| it.0);
        (Sample { dialect, records, width }, reached)
    }

    fn rows(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(|record| record.width() == self.width)
    }

    /// The rows of equal width, then the fewest quotes amid cells, then the most numbers and dates.
    fn score(&self) -> (usize, isize, usize) {
        let cells = || self.rows().flat_map(|row| (0..self.width).map(|index| row.cell(index)));
        let stray = cells().filter(|cell| !cell.is_quoted && cell.text.contains('"')).count();
        let typed = cells().filter(|cell| is_typed(cell.text.trim())).count();
        (self.rows().count(), -(stray as isize), typed)
    }

    /// Whether the commas are those of numbers under a single heading.
    fn splits_one_column(&self) -> bool {
        let is_number = |row: &Record| row.texts().all(is_typed);
        matches!(&self.records[..], [heading, rest @ ..]
            if self.dialect.delimiter == b',' && heading.width() == 1 && self.width <= 3 && rest.iter().all(is_number))
    }
}

impl Format {
    /// Whether the flags say that a line is not part of the table.
    pub fn leaves_out(&self, line: u64) -> bool {
        self.header_line.is_some_and(|header| line < header)
            || self.skip_lines.iter().any(|lines| lines.contains(&line))
    }
}

/// That of a first line such as `sep=;`, which is there to tell Excel.
pub(crate) fn declared_delimiter(head: &[u8]) -> Option<u8> {
    match head {
        [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..]
        | [b'"', b's', b'e', b'p', b'=', delimiter, b'"', b'\r' | b'\n', ..] => Some(*delimiter),
        _ => None,
    }
}

fn is_single_quoted(head: &[u8], delimiter: u8) -> bool {
    let first = head.split(|it| matches!(it, b'\r' | b'\n')).next().unwrap_or_default();
    first.split(|&it| it == delimiter).all(|name| matches!(name.trim_ascii(), [b'\'', .., b'\'']))
}
