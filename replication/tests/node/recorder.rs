//! An application that only remembers its messages. They all lie at one place of the ring.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use crescando_replication::{
    Cut, Engine, Export, Import, Node, Options, Origin, Position, Ranges, Reach, Route, Routing,
    Service, Task, View,
};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const PLACE: u64 = 0;

/// What a test can see of the engine, and the faults that it can inject.
#[derive(Default)]
pub struct Probe {
    pub messages: Mutex<Vec<Bytes>>,
    /// The sizes of the batches applied since the start.
    pub batches: Mutex<Vec<usize>>,
    pub fails_checkpoints: AtomicBool,
    pub holds_checkpoints: AtomicBool,
}

pub async fn start(options: Options) -> io::Result<(Node<Recorder>, Arc<Probe>)> {
    let probe = Arc::new(Probe::default());
    let engine = Recorder(probe.clone());
    let node = Node::start(options, Arc::new(NoReads), |saved| {
        if let Some(saved) = saved {
            *engine.0.messages.lock() = postcard::from_bytes(saved.manifest).unwrap();
        }
        Ok(engine)
    });
    Ok((node.await?, probe))
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ToOnePlace;

impl Routing for ToOnePlace {
    fn route(&mut self, _: Position, _: Origin, message: &Bytes, _: &View) -> io::Result<Route> {
        let reach = Reach::Groups(Ranges::from_iter([PLACE..=PLACE]));
        Ok(Route { verdict: Bytes::new(), operation: Some((reach, message.clone())) })
    }

    fn dismiss(&mut self, _: Position, _: Origin, _: bool) -> Option<Bytes> {
        None
    }

    fn welcome(&self) -> Bytes {
        Bytes::new()
    }
}

pub struct Recorder(Arc<Probe>);

impl Engine for Recorder {
    type Routing = ToOnePlace;
    /// How many messages came before.
    type Outcome = usize;
    type Cut = Recording;
    type Export = Transcript;
    type Import = Transcript;

    fn apply(&mut self, tasks: Vec<Task>, _: Position) -> io::Result<Vec<usize>> {
        assert!(tasks.iter().all(|task| task.payload != "poison"), "poisoned");
        if !tasks.is_empty() {
            self.0.batches.lock().push(tasks.len());
        }
        let mut messages = self.0.messages.lock();
        let before = messages.len();
        messages.extend(tasks.into_iter().map(|task| task.payload));
        Ok((before..messages.len()).collect())
    }

    fn reset(&mut self, _: Position, _: &[u8], _: &Ranges) -> io::Result<()> {
        self.0.messages.lock().clear();
        Ok(())
    }

    fn retain(&mut self, _: Option<Position>) {}

    fn cut(&self) -> Recording {
        Recording(self.0.messages.lock().clone(), self.0.clone())
    }

    fn export(&self, ranges: &Ranges) -> Transcript {
        Transcript(
            self.0.messages.lock().iter().filter(|_| ranges.contains(&PLACE)).cloned().collect(),
        )
    }

    fn import(&self) -> Transcript {
        Transcript(Vec::new())
    }

    fn absorb(&mut self, import: Transcript) -> io::Result<()> {
        self.0.messages.lock().extend(import.0);
        Ok(())
    }

    fn evict(&mut self, ranges: &Ranges) {
        self.0.messages.lock().retain(|_| !ranges.contains(&PLACE));
    }
}

pub struct Recording(Vec<Bytes>, Arc<Probe>);

impl Cut for Recording {
    fn write(&self, _: &Path, stage: impl FnOnce(Vec<u8>) -> io::Result<()>) -> io::Result<()> {
        while self.1.holds_checkpoints.load(Ordering::SeqCst) {
            std::thread::sleep(Duration::from_millis(1));
        }
        if self.1.fails_checkpoints.load(Ordering::SeqCst) {
            return Err(io::Error::other("no space"));
        }
        stage(postcard::to_stdvec(&self.0).unwrap())
    }

    fn remove_unused(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}

pub struct Transcript(Vec<Bytes>);

impl Export for Transcript {
    fn piece(&self, index: u64) -> Option<Bytes> {
        self.0.chunks(100).nth(index as usize).map(|some| postcard::to_stdvec(some).unwrap().into())
    }
}

impl Import for Transcript {
    fn add(&mut self, piece: Bytes) -> io::Result<()> {
        self.0.extend(postcard::from_bytes::<Vec<Bytes>>(&piece).unwrap());
        Ok(())
    }

    fn apply(&mut self, tasks: Vec<Task>) -> io::Result<()> {
        self.0.extend(tasks.into_iter().map(|task| task.payload));
        Ok(())
    }
}

struct NoReads;

impl Service for NoReads {
    fn read(&self, _: Ranges, _: Bytes) -> BoxFuture<'static, Option<Vec<Bytes>>> {
        Box::pin(async { None })
    }

    fn sample(&self, _: Ranges) -> BoxFuture<'static, Option<Vec<(u64, u64)>>> {
        Box::pin(async { Some(Vec::new()) })
    }

    fn oldest_snapshot(&self) -> Option<Position> {
        None
    }
}
