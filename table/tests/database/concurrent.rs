//! Many clients at once, against an invariant.

use crescando_storage::{CompareOp, Result, SqlState};
use crescando_table::{Contents, Database, Isolation};
use futures::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::harness::*;

const CLIENTS: u64 = 6;
const COMMITS: usize = 20;

/// Each costs many times as much there, and far more attempts collide.
const COMMITS_IN_A_CLUSTER: usize = 4;

/// Runs clients, each on a thread of its own, until each has had its share of attempts succeed.
fn race(database: &Database, seed: u64, attempt: impl AsyncFn(&mut StdRng) -> Result<()> + Sync) {
    let share = if database.is_alone() { COMMITS } else { COMMITS_IN_A_CLUSTER };
    let client = async |number| {
        let (mut rng, mut commits) = (StdRng::seed_from_u64(seed * CLIENTS + number), 0);
        while commits < share {
            match state(attempt(&mut rng).await) {
                None => commits += 1,
                Some(SqlState::SERIALIZATION_FAILURE | SqlState::DEADLOCK_DETECTED) => {}
                Some(other) => panic!("seed {seed}: {other:?}"),
            }
        }
    };
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    std::thread::scope(|scope| {
        for number in 0..CLIENTS {
            scope.spawn(move || runtime().block_on(client(number)));
        }
    });
}

fn total(rows: &[(i64, i64)]) -> i64 {
    rows.iter().map(|(_, value)| value).sum()
}

/// Two tables may hold at most this many rows together. Only a read of both can tell.
const MOST_ROWS: usize = 3;

async fn count(client: &impl Client) -> Vec<(&'static str, i64)> {
    let read = async |name| {
        let rows = client.select(name, compare(0, CompareOp::Gt, -1)).await;
        rows.into_iter().map(move |(key, _)| (name, key))
    };
    join_all(["t", "u"].map(read)).await.into_iter().flatten().collect()
}

#[tokio::test]
async fn serializable_transactions_keep_an_invariant_that_each_keeps_alone() {
    for seed in 0..3 {
        let database = with_keys([]).await;
        database.create("u").await;
        race(&database, seed, async |rng| {
            let transaction = database.begin(Isolation::Serializable);
            let rows = count(&transaction).await;
            assert!(rows.len() <= MOST_ROWS, "seed {seed}: {rows:?}");
            if rows.len() < MOST_ROWS {
                let name = ["t", "u"][rng.random_range(0..2)];
                transaction.write(name, insert([rng.random_range(0..i64::MAX)])).await?;
            } else {
                let (name, victim) = rows[rng.random_range(0..rows.len())];
                transaction.write(name, delete(key(victim))).await?;
            }
            transaction.commit().await
        });
    }
}

async fn transfer(database: &Database, rng: &mut StdRng) -> Result<()> {
    let transaction = database.begin(LEVELS[rng.random_range(0..3)]);
    let amount = rng.random_range(1..100);
    for amount in [amount, -amount] {
        let savepoint = transaction.savepoint();
        match rng.random_range(0..20) {
            0 => transaction.alter("t", Contents::Keep, |_| {}).await?,
            1..4 => {
                transaction.write("t", add(None, 1)).await?;
                transaction.rollback_to(savepoint);
            }
            _ => {}
        }
        assert_eq!(transaction.write("t", add(key(rng.random_range(0..8)), amount)).await?, 1);
    }
    if rng.random_bool(0.9) { transaction.commit().await } else { Ok(()) }
}

#[tokio::test]
async fn transfers_at_all_levels_with_savepoints_and_definitions_finish_and_keep_the_total() {
    let database = with_keys(0..8).await;
    race(&database, 0, async |rng| {
        assert_eq!(total(&database.rows("t").await), 0);
        transfer(&database, rng).await
    });
    let rows = database.rows("t").await;
    assert!(total(&rows) == 0 && rows.iter().any(|(_, value)| *value != 0), "{rows:?}");
}
