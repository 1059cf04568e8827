//! A write's message: where on the ring it goes, and what its groups' outcomes come to.
//!
//! A filter or a new row says where its rows lie. An identity does too if the table is placed at
//! random. Otherwise a named version could be anywhere, but it is nearly always where its replacement
//! will be, or where the transaction has just read. So that is tried first, and if a version is not
//! found there the message goes to all groups.

use std::collections::BTreeMap;

use crescando_replication::Priority;
use crescando_storage::{
    Change, ColumnId, Error, Index, Placement, Ranges, Result, RowVersion, Schema, Scope, SqlState,
    TableId, Written,
};
use parking_lot::Mutex;

use crate::message::{Body, Header, Message, Touches};
use crate::reply::{Reply, Verdict};
use crate::{Database, Statement, Table};

/// Where on the ring a transaction's last read of each table has looked.
#[derive(Default)]
pub(crate) struct LastReads(Mutex<BTreeMap<TableId, Ranges>>);

impl LastReads {
    pub fn note(&self, table: TableId, ranges: &Ranges) {
        self.0.lock().insert(table, ranges.clone());
    }
}

/// A write that may be sent several times.
pub(super) struct Draft<'a> {
    pub table: &'a Table,
    /// Always a [`Message::Write`].
    message: Message,
    /// Whether the versions that it names may lie outside the ranges that it touches.
    is_guess: bool,
    /// Whether some group has taken or added a row, also if the write has then failed.
    pub has_effect: bool,
}

/// What has come of one message.
pub(super) enum Round {
    Done(Written),
    /// With what the groups that went ahead have done, and the rows that the others have left.
    Blocked(Written, Reply),
    /// It did not go to the right groups, and must be sent again with an author.
    Misdirected,
}

impl<'a> Draft<'a> {
    pub fn new(
        statement: &Statement,
        table: &'a Table,
        body: Body,
        within: Option<Ranges>,
    ) -> Self {
        let (touches, is_guess) = match within {
            Some(ranges) => (Touches::Ranges(ranges), false),
            None if statement.database().is_partitioned() => aim(statement, table, &body),
            None => (Touches::Everything, false),
        };
        let message = Message::Write(Header::new(table, None, touches), body);
        Self { table, message, is_guess, has_effect: false }
    }

    pub fn body(&mut self) -> &mut Body {
        self.parts().1
    }

    fn parts(&mut self) -> (&mut Header, &mut Body) {
        let Message::Write(header, body) = &mut self.message else { unreachable!("it is a write") };
        (header, body)
    }

    /// Whether one group can decide it alone, as far as this node knows the keyspace.
    pub fn is_for_one_group(&mut self, database: &Database) -> bool {
        let table = self.table;
        let (Header { touches, .. }, Body { change, .. }) = self.parts();
        let touches_one = match touches {
            // If that is one group, it has every key and every place.
            Touches::Everything => return true,
            Touches::Ranges(ranges) => database.node().view().keyspace.groups_of(ranges).len() <= 1,
            Touches::NewRows(rows) => *rows <= 1,
        };
        let sets_any = |columns: &[ColumnId]| match &*change {
            Change::Update { assignments, .. } => {
                assignments.iter().any(|(column, _)| columns.contains(column))
            }
            Change::Insert(_) | Change::Arrive { .. } => true,
            Change::Replace { rows, .. } => rows.is_some(),
            Change::Delete { .. } | Change::Lock(_) => false,
        };
        // The new rows of the other changes are known, and lie in the ranges that they touch.
        let may_move =
            matches!(change, Change::Update { .. }) && sets_any(table.placement.columns());
        let schema = table.schema();
        let needs_probe =
            |index: &Index| !schema.is_checked_in_place(index) && sets_any(&index.columns);
        touches_one && !may_move && !table.stored_indexes().iter().any(needs_probe)
    }

    /// Sends it as a change of `step`.
    pub async fn send(&mut self, step: &Statement) -> Result<Round> {
        self.parts().0.author = Some(step.author().await?);
        let reply = step.send(&self.message, Priority::Ordinary).await?;
        self.add_up(reply)
    }

