//! Finds the table in a file: its header below any titles, and its rows among any footnotes.

use std::fs::File;
use std::io::{Read, Seek};

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;

use crate::dialect::{Sample, declared_delimiter};
use crate::encoding::Charset;
use crate::options::Format;
use crate::records::{Dialect, Record, Records};
use crate::survey::is_typed;

const HEAD_BYTES: usize = 4 << 20;
const MAX_NAME_BYTES: usize = 63;

pub(crate) struct Sheet<'a> {
    file: File,
    pub format: &'a Format,
    charset: Charset,
    pub dialect: Dialect,
    header: Option<Record>,
    /// The first line that may hold a row.
    start: u64,
    pub width: usize,
    /// Whether spaces around cells are layout, as the header shows by having them between all names.
    pub is_padded: bool,
}

/// A record below the header.
pub(crate) enum Line<'a> {
    Row(&'a Record),
    /// With what it is instead.
    Other(&'a Record, &'static str),
}

impl<'a> Sheet<'a> {
    pub fn open(mut file: File, format: &'a Format, notes: &mut Vec<String>) -> Result<Self> {
        file.rewind()?;
        let charset = format.encoding.map_or_else(|| Charset::detect(&file, notes), Ok)?;
        file.rewind()?;
        let mut head = Vec::new();
        let read = charset.decode(&file).take(HEAD_BYTES as u64).read_to_end(&mut head);
        let is_whole = read.as_ref().is_ok_and(|&bytes| bytes < HEAD_BYTES);
        let sample = Sample::best(&head, is_whole, format)?;
        if sample.records.is_empty() {
            read?;
            Records::new(&head[..], sample.dialect).read(&mut Record::default())?;
            bail!("the file has no rows");
        }
        let records = &sample.records
            [usize::from(declared_delimiter(&head).is_some() && sample.records[0].line == 1)..];
        let first = records.first().context("the file has no rows")?;
        let opening = first.cell(0).text.trim_start();
        ensure!(
            format.header_line.is_some()
                || !["{\"", "[{", "<?xml", "<!DOCTYPE"].iter().any(|it| opening.starts_with(it))
                    && !matches!(opening, "{" | "["),
            "the file is JSON or markup, not delimited text: convert it to CSV",
        );
        let header = match format.header_line {
            Some(0) => None,
            Some(line) => {
                ensure!(first.line == line, "line {line} is empty, and cannot be the header");
                Some(first)
            }
            None => Some(find_header(records, &sample, notes)?),
        };
        let is_padded = header.is_some_and(|header| {
            let has_space = |index: usize| header.cell(index).text.starts_with(' ');
            header.reach() > 1 && (1..header.reach()).all(has_space)
        });
        Ok(Sheet {
            file,
            format,
            charset,
            dialect: sample.dialect,
            start: header
                .map_or(if declared_delimiter(&head).is_some() { 2 } else { 0 }, |header| {
                    header.line
                }),
            width: header.map_or(sample.width, Record::width),
            header: header.cloned(),
            is_padded,
        })
    }

    pub fn bytes(&self) -> Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    pub fn has_header(&self) -> bool {
        self.header.is_some()
    }

    /// A column's heading, trimmed and in lower case. Empty if it has none.
    pub fn heading(&self, index: usize) -> String {
        let text = self.header.as_ref().map_or("", |header| header.cell(index).text);
        let words =
            text.split(|it: char| it.is_whitespace() || it.is_control() || it == '\u{FEFF}');
        let mut name =
            Vec::from_iter(words.filter(|word| !word.is_empty())).join(" ").to_lowercase();
        name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
        name
    }

    /// Starts from the top. Only one such reader can be in use at a time.
    pub fn lines(&self, progress: &ProgressBar) -> Result<Lines<'_, impl std::io::BufRead>> {
        (&self.file).rewind()?;
        let text = self.charset.decode(progress.wrap_read(&self.file));
        let (mut records, mut record) = (Records::new(text, self.dialect), Record::default());
        while records.line() < self.start && records.read_line(&mut record)? {}
        if self.header.is_some() {
            records.read(&mut record)?;
        }
        Ok(Lines { sheet: self, records, record, follows_gap: false })
    }
}

pub(crate) struct Lines<'a, R> {
    sheet: &'a Sheet<'a>,
    records: Records<R>,
    record: Record,
    /// Whether an empty row lies between here and the last row.
    follows_gap: bool,
}

