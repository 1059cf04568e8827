//! Checkpoints: the engine's state at one position, on disk.
//!
//! A [`Cut`] holds each table's chunks and a copy of their marks, so taking one stops writes only
//! for a moment and reads not at all. Writing it gives each chunk a file, unless an earlier
//! checkpoint has done so, and gives the *manifest*: the ranges held, the tables, their chunks with
//! the checksum of each file, and the marks. The caller stores the manifest atomically, and that is
//! the moment at which the checkpoint takes effect. Until then no file of the last checkpoint is
//! touched.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use crate::chunk::{Chunk, Encoded};
use crate::engine::TableImage;
use crate::held::Held;
use crate::marks::Marks;
use crate::table::Table;
use crate::{Engine, EngineOptions, Index, Position, Schema};

/// The first byte of a manifest. The rest is a [`Manifest`] in postcard's encoding.
const MANIFEST_VERSION: u8 = 2;

const CHUNK_EXTENSION: &str = "chunk";

#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest<C> {
    pub position: Position,
    next_chunk_id: u64,
    pub held: Held,
    pub tables: Vec<TableImage<C>>,
}

#[derive(Serialize, Deserialize)]
struct ChunkEntry {
    id: u64,
    order: u64,
    file_checksum: u32,
    marks: Marks,
}

/// An exact cut, provisional versions included. Cuts are written in the order they were taken.
pub struct Cut(pub(crate) Manifest<(Arc<Chunk>, Marks)>);

/// Chunks with the checksums of their new files.
type Written = Vec<(Arc<Chunk>, u32)>;

impl Engine {
    pub fn cut(&self) -> Cut {
        let writer = self.writer.lock();
        let _writing = self.shared.write_lock.lock();
        let snapshot = self.snapshot();
        let cut = |table: &Arc<Table>| {
            table.seal_tail();
            let chunks = table
                .layout()
                .chunks
                .iter()
                .map(|chunk| (chunk.clone(), chunk.marks.read().clone()))
                .collect();
            let indexes = table
                .layout()
                .indexes
                .iter()
                .map(|index| Index::clone(&index.definition))
                .collect();
            (table.id, Schema::clone(&table.schema), indexes, chunks)
        };
        let mut tables: Vec<_> = snapshot.tables().values().map(cut).collect();
        tables.sort_by_key(|(id, ..)| *id);
        Cut(Manifest {
            position: snapshot.position(),
            next_chunk_id: self.shared.next_chunk_id.load(Ordering::Relaxed),
            // Marks are settled under no lock of ours, so this must be asked after they are copied.
            held: writer.held.no_older_than(self.horizon.oldest_intact()),
            tables,
        })
    }

    /// Starts from a checkpoint. It changes no file, and an error names the file at fault.
    /// It keeps all the history that it has until [`Engine::retain`] says otherwise.
    pub fn restore(
        options: EngineOptions,
        chunk_dir: &Path,
        manifest: &[u8],
    ) -> io::Result<Engine> {
        let manifest = manifest
            .strip_prefix(&[MANIFEST_VERSION])
            .and_then(|bytes| postcard::from_bytes(bytes).ok());
        let manifest: Manifest<ChunkEntry> =
            manifest.ok_or_else(|| invalid("the list of chunks is in an unknown format"))?;
        let engine = Engine::new(options);
        engine.shared.next_chunk_id.store(manifest.next_chunk_id, Ordering::Relaxed);
        engine.retain(Some(0));
        let mut tables = Vec::new();
        for (id, schema, indexes, entries) in manifest.tables {
            let chunks = entries
                .into_iter()
                .map(|entry| read_chunk(chunk_dir, entry))
                .collect::<io::Result<_>>()?;
            tables.push((id, schema, indexes, chunks));
        }
        engine.adopt(manifest.position, manifest.held, tables);
        Ok(engine)
    }
}

impl Cut {
    /// Makes the chunks durable in `chunk_dir`, and hands the manifest to `stage`. If either fails,
    /// the files that this call made are removed, so `stage` must not yet put the manifest in
    /// place.
    pub fn write<T>(
        &self,
        chunk_dir: &Path,
        stage: impl FnOnce(Vec<u8>) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut written = Vec::new();
        let result = self.write_chunks(chunk_dir, &mut written).and_then(stage);
        for (chunk, checksum) in written {
            match result {
                Ok(_) => _ = chunk.file_checksum.set(checksum),
                // One that stays is overwritten or removed by a later checkpoint.
                Err(_) => _ = fs::remove_file(chunk_path(chunk_dir, chunk.id)),
            }
        }
        result
    }