    /// Sends it to commit by itself, if it has never had an author.
    pub async fn send_as_commit(&mut self, database: &Database) -> Result<Round> {
        let reply = database.send(&self.message).await?;
        self.add_up(reply)
    }

    fn add_up(&mut self, mut reply: Reply) -> Result<Round> {
        match reply.verdict {
            Verdict::NeedsAuthor => return Ok(Round::Misdirected),
            Verdict::Blocked(_) => return Ok(Round::Blocked(Written::default(), reply)),
            _ => {}
        }
        self.has_effect |= reply.outcomes.iter().flatten().any(|written| written.rows > 0);
        let merged = match std::mem::take(&mut reply.outcomes) {
            mut one if one.len() == 1 => one.remove(0),
            several => several.into_iter().collect::<Result<_>>().map(Written::merge),
        };
        let named = named_versions(self.body()).map(<[_]>::len);
        // A group cannot tell a stale version from one that another group has.
        let has_all = |written: &Written| {
            named.is_none_or(|named| written.rows as usize + written.pending.len() == named)
        };
        let merged =
            merged.and_then(|written| if has_all(&written) { Ok(written) } else { Err(stale()) });
        let was_guess = std::mem::take(&mut self.is_guess);
        match merged {
            Ok(written) if written.blockers.is_empty() => Ok(Round::Done(written)),
            Ok(mut written) => {
                let blockers = std::mem::take(&mut written.blockers);
                reply.outcomes.push(Ok(Written { blockers, ..Written::default() }));
                Ok(Round::Blocked(written, reply))
            }
            Err(error) if was_guess && error.state == SqlState::SERIALIZATION_FAILURE => {
                self.parts().0.touches = Touches::Ranges(self.table.placement.half());
                Ok(Round::Misdirected)
            }
            Err(error) => Err(error),
        }
    }
}

/// The ranges that a write touches, and whether they are only a guess.
fn aim(statement: &Statement, table: &Table, body: &Body) -> (Touches, bool) {
    let schema = table.schema();
    let is_random = schema.placement == Placement::Random;
    let ranges = match (&body.change, &body.terms.scope, named_versions(body)) {
        (Change::Insert(rows), ..) if is_random => return (Touches::NewRows(rows.len()), false),
        (Change::Arrive { ids, .. }, ..) | (_, Scope::Rows(ids), None) if is_random => {
            schema.reach_of_identities(ids.iter().copied())
        }
        (Change::Insert(rows) | Change::Arrive { rows, .. }, ..) => schema.reach_of_rows(rows),
        (.., Some(versions)) if is_random => {
            schema.reach_of_identities(versions.iter().map(|version| version.id))
        }
        (.., Some([])) => Ranges::new(),
        (change, _, Some(_)) => match guess(statement, table, &schema, change) {
            Some(ranges) => return (Touches::Ranges(ranges), true),
            None => schema.placement.half(),
        },
        (_, Scope::Rows(ids), _) if ids.is_empty() => Ranges::new(),
        (Change::Update { filter, .. } | Change::Delete { filter, .. }, ..) => {
            schema.reach(filter.as_ref())
        }
        _ => schema.placement.half(),
    };
    (Touches::Ranges(ranges), false)
}

/// Where the versions that a change names are likely to be.
fn guess(statement: &Statement, table: &Table, schema: &Schema, change: &Change) -> Option<Ranges> {
    if let Change::Replace { rows: Some(rows), .. } = change {
        return Some(schema.reach_of_rows(rows));
    }
    let last_reads = statement.inner.progress.lock().last_reads.clone()?;
    let ranges = last_reads.0.lock().get(&table.id).cloned();
    ranges.filter(|ranges| *ranges != schema.placement.half())
}

fn named_versions(body: &Body) -> Option<&[RowVersion]> {
    match (&body.change, &body.terms.scope) {
        (Change::Replace { versions, .. }, _) | (_, Scope::Versions(versions)) => Some(versions),
        _ => None,
    }
}

fn stale() -> Error {
    let message = "could not serialize access due to concurrent update";
    Error::new(SqlState::SERIALIZATION_FAILURE, message)
}
