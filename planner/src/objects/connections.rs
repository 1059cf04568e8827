//! The sessions of each database, since one that has any cannot be dropped or renamed.
//!
//! This node keeps new sessions out meanwhile. Other nodes are only asked for their counts, so a
//! session can still enter there before the commit. It then outlives a rename, and fails after a drop.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Database, Object, Oid, Presence};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::cluster::try_to_catch_up;

/// A client that has just hung up may still have its session. PostgreSQL waits as long.
const LEAVING_TIME: Duration = Duration::from_secs(5);

/// The pause between two counts of a database's sessions.
const RECOUNT_TIME: Duration = Duration::from_millis(20);

pub(crate) struct Connections(Mutex<State>);

struct State {
    closed: HashSet<Oid>,
    last_number: u64,
}

/// Counts one session for as long as it lives.
pub struct Connection {
    connections: Arc<Connections>,
    _presence: Presence,
    pub database: Oid,
    /// No other session of the cluster has it, or has had it.
    pub number: u64,
}

/// Keeps this node's sessions out of a database for as long as it lives.
pub struct Closed(Arc<Connections>, Oid);

/// Numbers start at a random one of 2^63, so that nodes need not agree on them: a session must be
/// able to start without a majority.
impl Default for Connections {
    fn default() -> Self {
        let last_number = RandomState::new().hash_one(()) >> 1;
        Self(Mutex::new(State { closed: HashSet::new(), last_number }))
    }
}

impl Connections {
    pub(super) async fn open(self: &Arc<Self>, node: &Database, name: &str) -> Result<Connection> {
        // Without a majority a client still gets into a database that is known here, to see why.
        if !try_to_catch_up(node).await && node.catalog()?.child(Oid::ROOT, name).is_none() {
            node.confirm().await?;
        }
        let mut state = self.0.lock();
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
        state.last_number += 1;
        let (connections, number) = (self.clone(), state.last_number);
        Ok(Connection { connections, _presence: node.enter(database), database, number })
    }
}

impl Connection {
    /// Waits a while for a database to have no session, and then closes it.
    pub async fn close_other(
        &self,
        node: &Database,
        database: &Object,
        is_forced: bool,
    ) -> Result<Closed> {
        let (connections, deadline) = (&self.connections, Instant::now() + LEAVING_TIME);
        loop {
            let elsewhere = node.present_elsewhere(database.oid).await;
            let sessions = {
                let mut state = connections.0.lock();
                let sessions = elsewhere + node.present_here(database.oid);
                if sessions == 0 && state.closed.insert(database.oid) {
                    return Ok(Closed(connections.clone(), database.oid));
                }
                // If there is none, another session has closed it.
                sessions.max(1)
            };
            if Instant::now() >= deadline {
                return Err(in_use(&database.name, sessions, is_forced));
            }
            sleep(RECOUNT_TIME).await;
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

impl Closed {
    pub fn database(&self) -> Oid {
        self.1
    }
}

impl Drop for Closed {
    fn drop(&mut self) {
        self.0.0.lock().closed.remove(&self.1);
    }
}
