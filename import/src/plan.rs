//! The first pass over a file, which settles its rows and columns, and the second, which converts them.

use std::collections::HashSet;
use std::io::BufRead;

use anyhow::{Context, Result, anyhow, bail, ensure};
use indicatif::ProgressBar;
use tokio_postgres::types::Type;

use crate::column::{Column, Habits, is_text};
use crate::number::{Decimal, Number};
use crate::records::Record;
use crate::sheet::{Line, Lines, Sheet, excerpt};
use crate::survey::{Survey, Tally, is_typed};

const TOTALS: [&str; 10] = [
    "total",
    "totals",
    "grand total",
    "sum",
    "summe",
    "gesamt",
    "totaal",
    "totale",
    "итого",
    "合计",
];

/// The names and types of a table that exists.
pub(crate) type Existing = [(String, Type)];

pub(crate) struct Plan<'a> {
    pub columns: Vec<Column>,
    habits: Habits<'a>,
    /// The line of a last row that only sums up the others.
    totals: Option<u64>,
}

impl<'a> Plan<'a> {
    pub fn new(
        sheet: &Sheet<'a>,
        existing: Option<&Existing>,
        progress: &ProgressBar,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let format = sheet.format;
        let (surveys, totals) = survey(sheet, progress, notes)?;
        let habits = Habits {
            format,
            decimal: agreed(surveys.iter().map(|it| {
                (
                    it.decimals(),
                    it.decimals().iter().all(|&mark| it.numbers[mark as usize].codes.is_empty()),
                )
            })),
            order: agreed(surveys.iter().map(|it| (it.orders(), it.dates == it.values))),
            is_comma_separated: sheet.dialect.delimiter == b',',
            is_padded: sheet.is_padded,
        };
        let wants_text = |name: &str| {
            format.texts.iter().any(|it| it.trim().to_lowercase() == name.to_lowercase())
        };
        let (mut columns, mut taken) = (Vec::new(), HashSet::new());
        for (index, survey) in surveys.iter().enumerate() {
            let heading = sheet.heading(index);
            let is_void = survey.values + survey.nulls.count + survey.gaps.count == 0;
            let (name, ty) = match existing {
                _ if heading.is_empty()
                    && is_void
                    && (sheet.has_header() || existing.is_some_and(|it| index >= it.len())) =>
                {
                    continue;
                }
                Some(existing) if sheet.has_header() => matching(&heading, index, existing)?,
                Some(existing) => {
                    let (name, ty) =
                        existing.get(index).context("the file has more columns than the table")?;
                    (name.clone(), Some(ty.clone()))
                }
                None => {
                    let name = unused_name(&heading, index, &taken);
                    if sheet.has_header() && name != heading {
                        notes.push(format!(
                            "column {} has no name of its own, and is called {name}",
                            index + 1
                        ));
                    }
                    let ty = wants_text(&name).then_some(Type::TEXT);
                    (name, ty)
                }
            };
            ensure!(taken.insert(name.clone()), "two columns of the file are called \"{name}\"");
            ensure!(
                !wants_text(&name) || ty.as_ref().is_none_or(is_text),
                "--text names \"{name}\", which has another type in the table"
            );
            columns.push(Column::new(index, name, ty, survey, &habits)?);
        }
        let unknown = format
            .texts
            .iter()
            .find(|it| !taken.iter().any(|own| own.to_lowercase() == it.trim().to_lowercase()));
        if let Some(name) = unknown {
            bail!("--text names \"{name}\", which is not a column of the file");
        }
        Ok(Plan { columns, habits, totals })
    }

    /// Appends the next row in COPY's text format, and gives its line.
    pub fn convert(
        &self,
        lines: &mut Lines<'_, impl BufRead>,
        out: &mut String,
    ) -> Result<Option<u64>> {
        while let Some(line) = lines.next()? {
            let Line::Row(record) = line else { continue };
            if self.totals == Some(record.line) {
                continue;
            }
            for (position, column) in self.columns.iter().enumerate() {
                out.push_str(if position > 0 { "\t" } else { "" });
                let cell = record.cell(column.index);
                column.write(cell, &self.habits, out).map_err(|fault| {
                    let text = excerpt(cell.text.trim());
                    anyhow!("line {}, column \"{}\": \"{text}\" {fault}", record.line, column.name)
                })?;
            }
            out.push('\n');
            return Ok(Some(record.line));
        }
        Ok(None)
    }
}

