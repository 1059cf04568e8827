//! How many sessions each database has, since one that has any cannot be dropped or renamed.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Database, Object, Oid};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

/// A client that has just hung up may still have its session. PostgreSQL waits as long.
const LEAVING_TIME: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Connections {
    state: Mutex<State>,
    /// Signalled when a session ends or a database is no longer closed.
    changed: Notify,
}

#[derive(Default)]
struct State {
    sessions: HashMap<Oid, usize>,
    closed: HashSet<Oid>,
    last_number: u64,
}

/// Counts one session for as long as it lives.
pub struct Connection {
    connections: Arc<Connections>,
    pub database: Oid,
    /// No other session of this node has had it since the node started.
    pub number: u64,
}

/// Keeps sessions out of a database for as long as it lives.
pub struct Closed(Arc<Connections>, Oid);

impl Connections {
    pub(super) fn open(self: &Arc<Self>, node: &Database, name: &str) -> Result<Connection> {
        let mut state = self.state.lock();
        let missing = || {
            Error::new(
                SqlState::INVALID_CATALOG_NAME,
                format!("database \"{name}\" does not exist"),
            )
        };
        let database = node.catalog()?.child(Oid::ROOT, name).ok_or_else(missing)?.oid;
        if state.closed.contains(&database) {
            return Err(missing().with_detail("It is being dropped or renamed."));
        }
        *state.sessions.entry(database).or_default() += 1;
        state.last_number += 1;
        Ok(Connection { connections: self.clone(), database, number: state.last_number })
    }
}

impl Connection {
    /// Waits a while for a database to have no session, and then closes it.
    pub async fn close_other(&self, database: &Object, is_forced: bool) -> Result<Closed> {
        let (connections, deadline) = (&self.connections, Instant::now() + LEAVING_TIME);
        loop {
            let changed = connections.changed.notified();
            let sessions = {
                let mut state = connections.state.lock();
                let sessions = state.sessions.get(&database.oid).copied();
                if sessions.is_none() && state.closed.insert(database.oid) {
                    return Ok(Closed(connections.clone(), database.oid));
                }
                sessions.unwrap_or(1)
            };
            if timeout_at(deadline, changed).await.is_err() {
                return Err(in_use(&database.name, sessions, is_forced));
            }
        }
    }
}

fn in_use(name: &str, sessions: usize, is_forced: bool) -> Error {
    let error = if is_forced {
        Error::unsupported("ending other sessions with FORCE")
    } else {
        let message = format!("database \"{name}\" is being accessed by other users");
        Error::new(SqlState::OBJECT_IN_USE, message)
    };
    error.with_detail(match sessions {
        1 => "There is 1 other session using the database.".to_owned(),
        _ => format!("There are {sessions} other sessions using the database."),
    })
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut state = self.connections.state.lock();
        if let Some(others @ 1..) = state.sessions.remove(&self.database).map(|count| count - 1) {
            state.sessions.insert(self.database, others);
        }
        self.connections.changed.notify_waiters();
    }
}

impl Closed {
    pub fn database(&self) -> Oid {
        self.1
    }
}

impl Drop for Closed {
    fn drop(&mut self) {
        self.0.state.lock().closed.remove(&self.1);
        self.0.changed.notify_waiters();
    }
}
