//! The rows of the views in the schema `crescando`.

use crescando_frontend::{Scalar, SystemView};
use crescando_storage::{Expr, Result, Uniqueness, Value};

use crate::prepared::Invocation;

/// Rows of constants, with the view's columns in order.
pub(crate) fn system_rows(view: SystemView, invocation: &Invocation) -> Result<Vec<Vec<Scalar>>> {
    let rows = match view {
        SystemView::Indexes => indexes(invocation)?,
    };
    Ok(rows.into_iter().map(|row| row.into_iter().map(Expr::Literal).collect()).collect())
}

/// The indexes of the current database that the statement can see, with their sizes at this moment.
fn indexes(Invocation { snapshot, context, .. }: &Invocation) -> Result<Vec<Vec<Value>>> {
    let catalog = snapshot.catalog();
    let text = |name: &str| Value::Text(name.into());
    let count = |count: usize| Value::Int8(count as i64);
    let mut rows = Vec::new();
    for schema in catalog.children(context.namespace.database()) {
        let tables = catalog.children(schema.oid).filter_map(|object| object.table());
        for table in tables.filter(|table| !table.indexes.is_empty()) {
            let usages = snapshot.index_usage(table)?;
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
