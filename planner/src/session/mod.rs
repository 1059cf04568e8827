//! One client's statements, and the transactions that they run in.
//!
//! Every statement runs in a transaction. Unless `BEGIN` has made it a block, it is *implicit*: it
//! opens with the first statement and commits at [`Session::sync`], which is the end of a simple
//! query or the protocol's `Sync`. A caller that knows a statement to be the last before then says
//! so in its [`Framing`], and a small write is then one message of the log, commit included.
//!
//! `control` has the statements that open and end transactions, `open` what is kept of one, and
//! `commands` and `named` the statements that concern only the session. All others are bound at a snapshot
//! here, after a `refresh`, and go by way of `attempt` to `dispatch`.

mod attempt;
mod backend;
mod commands;
mod control;
mod cursor;
mod named;
mod open;
mod refresh;
mod set_config;
mod text;

use std::sync::Arc;

use crescando_frontend::functions::{Context, clock};
use crescando_frontend::{Parsed, SessionStatement};
use crescando_storage::{Error, Result, SqlState, Type, Value, Zone};
use crescando_table::Catalog;
use parking_lot::Mutex;

pub(crate) use self::backend::{Backend, Backends, State};
pub use self::backend::{Client, MAX_SHOWN_QUERY_BYTES};
pub(crate) use self::commands::shown_fields;
pub use self::control::Status;
pub(crate) use self::control::only_in_blocks;
pub use self::open::Moment;
use self::open::Open;
use self::refresh::OwnWrites;
use self::text::Text;
use crate::objects::Attachment;
use crate::prepared::{Invocation, changed_result};
use crate::settings::Settings;
use crate::{Notice, Planner, Prepared, Response, Severity};

/// Dropping it rolls its transaction back.
pub struct Session {
    planner: Planner,
    attachment: Attachment,
    settings: Settings,
    /// Kept from one statement to the next, so that none needs to allocate its own.
    context: Arc<Context>,
    notices: Vec<Notice>,
    open: Option<Open>,
    /// All that was begun at this moment or later has ended since [`Self::take_ended`].
    ended: Option<Moment>,
    /// See [`Self::set_input`].
    input: Option<u64>,
    own_writes: OwnWrites,
    backend: Arc<Backend>,
    named: named::Named,
}

/// Where a statement stands among those that the client sent together.
#[derive(Clone, Copy, Debug)]
pub struct Framing {
    /// It is one of several in a simple query, which count as a transaction block in most ways.
    pub is_one_of_several: bool,
    /// [`Session::sync`] is sure to come next.
    pub is_last: bool,
}

/// A prepared statement's parameters, ready for [`Session::execute`].
pub struct Binding(Readiness);

enum Readiness {
    /// A query reads what was there when it was bound, whatever runs before it is fetched.
    AtSnapshot(Invocation),
    Unplanned(Vec<Value>),
}

impl Session {
    pub(crate) async fn new(
        planner: Planner,
        client: Client,
        user: &str,
        database: &str,
        parameters: &[(String, String)],
    ) -> Result<Self> {
        let attachment =
            Attachment::new(&planner.database, &planner.connections, user, database).await?;
        let (catalog, namespace) = (planner.database.catalog()?, attachment.namespace());
        let rights = namespace.rights(&catalog);
        let facts = [
            ("is_superuser", if rights.is_superuser() { "on" } else { "off" }.to_owned()),
            ("session_authorization", user.to_owned()),
            ("max_connections", client.max_connections.to_string()),
        ];
        let role = catalog.object(rights.role).and_then(|object| object.role());
        let mut startup: Vec<_> = role.into_iter().flat_map(|role| role.settings.clone()).collect();
        // What `options` sets gives way to the other parameters.
        let (options, others): (Vec<_>, _) =
            parameters.iter().cloned().partition(|(name, _)| name == "options");
        startup.extend([options, others].concat());
        let settings = Settings::new(&facts, &startup, namespace)?;
        let current = settings.current(settings.effects().default_modes);
        let backend = planner.backends.add(client, attachment.number(), rights, current);
        let mut context = Context::new(Zone::UTC, user);
        context.catalog = catalog.clone();
        context.backend = Some(backend.clone());
        context.sequences = Some(attachment.sequences());
        let (context, notices) = (Arc::new(context), Vec::new());
        let mut session = Self {
            planner,
            attachment,
            settings,
            context,
            notices,
            open: None,
            ended: None,
            input: None,
            own_writes: OwnWrites::default(),
            backend,
            named: Default::default(),
        };
        session.follow_settings();
        Ok(session)
    }

