//! A session's ties to the catalog: the database that it is in, its temporary schema and its last
//! values of sequences. Also runs the statements on databases, schemas, views and sequences, which
//! `frontend` plans as edits.
//!
//! A temporary relation is logged like any other. The session's end drops its schema by one more
//! transaction. If the node stops first, the cluster does.

mod connections;
mod sequences;
mod system;

use std::sync::Arc;
use std::time::Duration;

use crescando_frontend::dependency::{self, Target};
use crescando_frontend::functions::{Context, Sequences};
use crescando_frontend::{Namespace, ObjectChange, check_within};
use crescando_storage::{Error, Result, SqlState};
use crescando_table::{
    Catalog, Contents, Database, Definition, Edit, Isolation, Object, Oid, Privileges, SUPERUSER,
    Statement, StatementOptions,
};
use parking_lot::Mutex;

pub(crate) use self::connections::Connections;
use self::connections::{Closed, Connection};
use self::sequences::SessionSequences;
pub(crate) use self::system::system_rows;
use crate::prepared::Invocation;

/// The pause between attempts to drop a temporary schema while the cluster is out of reach.
const CLEAN_UP_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Attachment {
    database: Database,
    /// Shared with the task that cleans up, so that the database is in use until that is done.
    connection: Arc<Connection>,
    namespace: Namespace,
    sequences: Arc<SessionSequences>,
    /// The databases that the open transaction drops or renames.
    closed: Mutex<Vec<Closed>>,
    /// The tables that it has made with `ON COMMIT DROP`. Some may be gone already.
    transient: Mutex<Vec<Oid>>,
}

impl Attachment {
    pub async fn new(
        database: &Database,
        connections: &Arc<Connections>,
        user: &str,
        database_name: &str,
    ) -> Result<Self> {
        let connection = connections.open(database, database_name).await?;
        let catalog = database.catalog()?;
        let refused = |why| {
            Error::new(
                SqlState::INVALID_AUTHORIZATION_SPECIFICATION,
                format!("role \"{user}\" {why}"),
            )
        };
        let role = catalog.role_named(user).ok_or_else(|| {
            refused("does not exist").with_hint(format!("Connect as \"{SUPERUSER}\"."))
        })?;
        if !role.role().is_some_and(|role| role.can_login) {
            return Err(refused("is not permitted to log in"));
        }
        let namespace =
            Namespace::new(connection.database, user, connection.number).with_role(role.oid);
        let object = catalog.object(connection.database);
        object.map_or(Ok(()), |object| {
            namespace.rights(&catalog).require(object, Privileges::CONNECT)
        })?;
        Ok(Self {
            database: database.clone(),
            namespace,
            connection: Arc::new(connection),
            sequences: Arc::new(SessionSequences::new(database.clone())),
            closed: Mutex::default(),
            transient: Mutex::default(),
        })
    }

    /// With the default search path.
    pub fn namespace(&self) -> Namespace {
        self.namespace.clone()
    }

    /// No other session of the cluster has it.
    pub fn number(&self) -> u64 {
        self.connection.number
    }

    pub fn sequences(&self) -> Arc<dyn Sequences> {
        self.sequences.clone()
    }

    /// Must follow the end of every transaction.
    pub fn end_transaction(&mut self) {
        self.closed.get_mut().clear();
        self.transient.get_mut().clear();
    }

    /// Has the temporary table that a statement made, if any, last only as long as its transaction.
    pub async fn drop_at_commit(&self, invocation: &Invocation) -> Result<()> {
        let catalog = invocation.statement.next().newest().await?.catalog().clone();
        if let Some(schema) = self.namespace.temporary_schema(&catalog) {
            let tables = catalog.children(schema.oid).filter(|object| object.table().is_some());
            let is_new = |oid: &Oid| invocation.context.catalog.object(*oid).is_none();
            self.transient.lock().extend(tables.map(|table| table.oid).filter(is_new));
        }
        Ok(())
    }

    /// Whether [`Self::drop_transient`] must come before the commit.
    pub fn has_transient(&mut self) -> bool {
        !self.transient.get_mut().is_empty()
    }

