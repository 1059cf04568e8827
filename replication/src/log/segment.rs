//! One file of the log: a header, then records and seals, then zeros.
//!
//! A *record* is one entry: its length in four bytes, a CRC-32 of that length and the entry, and
//! the entry in postcard. Records are written in groups, each with one `fdatasync`.
//!
//! A *seal* follows each group, and is written after the sync and before anything is acknowledged.
//! It is its own offset and the segment's random salt, so no user's data can pass for one. A seal
//! proves that all before it was once whole on disk, and that tells a torn write from damage: bad
//! bytes with a seal anywhere behind them are damage. It takes no trust in a length field, and
//! holds when a power loss has kept any subset of the last group's sectors. The seal needs no sync
//! of its own: if it is lost, the group before it is still whole and is still kept.
//!
//! A file has its full length and its blocks from the start, so no crash can shorten it and no
//! write finds the disk full. Zeros are written ahead of the records, so that most syncs find their
//! blocks initialised and have no metadata to write.

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::consensus::types::{LogEntry, LogId};
use crate::file::{self, DirectoryId, Framed, at, damaged};
use crate::space::ZEROS;

const RECORD_HEADER_BYTES: usize = 8;
pub(super) const SEAL_BYTES: usize = 16;
/// No header is longer.
pub(super) const MAX_HEADER_BYTES: u64 = 64;
/// No entry takes more than this beside its message: the record's header, its ids, and a seal.
pub(super) const MAX_OVERHEAD_BYTES: u64 = 88;

/// Says which file a segment is. The log's state file repeats it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Header {
    pub number: u64,
    pub salt: u64,
    pub capacity: u64,
}

impl Framed for Header {
    const KIND: &'static [u8; 8] = b"CRESCLOG";
}

impl Header {
    pub fn path(&self, log_dir: &Path) -> PathBuf {
        log_dir.join(format!("{:016}.log", self.number))
    }

    fn seal(&self, offset: u64) -> [u8; SEAL_BYTES] {
        (u128::from(self.salt) << 64 | u128::from(offset)).to_le_bytes()
    }

    fn is_seal(&self, bytes: &[u8], offset: usize) -> bool {
        bytes[offset..].starts_with(&self.seal(offset as u64))
    }
}

/// Where a segment's entries are.
#[derive(Debug)]
pub(super) struct Index {
    pub header: Header,
    /// The position of the first entry, if there is one.
    pub first: u64,
    pub offsets: Vec<u64>,
    /// The offset past the last record or seal.
    pub end: u64,
}

impl Index {
    pub fn positions(&self) -> Range<u64> {
        self.first..self.first + self.offsets.len() as u64
    }

    pub fn push(&mut self, position: u64, offset: u64) {
        if self.offsets.is_empty() {
            self.first = position;
        }
        assert_eq!(position, self.positions().end, "the log has no gaps");
        self.offsets.push(offset);
    }

    /// Where the entry at `position` starts, or the end if that is past the last entry.
    pub fn offset(&self, position: u64) -> u64 {
        let index = position.saturating_sub(self.first) as usize;
        self.offsets.get(index).copied().unwrap_or(self.end)
    }
}

/// Appends the record of `entry` to `group`.
pub(super) fn encode(entry: &LogEntry, group: &mut Vec<u8>) {
    let start = group.len();
    group.extend([0; RECORD_HEADER_BYTES]);
    postcard::to_io(entry, &mut *group).expect("every sequence has a known length");
    let (header, body) = group[start..].split_at_mut(RECORD_HEADER_BYTES);
    let length = u32::try_from(body.len()).expect("messages are limited").to_le_bytes();
    header[..4].copy_from_slice(&length);
    header[4..].copy_from_slice(&checksum(length, body));
}

fn checksum(length: [u8; 4], body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&length);
    hasher.update(body);
    hasher.finalize().to_le_bytes()
}

/// The body of the record that starts `bytes`, if it is whole.
fn record(bytes: &[u8]) -> Option<&[u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (expected, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*length) as usize)?;
    (checksum(*length, body) == *expected).then_some(body)
}

/// Reads the entries that start at `offsets`, the last of which ends by `end`.
pub(super) fn read(
    path: &Path,
    file: &File,
    offsets: &[u64],
    end: u64,
) -> io::Result<Vec<LogEntry>> {
    let start = offsets[0];
    let mut bytes = vec![0; (end - start) as usize];
    file.read_exact_at(&mut bytes, start).map_err(at(path))?;
    let entry = |&offset| {
        let body = record(&bytes[(offset - start) as usize..]).ok_or_else(|| bad(path, offset))?;
        postcard::from_bytes(body).map_err(|_| bad(path, offset))
    };
    offsets.iter().map(entry).collect()
}

fn bad(path: &Path, offset: u64) -> io::Error {
    damaged(path, format!("the record at byte {offset} is invalid"))
}

/// What a check of a whole segment found.
pub(super) struct Scan {
    pub index: Index,
    pub last: Option<LogId>,
    /// The offset past the last seal. Whole records behind it may never have been synced.
    pub sealed: u64,
    pub is_torn: bool,
}

