//! One node's part of a read, and the merge of all parts where the client is (section 4.5).
//!
//! A part of groups is their accumulators, unfinished, so that an average or an overflow comes out as
//! on one node. A part of rows is sorted and cut to the limit already, and has the sort keys as
//! further columns, so that merging is one pass.
//!
//! One node gives rows that tie, or that have no order, as they lie in its chunks: oldest first. Among
//! nodes that is the order of ([`ROW_VERSION`], [`ROW_ID`]), by which parts therefore sort last. A
//! large result with no order is spared this, and its parts just follow each other.
//!
//! Left out: a sum of floats depends on how the rows are divided, as it does among segments.

use serde::{Deserialize, Serialize};

use super::batches::{MAX_BATCH_BYTES, Piece};
use super::groups::{Group, Groups};
use super::interleave::Interleave;
use super::{Batches, Partial, Shape};
use crate::chunk::RowSource;
use crate::ipc::Ipc;
use crate::selection::Selection;
use crate::{ColumnId, Error, Kernel, Output, ROW_ID, ROW_VERSION, Read, Result, Schema, SortKey};

/// A result with no order comes oldest first up to this many rows.
const OLDEST_FIRST_ROWS: usize = 8192;

/// What a read found in some ranges of the ring.
pub struct Part(Found);

enum Found {
    Rows(Batches),
    Groups(Vec<Group>),
}

/// A piece of an encoded part.
#[derive(Serialize, Deserialize)]
enum Parcel {
    Rows(Ipc),
    Groups(Vec<Group>),
}

impl Part {
    /// How many rows or groups it has.
    pub fn rows(&self) -> usize {
        match &self.0 {
            Found::Rows(batches) => batches.rows(),
            Found::Groups(groups) => groups.len(),
        }
    }

    /// In pieces of a few MiB, but for larger rows. An empty part has none.
    pub fn encode(self) -> Vec<Vec<u8>> {
        let encode =
            |parcel: Parcel| postcard::to_stdvec(&parcel).expect("results have a wire form");
        let groups = match self.0 {
            Found::Rows(batches) => {
                return batches.map(Ipc).map(Parcel::Rows).map(encode).collect();
            }
            Found::Groups(groups) => groups,
        };
        let (mut pieces, mut parcel, mut bytes) = (Vec::new(), Vec::new(), 0);
        let mut groups = groups.into_iter().peekable();
        while let Some(group) = groups.next() {
            let size = postcard::ser_flavors::Size::default();
            bytes += postcard::serialize_with_flavor(&group, size).expect("it only counts");
            parcel.push(group);
            if bytes >= MAX_BATCH_BYTES || groups.peek().is_none() {
                pieces.push(encode(Parcel::Groups(std::mem::take(&mut parcel))));
                bytes = 0;
            }
        }
        pieces
    }

    pub fn decode(pieces: &[impl AsRef<[u8]>]) -> Result<Part> {
        let (mut batches, mut groups) = (Vec::new(), Vec::new());
        for piece in pieces {
            match postcard::from_bytes(piece.as_ref()).map_err(|_| misfit())? {
                Parcel::Rows(Ipc(batch)) => batches.push(batch),
                Parcel::Groups(more) => groups.extend(more),
            }
        }
        match (batches.is_empty(), groups.is_empty()) {
            (_, true) => Ok(Part(Found::Rows(Batches::from_built(batches)))),
            (true, false) => Ok(Part(Found::Groups(groups))),
            (false, false) => Err(misfit()),
        }
    }

    /// From the segments of a read that had [`Shape::into_part`].
    pub(crate) fn finish(partials: Vec<Partial>, shape: &Shape) -> Result<Part> {
        let (mut pieces, groups) = Partial::combine(partials, shape)?;
        let Output::Rows(asked) = &shape.output else {
            return Ok(Part(Found::Groups(groups.into_list())));
        };
        let found: usize = pieces.iter().map(|piece| piece.selection.len()).sum();
        let mut keys = &shape.order[..];
        let by_age = total_order(&[]);
        if keys.is_empty() && found.min(shape.limit) <= OLDEST_FIRST_ROWS {
            keys = &by_age;
            let candidates = if found <= OLDEST_FIRST_ROWS { found } else { shape.limit };
            pieces = oldest_first(pieces, candidates);
        }
        let columns = shape.typed(&with_keys(asked, keys));
        Ok(Part(Found::Rows(Batches::from_pieces(pieces, columns, shape.limit))))
    }
}

