//! The flags for a server's console, and the node as the console sees it.

use std::io;
use std::net::SocketAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use crescando_console::{Site, Stream};
use crescando_table::Database;
use tokio::io::DuplexStream;
use tokio::sync::mpsc;

use crate::{metrics, port};

const PIPE_BYTES: usize = 64 << 10;

/// How long the readiness check waits for a majority.
const READY_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(next_help_heading = "Console")]
#[group(id = "web")]
pub struct Flags {
    /// Where to serve the web console, /metrics and /ready. Beyond loopback it speaks HTTPS, and needs
    /// CRESCANDO_PASSWORD
    #[arg(long, value_name = "HOST:PORT", value_parser = port::parse)]
    pub console: Option<SocketAddr>,

    /// A name by which the console may be asked for, beside localhost and IP addresses; may be repeated
    #[arg(long, value_name = "NAME", requires = "console")]
    pub console_host: Vec<String>,
}

pub struct Node {
    /// Set once it has recovered.
    pub database: OnceLock<Database>,
    pub is_stopping: AtomicBool,
    /// Hands the server the far ends of the console's connections.
    pub connections: mpsc::Sender<DuplexStream>,
}

#[async_trait]
impl Site for Node {
    async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let (near, far) = tokio::io::duplex(PIPE_BYTES);
        self.database.get().ok_or_else(|| io::Error::other("the node is starting"))?;
        self.connections.send(far).await.map_err(|_| io::Error::other("the node is stopping"))?;
        Ok(Box::new(near))
    }

    async fn check_ready(&self) -> Result<(), String> {
        let database = self.database.get().ok_or("the node is starting")?;
        if self.is_stopping.load(Ordering::Relaxed) {
            return Err("the node is stopping".into());
        }
        let confirmed = tokio::time::timeout(READY_TIMEOUT, database.confirm()).await;
        confirmed
            .map_err(|_| "the node has reached no majority")?
            .map_err(|error| error.to_string())
    }

    async fn metrics(&self) -> Option<String> {
        Some(match self.database.get() {
            Some(database) => metrics::of(database).await,
            None => String::new(),
        })
    }
}
