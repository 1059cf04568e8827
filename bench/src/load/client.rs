//! Runs a trial against one server or several, with every connection on one thread.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::wire::{Connection, Endpoint};
use super::{Samples, Trial};
use crescando_ticket::{Statements, Stream};

/// How long a trial waits for its first and its last statements.
pub const STUCK_LIMIT: Duration = Duration::from_secs(300);

/// Runs a trial, and returns once every statement sent has ended. Any error ends it at once. The
/// connections are dealt out to the endpoints in turn.
pub async fn drive(
    endpoints: &[Endpoint],
    trial: &Trial,
    statements: &mut Statements,
) -> Result<Samples> {
    let mut closed = Vec::new();
    for endpoint in endpoints.iter().cycle().take(trial.connections + trial.writers()) {
        closed.push(Connection::open(endpoint).await?);
    }
    // A PostgreSQL backend reads the catalog during its first statement, which with 49 indexes
    // would outlast a short warm-up.
    let first_statements = closed.iter_mut().map(|connection| {
        let sql = statements.next(Stream::Lookup);
        async move { connection.run(&sql).await }
    });
    timeout(STUCK_LIMIT, try_join_all(first_statements)).await.context("the server is stuck")??;
    let writers = closed.split_off(trial.connections);

    let start = Instant::now();
    let client = Client {
        start,
        window_start: start + trial.warm_up(),
        window_end: start + trial.warm_up() + trial.window,
        statements: RefCell::new(statements),
        samples: RefCell::default(),
    };
    let loops: FuturesUnordered<_> = closed
        .into_iter()
        .map(|connection| client.closed_loop(connection, trial.mix.stream()))
        .collect();
    let both = async {
        tokio::try_join!(client.pace(writers, trial.write_rate), loops.try_collect::<()>())
    };
    timeout_at(client.window_end + STUCK_LIMIT, both).await.context("the server is stuck")??;
    Ok(client.samples.into_inner())
}

struct Client<'a> {
    start: Instant,
    window_start: Instant,
    window_end: Instant,
    statements: RefCell<&'a mut Statements>,
    samples: RefCell<Samples>,
}

impl Client<'_> {
    async fn closed_loop(&self, mut connection: Connection, stream: Stream) -> Result<()> {
        let mut sql = String::new();
        while Instant::now() < self.window_end {
            self.statements.borrow_mut().next_into(stream, &mut sql);
            let sent = Instant::now();
            let rows_added = connection.run(&sql).await?;
            let mut samples = self.samples.borrow_mut();
            samples.rows_added += rows_added;
            samples.closed_micros.extend(self.latency_micros(sent));
        }
        Ok(())
    }

    /// Sends each write when it is due, or as soon after as a connection is idle. The connection
    /// used last is used first, so a server with a process for each keeps only a few of them warm.
    async fn pace(&self, mut idle: Vec<Connection>, rate: u32) -> Result<()> {
        let mut running = FuturesUnordered::new();
        let mut sent = 0;
        loop {
            let due = self.start + Duration::from_secs(sent) / rate.max(1);
            let now = Instant::now();
            let can_send = !idle.is_empty() && due.max(now) < self.window_end;
            if can_send && due <= now {
                running.push(self.paced_write(idle.pop().expect("one is idle"), due));
                sent += 1;
                continue;
            }
            tokio::select! {
                biased;
                Some(connection) = running.next() => idle.push(connection?),
                () = sleep_until(due), if can_send => {}
                else => return Ok(()),
            }
        }
    }

    async fn paced_write(&self, mut connection: Connection, due: Instant) -> Result<Connection> {
        let sql = self.statements.borrow_mut().next(Stream::Writes);
        let rows_added = connection.run(&sql).await?;
        let mut samples = self.samples.borrow_mut();
        samples.rows_added += rows_added;
        samples.paced_micros.extend(self.latency_micros(due));
        Ok(connection)
    }

    /// The latency of a statement that ends now, if now is in the window.
    fn latency_micros(&self, since: Instant) -> Option<u32> {
        let now = Instant::now();
        let micros = u32::try_from((now - since).as_micros()).unwrap_or(u32::MAX);
        (self.window_start..self.window_end).contains(&now).then_some(micros)
    }
}
