//! The frame that starts every file, atomic replacement, and errors that name their file.
//!
//! | Bytes | Field |
//! |---|---|
//! | 8 | the file's kind |
//! | 4 | format version |
//! | 8 | the data directory's id |
//! | 8 | length of the body |
//! | | the body, in postcard |
//! | 4 | CRC-32 of all the above |
//!
//! Integers are little-endian. Any later format keeps the first two fields.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::space;

const FORMAT_VERSION: u32 = 2;

/// The extension of a file that is not yet in place. It is never read.
pub(crate) const TEMPORARY: &str = "tmp";

/// The name of the file that says which [`DirectoryId`] all others must bear.
pub(crate) const IDENTITY: &str = "crescando.id";

/// Drawn at random for a new data directory, so that a file from another is recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DirectoryId(pub u64);

/// The body of one kind of file.
pub(crate) trait Framed: Serialize + DeserializeOwned {
    const KIND: &'static [u8; 8];

    fn frame(&self, directory: DirectoryId) -> Vec<u8> {
        let body = postcard::to_stdvec(self).expect("every sequence has a known length");
        let mut bytes = Self::KIND.to_vec();
        bytes.extend(FORMAT_VERSION.to_le_bytes());
        bytes.extend(directory.0.to_le_bytes());
        bytes.extend((body.len() as u64).to_le_bytes());
        bytes.extend(body);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Parses the frame that starts `bytes`. Returns its directory, its body and its length.
    fn unframe(path: &Path, bytes: &[u8]) -> io::Result<(DirectoryId, Self, usize)> {
        let mut rest = bytes;
        let mut take = |length: usize| {
            rest.split_off(..length).ok_or_else(|| damaged(path, "it is cut short"))
        };
        let number = |bytes: &[u8]| bytes.iter().rev().fold(0, |n, &byte| n << 8 | u64::from(byte));
        if take(8)? != Self::KIND {
            return Err(damaged(path, "it does not start as such a file does"));
        }
        let version = number(take(4)?);
        if version != u64::from(FORMAT_VERSION) {
            let reason = format!(
                "it has format version {version}, and this program reads version {FORMAT_VERSION}. Start the release that wrote it, or a later one"
            );
            return Err(at(path)(io::Error::new(io::ErrorKind::InvalidData, reason)));
        }
        let directory = DirectoryId(number(take(8)?));
        let body_length = number(take(8)?);
        let body = take(usize::try_from(body_length).unwrap_or(usize::MAX))?;
        let checksum = number(take(4)?);
        let length = bytes.len() - rest.len();
        if checksum != u64::from(crc32fast::hash(&bytes[..length - 4])) {
            return Err(damaged(path, "its checksum is wrong"));
        }
        let body = postcard::from_bytes(body).map_err(|error| damaged(path, error))?;
        Ok((directory, body, length))
    }

    /// Reads a file that is one frame, and the id of the directory that it was written for.
    fn load_any(path: &Path) -> io::Result<(DirectoryId, Self)> {
        let bytes = fs::read(path).map_err(at(path))?;
        let (directory, body, length) = Self::unframe(path, &bytes)?;
        if length != bytes.len() {
            return Err(damaged(path, "it has bytes past its end"));
        }
        Ok((directory, body))
    }

    fn load(path: &Path, directory: DirectoryId) -> io::Result<Self> {
        let (found, body) = Self::load_any(path)?;
        directory.check(path, found)?;
        Ok(body)
    }

    /// Durably replaces the file. After a crash or an error it is whole, either old or new.
    fn store(&self, path: &Path, directory: DirectoryId) -> io::Result<()> {
        stage(path, &self.frame(directory), 0)?;
        install(path)
    }
}

impl DirectoryId {
    pub fn check(self, path: &Path, found: Self) -> io::Result<()> {
        if found != self {
            let reason = format!("it and {IDENTITY} come from different data directories");
            return Err(damaged(path, reason));
        }
        Ok(())
    }
}

pub(crate) fn staged(path: &Path) -> PathBuf {
    path.with_added_extension(TEMPORARY)
}

/// Durably writes the file that [`install`] will move to `path`, with allocated zeros up to
/// `min_length`. If it fails, it leaves nothing, and may be tried again.
pub(crate) fn stage(path: &Path, bytes: &[u8], min_length: u64) -> io::Result<File> {
    let staged = staged(path);
    let write = || {
        let mut file = File::create(&staged)?;
        if min_length > 0 {
            space::allocate(&file, min_length)?;
        }
        file.write_all(bytes)?;
        file.sync_all()?;
        Ok(file)
    };
    write().map_err(at(&staged)).inspect_err(|_| unstage(path))
}

/// Gives up a staged file. One that cannot be removed is overwritten by the next.
pub(crate) fn unstage(path: &Path) {
    let _ = fs::remove_file(staged(path));
}

pub(crate) fn install(path: &Path) -> io::Result<()> {
    fs::rename(staged(path), path).map_err(at(path))?;
    sync_directory(path.parent().expect("a file is in a directory"))
}

pub(crate) fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path).and_then(|directory| directory.sync_all()).map_err(at(path))
}

pub(crate) fn list(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(directory).map_err(at(directory))?;
    entries.map(|entry| Ok(entry.map_err(at(directory))?.path())).collect()
}

/// Puts the file's name in front of an error.
pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

pub(crate) fn damaged(path: &Path, reason: impl Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{} is damaged: {reason}", path.display()))
}