    /// Counts a statement that has ended, for monitoring.
    pub fn record(&self, time: std::time::Duration, has_failed: bool) {
        self.planner.database.meter().record(time, has_failed);
    }

    pub fn zone(&self) -> &Zone {
        &self.context.zone
    }

    /// As [`Self::zone`], for reading values. It begins the transaction whose start `'now'` means.
    pub fn input_zone(&mut self) -> &Zone {
        self.open();
        self.zone()
    }

    /// The settings that a client must be told of: all at first, then those that have changed.
    pub fn take_reports(&mut self) -> Vec<(&'static str, String)> {
        self.settings.take_reports()
    }

    /// The notices raised since the last call, which go before the statement's result or error.
    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// Runs a statement that has no parameters, and keeps nothing of it.
    ///
    /// If `interrupt` resolves while the statement can still be undone, the statement fails with
    /// what it gave. After any error, the caller must call [`Self::fail`].
    pub async fn run<E: From<Error>>(
        &mut self,
        parsed: &Parsed,
        framing: Framing,
        interrupt: impl Future<Output = E>,
    ) -> Result<Response, E> {
        let binding = Binding(Readiness::Unplanned(Vec::new()));
        self.carry_out(Text::Parsed(parsed), binding, framing, interrupt).await
    }

    /// As [`Self::run`], for a statement that is all of `sql`. The tree of a query or a write is dropped
    /// once it is planned: held through the wait, hundreds of them would push all else out of the cache.
    pub async fn run_only<E: From<Error>>(
        &mut self,
        sql: &str,
        parsed: Parsed,
        interrupt: impl Future<Output = E>,
    ) -> Result<Response, E> {
        let framing = Framing { is_one_of_several: false, is_last: true };
        let (binding, is_plain) =
            (Binding(Readiness::Unplanned(Vec::new())), parsed.is_query_or_write());
        let (once, kept) = if is_plain {
            (Mutex::new(Some(parsed)), None)
        } else {
            (Mutex::new(None), Some(parsed))
        };
        let text = kept.as_ref().map_or(Text::Once(sql, &once), Text::Parsed);
        self.carry_out(text, binding, framing, interrupt).await
    }

    /// The types of parameters that are not `declared` are inferred.
    pub async fn prepare(&mut self, parsed: Parsed, declared: &[Option<Type>]) -> Result<Prepared> {
        self.prepare_shared(Arc::new(parsed), declared).await
    }

    async fn prepare_shared(
        &mut self,
        parsed: Arc<Parsed>,
        declared: &[Option<Type>],
    ) -> Result<Prepared> {
        self.check_not_failed(&parsed)?;
        let named = self.named.fields_of(&parsed)?;
        if parsed.preparation().is_some() || parsed.execution().is_some() {
            return Ok(Prepared::new(parsed, None, named));
        }
        let options = self.settings.effects().options;
        let text = Text::Preparing(&parsed, declared);
        let (early, catalog) = if parsed.session_statement().is_some() {
            (None, self.open().transaction.catalog()?)
        } else {
            let early = self.refresh_unless_alone(text).await?;
            (early, self.open().transaction.statement(options).snapshot().await?.catalog().clone())
        };
        self.follow_transaction(&catalog);
        let plan = text.plan_unless(early, &catalog, &self.context)?;
        Ok(Prepared::new(parsed, Some(plan), named))
    }

