//! Changes to the catalog inside transactions.

use std::pin::pin;

use crescando_storage::{Derivation, SqlState, Value};
use crescando_table::{Contents, Definition, Object, StatementOptions};

use super::harness::*;

/// Gives every row this value, by putting another column in the place of the second.
pub async fn replace_values(client: &impl Client, name: &str, value: i64) {
    let columns = vec![Derivation::Column(0), Derivation::Constant(Value::Int8(value))];
    client.alter(name, Contents::Derive(columns), |_| {}).await.unwrap()
}

#[tokio::test]
async fn definitions_commit_and_roll_back_with_their_transaction() {
    for (level, commits) in LEVELS.into_iter().flat_map(|level| [(level, true), (level, false)]) {
        let database = with_keys([1]).await;
        database.create("dropped").await;
        let transaction = database.begin(level);
        transaction.create("new").await;
        transaction.write("new", insert([7])).await.unwrap();
        transaction.write("t", insert([2])).await.unwrap();
        replace_values(&transaction, "t", 5).await;
        transaction.write("t", add(key(2), 1)).await.unwrap();
        transaction.remove("dropped").await.unwrap();
        assert_eq!(transaction.rows("new").await, [(7, 0)]);
        assert_eq!(transaction.rows("t").await, [(1, 5), (2, 6)]);
        assert_eq!(database.rows("t").await, [(1, 0)]);
        assert_eq!(find(&database.seen(), "new"), None);

        if commits {
            transaction.commit().await.unwrap()
        } else {
            drop(transaction)
        }
        database.write("t", add(None, 10)).await.unwrap();
        let expected = if commits { &[(1, 15), (2, 16)][..] } else { &[(1, 10)] };
        assert_eq!(database.rows("t").await, expected);
        assert_eq!(find(&database.seen(), "new").is_some(), commits);
        assert_eq!(find(&database.seen(), "dropped").is_some(), !commits);
    }
}

#[tokio::test]
async fn a_savepoint_brings_back_rows_and_keys_and_frees_the_table() {
    let database = with_keys([1]).await;
    let transaction = begin(&database);
    transaction.write("t", insert([2])).await.unwrap();
    let savepoint = transaction.savepoint();
    transaction.alter("t", Contents::Keep, |table| table.indexes.clear()).await.unwrap();
    transaction.write("t", insert([1])).await.unwrap();
    transaction.truncate("t").await.unwrap();
    transaction.remove("t").await.unwrap();
    transaction.create("t").await;
    transaction.rollback_to(savepoint);

    assert_eq!(transaction.rows("t").await, [(1, 0), (2, 0)]);
    assert_eq!(state(database.write("t", insert([1])).await), Some(SqlState::UNIQUE_VIOLATION));
    transaction.commit().await.unwrap();
    assert_eq!(database.rows("t").await, [(1, 0), (2, 0)]);
}

#[tokio::test]
async fn a_snapshot_keeps_its_catalog_and_rows_while_stale_plans_fail() {
    let database = with_keys([1]).await;
    let (table, transaction) = (database.table("t"), begin(&database));
    let statement = transaction.statement(StatementOptions::default());
    let before = statement.snapshot().await.unwrap();
    database.truncate("t").await.unwrap();
    assert_eq!(state(statement.write(&table, insert([3]), true).await), RETRY);
    let drop = vec![crescando_table::Edit::Drop(table.oid)];
    assert_eq!(state(statement.define(before.catalog(), drop).await), RETRY);
    assert!(database.seen().version() > before.catalog().version());
    assert_eq!(pairs(&before, &table, None, [0, 1]).await, [(1, 0)]);
}

#[tokio::test]
async fn a_second_use_of_a_name_waits_for_the_first() {
    for commits in [true, false] {
        let database = open(None).await;
        let first = begin(&database);
        first.create("t").await;
        let mut second = pin!(database.try_create("t", keyed_table()));
        assert_waits(&database, second.as_mut()).await;
        if commits {
            first.commit().await.unwrap()
        } else {
            drop(first)
        }
        assert_eq!(state(second.await), RETRY.filter(|_| commits));
    }
}

#[tokio::test]
async fn an_object_is_not_dropped_from_under_a_new_one_that_needs_it() {
    let database = with_keys([]).await;
    let (table, creator) = (database.table("t").oid, begin(&database));
    let index = object(&database, "i", Definition::Index { table }).await;
    creator.put(Object { depends_on: vec![table], ..index }, Contents::Keep).await.unwrap();
    let mut remove = pin!(database.remove("t"));
    assert_waits(&database, remove.as_mut()).await;
    creator.commit().await.unwrap();
    assert_eq!(state(remove.await), RETRY);
    assert_eq!(state(database.remove("t").await), Some(SqlState::INTERNAL_ERROR));
}
