//! Writes a server's answers into a file as its expected values.
//!
//! The `sqllogictest` crate can do this too, but it records an error's message, not its SQLSTATE.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, bail};
use sqllogictest::{Condition, ExpectedError, QueryExpect, Record, RecordOutput, StatementExpect};

use crate::column::Letter;
use crate::connection::Failure;
use crate::{SEPARATOR, Server, Target, runner};

/// Runs a file on an empty database and rewrites it with what the server said.
///
/// Crescando is no witness for itself, so it fills in only the records marked `onlyif crescando`.
/// A record that turns from success to error, or back, is reported, since that may be a typing slip.
pub async fn fill(file: &Path, target: &Target) -> Result<()> {
    let mut runner = runner(target);
    let mut script = String::new();
    for mut record in sqllogictest::parse_file(file)? {
        let output = runner.apply_record(record.clone()).await;
        if target.server == Server::Postgres || is_only_for_crescando(&record) {
            expect(&mut record, output)?;
        }
        writeln!(script, "{record}")?;
    }
    runner.shutdown_async().await;
    Ok(std::fs::write(file, format!("{}\n", script.trim_end()))?)
}

fn is_only_for_crescando(record: &Record<Letter>) -> bool {
    let (Record::Statement { conditions, .. } | Record::Query { conditions, .. }) = record else {
        return false;
    };
    conditions.iter().any(|condition| match condition {
        Condition::OnlyIf { label } => ["crescando", "direct", "general"].contains(&label.as_str()),
        Condition::SkipIf { label } => label == "postgres",
    })
}

fn expect(record: &mut Record<Letter>, output: RecordOutput<Letter>) -> Result<()> {
    let (Record::Statement { loc, sql, .. } | Record::Query { loc, sql, .. }) = &record else {
        return Ok(());
    };
    let place = format!("{loc}: {sql}");
    let expected_error = matches!(
        record,
        Record::Statement { expected: StatementExpect::Error(_), .. }
            | Record::Query { expected: QueryExpect::Error(_), .. }
    );
    let (types, rows, count, error) = match output {
        RecordOutput::Query { types, rows, error } => (types, rows, None, error),
        RecordOutput::Statement { count, error } => (Vec::new(), Vec::new(), Some(count), error),
        _ => return Ok(()),
    };
    let state = match &error {
        Some(error) => {
            let state = error
                .downcast_ref()
                .and_then(Failure::state)
                .with_context(|| format!("{place}: {error}"))?;
            Some(ExpectedError::SqlState(state.to_owned()))
        }
        None => None,
    };
    if expected_error != error.is_some() {
        eprintln!(
            "{place}\n    now {}",
            error.map_or("succeeds".into(), |error| format!("fails: {error}"))
        );
    }
    match (record, state) {
        (Record::Statement { expected, .. }, Some(state)) => {
            *expected = StatementExpect::Error(state)
        }
        (Record::Statement { expected: StatementExpect::Count(expected), .. }, None) => {
            *expected = count.unwrap_or(rows.len() as u64);
        }
        (Record::Statement { expected, .. }, None) => *expected = StatementExpect::Ok,
        (Record::Query { expected, .. }, Some(state)) => *expected = QueryExpect::Error(state),
        (Record::Query { expected, .. }, None) if count.is_none() => {
            let sort_mode = if let QueryExpect::Results { sort_mode, .. } = expected {
                *sort_mode
            } else {
                None
            };
            let results = rows.iter().map(|row| row.join(SEPARATOR)).collect();
            *expected =
                QueryExpect::Results { types, sort_mode, result_mode: None, label: None, results };
        }
        _ => bail!("{place}: this is a statement, not a query"),
    }
    Ok(())
}
