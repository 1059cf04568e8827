//! What the catalog holds. These types are in the log and in checkpoints, so they are a file format.

use std::mem::discriminant;
use std::sync::Arc;

use crescando_storage::{
    ColumnId, Derivation, Index, Placement, Schema, TableId, Type, Uniqueness,
};
use serde::{Deserialize, Serialize};

use super::{Notes, Role, Source};

/// Names an object for as long as it exists, whatever it is called. None is used twice.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct Oid(pub u32);

impl Oid {
    /// The parent of all databases. It is no object.
    pub const ROOT: Oid = Oid(0);
    /// The database `postgres` and its schema `public`, with PostgreSQL's numbers.
    pub const FIRST_DATABASE: Oid = Oid(5);
    pub const FIRST_SCHEMA: Oid = Oid(2200);
    /// The least that [`crate::Database::new_oid`] gives.
    pub const FIRST_NEW: Oid = Oid(16_384);
    /// It gives less than this. The oids from here on are derived from others.
    pub const END_NEW: Oid = Oid(1 << 30);
}

/// A database, a schema, a relation in a schema, a role, or the notes on one of those. No two
/// children of a parent share a name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Object {
    pub oid: Oid,
    pub parent: Oid,
    pub name: String,
    /// What, beside its parent, cannot be dropped while this object exists.
    pub depends_on: Vec<Oid>,
    pub definition: Definition,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Definition {
    Database,
    /// A temporary schema is dropped, with all that needs it, once the node that made it has
    /// been restarted or removed.
    Schema {
        temporary: bool,
    },
    Table(Arc<Table>),
    /// Holds an index's name in its schema. The rest is in its table's [`Table::indexes`].
    Index {
        table: Oid,
    },
    Sequence(Arc<Sequence>),
    View(Arc<View>),
    Role(Arc<Role>),
    Notes(Arc<Notes>),
}

impl Object {
    pub fn table(&self) -> Option<&Arc<Table>> {
        if let Definition::Table(table) = &self.definition { Some(table) } else { None }
    }

    pub fn sequence(&self) -> Option<&Arc<Sequence>> {
        if let Definition::Sequence(sequence) = &self.definition { Some(sequence) } else { None }
    }

    /// Those of a table or a view.
    pub fn columns(&self) -> &[Column] {
        match &self.definition {
            Definition::Table(table) => &table.columns,
            Definition::View(view) => &view.columns,
            _ => &[],
        }
    }

    pub fn view(&self) -> Option<&Arc<View>> {
        if let Definition::View(view) = &self.definition { Some(view) } else { None }
    }

    /// Its parent and what it depends on.
    pub fn needs(&self) -> impl Iterator<Item = Oid> {
        self.depends_on.iter().copied().chain(
            Some(self.parent)
                .filter(|parent| ![Oid::ROOT, Oid::ROLES, Oid::NOTES].contains(parent)),
        )
    }
}

/// [`crate::Statement::define`] sets `oid`, `name`, `id` and `revision`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Table {
    pub oid: Oid,
    pub name: String,
    /// Its rows in storage. Truncating the table or changing its columns gives it others.
    pub id: TableId,
    /// New with every change of the definition. A write that was planned for another one is void.
    pub revision: u32,
    pub columns: Vec<Column>,
    pub checks: Vec<CheckConstraint>,
    pub indexes: Vec<TableIndex>,
    /// Where its rows lie on the ring. Only a table that starts again with no rows can change that.
    pub placement: Placement,
}

impl Table {
    /// Those of its keys, and then those of its checks.
    pub fn constraint_names(&self) -> impl Iterator<Item = &str> {
        let keys = self.indexes.iter().filter(|index| index.role != IndexRole::Index);
        keys.map(|key| key.name.as_str()).chain(self.checks.iter().map(|check| check.name.as_str()))
    }

