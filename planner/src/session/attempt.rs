//! Takes one statement to its response, through as many attempts as that needs.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use crescando_frontend::{Parsed, SessionStatement, Statement};
use crescando_storage::{Error, Result, SqlState};
use crescando_table::Isolation;

use super::{Binding, Framing, Readiness, Session, Text, set_config};
use crate::dispatch::{Company, Dispatch};
use crate::prepared::Invocation;
use crate::{Response, Severity};

impl Session {
    pub(super) async fn carry_out<E: From<Error>>(
        &mut self,
        text: Text<'_>,
        Binding(readiness): Binding,
        framing: Framing,
        interrupt: impl Future<Output = E>,
    ) -> Result<Response, E> {
        let parsed = match text {
            Text::Parsed(parsed) | Text::Preparing(parsed, _) => Some(parsed),
            Text::Prepared(prepared) => Some(prepared.parsed()),
            Text::Once(..) => None,
        };
        parsed.map_or_else(|| self.check_usable(), |parsed| self.check_not_failed(parsed))?;
        let open = self.open();
        let (company, is_last) = (open.company(framing), framing.is_last && !open.is_block);
        // These are boxed, so that the future of a direct statement stays small.
        let (response, commits) = if let Some(statement) =
            parsed.and_then(Parsed::session_statement)
        {
            self.notify(Severity::Notice, parsed.into_iter().flat_map(Parsed::notices).cloned());
            let command = Box::pin(self.command(statement, company));
            match statement {
                SessionStatement::Fetch { .. } => {
                    (unless_interrupted(command, interrupt).await?, false)
                }
                _ => (command.await?, false),
            }
        } else if let Some((name, preparation)) = parsed.and_then(Parsed::preparation) {
            (Box::pin(self.prepare_as(name, preparation)).await?, false)
        } else if let Some((name, arguments)) = parsed.and_then(Parsed::execution) {
            let (prepared, Binding(readiness)) = self.executed(name, arguments)?;
            Box::pin(self.until_current(
                Text::Prepared(&prepared),
                readiness,
                company,
                is_last,
                interrupt,
            ))
            .await?
        } else {
            self.until_current(text, readiness, company, is_last, interrupt).await?
        };
        if let Some(open) = &mut self.open {
            open.has_run = true;
        }
        if commits || (framing.is_last && matches!(response, Response::Done(_))) {
            self.sync().await?;
        }
        Ok(response)
    }

    /// Plans and runs a statement. Under `READ COMMITTED` it does so again for as long as a table or
    /// a row changes in between, which each time means that another transaction has succeeded.
    ///
    /// It also says whether the transaction must commit before the response is handed out.
    async fn until_current<E: From<Error>>(
        &mut self,
        text: Text<'_>,
        mut readiness: Readiness,
        company: Company,
        is_last: bool,
        interrupt: impl Future<Output = E>,
    ) -> Result<(Response, bool), E> {
        let mut interrupt = pin!(interrupt);
        let before = self.open().transaction.savepoint();
        loop {
            let mut invocation = match readiness {
                Readiness::AtSnapshot(invocation) => invocation,
                Readiness::Unplanned(parameters) => self.invocation(text, parameters).await?,
            };
            let Invocation { plan, statement, .. } = &invocation;
            if let Some(list) = set_config::select_list(&plan.statement) {
                return Ok((self.set_config(list, &invocation)?, false));
            }
            let may_retry = statement.isolation() == Isolation::ReadCommitted;
            let commits = is_last && plan.write().is_some() && !self.attachment.has_transient();
            invocation.is_last = commits;

            let mut notices = invocation.plan.notices.clone();
            let mut dispatch = Dispatch {
                planner: &self.planner,
                attachment: &self.attachment,
                invocation: &invocation,
                notices: &mut notices,
                allows_direct: self.settings.effects().direct,
                company,
                commits,
            };
            let result = {
                let mut work = pin!(dispatch.run());
                let unless_interrupted = poll_fn(|context| match work.as_mut().poll(context) {
                    Poll::Ready(result) => Poll::Ready(Ok(result)),
                    Poll::Pending if invocation.statement.is_committing() => Poll::Pending,
                    Poll::Pending => interrupt.as_mut().poll(context).map(Err),
                });
                unless_interrupted.await?
            };
            let commits = dispatch.commits;
            match result {
                Err(error) if may_retry && error.state == SqlState::SERIALIZATION_FAILURE => {
                    self.open().transaction.rollback_to(before);
                    readiness = Readiness::Unplanned(invocation.parameters);
                }
                result => {
                    for notice in notices {
                        let is_warning = notice.state == SqlState::WARNING;
                        let severity =
                            if is_warning { Severity::Warning } else { Severity::Notice };
                        self.notify(severity, [notice]);
                    }
                    return Ok(match (result?, &invocation.plan.statement) {
                        (Response::Rows(rows), Statement::Declare { options, .. }) => (
                            unless_interrupted(Box::pin(self.declare(options, rows)), interrupt)
                                .await?,
                            false,
                        ),
                        (response, _) => (response, commits),
                    });
                }
            }
        }
    }
}

async fn unless_interrupted<T, E: From<Error>>(
    work: impl Future<Output = Result<T>>,
    interrupt: impl Future<Output = E>,
) -> Result<T, E> {
    tokio::select! {
        biased;
        outcome = work => Ok(outcome?),
        failure = interrupt => Err(failure),
    }
}
