//! The least of PostgreSQL's protocol that can time a statement.
//!
//! The client shares its cores with the server, so its own cost counts against every system. A
//! driver would allocate for each row and pass it between tasks. This one sends a simple query in
//! one write, reads every byte of the answer into one buffer, and looks only at message headers.
//! It speaks neither TLS nor any password method.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_postgres::config::Host;

const PROTOCOL_3_0: u32 = 3 << 16;
const HEADER_BYTES: usize = 5;
const READ_BYTES: usize = 32 << 10;
/// Far above any Ticket row: a longer message means that the peer speaks another protocol.
const MAX_MESSAGE_BYTES: usize = 1 << 20;

/// A server on this machine that lets a user in without a password.
#[derive(Clone)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub user: String,
    pub database: String,
    /// A statement that each timed connection runs first.
    pub preamble: Option<String>,
}

impl Endpoint {
    pub fn local(port: u16) -> Endpoint {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        Endpoint { address, user: "postgres".into(), database: "postgres".into(), preamble: None }
    }
}

impl FromStr for Endpoint {
    type Err = anyhow::Error;

    fn from_str(url: &str) -> Result<Endpoint> {
        let config: tokio_postgres::Config = url.parse()?;
        let ([Host::Tcp(host)], &[port]) = (config.get_hosts(), config.get_ports()) else {
            bail!("expected one host and one port, as in postgres://postgres@127.0.0.1:5433");
        };
        let ip = if host == "localhost" { Ok(Ipv4Addr::LOCALHOST.into()) } else { host.parse() };
        let ip = ip.ok().filter(IpAddr::is_loopback).context("the host must be on loopback")?;
        let user = config.get_user().unwrap_or("postgres");
        let database = config.get_dbname().unwrap_or(user);
        let (user, database) = (user.into(), database.into());
        Ok(Endpoint { address: (ip, port).into(), user, database, preamble: None })
    }
}

pub struct Connection {
    socket: TcpStream,
    output: Vec<u8>,
    input: BytesMut,
}

impl Connection {
    pub async fn open(endpoint: &Endpoint) -> Result<Connection> {
        let socket = TcpStream::connect(endpoint.address).await;
        let socket = socket.with_context(|| format!("cannot connect to {}", endpoint.address))?;
        socket.set_nodelay(true)?;
        let parameters = format!("user\0{}\0database\0{}\0\0", endpoint.user, endpoint.database);
        let mut output = Vec::new();
        output.put_u32(8 + parameters.len() as u32);
        output.put_u32(PROTOCOL_3_0);
        output.put_slice(parameters.as_bytes());
        let mut connection = Connection { socket, output, input: BytesMut::new() };
        connection.exchange().await?;
        if let Some(sql) = &endpoint.preamble {
            connection.run(sql).await?;
        }
        Ok(connection)
    }

    /// Runs a statement to its end, and returns the rows that it inserted less those it deleted.
    pub async fn run(&mut self, sql: &str) -> Result<i64> {
        self.output.clear();
        self.output.put_u8(b'Q');
        self.output.put_u32(4 + sql.len() as u32 + 1);
        self.output.put_slice(sql.as_bytes());
        self.output.put_u8(0);
        self.exchange().await.with_context(|| format!("in {sql}"))
    }

    /// Sends the output, and reads until the server is ready again.
    async fn exchange(&mut self) -> Result<i64> {
        self.socket.write_all(&self.output).await?;
        let mut rows_added = 0;
        loop {
            while let Some(&[kind, a, b, c, d]) = self.input.first_chunk::<HEADER_BYTES>() {
                let end = 1 + u32::from_be_bytes([a, b, c, d]) as usize;
                ensure!((HEADER_BYTES..=MAX_MESSAGE_BYTES).contains(&end), "malformed message");
                let Some(body) = self.input.get(HEADER_BYTES..end) else { break };
                match kind {
                    b'C' => rows_added += rows_added_by(body)?,
                    b'E' => bail!("{}", error_text(body)),
                    b'R' => ensure!(body == [0; 4], "the server asks for a password"),
                    _ => {}
                }
                self.input.advance(end);
                if kind == b'Z' {
                    return Ok(rows_added);
                }
            }
            self.input.reserve(READ_BYTES);
            ensure!(self.socket.read_buf(&mut self.input).await? > 0, "the server hung up");
        }
    }
}

fn rows_added_by(tag: &[u8]) -> Result<i64> {
    let (sign, count) = match (tag.strip_prefix(b"INSERT 0 "), tag.strip_prefix(b"DELETE ")) {
        (Some(count), _) => (1, count),
        (_, Some(count)) => (-1, count),
        _ => return Ok(0),
    };
    Ok(sign * str::from_utf8(count)?.trim_end_matches('\0').parse::<i64>()?)
}

/// The SQLSTATE and the message of an ErrorResponse.
fn error_text(body: &[u8]) -> String {
    let body = String::from_utf8_lossy(body);
    let field = |code| body.split('\0').find_map(|field| field.strip_prefix(code)).unwrap_or("");
    format!("error {}: {}", field('C'), field('M'))
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    fn message(kind: u8, body: &[u8]) -> Vec<u8> {
        [&[kind][..], &(4 + body.len() as u32).to_be_bytes(), body].concat()
    }

    /// Runs a statement against a server that answers with `reply`, a few bytes at a time.
    async fn answered_with(reply: &[Vec<u8>]) -> Result<i64> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let endpoint = Endpoint::local(listener.local_addr()?.port());
        let bytes = [message(b'R', &[0; 4]), message(b'Z', b"I"), reply.concat()].concat();
        tokio::spawn(async move {
            let (mut socket, _) = listener.accept().await?;
            socket.set_nodelay(true)?;
            for piece in bytes.chunks(3) {
                socket.write_all(piece).await?;
                tokio::task::yield_now().await;
            }
            socket.shutdown().await?;
            socket.read_to_end(&mut Vec::new()).await
        });
        Connection::open(&endpoint).await?.run("SQL").await
    }

    #[tokio::test]
    async fn inserted_and_deleted_rows_are_counted() {
        for (tag, added) in [("INSERT 0 1", 1), ("DELETE 3", -3), ("UPDATE 3", 0), ("SELECT 1", 0)]
        {
            let tag = format!("{tag}\0");
            let reply =
                [message(b'D', b"ZZEE"), message(b'C', tag.as_bytes()), message(b'Z', b"I")];
            assert_eq!(answered_with(&reply).await.unwrap(), added);
        }
    }

    #[tokio::test]
    async fn an_error_or_a_short_answer_fails() {
        let refusal = [message(b'E', b"SERROR\0C0A000\0Mnot yet\0\0"), message(b'Z', b"I")];
        let error = answered_with(&refusal).await.unwrap_err();
        assert_eq!(format!("{error:#}"), "in SQL: error 0A000: not yet");
        let error = answered_with(&[message(b'D', b"row")]).await.unwrap_err();
        assert_eq!(format!("{error:#}"), "in SQL: the server hung up");
    }

    #[test]
    fn a_url_names_a_loopback_port() {
        let endpoint: Endpoint = "postgres://ann@localhost:5433/air".parse().unwrap();
        assert_eq!(endpoint.address.to_string(), "127.0.0.1:5433");
        assert_eq!((&*endpoint.user, &*endpoint.database), ("ann", "air"));
        assert!("postgres://127.0.0.1:1,127.0.0.1:2".parse::<Endpoint>().is_err());
    }
}
