//! One client connection, as the `sqllogictest` runner drives it.

use std::fmt;
use std::pin::pin;

use anyhow::Context;
use async_trait::async_trait;
use crescando_storage::Zone;
use futures::TryStreamExt;
use sqllogictest::{AsyncDB, DBOutput};
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Config, NoTls, SimpleQueryMessage, Statement};

use crate::column::{Binary, Letter, cell};
use crate::tour::Tour;

/// Where and how a file runs.
#[derive(Clone, Debug)]
pub struct Target {
    /// The nodes that take statements in turn, as far as the file allows.
    pub nodes: Vec<Config>,
    pub server: Server,
    pub protocol: Protocol,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Server {
    Postgres,
    Crescando {
        /// The value of `crescando.direct`.
        direct: bool,
        is_cluster: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// One `Query` message, with results in text format.
    Simple,
    /// As `Simple`, after a `Parse` that learns the columns' types. It serves to write a file.
    SimpleDescribed,
    /// `Parse`, `Bind` and `Execute`, with results in binary format.
    Extended,
}

impl Target {
    /// The labels that `onlyif` and `skipif` find set.
    pub fn labels(&self) -> Vec<&'static str> {
        let protocol = if self.protocol == Protocol::Extended { "extended" } else { "simple" };
        match self.server {
            Server::Postgres => vec!["postgres", protocol],
            Server::Crescando { direct, is_cluster } => {
                let path = if direct { "direct" } else { "general" };
                vec!["crescando", protocol, path, if is_cluster { "cluster" } else { "alone" }]
            }
        }
    }
}

/// A statement's failure, at the server or on the way.
#[derive(Debug)]
pub(crate) struct Failure(anyhow::Error);

impl Failure {
    pub fn state(&self) -> Option<&str> {
        Some(self.0.downcast_ref::<tokio_postgres::Error>()?.code()?.code())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.downcast_ref().and_then(tokio_postgres::Error::as_db_error) {
            Some(error) => write!(f, "{} ({})", error.message(), error.code().code()),
            None => write!(f, "{:#}", self.0),
        }
    }
}

impl std::error::Error for Failure {}

pub(crate) struct Connection {
    /// One for each node. The first has the turn.
    clients: Vec<Client>,
    tour: Tour,
    protocol: Protocol,
}

impl Connection {
    pub async fn open(target: &Target) -> Result<Self, Failure> {
        let settings = match target.server {
            Server::Postgres => "SET timezone = 'UTC'",
            Server::Crescando { direct: true, .. } => "SET crescando.direct = on",
            Server::Crescando { direct: false, .. } => "SET crescando.direct = off",
        };
        let mut clients = Vec::new();
        for node in &target.nodes {
            let (client, socket) =
                node.connect(NoTls).await.map_err(|error| Failure(error.into()))?;
            tokio::spawn(socket);
            client.batch_execute(settings).await.map_err(|error| Failure(error.into()))?;
            clients.push(client);
        }
        Ok(Self { clients, tour: Tour::default(), protocol: target.protocol })
    }

    fn client(&self) -> &Client {
        &self.clients[0]
    }

    /// The outcome of the last statement in `sql`.
    async fn simple(
        &self,
        sql: &str,
        described: Option<Statement>,
    ) -> anyhow::Result<DBOutput<Letter>> {
        let mut output = DBOutput::StatementComplete(0);
        let mut result = None;
        for message in self.client().simple_query(sql).await? {
            match message {
                SimpleQueryMessage::RowDescription(columns) => {
                    let types =
                        described.as_ref().map_or(vec![Letter::UNTOLD; columns.len()], letters);
                    result = Some((types, Vec::new()));
                }
                SimpleQueryMessage::Row(row) => {
                    let (_, rows) = result.as_mut().context("a row came before its description")?;
                    rows.push((0..row.len()).map(|column| cell(row.get(column))).collect());
                }
                SimpleQueryMessage::CommandComplete(count) => {
                    output = match result.take() {
                        Some((types, rows)) if !types.is_empty() => DBOutput::Rows { types, rows },
                        _ => DBOutput::StatementComplete(count),
                    };
                }
                _ => {}
            }
        }
        Ok(output)
    }

    async fn extended(&self, sql: &str) -> anyhow::Result<DBOutput<Letter>> {
        let statement = self.client().prepare(sql).await?;
        let columns = statement.columns();
        if columns.is_empty() {
            return Ok(DBOutput::StatementComplete(self.client().execute(&statement, &[]).await?));
        }
        let zoned = [Type::TIMESTAMPTZ, Type::TIMESTAMPTZ_ARRAY, Type::RECORD, Type::RECORD_ARRAY];
        let needs_zone = columns.iter().any(|column| zoned.contains(column.type_()));
        let zone = if needs_zone { self.zone().await? } else { Zone::UTC };
        let mut stream = pin!(self.client().query_raw(&statement, [0; 0]).await?);
        let mut rows = Vec::new();
        while let Some(row) = stream.try_next().await? {
            let cells = columns.iter().enumerate().map(|(index, column)| {
                let text = row
                    .try_get::<_, Option<Binary>>(index)?
                    .map(|value| value.to_text(column.type_(), &zone));
                Ok(cell(text.transpose()?.as_deref()))
            });
            rows.push(cells.collect::<anyhow::Result<_>>()?);
        }
        Ok(DBOutput::Rows { types: letters(&statement), rows })
    }

    async fn zone(&self) -> anyhow::Result<Zone> {
        Ok(Zone::parse(self.client().query_one("SHOW timezone", &[]).await?.try_get(0)?)?)
    }
}

fn letters(statement: &Statement) -> Vec<Letter> {
    statement.columns().iter().map(|column| Letter::of(column.type_())).collect()
}

#[async_trait]
impl AsyncDB for Connection {
    type Error = Failure;
    type ColumnType = Letter;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<Letter>, Failure> {
        if self.tour.moves_for(sql) {
            self.clients.rotate_left(1);
        }
        let output = match self.protocol {
            Protocol::Simple => self.simple(sql, None).await,
            Protocol::SimpleDescribed => {
                self.simple(sql, self.client().prepare(sql).await.ok()).await
            }
            Protocol::Extended => self.extended(sql).await,
        };
        output.map_err(Failure)
    }

    /// Dropping the client closes the connection.
    async fn shutdown(&mut self) {}

    fn error_sql_state(error: &Failure) -> Option<String> {
        error.state().map(str::to_owned)
    }
}
