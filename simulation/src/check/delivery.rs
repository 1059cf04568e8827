//! The predicates that relate the log to what the engines got.
//!
//! A process that is restored from a checkpoint gets again what came after it, and one that is reset
//! skips all before. So each is judged on the stretches of the log that it says it has applied.

use std::collections::BTreeMap;

use crescando_replication::{Group, NodeId, Position};

use super::{Finding, Log, require};
use crate::history::{Delivery, Entry, Event, Record, State};
use crate::registers::{Operation, covers, place};

/// One call of an engine.
struct Batch<'a> {
    record: &'a Record,
    after: Position,
    deliveries: &'a [Delivery],
    state: &'a State,
}

fn batches(history: &[Record]) -> impl Iterator<Item = Batch<'_>> {
    let mut positions = BTreeMap::new();
    history.iter().filter_map(move |record| match &record.event {
        Event::Restored(state) | Event::Reset(state) => {
            positions.insert(record.run, state.position);
            None
        }
        Event::Applied(deliveries, state) => {
            let after = positions.insert(record.run, state.position).unwrap_or(0);
            Some(Batch { record, after, deliveries, state })
        }
        _ => None,
    })
}

/// The groups that have any of an entry's registers, worked out apart from the routers' lookup.
pub(super) fn groups(entry: &Entry) -> impl Iterator<Item = &Group> {
    let keys = entry.operation.as_ref().map_or(&[][..], Operation::keys);
    let groups = entry.view.keyspace.groups().iter();
    groups.filter(|group| keys.iter().any(|key| group.ranges.contains(&place(*key))))
}

/// The tasks that an entry means for a node, each with whether its engine must get it. One for ranges
/// that are on their way in may go to the import instead.
fn tasks(entry: &Entry, node: NodeId) -> Vec<(Delivery, bool)> {
    let task = |group| Delivery { position: entry.position, id: entry.id, group };
    let mut own = groups(entry).filter(|group| group.replicas.all().any(|it| it == node));
    match &entry.operation {
        None => Vec::new(),
        Some(Operation::Touch { nodes, .. }) if !nodes.contains(&node) && own.next().is_none() => {
            Vec::new()
        }
        Some(operation) if operation.is_notice() => vec![(task(None), true)],
        Some(_) => own
            .map(|it| (task(Some(it.ranges.clone())), it.replicas.holders.contains(&node)))
            .collect(),
    }
}

pub(super) fn valid(history: &[Record], log: &Log) -> Finding {
    for Batch { record, deliveries, .. } in batches(history) {
        for delivery in deliveries {
            let is_ordered = log.at(delivery.position).any(|entry| entry.id == delivery.id);
            require(is_ordered, record, || format!("the log does not have {delivery:?}"))?;
        }
    }
    Ok(())
}

pub(super) fn minimal(history: &[Record], log: &Log) -> Finding {
    for Batch { record, deliveries, .. } in batches(history) {
        for delivery in deliveries {
            let mut due = log.at(delivery.position).flat_map(|entry| tasks(entry, record.run.node));
            let is_due = due.any(|(task, _)| task == *delivery);
            require(is_due, record, || format!("{delivery:?} is not for this node"))?;
        }
    }
    Ok(())
}

pub(super) fn complete(history: &[Record], log: &Log) -> Finding {
    for Batch { record, after, deliveries, state } in batches(history) {
        let due =
            log.between(after, state.position).flat_map(|entry| tasks(entry, record.run.node));
        for (task, _) in due.filter(|(_, is_required)| *is_required) {
            require(deliveries.contains(&task), record, || format!("{task:?} is missing"))?;
            let is_held = task.group.as_ref().is_none_or(|group| covers(&state.held, group));
            require(is_held, record, || format!("the engine lacks the ranges of {task:?}"))?;
        }
    }
    let end = log.entries().last().map_or(0, |(_, entry)| entry.position);
    history.iter().try_for_each(|record| match &record.event {
        Event::Rested { state, .. } => {
            require(state.position >= end, record, || format!("the log goes on to {end}"))
        }
        _ => Ok(()),
    })
}

pub(super) fn delivery_ordered(history: &[Record]) -> Finding {
    batches(history).try_for_each(|Batch { record, after, deliveries, state }| {
        let is_within =
            |delivery: &Delivery| (after + 1..=state.position).contains(&delivery.position);
        let is_new = |(index, delivery)| !deliveries[..index].contains(delivery);
        let is_in_order = state.position >= after
            && deliveries.is_sorted_by_key(|delivery| delivery.position)
            && deliveries.iter().all(is_within)
            && deliveries.iter().enumerate().all(is_new);
        require(is_in_order, record, || format!("the engine was at {after}"))
    })
}
