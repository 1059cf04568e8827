//! Shows an optimized plan in the statement's own terms.

use std::collections::HashMap;
use std::sync::Arc;

use crescando_frontend::{Extension, Query, Relation, Scalar, Subquery};
use crescando_storage::{self as storage, ColumnId, Error, Result};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{
    Expr, FetchType, Join, JoinType, LogicalPlan, SkipType, TableScan, WindowFunctionDefinition,
};

use super::error::from_datafusion;
use super::execution::Scope;
use super::formula::{id, recover, recover_conjuncts};
use super::generate::functions_title;
use super::lateral::LateralJoin;
use super::scan::ScanProvider;
use super::source::SourceProvider;
use super::translate::Translator;
use super::{aggregate, subquery, walk, window};
use crate::explain::{Node, column_name, sort_key};

/// A computed column is called by its expression, cut to this many characters.
const MAX_LABEL_CHARS: usize = 120;

pub fn tree(scope: &Scope, query: &Query) -> Result<Node> {
    let plan = Translator::new(scope).plan(query)?;
    let mut explainer =
        Explainer { scope, labels: HashMap::new(), subqueries: Vec::new(), qualifies: false };
    explainer.node(&plan)
}

struct Explainer<'a> {
    scope: &'a Scope,
    labels: HashMap<ColumnId, String>,
    /// Those met in the expressions of the node at hand.
    subqueries: Vec<Arc<Subquery>>,
    /// Whether columns are shown with their tables, as they are beneath a join.
    qualifies: bool,
}

