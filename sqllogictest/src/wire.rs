//! A client of the simple protocol that keeps all that a server says of a statement.
//!
//! `tokio-postgres` passes on neither the command tag nor, in this protocol, the columns' types.
//! So it only logs in, and the few messages after that are exchanged here.
//!
//! Left out: TLS, notices, and sending data to `COPY FROM STDIN`, which is made to fail.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::BytesMut;
use postgres_protocol::message::backend::{
    DataRowBody, ErrorResponseBody, Message, RowDescriptionBody,
};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_postgres::config::Host;
use tokio_postgres::fallible_iterator::FallibleIterator;
use tokio_postgres::{Config, NoTls};

/// A server that is silent for this long is taken to hang.
const PATIENCE: Duration = Duration::from_secs(600);

/// What a server said to a query's last statement, or to the one that failed.
pub type Answer = Result<Completed, Refusal>;

/// Values in text format.
pub type Row = Vec<Option<String>>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Completed {
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
    /// Empty if the query held no statement.
    pub tag: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub name: String,
    pub type_oid: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Refusal {
    pub state: String,
    pub message: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "error {}: {}", self.state, self.message)
    }
}

impl std::error::Error for Refusal {}

trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

pub struct Client {
    socket: Box<dyn Socket>,
    received: BytesMut,
    /// The server's address, for errors.
    address: String,
}

impl Client {
    /// Connects to the first host of `config`, and sets the session's time zone to UTC.
    pub async fn connect(config: &Config) -> Result<Self> {
        let port = config.get_ports().first().copied().unwrap_or(5432);
        let host = config.get_hostaddrs().first().map(|address| Host::Tcp(address.to_string()));
        let host = host.or(config.get_hosts().first().cloned()).context("the URL has no host")?;
        let address = match &host {
            Host::Tcp(name) => format!("{name}:{port}"),
            Host::Unix(folder) => format!("{}/.s.PGSQL.{port}", folder.display()),
        };
        let log_in = async {
            let mut socket: Box<dyn Socket> = match host {
                Host::Tcp(name) => {
                    let stream = TcpStream::connect((name, port)).await?;
                    stream.set_nodelay(true)?;
                    Box::new(stream)
                }
                Host::Unix(_) => Box::new(UnixStream::connect(&address).await?),
            };
            // The driver's connection is never polled, so it sends no farewell when dropped.
            drop(config.connect_raw(&mut socket, NoTls).await?);
            anyhow::Ok(socket)
        };
        let socket = async { timeout(PATIENCE, log_in).await? }.await;
        let socket = socket.with_context(|| format!("could not connect to {address}"))?;
        let mut client = Self { socket, received: BytesMut::new(), address };
        client.execute("SET timezone = 'UTC'").await?;
        Ok(client)
    }

    /// An error is the end of the connection. That of a statement is an [`Answer`].
    pub async fn ask(&mut self, sql: &str) -> Result<Answer> {
        let mut request = BytesMut::new();
        frontend::query(sql, &mut request).context("a statement cannot hold a zero byte")?;
        let answer = self.exchange(&request).await;
        answer.with_context(|| format!("lost the connection to {}", self.address))
    }

    /// Runs a statement that must succeed.
    pub async fn execute(&mut self, sql: &str) -> Result<Completed> {
        self.ask(sql).await?.with_context(|| format!("{} failed to {sql}", self.address))
    }

    async fn exchange(&mut self, request: &[u8]) -> Result<Answer> {
        self.socket.write_all(request).await?;
        let mut answer = Ok(Completed::default());
        let mut current = Completed::default();
        loop {
            let message = match (self.receive().await, &answer) {
                (Err(error), Err(last_words)) => return Err(error.context(format!("{last_words}"))),
                (message, _) => message?,
            };
            match message {
                Message::RowDescription(body) => current.columns = columns(&body)?,
                Message::DataRow(body) => {
                    let row = row(&body)?;
                    ensure!(
                        row.len() == current.columns.len(),
                        "a row differs from its description"
                    );
                    current.rows.push(row);
                }
                Message::CopyData(body) => current.rows.push(vec![Some(text(body.data())?)]),
                Message::CommandComplete(body) => {
                    current.tag = body.tag()?.to_owned();
                    answer = Ok(std::mem::take(&mut current));
                }
                Message::ErrorResponse(body) => answer = Err(refusal(&body)?),
                Message::CopyInResponse(_) => {
                    let mut reply = BytesMut::new();
                    frontend::copy_fail("this client has no data to send", &mut reply)?;
                    self.socket.write_all(&reply).await?;
                }
                Message::ReadyForQuery(_) => return Ok(answer),
                _ => {}
            }
        }
    }

    async fn receive(&mut self) -> Result<Message> {
        loop {
            if let Some(message) = Message::parse(&mut self.received)? {
                return Ok(message);
            }
            self.received.reserve(8192);
            match timeout(PATIENCE, self.socket.read_buf(&mut self.received)).await {
                Ok(count) => ensure!(count? > 0, "the server closed it"),
                Err(_) => bail!("no answer came in {} seconds", PATIENCE.as_secs()),
            }
        }
    }
}

fn columns(body: &RowDescriptionBody) -> Result<Vec<Column>> {
    let columns = body
        .fields()
        .map(|field| Ok(Column { name: field.name().to_owned(), type_oid: field.type_oid() }));
    Ok(columns.collect()?)
}

fn row(body: &DataRowBody) -> Result<Row> {
    let value = |range: Option<_>| range.map(|range| text(&body.buffer()[range])).transpose();
    body.ranges().iterator().map(|range| value(range?)).collect()
}

fn text(bytes: &[u8]) -> Result<String> {
    Ok(str::from_utf8(bytes).context("a value is not UTF-8")?.to_owned())
}

fn refusal(body: &ErrorResponseBody) -> Result<Refusal> {
    let mut refusal = Refusal::default();
    for field in body.fields().iterator() {
        let field = field?;
        match field.type_() {
            b'C' => refusal.state = text(field.value_bytes())?,
            b'M' => refusal.message = text(field.value_bytes())?,
            _ => {}
        }
    }
    Ok(refusal)
}