impl<R: std::io::BufRead> Lines<'_, R> {
    pub fn next(&mut self) -> Result<Option<Line<'_>>> {
        let Sheet { format, width, header, .. } = self.sheet;
        loop {
            if format.leaves_out(self.records.line()) {
                if self.records.read_line(&mut self.record)? {
                    continue;
                }
                return Ok(None);
            }
            if !self.records.read(&mut self.record)? {
                return Ok(None);
            }
            if self.record.reach() > 0 {
                break;
            }
            self.follows_gap = true;
        }
        let (record, line) = (&self.record, self.record.line);
        if !format.all_rows {
            let unmarked = |text| str::trim_start_matches(text, '\u{FEFF}');
            let repeats = |header: &Record| record.texts().map(unmarked).eq(header.texts());
            if *width > 1 && header.as_ref().is_some_and(repeats) {
                return Ok(Some(Line::Other(record, "the header again")));
            }
            let follows_header = header.as_ref().is_some_and(|header| header.line + 1 == line);
            if follows_header
                && *width > 1
                && record.filled().all(|text| text.chars().all(|it| it == '-' || it == '='))
            {
                return Ok(Some(Line::Other(record, "a line under the header")));
            }
            if self.is_remark() {
                return Ok(Some(Line::Other(record, "a remark")));
            }
        }
        let found = record.width();
        ensure!(
            record.reach() <= *width,
            "line {line} has {found} values, but there are {width} columns. Quote a value that holds the \
             delimiter, or use --delimiter, --header-line or --skip-lines {line}",
        );
        ensure!(
            found >= header.as_ref().map_or(*width, Record::reach) || format.pad_rows,
            "line {line} has values for {found} of the {width} columns. If the last ones are missing, use \
             --pad-rows; to leave it out, --skip-lines {line}",
        );
        self.follows_gap = false;
        Ok(Some(Line::Row(record)))
    }

    fn is_remark(&self) -> bool {
        let (record, width) = (&self.record, self.sheet.width);
        let text = record.cell(0).text.trim();
        let is_short = record.width() < width;
        let is_count = text.starts_with('(') && text.contains(" row") && text.ends_with(')');
        let is_prose = record.reach() == 1 && width > 1 && text.contains(' ') && !is_typed(text);
        text == "```"
            || (is_short && (text.starts_with('#') || is_count))
            || (is_prose
                && (self.follows_gap || text.contains(": "))
                && (is_short || text.contains(": ")))
    }
}

fn find_header<'a>(
    records: &'a [Record],
    sample: &Sample,
    notes: &mut Vec<String>,
) -> Result<&'a Record> {
    let rows = records.iter().filter(|record| record.width() == sample.width);
    let used = rows.map(Record::reach).max().unwrap_or(1);
    let is_title = |pair: &[Record]| {
        let (record, next) = (&pair[0], &pair[1]);
        let (filled, precedes_gap) = (record.filled().count(), next.line > record.line + 1);
        let text = record.cell(0).text;
        let is_comment =
            text.starts_with("```") || text.starts_with("# ") && record.width() != sample.width;
        let is_detail =
            filled == 1 || text.trim_end().ends_with(':') || record.filled().any(is_typed);
        let is_narrow = record.reach() < used && (is_detail || filled * 2 <= used || precedes_gap);
        is_comment || is_narrow || (filled == 1 && used > 2)
    };
    // The last title is one of the first few lines; past that, a narrow line is a row.
    let mut titles = records.windows(2).take_while(|pair| is_title(pair)).count();
    // Details of an export can be as wide as the table, but an empty line sets them apart.
    let is_set_apart = |at: &usize| {
        records[*at].line > records[at - 1].line + 1
            && records[*at].reach() == used
            && !records[*at].filled().any(is_typed)
            && records[titles..*at].iter().all(|it| {
                it.cell(0).text.trim_end().ends_with(':')
                    || it.filled().any(is_typed)
                    || is_title(&[it.clone(), records[*at].clone()])
            })
    };
    if let Some(at) = (titles + 1..records.len().min(titles + 12)).find(is_set_apart) {
        titles = at;
    }
    let header = &records[titles];
    let is_year = |text: &str| {
        text.len() == 4 && text.parse().is_ok_and(|it: u16| (1800..2200).contains(&it))
    };
    let typed = Vec::from_iter(header.filled().filter(|text| is_typed(text)));
    let is_years =
        typed.len() > 1 && typed.iter().all(|it| is_year(it)) && typed.is_sorted_by(|a, b| a < b);
    ensure!(
        typed.is_empty() || is_years,
        "line {line} may be data and not the names of columns, since it has \"{}\". Use --header-line \
         {line} if it is the header, and --header-line 0 if the file has none",
        typed[0],
        line = header.line,
    );
    if let Some(title) = records[..titles].first() {
        notes.push(format!(
            "the header is line {}; left out what is above it, from \"{}\" on",
            header.line,
            excerpt(title.filled().next().unwrap_or("")),
        ));
    }
    Ok(header)
}

/// The start of a cell, fit for a message on a terminal.
pub(crate) fn excerpt(text: &str) -> String {
    let mut start: String =
        text.chars().take(40).map(|it| if it.is_control() { '\u{FFFD}' } else { it }).collect();
    if text.chars().nth(40).is_some() {
        start.push('…');
    }
    start
}
