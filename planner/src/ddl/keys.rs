//! Whether the rows of a table repeat a key that is to become unique.
//!
//! One pass keeps a hash of each key, which is 8 bytes a row however wide the key is, and sorts
//! them. Only if two are equal does another pass look at the keys that have such hashes.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use crescando_storage::{ArrayReader, Error, Result, SqlState, Uniqueness, Value, Zone};
use crescando_table::{Snapshot, Table, TableIndex};

use super::whole;

/// How many of the repeated hashes one pass looks into. Nearly always the first is a repeated key.
const SUSPECTS_PER_PASS: usize = 1024;

pub(super) async fn check(
    snapshot: &Snapshot,
    table: &Table,
    index: &TableIndex,
    zone: &Zone,
) -> Result<()> {
    let hasher = RandomState::new();
    let mut hashes = Vec::new();
    find_key(snapshot, table, index, |key| {
        hashes.push(hasher.hash_one(key));
        false
    })
    .await?;
    let repeated = tokio::task::spawn_blocking(move || {
        hashes.sort_unstable();
        let runs = hashes.chunk_by(u64::eq).filter(|run| run.len() > 1);
        runs.map(|run| run[0]).collect::<Vec<_>>()
    });
    let repeated = repeated.await.map_err(|_| Error::internal("sorting keys has failed"))?;

    for suspects in repeated.chunks(SUSPECTS_PER_PASS) {
        let mut seen = HashSet::new();
        let is_repeat = |key: &[Value]| {
            suspects.binary_search(&hasher.hash_one(key)).is_ok() && !seen.insert(key.to_vec())
        };
        if let Some(values) = find_key(snapshot, table, index, is_repeat).await? {
            let names: Vec<_> = index.columns.iter().map(|at| &*table.columns[*at].name).collect();
            let values: Vec<_> = values.iter().map(|value| value.describe(zone)).collect();
            let key = format!("Key ({})=({})", names.join(", "), values.join(", "));
            return Err(duplicated(&table.name, &index.name, &key));
        }
    }
    Ok(())
}

/// The values of the first key that passes a test, which sees equal keys in one form. Keys that can
/// clash with none are passed over.
async fn find_key(
    snapshot: &Snapshot,
    table: &Table,
    index: &TableIndex,
    mut test: impl FnMut(&[Value]) -> bool,
) -> Result<Option<Vec<Value>>> {
    let mut key = Vec::new();
    for batch in snapshot.read(whole(table, index.columns.clone())).await? {
        let types = index.columns.iter().map(|column| table.columns[*column].ty);
        let readers: Vec<_> = batch
            .columns()
            .iter()
            .zip(types)
            .map(|(array, ty)| ArrayReader::new(array, ty))
            .collect();
        for row in 0..batch.num_rows() {
            key.clear();
            key.extend(readers.iter().map(|column| column.value(row).key()));
            let counts =
                index.uniqueness == Uniqueness::NullsNotDistinct || !key.iter().any(Value::is_null);
            if counts && test(&key) {
                return Ok(Some(readers.iter().map(|column| column.value(row)).collect()));
            }
        }
        tokio::task::yield_now().await;
    }
    Ok(None)
}

/// Words an insert's clash of keys as the failure to build that index. Other errors pass.
pub(super) fn as_built(error: Error) -> Error {
    let key = error.detail.as_deref().and_then(|detail| detail.strip_suffix(" already exists."));
    match (&error.table, &error.constraint, key) {
        (Some(table), Some(index), Some(key)) => duplicated(table, index, key),
        _ => error,
    }
}

fn duplicated(table: &str, index: &str, key: &str) -> Error {
    Error::new(SqlState::UNIQUE_VIOLATION, format!("could not create unique index \"{index}\""))
        .with_detail(format!("{key} is duplicated."))
        .with_table(table)
        .with_constraint(index)
}
