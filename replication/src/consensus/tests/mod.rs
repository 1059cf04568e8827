//! Routers on real directories, and on simulated disks by a paused clock.

mod cluster;
mod stores;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep};

use self::cluster::{Cluster, Disk, until};
use super::types::LogId;
use super::*;

const ROUTERS: [usize; 3] = [0, 1, 2];

fn others(node: usize) -> [usize; 2] {
    [(node + 1) % 3, (node + 2) % 3]
}

fn purged(cluster: &Cluster, node: usize) -> Option<LogId> {
    cluster.run(node).consensus.0.raft.metrics().borrow_watched().purged
}

#[tokio::test]
async fn routers_that_restart_one_by_one_or_all_at_once_lose_nothing() {
    let mut cluster = Cluster::on_directories(3).await;
    for node in ROUTERS {
        cluster.kill(node).await;
        cluster.commit_up_to(100 * (node as u64 + 1)).await;
        cluster.start(node).await;
    }
    cluster.expect(&ROUTERS, 300).await;
    cluster.compact(1, &cluster.state(1)).await.unwrap();
    cluster.commit_up_to(400).await;
    for node in ROUTERS {
        cluster.kill(node).await;
    }
    for node in ROUTERS {
        cluster.start(node).await;
    }
    cluster.expect(&ROUTERS, 400).await;
    assert_eq!(ROUTERS.map(|node| cluster.state(node).snapshots), [0, 1, 0]);
}

#[tokio::test]
async fn a_router_behind_the_log_gets_a_snapshot_and_keeps_it() {
    let mut cluster = Cluster::on_directories(3).await;
    cluster.commit_up_to(10).await;
    cluster.expect(&ROUTERS, 10).await;
    cluster.kill(2).await;
    cluster.commit_up_to(5000).await;
    cluster.expect(&[0, 1], 5000).await;
    let old = cluster.state(0);
    cluster.commit_up_to(5100).await;
    cluster.expect(&[0, 1], 5100).await;
    for node in [0, 1] {
        cluster.compact(node, &old).await.unwrap();
        until(|| (purged(&cluster, node) == old.progress.last()).then_some(())).await;
    }
    for _ in 0..2 {
        cluster.start(2).await;
        cluster.expect(&ROUTERS, 5100).await;
        assert_eq!(cluster.state(2).snapshots, 1);
        cluster.kill(2).await;
    }
}

#[tokio::test]
async fn what_a_cut_off_leader_has_logged_alone_is_taken_off_its_disk() {
    let mut cluster = Cluster::on_directories(3).await;
    cluster.commit_up_to(10).await;
    let old = cluster.leader().await;
    cluster.isolate(old);
    // Several segments of it.
    cluster.propose(old, 1000..1100, 20_000);
    until(|| cluster.term_led(old).is_none().then_some(())).await;
    cluster.commit_up_to(20).await;
    cluster.heal();
    for _ in 0..2 {
        cluster.expect(&ROUTERS, 20).await;
        cluster.kill(old).await;
        cluster.start(old).await;
    }
}

#[tokio::test]
async fn an_entry_larger_than_any_append_reaches_a_follower_from_the_files() {
    let mut cluster = Cluster::on_directories(3).await;
    let leader = cluster.leader().await;
    cluster.kill(others(leader)[0]).await;
    cluster.propose(leader, 0..2, 9 << 20);
    cluster.expect(&[leader], 2).await;
    cluster.start(others(leader)[0]).await;
    cluster.expect(&ROUTERS, 2).await;
}

#[tokio::test(start_paused = true)]
async fn a_new_leader_is_there_soon_after_a_kill() {
    let mut times = Vec::new();
    for seed in 0..40 {
        let mut cluster = Cluster::simulated(seed, 3).await;
        cluster.commit_up_to(10).await;
        sleep(Duration::from_millis(seed * 7)).await;
        cluster.kill(0).await;
        let start = Instant::now();
        cluster.commit_up_to(20).await;
        times.push(start.elapsed().as_millis());
    }
    times.sort();
    assert!(times[20] < 1100 && times[39] < 2000, "{times:?}");
}

#[tokio::test(start_paused = true)]
async fn slow_appends_and_a_follower_that_returns_cause_no_election() {
    let cluster = Cluster::simulated(1, 3).await;
    let term = cluster.term_led(0);
    cluster.wires.lock().log_delay = Duration::from_secs(5);
    cluster.commit_up_to(10).await;
    cluster.wires.lock().log_delay = Duration::ZERO;
    cluster.isolate(2);
    sleep(Duration::from_secs(10)).await;
    cluster.heal();
    cluster.commit_up_to(20).await;
    cluster.expect(&ROUTERS, 20).await;
    assert_eq!(cluster.term_led(0), term);
}

