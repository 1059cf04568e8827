//! Finds the files of a suite, and reads each into the steps that apply to PostgreSQL.
//!
//! The `sqllogictest` crate's parser does the reading. It takes no comment after a condition and
//! gives a condition only to SQL, so both are seen to here.
//!
//! Refused: `system`, since a suite is not trusted with a shell; variables; and patterns in
//! `include`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use sqllogictest::{
    Condition, Connection, Control, ExpectedError, Location, QueryExpect, Record, RetryConfig,
    SortMode, StatementExpect,
};

use crate::column::Letter;

/// The names by which `onlyif` and `skipif` mean PostgreSQL, and so any server that is run.
const LABELS: [&str; 2] = ["postgresql", "postgres"];

/// Includes that are nested deeper are taken for a cycle.
const MAX_INCLUDE_DEPTH: usize = 16;

#[derive(Default)]
pub struct Script {
    pub(super) steps: Vec<Step>,
    /// The records that are meant for other systems.
    pub(super) skipped: usize,
    sort_mode: Option<SortMode>,
    has_halted: bool,
}

pub(super) enum Step {
    Check(Check),
    Sleep(Duration),
}

pub(super) struct Check {
    pub place: Location,
    pub connection: Connection,
    pub sql: String,
    pub expected: Expected,
    pub retry: Option<RetryConfig>,
}

pub(super) enum Expected {
    Success,
    /// So many rows, written or returned.
    Count(u64),
    Error(ExpectedError),
    Values(Values),
}

pub(super) struct Values {
    pub letters: Vec<Letter>,
    pub sort_mode: SortMode,
    /// Queries with the same label must give the same values.
    pub label: Option<String>,
    pub lines: Vec<String>,
}

/// The files among `paths`, and the `.test` and `.slt` files at any depth of the folders, by name.
/// Links to folders are followed only if `paths` names them.
pub fn find(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        let failure = || format!("could not read {}", path.display());
        if path.metadata().with_context(failure)?.is_dir() {
            let first = files.len();
            walk(path, &mut files).with_context(failure)?;
            ensure!(files.len() > first, "{} holds no .test or .slt file", path.display());
            files[first..].sort();
        } else {
            files.push(path.clone());
        }
    }
    Ok(files)
}

fn walk(folder: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    for entry in folder.read_dir()? {
        let entry = entry?;
        let path = entry.path();
        if entry.file_type()?.is_dir() {
            walk(&path, files)?;
        } else if path.extension().is_some_and(|end| end == "test" || end == "slt") {
            files.push(path);
        }
    }
    Ok(())
}

impl Script {
    pub fn read(file: &Path) -> Result<Self> {
        let mut script = Self::default();
        script.append(file, 0)?;
        Ok(script)
    }

    /// The number of steps, which is what progress counts.
    pub fn steps(&self) -> usize {
        self.steps.len()
    }

    fn append(&mut self, file: &Path, depth: usize) -> Result<()> {
        let name = file.display().to_string();
        let text =
            std::fs::read_to_string(file).with_context(|| format!("could not read {name}"))?;
        let lines: Vec<_> = text.lines().map(without_comment).collect();
        let mut applies = true;
        for record in sqllogictest::parse_with_name(&lines.join("\n"), name)? {
            match record {
                _ if self.has_halted => break,
                Record::Condition(condition) => applies &= holds(&condition),
                Record::Comment(_) | Record::Newline | Record::Connection(_) => {}
                _ if applies => self.add(record, file, depth)?,
                _ => {
                    let is_sql = matches!(record, Record::Statement { .. } | Record::Query { .. });
                    self.skipped += usize::from(is_sql);
                    applies = true;
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, record: Record<Letter>, file: &Path, depth: usize) -> Result<()> {
        match record {
            Record::Statement { loc: place, connection, sql, expected, retry, .. } => {
                let expected = match expected {
                    StatementExpect::Ok => Expected::Success,
                    StatementExpect::Count(count) => Expected::Count(count),
                    StatementExpect::Error(error) => Expected::Error(error),
                };
                self.check(Check { place, connection, sql, expected, retry })?;
            }
            Record::Query { loc: place, connection, sql, expected, retry, .. } => {
                let expected = match expected {
                    QueryExpect::Results { types, sort_mode, label, results, .. } => {
                        let sort_mode = sort_mode.or(self.sort_mode).unwrap_or(SortMode::NoSort);
                        Expected::Values(Values {
                            letters: types,
                            sort_mode,
                            label,
                            lines: results,
                        })
                    }
                    QueryExpect::Error(error) => Expected::Error(error),
                };
                self.check(Check { place, connection, sql, expected, retry })?;
            }
            Record::Include { loc, filename } => {
                ensure!(depth < MAX_INCLUDE_DEPTH, "{loc}: includes are nested too deeply");
                ensure!(!filename.contains(['*', '?']), "{loc}: include takes no pattern");
                self.append(&file.with_file_name(filename), depth + 1)?;
            }
            Record::Sleep { duration, .. } => self.steps.push(Step::Sleep(duration)),
            Record::Halt { .. } => self.has_halted = true,
            Record::Control(Control::SortMode(mode)) => self.sort_mode = Some(mode),
            // The expected lines themselves show whether they are a hash, values or rows.
            Record::HashThreshold { .. } | Record::Control(Control::ResultMode(_)) => {}
            Record::Subtest { .. } | Record::Control(Control::Substitution(false)) => {}
            Record::System { loc, .. } => bail!("{loc}: shell commands are not run"),
            other => bail!("{}: \"{}\" is not supported", file.display(), other.to_string().trim()),
        }
        Ok(())
    }

    fn check(&mut self, check: Check) -> Result<()> {
        ensure!(!check.sql.trim().is_empty(), "{}: the record has no SQL", check.place);
        self.steps.push(Step::Check(check));
        Ok(())
    }
}

fn without_comment(line: &str) -> &str {
    match (line.split_whitespace().next(), line.split_once('#')) {
        (Some("skipif" | "onlyif" | "halt" | "hash-threshold"), Some((before, _))) => before,
        _ => line,
    }
}

fn holds(condition: &Condition) -> bool {
    let is_set = |label: &str| LABELS.iter().any(|set| set.eq_ignore_ascii_case(label));
    match condition {
        Condition::OnlyIf { label } => is_set(label),
        Condition::SkipIf { label } => !is_set(label),
    }
}
