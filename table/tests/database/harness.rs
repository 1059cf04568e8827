//! Tables of a key and a value, and short ways to use them.

use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;

use crescando_storage::{
    BinaryOp, Change, CompareOp, Expr, LockStrength, Output, ROW_ID, ROW_VERSION, Read, Result,
    RowVersion, Rows, Scope, SqlState, Type, Uniqueness, Value,
};
use crescando_table::{
    Catalog, Column, Consistency, Contents, Database, Definition, Edit, EngineOptions, IndexRole,
    Intent, Isolation, Object, Oid, Options, Placement, Sequence, Snapshot, Statement,
    StatementOptions, Steps, Table, TableIndex, Transaction, WhenLocked,
};
use futures::executor::block_on;
use futures::poll;
use tokio::task::coop::unconstrained;

pub const RETRY: Option<SqlState> = Some(SqlState::SERIALIZATION_FAILURE);
pub const LEVELS: [Isolation; 3] =
    [Isolation::ReadCommitted, Isolation::RepeatableRead, Isolation::Serializable];

pub fn state<T>(result: Result<T>) -> Option<SqlState> {
    result.err().map(|error| error.state)
}

pub fn options(dir: Option<&Path>, checkpoint_log_bytes: u64) -> Options {
    let engine = EngineOptions { chunk_rows: 64, tail_rows: 16, ..EngineOptions::default() };
    Options { data_dir: dir.map(Path::to_owned), engine, checkpoint_log_bytes, cluster: None }
}

pub async fn open(dir: Option<&Path>) -> Database {
    Database::open(options(dir, 1 << 20)).await.unwrap()
}

/// A database in memory whose table `t` has these keys, each with the value zero.
pub async fn with_keys(keys: impl IntoIterator<Item = i64>) -> Database {
    let database = open(None).await;
    database.fill(Placement::Random, keys).await;
    database
}

pub fn column(name: impl ToString) -> Column {
    Column::new(name.to_string(), Type::Int8)
}

/// The first column is its key.
pub fn keyed_table() -> Table {
    let key = TableIndex {
        oid: Oid::ROOT,
        name: "key".into(),
        columns: vec![0],
        included: Vec::new(),
        uniqueness: Uniqueness::NullsDistinct,
        role: IndexRole::PrimaryKey,
    };
    Table { indexes: vec![key], ..Table::new(vec![column("key"), column("value")]) }
}

pub fn sequence(steps: Steps) -> Definition {
    Definition::Sequence(Arc::new(Sequence {
        counter: 0,
        ty: Type::Int8,
        start: 1,
        steps,
        owner: None,
    }))
}

pub const UPWARDS: Steps = Steps { increment: 1, min: 1, max: i64::MAX, cycle: false };

pub async fn object(database: &Database, name: &str, definition: Definition) -> Object {
    let oid = database.new_oid().await.unwrap();
    Object { oid, parent: Oid::FIRST_SCHEMA, name: name.into(), depends_on: Vec::new(), definition }
}

pub fn find(catalog: &Catalog, name: &str) -> Option<Arc<Object>> {
    catalog.objects().find(|object| object.name == name).cloned()
}

pub fn pack(pairs: impl IntoIterator<Item = (i64, i64)>) -> Rows {
    let mut rows = Rows::new();
    pairs.into_iter().for_each(|(key, value)| rows.push_row(&[key, value].map(Value::Int8)));
    rows
}

pub fn insert(keys: impl IntoIterator<Item = i64>) -> Change {
    Change::Insert(pack(keys.into_iter().map(|key| (key, 0))))
}

pub fn int(value: i64) -> Box<Expr> {
    Expr::Literal(Value::Int8(value)).into()
}

pub fn compare(column: usize, op: CompareOp, value: i64) -> Option<Expr> {
    Some(Expr::Compare(op, Expr::Column(column).into(), int(value)))
}

pub fn key(key: i64) -> Option<Expr> {
    compare(0, CompareOp::Eq, key)
}

pub fn assign(filter: Option<Expr>, value: Expr) -> Change {
    Change::Update {
        filter,
        assignments: vec![(1, value)],
        checks: Vec::new(),
        returning: Vec::new(),
    }
}

pub fn add(filter: Option<Expr>, amount: i64) -> Change {
    assign(filter, Expr::Binary(BinaryOp::Add, Expr::Column(1).into(), int(amount)))
}

pub fn delete(filter: Option<Expr>) -> Change {
    Change::Delete { filter, returning: Vec::new() }
}

pub async fn pairs(
    snapshot: &Snapshot,
    table: &Table,
    filter: Option<Expr>,
    columns: [usize; 2],
) -> Vec<(i64, i64)> {
    try_pairs(snapshot, table, filter, columns).await.unwrap()
}

pub async fn try_pairs(
    snapshot: &Snapshot,
    table: &Table,
    filter: Option<Expr>,
    columns: [usize; 2],
) -> Result<Vec<(i64, i64)>> {
    let output = Output::Rows(columns.to_vec());
    let read = Read { table: table.id, filter, ring: None, output, order: vec![], limit: None };
    let mut pairs = Vec::new();
    for batch in snapshot.read(read).await? {
        let int = |i, row| Value::from_array(batch.column(i), row, Type::Int8).as_i64().unwrap();
        pairs.extend((0..batch.num_rows()).map(|row| (int(0, row), int(1, row))));
    }
    pairs.sort_unstable();
    Ok(pairs)
}

