//! What one node asks of another outside the log, and how it is answered.
//!
//! A request about rows goes to a *cover*: nodes that between them hold each of its ranges once. It
//! names a position, and a node that does not hold its ranges whole at that position declines, so
//! that another is asked. An answer is a first piece with a value or an error, and for a read the
//! pieces of its part.
//!
//! Requests arrive on the thread that sends heartbeats, which does none of the work: that is for the
//! runtime which opened the database.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use crescando_replication::{NodeId, Service};
use crescando_storage::{
    self as storage, Error, Expr, Keys, Position, Ranges, Read, Reader, Result, TableId,
};
use futures::FutureExt;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep};

use crate::presence::Presences;
use crate::published::Published;
use crate::reply::client_error;
use crate::routing::dismissed;
use crate::{Database, Meter, Oid};

/// A part with more rows than this is encoded on a thread that may block.
const MAX_ROWS_ENCODED_IN_PLACE: usize = 4096;

/// The cluster's horizon travels with heartbeats. If it takes longer than this, a snapshot holds it.
const FLOOR_TIME: Duration = Duration::from_secs(2);
const FLOOR_POLL: Duration = Duration::from_millis(10);

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// If it `is_basic`, it reads the newest state instead, provided that has the table.
    Read {
        position: Position,
        is_basic: bool,
        read: Read,
        reader: Reader,
    },
    /// Who holds these unique keys.
    Probe {
        position: Position,
        table: TableId,
        keys: Keys,
    },
    /// Whether a commit after the position has changed what one of the filters finds.
    Outdated {
        position: Position,
        table: TableId,
        filters: Vec<Option<Expr>>,
    },
    IndexUsage {
        position: Position,
        table: TableId,
    },
    Vacuum(TableId),
    /// Answered once [`reach_floor`] returns.
    Floor(Position),
    /// The node's rows and bytes.
    Load,
    /// How many sessions it has in a database.
    Presence(Oid),
    TableSize {
        position: Position,
        table: TableId,
    },
    Activity,
}

impl Request {
    pub fn encode(&self) -> Bytes {
        encode(self)
    }
}

impl Database {
    /// Puts a request to a cover of `ranges` whose nodes have all reached `needs`. `local` answers
    /// for this node's share, or gives `None` if it does not hold that.
    pub(crate) async fn survey<T: DeserializeOwned + Send>(
        &self,
        ranges: Ranges,
        needs: Position,
        request: &Request,
        local: impl Fn(&Ranges) -> Result<Option<T>>,
    ) -> Result<Vec<T>> {
        let local = |ring| ready(local(&ring).transpose());
        let parts =
            self.node().gather(ranges, needs, request.encode(), local, |pieces| decode(&pieces));
        parts.await.map_err(client_error)?.into_iter().collect()
    }

    /// What one node says, if it answers.
    pub(crate) async fn ask_node<T: DeserializeOwned>(
        &self,
        node: NodeId,
        request: Request,
    ) -> Option<T> {
        decode(&self.node().ask(node, request.encode()).await?).ok()
    }
}

/// The value in an answer's first piece.
pub(crate) fn decode<T: DeserializeOwned>(pieces: &[Bytes]) -> Result<T> {
    let head = pieces.first().and_then(|head| postcard::from_bytes::<Result<T>>(head).ok());
    head.ok_or_else(|| Error::internal("another node's answer cannot be read"))?
}

fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("every sequence has a known length").into()
}

/// An answer of one piece.
fn only(value: Result<impl Serialize>) -> Vec<Bytes> {
    vec![encode(&value)]
}

/// To be called after a read. The changes of a dismissed transaction can vanish in the middle of one.
pub(crate) fn check_not_dismissed(published: &Published, reader: Reader) -> Result<()> {
    match reader.author {
        Some(author) if published.is_dismissed(author.transaction) => Err(dismissed()),
        _ => Ok(()),
    }
}

/// Waits a while for this node to keep no history before a position for the sake of others.
pub(crate) async fn reach_floor(published: &Published, position: Position) {
    let deadline = Instant::now() + FLOOR_TIME;
    let floor = || published.committed()?.rows.floor();
    while floor().is_some_and(|floor| floor < position) && Instant::now() < deadline {
        sleep(FLOOR_POLL).await;
    }
}

/// Answers the requests of other nodes.
pub(crate) struct Reads {
    published: Published,
    presences: Presences,
    meter: Arc<Meter>,
    runtime: Handle,
}

