//! Runs every `.slt` file on a fresh server and on five, in both protocols and on both paths.
//!
//! With `SLT_FILL` set, the records marked `onlyif crescando` are rewritten rather than checked.

mod nodes;

use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use crescando_sqllogictest::{Protocol, Server, Target, check, files, fill};
use sqllogictest::harness::{Arguments, Trial, run};
use tokio_postgres::Config;

use crate::nodes::{Nodes, runtime};

/// With three copies, each of five nodes lacks some of the rows.
const PARTITIONED: usize = 5;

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
                // Five nodes take far longer than one, so there each protocol goes with one path.
                let is_paired = direct == (protocol != Protocol::Extended);
                let cluster = is_paired.then_some(("cluster", PARTITIONED));
                for (size_name, count) in [("alone", 1)].into_iter().chain(cluster) {
                    let stem = file.file_stem().unwrap_or_default().display();
                    let name = format!("{stem}::{protocol_name}::{path_name}::{size_name}");
                    let file = file.clone();
                    trials.push(Trial::test(name, move || {
                        run_file(&file, protocol, direct, count, filling)
                            .map_err(|error| format!("{error:#}").into())
                    }));
                }
            }
        }
    }
    trials.push(Trial::test("wrong_expectations_fail", || {
        let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/wrong.slt");
        match run_file(&file, Protocol::Extended, true, 1, false) {
            Err(error) if error.to_string().ends_with("\n6 records failed") => Ok(()),
            other => Err(format!("expected six failures, got {other:?}").into()),
        }
    }));
    run(&arguments, trials).exit()
}

fn run_file(
    file: &Path,
    protocol: Protocol,
    direct: bool,
    count: usize,
    filling: bool,
) -> Result<()> {
    runtime()?.block_on(async {
        let nodes = Nodes::start(count).await?;
        let mut configs: Vec<_> = nodes.addresses().into_iter().map(config).collect();
        // These ask what any earlier statement of their session was given.
        let text = std::fs::read_to_string(file)?;
        if text.contains("currval") || text.contains("lastval") {
            configs.drain(..count - 1);
        }
        let server = Server::Crescando { direct, is_cluster: count > 1 };
        let target = Target { nodes: configs, server, protocol };
        let outcome = if filling { fill(file, &target).await } else { check(file, &target).await };
        nodes.stop().await?;
        outcome
    })
}

fn config(address: SocketAddr) -> Config {
    let mut config = Config::new();
    config.hostaddr(address.ip()).port(address.port()).user("postgres").dbname("postgres");
    config
}
