//! A client's socket with its inbox and outbox: the only place where a connection does I/O.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crescando_storage::{Error, SqlState};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout_at};

use crate::inbox::{Inbox, Received};
use crate::interrupt::Interrupt;
use crate::outbox::Outbox;

/// How long a statement goes on once its client has closed the socket. A client may send its last
/// statements and close at once, and those that take no waiting should still run.
const CLOSED_CLIENT_GRACE: Duration = Duration::from_millis(250);

/// How long a connection that has been terminated waits for its client to read.
const TERMINATED_CLIENT_GRACE: Duration = Duration::from_secs(1);

/// Why the handling of a message stopped.
pub enum Failure {
    /// The statement failed, and the connection goes on.
    Error(Error),
    /// The connection ends with this error.
    Fatal(Error),
    /// The client has gone, or has nothing more to say.
    Closed,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        tracing::debug!(%error, "lost a client");
        Self::Closed
    }
}

fn timed_out() -> Failure {
    Error::new(SqlState::QUERY_CANCELED, "canceling statement due to statement timeout").into()
}

/// Any stream of bytes, so that nothing above depends on whether it is encrypted.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

pub struct Wire {
    pub socket: Box<dyn Socket>,
    pub outbox: Outbox,
    pub interrupt: Arc<Interrupt>,
    inbox: Inbox,
    /// When the running statement has taken too long.
    deadline: Option<Instant>,
}

impl Wire {
    pub fn new(socket: Box<dyn Socket>, interrupt: Arc<Interrupt>) -> Self {
        Self { socket, outbox: Outbox::default(), interrupt, inbox: Inbox::new(), deadline: None }
    }

    /// Starts the time that a statement may take.
    pub fn allow(&mut self, timeout: Option<Duration>) {
        self.deadline = timeout.map(|timeout| Instant::now() + timeout);
    }

    /// Fails if the running statement should stop.
    pub fn check(&self) -> Result<(), Failure> {
        self.interrupt.check()?;
        if self.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            Err(timed_out())
        } else {
            Ok(())
        }
    }

    /// Waits for the next message, or for the server to shut down. It does not send the outbox.
    pub async fn receive(&mut self) -> Result<Received, Failure> {
        self.receive_unless(Interrupt::check_terminated).await
    }

    /// The same, with the caller's test of whether to stop waiting.
    pub async fn receive_unless(
        &mut self,
        check: fn(&Interrupt) -> Result<(), Failure>,
    ) -> Result<Received, Failure> {
        loop {
            if let Some(received) = self.inbox.next().map_err(Failure::Fatal)? {
                return Ok(received);
            }
            let read = self.socket.read_buf(self.inbox.buffer());
            if self.interrupt.race(check, read).await?? == 0 {
                return Err(Failure::Closed);
            }
        }
    }

    /// See [`Inbox::reads`].
    pub fn reads(&self) -> u64 {
        self.inbox.reads()
    }

    /// Whether the next message has arrived, and is `Sync`.
    pub fn is_sync_next(&self) -> bool {
        self.inbox.is_sync_next()
    }

    /// Resolves once the running statement should stop: it is canceled or out of time, the server is
    /// shutting down, or the client has gone. To see the last, it reads ahead while the inbox has room.
    pub async fn interruption(&mut self) -> Failure {
        let client_gone = async {
            while self.inbox.may_read_ahead() {
                match self.socket.read_buf(self.inbox.buffer()).await {
                    Ok(0) => return tokio::time::sleep(CLOSED_CLIENT_GRACE).await,
                    Ok(_) => {}
                    Err(_) => return,
                }
            }
            std::future::pending().await
        };
        let stopped = self.interrupt.race(Interrupt::check, client_gone);
        let stopped = match self.deadline {
            Some(deadline) => {
                Box::pin(timeout_at(deadline, stopped)).await.unwrap_or_else(|_| Err(timed_out()))
            }
            None => stopped.await,
        };
        stopped.err().unwrap_or(Failure::Closed)
    }

    /// Runs `work` to its end, or drops it at an [`Self::interruption`].
    pub async fn race<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Failure> {
        self.check()?;
        tokio::select! {
            biased;
            output = work => Ok(output),
            failure = self.interruption() => Err(failure),
        }
    }

    /// Sends the outbox. A client that does not read holds up its own connection here, and no more.
    pub async fn flush(&mut self) -> Result<(), Failure> {
        let send = async {
            self.socket.write_all(self.outbox.bytes()).await?;
            self.socket.flush().await
        };
        let given_up = async {
            _ = self
                .interrupt
                .race(Interrupt::check_terminated, std::future::pending::<()>())
                .await;
            Box::pin(tokio::time::sleep(TERMINATED_CLIENT_GRACE)).await;
        };
        tokio::select! {
            biased;
            sent = send => sent?,
            () = given_up => return Err(Failure::Closed),
        }
        self.outbox.clear();
        Ok(())
    }

    /// Sends a full outbox, and lets other connections run before more is produced.
    pub async fn flush_if_full(&mut self) -> Result<(), Failure> {
        if self.outbox.is_full() {
            self.flush().await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}
