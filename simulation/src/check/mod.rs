//! The checkers, which judge a history.
//!
//! All routers must have routed the same entries. Those are the *log*: the dissertation's m-seq, for
//! which the predicates of its section 3.3.2 must hold (`submission`, `delivery`). Applying the log
//! to one unreplicated set of registers gives the *model*, with which every replica, every outcome
//! and every read must agree (`values`).
//!
//! Values show the order in which writes took effect, so no search for one is needed: a history is
//! linearizable if the log's order explains all values and respects real time.

mod delivery;
mod log;
mod submission;
mod values;

use std::fmt;

use self::log::Log;
use crate::Settings;
use crate::history::{Event, Record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    /// No node panics or stops with an error.
    Running,
    /// All routers have the same log, and route it alike.
    Agreement,
    /// Only what was submitted is ordered, and only what was ordered is delivered.
    Valid,
    /// A message is ordered at most once, and never after an error that says it was not.
    ExactlyOnce,
    /// Only a message's destinations get it.
    Minimal,
    /// A destination that passes a message has had it.
    Complete,
    /// A message is not ordered without those that its sender submitted before.
    GapFree,
    /// The log has a message after all that its sender had submitted or applied.
    SubmitOrdered,
    /// An engine gets its messages in the log's order.
    DeliveryOrdered,
    /// The messages of a process that lives are ordered, unless it is told otherwise.
    Terminated,
    /// Each start has its own incarnations, and nothing of one is ordered once it is dismissed.
    Incarnations,
    /// Every replica equals the model at its position, and so all others.
    Replicas,
    /// Outcomes and reads have the model's values, at positions that respect real time.
    Linearizable,
    /// A snapshot stays readable for as long as its node's incarnation lasts.
    Horizon,
    /// Once faults stop, the cluster settles, drops its log, and serves every node's clients.
    Progress,
}

#[derive(Debug)]
pub struct Violation {
    pub property: Property,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.property, self.detail)
    }
}

/// What is wrong, if anything.
type Finding = Result<(), String>;

/// Makes a finding of a record, unless it is as it should be.
fn require(is_right: bool, record: &Record, otherwise: impl FnOnce() -> String) -> Finding {
    if is_right {
        Ok(())
    } else {
        Err(format!("{}, at {}", otherwise(), record.to_string().trim()))
    }
}

pub(crate) fn all(history: &[Record], settings: &Settings) -> Vec<Violation> {
    let (log, agreement) = Log::of(history);
    let may_be_full = settings.checkpoint_log_bytes.is_some();
    let findings = [
        (Property::Agreement, agreement),
        (Property::Valid, submission::valid(history, &log).and(delivery::valid(history, &log))),
        (Property::ExactlyOnce, submission::exactly_once(history, &log)),
        (Property::Minimal, delivery::minimal(history, &log)),
        (Property::Complete, delivery::complete(history, &log)),
        (Property::GapFree, submission::gap_free(history, &log, may_be_full)),
        (Property::SubmitOrdered, submission::submit_ordered(history, &log)),
        (Property::DeliveryOrdered, delivery::delivery_ordered(history)),
        (Property::Terminated, submission::terminated(history, &log, may_be_full)),
        (Property::Incarnations, submission::incarnations(history, &log)),
        (Property::Replicas, values::replicas(history, &log)),
        (Property::Linearizable, values::linearizable(history, &log)),
        (Property::Horizon, values::horizon(history)),
        (Property::Running, never(history, |event| matches!(event, Event::Failed(_)))),
        (Property::Progress, never(history, |event| matches!(event, Event::Stuck(_)))),
    ];
    let violation =
        |(property, finding): (_, Finding)| Some(Violation { property, detail: finding.err()? });
    findings.into_iter().filter_map(violation).collect()
}

fn never(history: &[Record], is_bad: impl Fn(&Event) -> bool) -> Finding {
    let bad = history.iter().find(|record| is_bad(&record.event));
    bad.map_or(Ok(()), |record| Err(record.to_string().trim().into()))
}
