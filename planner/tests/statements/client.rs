//! A session on a database in memory, whose chunks are so small that every table has many.

use std::future::pending;

use crescando_planner::{Framing, Options, Planner, Response, Session, parse};
use crescando_storage::{EngineOptions, Error, Result, Type, Value, Zone};
use crescando_table::Database;

/// A statement that is sent by itself.
pub const ALONE: Framing = Framing { is_one_of_several: false, is_last: true };

pub async fn planner(options: Options) -> Planner {
    let engine = EngineOptions {
        scan_threads: 2,
        chunk_rows: 64,
        tail_rows: 16,
        ..EngineOptions::default()
    };
    open(engine, options).await
}

/// For tests with many rows.
pub async fn planner_with_large_chunks() -> Planner {
    open(EngineOptions::default(), Options::default()).await
}

async fn open(engine: EngineOptions, options: Options) -> Planner {
    let database = Database::open(crescando_table::Options {
        engine,
        ..crescando_table::Options::in_memory()
    });
    Planner::new(database.await.unwrap(), options).unwrap()
}

pub struct Client(pub Session);

#[derive(Debug, PartialEq)]
pub struct Answer {
    pub tag: String,
    pub types: Vec<Type>,
    pub rows: Vec<Vec<Value>>,
}

impl Client {
    pub async fn new(planner: &Planner) -> Self {
        Self(planner.session("postgres", "postgres", &[]).await.unwrap())
    }

    /// The caller must [`Self::end`] the statement.
    pub async fn start(&mut self, sql: &str) -> Result<Response> {
        self.0.run(&parse(sql)?[0], ALONE, pending::<Error>()).await
    }

    /// Tells the session how its statement has ended, which outside a block ends the transaction.
    pub async fn end<T>(&mut self, result: Result<T>) -> Result<T> {
        match result {
            Ok(_) => self.0.sync().await?,
            Err(_) => self.0.fail(),
        }
        result
    }

    pub async fn try_run(&mut self, sql: &str) -> Result<Answer> {
        let result = async { Answer::read(self.start(sql).await?).await }.await;
        self.end(result).await
    }

    pub async fn run(&mut self, sql: &str) -> Answer {
        self.try_run(sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}"))
    }

    pub async fn text(&mut self, sql: &str) -> String {
        self.run(sql).await.text()
    }

    pub async fn error(&mut self, sql: &str) -> &'static str {
        self.try_run(sql).await.expect_err(sql).state.code()
    }
}

impl Answer {
    pub async fn read(response: Response) -> Result<Self> {
        let mut stream = match response {
            Response::Done(tag) => {
                return Ok(Self { tag: tag.to_string(), types: Vec::new(), rows: Vec::new() });
            }
            Response::Rows(stream) | Response::CopyOut(stream, _) => stream,
            Response::CopyIn(_) | Response::Deallocate(_) | Response::DiscardAll => {
                panic!("the statement needs more of its client")
            }
        };
        let types: Vec<_> = stream.fields().iter().map(|field| field.ty).collect();
        let mut rows = Vec::new();
        while let Some(batch) = stream.next().await? {
            let row = |row| {
                batch
                    .columns()
                    .iter()
                    .zip(&types)
                    .map(|(array, &ty)| Value::from_array(array, row, ty))
                    .collect()
            };
            rows.extend((0..batch.num_rows()).map(row));
        }
        Ok(Self { tag: stream.tag(rows.len() as u64).to_string(), types, rows })
    }

    /// A line for each row, with its values apart by `|`.
    pub fn text(&self) -> String {
        let line = |row: &Vec<Value>| row.iter().map(text).collect::<Vec<_>>().join("|");
        self.rows.iter().map(line).collect::<Vec<_>>().join("\n")
    }
}

fn text(value: &Value) -> String {
    if value.is_null() {
        return "NULL".into();
    }
    let mut text = Vec::new();
    value.write_text(&Zone::UTC, &mut text);
    String::from_utf8(text).unwrap()
}