impl Reads {
    /// The work will be done on the caller's runtime, which needs the stack for the deepest filter.
    pub fn new(published: Published, presences: Presences, meter: Arc<Meter>) -> Self {
        Self { published, presences, meter, runtime: Handle::current() }
    }

    /// Dropping the future ends the work. It gives `None` if the runtime has stopped.
    fn offload<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> BoxFuture<'static, Option<Result<T>>> {
        let mut task = JoinSet::new();
        task.spawn_on(work, &self.runtime);
        async move {
            match task.join_next().await? {
                Err(error) if error.is_cancelled() => None,
                done => Some(done.map_err(failed)),
            }
        }
        .boxed()
    }
}

fn failed(_: JoinError) -> Error {
    Error::internal("a part of the read has failed on another node")
}

impl Service for Reads {
    fn read(&self, ranges: Ranges, request: Bytes) -> BoxFuture<'static, Option<Vec<Bytes>>> {
        let work = self.offload(answer(
            self.published.clone(),
            self.presences.clone(),
            self.meter.clone(),
            ranges,
            request,
        ));
        async { work.await?.unwrap_or_else(|error| Some(only(Err::<(), _>(error)))) }.boxed()
    }

    fn sample(&self, ranges: Ranges) -> BoxFuture<'static, Option<Vec<(u64, u64)>>> {
        let published = self.published.clone();
        let work = self.offload(async move { Some(published.committed()?.rows.sample(&ranges)) });
        async { work.await?.ok()? }.boxed()
    }

    fn oldest_snapshot(&self) -> Option<Position> {
        self.published.oldest_snapshot()
    }
}

async fn answer(
    published: Published,
    presences: Presences,
    meter: Arc<Meter>,
    ring: Ranges,
    request: Bytes,
) -> Option<Vec<Bytes>> {
    let Ok(request) = postcard::from_bytes(&request) else {
        return Some(only(Err::<(), _>(Error::internal("a request cannot be read by its node"))));
    };
    // Holding the newest snapshot would count as a client's, and hold back the cluster's horizon.
    let at = |position: Option<Position>| {
        let newest = published.committed()?.rows;
        newest.at(position.unwrap_or(newest.position()))
    };
    let newest_with = |table| at(None).filter(|rows| rows.schema(table).is_ok());
    Some(match request {
        Request::Read { position, is_basic, read, reader } => {
            let newest = is_basic.then(|| newest_with(read.table)).flatten();
            let rows = newest.or_else(|| at(Some(position)))?;
            let part = read_part(rows, Read { ring: Some(ring), ..read }, reader).await;
            let part = check_not_dismissed(&published, reader).and(part).transpose()?;
            match part {
                Ok(pieces) => only(Ok(())).into_iter().chain(pieces).collect(),
                Err(error) => only(Err::<(), _>(error)),
            }
        }
        Request::Probe { position, table, keys } => {
            only(at(Some(position))?.probe(table, &keys, Some(&ring)).transpose()?)
        }
        Request::Outdated { position, table, filters } => {
            only(at(Some(position))?.is_outdated(table, filters, Some(&ring)).transpose()?)
        }
        Request::IndexUsage { position, table } => {
            only(at(Some(position))?.index_usage(table, &ring).transpose()?)
        }
        Request::TableSize { position, table } => {
            only(at(Some(position))?.table_size(table, &ring).transpose()?)
        }
        Request::Vacuum(table) => only(newest_with(table)?.vacuum(table).await),
        Request::Presence(database) => only(Ok(presences.count(database))),
        Request::Floor(position) => {
            reach_floor(&published, position).await;
            only(Ok(()))
        }
        Request::Activity => only(Ok(meter.read())),
        Request::Load => {
            let size = at(None)?.size();
            only(Ok((size.rows, size.bytes)))
        }
    })
}

async fn read_part(
    rows: storage::Snapshot,
    read: Read,
    reader: Reader,
) -> Result<Option<impl Iterator<Item = Bytes>>> {
    let Some(part) = rows.read_part(read, reader).await? else { return Ok(None) };
    let pieces = if part.rows() > MAX_ROWS_ENCODED_IN_PLACE {
        tokio::task::spawn_blocking(|| part.encode()).await.map_err(failed)?
    } else {
        part.encode()
    };
    Ok(Some(pieces.into_iter().map(Bytes::from)))
}
