//! Runs every `.slt` file on a fresh in-memory server, in both protocols and on both paths.
//!
//! With `SLT_FILL` set, the records marked `onlyif crescando` are rewritten rather than checked.

use std::path::Path;

use anyhow::Result;
use crescando_planner::Planner;
use crescando_sqllogictest::{Protocol, Server, Target, check, files, fill};
use crescando_table::{Database, Options};
use sqllogictest::harness::{Arguments, Trial, run};
use tokio::net::TcpListener;
use tokio::sync::oneshot;

fn main() -> Result<()> {
    let mut arguments = Arguments::from_args();
    let filling = std::env::var_os("SLT_FILL").is_some();
    if filling {
        // Several trials write each file.
        arguments.test_threads = Some(1);
    }
    let simple = if filling { Protocol::SimpleDescribed } else { Protocol::Simple };
    let mut trials = Vec::new();
    for file in files()? {
        for (protocol_name, protocol) in [("simple", simple), ("extended", Protocol::Extended)] {
            for (path_name, direct) in [("direct", true), ("general", false)] {
                let name = format!(
                    "{}::{protocol_name}::{path_name}",
                    file.file_stem().unwrap_or_default().display()
                );
                let file = file.clone();
                trials.push(Trial::test(name, move || {
                    run_file(&file, protocol, direct, filling)
                        .map_err(|error| format!("{error:#}").into())
                }));
            }
        }
    }
    trials.push(Trial::test("wrong_expectations_fail", || {
        let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/wrong.slt");
        match run_file(&file, Protocol::Extended, true, false) {
            Err(error) if error.to_string().ends_with("\n6 records failed") => Ok(()),
            other => Err(format!("expected six failures, got {other:?}").into()),
        }
    }));
    run(&arguments, trials).exit()
}

fn run_file(file: &Path, protocol: Protocol, direct: bool, filling: bool) -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.worker_threads(2).thread_stack_size(crescando_pgserver::STACK_BYTES).enable_all();
    runtime.build()?.block_on(on_fresh_server(file, protocol, direct, filling))
}

async fn on_fresh_server(
    file: &Path,
    protocol: Protocol,
    direct: bool,
    filling: bool,
) -> Result<()> {
    // A few rows then span full chunks and tails, on more than one scan thread.
    let mut options = Options::in_memory();
    options.engine.scan_threads = 2;
    options.engine.chunk_rows = 4;
    options.engine.tail_rows = 2;
    let database = Database::open(options).await?;
    let planner = Planner::new(database.clone(), crescando_planner::Options::default())?;

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let mut config = tokio_postgres::Config::new();
    config
        .host("127.0.0.1")
        .port(listener.local_addr()?.port())
        .user("postgres")
        .dbname("postgres");
    let (stop, stopped) = oneshot::channel::<()>();
    let server =
        tokio::spawn(crescando_pgserver::serve(listener, planner, async { _ = stopped.await }));

    let target = Target { config, server: Server::Crescando { direct }, protocol };
    let outcome = if filling { fill(file, &target).await } else { check(file, &target).await };
    drop(stop);
    server.await?;
    database.shutdown().await?;
    outcome
}
