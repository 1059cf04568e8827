//! What runs have reached. Seeds that pass prove little about a path that none of them took.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::AddAssign;

use crescando_replication::{Error, NodeId, Position, Role, View};

use crate::history::{Cause, Event, Outlook, Record, Run};

macro_rules! kinds {
    ($($kind:ident: $text:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Kind {
            $(#[doc = $text] $kind,)*
        }

        impl Kind {
            const ALL: &[(Self, &str)] = &[$((Self::$kind, $text),)*];
        }
    };
}

kinds! {
    Write: "writes answered",
    WideWrite: "writes answered by several groups",
    LargeOutcome: "large outcomes answered",
    Read: "reads answered",
    WideRead: "reads answered by several nodes",
    Election: "changes of leader",
    Dismissal: "incarnations dismissed",
    Restore: "restarts from a checkpoint",
    Compaction: "logs dropped",
    SnapshotInstalled: "Raft snapshots installed",
    Migration: "fetches absorbed",
    CalledOff: "fetches called off",
    Eviction: "evictions",
    Lapse: "suspected nodes left with nothing",
    Refill: "nodes reset after they had data",
    Superseded: "nodes replaced automatically",
    Removal: "nodes told of their removal",
    Takeover: "addresses taken over after a lost disk",
    LogFull: "writes refused by a full log",
    NoMajority: "operations refused for lack of a majority",
    NoReplica: "operations refused for lack of a live copy",
    OutcomeUnknown: "writes with an unknown outcome",
}

#[derive(Clone, Default)]
pub struct Coverage(BTreeMap<Kind, u64>);

impl Coverage {
    pub fn count(&self, kind: Kind) -> u64 {
        self.0.get(&kind).copied().unwrap_or(0)
    }

    /// The kinds that were never reached.
    pub fn missing(&self) -> Vec<Kind> {
        Kind::ALL.iter().map(|(kind, _)| *kind).filter(|kind| self.count(*kind) == 0).collect()
    }

    pub(crate) fn of(history: &[Record]) -> Self {
        let mut tally = Tally::default();
        history.iter().for_each(|record| tally.take(record));
        tally.coverage
    }

    fn add(&mut self, kind: Kind, is_reached: bool) {
        *self.0.entry(kind).or_default() += u64::from(is_reached);
    }
}

impl AddAssign<&Self> for Coverage {
    fn add_assign(&mut self, other: &Self) {
        other.0.iter().for_each(|(kind, count)| *self.0.entry(*kind).or_default() += count);
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Kind::ALL
            .iter()
            .try_for_each(|(kind, text)| writeln!(f, "{:>10}  {text}", self.count(*kind)))
    }
}

#[derive(Default)]
struct Tally<'a> {
    coverage: Coverage,
    leader: Option<NodeId>,
    view: Option<&'a View>,
    dismissed: BTreeSet<u64>,
    /// The newest snapshot that each node has made or loaded.
    snapshots: BTreeMap<NodeId, Position>,
    importing: BTreeSet<Run>,
    have_had_data: BTreeSet<NodeId>,
}

impl<'a> Tally<'a> {
    fn take(&mut self, Record { run, event, .. }: &'a Record) {
        let coverage = &mut self.coverage;
        match event {
            Event::Removed => coverage.add(Kind::Removal, true),
            Event::Sees(Outlook { leader, view }) => {
                if *leader == Some(run.node) {
                    let last = self.leader.replace(run.node);
                    coverage.add(Kind::Election, last.is_some_and(|last| last != run.node));
                }
                self.see(view);
            }
            Event::Routed(entry) if matches!(entry.cause, Cause::Dismissal { .. }) => {
                coverage.add(Kind::Dismissal, self.dismissed.insert(entry.origin.incarnation.0));
            }
            Event::Routed(entry) => self.see(&entry.view),
            Event::Compacted(position) | Event::SnapshotLoaded(position) => {
                let newest = self.snapshots.entry(run.node).or_default();
                match event {
                    Event::Compacted(_) => coverage.add(Kind::Compaction, true),
                    _ => coverage.add(Kind::SnapshotInstalled, position > newest),
                }
                *newest = (*newest).max(*position);
            }
            Event::Restored(_) => coverage.add(Kind::Restore, true),
            Event::Reset(state) => {
                let is_refill = state.held.is_empty() && self.have_had_data.remove(&run.node);
                coverage.add(Kind::Refill, is_refill);
            }
            Event::Applied(_, state) if !state.held.is_empty() => {
                self.have_had_data.insert(run.node);
            }
            Event::ImportBegun => coverage.add(Kind::CalledOff, !self.importing.insert(*run)),
            Event::Absorbed { .. } => coverage.add(Kind::Migration, self.importing.remove(run)),
            Event::Evicted(_) => coverage.add(Kind::Eviction, true),
            Event::Answered { answer: Ok(answer), .. } => {
                let is_refused = answer.verdict.is_refused;
                coverage.add(if is_refused { Kind::NoReplica } else { Kind::Write }, true);
                coverage.add(Kind::WideWrite, answer.outcomes.len() > 1);
                coverage.add(Kind::LargeOutcome, answer.outcomes.iter().any(|it| it.1 > 0));
            }
            Event::ReadEnded { result: Ok((_, parts)), .. } => {
                coverage.add(Kind::Read, true);
                coverage.add(Kind::WideRead, parts.len() > 1);
            }
            Event::Answered { answer: Err(error), .. }
            | Event::ReadEnded { result: Err(error), .. } => {
                coverage.add(Kind::LogFull, matches!(error, Error::LogFull { .. }));
                coverage.add(Kind::NoMajority, matches!(error, Error::NoMajority));
                coverage.add(Kind::NoReplica, matches!(error, Error::NoReplica { .. }));
                coverage.add(Kind::OutcomeUnknown, matches!(error, Error::OutcomeUnknown { .. }));
            }
            _ => {}
        }
    }

    /// Views are sampled, so a change that is soon undone can be missed.
    fn see(&mut self, view: &'a View) {
        let last = *self.view.get_or_insert(view);
        if view.position <= last.position {
            return;
        }
        self.view = Some(view);
        for (node, before) in &last.members {
            let role = view.members.get(node).map(|member| member.role);
            let is_taken_over = |view: &View| view.member_at(&before.address) > Some(*node);
            self.coverage.add(Kind::Takeover, is_taken_over(view) && !is_taken_over(last));
            if before.role == Role::Active {
                let is_superseded = role == Some(Role::Leaving { may_return: true });
                self.coverage.add(Kind::Superseded, is_superseded && !is_taken_over(view));
                let holds = |view: &View| !view.keyspace.held_by(*node).is_empty();
                let is_emptied = holds(last) && !holds(view) && !view.is_live(*node);
                self.coverage.add(Kind::Lapse, role == Some(Role::Active) && is_emptied);
            }
        }
    }
}
