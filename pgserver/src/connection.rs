//! A connection's loop over its messages, and the simple protocol.
//!
//! Messages are handled strictly in order, which is all that pipelining needs. Answers wait in the
//! outbox until the client asks for them with `Sync` or `Flush`, a simple query ends, or an error
//! occurs, so a small result costs one write.
//!
//! Outside a block, a simple query is one transaction, and so is everything up to a `Sync`. Its last
//! statement's tag is sent only after the commit, so a commit that fails is that statement's error.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;
use std::time::Instant;

use crescando_planner::{Command, Framing, Response, Session, Status, Tag, parse};
use crescando_storage::{Error, Result, SqlState};
use futures::FutureExt;
use pgwire::messages::PgWireFrontendMessage as Frontend;
use pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::ParameterStatus;

use crate::copy;
use crate::cursor::Cursor;
use crate::encoder::{Formats, RowForm};
use crate::extended::Objects;
use crate::inbox::Received;
use crate::interrupt::Interrupt;
use crate::wire::{Failure, Wire};

/// What is left of a statement once the session has answered.
pub enum Answer {
    Done(Tag),
    /// A `COPY FROM` has ended. It has dropped any `Sync` that came with it.
    Copied(Tag),
    Rows(Cursor),
}

pub struct Connection<'a> {
    pub wire: &'a mut Wire,
    pub session: Session,
    pub objects: Objects,
}

impl<'a> Connection<'a> {
    pub fn new(wire: &'a mut Wire, session: Session) -> Self {
        Self { wire, session, objects: Objects::default() }
    }

    /// Serves the client until the connection ends, and returns why it did.
    pub async fn run(mut self) -> Result<Infallible, Failure> {
        self.ready().await?;
        // After an error in the extended protocol, the messages sent on the assumption of success.
        let mut skipping = false;
        let mut is_idle = true;
        loop {
            let received = self.receive(is_idle).await?;
            let (is_query, is_sync) =
                match &received {
                    Received::Message(Frontend::Terminate(_)) => return Err(Failure::Closed),
                    Received::Message(Frontend::Query(_))
                    | Received::Malformed { tag: b'Q', .. } => (true, false),
                    Received::Message(Frontend::Sync(_))
                    | Received::Malformed { tag: b'S', .. } => (false, true),
                    // What a client had already sent when its COPY failed.
                    Received::CopyData(_)
                    | Received::Message(Frontend::CopyDone(_) | Frontend::CopyFail(_))
                    | Received::Malformed { tag: b'c' | b'f', .. } => continue,
                    _ => (false, false),
                };
            if skipping && !is_sync {
                continue;
            }

            self.session.set_input(self.wire.reads());
            let is_statement =
                is_query || matches!(received, Received::Message(Frontend::Execute(_)));
            let started = Instant::now();
            let failed = match contain_panic(self.handle(received)).await {
                Ok(()) => false,
                Err(Failure::Error(error)) => {
                    self.session.fail();
                    self.send_notices()?;
                    self.wire.outbox.error(&error)?;
                    true
                }
                Err(failure) => return Err(failure),
            };

            if is_statement || failed {
                self.session.record(started.elapsed(), failed);
            }
            if let Some(moment) = self.session.take_ended() {
                self.objects.close_portals_since(moment);
            }
            is_idle = is_query || is_sync;
            skipping = failed && !is_idle;
            if is_idle {
                self.ready().await?;
            } else if failed {
                // A client may be waiting on a `Flush`, which is now going to be skipped.
                self.wire.flush().await?;
            } else {
                self.wire.flush_if_full().await?;
            }
        }
    }

    async fn receive(&mut self, is_idle: bool) -> Result<Received, Failure> {
        let is_at_rest = is_idle && self.session.status() == Status::Idle;
        let receive = self.wire.receive_unless(if is_at_rest {
            Interrupt::check_draining
        } else {
            Interrupt::check_terminated
        });
        let Some(timeout) = self.session.idle_timeout().filter(|_| is_idle) else {
            return receive.await;
        };
        tokio::time::timeout(timeout, receive).await.unwrap_or_else(|_| {
            let message = "terminating connection due to idle-in-transaction timeout";
            Err(Failure::Fatal(Error::new(SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT, message)))
        })
    }

    async fn handle(&mut self, received: Received) -> Result<(), Failure> {
        match received {
            Received::Message(Frontend::Query(query)) => self.simple_query(&query.query).await,
            Received::Message(Frontend::Parse(parse)) => self.parse(parse).await,
            Received::Message(Frontend::Bind(bind)) => Ok(self.bind(bind).await?),
            Received::Message(Frontend::Describe(describe)) => Ok(self.describe(describe)?),
            Received::Message(Frontend::Execute(execute)) => self.execute(execute).await,
            Received::Message(Frontend::Close(close)) => Ok(self.close(close)?),
            Received::Message(Frontend::Flush(_)) => self.wire.flush().await,
            Received::Message(Frontend::Sync(_)) => Ok(self.session.sync().await?),
            Received::Malformed { error, .. } => Err(error.into()),
            Received::Message(_) | Received::CopyData(_) => {
                unreachable!("the loop handles all other messages")
            }
        }
    }

