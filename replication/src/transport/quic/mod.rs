//! The real network: QUIC, over one UDP socket for each node.
//!
//! A node dials each address that it has something for, and the connection carries that node's frames
//! and calls. What the peer has to say in turn goes over a connection that the peer dials. So there is
//! never a contest over which of two connections to keep.
//!
//! | Traffic | Goes over |
//! |---|---|
//! | The handshake | The first stream. Until it has passed, a peer is granted no other (`handshake`) |
//! | Frames | One stream for each lane. All that has queued up leaves in one write (`link`) |
//! | A call | A stream of its own, so that it waits for no other, and can be cancelled (`stream`) |
//!
//! Streams have their lane's priority. Flow control is by stream only (`config`): with a window for
//! the whole connection, a migration could use it up and hold up the log, whatever their priorities.
//!
//! A peer that has restarted is noticed in two ways, long before its old connection would time out. It
//! answers that connection's next packet with a stateless reset, and when it dials it names its run.
//!
//! It leaves out sending anything twice. What a broken connection has lost is for the protocols above
//! to repeat, since only they can tell whether it had arrived.

mod config;
mod handshake;
mod inbound;
mod link;
mod stream;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use quinn::Endpoint;

use self::handshake::{Credentials, Goodbye};
use self::link::Link;
use super::frame::check_length;
use super::{Handler, Lane, Transport};
use crate::Address;

/// The longest name in the DNS, a colon and a port.
const MAX_ADDRESS_BYTES: usize = 253 + 6;

/// A [`Transport`] among the nodes that know one secret. The runtime that serves it needs I/O and time.
pub struct Quic {
    credentials: Arc<Credentials>,
    /// Until it is served.
    socket: Mutex<Option<UdpSocket>>,
    /// The future that serves owns this, so that the port is freed when it ends.
    station: OnceLock<Weak<Station>>,
}

/// A transport while it is served.
struct Station {
    endpoint: Endpoint,
    credentials: Arc<Credentials>,
    /// By the address as it was dialled.
    links: Mutex<HashMap<Address, Arc<Link>>>,
}

impl Quic {
    /// Binds the socket, which needs no runtime. Port 0 takes any free one.
    ///
    /// The others are told to reach this node at `advertise`, or else at `listen`. A host name stays a
    /// name, and they look it up each time that they connect.
    pub fn bind(listen: &str, advertise: Option<&str>, secret: &str) -> io::Result<Self> {
        if secret.is_empty() {
            return Err(invalid("the cluster's secret is empty".to_owned()));
        }
        advertise.map(Self::check_address).transpose()?;
        let (host, _) = split_address(listen)?;
        // Of a name's addresses IPv4 is preferred, here and by those who dial.
        let local = listen.to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
        let local = local.ok_or_else(|| invalid(format!("{host} has no address")))?;
        if local.ip().is_unspecified() && advertise.is_none() {
            return Err(invalid(format!(
                "{listen} does not tell the other nodes where this one is, so it needs an address to \
                 advertise"
            )));
        }
        let socket = UdpSocket::bind(local)?;
        let address = match advertise {
            Some(advertise) => advertise.into(),
            None => format!("{host}:{}", socket.local_addr()?.port()).into(),
        };
        Ok(Self {
            credentials: Arc::new(Credentials::new(address, secret)),
            socket: Mutex::new(Some(socket)),
            station: OnceLock::new(),
        })
    }

    /// Refuses what cannot be the address of a node. It looks up no name.
    pub fn check_address(address: &str) -> io::Result<()> {
        let (host, port) = split_address(address)?;
        let ip = host.trim_matches(['[', ']']).parse::<IpAddr>();
        if port == 0 || ip.is_ok_and(|ip| ip.is_unspecified()) {
            return Err(invalid(format!("no node can be reached at {address}")));
        }
        Ok(())
    }

    fn link(&self, to: &Address) -> Option<Arc<Link>> {
        let station = self.station.get()?.upgrade()?;
        let mut links = station.links.lock();
        if let Some(link) = links.get(to) {
            return Some(link.clone());
        }
        Some(links.entry(to.clone()).or_insert(Link::open(&station, to.clone())).clone())
    }
}

impl Transport for Quic {
    fn address(&self) -> Address {
        self.credentials.address.clone()
    }

    fn serve(&self, handler: Arc<dyn Handler>) -> io::Result<BoxFuture<'static, ()>> {
        let socket = self.socket.lock().take();
        let socket = socket.ok_or_else(|| io::Error::other("the transport has served already"))?;
        let station = Arc::new(Station {
            endpoint: config::endpoint(socket)?,
            credentials: self.credentials.clone(),
            links: Mutex::default(),
        });
        self.station.get_or_init(|| Arc::downgrade(&station));
        Ok(Box::pin(inbound::serve(station, handler)))
    }

    fn send(&self, to: &Address, lane: Lane, frame: Bytes) {
        if let Err(error) = check_length(frame.len()) {
            tracing::error!("could not send to {to}: {error}");
        } else if let Some(link) = self.link(to) {
            link.send(lane, frame);
        }
    }

    fn call(
        &self,
        to: &Address,
        lane: Lane,
        request: Bytes,
    ) -> BoxFuture<'static, io::Result<Vec<Bytes>>> {
        let link = self.link(to);
        Box::pin(async move {
            check_length(request.len())?;
            link.ok_or(io::ErrorKind::NotConnected)?.call(lane, request).await
        })
    }
}

impl Drop for Station {
    fn drop(&mut self) {
        self.endpoint.close(Goodbye::Done.code(), b"the node has stopped");
    }
}

fn split_address(address: &str) -> io::Result<(&str, u16)> {
    let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    let is_host = |host: &str| {
        address.parse::<SocketAddr>().is_ok() || !host.is_empty() && host.bytes().all(is_in_name)
    };
    let parts = address.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
    parts.filter(|(host, _)| is_host(host) && address.len() <= MAX_ADDRESS_BYTES).ok_or_else(|| {
        invalid(format!("{address:?} is not a host and a port, such as 10.0.0.1:7433 or db1:7433"))
    })
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message)
}
