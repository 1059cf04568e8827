//! Runs `.slt` files over a real connection, to Crescando or to PostgreSQL.
//!
//! The files in `slt/` state what SQL means, one topic a file. `cargo test` runs each on a fresh
//! in-process server and on five, in both protocols and on both of the planner's paths. The
//! `slt-postgres` binary runs the same files on PostgreSQL, which proves their expected values and
//! can write them.
//!
//! The format is that of the `sqllogictest` crate, with these choices:
//!
//! - A row is one line, its values parted by ` | ` and compared exactly. A string that is empty,
//!   ends in white space or reads `NULL` is put in quotes.
//! - A query names the exact type of each column by a letter; see [`column::LETTERS`].
//! - An error is expected by its SQLSTATE: `statement error (22012)`.
//! - `onlyif` and `skipif` know the labels `crescando` and `postgres`, `simple` and `extended`, and,
//!   on Crescando, `direct` and `general`, `alone` and `cluster`.
//!
//! Two more binaries test what the files' authors did not think of. `slt-suite` runs outside
//! suites, in their own formats; see [`suite`]. `slt-compare` gives two servers the same statements,
//! from a file or from [`generate`], and needs no expected values; see [`compare`].
//!
//! Left out: parameters and `COPY`, which the format cannot express. `pgserver` tests those.

pub mod column;
pub mod compare;
mod connection;
mod difference;
mod fill;
pub mod generate;
mod scratch;
pub mod suite;
mod terminal;
mod tour;
mod wire;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use sqllogictest::{MakeConnection, Runner};

use column::Letter;
use connection::Connection;
pub use connection::{Protocol, Server, Target};
pub use fill::fill;
pub use scratch::in_scratch_database;
pub use terminal::{by_state, exit_code, progress_bar};

/// What parts the values of a row.
const SEPARATOR: &str = " | ";

/// Every `.slt` file of the repository, in order of name.
pub fn files() -> Result<Vec<PathBuf>> {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("slt");
    let mut files =
        directory.read_dir()?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "slt"));
    files.sort();
    Ok(files)
}

/// Runs a file to its end on an empty database. The error lists every record that failed.
pub async fn check(file: &Path, target: &Target) -> Result<()> {
    let mut runner = runner(target);
    let mut failures = Vec::new();
    for record in sqllogictest::parse_file(file)? {
        if let Err(failure) = runner.run_async(record).await {
            failures.push(failure.display(false).to_string());
        }
    }
    runner.shutdown_async().await;
    ensure!(failures.is_empty(), "{}\n{} records failed", failures.join("\n"), failures.len());
    Ok(())
}

fn runner(target: &Target) -> Runner<Connection, impl MakeConnection<Conn = Connection>> {
    let mut runner = Runner::new(|| Connection::open(target));
    target.labels().into_iter().for_each(|label| runner.add_label(label));
    runner.with_validator(|_, actual, expected| {
        actual.iter().map(|row| row.join(SEPARATOR)).eq(expected.to_vec())
    });
    runner.with_column_validator(|actual, expected| {
        actual.len() == expected.len()
            && actual.iter().zip(expected).all(|(a, e)| *a == Letter::UNTOLD || a == e)
    });
    runner
}
