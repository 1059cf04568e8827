//! What a session shows of itself: to its own functions, and to the other sessions of its node.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use crescando_frontend::Rights;
use crescando_frontend::functions::{self, clock};
use crescando_storage::{Error, Result, SqlState};
use crescando_table::Oid;
use parking_lot::Mutex;

use crate::settings::Current;

/// How much of a query's text is kept, as in PostgreSQL.
pub const MAX_SHOWN_QUERY_BYTES: usize = 1023;

/// The connection that a session serves.
pub struct Client {
    /// What stands for it in `pg_backend_pid()`. No other connection of the node has it.
    pub process: i32,
    /// Its own address, and the server's.
    pub addresses: Option<[SocketAddr; 2]>,
    /// How many connections its server takes.
    pub max_connections: usize,
    /// Cancels its statement, or with `true` ends it.
    pub signal: Box<dyn Fn(bool) + Send + Sync>,
}

#[derive(Clone, Copy, Default)]
pub(crate) enum State {
    #[default]
    Idle,
    Active,
    InBlock,
    InFailedBlock,
}

/// The times are those of a `timestamptz`.
#[derive(Clone, Default)]
pub(crate) struct Activity {
    pub state: State,
    pub changed: i64,
    pub query: String,
    pub query_start: Option<i64>,
    pub transaction_start: Option<i64>,
}

/// The sessions of one node.
pub(crate) struct Backends {
    started: i64,
    open: Mutex<BTreeMap<u64, Weak<Backend>>>,
}

impl Default for Backends {
    fn default() -> Self {
        Self { started: clock(), open: Mutex::default() }
    }
}

pub(crate) struct Backend {
    pub process: i32,
    pub addresses: Option<[SocketAddr; 2]>,
    pub database: Oid,
    pub role: Oid,
    pub started: i64,
    signal: Box<dyn Fn(bool) + Send + Sync>,
    number: u64,
    backends: Arc<Backends>,
    activity: Mutex<Activity>,
    settings: Mutex<Current>,
}

impl Backends {
    /// `number` is the session's own.
    pub fn add(
        self: &Arc<Self>,
        client: Client,
        number: u64,
        rights: Rights,
        settings: Current,
    ) -> Arc<Backend> {
        let (Client { process, addresses, signal, .. }, started) = (client, clock());
        let backend = Arc::new(Backend {
            process,
            addresses,
            database: rights.database,
            role: rights.role,
            started,
            signal,
            number,
            backends: self.clone(),
            activity: Mutex::new(Activity { changed: started, ..Activity::default() }),
            settings: Mutex::new(settings),
        });
        self.open.lock().insert(number, Arc::downgrade(&backend));
        backend
    }
}

impl Backend {
    /// All the sessions of its node.
    pub fn all(&self) -> Vec<Arc<Backend>> {
        self.backends.open.lock().values().filter_map(Weak::upgrade).collect()
    }

    pub fn activity(&self) -> Activity {
        self.activity.lock().clone()
    }

    pub fn settings(&self) -> Current {
        self.settings.lock().clone()
    }

    pub fn change_settings(&self, change: impl FnOnce(&mut Current)) {
        change(&mut self.settings.lock());
    }

    pub fn begin_query(&self, text: &str) {
        let (mut activity, now) = (self.activity.lock(), clock());
        (activity.state, activity.changed, activity.query_start) = (State::Active, now, Some(now));
        activity.transaction_start.get_or_insert(now);
        activity.query.clear();
        activity.query.push_str(&text[..text.floor_char_boundary(MAX_SHOWN_QUERY_BYTES)]);
    }

    pub fn rest(&self, state: State, transaction_start: Option<i64>) {
        let mut activity = self.activity.lock();
        (activity.state, activity.changed, activity.transaction_start) =
            (state, clock(), transaction_start);
    }
}

impl functions::Backend for Backend {
    fn process(&self) -> i32 {
        self.process
    }

    fn setting(&self, name: &str) -> Result<String> {
        self.settings.lock().show(name).map(str::to_owned)
    }

    fn addresses(&self) -> Option<[SocketAddr; 2]> {
        self.addresses
    }

    fn server_start(&self) -> i64 {
        self.backends.started
    }

    fn signal(&self, process: i32, ends: bool, rights: Rights) -> Result<bool> {
        let Some(other) = self.all().into_iter().find(|other| other.process == process) else {
            return Ok(false);
        };
        let is_superusers = Rights { role: other.role, ..rights }.is_superuser();
        if !rights.acts_as(other.role) || is_superusers && !rights.is_superuser() {
            let message = "must be a member of the role whose session is being signalled";
            return Err(Error::new(SqlState::INSUFFICIENT_PRIVILEGE, message));
        }
        (other.signal)(ends);
        Ok(true)
    }
}

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backend").field("process", &self.process).finish_non_exhaustive()
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.backends.open.lock().remove(&self.number);
    }
}
