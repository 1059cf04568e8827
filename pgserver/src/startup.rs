//! The start of a connection: encryption, the protocol's version, and who the client is.
//!
//! Start-up packets are read to their exact length, never ahead, so that no plain text can be left
//! in a buffer when a connection turns to encryption. Requests to encrypt are declined, and every
//! client is believed.

use std::time::Duration;

use crescando_planner::{Planner, Session};
use crescando_storage::{Error, Result, SqlState};
use pgwire::messages::startup::{
    Authentication, BackendKeyData, NegotiateProtocolVersion, SecretKey, Startup,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::inbox::{Layout, violation};
use crate::interrupt::{Interrupt, Key, Registration, Registry};
use crate::wire::{Failure, Socket, Wire};

const MAX_PACKET_BYTES: usize = 10_000;

/// How long a client may take to say who it is.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(60);

/// Codes that stand where a start-up packet has the protocol's version.
const CANCEL_REQUEST: u32 = 1234 << 16 | 5678;
const SSL_REQUEST: u32 = 1234 << 16 | 5679;
const GSS_REQUEST: u32 = 1234 << 16 | 5680;

/// Takes a client from its first byte to a session. Any failure ends the connection.
pub async fn greet(
    wire: &mut Wire,
    planner: &Planner,
    registration: &Registration,
) -> Result<Session, Failure> {
    let packet = tokio::time::timeout(
        STARTUP_TIMEOUT,
        startup_packet(&mut wire.socket, &registration.registry),
    );
    let packet = wire.interrupt.race(Interrupt::check_terminated, packet).await?;
    let (version, body) = packet.map_err(|_| Failure::Closed)??;

    let (major, minor) = (version >> 16, version & 0xffff);
    if major != 3 {
        let message =
            format!("unsupported frontend protocol {major}.{minor}: server supports 3.0 to 3.0");
        return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message).into());
    }

    let (mut user, mut database) = ("", "");
    let (mut settings, mut extensions) = (Vec::new(), Vec::new());
    for (name, value) in parameters(&body)? {
        match name {
            "user" => user = value,
            "database" => database = value,
            _ if name.starts_with("_pq_.") => extensions.push(name.to_owned()),
            _ => settings.push((name.to_owned(), value.to_owned())),
        }
    }
    if minor > 0 || !extensions.is_empty() {
        wire.outbox
            .push(NegotiateProtocolVersion::new(Startup::PROTOCOL_VERSION_3_0, extensions))?;
    }
    if user.is_empty() {
        let message = "no PostgreSQL user name specified in startup packet";
        return Err(Error::new(SqlState::INVALID_AUTHORIZATION_SPECIFICATION, message).into());
    }

    wire.outbox.push(Authentication::Ok)?;
    let session =
        planner.session(user, if database.is_empty() { user } else { database }, &settings);
    let session = wire.interrupt.race(Interrupt::check_terminated, session).await??;
    let Key { process, secret } = registration.key;
    wire.outbox.push(BackendKeyData::new(process, SecretKey::I32(secret)))?;
    Ok(session)
}

/// Answers the requests that may come first, and returns the start-up packet's version and body.
async fn startup_packet(
    socket: &mut dyn Socket,
    registry: &Registry,
) -> Result<(u32, Vec<u8>), Failure> {
    let mut declined = Vec::new();
    loop {
        let length = socket.read_u32().await? as usize;
        if !(8..=MAX_PACKET_BYTES).contains(&length) {
            return Err(violation("invalid length of startup packet").into());
        }
        let code = socket.read_u32().await?;
        let mut body = vec![0; length - 8];
        socket.read_exact(&mut body).await?;
        match code {
            SSL_REQUEST | GSS_REQUEST if !declined.contains(&code) => {
                declined.push(code);
                socket.write_all(b"N").await?;
            }
            CANCEL_REQUEST => {
                if let (&[process, secret], []) = body.as_chunks() {
                    registry.cancel(Key {
                        process: i32::from_be_bytes(process),
                        secret: i32::from_be_bytes(secret),
                    });
                }
                return Err(Failure::Closed);
            }
            version => return Ok((version, body)),
        }
    }
}

fn parameters(body: &[u8]) -> Result<Vec<(&str, &str)>> {
    let mut layout = Layout(body);
    let mut parameters = Vec::new();
    loop {
        match layout.string()? {
            "" => return layout.end().map(|()| parameters),
            name => parameters.push((name, layout.string()?)),
        }
    }
}
