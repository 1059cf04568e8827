//! Connects to the server.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) async fn connect(url: &str, roots: Option<&Path>) -> Result<Client> {
    let mut config: Config = url
        .parse()
        .context("--url takes the like of postgres://postgres@127.0.0.1:5433/postgres")?;
    if config.get_user().is_none() {
        config.user("postgres");
    }
    if config.get_password().is_none() {
        let variable = |name: &str| std::env::var(name).ok().filter(|it| !it.is_empty());
        // The variable is this machine's server's, so it goes to no host that could be another's.
        let is_trusted = roots.is_some() || is_local(&config);
        let own = variable("CRESCANDO_PASSWORD")
            .filter(|_| is_trusted && config.get_user() == Some("postgres"));
        if let Some(password) = variable("PGPASSWORD").or(own) {
            config.password(password);
        }
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(CONNECT_TIMEOUT);
    }
    if roots.is_some() {
        config.ssl_mode(SslMode::Require);
    }
    let connected = config.application_name("crescando import").connect(tls(roots)?).await;
    let (client, connection) = connected
        .context("could not connect (is `crescando serve` running, and is --url right?)")?;
    // A connection that breaks fails the client's calls, which report it.
    tokio::spawn(connection);
    Ok(client)
}

fn is_local(config: &Config) -> bool {
    let is_loopback = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
        }
        #[cfg(unix)]
        Host::Unix(_) => true,
    };
    config.get_hosts().iter().all(is_loopback)
        && config.get_hostaddrs().iter().all(|ip| ip.is_loopback())
}

fn tls(roots: Option<&Path>) -> Result<MakeRustlsConnect> {
    let provider = Arc::new(crypto::aws_lc_rs::default_provider());
    let unverified = Arc::new(Unverified(provider.signature_verification_algorithms));
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = match roots {
        None => builder.dangerous().with_custom_certificate_verifier(unverified),
        Some(path) => {
            let mut store = RootCertStore::empty();
            let certificates = CertificateDer::pem_file_iter(path)
                .with_context(|| format!("could not read {}", path.display()))?;
            store.add_parsable_certificates(certificates.flatten());
            ensure!(!store.is_empty(), "{} holds no certificate", path.display());
            builder.with_root_certificates(store)
        }
    };
    Ok(MakeRustlsConnect::new(builder.with_no_client_auth()))
}

/// Encrypts without asking who the server is, as libpq does unless it is given a root certificate.
#[derive(Debug)]
struct Unverified(WebPkiSupportedAlgorithms);

type Signed = Result<HandshakeSignatureValid, rustls::Error>;

impl ServerCertVerifier for Unverified {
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
        text: &[u8],
        by: &CertificateDer<'_>,
        proof: &DigitallySignedStruct,
    ) -> Signed {
        crypto::verify_tls12_signature(text, by, proof, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        text: &[u8],
        by: &CertificateDer<'_>,
        proof: &DigitallySignedStruct,
    ) -> Signed {
        crypto::verify_tls13_signature(text, by, proof, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
