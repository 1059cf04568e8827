//! Sequences. A node takes values from the log a block at a time, and hands them out from memory.
//!
//! So no value is given twice, and a crash skips the rest of a block. A clean stop gives it back.
//!
//! In a cluster, the node that took the last block is told when another takes one or sets the
//! sequence, and skips the rest of its own. Values thus ascend across nodes, for statements that have
//! caught up with the log. To keep the gaps small, blocks there start at one value, and grow only while
//! the node has the sequence to itself or one statement uses many.
//!
//! Messages are queued under the caches' lock, which keeps them in order, and no lock is held while
//! one is awaited. So a caller that blocks its thread depends on no other task.

use std::collections::HashMap;
use std::sync::Arc;

use crescando_replication::Priority;
use crescando_storage::{Error, Position, Result, SqlState};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::task::coop::unconstrained;

use crate::message::Message;
use crate::reply::Verdict;
use crate::routing::counters::{Block, Counter, OID_COUNTER};
use crate::{Database, Object, Oid, Sequence, Steps};

/// As in PostgreSQL. A block that one statement uses up is followed by a larger one.
const BLOCK_VALUES: u32 = 32;
const MAX_BLOCK_VALUES: u32 = 8192;
/// In a cluster, a block is smaller by this factor than the run of values before it.
const RUN_PER_BLOCK: u32 = 8;

const OID_STEPS: Steps = Steps {
    increment: 1,
    min: Oid::FIRST_NEW.0 as i64,
    max: Oid::END_NEW.0 as i64 - 1,
    cycle: false,
};

#[derive(Default)]
pub(crate) struct Sequences(Mutex<HashMap<u32, Cache>>);

#[derive(Default)]
struct Cache {
    /// The last block, which may still be on its way.
    asked: Option<Asked>,
    /// Where another node last used the counter. A block from before is only for those who were
    /// already waiting for it.
    passed_at: Position,
    /// How many values this node has asked for since then.
    run: u32,
    /// How many callers have found the last block on its way.
    joined: u32,
}

type Asked = Shared<BoxFuture<'static, Result<Arc<Lease>>>>;

/// A block that the log has given to this node.
struct Lease {
    position: Position,
    steps: Steps,
    /// Whether it came empty, since the sequence has run out.
    is_past_end: bool,
    spare: Mutex<Spare>,
}

/// The values that nobody has had.
struct Spare {
    block: Block,
    /// The counter as it would be had none of them been taken from the log.
    unused: Counter,
}

impl Sequences {
    /// Frees the cache of a counter that is gone.
    pub fn forget(&self, counter: u32) {
        self.0.lock().remove(&counter);
    }

    /// For a node that may have missed what became of any counter.
    pub fn forget_all(&self) {
        self.0.lock().clear();
    }

    /// Takes note that another node has used a counter.
    pub fn pass(&self, counter: u32, position: Position) {
        if let Some(cache) = self.0.lock().get_mut(&counter) {
            (cache.passed_at, cache.run) = (position, 0);
        }
    }
}

impl Lease {
    fn take(&self, steps: Steps, passed_at: Position) -> Option<i64> {
        let Spare { block, unused } = &mut *self.spare.lock();
        if self.steps != steps || self.position < passed_at || block.count == 0 {
            return None;
        }
        let value = block.first;
        *block = Block { first: value.wrapping_add(steps.increment), count: block.count - 1 };
        *unused = Counter { value, is_called: true };
        Some(value)
    }
}

impl Cache {
    /// The last block, if it has arrived.
    fn lease(&self) -> Option<&Lease> {
        self.asked.as_ref()?.peek()?.as_deref().ok()
    }

    /// Empties the last block, and gives the message that returns its spare values to the log.
    fn drain(&self, counter: u32) -> Option<Message> {
        let lease = self.lease().filter(|lease| lease.position > self.passed_at)?;
        let Spare { block, unused } = &mut *lease.spare.lock();
        let give_back = Message::GiveBack { counter, taken_at: lease.position, to: *unused };
        (std::mem::take(&mut block.count) > 0).then_some(give_back)
    }

    /// How many values to ask for next.
    fn next_count(&mut self, expected: u32, is_alone: bool) -> u32 {
        let joined = std::mem::take(&mut self.joined);
        if is_alone {
            return expected.clamp(BLOCK_VALUES, MAX_BLOCK_VALUES);
        }
        let run = self.run.min(BLOCK_VALUES * RUN_PER_BLOCK).max(expected);
        let count = (run / RUN_PER_BLOCK).max(joined).clamp(1, MAX_BLOCK_VALUES);
        self.run = self.run.saturating_add(count);
        count
    }
}

fn block_of(verdict: Verdict) -> Result<Block> {
    match verdict {
        Verdict::Advanced(block) => Ok(block),
        _ => Err(Error::internal("the log has given a sequence no values")),
    }
}

