//! The rows of the built-in relations, and first of those in the schema `crescando`.

use crescando_frontend::SystemView;
use crescando_storage::{Result, Uniqueness, Value};

use crate::cluster;
use crate::prepared::Invocation;

/// Each has the view's columns in order.
pub(crate) async fn system_rows(
    view: SystemView,
    invocation: &Invocation,
) -> Result<Vec<Vec<Value>>> {
    let database = invocation.statement.database();
    match view {
        SystemView::Indexes => indexes(invocation).await,
        SystemView::Standard(_) => crate::catalog::rows(view, invocation).await,
        SystemView::Nodes => Ok(cluster::nodes(database).await),
        SystemView::Activity => cluster::activity(database).await,
        SystemView::Keyspace => Ok(cluster::keyspace(database).await),
    }
}

/// The indexes of the current database that the statement can see, with their sizes at this moment.
async fn indexes(Invocation { snapshot, context, .. }: &Invocation) -> Result<Vec<Vec<Value>>> {
    let catalog = snapshot.catalog();
    let text = |name: &str| Value::Text(name.into());
    let count = |count: usize| Value::Int8(count as i64);
    let mut rows = Vec::new();
    for schema in catalog.children(context.namespace.database()) {
        for object in catalog.children(schema.oid) {
            let Some(table) = object.table().filter(|table| !table.indexes.is_empty()) else {
                continue;
            };
            let usages = snapshot.index_usage(table).await?;
            for index in &table.indexes {
                let usage = usages.iter().find(|usage| usage.name == index.name);
                let sizes = usage.map(|usage| [usage.entries, usage.stale_entries, usage.bytes]);
                let mut row = vec![text(&schema.name), text(&table.name), text(&index.name)];
                row.push(Value::Bool(index.uniqueness != Uniqueness::None));
                row.extend(sizes.map_or([const { Value::Null }; 3], |sizes| sizes.map(count)));
                rows.push(row);
            }
        }
    }
    Ok(rows)
}
