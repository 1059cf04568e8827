//! Sends a planned statement to the module that runs it, if its transaction allows it.

use std::sync::Arc;

use crescando_frontend::{Field, Statement, WriteKind};
use crescando_storage::{Error, LockStrength, Result, SqlState, memory};
use crescando_table::Table;

use crate::objects::Attachment;
use crate::path::Path;
use crate::prepared::Invocation;
use crate::session::only_in_blocks;
use crate::{Command, CopyIn, Planner, Response, RowStream, cluster, ddl, explain};

/// What else is in a statement's transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Company {
    None,
    /// Earlier statements of the extended protocol, with no `Sync` since.
    Pipeline,
    Block,
}

impl Company {
    pub fn check_alone(self, command: &str) -> Result<()> {
        let message = match self {
            Self::None => return Ok(()),
            Self::Pipeline => format!("{command} cannot be executed within a pipeline"),
            Self::Block => format!("{command} cannot run inside a transaction block"),
        };
        Err(Error::new(SqlState::ACTIVE_SQL_TRANSACTION, message))
    }
}

/// One attempt at a statement. The session rolls it back if it fails or is dropped.
pub(crate) struct Dispatch<'a> {
    pub planner: &'a Planner,
    pub attachment: &'a Attachment,
    pub invocation: &'a Invocation,
    pub notices: &'a mut Vec<Error>,
    pub allows_direct: bool,
    pub company: Company,
    /// Whether the transaction is to commit as soon as the statement has run.
    pub commits: bool,
}

