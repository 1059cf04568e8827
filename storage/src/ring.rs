//! Where a row lies on the ring: the circle of 64-bit numbers that a cluster divides among its nodes.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::value::stored::Datum;
use crate::{ColumnId, ROW_ID, Schema};

/// What decides a row's place. A variant fixes its hash function for good, and a new function would
/// be a new variant.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Placement {
    /// The XXH3 of the row's identity.
    Random,
    /// The XXH3 of these columns' keys, so rows that SQL finds equal in them lie together.
    Hash(Vec<ColumnId>),
}

/// The places from `first` to `last`, both included. It wraps past zero if `last` is the smaller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RingRange {
    pub first: u64,
    pub last: u64,
}

impl RingRange {
    pub fn contains(self, place: u64) -> bool {
        place.wrapping_sub(self.first) <= self.last.wrapping_sub(self.first)
    }
}

impl Schema {
    pub(crate) fn place<'a>(
        &self,
        row: impl Fn(ColumnId) -> Datum<'a>,
        scratch: &mut Vec<u8>,
    ) -> u64 {
        let columns = match &self.placement {
            Placement::Random => &[ROW_ID][..],
            Placement::Hash(columns) => columns,
        };
        scratch.clear();
        for &column in columns {
            row(column).write_key(self.column_type(column), scratch);
        }
        xxh3_64(scratch)
    }
}
