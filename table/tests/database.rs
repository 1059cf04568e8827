//! A database in one process. Dropping one without a shutdown stands for a crash.

use std::collections::BTreeMap;
use std::path::Path;
use std::pin::{Pin, pin};
use std::sync::Arc;

use crescando_storage::{
    BinaryOp, Change, CompareOp, Expr, Output, ROW_ID, ROW_VERSION, Read, Result, RowVersion, Rows,
    SqlState, Type, Value,
};
use crescando_table::{
    Column, Database, EngineOptions, MAX_COLUMNS, MAX_EXPRESSION_DEPTH, Options, Snapshot, Table,
};
use futures::poll;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn options(dir: Option<&Path>, checkpoint_log_bytes: u64) -> Options {
    let engine = EngineOptions { chunk_rows: 64, tail_rows: 16, ..EngineOptions::default() };
    Options { data_dir: dir.map(Path::to_owned), engine, checkpoint_log_bytes }
}

async fn open(dir: Option<&Path>) -> Database {
    Database::open(options(dir, 1 << 20)).await.unwrap()
}

fn column(name: impl ToString) -> Column {
    Column { name: name.to_string(), ty: Type::Int8 }
}

async fn find(database: &Database, name: &str) -> Arc<Table> {
    database.snapshot().await.unwrap().catalog().table(name).unwrap().clone()
}

/// Makes a table of a key and a value.
async fn create(database: &Database, name: &str) -> Arc<Table> {
    database.create_table(name, vec![column("key"), column("value")]).await.unwrap();
    find(database, name).await
}

fn pack(pairs: impl IntoIterator<Item = (i64, i64)>) -> Rows {
    let mut rows = Rows::new();
    pairs.into_iter().for_each(|(key, value)| rows.push_row(&[key, value].map(Value::Int8)));
    rows
}

fn insert(keys: impl IntoIterator<Item = i64>) -> Change {
    Change::Insert(pack(keys.into_iter().map(|key| (key, 0))))
}

fn int(value: i64) -> Box<Expr> {
    Expr::Literal(Value::Int8(value)).into()
}

fn key_is(op: CompareOp, key: i64) -> Option<Expr> {
    Some(Expr::Compare(op, Expr::Column(0).into(), int(key)))
}

fn assign(filter: Option<Expr>, value: Expr) -> Change {
    Change::Update { filter, assignments: vec![(1, value)], returning: Vec::new() }
}

fn increment(filter: Option<Expr>) -> Change {
    assign(filter, Expr::Binary(BinaryOp::Add, Expr::Column(1).into(), int(1)))
}

async fn pairs(snapshot: &Snapshot, table: &Table, columns: [usize; 2]) -> Vec<(i64, i64)> {
    let output = Output::Rows(columns.to_vec());
    let read =
        Read { table: table.id, filter: None, ring: None, output, order: vec![], limit: None };
    let mut pairs = Vec::new();
    for batch in snapshot.read(read).await.unwrap() {
        let int = |i, row| Value::from_array(batch.column(i), row, Type::Int8).as_i64().unwrap();
        pairs.extend((0..batch.num_rows()).map(|row| (int(0, row), int(1, row))));
    }
    pairs.sort_unstable();
    pairs
}

async fn rows(database: &Database, name: &str) -> Vec<(i64, i64)> {
    let snapshot = database.snapshot().await.unwrap();
    pairs(&snapshot, snapshot.catalog().table(name).unwrap(), [0, 1]).await
}

fn state<T>(result: Result<T>) -> Option<SqlState> {
    result.err().map(|error| error.state)
}

const RETRY: Option<SqlState> = Some(SqlState::SERIALIZATION_FAILURE);

/// Asserts that a call still waits after all that it has sent has been answered.
async fn assert_waits(database: &Database, mut call: Pin<&mut impl Future>) {
    for _ in 0..3 {
        assert!(poll!(&mut call).is_pending());
        database.drop_tables(&[]).await.unwrap();
    }
}

