//! Row locks, the queue for a table, timeouts and deadlocks.

use std::pin::pin;
use std::time::Duration;

use crescando_storage::{Change, LockStrength, Scope, SqlState};
use crescando_table::{StatementOptions, Transaction, WhenLocked};
use futures::future::{join_all, select};

use super::harness::*;

const DEADLOCK: Option<SqlState> = Some(SqlState::DEADLOCK_DETECTED);

#[tokio::test]
async fn a_locked_row_is_waited_for_refused_or_skipped_and_stays_current() {
    use LockStrength::*;
    let database = with_keys([1, 2]).await;
    let (holder, other) = (begin(&database), begin(&database));
    let held = holder.versions(key(1)).await;
    holder.lock(Scope::Versions(held.repeat(2)), Share, WhenLocked::Wait).await.unwrap();

    let refused = other.lock(Scope::All, Update, WhenLocked::Fail).await;
    assert_eq!(state(refused), Some(SqlState::LOCK_NOT_AVAILABLE));
    assert_eq!(other.lock(Scope::All, Update, WhenLocked::Skip).await, Ok(vec![held[0].id]));
    assert_eq!(other.lock(Scope::All, Share, WhenLocked::Fail).await, Ok(vec![]));
    drop(other);

    let mut write = pin!(database.write("t", add(None, 1)));
    assert_waits(&database, write.as_mut()).await;
    let replace = Change::Replace { versions: held, rows: Some(pack([(1, 10)])) };
    holder.write("t", replace.clone()).await.unwrap();
    holder.commit().await.unwrap();
    write.await.unwrap();
    assert_eq!(database.rows("t").await, [(1, 11), (2, 1)]);
    assert_eq!(state(database.write("t", replace).await), RETRY);
}

#[tokio::test]
async fn a_wait_past_the_lock_timeout_fails_and_leaves_no_false_deadlock() {
    let database = with_keys([1, 2]).await;
    let (owner, waiter) = (begin(&database), begin(&database));
    owner.write("t", add(key(1), 1)).await.unwrap();
    waiter.write("t", add(key(2), 1)).await.unwrap();
    let patience =
        StatementOptions { lock_timeout: Some(Duration::from_millis(60)), ..Default::default() };
    for (transaction, other) in [(&waiter, 1), (&owner, 2)] {
        let savepoint = transaction.savepoint();
        let statement = transaction.statement(patience);
        let outcome = statement.write(&database.table("t"), add(key(other), 1), false).await;
        assert_eq!(state(outcome), Some(SqlState::LOCK_NOT_AVAILABLE));
        transaction.rollback_to(savepoint);
    }
}

#[tokio::test]
async fn one_transaction_of_a_cycle_fails_and_the_others_commit() {
    for length in 2..5 {
        let database = with_keys(0..length).await;
        let mut transactions = Vec::new();
        for own in 0..length {
            let transaction = begin(&database);
            transaction.write("t", add(key(own), 1)).await.unwrap();
            transactions.push((transaction, (own + 1) % length));
        }
        let finish = |(transaction, next): (Transaction, i64)| async move {
            transaction.write("t", add(key(next), 1)).await?;
            transaction.commit().await
        };
        let outcomes = join_all(transactions.into_iter().map(finish)).await;
        let failures: Vec<_> = outcomes.into_iter().map(state).filter(Option::is_some).collect();
        assert_eq!(failures, [DEADLOCK]);
        let total: i64 = database.rows("t").await.iter().map(|(_, value)| value).sum();
        assert_eq!(total, 2 * (length - 1));
    }
}

#[tokio::test]
async fn two_writers_that_both_want_the_table_alone_are_a_deadlock() {
    let database = with_keys([]).await;
    let (first, second) = (begin(&database), begin(&database));
    first.write("t", insert([1])).await.unwrap();
    second.write("t", insert([2])).await.unwrap();
    let truncate = |transaction: Transaction| async move {
        transaction.truncate("t").await?;
        transaction.commit().await
    };
    let outcomes = join_all([first, second].map(truncate)).await;
    assert_eq!(
        outcomes.into_iter().map(state).filter(Option::is_some).collect::<Vec<_>>(),
        [DEADLOCK]
    );
}

#[tokio::test]
async fn a_wait_still_counts_after_its_transaction_has_sent_something_else() {
    let database = with_keys([1, 2]).await;
    let (first, second) = (begin(&database), begin(&database));
    first.write("t", add(key(1), 1)).await.unwrap();
    second.write("t", add(key(2), 1)).await.unwrap();
    let mut waiting = pin!(first.write("t", add(key(2), 1)));
    assert!(tokio::time::timeout(Duration::from_millis(60), &mut waiting).await.is_err());
    first.write("t", insert([3])).await.unwrap();
    let closing = pin!(second.write("t", add(key(1), 1)));
    assert_eq!(state(select(waiting, closing).await.factor_first().0), DEADLOCK);
}

#[tokio::test]
async fn a_truncate_waits_for_earlier_writers_and_keeps_later_ones_out() {
    let database = with_keys([]).await;
    let (earlier, later) = (begin(&database), begin(&database));
    earlier.write("t", insert([1])).await.unwrap();
    let mut truncate = pin!(database.truncate("t"));
    assert_waits(&database, truncate.as_mut()).await;
    let mut write = pin!(later.write("t", insert([2])));
    assert_waits(&database, write.as_mut()).await;

    earlier.write("t", insert([3])).await.unwrap();
    earlier.commit().await.unwrap();
    assert_eq!(database.rows("t").await, [(1, 0), (3, 0)]);
    assert_waits(&database, write.as_mut()).await;
    truncate.await.unwrap();
    assert_eq!(state(write.await), RETRY);
    assert_eq!(database.rows("t").await, []);
}

#[tokio::test]
async fn a_cancelled_drop_lets_writers_in_again() {
    let database = with_keys([]).await;
    let writer = begin(&database);
    writer.write("t", insert([1])).await.unwrap();
    assert_waits(&database, pin!(database.remove("t"))).await;
    database.write("t", insert([2])).await.unwrap();
    writer.commit().await.unwrap();
    assert_eq!(database.rows("t").await, [(1, 0), (2, 0)]);
}
