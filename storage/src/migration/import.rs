//! The receiver's side: a copy is put together and brought up to date beside the engine.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::piece::{self, Cargo, Ends, Header, invalid};
use crate::chunk::{Chunk, Encoded};
use crate::table::Table;
use crate::{Command, Engine, EngineOptions, Position, TableId};

/// Ranges on their way into an engine. After an error it is good for nothing.
pub struct Import {
    /// It takes its chunk ids from the same counter, so its index runs can be handed over as they
    /// are.
    side: Engine,
    next_piece: u64,
    /// What has come of the current parcel.
    parcel: Vec<u8>,
    header: Option<Header>,
    chunks: BTreeMap<TableId, Vec<Arc<Chunk>>>,
    /// The position of the export, once `side` has all of it.
    exported_at: Option<Position>,
}

impl Engine {
    /// A place for the pieces of another engine's [`crate::Export`].
    pub fn import(&self) -> Import {
        let options = EngineOptions { scan_threads: 1, ..self.shared.options.clone() };
        let side = Engine::with_chunk_ids(options, self.shared.next_chunk_id.clone());
        side.retain(Some(0));
        let (parcel, chunks) = Default::default();
        Import { side, next_piece: 0, parcel, header: None, chunks, exported_at: None }
    }

    /// Comes to hold the ranges of an import, which must have had every command for them so far. If
    /// it fails, it has changed nothing.
    pub fn absorb(&self, import: Import) -> io::Result<()> {
        import.exported_at.ok_or_else(incomplete)?;
        import.side.threads.stop();
        let (copy, own) = (import.side.snapshot(), self.snapshot());
        let has_twin = |table: &Arc<Table>| {
            own.tables().get(&table.id).is_some_and(|own| own.schema == table.schema)
        };
        if copy.position() > own.position() {
            return Err(invalid("a copy is ahead of the engine that it is for"));
        } else if copy.tables().len() != own.tables().len() || !copy.tables().values().all(has_twin)
        {
            return Err(invalid("a copy has other tables than the engine that it is for"));
        }
        let arrived = import.side.writer.lock().held.clone();
        let ranges = arrived.ranges();
        // No row may be there twice.
        if !self.writer.lock().held.within(&ranges).ranges().is_empty() {
            self.evict(&ranges);
        }

        let mut writer = self.writer.lock();
        let _writing = self.shared.write_lock.lock();
        writer.held = Arc::new(writer.held.with(&arrived));
        for table in own.tables().values() {
            table.absorb(&copy.tables()[&table.id], writer.held.clone());
            self.enrol(&mut writer, table);
        }
        Ok(())
    }
}

impl Import {
    /// Takes the next piece. With the last, it builds the indexes.
    pub fn add(&mut self, piece: &[u8]) -> io::Result<()> {
        let (payload, ends) = piece::open(self.next_piece, piece)?;
        if self.exported_at.is_some() {
            return Err(invalid("a copy goes on after its end"));
        }
        self.next_piece += 1;
        self.parcel.extend_from_slice(payload);
        if ends == Ends::Nothing {
            return Ok(());
        }
        let parcel = std::mem::take(&mut self.parcel);
        let header = match self.header.take() {
            None => decode(&parcel)?,
            Some(header) => {
                decode::<Vec<Cargo>>(&parcel)?.into_iter().try_for_each(|one| self.unload(one))?;
                header
            }
        };
        if ends == Ends::Export {
            self.assemble(header);
        } else {
            self.header = Some(header);
        }
        Ok(())
    }

    /// After the last piece, applies commands that came after the export.
    ///
    /// # Panics
    ///
    /// As [`Engine::apply`] does.
    pub fn apply(&mut self, batch: Vec<(Position, Command)>) -> io::Result<()> {
        let exported_at = self.exported_at.ok_or_else(incomplete)?;
        if batch.first().is_some_and(|(position, _)| *position <= exported_at) {
            return Err(invalid("a copy is given a command that it has had"));
        }
        self.side.apply(batch);
        Ok(())
    }

    fn unload(&mut self, Cargo { table, file, marks }: Cargo) -> io::Result<()> {
        let data = Encoded::from_file(&file).ok_or_else(unknown_format)?;
        self.chunks.entry(table).or_default().push(self.side.shared.new_chunk(None, data, marks));
        Ok(())
    }

    fn assemble(&mut self, Header { position, held, tables }: Header) {
        let with_chunks = |(id, schema, indexes)| {
            (id, schema, indexes, self.chunks.remove(&id).unwrap_or_default())
        };
        self.side.adopt(position, held, tables.into_iter().map(with_chunks).collect());
        self.exported_at = Some(position);
    }
}

fn decode<T: DeserializeOwned>(parcel: &[u8]) -> io::Result<T> {
    postcard::from_bytes(parcel).map_err(|_| unknown_format())
}

fn unknown_format() -> io::Error {
    invalid("a copy is in an unknown format")
}

fn incomplete() -> io::Error {
    invalid("a copy lacks its last piece")
}
