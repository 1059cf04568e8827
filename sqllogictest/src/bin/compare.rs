//! Runs statements from a file, or random ones, on two servers and compares the answers.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Parser};
use crescando_sqllogictest::compare::{Pair, Tally};
use crescando_sqllogictest::generate::{Grammar, Rounds};
use crescando_sqllogictest::{exit_code, progress_bar};
use tokio_postgres::Config;

/// Compares two servers' column names, type OIDs, values, tags and SQLSTATEs, in a scratch database
/// on each. The order of rows counts if the statement has an ORDER BY of its own.
///
/// Exits with 0 if nothing differs, with 1 if something does, and with 2 if the run broke off.
#[derive(Parser)]
#[command(name = "slt-compare", group(ArgGroup::new("source").required(true)))]
struct Arguments {
    /// The server under test, such as postgres://postgres@127.0.0.1:5432/postgres
    #[arg(required_unless_present = "print")]
    url: Option<Config>,
    /// The server to compare it with
    #[arg(required_unless_present = "print")]
    peer: Option<Config>,
    /// Run this file, which has one statement a line
    #[arg(long, group = "source")]
    file: Option<PathBuf>,
    /// Stop at the file's line "-- COMMENT"
    #[arg(long, value_name = "COMMENT", conflicts_with = "generate")]
    until: Option<String>,
    /// Run this many random statements
    #[arg(long, value_name = "N", group = "source")]
    generate: Option<usize>,
    /// The same seed gives the same statements
    #[arg(long, default_value_t = 1, conflicts_with = "file")]
    seed: u64,
    /// Draw the statements from this grammar, written as those in sqllogictest/grammar
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    grammar: Option<PathBuf>,
    /// Print the random statements, as --file reads them, and run none
    #[arg(long, conflicts_with = "file")]
    print: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    exit_code(run(Arguments::parse()).await)
}

async fn run(arguments: Arguments) -> Result<bool> {
    let grammar = match &arguments.grammar {
        Some(file) => Grammar::parse(&read(file)?).with_context(|| file.display().to_string())?,
        None => Grammar::built_in()?,
    };
    let rounds = Rounds::new(&grammar, arguments.seed);
    let count = arguments.generate.unwrap_or_default();
    let (false, Some(url), Some(peer)) = (arguments.print, &arguments.url, &arguments.peer) else {
        return print(rounds, count).map(|()| true);
    };
    let tally = match &arguments.file {
        Some(file) => {
            let (text, until) = (read(file)?, arguments.until.as_deref());
            let report = |finding| println!("{finding}\n");
            Pair::with(url, peer, async |pair| pair.compare_lines(&text, until, report).await)
                .await?
        }
        None => compare_rounds(url, peer, rounds, count).await?,
    };
    ensure!(tally.statements() > 0, "there was no statement to compare");
    println!("{tally}");
    Ok(tally.differences == 0)
}

async fn compare_rounds(
    url: &Config,
    peer: &Config,
    rounds: Rounds<'_>,
    count: usize,
) -> Result<Tally> {
    let bar = progress_bar(count, "statements".into());
    let report = |finding| bar.suspend(|| println!("{finding}\n"));
    Pair::with(url, peer, async |pair| {
        for round in rounds {
            let left = count - pair.tally.statements();
            if left == 0 {
                break;
            }
            pair.compare_round(&round?, left, report).await?;
            bar.set_position(pair.tally.statements() as u64);
        }
        Ok(())
    })
    .await
}

fn print(mut rounds: Rounds<'_>, mut count: usize) -> Result<()> {
    let mut output = std::io::stdout().lock();
    while count > 0
        && let Some(round) = rounds.next()
    {
        for statement in round?.statements.iter().take(count) {
            match writeln!(output, "{}", statement.sql) {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
                written => written?,
            }
            count -= 1;
        }
    }
    Ok(())
}

fn read(file: &Path) -> Result<String> {
    std::fs::read_to_string(file).with_context(|| format!("could not read {}", file.display()))
}
