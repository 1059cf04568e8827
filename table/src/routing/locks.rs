//! Locks on the catalog, granted in log order. Rows are not locked here: storage does that.
//!
//! A writer shares its table, and a change to an object has it alone. An exclusive request that
//! must wait keeps its place in the queue and holds off later ones, so writers cannot starve it.

use std::collections::BTreeMap;

use crescando_storage::{Author, TableId, TransactionId};
use serde::{Deserialize, Serialize};

use crate::Oid;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Resource {
    Object(Oid),
    /// A name under a parent, which some transaction is about to use.
    Name(Oid, String),
    /// The right to check and commit a serializable transaction that has used these rows.
    Validation(TableId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Mode {
    Share,
    Exclusive,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Request {
    author: Author,
    mode: Mode,
    is_granted: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Locks {
    queues: BTreeMap<Resource, Vec<Request>>,
    /// Where each transaction has requests.
    requested: BTreeMap<TransactionId, Vec<Resource>>,
}

impl Locks {
    /// The transactions that keep a request from being granted now.
    pub fn blockers(
        &self,
        transaction: Option<TransactionId>,
        resource: &Resource,
        mode: Mode,
    ) -> Vec<TransactionId> {
        let queue = self.queues.get(resource).map_or(&[][..], Vec::as_slice);
        // Whoever has a place in the queue waits for no later request that is itself waiting.
        let own_place =
            queue.iter().position(|request| Some(request.author.transaction) == transaction);
        let is_holder = own_place.is_some_and(|place| queue[place].is_granted);
        let blocks = |(place, request): &(usize, &Request)| {
            let is_ahead = !is_holder && own_place.is_none_or(|own| *place < own);
            Some(request.author.transaction) != transaction
                && mode.max(request.mode) == Mode::Exclusive
                && (request.is_granted || is_ahead)
        };
        queue
            .iter()
            .enumerate()
            .filter(blocks)
            .map(|(_, request)| request.author.transaction)
            .collect()
    }

    /// Grants a lock, or queues for it and names its blockers. It is then asked for again.
    pub fn request(
        &mut self,
        author: Author,
        resource: &Resource,
        mode: Mode,
    ) -> Vec<TransactionId> {
        let blockers = self.blockers(Some(author.transaction), resource, mode);
        let queue = self.queues.entry(resource.clone()).or_default();
        let is_own = |request: &Request| request.author.transaction == author.transaction;
        if !queue.iter().any(is_own) {
            self.requested.entry(author.transaction).or_default().push(resource.clone());
        }
        match queue.iter_mut().find(|request| is_own(request) && request.mode >= mode) {
            Some(request) if request.is_granted || request.mode == mode => {
                // It must outlast the undoing of whichever of the two statements is the later.
                request.author.statement = request.author.statement.min(author.statement);
                request.is_granted |= blockers.is_empty();
                if request.is_granted {
                    return Vec::new();
                }
            }
            _ => queue.push(Request { author, mode, is_granted: blockers.is_empty() }),
        }
        blockers
    }

    pub fn holds_alone(&self, transaction: TransactionId, resource: &Resource) -> bool {
        self.queues.get(resource).into_iter().flatten().any(|request| {
            request.author.transaction == transaction
                && request.mode == Mode::Exclusive
                && request.is_granted
        })
    }

    /// Whether any transaction holds a lock on it, or waits for one.
    pub fn is_requested(&self, resource: &Resource) -> bool {
        self.queues.contains_key(resource)
    }

    /// Releases what a transaction asked for in its statements from `from_statement` on.
    pub fn release(&mut self, transaction: TransactionId, from_statement: u32) {
        let mut resources = self.requested.remove(&transaction).unwrap_or_default();
        resources.retain(|resource| {
            let queue = self.queues.get_mut(resource).expect("a request is in its queue");
            queue.retain(|request| {
                request.author.transaction != transaction
                    || request.author.statement < from_statement
            });
            let is_still_requested =
                queue.iter().any(|request| request.author.transaction == transaction);
            if queue.is_empty() {
                self.queues.remove(resource);
            }
            is_still_requested
        });
        if !resources.is_empty() {
            self.requested.insert(transaction, resources);
        }
    }
}
