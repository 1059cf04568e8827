//! An ordinary driver's connection, for all that is not timed statement by statement.

use std::path::Path;
use std::pin::pin;

use anyhow::{Context, Result};
use bytes::{Bytes, BytesMut};
use futures::SinkExt;
use tokio::io::AsyncReadExt;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use super::{Answer, Row};
use crate::load::Endpoint;

const COPY_MESSAGE_BYTES: usize = 64 << 10;

pub struct Session(Client);

impl Session {
    pub async fn open(endpoint: &Endpoint) -> Result<Session> {
        let (client, connection) = tokio_postgres::Config::new()
            .hostaddr(endpoint.address.ip())
            .port(endpoint.address.port())
            .user(&endpoint.user)
            .dbname(&endpoint.database)
            .connect(NoTls)
            .await
            .with_context(|| format!("cannot connect to {}", endpoint.address))?;
        // If the connection fails, so does the client's next call.
        tokio::spawn(connection);
        Ok(Session(client))
    }

    /// Runs a statement over the simple protocol, as the timed ones are.
    pub async fn query(&self, sql: &str) -> Result<Answer> {
        let mut rows: Vec<Row> = Vec::new();
        let mut returns_rows = false;
        for message in self.0.simple_query(sql).await? {
            match message {
                SimpleQueryMessage::RowDescription(_) => returns_rows = true,
                SimpleQueryMessage::Row(row) => {
                    rows.push((0..row.len()).map(|at| row.get(at).map(str::to_owned)).collect());
                }
                SimpleQueryMessage::CommandComplete(count) if !returns_rows => {
                    rows.push(vec![Some(count.to_string())]);
                }
                _ => {}
            }
        }
        Ok(rows)
    }

    pub async fn copy_ticket(&self, csv: &Path) -> Result<()> {
        let mut file = tokio::fs::File::open(csv).await?;
        let mut sink =
            pin!(self.0.copy_in::<_, Bytes>("COPY ticket FROM STDIN (FORMAT csv)").await?);
        loop {
            let mut block = BytesMut::with_capacity(COPY_MESSAGE_BYTES);
            if file.read_buf(&mut block).await? == 0 {
                sink.finish().await?;
                return Ok(());
            }
            sink.feed(block.freeze()).await?;
        }
    }
}
