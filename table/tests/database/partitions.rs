//! Writes that several replica groups apply, each by itself.

use std::pin::pin;

use crescando_storage::{
    BinaryOp, Change, CompareOp, Expr, LockStrength, Result, Scope, SqlState, Type, Value,
};
use crescando_table::{
    Database, Isolation, MAX_EXPRESSION_DEPTH, Placement, Statement, Transaction, WhenLocked,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::cluster::{Cluster, STACK_BYTES, agreed_rows};
use crate::harness::*;

const TAKEN: Option<SqlState> = Some(SqlState::UNIQUE_VIOLATION);

/// Enough for some to lie in every group.
const KEYS: i64 = 60;

fn placements() -> [Placement; 4] {
    use Placement::*;
    [Hash(vec![0]), Hash(vec![1]), Range(0), Random]
}

/// A cluster whose `t` has `KEYS` rows, each with its key for a value.
async fn spread(placement: Placement) -> Cluster {
    let cluster = Cluster::start(5, 2).await;
    cluster.fill(placement, []).await;
    cluster.write("t", Change::Insert(pack((0..KEYS).map(|key| (key, key))))).await.unwrap();
    cluster.rebalance().await.unwrap();
    cluster
}

fn shift_keys(filter: Option<Expr>, by: i64) -> Change {
    let key = Expr::Binary(BinaryOp::Add, Expr::Column(0).into(), int(by));
    let returning = vec![(Expr::Column(0), Type::Int8)];
    Change::Update { filter, assignments: vec![(0, key)], checks: Vec::new(), returning }
}

/// Makes the change that a seed stands for, and tells how many rows it wrote and which it returned.
async fn random_change(client: &impl Client, seed: u64) -> Result<(u64, Vec<i64>)> {
    let mut rng = StdRng::seed_from_u64(seed);
    let pivot = rng.random_range(0..2 * KEYS);
    let op = [CompareOp::Eq, CompareOp::Eq, CompareOp::Gt][rng.random_range(0..3)];
    let filter = compare(0, op, pivot);
    let change = match rng.random_range(0..10) {
        0..3 => insert((0..rng.random_range(1..6)).map(|_| rng.random_range(0..4 * KEYS))),
        3 => delete(key(pivot)),
        4..6 => add(filter, rng.random_range(1..50)),
        6..8 => shift_keys(filter, rng.random_range(-3..9)),
        8 => {
            // It fails in the group that has the row, after others have gone ahead.
            let distance = Expr::Binary(BinaryOp::Subtract, Expr::Column(0).into(), int(pivot));
            assign(None, Expr::Binary(BinaryOp::Divide, int(1000), distance.into()))
        }
        _ => {
            let versions = client.versions(key(pivot)).await;
            let new = versions.iter().map(|_| (rng.random_range(0..2 * KEYS), pivot));
            Change::Replace { rows: Some(pack(new)), versions }
        }
    };
    let table = client.table("t");
    let write =
        async |statement: Statement, is_last| statement.write(&table, change, is_last).await;
    let written = client.run(write).await?;
    let mut returned = Vec::new();
    for batch in written.returning {
        let key = |row| Value::from_array(batch.column(0), row, Type::Int8).as_i64().unwrap();
        returned.extend((0..batch.num_rows()).map(key));
    }
    returned.sort_unstable();
    Ok((written.rows, returned))
}

/// All that a client sees of a transaction, or of a statement by itself, that a seed stands for.
async fn history(database: &Database, seed: u64) -> Vec<String> {
    let mut rng = StdRng::seed_from_u64(seed);
    let outcome = |result: Result<_>| format!("{:?}", result.map_err(|error| error.state));
    if rng.random() {
        return vec![outcome(random_change(database, seed).await)];
    }
    let (transaction, mut seen) = (database.begin(LEVELS[rng.random_range(0..3)]), Vec::new());
    for _ in 0..4 {
        let savepoint = transaction.savepoint();
        let result = random_change(&transaction, rng.random()).await;
        if result.is_err() || rng.random_bool(0.2) {
            transaction.rollback_to(savepoint);
        }
        seen.extend([outcome(result), format!("{:?}", transaction.rows("t").await)]);
    }
    transaction.commit().await.unwrap();
    seen
}

#[tokio::test]
async fn random_changes_do_on_five_nodes_what_they_do_on_one() {
    for (placement, first_seed) in placements().into_iter().zip((0..).step_by(1000)) {
        let (cluster, lone) = (spread(placement).await, with_keys([]).await);
        lone.write("t", Change::Insert(pack(cluster.rows("t").await))).await.unwrap();
        for seed in first_seed..first_seed + 50 {
            assert_eq!(history(&cluster, seed).await, history(&lone, seed).await, "seed {seed}");
        }
        assert_eq!(agreed_rows(&cluster.nodes, "t").await, lone.rows("t").await);
    }
}

#[tokio::test]
async fn an_insert_or_a_replacement_that_fails_in_one_group_leaves_nothing_in_any() {
    for placement in placements() {
        let cluster = spread(placement).await;
        let stale = cluster.versions(None).await;
        cluster.write("t", add(key(7), 1)).await.unwrap();
        let (transaction, before) = (begin(&cluster), cluster.rows("t").await);
        let new = (100..160).chain([5]).map(|key| (key, key + 1000));
        assert_eq!(state(transaction.write("t", Change::Insert(pack(new))).await), TAKEN);
        let rows = Some(pack((0..KEYS).map(|key| (key + 200, key))));
        let replace = Change::Replace { versions: stale, rows };
        assert_eq!(state(transaction.write("t", replace).await), RETRY);
        let versions = transaction.versions(compare(0, CompareOp::Gt, 0)).await;
        let rows = Some(pack((1..KEYS).map(|key| (key - 1, key + 500))));
        assert_eq!(state(transaction.write("t", Change::Replace { versions, rows }).await), TAKEN);
        transaction.commit().await.unwrap();
        assert_eq!(agreed_rows(&cluster.nodes, "t").await, before);
    }
}

#[tokio::test]
async fn a_write_that_one_group_blocks_holds_nothing_while_it_waits() {
    for placement in placements() {
        let cluster = spread(placement).await;
        let owner = begin(&cluster);
        owner.write("t", add(key(0), 1000)).await.unwrap();
        owner.write("t", insert([100])).await.unwrap();
        let mut update = pin!(cluster.write("t", add(None, 1)));
        assert_waits(&cluster, update.as_mut()).await;
        let new = Change::Insert(pack((100..130).map(|key| (key, key))));
        let mut inserts = pin!(cluster.write("t", new));
        assert_waits(&cluster, inserts.as_mut()).await;

        // Either would be a deadlock if the waiting writes had kept what was free.
        assert_eq!(owner.write("t", add(compare(0, CompareOp::Lt, KEYS), 1000)).await, Ok(60));
        owner.write("t", insert(101..130)).await.unwrap();
        owner.write("t", delete(compare(0, CompareOp::Gt, KEYS))).await.unwrap();
        owner.commit().await.unwrap();
        assert_eq!((update.await, inserts.await), (Ok(60), Ok(30)));
        let old = (0..KEYS).map(|key| (key, key + 1001 + if key == 0 { 1000 } else { 0 }));
        let expected: Vec<_> = old.chain((100..130).map(|key| (key, key))).collect();
        assert_eq!(agreed_rows(&cluster.nodes, "t").await, expected);
    }
}

#[tokio::test]
async fn a_write_that_is_blocked_again_and_again_keeps_the_free_rows_and_changes_each_once() {
    for placement in placements() {
        let cluster = spread(placement).await;
        let hold = async |row| {
            let owner = begin(&cluster);
            owner.write("t", add(key(row), 1000)).await.unwrap();
            owner
        };
        let mut owner = hold(0).await;
        let mut update = pin!(cluster.write("t", add(None, 1)));
        for next in 1..3 {
            assert_waits(&cluster, update.as_mut()).await;
            std::mem::replace(&mut owner, hold(next).await).commit().await.unwrap();
        }
        assert_waits(&cluster, update.as_mut()).await;
        let skipped = cluster.lock(Scope::All, LockStrength::Update, WhenLocked::Skip).await;
        assert_eq!(skipped.unwrap().len(), KEYS as usize);
        owner.commit().await.unwrap();
        assert_eq!(update.await, Ok(60));
        let expected = (0..KEYS).map(|key| (key, key + 1 + if key < 3 { 1000 } else { 0 }));
        assert_eq!(agreed_rows(&cluster.nodes, "t").await, Vec::from_iter(expected));
    }
}

#[tokio::test]
async fn read_committed_follows_rows_that_have_moved_while_it_waited() {
    let cluster = spread(Placement::Hash(vec![0])).await;
    let mover = begin(&cluster);
    mover.write("t", shift_keys(compare(0, CompareOp::Lt, 20), 100)).await.unwrap();
    let mut update = pin!(cluster.write("t", add(compare(1, CompareOp::Lt, 30), 1000)));
    assert_waits(&cluster, update.as_mut()).await;
    mover.commit().await.unwrap();
    assert_eq!(update.await, Ok(30));
    let expected =
        (20..30).map(|key| (key, key + 1000)).chain((0..20).map(|n| (n + 100, n + 1000)));
    let changed = cluster.select("t", compare(1, CompareOp::Gt, 999)).await;
    assert_eq!(changed, Vec::from_iter(expected));
}

#[tokio::test]
async fn locks_in_all_groups_skip_or_refuse_just_the_rows_that_are_held() {
    for placement in placements() {
        let cluster = spread(placement).await;
        let (holder, other) = (begin(&cluster), begin(&cluster));
        let lock = async |by: &Transaction, versions: &Vec<_>, when_locked| {
            by.lock(Scope::Versions(versions.clone()), LockStrength::Update, when_locked).await
        };
        let held = holder.versions(compare(0, CompareOp::Lt, 9)).await;
        lock(&holder, &held, WhenLocked::Fail).await.unwrap();
        // Its last read then says nothing of where the rows lie.
        let (all, _) = (other.versions(None).await, other.select("t", key(1)).await);
        let skipped = lock(&other, &all, WhenLocked::Skip).await;
        assert_eq!(skipped, Ok(held.iter().map(|version| version.id).collect()));
        let refused = lock(&other, &all, WhenLocked::Fail).await;
        assert_eq!(state(refused), Some(SqlState::LOCK_NOT_AVAILABLE));
        assert_eq!(lock(&holder, &all, WhenLocked::Skip).await.unwrap().len(), 51);
    }
}

#[tokio::test]
async fn of_writers_of_one_key_in_different_groups_exactly_one_succeeds() {
    let cluster = spread(Placement::Hash(vec![1])).await;
    for new in 100..120 {
        let claims = cluster.nodes.iter().zip(0..).map(|(node, number)| {
            let row = (new - 100) * 2 + number / 2;
            let insert = Change::Insert(pack([(new, new * 7 + number)]));
            node.write("t", if number % 2 == 0 { insert } else { shift_keys(key(row), new - row) })
        });
        let outcomes = futures::future::join_all(claims).await;
        let failures: Vec<_> = outcomes.into_iter().filter_map(state).map(Some).collect();
        assert_eq!(failures, [TAKEN; 4], "key {new}");
        assert_eq!(cluster.select("t", key(new)).await.len(), 1);
    }
}

#[tokio::test]
async fn a_key_is_found_while_its_row_moves_from_group_to_group() {
    let cluster = spread(Placement::Hash(vec![1])).await;
    let moving = async {
        loop {
            cluster.write("t", add(key(1), 1)).await.unwrap();
        }
    };
    let inserting = async {
        for value in 0..30 {
            let twin = Change::Insert(pack([(1, -value)]));
            assert_eq!(state(cluster.write("t", twin).await), TAKEN);
        }
    };
    tokio::select! { () = moving => {}, () = inserting => {} }
}

#[tokio::test]
async fn serializable_sees_a_phantom_in_whichever_group_it_appears() {
    let cluster = spread(Placement::Hash(vec![0])).await;
    for new in 100..120 {
        let transaction = cluster.nodes[0].begin(Isolation::Serializable);
        assert_eq!(transaction.select("t", compare(1, CompareOp::Eq, -new)).await, []);
        transaction.write("t", add(key(0), 1)).await.unwrap();
        let is_phantom = new % 4 != 0;
        let row = (new, if is_phantom { -new } else { 0 });
        cluster.write("t", Change::Insert(pack([row]))).await.unwrap();
        assert_eq!(state(transaction.commit().await), RETRY.filter(|_| is_phantom), "key {new}");
    }
}

#[tokio::test]
async fn an_update_that_moves_many_rows_loses_none() {
    const ROWS: i64 = 12_000;
    let cluster = Cluster::start(2, 1).await;
    cluster.fill(Placement::Hash(vec![0]), 0..ROWS).await;
    assert_eq!(cluster.write("t", shift_keys(None, 1)).await, Ok(ROWS as u64));
    let expected = Vec::from_iter((1..=ROWS).map(|key| (key, 0)));
    assert!(agreed_rows(&cluster.nodes, "t").await == expected);
}

#[test]
fn the_deepest_filter_allowed_is_read_on_other_nodes() {
    let test = async || {
        let cluster = spread(Placement::Hash(vec![0])).await;
        let plus_one = |sum: Expr, _| Expr::Binary(BinaryOp::Add, sum.into(), int(1));
        let sum = (2..MAX_EXPRESSION_DEPTH).fold(Expr::Column(1), plus_one);
        let filter = Expr::Compare(CompareOp::Gt, sum.into(), int(MAX_EXPRESSION_DEPTH as i64));
        let expected = Vec::from_iter((3..KEYS).map(|key| (key, key)));
        assert_eq!(cluster.select("t", Some(filter)).await, expected);
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let caller = std::thread::Builder::new().stack_size(STACK_BYTES);
    caller.spawn(move || runtime.block_on(test())).unwrap().join().unwrap();
}
