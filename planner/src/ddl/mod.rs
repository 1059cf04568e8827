//! Carries out the statements that change tables and indexes.
//!
//! The catalog is edited first. That waits for the table's open writers and keeps later ones out, so
//! the newest rows then stand still, at every isolation level. They are copied if the new columns
//! need it, and tested against what is new among the constraints. If anything fails, the session
//! rolls the statement back, edits and all. Readers go on throughout, with the table as it was.
//!
//! Left out: building an index while writers go on. `CONCURRENTLY` makes them wait too.

mod keys;
mod rewrite;

use std::sync::Arc;

use crescando_frontend::functions::Context;
use crescando_frontend::{NewRelation, Redefinition, RowWork, TableStatement};
use crescando_storage::{ColumnId, Error, Output, Read, Result, SqlState};
use crescando_table::{Catalog, Contents, Definition, Edit, Object, Oid, Statement, Table};

use crate::path::Path;
use crate::prepared::Invocation;
use crate::{Planner, fill};

pub(crate) async fn change(
    change: &TableStatement,
    Invocation { statement, context, .. }: &Invocation,
    notices: &mut Vec<Error>,
) -> Result<()> {
    let mut oids = Vec::new();
    for _ in 0..change.oids_needed(context)? {
        oids.push(statement.database().new_oid().await?);
    }
    let Redefinition { edits, rows } = change.plan(oids, context, notices)?;
    if edits.is_empty() {
        return Ok(());
    }
    statement.define(&context.catalog, edits).await?;
    let Some(RowWork { old, copy, conditions, keys }) = rows else { return Ok(()) };

    let (mut step, table, catalog) = defined(statement, old.oid).await?;
    // A new column's default may use a sequence that the edits have made.
    let context = Context { catalog, ..Context::clone(context) };
    if let Some(row) = copy {
        // Each insert tests the keys.
        rewrite::copy(&step, &old, &table, row, context.clone()).await.map_err(keys::as_built)?;
        step = step.next();
    } else {
        for key in &keys {
            keys::check(&step.newest().await?, &table, key, &context.zone).await?;
        }
    }
    for (condition, violation) in conditions {
        if fill::any_fails(&step, &table, &condition, &context).await? {
            return Err(violation);
        }
    }
    Ok(())
}

/// `CREATE TABLE AS`, for a name that is free. Gives the number of rows, if `path` is there to find
/// them.
pub(crate) async fn create_as(
    planner: &Planner,
    invocation: &Invocation,
    (name, table): (&NewRelation, &Arc<Table>),
    path: Option<Path>,
) -> Result<Option<u64>> {
    let Invocation { statement, context, .. } = invocation;
    let (database, mut edits) = (statement.database(), Vec::new());
    let (oid, spare) = (database.new_oid().await?, database.new_oid().await?);
    let object = Object {
        oid,
        parent: name.parent(&context.namespace, spare, &mut edits),
        name: name.name.clone(),
        depends_on: Vec::new(),
        definition: Definition::Table(table.clone()),
    };
    edits.push(Edit::Put(Arc::new(object), Contents::Empty));
    context.rights().authorize(&edits)?;
    context.rights().follow(&mut edits);
    statement.define(&context.catalog, edits).await?;
    let Some(path) = path else { return Ok(None) };
    let rows = path.run(planner, invocation).await?.rows;
    let (step, table, _) = defined(statement, oid).await?;
    fill::insert(&step, &table, rows).await.map(Some)
}

/// `VACUUM` or `ANALYZE`. A chunk's statistics are made with it and count its ended rows too, so
/// both come to rewriting the chunks that have any.
pub(crate) async fn vacuum(
    invocation: &Invocation,
    (tables, skipped): (&[Arc<Table>], &[String]),
    verb: &str,
    notices: &mut Vec<Error>,
) -> Result<()> {
    for name in skipped {
        let message =
            format!("skipping \"{name}\" --- cannot {verb} non-tables or special system tables");
        notices.push(Error::new(SqlState::WARNING, message));
    }
    invocation.snapshot.outlast_older().await;
    for table in tables {
        invocation.snapshot.vacuum(table).await?;
    }
    Ok(())
}

/// The step after a definition, with the table and the catalog that it sees.
async fn defined(statement: &Statement, oid: Oid) -> Result<(Statement, Arc<Table>, Arc<Catalog>)> {
    let step = statement.next();
    let catalog = step.newest().await?.catalog().clone();
    let table = catalog.object(oid).and_then(|object| object.table()).cloned();
    Ok((step, table.ok_or_else(|| Error::internal("a table is gone once defined"))?, catalog))
}

/// These columns of every row.
fn whole(table: &Table, columns: Vec<ColumnId>) -> Read {
    let output = Output::Rows(columns);
    Read { table: table.id, filter: None, ring: None, output, order: Vec::new(), limit: None }
}
