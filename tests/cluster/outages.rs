//! What clients are told when too much is gone, and that all is well once it is back.

use crate::cluster::Cluster;
use crate::sql::{check_numbers, load_numbers, refusal, rows, try_rows};

const ROWS: usize = 60;

#[tokio::test]
async fn without_a_majority_statements_fail_and_the_cluster_can_still_be_seen() {
    let mut cluster = Cluster::of(3, &[]).await;
    let client = cluster.connect(2).await;
    load_numbers(&client, ROWS).await;
    cluster.kill(&[0, 1]).await;

    for sql in ["select count(*) from numbers", "delete from numbers", "create table t (a int)"] {
        let (code, message) = refusal(&client, sql).await;
        assert!(code == "57P03" && message.contains("majority"), "{sql}: {code} {message}");
    }
    let newcomer = cluster.connect(2).await;
    assert_eq!(try_rows(&newcomer, "select 1").await.unwrap(), [["1"]]);
    let sql = "select count(*), count(rows) from crescando.nodes";
    assert_eq!(try_rows(&newcomer, sql).await.unwrap(), [["3", "1"]]);
    let sql = "set crescando.read_consistency = basic; select count(*) from numbers";
    assert_eq!(try_rows(&newcomer, sql).await.unwrap(), [[ROWS.to_string()]]);

    cluster.start(1).await;
    check_numbers(&client, ROWS).await;
    assert_eq!(refusal(&client, "select * from t").await.0, "42P01");
}

#[tokio::test]
async fn a_commit_that_may_yet_happen_says_so() {
    let mut cluster = Cluster::of(3, &[]).await;
    rows(&cluster.connect(0).await, "create table pairs (attempt int, half int)").await;
    // The leader must take the commit before it notices that it is alone, which a slow test may miss.
    for attempt in 0..5 {
        let leader = cluster.leader().await;
        let (client, others) = (cluster.connect(leader).await, [1, 2].map(|it| (leader + it) % 3));
        let sql = format!("begin; insert into pairs values ({attempt}, 1), ({attempt}, 2)");
        try_rows(&client, &sql).await.unwrap();
        cluster.kill(&others).await;
        let (code, message) = refusal(&client, "commit").await;

        for node in others {
            cluster.start(node).await;
        }
        cluster.settle().await;
        let sql = format!("select half from pairs where attempt = {attempt}");
        let found = rows(&client, &sql).await;
        for node in others {
            assert_eq!(rows(&cluster.connect(node).await, &sql).await, found);
        }
        if code == "40003" {
            return assert!(found.is_empty() || found == [["1"], ["2"]], "{found:?}");
        }
        assert!(code == "57P03" && found.is_empty(), "{code} {message}: {found:?}");
    }
    panic!("no commit was ever in doubt");
}

#[tokio::test]
async fn a_range_with_no_live_copy_fails_just_the_statements_that_need_it() {
    let mut cluster = Cluster::of(3, &["--replication-factor", "1"]).await;
    let client = cluster.connect(0).await;
    load_numbers(&client, ROWS).await;
    let sql = format!("select rows from crescando.nodes where address = '{}'", cluster.address(2));
    let held: usize = rows(&client, &sql).await[0][0].parse().unwrap();
    assert!(0 < held && held < ROWS, "{held}");
    cluster.kill(&[2]).await;
    cluster.await_state(0, 2, Some("suspected")).await;

    for sql in ["select count(*) from numbers", "select * from numbers", "delete from numbers"] {
        let (code, message) = refusal(&client, sql).await;
        assert!(code == "57P03" && message.contains("live copy"), "{sql}: {code} {message}");
    }
    let lookups = (1..=ROWS).map(async |n| {
        let sql = format!("select word from numbers where n = {n}");
        let found = try_rows(&cluster.connect(0).await, &sql).await;
        found.map(|found| assert_eq!(found, [[format!("no. {n}")]])).err()
    });
    let failures = futures::future::join_all(lookups).await;
    let codes: Vec<_> =
        failures.iter().flatten().map(|error| error.code().unwrap().code()).collect();
    assert_eq!(codes, vec!["57P03"; held]);

    let sql = format!("select crescando.remove_node('{}')", cluster.address(2));
    assert_eq!(refusal(&client, &sql).await.0, "55000");
    cluster.start(2).await;
    cluster.settle().await;
    check_numbers(&client, ROWS).await;
}
