//! Clients on all nodes, while nodes come, go, restart and are cut off.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crescando_storage::{Change, Result, SqlState};
use crescando_table::{Database, Placement, Table};
use futures::future::join_all;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use crate::cluster::*;
use crate::harness::*;

const ACCOUNTS: i64 = 24;
const CLIENTS: u64 = 4;

/// How many transactions must commit between two events.
const COMMITS_PER_EVENT: usize = 12;

/// Each transaction moves an amount between two accounts of `t`, and inserts a ticket into `tickets`
/// with a value that names the attempt. Clients compete for the same few new tickets.
struct Bank {
    site: Site,
    nodes: RefCell<BTreeMap<usize, Database>>,
    /// The nodes that clients are using.
    visits: RefCell<Vec<usize>>,
    /// What each attempt has transferred, if it has committed: from, to and the amount.
    attempts: RefCell<Vec<[i64; 3]>>,
    acknowledged: RefCell<BTreeSet<(i64, i64)>>,
    /// Attempts that ended with 40003.
    in_doubt: RefCell<BTreeSet<i64>>,
    is_closed: Cell<bool>,
}

impl Bank {
    async fn open(seed: u64, accounts: Placement, tickets: Placement) -> Self {
        let site = Site::new(seed, 3, true);
        let nodes = site.open_all(3).await;
        nodes[0].fill(accounts, 0..ACCOUNTS).await;
        nodes[1]
            .try_create("tickets", Table { placement: tickets, ..keyed_table() })
            .await
            .unwrap();
        Self {
            site,
            nodes: RefCell::new(nodes.into_iter().enumerate().collect()),
            visits: RefCell::default(),
            attempts: RefCell::default(),
            acknowledged: RefCell::default(),
            in_doubt: RefCell::default(),
            is_closed: Cell::new(false),
        }
    }

    fn node(&self, node: usize) -> Database {
        self.nodes.borrow()[&node].clone()
    }

    async fn serve(&self, seed: u64) {
        let mut rng = StdRng::seed_from_u64(seed);
        while !self.is_closed.get() {
            tokio::time::sleep(Duration::from_millis(2)).await;
            let Some(node) = self.nodes.borrow().keys().copied().choose(&mut rng) else { continue };
            self.visits.borrow_mut().push(node);
            let outcome = if rng.random_bool(0.3) {
                self.audit(&self.node(node)).await
            } else {
                self.transfer(&self.node(node), &mut rng).await
            };
            let visit = self.visits.borrow().iter().position(|visited| *visited == node);
            self.visits.borrow_mut().swap_remove(visit.unwrap());
            if let Err(error) = outcome {
                let conflicts = [SqlState::SERIALIZATION_FAILURE, SqlState::UNIQUE_VIOLATION];
                assert!(is_outage(error.state) || conflicts.contains(&error.state), "{error:?}");
            }
        }
    }

    async fn transfer(&self, database: &Database, rng: &mut StdRng) -> Result<()> {
        // Rows are taken in one order, so a deadlock would be a fault.
        let from = rng.random_range(0..ACCOUNTS - 1);
        let (to, amount) = (rng.random_range(from + 1..ACCOUNTS), rng.random_range(1..100));
        let attempt = self.attempts.borrow().len() as i64;
        self.attempts.borrow_mut().push([from, to, amount]);
        let last = self.acknowledged.borrow().last().map_or(0, |(ticket, _)| *ticket);
        let ticket = last + rng.random_range(0..4 + self.in_doubt.borrow().len() as i64);

        let transaction = database.begin(LEVELS[rng.random_range(0..3)]);
        assert_eq!(transaction.write("t", add(key(from), -amount)).await?, 1);
        assert_eq!(transaction.write("t", add(key(to), amount)).await?, 1);
        transaction.write("tickets", Change::Insert(pack([(ticket, attempt)]))).await?;
        assert_eq!(
            transaction.try_select("tickets", key(ticket), [0, 1]).await?,
            [(ticket, attempt)]
        );
        let outcome = transaction.commit().await;
        match state(outcome.clone()) {
            None => _ = self.acknowledged.borrow_mut().insert((ticket, attempt)),
            Some(SqlState::STATEMENT_COMPLETION_UNKNOWN) => {
                self.in_doubt.borrow_mut().insert(attempt);
            }
            Some(_) => {}
        }
        outcome
    }

    /// Reads both tables at one snapshot. It must be neither stale nor torn.
    async fn audit(&self, database: &Database) -> Result<()> {
        let known = self.acknowledged.borrow().clone();
        let transaction = database.begin(LEVELS[1]);
        let tickets = transaction.try_select("tickets", None, [0, 1]).await?;
        let accounts = transaction.try_select("t", None, [0, 1]).await?;
        assert!(known.is_subset(&tickets.iter().copied().collect()), "{known:?} in {tickets:?}");
        assert!(tickets.is_sorted_by(|a, b| a.0 < b.0), "a ticket twice in {tickets:?}");
        let mut expected = Vec::from_iter((0..ACCOUNTS).map(|account| (account, 0)));
        for (_, attempt) in tickets {
            let [from, to, amount] = self.attempts.borrow()[attempt as usize];
            expected[from as usize].1 -= amount;
            expected[to as usize].1 += amount;
        }
        assert_eq!(accounts, expected);
        Ok(())
    }

