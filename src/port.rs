//! The TCP ports that the program listens on.

use std::io::ErrorKind;
use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Result, anyhow, ensure};
use tokio::net::{TcpListener, TcpSocket};

use crate::serve::PASSWORD_VARIABLE;

/// Connections that may wait to be accepted, as when a large pool opens all of its at once.
const LISTEN_BACKLOG: u32 = 4096;

/// Of a name's addresses, IPv4 is preferred: clients try both for `localhost`, but 127.0.0.1 is
/// what people type.
pub fn parse(text: &str) -> Result<SocketAddr, String> {
    let addresses = text
        .to_socket_addrs()
        .map_err(|error| format!("{error}; expected the like of 127.0.0.1:5433"))?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "the name has no address".to_owned())
}

pub fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

pub fn require_loopback(address: SocketAddr) -> Result<()> {
    ensure!(
        is_loopback(address),
        "refusing to listen on {address} with no authentication: anyone who could reach it could read and \
         change all data. Set {PASSWORD_VARIABLE}, or listen on a loopback address such as 127.0.0.1:{}",
        address.port(),
    );
    Ok(())
}

/// `flag` is the one that gave the address.
pub fn listen(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    };
    bind().map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => anyhow!(
            "{address} is already in use: stop what listens there, or choose another {flag}"
        ),
        _ => anyhow!("could not listen on {address}: {error}"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_addresses_are_allowed() {
        for allowed in ["127.0.0.1:5433", "127.8.9.10:0", "[::1]:5433", "[::ffff:127.0.0.1]:5433"] {
            require_loopback(allowed.parse().unwrap()).unwrap();
        }
        for refused in ["0.0.0.0:5433", "[::]:5433", "192.0.2.1:5433", "[::ffff:192.0.2.1]:5433"] {
            let error = require_loopback(refused.parse().unwrap()).unwrap_err();
            assert!(error.to_string().contains("no authentication"), "{error}");
        }
    }

    #[tokio::test]
    async fn a_port_that_is_taken_is_named() {
        let first = listen("127.0.0.1:0".parse().unwrap(), "--listen").unwrap();
        let address = first.local_addr().unwrap();
        assert!(
            listen(address, "--listen")
                .unwrap_err()
                .to_string()
                .starts_with(&format!("{address} is already in use"))
        );
    }
}
