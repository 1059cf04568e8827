//! A node over an engine that only remembers its messages.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, io};

use bytes::Bytes;
use crescando_replication::{
    Cut, Engine, Error, MAX_MESSAGE_BYTES, Node, Options, Position, Priority,
};
use futures::future::join_all;
use parking_lot::Mutex;

/// What a test can see of the engine, and the faults that it can inject.
#[derive(Default)]
struct Probe {
    messages: Mutex<Vec<Bytes>>,
    /// The sizes of the batches applied since the start.
    batches: Mutex<Vec<usize>>,
    fails_checkpoints: AtomicBool,
    holds_checkpoints: AtomicBool,
}

struct Recorder(Arc<Probe>);

impl Engine for Recorder {
    /// How many messages came before.
    type Outcome = usize;
    type Cut = Recording;

    fn apply(&mut self, batch: Vec<(Position, Bytes)>) -> io::Result<Vec<usize>> {
        assert!(batch.iter().all(|(_, message)| message != "poison"), "poisoned");
        self.0.batches.lock().push(batch.len());
        let mut messages = self.0.messages.lock();
        let before = messages.len();
        messages.extend(batch.into_iter().map(|(_, message)| message));
        Ok((before..messages.len()).collect())
    }

    fn cut(&self) -> Recording {
        Recording(self.0.messages.lock().clone(), self.0.clone())
    }
}

struct Recording(Vec<Bytes>, Arc<Probe>);

impl Cut for Recording {
    fn write(&self, _: &Path, stage: impl FnOnce(Vec<u8>) -> io::Result<()>) -> io::Result<()> {
        while self.1.holds_checkpoints.load(Ordering::SeqCst) {
            std::thread::sleep(Duration::from_millis(1));
        }
        if self.1.fails_checkpoints.load(Ordering::SeqCst) {
            return Err(io::Error::other("no space"));
        }
        stage(postcard::to_stdvec(&self.0).unwrap())
    }

    fn remove_unused(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}

const NEVER: u64 = u64::MAX;

async fn try_start(dir: Option<&Path>, bytes: u64) -> io::Result<(Node<Recorder>, Arc<Probe>)> {
    let probe = Arc::new(Probe::default());
    let engine = Recorder(probe.clone());
    let options = Options { data_dir: dir.map(Path::to_owned), checkpoint_log_bytes: bytes };
    let node = Node::start(options, |saved| {
        if let Some(saved) = saved {
            *engine.0.messages.lock() = postcard::from_bytes(saved.manifest).unwrap();
        }
        Ok(engine)
    });
    Ok((node.await?, probe))
}

async fn start(dir: &Path, checkpoint_log_bytes: u64) -> (Node<Recorder>, Arc<Probe>) {
    try_start(Some(dir), checkpoint_log_bytes).await.unwrap()
}

fn message(number: usize) -> Bytes {
    format!("{number:0500}").into()
}

fn messages(count: usize) -> Vec<Bytes> {
    (0..count).map(message).collect()
}

/// All files that are ever read.
fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| !path.ends_with("spare"));
    let read = |path: PathBuf| match path.is_dir() {
        true => contents(&path),
        false => BTreeMap::from([(path.clone(), fs::read(path).unwrap())]),
    };
    paths.flat_map(read).collect()
}

/// Asserts that the start fails with an error that holds `words`, and modifies nothing.
async fn assert_refused(dir: &Path, words: &[&str]) {
    let before = contents(dir);
    let error = try_start(Some(dir), NEVER).await.err().expect("a refusal").to_string();
    assert!(words.iter().all(|word| error.contains(word)), "{error} lacks one of {words:?}");
    assert!(contents(dir) == before, "a refused start modified the directory");
}

#[tokio::test]
async fn concurrent_submitters_get_their_own_outcomes_from_shared_batches() {
    let dir = tempfile::tempdir().unwrap();
    for dir in [None, Some(dir.path())] {
        let (node, probe) = try_start(dir, 100_000).await.unwrap();
        // More than may be in flight at once.
        let outcomes = join_all((0..10_000).map(|n| node.submit(n.to_string().into()))).await;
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
            assert_eq!(node.submit(message(count)).await, Ok(count));
            count += 1;
        }
    }
    assert_eq!(*start(dir.path(), NEVER).await.1.messages.lock(), messages(count));
}