impl Explainer<'_> {
    fn node(&mut self, plan: &LogicalPlan) -> Result<Node> {
        self.qualifies |= matches!(plan, LogicalPlan::Join(_));
        // The first branch of a union names its columns, so it comes last.
        let mut inputs = plan
            .inputs()
            .into_iter()
            .rev()
            .map(|input| self.node(input))
            .collect::<Result<Vec<_>>>()?;
        inputs.reverse();
        let node = match plan {
            LogicalPlan::TableScan(scan) => return self.leaf(scan),
            LogicalPlan::EmptyRelation(empty) => {
                Node::new(if empty.produce_one_row { "Result" } else { "No Rows" })
            }
            LogicalPlan::Union(_) => Node::new("Append"),
            LogicalPlan::Filter(filter) => {
                Node::new("Filter").with("Condition", [self.condition(&filter.predicate)?])
            }
            LogicalPlan::Join(join) => self.join(join)?,
            LogicalPlan::Extension(extension) => {
                self.lateral(extension.node.as_any().downcast_ref().ok_or_else(unknown)?)?
            }
            LogicalPlan::Projection(projection) => {
                let mut computed = Vec::new();
                for (expr, field) in projection.expr.iter().zip(projection.schema.fields()) {
                    let scalar = recover(expr)?;
                    let text = self.text(&scalar);
                    computed.extend(
                        (!matches!(scalar, storage::Expr::Column(_))).then(|| text.clone()),
                    );
                    self.label(field.name(), &text)?;
                }
                if computed.is_empty() {
                    return Ok(inputs.remove(0));
                }
                Node::new("Compute").with("Columns", computed)
            }
            LogicalPlan::Aggregate(aggregate) => {
                let keys = self.definitions(&aggregate.group_expr)?;
                let mut calls = self.definitions(&aggregate.aggr_expr)?;
                calls.retain(|call| !keys.contains(call));
                Node::new("Aggregate").with("Group Key", keys).with("Aggregates", calls)
            }
            LogicalPlan::Window(window) => {
                Node::new("Window").with("Functions", self.definitions(&window.window_expr)?)
            }
            LogicalPlan::Sort(sort) => {
                let mut keys = Vec::new();
                for key in &sort.expr {
                    keys.push(sort_key(
                        &self.text(&recover(&key.expr)?),
                        !key.asc,
                        key.nulls_first,
                    ));
                }
                Node::new("Sort").with("Order", keys).with("Limit", sort.fetch)
            }
            LogicalPlan::Limit(limit) => {
                let counts = (
                    limit.get_skip_type().map_err(from_datafusion)?,
                    limit.get_fetch_type().map_err(from_datafusion)?,
                );
                let (SkipType::Literal(skip), FetchType::Literal(fetch)) = counts else {
                    return Err(unknown());
                };
                Node::new("Limit").with("Offset", (skip > 0).then_some(skip)).with("Limit", fetch)
            }
            _ => return Err(unknown()),
        };
        for subquery in std::mem::take(&mut self.subqueries) {
            inputs.push(self.subplan(&subquery)?);
        }
        Ok(node.over(inputs))
    }

    fn leaf(&mut self, leaf: &TableScan) -> Result<Node> {
        let provider = source_as_provider(&leaf.source).map_err(from_datafusion)?;
        let schema = provider.schema();
        if let Some(table) = provider.downcast_ref::<ScanProvider>() {
            let definition = &table.scan.table;
            for field in schema.fields() {
                let name = column_name(
                    definition,
                    table.scan.stored(id(field.name())?).ok_or_else(unknown)?,
                );
                self.label(
                    field.name(),
                    &if self.qualifies {
                        format!("{}.{name}", definition.name)
                    } else {
                        name.into()
                    },
                )?;
            }
            let (lookups, conjuncts) = recover_conjuncts(&leaf.filters)?
                .into_iter()
                .partition::<Vec<_>, _>(subquery::is_lookup);
            let read = table.read(leaf.projection.as_deref(), conjuncts, leaf.fetch)?;
            let lookups = lookups.iter().map(|lookup| self.sql(lookup));
            let node = Node::scan(definition, &read, &self.scope.execution.invocation)?;
            return Ok(node.with("Filter from SubPlan", lookups));
        }
        let source = &provider.downcast_ref::<SourceProvider>().ok_or_else(unknown)?.source;
        let inputs = source.inputs.iter().map(|input| self.node(input)).collect::<Result<_>>()?;
        for (number, field) in (1..).zip(schema.fields()) {
            self.label(field.name(), &format!("column{number}"))?;
        }
        Ok(Node::new(&source.title).over(inputs))
    }

    fn join(&mut self, join: &Join) -> Result<Node> {
        let kind = match join.join_type {
            JoinType::Inner => "",
            JoinType::Left => " Left",
            JoinType::Right => " Right",
            JoinType::Full => " Full",
            JoinType::LeftSemi => " Semi",
            JoinType::LeftAnti => " Anti",
            _ => return Err(unknown()),
        };
        let mut keys = Vec::new();
        for (left, right) in &join.on {
            keys.push(format!("{} = {}", self.text(&recover(left)?), self.text(&recover(right)?)));
        }
        let condition = join.filter.as_ref().map(|filter| self.condition(filter)).transpose()?;
        let method = if keys.is_empty() { "Nested Loop" } else { "Hash" };
        Ok(Node::new(format!("{method}{kind} Join"))
            .with("Keys", keys)
            .with("Condition", condition))
    }

    fn lateral(&mut self, join: &LateralJoin) -> Result<Node> {
        for (number, field) in (1..).zip(join.right.schema.fields()) {
            self.label(field.name(), &format!("column{number}"))?;
        }
        let right = match &join.right.lateral.query.relation {
            Relation::Functions { calls, .. } => functions_title(calls),
            _ => "a subquery".into(),
        };
        let kind = if join.right.is_outer { " Left" } else { "" };
        Ok(Node::new(format!("Lateral{kind} Join")).with("For Each Row", [right]))
    }

    fn subplan(&mut self, subquery: &Subquery) -> Result<Node> {
        if subquery.outer.is_empty() {
            return Ok(Node::new("SubPlan, run once")
                .over(vec![self.node(&subquery::job(subquery).plan(self.scope)?)?]));
        }
        Ok(Node::new("SubPlan, run for each distinct value of its arguments"))
    }

    /// Describes the keys or the calls that define new columns, and labels those.
    fn definitions(&mut self, exprs: &[Expr]) -> Result<Vec<String>> {
        let mut texts = Vec::new();
        for expr in exprs {
            let Expr::Alias(alias) = expr else { return Err(unknown()) };
            let text = match &*alias.expr {
                Expr::AggregateFunction(call) => {
                    match (aggregate::describe(&call.func), &call.params.args[..]) {
                        (_, [Expr::Literal(..)]) => "count(*)".into(),
                        (Some((name, count)), arguments) => {
                            format!("{name}({})", self.list(&arguments[..count])?)
                        }
                        (None, key) => self.list(key)?,
                    }
                }
                Expr::WindowFunction(call)
                    if let WindowFunctionDefinition::WindowUDF(function) = &call.fun =>
                {
                    let (name, arguments) = window::describe(function).ok_or_else(unknown)?;
                    format!("{name}({})", self.list(&call.params.args[arguments])?)
                }
                key => self.text(&recover(key)?),
            };
            self.label(&alias.name, &text)?;
            texts.push(text);
        }
        Ok(texts)
    }

    fn list(&mut self, exprs: &[Expr]) -> Result<String> {
        Ok(exprs
            .iter()
            .map(|expr| Ok(self.text(&recover(expr)?)))
            .collect::<Result<Vec<_>>>()?
            .join(", "))
    }

    fn condition(&mut self, filter: &Expr) -> Result<String> {
        let mut conjuncts = recover_conjuncts([filter])?;
        Ok(self.text(&if conjuncts.len() == 1 {
            conjuncts.remove(0)
        } else {
            storage::Expr::And(conjuncts)
        }))
    }

    fn text(&mut self, scalar: &Scalar) -> String {
        walk::visit(scalar, &mut |part| {
            if let storage::Expr::Extension(Extension::Subquery(subquery), _) = part {
                self.subqueries.push(subquery.clone());
            }
        });
        self.sql(scalar)
    }

    fn sql(&self, scalar: &Scalar) -> String {
        scalar.sql(|id| self.labels.get(&id).cloned().unwrap_or_else(|| "?column?".into()))
    }

    fn label(&mut self, column: &str, text: &str) -> Result<()> {
        let cut =
            text.char_indices().nth(MAX_LABEL_CHARS).map(|(end, _)| format!("{}...", &text[..end]));
        self.labels.insert(id(column)?, cut.unwrap_or_else(|| text.into()));
        Ok(())
    }
}

fn unknown() -> Error {
    Error::internal("a plan has a part that EXPLAIN does not know")
}