    /// Returns the manifest, and adds to `written` each chunk whose file it has begun.
    fn write_chunks(&self, chunk_dir: &Path, written: &mut Written) -> io::Result<Vec<u8>> {
        fs::create_dir_all(chunk_dir).map_err(naming(chunk_dir))?;
        let mut tables = Vec::new();
        for (id, schema, indexes, chunks) in &self.0.tables {
            let entry = |(chunk, marks): &(Arc<Chunk>, Marks)| {
                let file_checksum = write_chunk(chunk_dir, chunk, written)?;
                Ok(ChunkEntry {
                    id: chunk.id,
                    order: chunk.order,
                    file_checksum,
                    marks: marks.clone(),
                })
            };
            tables.push((
                *id,
                schema.clone(),
                indexes.clone(),
                chunks.iter().map(entry).collect::<io::Result<_>>()?,
            ));
        }
        File::open(chunk_dir)
            .and_then(|directory| directory.sync_all())
            .map_err(naming(chunk_dir))?;
        let manifest = Manifest::<ChunkEntry> {
            position: self.0.position,
            next_chunk_id: self.0.next_chunk_id,
            held: self.0.held.clone(),
            tables,
        };
        postcard::to_extend(&manifest, vec![MANIFEST_VERSION]).map_err(io::Error::other)
    }

    /// Removes the chunk files that this cut does not use. Its manifest must be durable.
    pub fn remove_unused(&self, chunk_dir: &Path) -> io::Result<()> {
        let chunks = self.0.tables.iter().flat_map(|(.., chunks)| chunks);
        let used: HashSet<PathBuf> =
            chunks.map(|(chunk, _)| chunk_path(chunk_dir, chunk.id)).collect();
        for entry in fs::read_dir(chunk_dir).map_err(naming(chunk_dir))? {
            let path = entry.map_err(naming(chunk_dir))?.path();
            if path.extension().is_some_and(|extension| extension == CHUNK_EXTENSION)
                && !used.contains(&path)
            {
                fs::remove_file(&path).map_err(naming(&path))?;
            }
        }
        Ok(())
    }
}

fn chunk_path(chunk_dir: &Path, id: u64) -> PathBuf {
    chunk_dir.join(format!("{id:016x}.{CHUNK_EXTENSION}"))
}

/// A file that is already there may be left from a checkpoint that a crash cut short, and hold
/// another chunk of the same id. So only the chunk itself can say that it has been written.
fn write_chunk(chunk_dir: &Path, chunk: &Arc<Chunk>, written: &mut Written) -> io::Result<u32> {
    if let Some(checksum) = chunk.file_checksum.get() {
        return Ok(*checksum);
    }
    let (path, bytes) = (chunk_path(chunk_dir, chunk.id), chunk.data.to_file());
    let checksum = crc32fast::hash(&bytes);
    written.push((chunk.clone(), checksum));
    File::create(&path)
        .and_then(|mut file| file.write_all(&bytes).and_then(|()| file.sync_all()))
        .map_err(naming(&path))?;
    Ok(checksum)
}

fn read_chunk(chunk_dir: &Path, entry: ChunkEntry) -> io::Result<Arc<Chunk>> {
    let path = chunk_path(chunk_dir, entry.id);
    let decode = |bytes: Vec<u8>| {
        if crc32fast::hash(&bytes) != entry.file_checksum {
            return Err(invalid("the file is damaged: its checksum is wrong"));
        }
        Encoded::from_file(&bytes).ok_or_else(|| invalid("the file is in an unknown format"))
    };
    let chunk = Chunk::new(
        entry.id,
        entry.order,
        fs::read(&path).and_then(decode).map_err(naming(&path))?,
        entry.marks,
    );
    chunk.file_checksum.get_or_init(|| entry.file_checksum);
    Ok(Arc::new(chunk))
}

fn invalid(message: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

fn naming(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
