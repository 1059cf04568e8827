//! A table as DataFusion sees it: filters, columns and a limit become one read of the shared scan.

use std::fmt;
use std::sync::Arc;

use arrow_schema::SchemaRef;
use async_trait::async_trait;
use crescando_frontend::{Scalar, Scan, contains, to_stored};
use crescando_storage::{self as storage, ColumnId, Error, Output, Read, Result, UnaryOp};

use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::error::to_datafusion;
use super::execution::Execution;
use super::formula::{recover, recover_conjuncts};
use super::source::{SourceExec, leaf, projected};
use super::subquery;
use super::translate::Translator;
use crate::lock::{Recheck, among};

pub struct ScanProvider {
    pub scan: Scan,
    execution: Arc<Execution>,
    schema: SchemaRef,
    /// What storage calls each field of the schema.
    stored: Vec<ColumnId>,
    recheck: Option<Recheck>,
}

impl Translator<'_> {
    pub fn scan(&self, scan: &Scan) -> Result<LogicalPlan> {
        let execution = self.scope.execution.clone();
        let (ids, stored): (Vec<_>, _) = scan.used(execution.columns()).unzip();
        let recheck = self.scope.rechecks.iter().find(|(first, _)| *first == scan.first);
        leaf(Arc::new(ScanProvider {
            scan: scan.clone(),
            execution,
            schema: self.schema(ids),
            stored,
            recheck: recheck.map(|(_, recheck)| recheck.clone()),
        }))
    }
}

impl ScanProvider {
    pub fn read(
        &self,
        projection: Option<&[usize]>,
        mut conjuncts: Vec<Scalar>,
        limit: Option<usize>,
    ) -> Result<Read> {
        let filter =
            if conjuncts.len() > 1 { Some(storage::Expr::And(conjuncts)) } else { conjuncts.pop() };
        let stored = |filter| {
            to_stored(&filter, &self.scan)
                .ok_or_else(|| Error::internal("the scan was given a filter that it refused"))
        };
        Ok(Read {
            table: self.scan.table.id,
            filter: filter.map(stored).transpose()?,
            ring: None,
            output: Output::Rows(
                projected(&self.schema, projection)
                    .into_iter()
                    .map(|index| self.stored[index])
                    .collect(),
            ),
            order: Vec::new(),
            limit: limit.map(|rows| rows as u64),
        })
    }
}

/// Whether some row could make the filter raise an error.
fn may_fail(filter: &Scalar) -> bool {
    contains(filter, &|part| match part {
        storage::Expr::Unary(op, _) => *op == UnaryOp::Negate,
        storage::Expr::Like { pattern, .. } => !matches!(**pattern, storage::Expr::Literal(_)),
        storage::Expr::Binary(..) | storage::Expr::Cast { .. } | storage::Expr::Extension(..) => {
            true
        }
        _ => false,
    })
}

impl fmt::Debug for ScanProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.scan.table.name)
    }
}

#[async_trait]
impl TableProvider for ScanProvider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// If any filter stays behind, so do those that may fail, since it may be what guards them.
    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        let filters = filters
            .iter()
            .map(|filter| recover(filter))
            .collect::<Result<Vec<_>>>()
            .map_err(to_datafusion)?;
        let storable = |filter: &Scalar| to_stored(filter, &self.scan).is_some();
        let all = filters.iter().all(storable);
        let verdict = |filter| match all || !may_fail(filter) && storable(filter) {
            true => TableProviderFilterPushDown::Exact,
            false if subquery::is_lookup(filter) => TableProviderFilterPushDown::Inexact,
            false => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(verdict).collect())
    }

    /// Reads at once, because the number of rows found decides which side of a join is hashed.
    /// That costs little memory, as storage builds each batch only when it is taken.
    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&[usize]>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let schema = Arc::new(self.schema.project(&projected(&self.schema, projection))?);
        let answered = |filter| {
            if subquery::is_lookup(&filter) {
                subquery::answered(&self.execution, filter)
            } else {
                Some(filter)
            }
        };
        let conjuncts = recover_conjuncts(filters)
            .map_err(to_datafusion)?
            .into_iter()
            .filter_map(answered)
            .collect();
        let mut read = self.read(projection, conjuncts, limit).map_err(to_datafusion)?;
        let snapshot = match &self.recheck {
            None => self.execution.invocation.snapshot.clone(),
            Some(Recheck { ids, snapshot }) => {
                read.filter = Some(among(ids, read.filter));
                snapshot.clone()
            }
        };
        let found = snapshot.read(read.clone()).await.map_err(to_datafusion)?;
        let rows = found.rows();
        let unread = Mutex::new(Some(found));
        let open = move || {
            let (unread, snapshot, read) = (unread.lock().take(), snapshot.clone(), read.clone());
            let batches = async move {
                match unread {
                    Some(batches) => Ok(batches),
                    None => snapshot.read(read).await,
                }
            };
            stream::once(batches)
                .map_ok(|batches| stream::iter(batches.map(Ok)))
                .try_flatten()
                .boxed()
        };
        Ok(SourceExec::plan(schema, Some(rows), Arc::new(open)))
    }
}
