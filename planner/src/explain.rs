//! `EXPLAIN`: which path a statement takes, and what is left to the scan.
//!
//! There are no cost estimates to show. `ANALYZE` reports on the statement as a whole. `VERBOSE`
//! adds where each table's rows lie, and how many of the replica groups a step can reach.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::time::Instant;

use crescando_frontend::{Conflict, ExplainOptions, Operation, RowLock, Write};
use crescando_storage::{
    Aggregate, Change, Check, ColumnId, Error, Expr, LockStrength, Output, Placement, ROW_ID,
    ROW_VERSION, Ranges, Read, Result, Rule,
};
use crescando_table::{Isolation, Table, WhenLocked};

use crate::Planner;
use crate::path::Path;
use crate::prepared::Invocation;

/// One step of a plan.
pub(crate) struct Node {
    title: String,
    details: Vec<String>,
    /// The details that only `VERBOSE` shows.
    asides: Vec<String>,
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
        Path::General => {
            let query = planner.executor.start(invocation.clone()).explain().await?;
            let statement = match invocation.plan.write() {
                Some(write) => Node::write(write).over(vec![query]),
                None => query,
            };
            Node::new("General (DataFusion)").over(vec![statement])
        }
    };
    let mut lines = Vec::new();
    root.render(0, options.verbose, &mut lines);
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
    let unknown = || Error::internal("an operation is unknown to EXPLAIN");
    let Some(table) = invocation.plan.direct.as_ref().and_then(|direct| direct.table()) else {
        return Ok(Node::new("Result"));
    };
    let write = || invocation.plan.write().map(Node::write).ok_or_else(unknown);
    let modify = |filter: &Option<Expr>| {
        // Above `READ COMMITTED`, a write finds its rows by a read.
        let index = match invocation.statement.isolation() {
            Isolation::ReadCommitted => invocation.snapshot.index_for_write(table, filter.clone()),
            _ => invocation.snapshot.index_for(table, filter.clone()),
        }?;
        Ok::<_, Error>(
            write()?
                .with("Index", index)
                .filtered(table, filter)
                .reaching(table, filter, invocation),
        )
    };
    Ok(match operation {
        Operation::Read { read, .. } => Node::scan(table, read, invocation)?,
        Operation::Lock { read, lock, .. } => {
            let unlimited = Read { limit: None, ..read.clone() };
            Node::new(lock_title([(&**table, *lock)], None, read.limit))
                .over(vec![Node::scan(table, &unlimited, invocation)?])
        }
        Operation::Insert { rows, .. } => write()?.with("Rows", [rows.len()]),
        Operation::Write(Change::Update { filter, assignments, checks, .. }) => {
            let assignment = |(column, value): &(_, Expr)| {
                format!("{} = {}", column_name(table, *column), sql(table, value))
            };
            let check = |Check { rule, .. }: &Check| match rule {
                Rule::NotNull { column, .. } => format!("{column} NOT NULL"),
                Rule::Constraint { name, .. } => name.clone(),
            };
            modify(filter)?
                .with("Set", assignments.iter().map(assignment))
                .with("Checks", checks.iter().map(check))
        }
        Operation::Write(Change::Delete { filter, .. }) => modify(filter)?,
        Operation::Write(_) | Operation::Rows(_) => return Err(unknown()),
    })
}

