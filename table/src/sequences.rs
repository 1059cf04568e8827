//! Sequences. The node takes values from the log a block at a time, and hands them out from memory.
//!
//! So no value is given twice, and a crash skips the rest of a block. A clean stop gives it back.

use std::collections::HashMap;
use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use parking_lot::Mutex;

use crate::machine::counters::{Block, Counter, OID_COUNTER};
use crate::message::Message;
use crate::{Database, Object, Oid, Sequence, Steps};

/// As in PostgreSQL. A block that one statement uses up is followed by a larger one.
const BLOCK_VALUES: u32 = 32;
const MAX_BLOCK_VALUES: u32 = 8192;

const OID_STEPS: Steps =
    Steps { increment: 1, min: Oid::FIRST_NEW.0 as i64, max: u32::MAX as i64, cycle: false };

#[derive(Default)]
pub(crate) struct Sequences(Mutex<HashMap<u32, Arc<Cache>>>);

#[derive(Default)]
struct Cache {
    spare: Mutex<Option<Spare>>,
    /// Held while the log is asked, so that blocks are used in the order that they were taken.
    asking: tokio::sync::Mutex<()>,
}

/// Values that the log has given and that nobody has had.
#[derive(Clone, Copy)]
struct Spare {
    block: Block,
    steps: Steps,
}

impl Sequences {
    fn cache(&self, counter: u32) -> Arc<Cache> {
        self.0.lock().entry(counter).or_default().clone()
    }
}

impl Cache {
    fn take(&self, steps: Steps) -> Option<i64> {
        let mut spare = self.spare.lock();
        let Spare { block, .. } =
            spare.as_mut().filter(|spare| spare.steps == steps && spare.block.count > 0)?;
        let value = block.first;
        *block = Block { first: value.wrapping_add(steps.increment), count: block.count - 1 };
        Some(value)
    }

    /// Empties the cache, and gives the counter as it would be had no spare value been taken.
    fn drain(&self) -> Option<Counter> {
        let Spare { block, steps } =
            self.spare.lock().take().filter(|spare| spare.block.count > 0)?;
        Some(Counter { value: block.first.wrapping_sub(steps.increment), is_called: true })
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
        let cache = self.sequences().cache(counter);
        let _asking = cache.asking.lock().await;
        cache.drain();
        self.send(&Message::SetCounter { counter, to: Counter { value, is_called } })
            .await
            .map(drop)
    }

    async fn next(&self, counter: u32, steps: Steps, expected: u32) -> Result<Option<i64>> {
        let cache = self.sequences().cache(counter);
        if let Some(value) = cache.take(steps) {
            return Ok(Some(value));
        }
        let _asking = cache.asking.lock().await;
        if let Some(value) = cache.take(steps) {
            return Ok(Some(value));
        }
        // What is left was taken before the sequence was altered.
        if let Some(to) = cache.drain() {
            self.send(&Message::SetCounter { counter, to }).await?;
        }
        let count = expected.clamp(BLOCK_VALUES, MAX_BLOCK_VALUES);
        let Block { first, count } =
            self.send(&Message::Advance { counter, steps, count }).await?.block;
        let Some(count) = count.checked_sub(1) else { return Ok(None) };
        *cache.spare.lock() = Some(Spare {
            block: Block { first: first.wrapping_add(steps.increment), count },
            steps,
        });
        Ok(Some(first))
    }

    /// Returns all spare values to the log, so that a restart leaves no gap.
    pub(crate) async fn return_spare_values(&self) {
        let caches: Vec<_> = self
            .sequences()
            .0
            .lock()
            .iter()
            .map(|(counter, cache)| (*counter, cache.clone()))
            .collect();
        let give_back = async |(counter, cache): (u32, Arc<Cache>)| {
            let _asking = cache.asking.lock().await;
            if let Some(to) = cache.drain() {
                // The sequence may be gone, or the log failing. A gap does no harm.
                drop(self.send(&Message::SetCounter { counter, to }).await);
            }
        };
        futures::future::join_all(caches.into_iter().map(give_back)).await;
    }

    /// Forgets the spare values of a counter that is being dropped.
    pub(crate) fn forget_counter(&self, counter: u32) {
        self.sequences()
            .0
            .lock()
            .retain(|own, cache| *own != counter || Arc::strong_count(cache) > 1);
    }
}

fn definition(object: &Object) -> Result<&Sequence> {
    let sequence = object.sequence().map(Arc::as_ref);
    sequence.ok_or_else(|| {
        Error::new(SqlState::WRONG_OBJECT_TYPE, format!("\"{}\" is not a sequence", object.name))
    })
}