    /// Ends a simple query or a run of extended messages, and sends all their answers.
    async fn ready(&mut self) -> Result<(), Failure> {
        let status = match self.session.status() {
            Status::Idle | Status::Implicit => {
                self.objects.close_portals_since(self.session.moment());
                TransactionStatus::Idle
            }
            Status::Block => TransactionStatus::Transaction,
            Status::Failed => TransactionStatus::Error,
        };
        for (name, value) in self.session.take_reports() {
            self.wire.outbox.push(ParameterStatus::new(name.to_owned(), value))?;
        }
        self.session.rest();
        self.wire.outbox.push(ReadyForQuery::new(status))?;
        self.wire.flush().await
    }

    async fn simple_query(&mut self, sql: &str) -> Result<(), Failure> {
        self.wire.interrupt.begin_statement();
        self.objects.close_unnamed_statement();
        self.objects.close_unnamed_portal();
        self.session.begin_query(sql);
        let statements = parse(sql)?;
        if statements.is_empty() {
            self.session.sync().await?;
            self.wire.outbox.push(EmptyQueryResponse::new())?;
        }
        let count = statements.len();
        for (index, statement) in statements.into_iter().enumerate() {
            let is_last = index + 1 == count;
            self.wire.allow(self.session.statement_timeout());
            self.wire.interrupt.check()?;
            let response = if count == 1 {
                self.session.run_only(sql, statement, self.wire.interruption()).await?
            } else {
                let framing = Framing { is_one_of_several: true, is_last };
                Box::pin(self.session.run(&statement, framing, self.wire.interruption())).await?
            };
            let tag = match self.respond(response, None).await? {
                Answer::Done(tag) | Answer::Copied(tag) => tag,
                Answer::Rows(mut cursor) => cursor.send_all(self.wire, self.session.zone()).await?,
            };
            self.complete(tag, is_last).await?;
            self.wire.flush_if_full().await?;
        }
        Ok(())
    }

    /// Carries a statement's response to its end, unless it is rows: those are the caller's to
    /// fetch. `formats` are a portal's. Without them the rows are text, and are described first.
    pub async fn respond(
        &mut self,
        response: Response,
        formats: Option<Formats>,
    ) -> Result<Answer, Failure> {
        self.send_notices()?;
        let (zone, is_committed) = (self.session.zone(), self.session.status() == Status::Idle);
        Ok(Answer::Done(match response {
            Response::Done(tag) => tag,
            Response::Deallocate(name) => self.objects.deallocate(name.as_deref())?,
            Response::DiscardAll => {
                self.objects.deallocate(None)?;
                Command::Utility("DISCARD ALL").tag(0)
            }
            Response::CopyIn(sink) => {
                return Ok(Answer::Copied(copy::receive(self.wire, sink, zone).await?));
            }
            Response::CopyOut(stream, options) => {
                copy::send(self.wire, stream, &options, is_committed, zone).await?
            }
            Response::Rows(stream) => {
                let own = Formats::all(stream.is_binary);
                if formats.is_none() {
                    self.wire.outbox.describe(Some(stream.fields()), &own)?;
                }
                let form = RowForm::DataRow(formats.unwrap_or(own));
                return Ok(Answer::Rows(Cursor::new(stream, form, is_committed)));
            }
        }))
    }

    /// Reports a statement's success, which for the last of its transaction includes the commit.
    pub async fn complete(&mut self, tag: Tag, is_last: bool) -> Result<(), Failure> {
        if is_last {
            self.session.sync().await?;
        }
        Ok(self.wire.outbox.complete(tag)?)
    }

    fn send_notices(&mut self) -> Result<()> {
        self.session.take_notices().iter().try_for_each(|notice| self.wire.outbox.notice(notice))
    }
}

/// Statements change shared state only through the log, so a panic in one can leave nothing half
/// changed for others, and need fail only its transaction.
async fn contain_panic(work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic| {
        let message = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        let error =
            Error::internal(format!("internal error: {}", message.unwrap_or("unknown panic")));
        Err(error
            .with_hint("This is a bug in Crescando. The server's log says where it happened.")
            .into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::outbox::Outbox;

    #[tokio::test]
    async fn a_panic_inside_a_row_becomes_an_error_and_leaves_no_half_message() {
        let mut outbox = Outbox::default();
        let write = |out: &mut Vec<u8>| {
            out.extend_from_slice(b"half");
            panic!("broken");
        };
        let Err(Failure::Error(error)) =
            contain_panic(async { Ok(outbox.push_row(b'D', write)?) }).await
        else {
            panic!("expected the statement to fail");
        };
        assert_eq!(
            (error.state.code(), error.message.as_str()),
            ("XX000", "internal error: broken")
        );
        outbox.push(EmptyQueryResponse::new()).unwrap();
        assert_eq!(outbox.bytes(), b"I\0\0\0\x04");
    }
}