    async fn progress(&self) {
        let goal = self.acknowledged.borrow().len() + COMMITS_PER_EVENT;
        until("transactions commit", async || self.acknowledged.borrow().len() >= goal).await
    }

    async fn start(&self, node: usize) {
        let database = self.site.open(node).await;
        self.nodes.borrow_mut().insert(node, database);
    }

    /// Nodes fall silent at once, and stop with no checkpoint when their last clients have noticed.
    async fn crash(&self, nodes: &[usize]) {
        for node in nodes {
            self.site.network.isolate(&address(*node));
            self.nodes.borrow_mut().remove(node);
        }
        let is_left = async || !self.visits.borrow().iter().any(|node| nodes.contains(node));
        until("their clients have given up", is_left).await;
        self.site.network.heal();
    }

    async fn leader(&self) -> usize {
        let asked = self.nodes.borrow().values().next().unwrap().clone();
        let mut leader = None;
        until("there is a leader", async || {
            leader = asked.nodes().await.into_iter().find(|node| node.is_leader);
            leader.is_some()
        })
        .await;
        (0..).find(|node| *address(*node) == *leader.as_ref().unwrap().address).unwrap()
    }

    /// Serves clients for as long as `events` take, and then checks every copy.
    async fn undergo(&self, seed: u64, events: impl Future<Output = ()>) {
        let events = async {
            self.progress().await;
            events.await;
            self.progress().await;
            self.is_closed.set(true);
        };
        let clients = join_all((0..CLIENTS).map(|client| self.serve(seed * CLIENTS + client)));
        tokio::join!(events, clients);

        let nodes = Vec::from_iter(self.nodes.borrow().values().cloned());
        settle(&nodes[0], nodes.len()).await;
        for node in &nodes {
            eventually(async || self.audit(node).await).await;
        }
        // No transaction has been left open to hold a row.
        eventually(async || nodes[0].write("t", add(None, 0)).await).await;
        for ticket in agreed_rows(&nodes, "tickets").await {
            let may_be_there = self.acknowledged.borrow().contains(&ticket)
                || self.in_doubt.borrow().contains(&ticket.1);
            assert!(may_be_there, "{ticket:?} has committed, and its client was told otherwise");
        }
    }
}

#[tokio::test]
async fn nothing_is_lost_or_doubled_while_nodes_join_and_leave() {
    let bank = Bank::open(1, Placement::Hash(vec![1]), Placement::Random).await;
    let events = async {
        for node in 3..6 {
            bank.start(node).await;
            bank.progress().await;
        }
        settle(&bank.node(3), 6).await;
        eventually(async || bank.node(3).remove_node(&address(1)).await).await;
        bank.nodes.borrow_mut().remove(&1);
        bank.progress().await;
        bank.crash(&[0]).await;
        bank.progress().await;
        eventually(async || bank.node(4).remove_node(&address(0)).await).await;
    };
    bank.undergo(1, events).await;
}

#[tokio::test]
async fn nothing_is_lost_or_doubled_while_nodes_restart() {
    let bank = Bank::open(2, Placement::Hash(vec![0]), Placement::Hash(vec![1])).await;
    let events = async {
        bank.start(3).await;
        bank.start(4).await;
        settle(&bank.node(3), 5).await;
        for node in [bank.leader().await, 4] {
            bank.crash(&[node]).await;
            bank.progress().await;
            bank.start(node).await;
            bank.progress().await;
        }
        bank.crash(&[0, 1, 2, 3, 4]).await;
        join_all((0..5).map(|node| bank.start(node))).await;
    };
    bank.undergo(2, events).await;
}

#[tokio::test]
async fn nothing_is_lost_or_doubled_while_the_network_is_cut() {
    let bank = Bank::open(3, Placement::Range(0), Placement::Hash(vec![1])).await;
    let network = &bank.site.network;
    let events = async {
        bank.start(3).await;
        bank.start(4).await;
        settle(&bank.node(3), 5).await;
        network.set_delay(Duration::ZERO..=Duration::from_millis(3));
        for node in [bank.leader().await, 3] {
            network.isolate(&address(node));
            bank.progress().await;
            network.heal();
            bank.progress().await;
        }
        // The leader is heard, and hears nothing.
        let leader = address(bank.leader().await);
        (0..5).for_each(|node| network.cut(&address(node), &leader));
        bank.progress().await;
        network.heal();
    };
    bank.undergo(3, events).await;
}