#[tokio::test]
async fn a_clean_shutdown_leaves_nothing_to_replay() {
    let dir = tempfile::tempdir().unwrap();
    let (node, _) = start(dir.path(), NEVER).await;
    let (outcome, shutdown) = tokio::join!(biased; node.submit(message(0)), node.shutdown());
    assert_eq!((outcome, shutdown), (Ok(0), Ok(())));
    assert_eq!(node.submit(message(1)).await, Err(Error::Stopped));

    let (_, probe) = start(dir.path(), NEVER).await;
    assert_eq!(*probe.messages.lock(), messages(1));
    assert!(probe.batches.lock().is_empty());
}

#[tokio::test]
async fn the_log_stays_bounded() {
    let dir = tempfile::tempdir().unwrap();
    let (node, _) = start(dir.path(), 32 << 10).await;
    for round in 0..200 {
        for outcome in join_all((0..20).map(|n| node.submit(message(round * 20 + n)))).await {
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
    for outcome in join_all((0..2000).map(|n| node.submit(message(n)))).await {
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
        node.submit(message(number)).await.unwrap();
    }
    let mut waiting = std::pin::pin!(node.submit(message(41)));
    let is_waiting = futures::poll!(&mut waiting).is_pending();
    let urgent = node.submit_now(message(40), Priority::Urgent).await;
    probe.holds_checkpoints.store(false, Ordering::SeqCst);
    assert_eq!((is_waiting, urgent, waiting.await), (true, Ok(40), Ok(41)));
}

#[tokio::test]
async fn failing_checkpoints_refuse_writes_once_the_log_is_full_and_lose_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let (node, probe) = start(dir.path(), 5400).await;
    probe.fails_checkpoints.store(true, Ordering::SeqCst);
    for number in 0..40 {
        node.submit(message(number)).await.unwrap();
    }
    let cause = String::from("no space");
    assert_eq!(node.submit(message(40)).await, Err(Error::LogFull { cause: cause.clone() }));

    probe.fails_checkpoints.store(false, Ordering::SeqCst);
    node.checkpoint().await.unwrap();
    assert_eq!(node.submit(message(40)).await, Ok(40));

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
        for outcome in join_all((0..500).map(|_| node.submit_now(message(0), priority))).await {
            match outcome {
                Ok(_) => count += 1,
                Err(error) => assert!(error.to_string().contains(obstacle.to_str().unwrap())),
            }
        }
        // Room was promised for the most that they could take, so a little is left.
        while node.submit_now(message(0), priority).await.is_ok() {
            count += 1;
        }
        assert!((50..500).contains(&(count - before)), "{priority:?}: {before} to {count}");
    }
    let urgent: Vec<_> =
        (count..count + 200).map(|n| node.submit_now(message(n), Priority::Urgent)).collect();
    let overtaker = node.submit_now(Bytes::new(), Priority::Freeing).await;
    assert!(matches!(overtaker, Err(Error::NoSegment { .. })), "{overtaker:?}");
    assert!(probe.messages.lock().len() < count + 200);

    fs::remove_dir(obstacle).unwrap();
    probe.holds_checkpoints.store(false, Ordering::SeqCst);
    assert_eq!(join_all(urgent).await, (count..count + 200).map(Ok).collect::<Vec<_>>());
    assert_eq!(node.submit(message(count + 200)).await, Ok(count + 200));
    drop(node);
    let expected = [vec![message(0); count], messages(count + 201).split_off(count)].concat();
    assert!(*start(dir.path(), NEVER).await.1.messages.lock() == expected);
}

#[tokio::test]
async fn a_log_that_has_failed_orders_nothing_more_and_keeps_its_engine() {
    let dir = tempfile::tempdir().unwrap();
    let (node, probe) = start(dir.path(), 100_000).await;
    node.submit(message(0)).await.unwrap();
    // The message below needs a new segment, which cannot be put in place.
    let obstacle = dir.path().join("log/0000000000000002.log");
    fs::create_dir(&obstacle).unwrap();
    let Err(Error::OutcomeUnknown { cause }) = node.submit(vec![0; 60_000].into()).await else {
        panic!("the write was not reported as failed");
    };
    assert!(cause.contains(obstacle.to_str().unwrap()), "{cause}");
    fs::remove_dir(obstacle).unwrap();

    let failed = Error::LogFailed { cause };
    assert_eq!(node.halted().await, failed);
    assert_eq!(node.submit(message(1)).await, Err(failed.clone()));
    assert_eq!(node.submit_now(message(1), Priority::Urgent).await, Err(failed.clone()));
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
    let outcome = node.submit("poison".into()).await;
    assert_eq!(outcome, Err(Error::OutcomeUnknown { cause: cause.clone() }));
    assert_eq!(node.stopped().await, cause);
    assert_eq!(node.checkpoint().await, Err(Error::Stopped));
}

