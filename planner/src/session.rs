//! One client's statements: each is bound at a snapshot, and sent down the path that fits it.

use std::sync::Arc;

use crescando_frontend::functions::Context;
use crescando_frontend::{Operation, Parsed, Statement};
use crescando_storage::{Error, Result, SqlState, Type, Value, Zone};
use crescando_table::Catalog;

use crate::prepared::{Invocation, Plan};
use crate::response::{Outcome, Source};
use crate::settings::{SUPERUSER, Settings};
use crate::{Command, CopyIn, Planner, Prepared, Response, RowStream, ddl, direct, explain, write};

const DATABASE: &str = "postgres";

/// Dropping the future of a statement cancels it. A write then commits whole or not at all.
pub struct Session {
    planner: Planner,
    settings: Settings,
    /// Kept from one statement to the next, so that none needs to allocate its own.
    context: Arc<Context>,
    notices: Vec<Error>,
}

/// How a query or a write is run.
#[expect(
    clippy::large_enum_variant,
    reason = "the large one is the common one, and must not allocate"
)]
pub(crate) enum Path {
    Direct(Operation),
    /// `contended` once an attempt has failed because of another writer.
    General {
        contended: bool,
    },
}

impl Session {
    pub(crate) fn new(
        planner: Planner,
        user: &str,
        database: &str,
        parameters: &[(String, String)],
    ) -> Result<Self> {
        if user != SUPERUSER {
            return Err(Error::new(
                SqlState::INVALID_AUTHORIZATION_SPECIFICATION,
                format!("role \"{user}\" does not exist"),
            )
            .with_hint(format!("Connect as \"{SUPERUSER}\".")));
        }
        if database != DATABASE {
            return Err(Error::new(
                SqlState::INVALID_CATALOG_NAME,
                format!("database \"{database}\" does not exist"),
            )
            .with_hint(format!("Connect to \"{DATABASE}\".")));
        }
        let settings = Settings::new(parameters)?;
        let context = Arc::new(Context::new(settings.zone().clone(), user, database));
        Ok(Self { planner, settings, context, notices: Vec::new() })
    }

    pub fn zone(&self) -> &Zone {
        self.settings.zone()
    }

    /// The settings that a client must be told of: all at first, then those that have changed.
    pub fn take_reports(&mut self) -> Vec<(&'static str, String)> {
        self.settings.take_reports()
    }

    /// The notices raised since the last call, which go before the statement's result or error.
    pub fn take_notices(&mut self) -> Vec<Error> {
        let notices = std::mem::take(&mut self.notices);
        if notices.is_empty() || self.settings.shows_notices() { notices } else { Vec::new() }
    }

    /// Runs a statement that has no parameters, and keeps nothing of it.
    pub async fn run(&mut self, statement: &Parsed) -> Result<Response> {
        self.until_current(Vec::new(), |catalog, zone| {
            Plan::new(statement, catalog, None, zone).map(Arc::new)
        })
        .await
    }

    /// The types of parameters that are not `declared` are inferred.
    pub async fn prepare(&self, statement: Parsed, declared: &[Option<Type>]) -> Result<Prepared> {
        let snapshot = self.planner.database.snapshot().await?;
        let plan = Plan::new(&statement, snapshot.catalog(), Some(declared), self.zone())?;
        Ok(Prepared::new(statement, plan))
    }

    /// The values must have the types of [`Prepared::parameters`].
    pub async fn execute(
        &mut self,
        prepared: &Prepared,
        parameters: Vec<Value>,
    ) -> Result<Response> {
        let (given, needed) = (parameters.len(), prepared.parameters().len());
        if given != needed {
            let message = format!(
                "{given} parameters were supplied, but the prepared statement requires {needed}"
            );
            return Err(Error::new(SqlState::PROTOCOL_VIOLATION, message));
        }
        self.until_current(parameters, |catalog, zone| prepared.plan(catalog, zone)).await
    }

    /// Plans and runs until neither a table nor a row has changed in between. Each failure means
    /// that another statement has succeeded, and a second attempt locks the table that it writes.
    async fn until_current(
        &mut self,
        mut parameters: Vec<Value>,
        plan: impl Fn(&Catalog, &Zone) -> Result<Arc<Plan>>,
    ) -> Result<Response> {
        Arc::make_mut(&mut self.context).restart();
        let (mut contended, earlier_notices) = (false, self.notices.len());
        loop {
            let snapshot = self.planner.database.snapshot().await?;
            let plan = plan(snapshot.catalog(), self.zone())?;
            self.notices.extend_from_slice(&plan.notices);
            let invocation =
                Invocation { plan, snapshot, parameters, context: self.context.clone() };
            match self.attempt(&invocation, contended).await {
                Err(error) if error.state == SqlState::SERIALIZATION_FAILURE => {
                    self.notices.truncate(earlier_notices);
                    (contended, parameters) = (true, invocation.parameters);
                }
                result => return result,
            }
        }
    }

