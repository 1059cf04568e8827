//! One attempt at a write: it is done in every group, or it has left nothing in any.
//!
//! A provisional attempt has three stages. The change goes to its groups. New versions that lie
//! outside the group which made them come back as *emigrants*, and are sent on to their own. Last,
//! the new keys that no group could check alone are probed (`keys`).

use std::collections::HashSet;

use crescando_storage::{Change, Emigrants, Result, RowVersion, Scope, Terms, Written};

use super::draft::{Draft, Round};
use super::keys::Doubt;
use super::{add, versions_of};
use crate::message::Body;
use crate::reply::Reply;
use crate::{Statement, Table};

pub(super) enum Attempt {
    Done(Written),
    /// `matched` counts the rows that it would have updated, deleted or locked. The next attempt is
    /// limited to those.
    Blocked {
        reply: Reply,
        matched: usize,
    },
    Doubted(Doubt),
    /// It can be made again at once, with an author.
    Misdirected,
}

impl Statement {
    /// Makes the change and its commit one message.
    pub(super) async fn attempt_as_commit(&self, draft: &mut Draft<'_>) -> Result<Attempt> {
        self.inner.progress.lock().is_committing = true;
        let round = draft.send_as_commit(self.database()).await;
        self.inner.progress.lock().is_committing = matches!(round, Ok(Round::Done(_)));
        Ok(match round? {
            Round::Done(written) => Attempt::Done(written),
            Round::Blocked(written, reply) => {
                Attempt::Blocked { reply, matched: limit(draft.body(), written.pending) }
            }
            Round::Misdirected => Attempt::Misdirected,
        })
    }

    /// Makes the change provisionally, as a step that it takes back unless all of it is done.
    pub(super) async fn attempt(&self, draft: &mut Draft<'_>) -> Result<Attempt> {
        let _turn = self.inner.turn.lock().await;
        let step = self.next();
        let attempt = step.run(draft).await;
        if std::mem::take(&mut draft.has_effect) && !matches!(attempt, Ok(Attempt::Done(_))) {
            self.inner.undo(&mut self.inner.progress.lock(), step.number);
            self.inner.undone().await?;
        }
        attempt
    }

    async fn run(&self, draft: &mut Draft<'_>) -> Result<Attempt> {
        let mut total = Written::default();
        loop {
            match draft.send(self).await? {
                Round::Done(written) => break add(&mut total, written),
                Round::Misdirected => return Ok(Attempt::Misdirected),
                Round::Blocked(written, reply) if !draft.has_effect => {
                    let matched = limit(draft.body(), written.pending);
                    return Ok(Attempt::Blocked { reply, matched });
                }
                Round::Blocked(mut written, reply) if draft.body().terms.take_free_rows => {
                    limit(draft.body(), std::mem::take(&mut written.pending));
                    add(&mut total, written);
                    self.wait_for(&reply).await?;
                }
                Round::Blocked(_, reply) => {
                    let matched = Box::pin(self.limit_to_matches(draft)).await?;
                    return Ok(Attempt::Blocked { reply, matched });
                }
            }
        }
        for emigrants in std::mem::take(&mut total.emigrants) {
            total.unchecked.extend(Box::pin(self.arrive(draft.table, emigrants)).await?.unchecked);
        }
        for keys in std::mem::take(&mut total.unchecked) {
            while let Some(doubt) = Box::pin(self.probe(draft.table, &keys)).await? {
                // As in PostgreSQL, an update keeps its rows while it waits for a key.
                if matches!(draft.body().change, Change::Insert(_)) {
                    return Ok(Attempt::Doubted(doubt));
                }
                self.wait_for_ends(doubt.owners, doubt.since).await?;
            }
        }
        Ok(Attempt::Done(total))
    }

    /// Does what [`limit`] does, where some groups went ahead and so have not named their rows.
    async fn limit_to_matches(&self, draft: &mut Draft<'_>) -> Result<usize> {
        let filter = match draft.body() {
            Body { change: Change::Insert(_) | Change::Replace { .. }, .. } => return Ok(0),
            Body { terms: Terms { scope: Scope::Rows(ids), .. }, .. } => return Ok(ids.len()),
            Body { terms: Terms { scope: Scope::Versions(all), .. }, .. } => return Ok(all.len()),
            Body {
                change: Change::Update { filter, .. } | Change::Delete { filter, .. }, ..
            } => filter.clone(),
            _ => None,
        };
        // It is as if the statement had begun a moment later, at this read.
        let mut ids = Vec::new();
        for batch in self.newest().await?.read(versions_of(draft.table, filter)).await? {
            ids.extend(RowVersion::from_batch(&batch, 0)?.iter().map(|version| version.id));
        }
        ids.sort_unstable();
        let matched = ids.len();
        draft.body().terms.scope = Scope::Rows(ids);
        Ok(matched)
    }

    /// Adds rows that have left their groups to those where they now lie.
    async fn arrive(&self, table: &Table, Emigrants { ids, rows }: Emigrants) -> Result<Written> {
        let body = Body { change: Change::Arrive { ids, rows }, terms: Terms::default() };
        let (mut draft, mut total) = (Draft::new(self, table, body, None), Written::default());
        loop {
            match draft.send(self).await? {
                Round::Done(written) => {
                    add(&mut total, written);
                    return Ok(total);
                }
                Round::Blocked(written, reply) => {
                    if written.rows > 0 {
                        draft.body().change.narrow(&written.pending);
                    }
                    add(&mut total, written);
                    self.wait_for(&reply).await?;
                }
                Round::Misdirected => unreachable!("it has an author, and names no version"),
            }
        }
    }
}

/// Limits an update, a delete or a lock to the rows that it has left, and counts them. If there are
/// none, it was blocked by its table and has yet to look.
fn limit(Body { change, terms }: &mut Body, pending: Vec<i64>) -> usize {
    let count = pending.len();
    match (change, &mut terms.scope) {
        (Change::Insert(_) | Change::Replace { .. }, _) => return 0,
        _ if pending.is_empty() => {}
        (_, Scope::Versions(versions)) => {
            let pending: HashSet<i64> = pending.into_iter().collect();
            versions.retain(|version| pending.contains(&version.id));
        }
        (_, scope) => *scope = Scope::Rows(pending),
    }
    count
}
