//! How many sessions are in each database, on this node and on the others.
//!
//! The counts are not in the log: a session must be able to start without a write, and without a
//! majority. A node that does not answer counts for none.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::join_all;
use parking_lot::Mutex;

use crate::service::{Request, decode};
use crate::{Database, Oid};

#[derive(Clone, Default)]
pub(crate) struct Presences(Arc<Mutex<HashMap<Oid, usize>>>);

/// Counts one session for as long as it lives.
pub struct Presence(Presences, Oid);

impl Presences {
    pub fn count(&self, database: Oid) -> usize {
        self.0.lock().get(&database).copied().unwrap_or(0)
    }
}

impl Database {
    pub fn enter(&self, database: Oid) -> Presence {
        *self.presences().0.lock().entry(database).or_default() += 1;
        Presence(self.presences().clone(), database)
    }

    pub fn present_here(&self, database: Oid) -> usize {
        self.presences().count(database)
    }

    pub async fn present_elsewhere(&self, database: Oid) -> usize {
        let (node, request) = (self.node(), Request::Presence(database).encode());
        let view = node.view();
        let others = view.members.keys().filter(|member| **member != node.id());
        let answers = join_all(others.map(|member| node.ask(*member, request.clone()))).await;
        answers.iter().flatten().filter_map(|answer| decode::<usize>(answer).ok()).sum()
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        let Self(Presences(counts), database) = self;
        let mut counts = counts.lock();
        if let Some(others @ 1..) = counts.remove(database).map(|count| count - 1) {
            counts.insert(*database, others);
        }
    }
}
