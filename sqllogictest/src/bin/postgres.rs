//! Proves the expected values of the `.slt` files on PostgreSQL, or writes them.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Parser;
use crescando_sqllogictest::{Protocol, Server, Target, check, files, fill, in_scratch_database};
use tokio_postgres::Config;

/// Runs .slt files on PostgreSQL 15, each in a scratch database that it creates and drops.
#[derive(Parser)]
struct Arguments {
    /// Such as postgres://postgres@127.0.0.1:5432/postgres. The user must be able to create databases.
    url: Config,
    /// The files to run [default: all]
    files: Vec<PathBuf>,
    /// Rewrite the files with PostgreSQL's answers as their expected values
    #[arg(long)]
    fill: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let files = if arguments.files.is_empty() { files()? } else { arguments.files };
    let protocols: &[_] = if arguments.fill {
        &[Protocol::SimpleDescribed]
    } else {
        &[Protocol::Simple, Protocol::Extended]
    };

    let mut failed = 0;
    for file in &files {
        for &protocol in protocols {
            let mut target = Target { nodes: Vec::new(), server: Server::Postgres, protocol };
            let outcome = in_scratch_database(&arguments.url, async |url| {
                target.nodes.push(url.clone());
                Ok(if arguments.fill {
                    fill(file, &target).await
                } else {
                    check(file, &target).await
                })
            })
            .await?;

            let name = format!("{} ({})", file.display(), target.labels().join(", "));
            match outcome {
                Ok(()) => println!("{name}: ok"),
                Err(error) => {
                    println!("{name}: FAILED\n{error:#}");
                    failed += 1;
                }
            }
        }
    }
    ensure!(failed == 0, "{failed} runs failed");
    Ok(())
}
