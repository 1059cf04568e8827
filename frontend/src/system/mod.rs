//! The relations whose rows are computed and not stored: those of `pg_catalog`, `information_schema`
//! and `crescando`.
//!
//! Each is known here by its name and columns, and is bound like any view, to a
//! [`crate::Relation::System`]. The planner makes its rows each time that a statement runs, from the
//! catalog of the statement's snapshot. A [`Directory`] gives it, and the functions that tools
//! call, the names and definitions of objects.

mod definitions;
mod directory;
mod relations;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use crescando_storage::Type::{self, Bool, Float8, Int8, Text};
use crescando_table::{Catalog, Column, Definition, Notes, Object, Oid, Privileges, Source, View};

pub use self::definitions::{format_type, storage_parameters};
pub use self::directory::{Directory, Part};
use self::relations::SHAPES;
pub use self::relations::TYPE_ROWS;
pub(crate) use self::relations::{entries, is_absent};

pub const PG_CATALOG: Oid = Oid(11);

/// The oids of its views follow that of this schema, and all are below [`Oid::FIRST_NEW`].
const SCHEMA_OID: Oid = Oid(12_000);

/// The schemas that every database has, and no catalog holds.
pub struct BuiltInSchema;

static SCHEMAS: LazyLock<[Arc<Object>; 3]> = LazyLock::new(|| {
    [(PG_CATALOG, "pg_catalog"), (SCHEMA_OID, "crescando"), (Oid(13_000), "information_schema")]
        .map(|(oid, name)| {
            let definition = Definition::Schema { temporary: false };
            Arc::new(Object {
                oid,
                parent: Oid::ROOT,
                name: name.into(),
                depends_on: Vec::new(),
                definition,
            })
        })
});

impl BuiltInSchema {
    pub fn all() -> &'static [Arc<Object>] {
        &*SCHEMAS
    }

    pub fn named(name: &str) -> Option<&'static Arc<Object>> {
        SCHEMAS.iter().find(|schema| schema.name == name)
    }

    pub fn with_oid(oid: Oid) -> Option<&'static Arc<Object>> {
        SCHEMAS.iter().find(|schema| schema.oid == oid)
    }
}

/// As [`Catalog::notes`], for what is built in too. Everyone may read that, but for the relations
/// that hold the verifiers of passwords.
pub fn notes<'c>(catalog: &'c Catalog, object: &Object) -> Cow<'c, Notes> {
    let public = match SystemView::with_oid(object.oid) {
        Some(_) if matches!(object.name.as_str(), "pg_authid" | "pg_shadow") => None,
        Some(_) => Some(Privileges::SELECT),
        None if BuiltInSchema::with_oid(object.oid).is_some() => Some(Privileges::USAGE),
        None => return catalog.notes(object),
    };
    let mut grants = BTreeMap::from([(Oid::SUPERUSER, Privileges::all(&object.definition))]);
    grants.extend(public.map(|privileges| (Oid::PUBLIC, privileges)));
    Cow::Owned(Notes { grants: Some(grants), ..Notes::owned_by(Oid::SUPERUSER) })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SystemView {
    Indexes,
    Nodes,
    Keyspace,
    Activity,
    /// One of PostgreSQL's, by its place in order of oid.
    Standard(usize),
}

/// A view with its name and its columns.
type OwnView = (SystemView, &'static str, &'static [(&'static str, Type)]);

/// Stored SQL knows one of our own by its place in this list, so new ones go last.
#[rustfmt::skip]
const OWN: [OwnView; 4] = [
    (SystemView::Indexes, "indexes", &[
        ("schema_name", Text), ("table_name", Text), ("index_name", Text), ("is_unique", Bool),
        ("entries", Int8), ("stale_entries", Int8), ("bytes", Int8),
    ]),
    (SystemView::Nodes, "nodes", &[
        ("address", Text), ("state", Text), ("is_router", Bool), ("is_leader", Bool),
        ("rows", Int8), ("bytes", Int8),
    ]),
    (SystemView::Keyspace, "keyspace", &[
        ("partitioning", Text), ("first_place", Text), ("last_place", Text), ("share", Float8),
        ("holders", Text), ("incoming", Text),
    ]),
    (SystemView::Activity, "activity", &[
        ("address", Text), ("missing_share", Float8), ("statements", Int8), ("failed", Int8),
        ("latencies", Int8.array()), ("scans", Int8), ("scan_company", Int8), ("resident_bytes", Int8),
    ]),
];

static OWN_OBJECTS: LazyLock<Vec<(SystemView, Arc<Object>)>> = LazyLock::new(|| {
    let object = |(&(view, name, columns), oid): (&OwnView, u32)| {
        let column = |(&(name, ty), number)| Column { number, ..Column::new(name, ty) };
        let columns = columns.iter().zip(1..).map(column).collect();
        let definition = Definition::View(Arc::new(View { query: Source::default(), columns }));
        (
            view,
            Arc::new(Object {
                oid: Oid(oid),
                parent: SCHEMA_OID,
                name: name.to_owned(),
                depends_on: Vec::new(),
                definition,
            }),
        )
    };
    OWN.iter().zip(SCHEMA_OID.0 + 1..).map(object).collect()
});

impl SystemView {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..SHAPES.len()).map(Self::Standard).chain(OWN.map(|(view, ..)| view))
    }

    pub fn name(self) -> &'static str {
        &self.object().name
    }

    /// Whether it is a table in PostgreSQL, and so has the system column `tableoid`.
    pub fn is_table(self) -> bool {
        matches!(self, Self::Standard(place) if SHAPES[place].is_table)
    }

    /// Those that show only the cluster must answer when it cannot agree on a catalog.
    pub(crate) fn uses_catalog(self) -> bool {
        !matches!(self, Self::Nodes | Self::Keyspace | Self::Activity)
    }

    pub fn named(schema: Oid, name: &str) -> Option<Self> {
        Self::all().find(|view| view.object().parent == schema && view.name() == name)
    }

    #[inline]
    pub fn with_oid(oid: Oid) -> Option<Self> {
        if oid >= Oid::FIRST_NEW {
            return None;
        }
        let standard = SHAPES.binary_search_by_key(&oid, |shape| shape.object.oid).ok();
        standard
            .map(Self::Standard)
            .or_else(|| Some(OWN_OBJECTS.iter().find(|(_, it)| it.oid == oid)?.0))
    }

    /// What stands for it where a name is looked up. It is in no catalog.
    pub fn object(self) -> &'static Arc<Object> {
        match self {
            Self::Standard(place) => &SHAPES[place].object,
            _ => &OWN_OBJECTS.iter().find(|(view, _)| *view == self).expect("each is listed").1,
        }
    }
}
