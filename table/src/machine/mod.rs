//! The state machine: it turns ordered messages into storage commands, and publishes the result.
//!
//! A whole batch is decided first (`state`), and its commands then go to storage together, to share
//! one scan.

pub(crate) mod counters;
mod edits;
pub(crate) mod locks;
pub(crate) mod state;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;

use bytes::Bytes;
use crescando_replication::{self as replication, Saved};
use crescando_storage::{self as storage, EngineOptions, Position, Result, Written};

use self::counters::Block;
use self::state::{Decision, Effects, State};
use crate::message;
use crate::published::Publisher;

/// The outcome of a message that did not fail.
#[derive(Debug, Default)]
pub(crate) struct Reply {
    pub position: Position,
    pub written: Written,
    pub block: Block,
}

pub(crate) struct Machine {
    // First, so that readers are turned away before the engine stops.
    publisher: Publisher,
    engine: storage::Engine,
    state: State,
}

impl Machine {
    pub fn open(
        options: EngineOptions,
        saved: Option<Saved<'_>>,
        publisher: Publisher,
    ) -> io::Result<Self> {
        let (state, engine) = match saved {
            None => (State::default(), storage::Engine::new(options)),
            Some(Saved { chunk_dir, manifest }) => {
                let (state, manifest) = message::decode(manifest)?;
                (state, storage::Engine::restore(options, chunk_dir, manifest)?)
            }
        };
        Ok(Self { publisher, engine, state })
    }
}

impl replication::Engine for Machine {
    type Outcome = Result<Reply>;
    type Cut = Cut;

    fn apply(&mut self, batch: Vec<(Position, Bytes)>) -> io::Result<Vec<Self::Outcome>> {
        let (mut commands, mut effects) = (Vec::with_capacity(batch.len()), Effects::default());
        let mut decisions = Vec::with_capacity(batch.len());
        for (position, bytes) in batch {
            let (message, _) = message::decode(&bytes).map_err(|error| {
                io::Error::new(error.kind(), format!("cannot read log entry {position}: {error}"))
            })?;
            let decision = self.state.decide(position, message, &mut effects);
            decisions.push((position, decision, effects.commands.len()));
            commands.extend(effects.commands.drain(..).map(|command| (position, command)));
        }
        let mut results = self.engine.apply(commands).into_iter();
        self.publisher.publish(&self.state, self.engine.snapshot(), &effects.dropped_counters);
        let outcomes = decisions.into_iter().map(|(position, decision, commands)| {
            let mut reply = Reply { position, ..Reply::default() };
            match decision? {
                Decision::Stored => {
                    reply.written = results.next().expect("storage answers every command")?
                }
                Decision::Blocked(blockers) => reply.written.blockers = blockers,
                Decision::Advanced(block) => reply.block = block,
                Decision::Done => results
                    .by_ref()
                    .take(commands)
                    .for_each(|result| drop(result.expect("only a write can fail"))),
            }
            Ok(reply)
        });
        Ok(outcomes.collect())
    }

    fn cut(&self) -> Cut {
        Cut { state: self.state.clone(), rows: self.engine.cut() }
    }
}

pub(crate) struct Cut {
    state: State,
    rows: storage::Cut,
}

impl replication::Cut for Cut {
    fn write(
        &self,
        chunk_dir: &Path,
        stage: impl FnOnce(Vec<u8>) -> io::Result<()>,
    ) -> io::Result<()> {
        self.rows.write(chunk_dir, |rows| stage([message::encode(&self.state), rows].concat()))
    }

    fn remove_unused(&self, chunk_dir: &Path) -> io::Result<()> {
        self.rows.remove_unused(chunk_dir)
    }
}
