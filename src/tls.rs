//! The flags for TLS, and the certificate that a server makes for itself.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

const CERTIFICATE_FILE: &str = "server.crt";
const KEY_FILE: &str = "server.key";

#[derive(clap::Args)]
#[command(next_help_heading = "TLS")]
#[group(id = "encryption")]
pub struct Flags {
    /// The server's certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,

    /// Offer TLS on a loopback address too. With no --tls-cert, the server makes a certificate and
    /// keeps it as server.crt in its data directory
    #[arg(long)]
    tls: bool,

    /// Refuse clients that do not use TLS
    #[arg(long)]
    pub tls_required: bool,
}

impl Flags {
    /// That of a certificate which the user has given.
    pub fn given(&self) -> Result<Option<Arc<ServerConfig>>> {
        self.tls_cert
            .as_deref()
            .zip(self.tls_key.as_deref())
            .map(|(chain, key)| load(chain, key))
            .transpose()
    }

    /// That of the server's own certificate, if it is to offer TLS.
    pub fn generated(
        &self,
        addresses: &[SocketAddr],
        hosts: &[String],
        directory: Option<&Path>,
    ) -> Result<Option<Arc<ServerConfig>>> {
        if addresses.iter().all(|it| crate::port::is_loopback(*it))
            && !self.tls
            && !self.tls_required
        {
            return Ok(None);
        }
        let generate = || {
            let names = ["localhost", "127.0.0.1", "::1"].map(String::from).into_iter();
            let own = addresses
                .iter()
                .map(SocketAddr::ip)
                .filter(|ip| !ip.is_unspecified() && !ip.is_loopback());
            let made = rcgen::generate_simple_self_signed(Vec::from_iter(
                names.chain(own.map(|ip| ip.to_string())).chain(hosts.iter().cloned()),
            ))?;
            anyhow::Ok((made.cert.pem(), made.signing_key.serialize_pem()))
        };
        let Some(directory) = directory else {
            let (chain, key) = generate()?;
            return configuration(chain.as_bytes(), key.as_bytes()).map(Some);
        };
        let (chain_file, key_file) = (directory.join(CERTIFICATE_FILE), directory.join(KEY_FILE));
        if !chain_file.exists() {
            // The certificate comes last, so a crash cannot leave one without its key.
            let (chain, key) = generate()?;
            write(&key_file, &key, 0o600)?;
            write(&chain_file, &chain, 0o644)?;
        }
        load(&chain_file, &key_file).map(Some)
    }
}

fn write(file: &Path, text: &str, mode: u32) -> Result<()> {
    let unfinished = file.with_added_extension("new");
    let write = || {
        let mut out = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(mode)
            .open(&unfinished)?;
        out.write_all(text.as_bytes())?;
        out.sync_all()?;
        fs::rename(&unfinished, file)
    };
    write().with_context(|| format!("could not write {}", file.display()))
}

fn load(chain: &Path, key: &Path) -> Result<Arc<ServerConfig>> {
    let read =
        |file: &Path| fs::read(file).with_context(|| format!("could not read {}", file.display()));
    configuration(&read(chain)?, &read(key)?)
        .with_context(|| format!("could not use {} with {}", chain.display(), key.display()))
}

fn configuration(chain: &[u8], key: &[u8]) -> Result<Arc<ServerConfig>> {
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>()?;
    ensure!(!chain.is_empty(), "there is no certificate in PEM");
    let key =
        PrivateKeyDer::from_pem_slice(key).context("there is no unencrypted private key in PEM")?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_no_client_auth().with_single_cert(chain, key)?))
}
