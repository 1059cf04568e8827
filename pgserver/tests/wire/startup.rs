//! The start of a connection.

use crate::client::{Client, PROTOCOL_3_0};
use crate::server::Server;

const SSL_REQUEST: u32 = 80877103;
const GSS_REQUEST: u32 = 80877104;

#[test]
fn reports_the_settings_that_drivers_read() {
    let server = Server::or_postgres();
    let parameters = ["user", "postgres", "database", &server.database, "application_name", "test"];
    let answers = Client::open(server.address).startup(PROTOCOL_3_0, &parameters).answers();
    assert_eq!(answers[0], "Authentication 0");
    for expected in [
        "Key",
        "Status application_name=test",
        "Status client_encoding=UTF8",
        "Status DateStyle=ISO, MDY",
        "Status integer_datetimes=on",
        "Status standard_conforming_strings=on",
        "Ready",
    ] {
        assert!(answers.iter().any(|answer| answer == expected), "{expected} in {answers:?}");
    }
    assert!(answers.iter().any(|answer| answer.starts_with("Status server_version=15.")));
}

#[test]
fn declines_each_kind_of_encryption_once() {
    let server = Server::start();
    let mut client = Client::open(server.address);
    assert_eq!(client.packet(GSS_REQUEST, b"").byte(), Some(b'N'));
    assert_eq!(client.packet(SSL_REQUEST, b"").byte(), Some(b'N'));
    assert_eq!(
        client.startup(PROTOCOL_3_0, &["user", "postgres"]).answers().last().unwrap(),
        "Ready"
    );

    let mut client = Client::open(server.address);
    assert_eq!(client.packet(SSL_REQUEST, b"").byte(), Some(b'N'));
    assert_eq!(
        client.packet(SSL_REQUEST, b"").answers(),
        [
            "FATAL 0A000 unsupported frontend protocol 1234.5679: server supports 3.0 to 3.0",
            "Closed"
        ]
    );
}

#[test]
fn negotiates_a_newer_client_down() {
    let server = Server::or_postgres();
    let parameters = ["user", "postgres", "_pq_.compression", "on"];
    let answers = Client::open(server.address).startup(PROTOCOL_3_0 + 2, &parameters).answers();
    assert_eq!(answers[..2], ["Negotiate 0x30000 _pq_.compression", "Authentication 0"]);
    assert_eq!(answers.last().unwrap(), "Ready");
}

#[test]
fn refuses_a_missing_user_or_database() {
    let server = Server::or_postgres();
    let start = |parameters: &[&str]| {
        Client::open(server.address).startup(PROTOCOL_3_0, parameters).answers()
    };
    assert_eq!(
        start(&[]),
        ["FATAL 28000 no PostgreSQL user name specified in startup packet", "Closed"]
    );
    assert_eq!(
        start(&["user", "postgres", "database", "nowhere"]),
        ["Authentication 0", "FATAL 3D000 database \"nowhere\" does not exist", "Closed"]
    );
}

#[test]
fn refuses_what_is_not_a_startup_packet() {
    let server = Server::start();
    let open = || Client::open(server.address);
    let bad_length = ["FATAL 08P01 invalid length of startup packet", "Closed"];
    assert_eq!(open().bytes(b"GET ").answers(), bad_length);
    assert_eq!(open().bytes(&[0, 0, 0, 7]).answers(), bad_length);
    assert_eq!(
        open().packet(PROTOCOL_3_0, b"user\0post").answers(),
        ["FATAL 08P01 invalid string in message", "Closed"]
    );
    assert_eq!(
        open().packet(PROTOCOL_3_0, b"user\0\xff\0\0").answers(),
        ["FATAL 22021 invalid byte sequence for encoding \"UTF8\": 0xff", "Closed"]
    );
}
