//! Cancel requests and shutdown.

use std::net::SocketAddr;
use std::thread;

use crate::client::Client;
use crate::server::Server;

const CANCEL_REQUEST: u32 = 80877102;
const CANCELED: &str = "ERROR 57014 canceling statement due to user request";
const TERMINATED: &str = "FATAL 57P01 terminating connection due to administrator command";

/// Returns once the server has acted on the request.
fn cancel(address: SocketAddr, key: &[u8]) {
    assert_eq!(Client::open(address).packet(CANCEL_REQUEST, key).byte(), None);
}

/// Runs `work` on a client while canceling its statements again and again.
fn under_cancels<T: Send>(
    server: &Server,
    client: &mut Client,
    work: impl FnOnce(&mut Client) -> T + Send,
) -> T {
    let key = client.key.clone();
    thread::scope(|scope| {
        let worker = scope.spawn(|| work(client));
        while !worker.is_finished() {
            cancel(server.address, &key);
        }
        worker.join().unwrap()
    })
}

fn with_numbers(server: &Server) -> Client {
    let mut client = server.connect();
    client.run("CREATE TABLE t (a integer)");
    client.copy_in(
        "COPY t FROM STDIN",
        (0..1000).map(|number| format!("{number}\n")).collect::<String>(),
    );
    client
}

#[test]
fn cancels_a_read_that_has_no_row_yet() {
    let server = Server::or_postgres();
    let mut client = with_numbers(&server);
    let endless = "SELECT count(*) FROM t w, t x, t y, t z WHERE w.a + x.a + y.a + z.a < 0";
    let answers = under_cancels(&server, &mut client, |client| client.query(endless));
    assert_eq!(answers[answers.len() - 2..], [CANCELED, "Ready"]);
    assert_eq!(client.rows("SELECT 1"), ["1"]);
}

#[test]
fn cancels_a_read_while_it_streams() {
    let server = Server::or_postgres();
    let mut client = with_numbers(&server);
    assert!(client.send_query("SELECT * FROM t x, t y, t z").answer().starts_with("Fields"));
    assert!(client.answer().starts_with("Row"));
    cancel(server.address, &client.key);
    assert_eq!(
        std::iter::repeat_with(|| client.answer())
            .find(|answer| !answer.starts_with("Row"))
            .unwrap(),
        CANCELED
    );
}

#[test]
fn cancels_a_copy_only_with_the_right_key_and_only_while_it_runs() {
    let server = Server::or_postgres();
    let mut client = with_numbers(&server);
    let mut wrong_key = client.key.clone();
    wrong_key[7] ^= 1;

    cancel(server.address, &client.key);
    assert_eq!(client.send_query("COPY t FROM STDIN").answer(), "CopyIn 1");
    cancel(server.address, &wrong_key);
    assert_eq!(client.message(b'd', b"1\n").message(b'c', b"").answers(), ["COPY 1", "Ready"]);

    assert_eq!(client.send_query("COPY t FROM STDIN").answer(), "CopyIn 1");
    cancel(server.address, &client.key);
    assert!(client.message(b'd', b"1\n").message(b'c', b"").answers()[0].starts_with(CANCELED));
    assert_eq!(client.rows("SELECT count(*) FROM t"), ["1001"]);
}

#[test]
fn a_write_took_effect_exactly_if_it_was_acknowledged() {
    let server = Server::start();
    let mut client = server.connect();
    client.run("CREATE TABLE t (a integer)");
    // The first two are one message of the log, and the last is three.
    let writes = [
        "INSERT INTO t VALUES (1), (2)",
        "INSERT INTO t VALUES (1), (2) RETURNING a",
        "INSERT INTO t VALUES (1); INSERT INTO t VALUES (2) RETURNING a",
    ];
    let acknowledged = under_cancels(&server, &mut client, |client| {
        let answers = writes.iter().cycle().take(300).map(|sql| client.query(sql));
        answers.filter(|answers| !answers.iter().any(|answer| answer == CANCELED)).count()
    });
    assert_eq!(client.rows("SELECT count(*) FROM t"), [(2 * acknowledged).to_string()]);
}

#[test]
fn a_client_that_has_stopped_reading_can_be_terminated() {
    let server = Server::start();
    let (mut stalled, mut other) = (with_numbers(&server), server.connect());
    let process = stalled.rows("SELECT pg_backend_pid()").remove(0);
    stalled.run("BEGIN; DELETE FROM t");
    // One value, larger than the sockets' buffers. Once its first byte is here, the server is sending it.
    assert!(stalled.send_query("SELECT repeat('x', 50000000)").byte().is_some());
    other.run(&format!("SELECT pg_terminate_backend({process})"));
    assert_eq!(other.query("DELETE FROM t"), ["DELETE 1000", "Ready"]);
}

#[test]
fn shutdown_tells_every_client() {
    let mut server = Server::start();
    let mut silent = Client::open(server.address);
    let (mut idle, mut copying) = (server.connect(), with_numbers(&server));
    assert_eq!(copying.send_query("COPY t FROM STDIN").answer(), "CopyIn 1");
    let (mut holding, mut waiting) = (server.connect(), server.connect());
    holding.run("BEGIN; DELETE FROM t");
    waiting.run("BEGIN");
    waiting.send_query("DELETE FROM t");
    server.shut_down();
    // It may have got the rows as their holder was rolled back.
    assert!(std::iter::repeat_with(|| waiting.answer()).take(3).any(|answer| answer == TERMINATED));
    for client in [&mut silent, &mut idle, &mut copying, &mut holding] {
        assert_eq!(client.answers(), [TERMINATED, "Closed"]);
    }
}
