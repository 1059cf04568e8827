//! Transfers between accounts through all running nodes, and audits that would catch a lost transfer, a
//! stale read or a torn one.
//!
//! Every transfer also records itself in a table. Clients keep a ledger of what they were told, which
//! is the oracle: a read must have all that was acknowledged or seen anywhere before it began, nothing
//! that was refused, and balances that are just what its own transfers add up to.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error};

use crate::cluster::{Cluster, Ports, connect};
use crate::sql::{eventually, is_passing, patiently, rows, try_rows};

const ACCOUNTS: usize = 60;
const TELLERS: usize = 4;
const LEVELS: [&str; 3] = ["read committed", "repeatable read", "serializable"];

/// Leaves some of the machine to the nodes.
const PAUSE: Duration = Duration::from_millis(5);

#[derive(Default)]
struct Ledger {
    last_id: usize,
    /// Acknowledged, or seen by a read.
    committed: BTreeSet<usize>,
    /// Known to have failed. One whose outcome is unknown is in neither set until it is seen.
    refused: BTreeSet<usize>,
    /// For each teller, when each of its acknowledged transfers began and ended.
    times: [Vec<(Instant, Instant)>; TELLERS],
    audits: usize,
    is_closed: bool,
}

pub struct Bank {
    ledger: Arc<watch::Sender<Ledger>>,
    clerks: JoinSet<()>,
}

impl Bank {
    pub async fn open(cluster: &Cluster) -> Self {
        let client = cluster.connect(cluster.running()[0]).await;
        for sql in [
            "create table accounts (id int primary key, balance int not null default 0)",
            &format!("insert into accounts select generate_series(0, {})", ACCOUNTS - 1),
            "create table transfers (id int primary key, source int, target int, amount int)",
        ] {
            rows(&client, sql).await;
        }
        let (ledger, mut clerks) = (Arc::new(watch::Sender::default()), JoinSet::new());
        for number in 0..=TELLERS {
            let rng = StdRng::seed_from_u64(number as u64);
            let (ports, clients) = (cluster.ports.clone(), BTreeMap::new());
            clerks.spawn(Clerk { number, rng, ledger: ledger.clone(), ports, clients }.work());
        }
        let mut bank = Self { ledger, clerks };
        bank.go_on().await;
        bank
    }

    /// Waits for some more transfers from every teller, and for some audits.
    pub async fn go_on(&mut self) {
        let (now, audits) = (Instant::now(), self.ledger.borrow().audits);
        self.wait_for(|ledger| {
            let is_busy =
                |times: &Vec<(Instant, _)>| times.iter().filter(|it| it.0 > now).count() >= 5;
            ledger.audits >= audits + 3 && ledger.times.iter().all(is_busy)
        })
        .await;
    }

    /// How long it took from `fault` until every teller had made a transfer that began after it.
    pub async fn time_to_resume(&mut self, fault: Instant) -> Duration {
        let resumed = |ledger: &Ledger| -> Option<Vec<Instant>> {
            let first =
                |times: &Vec<(Instant, Instant)>| Some(times.iter().find(|it| it.0 > fault)?.1);
            ledger.times.iter().map(first).collect()
        };
        self.wait_for(|ledger| resumed(ledger).is_some()).await;
        resumed(&self.ledger.borrow()).unwrap().into_iter().max().unwrap() - fault
    }

    /// Stops the clerks, and audits through every running node.
    pub async fn close(mut self, cluster: &Cluster) {
        self.go_on().await;
        self.ledger.send_modify(|ledger| ledger.is_closed = true);
        patiently(self.clerks.join_all()).await;
        for node in cluster.running() {
            let client = cluster.connect(node).await;
            eventually(async || tolerate(&client, audit(&client, &self.ledger).await).await).await;
        }
        let Ledger { last_id, committed, refused, audits, .. } = &*self.ledger.borrow();
        let (committed, refused) = (committed.len(), refused.len());
        eprintln!("{last_id} transfers: {committed} committed, {refused} refused; {audits} audits");
    }

    async fn wait_for(&mut self, holds: impl FnMut(&Ledger) -> bool) {
        let mut ledger = self.ledger.subscribe();
        tokio::select! {
            _ = patiently(ledger.wait_for(holds)) => {}
            ended = self.clerks.join_next() => panic!("a clerk has failed: {ended:?}"),
        }
    }
}

/// A teller, or after those the auditor.
struct Clerk {
    number: usize,
    rng: StdRng,
    ledger: Arc<watch::Sender<Ledger>>,
    ports: Ports,
    clients: BTreeMap<SocketAddr, Arc<Client>>,
}