impl Database {
    /// An oid that has never been used.
    pub async fn new_oid(&self) -> Result<Oid> {
        let oid = self.next(OID_COUNTER, OID_STEPS, 0).await?;
        oid.map(|oid| Oid(oid as u32)).ok_or_else(|| {
            Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "all object identifiers are used up")
        })
    }

    /// `nextval`. It is ready at once unless the log must be asked, and needs no async runtime.
    /// `expected` is about how many more values the statement will want.
    pub async fn next_value(&self, sequence: &Object, expected: u32) -> Result<i64> {
        let Sequence { counter, steps, .. } = definition(sequence)?;
        self.next(*counter, *steps, expected).await?.ok_or_else(|| {
            let (end, bound) =
                if steps.increment > 0 { ("maximum", steps.max) } else { ("minimum", steps.min) };
            let message =
                format!("nextval: reached {end} value of sequence \"{}\" ({bound})", sequence.name);
            Error::new(SqlState::SEQUENCE_GENERATOR_LIMIT_EXCEEDED, message)
        })
    }

    /// `setval`.
    pub async fn set_value(&self, sequence: &Object, value: i64, is_called: bool) -> Result<()> {
        let Sequence { counter, steps: Steps { min, max, .. }, .. } = *definition(sequence)?;
        if !(min..=max).contains(&value) {
            let message = format!(
                "setval: value {value} is out of bounds for sequence \"{}\" ({min}..{max})",
                sequence.name
            );
            return Err(Error::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, message));
        }
        let set = {
            let mut caches = self.sequences().0.lock();
            caches.remove(&counter);
            let to = Counter { value, is_called };
            self.send_now(&Message::SetCounter { counter, to }, Priority::Ordinary)
        };
        unconstrained(set).await.map(drop)
    }

    /// The value that a sequence gave last, or else the one that it will give first. Values that
    /// another node has taken count as given.
    pub async fn last_value(&self, sequence: &Sequence) -> Result<i64> {
        Ok(self.sequence_state(sequence).await?.0)
    }

    /// [`Self::last_value`], and whether it has been given.
    pub async fn sequence_state(&self, sequence: &Sequence) -> Result<(i64, bool)> {
        let Sequence { counter, steps, .. } = *sequence;
        let reply = {
            let caches = self.sequences().0.lock();
            if let Some(give_back) = caches.get(&counter).and_then(|cache| cache.drain(counter)) {
                drop(self.send_now(&give_back, Priority::Ordinary));
            }
            self.send_now(&Message::Advance { counter, steps, count: 0 }, Priority::Ordinary)
        };
        match reply.await?.verdict {
            Verdict::Counted(Counter { value, is_called }) => Ok((value, is_called)),
            _ => Err(Error::internal("a counter was not read")),
        }
    }

    /// Returns `None` if the counter has run out.
    async fn next(&self, counter: u32, steps: Steps, expected: u32) -> Result<Option<i64>> {
        loop {
            let (asked, passed_at) = {
                let mut caches = self.sequences().0.lock();
                let cache = caches.entry(counter).or_default();
                if let Some(value) =
                    cache.lease().and_then(|lease| lease.take(steps, cache.passed_at))
                {
                    return Ok(Some(value));
                }
                let on_its_way = cache.asked.clone().filter(|asked| asked.peek().is_none());
                cache.joined = cache.joined.saturating_add(on_its_way.is_some().into());
                let asked = on_its_way.unwrap_or_else(|| self.ask(cache, counter, steps, expected));
                (asked, cache.passed_at)
            };
            // A task that blocks on this never yields, so its budget with the runtime never refills.
            match unconstrained(asked.clone()).await {
                Ok(lease) if lease.is_past_end => {
                    if lease.steps == steps && lease.position > passed_at {
                        return Ok(None);
                    }
                }
                Ok(lease) => {
                    if let Some(value) = lease.take(steps, passed_at) {
                        return Ok(Some(value));
                    }
                }
                Err(error) => {
                    // The counter may be gone, and then nothing else would free its cache.
                    let is_same =
                        |cache: &Cache| cache.asked.as_ref().is_some_and(|own| own.ptr_eq(&asked));
                    let mut caches = self.sequences().0.lock();
                    if caches.get(&counter).is_some_and(is_same) {
                        caches.remove(&counter);
                    }
                    return Err(error);
                }
            }
        }
    }

    fn ask(&self, cache: &mut Cache, counter: u32, steps: Steps, expected: u32) -> Asked {
        // Truncating a table takes an oid, and must work on a full disk.
        let priority = if counter == OID_COUNTER { Priority::Freeing } else { Priority::Ordinary };
        // What is left was taken before the sequence was altered. If this fails, it is skipped.
        if let Some(give_back) = cache.drain(counter) {
            drop(self.send_now(&give_back, priority));
        }
        let count = cache.next_count(expected, self.is_alone());
        let reply = self.send_now(&Message::Advance { counter, steps, count }, priority);
        let lease = async move {
            let reply = reply.await?;
            let block = block_of(reply.verdict)?;
            let unused = Counter { value: block.first, is_called: false };
            let spare = Mutex::new(Spare { block, unused });
            let is_past_end = block.count == 0;
            Ok(Arc::new(Lease { position: reply.position, steps, is_past_end, spare }))
        };
        cache.asked.insert(lease.boxed().shared()).clone()
    }

    /// Returns all spare values to the log, so that a restart leaves no gap.
    pub(crate) async fn return_spare_values(&self) {
        let give_back = |(counter, cache): (&u32, &Cache)| {
            Some(self.send_now(&cache.drain(*counter)?, Priority::Freeing))
        };
        let sent: Vec<_> = self.sequences().0.lock().iter().filter_map(give_back).collect();
        // The log may be failing. A gap does no harm.
        futures::future::join_all(sent).await;
    }
}

fn definition(object: &Object) -> Result<&Sequence> {
    let sequence = object.sequence().map(Arc::as_ref);
    sequence.ok_or_else(|| {
        Error::new(SqlState::WRONG_OBJECT_TYPE, format!("\"{}\" is not a sequence", object.name))
    })
}
