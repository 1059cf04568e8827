//! The views of the schema `crescando`, whose rows are computed and not stored.
//!
//! Each is known here by its name and columns, and is bound like any view, to a
//! [`crate::Relation::System`]. The planner makes its rows each time that a statement runs.

use std::sync::{Arc, LazyLock};

use crescando_storage::Type::{self, Bool, Float8, Int8, Text};
use crescando_table::{Column, Definition, Object, Oid, Source, View};

pub(crate) const SCHEMA: &str = "crescando";

/// The schema's oid. Those of its views follow it, and all are below [`Oid::FIRST_NEW`].
const SCHEMA_OID: Oid = Oid(12_000);

/// Stored SQL knows a view by its place in this list, so new ones go last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SystemView {
    Indexes,
    Nodes,
    Keyspace,
}

static OBJECTS: LazyLock<[Arc<Object>; SystemView::ALL.len()]> = LazyLock::new(|| {
    SystemView::ALL.map(|view| {
        let column = |(&(name, ty), number)| Column { number, ..Column::new(name, ty) };
        let columns = view.columns().iter().zip(1..).map(column).collect();
        Arc::new(Object {
            oid: Oid(SCHEMA_OID.0 + 1 + view as u32),
            parent: SCHEMA_OID,
            name: view.name().to_owned(),
            depends_on: Vec::new(),
            definition: Definition::View(Arc::new(View { query: Source::default(), columns })),
        })
    })
});

impl SystemView {
    const ALL: [Self; 3] = [Self::Indexes, Self::Nodes, Self::Keyspace];

    pub fn name(self) -> &'static str {
        match self {
            Self::Indexes => "indexes",
            Self::Nodes => "nodes",
            Self::Keyspace => "keyspace",
        }
    }

    /// Those that show only the cluster must answer when it cannot agree on a catalog.
    pub(crate) fn uses_catalog(self) -> bool {
        self == Self::Indexes
    }

    fn columns(self) -> &'static [(&'static str, Type)] {
        match self {
            Self::Indexes => &[
                ("schema_name", Text),
                ("table_name", Text),
                ("index_name", Text),
                ("is_unique", Bool),
                ("entries", Int8),
                ("stale_entries", Int8),
                ("bytes", Int8),
            ],
            Self::Nodes => &[
                ("address", Text),
                ("state", Text),
                ("is_router", Bool),
                ("is_leader", Bool),
                ("rows", Int8),
                ("bytes", Int8),
            ],
            Self::Keyspace => &[
                ("partitioning", Text),
                ("first_place", Text),
                ("last_place", Text),
                ("share", Float8),
                ("holders", Text),
                ("incoming", Text),
            ],
        }
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|view| view.name() == name)
    }

    pub(crate) fn with_oid(oid: Oid) -> Option<Self> {
        Self::ALL.get(oid.0.checked_sub(SCHEMA_OID.0 + 1)? as usize).copied()
    }

    /// What stands for it where a name is looked up. It is in no catalog.
    pub(crate) fn object(self) -> &'static Arc<Object> {
        &OBJECTS[self as usize]
    }
}
