//! How QUIC and TLS are set up: times, windows and certificates.

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use quinn::congestion::CubicConfig;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::udp::UdpSocketState;
use quinn::{
    ClientConfig, Connection, ConnectionId, ConnectionIdGenerator, Endpoint, EndpointConfig,
    ServerConfig, Side, TokioRuntime, TransportConfig, VarInt,
};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::{DigitallySignedStruct, SignatureScheme};

use crate::transport::Lane;

/// Both the server's name and the application protocol, for TLS.
pub const NAME: &str = "crescando";

/// A connection that has been silent for so long is broken.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(3);
const KEEP_ALIVE: Duration = Duration::from_millis(500);

/// Assumed until it is measured. QUIC's own 333 ms would make a lost first packet cost a second.
const INITIAL_ROUND_TRIP: Duration = Duration::from_millis(10);
const INITIAL_CONGESTION_WINDOW_BYTES: u64 = 128 << 10;

/// What one stream may have under way, and so about the most that a migration puts in front of the log
/// in any queue on the path.
const STREAM_WINDOW_BYTES: u32 = 1 << 20;

/// What a peer may send before it has proved the secret.
pub const STRANGER_WINDOW_BYTES: u32 = 1 << 10;

/// More than all streams' windows together.
const MEMBER_WINDOW_BYTES: u64 = 1 << 40;

/// Calls to one peer on one lane. Further ones wait, so no lane takes the streams of another.
pub const MAX_CALLS: usize = 512;

/// The system may grant less. Its default would not hold one stream's window.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;

/// What may be buffered for all connections that have not been looked at yet.
const MAX_INCOMING_BYTES: u64 = 1 << 20;
const MAX_INCOMING: usize = 1024;

/// A restarted node can reset its old connections only if it has the same key. One made from the secret
/// would let anyone who reaches the port test guesses offline, so it is public. The price is that
/// whoever can both read and forge packets can break a connection, much as with TCP.
const RESET_KEY: &[u8] = b"crescando stateless reset";

pub fn endpoint(socket: UdpSocket) -> io::Result<Endpoint> {
    let options = UdpSocketState::new((&socket).into())?;
    let resized = options
        .set_recv_buffer_size((&socket).into(), SOCKET_BUFFER_BYTES)
        .and(options.set_send_buffer_size((&socket).into(), SOCKET_BUFFER_BYTES));
    if let Err(error) = resized {
        tracing::warn!("could not enlarge the buffers of the cluster's socket: {error}");
    }
    let mut config = EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, RESET_KEY)));
    config.cid_generator(|| Box::new(RandomIds));
    let (server, client) = tls().map_err(io::Error::other)?;
    let mut endpoint = Endpoint::new(config, Some(server), socket, Arc::new(TokioRuntime))?;
    endpoint.set_default_client_config(client);
    Ok(endpoint)
}

/// Lifts the limits that hold for a stranger.
pub fn admit(connection: &Connection) {
    connection.set_receive_window(VarInt::from_u64(MEMBER_WINDOW_BYTES).unwrap_or(VarInt::MAX));
    if connection.side() == Side::Server {
        // Twice what can be in use, since quinn gives streams back only an eighth at a time.
        let streams = |each: usize| VarInt::from_u32((2 * each * Lane::ALL.len()) as u32);
        connection.set_max_concurrent_uni_streams(streams(1));
        connection.set_max_concurrent_bi_streams(streams(MAX_CALLS));
    }
}

fn transport(side: Side) -> Arc<TransportConfig> {
    let mut congestion = CubicConfig::default();
    congestion.initial_window(INITIAL_CONGESTION_WINDOW_BYTES);
    let mut config = TransportConfig::default();
    config
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT.as_millis() as u32).into()))
        .keep_alive_interval(side.is_client().then_some(KEEP_ALIVE))
        .initial_rtt(INITIAL_ROUND_TRIP)
        .congestion_controller_factory(Arc::new(congestion))
        .max_concurrent_uni_streams(0u32.into())
        .max_concurrent_bidi_streams(u32::from(side.is_server()).into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .receive_window(STRANGER_WINDOW_BYTES.into())
        .send_window(MEMBER_WINDOW_BYTES);
    Arc::new(config)
}

fn tls() -> Result<(ServerConfig, ClientConfig), Box<dyn std::error::Error + Send + Sync>> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let identity = rcgen::generate_simple_self_signed([NAME.to_owned()])?;
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());

    let mut tls = rustls::ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_single_cert(vec![identity.cert.der().clone()], key.into())?;
    tls.alpn_protocols = vec![NAME.into()];
    tls.send_tls13_tickets = 0;
    let mut server = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
    server
        .transport_config(transport(Side::Server))
        .max_incoming(MAX_INCOMING)
        .incoming_buffer_size_total(MAX_INCOMING_BYTES);

    let verifier = AnyCertificate(provider.signature_verification_algorithms);
    let mut tls = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    tls.alpn_protocols = vec![NAME.into()];
    let mut client = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
    client.transport_config(transport(Side::Client));
    Ok((server, client))
}

/// quinn's own connection ids are signed for one run, and it ignores a packet with any other instead of
/// resetting its connection.
struct RandomIds;

impl ConnectionIdGenerator for RandomIds {
    fn generate_cid(&mut self) -> ConnectionId {
        ConnectionId::new(&rand::random::<u64>().to_le_bytes())
    }

    fn cid_len(&self) -> usize {
        size_of::<u64>()
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

/// A certificate is made at each start, only because TLS needs one. Who is at the other end of the
/// session is settled by the handshake that follows.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
