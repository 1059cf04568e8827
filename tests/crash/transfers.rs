//! Transfers between accounts, in explicit transactions, while the server is killed again and again.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::watch;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error};

use crate::server::{Server, patiently};
use crate::{ALWAYS, RARELY, seeds};

const ACCOUNTS: i32 = 10;
const TELLERS: i32 = 4;
const KILLS: usize = 8;
const LEVELS: [&str; 3] = ["read committed", "repeatable read", "serializable"];

/// A client that knows which transfers it has made.
struct Teller {
    id: i32,
    rng: StdRng,
    /// The serial numbers of its transfers.
    acknowledged: Vec<i32>,
    /// The transfer whose `COMMIT` was under way when the server died.
    in_doubt: Option<i32>,
    /// All serial numbers that it was given, those that it rolled back included.
    given: Vec<i32>,
}

impl Teller {
    /// Every transfer also leaves a table that is named after it, in the place of the last one's.
    /// Only the first teller does so, to leave the others at full speed.
    fn receipt(&self, serial: Option<&i32>) -> Option<String> {
        serial.filter(|_| self.id == 0).map(|serial| format!("receipt_{serial}"))
    }

    async fn transfer(&mut self, client: &Client) -> Result<(), Error> {
        let [from, to] = [(); 2].map(|()| self.rng.random_range(0..ACCOUNTS));
        let (amount, level) = (self.rng.random_range(1..100), LEVELS[self.rng.random_range(0..3)]);
        let add = |account, amount: i32| {
            format!("update accounts set balance = balance + {amount} where id = {account}")
        };
        client
            .batch_execute(&format!("begin isolation level {level}; {}", add(from, -amount)))
            .await?;
        if self.rng.random_bool(0.2) {
            client.batch_execute(&format!("savepoint s; {}; rollback to s", add(to, 1000))).await?;
        }
        client.batch_execute(&add(to, amount)).await?;
        let sql = "insert into transfers (teller, source, target, amount) values ($1, $2, $3, $4) returning id";
        let serial = client.query_one(sql, &[&self.id, &from, &to, &amount]).await?.get(0);
        self.given.push(serial);
        if let Some(new) = self.receipt(Some(&serial)) {
            let sql = format!(
                "create table {new} (id int primary key); insert into {new} values ({serial})"
            );
            client.batch_execute(&sql).await?;
        }
        if let Some(old) = self.receipt(self.acknowledged.last()) {
            client.batch_execute(&format!("drop table {old}")).await?;
        }
        if self.rng.random_bool(0.1) {
            return client.batch_execute("rollback").await;
        }
        self.in_doubt = Some(serial);
        client.batch_execute("commit").await?;
        self.acknowledged.extend(self.in_doubt.take());
        Ok(())
    }

    /// Works until the connection breaks.
    async fn work(&mut self, client: Client, count: &watch::Sender<usize>) {
        loop {
            let Err(error) = self.transfer(&client).await else {
                count.send_modify(|count| *count += 1);
                continue;
            };
            let Some(code) = error.code() else { return };
            let is_conflict =
                [SqlState::T_R_SERIALIZATION_FAILURE, SqlState::T_R_DEADLOCK_DETECTED];
            assert!(is_conflict.contains(code), "{error:?}");
            self.in_doubt = None;
            if client.batch_execute("rollback").await.is_err() {
                return;
            }
        }
    }

    async fn verify(&mut self, client: &Client) {
        let sql = "select id from transfers where teller = $1 order by id";
        let found = client.query(sql, &[&self.id]).await.unwrap();
        let found: Vec<i32> = found.iter().map(|row| row.get(0)).collect();
        self.acknowledged.extend(self.in_doubt.take().filter(|serial| found.contains(serial)));
        assert_eq!(found, self.acknowledged, "teller {}", self.id);
        let last = self.acknowledged.last();
        for serial in self.given.iter().rev().take(5).chain(last) {
            let Some(receipt) = self.receipt(Some(serial)) else { break };
            let found = client.query_one(&format!("select id from {receipt}"), &[]).await;
            let found =
                found.map(|row| row.get::<_, i32>(0)).map_err(|error| error.code().cloned());
            let is_last = Some(serial) == last;
            assert_eq!(found, is_last.then_some(*serial).ok_or(Some(SqlState::UNDEFINED_TABLE)));
        }
    }
}

/// Asserts, at one snapshot, that the balances are exactly what the recorded transfers make them.
async fn audit(client: &Client) -> Result<(), Error> {
    client.batch_execute("begin isolation level repeatable read").await?;
    let accounts = client.query("select balance from accounts order by id", &[]).await?;
    let mut expected = vec![0; ACCOUNTS as usize];
    for row in client.query("select source, target, amount from transfers", &[]).await? {
        let [from, to, amount]: [i32; 3] = [0, 1, 2].map(|column| row.get(column));
        expected[from as usize] -= amount;
        expected[to as usize] += amount;
    }
    assert_eq!(accounts.iter().map(|row| row.get(0)).collect::<Vec<i32>>(), expected);
    client.batch_execute("commit").await?;
    assert_eq!(
        client.query_one("select sum(balance) from accounts", &[]).await?.get::<_, i64>(0),
        0
    );
    Ok(())
}

async fn keep_auditing(client: Client) {
    loop {
        if let Err(error) = audit(&client).await {
            return assert!(error.code().is_none(), "{error:?}");
        }
    }
}

#[tokio::test]
async fn no_acknowledged_transaction_is_lost_and_no_partial_one_is_seen() {
    for seed in seeds() {
        let (mut rng, dir) = (StdRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let teller = |id| {
            let rng = StdRng::seed_from_u64(seed << 8 | id as u64);
            Teller { id, rng, acknowledged: Vec::new(), in_doubt: None, given: Vec::new() }
        };
        let mut tellers: Vec<_> = (0..TELLERS).map(teller).collect();
        let mut server = Server::start(dir.path(), ALWAYS).await.unwrap();
        let accounts: Vec<_> = (0..ACCOUNTS).map(|id| format!("({id})")).collect();
        let sql = format!(
            "create table accounts (id int primary key, balance int not null default 0);
             insert into accounts values {};
             create table transfers (id serial primary key, teller int, source int, target int, amount int)",
            accounts.join(", ")
        );
        server.connect().await.batch_execute(&sql).await.unwrap();

        for _ in 0..KILLS {
            let (count, mut work) = (watch::Sender::new(0), Vec::new());
            for teller in &mut tellers {
                work.push(teller.work(server.connect().await, &count));
            }
            let audits = keep_auditing(server.connect().await);
            let (transfers, delay_ms) = (rng.random_range(5..40), rng.random_range(0..10));
            let kill = async {
                count.subscribe().wait_for(|&count| count >= transfers).await.unwrap();
                tokio::time::sleep(Duration::from_millis(delay_ms)).await;
                server.kill().await;
            };
            patiently(async { tokio::join!(join_all(work), audits, kill) }).await;

            let checkpoints = if rng.random_bool(0.7) { ALWAYS } else { RARELY };
            server = Server::start(dir.path(), checkpoints).await.unwrap();
            let client = server.connect().await;
            for teller in &mut tellers {
                teller.verify(&client).await;
            }
            audit(&client).await.unwrap();
        }
        let given: Vec<_> = tellers.iter().flat_map(|teller| &teller.given).collect();
        assert_eq!(BTreeSet::from_iter(&given).len(), given.len(), "a serial number came twice");
    }
}