    /// The values must have the types of [`Prepared::parameters`]. The result is of use until the
    /// present [`Self::moment`] has ended.
    pub async fn bind(&mut self, prepared: &Prepared, parameters: Vec<Value>) -> Result<Binding> {
        self.check_may_run(prepared)?;
        let (given, needed) = (parameters.len(), prepared.parameters().len());
        if given != needed {
            let message = format!(
                "{given} parameters were supplied, but the prepared statement requires {needed}"
            );
            return Err(Error::new(SqlState::PROTOCOL_VIOLATION, message));
        }
        self.open();
        if !prepared.is_query() {
            return Ok(Binding(Readiness::Unplanned(parameters)));
        }
        let invocation = self.invocation(Text::Prepared(prepared), parameters).await?;
        // Locks belong to the savepoint under which they are taken, and may need a second attempt.
        Ok(Binding(if invocation.plan.locks.is_empty() {
            Readiness::AtSnapshot(invocation)
        } else {
            Readiness::Unplanned(invocation.parameters)
        }))
    }

    /// As [`Self::run`], for the statement that `binding` was made of.
    pub async fn execute<E: From<Error>>(
        &mut self,
        prepared: &Prepared,
        binding: Binding,
        framing: Framing,
        interrupt: impl Future<Output = E>,
    ) -> Result<Response, E> {
        let response =
            self.carry_out(Text::Prepared(prepared), binding, framing, interrupt).await?;
        match &response {
            // The name of a cursor or of a statement may have come to mean another.
            Response::Rows(rows)
                if !prepared.is_query() && prepared.fields() != Some(rows.fields()) =>
            {
                Err(changed_result().into())
            }
            _ => Ok(response),
        }
    }

    /// Begins a statement: takes its snapshot, and finds its plan for that.
    async fn invocation(&mut self, text: Text<'_>, parameters: Vec<Value>) -> Result<Invocation> {
        let early = self.refresh_unless_alone(text).await?;
        let options = self.settings.effects().options;
        let statement = self.open().transaction.statement(options);
        let snapshot = statement.snapshot().await?;
        self.follow_transaction(snapshot.catalog());
        let plan = text.plan_unless(early, snapshot.catalog(), &self.context)?;
        if plan.uses_sizes {
            let sizes = Box::pin(crate::catalog::sizes(&snapshot)).await?;
            Arc::make_mut(&mut self.context).sizes = Arc::new(sizes.into_iter().collect());
        }
        let (context, backend) = (self.context.clone(), self.backend.clone());
        Ok(Invocation { plan, statement, snapshot, parameters, context, backend, is_last: false })
    }

    /// Makes the context that of the open transaction's next statement.
    fn follow_transaction(&mut self, catalog: &Arc<Catalog>) {
        let Open { started, modes, has_run, .. } = *self.open();
        self.backend.change_settings(|current| current.modes = modes);
        let context = Arc::make_mut(&mut self.context);
        (context.now, context.read_only) = (started, modes.is_read_only);
        context.statement_start = if has_run { clock() } else { started };
        if !Arc::ptr_eq(&context.catalog, catalog) {
            context.catalog = catalog.clone();
            context.follow();
        }
    }

    /// As [`Self::check_usable`], unless the statement is one that rolls back.
    pub fn check_may_run(&self, prepared: &Prepared) -> Result<()> {
        self.check_not_failed(prepared.parsed())
    }

    fn check_not_failed(&self, parsed: &Parsed) -> Result<()> {
        if parsed.session_statement().is_some_and(SessionStatement::ends_failure) {
            return Ok(());
        }
        self.check_usable()
    }

    /// Must follow every change of the settings.
    fn follow_settings(&mut self) {
        let (context, effects) = (Arc::make_mut(&mut self.context), self.settings.effects());
        let now = std::mem::replace(&mut context.zone, effects.zone.clone()).now;
        context.zone.now = now;
        context.namespace = effects.namespace.clone();
        context.follow();
        self.backend.change_settings(|current| *current = self.settings.current(current.modes));
    }

    fn notify(&mut self, severity: Severity, reports: impl IntoIterator<Item = Error>) {
        if self.settings.effects().least_severity.is_some_and(|least| severity >= least) {
            self.notices.extend(reports.into_iter().map(|report| Notice { severity, report }));
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.roll_back();
    }
}
