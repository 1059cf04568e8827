//! Messages that no sound client sends.

use crescando_pgserver::{MAX_COPY_LINE_BYTES, MAX_MESSAGE_BYTES};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::client::{BINARY, TEXT};
use crate::server::Server;

#[test]
fn text_that_is_not_utf8_is_never_stored() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    client.run("CREATE TABLE t (a text)");
    let invalid =
        |bytes| format!("ERROR 22021 invalid byte sequence for encoding \"UTF8\": {bytes}");

    assert_eq!(
        client.message(b'Q', b"INSERT INTO t VALUES ('caf\xe9 ')\0").answers(),
        [&invalid("0xe9 0x20 0x27"), "Ready"]
    );
    client.message(b'P', b"\0INSERT INTO t VALUES ('\xff')\0\0\0").bind("", "", &[]).execute("", 0);
    assert_eq!(client.sync(), [&invalid("0xff"), "Ready"]);

    client.parse("s", "INSERT INTO t VALUES ($1)", &[]).sync();
    for format in [TEXT, BINARY] {
        for (value, shown) in [(&b"a\xc3"[..], "0xc3"), (b"a\0b", "0x00")] {
            let answers =
                client.bind_formats("", "s", &[format], &[Some(value)], &[]).execute("", 0).sync();
            assert_eq!(
                answers,
                [&format!("{} [unnamed portal parameter $1]", invalid(shown)), "Ready"]
            );
        }
    }
    assert_eq!(client.rows("SELECT count(*) FROM t"), ["0"]);
}

#[test]
fn a_message_with_a_broken_layout_fails_alone() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    client.run("CREATE TABLE t (a integer); INSERT INTO t VALUES (1)");
    // Read only up to its zero byte, this would delete every row.
    assert_eq!(
        client.message(b'Q', b"DELETE FROM t\0 WHERE a = 2\0").answers(),
        ["ERROR 08P01 invalid message format", "Ready"]
    );
    assert_eq!(
        client.message(b'Q', b"DELETE FROM t").answers(),
        ["ERROR 08P01 invalid string in message", "Ready"]
    );

    client.parse("", "INSERT INTO t VALUES ($1)", &[]).sync();
    for length in [-2_i32, 100] {
        let body = [&b"\0\0\0\0\0\x01"[..], &length.to_be_bytes(), b"\0\0"].concat();
        let answers = client.message(b'B', &body).execute("", 0).sync();
        assert!(
            answers[0].starts_with("ERROR 08P01 insufficient data left in message"),
            "{answers:?}"
        );
    }
    assert_eq!(client.rows("SELECT a FROM t"), ["1"]);
}

#[test]
fn a_stream_that_cannot_be_followed_is_closed() {
    let server = Server::start();
    assert_eq!(
        server.connect().message(b'?', b"").answers(),
        ["FATAL 08P01 invalid frontend message type 63", "Closed"]
    );
    for length in [3_i32, -1] {
        let header = [&b"Q"[..], &length.to_be_bytes()].concat();
        assert_eq!(
            server.connect().bytes(&header).answers(),
            ["FATAL 08P01 invalid message length", "Closed"]
        );
    }
}

#[test]
fn a_message_may_arrive_a_byte_at_a_time() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    for byte in b"Q\0\0\0\x0dSELECT 1\0" {
        client.bytes(&[*byte]);
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    assert_eq!(client.answers(), ["Fields ?column?:23", "Row 1", "SELECT 1", "Ready"]);
}

#[test]
fn an_oversized_message_is_refused_before_its_body_arrives() {
    let server = Server::start();
    let mut client = server.connect();
    let body_bytes = MAX_MESSAGE_BYTES + 1;
    client.bytes(b"Q").bytes(&(body_bytes as u32 + 4).to_be_bytes());
    assert_eq!(
        client.answers(),
        ["ERROR 54000 message of 67108865 bytes exceeds the limit of 67108864 bytes", "Ready"]
    );
    assert_eq!(client.bytes(&vec![b'Q'; body_bytes]).rows("SELECT 1"), ["1"]);
}

#[test]
fn an_unclosed_quote_runs_into_the_line_limit() {
    let server = Server::start();
    let mut client = server.connect();
    client.run("CREATE TABLE t (a text)");
    let data = [&b"a\n\""[..], &vec![b'x'; MAX_COPY_LINE_BYTES]].concat();
    assert_eq!(
        client.copy_in("COPY t FROM STDIN (FORMAT csv)", data),
        "ERROR 54000 COPY line exceeds the limit of 67108864 bytes [COPY t, line 2]"
    );
    assert_eq!(client.rows("SELECT count(*) FROM t"), ["0"]);
}

#[test]
fn random_bodies_get_an_answer_and_never_an_internal_error() {
    let server = Server::start();
    let mut client = server.connect();
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..2000 {
        let tag = b"PBDECHdcf"[random.random_range(0..9)];
        let body: Vec<u8> = (0..random.random_range(0..14))
            .map(|_| b"\0\0\0\0\0\x01\xffSP"[random.random_range(0..9)])
            .collect();
        let answers = client.parse("", "SELECT $1::integer", &[]).message(tag, &body).sync();
        assert_eq!(answers.last().unwrap(), "Ready", "{tag} {body:?}");
        assert!(
            !answers.iter().any(|answer| answer.contains("XX000")),
            "{tag} {body:?}: {answers:?}"
        );
    }
}