#[tokio::test]
async fn a_message_may_exceed_every_queue_but_not_the_limit() {
    let dir = tempfile::tempdir().unwrap();
    let (node, _) = start(dir.path(), NEVER).await;
    let bytes = MAX_MESSAGE_BYTES + 1;
    assert_eq!(node.submit(vec![0; bytes].into()).await, Err(Error::TooLarge { bytes }));
    let large = Bytes::from(vec![7; 33 << 20]);
    assert_eq!(node.submit(large.clone()).await, Ok(0));
    drop(node);
    assert!(*start(dir.path(), NEVER).await.1.messages.lock() == [large]);
}

#[tokio::test]
async fn a_directory_in_use_or_of_someone_else_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("notes.txt"), "mine").unwrap();
    assert_refused(dir.path(), &["is not a Crescando data directory"]).await;

    let nested = dir.path().join("a/b");
    let (_node, _) = start(&nested, 100_000).await;
    assert_refused(&nested, &["in use by another process", nested.to_str().unwrap()]).await;
}

/// A directory with a checkpoint, and messages after it.
async fn used_directory() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    let (node, _) = start(dir.path(), 100_000).await;
    node.submit(message(0)).await.unwrap();
    node.checkpoint().await.unwrap();
    node.submit(message(1)).await.unwrap();
    dir
}

#[tokio::test]
async fn a_file_that_is_missing_short_changed_newer_or_foreign_stops_the_start() {
    let (dir, other) = (used_directory().await, used_directory().await);
    let (dir, other) = (dir.path(), other.path());
    for (path, original) in contents(dir) {
        let name = path.to_str().unwrap();
        let changed = |offset: usize| {
            let mut bytes = original.clone();
            bytes[offset] = bytes[offset].wrapping_add(1);
            fs::write(&path, bytes).unwrap();
        };
        changed(8);
        assert_refused(dir, &[name, "format version 2"]).await;
        changed(30);
        assert_refused(dir, &[name]).await;
        fs::write(&path, &original[..original.len().min(100) - 1]).unwrap();
        assert_refused(dir, &[name]).await;
        fs::copy(other.join(path.strip_prefix(dir).unwrap()), &path).unwrap();
        let file_name = path.file_name().unwrap().to_str().unwrap();
        assert_refused(dir, &["different data directories", file_name]).await;
        fs::remove_file(&path).unwrap();
        assert_refused(dir, &[name]).await;
        fs::write(&path, original).unwrap();
    }
    assert_eq!(*start(dir, NEVER).await.1.messages.lock(), messages(2));
}

#[tokio::test]
async fn a_checkpoint_and_a_log_of_different_ages_are_refused() {
    let dir = used_directory().await;
    let old = contents(dir.path());
    start(dir.path(), 100_000).await.0.shutdown().await.unwrap();
    let checkpoint = dir.path().join("checkpoint");
    let new_checkpoint = fs::read(&checkpoint).unwrap();

    fs::write(&checkpoint, &old[&checkpoint]).unwrap();
    assert_refused(dir.path(), &[checkpoint.to_str().unwrap(), "older"]).await;

    old.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    fs::write(&checkpoint, new_checkpoint).unwrap();
    assert_refused(dir.path(), &[".log", "ends before the checkpoint"]).await;
}

#[tokio::test]
async fn a_first_start_interrupted_at_any_step_is_done_again() {
    let steps = ["crescando.id.tmp", "log/", "chunks/", "log/state.tmp", "log/state", "checkpoint"];
    for done in 1..=steps.len() {
        let dir = tempfile::tempdir().unwrap();
        for step in &steps[..done] {
            match step.ends_with('/') {
                true => fs::create_dir(dir.path().join(step)).unwrap(),
                false => fs::write(dir.path().join(step), "CRES").unwrap(),
            }
        }
        assert_eq!(start(dir.path(), 100_000).await.0.submit(message(0)).await, Ok(0));
        assert_eq!(*start(dir.path(), 100_000).await.1.messages.lock(), messages(1));
    }
}