    /// Numbers the columns. Its rows are placed at random.
    pub fn new(mut columns: Vec<Column>) -> Self {
        columns.iter_mut().zip(1..).for_each(|(column, number)| column.number = number);
        Self {
            oid: Oid::ROOT,
            name: String::new(),
            id: TableId(0),
            revision: 0,
            columns,
            checks: Vec::new(),
            indexes: Vec::new(),
            placement: Placement::Random,
        }
    }

    /// Adds a last column, and numbers it.
    pub fn push_column(&mut self, column: Column) {
        let number = self.columns.last().map_or(1, |last| last.number + 1);
        self.columns.push(Column { number, ..column });
    }

    /// What its object depends on: the sequences that its defaults and checks name.
    pub fn dependencies(&self) -> Vec<Oid> {
        let mut oids: Vec<_> =
            self.checks.iter().flat_map(|check| check.condition.dependencies()).collect();
        for default in self.columns.iter().filter_map(|column| column.default.as_ref()) {
            match default {
                ColumnDefault::Expression(source) => oids.extend(source.dependencies()),
                ColumnDefault::Identity { sequence, .. } => oids.push(*sequence),
            }
        }
        oids.sort_unstable();
        oids.dedup();
        oids
    }

    /// Whether rows that are derived from those of `old` lie where they did.
    pub fn keeps_places(&self, old: &Table, columns: &[Derivation]) -> bool {
        let sources = self.placement.columns().iter().map(|column| columns.get(*column).cloned());
        let before = old.placement.columns().iter().map(|column| Some(Derivation::Column(*column)));
        discriminant(&self.placement) == discriminant(&old.placement) && sources.eq(before)
    }

    pub fn schema(&self) -> Schema {
        Schema {
            types: self.columns.iter().map(|column| column.ty).collect(),
            placement: self.placement.clone(),
        }
    }

    pub(crate) fn stored_indexes(&self) -> Vec<Index> {
        let stored = |index: &TableIndex| Index {
            name: index.name.clone(),
            columns: index.columns.clone(),
            column_names: index
                .columns
                .iter()
                .map(|column| self.columns[*column].name.clone())
                .collect(),
            uniqueness: index.uniqueness,
        };
        self.indexes.iter().map(stored).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    /// Stays the same while others come and go. The numbers of a relation's columns ascend from 1.
    pub number: u32,
    pub name: String,
    pub ty: Type,
    pub not_null: bool,
    pub default: Option<ColumnDefault>,
}

impl Column {
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        Self { number: 0, name: name.into(), ty, not_null: false, default: None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ColumnDefault {
    Expression(Source),
    /// With `always`, a value can be given only by `OVERRIDING SYSTEM VALUE`.
    Identity {
        sequence: Oid,
        always: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CheckConstraint {
    pub name: String,
    pub condition: Source,
    /// False after `NOT VALID`, while rows that are older than it may fail it.
    pub is_validated: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableIndex {
    /// The object that holds its name.
    pub oid: Oid,
    pub name: String,
    pub columns: Vec<ColumnId>,
    /// Those of `INCLUDE`. The index holds nothing of them, but it goes when one of them is dropped.
    pub included: Vec<ColumnId>,
    pub uniqueness: Uniqueness,
    pub role: IndexRole,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexRole {
    Index,
    UniqueConstraint,
    PrimaryKey,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct View {
    pub query: Source,
    pub columns: Vec<Column>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sequence {
    /// Names its current value, which no rollback takes back. [`crate::Statement::define`] sets it.
    pub counter: u32,
    pub ty: Type,
    pub start: i64,
    pub steps: Steps,
    /// It is dropped with this column. Its object depends on the table.
    pub owner: Option<Owner>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub table: Oid,
    /// A [`Column::number`].
    pub column: u32,
}

/// How a counter moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Steps {
    /// Not zero.
    pub increment: i64,
    pub min: i64,
    pub max: i64,
    pub cycle: bool,
}
