//! The server's side of SCRAM-SHA-256 (RFC 5802 and 7677), with no I/O.
//!
//! The client proves that it knows the password without sending it. An unknown user goes through
//! the same steps as a known one, so the exchange does not tell which users exist.
//!
//! Left out: channel binding.

use aws_lc_rs::{constant_time, digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use crescando_planner::Verifier;
use crescando_storage::{Error, Result};

use crate::inbox::violation;

pub const MECHANISM: &str = "SCRAM-SHA-256";

/// What both sides have said, once the server has sent its challenge.
pub struct Exchange {
    verifier: Verifier,
    /// How the client's last message must begin: with its first header, and the whole nonce.
    expected: String,
    transcript: String,
}

fn sign(key: &[u8], text: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text.as_bytes())
}

fn malformed() -> Error {
    violation("malformed SCRAM message")
}

/// A verifier that no password fits. Its salt is the same each time, as a real one's is.
pub fn decoy(secret: &[u8], user: &str) -> Verifier {
    let salt = sign(secret, user).as_ref()[..16].to_vec();
    Verifier { iterations: 4096, salt, stored_key: rand::random(), server_key: rand::random() }
}

impl Exchange {
    /// Takes the client's first message, and gives the challenge. `nonce` must be random.
    pub fn start(first: &str, verifier: Verifier, nonce: &[u8]) -> Result<(Self, String)> {
        // "y" says that the client could bind the channel, but saw no offer to.
        let bare = first.strip_prefix("n,,").or(first.strip_prefix("y,,")).ok_or_else(malformed)?;
        let mut attributes = bare.strip_prefix("n=").ok_or_else(malformed)?.split(',');
        let own = attributes.nth(1).and_then(|it| it.strip_prefix("r=")).ok_or_else(malformed)?;
        let nonce = format!("{own}{}", STANDARD.encode(nonce));
        let challenge =
            format!("r={nonce},s={},i={}", STANDARD.encode(&verifier.salt), verifier.iterations);
        let expected =
            format!("c={},r={nonce}", STANDARD.encode(&first[..first.len() - bare.len()]));
        Ok((Self { verifier, expected, transcript: format!("{bare},{challenge}") }, challenge))
    }

    /// Takes the client's last message. If its proof holds, it gives the server's own.
    pub fn finish(self, last: &str) -> Result<Option<String>> {
        let (said, proof) = last.rsplit_once(",p=").ok_or_else(malformed)?;
        let extensions = said.strip_prefix(&self.expected).ok_or_else(malformed)?;
        let proof =
            STANDARD.decode(proof).ok().filter(|proof| proof.len() == digest::SHA256_OUTPUT_LEN);
        let proof = proof
            .filter(|_| extensions.is_empty() || extensions.starts_with(','))
            .ok_or_else(malformed)?;
        let (transcript, Verifier { stored_key, server_key, .. }) =
            (format!("{},{said}", self.transcript), self.verifier);
        let signature = sign(&stored_key, &transcript);
        let client_key: Vec<_> = proof.iter().zip(signature.as_ref()).map(|(a, b)| a ^ b).collect();
        let hash = digest::digest(&digest::SHA256, &client_key);
        let holds = constant_time::verify_slices_are_equal(hash.as_ref(), &stored_key).is_ok();
        Ok(holds.then(|| format!("v={}", STANDARD.encode(sign(&server_key, &transcript)))))
    }
}
