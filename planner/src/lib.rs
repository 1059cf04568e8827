//! Runs a statement, directly or through DataFusion.
//!
//! A [`Session`] binds a statement against the catalog of one snapshot, and runs it at that
//! snapshot by one of two paths, which give the same answers:
//!
//! - `direct` takes what `frontend` could lower to a single operation of storage. It runs on the
//!   caller's task, and costs little more than the operation itself.
//! - `general` takes all the rest. It plans for DataFusion, which costs several times as much as
//!   a scan, and runs on threads of its own under a memory pool.
//!
//! Both give Arrow batches. A write that is not one operation computes its rows here (`write`)
//! and sends them in `pieces`, as `COPY FROM` does. `lock` locks the rows that a query has found. The
//! session keeps the transaction around all this, and `dispatch` finds the module for each kind of
//! statement. In a cluster, the session first brings its node up to date; where the rows are is for
//! `table` to know.
//!
//! This crate knows nothing of the wire. `catalog` makes the rows of `pg_catalog`.

mod catalog;
mod cluster;
mod copy;
mod ddl;
mod direct;
mod dispatch;
mod explain;
mod fill;
mod general;
mod lock;
mod objects;
mod path;
mod pieces;
mod prepared;
mod response;
mod session;
mod settings;
mod write;

use std::io;
use std::num::NonZero;
use std::sync::Arc;

pub use copy::CopyIn;
pub use crescando_frontend::{CopyFormat, CopyHeader, CopyOptions, Field, Parsed, Verifier, parse};
use crescando_storage::Result;
use crescando_table::Database;
pub use crescando_table::SUPERUSER;
pub use prepared::Prepared;
pub use response::{Command, Notice, Response, RowStream, Severity, Tag};
pub use session::{Binding, Client, Framing, MAX_SHOWN_QUERY_BYTES, Moment, Session, Status};

/// What the general path may use.
#[derive(Clone, Debug)]
pub struct Options {
    /// Each statement runs on one of them at a time.
    pub query_threads: usize,
    /// Shared by the sorts, joins and groups of all running statements. Past it, one fails with 53200.
    pub query_memory_bytes: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            query_threads: std::thread::available_parallelism().map_or(1, NonZero::get),
            query_memory_bytes: 2 << 30,
        }
    }
}

/// What the sessions of one database share.
#[derive(Clone)]
pub struct Planner {
    database: Database,
    executor: Arc<general::Executor>,
    connections: Arc<objects::Connections>,
    backends: Arc<session::Backends>,
}

impl Planner {
    /// Starts the general path's threads. They stop when the last clone and session is dropped.
    pub fn new(database: Database, options: Options) -> io::Result<Self> {
        let executor = Arc::new(general::Executor::new(&options)?);
        Ok(Self { database, executor, connections: Arc::default(), backends: Arc::default() })
    }

    /// `parameters` are the other startup parameters: settings, and `options` as libpq sends it.
    pub async fn session(
        &self,
        user: &str,
        database: &str,
        parameters: &[(String, String)],
    ) -> Result<Session> {
        let client =
            Client { process: 0, addresses: None, max_connections: 0, signal: Box::new(drop) };
        self.session_for(client, user, database, parameters).await
    }

    /// As [`Self::session`], for a connection that other sessions can see and signal.
    pub async fn session_for(
        &self,
        client: Client,
        user: &str,
        database: &str,
        parameters: &[(String, String)],
    ) -> Result<Session> {
        Session::new(self.clone(), client, user, database, parameters).await
    }

    /// What the catalog keeps of a user's password, if there is such a user and it has one.
    pub async fn verifier(&self, user: &str) -> Result<Option<Verifier>> {
        // A node that is cut off would let in a password that has been changed since.
        self.database.confirm().await?;
        let catalog = self.database.catalog()?;
        let role = catalog.role_named(user).and_then(|object| object.role());
        Ok(role.and_then(|role| Verifier::parse(role.password.as_deref()?)))
    }
}
