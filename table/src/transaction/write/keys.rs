//! Unique keys that can lie in any replica group, since they do not contain the partition key.
//!
//! A writer first leaves its provisional row, and then *probes*: it reads a cover for other holders
//! of the key. Of two writers, the later in the log therefore always finds the earlier, and waits
//! for it. No second table of claims has to be kept in step with the first, and a write costs one
//! read more rather than a second write to other replicas.

use crescando_storage::{Keys, Position, Ranges, Result, Ruling, TransactionId};

use crate::service::Request;
use crate::{Statement, Table};

/// Open transactions on whose fate it depends whether a key is free.
pub(super) struct Doubt {
    pub owners: Vec<TransactionId>,
    /// They were seen open there, or later.
    pub since: Position,
}

impl Statement {
    /// Looks for other holders of keys that this step has written. Fails with 23505 if one is taken.
    pub(super) async fn probe(&self, table: &Table, keys: &Keys) -> Result<Option<Doubt>> {
        let (database, own) = (self.database(), self.author().await?.transaction);
        loop {
            // One position for all parts, or a row could move from one to another unseen.
            let rows = database.committed()?.rows;
            let position = rows.position();
            let request = Request::Probe { position, table: table.id, keys: keys.clone() };
            let local = |ring: &Ranges| rows.probe(table.id, keys, Some(ring));
            let parts = database.survey(table.placement.half(), position, &request, local).await?;
            let holders = parts.into_iter().flatten().collect();
            match keys.judge(rows.schema(table.id)?, own, holders)? {
                Ruling::Free => return Ok(None),
                Ruling::Wait(owners) => return Ok(Some(Doubt { owners, since: position })),
                Ruling::Again => database.confirm().await?,
            }
        }
    }
}