    pub async fn drop_transient(&self, statement: Statement) -> Result<()> {
        let catalog = statement.newest().await?.catalog().clone();
        let mut tables = self.transient.lock().clone();
        tables.retain(|oid| catalog.object(*oid).is_some());
        if tables.is_empty() {
            return Ok(());
        }
        let targets: Vec<_> = tables.into_iter().map(Target::Object).collect();
        let edits = dependency::remove(&catalog, &self.namespace, &targets, true, &mut Vec::new())?;
        statement.define(&catalog, edits).await
    }

    pub fn discard_sequences(&self) {
        self.sequences.discard();
    }

    pub async fn discard_temporary(&self, statement: &Statement) -> Result<()> {
        drop_temporary(statement, &self.namespace).await
    }

    pub async fn run(
        &self,
        change: &ObjectChange,
        statement: &Statement,
        context: &Context,
        notices: &mut Vec<Error>,
    ) -> Result<()> {
        let planned = &context.catalog;
        let fresh = [self.database.new_oid().await?, self.database.new_oid().await?];
        let edits = change.plan(context, fresh, notices)?;
        if edits.is_empty() {
            return Ok(());
        }
        let is_database = |object: &&Arc<Object>| object.definition == Definition::Database;
        let altered = edits.iter().filter_map(|edit| planned.object(edit.oid())).find(is_database);
        let Some(altered) = altered else {
            let bounded: Vec<_> =
                edits.iter().filter_map(|edit| newly_bounded(planned, edit)).collect();
            statement.define(planned, edits).await?;
            return self.check_values(&bounded).await;
        };
        if !self.closed.lock().iter().any(|closed| closed.database() == altered.oid) {
            let closed =
                self.connection.close_other(&self.database, altered, change.is_forced()).await?;
            self.closed.lock().push(closed);
        }
        statement.define(planned, edits).await
    }

    /// Checks that altered sequences have their values within their new bounds.
    async fn check_values(&self, sequences: &[Arc<Object>]) -> Result<()> {
        for sequence in sequences.iter().filter_map(|object| object.sequence()) {
            check_within(self.database.last_value(sequence).await?, sequence.steps, "RESTART")?;
        }
        Ok(())
    }
}

/// The sequence that an edit gives other bounds, while it keeps its value.
fn newly_bounded(planned: &Catalog, edit: &Edit) -> Option<Arc<Object>> {
    let Edit::Put(object, Contents::Keep) = edit else { return None };
    let (old, new) = (planned.object(object.oid)?.sequence()?.steps, object.sequence()?.steps);
    ((old.min, old.max) != (new.min, new.max)).then(|| object.clone())
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let has_temporary =
            |catalog: Arc<Catalog>| self.namespace.temporary_schema(&catalog).is_some();
        // If the node or the runtime has stopped, the next start cleans up.
        if self.database.catalog().is_ok_and(has_temporary)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(clean_up(
                self.database.clone(),
                self.namespace(),
                self.connection.clone(),
            ));
        }
    }
}

async fn clean_up(database: Database, namespace: Namespace, _connection: Arc<Connection>) {
    let attempt = async || {
        let transaction = database.begin(Isolation::ReadCommitted);
        drop_temporary(&transaction.statement(StatementOptions::default()), &namespace).await?;
        transaction.commit().await
    };
    while let Err(error) = attempt().await {
        match error.state {
            SqlState::SERIALIZATION_FAILURE | SqlState::DEADLOCK_DETECTED => {}
            SqlState::CANNOT_CONNECT_NOW | SqlState::TRANSACTION_ROLLBACK => {
                tokio::time::sleep(CLEAN_UP_RETRY).await
            }
            _ => return tracing::debug!(%error, "temporary relations stay until the next start"),
        }
    }
}

async fn drop_temporary(statement: &Statement, namespace: &Namespace) -> Result<()> {
    let catalog = statement.newest().await?.catalog().clone();
    let Some(schema) = namespace.temporary_schema(&catalog) else { return Ok(()) };
    let targets = [Target::Object(schema.oid)];
    let edits = dependency::remove(&catalog, namespace, &targets, true, &mut Vec::new())?;
    statement.define(&catalog, edits).await
}