    async fn attempt(&mut self, invocation: &Invocation, contended: bool) -> Result<Response> {
        let plan = &invocation.plan;
        if !matches!(plan.statement, Statement::Query(_) | Statement::Write(_)) {
            // Boxed, so that the future of a direct statement stays small.
            return Box::pin(self.utility(invocation, contended)).await;
        }
        let outcome = self.path(invocation, contended)?.run(&self.planner, invocation).await?;
        Ok(match &plan.fields {
            Some(fields) => {
                Response::Rows(RowStream::new(plan.command(), fields.clone(), outcome.rows))
            }
            None => Response::Done(plan.command().tag(outcome.written.unwrap_or(0))),
        })
    }

    fn path(&self, invocation: &Invocation, contended: bool) -> Result<Path> {
        let operation = if self.settings.direct() { direct::operation(invocation)? } else { None };
        Ok(operation.map_or(Path::General { contended }, Path::Direct))
    }

    async fn utility(&mut self, invocation: &Invocation, contended: bool) -> Result<Response> {
        let (database, catalog) = (&self.planner.database, invocation.snapshot.catalog());
        let fields = || {
            invocation
                .plan
                .fields
                .clone()
                .ok_or_else(|| Error::internal("the statement gives no rows"))
        };
        let text =
            |tag, cells: &[String]| Ok(Response::Rows(RowStream::text(tag, fields()?, cells)));
        let tag = match &invocation.plan.statement {
            Statement::Query(_) | Statement::Write(_) => {
                return Err(Error::internal("the statement is no utility"));
            }
            Statement::CopyFrom { table, columns, options } => {
                return Ok(Response::CopyIn(Box::new(CopyIn::new(
                    database, table, columns, options,
                ))));
            }
            Statement::CopyTo { options, .. } => {
                let outcome =
                    self.path(invocation, contended)?.run(&self.planner, invocation).await?;
                return Ok(Response::CopyOut(
                    RowStream::new(Command::Copy, fields()?, outcome.rows),
                    Box::new(options.clone()),
                ));
            }
            Statement::Explain { options, .. } => {
                let path = self.path(invocation, contended)?;
                return text(
                    "EXPLAIN",
                    &explain::lines(&self.planner, invocation, path, *options).await?,
                );
            }
            Statement::Show { name } => return text("SHOW", &[self.settings.show(name)?.into()]),
            Statement::ShowAll => return text("SHOW", &self.settings.show_all()),
            Statement::Deallocate { name } => return Ok(Response::Deallocate(name.clone())),
            Statement::Set { name, value, reset } => {
                self.settings.set(name, value.as_deref())?;
                Arc::make_mut(&mut self.context).zone = self.settings.zone().clone();
                if *reset { "RESET" } else { "SET" }
            }
            Statement::ResetAll => {
                self.settings.reset_all()?;
                Arc::make_mut(&mut self.context).zone = self.settings.zone().clone();
                "RESET"
            }
            Statement::CreateTable { name, columns, if_not_exists } => {
                ddl::create_table(database, name, columns, *if_not_exists, &mut self.notices)
                    .await?;
                "CREATE TABLE"
            }
            Statement::DropTables { names, if_exists } => {
                ddl::drop_tables(database, catalog, names, *if_exists, &mut self.notices).await?;
                "DROP TABLE"
            }
            Statement::Truncate { tables } => {
                database.truncate_tables(tables).await?;
                "TRUNCATE TABLE"
            }
            Statement::Checkpoint => {
                database.checkpoint().await?;
                "CHECKPOINT"
            }
        };
        Ok(Response::Done(Command::Utility(tag).tag(0)))
    }
}

impl Path {
    pub(crate) async fn run(self, planner: &Planner, invocation: &Invocation) -> Result<Outcome> {
        match (self, invocation.plan.write()) {
            (Self::Direct(operation), _) => {
                direct::run(&planner.database, invocation, operation).await
            }
            (Self::General { contended }, Some(write)) => {
                Box::pin(write::run(planner, invocation, write, contended)).await
            }
            (Self::General { .. }, None) => Ok(Outcome {
                written: None,
                rows: Source::Running(planner.executor.run(invocation.clone())),
            }),
        }
    }
}
