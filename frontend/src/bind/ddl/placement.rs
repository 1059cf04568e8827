//! Where a table's rows lie on the ring: choosing that, and following it through changes of columns.

use crescando_storage::{ColumnId, Error, Placement, Result, SqlState};
use crescando_table::{IndexRole, Table};

use super::draft::Draft;
use crate::bind::fail;
use crate::limits::MAX_INDEX_COLUMNS;
use crate::parse::ddl::{Partitioning, Strategy};

fn primary_key(table: &Table) -> Option<Vec<ColumnId>> {
    let key = table.indexes.iter().find(|index| index.role == IndexRole::PrimaryKey)?;
    Some(key.columns.clone())
}

/// By the hash of the primary key, and at random if there is none.
pub fn default(table: &Table) -> Placement {
    primary_key(table).map_or(Placement::Random, Placement::Hash)
}

/// The strategy is hashing unless it is given, and the key is the primary key.
pub fn choose(table: &Table, partitioning: &Partitioning) -> Result<Placement> {
    let invalid = |message| Error::new(SqlState::INVALID_TABLE_DEFINITION, message);
    let named = partitioning.key.as_deref().map(|names| columns(table, names)).transpose()?;
    let key = |named: Option<_>| {
        named.or_else(|| primary_key(table)).ok_or_else(|| {
            invalid("a table without a primary key needs a partition key")
                .with_hint("Name its columns, as in partition_key = 'a'.")
        })
    };
    match (partitioning.strategy, named) {
        (None, None) => Ok(default(table)),
        (Some(Strategy::Random), None) => Ok(Placement::Random),
        (Some(Strategy::Random), Some(_)) => {
            Err(invalid("a table that is partitioned at random has no partition key"))
        }
        (None | Some(Strategy::Hash), named) => key(named).map(Placement::Hash),
        (Some(Strategy::Range), named) => match key(named)?[..] {
            [column] => Ok(Placement::Range(column)),
            _ => Err(invalid("partitioning by range takes a key of one column")
                .with_hint("Name it, as in partition_key = 'a'.")),
        },
    }
}

fn columns(table: &Table, names: &[String]) -> Result<Vec<ColumnId>> {
    if names.len() > MAX_INDEX_COLUMNS {
        let message = format!("cannot partition using more than {MAX_INDEX_COLUMNS} columns");
        return fail(SqlState::TOO_MANY_COLUMNS, message);
    }
    let column = |(index, name): (usize, &String)| {
        if names[..index].contains(name) {
            let message = format!("column \"{name}\" appears twice in partition key");
            return fail(SqlState::DUPLICATE_COLUMN, message);
        }
        table.columns.iter().position(|column| column.name == *name).ok_or_else(|| {
            let message = format!("column \"{name}\" named in partition key does not exist");
            Error::new(SqlState::UNDEFINED_COLUMN, message)
        })
    };
    names.iter().enumerate().map(column).collect()
}

/// The same placement once its columns have other indexes. `None` if one of them is gone.
pub fn moved(
    placement: &Placement,
    index: impl Fn(ColumnId) -> Option<ColumnId>,
) -> Option<Placement> {
    match placement {
        Placement::Random => Some(Placement::Random),
        Placement::Range(column) => index(*column).map(Placement::Range),
        Placement::Hash(columns) => {
            columns.iter().copied().map(index).collect::<Option<_>>().map(Placement::Hash)
        }
    }
}

/// What `LIKE` passes on to a table whose copies of the columns start at `first`. A model that had
/// no key to go by has made no choice.
pub fn copied(model: &Table, first: ColumnId) -> Option<Placement> {
    let has_chosen = model.placement != Placement::Random || primary_key(model).is_some();
    moved(&model.placement, |column| Some(first + column)).filter(|_| has_chosen)
}

impl Draft<'_, '_> {
    /// `ALTER TABLE ... SET` or `RESET`. A new key alone keeps a table partitioned by range.
    pub fn repartition(&mut self, partitioning: &Partitioning) -> Result<()> {
        let mut partitioning = partitioning.clone();
        if partitioning.key.is_some() && matches!(self.placement, Some(Placement::Range(_))) {
            partitioning.strategy.get_or_insert(Strategy::Range);
        }
        self.placement = Some(choose(&self.table, &partitioning)?);
        Ok(())
    }
}
