//! A Python environment for the packages that come from PyPI, kept in Cargo's target directory.

use std::path::PathBuf;

use anyhow::{Context, Result};
use tokio::process::Command;

use super::process::output_of;

/// Returns an interpreter that has `requirements`, installing them on first use.
pub async fn python_with(requirements: &str) -> Result<PathBuf> {
    let environment = std::env::current_exe()?.with_file_name("bench-venv");
    let python = environment.join("bin/python");
    // pip is the last thing that `venv` makes, so an interrupted attempt is made again.
    if !environment.join("bin/pip").exists() {
        output_of(Command::new("python3").args(["-m", "venv"]).arg(&environment))
            .await
            .context("cannot make a Python environment (on Debian, install python3-venv)")?;
    }
    output_of(
        Command::new(&python)
            .args(["-m", "pip", "install", "--no-deps"])
            .args(requirements.split(' ')),
    )
    .await
    .with_context(|| format!("cannot install {requirements}"))?;
    Ok(python)
}
