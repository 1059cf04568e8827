//! The log as the routers saw it, and the model that follows from it.

use std::collections::BTreeMap;

use crescando_replication::Position;

use super::{Finding, require};
use crate::history::{Cause, Entry, Event, Record};
use crate::registers::{KEYS, Key, Values, chain};

/// The application on one machine that never fails.
#[derive(Clone, Copy, Default)]
pub(super) struct Model {
    pub epoch: u64,
    registers: [u64; KEYS as usize],
}

impl Model {
    pub fn values(&self, keys: impl IntoIterator<Item = Key>) -> Values {
        keys.into_iter().map(|key| (key, self.registers[usize::from(key)])).collect()
    }

    fn after(mut self, Entry { id, operation, .. }: &Entry) -> Self {
        if let Some(operation) = operation {
            self.epoch = operation.next_epoch(*id, self.epoch);
            for key in operation.keys() {
                let register = &mut self.registers[usize::from(*key)];
                *register = operation.next_value(*id, self.epoch, *register);
            }
        }
        self
    }
}

#[derive(Default)]
pub(super) struct Log<'a> {
    /// Each with the record of the first router that had it.
    entries: Vec<(&'a Record, &'a Entry)>,
    /// After each entry.
    models: Vec<Model>,
    /// Where each client's message first is.
    by_id: BTreeMap<u64, &'a Entry>,
}

impl<'a> Log<'a> {
    /// Also says whether the routers agree.
    pub fn of(history: &'a [Record]) -> (Self, Finding) {
        let (mut log, mut agreement) = (Self::default(), Ok(()));
        for record in history {
            let Event::Routed(entry) = &record.event else { continue };
            let is_same = |other: &Entry| {
                let is_dismissal = matches!(entry.cause, Cause::Dismissal { .. });
                (other.digest, other.origin, &other.operation)
                    == (entry.digest, entry.origin, &entry.operation)
                    && (is_dismissal || other.view == entry.view)
            };
            if log.at(entry.position).any(is_same) {
                continue;
            }
            let last = log.entries.last().map(|(_, last)| *last);
            let is_next = last.is_none_or(|last| last.position <= entry.position)
                && entry.digest == chain(last.map_or(0, |it| it.digest), entry.position, entry.id);
            agreement = agreement.and(require(is_next, record, || "the routers differ".into()));
            if is_next {
                log.models.push(log.model_at(Position::MAX).after(entry));
                log.entries.push((record, entry));
                if matches!(entry.cause, Cause::Message(_)) {
                    log.by_id.entry(entry.id).or_insert(entry);
                }
            }
        }
        (log, agreement)
    }

    pub fn entries(&self) -> impl Iterator<Item = (&'a Record, &'a Entry)> {
        self.entries.iter().copied()
    }

    /// The entries after one position and up to another.
    pub fn between(&self, after: Position, through: Position) -> impl Iterator<Item = &'a Entry> {
        let rest = self.entries[self.count_through(after)..].iter().map(|(_, entry)| *entry);
        rest.take_while(move |entry| entry.position <= through)
    }

    pub fn at(&self, position: Position) -> impl Iterator<Item = &'a Entry> {
        self.between(position.saturating_sub(1), position)
    }

    /// A client's message.
    pub fn message(&self, id: u64) -> Option<&'a Entry> {
        self.by_id.get(&id).copied()
    }

    pub fn model_at(&self, position: Position) -> Model {
        self.models[..self.count_through(position)].last().copied().unwrap_or_default()
    }

    fn count_through(&self, position: Position) -> usize {
        self.entries.partition_point(|(_, entry)| entry.position <= position)
    }
}
