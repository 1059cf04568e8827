//! Turns a bound query into a logical plan, node by node.
//!
//! A plan is made for one run: parameters, outer columns, limits and frame offsets are values in it.

use std::collections::HashMap;
use std::sync::Arc;

use crescando_frontend::{Query, Relation, RowCountClause, Scalar, row_count};
use crescando_storage::{self as storage, ColumnId, Result, SortKey, Type};
use datafusion::logical_expr::{
    Expr, Limit, LogicalPlan, LogicalPlanBuilder, Projection, Sort, lit,
};

use super::cte::WorkTable;
use super::error::from_datafusion;
use super::execution::Scope;
use super::formula::{column, name};
use super::join_order::is_inner_join;
use super::{key, walk};

/// The id of the first column that a translation adds for its own needs, beyond any of the binder's.
const FIRST_ADDED_COLUMN: ColumnId = 1 << 30;

/// A filter that moves below a computed column takes in its expression. Nested subqueries could so
/// double a filter at each level, were it not stopped before it grows by this many nodes.
const MAX_INLINED_NODES: usize = 1000;

/// More rows than any query gives, and few enough that sums of limits and offsets cannot overflow.
const MAX_ROW_COUNT: u64 = 1 << 53;

pub struct Translator<'a> {
    pub scope: &'a Scope,
    /// The types of the added columns.
    added: Vec<Type>,
    /// The size of each computed column's expression, with the computed columns in it written out.
    inlined_nodes: HashMap<ColumnId, usize>,
    /// Those of the recursive queries whose step is being translated.
    pub work_tables: Vec<(usize, WorkTable)>,
    /// The plans that stand for some relations, by their addresses.
    pub stand_ins: HashMap<usize, LogicalPlan>,
    /// The binder limits the depth of its tree, but these each make the plan one level deeper.
    pub window_sorts: usize,
    pub semi_joins: usize,
}

impl<'a> Translator<'a> {
    pub fn new(scope: &'a Scope) -> Self {
        Self {
            scope,
            added: Vec::new(),
            inlined_nodes: HashMap::new(),
            work_tables: Vec::new(),
            stand_ins: HashMap::new(),
            window_sorts: 0,
            semi_joins: 0,
        }
    }

    /// An optimized plan with exactly the query's columns.
    pub fn plan(&mut self, query: &Query) -> Result<LogicalPlan> {
        let plan = self.output(query)?;
        self.optimize(plan)
    }

    /// As [`Self::plan`], but not yet optimized.
    pub fn output(&mut self, query: &Query) -> Result<LogicalPlan> {
        let input = self.relation(&query.relation)?;
        self.only(input, &query.columns)
    }

    /// Just these columns, of which some may be the same.
    pub fn only(&mut self, input: LogicalPlan, columns: &[ColumnId]) -> Result<LogicalPlan> {
        let copy = |&id: &ColumnId| column(id).alias(name(self.add_column(self.ty(id))));
        project(input, columns.iter().map(copy).collect())
    }

    /// The query's columns, under the ids in `names`.
    pub fn query_as(&mut self, query: &Query, names: &[ColumnId]) -> Result<LogicalPlan> {
        let input = self.relation(&query.relation)?;
        for (from, to) in query.columns.iter().zip(names) {
            if let Some(&nodes) = self.inlined_nodes.get(from) {
                let most = self.inlined_nodes.entry(*to).or_default();
                *most = nodes.max(*most);
            }
        }
        project(
            input,
            query
                .columns
                .iter()
                .zip(names)
                .map(|(&from, &to)| column(from).alias(name(to)))
                .collect(),
        )
    }

    pub fn ty(&self, column: ColumnId) -> Type {
        match column.checked_sub(FIRST_ADDED_COLUMN) {
            Some(index) => self.added[index],
            None => self.scope.execution.columns().ty(column),
        }
    }

    pub fn add_column(&mut self, ty: Type) -> ColumnId {
        self.added.push(ty);
        FIRST_ADDED_COLUMN + self.added.len() - 1
    }

    pub fn key(&self, id: ColumnId) -> Expr {
        key::key(column(id), self.ty(id))
    }