impl Shape {
    /// The shape of a part of this result, from a table that has so many row versions here.
    pub fn into_part(mut self, row_versions: usize) -> Self {
        self.is_part = true;
        if matches!(self.output, Output::Rows(_)) && !self.order.is_empty() {
            self.order = total_order(&self.order);
        }
        // Rows that have migrated lie after younger ones, so the first rows need not be the oldest.
        if row_versions <= OLDEST_FIRST_ROWS && self.limit > 0 {
            self.enough = usize::MAX;
        }
        self
    }
}

/// The result of a read, from its parts for ranges that have each of its places once.
pub fn merge(parts: Vec<Part>, read: &Read, schema: &Schema) -> Result<Batches> {
    let (mut lists, mut groups) = (Vec::new(), Vec::new());
    for Part(found) in parts {
        match (found, &read.output) {
            (Found::Rows(batches), _) if batches.rows() == 0 => {}
            (Found::Rows(batches), Output::Rows(_)) => lists.push(batches),
            (Found::Groups(own), Output::Groups { .. }) => groups.extend(own),
            _ => return Err(misfit()),
        }
    }
    let Output::Rows(asked) = &read.output else {
        let (output, order) = (read.output.clone(), read.order.clone());
        let shape = Shape::new(schema.clone().into(), output, order, read.limit, Kernel::default());
        return Groups::from_parts(groups, &shape)?.finish(&shape);
    };

    let found: usize = lists.iter().map(Batches::rows).sum();
    let rows = read.limit.map_or(found, |limit| limit.min(found as u64) as usize);
    let is_sorted = lists.len() > 1 && (!read.order.is_empty() || rows <= OLDEST_FIRST_ROWS);
    let keys = if is_sorted { total_order(&read.order) } else { Vec::new() };
    let columns = with_keys(asked, &keys);
    let types: Vec<_> = columns.iter().map(|column| schema.column_type(*column)).collect();
    if !lists.iter_mut().all(|list| list.keep_first_columns(&types)) {
        return Err(misfit());
    }
    let in_part = |key: SortKey| {
        let column = columns.iter().position(|column| *column == key.column);
        SortKey { column: column.expect("the keys are among the columns"), ..key }
    };
    let keys = keys.into_iter().map(in_part).collect();
    Ok(Batches::from_parts(Interleave::new(lists, types, asked.len(), keys), rows))
}

fn misfit() -> Error {
    Error::internal("another node's part of a result does not fit the read")
}

/// The keys, and then the rows' ages.
fn total_order(order: &[SortKey]) -> Vec<SortKey> {
    let ascending = |column| SortKey { column, descending: false, nulls_first: false };
    order.iter().copied().chain([ROW_VERSION, ROW_ID].map(ascending)).collect()
}

/// The columns of a part: those that were asked for, and then the keys that are not among them.
fn with_keys(asked: &[ColumnId], keys: &[SortKey]) -> Vec<ColumnId> {
    let mut columns = asked.to_vec();
    for key in keys {
        if !columns.contains(&key.column) {
            columns.push(key.column);
        }
    }
    columns
}

/// Sorts the first `count` rows by age, and may drop the rest.
fn oldest_first(pieces: Vec<Piece>, count: usize) -> Vec<Piece> {
    let aged = pieces.iter().enumerate().flat_map(|(number, Piece { chunk, selection })| {
        let age = |row| (chunk.data.int(ROW_VERSION, row), chunk.data.int(ROW_ID, row));
        selection.rows().map(move |row| (age(row), number, row))
    });
    let mut rows: Vec<_> = aged.take(count).collect();
    if rows.is_sorted() {
        return pieces;
    }
    rows.sort_unstable();
    let piece = |run: &[(_, usize, usize)]| Piece {
        chunk: pieces[run[0].1].chunk.clone(),
        selection: run.iter().map(|(_, _, row)| *row).collect::<Selection>(),
    };
    rows.chunk_by(|a, b| a.1 == b.1 && a.2 < b.2).map(piece).collect()
}
