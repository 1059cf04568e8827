//! The `crescando` command: its flags, and the wiring of the crates that do the work.

mod cluster;
mod console;
mod demo;
mod logging;
mod metrics;
mod port;
mod serve;
mod signals;
mod size;
mod tls;

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};

/// It gives free pages back to the system within seconds, also those of idle threads. Otherwise what a
/// load or a large query has used would go on counting against the memory limit.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// A main-memory table service that speaks PostgreSQL's protocol and answers all queries from one
/// shared scan.
#[derive(Parser)]
#[command(version, after_help = "To see it at work:\n  crescando demo")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a server until Ctrl-C or SIGTERM
    #[command(after_help = include_str!("help/serve.txt"))]
    Serve(Box<serve::Flags>),

    /// Load a CSV or other delimited file into a new or an existing table
    #[command(after_help = include_str!("help/import.txt"))]
    Import(Box<crescando_import::Options>),

    /// Run three local nodes under a load, and a console to watch and steer them
    #[command(after_help = include_str!("help/demo.txt"))]
    Demo(demo::Flags),

    /// Print the script that completes these commands in a shell
    #[command(after_help = "Example:\n  source <(crescando completions bash)")]
    Completions {
        /// The shell to write it for
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    let Arguments { command } = Arguments::parse();
    logging::start(if let Command::Serve(flags) = &command {
        flags.log_format
    } else {
        logging::Format::Text
    });
    match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            logging::complain(&error);
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    let runtime = || tokio::runtime::Runtime::new().context("could not start threads");
    let mut output = Vec::new();
    match command {
        Command::Serve(flags) => serve::run(*flags)?,
        Command::Demo(flags) => runtime()?.block_on(demo::run(flags))?,
        Command::Import(options) => {
            write!(output, "{}", runtime()?.block_on(crescando_import::import(&options))?)?
        }
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut Arguments::command(), "crescando", &mut output)
        }
    }
    // The work is done, whether or not anyone still reads this.
    let _ = std::io::stdout().write_all(&output);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_is_explained_and_has_an_example_that_parses() {
        for command in Arguments::command().get_subcommands() {
            let help = command.get_after_help().unwrap().to_string().replace("\\\n", "");
            let examples =
                Vec::from_iter(help.lines().filter(|line| line.starts_with("  crescando ")));
            for flag in command.get_arguments().filter(|flag| !flag.is_hide_set()) {
                assert!(flag.get_help().is_some(), "{}", flag.get_id());
                let Some(name) = flag.get_long().map(|name| format!("--{name}")) else { continue };
                assert!(
                    examples.iter().any(|line| line.split(' ').any(|word| word == name)),
                    "{name}"
                );
            }
            for line in examples {
                let words = line.split_whitespace().map(|word| word.trim_matches('\''));
                Arguments::try_parse_from(words)
                    .map_err(|error| format!("{line}: {error}"))
                    .unwrap();
            }
        }
    }
}
