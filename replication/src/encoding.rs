//! Postcard, in which commands, packets and saved state are written.

use std::io;

use bytes::Bytes;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize};

use crate::Ranges;

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    let bytes = postcard::to_io(value, Vec::with_capacity(128));
    bytes.expect("every sequence has a known length").into()
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    postcard::from_bytes(bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

/// For `deserialize_with`: rangemap's own code panics on a range that ends before it starts.
pub(crate) fn ranges<'de, D: Deserializer<'de>>(input: D) -> Result<Ranges, D::Error> {
    let ends = Vec::<(u64, u64)>::deserialize(input)?;
    let ranges = ends.into_iter().map(|(first, last)| (first <= last).then_some(first..=last));
    ranges.collect::<Option<_>>().ok_or_else(|| Error::custom("a range is reversed"))
}
