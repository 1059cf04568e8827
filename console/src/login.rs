//! Who has logged in, and their connections to the database.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio_postgres::{CancelToken, Client, Config, NoTls, SimpleQueryMessage};

use crate::Site;

pub const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

/// An open page asks every second, or in the background every minute.
const MAX_IDLE: Duration = Duration::from_secs(300);
const MAX_LOGINS: usize = 64;

/// What the page is given of one request's results. The rest is only counted.
const MAX_SHOWN_ROWS: usize = 1000;
const MAX_SHOWN_BYTES: usize = 8 << 20;
const MAX_CELL_BYTES: usize = 4096;

#[derive(Deserialize)]
pub struct Credentials {
    user: String,
    password: String,
    database: String,
}

/// Each has a connection of its own, so that none waits for another.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Channel {
    Nodes,
    Tables,
    Changes,
    Editor,
}

#[derive(Default, Serialize)]
pub struct Answer {
    /// `None` for a statement that gives no rows.
    columns: Option<Vec<String>>,
    rows: Vec<Vec<Option<String>>>,
    count: u64,
}

pub struct Login {
    site: Arc<dyn Site>,
    config: Config,
    channels: [Connection; Channel::Editor as usize + 1],
    used: Mutex<Instant>,
}

#[derive(Default)]
struct Connection {
    client: tokio::sync::Mutex<Option<Client>>,
    cancel: Mutex<Option<CancelToken>>,
}

#[derive(Default)]
pub struct Logins(Mutex<HashMap<String, Arc<Login>>>);

impl Logins {
    /// Gives the token that stands for the login.
    pub async fn add(
        &self,
        site: Arc<dyn Site>,
        Credentials { user, password, database }: Credentials,
    ) -> Result<String> {
        let mut config = Config::new();
        config.user(user).dbname(database).application_name("crescando console");
        if !password.is_empty() {
            config.password(password);
        }
        let login =
            Login { site, config, channels: Default::default(), used: Mutex::new(Instant::now()) };
        login.run(Channel::Nodes, "").await?;
        let (mut logins, token) = (self.0.lock(), format!("{:032x}", rand::random::<u128>()));
        ensure!(logins.len() < MAX_LOGINS, "the console has {MAX_LOGINS} logins already");
        logins.insert(token.clone(), Arc::new(login));
        Ok(token)
    }

    pub fn find(&self, token: &str) -> Option<Arc<Login>> {
        self.0.lock().get(token).cloned().inspect(|login| *login.used.lock() = Instant::now())
    }

    pub fn remove(&self, token: &str) {
        self.0.lock().remove(token);
    }

    pub fn drop_idle(&self) {
        self.0.lock().retain(|_, login| login.used.lock().elapsed() < MAX_IDLE);
    }
}

impl Login {
    /// A connection that is lost fails one request, so that its user hears of it, and is then made anew.
    pub async fn run(&self, channel: Channel, sql: &str) -> Result<Vec<Answer>> {
        let Connection { client, cancel } = &self.channels[channel as usize];
        let mut place = client.lock().await;
        // While it is taken, a request that is given up closes it, which ends its statement.
        let client = match place.take() {
            Some(client) => client,
            None => {
                let (client, connection) =
                    self.config.connect_raw(self.site.connect().await?, NoTls).await?;
                tokio::spawn(connection);
                client
            }
        };
        *cancel.lock() = Some(client.cancel_token());
        let answers = answers(&client, sql).await;
        if answers
            .as_ref()
            .err()
            .is_none_or(|error| error.as_db_error().is_some_and(|it| it.severity() == "ERROR"))
        {
            *place = Some(client);
        }
        Ok(answers?)
    }

    pub async fn cancel(&self, channel: Channel) -> Result<()> {
        let token = self.channels[channel as usize].cancel.lock().clone();
        let Some(token) = token else { return Ok(()) };
        Ok(token.cancel_query_raw(self.site.connect().await?, NoTls).await?)
    }
}

async fn answers(client: &Client, sql: &str) -> Result<Vec<Answer>, tokio_postgres::Error> {
    let mut messages = pin!(client.simple_query_raw(sql).await?);
    let (mut answers, mut answer, mut bytes) = (Vec::new(), Answer::default(), 0);
    while let Some(message) = messages.try_next().await? {
        match message {
            SimpleQueryMessage::RowDescription(columns) => {
                answer.columns = Some(columns.iter().map(|it| it.name().to_owned()).collect());
            }
            SimpleQueryMessage::Row(row)
                if answer.rows.len() < MAX_SHOWN_ROWS && bytes < MAX_SHOWN_BYTES =>
            {
                let cells = Vec::from_iter(
                    (0..row.len()).map(|at| row.try_get(at).ok().flatten().map(shortened)),
                );
                bytes += size_of_val(&cells[..])
                    + cells.iter().flatten().map(String::len).sum::<usize>();
                answer.rows.push(cells);
            }
            SimpleQueryMessage::CommandComplete(count) => {
                let count = count.max(answer.rows.len() as u64);
                answers.push(Answer { count, ..std::mem::take(&mut answer) });
            }
            _ => {}
        }
    }
    Ok(answers)
}

fn shortened(text: &str) -> String {
    match text.split_at(text.floor_char_boundary(MAX_CELL_BYTES)) {
        (all, "") => all.to_owned(),
        (start, _) => format!("{start}…"),
    }
}
