//! The signal that stops a node, or its log. Any thread can give it, and the first cause is kept.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::{Builder, JoinHandle};

use tokio::sync::watch;

#[derive(Clone, Default)]
pub(crate) struct Stop(watch::Sender<Option<String>>);

impl Stop {
    pub fn signal(&self, cause: impl ToString) {
        self.0.send_modify(|first| {
            first.get_or_insert_with(|| cause.to_string());
        });
    }

    /// The cause, if the signal has been given.
    pub fn given(&self) -> Option<String> {
        self.0.borrow().clone()
    }

    /// Waits for the signal.
    pub async fn cause(&self) -> String {
        let mut receiver = self.0.subscribe();
        let cause = receiver.wait_for(Option::is_some).await.expect("this holds a sender");
        cause.clone().unwrap_or_default()
    }

    /// Starts a thread whose error or panic gives the signal.
    pub fn spawn(
        &self,
        thread: Builder,
        work: impl FnOnce() -> io::Result<()> + Send + 'static,
    ) -> io::Result<Worker> {
        let stop = self.clone();
        let handle = thread.spawn(move || match catch_unwind(AssertUnwindSafe(work)) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => stop.signal(error),
            Err(panic) => {
                let text = panic.downcast_ref::<String>().map(String::as_str);
                let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
                let thread = std::thread::current();
                stop.signal(format!("the {} thread panicked: {text}", thread.name().unwrap_or("")));
            }
        })?;
        Ok(Worker(Some(handle)))
    }
}

/// A thread that is joined when this is dropped.
pub(crate) struct Worker(Option<JoinHandle<()>>);

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some(handle) = self.0.take() {
            // The thread has caught and reported its own panic.
            let _ = handle.join();
        }
    }
}
