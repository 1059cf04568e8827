//! What transactions see of each other and of themselves, at each level.

use std::pin::pin;

use crescando_storage::{CompareOp, SqlState};
use crescando_table::Isolation::*;
use crescando_table::StatementOptions;

use super::harness::*;

#[tokio::test]
async fn a_transaction_sees_its_own_changes_and_others_see_them_after_its_commit() {
    for level in LEVELS {
        let database = with_keys([1, 2]).await;
        let (writer, reader) = (database.begin(level), database.begin(level));
        writer.write("t", insert([3])).await.unwrap();
        writer.write("t", delete(key(1))).await.unwrap();
        assert_eq!(writer.write("t", add(None, 5)).await, Ok(2));
        assert_eq!(writer.rows("t").await, [(2, 5), (3, 5)]);
        assert_eq!(reader.rows("t").await, [(1, 0), (2, 0)]);
        writer.commit().await.unwrap();
        let expected = if level == ReadCommitted { [(2, 5), (3, 5)] } else { [(1, 0), (2, 0)] };
        assert_eq!(reader.rows("t").await, expected);
        reader.commit().await.unwrap();
    }
}

#[tokio::test]
async fn a_second_writer_waits_and_then_goes_on_or_fails() {
    for (level, commits) in LEVELS.into_iter().flat_map(|level| [(level, true), (level, false)]) {
        let database = with_keys([1]).await;
        let (first, second) = (begin(&database), database.begin(level));
        first.write("t", add(key(1), 1)).await.unwrap();
        let outcome = {
            let mut write = pin!(second.write("t", add(key(1), 10)));
            assert_waits(&database, write.as_mut()).await;
            if commits {
                first.commit().await.unwrap()
            } else {
                drop(first)
            }
            write.await
        };
        if commits && level != ReadCommitted {
            assert_eq!(state(outcome), RETRY);
        } else {
            second.commit().await.unwrap();
            assert_eq!(database.rows("t").await, [(1, 10 + i64::from(commits))]);
        }
    }
}

#[tokio::test]
async fn read_committed_tests_its_filter_again_only_on_the_rows_that_it_had_matched() {
    let database = with_keys([1, 2, 3]).await;
    database.write("t", add(key(3), 1)).await.unwrap();
    let owner = begin(&database);
    owner.write("t", add(key(1), 1)).await.unwrap();
    owner.write("t", add(key(3), -1)).await.unwrap();
    let mut write = pin!(database.write("t", delete(compare(1, CompareOp::Eq, 0))));
    assert_waits(&database, write.as_mut()).await;
    owner.commit().await.unwrap();
    assert_eq!(write.await, Ok(1));
    assert_eq!(database.rows("t").await, [(1, 1), (3, 0)]);
}

#[tokio::test]
async fn a_second_insert_of_a_key_waits_for_the_first() {
    for (level, commits) in LEVELS.into_iter().flat_map(|level| [(level, true), (level, false)]) {
        let database = with_keys([]).await;
        let (first, second) = (database.begin(level), database.begin(level));
        first.write("t", insert([1])).await.unwrap();
        assert_eq!(second.select("t", key(1)).await, []);
        let mut write = pin!(second.write("t", insert([1])));
        assert_waits(&database, write.as_mut()).await;
        if commits {
            first.commit().await.unwrap()
        } else {
            drop(first)
        }
        let conflict = if level == Serializable { RETRY } else { Some(SqlState::UNIQUE_VIOLATION) };
        assert_eq!(state(write.await), conflict.filter(|_| commits));
    }
}

#[tokio::test]
async fn only_serializable_stops_write_skew_and_phantoms() {
    for level in LEVELS {
        for changes in [[add(key(1), 1), add(key(2), 1)], [insert([3]), insert([4])]] {
            let database = with_keys([1, 2]).await;
            let both = [database.begin(level), database.begin(level)];
            for (transaction, change) in both.iter().zip(changes) {
                assert_eq!(transaction.select("t", compare(1, CompareOp::Eq, 0)).await.len(), 2);
                transaction.write("t", change).await.unwrap();
            }
            let [first, second] = both;
            first.commit().await.unwrap();
            assert_eq!(state(second.commit().await), RETRY.filter(|_| level == Serializable));
        }
    }
}

