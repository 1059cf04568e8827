//! `IF EXISTS` and `IF NOT EXISTS`, which turn an error into a notice.

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Catalog, Column, Database};

pub(crate) async fn create_table(
    database: &Database,
    name: &str,
    columns: &[Column],
    if_not_exists: bool,
    notices: &mut Vec<Error>,
) -> Result<()> {
    match database.create_table(name, columns.to_vec()).await {
        Err(error) if if_not_exists && error.state == SqlState::DUPLICATE_TABLE => {
            notices.push(Error::new(error.state, format!("{error}, skipping")));
            Ok(())
        }
        result => result,
    }
}

pub(crate) async fn drop_tables(
    database: &Database,
    catalog: &Catalog,
    names: &[String],
    if_exists: bool,
    notices: &mut Vec<Error>,
) -> Result<()> {
    let mut tables = Vec::new();
    for name in names {
        let missing = format!("table \"{name}\" does not exist");
        match catalog.table(name) {
            Some(table) => tables.push(table.clone()),
            None if if_exists => {
                notices.push(Error::new(SqlState::SUCCESSFUL_COMPLETION, missing + ", skipping"))
            }
            None => return Err(Error::new(SqlState::UNDEFINED_TABLE, missing)),
        }
    }
    if tables.is_empty() { Ok(()) } else { database.drop_tables(&tables).await }
}
