//! The scan threads. Between two chunks, each looks at its inbox and does a slice of compaction.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak, mpsc};
use std::thread::JoinHandle;
use std::time::Instant;

use futures::channel::oneshot;
use parking_lot::{Condvar, Mutex};

use super::clock::{Clock, Scan};
use super::join::Join;
use crate::EngineOptions;
use crate::compaction::Compactor;
use crate::table::Table;

/// Room for the deepest expression that the SQL layer lets through, in a debug build too.
const STACK_BYTES: usize = 64 << 20;

enum Task {
    Scan(Box<Scan>),
    /// Runs before the next chunk, so it does not wait out a cycle.
    Urgent(Box<dyn FnOnce(&mut Join) + Send>),
    Compact(Weak<Table>),
    Vacuum(Arc<Table>, oneshot::Sender<()>),
}

/// A thread's tasks, or `None` once it is told to stop. Its clients bound the queue: each
/// connection has a few reads at most, and the writer one task.
struct Inbox {
    tasks: Mutex<Option<Vec<Task>>>,
    arrived: Condvar,
}

impl Inbox {
    fn send(&self, task: Task) {
        if let Some(tasks) = &mut *self.tasks.lock() {
            tasks.push(task);
        }
        self.arrived.notify_one();
    }
}

pub(crate) struct ScanThreads {
    inboxes: Vec<Arc<Inbox>>,
    handles: Mutex<Vec<JoinHandle<()>>>,
}

impl ScanThreads {
    pub fn start(options: &EngineOptions, compactor: impl Fn() -> Compactor) -> Self {
        let inbox =
            |_| Arc::new(Inbox { tasks: Mutex::new(Some(Vec::new())), arrived: Condvar::new() });
        let inboxes: Vec<_> = (0..options.scan_threads).map(inbox).collect();
        let spawn = |(number, inbox): (usize, &Arc<Inbox>)| {
            let (inbox, join, compactor) = (inbox.clone(), options.join(), compactor());
            let builder =
                std::thread::Builder::new().name(format!("scan-{number}")).stack_size(STACK_BYTES);
            builder
                .spawn(move || serve(&inbox, join, compactor))
                .expect("the system allows another thread")
        };
        let handles = Mutex::new(inboxes.iter().enumerate().map(spawn).collect());
        Self { inboxes, handles }
    }

    pub fn scan(&self, segment: usize, scan: Scan) {
        self.inboxes[segment].send(Task::Scan(Box::new(scan)));
    }

    /// Has a segment's thread do some work between two chunks.
    pub fn run_urgently<T: Send + 'static>(
        &self,
        segment: usize,
        work: impl FnOnce(&mut Join) -> T + Send + 'static,
    ) -> mpsc::Receiver<T> {
        let (sender, receiver) = mpsc::sync_channel(1);
        self.inboxes[segment]
            .send(Task::Urgent(Box::new(move |join| drop(sender.send(work(join))))));
        receiver
    }

    /// Asks for a look at whether a table needs compacting.
    pub fn compact(&self, table: &Arc<Table>) {
        if table.ask_for_compaction() {
            self.keeper(table).send(Task::Compact(Arc::downgrade(table)));
        }
    }

    pub fn vacuum(&self, table: &Arc<Table>) -> oneshot::Receiver<()> {
        let (done, receiver) = oneshot::channel();
        self.keeper(table).send(Task::Vacuum(table.clone(), done));
        receiver
    }

    /// One thread does all of a table's compaction.
    fn keeper(&self, table: &Table) -> &Inbox {
        &self.inboxes[table.id.0 as usize % self.inboxes.len()]
    }

    /// Ends the threads. Reads that are unfinished, or that come later, fail.
    pub fn stop(&self) {
        for inbox in &self.inboxes {
            let unstarted = inbox.tasks.lock().take();
            drop(unstarted);
            inbox.arrived.notify_one();
        }
        for handle in self.handles.lock().drain(..) {
            // `serve` lets no panic out.
            drop(handle.join());
        }
    }
}

fn serve(inbox: &Inbox, mut join: Join, mut compactor: Compactor) {
    // A panic here has changed no table: it costs the reads under way, which fail, and no more.
    while catch_unwind(AssertUnwindSafe(|| run(inbox, &mut join, &mut compactor))).is_err() {
        tracing::error!("a scan thread panicked; its reads have failed");
    }
}

fn run(inbox: &Inbox, join: &mut Join, compactor: &mut Compactor) {
    let mut clock = Clock::default();
    let mut tasks = Vec::new();
    loop {
        let mut waiting = inbox.tasks.lock();
        if clock.is_idle() && waiting.as_ref().is_some_and(Vec::is_empty) {
            match compactor.due() {
                Some(due) if due <= Instant::now() => {}
                Some(due) => drop(inbox.arrived.wait_until(&mut waiting, due)),
                None => inbox.arrived.wait(&mut waiting),
            }
        }
        let Some(arrived) = &mut *waiting else { return };
        std::mem::swap(arrived, &mut tasks);
        drop(waiting);

        for task in tasks.drain(..) {
            match task {
                Task::Scan(scan) => clock.activate(*scan),
                Task::Urgent(work) => work(join),
                Task::Compact(table) => compactor.watch(table),
                Task::Vacuum(table, done) => compactor.vacuum(table, done),
            }
        }
        clock.tick(join);
        compactor.work(clock.is_idle());
    }
}