    pub fn relation(&mut self, relation: &Relation) -> Result<LogicalPlan> {
        if let Some(plan) = self.stand_ins.remove(&std::ptr::from_ref(relation).addr()) {
            return Ok(plan);
        }
        match relation {
            Relation::Unit => LogicalPlanBuilder::empty(true).build().map_err(from_datafusion),
            Relation::Scan(scan) => self.scan(scan),
            Relation::Values { columns, rows } => self.values(columns, rows),
            Relation::Functions { calls, ordinality } => self.functions(calls, *ordinality),
            Relation::System { view, columns } => self.system(*view, columns),
            Relation::Cte { cte, columns } => self.cte(cte, columns),
            Relation::Recursive { id, initial, step, all, columns } => {
                self.recursive(*id, initial, step, *all, columns)
            }
            Relation::WorkTable { id, columns } => self.work_table(*id, columns),
            Relation::Filter { input, predicate } if is_inner_join(input) => {
                self.inner_joins(input, Some(predicate))
            }
            Relation::Join { .. } if is_inner_join(relation) => self.inner_joins(relation, None),
            Relation::Filter { input, predicate } => {
                let input = self.relation(input)?;
                self.filter(input, self.scope.fold(predicate)?)
            }
            Relation::Map { input, columns } => {
                let input = self.relation(input)?;
                self.map(input, columns)
            }
            Relation::Join { kind, left, right, condition } => {
                let (left, right) = (self.relation(left)?, self.relation(right)?);
                let condition =
                    condition.as_ref().map(|condition| self.scope.fold(condition)).transpose()?;
                self.join(*kind, left, right, condition)
            }
            Relation::Lateral { kind, left, right } => {
                let left = self.relation(left)?;
                self.lateral(*kind, left, right)
            }
            Relation::Aggregate { input, keys, aggregates } => {
                let input = self.relation(input)?;
                self.aggregate(input, keys, aggregates)
            }
            Relation::Window { input, calls } => {
                let input = self.relation(input)?;
                self.window(input, calls)
            }
            Relation::DistinctOn { input, keys, order } => {
                let input = self.relation(input)?;
                self.distinct_on(input, keys, order)
            }
            Relation::Sort { input, keys } => {
                let input = self.relation(input)?;
                Ok(self.sort(input, keys))
            }
            Relation::Limit { input, limit: fetch, offset } => {
                let skip = self.row_count(offset.as_ref(), RowCountClause::Offset)?;
                let fetch = self.row_count(fetch.as_ref(), RowCountClause::Limit)?;
                Ok(limit(self.relation(input)?, skip, fetch))
            }
            Relation::LimitWithTies { input, keys, limit, offset } => {
                let skip = self.row_count(offset.as_ref(), RowCountClause::Offset)?;
                let fetch = self.row_count(Some(limit), RowCountClause::Limit)?;
                let input = self.relation(input)?;
                self.limit_with_ties(input, keys, skip, fetch)
            }
            Relation::Lock(locking) => self.lock(locking),
            Relation::SetOperation { operator, all, left, right, columns } => {
                self.set_operation(*operator, *all, left, right, columns)
            }
        }
    }

    pub fn map(
        &mut self,
        input: LogicalPlan,
        columns: &[(ColumnId, Scalar)],
    ) -> Result<LogicalPlan> {
        let mut exprs: Vec<_> = input.schema().columns().into_iter().map(Expr::Column).collect();
        let (mut too_large, mut volatile) = (false, Vec::new());
        for (id, scalar) in columns {
            let scalar = self.scope.fold(scalar)?;
            let mut nodes = 0;
            walk::visit(&scalar, &mut |part| {
                nodes += match part {
                    storage::Expr::Column(read) => {
                        self.inlined_nodes.get(read).copied().unwrap_or(1)
                    }
                    _ => 1,
                }
            });
            too_large |= nodes > MAX_INLINED_NODES;
            self.inlined_nodes.insert(*id, if nodes > MAX_INLINED_NODES { 1 } else { nodes });
            if walk::is_volatile(&scalar) {
                volatile.push((*id, scalar));
            } else {
                exprs.push(self.formula(scalar, self.ty(*id)).alias(name(*id)));
            }
        }
        let (ids, scalars): (Vec<_>, _) = volatile.into_iter().unzip();
        let calls = self.joint_formulas(scalars, ids.iter().map(|&id| self.ty(id)).collect());
        exprs.extend(calls.into_iter().zip(ids).map(|(call, id)| call.alias(name(id))));
        let plan = project(input, exprs)?;
        Ok(if too_large { fence(plan) } else { plan })
    }

    pub fn sort(&self, input: LogicalPlan, keys: &[SortKey]) -> LogicalPlan {
        if keys.is_empty() {
            return input;
        }
        let expr = keys
            .iter()
            .map(|key| self.key(key.column).sort(!key.descending, key.nulls_first))
            .collect();
        LogicalPlan::Sort(Sort { expr, input: Arc::new(input), fetch: None })
    }

    pub fn row_count(&self, count: Option<&Scalar>, clause: RowCountClause) -> Result<Option<u64>> {
        count.map_or(Ok(None), |count| row_count(self.scope.constant(count)?, clause))
    }
}

pub fn project(input: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    Projection::try_new(exprs, Arc::new(input))
        .map(LogicalPlan::Projection)
        .map_err(from_datafusion)
}

pub fn limit(input: LogicalPlan, skip: Option<u64>, fetch: Option<u64>) -> LogicalPlan {
    let count = |rows: u64| Box::new(lit(rows.min(MAX_ROW_COUNT) as i64));
    LogicalPlan::Limit(Limit {
        skip: skip.map(count),
        fetch: fetch.map(count),
        input: Arc::new(input),
    })
}

/// Keeps the filters above from moving into `input`, as `OFFSET 0` does in PostgreSQL.
pub fn fence(input: LogicalPlan) -> LogicalPlan {
    limit(input, None, None)
}