impl Dispatch<'_> {
    pub async fn run(&mut self) -> Result<Response> {
        let plan = &self.invocation.plan;
        if !matches!(plan.statement, Statement::Query(_) | Statement::Write(_)) {
            // Boxed, so that the future of a direct statement stays small.
            return Box::pin(self.utility()).await;
        }
        self.check_access()?;
        let outcome = self.path()?.run(self.planner, self.invocation).await?;
        Ok(match &plan.fields {
            Some(fields) => {
                Response::Rows(RowStream::new(plan.command(), fields.clone(), outcome.rows))
            }
            None => Response::Done(plan.command().tag(outcome.written.unwrap_or(0))),
        })
    }

    async fn utility(&mut self) -> Result<Response> {
        let (planner, invocation) = (self.planner, self.invocation);
        let tag = match &invocation.plan.statement {
            Statement::Query(_) | Statement::Write(_) | Statement::Session(_) => {
                return Err(Error::internal("the statement is no utility"));
            }
            Statement::CopyFrom { .. } => {
                let sink = CopyIn::new(invocation)?;
                self.check_table_writable(sink.table(), "COPY FROM")?;
                sink.claim_table(&invocation.statement).await?;
                return Ok(Response::CopyIn(Box::new(sink)));
            }
            Statement::CopyTo { options, .. } => {
                self.check_access()?;
                let outcome = self.path()?.run(planner, invocation).await?;
                let rows = RowStream::new(Command::Copy, self.fields()?, outcome.rows);
                return Ok(Response::CopyOut(rows, Box::new(options.clone())));
            }
            Statement::Declare { options, .. } => {
                if !options.is_held {
                    self.check_in_block("DECLARE CURSOR")?;
                }
                self.check_access()?;
                let outcome = self.path()?.run(planner, invocation).await?;
                return Ok(Response::Rows(RowStream::new(
                    Command::Fetch,
                    self.fields()?,
                    outcome.rows,
                )));
            }
            Statement::LockTables => self.check_in_block("LOCK TABLE").map(|()| "LOCK TABLE")?,
            Statement::Explain { options, .. } => {
                if options.analyze {
                    self.check_access()?;
                }
                let lines = explain::lines(planner, invocation, self.path()?, *options).await?;
                return Ok(Response::Rows(RowStream::text(
                    Command::Utility("EXPLAIN"),
                    self.fields()?,
                    &lines,
                )));
            }
            Statement::ChangeTables(change) => {
                self.check_writable(change.tag())?;
                if change.is_concurrent() {
                    self.check_alone(&format!("{} CONCURRENTLY", change.tag()))?;
                }
                ddl::change(change, invocation, self.notices).await?;
                if change.drops_at_commit() {
                    self.attachment.drop_at_commit(invocation).await?;
                }
                change.tag()
            }
            Statement::CreateTableAs {
                name,
                if_not_exists,
                table,
                with_data,
                drops_at_commit,
                ..
            } => {
                self.check_writable("CREATE TABLE AS")?;
                if name.is_free(&invocation.context.catalog, *if_not_exists, self.notices)? {
                    let path = with_data.then(|| self.path()).transpose()?;
                    let filled = ddl::create_as(planner, invocation, (name, table), path).await?;
                    if *drops_at_commit {
                        self.attachment.drop_at_commit(invocation).await?;
                    }
                    if let Some(rows) = filled {
                        return Ok(Response::Done(Command::Select.tag(rows)));
                    }
                }
                "CREATE TABLE AS"
            }
            Statement::Vacuum { tables, skipped, only_analyze } => {
                let tag = if *only_analyze { "ANALYZE" } else { "VACUUM" };
                if !only_analyze {
                    self.check_alone(tag)?;
                }
                ddl::vacuum(invocation, (tables, skipped), &tag.to_lowercase(), self.notices)
                    .await?;
                tag
            }
            Statement::Reconfigure { change, .. } => {
                invocation.context.rights().require_superuser("change the cluster")?;
                self.check_writable(&format!("{}()", change.name()))?;
                let arguments = self.path()?.run(planner, invocation).await?.rows;
                let done = cluster::reconfigure(&planner.database, *change, arguments).await?;
                return Ok(Response::Rows(RowStream::new(Command::Select, self.fields()?, done)));
            }
            Statement::Object(change) => {
                self.check_writable(change.tag())?;
                if let Some((name, value)) = change.setting() {
                    invocation.backend.settings().check(name, value)?;
                }
                if change.needs_own_transaction() {
                    self.check_alone(change.tag())?;
                }
                let Invocation { statement, context, .. } = invocation;
                self.attachment.run(change, statement, context, self.notices).await?;
                change.tag()
            }
        };
        Ok(Response::Done(Command::Utility(tag).tag(0)))
    }

    fn check_in_block(&self, command: &str) -> Result<()> {
        match self.company {
            Company::Block => Ok(()),
            _ => Err(Error::new(SqlState::NO_ACTIVE_SQL_TRANSACTION, only_in_blocks(command))),
        }
    }

    fn path(&self) -> Result<Path> {
        Path::choose(self.invocation, self.allows_direct)
    }

    fn fields(&self) -> Result<Arc<[Field]>> {
        let fields = self.invocation.plan.fields.clone();
        fields.ok_or_else(|| Error::internal("the statement gives no rows"))
    }

    /// Refuses a query or a write that a read-only transaction may not run.
    fn check_access(&self) -> Result<()> {
        let plan = &self.invocation.plan;
        if let Some(write) = plan.write() {
            let command = match write.kind {
                WriteKind::Insert => "INSERT",
                WriteKind::Update => "UPDATE",
                WriteKind::Delete => "DELETE",
            };
            self.check_table_writable(&write.table, command)?;
            if write.kind != WriteKind::Delete {
                memory::check(0)?;
            }
        }
        plan.locks.iter().try_for_each(|(table, strength)| match strength {
            LockStrength::Share => self.check_table_writable(table, "SELECT FOR SHARE"),
            LockStrength::Update => self.check_table_writable(table, "SELECT FOR UPDATE"),
        })
    }

    /// A read-only transaction may still write the session's temporary tables.
    fn check_table_writable(&self, table: &Table, command: &str) -> Result<()> {
        let context = &self.invocation.context;
        let is_temporary = || {
            let object = context.catalog.object(table.oid);
            object.is_some_and(|object| context.namespace.is_temporary(&context.catalog, object))
        };
        if !context.read_only || is_temporary() { Ok(()) } else { self.check_writable(command) }
    }

    pub fn check_writable(&self, command: &str) -> Result<()> {
        if !self.invocation.context.read_only {
            return Ok(());
        }
        let message = format!("cannot execute {command} in a read-only transaction");
        Err(Error::new(SqlState::READ_ONLY_SQL_TRANSACTION, message))
    }

    /// For a statement that must be a whole transaction. No later one can then join it.
    pub fn check_alone(&mut self, command: &str) -> Result<()> {
        self.company.check_alone(command)?;
        self.commits = true;
        Ok(())
    }
}
