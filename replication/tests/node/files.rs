//! Data directories that a node must refuse, or make anew.

use std::fs;
use std::path::Path;

use crate::{NEVER, Record, contents, message, messages, start, try_start};

/// Asserts that the start fails with an error that holds `words`, and modifies nothing.
async fn assert_refused(dir: &Path, words: &[&str]) {
    let before = contents(dir);
    let error = try_start(Some(dir), NEVER).await.err().expect("a refusal").to_string();
    assert!(words.iter().all(|word| error.contains(word)), "{error} lacks one of {words:?}");
    assert!(contents(dir) == before, "a refused start modified the directory");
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
    node.record(message(0)).await.unwrap();
    node.checkpoint().await.unwrap();
    node.record(message(1)).await.unwrap();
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
        assert_refused(dir, &[name, "format version 3"]).await;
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

    let routing = dir.path().join("routing");
    fs::write(&routing, &old[&routing]).unwrap();
    assert_refused(dir.path(), &[routing.to_str().unwrap(), "older"]).await;

    old.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    fs::write(&checkpoint, new_checkpoint).unwrap();
    assert_refused(dir.path(), &[".log", "ends before the checkpoint"]).await;
}

#[tokio::test]
async fn a_first_start_interrupted_at_any_step_is_done_again() {
    let steps = [
        "crescando.id.tmp",
        "log/",
        "chunks/",
        "log/state.tmp",
        "log/state",
        "checkpoint",
        "routing",
        "roster",
    ];
    for done in 1..=steps.len() {
        let dir = tempfile::tempdir().unwrap();
        for step in &steps[..done] {
            match step.ends_with('/') {
                true => fs::create_dir(dir.path().join(step)).unwrap(),
                false => fs::write(dir.path().join(step), "CRES").unwrap(),
            }
        }
        assert_eq!(start(dir.path(), 100_000).await.0.record(message(0)).await, Ok(0));
        assert_eq!(*start(dir.path(), 100_000).await.1.messages.lock(), messages(1));
    }
}
