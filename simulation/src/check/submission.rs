//! The predicates that relate the log to what was submitted.
//!
//! The dissertation's senders wait for ever. Ours are told when a message is refused or given up, so
//! such a message may be missing from a log that is otherwise gap-free and terminated.

use std::collections::{BTreeMap, BTreeSet};

use crescando_replication::{Error, Priority};

use super::{Finding, Log, require};
use crate::history::{Answer, Cause, Event, Record, Run};

/// A message, and what its sender heard.
struct Submission<'a> {
    record: &'a Record,
    id: u64,
    priority: Priority,
    answer: Option<&'a Result<Answer, Error>>,
    /// Whether the sender's engine started afresh later on, which loses receipts.
    is_before_reset: bool,
}

impl Submission<'_> {
    /// Whether the log may go on without it. A sender that had no answer may have been refused.
    fn may_be_missing(&self, may_be_full: bool) -> bool {
        match self.answer {
            Some(Ok(_)) => false,
            _ if self.priority == Priority::Urgent => self.is_before_reset,
            None | Some(Err(Error::LogFull { .. } | Error::PassedOver)) => may_be_full,
            Some(Err(_)) => true,
        }
    }
}

fn submissions(history: &[Record]) -> Vec<Submission<'_>> {
    let (mut answers, mut reset, mut submissions) = (BTreeMap::new(), BTreeSet::new(), Vec::new());
    for record in history.iter().rev() {
        match &record.event {
            Event::Answered { id, answer } => drop(answers.insert(id, answer)),
            Event::Reset(_) => drop(reset.insert(record.run)),
            Event::Submitted { id, priority, .. } => submissions.push(Submission {
                record,
                id: *id,
                priority: *priority,
                answer: answers.get(id).copied(),
                is_before_reset: reset.contains(&record.run),
            }),
            _ => {}
        }
    }
    submissions.reverse();
    submissions
}

pub(super) fn valid(history: &[Record], log: &Log) -> Finding {
    log.entries().try_for_each(|(record, entry)| {
        let Cause::Message(routed) = &entry.cause else { return Ok(()) };
        let is_submitted = history.get(entry.id as usize).is_some_and(|sent| {
            sent.run.node == entry.origin.node
                && matches!(&sent.event, Event::Submitted { operation, .. } if operation == routed)
        });
        require(is_submitted, record, || "its sender did not submit it".into())
    })
}

pub(super) fn exactly_once(history: &[Record], log: &Log) -> Finding {
    for (record, entry) in log.entries() {
        let first = log.message(entry.id).map_or(entry.position, |first| first.position);
        require(first == entry.position, record, || format!("it was ordered at {first} too"))?;
    }
    history.iter().try_for_each(|record| {
        let Event::Answered { id, answer } = &record.event else { return Ok(()) };
        let position = log.message(*id).map(|entry| entry.position);
        let is_true = match answer {
            Ok(answer) => position == Some(answer.position),
            Err(Error::OutcomeUnknown { .. }) => true,
            Err(_) => position.is_none(),
        };
        require(is_true, record, || format!("the log has it at {position:?}"))
    })
}

pub(super) fn gap_free(history: &[Record], log: &Log, may_be_full: bool) -> Finding {
    let mut gaps: BTreeMap<Run, u64> = BTreeMap::new();
    for submission in submissions(history) {
        let Submission { record, id, .. } = submission;
        if log.message(id).is_some() {
            let gap = gaps.get(&record.run);
            require(gap.is_none(), record, || format!("it was ordered, and {gap:?} was not"))?;
        } else if !submission.may_be_missing(may_be_full) {
            gaps.entry(record.run).or_insert(id);
        }
    }
    Ok(())
}

pub(super) fn submit_ordered(history: &[Record], log: &Log) -> Finding {
    let mut reached = BTreeMap::new();
    for record in history {
        let reached = reached.entry(record.run).or_insert(0);
        match &record.event {
            Event::Restored(state) | Event::Reset(state) | Event::Applied(_, state) => {
                *reached = state.position.max(*reached);
            }
            Event::Submitted { id, .. } => {
                let Some(entry) = log.message(*id) else { continue };
                let (position, before) = (entry.position, *reached);
                require(position > before, record, || {
                    format!("it is at {position}, not after {before}")
                })?;
                *reached = position;
            }
            _ => {}
        }
    }
    Ok(())
}

pub(super) fn terminated(history: &[Record], log: &Log, may_be_full: bool) -> Finding {
    let rested = history.iter().filter(|record| matches!(record.event, Event::Rested { .. }));
    let correct: BTreeSet<Run> = rested.map(|record| record.run).collect();
    submissions(history).iter().filter(|it| correct.contains(&it.record.run)).try_for_each(|it| {
        let is_settled = log.message(it.id).is_some() || it.may_be_missing(may_be_full);
        require(it.answer.is_some() && is_settled, it.record, || format!("it got {:?}", it.answer))
    })
}

pub(super) fn incarnations(history: &[Record], log: &Log) -> Finding {
    let (mut dismissed, mut stopped) = (BTreeSet::new(), BTreeSet::new());
    // The last incarnation of each node that has had a message ordered, and its process.
    let mut senders = BTreeMap::new();
    for (record, entry) in log.entries() {
        let incarnation = entry.origin.incarnation;
        if let Cause::Dismissal { has_stopped } = entry.cause {
            dismissed.insert(incarnation);
            stopped.extend(has_stopped.then_some((entry.origin.node, incarnation)));
            continue;
        }
        require(!dismissed.contains(&incarnation), record, || "its sender was dismissed".into())?;
        let Some(run) = history.get(entry.id as usize).map(|sent| sent.run) else { continue };
        if let Some((last, last_run)) = senders.insert(run.node, (incarnation, run)) {
            let has_stopped = stopped.range((run.node, last)..=(run.node, incarnation)).next();
            let is_in_turn = (last == incarnation || dismissed.contains(&last))
                && (last_run == run || last_run < run && has_stopped.is_some());
            require(is_in_turn, record, || format!("{last:?} of {last_run} is not over"))?;
        }
    }
    Ok(())
}
