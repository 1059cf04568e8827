//! The loop that applies deliveries to the replica. It takes all that is queued as one batch.

use std::io;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::shared::{Input, Shared};
use crate::rubberband::{Delivery, Replica};
use crate::store::Store;
use crate::{Engine, Position};

pub(super) type Work<E> = Box<dyn FnOnce(&mut Replica<E>) -> io::Result<()> + Send>;

pub(super) enum Job<E> {
    Apply(Vec<Delivery>, Position),
    Run(Work<E>),
    End,
}

pub(crate) struct Applier<E: Engine> {
    replica: Replica<E>,
    jobs: mpsc::UnboundedReceiver<Job<E>>,
    shared: Arc<Shared<E>>,
}

impl<E: Engine> Applier<E> {
    pub(super) fn new(
        replica: Replica<E>,
        jobs: mpsc::UnboundedReceiver<Job<E>>,
        shared: Arc<Shared<E>>,
    ) -> Self {
        Self { replica, jobs, shared }
    }

    /// For a thread of its own. It ends at [`Shared::close`].
    pub fn run(mut self) -> io::Result<()> {
        while let Some(first) = self.jobs.blocking_recv()
            && self.step(first)?
        {}
        Ok(())
    }

    /// For a simulation.
    pub async fn run_inline(mut self, store: Store) -> io::Result<()> {
        while let Some(first) = self.jobs.recv().await {
            store.pause().await;
            if !self.step(first)? {
                break;
            }
        }
        Ok(())
    }

    /// Returns whether to go on.
    fn step(&mut self, first: Job<E>) -> io::Result<bool> {
        let (mut batch, mut through, mut next) = (Vec::new(), None, Some(first));
        while let Some(Job::Apply(deliveries, watermark)) =
            next.take_if(|job| matches!(job, Job::Apply(..)))
        {
            batch.extend(deliveries);
            (through, next) = (Some(watermark), self.jobs.try_recv().ok());
        }
        if let Some(through) = through {
            self.shared.send(Input::Applied(self.replica.apply(batch, through)?));
        }
        match next {
            Some(Job::Run(work)) => work(&mut self.replica).map(|()| true),
            Some(Job::End) => Ok(false),
            Some(Job::Apply(..)) | None => Ok(true),
        }
    }
}
