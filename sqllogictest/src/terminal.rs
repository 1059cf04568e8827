//! What the command-line tools show alike.

use std::collections::BTreeMap;
use std::process::ExitCode;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar on standard error, if that is a terminal. It vanishes when dropped.
pub fn progress_bar(steps: usize, title: String) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}, {eta} left");
    ProgressBar::new(steps as u64)
        .with_style(style.expect("the template is valid"))
        .with_message(title)
        .with_finish(ProgressFinish::AndClear)
}

/// Counts by SQLSTATE, in one line.
pub fn by_state(counts: &BTreeMap<String, usize>) -> String {
    let counts: Vec<_> = counts.iter().map(|(state, count)| format!("{state} ({count})")).collect();
    counts.join(", ")
}

/// As `diff` has it: 0 if all agreed, 1 if not, and 2 if the tool could not tell.
pub fn exit_code(has_agreed: Result<bool>) -> ExitCode {
    match has_agreed {
        Ok(has_agreed) => ExitCode::from(u8::from(!has_agreed)),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}
