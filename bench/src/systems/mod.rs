//! The systems that are measured: how each is started, tuned and loaded.
//!
//! Every one commits durably, to a temporary directory on the same file system. The peers get what
//! a careful administrator would give a table that fits in memory, and are spared checkpoints
//! while they are timed.

mod embedded;
mod process;
mod python;
mod server;
mod session;

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result};
use clap::ValueEnum;
use tokio::process::Command;

use embedded::Embedded;
use process::Process;
pub use process::{output_of, proc_number, temporary_directory};
pub use python::python_with;
pub use server::{Programs, Server};
pub use session::Session;

use crate::load::{self, Samples, Trial};
use crate::machine::{cores, memory_bytes};
use crescando_ticket::{COLUMNS, Mix, Statements, create_clickhouse_table, create_table};

/// The most closed-loop connections: with the writers', they fit the usual 1,024 open files.
pub const MAX_CONNECTIONS: usize = 512;

pub const CREATE_RLOC_INDEX: &str = "CREATE INDEX by_rloc ON ticket (rloc)";
pub const DROP_RLOC_INDEX: &str = "DROP INDEX by_rloc";

/// Room in PostgreSQL's cache for a row and its 48 index entries, and for their later versions.
const POSTGRES_BYTES_PER_ROW: u64 = 1_024;
const POSTGRES_SPARE_BYTES: u64 = 256 << 20;

/// Values as PostgreSQL prints them, with `None` for NULL.
pub type Row = Vec<Option<String>>;
/// A query's rows. A write's answer is one row that holds its count.
pub type Answer = Vec<Row>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum System {
    Crescando,
    /// PostgreSQL with indexes on (productid, dateout) and (rloc)
    Postgres,
    /// PostgreSQL with those two, and an index on every other column
    PostgresIndexed,
    /// DuckDB in process, with an index on rloc
    Duckdb,
    /// ClickHouse in process, sorted by (productid, dateout). It runs no mix that writes
    Clickhouse,
}

impl fmt::Display for System {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            System::Crescando => "Crescando",
            System::Postgres => "PostgreSQL, two indexes",
            System::PostgresIndexed => "PostgreSQL, every column indexed",
            System::Duckdb => "DuckDB",
            System::Clickhouse => "ClickHouse",
        })
    }
}

impl System {
    /// The numbers of connections worth trying, rising. A shared scan gains from long queues; the
    /// others need only enough to fill the cores and to share a flush of the log.
    pub fn connection_counts(self) -> Vec<usize> {
        let cores = cores();
        let counts: &[usize] = match self {
            System::Crescando => &[16, 64, 128, 256, 512],
            System::Postgres | System::PostgresIndexed => &[1, 2, 8, 32].map(|each| each * cores),
            System::Duckdb | System::Clickhouse => &[1, cores, 2 * cores, 8 * cores],
        };
        let mut counts = Vec::from_iter(counts.iter().map(|&count| count.min(MAX_CONNECTIONS)));
        counts.dedup();
        counts
    }

    /// Installs or finds the system, and returns its version. A run does this for every system
    /// first, so that it does not fail minutes later for want of one.
    pub async fn version(self, programs: &Programs) -> Result<String> {
        let mut command = match self {
            System::Crescando => Command::new(programs.crescando()?),
            System::Postgres | System::PostgresIndexed => {
                Command::new(programs.postgres("postgres")?)
            }
            System::Duckdb | System::Clickhouse => {
                let mut driver = self.embedded().await?;
                let version = driver.query("SELECT version()").await?.concat().pop().flatten();
                return Ok(version.context("no version")?.trim_start_matches('v').to_owned());
            }
        };
        let line = output_of(command.arg("--version")).await?;
        let number = line.split(' ').find(|word| word.starts_with(|c: char| c.is_ascii_digit()));
        Ok(number.with_context(|| format!("no version in {line:?}"))?.to_owned())
    }

    /// Starts the system for a table of `rows` rows. `overrides` are settings for PostgreSQL.
    pub async fn start(
        self,
        programs: &Programs,
        rows: u64,
        overrides: &[String],
    ) -> Result<Instance> {
        let server = match self {
            System::Crescando => Server::crescando(programs).await?,
            System::Postgres | System::PostgresIndexed => {
                let settings = [&postgres_settings(rows)?, overrides].concat();
                Server::postgres(programs, &settings).await?
            }
            System::Duckdb | System::Clickhouse => {
                return Ok(Instance::Embedded(self.embedded().await?, self));
            }
        };
        Ok(Instance::Server(Session::open(&server.endpoint).await?, server))
    }