impl Clerk {
    async fn work(mut self) {
        while !self.ledger.borrow().is_closed {
            tokio::time::sleep(PAUSE).await;
            let Some(client) = self.any_client().await else { continue };
            if self.number == TELLERS {
                tolerate(&client, audit(&client, &self.ledger).await).await;
                continue;
            }
            let Some(id) = tolerate(&client, self.transfer(&client).await).await else { continue };
            let Some(other) = self.any_client().await else { continue };
            let sql = format!("select id from transfers where id = {id}");
            if let Some(found) = tolerate(&other, try_rows(&other, &sql).await).await {
                assert_eq!(found, [[id.to_string()]], "a stale read");
            }
        }
    }

    async fn any_client(&mut self) -> Option<Arc<Client>> {
        let port = *self.ports.lock().unwrap().values().choose(&mut self.rng)?;
        if self.clients.get(&port).is_none_or(|client| client.is_closed()) {
            self.clients.insert(port, Arc::new(connect(port).await.ok()?));
        }
        Some(self.clients[&port].clone())
    }

    async fn transfer(&mut self, client: &Client) -> Result<usize, Error> {
        let mut id = 0;
        self.ledger.send_modify(|ledger| {
            ledger.last_id += 1;
            id = ledger.last_id;
        });
        let [from, to] = [(); 2].map(|()| self.rng.random_range(0..ACCOUNTS));
        let (amount, level) = (self.rng.random_range(1..100), LEVELS[self.rng.random_range(0..3)]);
        let sql = format!(
            "begin isolation level {level};
             update accounts set balance = balance - {amount} where id = {from};
             update accounts set balance = balance + {amount} where id = {to};
             insert into transfers values ({id}, {from}, {to}, {amount})"
        );
        let began = Instant::now();
        let (outcome, may_have_committed) = match client.batch_execute(&sql).await {
            Ok(()) => (client.batch_execute("commit").await, true),
            failure => (failure, false),
        };
        self.ledger.send_modify(|ledger| match &outcome {
            Ok(()) => {
                ledger.committed.insert(id);
                ledger.times[self.number].push((began, Instant::now()));
            }
            Err(error) if may_have_committed && is_in_doubt(error) => {}
            Err(_) => _ = ledger.refused.insert(id),
        });
        outcome.map(|()| id)
    }
}

async fn audit(client: &Client, ledger: &watch::Sender<Ledger>) -> Result<(), Error> {
    let total = try_rows(client, "select count(*), sum(balance) from accounts").await?;
    assert_eq!(total, [[ACCOUNTS.to_string(), "0".to_owned()]], "a torn read");

    let earlier = ledger.borrow().committed.clone();
    let sql = "begin isolation level repeatable read read only; select * from transfers";
    let transfers = try_rows(client, sql).await?;
    let balances = try_rows(client, "select balance from accounts order by id; commit").await?;

    let (mut seen, mut expected) = (BTreeSet::new(), [0; ACCOUNTS]);
    for row in transfers {
        let [id, from, to, amount] = [0, 1, 2, 3].map(|at| row[at].parse::<usize>().unwrap());
        assert!(seen.insert(id), "transfer {id} was read twice");
        expected[from] -= amount as i64;
        expected[to] += amount as i64;
    }
    assert_eq!(balances, expected.map(|balance| [balance.to_string()]), "a torn read");
    assert_eq!(earlier.difference(&seen).next(), None, "a transfer is lost, or a read is stale");
    ledger.send_modify(|ledger| {
        assert_eq!(ledger.refused.intersection(&seen).next(), None, "a refused transfer was made");
        ledger.committed.append(&mut seen);
        ledger.audits += 1;
    });
    Ok(())
}

fn is_in_doubt(error: &Error) -> bool {
    let unknown = [SqlState::T_R_STATEMENT_COMPLETION_UNKNOWN, SqlState::ADMIN_SHUTDOWN];
    error.code().is_none_or(|code| unknown.contains(code))
}

/// Lets a fault or a conflict pass, and no other error.
async fn tolerate<T>(client: &Client, outcome: Result<T, Error>) -> Option<T> {
    let error = match outcome {
        Ok(value) => return Some(value),
        Err(error) => error,
    };
    let conflicts = [SqlState::T_R_SERIALIZATION_FAILURE, SqlState::T_R_DEADLOCK_DETECTED];
    let is_conflict = error.code().is_some_and(|code| conflicts.contains(code));
    assert!(is_conflict || is_passing(&error) || is_in_doubt(&error), "{error:?}");
    if let Err(error) = client.batch_execute("rollback").await {
        assert!(is_in_doubt(&error), "could not roll back: {error:?}");
    }
    None
}
