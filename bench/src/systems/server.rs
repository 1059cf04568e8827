//! Starts private Crescando and PostgreSQL servers on loopback, both with durable commits.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use tokio::process::Command;

use super::process::{Process, output_of, temporary_directory};
use crate::load::Endpoint;

/// The user and group `nobody`, who run PostgreSQL for root, whom it refuses.
const NOBODY: u32 = 65_534;

/// Where to find the servers.
#[derive(clap::Args)]
pub struct Programs {
    /// The Crescando binary [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    server: Option<PathBuf>,
    /// The directory of initdb, postgres and psql [default: the newest of Debian's]
    #[arg(long, value_name = "DIR")]
    postgres_bin: Option<PathBuf>,
}

impl Programs {
    pub fn crescando(&self) -> Result<PathBuf> {
        let path = match &self.server {
            Some(path) => std::path::absolute(path)?,
            None => env::current_exe()?.with_file_name("crescando"),
        };
        ensure!(path.is_file(), "{} is missing: build it, or give --server", path.display());
        Ok(path)
    }

    /// The path of one of PostgreSQL's programs.
    pub fn postgres(&self, program: &str) -> Result<PathBuf> {
        let newest = || {
            let versions = fs::read_dir("/usr/lib/postgresql").ok()?.flatten();
            let versions = versions.filter(|entry| entry.path().join("bin/postgres").is_file());
            let number = |entry: &fs::DirEntry| entry.file_name().to_str()?.parse::<u32>().ok();
            Some(versions.max_by_key(number)?.path().join("bin"))
        };
        let directory = self.postgres_bin.clone().or_else(newest).context(
            "PostgreSQL is missing: install Debian's package postgresql, or give --postgres-bin",
        )?;
        let path = std::path::absolute(directory.join(program))?;
        ensure!(path.is_file(), "{} is missing", path.display());
        Ok(path)
    }
}

/// A running server with no tables. Dropping it stops it and removes its data.
pub struct Server {
    pub endpoint: Endpoint,
    pub process: Process,
}

impl Server {
    pub async fn crescando(programs: &Programs) -> Result<Server> {
        Self::crescando_with(programs, temporary_directory()?.into(), |command| command).await
    }

    /// Kills Crescando, and starts it again on its data.
    pub async fn restart(&mut self, programs: &Programs) -> Result<()> {
        self.process.child.kill()?;
        self.process.child.wait()?;
        *self = Self::crescando_with(programs, self.process.directory.clone(), |command| command)
            .await?;
        Ok(())
    }

    /// A node that joins the cluster of `seed`, or starts one. Also returns its cluster address.
    pub async fn crescando_in_cluster(
        programs: &Programs,
        secret: &str,
        seed: Option<&str>,
    ) -> Result<(Server, String)> {
        let mut server = Self::crescando_with(programs, temporary_directory()?.into(), |command| {
            command
                .env("CRESCANDO_CLUSTER_SECRET", secret)
                .args(["--cluster-listen", "127.0.0.1:0"]);
            command.args(seed.into_iter().flat_map(|seed| ["--join", seed]))
        })
        .await?;
        let address = server.process.wait_for_log("cluster address is ").await?;
        Ok((server, address))
    }

    async fn crescando_with(
        programs: &Programs,
        directory: Arc<TempDir>,
        configure: impl FnOnce(&mut std::process::Command) -> &mut std::process::Command,
    ) -> Result<Server> {
        let data = directory.path().join("data");
        let mut process = Process::spawn(&programs.crescando()?, "KILL", directory, |command| {
            configure(command.args(["serve", "--listen", "127.0.0.1:0", "--data-dir"]).arg(data))
        })?;
        let rest = process.wait_for_log("listening on ").await.context("cannot start Crescando")?;
        let address = rest.split([' ', ',']).next().and_then(|word| word.parse().ok());
        let address: SocketAddr = address.with_context(|| format!("no address in {rest:?}"))?;
        Ok(Server { endpoint: Endpoint::local(address.port()), process })
    }

    /// Each of `settings` is `name=value`, and a later one overrides an earlier one.
    pub async fn postgres(programs: &Programs, settings: &[String]) -> Result<Server> {
        let directory = temporary_directory()?;
        let home = directory.path().to_owned();
        let is_root = fs::metadata(&home)?.uid() == 0;
        if is_root {
            chown(&home, Some(NOBODY), Some(NOBODY))?;
        }
        let as_owner = |command: &mut std::process::Command| {
            if is_root {
                command.uid(NOBODY).gid(NOBODY);
            }
            command.current_dir(&home).args(["-D", "data"]);
        };

        // The C locale is PostgreSQL's fastest, sorts as Crescando does, and lets a plain index
        // serve a LIKE prefix.
        let mut initdb = Command::new(programs.postgres("initdb")?);
        as_owner(initdb.as_std_mut());
        initdb.args(["--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C"]);
        output_of(initdb.arg("--no-sync")).await?;

        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let fixed = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "timezone=UTC"];
        let settings = settings.iter().map(String::as_str).chain(fixed);
        // QUIT is the immediate shutdown, which ends the backends too and writes nothing.
        let program = programs.postgres("postgres")?;
        let mut process = Process::spawn(&program, "QUIT", directory, |command| {
            as_owner(command);
            command.args(settings.flat_map(|setting| ["-c", setting])).arg(format!("--port={port}"))
        })?;
        let ready = process.wait_for_log("ready to accept connections").await;
        ready.context("cannot start PostgreSQL")?;
        Ok(Server { endpoint: Endpoint::local(port), process })
    }
}