/// Statements that name their table: in a transaction, or on a database each in its own.
pub trait Client {
    /// Runs `work`, which is told whether a commit comes next.
    async fn run<T>(&self, work: impl AsyncFnOnce(Statement, bool) -> Result<T>) -> Result<T>;

    fn seen(&self) -> Arc<Catalog>;

    fn table(&self, name: &str) -> Arc<Table> {
        find(&self.seen(), name).unwrap().table().unwrap().clone()
    }

    /// Returns the number of rows.
    async fn write(&self, name: &str, change: Change) -> Result<u64> {
        self.run(async |statement, is_last| {
            let object = find(statement.snapshot().await?.catalog(), name).unwrap();
            Ok(statement.write(object.table().unwrap(), change, is_last).await?.rows)
        })
        .await
    }

    async fn select(&self, name: &str, filter: Option<Expr>) -> Vec<(i64, i64)> {
        self.try_select(name, filter, [0, 1]).await.unwrap()
    }

    async fn try_select(
        &self,
        name: &str,
        filter: Option<Expr>,
        columns: [usize; 2],
    ) -> Result<Vec<(i64, i64)>> {
        let read = async |statement: Statement, _| {
            let snapshot = statement.snapshot().await?;
            let object = find(snapshot.catalog(), name).unwrap();
            try_pairs(&snapshot, object.table().unwrap(), filter, columns).await
        };
        self.run(read).await
    }

    async fn versions(&self, filter: Option<Expr>) -> Vec<RowVersion> {
        let found = self.try_select("t", filter, [ROW_ID, ROW_VERSION]).await.unwrap();
        found.into_iter().map(|(id, version)| RowVersion { id, version }).collect()
    }

    async fn lock(
        &self,
        rows: Scope,
        strength: LockStrength,
        when_locked: WhenLocked,
    ) -> Result<Vec<i64>> {
        let table = self.table("t");
        self.run(async |statement, _| {
            statement.lock_rows(&table, rows, strength, when_locked).await
        })
        .await
    }

    async fn rows(&self, name: &str) -> Vec<(i64, i64)> {
        self.select(name, None).await
    }

    async fn define(&self, edits: Vec<Edit>) -> Result<()> {
        let planned = self.seen();
        self.run(async |statement, _| statement.define(&planned, edits).await).await
    }

    async fn put(&self, object: Object, contents: Contents) -> Result<()> {
        self.define(vec![Edit::Put(object.into(), contents)]).await
    }

    async fn try_create(&self, name: &str, table: Table) -> Result<()> {
        let definition = Definition::Table(table.into());
        let new = async |statement: Statement, _| {
            Ok(object(statement.database(), name, definition).await)
        };
        self.put(self.run(new).await?, Contents::Empty).await
    }

    async fn create(&self, name: &str) {
        self.try_create(name, keyed_table()).await.unwrap()
    }

    /// Makes the table `t` with these keys, each with the value zero.
    async fn fill(&self, placement: Placement, keys: impl IntoIterator<Item = i64>) {
        self.try_create("t", Table { placement, ..keyed_table() }).await.unwrap();
        self.write("t", insert(keys)).await.unwrap();
    }

    async fn alter(
        &self,
        name: &str,
        contents: Contents,
        change: impl FnOnce(&mut Table),
    ) -> Result<()> {
        let mut object = Object::clone(&find(&self.seen(), name).unwrap());
        let Definition::Table(table) = &mut object.definition else { panic!("{name} is no table") };
        change(Arc::make_mut(table));
        self.put(object, contents).await
    }

    async fn truncate(&self, name: &str) -> Result<()> {
        self.alter(name, Contents::Empty, |_| {}).await
    }

    async fn remove(&self, name: &str) -> Result<()> {
        self.define(vec![Edit::Drop(find(&self.seen(), name).unwrap().oid)]).await
    }
}

impl Client for Transaction {
    async fn run<T>(&self, work: impl AsyncFnOnce(Statement, bool) -> Result<T>) -> Result<T> {
        self.refresh(Consistency::Sequential, Intent::Write).await?;
        work(self.statement(StatementOptions::default()), false).await
    }

    fn seen(&self) -> Arc<Catalog> {
        block_on(unconstrained(self.refresh(Consistency::Sequential, Intent::Write))).unwrap();
        self.catalog().unwrap()
    }
}

impl Client for Database {
    async fn run<T>(&self, work: impl AsyncFnOnce(Statement, bool) -> Result<T>) -> Result<T> {
        let transaction = begin(self);
        transaction.refresh(Consistency::Sequential, Intent::Write).await?;
        let result = work(transaction.statement(StatementOptions::default()), true).await?;
        transaction.commit().await.map(|()| result)
    }

    fn seen(&self) -> Arc<Catalog> {
        begin(self).seen()
    }
}

pub fn begin(database: &Database) -> Transaction {
    database.begin(Isolation::ReadCommitted)
}

/// Whether a call still waits after all that it sends, one after the other, has been answered.
pub async fn waits(database: &Database, mut call: Pin<&mut impl Future>) -> bool {
    for _ in 0..if database.is_alone() { 5 } else { 12 } {
        if poll!(&mut call).is_ready() {
            return false;
        }
        database.define(Vec::new()).await.unwrap();
    }
    true
}

pub async fn assert_waits(database: &Database, call: Pin<&mut impl Future>) {
    assert!(waits(database, call).await);
}
