//! What a statement reads.
//!
//! A node that holds the whole ring reads its own engine. Otherwise the filter says where on the
//! ring its rows can lie, a cover of those ranges answers in parts (`service`), and the parts are
//! merged here. All parts are read at the snapshot's position, so their sum is what one engine with
//! all the rows would give.
//!
//! It leaves out streaming between nodes: another node's part arrives whole.

use std::sync::Arc;

use bytes::Bytes;
use crescando_storage::{
    self as storage, Batches, Expr, IndexUsage, Part, Position, Ranges, Read, Reader, Result,
    SqlState,
};
use futures::future::join_all;

use crate::reply::client_error;
use crate::service::{self, Request};
use crate::transaction::{LastReads, ReadSet};
use crate::{Catalog, Database, Table};

/// The catalog and the rows at one position of the log, with all that the transaction's earlier
/// statements have changed.
///
/// Cloning is cheap. While a snapshot lives, its row versions and dropped tables stay in memory, on
/// every node.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) database: Database,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) rows: storage::Snapshot,
    pub(crate) reader: Reader,
    /// How far another node must have come to have the transaction's own changes too.
    pub(crate) needs: Position,
    /// If other nodes may read whatever they have instead, how far they must still have come.
    pub(crate) basic_from: Option<Position>,
    /// Where a serializable transaction notes what it has asked.
    pub(crate) reads: Option<Arc<ReadSet>>,
    pub(crate) last_reads: Option<Arc<LastReads>>,
}

impl Snapshot {
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Reads a table of this snapshot's catalog, and never waits for a writer. Dropping the future
    /// cancels the read.
    pub async fn read(&self, read: Read) -> Result<Batches> {
        if let Some(reads) = &self.reads {
            reads.note(&self.rows, read.table, read.filter.as_ref());
        }
        let batches = if self.database.is_alone() {
            self.rows.read(read, self.reader).await
        } else {
            Box::pin(self.read_in_cluster(read)).await
        };
        service::check_not_dismissed(self.database.published(), self.reader)?;
        batches
    }

    async fn read_in_cluster(&self, read: Read) -> Result<Batches> {
        if self.database.node().holds_everything() {
            // The snapshot may be from before this node held it all.
            match self.rows.read(read.clone(), self.reader).await {
                Err(error) if error.state == SqlState::SNAPSHOT_TOO_OLD => {}
                own => return own,
            }
        }
        let schema = self.rows.schema(read.table)?;
        let mut ranges = schema.reach(read.filter.as_ref());
        if let Some(ring) = &read.ring {
            ranges = ranges.intersection(ring).collect();
        }
        self.last_reads.iter().for_each(|last| last.note(read.table, &ranges));

        let (position, reader) = (self.rows.position(), self.reader);
        let is_basic = self.basic_from.is_some();
        let request = Request::Read { position, is_basic, read: read.clone(), reader }.encode();
        let local = |ring| async {
            let read = Read { ring: Some(ring), ..read.clone() };
            self.rows.read_part(read, self.reader).await.transpose()
        };
        let decode = |pieces: Vec<Bytes>| {
            service::decode::<()>(&pieces).and_then(|()| Part::decode(&pieces[1..]))
        };
        let needs = self.basic_from.unwrap_or(self.needs);
        let parts = self.database.node().gather(ranges, needs, request, local, decode).await;
        let parts = parts.map_err(client_error)?.into_iter().collect::<Result<_>>()?;
        storage::merge(parts, &read, schema)
    }

    /// The name of the index through which a read with this filter would now find its rows. Each
    /// node chooses by the rows that it holds, and this is the choice of this one.
    pub fn index_for(&self, table: &Table, filter: Option<Expr>) -> Result<Option<String>> {
        if self.reader.avoid_indexes { Ok(None) } else { self.index_for_write(table, filter) }
    }

    /// The same for a write that carries its filter into the log, where no session's setting counts.
    pub fn index_for_write(&self, table: &Table, filter: Option<Expr>) -> Result<Option<String>> {
        self.rows.index_for(table.id, filter)
    }

    /// What a table's indexes hold now, those that another transaction is making included. One copy
    /// of each row counts.
    pub async fn index_usage(&self, table: &Table) -> Result<Vec<IndexUsage>> {
        let request = Request::IndexUsage { position: self.rows.position(), table: table.id };
        let local = |ring: &Ranges| self.rows.index_usage(table.id, ring);
        let parts = self.database.survey(table.placement.half(), self.needs, &request, local);
        let mut total = Vec::<IndexUsage>::new();
        for part in parts.await?.into_iter().flatten() {
            match total.iter_mut().find(|usage| usage.name == part.name) {
                Some(usage) => {
                    usage.entries += part.entries;
                    usage.stale_entries += part.stale_entries;
                    usage.bytes += part.bytes;
                }
                None => total.push(part),
            }
        }
        Ok(total)
    }

    /// A table's rows and their memory. One copy of each row counts.
    pub async fn table_size(&self, table: &Table) -> Result<storage::Size> {
        let request = Request::TableSize { position: self.rows.position(), table: table.id };
        let local = |ring: &Ranges| self.rows.table_size(table.id, ring);
        let parts =
            self.database.survey(table.placement.half(), self.needs, &request, local).await?;
        let (rows, bytes) =
            (parts.iter().map(|part| part.rows).sum(), parts.iter().map(|part| part.bytes).sum());
        Ok(storage::Size { rows, bytes })
    }

    /// Gives the nodes time to learn that none of them reads before this snapshot, if that is so.
    /// Until then they keep the row versions that [`Self::vacuum`] is meant to reclaim.
    pub async fn outlast_older(&self) {
        let position = self.rows.position();
        let others = self.ask_others(Request::Floor(position));
        futures::join!(service::reach_floor(self.database.published(), position), others);
    }

    /// Reclaims all of a table's row versions that no snapshot sees, and makes new statistics for
    /// the chunks that had any, on every node that answers. It blocks no read and no write.
    pub async fn vacuum(&self, table: &Table) -> Result<()> {
        let others = self.ask_others(Request::Vacuum(table.id));
        let (own, others) = futures::join!(self.rows.vacuum(table.id), others);
        others.iter().try_for_each(|answer| service::decode::<()>(answer)).and(own)
    }

    /// The answers of those other nodes that give one.
    async fn ask_others(&self, request: Request) -> Vec<Vec<Bytes>> {
        let (node, request) = (self.database.node(), request.encode());
        let view = node.view();
        let others = view.members.keys().filter(|member| **member != node.id());
        let answers = join_all(others.map(|member| node.ask(*member, request.clone()))).await;
        answers.into_iter().flatten().collect()
    }
}
