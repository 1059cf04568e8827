//! Crescando servers on loopback, as one table service.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::load::Endpoint;
use crate::systems::{Programs, Server, Session};

/// How long a cluster may take to give a new node its share, or to show a leader.
const SETTLE_LIMIT: Duration = Duration::from_secs(600);
const SETTLE_POLL: Duration = Duration::from_millis(200);

/// Dropping them stops them and removes their data.
pub struct Nodes {
    /// Each with its cluster address, which is empty for a node that is alone.
    servers: Vec<(Server, String)>,
    secret: String,
}

impl Nodes {
    /// One node with no cluster port.
    pub async fn alone(programs: &Programs) -> Result<Nodes> {
        let servers = vec![(Server::crescando(programs).await?, String::new())];
        Ok(Nodes { servers, secret: String::new() })
    }

    pub async fn cluster(programs: &Programs, count: usize) -> Result<Nodes> {
        let mut nodes = Nodes { servers: Vec::new(), secret: new_secret() };
        for _ in 0..count {
            nodes.add(programs).await?;
        }
        Ok(nodes)
    }

    /// Starts one more node, and returns once it holds its share.
    pub async fn add(&mut self, programs: &Programs) -> Result<()> {
        let seed = self.servers.first().map(|(_, address)| address.as_str());
        self.servers.push(Server::crescando_in_cluster(programs, &self.secret, seed).await?);
        let active = "SELECT count(*) FROM crescando.nodes WHERE state = 'active'";
        let all = self.len().to_string();
        self.wait_for(active, |count| count == all).await.map(drop)
    }

    /// Ends the leader's process with no warning, and returns it once the signal is sent.
    pub async fn kill_leader(&mut self) -> Result<Server> {
        let leader = "SELECT address FROM crescando.nodes WHERE is_leader";
        let leader = self.wait_for(leader, |_| true).await?;
        let place = self.servers.iter().position(|(_, address)| *address == leader);
        let place = place.with_context(|| format!("the leader {leader} is none of the nodes"))?;
        let (mut server, _) = self.servers.remove(place);
        server.process.child.kill()?;
        Ok(server)
    }

    pub fn len(&self) -> usize {
        self.servers.len()
    }

    pub fn endpoints(&self) -> Vec<Endpoint> {
        self.servers.iter().map(|(server, _)| server.endpoint.clone()).collect()
    }

    pub async fn session(&self) -> Result<Session> {
        Session::open(&self.servers[0].0.endpoint).await
    }

    /// The table's rows, on which every node must agree.
    pub async fn count_rows(&self) -> Result<i64> {
        let mut counts = Vec::new();
        for endpoint in self.endpoints() {
            let session = Session::open(&endpoint).await?;
            let count = value_of(&session, "SELECT count(*) FROM ticket");
            counts.push(count.await?.context("count(*) returned nothing")?.parse()?);
        }
        ensure!(counts.iter().all(|count| *count == counts[0]), "the nodes count {counts:?} rows");
        Ok(counts[0])
    }

    pub fn log_tails(&self) -> String {
        let tail = |(server, _): &(Server, String)| {
            format!("The log of {} ends:\n{}\n", server.endpoint.address, server.process.log_tail())
        };
        self.servers.iter().map(tail).collect()
    }

    /// Repeats a query until its first value is one that is wanted.
    async fn wait_for(&self, sql: &str, is_wanted: impl Fn(&str) -> bool) -> Result<String> {
        let (session, started) = (self.session().await?, Instant::now());
        loop {
            match value_of(&session, sql).await? {
                Some(value) if is_wanted(&value) => return Ok(value),
                other => ensure!(started.elapsed() < SETTLE_LIMIT, "{sql} still gives {other:?}"),
            }
            tokio::time::sleep(SETTLE_POLL).await;
        }
    }
}

/// Keeps other processes of this machine out of the cluster.
pub fn new_secret() -> String {
    format!("{:032x}", rand::random::<u128>())
}

async fn value_of(session: &Session, sql: &str) -> Result<Option<String>> {
    let answer = session.query(sql).await.with_context(|| format!("in {sql}"))?;
    Ok(answer.into_iter().flatten().next().flatten())
}
