//! Who a client is.
//!
//! A user who has a password must prove it. One who has none gets in only while the superuser has
//! none either, since anyone could then be the superuser anyway.

use crescando_planner::{Planner, SUPERUSER, Verifier};
use crescando_storage::{Error, SqlState, decode_utf8};
use pgwire::messages::startup::Authentication;
use tokio::io::AsyncReadExt;

use crate::inbox::{Layout, violation};
use crate::scram::{self, Exchange, MECHANISM};
use crate::wire::{Failure, Wire};

/// Nothing longer is read from a client that is not yet known.
const MAX_RESPONSE_BYTES: usize = 4096;

pub struct Passwords {
    superuser: Option<Verifier>,
    /// What the salts of unknown users are made from.
    secret: [u8; 32],
}

impl Passwords {
    pub fn new(superuser: Option<&str>) -> Self {
        Self { superuser: superuser.map(Verifier::new), secret: rand::random() }
    }

    pub async fn check(
        &self,
        wire: &mut Wire,
        planner: &Planner,
        user: &str,
    ) -> Result<(), Failure> {
        let own =
            if user == SUPERUSER { self.superuser.clone() } else { planner.verifier(user).await? };
        if own.is_none() && self.superuser.is_none() {
            return Ok(());
        }
        let verifier = own.unwrap_or_else(|| scram::decoy(&self.secret, user));
        let response = ask(wire, Authentication::SASL(vec![MECHANISM.into()])).await?;
        let mut layout = Layout(&response);
        if layout.string()? != MECHANISM {
            return Err(
                violation("client selected an invalid SASL authentication mechanism").into()
            );
        }
        let first = decode_utf8(layout.0.get(size_of::<i32>()..).unwrap_or_default())?;
        let (exchange, challenge) = Exchange::start(first, verifier, &rand::random::<[u8; 18]>())?;
        let last = ask(wire, Authentication::SASLContinue(challenge.into())).await?;
        let proof = exchange.finish(decode_utf8(&last)?)?.ok_or_else(|| {
            tracing::warn!(user, "a client gave a wrong password");
            Error::new(
                SqlState::INVALID_PASSWORD,
                format!("password authentication failed for user \"{user}\""),
            )
        })?;
        Ok(wire.outbox.push(Authentication::SASLFinal(proof.into()))?)
    }
}

async fn ask(wire: &mut Wire, request: Authentication) -> Result<Vec<u8>, Failure> {
    wire.outbox.push(request)?;
    wire.flush().await?;
    let (tag, length) = (wire.socket.read_u8().await?, wire.socket.read_u32().await? as usize);
    if tag != b'p' || !(4..=MAX_RESPONSE_BYTES).contains(&length) {
        return Err(violation("expected a SASL response").into());
    }
    let mut body = vec![0; length - 4];
    wire.socket.read_exact(&mut body).await?;
    Ok(body)
}