#[tokio::test(start_paused = true)]
async fn a_leader_whose_followers_answer_late_still_leads_confirms_and_commits() {
    let cluster = Cluster::simulated(10, 3).await;
    let term = cluster.term_led(0);
    cluster.wires.lock().reply_delay = Duration::from_millis(280);
    for number in 0..3 {
        sleep(Duration::from_secs(3)).await;
        assert_eq!(cluster.term_led(0), term);
        assert!(cluster.run(0).consensus.confirm().await.is_some());
        cluster.propose(0, number..number + 1, 10);
        cluster.expect(&ROUTERS, number + 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn routers_that_run_only_now_and_then_keep_their_leader() {
    let cluster = Cluster::simulated(11, 3).await;
    let term = cluster.term_led(0);
    for _ in 0..30 {
        tokio::time::advance(Duration::from_millis(600)).await;
        sleep(Duration::from_millis(20)).await;
        assert_eq!(cluster.term_led(0), term);
    }
}

#[tokio::test(start_paused = true)]
async fn slow_disks_hold_up_writes_but_neither_reads_nor_the_leader() {
    let cluster = Cluster::simulated(8, 3).await;
    let (term, start) = (cluster.term_led(0), Instant::now());
    for disk in &cluster.disks {
        let Disk::Simulated(disk) = disk else { unreachable!() };
        disk.stall(Duration::from_secs(10));
    }
    cluster.propose(0, 0..10, 10);
    while start.elapsed() < Duration::from_secs(9) {
        assert!(cluster.run(0).consensus.confirm().await.is_some());
        assert_eq!(cluster.state(0).numbers, []);
        sleep(Duration::from_millis(300)).await;
    }
    cluster.expect(&ROUTERS, 10).await;
    assert_eq!(cluster.term_led(0), term);
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_is_unheard_for_a_moment_loses_and_reorders_nothing() {
    let cluster = Cluster::simulated(2, 3).await;
    let term = cluster.term_led(0);
    others(0).into_iter().for_each(|other| cluster.cut(other, 0));
    for number in 0..150 {
        cluster.propose(0, number..number + 1, 10);
        sleep(Duration::from_millis(9)).await;
        if number == 100 {
            cluster.heal();
        }
    }
    cluster.expect(&ROUTERS, 150).await;
    assert_eq!(cluster.term_led(0), term);
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_hears_nobody_confirms_nothing_and_makes_way() {
    let cluster = Cluster::simulated(3, 3).await;
    cluster.commit_up_to(10).await;
    let position = cluster.state(0).progress.position();
    assert_eq!(cluster.run(0).consensus.confirm().await, Some(position));
    assert_eq!(cluster.run(1).consensus.confirm().await, None);
    others(0).into_iter().for_each(|other| cluster.cut(other, 0));
    assert_eq!(cluster.run(0).consensus.confirm().await, None);
    cluster.commit_up_to(20).await;
    assert_eq!(cluster.term_led(0), None);
    cluster.heal();
    cluster.expect(&ROUTERS, 20).await;
}

#[tokio::test(start_paused = true)]
async fn a_router_that_applies_nothing_still_commits_confirms_and_compacts() {
    let cluster = Cluster::simulated(4, 3).await;
    let early = cluster.state(0);
    *cluster.run(0).is_stalled.lock() = true;
    // More commits than any of openraft's queues holds.
    for number in 0..1500 {
        cluster.propose(0, number..number + 1, 10);
        cluster.expect(&[1], number + 1).await;
    }
    let position = cluster.state(1).progress.position();
    assert_eq!(cluster.run(0).consensus.confirm().await, Some(position));
    cluster.compact(0, &early).await.unwrap();
    assert_eq!(purged(&cluster, 0), early.progress.last());
    *cluster.run(0).is_stalled.lock() = false;
    cluster.expect(&ROUTERS, 1500).await;
}

#[tokio::test(start_paused = true)]
async fn routers_are_replaced_down_to_one_and_taken_back() {
    let mut cluster = Cluster::simulated(5, 5).await;
    for (step, routers) in [&[0, 1, 3][..], &[2, 3, 4], &[1], &[0, 1, 2]].into_iter().enumerate() {
        cluster.set_routers(routers).await;
        let has_left = |node| routers.contains(&node) || cluster.term_led(node).is_none();
        until(|| (0..5).all(has_left).then_some(())).await;
        let end = 10 * (step as u64 + 1);
        cluster.commit_up_to(end).await;
        cluster.expect(routers, end).await;
        let leader = cluster.leader().await;
        assert_eq!(cluster.state(leader).routers, cluster.named(routers));
        cluster.compact(leader, &cluster.state(leader)).await.unwrap();
    }

    cluster.kill(4).await;
    let consensus = &cluster.run(cluster.leader().await).consensus;
    let error = consensus.set_routers(cluster.named(&[0, 1, 4])).await.unwrap_err();
    assert_eq!(error.to_string(), "a new router does not answer");
    let raft = &consensus.0.raft;
    assert_eq!((raft.voter_ids().collect(), raft.learner_ids().count()), (vec![0, 1, 2], 0));
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_has_removed_itself_changes_nothing_more() {
    let cluster = Cluster::simulated(9, 4).await;
    let consensus = &cluster.run(0).consensus;
    consensus.set_routers(cluster.named(&[1, 2, 3])).await.unwrap();
    let error = consensus.set_routers(cluster.named(&ROUTERS)).await.unwrap_err();
    assert_eq!(error.to_string(), "this node does not lead");
    cluster.commit_up_to(10).await;
    cluster.expect(&[1, 2, 3], 10).await;
}

#[tokio::test(start_paused = true)]
async fn a_leader_hands_over_sooner_than_an_election_would_come() {
    let cluster = Cluster::simulated(6, 4).await;
    cluster.run(0).consensus.hand_over(cluster.ids[3]).await;
    assert_eq!(cluster.leader().await, 0);
    let start = Instant::now();
    cluster.run(0).consensus.hand_over(cluster.ids[2]).await;
    assert_eq!(cluster.leader().await, 2);
    assert!(start.elapsed() < Duration::from_millis(500));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_malformed_or_for_another_node_is_refused() {
    let cluster = Cluster::simulated(7, 4).await;
    let (_, _, for_a_router) = cluster.wires.lock().trace[0].clone();
    for request in [for_a_router, Bytes::new(), Bytes::from_static(&[3, 200, 1])] {
        let reply = cluster.run(3).consensus.answer(request).await;
        assert!(postcard::from_bytes::<Result<(), String>>(&reply).unwrap().is_err());
    }
    assert!(!cluster.run(3).consensus.0.raft.is_initialized().await.unwrap());
}

/// Random faults and changes under a stream of proposals. Returns every request, with its time.
fn random_run(seed: u64) -> Vec<(Duration, NodeId, Bytes)> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        let (start, mut rng) = (Instant::now(), SmallRng::seed_from_u64(seed));
        let mut cluster = Cluster::simulated(seed, 4).await;
        let (mut history, mut leaders, mut changes) = (Vec::new(), BTreeMap::new(), JoinSet::new());
        for step in 0..60 {
            let (node, other) = (rng.random_range(0..4), rng.random_range(0..4));
            match rng.random_range(0..10) {
                _ if !cluster.is_up(node) => cluster.start(node).await,
                0 => cluster.kill(node).await,
                1 => cluster.cut(node, other),
                2 => cluster.isolate(node),
                3 | 4 => cluster.heal(),
                5 | 6 => cluster.compact(node, &cluster.state(node)).await.unwrap(),
                _ => {}
            }
            for node in (0..4).filter(|&node| cluster.is_up(node)) {
                let numbers = cluster.state(node).numbers;
                assert!(numbers.iter().zip(&history).all(|(a, b)| a == b), "seed {seed}");
                history.extend(numbers.into_iter().skip(history.len()));
                let Some(term) = cluster.term_led(node) else { continue };
                assert_eq!(*leaders.entry(term).or_insert(node), node, "seed {seed}");
                cluster.propose(node, (0..3).map(|n| step * 100 + node as u64 * 10 + n), 10);
                if rng.random_bool(0.15) {
                    let routers = cluster.named(&[1, 2, 3].map(|next| (other + next) % 4));
                    let consensus = cluster.run(node).consensus.clone();
                    changes.spawn(async move { consensus.set_routers(routers).await });
                }
            }
            sleep(Duration::from_millis([1, 5, 50, 700][rng.random_range(0..4)])).await;
        }
        changes.shutdown().await;
        cluster.heal();
        for node in 0..4 {
            if !cluster.is_up(node) {
                cluster.start(node).await;
            }
        }
        cluster.set_routers(&ROUTERS).await;
        for node in ROUTERS {
            let state = &cluster.run(node).state;
            until(|| state.lock().numbers.starts_with(&history).then_some(())).await;
        }
        let trace = std::mem::take(&mut cluster.wires.lock().trace);
        trace.into_iter().map(|(time, to, request)| (time - start, to, request)).collect()
    })
}

#[test]
fn routers_agree_under_random_faults_and_a_seed_decides_the_run() {
    let seeds = std::env::var("CONSENSUS_SEEDS").map_or(10, |seeds| seeds.parse().unwrap());
    for seed in (0..seeds).inspect(|seed| eprintln!("seed {seed}")) {
        assert!(random_run(seed) == random_run(seed), "seed {seed} has two runs");
    }
}

#[tokio::test]
#[ignore = "takes gigabytes of memory"]
async fn the_largest_entry_causes_no_election() {
    let cluster = Cluster::on_directories(3).await;
    let leader = cluster.leader().await;
    let term = cluster.term_led(leader);
    cluster.propose(leader, 0..1, crate::MAX_MESSAGE_BYTES);
    cluster.propose(leader, 1..2, 10);
    cluster.expect(&ROUTERS, 2).await;
    assert_eq!(cluster.term_led(leader), term);
}
