//! Which tables exist. The catalog changes only in log order, and is part of every checkpoint.

use std::collections::BTreeMap;
use std::sync::Arc;

use crescando_storage::{Placement, Schema, TableId, Type};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub ty: Type,
}

/// A table's definition, which never changes while it keeps its id.
///
/// `TRUNCATE` gives a table a new id, so one check finds every stale plan: its id is gone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub id: TableId,
    pub name: String,
    pub columns: Vec<Column>,
}

impl Table {
    pub fn schema(&self) -> Schema {
        let types = self.columns.iter().map(|column| column.ty).collect();
        Schema { types, placement: Placement::Random }
    }
}

/// All tables at one position of the log.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    version: u64,
    ids: BTreeMap<String, TableId>,
    tables: BTreeMap<TableId, Arc<Table>>,
}

impl Catalog {
    /// Grows with every change. A plan made at one version holds for as long as that version does.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn table(&self, name: &str) -> Option<&Arc<Table>> {
        self.table_by_id(*self.ids.get(name)?)
    }

    pub fn table_by_id(&self, id: TableId) -> Option<&Arc<Table>> {
        self.tables.get(&id)
    }

    /// In order of name.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.ids.values().map(|id| &self.tables[id])
    }

    /// Adds a table whose name is free. Its id is the new version, so no id is used twice.
    pub fn add(&mut self, name: String, columns: Vec<Column>) -> Arc<Table> {
        self.version += 1;
        let id = TableId(self.version);
        assert!(self.ids.insert(name.clone(), id).is_none(), "table {name} exists");
        let table = Arc::new(Table { id, name, columns });
        self.tables.insert(id, table.clone());
        table
    }

    pub(crate) fn remove(&mut self, id: TableId) -> Option<Arc<Table>> {
        let table = self.tables.remove(&id)?;
        self.ids.remove(&table.name);
        self.version += 1;
        Some(table)
    }
}
