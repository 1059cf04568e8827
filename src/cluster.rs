//! The flags that make a server a node of a cluster.

use std::env::{self, VarError};
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use crescando_table::{Address, ClusterOptions, Quic};

/// Not a flag, since anyone on the machine can read a command line.
pub const SECRET_VARIABLE: &str = "CRESCANDO_CLUSTER_SECRET";

/// A shorter secret is hardly random enough to withstand guessing.
const ADVISED_SECRET_BYTES: usize = 16;

/// Far more copies than anyone keeps, so that a slip of the finger is an error.
const MAX_REPLICATION_FACTOR: i64 = 64;

/// A longer wait is as good as never, and would overflow a clock.
const MAX_REPLACE_AFTER: Duration = Duration::from_hours(24 * 365);

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster")]
#[group(id = "cluster")]
pub struct Flags {
    /// The UDP port for the other nodes. All must have the same CRESCANDO_CLUSTER_SECRET in their
    /// environment
    #[arg(long, value_name = "HOST:PORT")]
    cluster_listen: Option<String>,

    /// Where the other nodes reach this one, if that is not where it listens
    #[arg(long, value_name = "HOST:PORT", requires = "cluster_listen", value_parser = parse_node)]
    cluster_advertise: Option<Address>,

    /// The cluster address of any member; may be repeated. A node that is a member already does not
    /// need it to answer
    #[arg(long, value_name = "HOST:PORT", requires = "cluster_listen", value_parser = parse_node)]
    join: Vec<Address>,

    /// Join without taking a share of the data, ready to replace a node that dies
    #[arg(long, requires = "join")]
    standby: bool,

    /// Copies of each row. The first node decides, for as long as it is alone [default: 3]
    #[arg(
        long,
        value_name = "N",
        requires = "cluster_listen",
        value_parser = clap::value_parser!(u8).range(1..=MAX_REPLICATION_FACTOR),
    )]
    replication_factor: Option<u8>,

    /// How long a node may be dead before a standby takes its place [default: 10s]
    #[arg(long, value_name = "TIME", requires = "cluster_listen", value_parser = parse_time)]
    replace_after: Option<Duration>,
}

impl Flags {
    /// Opens the cluster's port, if there is to be one.
    pub fn bind(&self) -> Result<Option<ClusterOptions>> {
        let Some(listen) = &self.cluster_listen else { return Ok(None) };
        let quic = Quic::bind(listen, self.cluster_advertise.as_deref(), &secret()?);
        let quic = quic.map_err(|error| match error.kind() {
            ErrorKind::AddrInUse => anyhow!(
                "{listen} is already in use: stop what listens there, or choose another \
                 --cluster-listen"
            ),
            _ => anyhow!("could not open the cluster port {listen}: {error}"),
        })?;
        let defaults = ClusterOptions::new(Arc::new(quic));
        Ok(Some(ClusterOptions {
            join: self.join.clone(),
            is_standby: self.standby,
            replication_factor: self
                .replication_factor
                .map_or(defaults.replication_factor, usize::from),
            replace_after: self.replace_after.unwrap_or(defaults.replace_after),
            ..defaults
        }))
    }
}

fn secret() -> Result<String> {
    let secret = match env::var(SECRET_VARIABLE) {
        Ok(secret) if !secret.is_empty() => secret,
        Err(VarError::NotUnicode(_)) => bail!("{SECRET_VARIABLE} is not valid UTF-8"),
        _ => bail!(
            "--cluster-listen needs a secret in {SECRET_VARIABLE}, the same on every node. \
             `openssl rand -hex 32` makes one"
        ),
    };
    if secret.len() < ADVISED_SECRET_BYTES {
        tracing::warn!(
            "{SECRET_VARIABLE} is short, and whoever guesses it can read and change all data. \
             `openssl rand -hex 32` makes a good one"
        );
    }
    Ok(secret)
}

fn parse_node(text: &str) -> Result<Address, std::io::Error> {
    Quic::check_address(text).map(|()| text.into())
}

pub fn parse_time(text: &str) -> Result<Duration, &'static str> {
    let time = text.parse::<jiff::SignedDuration>().ok().and_then(|time| time.try_into().ok());
    match time {
        None => Err("expected a time such as 30s, 5min or 2h"),
        Some(Duration::ZERO) => Err("the time must be more than zero"),
        Some(time) if time > MAX_REPLACE_AFTER => Err("the time must be at most a year"),
        Some(time) => Ok(time),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_has_a_unit() {
        for (text, millis) in
            [("500ms", 500), ("30s", 30_000), ("5min", 300_000), ("1.5h", 5_400_000)]
        {
            assert_eq!(parse_time(text), Ok(Duration::from_millis(millis)));
        }
        for text in ["", "10", "0s", "-1s", "soon", "9000h", "99999999999999999999s"] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }
}
