//! The demo's clients. They share one schedule, so the rate holds until all of them are waiting for answers.

use std::time::Duration;

use clap::ValueEnum;
use crescando_ticket::{Mix, Statements, Stream, Ticket};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_postgres::Client;

use super::nodes::Nodes;

const CLIENTS: usize = 192;

/// In the mix `mixed`, one statement in this many is an update.
const STATEMENTS_PER_UPDATE: u64 = 8;

/// What is overdue by more than this is not made up for.
const MAX_LAG: Duration = Duration::from_millis(50);

/// How often a client moves to the node whose turn it is, and how long it rests after an error.
const MOVE_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Load {
    /// Statements a second.
    rate: u32,
    #[serde(serialize_with = "write_mix", deserialize_with = "read_mix")]
    mix: Mix,
}

impl Default for Load {
    fn default() -> Self {
        Self { rate: 1000, mix: Mix::Diverse }
    }
}

fn write_mix<S: Serializer>(mix: &Mix, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(mix)
}

fn read_mix<'de, D: Deserializer<'de>>(input: D) -> Result<Mix, D::Error> {
    Mix::from_str(&String::deserialize(input)?, false).map_err(Error::custom)
}

struct Schedule {
    statements: Statements,
    sent: u64,
    due: Instant,
}

impl Schedule {
    /// The only writes are updates, so that the table keeps its size.
    fn next(&mut self, Load { rate, mix }: Load) -> (Instant, String) {
        self.sent += 1;
        self.due = self.due.max(Instant::now() - MAX_LAG) + Duration::from_secs(1) / rate;
        let is_update = mix.stream() == Stream::Writes
            || (mix == Mix::Mixed && self.sent.is_multiple_of(STATEMENTS_PER_UPDATE));
        (
            self.due,
            if is_update {
                self.statements.next_update()
            } else {
                self.statements.next(mix.stream())
            },
        )
    }
}

/// Runs for as long as `setting` has a sender.
pub async fn run(nodes: &Nodes, ticket: Ticket, setting: watch::Receiver<Load>) {
    let schedule =
        Mutex::new(Schedule { statements: Statements::new(ticket), sent: 0, due: Instant::now() });
    let clients = (0..CLIENTS).map(|number| client(number, nodes, &schedule, setting.clone()));
    FuturesUnordered::from_iter(clients).count().await;
}

async fn client(
    number: usize,
    nodes: &Nodes,
    schedule: &Mutex<Schedule>,
    mut setting: watch::Receiver<Load>,
) {
    let mut connection: Option<(Client, Instant)> = None;
    // The clients move at different times, so that their new connections do not show as a dent.
    let stay = MOVE_INTERVAL.mul_f64(1.0 + number as f64 / CLIENTS as f64);
    while let Ok(load) = setting.wait_for(|load| load.rate > 0).await.map(|load| *load) {
        let open = match connection.take().filter(|(_, since)| since.elapsed() < stay) {
            Some(open) => Ok(open),
            None => nodes.connect(number).await.map(|client| (client, Instant::now())),
        };
        let (due, sql) = schedule.lock().next(load);
        sleep_until(due).await;
        // Errors are to be expected while a node fails. Those that a server gives show in the charts.
        match open {
            Ok(open) if open.0.simple_query(&sql).await.is_ok() => connection = Some(open),
            _ => sleep(RETRY_DELAY).await,
        }
    }
}