#[tokio::test]
async fn a_snapshot_keeps_its_catalog_and_rows_while_stale_plans_fail() {
    let database = open(None).await;
    let (a, b) = (create(&database, "a").await, create(&database, "b").await);
    database.write(&a, insert([1])).await.unwrap();
    database.write(&b, insert([2])).await.unwrap();
    let before = database.snapshot().await.unwrap();

    database.truncate_tables(&[a.clone(), a.clone()]).await.unwrap();
    assert_eq!(rows(&database, "a").await, []);
    assert_eq!(state(database.write(&a, insert([3])).await), RETRY);
    assert_eq!(state(database.drop_tables(&[b.clone(), a.clone()]).await), RETRY);
    assert_eq!(rows(&database, "b").await, [(2, 0)]);

    // This write passes its check before the drop is applied, and is ordered after it.
    let dropped = [b.clone()];
    let (drop, write) =
        tokio::join!(biased; database.drop_tables(&dropped), database.write(&b, insert([4])));
    assert_eq!((state(drop), state(write)), (None, RETRY));
    let after = database.snapshot().await.unwrap();
    assert_eq!(after.catalog().tables().map(|table| &table.name).collect::<Vec<_>>(), ["a"]);
    assert!(after.catalog().version() > before.catalog().version());
    assert_eq!(pairs(&before, &a, [0, 1]).await, [(1, 0)]);
    assert_eq!(pairs(&before, &b, [0, 1]).await, [(2, 0)]);
}

#[tokio::test]
async fn bad_definitions_and_changes_are_refused_and_the_node_goes_on() {
    let database = open(None).await;
    let table = create(&database, "t").await;
    database.write(&table, insert([1])).await.unwrap();
    for (name, columns, expected) in [
        ("t", vec![], SqlState::DUPLICATE_TABLE),
        ("u", vec![column("a"), column("a")], SqlState::DUPLICATE_COLUMN),
        ("u", (0..=MAX_COLUMNS).map(column).collect(), SqlState::TOO_MANY_COLUMNS),
    ] {
        assert_eq!(state(database.create_table(name, columns).await), Some(expected));
    }

    let row = |values: &[Value]| {
        let mut rows = Rows::new();
        rows.push_row(values);
        Change::Insert(rows)
    };
    let text = Value::Text("x".into());
    let version = RowVersion { id: 1, version: 1 };
    for change in [
        row(&[Value::Int8(1)]),
        row(&[Value::Int8(1), text.clone()]),
        row(&[Value::Null, Value::Null, Value::Null]),
        assign(None, Expr::Column(2)),
        assign(None, Expr::Literal(text.clone())),
        increment(Some(Expr::Compare(
            CompareOp::Eq,
            Expr::Column(0).into(),
            Expr::Literal(text).into(),
        ))),
        Change::Update { filter: None, assignments: vec![(ROW_ID, *int(1))], returning: vec![] },
        Change::Delete { filter: None, returning: vec![(Expr::Column(0), Type::Text)] },
        Change::Replace { versions: vec![version, version], rows: None },
        Change::Replace { versions: vec![version], rows: Some(Rows::new()) },
    ] {
        let result = database.write(&table, change.clone()).await;
        assert_eq!(state(result), Some(SqlState::INTERNAL_ERROR), "{change:?}");
    }
    assert_eq!(rows(&database, "t").await, [(1, 0)]);
}

