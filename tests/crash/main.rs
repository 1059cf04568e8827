//! The real server under `kill -9`, with damaged files, on a full or failing disk, and over time.
//!
//! A seed fixes the statements and when the kills are sent. What the server is doing at that moment
//! is up to the scheduler, so `CRASH_SEEDS=100 cargo test --test crash` covers more than one run.

#[cfg(target_os = "linux")]
mod disk;
mod indexes;
#[cfg(target_os = "linux")]
mod level;
mod released;
mod server;
mod transfers;
mod types;
mod writer;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::watch;
use tokio_postgres::Client;

use crate::server::{Server, patiently};
use crate::writer::{CREATE_TABLE, Writer};

/// So small that a checkpoint is nearly always under way.
const ALWAYS: u64 = 2 << 10;
const RARELY: u64 = 1 << 20;

const WRITERS: i64 = 4;
const KILLS: usize = 10;

fn seeds() -> impl Iterator<Item = u64> {
    let seeds = std::env::var("CRASH_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    (0..seeds).inspect(|seed| eprintln!("seed {seed}"))
}

/// The one `bigint` that a query gives.
async fn number(client: &Client, sql: &str) -> i64 {
    client.query_one(sql, &[]).await.unwrap().get(0)
}

/// Waits until something holds that the server brings about by itself.
async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    patiently(async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await
}

/// Starts a server and kills it at some moment of its start.
async fn kill_while_starting(dir: &Path, rng: &mut StdRng) {
    let mut child = server::command(&[], dir, ALWAYS).spawn().unwrap();
    tokio::time::sleep(Duration::from_millis(rng.random_range(0..60))).await;
    assert_eq!(child.try_wait().unwrap(), None, "the server refused to start");
    child.kill().await.unwrap();
}

#[tokio::test]
async fn every_acknowledged_write_survives_a_kill_and_no_statement_is_partial() {
    for seed in seeds() {
        let (mut rng, dir) = (StdRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let mut writers: Vec<_> = (0..WRITERS).map(|id| Writer::new(id, seed)).collect();
        let mut server = Server::start(dir.path(), ALWAYS).await.unwrap();
        server.connect().await.batch_execute(CREATE_TABLE).await.unwrap();
        for _ in 0..KILLS {
            let count = watch::Sender::new(0);
            let mut writes = Vec::new();
            for writer in &mut writers {
                writes.push(writer.write(server.connect().await, &count));
            }
            let (statements, delay_ms) = (rng.random_range(1..60), rng.random_range(0..10));
            let kill = async {
                count.subscribe().wait_for(|&count| count >= statements).await.unwrap();
                tokio::time::sleep(Duration::from_millis(delay_ms)).await;
                server.kill().await;
            };
            patiently(async { tokio::join!(join_all(writes), kill) }).await;
            if rng.random_bool(0.3) {
                kill_while_starting(dir.path(), &mut rng).await;
            }
            let checkpoints = if rng.random_bool(0.7) { ALWAYS } else { RARELY };
            server = Server::start(dir.path(), checkpoints).await.unwrap();
            let client = server.connect().await;
            for writer in &mut writers {
                writer.verify(&client).await;
            }
        }
    }
}

#[tokio::test]
async fn a_kill_during_the_first_start_leaves_a_usable_directory() {
    let mut rng = StdRng::seed_from_u64(0);
    for _ in 0..10 {
        let dir = tempfile::tempdir().unwrap();
        kill_while_starting(dir.path(), &mut rng).await;
        let server = Server::start(dir.path(), RARELY).await.unwrap();
        server.connect().await.batch_execute(CREATE_TABLE).await.unwrap();
    }
}

async fn words(server: &Server) -> Vec<String> {
    let sql = "select word from words where word <> 'filler' order by word";
    let rows = server.connect().await.query(sql, &[]).await.unwrap();
    rows.iter().map(|row| row.get(0)).collect()
}

/// A killed server's directory, with `alpha` in a checkpoint and `bravo` and `charlie` in the log.
async fn killed_directory() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    let server = Server::start(dir.path(), RARELY).await.unwrap();
    let sql = format!(
        "create table words (word text); insert into words values ('alpha'){}",
        ", ('filler')".repeat(1000)
    );
    server.connect().await.batch_execute(&sql).await.unwrap();
    server.terminate().await;

    let server = Server::start(dir.path(), RARELY).await.unwrap();
    let client = server.connect().await;
    for word in ["bravo", "charlie"] {
        client.execute("insert into words values ($1)", &[&word]).await.unwrap();
    }
    server.kill().await;
    dir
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

fn position(bytes: &[u8], word: &str) -> Option<usize> {
    bytes.windows(word.len()).position(|window| window == word.as_bytes())
}

#[tokio::test]
async fn a_torn_tail_is_dropped() {
    let dir = killed_directory().await;
    let find = |(path, bytes): (_, Vec<u8>)| Some((position(&bytes, "charlie")?, path, bytes));
    let (offset, path, mut bytes) = contents(dir.path()).into_iter().find_map(find).unwrap();
    bytes[offset + 3..].fill(0);
    fs::write(&path, bytes).unwrap();

    let server = Server::start(dir.path(), RARELY).await.unwrap();
    assert!(server.greeting.contains(path.to_str().unwrap()), "{}", server.greeting);
    assert_eq!(words(&server).await, ["alpha", "bravo"]);
    server.connect().await.batch_execute("insert into words values ('delta')").await.unwrap();
    server.kill().await;
    let server = Server::start(dir.path(), RARELY).await.unwrap();
    assert_eq!(words(&server).await, ["alpha", "bravo", "delta"]);
}

#[tokio::test]
async fn damage_to_any_file_stops_the_start_with_its_name_and_modifies_nothing() {
    let dir = killed_directory().await;
    let files = contents(dir.path());
    assert!(files.keys().any(|path| path.parent().unwrap().ends_with("chunks")));
    for (path, original) in files {
        // In the last segment, this is in the very last write.
        let offset = position(&original, "charlie").unwrap_or(original.len() / 2);
        let mut flipped = original.clone();
        flipped[offset] ^= 1;
        for bytes in [Some(flipped), Some(original[..offset].to_vec()), None] {
            bytes.map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes)).unwrap();
            let before = contents(dir.path());
            let refusal = Server::start(dir.path(), RARELY).await.err();
            let refusal = refusal.unwrap_or_else(|| panic!("damage to {path:?} went unnoticed"));
            assert!(refusal.contains(path.to_str().unwrap()), "{path:?}: {refusal}");
            assert!(contents(dir.path()) == before, "a refused start modified the directory");
        }
        fs::write(&path, original).unwrap();
    }
    let server = Server::start(dir.path(), RARELY).await.unwrap();
    assert_eq!(words(&server).await, ["alpha", "bravo", "charlie"]);
}

#[tokio::test]
async fn a_second_process_is_refused_and_the_first_goes_on() {
    let dir = killed_directory().await;
    let first = Server::start(dir.path(), RARELY).await.unwrap();
    let refusal = Server::start(dir.path(), RARELY).await.err().unwrap();
    assert!(refusal.contains("is in use by another process"), "{refusal}");
    assert_eq!(words(&first).await, ["alpha", "bravo", "charlie"]);
}
