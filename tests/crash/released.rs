//! Every data directory that a release has written opens whole. `tests/released/keep` adds one.

use std::fs;
use std::path::Path;
use std::process::Command;

use tokio_postgres::SimpleQueryMessage;

use crate::server::Server;

/// As `psql -At` prints them.
async fn answers(server: &Server, sql: &str) -> String {
    let line = |message: &SimpleQueryMessage| {
        let SimpleQueryMessage::Row(row) = message else { return None };
        Some(Vec::from_iter((0..row.len()).map(|at| row.get(at).unwrap_or(""))).join("|") + "\n")
    };
    server.connect().await.simple_query(sql).await.unwrap().iter().filter_map(line).collect()
}

#[tokio::test]
async fn released_directories_open_whole_and_take_writes() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released");
    let entries = fs::read_dir(root).unwrap().map(|entry| entry.unwrap().path());
    let releases = Vec::from_iter(entries.filter(|path| path.is_dir()));
    assert!(!releases.is_empty());
    for release in releases {
        let scratch = tempfile::tempdir().unwrap();
        let mut unpack = Command::new("tar");
        unpack.arg("-xzf").arg(release.join("data.tar.gz")).arg("-C").arg(scratch.path());
        assert!(unpack.status().unwrap().success());
        let [sql, expected] = ["read.sql", "expected.txt"]
            .map(|file| fs::read_to_string(release.join(file)).unwrap());
        // The second start is from the checkpoint that this version has written.
        for _ in 0..2 {
            let server = Server::start(&scratch.path().join("data"), 1 << 20).await.unwrap();
            assert_eq!(answers(&server, &sql).await, expected, "{}", release.display());
            let write = "INSERT INTO late (note) VALUES ('new'); DELETE FROM late WHERE note = 'new' RETURNING note";
            assert_eq!(answers(&server, write).await, "new\n");
            server.terminate().await;
        }
    }
}
