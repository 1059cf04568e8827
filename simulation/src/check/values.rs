//! Replicas, outcomes and reads, against the model and against real time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crescando_replication::{Position, Ranges};

use super::delivery::groups;
use super::{Finding, Log, require};
use crate::history::{Answer, Cause, Entry, Event, Record, State};
use crate::registers::{Part, Verdict, keys_in, place};

pub(super) fn replicas(history: &[Record], log: &Log) -> Finding {
    let is_right = |state: &State| {
        let model = log.model_at(state.position);
        state.epoch == model.epoch && state.values == model.values(keys_in(&state.held))
    };
    history.iter().try_for_each(|record| match &record.event {
        Event::Absorbed { is_overlapping: true, .. } => {
            require(false, record, || "the engine already holds some of the import".into())
        }
        Event::Rested { share, state } if *share != state.held => {
            require(false, record, || "the engine does not hold exactly its share".into())
        }
        Event::Restored(state)
        | Event::Reset(state)
        | Event::Applied(_, state)
        | Event::Absorbed { import: state, .. }
        | Event::Rested { state, .. } => {
            require(is_right(state), record, || "the values are not the model's".into())
        }
        Event::Routed(Entry { view, .. }) if !view.members.is_empty() => {
            let is_held = view.keyspace.groups().iter().all(|it| !it.replicas.holders.is_empty());
            require(is_held, record, || "a range has no holder".into())
        }
        _ => Ok(()),
    })
}

pub(super) fn linearizable(history: &[Record], log: &Log) -> Finding {
    // When some client first learned of each position that was later than all known before.
    let mut known: Vec<(Duration, Position)> = vec![(Duration::ZERO, 0)];
    // What each operation must come after.
    let mut floors = BTreeMap::new();
    for record in history {
        let newest = known[known.len() - 1].1;
        let position = match &record.event {
            Event::Submitted { id, .. } => {
                let position = log.message(*id).map_or(Position::MAX, |entry| entry.position);
                require(position > newest, record, || format!("it took effect before {newest}"))?;
                continue;
            }
            Event::ReadBegun { id, ranges, max_staleness } => {
                let old = known.iter().rfind(|(time, _)| *time + *max_staleness < record.time);
                let floor = if max_staleness.is_zero() { newest } else { old.map_or(0, |it| it.1) };
                floors.insert(id, (floor, ranges));
                continue;
            }
            Event::Answered { id, answer: Ok(answer) } => {
                let is_right =
                    log.message(*id).is_some_and(|entry| is_answer_to(entry, answer, log));
                require(is_right, record, || "the answer is not the model's".into())?;
                answer.position
            }
            Event::ReadEnded { id, result: Ok((at, parts)) } => {
                let (floor, ranges) = floors[id];
                require(*at >= floor, record, || {
                    format!("it misses what was known up to {floor}")
                })?;
                require(is_partition(parts, ranges), record, || {
                    "a place is lost or doubled".into()
                })?;
                let model = log.model_at(*at);
                let is_right =
                    parts.iter().all(|it| it.values == model.values(keys_in(&it.ranges)));
                require(is_right, record, || "the values read are not the model's".into())?;
                *at
            }
            _ => continue,
        };
        known.extend((position > newest).then_some((record.time, position)));
    }
    Ok(())
}

fn is_answer_to(entry: &Entry, answer: &Answer, log: &Log) -> bool {
    let model = log.model_at(entry.position);
    let outcomes = entry.operation.iter().filter(|it| !it.is_notice()).flat_map(|operation| {
        groups(entry).map(move |group| {
            let keys = operation.keys().iter().filter(|key| group.ranges.contains(&place(**key)));
            (model.values(keys.copied()), operation.outcome_bytes())
        })
    });
    answer.verdict == Verdict { digest: entry.digest, is_refused: entry.operation.is_none() }
        && answer.outcomes == outcomes.collect::<Vec<_>>()
}

/// Whether the parts have every place of `ranges` once, and no other.
fn is_partition(parts: &[Part], ranges: &Ranges) -> bool {
    let mut seen = Ranges::new();
    for range in parts.iter().flat_map(|part| part.ranges.iter()) {
        if seen.overlaps(range) {
            return false;
        }
        seen.insert(range.clone());
    }
    seen == *ranges
}

pub(super) fn horizon(history: &[Record]) -> Finding {
    let mut dismissed = BTreeSet::new();
    history.iter().try_for_each(|record| match &record.event {
        Event::Routed(entry) if matches!(entry.cause, Cause::Dismissal { .. }) => {
            dismissed.insert(entry.origin.incarnation);
            Ok(())
        }
        Event::Forgotten { reader: Some(reader), .. } => {
            require(dismissed.contains(reader), record, || "the reader is live".into())
        }
        _ => Ok(()),
    })
}
