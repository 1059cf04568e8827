//! Each side proves to the other that it knows the cluster's secret.
//!
//! TLS has given the two a private session, but has not said with whom. Each now sends a greeting with
//! an HMAC, under a key made from the secret, of keying material exported from that very session. A
//! proof is thus worthless in any other session, which defeats a replay and a relay in the middle.
//! The two sides export under different labels, so a proof cannot be sent back either.
//!
//! Whoever gets a proof can test guesses at the secret offline. So the dialler proves first: someone
//! who merely reaches the port gets no proof, and has one guess for each connection. But someone who
//! can pose as an address that a node dials does get one. The key is stretched, which only slows that
//! down; a secret must be too random to guess. This leaves out a password-authenticated key exchange,
//! and changing the secret of a running cluster.

use std::io;
use std::num::NonZeroU32;

use aws_lc_rs::{hmac, pbkdf2};
use quinn::{Connection, ConnectionError, RecvStream, SendStream, Side, VarInt};
use serde::{Deserialize, Serialize};

use super::config::{self, STRANGER_WINDOW_BYTES};
use crate::Address;

/// Of all that nodes say to each other. It is a greeting's first byte, whatever may follow.
pub const PROTOCOL_VERSION: u8 = 1;

const STRETCH_ROUNDS: NonZeroU32 = NonZeroU32::new(20_000).unwrap();
const PROOF_BYTES: usize = 32;

/// Why a connection is closed, as its other end is told.
#[derive(Clone, Copy)]
pub enum Goodbye {
    Done,
    OtherSecret,
    OtherVersion,
}

impl Goodbye {
    pub fn code(self) -> VarInt {
        VarInt::from_u32(self as u32)
    }

    /// Closes the connection, and gives the error for this end.
    fn say(self, connection: &Connection) -> io::Error {
        connection.close(self.code(), b"");
        self.error()
    }

    fn error(self) -> io::Error {
        let (kind, message) = match self {
            Self::Done => (io::ErrorKind::ConnectionAborted, "it has closed the connection"),
            Self::OtherSecret => (
                io::ErrorKind::PermissionDenied,
                "it has another cluster secret, and all nodes need the same",
            ),
            Self::OtherVersion => {
                (io::ErrorKind::Unsupported, "it speaks another version of the cluster protocol")
            }
        };
        io::Error::new(kind, message)
    }
}

/// What a node says of itself.
#[derive(Serialize, Deserialize)]
pub struct Identity {
    pub address: Address,
    /// Drawn at each start.
    pub run: u64,
}

pub struct Credentials {
    pub address: Address,
    pub version: u8,
    run: u64,
    key: hmac::Key,
}

impl Credentials {
    pub fn new(address: Address, secret: &str) -> Self {
        let mut key = [0; PROOF_BYTES];
        let salt = b"crescando cluster secret";
        pbkdf2::derive(
            pbkdf2::PBKDF2_HMAC_SHA256,
            STRETCH_ROUNDS,
            salt,
            secret.as_bytes(),
            &mut key,
        );
        let key = hmac::Key::new(hmac::HMAC_SHA256, &key);
        Self { address, version: PROTOCOL_VERSION, run: rand::random(), key }
    }

    /// Runs this end's part, and returns the other's identity once both have passed.
    pub async fn shake_hands(&self, connection: &Connection) -> io::Result<Identity> {
        let exchange = async {
            if connection.side().is_client() {
                let (send, receive) = connection.open_bi().await?;
                self.greet(connection, send).await?;
                self.hear(connection, receive).await
            } else {
                let (send, receive) = connection.accept_bi().await?;
                let identity = self.hear(connection, receive).await?;
                self.greet(connection, send).await.map(|()| identity)
            }
        };
        exchange.await.map_err(|error| {
            let Some(ConnectionError::ApplicationClosed(close)) = connection.close_reason() else {
                return error;
            };
            let mut refusals = [Goodbye::OtherSecret, Goodbye::OtherVersion].into_iter();
            refusals.find(|it| it.code() == close.error_code).unwrap_or(Goodbye::Done).error()
        })
    }

    async fn greet(&self, connection: &Connection, mut stream: SendStream) -> io::Result<()> {
        let proof = hmac::sign(&self.key, &challenge(connection, connection.side())?);
        let identity = Identity { address: self.address.clone(), run: self.run };
        let identity = postcard::to_stdvec(&identity).map_err(io::Error::other)?;
        stream.write_all(&[&[self.version], proof.as_ref(), &identity].concat()).await?;
        Ok(stream.finish()?)
    }

    async fn hear(&self, connection: &Connection, mut stream: RecvStream) -> io::Result<Identity> {
        let greeting =
            stream.read_to_end(STRANGER_WINDOW_BYTES as usize).await.map_err(io::Error::other)?;
        let Some(rest) = greeting.strip_prefix(&[self.version]) else {
            return Err(Goodbye::OtherVersion.say(connection));
        };
        let (proof, identity) = rest.split_at(PROOF_BYTES.min(rest.len()));
        // This compares in constant time.
        hmac::verify(&self.key, &challenge(connection, !connection.side())?, proof)
            .map_err(|_| Goodbye::OtherSecret.say(connection))?;
        config::admit(connection);
        postcard::from_bytes(identity).map_err(io::Error::other)
    }
}

/// What one side of this session must sign.
fn challenge(connection: &Connection, prover: Side) -> io::Result<[u8; PROOF_BYTES]> {
    let label: &[u8] = match prover {
        Side::Client => b"EXPERIMENTAL crescando dialler",
        Side::Server => b"EXPERIMENTAL crescando listener",
    };
    let mut material = [0; PROOF_BYTES];
    connection
        .export_keying_material(&mut material, label, &[])
        .map_err(|_| io::Error::other("TLS gave no keying material"))?;
    Ok(material)
}
