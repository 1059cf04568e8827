//! A statement bound for one version of the catalog, and one that outlives such versions.

use std::sync::Arc;

use crescando_frontend::functions::Context;
use crescando_frontend::{
    Bindings, Bound, Columns, Direct, Field, Parsed, Query, Statement, Write, WriteKind, bind,
    lower,
};
use crescando_storage::{Error, Result, SqlState, Type, Value, Zone};
use crescando_table::{Catalog, Snapshot};
use parking_lot::Mutex;

use crate::{Command, settings};

pub(crate) struct Plan {
    pub catalog_version: u64,
    pub statement: Statement,
    pub columns: Columns,
    pub parameters: Vec<Type>,
    /// Those of the rows that the statement gives, also by way of `COPY`.
    pub fields: Option<Arc<[Field]>>,
    pub notices: Vec<Error>,
    /// The lowered form of [`Self::core`], if it has one.
    pub direct: Option<Direct>,
}

impl Plan {
    /// `declared` is `None` if the statement can have no parameters.
    pub fn new(
        parsed: &Parsed,
        catalog: &Catalog,
        declared: Option<&[Option<Type>]>,
        zone: &Zone,
    ) -> Result<Self> {
        let Bound { statement, columns, parameters, fields, notices } =
            bind(parsed, catalog, declared, zone)?;
        let text = |name: &str| Field { name: name.into(), ty: Type::Text };
        let fields = match &statement {
            Statement::Explain { .. } => Some([text("QUERY PLAN")].into()),
            Statement::Show { name } => Some([text(settings::proper_name(name)?)].into()),
            Statement::ShowAll => Some(["name", "setting", "description"].map(text).into()),
            _ => fields.map(Arc::from),
        };
        let catalog_version = catalog.version();
        let mut plan =
            Self { catalog_version, statement, columns, parameters, fields, notices, direct: None };
        if plan.query().is_some() {
            plan.direct = lower(plan.core(), &plan.columns);
        }
        Ok(plan)
    }

    /// The statement, without any `EXPLAIN` or `COPY` around it.
    pub fn core(&self) -> &Statement {
        match &self.statement {
            Statement::Explain { statement: inner, .. }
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

/// All that one run of a plan reads.
#[derive(Clone)]
pub(crate) struct Invocation {
    pub plan: Arc<Plan>,
    pub snapshot: Snapshot,
    pub parameters: Vec<Value>,
    pub context: Arc<Context>,
}

impl Invocation {
    pub fn bindings(&self) -> Bindings<'_> {
        Bindings { parameters: &self.parameters, outer: &[], context: &self.context }
    }
}

/// A statement that is bound and lowered once, and again only when the catalog has changed.
pub struct Prepared {
    parsed: Parsed,
    parameters: Vec<Type>,
    fields: Option<Arc<[Field]>>,
    plan: Mutex<Arc<Plan>>,
}

impl Prepared {
    pub(crate) fn new(parsed: Parsed, plan: Plan) -> Self {
        let is_copy = matches!(plan.statement, Statement::CopyTo { .. });
        let (parameters, fields) =
            (plan.parameters.clone(), plan.fields.clone().filter(|_| !is_copy));
        Self { parsed, parameters, fields, plan: Mutex::new(Arc::new(plan)) }
    }

    pub fn parameters(&self) -> &[Type] {
        &self.parameters
    }

    /// The columns of the result, if it is one of rows.
    pub fn fields(&self) -> Option<&Arc<[Field]>> {
        self.fields.as_ref()
    }

    /// Whether giving up on the statement at any moment leaves everything as it was.
    pub fn is_read_only(&self) -> bool {
        self.parsed.is_read_only()
    }

    pub(crate) fn plan(&self, catalog: &Catalog, zone: &Zone) -> Result<Arc<Plan>> {
        let mut plan = self.plan.lock();
        if plan.catalog_version != catalog.version() {
            // The client goes on sending the types that it was told, and expects the same back.
            let declared: Vec<_> = self.parameters.iter().copied().map(Some).collect();
            let fresh = Plan::new(&self.parsed, catalog, Some(&declared), zone)?;
            if self.fields.is_some() && fresh.fields != self.fields {
                return Err(Error::new(
                    SqlState::FEATURE_NOT_SUPPORTED,
                    "cached plan must not change result type",
                ));
            }
            *plan = Arc::new(fresh);
        }
        Ok(plan.clone())
    }
}
