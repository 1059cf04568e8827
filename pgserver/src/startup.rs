//! The start of a connection: encryption, the protocol's version, and who the client is.
//!
//! Start-up packets are read to their exact length, never ahead, so that no plain text can be left
//! in a buffer when a connection turns to encryption. `login` checks passwords.

use std::net::SocketAddr;
use std::time::Duration;

use crescando_planner::{Client, Planner, Session};
use crescando_storage::{Error, Result, SqlState};
use pgwire::messages::startup::{
    Authentication, BackendKeyData, NegotiateProtocolVersion, SecretKey, Startup,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_rustls::TlsAcceptor;

use crate::inbox::{Layout, violation};
use crate::interrupt::{Interrupt, Key, Registration, Registry};
use crate::login::Passwords;
use crate::server::Options;
use crate::wire::{Failure, Wire};

const MAX_PACKET_BYTES: usize = 10_000;

/// How long a client may take to say who it is.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(60);

/// Codes that stand where a start-up packet has the protocol's version.
const CANCEL_REQUEST: u32 = 1234 << 16 | 5678;
const SSL_REQUEST: u32 = 1234 << 16 | 5679;
const GSS_REQUEST: u32 = 1234 << 16 | 5680;

/// What lets clients in.
pub struct Gate {
    planner: Planner,
    passwords: Passwords,
    tls: Option<TlsAcceptor>,
    requires_tls: bool,
    max_connections: usize,
    /// One for each further session.
    places: Semaphore,
}

impl Gate {
    pub fn new(
        planner: Planner,
        Options { password, tls, requires_tls, max_connections, .. }: Options,
    ) -> Self {
        let (passwords, tls) = (Passwords::new(password.as_deref()), tls.map(TlsAcceptor::from));
        Self {
            planner,
            passwords,
            tls,
            requires_tls,
            max_connections,
            places: Semaphore::new(max_connections),
        }
    }

    /// Takes a client from its first byte to a session. Any failure ends the connection.
    pub async fn greet(
        &self,
        wire: &mut Wire,
        registration: &Registration,
        addresses: Option<[SocketAddr; 2]>,
    ) -> Result<(Session, SemaphorePermit<'_>), Failure> {
        let admission =
            tokio::time::timeout(STARTUP_TIMEOUT, self.admit(wire, registration, addresses));
        let admitted =
            registration.interrupt.race(Interrupt::check_terminated, Box::pin(admission)).await?;
        admitted.map_err(|_| Failure::Closed)?
    }

    async fn admit(
        &self,
        wire: &mut Wire,
        registration: &Registration,
        addresses: Option<[SocketAddr; 2]>,
    ) -> Result<(Session, SemaphorePermit<'_>), Failure> {
        let (version, body) =
            self.startup_packet(wire, &registration.registry, addresses.is_none()).await?;
        let (major, minor) = (version >> 16, version & 0xffff);
        if major != 3 {
            let message = format!(
                "unsupported frontend protocol {major}.{minor}: server supports 3.0 to 3.0"
            );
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

        self.passwords.check(wire, &self.planner, user).await?;
        let place = self.places.try_acquire().map_err(|_| {
            Error::new(SqlState::TOO_MANY_CONNECTIONS, "sorry, too many clients already")
                .with_hint(format!("The server's --max-connections is {}.", self.max_connections))
        })?;
        wire.outbox.push(Authentication::Ok)?;
        let (Key { process, secret }, interrupt) =
            (registration.key, registration.interrupt.clone());
        let signal = Box::new(move |ends| interrupt.signal(ends));
        let client = Client { process, addresses, max_connections: self.max_connections, signal };
        let database = if database.is_empty() { user } else { database };
        let session = self.planner.session_for(client, user, database, &settings).await?;
        wire.outbox.push(BackendKeyData::new(process, SecretKey::I32(secret)))?;
        Ok((session, place))
    }

    /// Answers the requests that may come first, and returns the start-up packet's version and body.
    async fn startup_packet(
        &self,
        wire: &mut Wire,
        registry: &Registry,
        is_local: bool,
    ) -> Result<(u32, Vec<u8>), Failure> {
        let (mut answered, mut is_encrypted) = (Vec::new(), is_local);
        loop {
            let socket = &mut wire.socket;
            let length = socket.read_u32().await? as usize;
            if !(8..=MAX_PACKET_BYTES).contains(&length) {
                return Err(violation("invalid length of startup packet").into());
            }
            let code = socket.read_u32().await?;
            let mut body = vec![0; length - 8];
            socket.read_exact(&mut body).await?;
            match code {
                SSL_REQUEST | GSS_REQUEST if !answered.contains(&code) && !is_encrypted => {
                    answered.push(code);
                    let tls = self.tls.as_ref().filter(|_| code == SSL_REQUEST);
                    socket.write_all(if tls.is_some() { b"S" } else { b"N" }).await?;
                    if let Some(tls) = tls {
                        let plain = std::mem::replace(socket, Box::new(tokio::io::empty()));
                        (*socket, is_encrypted) = (Box::new(tls.accept(plain).await?), true);
                    }
                }
                CANCEL_REQUEST => {
                    if let (&[process, secret], []) = body.as_chunks() {
                        registry.cancel(Key {
                            process: i32::from_be_bytes(process),
                            secret: i32::from_be_bytes(secret),
                        });
                    }
                    // libpq takes it for a failure if TLS just breaks off.
                    socket.shutdown().await?;
                    return Err(Failure::Closed);
                }
                _ if self.requires_tls && !is_encrypted => {
                    return Err(Error::new(
                        SqlState::INVALID_AUTHORIZATION_SPECIFICATION,
                        "this server takes only connections with TLS",
                    )
                    .with_hint("Connect with sslmode=require.")
                    .into());
                }
                version => return Ok((version, body)),
            }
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
