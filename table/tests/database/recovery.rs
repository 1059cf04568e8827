//! What a start makes of checkpoints, the log, and all that was left open.

use std::collections::BTreeMap;
use std::pin::pin;

use crescando_storage::{CompareOp, SqlState};
use crescando_table::{Contents, Database, Definition, Object, Oid};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::definitions::replace_values;
use crate::harness::*;

#[tokio::test]
async fn a_transaction_in_a_checkpoint_is_committed_by_the_log_or_aborted_by_the_start() {
    let dir = tempfile::tempdir().unwrap();
    let database = open(Some(dir.path())).await;
    let (committed, abandoned) = (begin(&database), begin(&database));
    for (transaction, old, new) in [(&committed, "a", "new_a"), (&abandoned, "b", "new_b")] {
        database.create(old).await;
        database.write(old, insert([0])).await.unwrap();
        transaction.write(old, insert(1..100)).await.unwrap();
        replace_values(transaction, old, 5).await;
        transaction.create(new).await;
        transaction.write(new, insert([1])).await.unwrap();
    }
    let savepoint = committed.savepoint();
    committed.truncate("a").await.unwrap();
    database.checkpoint().await.unwrap();
    committed.rollback_to(savepoint);
    committed.commit().await.unwrap();
    let copy = tempfile::tempdir().unwrap();
    let copied =
        std::process::Command::new("cp").arg("-R").args([dir.path(), copy.path()]).status();
    assert!(copied.unwrap().success());

    let database = open(Some(&copy.path().join(dir.path().file_name().unwrap()))).await;
    assert_eq!(database.rows("a").await, (0..100).map(|key| (key, 5)).collect::<Vec<_>>());
    assert_eq!(database.rows("new_a").await, [(1, 0)]);
    assert_eq!(state(database.write("a", insert([99])).await), Some(SqlState::UNIQUE_VIOLATION));
    // These would wait for ever for a transaction that was still open.
    database.write("b", insert([1])).await.unwrap();
    database.create("new_b").await;
    assert_eq!(database.rows("b").await, [(0, 0), (1, 0)]);
}

