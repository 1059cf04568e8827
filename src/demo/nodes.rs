//! The demo's servers.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};
use tokio_postgres::{Client, Config, NoTls};

use crate::{cluster, serve};

const MAX_NODES: usize = 8;
const SETTLING_POLL: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Node {
    /// Its name in the cluster.
    pub address: String,
    pub sql: SocketAddr,
}

pub struct Nodes {
    secret: String,
    /// The oldest first.
    started: Mutex<Vec<(Node, Child)>>,
    /// Held while a node is started or killed.
    changing: tokio::sync::Mutex<()>,
}

impl Nodes {
    pub fn new() -> Self {
        let secret = format!("{:032x}", rand::random::<u128>());
        Self { secret, started: Mutex::default(), changing: Default::default() }
    }

    /// One that has been taken out of the cluster ends by itself.
    pub fn running(&self) -> Vec<Node> {
        let mut started = self.started.lock();
        started.retain_mut(|(_, child)| matches!(child.try_wait(), Ok(None)));
        started.iter().map(|(node, _)| node.clone()).collect()
    }

    /// To one of the running nodes, which take the numbers in turn.
    pub async fn connect(&self, number: usize) -> Result<Client> {
        let running = self.running();
        let Node { sql, .. } = running.iter().cycle().nth(number).context("no node is running")?;
        let mut config = Config::new();
        let (client, connection) =
            config.hostaddr(sql.ip()).port(sql.port()).user("postgres").connect(NoTls).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    pub async fn add(&self, listen: Option<SocketAddr>, is_standby: bool) -> Result<()> {
        let (_changing, others) = (self.changing.lock().await, self.running());
        ensure!(others.len() < MAX_NODES, "the demo runs at most {MAX_NODES} nodes");
        let any_port = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let mut child = Command::new(std::env::current_exe()?)
            .args([
                "serve",
                "--log-format",
                "text",
                "--in-memory",
                "--until-input-ends",
                "--scan-threads",
                "1",
            ])
            .args([
                "--listen",
                &listen.unwrap_or(any_port).to_string(),
                "--cluster-listen",
                &any_port.to_string(),
            ])
            .args(others.iter().flat_map(|node| ["--join", &node.address]))
            .args(is_standby.then_some("--standby"))
            .env(cluster::SECRET_VARIABLE, &self.secret)
            .env_remove(serve::PASSWORD_VARIABLE)
            // Ctrl-C is for the demo, which then ends its nodes.
            .process_group(0)
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .context("could not start a node")?;
        let mut lines =
            BufReader::new(child.stderr.take().context("a node has no output")?).lines();
        let (mut address, mut last) = (String::new(), String::new());
        while let Some(line) = lines.next_line().await? {
            let after = |marker| {
                line.split_once(marker).and_then(|(_, rest): (_, &str)| rest.split(' ').next())
            };
            if let Some(own) = after(serve::CLUSTER_ADDRESS_IS) {
                address = own.to_owned();
            } else if let Some(sql) = after(serve::LISTENING_ON) {
                self.started.lock().push((Node { address, sql: sql.parse()? }, child));
                // A node whose pipe is full would block at its next warning.
                tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
                return Ok(());
            }
            last = line;
        }
        bail!("a node did not start: {}", last.trim_start_matches("error: "))
    }

    /// Waits until every node has its share.
    pub async fn settle(&self) -> Result<()> {
        let client = self.connect(0).await?;
        while active(&client).await?.0 < self.running().len() as i64 {
            tokio::time::sleep(SETTLING_POLL).await;
        }
        Ok(())
    }

    /// Refuses if the cluster might not survive it, since a node's memory is all that it has.
    pub async fn kill(&self, address: &str) -> Result<()> {
        let _changing = self.changing.lock().await;
        let (running, (active, members)) = (self.running(), active(&self.connect(0).await?).await?);
        ensure!(
            members == running.len() as i64,
            "one node is down already. Press Contract beside it first"
        );
        ensure!(
            active >= 3,
            "the cluster needs three active nodes to survive the loss of one. Add a node first"
        );
        let (_, mut child) = {
            let mut started = self.started.lock();
            let place = started.iter().position(|(node, _)| node.address == address);
            started.remove(place.context("no such node is running")?)
        };
        Ok(child.kill().await?)
    }

    pub async fn stop_all(&self) {
        let started = std::mem::take(&mut *self.started.lock());
        for (_, mut child) in started {
            // It fails only for a node that has ended already.
            let _ = child.kill().await;
        }
    }
}

/// How many members are active, and how many there are.
async fn active(client: &Client) -> Result<(i64, i64)> {
    let sql = "SELECT count(*) FILTER (WHERE state = 'active'), count(*) FROM crescando.nodes";
    let row = client.query_one(sql, &[]).await?;
    Ok((row.get(0), row.get(1)))
}