#[tokio::test]
async fn serializable_transactions_on_different_rows_both_commit() {
    let database = with_keys([1, 2]).await;
    let both = [database.begin(Serializable), database.begin(Serializable)];
    for (transaction, own) in both.iter().zip(1..) {
        assert_eq!(transaction.select("t", key(own)).await, [(own, 0)]);
        transaction.write("t", add(key(own), own)).await.unwrap();
    }
    let [first, second] = both;
    tokio::try_join!(first.commit(), second.commit()).unwrap();
    assert_eq!(database.rows("t").await, [(1, 1), (2, 2)]);
}

#[tokio::test]
async fn a_serializable_write_that_has_read_nothing_cannot_commit_inside_anothers_commit() {
    for _ in 0..20 {
        let database = with_keys([1]).await;
        let (checked, blind) = (database.begin(Serializable), database.begin(Serializable));
        checked.write("t", add(None, 1)).await.unwrap();
        blind.write("t", insert([2])).await.unwrap();
        let (mut first, mut second) = (pin!(checked.commit()), pin!(blind.commit()));
        // One poll takes the right to validate. It gets further only if the log outruns it.
        if futures::poll!(&mut first).is_pending() && waits(&database, second.as_mut()).await {
            return tokio::try_join!(first, second).map(drop).unwrap();
        }
    }
    panic!("the second commit never waited");
}

#[tokio::test]
async fn a_serializable_transaction_fails_if_a_table_that_it_read_was_emptied() {
    let database = with_keys([1]).await;
    database.create("u").await;
    let transaction = database.begin(Serializable);
    assert_eq!(transaction.rows("t").await.len(), 1);
    transaction.write("u", insert([1])).await.unwrap();
    database.truncate("t").await.unwrap();
    assert_eq!(state(transaction.commit().await), RETRY);
    assert_eq!(database.rows("u").await, []);
}

#[tokio::test]
async fn a_savepoint_can_be_returned_to_again_and_frees_the_rows_taken_since() {
    for level in LEVELS {
        let database = with_keys([1, 2]).await;
        let transaction = database.begin(level);
        transaction.write("t", add(key(1), 1)).await.unwrap();
        let savepoint = transaction.savepoint();
        for _ in 0..2 {
            transaction.write("t", insert([3])).await.unwrap();
            transaction.write("t", add(None, 10)).await.unwrap();
            let mut write = pin!(database.write("t", insert([3])));
            assert_waits(&database, write.as_mut()).await;
            transaction.rollback_to(savepoint);
            assert_eq!(transaction.rows("t").await, [(1, 1), (2, 0)]);
            write.await.unwrap();
            database.write("t", delete(key(3))).await.unwrap();
        }
        let mut write = pin!(database.write("t", add(key(1), 1)));
        assert_waits(&database, write.as_mut()).await;
        // A serializable one has read the whole table, to which a row came and went.
        let is_committed = transaction.commit().await.is_ok();
        assert_eq!(is_committed, level != Serializable);
        write.await.unwrap();
        assert_eq!(database.rows("t").await, [(1, 1 + i64::from(is_committed)), (2, 0)]);
    }
}

#[tokio::test]
async fn a_statement_that_outlives_its_rollback_or_its_commit_changes_nothing() {
    let database = with_keys([]).await;
    let table = database.table("t");
    for has_written in [false, true] {
        let transaction = begin(&database);
        let savepoint = transaction.savepoint();
        let undone = transaction.statement(StatementOptions::default());
        if has_written {
            undone.write(&table, insert([1]), false).await.unwrap();
        }
        transaction.rollback_to(savepoint);
        for late in [undone.next(), undone] {
            assert!(late.write(&table, insert([2]), true).await.is_err());
        }
        let committed = transaction.statement(StatementOptions::default());
        transaction.commit().await.unwrap();
        assert!(committed.write(&table, insert([3]), false).await.is_err());
        assert_eq!(database.rows("t").await, []);
    }
}