#[tokio::test]
async fn a_start_drops_temporary_schemas_and_no_lasting_table_can_go_with_them() {
    let dir = tempfile::tempdir().unwrap();
    let database = open(Some(dir.path())).await;
    let schema = object(&database, "temporary", Definition::Schema { temporary: true }).await;
    let parent = schema.oid;
    database.put(Object { parent: Oid::FIRST_DATABASE, ..schema }, Contents::Keep).await.unwrap();
    let counter = Object { parent, ..object(&database, "s", sequence(UPWARDS)).await };
    let table = object(&database, "t", Definition::Table(keyed_table().into())).await;
    let table = Object { depends_on: vec![counter.oid], ..table };
    database.put(counter, Contents::Restart(1)).await.unwrap();
    let lasting = database.put(table.clone(), Contents::Empty).await;
    assert_eq!(state(lasting), Some(SqlState::FEATURE_NOT_SUPPORTED));
    database.put(Object { parent, ..table }, Contents::Empty).await.unwrap();
    database.write("t", insert(0..100)).await.unwrap();
    database.shutdown().await.unwrap();

    let database = open(Some(dir.path())).await;
    let names: Vec<_> = database.seen().objects().map(|object| object.name.clone()).collect();
    assert_eq!(names, ["postgres", "public"]);
    database.checkpoint().await.unwrap();
    assert_eq!(dir.path().join("chunks").read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn random_transactions_checkpoints_and_restarts_match_a_model() {
    for seed in 0..4 {
        let (mut rng, dir) = (StdRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let (mut committed, mut next) = (BTreeMap::<i64, i64>::new(), 0);
        open(Some(dir.path())).await.create("t").await;
        for _ in 0..5 {
            let options = options(Some(dir.path()), rng.random_range(500..5000));
            let database = Database::open(options).await.unwrap();
            for _ in 0..6 {
                let transaction = database.begin(LEVELS[rng.random_range(0..3)]);
                let mut model = committed.clone();
                let mut savepoints = vec![(transaction.savepoint(), model.clone())];
                for _ in 0..rng.random_range(1..10) {
                    assert_eq!(
                        transaction.rows("t").await,
                        Vec::from_iter(model.clone()),
                        "seed {seed}"
                    );
                    let pivot = rng.random_range(0..=next);
                    match rng.random_range(0..20) {
                        0 => {
                            transaction.truncate("t").await.unwrap();
                            model.clear();
                        }
                        1..3 => {
                            replace_values(&transaction, "t", pivot).await;
                            model.values_mut().for_each(|value| *value = pivot);
                        }
                        3..5 => {
                            let below = compare(0, CompareOp::Lt, pivot / 2);
                            transaction.write("t", delete(below)).await.unwrap();
                            model.retain(|key, _| *key >= pivot / 2);
                        }
                        5..9 => {
                            let above = compare(0, CompareOp::Gt, pivot);
                            transaction.write("t", add(above, 1)).await.unwrap();
                            model.range_mut(pivot + 1..).for_each(|(_, value)| *value += 1);
                        }
                        9..12 => savepoints.push((transaction.savepoint(), model.clone())),
                        12..14 => {
                            savepoints.truncate(rng.random_range(1..=savepoints.len()));
                            let (savepoint, then) = savepoints.last().unwrap();
                            transaction.rollback_to(*savepoint);
                            model = then.clone();
                        }
                        _ => {
                            let new = next..next + rng.random_range(0..90);
                            next = new.end;
                            transaction.write("t", insert(new.clone())).await.unwrap();
                            model.extend(new.map(|key| (key, 0)));
                        }
                    }
                }
                if rng.random_bool(0.7) {
                    transaction.commit().await.unwrap();
                    committed = model;
                }
            }
        }
        assert_eq!(open(Some(dir.path())).await.rows("t").await, Vec::from_iter(committed));
    }
}

#[tokio::test]
async fn a_damaged_or_missing_chunk_file_stops_the_start_with_its_name() {
    let dir = tempfile::tempdir().unwrap();
    let database = open(Some(dir.path())).await;
    database.create("t").await;
    database.write("t", insert(0..200)).await.unwrap();
    database.shutdown().await.unwrap();
    let chunks = std::fs::read_dir(dir.path().join("chunks")).unwrap();
    let chunks: Vec<_> = chunks.map(|entry| entry.unwrap().path()).collect();
    assert!(chunks.len() > 1);
    for (i, path) in chunks.iter().enumerate() {
        let original = std::fs::read(path).unwrap();
        let mut flipped = original.clone();
        flipped[original.len() / 2] ^= 1;
        let short = original[..original.len() - 1].to_vec();
        let other = std::fs::read(&chunks[(i + 1) % chunks.len()]).unwrap();
        for bytes in [Some(flipped), Some(short), Some(other), None] {
            bytes.map_or_else(|| std::fs::remove_file(path), |b| std::fs::write(path, b)).unwrap();
            let error = Database::open(options(Some(dir.path()), 1 << 20)).await.err().unwrap();
            assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
        }
        std::fs::write(path, original).unwrap();
    }
    assert_eq!(open(Some(dir.path())).await.rows("t").await.len(), 200);
}

#[tokio::test]
async fn a_shutdown_ends_a_wait() {
    let database = with_keys([1]).await;
    let owner = begin(&database);
    owner.write("t", add(None, 1)).await.unwrap();
    let mut write = pin!(database.write("t", add(None, 1)));
    assert_waits(&database, write.as_mut()).await;
    database.shutdown().await.unwrap();
    assert_eq!(state(write.await), Some(SqlState::ADMIN_SHUTDOWN));
    assert_eq!(state(owner.commit().await), Some(SqlState::ADMIN_SHUTDOWN));
}
