//! What the program says on standard error: a few lines of status, and the log.

use std::io::{IsTerminal, Write};
use std::sync::OnceLock;

use tracing_subscriber::EnvFilter;

/// Openraft warns at every retry to a dead peer. Its errors that matter stop the node, which says why.
const DEFAULT_FILTER: &str = "warn,openraft=off";

static FORMAT: OnceLock<Format> = OnceLock::new();

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

pub fn start(format: Format) {
    FORMAT.get_or_init(|| format);
    let filter =
        std::env::var(EnvFilter::DEFAULT_ENV).unwrap_or_else(|_| DEFAULT_FILTER.to_owned());
    let filter = EnvFilter::new(format!("{filter},status=info"));
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    match format {
        Format::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        Format::Json => log.json().flatten_event(true).init(),
    }
}

pub fn announce(status: &str) {
    match FORMAT.get() {
        Some(Format::Json) => tracing::info!(target: "status", "{status}"),
        _ => say(format!("crescando: {status}\n")),
    }
}

/// For the error that ends the program.
pub fn complain(error: &anyhow::Error) {
    match FORMAT.get() {
        Some(Format::Json) => tracing::error!(target: "status", "{error:#}"),
        _ => say(format!("error: {error:#}\n")),
    }
}

/// A closed standard error is no reason to stop serving, or to skip the last checkpoint.
fn say(line: String) {
    let _ = std::io::stderr().write_all(line.as_bytes());
}
