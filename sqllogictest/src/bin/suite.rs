//! Runs files and folders of outside suites against a server, and sums up by file.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Parser;
use crescando_sqllogictest::suite::{self, Score, Script};
use crescando_sqllogictest::{by_state, exit_code, progress_bar};
use tokio_postgres::Config;

/// Runs sqllogictest files, in SQLite's dialect or that of sqllogictest-rs, each in a scratch
/// database. For onlyif and skipif, the server is "postgresql" and "postgres".
///
/// Exits with 0 if every record that counts has passed, with 1 if one was refused or answered
/// wrongly, and with 2 if a file could not be run to its end.
#[derive(Parser)]
#[command(name = "slt-suite")]
struct Arguments {
    /// Such as postgres://postgres@127.0.0.1:5432/postgres. The user must be able to create databases.
    url: Config,
    /// Files, and folders to search for .test and .slt files
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    /// A second server. Records that it fails count for nothing, and answers unlike its own are told.
    #[arg(long, value_name = "URL")]
    peer: Option<Config>,
    /// How many records of each file to report in full
    #[arg(long, value_name = "N", default_value_t = 10)]
    show: usize,
}

/// A line of the summary.
struct Line {
    name: String,
    /// None if the file could not be run to its end.
    score: Option<Score>,
    time: Duration,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    exit_code(run(Arguments::parse()).await)
}

async fn run(arguments: Arguments) -> Result<bool> {
    let files = suite::find(&arguments.paths)?;
    let (mut lines, mut total, start) = (Vec::new(), Score::default(), Instant::now());
    for (number, file) in (1..).zip(&files) {
        let (name, start) = (file.display().to_string(), Instant::now());
        let title = format!("[{number}/{}] {name}", files.len());
        let score = run_file(file, &title, &arguments).await;
        match &score {
            Ok(score) => {
                println!("{title}: {} passed, {} failed", score.passed, score.failed());
                total += score;
            }
            Err(error) => eprintln!("{title}: error: {error:#}"),
        }
        lines.push(Line { name, score: score.ok(), time: start.elapsed() });
    }
    let broken = lines.iter().filter(|line| line.score.is_none()).count();
    let (passed, counted) = (total.passed, total.passed + total.failed());
    let refused = by_state(&total.refused);
    lines.push(Line { name: "total".into(), score: Some(total), time: start.elapsed() });
    print_table(&lines, arguments.peer.is_some());
    if !refused.is_empty() {
        println!("refused: {refused}");
    }
    ensure!(broken == 0, "{broken} of {} files could not be run to their end", files.len());
    ensure!(counted > 0, "no record counts");
    // Rounded down, so that 100% means all.
    let share = (passed * 100_000 / counted) as f64 / 1000.0;
    println!("passed {passed} of {counted} records ({share}%)");
    Ok(passed == counted)
}

async fn run_file(file: &Path, title: &str, arguments: &Arguments) -> Result<Score> {
    let script = Script::read(file)?;
    let bar = progress_bar(script.steps(), title.to_owned());
    let mut shown = 0;
    let progress = |report: Option<String>| {
        if let Some(report) = report.filter(|_| shown < arguments.show) {
            bar.suspend(|| println!("{report}\n"));
            shown += 1;
        }
        bar.inc(1);
    };
    suite::run(&script, &arguments.url, arguments.peer.as_ref(), progress).await
}

fn print_table(lines: &[Line], has_peer: bool) {
    let headings = ["passed", "refused", "wrong", "skipped", "peer fails", "unlike peer"];
    let headings = &headings[..if has_peer { 6 } else { 4 }];
    let width = lines.iter().map(|line| line.name.chars().count()).max().unwrap_or_default();
    println!("\n{:width$}   {}   seconds", "file", headings.join("   "));
    for Line { name, score, time } in lines {
        print!("{name:width$}");
        let Some(score) = score else {
            println!("   could not be run to its end");
            continue;
        };
        let Score { passed, wrong, skipped, failed_by_peer, unlike_peer, .. } = *score;
        let counts = [passed, score.failed() - wrong, wrong, skipped, failed_by_peer, unlike_peer];
        for (heading, count) in headings.iter().zip(counts) {
            print!(" {count:>0$}", heading.len() + 2);
        }
        println!("{:>10.1}", time.as_secs_f64());
    }
}
