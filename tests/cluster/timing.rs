//! Measurements of failover. They depend on the machine, so they print and do not judge:
//!
//! ```sh
//! cargo test --release --test cluster -- --ignored --nocapture --test-threads 1
//! ```

use std::time::{Duration, Instant};

use crate::bank::Bank;
use crate::cluster::Cluster;
use crate::sql::{eventually, try_rows};

const KILLS: usize = 5;
const LOAD_TIME: Duration = Duration::from_secs(30);
const HEAVY_QUERY: &str = "select count(distinct md5(n::text)) from generate_series(1, 200000) n";

#[tokio::test]
#[ignore = "a measurement"]
async fn time_until_service_resumes() {
    let mut cluster = Cluster::of(5, &[]).await;
    let mut bank = Bank::open(&cluster).await;
    for kills_leader in [true, false] {
        let mut times = Vec::new();
        for round in 0..KILLS {
            let leader = cluster.leader().await;
            let victim = if kills_leader { leader } else { (leader + 1 + round % 4) % 5 };
            let killed = Instant::now();
            cluster.kill(&[victim]).await;
            times.push(bank.time_to_resume(killed).await.as_millis());
            cluster.start(victim).await;
            cluster.settle().await;
            bank.go_on().await;
        }
        let victim = if kills_leader { "the leader" } else { "another node" };
        println!("milliseconds from killing {victim} until every client has committed: {times:?}");
    }
    bank.close(&cluster).await;
}

#[tokio::test]
#[ignore = "a measurement"]
async fn elections_under_full_load() {
    let mut cluster = Cluster::empty();
    for node in 0..3 {
        cluster.define((node > 0).then_some(0), &[]);
        let mut command = cluster.command(node);
        command.env("RUST_LOG", "warn,crescando_replication=info");
        cluster.run(node, command).await.unwrap();
    }
    cluster.settle().await;
    let bank = Bank::open(&cluster).await;
    let before = elections(&cluster);

    // Each node by itself is given enough to keep all cores busy twice over.
    let cores = std::thread::available_parallelism().unwrap().get();
    let (end, mut queries) = (Instant::now() + LOAD_TIME, tokio::task::JoinSet::new());
    for node in (0..3).cycle().take(3 * 2 * cores) {
        let client = cluster.connect(node).await;
        queries.spawn(async move {
            while Instant::now() < end {
                assert_eq!(try_rows(&client, HEAVY_QUERY).await.unwrap(), [["200000"]]);
            }
        });
    }
    queries.join_all().await;
    let after = elections(&cluster);
    println!("{} elections in {LOAD_TIME:?} of full load", after - before);
    bank.close(&cluster).await;

    // A count that missed this election would miss any.
    cluster.kill(&[cluster.leader().await]).await;
    eventually(async || (elections(&cluster) > after).then_some(())).await;
}

fn elections(cluster: &Cluster) -> usize {
    (0..3).map(|node| cluster.output(node).matches("now leads").count()).sum()
}
