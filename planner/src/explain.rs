//! `EXPLAIN`: which path a statement takes, and what is left to the scan.
//!
//! There are no cost estimates to show. `ANALYZE` reports on the statement as a whole.

use std::fmt::Display;
use std::time::Instant;

use crescando_frontend::{ExplainOptions, Operation, WriteKind};
use crescando_storage::{
    Aggregate, Change, ColumnId, Error, Expr, Output, ROW_ID, ROW_VERSION, Read, Result,
};
use crescando_table::Table;

use crate::Planner;
use crate::prepared::Invocation;
use crate::session::Path;

/// One step of a plan.
pub(crate) struct Node {
    title: String,
    details: Vec<String>,
    inputs: Vec<Node>,
}

pub(crate) async fn lines(
    planner: &Planner,
    invocation: &Invocation,
    path: Path,
    options: ExplainOptions,
) -> Result<Vec<String>> {
    let root = match &path {
        Path::Direct(operation) => Node::new("Direct").over(vec![direct(invocation, operation)?]),
        Path::General { .. } => {
            let query = planner.executor.explain(invocation.clone()).await?;
            let statement = match invocation.plan.write() {
                Some(write) => Node::write(write.kind, &write.table).over(vec![query]),
                None => query,
            };
            Node::new("General (DataFusion)").over(vec![statement])
        }
    };
    let mut lines = Vec::new();
    root.render(0, &mut lines);
    if options.analyze {
        let started = Instant::now();
        let mut outcome = path.run(planner, invocation).await?;
        let mut rows = 0;
        while let Some(batch) = outcome.rows.next().await? {
            rows += batch.num_rows() as u64;
            tokio::task::coop::consume_budget().await;
        }
        lines.push(format!("Rows: {}", outcome.written.unwrap_or(rows)));
        if options.summary {
            lines.push(format!("Execution Time: {:.3} ms", started.elapsed().as_secs_f64() * 1e3));
        }
    }
    Ok(lines)
}

fn direct(invocation: &Invocation, operation: &Operation) -> Result<Node> {
    let table = invocation.plan.direct.as_ref().and_then(|direct| direct.table());
    Ok(match (operation, table) {
        (Operation::Rows(_), _) => Node::new("Result"),
        (Operation::Read { read, .. }, Some(table)) => Node::scan(table, read),
        (Operation::Insert { rows, .. }, Some(table)) => {
            Node::write(WriteKind::Insert, table).with("Rows", [rows.len()])
        }
        (Operation::Write(Change::Update { filter, assignments, .. }), Some(table)) => {
            let assignment = |(column, value): &(_, Expr)| {
                format!("{} = {}", column_name(table, *column), sql(table, value))
            };
            Node::write(WriteKind::Update, table)
                .filtered(table, filter)
                .with("Set", assignments.iter().map(assignment))
        }
        (Operation::Write(Change::Delete { filter, .. }), Some(table)) => {
            Node::write(WriteKind::Delete, table).filtered(table, filter)
        }
        _ => return Err(Error::internal("an operation is unknown to EXPLAIN")),
    })
}

impl Node {
    pub fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), details: Vec::new(), inputs: Vec::new() }
    }

    /// Adds a line that lists the items, if there are any.
    pub fn with(mut self, label: &str, items: impl IntoIterator<Item: Display>) -> Self {
        let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
        if !items.is_empty() {
            self.details.push(format!("{label}: {}", items.join(", ")));
        }
        self
    }

    pub fn over(self, inputs: Vec<Self>) -> Self {
        Self { inputs, ..self }
    }

    /// All of a read is done by the shared scan.
    pub fn scan(table: &Table, read: &Read) -> Self {
        let name = |&column: &ColumnId| column_name(table, column).to_owned();
        let node = Self::new(format!("Clock Scan on {}", table.name)).filtered(table, &read.filter);
        let (node, results) = match &read.output {
            Output::Rows(columns) => (node.with("Columns", columns.iter().map(name)), None),
            Output::Groups { keys, aggregates } => {
                let call = |Aggregate { function, column }: &Aggregate| {
                    format!("{}({})", function.name(), column.as_ref().map_or("*".into(), name))
                };
                let results: Vec<_> =
                    keys.iter().map(name).chain(aggregates.iter().map(call)).collect();
                let (keys, aggregates) = results.split_at(keys.len());
                (node.with("Group Key", keys).with("Aggregates", aggregates), Some(results))
            }
        };
        let order = read.order.iter().map(|key| {
            let column = results
                .as_ref()
                .map_or_else(|| name(&key.column), |results| results[key.column].clone());
            sort_key(&column, key.descending, key.nulls_first)
        });
        node.with("Order", order).with("Limit", read.limit)
    }

    fn write(kind: WriteKind, table: &Table) -> Self {
        Self::new(format!("{kind:?} on {}", table.name))
    }

    fn filtered(self, table: &Table, filter: &Option<Expr>) -> Self {
        self.with("Filter", filter.iter().map(|filter| sql(table, filter)))
    }

    /// Indents as PostgreSQL does.
    fn render(self, depth: usize, lines: &mut Vec<String>) {
        let arrow = if depth == 0 { "" } else { "->  " };
        lines.push(format!("{arrow:>width$}{}", self.title, width = 6 * depth));
        lines.extend(
            self.details
                .iter()
                .map(|detail| format!("{:width$}{detail}", "", width = 6 * depth + 2)),
        );
        self.inputs.into_iter().for_each(|input| input.render(depth + 1, lines));
    }
}

pub(crate) fn column_name(table: &Table, column: ColumnId) -> &str {
    match column {
        ROW_ID => "<row id>",
        ROW_VERSION => "<row version>",
        _ => &table.columns[column].name,
    }
}

pub(crate) fn sort_key(column: &str, descending: bool, nulls_first: bool) -> String {
    let direction = match (descending, nulls_first) {
        (false, false) => "",
        (false, true) => " NULLS FIRST",
        (true, true) => " DESC",
        (true, false) => " DESC NULLS LAST",
    };
    format!("{column}{direction}")
}

fn sql(table: &Table, expr: &Expr) -> String {
    expr.sql(|column| column_name(table, column).to_owned())
}
