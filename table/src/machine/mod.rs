//! A node's state machine: its copy of the catalog, and the rows that it holds.
//!
//! The routers have decided everything but what a write does to rows. So this only turns a batch of
//! tasks into commands, hands them to storage together so that they share one scan, and publishes
//! the result. Every node has the whole catalog and every table, if only with no rows.
//!
//! It leaves out locks, counters and uncommitted edits of the catalog, which only routers have.

mod migration;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::sync::Arc;

use crescando_replication::{self as replication, Ranges, Saved, Task};
use crescando_storage::{self as storage, Command, EngineOptions, Position, Result, Written};

use self::migration::{Export, Import};
use crate::Catalog;
use crate::incarnation::Dismissed;
use crate::message::{self, Body, Header, Message, Notice, Welcome};
use crate::published::{Committed, Publisher};
use crate::routing::Router;

pub(crate) struct Machine {
    // First, so that readers are turned away before the engine stops.
    publisher: Publisher,
    engine: storage::Engine,
    catalog: Arc<Catalog>,
}

impl Machine {
    pub fn open(
        options: EngineOptions,
        saved: Option<Saved<'_>>,
        publisher: Publisher,
    ) -> io::Result<Self> {
        let Some(Saved { chunk_dir, manifest }) = saved else {
            let engine = storage::Engine::new(options);
            return Ok(Self { publisher, engine, catalog: Arc::default() });
        };
        let ((catalog, dismissed), manifest) = message::decode(manifest)?;
        let engine = storage::Engine::restore(options, chunk_dir, manifest)?;
        let machine = Self { publisher, engine, catalog };
        machine.publisher.start(machine.committed(), dismissed);
        Ok(machine)
    }

    fn committed(&self) -> Committed {
        Committed { catalog: self.catalog.clone(), rows: self.engine.snapshot() }
    }
}

/// Adds a task's commands to a batch. Returns the rest of it, if it is a notice.
fn unpack(task: Task, batch: &mut Vec<(Position, Command)>) -> io::Result<Option<Notice>> {
    let Task { position, payload, group } = task;
    if group.is_none() {
        let notice: Notice = message::decode_entry(position, &payload)?;
        batch.extend(notice.commands.iter().map(|command| (position, command.clone())));
        return Ok(Some(notice));
    }
    let Message::Write(Header { rows: table, author, .. }, Body { change, terms }) =
        message::decode_entry(position, &payload)?
    else {
        return Err(io::Error::other(format!("log entry {position} is not a write")));
    };
    batch.push((position, Command::Write { table, author, change, terms, group }));
    Ok(None)
}

impl replication::Engine for Machine {
    type Routing = Router;
    type Outcome = Result<Written>;
    type Cut = Cut;
    type Export = Export;
    type Import = Import;

    fn apply(&mut self, tasks: Vec<Task>, through: Position) -> io::Result<Vec<Self::Outcome>> {
        let (mut batch, mut released) = (Vec::with_capacity(tasks.len()), Vec::new());
        for task in tasks {
            let position = task.position;
            let Some(notice) = unpack(task, &mut batch)? else { continue };
            released.extend(notice.released().map(|transaction| (position, transaction)));
            notice.edits.iter().for_each(|edit| Arc::make_mut(&mut self.catalog).commit(edit));
            self.publisher.forewarn(position, &notice);
        }
        let mut outcomes = Vec::new();
        if !batch.is_empty() {
            let is_write = |(_, command): &(_, Command)| matches!(command, Command::Write { .. });
            let mut are_writes = batch.iter().map(is_write).collect::<Vec<_>>().into_iter();
            outcomes = self.engine.apply(batch);
            outcomes.retain(|_| are_writes.next().expect("storage answers every command"));
        }
        self.engine.advance(through);
        self.publisher.publish(self.committed(), &released);
        Ok(outcomes)
    }

    fn reset(&mut self, position: Position, welcome: &[u8], ranges: &Ranges) -> io::Result<()> {
        let Welcome { catalog, dismissed, tables } = message::decode_entry(position, welcome)?;
        self.catalog = catalog;
        self.engine.reset(position, ranges);
        self.engine.apply(tables.into_iter().map(|command| (position, command)).collect());
        self.publisher.start(self.committed(), dismissed);
        Ok(())
    }

    fn retain(&mut self, horizon: Option<Position>) {
        self.engine.retain(horizon)
    }

    fn cut(&self) -> Cut {
        let (catalog, dismissed) = (self.catalog.clone(), self.publisher.dismissed());
        Cut { catalog, dismissed, rows: self.engine.cut() }
    }

    fn export(&self, ranges: &Ranges) -> Export {
        Export(self.engine.export(ranges))
    }

    fn import(&self) -> Import {
        Import(self.engine.import())
    }

    fn absorb(&mut self, import: Import) -> io::Result<()> {
        self.engine.absorb(import.0)?;
        self.publisher.publish(self.committed(), &[]);
        Ok(())
    }

    fn evict(&mut self, ranges: &Ranges) {
        self.engine.evict(ranges);
        self.publisher.publish(self.committed(), &[]);
    }
}

pub(crate) struct Cut {
    catalog: Arc<Catalog>,
    dismissed: Dismissed,
    rows: storage::Cut,
}

impl replication::Cut for Cut {
    fn write(
        &self,
        chunk_dir: &Path,
        stage: impl FnOnce(Vec<u8>) -> io::Result<()>,
    ) -> io::Result<()> {
        let own = message::encode(&(&self.catalog, &self.dismissed));
        self.rows.write(chunk_dir, |rows| stage([own, rows].concat()))
    }

    fn remove_unused(&self, chunk_dir: &Path) -> io::Result<()> {
        self.rows.remove_unused(chunk_dir)
    }
}