#[test]
fn the_deepest_expression_allowed_is_applied_and_replayed() {
    let nested = |depth| {
        (1..depth).fold(Expr::Column(1), |sum, _| Expr::Binary(BinaryOp::Add, sum.into(), int(1)))
    };
    let test = async move {
        let dir = tempfile::tempdir().unwrap();
        let database = open(Some(dir.path())).await;
        let table = create(&database, "t").await;
        database.write(&table, insert(0..100)).await.unwrap();
        let deep = Expr::Compare(CompareOp::Gt, nested(MAX_EXPRESSION_DEPTH - 1).into(), int(0));
        database.write(&table, assign(Some(deep), nested(MAX_EXPRESSION_DEPTH))).await.unwrap();
        let result = database.write(&table, assign(None, nested(MAX_EXPRESSION_DEPTH + 1))).await;
        assert_eq!(state(result), Some(SqlState::STATEMENT_TOO_COMPLEX));
        drop(database);
        let expected: Vec<_> = (0..100).map(|key| (key, MAX_EXPRESSION_DEPTH as i64 - 1)).collect();
        assert_eq!(rows(&open(Some(dir.path())).await, "t").await, expected);
    };
    let caller = std::thread::Builder::new().stack_size(64 << 20);
    caller.spawn(|| futures::executor::block_on(test)).unwrap().join().unwrap();
}

#[tokio::test]
async fn a_transaction_shows_nothing_until_it_commits() {
    let database = open(None).await;
    let table = create(&database, "t").await;
    let mut transaction = database.begin();
    transaction.write(&table, insert(0..100)).await.unwrap();
    transaction.write(&table, insert(100..200)).await.unwrap();
    assert_eq!(database.write(&table, increment(None)).await.unwrap().rows, 0);
    assert_eq!(rows(&database, "t").await, []);
    transaction.commit().await.unwrap();
    assert_eq!(rows(&database, "t").await.len(), 200);
}

#[tokio::test]
async fn a_drop_an_error_or_a_cancelled_call_aborts_a_transaction() {
    let database = open(None).await;
    let table = create(&database, "t").await;
    database.write(&table, insert([1])).await.unwrap();
    // A write to this table cannot finish before it is cancelled.
    let (locked, mut holder) = (create(&database, "locked").await, database.begin());
    holder.lock(&locked).await.unwrap();
    for way in 0..3 {
        let mut transaction = database.begin();
        transaction.write(&table, increment(None)).await.unwrap();
        transaction.write(&table, insert([2])).await.unwrap();
        let kept = match way {
            0 => {
                drop(transaction);
                None
            }
            1 => {
                assert!(transaction.write(&table, assign(None, Expr::Column(9))).await.is_err());
                Some(transaction)
            }
            _ => {
                assert!(poll!(pin!(transaction.write(&locked, insert([3])))).is_pending());
                Some(transaction)
            }
        };
        // This would wait for ever for a transaction that was still open.
        database.write(&table, increment(None)).await.unwrap();
        assert_eq!(rows(&database, "t").await, [(1, way + 1)]);
        if let Some(transaction) = kept {
            assert!(transaction.commit().await.is_err());
        }
    }
}

#[tokio::test]
async fn a_write_waits_for_the_owner_of_its_row_and_then_sees_its_change() {
    let database = open(None).await;
    let table = create(&database, "t").await;
    database.write(&table, insert([1, 2])).await.unwrap();
    let mut owner = database.begin();
    owner.write(&table, increment(key_is(CompareOp::Eq, 1))).await.unwrap();
    let mut write = pin!(database.write(&table, increment(None)));
    assert_waits(&database, write.as_mut()).await;
    assert_eq!(rows(&database, "t").await, [(1, 0), (2, 0)]);
    owner.commit().await.unwrap();
    assert_eq!(write.await.unwrap().rows, 2);
    assert_eq!(rows(&database, "t").await, [(1, 2), (2, 1)]);
}

#[tokio::test]
async fn a_truncate_waits_for_earlier_writers_and_keeps_later_ones_out() {
    let database = open(None).await;
    let tables = [create(&database, "t").await];
    let (mut earlier, mut later) = (database.begin(), database.begin());
    earlier.write(&tables[0], insert([1])).await.unwrap();
    let mut truncate = pin!(database.truncate_tables(&tables));
    assert_waits(&database, truncate.as_mut()).await;
    let mut write = pin!(later.write(&tables[0], insert([2])));
    assert_waits(&database, write.as_mut()).await;

    earlier.write(&tables[0], insert([3])).await.unwrap();
    earlier.commit().await.unwrap();
    assert_eq!(rows(&database, "t").await, [(1, 0), (3, 0)]);
    truncate.await.unwrap();
    assert_eq!(state(write.await), RETRY);
    assert_eq!(rows(&database, "t").await, []);
}

