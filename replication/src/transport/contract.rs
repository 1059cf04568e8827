//! Tests of what every [`Transport`] promises, and the node that they and other tests use.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, join_all};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::{Handler, Lane, MAX_FRAME_BYTES, MemoryNetwork, Quic, Transport};
use crate::Address;

/// A request that is never answered. The node hears it, and hears [`DROPPED`] when it is cancelled.
pub const HANG: Bytes = Bytes::from_static(b"hang");
pub const DROPPED: Bytes = Bytes::from_static(b"dropped");

/// Answers a request with its parts between commas.
pub struct Splitter(pub mpsc::UnboundedSender<Bytes>);

struct DropNotice(mpsc::UnboundedSender<Bytes>);

impl Drop for DropNotice {
    fn drop(&mut self) {
        let _ = self.0.send(DROPPED);
    }
}

impl Handler for Splitter {
    fn receive(&self, frame: Bytes) {
        let _ = self.0.send(frame);
    }

    fn answer(&self, request: Bytes) -> BoxFuture<'static, Vec<Bytes>> {
        let heard = self.0.clone();
        Box::pin(async move {
            if request == HANG {
                let _ = heard.send(HANG);
                let _notice = DropNotice(heard);
                return std::future::pending().await;
            }
            let parts = request.split(|byte| *byte == b',').filter(|_| !request.is_empty());
            parts.map(|part| request.slice_ref(part)).collect()
        })
    }
}

/// It stops when it is dropped.
pub struct TestNode {
    pub transport: Arc<dyn Transport>,
    pub address: Address,
    pub heard: mpsc::UnboundedReceiver<Bytes>,
    serving: JoinHandle<()>,
}

impl TestNode {
    pub fn start(transport: Arc<dyn Transport>) -> Self {
        let (sender, heard) = mpsc::unbounded_channel();
        let serving = tokio::spawn(transport.serve(Arc::new(Splitter(sender))).unwrap());
        Self { address: transport.address(), transport, heard, serving }
    }

    pub fn send(&self, to: &Self, lane: Lane, frame: impl Into<Bytes>) {
        self.transport.send(&to.address, lane, frame.into());
    }

    pub fn call(
        &self,
        to: &Self,
        lane: Lane,
        request: impl Into<Bytes>,
    ) -> BoxFuture<'static, std::io::Result<Vec<Bytes>>> {
        self.transport.call(&to.address, lane, request.into())
    }

    pub async fn next(&mut self) -> Bytes {
        patiently(self.heard.recv()).await.unwrap()
    }
}

impl Drop for TestNode {
    fn drop(&mut self) {
        self.serving.abort();
    }
}

/// Only so that a test that hangs fails.
pub async fn patiently<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), work).await.expect("the test hangs")
}

/// Two nodes on each kind of network.
fn pairs() -> [[TestNode; 2]; 2] {
    let network = MemoryNetwork::new(0);
    network.set_delay(Duration::ZERO..=Duration::from_millis(5));
    let quic = |_| TestNode::start(Arc::new(Quic::bind("127.0.0.1:0", None, "secret").unwrap()));
    [["a", "b"].map(|address| TestNode::start(network.join(address))), [(); 2].map(quic)]
}

#[tokio::test]
async fn each_lane_keeps_its_order() {
    let frame = |lane: Lane, index: usize| {
        let length = if index % 100 == 7 { 70_000 } else { index % 50 };
        [&[lane as u8][..], &index.to_le_bytes(), &vec![index as u8; length]].concat()
    };
    for [a, mut b] in pairs() {
        for index in 0..400 {
            for lane in Lane::ALL {
                a.send(&b, lane, frame(lane, index));
            }
        }
        let mut counts = [0; Lane::ALL.len()];
        while counts != [400; Lane::ALL.len()] {
            let heard = b.next().await;
            let lane = usize::from(heard[0]);
            assert!(heard == frame(Lane::ALL[lane], counts[lane]));
            counts[lane] += 1;
        }
        a.send(&b, Lane::Cast, "");
        assert_eq!(b.next().await, "");
    }
}

#[tokio::test]
async fn an_answer_keeps_its_pieces() {
    for [a, b] in pairs() {
        let large = "x".repeat(3 << 20);
        for pieces in [&[][..], &["one"], &["", "two", ""], &[&large, "tail"]] {
            let answer = patiently(a.call(&b, Lane::Read, pieces.join(","))).await.unwrap();
            assert!(answer == pieces);
        }
    }
}

#[tokio::test]
async fn thousands_of_calls_each_get_their_own_answer() {
    for [a, b] in pairs() {
        let calls = (0..6000).map(|index| a.call(&b, Lane::Read, index.to_string()));
        for (index, answer) in patiently(join_all(calls)).await.into_iter().enumerate() {
            assert_eq!(answer.unwrap(), [index.to_string()]);
        }
    }
}

#[tokio::test]
async fn a_node_can_call_itself() {
    for [a, _] in pairs() {
        assert_eq!(patiently(a.call(&a, Lane::Log, "me")).await.unwrap(), ["me"]);
    }
}

#[tokio::test]
async fn dropping_a_call_drops_its_answer() {
    for [a, mut b] in pairs() {
        let call = tokio::spawn(a.call(&b, Lane::Read, HANG));
        assert_eq!(b.next().await, HANG);
        call.abort();
        assert_eq!(b.next().await, DROPPED);
    }
}

#[tokio::test]
async fn calls_fail_once_the_peer_has_stopped() {
    for [a, mut b] in pairs() {
        let under_way = tokio::spawn(a.call(&b, Lane::Read, HANG));
        assert_eq!(b.next().await, HANG);
        b.serving.abort();
        assert_eq!(b.next().await, DROPPED);
        patiently(under_way).await.unwrap().unwrap_err();
        patiently(a.call(&b, Lane::Read, "later")).await.unwrap_err();
    }
}

#[tokio::test]
async fn what_is_past_the_limit_is_refused_and_the_lane_goes_on() {
    let huge = Bytes::from(vec![0; MAX_FRAME_BYTES + 1]);
    for [a, mut b] in pairs() {
        let error = a.call(&b, Lane::Log, huge.clone()).await.unwrap_err();
        assert!(error.to_string().contains("exceeds the limit"), "{error}");
        a.send(&b, Lane::Log, huge.clone());
        a.send(&b, Lane::Log, "next");
        assert!(b.next().await == "next");
    }
}