    async fn embedded(self) -> Result<Embedded> {
        let (package, requirements) =
            if self == System::Duckdb { ("duckdb", "duckdb") } else { ("chdb", "chdb chdb-core") };
        Embedded::start(&python_with(requirements).await?, package)
    }

    /// ClickHouse is not made for changing single rows.
    pub fn runs(self, mix: Mix) -> bool {
        self != System::Clickhouse || !mix.changes_the_table()
    }

    /// The statements to run before and after a mix. Crescando has an index for `lookup` alone.
    pub fn around(self, mix: Mix) -> Option<[&'static str; 2]> {
        (self == System::Crescando && mix == Mix::Lookup)
            .then_some([CREATE_RLOC_INDEX, DROP_RLOC_INDEX])
    }

    /// The statements that make a freshly copied table ready to be timed.
    pub fn preparation(self) -> Vec<String> {
        let index = |columns: &str| format!("CREATE INDEX ON ticket ({columns})");
        let indexes = match self {
            System::Crescando => return Vec::new(),
            System::Clickhouse => return vec!["OPTIMIZE TABLE ticket FINAL".to_owned()],
            System::Duckdb => {
                let steps = [CREATE_RLOC_INDEX, "CHECKPOINT", "SET checkpoint_threshold = '16GB'"];
                return steps.map(str::to_owned).to_vec();
            }
            System::Postgres => vec![index("rloc")],
            System::PostgresIndexed => COLUMNS.iter().map(|column| index(column.name)).collect(),
        };
        let rest = [
            &index("productid, dateout"),
            "VACUUM ANALYZE ticket",
            // Loads and large scans bypass the cache, so the table would enter it only slowly.
            "CREATE EXTENSION pg_prewarm",
            "SELECT pg_prewarm(oid) FROM pg_class WHERE relname LIKE 'ticket%'",
        ];
        indexes.into_iter().chain(rest.map(str::to_owned)).collect()
    }
}

fn postgres_settings(rows: u64) -> Result<Vec<String>> {
    let wanted_bytes = rows * POSTGRES_BYTES_PER_ROW + POSTGRES_SPARE_BYTES;
    let cache_megabytes = wanted_bytes.min(memory_bytes()? / 3 * 2) >> 20;
    let settings = [
        &format!("shared_buffers={cache_megabytes}MB"),
        "jit=off",
        // All pages are in memory.
        "random_page_cost=1.1",
        "work_mem=64MB",
        "maintenance_work_mem=512MB",
        "max_connections=800",
        // After a checkpoint, the first write to each page logs the whole page. A short run would
        // see only that worst stretch, so no checkpoint falls between the load and the end.
        "checkpoint_timeout=1d",
        "max_wal_size=32GB",
    ];
    Ok(settings.map(str::to_owned).to_vec())
}

/// A running system. Dropping it stops it and removes its data.
pub enum Instance {
    Server(Session, Server),
    Embedded(Embedded, System),
}

impl Instance {
    pub async fn query(&mut self, sql: &str) -> Result<Answer> {
        let answer = match self {
            Instance::Server(session, _) => session.query(sql).await,
            Instance::Embedded(driver, _) => driver.query(sql).await,
        };
        answer.with_context(|| format!("in {sql}"))
    }

    /// Creates the table and fills it from a file of `Ticket::write_csv`.
    pub async fn load(&mut self, csv: &Path) -> Result<()> {
        let path = csv.to_str().context("the path is not UTF-8")?.replace('\'', "''");
        let (create, copy) = match self {
            Instance::Server(session, _) => {
                session.query(&create_table()).await?;
                return session.copy_ticket(csv).await.context("in COPY");
            }
            Instance::Embedded(_, System::Clickhouse) => (
                create_clickhouse_table(),
                format!("INSERT INTO ticket FROM INFILE '{path}' FORMAT CSV"),
            ),
            Instance::Embedded(..) => {
                (create_table(), format!("COPY ticket FROM '{path}' (FORMAT csv, HEADER false)"))
            }
        };
        self.query(&create).await?;
        self.query(&copy).await.map(drop)
    }

    pub async fn drive(&mut self, trial: &Trial, statements: &mut Statements) -> Result<Samples> {
        match self {
            Instance::Server(_, server) => {
                load::drive(std::slice::from_ref(&server.endpoint), trial, statements).await
            }
            Instance::Embedded(driver, _) => driver.drive(trial, statements).await,
        }
    }

    pub fn process(&self) -> &Process {
        match self {
            Instance::Server(_, server) => &server.process,
            Instance::Embedded(driver, _) => &driver.process,
        }
    }
}
