//! Starting a node: on threads of its own, or inside a simulation.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;
use std::thread::Builder;
use std::time::Duration;

use tokio::sync::{oneshot, watch};

use super::{ClusterOptions, Node, Options};
use crate::shell::{Budget, Shared, Shell};
use crate::stop::Stop;
use crate::store::Store;
use crate::{Engine, Error, Saved, Service, SimulatedDisk};

/// The node's thread also restores the engine.
const NODE_STACK_BYTES: usize = 16 << 20;
/// An engine may decode and evaluate deeply nested messages by recursion. Pages that it does not
/// touch cost nothing.
const ENGINE_STACK_BYTES: usize = 256 << 20;
/// How long a new node waits for its cluster to let it in.
const ADMISSION_TIMEOUT: Duration = Duration::from_secs(60);

impl<E: Engine> Node<E> {
    /// `open` makes the engine, from the last checkpoint if there is one. If a file is damaged, the
    /// error names it and nothing has been modified.
    ///
    /// It returns once the node is live, and so has every message that was ever acknowledged. But a
    /// member of a larger cluster returns as soon as it is restored, since the others may be waiting
    /// to be started after it.
    pub async fn start(
        options: Options,
        service: Arc<dyn Service>,
        open: impl FnOnce(Option<Saved<'_>>) -> io::Result<E> + Send + 'static,
    ) -> io::Result<Self> {
        let is_joining = options.cluster.as_ref().is_some_and(|cluster| !cluster.join.is_empty());
        let copies = options.cluster.as_ref().map(|cluster| cluster.replication_factor);
        let (stop, (alive, running)) = (Stop::default(), watch::channel(()));
        let (hand_out, restored) = oneshot::channel();
        let (thread, signal) = (Builder::new().name("node".into()), stop.clone());
        let thread = stop.spawn(thread.stack_size(NODE_STACK_BYTES), move || {
            // Variables are dropped last to first: the threads, the directory's lock, then this.
            let _alive = alive;
            let opened = Store::open(options.data_dir.as_deref(), options.checkpoint_log_bytes)?;
            let _lock = opened.0.clone();
            let (shell, applier) = Shell::restore(opened, options, rand::random(), service, open)?;
            let apply_thread = Builder::new().name("apply".into()).stack_size(ENGINE_STACK_BYTES);
            let _apply_thread = signal.spawn(apply_thread, || applier.run())?;
            let ending = Ending { shared: shell.shared.clone(), stop: signal };
            let _ = hand_out.send(shell.shared.clone());
            ending.run(shell).inspect_err(|error| ending.stop.signal(error))
        })?;
        let Ok(shared) = restored.await else {
            drop(thread);
            return Err(io::Error::other(stop.cause().await));
        };
        let node = Self { shared, in_flight: Budget::new(), stop, running, _thread: Some(thread) };
        if node.shared.is_returning {
            return Ok(node.comparing(copies));
        }
        let halt = node.shared.until(|state| match &state.halt {
            None => state.incarnation.map(|_| None),
            Some((_, cause)) => Some(Some(cause.clone())),
        });
        let failure = tokio::select! {
            biased;
            halt = halt => halt,
            Ok(()) = node.shared.sleep(ADMISSION_TIMEOUT), if is_joining => {
                Some("the cluster has not let this node in: it may have no majority, or be unable \
                    to reach this node's address".into())
            }
        };
        failure
            .map_or(Ok(node), |cause| Err(io::Error::other(cause)))
            .map(|it| it.comparing(copies))
    }

    /// Warns if the node was given a replication factor that its cluster does not have.
    fn comparing(self, copies: Option<usize>) -> Self {
        let actual = self.view().replication_factor;
        let is_default = |copies| copies == ClusterOptions::REPLICATION_FACTOR;
        if let Some(copies) = copies.filter(|it| actual > 0 && *it != actual && !is_default(*it)) {
            tracing::warn!(
                "the cluster keeps {actual} copies, and not {copies}: its first node has set that"
            );
        }
        self
    }

    /// A node with no threads and no files, which runs while the future is polled. Dropping that is a
    /// crash. On one paused runtime, the same seeds give the same run.
    pub fn simulated(
        disk: &SimulatedDisk,
        seed: u64,
        options: Options,
        service: Arc<dyn Service>,
        open: impl FnOnce(Option<Saved<'_>>) -> io::Result<E>,
    ) -> io::Result<(Self, impl Future<Output = io::Result<()>> + Send + 'static)> {
        let (shell, applier) =
            Shell::restore(Store::simulated(disk), options, seed, service, open)?;
        let (stop, (alive, running)) = (Stop::default(), watch::channel(()));
        let (shared, store) = (shell.shared.clone(), shell.store().clone());
        let ending = Ending { shared: shared.clone(), stop: stop.clone() };
        let run: futures::future::BoxFuture<'static, _> = Box::pin(async move {
            let (_alive, ending) = (alive, ending);
            tokio::select! {
                biased;
                _ = ending.stop.cause() => Ok(()),
                result = applier.run_inline(store) => result,
                result = shell.run(ending.stop.clone()) => result.map(|()| ending.halt(Error::Removed)),
            }
        });
        Ok((Self { shared, in_flight: Budget::new(), stop, running, _thread: None }, run))
    }
}

/// Tells a node's clients and its engine that it has ended, however it ends.
struct Ending<E: Engine> {
    shared: Arc<Shared<E>>,
    stop: Stop,
}

impl<E: Engine> Ending<E> {
    /// If a lone node's log fails, it keeps its engine, so what was applied can still be read.
    fn run(&self, shell: Shell<E>) -> io::Result<()> {
        let log_failure = Stop::default();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("background")
            .thread_stack_size(ENGINE_STACK_BYTES)
            .build()?;
        let is_removed = runtime.block_on(async {
            tokio::select! {
                _ = self.stop.cause() => Ok(false),
                _ = log_failure.cause() => Ok(false),
                result = runtime.spawn(shell.run(log_failure.clone())) => result?.map(|()| true),
            }
        });
        // This joins the log's thread, which by then has given its cause if it failed.
        drop(runtime);
        match log_failure.given() {
            Some(cause) if self.shared.is_alone.load(Acquire) => {
                tracing::error!(
                    "the log has failed, so writes are refused until a restart: {cause}"
                );
                self.shared.halt(Error::LogFailed { cause: cause.clone() }, cause);
            }
            Some(cause) => return Err(io::Error::other(cause)),
            None if is_removed? => self.halt(Error::Removed),
            None => return Ok(()),
        }
        futures::executor::block_on(self.stop.cause());
        Ok(())
    }

    fn halt(&self, error: Error) {
        self.shared.halt(error.clone(), error.to_string());
    }
}

impl<E: Engine> Drop for Ending<E> {
    fn drop(&mut self) {
        self.stop.signal("the node has crashed");
        self.shared.halt(Error::Stopped, self.stop.given().unwrap_or_default());
        self.shared.close();
    }
}
