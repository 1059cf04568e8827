//! What SQL shows of the cluster, and the statement that changes it.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::{ArrayRef, BooleanArray};
use crescando_frontend::functions::Reconfiguration;
use crescando_storage::{Error, Result, SqlState, Type, Value, record_batch};
use crescando_table::{
    Activity, Address, Database, KeyspaceRange, NodeActivity, NodeState, NodeStatus,
};
use tokio::time::timeout;

use crate::response::Source;

/// How long work that can do without a majority waits for one.
const CATCH_UP_TIME: Duration = Duration::from_millis(500);

/// The most changes that one statement makes, which is far more than a cluster has nodes.
const MAX_CALLS: usize = 1000;

/// Says whether this node now has all that was acknowledged before the call.
pub(crate) async fn try_to_catch_up(database: &Database) -> bool {
    database.is_alone() || matches!(timeout(CATCH_UP_TIME, database.confirm()).await, Ok(Ok(())))
}

/// The rows of `crescando.nodes`.
pub(crate) async fn nodes(database: &Database) -> Vec<Vec<Value>> {
    try_to_catch_up(database).await;

    let row = |NodeStatus { address, state, is_router, is_leader, rows, bytes }| {
        let state = match state {
            NodeState::Standby => "standby",
            NodeState::Joining => "joining",
            NodeState::Active => "active",
            NodeState::Suspected => "suspected",
        };
        let (address, state) = (addresses(&[address]), Value::Text(state.into()));
        vec![
            address,
            state,
            Value::Bool(is_router),
            Value::Bool(is_leader),
            count(rows),
            count(bytes),
        ]
    };
    database.nodes().await.into_iter().map(row).collect()
}

/// The rows of `crescando.activity`.
pub(crate) async fn activity(database: &Database) -> Result<Vec<Vec<Value>>> {
    let row = |NodeActivity { address, missing_share, counts }| {
        let of = |field: fn(&Activity) -> Option<u64>| count(counts.as_ref().and_then(field));
        let latencies = counts
            .as_ref()
            .map(|it| Value::array(Type::Int8, it.latencies.map(|it| count(Some(it))).into()));
        Ok(vec![
            addresses(&[address]),
            Value::Float8(missing_share),
            of(|it| Some(it.statements())),
            of(|it| Some(it.failed)),
            latencies.unwrap_or(Ok(Value::Null))?,
            of(|it| Some(it.scans)),
            of(|it| Some(it.company)),
            of(|it| it.resident_bytes),
        ])
    };
    database.activity().await.into_iter().map(row).collect()
}

fn count(count: Option<u64>) -> Value {
    count.map_or(Value::Null, |count| Value::Int8(count as i64))
}

/// The rows of `crescando.keyspace`.
pub(crate) async fn keyspace(database: &Database) -> Vec<Vec<Value>> {
    try_to_catch_up(database).await;
    let place = |place: &u64| Value::Text(format!("{place:016x}").into());
    let row = |range: KeyspaceRange| {
        vec![
            Value::Text(if range.is_ordered() { "range" } else { "hash" }.into()),
            place(range.places.start()),
            place(range.places.end()),
            Value::Float8(range.share()),
            addresses(&range.holders),
            addresses(&range.incoming),
        ]
    };
    database.keyspace().into_iter().map(row).collect()
}

/// NULL if there is none, as for a node that has no cluster port.
fn addresses(addresses: &[Address]) -> Value {
    let mut sorted = addresses.to_vec();
    sorted.sort_unstable();
    let list = sorted.join(", ");
    if list.is_empty() { Value::Null } else { Value::Text(list.into()) }
}

/// Makes a change for each row of arguments, one after the other, and gives `true` for each.
///
/// The rows are all computed first, so a query that fails or is run again has changed nothing. If
/// the future is dropped, a change that the cluster has accepted still goes on.
pub(crate) async fn reconfigure(
    database: &Database,
    change: Reconfiguration,
    mut arguments: Source,
) -> Result<Source> {
    let mut calls: Vec<Vec<String>> = Vec::new();
    while let Some(batch) = arguments.next().await? {
        if calls.len() + batch.num_rows() > MAX_CALLS {
            let message =
                format!("a statement can call {}() at most {MAX_CALLS} times", change.name());
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
        }
        for row in 0..batch.num_rows() {
            let address = |array: &ArrayRef| {
                Value::from_array(array, row, Type::Text).as_str().map(str::to_owned).ok_or_else(
                    || {
                        Error::new(
                            SqlState::NULL_VALUE_NOT_ALLOWED,
                            "a node's address cannot be null",
                        )
                    },
                )
            };
            calls.push(batch.columns().iter().map(address).collect::<Result<_>>()?);
        }
    }
    for call in &calls {
        match (change, &call[..]) {
            (Reconfiguration::ActivateNode, [node]) => database.activate_node(node).await?,
            (Reconfiguration::RemoveNode, [node]) => database.remove_node(node).await?,
            (Reconfiguration::ReplaceNode, [old, new]) => database.replace_node(old, new).await?,
            (Reconfiguration::Rebalance, []) => database.rebalance().await?,
            _ => return Err(Error::internal("a change of the cluster has other arguments")),
        }
    }
    let done = Arc::new(BooleanArray::from(vec![true; calls.len()]));
    Ok(Source::of(vec![record_batch(vec![done], calls.len())]))
}
