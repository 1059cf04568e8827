//! The history of a run: all that routers, engines and clients saw, in the order of real time.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crescando_replication::{Error, Incarnation, NodeId, Origin, Position, Priority, Ranges, View};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::registers::{Key, Operation, Part, Values, Verdict, keys_in};

pub type History = Vec<Record>;

/// One process of a node, from its start to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Run {
    pub node: NodeId,
    pub start: u32,
}

impl Run {
    /// Under which what the simulation itself does is recorded.
    pub const OUTSIDE: Self = Self { node: NodeId(0), start: 0 };
}

pub struct Record {
    pub time: Duration,
    pub run: Run,
    pub event: Event,
}

#[derive(Debug)]
pub enum Event {
    /// What the simulation did, for whoever reads a trace.
    Note(String),
    Started,
    Crashed,
    /// The process has ended because the cluster removed its node.
    Removed,
    /// The process has panicked, or ended with an error.
    Failed(String),
    /// The node's view has changed, or its leader.
    Sees(Outlook),
    /// The cluster has not recovered.
    Stuck(String),
    /// The process has lived to the end, where its view gives it these ranges.
    Rested {
        share: Ranges,
        state: State,
    },

    Routed(Entry),
    /// A router drops the log, at least up to the entry at this position.
    Compacted(Position),
    SnapshotLoaded(Position),

    Restored(State),
    Reset(State),
    /// With the state afterwards.
    Applied(Vec<Delivery>, State),
    ImportBegun,
    Absorbed {
        import: State,
        is_overlapping: bool,
    },
    Evicted(Vec<Key>),
    /// A replica was asked for a position that it no longer has.
    Forgotten {
        at: Position,
        reader: Option<Incarnation>,
    },

    Submitted {
        id: u64,
        operation: Operation,
        priority: Priority,
    },
    Answered {
        id: u64,
        answer: Result<Answer, Error>,
    },
    ReadBegun {
        id: u64,
        ranges: Ranges,
        max_staleness: Duration,
    },
    ReadEnded {
        id: u64,
        result: Result<(Position, Vec<Part>), Error>,
    },
}

/// What a router made of one entry of the log. A position can have several dismissals.
pub struct Entry {
    pub position: Position,
    pub origin: Origin,
    pub cause: Cause,
    pub id: u64,
    /// What the engines are to do, unless it was refused.
    pub operation: Option<Operation>,
    pub digest: u64,
    /// For a message, the view by which it was routed.
    pub view: Arc<View>,
}

#[derive(Debug, PartialEq)]
pub enum Cause {
    /// As it was submitted.
    Message(Operation),
    Dismissal {
        has_stopped: bool,
    },
}

/// A task, as an engine got it.
#[derive(PartialEq)]
pub struct Delivery {
    pub position: Position,
    pub id: u64,
    pub group: Option<Arc<Ranges>>,
}

/// An engine's newest values.
pub struct State {
    pub position: Position,
    pub epoch: u64,
    pub held: Ranges,
    pub values: Values,
}

#[derive(Debug)]
pub struct Answer {
    pub position: Position,
    pub verdict: Verdict,
    /// Each group's values, and the size of its ballast.
    pub outcomes: Vec<(Values, usize)>,
}

#[derive(Clone, Default)]
pub struct Outlook {
    pub leader: Option<NodeId>,
    pub view: Arc<View>,
}

/// Writes the history, in the name of one process.
#[derive(Clone)]
pub(crate) struct Witness {
    run: Run,
    began: Instant,
    history: Arc<Mutex<History>>,
}

impl Witness {
    pub fn new() -> Self {
        Self { run: Run::OUTSIDE, began: Instant::now(), history: Arc::default() }
    }

    pub fn of(&self, run: Run) -> Self {
        Self { run, ..self.clone() }
    }

    pub fn record(&self, event: Event) {
        self.begin(|_| event);
    }

    /// Records the start of an operation, whose id is the index of that record.
    pub fn begin(&self, event: impl FnOnce(u64) -> Event) -> u64 {
        let mut history = self.history.lock();
        let id = history.len() as u64;
        history.push(Record { time: self.began.elapsed(), run: self.run, event: event(id) });
        id
    }

    pub fn has_seen(&self, test: impl Fn(&Record) -> bool) -> bool {
        self.history.lock().iter().rev().any(test)
    }

    pub fn take_history(&self) -> History {
        std::mem::take(&mut self.history.lock())
    }
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::OUTSIDE => f.pad("-"),
            Self { node, start } => f.pad(&format!("n{}.{start}", node.0)),
        }
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:8.3} {:6} {:?}", self.time.as_secs_f64(), self.run, self.event)
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { position, origin: Origin { node, incarnation }, cause, id, operation, .. } =
            self;
        write!(f, "#{}@{position} of n{}/{} {cause:?}", *id as i64, node.0, incarnation.0)?;
        f.write_str(if operation.is_none() { " refused" } else { "" })
    }
}

impl fmt::Debug for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}@{}", self.id as i64, self.position)?;
        let mut groups = self.group.iter().map(|group| keys_in(group).collect::<Vec<_>>());
        groups.try_for_each(|keys| write!(f, " for {keys:?}"))
    }
}

impl fmt::Debug for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at {} holding {:?}", self.position, keys_in(&self.held).collect::<Vec<_>>())
    }
}

impl fmt::Debug for Outlook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { leader, view } = self;
        write!(f, "leader {:?}, view {}:", leader.map(|node| node.0), view.position)?;
        for (node, member) in &view.members {
            let has: Vec<_> = keys_in(&view.keyspace.held_by(*node)).collect();
            write!(f, " n{}/{} {:?} {has:?}", node.0, member.incarnation.0, member.role)?;
            let marks = [
                (view.routers.contains(node), " router"),
                (member.is_suspected, " suspected"),
                (view.keyspace.held_by(*node) != view.target.held_by(*node), " off target"),
            ];
            marks.iter().filter(|(is, _)| *is).try_for_each(|(_, mark)| f.write_str(mark))?;
            f.write_str(";")?;
        }
        Ok(())
    }
}
