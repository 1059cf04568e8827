//! Postcard, in which commands, packets and saved state are written.

use std::io;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    let bytes = postcard::to_io(value, Vec::with_capacity(128));
    bytes.expect("every sequence has a known length").into()
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    postcard::from_bytes(bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}