/// Also gives the line of the totals, if there are any.
fn survey(
    sheet: &Sheet,
    progress: &ProgressBar,
    notes: &mut Vec<String>,
) -> Result<(Vec<Survey>, Option<u64>)> {
    let format = sheet.format;
    let mut surveys = vec![Survey::default(); sheet.width];
    let add = |surveys: &mut [Survey], record: &Record| {
        for (index, survey) in surveys.iter_mut().enumerate() {
            survey.add(record.cell(index), record.line, format);
        }
    };
    let (mut lines, mut others) = (sheet.lines(progress)?, Vec::<(&str, Tally)>::new());
    // A row that may be totals waits here until it is known whether it is the last.
    let (mut first, mut waiting) = (None, None::<Record>);
    while let Some(line) = lines.next()? {
        match line {
            Line::Row(record) => {
                waiting.take().inspect(|row| add(&mut surveys, row));
                let label = record.filled().next().unwrap_or("").trim_end_matches(':');
                let is_label = label.len() < 16 && TOTALS.contains(&label.to_lowercase().as_str());
                if is_label && first.is_some() && !format.all_rows {
                    waiting = Some(record.clone());
                } else {
                    add(&mut surveys, record);
                }
                first.get_or_insert_with(|| record.clone());
            }
            Line::Other(record, kind) => {
                let at = others.iter().position(|it| it.0 == kind).unwrap_or_else(|| {
                    others.push((kind, Tally::default()));
                    others.len() - 1
                });
                others[at].1.add_if(true, record.line, record.cell(0).text);
            }
        }
    }
    for (kind, Tally { count, first }) in others {
        let more =
            if count > 1 { format!(", and {} more like it", count - 1) } else { String::new() };
        notes
            .extend(first.map(|it| format!("left out {it} as {kind}{more}; --all-rows would not")));
    }
    if let Some(first) = first.filter(|_| !format.all_rows && sheet.has_header()) {
        refuse_second_header(&first, &surveys)?;
    }
    let Some(last) = waiting else { return Ok((surveys, None)) };
    ensure!(
        sums_up(&last, &surveys),
        "line {line} may be totals, but is not the sum of the rows above: use --skip-lines {line} or --all-rows",
        line = last.line,
    );
    notes.push(format!("left out the totals on line {}; --all-rows would not", last.line));
    Ok((surveys, Some(last.line)))
}

fn sums_up(row: &Record, surveys: &[Survey]) -> bool {
    let is_sum = |text: &str, survey: &Survey, decimal: Decimal| {
        let sum = survey.numbers[decimal as usize].sum;
        Number::read(text, decimal)
            .is_some_and(|it| (it.float() - sum).abs() <= 0.005 + sum.abs() * 1e-9)
    };
    row.texts()
        .zip(surveys)
        .any(|(text, survey)| Decimal::ALL.iter().any(|&it| is_sum(text, survey, it)))
}

/// A first row that alone has words, in columns of numbers and dates, holds units or the real names.
fn refuse_second_header(first: &Record, surveys: &[Survey]) -> Result<()> {
    let is_only_word = |it: &&Survey| {
        it.words.count == 1
            && it.values > 2
            && it.words.first.as_ref().is_some_and(|it| it.line == first.line)
    };
    let word = surveys.iter().find(is_only_word).and_then(|it| it.words.first.as_ref());
    match word.filter(|_| !first.filled().any(is_typed)) {
        Some(word) => bail!(
            "{word} looks like a heading or a unit, and not like data. Use --header-line {line} if that line names \
             the columns, --skip-lines {line} to leave it out, or --all-rows to load it",
            line = word.line,
        ),
        None => Ok(()),
    }
}

/// The choice of all the columns that have only one, among those that count.
fn agreed<T: Copy + PartialEq>(choices: impl Iterator<Item = (Vec<T>, bool)>) -> Option<T> {
    let mut settled =
        choices.filter(|(choices, counts)| *counts && choices.len() == 1).map(|it| it.0[0]);
    settled.next().filter(|first| settled.all(|it| it == *first))
}

fn unused_name(heading: &str, index: usize, taken: &HashSet<String>) -> String {
    let first =
        if heading.is_empty() { format!("column_{}", index + 1) } else { heading.to_owned() };
    let stem = first[..first.floor_char_boundary(56)].to_owned();
    let mut names = std::iter::once(first).chain((2..).map(|number| format!("{stem}_{number}")));
    names.find(|name| !taken.contains(name)).unwrap_or_default()
}

/// The table's column of that name, or else the only one that differs just in case, spaces and marks.
fn matching(heading: &str, index: usize, existing: &Existing) -> Result<(String, Option<Type>)> {
    let heading = unused_name(heading, index, &HashSet::new());
    let letters = |name: &str| name.to_lowercase().replace([' ', '_', '-'], "");
    let alike = Vec::from_iter(existing.iter().filter(|it| letters(&it.0) == letters(&heading)));
    let found =
        alike.iter().find(|it| it.0 == heading).or(alike.first().filter(|_| alike.len() == 1));
    let (name, ty) = found.with_context(|| {
        let names = Vec::from_iter(existing.iter().map(|it| it.0.as_str())).join(", ");
        format!(
            "the table has no column \"{heading}\", only {names}. Add it, or choose another --table"
        )
    })?;
    Ok((name.clone(), Some(ty.clone())))
}
