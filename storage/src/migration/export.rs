//! The source's side: ranges captured at one position, and cut out of their chunks on demand.

use std::sync::Arc;

use parking_lot::Mutex;

use super::piece::{self, Cargo, Ends, Header, MAX_PAYLOAD_BYTES};
use crate::chunk::{Chunk, Column, Encoded};
use crate::marks::Marks;
use crate::{Engine, Ranges, Schema, TableId};

/// Some ranges of all tables at one position. It keeps their chunks in memory, and holds back no
/// compaction.
pub struct Export {
    ranges: Ranges,
    header: Header,
    /// The chunks of each parcel after the header.
    parcels: Vec<Vec<Source>>,
    cursor: Mutex<Cursor>,
}

struct Source {
    table: TableId,
    schema: Arc<Schema>,
    chunk: Arc<Chunk>,
    marks: Marks,
}

/// How long a parcel is shows only once it is encoded, so pieces are numbered as they are reached.
#[derive(Default)]
struct Cursor {
    /// For each parcel reached, how many pieces there are up to its end.
    piece_counts: Vec<u64>,
    /// The parcel encoded last, after its number.
    encoded: Option<(usize, Vec<u8>)>,
}

impl Engine {
    /// Captures ranges with all their history. It copies marks and no rows.
    ///
    /// # Panics
    ///
    /// If they are not held.
    pub fn export(&self, ranges: &Ranges) -> Export {
        let cut = self.cut().0;
        assert!(cut.held.includes(Some(ranges)), "an export of ranges not held: {ranges:x?}");
        let (mut tables, mut parcels) = (Vec::new(), Vec::<Vec<Source>>::new());
        let mut room_bytes = 0;
        for (table, schema, indexes, chunks) in cut.tables {
            let shared = Arc::new(schema.clone());
            for (chunk, marks) in chunks {
                let bytes = chunk.data.bytes();
                let source = Source { table, schema: shared.clone(), chunk, marks };
                match parcels.last_mut() {
                    Some(parcel) if bytes <= room_bytes => parcel.push(source),
                    _ => {
                        parcels.push(vec![source]);
                        room_bytes = MAX_PAYLOAD_BYTES;
                    }
                }
                room_bytes = room_bytes.saturating_sub(bytes);
            }
            tables.push((table, schema, indexes));
        }
        let header = Header { position: cut.position, held: cut.held.within(ranges), tables };
        Export { ranges: ranges.clone(), header, parcels, cursor: Mutex::default() }
    }
}

impl Export {
    /// A piece of up to about 4 MiB, the same each time, or `None` past the last. Asking for them
    /// in order encodes each row once.
    pub fn piece(&self, index: u64) -> Option<Vec<u8>> {
        let mut cursor = self.cursor.lock();
        let Cursor { piece_counts, encoded } = &mut *cursor;
        loop {
            let number = piece_counts.partition_point(|count| *count <= index);
            if number > self.parcels.len() {
                return None;
            }
            encoded.take_if(|(last, _)| *last != number);
            let (_, parcel) = encoded.get_or_insert_with(|| (number, self.encode(number)));
            let first = piece_counts[..number].last().copied().unwrap_or(0);
            let mut payloads = parcel.chunks(MAX_PAYLOAD_BYTES);
            if number == piece_counts.len() {
                piece_counts.push(first + payloads.len() as u64);
            } else {
                let payload = payloads.nth((index - first) as usize)?;
                let ends = match payloads.next() {
                    Some(_) => Ends::Nothing,
                    None if number < self.parcels.len() => Ends::Parcel,
                    None => Ends::Export,
                };
                return Some(piece::seal(index, payload, ends));
            }
        }
    }

    fn encode(&self, parcel: usize) -> Vec<u8> {
        let encoded = match parcel.checked_sub(1) {
            None => postcard::to_extend(&self.header, Vec::new()),
            Some(parcel) => {
                let cargo = self.parcels[parcel].iter().filter_map(|source| self.cut_out(source));
                postcard::to_extend(&cargo.collect::<Vec<_>>(), Vec::new())
            }
        };
        encoded.expect("writing to memory does not fail")
    }

    fn cut_out(&self, Source { table, schema, chunk, marks }: &Source) -> Option<Cargo> {
        let mut wanted = marks.needed(chunk.data.rows);
        schema.keep_in(&self.ranges, &chunk.data, &mut wanted);
        let kept = wanted.to_list();
        if kept.len() == chunk.data.rows {
            return Some(Cargo { table: *table, file: chunk.data.to_file(), marks: marks.clone() });
        } else if kept.is_empty() {
            return None;
        }
        let part = |column: &Arc<Column>| Column::merge([(&**column, &kept[..])].into_iter());
        let columns: Vec<_> = chunk.data.columns.iter().map(part).map(Arc::new).collect();
        let string_bytes = columns.iter().map(|column| column.string_bytes(kept.len())).sum();
        Some(Cargo {
            table: *table,
            file: Encoded::new(kept.len(), string_bytes, columns).to_file(),
            marks: Marks::merge([(marks.clone(), &kept[..])].into_iter()),
        })
    }
}
