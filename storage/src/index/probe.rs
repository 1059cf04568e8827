//! Unique keys whose rows may lie in different replica groups.
//!
//! No group can refuse such a key by itself. So a write takes effect provisionally and reports its
//! new [`Keys`]. Its sender then *probes* a cover of the ring for all versions that have one of
//! them, and [`Keys::judge`]s what it finds. Writes are ordered, and a probe comes after its own
//! write, so of two writers of a key the later always finds the earlier. No table of claims is
//! needed.
//!
//! The earlier may find the later too, and they must not wait for each other. So a transaction's
//! claim on a key has a *date*: that of the oldest version with the key that it has begun, or the
//! earliest of all if it is ending a committed one. It waits for earlier claims, and ignores the
//! rest.
//!
//! The replicas of a cover are at different positions, and a row may move from one that is ahead to
//! one that is behind, and so be in neither. All therefore probe at one position, and report a
//! version that has ended since. The sender then looks again, at a later position.

use serde::{Deserialize, Serialize};

use super::Index;
use super::key_set::{KeySet, Sources};
use crate::chunk::{Buffer, RowSource};
use crate::marks::Standing;
use crate::write::PIECE_BYTES;
use crate::{
    Error, Placement, ROW_ID, ROW_VERSION, Ranges, Result, RowVersion, Rows, Schema, Snapshot,
    TableId, TransactionId, Value,
};

/// Some keys of a unique index.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Keys {
    pub index: Index,
    /// They have the index's columns only.
    pub rows: Rows,
}

/// A row version that has one of the keys of a probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// The first of the probe's rows with that key.
    key: u32,
    row: RowVersion,
    standing: Standing,
}

/// What a probe found, if no key is taken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ruling {
    Free,
    /// Probe again at a newer snapshot, once one of these transactions has ended.
    Wait(Vec<TransactionId>),
    /// Probe again at a snapshot that has all that is committed by now.
    Again,
}

impl Keys {
    /// The keys of some rows that need to be unique, in pieces.
    pub(crate) fn of(index: &Index, sources: Sources<'_>) -> Vec<Keys> {
        let mut pieces: Vec<Keys> = Vec::new();
        for (source, rows) in sources {
            for row in 0..*rows {
                let key = index.columns.iter().map(|column| source.datum(*column, row));
                if index.uniqueness.guards(key.clone()) {
                    let open = pieces.pop_if(|last| last.rows.size_bytes() < PIECE_BYTES);
                    let mut piece =
                        open.unwrap_or_else(|| Keys { index: index.clone(), rows: Rows::new() });
                    piece.rows.push_datums(key);
                    pieces.push(piece);
                }
            }
        }
        pieces
    }

    /// Decides whether the transaction that wrote these keys may keep them, from the holders that a
    /// whole cover gave. Fails with 23505 if one is taken.
    pub fn judge(
        &self,
        schema: &Schema,
        own: TransactionId,
        mut holders: Vec<Holder>,
    ) -> Result<Ruling> {
        holders.sort_unstable_by_key(|holder| (holder.key, holder.row.version, holder.row.id));
        let by_key = || holders.chunk_by(|a, b| a.key == b.key);
        let duplicates = by_key().filter_map(|holders| duplicate(holders, own));
        if let Some(first) = duplicates.min_by_key(|holder| (holder.row.version, holder.row.id)) {
            let columns = &self.index.columns;
            let key = self.rows.datums().skip(first.key as usize * columns.len()).zip(columns);
            let value = |(datum, column): (_, &_)| Value::from_datum(datum, schema.types[*column]);
            return Err(self.index.violation(key.map(value)));
        }
        let mut rivals: Vec<_> = by_key().filter_map(|holders| rival(holders, own)).collect();
        rivals.sort_unstable();
        rivals.dedup();
        Ok(if !rivals.is_empty() {
            Ruling::Wait(rivals)
        } else if holders.iter().any(|holder| holder.standing == Standing::Ended) {
            Ruling::Again
        } else {
            Ruling::Free
        })
    }
}

/// Among the holders of one key, oldest first, the transaction's first version that is one too
/// many.
fn duplicate(holders: &[Holder], own: TransactionId) -> Option<&Holder> {
    let is_taken = holders.iter().any(|holder| holder.standing == Standing::Live);
    let mut written = holders.iter().filter(|holder| holder.standing == Standing::Beginning(own));
    written.nth(usize::from(!is_taken))
}

/// Who has the earliest claim on one key, if that is not the transaction itself.
fn rival(holders: &[Holder], own: TransactionId) -> Option<TransactionId> {
    let claims = holders.iter().filter_map(|holder| match holder.standing {
        Standing::Ending(by) => Some((i64::MIN, by)),
        Standing::Beginning(by) | Standing::Passing(by) => Some((holder.row.version, by)),
        Standing::Live | Standing::Ended => None,
    });
    claims.min().map(|(_, by)| by).filter(|by| *by != own)
}

impl Snapshot {
    /// Every version in some ranges, or else in the whole ring, that has one of the keys and had
    /// not ended for good at this position, as it stands now. `None` if the ranges are not held.
    pub fn probe(
        &self,
        table: TableId,
        keys: &Keys,
        ring: Option<&Ranges>,
    ) -> Result<Option<Vec<Holder>>> {
        let Some((table, layout)) = self.holding(table, ring) else { return Ok(None) };
        let (schema, Index { columns, uniqueness, .. }) = (&*table.schema, &keys.index);
        let index = layout.indexes.iter().find(|index| index.definition.columns == *columns);
        let index = index.ok_or_else(|| Error::internal("a probe names no index of its table"))?;

        let types = columns.iter().map(|column| schema.column_type(*column)).collect();
        let key_schema = Schema { types, placement: Placement::Random };
        let (mut unpacked, mut datums) = (Buffer::new(&key_schema), keys.rows.datums());
        for _ in 0..keys.rows.len() {
            unpacked.push_row([0, 0], datums.by_ref())?;
        }
        let sources = [(&unpacked as &dyn RowSource, unpacked.len())];
        let key_columns: Vec<_> = (0..columns.len()).collect();
        let set = KeySet::new(&sources, &key_columns, &key_schema, *uniqueness);

        let mut holders = Vec::new();
        set.for_each_match((index, &layout, schema), |found| {
            if let Some(standing) = found.marks.standing(found.row, self.position())
                && found.lies_in(ring, schema)
            {
                let [id, version] =
                    [ROW_ID, ROW_VERSION].map(|column| found.source.int(column, found.row));
                holders.push(Holder {
                    key: found.key.1,
                    row: RowVersion { id, version },
                    standing,
                });
            }
        });
        Ok(Some(holders))
    }
}