/// Checks every byte of a segment: up to `closed_at` if it was closed, and otherwise up to its tail.
pub(super) fn scan(
    path: &Path,
    directory: DirectoryId,
    closed_at: Option<u64>,
) -> io::Result<Scan> {
    let file = fs::read(path).map_err(at(path))?;
    let (found, header, start) = Header::unframe(path, &file)?;
    directory.check(path, found)?;
    let bytes = match closed_at {
        Some(end) => file.get(..end as usize).ok_or_else(|| damaged(path, "it is cut short"))?,
        None => &file,
    };
    let mut index = Index { header, first: 0, offsets: Vec::new(), end: 0 };
    let (mut offset, mut sealed, mut last) = (start, start, None::<LogId>);
    while offset < bytes.len() {
        if header.is_seal(bytes, offset) {
            offset += SEAL_BYTES;
            sealed = offset;
            continue;
        }
        let Some(body) = record(&bytes[offset..]) else { break };
        // An entry starts with its id.
        let id: LogId = postcard::from_bytes(body).map_err(|_| bad(path, offset as u64))?;
        if last.is_some_and(|last| last.index + 1 != id.index) {
            return Err(bad(path, offset as u64));
        }
        index.push(id.index, offset as u64);
        last = Some(id);
        offset += RECORD_HEADER_BYTES + body.len();
    }
    index.end = offset as u64;

    let tail = bytes.get(offset..).unwrap_or_default();
    let written = offset + length_without_zeros(tail);
    let is_torn = written > offset;
    if closed_at.is_some() {
        if !tail.is_empty() {
            return Err(bad(path, index.end));
        }
    } else if (offset..written).any(|later| header.is_seal(bytes, later)) {
        return Err(bad(path, index.end));
    } else if (bytes.len() as u64) < header.capacity && (is_torn || tail.len() < SEAL_BYTES) {
        // Only if zeros follow the records is it certain that the cut took nothing but zeros.
        return Err(damaged(path, "it is cut short"));
    }
    Ok(Scan { index, last, sealed: sealed as u64, is_torn })
}

/// Reads only the header of a segment, and whether anything follows it.
pub(super) fn peek(path: &Path, directory: DirectoryId) -> io::Result<(Header, bool)> {
    let mut bytes = Vec::new();
    let read = |file: File| file.take(2 * MAX_HEADER_BYTES).read_to_end(&mut bytes);
    File::open(path).and_then(read).map_err(at(path))?;
    let (found, header, start) = Header::unframe(path, &bytes)?;
    directory.check(path, found)?;
    Ok((header, length_without_zeros(&bytes[start..]) > 0))
}

fn length_without_zeros(mut bytes: &[u8]) -> usize {
    while let Some(shorter) = bytes.strip_suffix(&ZEROS[..4096]) {
        bytes = shorter;
    }
    bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
}

/// Makes records durable that were found whole but unsealed. They are written again, because after
/// a failed sync the system may hold pages as clean that never reached the disk.
pub(super) fn rewrite(path: &Path, range: Range<u64>) -> io::Result<()> {
    let rewrite = || {
        let file = File::options().read(true).write(true).open(path)?;
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.read_exact_at(&mut bytes, range.start)?;
        file.write_all_at(&bytes, range.start)?;
        file.sync_data()
    };
    rewrite().map_err(at(path))
}

/// The segment that is being written.
pub(super) struct Active {
    pub header: Header,
    pub end: u64,
    path: PathBuf,
    file: File,
    /// Blocks have been written up to here.
    zeroed: u64,
}

impl Active {
    /// Writes a segment's file, which must be installed before it is used.
    pub fn stage(log_dir: &Path, directory: DirectoryId, header: Header) -> io::Result<Self> {
        let (path, frame) = (header.path(log_dir), header.frame(directory));
        let file = file::stage(&path, &frame, header.capacity)?;
        let end = frame.len() as u64;
        Ok(Self { header, end, path, file, zeroed: end })
    }

    pub fn free_bytes(&self) -> u64 {
        self.header.capacity - self.end
    }

    /// Writes, syncs and seals a group. After an error the segment must not be used again.
    pub fn append(&mut self, group: &[u8]) -> io::Result<()> {
        let seal_offset = self.end + group.len() as u64;
        let end = seal_offset + SEAL_BYTES as u64;
        let mut append = || {
            self.file.write_all_at(group, self.end)?;
            // A large group would outrun the zeros, and is better off writing only itself.
            if end > self.zeroed && group.len() < ZEROS.len() / 4 {
                let length = (ZEROS.len() as u64).min(self.header.capacity - seal_offset);
                self.file.write_all_at(&ZEROS[..length as usize], seal_offset)?;
                self.zeroed = seal_offset + length;
            }
            self.file.sync_data()?;
            self.file.write_all_at(&self.header.seal(seal_offset), seal_offset)
        };
        append().map_err(at(&self.path))?;
        self.end = end;
        Ok(())
    }

    /// Makes the last seal durable, since a closed segment is checked to its last byte.
    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data().map_err(at(&self.path))
    }
}
