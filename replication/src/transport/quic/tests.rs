use std::io::ErrorKind;
use std::time::Duration;

use quinn::{Connection, ConnectionError};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;

use super::config::{MAX_CALLS, NAME, STRANGER_WINDOW_BYTES};
use super::handshake::PROTOCOL_VERSION;
use super::*;
use crate::transport::contract::{HANG, Splitter, TestNode, patiently};

const SECRET: &str = "correct horse battery staple";

fn bind(secret: &str) -> Quic {
    Quic::bind("127.0.0.1:0", None, secret).unwrap()
}

fn node(secret: &str) -> TestNode {
    TestNode::start(Arc::new(bind(secret)))
}

/// An endpoint that speaks QUIC as a node does, and leaves the rest to the test.
fn bare_endpoint() -> (Endpoint, Address) {
    let endpoint = config::endpoint(UdpSocket::bind("127.0.0.1:0").unwrap()).unwrap();
    let address = endpoint.local_addr().unwrap().to_string().into();
    (endpoint, address)
}

async fn connect(endpoint: &Endpoint, to: &TestNode) -> Connection {
    endpoint.connect(to.address.parse().unwrap(), NAME).unwrap().await.unwrap()
}

/// A node on a thread of its own, which dies without a word when this is dropped.
struct Mortal {
    address: Address,
    kill: Option<oneshot::Sender<()>>,
    thread: Option<std::thread::JoinHandle<()>>,
}

impl Mortal {
    /// It first sends a frame to each of `greeted`.
    fn start(listen: &str, greeted: Vec<Address>) -> Self {
        let quic = Quic::bind(listen, None, SECRET).unwrap();
        let (address, (kill, killed)) = (quic.address(), oneshot::channel());
        let thread = std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            // The runtime is dropped with all its tasks, so none of them sends a goodbye.
            runtime.unwrap().block_on(async {
                tokio::spawn(quic.serve(Arc::new(Splitter(mpsc::unbounded_channel().0))).unwrap());
                for to in greeted {
                    quic.send(&to, Lane::Heartbeat, "hello".into());
                }
                let _ = killed.await;
            });
        });
        Self { address, kill: Some(kill), thread: Some(thread) }
    }
}

impl Drop for Mortal {
    fn drop(&mut self) {
        self.kill = None;
        self.thread.take().unwrap().join().unwrap();
    }
}

#[test]
fn addresses_are_checked() {
    for good in ["10.0.0.1:7433", "db-1.example:1", "my_node:65535", "[::1]:7433"] {
        Quic::check_address(good).unwrap();
    }
    let long = format!("{}:1", "a".repeat(300));
    let unreachable = ["db:0", "0.0.0.0:7433", "[::]:7433"];
    let malformed = ["", "db", ":1", "db:", "db:65536", "::1:7433", "a b:1", "udp://db:1", &long];
    for bad in unreachable.into_iter().chain(malformed) {
        assert_eq!(Quic::check_address(bad).unwrap_err().kind(), ErrorKind::InvalidInput, "{bad}");
    }
}

#[test]
fn binding_refuses_what_cannot_work() {
    let refusal = |listen, advertise, secret| Quic::bind(listen, advertise, secret).err().unwrap();
    assert!(refusal("127.0.0.1:0", None, "").to_string().contains("secret is empty"));
    assert!(refusal("0.0.0.0:0", None, SECRET).to_string().contains("an address to advertise"));
    assert!(refusal("127.0.0.1:0", Some("db"), SECRET).to_string().contains("a host and a port"));
    let first = bind(SECRET);
    let taken = first.address();
    assert_eq!(refusal(&taken, None, SECRET).kind(), ErrorKind::AddrInUse);
}

#[tokio::test]
async fn a_name_stays_a_name() {
    assert_eq!(&*Quic::bind("127.0.0.1:0", Some("db:1"), SECRET).unwrap().address(), "db:1");
    let named = TestNode::start(Arc::new(Quic::bind("localhost:0", None, SECRET).unwrap()));
    assert!(named.address.starts_with("localhost:") && !named.address.ends_with(":0"));
    assert_eq!(node(SECRET).call(&named, Lane::Read, "found").await.unwrap(), ["found"]);
}

#[tokio::test]
async fn another_secret_is_refused_and_nothing_gets_through() {
    let (member, stranger) = (node(SECRET), node("another"));
    for (from, to) in [(&member, &stranger), (&stranger, &member)] {
        from.send(to, Lane::Cast, "frame");
        let error = from.call(to, Lane::Read, HANG).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied, "{error}");
        assert!(error.to_string().contains(&*to.address), "{error}");
        assert!(to.heard.is_empty());
    }
}

#[tokio::test]
async fn another_version_is_named() {
    let mut newer = bind(SECRET);
    Arc::get_mut(&mut newer.credentials).unwrap().version += 1;
    let (newer, older) = (TestNode::start(Arc::new(newer)), node(SECRET));
    for (from, to) in [(&newer, &older), (&older, &newer)] {
        assert_eq!(from.call(to, Lane::Read, "").await.unwrap_err().kind(), ErrorKind::Unsupported);
    }
}

