//! Batches on their way to another node, as Arrow IPC.
//!
//! Each batch is a record batch message with its body. Most results are a few rows of many columns,
//! for which a schema message would cost as much again. So a byte for each column's Arrow form takes
//! its place, which is all that the fields of a result differ in.

use std::collections::HashMap;

use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::MetadataVersion;
use arrow_ipc::writer::{DictionaryTracker, IpcDataGenerator, IpcWriteContext, IpcWriteOptions};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::Type;
use crate::value::arrow_schema;

/// The least that Arrow allows, in bytes.
const ALIGNMENT: usize = 8;

/// A batch whose columns all have the Arrow form of some [`Type`].
pub(crate) struct Ipc(pub RecordBatch);

/// Serde takes a slice a byte at a time unless told that it is a byte string.
struct ByteString<'a>(&'a [u8]);

impl Serialize for ByteString<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl Serialize for Ipc {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::Error;
        let forms =
            self.0.columns().iter().map(|column| {
                Type::ALL.into_iter().find(|ty| ty.arrow_type() == *column.data_type())
            });
        let forms: Vec<Type> = forms
            .collect::<Option<_>>()
            .ok_or_else(|| S::Error::custom("a column has no type's form"))?;
        let options = IpcWriteOptions::try_new(ALIGNMENT, false, MetadataVersion::V5)
            .map_err(S::Error::custom)?;
        let (mut dictionaries, mut context) =
            (DictionaryTracker::new(false), IpcWriteContext::default());
        let (_, encoded) = IpcDataGenerator::default()
            .encode(&self.0, &mut dictionaries, &options, &mut context)
            .map_err(S::Error::custom)?;
        (forms, ByteString(&encoded.ipc_message), ByteString(&encoded.arrow_data))
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Ipc {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (forms, message, body) = <(Vec<Type>, &[u8], &[u8])>::deserialize(deserializer)?;
        let message = arrow_ipc::root_as_message(message).map_err(de::Error::custom)?;
        let header = message
            .header_as_record_batch()
            .filter(|_| message.bodyLength() == body.len() as i64)
            .ok_or_else(|| de::Error::custom("not a whole record batch"))?;
        arrow_ipc::reader::read_record_batch(
            &Buffer::from_slice_ref(body),
            header,
            arrow_schema(forms.into_iter().map(Type::arrow_type)),
            &HashMap::new(),
            None,
            &message.version(),
        )
        .map(Ipc)
        .map_err(de::Error::custom)
    }
}

/// For `#[serde(with = ...)]` on a list of batches.
pub(crate) mod batches {
    use super::*;

    pub fn serialize<S: Serializer>(all: &[RecordBatch], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(all.iter().cloned().map(Ipc))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<RecordBatch>, D::Error> {
        Ok(Vec::deserialize(deserializer)?.into_iter().map(|Ipc(batch)| batch).collect())
    }
}
