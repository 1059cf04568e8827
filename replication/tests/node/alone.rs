//! A lone node: ordering, restarts, checkpoints, and a log that is full or has failed.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use crescando_replication::{Error, MAX_MESSAGE_BYTES, Priority};
use futures::future::join_all;
use tokio::time::timeout;

use crate::{NEVER, Record, contents, message, messages, start, try_start};

#[tokio::test]
async fn concurrent_submitters_get_their_own_outcomes_from_shared_batches() {
    let dir = tempfile::tempdir().unwrap();
    for dir in [None, Some(dir.path())] {
        let (node, probe) = try_start(dir, 100_000).await.unwrap();
        // More than may be in flight at once.
        let outcomes = join_all((0..10_000).map(|n| node.record(n.to_string().into()))).await;
        let applied = probe.messages.lock().clone();
        for (number, outcome) in outcomes.into_iter().enumerate() {
            assert_eq!(applied[outcome.unwrap()], number.to_string());
        }
        assert_eq!(applied.len(), 10_000);
        assert!(probe.batches.lock().iter().any(|&size| size > 1));
    }
}

#[tokio::test]
async fn every_acknowledged_message_is_applied_once_after_any_number_of_restarts() {
    let dir = tempfile::tempdir().unwrap();
    let mut count = 0;
    for (round, checkpoint_log_bytes) in [NEVER, NEVER, 1, 5000, NEVER, 5000, 1].iter().enumerate()
    {
        let (node, probe) = start(dir.path(), *checkpoint_log_bytes).await;
        assert_eq!(*probe.messages.lock(), messages(count));
        for _ in 0..round * 7 {
            assert_eq!(node.record(message(count)).await, Ok(count));
            count += 1;
        }
    }
    assert_eq!(*start(dir.path(), NEVER).await.1.messages.lock(), messages(count));
}

#[tokio::test]
async fn a_clean_shutdown_leaves_nothing_to_replay() {
    let dir = tempfile::tempdir().unwrap();
    let (node, _) = start(dir.path(), NEVER).await;
    let (outcome, shutdown) = tokio::join!(biased; node.record(message(0)), node.shutdown());
    assert_eq!((outcome, shutdown), (Ok(0), Ok(())));
    assert_eq!(node.record(message(1)).await, Err(Error::Stopped));

    let (_, probe) = start(dir.path(), NEVER).await;
    assert_eq!(*probe.messages.lock(), messages(1));
    assert!(probe.batches.lock().is_empty());
}

#[tokio::test]
async fn the_log_stays_bounded() {
    let dir = tempfile::tempdir().unwrap();
    let (node, _) = start(dir.path(), 32 << 10).await;
    for round in 0..200 {
        for outcome in join_all((0..20).map(|n| node.record(message(round * 20 + n)))).await {
            outcome.unwrap();
        }
        let files = fs::read_dir(dir.path().join("log")).unwrap();
        let bytes: u64 = files.flat_map(|file| file.unwrap().metadata()).map(|m| m.len()).sum();
        assert!(bytes < 1 << 20, "{bytes} bytes of log");
    }
}

#[tokio::test]
async fn a_burst_begins_no_more_segments_than_it_fills() {
    let dir = tempfile::tempdir().unwrap();
    let (node, _) = start(dir.path(), 100_000).await;
    for outcome in join_all((0..2000).map(|n| node.record(message(n)))).await {
        outcome.unwrap();
    }
    drop(node);
    let number = |path: PathBuf| path.file_stem()?.to_str()?.parse::<u64>().ok();
    let newest = contents(&dir.path().join("log")).into_keys().filter_map(number).max().unwrap();
    assert!(newest < 60, "{newest} segments for a megabyte");
}

#[tokio::test]
async fn writes_go_on_during_a_checkpoint_until_the_log_is_full_and_then_wait() {
    let dir = tempfile::tempdir().unwrap();
    let (node, probe) = start(dir.path(), 5400).await;
    probe.holds_checkpoints.store(true, Ordering::SeqCst);
    for number in 0..40 {
        node.record(message(number)).await.unwrap();
    }
    let urgent = node.record_now(message(40), Priority::Urgent).await;
    let mut waiting = std::pin::pin!(node.record(message(41)));
    let is_waiting = timeout(Duration::from_millis(200), &mut waiting).await.is_err();
    probe.holds_checkpoints.store(false, Ordering::SeqCst);
    assert!(is_waiting);
    assert_eq!((urgent, waiting.await), (Ok(40), Ok(41)));
}

#[tokio::test]
async fn failing_checkpoints_refuse_writes_once_the_log_is_full_and_lose_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let (node, probe) = start(dir.path(), 5400).await;
    probe.fails_checkpoints.store(true, Ordering::SeqCst);
    for number in 0..40 {
        node.record(message(number)).await.unwrap();
    }
    let cause = String::from("no space");
    assert_eq!(node.record(message(40)).await, Err(Error::LogFull { cause: cause.clone() }));

    probe.fails_checkpoints.store(false, Ordering::SeqCst);
    node.checkpoint().await.unwrap();
    assert_eq!(node.record(message(40)).await, Ok(40));

    probe.fails_checkpoints.store(true, Ordering::SeqCst);
    assert_eq!(node.shutdown().await, Err(Error::CheckpointFailed { cause, lacks_space: false }));
    assert_eq!(*start(dir.path(), NEVER).await.1.messages.lock(), messages(41));
}

