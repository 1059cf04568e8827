//! Sequences: no value twice, and no gap without a crash.

use std::collections::BTreeSet;
use std::sync::Arc;

use crescando_storage::SqlState;
use crescando_table::{Contents, Database, Definition, Object, Steps};
use futures::executor::block_on;

use crate::harness::*;

async fn create(database: &Database, steps: Steps, first: i64) -> Arc<Object> {
    database
        .put(object(database, "s", sequence(steps)).await, Contents::Restart(first))
        .await
        .unwrap();
    find(&database.seen(), "s").unwrap()
}

async fn take(database: &Database, sequence: &Object, count: usize) -> Vec<i64> {
    let mut values = Vec::new();
    for _ in 0..count {
        values.push(database.next_value(sequence, 1).await.unwrap());
    }
    values
}

#[tokio::test]
async fn a_sequence_cycles_or_ends_at_its_bounds() {
    let database = open(None).await;
    let cycling = create(&database, Steps { increment: -3, min: 1, max: 8, cycle: true }, 4).await;
    assert_eq!(take(&database, &cycling, 6).await, [4, 1, 8, 5, 2, 8]);
    database.remove("s").await.unwrap();
    assert_eq!(state(database.next_value(&cycling, 1).await), RETRY);

    let ending = create(&database, UPWARDS, i64::MAX - 1).await;
    assert_eq!(take(&database, &ending, 2).await, [i64::MAX - 1, i64::MAX]);
    for _ in 0..2 {
        let past = database.next_value(&ending, 1).await;
        assert_eq!(state(past), Some(SqlState::SEQUENCE_GENERATOR_LIMIT_EXCEEDED));
    }
    database.set_value(&ending, 7, false).await.unwrap();
    assert_eq!(take(&database, &ending, 2).await, [7, 8]);
    database.set_value(&ending, 7, true).await.unwrap();
    assert_eq!(take(&database, &ending, 1).await, [8]);
}

#[tokio::test]
async fn altering_goes_on_from_the_last_value_and_a_rolled_back_restart_or_drop_is_forgotten() {
    let database = open(None).await;
    let mut altered = Object::clone(&*create(&database, UPWARDS, 1).await);
    assert_eq!(take(&database, &altered, 2).await, [1, 2]);
    let Definition::Sequence(definition) = &mut altered.definition else { unreachable!() };
    Arc::make_mut(definition).steps.increment = 10;
    database.put(altered.clone(), Contents::Keep).await.unwrap();
    assert_eq!(take(&database, &altered, 2).await, [12, 22]);

    let transaction = begin(&database);
    transaction.put(altered.clone(), Contents::Restart(500)).await.unwrap();
    assert_eq!(take(&database, &find(&transaction.seen(), "s").unwrap(), 1).await, [500]);
    transaction.remove("s").await.unwrap();
    drop(transaction);
    assert_eq!(take(&database, &altered, 1).await, [32]);
}

#[tokio::test]
async fn a_crash_skips_values_and_a_clean_stop_does_not() {
    let dir = tempfile::tempdir().unwrap();
    let database = open(Some(dir.path())).await;
    let sequence = create(&database, UPWARDS, 1).await;
    assert_eq!(take(&database, &sequence, 2).await, [1, 2]);
    database.shutdown().await.unwrap();

    let database = open(Some(dir.path())).await;
    assert_eq!(take(&database, &sequence, 2).await, [3, 4]);
    let oid = database.new_oid().await.unwrap();
    drop(database);
    let database = open(Some(dir.path())).await;
    assert_eq!(take(&database, &sequence, 1).await, [35]);
    assert!(database.new_oid().await.unwrap() > oid);
}

/// One worker is all that there is, and the tasks that block it never yield.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn callers_that_wait_block_or_give_up_share_out_every_value_once() {
    const VALUES: usize = 6000;
    let database = open(None).await;
    let sequence = create(&database, UPWARDS, 1).await;
    let caller = |number: usize| {
        let (database, sequence) = (database.clone(), sequence.clone());
        tokio::spawn(async move {
            let mut values = Vec::new();
            while values.len() < VALUES {
                let next = database.next_value(&sequence, 1);
                values.extend(match number % 3 {
                    0 => Some(next.await),
                    1 => Some(block_on(next)),
                    _ => futures::FutureExt::now_or_never(next),
                });
            }
            values
        })
    };
    let values = futures::future::try_join_all((0..6).map(caller)).await.unwrap();
    let values: BTreeSet<i64> = values.into_iter().flatten().map(Result::unwrap).collect();
    assert!(values.into_iter().eq(1..=6 * VALUES as i64));
}
