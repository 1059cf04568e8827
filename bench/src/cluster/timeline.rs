//! Throughput second by second, while a fourth node joins and then the leader is killed.
//!
//! Half of the connections write and half look bookings up, all in closed loops on the first three
//! nodes. One that meets an error connects to the next of them, as a client with a list of hosts does.

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::nodes::Nodes;
use crate::load::{Connection, Endpoint, STUCK_LIMIT};
use crate::systems::Programs;
use crescando_ticket::{MAX_BOOKING_ROWS, Statements, Stream};

/// A reader and a writer come in pairs, and the pairs are spread evenly over three nodes.
pub const CONNECTIONS: usize = 96;

const RECONNECT_PAUSE: Duration = Duration::from_millis(20);

/// However short the window, the run goes on this long after the kill, to see service resume.
const LEAST_AFTERMATH: Duration = Duration::from_secs(4);

pub struct Timeline {
    pub seconds: Vec<Second>,
    /// From the start of the new node's process until it held its share.
    pub join: Duration,
    /// The longest time after the kill in which no write was acknowledged.
    pub pause: Duration,
    /// Rows inserted less rows deleted. A write that met an error may have committed or not.
    pub rows_added: RangeInclusive<i64>,
}

/// The statements that ended in one second, and what was done to the cluster in it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Second {
    pub reads: u32,
    pub writes: u32,
    pub errors: u32,
    pub events: Vec<&'static str>,
}

pub async fn watch(
    nodes: &mut Nodes,
    programs: &Programs,
    window: Duration,
    statements: &mut Statements,
) -> Result<Timeline> {
    let start = Instant::now();
    let clients = Clients {
        endpoints: nodes.endpoints(),
        statements: RefCell::new(statements),
        tally: RefCell::new(Tally::new(start)),
        is_over: Cell::new(false),
    };
    let note = |event| clients.tally.borrow_mut().second(Instant::now()).events.push(event);
    let script = async {
        sleep(window).await;
        note("a fourth node starts");
        let started = Instant::now();
        nodes.add(programs).await?;
        let join = started.elapsed();
        note("it holds its share");
        sleep(window).await;

        // Its files are removed only afterwards, since that would hold up the client's one thread.
        let killed = nodes.kill_leader().await?;
        clients.tally.borrow_mut().last_write = Some(Instant::now());
        note("the leader is killed");
        let whole_seconds = (start.elapsed() + LEAST_AFTERMATH.max(2 * window)).as_secs() + 1;
        sleep_until(start + Duration::from_secs(whole_seconds)).await;
        anyhow::Ok((join, whole_seconds, killed))
    };

    let mut loops: FuturesUnordered<_> =
        (0..CONNECTIONS).map(|number| clients.closed_loop(number)).collect();
    let (join, whole_seconds, _killed) = tokio::select! {
        result = script => result?,
        _ = loops.next() => unreachable!("a loop goes on until the run is over"),
    };
    // A cluster that never resumed has paused until now.
    clients.tally.borrow_mut().end_pause(Instant::now());
    clients.is_over.set(true);
    timeout(STUCK_LIMIT, loops.collect::<()>()).await.context("the cluster is stuck")?;

    let Tally { mut seconds, pause, least_added, most_added, .. } = clients.tally.into_inner();
    seconds.resize(whole_seconds as usize, Second::default());
    Ok(Timeline { seconds, join, pause, rows_added: least_added..=most_added })
}

struct Clients<'a> {
    endpoints: Vec<Endpoint>,
    statements: RefCell<&'a mut Statements>,
    tally: RefCell<Tally>,
    is_over: Cell<bool>,
}

impl Clients<'_> {
    async fn closed_loop(&self, number: usize) {
        let stream = if number.is_multiple_of(2) { Stream::Writes } else { Stream::Lookup };
        for endpoint in self.endpoints.iter().cycle().skip(number / 2) {
            if let Ok(connection) = Connection::open(endpoint).await {
                self.run_until_error(connection, stream).await;
            }
            if self.is_over.get() {
                return;
            }
            sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn run_until_error(&self, mut connection: Connection, stream: Stream) {
        let mut sql = String::new();
        while !self.is_over.get() {
            self.statements.borrow_mut().next_into(stream, &mut sql);
            let outcome = connection.run(&sql).await;
            let mut tally = self.tally.borrow_mut();
            match outcome {
                Ok(rows_added) => tally.succeed(Instant::now(), stream, rows_added),
                Err(error) => {
                    return tally.fail(Instant::now(), &sql, &error.root_cause().to_string());
                }
            }
        }
    }
}

struct Tally {
    start: Instant,
    seconds: Vec<Second>,
    /// Set from the kill on.
    last_write: Option<Instant>,
    pause: Duration,
    least_added: i64,
    most_added: i64,
    /// Each is printed once.
    complaints: Vec<String>,
}

impl Tally {
    fn new(start: Instant) -> Self {
        Self {
            start,
            seconds: Vec::new(),
            last_write: None,
            pause: Duration::ZERO,
            least_added: 0,
            most_added: 0,
            complaints: Vec::new(),
        }
    }

    fn second(&mut self, now: Instant) -> &mut Second {
        let number = (now - self.start).as_secs() as usize;
        self.seconds.resize(self.seconds.len().max(number + 1), Second::default());
        &mut self.seconds[number]
    }

    fn succeed(&mut self, now: Instant, stream: Stream, rows_added: i64) {
        if stream == Stream::Writes {
            self.second(now).writes += 1;
            self.end_pause(now);
        } else {
            self.second(now).reads += 1;
        }
        self.least_added += rows_added;
        self.most_added += rows_added;
    }

    fn fail(&mut self, now: Instant, sql: &str, complaint: &str) {
        self.second(now).errors += 1;
        self.most_added += i64::from(sql.starts_with("INSERT"));
        self.least_added -= i64::from(sql.starts_with("DELETE")) * MAX_BOOKING_ROWS as i64;
        if !self.complaints.iter().any(|known| known == complaint) {
            eprintln!("  after {:.1?}: {complaint}", now - self.start);
            self.complaints.push(complaint.to_owned());
        }
    }

    fn end_pause(&mut self, now: Instant) {
        if let Some(last) = &mut self.last_write {
            self.pause = self.pause.max(now - std::mem::replace(last, now));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_is_between_writes_after_the_kill_and_a_failed_write_may_have_committed() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let mut tally = Tally::new(start);
        tally.succeed(at(2_500), Stream::Writes, 1);
        tally.last_write = Some(at(2_900));
        tally.succeed(at(2_950), Stream::Writes, -3);
        tally.fail(at(3_000), "INSERT INTO ticket", "gone");
        tally.fail(at(3_001), "DELETE FROM ticket", "gone");
        tally.succeed(at(3_500), Stream::Lookup, 0);
        tally.succeed(at(4_150), Stream::Writes, 0);

        assert_eq!(tally.pause, Duration::from_millis(1_200));
        assert_eq!((tally.least_added, tally.most_added), (-6, -1));
        let counts = tally.seconds.iter().map(|each| [each.reads, each.writes, each.errors]);
        assert!(counts.eq([[0, 0, 0], [0, 0, 0], [0, 2, 0], [1, 0, 2], [0, 1, 0]]));
    }
}
