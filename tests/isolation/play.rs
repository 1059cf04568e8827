//! Runs a scenario over real connections.
//!
//! A step that is to answer is waited for as long as it takes. A step that is to wait cannot be
//! told from a slow one, so the script goes on after a pause. If the pause was too short, the next
//! step may overtake it. So a scenario that fails after a pause is run again with a far longer one.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use crate::script::{CLIENTS, Level, Scenario};

const PAUSE: Duration = Duration::from_millis(150);
const LONG_PAUSE: Duration = Duration::from_secs(3);

/// Only so that a step that never answers fails its test.
const PATIENCE: Duration = Duration::from_secs(60);

const WAITS: &str = "waits";

#[derive(Clone, Copy, Debug)]
pub enum Target {
    Postgres,
    Crescando { direct: bool },
}

#[derive(Clone, Copy)]
pub struct Stage<'a> {
    pub nodes: &'a [SocketAddr],
    pub target: Target,
    pub level: Level,
}

struct Actor {
    client: Arc<Client>,
    socket: JoinHandle<()>,
    /// The statement that has been sent and has not answered.
    running: Option<JoinHandle<String>>,
}

impl Stage<'_> {
    pub async fn check(self, scenario: &Scenario<'_>) -> Result<(), String> {
        // Only a step that seemed to wait, and had not yet arrived, can be the pause's fault.
        let mut has_paused = false;
        let result = match self.run(scenario, PAUSE, &mut has_paused).await {
            Err(failure) if has_paused => {
                eprintln!("trying again with a longer pause: {failure}");
                self.run(scenario, LONG_PAUSE, &mut has_paused).await
            }
            result => result,
        };
        let (Self { target, level, .. }, nodes, name) = (self, self.nodes.len(), scenario.name);
        result
            .map_err(|failure| format!("{name} ({level:?}, {target:?}, nodes: {nodes}): {failure}"))
    }

    /// Each run has a schema of its own, so that many can share a server.
    async fn run(
        self,
        scenario: &Scenario<'_>,
        pause: Duration,
        has_paused: &mut bool,
    ) -> Result<(), String> {
        let schema = format!("crescando_isolation_{:x}", rand::random::<u64>());
        let owner = self.connect(CLIENTS.len(), &schema).await;
        let setup = format!(
            "CREATE SCHEMA {schema}; CREATE TABLE t (id integer PRIMARY KEY, n integer); \
             INSERT INTO t VALUES (1, 10), (2, 20)"
        );
        owner.client.batch_execute(&setup).await.unwrap();
        let result = self.play(scenario, &schema, pause, has_paused).await;
        let cleanup =
            format!("BEGIN ISOLATION LEVEL READ COMMITTED; DROP SCHEMA {schema} CASCADE; COMMIT");
        let dropped = timeout(PATIENCE, owner.client.batch_execute(&cleanup)).await;
        dropped.expect("a lock has outlived its connection").unwrap();
        result
    }

    async fn play(
        self,
        scenario: &Scenario<'_>,
        schema: &str,
        pause: Duration,
        has_paused: &mut bool,
    ) -> Result<(), String> {
        let mut actors = Vec::new();
        for client in 0..CLIENTS.len() {
            actors.push(self.connect(client, schema).await);
        }
        let server = if let Target::Postgres = self.target { "postgres" } else { "crescando" };
        for step in &scenario.steps {
            let expected = step.expected(server, self.level);
            let patience = if expected == Some(WAITS) { pause } else { PATIENCE };
            let outcome = actors[step.client].act(step.action, patience).await;
            *has_paused |= outcome == WAITS && expected == Some(WAITS);
            let is_success = outcome != WAITS && !outcome.starts_with("error");
            if expected.map_or(!is_success, |expected| expected != outcome) {
                let (line, expected) = (step.line, expected.unwrap_or("success"));
                return Err(format!("line {line} gave `{outcome}`, not `{expected}`"));
            }
        }
        Ok(())
    }

    /// The levels start at different nodes, so a client meets rows that its node holds and lacks.
    async fn connect(self, client: usize, schema: &str) -> Actor {
        let address = self.nodes[(client + self.level as usize) % self.nodes.len()];
        let config = format!("host={} port={} user=postgres", address.ip(), address.port());
        let (client, socket) = tokio_postgres::connect(&config, NoTls).await.unwrap();
        let socket = tokio::spawn(async { drop(socket.await) });
        let own = match self.target {
            // PostgreSQL then also refuses the wait that closes a cycle, and notices a lost client.
            Target::Postgres => {
                "SET deadlock_timeout = 20; SET client_connection_check_interval = 20".into()
            }
            Target::Crescando { direct } => format!("SET crescando.direct = {direct}"),
        };
        let level = self.level.sql();
        let settings = format!(
            "SET search_path = {schema}; SET default_transaction_isolation = '{level}'; {own}"
        );
        client.batch_execute(&settings).await.unwrap();
        Actor { client: client.into(), socket, running: None }
    }
}

impl Actor {
    async fn act(&mut self, action: &str, patience: Duration) -> String {
        match action {
            "(resumes)" => {}
            "(cancels)" => self.client.cancel_token().cancel_query(NoTls).await.unwrap(),
            "(disconnects)" => {
                self.socket.abort();
                return "gone".into();
            }
            sql => {
                assert!(self.running.is_none(), "{sql}: the last statement has not resumed");
                let (client, sql) = (self.client.clone(), sql.to_owned());
                self.running = Some(tokio::spawn(async move { outcome(&client, &sql).await }));
            }
        }
        let Some(running) = &mut self.running else { return "was not waiting".into() };
        let Ok(outcome) = timeout(patience, running).await else { return WAITS.into() };
        self.running = None;
        outcome.unwrap()
    }
}

impl Drop for Actor {
    fn drop(&mut self) {
        self.socket.abort();
    }
}

/// That of the last statement in `sql`.
async fn outcome(client: &Client, sql: &str) -> String {
    let messages = match client.simple_query(sql).await {
        Ok(messages) => messages,
        Err(error) => {
            return format!("error {}", error.code().map_or("closed", |code| code.code()));
        }
    };
    let (mut outcome, mut rows) = (String::new(), None);
    for message in messages {
        match message {
            SimpleQueryMessage::RowDescription(_) => rows = Some(Vec::new()),
            SimpleQueryMessage::Row(row) => {
                let values: Vec<_> = (0..row.len()).map(|i| row.get(i).unwrap_or("NULL")).collect();
                rows.get_or_insert_default().push(values.join(" "));
            }
            SimpleQueryMessage::CommandComplete(count) => {
                outcome = match rows.take() {
                    Some(rows) if rows.is_empty() => "no rows".into(),
                    Some(rows) => rows.join(", "),
                    None => format!("changed {count}"),
                };
            }
            _ => {}
        }
    }
    outcome
}
