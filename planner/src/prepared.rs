//! A statement bound for one version of the catalog, and one that outlives such versions.

use std::sync::Arc;

use crescando_frontend::functions::Context;
use crescando_frontend::{
    Bindings, Bound, Columns, Direct, Field, Namespace, Parsed, Query, SessionStatement, Statement,
    Write, WriteKind, bind, lower,
};
use crescando_storage::{Error, LockStrength, Result, SqlState, Type, Value};
use crescando_table::{Catalog, Snapshot, Table};
use parking_lot::Mutex;

use crate::Command;
use crate::session::{Backend, shown_fields};

pub(crate) struct Plan {
    /// It holds for as long as these two stay the same.
    catalog_version: u64,
    namespace: Namespace,
    pub statement: Statement,
    pub columns: Columns,
    pub parameters: Vec<Type>,
    /// Those of the rows that the statement gives, also by way of `COPY`.
    pub fields: Option<Arc<[Field]>>,
    pub notices: Vec<Error>,
    /// The tables whose rows a locking clause, anywhere in the statement, locks.
    pub locks: Vec<(Arc<Table>, LockStrength)>,
    /// For a query, whether another catalog or other rows could change its answer.
    pub uses_catalog: bool,
    pub uses_sizes: bool,
    /// The lowered form of [`Self::core`], if it has one.
    pub direct: Option<Direct>,
}

impl Plan {
    /// `declared` is `None` if the statement can have no parameters.
    pub fn new(
        parsed: &Parsed,
        catalog: &Catalog,
        declared: Option<&[Option<Type>]>,
        Context { namespace, zone, .. }: &Context,
    ) -> Result<Self> {
        let Bound {
            statement,
            columns,
            parameters,
            fields,
            notices,
            locks,
            uses_catalog,
            uses_sizes,
            sleeps,
        } = bind(parsed, catalog, namespace, declared, zone)?;
        let fields = match &statement {
            Statement::Explain { .. } => Some([Field::new("QUERY PLAN", Type::Text)].into()),
            Statement::Session(SessionStatement::Show { name }) => Some(shown_fields(Some(name))?),
            Statement::Session(SessionStatement::ShowAll) => Some(shown_fields(None)?),
            _ => fields.map(Arc::from),
        };
        let mut plan = Self {
            catalog_version: catalog.version(),
            namespace: namespace.clone(),
            statement,
            columns,
            parameters,
            fields,
            notices,
            locks,
            uses_catalog,
            uses_sizes,
            direct: None,
        };
        // The direct path computes on the thread that serves connections, which must not wait.
        if plan.query().is_some() && !sleeps {
            plan.direct = lower(plan.core(), &plan.columns);
        }
        Ok(plan)
    }

    pub fn holds_for(&self, catalog: &Catalog, context: &Context) -> bool {
        self.catalog_version == catalog.version() && self.namespace == context.namespace
    }

    /// Whether it neither writes nor locks, and changes no definition.
    pub fn only_reads(&self) -> bool {
        match &self.statement {
            Statement::Explain { options, .. } if !options.analyze => true,
            Statement::Query(_)
            | Statement::Explain { .. }
            | Statement::CopyTo { .. }
            | Statement::Declare { .. } => self.write().is_none() && self.locks.is_empty(),
            _ => false,
        }
    }

    /// The query or the write within an `EXPLAIN`, a `COPY` and their kin, or else the statement.
    pub fn core(&self) -> &Statement {
        match &self.statement {
            Statement::Explain { statement: inner, .. }
            | Statement::CreateTableAs { source: inner, .. }
            | Statement::Reconfigure { source: inner, .. }
            | Statement::Declare { source: inner, .. }
            | Statement::CopyTo { source: inner, .. } => inner,
            statement => statement,
        }
    }

    pub fn write(&self) -> Option<&Write> {
        if let Statement::Write(write) = self.core() { Some(write) } else { None }
    }

    /// A query, or the source of a write.
    pub fn query(&self) -> Option<&Query> {
        if let Statement::Query(query) = self.core() {
            Some(query)
        } else {
            self.write().map(|write| &write.source)
        }
    }

    /// For a query or a write.
    pub fn command(&self) -> Command {
        self.write().map_or(Command::Select, |write| match write.kind {
            WriteKind::Insert => Command::Insert,
            WriteKind::Update => Command::Update,
            WriteKind::Delete => Command::Delete,
        })
    }
}

/// All that one run of a plan reads, and the step of the transaction that it is.
#[derive(Clone)]
pub(crate) struct Invocation {
    pub plan: Arc<Plan>,
    pub statement: crescando_table::Statement,
    /// The statement's, whose catalog the plan is for.
    pub snapshot: Snapshot,
    pub parameters: Vec<Value>,
    pub context: Arc<Context>,
    pub backend: Arc<Backend>,
    /// Whether this is a write after which the transaction commits, with nothing to fail in between.
    pub is_last: bool,
}

impl Invocation {
    pub fn bindings(&self) -> Bindings<'_> {
        Bindings { parameters: &self.parameters, outer: &[], context: &self.context }
    }
}

/// A statement that is bound and lowered once, and again only when its names may mean something else.
pub struct Prepared {
    parsed: Arc<Parsed>,
    parameters: Vec<Type>,
    fields: Option<Arc<[Field]>>,
    is_query: bool,
    /// `None` for `PREPARE` and `EXECUTE`, which the session carries out.
    plan: Option<Mutex<Arc<Plan>>>,
}

impl Prepared {
    /// `named` are the columns of a statement that gives those of a cursor or of another statement.
    pub(crate) fn new(
        parsed: Arc<Parsed>,
        plan: Option<Arc<Plan>>,
        named: Option<Arc<[Field]>>,
    ) -> Self {
        let gives_rows = |plan: &&Arc<Plan>| {
            !matches!(plan.statement, Statement::CopyTo { .. } | Statement::Declare { .. })
        };
        Self {
            parsed,
            parameters: plan.as_ref().map(|plan| plan.parameters.clone()).unwrap_or_default(),
            fields: named.or_else(|| plan.as_ref().filter(gives_rows)?.fields.clone()),
            is_query: plan
                .as_ref()
                .is_some_and(|plan| matches!(plan.statement, Statement::Query(_))),
            plan: plan.map(Mutex::new),
        }
    }

    pub fn parameters(&self) -> &[Type] {
        &self.parameters
    }

    /// The columns of the result, if it is one of rows.
    pub fn fields(&self) -> Option<&Arc<[Field]>> {
        self.fields.as_ref()
    }

    pub(crate) fn parsed(&self) -> &Parsed {
        &self.parsed
    }

    pub(crate) fn is_query(&self) -> bool {
        self.is_query
    }

    pub(crate) fn plan(&self, catalog: &Catalog, context: &Context) -> Result<Arc<Plan>> {
        let mut plan =
            self.plan.as_ref().ok_or_else(|| Error::internal("the statement has no plan"))?.lock();
        if !plan.holds_for(catalog, context) {
            // The client goes on sending the types that it was told, and expects the same back.
            let declared: Vec<_> = self.parameters.iter().copied().map(Some).collect();
            let fresh = Plan::new(&self.parsed, catalog, Some(&declared), context)?;
            if self.fields.is_some() && fresh.fields != self.fields {
                return Err(changed_result());
            }
            *plan = Arc::new(fresh);
        }
        Ok(plan.clone())
    }
}

pub(crate) fn changed_result() -> Error {
    Error::new(SqlState::FEATURE_NOT_SUPPORTED, "cached plan must not change result type")
}