#[tokio::test]
async fn a_proof_is_good_for_one_side_of_one_session() {
    let ((endpoint, address), dialler, listener) = (bare_endpoint(), node(SECRET), node(SECRET));
    let call = tokio::spawn(dialler.transport.call(&address, Lane::Read, "private".into()));
    let (_first, (mut back, mut greeting)) = loop {
        // A dialler drops its spare attempts.
        let Ok(connection) = endpoint.accept().await.unwrap().await else { continue };
        if let Ok(streams) = connection.accept_bi().await {
            break (connection, streams);
        }
    };
    let greeting = greeting.read_to_end(1000).await.unwrap();
    assert_eq!(greeting[0], PROTOCOL_VERSION);

    back.write_all(&greeting).await.unwrap();
    back.finish().unwrap();
    assert_eq!(call.await.unwrap().unwrap_err().kind(), ErrorKind::PermissionDenied);

    for greeting in [&greeting[..], &[PROTOCOL_VERSION]] {
        let second = connect(&endpoint, &listener).await;
        let (mut send, mut receive) = second.open_bi().await.unwrap();
        send.write_all(greeting).await.unwrap();
        send.finish().unwrap();
        assert!(receive.read(&mut [0]).await.is_err(), "the listener gave a proof away");
        let ConnectionError::ApplicationClosed(close) = second.closed().await else { panic!() };
        assert_eq!(close.error_code, Goodbye::OtherSecret.code());
    }
}

#[tokio::test]
async fn a_stranger_gets_one_small_stream_and_little_time() {
    let ((endpoint, _), listener) = (bare_endpoint(), node(SECRET));
    let connection = connect(&endpoint, &listener).await;
    let (mut send, _receive) = connection.open_bi().await.unwrap();
    let (lane, call) =
        patiently(async { tokio::join!(connection.open_uni(), connection.open_bi()) }).await;
    assert!(lane.is_err() && call.is_err());
    send.write_all(b"late").await.unwrap_err();

    let connection = connect(&endpoint, &listener).await;
    let (mut send, _receive) = connection.open_bi().await.unwrap();
    assert_eq!(send.write(&[0; 100_000]).await.unwrap(), STRANGER_WINDOW_BYTES as usize);
    patiently(send.write_all(&[0; 100_000])).await.unwrap_err();
}

#[tokio::test]
async fn an_answer_that_is_cut_short_is_an_error() {
    let ((endpoint, address), caller) = (bare_endpoint(), node(SECRET));
    let credentials = Credentials::new(address.clone(), SECRET);
    let call = tokio::spawn(caller.transport.call(&address, Lane::Read, "a,b".into()));
    let connection = loop {
        let Ok(connection) = endpoint.accept().await.unwrap().await else { continue };
        if credentials.shake_hands(&connection).await.is_ok() {
            break connection;
        }
    };
    let (mut send, _request) = connection.accept_bi().await.unwrap();
    stream::write(&mut send, [2u64.to_le_bytes().to_vec().into(), "a".into()]).await.unwrap();
    drop(send);
    assert_eq!(call.await.unwrap().unwrap_err().kind(), ErrorKind::UnexpectedEof);
}

#[tokio::test]
async fn the_log_overtakes_a_migration() {
    let (a, mut b) = (node(SECRET), node(SECRET));
    let piece = Bytes::from(vec![0; 1 << 20]);
    for _ in 0..64 {
        a.send(&b, Lane::Migration, piece.clone());
    }
    b.next().await;
    a.send(&b, Lane::Log, "entry");
    let mut pieces = 1;
    while b.next().await != "entry" {
        pieces += 1;
    }
    // Only what was within the stream's window can have been ahead.
    assert!(pieces <= 4, "{pieces} pieces came first");
}

#[tokio::test]
async fn reads_that_hang_leave_streams_for_votes() {
    let (a, mut b) = (node(SECRET), node(SECRET));
    for _ in 0..12 * MAX_CALLS {
        tokio::spawn(a.call(&b, Lane::Read, HANG));
    }
    for _ in 0..MAX_CALLS {
        assert_eq!(b.next().await, HANG);
    }
    assert_eq!(patiently(a.call(&b, Lane::Heartbeat, "vote")).await.unwrap(), ["vote"]);
    assert!(b.heard.is_empty());
}

#[tokio::test]
async fn a_call_outlasts_the_idle_timeout_but_not_its_peer() {
    let (a, b) = (node(SECRET), Mortal::start("127.0.0.1:0", vec![]));
    let call = tokio::spawn(a.transport.call(&b.address, Lane::Read, HANG));
    sleep(config::IDLE_TIMEOUT + Duration::from_secs(1)).await;
    assert!(!call.is_finished());
    drop(b);
    let error = patiently(call).await.unwrap().unwrap_err();
    assert!(error.to_string().contains("connection lost"), "{error}");
}

/// Connects to a peer, kills it, and returns the connection that is left behind.
async fn outlive_a_peer() -> (TestNode, Address, Connection) {
    let (quic, peer) = (Arc::new(bind(SECRET)), Mortal::start("127.0.0.1:0", vec![]));
    let survivor = TestNode::start(quic.clone());
    quic.call(&peer.address, Lane::Read, "before".into()).await.unwrap();
    let connection = quic.link(&peer.address).unwrap().connection().await.unwrap().clone();
    (survivor, peer.address.clone(), connection)
}

#[tokio::test]
async fn a_restarted_peer_resets_its_old_connection() {
    let (survivor, address, old) = outlive_a_peer().await;
    let _peer = Mortal::start(&address, vec![]);
    survivor.transport.send(&address, Lane::Heartbeat, "lost".into());
    assert_eq!(old.closed().await, ConnectionError::Reset);
    tokio::task::yield_now().await;
    assert_eq!(survivor.transport.call(&address, Lane::Read, "new".into()).await.unwrap(), ["new"]);
}

#[tokio::test]
async fn once_a_restarted_peer_is_heard_the_next_call_reaches_it() {
    let (mut survivor, address, old) = outlive_a_peer().await;
    let _peer = Mortal::start(&address, vec![survivor.address.clone()]);
    assert_eq!(survivor.next().await, "hello");
    assert!(old.close_reason().is_some());
    assert_eq!(survivor.transport.call(&address, Lane::Read, "new".into()).await.unwrap(), ["new"]);
}
