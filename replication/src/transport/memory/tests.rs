use std::time::Duration;

use tokio::time::sleep;

use super::*;
use crate::transport::contract::{DROPPED, HANG, TestNode};

const LONG: Duration = Duration::from_secs(10);

fn pair(seed: u64) -> (MemoryNetwork, TestNode, TestNode) {
    let network = MemoryNetwork::new(seed);
    network.set_delay(Duration::from_millis(1)..=Duration::from_millis(50));
    let [a, b] = ["a", "b"].map(|address| TestNode::start(network.join(address)));
    (network, a, b)
}

/// The numbers that arrive over a lossy network.
async fn lossy_run(seed: u64) -> Vec<u8> {
    let (network, a, mut b) = pair(seed);
    network.set_loss(0.1);
    for number in 0..200 {
        a.send(&b, Lane::Cast, vec![number]);
    }
    sleep(LONG).await;
    std::iter::from_fn(|| b.heard.try_recv().ok()).map(|frame| frame[0]).collect()
}

#[tokio::test(start_paused = true)]
async fn a_seed_fixes_what_is_lost_and_overtaken() {
    let run = lossy_run(1).await;
    assert_eq!(run, lossy_run(1).await);
    assert_ne!(run, lossy_run(2).await);
    assert!((150..200).contains(&run.len()) && !run.is_sorted(), "{run:?}");
    assert_eq!(BTreeSet::from_iter(&run).len(), run.len());
}

#[tokio::test(start_paused = true)]
async fn a_cut_stops_frames_one_way_and_calls_both_ways() {
    let (network, mut a, mut b) = pair(0);
    a.send(&b, Lane::Cast, "under way");
    network.cut("a", "b");
    a.send(&b, Lane::Cast, "lost");
    b.send(&a, Lane::Cast, "back");
    assert_eq!(a.next().await, "back");
    a.call(&b, Lane::Read, "there").await.unwrap_err();
    b.call(&a, Lane::Read, "back").await.unwrap_err();

    network.mend("a", "b");
    a.send(&b, Lane::Cast, "mended");
    assert_eq!(b.next().await, "mended");
}

#[tokio::test(start_paused = true)]
async fn a_call_waits_for_as_long_as_its_link_is_whole() {
    let (network, a, mut b) = pair(0);
    let call = tokio::spawn(a.call(&b, Lane::Read, HANG));
    sleep(LONG).await;
    assert!(!call.is_finished());
    network.isolate("b");
    call.await.unwrap().unwrap_err();
    assert_eq!([b.next().await, b.next().await], [HANG, DROPPED]);

    network.heal();
    assert_eq!(a.call(&b, Lane::Read, "healed").await.unwrap(), ["healed"]);
}

#[tokio::test(start_paused = true)]
async fn a_later_node_takes_over_the_address() {
    let (network, mut a, mut old) = pair(0);
    a.send(&old, Lane::Cast, "under way");
    let mut new = TestNode::start(network.join("b"));
    old.send(&a, Lane::Cast, "from the old");
    new.send(&a, Lane::Cast, "from the new");
    a.send(&new, Lane::Cast, "to the new");
    assert_eq!([a.next().await, new.next().await], ["from the new", "to the new"]);
    old.call(&a, Lane::Read, "anyone").await.unwrap_err();
    sleep(LONG).await;
    assert!([&mut a, &mut old, &mut new].iter().all(|node| node.heard.is_empty()));
}

#[tokio::test(start_paused = true)]
async fn traffic_is_counted_by_path() {
    let (network, a, b) = pair(0);
    a.send(&b, Lane::Cast, "12345");
    a.send(&b, Lane::Cast, "67");
    a.call(&b, Lane::Read, "1,2").await.unwrap();
    let expected =
        [("a", "b", Lane::Cast, 2, 7), ("a", "b", Lane::Read, 1, 3), ("b", "a", Lane::Read, 1, 2)]
            .map(|(from, to, lane, frames, bytes)| {
                ((from.into(), to.into(), lane), Traffic { frames, bytes })
            });
    assert_eq!(network.take_traffic(), expected.into());
    assert!(network.take_traffic().is_empty());
}