impl Node {
    pub fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), details: Vec::new(), asides: Vec::new(), inputs: Vec::new() }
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

    /// All of a read is done by the shared scan, or else through an index.
    pub fn scan(table: &Table, read: &Read, invocation: &Invocation) -> Result<Self> {
        let name = |&column: &ColumnId| column_name(table, column).to_owned();
        let title = match invocation.snapshot.index_for(table, read.filter.clone())? {
            Some(index) => format!("Index Scan using {index} on {}", table.name),
            None => format!("Clock Scan on {}", table.name),
        };
        let node = Self::new(title).filtered(table, &read.filter).placed(table).reaching(
            table,
            &read.filter,
            invocation,
        );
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
        Ok(node.with("Order", order).with("Limit", read.limit))
    }

    fn write(Write { kind, table, conflict, .. }: &Write) -> Self {
        let node = Self::new(format!("{kind:?} on {}", table.name)).placed(table);
        let Some(conflict) = conflict else { return node };
        let Conflict { arbiters, first, assignments, condition, .. } = &**conflict;
        let name = |id: ColumnId| match (id - first).checked_sub(table.columns.len()) {
            None => format!("{}.{}", table.name, column_name(table, id - first)),
            Some(index) => format!("excluded.{}", column_name(table, index)),
        };
        let assignments = assignments.iter().map(|(column, value)| {
            format!("{} = {}", column_name(table, *column), value.sql(name))
        });
        node.with("Conflict Resolution", [if conflict.updates() { "UPDATE" } else { "NOTHING" }])
            .with("Conflict Arbiter Indexes", arbiters.iter().map(|&at| &table.indexes[at].name))
            .with("Conflict Set", assignments)
            .with("Conflict Filter", condition.iter().map(|condition| condition.sql(name)))
    }

    fn filtered(self, table: &Table, filter: &Option<Expr>) -> Self {
        self.with("Filter", filter.iter().map(|filter| sql(table, filter)))
    }

    fn placed(mut self, table: &Table) -> Self {
        let columns = table.placement.columns().iter().map(|column| column_name(table, *column));
        let key = columns.collect::<Vec<_>>().join(", ");
        self.asides.push(match table.placement {
            Placement::Random => "Placement: random".into(),
            Placement::Hash(_) => format!("Placement: hash ({key})"),
            Placement::Range(_) => format!("Placement: range ({key})"),
        });
        self
    }

    /// Says nothing while one group holds the whole ring.
    fn reaching(mut self, table: &Table, filter: &Option<Expr>, invocation: &Invocation) -> Self {
        let database = invocation.statement.database();
        if database.is_partitioned() {
            let keyspace = database.keyspace();
            let groups = |ranges: Ranges| {
                let touched = keyspace.iter().filter(|range| ranges.overlaps(&range.places));
                touched
                    .map(|range| (&range.holders, &range.incoming))
                    .collect::<BTreeSet<_>>()
                    .len()
            };
            let reached = groups(table.schema().reach(filter.as_ref()));
            let all = groups(table.placement.half());
            self.asides.push(format!("Replica Groups: {reached} of {all}"));
        }
        self
    }

    /// Indents as PostgreSQL does.
    fn render(mut self, depth: usize, is_verbose: bool, lines: &mut Vec<String>) {
        if is_verbose {
            self.details.append(&mut self.asides);
        }
        let arrow = if depth == 0 { "" } else { "->  " };
        lines.push(format!("{arrow:>width$}{}", self.title, width = 6 * depth));
        lines.extend(
            self.details
                .iter()
                .map(|detail| format!("{:width$}{detail}", "", width = 6 * depth + 2)),
        );
        self.inputs.into_iter().for_each(|input| input.render(depth + 1, is_verbose, lines));
    }
}

/// Names the step that locks rows, until it has as many as the offset and the limit need.
pub(crate) fn lock_title<'a>(
    locks: impl IntoIterator<Item = (&'a Table, RowLock)>,
    offset: Option<u64>,
    limit: Option<u64>,
) -> String {
    let mut title = String::from("Lock Rows");
    for (table, RowLock { strength, when_locked }) in locks {
        let strength = if strength == LockStrength::Update { "UPDATE" } else { "SHARE" };
        let policy = match when_locked {
            WhenLocked::Wait => "",
            WhenLocked::Fail => " NOWAIT",
            WhenLocked::Skip => " SKIP LOCKED",
        };
        title += &format!(" FOR {strength} OF {}{policy}", table.name);
    }
    title.extend(limit.map(|rows| format!(" LIMIT {rows}")));
    title.extend(offset.map(|rows| format!(" OFFSET {rows}")));
    title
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