#[tokio::test]
async fn a_cancelled_drop_lets_writers_in_again() {
    let database = open(None).await;
    let tables = [create(&database, "t").await];
    let mut writer = database.begin();
    writer.write(&tables[0], insert([1])).await.unwrap();
    assert_waits(&database, pin!(database.drop_tables(&tables))).await;
    database.write(&tables[0], insert([2])).await.unwrap();
    writer.commit().await.unwrap();
    assert_eq!(rows(&database, "t").await, [(1, 0), (2, 0)]);
}

#[tokio::test]
async fn rows_read_under_a_lock_stay_current() {
    let database = open(None).await;
    let table = create(&database, "t").await;
    database.write(&table, insert([1])).await.unwrap();
    let replace = async || {
        let found = pairs(&database.snapshot().await.unwrap(), &table, [ROW_ID, ROW_VERSION]).await;
        let versions = found.into_iter().map(|(id, version)| RowVersion { id, version }).collect();
        Change::Replace { versions, rows: Some(pack([(1, 10)])) }
    };
    let stale = replace().await;
    database.write(&table, increment(None)).await.unwrap();
    assert_eq!(state(database.write(&table, stale).await), RETRY);

    let mut holder = database.begin();
    holder.lock(&table).await.unwrap();
    let change = replace().await;
    let mut write = pin!(database.write(&table, increment(None)));
    assert_waits(&database, write.as_mut()).await;
    holder.write(&table, change).await.unwrap();
    holder.commit().await.unwrap();
    write.await.unwrap();
    assert_eq!(rows(&database, "t").await, [(1, 11)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_that_take_rows_and_locks_in_any_order_all_finish() {
    const CLIENTS: u64 = 6;
    const ROUNDS: i64 = 15;
    let database = open(None).await;
    let tables = [create(&database, "a").await, create(&database, "b").await];
    for table in &tables {
        database.write(table, insert([0])).await.unwrap();
    }
    let client = |seed| {
        let (database, mut tables) = (database.clone(), tables.clone());
        tokio::spawn(async move {
            let (mut rng, mut done) = (StdRng::seed_from_u64(seed), 0);
            while done < ROUNDS {
                tables.rotate_left(rng.random_range(0..2));
                let attempt = async {
                    let mut transaction = database.begin();
                    for table in &tables {
                        if rng.random_bool(0.3) {
                            transaction.lock(table).await?;
                        }
                        transaction.write(table, increment(None)).await?;
                    }
                    transaction.commit().await
                };
                match state(attempt.await) {
                    None => done += 1,
                    failure => assert_eq!(failure, RETRY),
                }
            }
        })
    };
    futures::future::try_join_all((0..CLIENTS).map(client)).await.unwrap();
    for name in ["a", "b"] {
        assert_eq!(rows(&database, name).await, [(0, CLIENTS as i64 * ROUNDS)]);
    }
}

#[tokio::test]
async fn a_transaction_in_a_checkpoint_is_committed_by_the_log_or_aborted_by_the_start() {
    let dir = tempfile::tempdir().unwrap();
    let database = open(Some(dir.path())).await;
    let table = create(&database, "t").await;
    database.write(&table, insert([0])).await.unwrap();
    let (mut committed, mut abandoned) = (database.begin(), database.begin());
    committed.write(&table, insert(1..100)).await.unwrap();
    abandoned.write(&table, increment(None)).await.unwrap();
    abandoned.write(&table, insert(100..200)).await.unwrap();
    database.checkpoint().await.unwrap();
    committed.commit().await.unwrap();
    drop((abandoned, database));

    let database = open(Some(dir.path())).await;
    let mut abandoned = database.begin();
    abandoned.lock(&table).await.unwrap();
    abandoned.write(&table, increment(None)).await.unwrap();
    database.shutdown().await.unwrap();
    assert_eq!(state(abandoned.commit().await), Some(SqlState::ADMIN_SHUTDOWN));
    assert_eq!(state(database.snapshot().await), Some(SqlState::ADMIN_SHUTDOWN));

    let database = open(Some(dir.path())).await;
    assert_eq!(database.write(&table, increment(None)).await.unwrap().rows, 100);
    assert_eq!(rows(&database, "t").await, (0..100).map(|key| (key, 1)).collect::<Vec<_>>());
}

#[tokio::test]
async fn random_writes_checkpoints_and_restarts_match_a_model() {
    for seed in 0..4 {
        let (mut rng, dir) = (StdRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let (mut model, mut next) = (BTreeMap::<i64, i64>::new(), 0);
        create(&open(Some(dir.path())).await, "t").await;
        for _ in 0..6 {
            let options = options(Some(dir.path()), rng.random_range(500..5000));
            let database = Database::open(options).await.unwrap();
            for _ in 0..25 {
                assert_eq!(
                    rows(&database, "t").await,
                    Vec::from_iter(model.clone()),
                    "seed {seed}"
                );
                let table = find(&database, "t").await;
                let (key, new) = (rng.random_range(0..=next), next..next + rng.random_range(0..90));
                next = new.end;
                match rng.random_range(0..30) {
                    0 => {
                        database.truncate_tables(&[table]).await.unwrap();
                        model.clear();
                    }
                    1..5 => {
                        let filter = key_is(CompareOp::Lt, key / 2);
                        database
                            .write(&table, Change::Delete { filter, returning: vec![] })
                            .await
                            .unwrap();
                        model.retain(|&other, _| other >= key / 2);
                    }
                    5..13 => {
                        database
                            .write(&table, increment(key_is(CompareOp::Gt, key)))
                            .await
                            .unwrap();
                        model.range_mut(key + 1..).for_each(|(_, value)| *value += 1);
                    }
                    choice => {
                        let mut transaction = database.begin();
                        transaction.write(&table, insert(new.clone())).await.unwrap();
                        if choice % 3 > 0 {
                            transaction.commit().await.unwrap();
                            model.extend(new.map(|key| (key, 0)));
                        }
                    }
                }
            }
        }
        assert_eq!(rows(&open(Some(dir.path())).await, "t").await, Vec::from_iter(model));
    }
}

#[tokio::test]
async fn a_damaged_or_missing_chunk_file_stops_the_start_with_its_name() {
    let dir = tempfile::tempdir().unwrap();
    let database = open(Some(dir.path())).await;
    database.write(&*create(&database, "t").await, insert(0..200)).await.unwrap();
    database.shutdown().await.unwrap();
    let chunks = std::fs::read_dir(dir.path().join("chunks")).unwrap();
    let chunks: Vec<_> = chunks.map(|entry| entry.unwrap().path()).collect();
    assert!(chunks.len() > 1);
    for (i, path) in chunks.iter().enumerate() {
        let original = std::fs::read(path).unwrap();
        let mut flipped = original.clone();
        flipped[original.len() / 2] ^= 1;
        let short = original[..original.len() - 1].to_vec();
        let other = std::fs::read(&chunks[(i + 1) % chunks.len()]).unwrap();
        for bytes in [Some(flipped), Some(short), Some(other), None] {
            bytes.map_or_else(|| std::fs::remove_file(path), |b| std::fs::write(path, b)).unwrap();
            let error = Database::open(options(Some(dir.path()), 1 << 20)).await.err().unwrap();
            assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
        }
        std::fs::write(path, original).unwrap();
    }
    assert_eq!(rows(&open(Some(dir.path())).await, "t").await.len(), 200);
}