#[tokio::test]
async fn a_log_that_cannot_grow_keeps_its_reserve_for_what_frees_things_and_then_resumes() {
    let dir = tempfile::tempdir().unwrap();
    let (node, probe) = start(dir.path(), 100_000).await;
    probe.holds_checkpoints.store(true, Ordering::SeqCst);
    // The next segment's name is taken.
    let obstacle = dir.path().join("log/0000000000000002.log.tmp");
    fs::create_dir(&obstacle).unwrap();
    // Which of a burst get in is up to the scheduler, so they are all alike.
    let mut count = 0;
    for priority in [Priority::Ordinary, Priority::Freeing] {
        let before = count;
        for outcome in join_all((0..500).map(|_| node.record_now(message(0), priority))).await {
            match outcome {
                Ok(_) => count += 1,
                Err(error) => assert!(error.to_string().contains(obstacle.to_str().unwrap())),
            }
        }
        // Room was promised for the most that they could take, so a little is left.
        while node.record_now(message(0), priority).await.is_ok() {
            count += 1;
        }
        assert!((50..500).contains(&(count - before)), "{priority:?}: {before} to {count}");
    }
    let urgent: Vec<_> =
        (count..count + 200).map(|n| node.record_now(message(n), Priority::Urgent)).collect();
    let overtaker = node.record_now(Bytes::new(), Priority::Freeing).await;
    assert!(matches!(overtaker, Err(Error::NoSegment { .. })), "{overtaker:?}");
    assert!(probe.messages.lock().len() < count + 200);

    fs::remove_dir(obstacle).unwrap();
    probe.holds_checkpoints.store(false, Ordering::SeqCst);
    assert_eq!(join_all(urgent).await, (count..count + 200).map(Ok).collect::<Vec<_>>());
    assert_eq!(node.record(message(count + 200)).await, Ok(count + 200));
    drop(node);
    let expected = [vec![message(0); count], messages(count + 201).split_off(count)].concat();
    assert!(*start(dir.path(), NEVER).await.1.messages.lock() == expected);
}

#[tokio::test]
async fn a_log_that_has_failed_orders_nothing_more_and_keeps_its_engine() {
    let dir = tempfile::tempdir().unwrap();
    let (node, probe) = start(dir.path(), 100_000).await;
    node.record(message(0)).await.unwrap();
    // The message below needs a new segment, which cannot be put in place.
    let obstacle = dir.path().join("log/0000000000000002.log");
    fs::create_dir(&obstacle).unwrap();
    let Err(Error::OutcomeUnknown { cause }) = node.record(vec![0; 60_000].into()).await else {
        panic!("the write was not reported as failed");
    };
    assert!(cause.contains(obstacle.to_str().unwrap()), "{cause}");
    fs::remove_dir(obstacle).unwrap();

    let failed = Error::LogFailed { cause };
    assert_eq!(node.halted().await, failed);
    assert_eq!(node.record(message(1)).await, Err(failed.clone()));
    assert_eq!(node.record_now(message(1), Priority::Urgent).await, Err(failed.clone()));
    assert_eq!(node.checkpoint().await, Err(failed.clone()));
    assert_eq!(Arc::strong_count(&probe), 2);
    assert_eq!(node.shutdown().await, Err(failed));
    assert_eq!(Arc::strong_count(&probe), 1);
    assert_eq!(*start(dir.path(), NEVER).await.1.messages.lock(), messages(1));
}

#[tokio::test]
async fn a_panic_in_the_engine_stops_the_node() {
    let (node, _) = try_start(None, NEVER).await.unwrap();
    let cause = String::from("the apply thread panicked: poisoned");
    let outcome = node.record("poison".into()).await;
    assert_eq!(outcome, Err(Error::OutcomeUnknown { cause: cause.clone() }));
    assert_eq!(node.stopped().await, cause);
    assert_eq!(node.checkpoint().await, Err(Error::Stopped));
}

#[tokio::test]
async fn a_message_may_exceed_every_queue_but_not_the_limit() {
    let dir = tempfile::tempdir().unwrap();
    let (node, _) = start(dir.path(), NEVER).await;
    let bytes = MAX_MESSAGE_BYTES + 1;
    assert_eq!(node.record(vec![0; bytes].into()).await, Err(Error::TooLarge { bytes }));
    let large = Bytes::from(vec![7; 33 << 20]);
    assert_eq!(node.record(large.clone()).await, Ok(0));
    drop(node);
    assert!(*start(dir.path(), NEVER).await.1.messages.lock() == [large]);
}
