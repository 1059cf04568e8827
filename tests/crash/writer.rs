//! A client that writes at random to its own rows of a shared table, and knows what they must be.

use std::collections::BTreeMap;
use std::ops::Range;
use std::pin::pin;

use bytes::Bytes;
use futures::SinkExt;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::watch;
use tokio_postgres::{Client, Error};

pub const CREATE_TABLE: &str = "create table t (writer bigint, k bigint, v bigint, pad text)";

/// Rows this wide make a `COPY` of a few hundred of them go to the log in several pieces.
const WIDE_PAD_BYTES: usize = 16 << 10;

/// Each key's value.
type Rows = BTreeMap<i64, i64>;

/// Each touches many rows, so that a part of one would show.
#[derive(Debug)]
enum Statement {
    Insert(Range<i64>),
    Copy {
        keys: Range<i64>,
        pad_bytes: usize,
    },
    Add {
        from: i64,
    },
    /// Calls a function, and so reads its rows first and then replaces them.
    AddByFunction {
        from: i64,
    },
    Delete {
        below: i64,
    },
}

impl Statement {
    /// Returns how many rows it touches.
    fn apply(&self, rows: &mut Rows) -> usize {
        match self {
            Self::Insert(keys) | Self::Copy { keys, .. } => {
                rows.extend(keys.clone().map(|key| (key, 0)));
                keys.clone().count()
            }
            Self::Add { from } | Self::AddByFunction { from } => {
                rows.range_mut(from..).map(|(_, value)| *value += 1).count()
            }
            Self::Delete { below } => rows.extract_if(..below, |_, _| true).count(),
        }
    }

    async fn run(&self, client: &Client, writer: i64) -> Result<u64, Error> {
        let own = format!("where writer = {writer} and k");
        let sql = match self {
            Self::Insert(keys) => {
                let rows: Vec<_> =
                    keys.clone().map(|k| format!("({writer}, {k}, 0, 'x')")).collect();
                format!("insert into t values {}", rows.join(", "))
            }
            Self::Add { from } => format!("update t set v = v + 1 {own} >= {from}"),
            Self::AddByFunction { from } => format!("update t set v = abs(v) + 1 {own} >= {from}"),
            Self::Delete { below } => format!("delete from t {own} < {below}"),
            Self::Copy { keys, pad_bytes } => {
                let mut sink = pin!(client.copy_in("copy t from stdin").await?);
                let pad = "x".repeat(*pad_bytes);
                for key in keys.clone() {
                    sink.feed(Bytes::from(format!("{writer}\t{key}\t0\t{pad}\n"))).await?;
                }
                return sink.finish().await;
            }
        };
        client.execute(&sql, &[]).await
    }
}

pub struct Writer {
    id: i64,
    rng: StdRng,
    next_key: i64,
    acknowledged: Rows,
    /// The statement that was under way when the server died.
    in_doubt: Option<Statement>,
}

impl Writer {
    pub fn new(id: i64, seed: u64) -> Self {
        let rng = StdRng::seed_from_u64(seed << 8 | id as u64);
        Self { id, rng, next_key: 0, acknowledged: Rows::new(), in_doubt: None }
    }

    fn next_statement(&mut self) -> Statement {
        let first = self.next_key;
        let recent = first - self.rng.random_range(0..200);
        let count = self.rng.random_range(2..30);
        let statement = match self.rng.random_range(0..40) {
            0 => Statement::Copy { keys: first..first + 300, pad_bytes: WIDE_PAD_BYTES },
            1..6 => Statement::Copy { keys: first..first + 10 * count, pad_bytes: 10 },
            6..18 => Statement::Insert(first..first + count),
            18..29 => Statement::Add { from: recent },
            29..33 => Statement::AddByFunction { from: recent },
            _ => Statement::Delete { below: recent },
        };
        if let Statement::Insert(keys) | Statement::Copy { keys, .. } = &statement {
            self.next_key = keys.end;
        }
        statement
    }

    /// Writes until the connection breaks, and counts what is acknowledged.
    pub async fn write(&mut self, client: Client, count: &watch::Sender<usize>) {
        loop {
            let statement = self.next_statement();
            match statement.run(&client, self.id).await {
                Ok(rows) => assert_eq!(rows as usize, statement.apply(&mut self.acknowledged)),
                Err(error) => {
                    assert!(error.as_db_error().is_none(), "{statement:?}: {error:?}");
                    self.in_doubt = Some(statement);
                    return;
                }
            }
            count.send_modify(|count| *count += 1);
        }
    }

    /// Asserts that the server has all that was acknowledged, and all or none of what was not.
    pub async fn verify(&mut self, client: &Client) {
        let sql = "select k, v from t where writer = $1 order by k";
        let found = client.query(sql, &[&self.id]).await.unwrap();
        let found: Vec<(i64, i64)> = found.iter().map(|row| (row.get(0), row.get(1))).collect();
        let in_doubt = self.in_doubt.take();
        if let Some(statement) = &in_doubt
            && found != Vec::from_iter(self.acknowledged.clone())
        {
            statement.apply(&mut self.acknowledged);
        }
        assert_eq!(found, Vec::from_iter(self.acknowledged.clone()), "in doubt: {in_doubt:?}");
    }
}
