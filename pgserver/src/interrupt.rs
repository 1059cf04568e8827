//! Reaches into a connection from outside, to cancel its statement or to end it.
//!
//! An interrupt is only a flag. The connection looks at it where stopping tells the truth: before a
//! statement, and during one for as long as it can be rolled back. A commit that has been sent to
//! the log always runs to its end and reports its real outcome.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crescando_storage::{Error, SqlState};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::wire::Failure;

#[derive(Default)]
pub struct Interrupt {
    canceled: AtomicBool,
    terminated: AtomicBool,
    draining: AtomicBool,
    changed: Notify,
}

impl Interrupt {
    /// Forgets a cancel request that came too late for the statement it was meant for.
    pub fn begin_statement(&self) {
        self.canceled.store(false, Ordering::Release);
    }

    pub fn check_terminated(&self) -> Result<(), Failure> {
        if self.terminated.load(Ordering::Acquire) { Err(terminated()) } else { Ok(()) }
    }

    /// For a connection that has nothing under way, and so is the first to go when the server stops.
    pub fn check_draining(&self) -> Result<(), Failure> {
        if self.draining.load(Ordering::Acquire) {
            Err(terminated())
        } else {
            self.check_terminated()
        }
    }

    pub fn check(&self) -> Result<(), Failure> {
        self.check_terminated()?;
        if self.canceled.load(Ordering::Acquire) {
            return Err(Error::new(
                SqlState::QUERY_CANCELED,
                "canceling statement due to user request",
            )
            .into());
        }
        Ok(())
    }

    /// Runs `work` to its end, or drops it as soon as `check` fails.
    pub async fn race<T>(
        &self,
        check: fn(&Self) -> Result<(), Failure>,
        work: impl Future<Output = T>,
    ) -> Result<T, Failure> {
        tokio::pin!(work);
        loop {
            check(self)?;
            tokio::select! {
                biased;
                output = &mut work => return Ok(output),
                () = self.changed.notified() => {}
            }
        }
    }

    /// Cancels the running statement, or ends the connection.
    pub fn signal(&self, ends: bool) {
        self.raise(if ends { &self.terminated } else { &self.canceled });
    }

    fn raise(&self, flag: &AtomicBool) {
        flag.store(true, Ordering::Release);
        self.changed.notify_one();
    }
}

fn terminated() -> Failure {
    Failure::Fatal(Error::new(
        SqlState::ADMIN_SHUTDOWN,
        "terminating connection due to administrator command",
    ))
}

/// What a client must present to cancel a statement.
#[derive(Clone, Copy)]
pub struct Key {
    pub process: i32,
    pub secret: i32,
}

/// The open connections.
#[derive(Default)]
pub struct Registry(Mutex<HashMap<i32, (i32, Arc<Interrupt>)>>);

/// A connection's place in the [`Registry`], until dropped.
pub struct Registration {
    pub registry: Arc<Registry>,
    pub key: Key,
    pub interrupt: Arc<Interrupt>,
}

impl Registry {
    pub fn register(self: &Arc<Self>) -> Registration {
        let mut connections = self.0.lock();
        loop {
            let key = Key { process: rand::random_range(1..=i32::MAX), secret: rand::random() };
            if let Entry::Vacant(entry) = connections.entry(key.process) {
                let (_, interrupt) = entry.insert((key.secret, Arc::default()));
                return Registration {
                    registry: Arc::clone(self),
                    key,
                    interrupt: Arc::clone(interrupt),
                };
            }
        }
    }

    /// A wrong key is ignored, so that it tells its sender nothing.
    pub fn cancel(&self, key: Key) {
        if let Some((secret, interrupt)) = self.0.lock().get(&key.process)
            && *secret == key.secret
        {
            interrupt.raise(&interrupt.canceled);
        }
    }

    pub fn drain_all(&self) {
        for (_, interrupt) in self.0.lock().values() {
            interrupt.raise(&interrupt.draining);
        }
    }

    pub fn terminate_all(&self) {
        for (_, interrupt) in self.0.lock().values() {
            interrupt.raise(&interrupt.terminated);
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.registry.0.lock().remove(&self.key.process);
    }
}
