//! Old versions are reclaimed: updating a table again and again takes no more memory and no more disk.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::pin::pin;

use bytes::Bytes;
use futures::SinkExt;
use tokio_postgres::Client;

use crate::server::Server;
use crate::{RARELY, eventually, number};

const ROWS: u64 = 4000;
const PAD_BYTES: u64 = 2000;
/// Each round leaves this much garbage.
const TABLE_BYTES: u64 = ROWS * PAD_BYTES;
const ROUNDS: u64 = 20;
/// By then the allocator and all buffers have their working size.
const WARM_ROUNDS: u64 = 5;

fn resident_bytes(server: &Server) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.process_id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.split_whitespace().next().unwrap().parse::<u64>().unwrap() << 10
}

/// Files may go while they are counted.
fn disk_bytes(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| disk_bytes(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |metadata| metadata.blocks() * 512),
    }
}

/// Updates every row once, in one of the ways that leave garbage.
async fn update(client: &Client, round: u64) {
    let half = ROWS / 2;
    let sql = match round % 3 {
        0 => "update t set n = n + 1".into(),
        1 => "update t set n = abs(n) + 1".into(),
        _ => format!(
            "begin; update t set n = n + 1 where id < {half};
             savepoint s; update t set n = 0 where id >= {half}; rollback to s;
             update t set n = n + 1 where id >= {half}; commit"
        ),
    };
    client.batch_execute(&sql).await.unwrap();
}

#[tokio::test]
async fn memory_and_disk_stay_level_while_a_table_is_updated_twenty_times_over() {
    let dir = tempfile::tempdir().unwrap();
    let server = Server::start(dir.path(), RARELY).await.unwrap();
    let client = server.connect().await;
    client.batch_execute("create table t (id int primary key, n int, pad text)").await.unwrap();
    let mut sink = pin!(client.copy_in("copy t from stdin").await.unwrap());
    for id in 0..ROWS {
        let pad = format!("{id:08}").repeat(PAD_BYTES as usize / 8);
        sink.feed(Bytes::from(format!("{id}\t0\t{pad}\n"))).await.unwrap();
    }
    sink.finish().await.unwrap();

    let mut memory = Vec::new();
    for round in 0..ROUNDS {
        update(&client, round).await;
        // A checkpoint holds whatever garbage compaction has not yet got to.
        eventually(async || {
            client.batch_execute("checkpoint").await.unwrap();
            disk_bytes(dir.path()) < 2 * TABLE_BYTES
        })
        .await;
        memory.push(resident_bytes(&server));
    }
    assert_eq!(number(&client, "select sum(n) from t").await as u64, ROWS * ROUNDS);

    // A leak would raise even the lowest of the last rounds by eleven tables.
    let early = memory.iter().take(WARM_ROUNDS as usize).max().unwrap();
    let late = memory.iter().rev().take(WARM_ROUNDS as usize).min().unwrap();
    assert!(*late < early + 6 * TABLE_BYTES, "resident bytes: {memory:?}");
}
