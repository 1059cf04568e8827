//! A line of jobs that keep their order, of which the large ones leave the node's thread.
//!
//! Copying the largest message takes long enough to miss heartbeats. So a job for a large one runs
//! in the background, and any that come meanwhile follow it there.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

/// Copying more than this is not for the node's thread.
pub(super) const LARGE_BYTES: usize = 8 << 20;

type Job = Box<dyn FnOnce() + Send>;

/// It has a queue while a thread is working it off. E-Cast's windows bound that.
#[derive(Default)]
pub(super) struct Line(Arc<Mutex<Option<VecDeque<Job>>>>);

impl Line {
    /// Only the node's thread may call this.
    pub fn run(&self, bytes: usize, job: impl FnOnce() + Send + 'static) {
        let mut queue = self.0.lock();
        match &mut *queue {
            Some(queue) => queue.push_back(Box::new(job)),
            None if bytes > LARGE_BYTES => {
                *queue = Some(VecDeque::from([Box::new(job) as Job]));
                let line = self.0.clone();
                tokio::task::spawn_blocking(move || {
                    std::iter::from_fn(|| next(&mut line.lock())).for_each(|job| job())
                });
            }
            None => {
                drop(queue);
                job()
            }
        }
    }
}

fn next(queue: &mut Option<VecDeque<Job>>) -> Option<Job> {
    queue.take_if(|queue| queue.is_empty());
    queue.as_mut()?.pop_front()
}
