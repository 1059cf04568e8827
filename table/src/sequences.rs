//! Sequences. The node takes values from the log a block at a time, and hands them out from memory.
//!
//! So no value is given twice, and a crash skips the rest of a block. A clean stop gives it back.
//!
//! Messages are queued under the caches' lock, which keeps them in order, and no lock is held while
//! one is awaited. So a caller that blocks its thread depends on no other task.

use std::collections::HashMap;
use std::sync::Arc;

use crescando_replication::Priority;
use crescando_storage::{Error, Result, SqlState};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, TryFutureExt};
use parking_lot::Mutex;
use tokio::task::coop::unconstrained;

use crate::machine::Reply;
use crate::machine::counters::{Block, Counter, OID_COUNTER};
use crate::message::Message;
use crate::{Database, Object, Oid, Sequence, Steps};

/// As in PostgreSQL. A block that one statement uses up is followed by a larger one.
const BLOCK_VALUES: u32 = 32;
const MAX_BLOCK_VALUES: u32 = 8192;

const OID_STEPS: Steps =
    Steps { increment: 1, min: Oid::FIRST_NEW.0 as i64, max: u32::MAX as i64, cycle: false };

#[derive(Default)]
pub(crate) struct Sequences(Mutex<HashMap<u32, Cache>>);

#[derive(Default)]
struct Cache {
    spare: Option<Spare>,
    /// The next block, while it is on its way. There is then no spare one.
    asked: Option<Shared<BoxFuture<'static, Result<Spare>>>>,
}

/// Values that the log has given and that nobody has had.
#[derive(Clone, Copy)]
struct Spare {
    block: Block,
    steps: Steps,
    /// The counter as it would be had none of them been taken.
    unused: Counter,
}

impl Sequences {
    /// Frees the cache of a counter that is gone.
    pub fn forget(&self, counter: u32) {
        self.0.lock().remove(&counter);
    }
}

impl Cache {
    /// Takes in a block that has arrived.
    fn collect(&mut self) {
        if let Some(asked) = self.asked.take_if(|asked| asked.peek().is_some()) {
            self.spare = asked.peek().and_then(|spare| spare.clone().ok());
        }
    }

    fn take(&mut self, steps: Steps) -> Option<i64> {
        self.collect();
        let Spare { block, unused, .. } =
            self.spare.as_mut().filter(|spare| spare.steps == steps && spare.block.count > 0)?;
        let value = block.first;
        *block = Block { first: value.wrapping_add(steps.increment), count: block.count - 1 };
        *unused = Counter { value, is_called: true };
        Some(value)
    }

    /// Empties the cache, and gives the message that returns its spare values to the log.
    fn drain(&mut self, counter: u32) -> Option<Message> {
        self.collect();
        let spare = self.spare.take().filter(|spare| spare.block.count > 0)?;
        Some(Message::SetCounter { counter, to: spare.unused })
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

    /// The value that a sequence gave last, or else the one that it will give first.
    pub async fn last_value(&self, sequence: &Sequence) -> Result<i64> {
        let Sequence { counter, steps, .. } = *sequence;
        let reply = {
            let mut caches = self.sequences().0.lock();
            if let Some(give_back) = caches.get_mut(&counter).and_then(|cache| cache.drain(counter))
            {
                drop(self.send_now(&give_back, Priority::Ordinary));
            }
            self.send_now(&Message::Advance { counter, steps, count: 0 }, Priority::Ordinary)
        };
        Ok(reply.await?.block.first)
    }

    /// Returns `None` if the counter has run out.
    async fn next(&self, counter: u32, steps: Steps, expected: u32) -> Result<Option<i64>> {
        loop {
            let asked = {
                let mut caches = self.sequences().0.lock();
                let cache = caches.entry(counter).or_default();
                if let Some(value) = cache.take(steps) {
                    return Ok(Some(value));
                }
                cache.asked.clone().unwrap_or_else(|| self.ask(cache, counter, steps, expected))
            };
            // A task that blocks on this never yields, so its budget with the runtime never refills.
            match unconstrained(asked.clone()).await {
                Ok(spare) if spare.steps == steps && spare.block.count == 0 => return Ok(None),
                Ok(_) => {}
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

    fn ask(
        &self,
        cache: &mut Cache,
        counter: u32,
        steps: Steps,
        expected: u32,
    ) -> Shared<BoxFuture<'static, Result<Spare>>> {
        // Truncating a table takes an oid, and must work on a full disk.
        let priority = if counter == OID_COUNTER { Priority::Freeing } else { Priority::Ordinary };
        // What is left was taken before the sequence was altered. If this fails, it is skipped.
        if let Some(give_back) = cache.drain(counter) {
            drop(self.send_now(&give_back, priority));
        }
        let count = expected.clamp(BLOCK_VALUES, MAX_BLOCK_VALUES);
        let reply = self.send_now(&Message::Advance { counter, steps, count }, priority);
        let spare = reply.map_ok(move |Reply { block, .. }| Spare {
            block,
            steps,
            unused: Counter { value: block.first, is_called: false },
        });
        cache.asked.insert(spare.boxed().shared()).clone()
    }

    /// Returns all spare values to the log, so that a restart leaves no gap.
    pub(crate) async fn return_spare_values(&self) {
        let give_back = |(counter, cache): (&u32, &mut Cache)| {
            Some(self.send_now(&cache.drain(*counter)?, Priority::Freeing))
        };
        let sent: Vec<_> = self.sequences().0.lock().iter_mut().filter_map(give_back).collect();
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
