//! The catalog: a tree of named objects. It changes only in log order, and every node has a copy.
//!
//! This crate keeps it sound: names are distinct, and nothing is dropped while something needs it.
//! What a statement should drop or refuse is for the SQL layer to say. A transaction sees the
//! committed catalog with its own [`Edit`]s on top.

mod access;
mod object;
mod source;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crescando_storage::{Derivation, Error, Result, TableId};
use serde::{Deserialize, Serialize};

pub use self::access::{Notes, Privileges, Role, SUPERUSER, Subject};
pub use self::object::*;
pub use self::source::{SeenColumn, SeenRelation, Source};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Edit {
    /// Makes an object, or replaces the one with its oid.
    Put(Arc<Object>, Contents),
    Drop(Oid),
}

/// What becomes of a table's rows or a sequence's value when its object is put.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Contents {
    /// A table's types and placement must then stay as they are. Also for objects that have no contents.
    Keep,
    /// A table with no rows.
    Empty,
    /// The table's rows, with a derivation for each column that it now has. They must stay where they
    /// lie: see [`Table::keeps_places`].
    Derive(Vec<Derivation>),
    /// A sequence that gives this value next.
    Restart(i64),
}

impl Edit {
    /// Puts an object, and keeps its contents if it has any.
    pub fn put(object: Object) -> Self {
        Edit::Put(Arc::new(object), Contents::Keep)
    }

    pub fn oid(&self) -> Oid {
        match self {
            Edit::Put(object, _) => object.oid,
            Edit::Drop(oid) => *oid,
        }
    }

    pub(crate) fn object(&self) -> Option<&Arc<Object>> {
        if let Edit::Put(object, _) = self { Some(object) } else { None }
    }
}

/// All objects at one position of the log, as one transaction sees them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "Saved", into = "Saved")]
pub struct Catalog {
    pub(crate) version: u64,
    objects: BTreeMap<Oid, Arc<Object>>,
    names: BTreeMap<Oid, BTreeMap<String, Oid>>,
    /// Pairs of an object and one that depends on it.
    dependents: BTreeSet<(Oid, Oid)>,
    stored: BTreeMap<TableId, Oid>,
}

/// The rest of a catalog follows from these.
#[derive(Serialize, Deserialize)]
struct Saved(u64, Vec<Arc<Object>>);

impl From<Catalog> for Saved {
    fn from(catalog: Catalog) -> Self {
        Saved(catalog.version, catalog.objects.into_values().collect())
    }
}

impl From<Saved> for Catalog {
    fn from(Saved(version, objects): Saved) -> Self {
        let mut catalog = Self {
            version,
            objects: BTreeMap::new(),
            names: BTreeMap::new(),
            dependents: BTreeSet::new(),
            stored: BTreeMap::new(),
        };
        objects.into_iter().for_each(|object| catalog.insert(object));
        catalog
    }
}

/// The database `postgres` with its schema `public`.
impl Default for Catalog {
    fn default() -> Self {
        let object = |oid, parent, name: &str, definition| {
            Arc::new(Object { oid, parent, name: name.into(), depends_on: Vec::new(), definition })
        };
        let database = object(Oid::FIRST_DATABASE, Oid::ROOT, "postgres", Definition::Database);
        let schema = object(
            Oid::FIRST_SCHEMA,
            Oid::FIRST_DATABASE,
            "public",
            Definition::Schema { temporary: false },
        );
        Saved(0, vec![database, schema]).into()
    }
}

impl Catalog {
    /// Two catalogs of one node with the same version are the same, so a plan holds for a version.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn object(&self, oid: Oid) -> Option<&Arc<Object>> {
        self.objects.get(&oid)
    }

    pub fn child(&self, parent: Oid, name: &str) -> Option<&Arc<Object>> {
        self.object(*self.names.get(&parent)?.get(name)?)
    }

    /// In order of name.
    pub fn children(&self, parent: Oid) -> impl Iterator<Item = &Arc<Object>> {
        self.names.get(&parent).into_iter().flat_map(BTreeMap::values).map(|oid| &self.objects[oid])
    }

    /// The objects that name this one in [`Object::depends_on`], oldest first.
    pub fn dependents(&self, oid: Oid) -> impl Iterator<Item = &Arc<Object>> {
        self.dependents
            .range((oid, Oid(0))..=(oid, Oid(u32::MAX)))
            .map(|(_, dependent)| &self.objects[dependent])
    }

    /// These objects and all that needs them, however indirectly.
    pub fn closure(&self, oids: impl IntoIterator<Item = Oid>) -> BTreeSet<Oid> {
        let (mut found, mut unvisited) = (BTreeSet::new(), Vec::from_iter(oids));
        while let Some(oid) = unvisited.pop() {
            if found.insert(oid) {
                unvisited.extend(self.needing(oid).map(|object| object.oid));
            }
        }
        found
    }

    pub fn objects(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.objects.values()
    }

    pub fn table_by_id(&self, id: TableId) -> Option<&Arc<Table>> {
        self.object(*self.stored.get(&id)?)?.table()
    }

    pub(crate) fn needing(&self, oid: Oid) -> impl Iterator<Item = &Arc<Object>> {
        self.children(oid).chain(self.dependents(oid))
    }

    /// Applies an edit of a transaction that has committed.
    pub(crate) fn commit(&mut self, edit: &Edit) {
        self.apply(edit);
        self.version += 1;
    }

    pub(crate) fn apply(&mut self, edit: &Edit) {
        if let Some(old) = self.objects.remove(&edit.oid()) {
            let siblings = self.names.entry(old.parent).or_default();
            // An earlier edit may have given the name to another object already.
            if siblings.get(&old.name) == Some(&old.oid) {
                siblings.remove(&old.name);
            }
            if siblings.is_empty() {
                self.names.remove(&old.parent);
            }
            old.depends_on
                .iter()
                .for_each(|needed| _ = self.dependents.remove(&(*needed, old.oid)));
            old.table().map(|table| self.stored.remove(&table.id));
        }
        edit.object().into_iter().for_each(|object| self.insert(object.clone()));
    }

    /// Checks that the catalog is sound after `edits`, given that it was before. Their order is free.
    pub fn with_checked(&self, edits: &[Edit]) -> Result<Catalog> {
        let mut after = self.clone();
        edits.iter().for_each(|edit| after.apply(edit));
        let is_sound = |edit: &Edit| match after.object(edit.oid()) {
            None => after.needing(edit.oid()).next().is_none(),
            Some(object) => {
                let holders = [self, &after].map(|catalog| {
                    catalog
                        .child(object.parent, &object.name)
                        .and_then(|holder| after.object(holder.oid))
                });
                let is_rival = |other: &&Arc<Object>| {
                    other.oid != object.oid
                        && (other.parent, &other.name) == (object.parent, &object.name)
                };
                !holders.iter().flatten().any(is_rival)
                    && object.needs().all(|needed| after.object(needed).is_some())
            }
        };
        if edits.iter().all(is_sound) {
            Ok(after)
        } else {
            Err(Error::internal("a change would leave the catalog unsound"))
        }
    }

    fn insert(&mut self, object: Arc<Object>) {
        self.names.entry(object.parent).or_default().insert(object.name.clone(), object.oid);
        self.dependents.extend(object.depends_on.iter().map(|needed| (*needed, object.oid)));
        self.stored.extend(object.table().map(|table| (table.id, object.oid)));
        self.objects.insert(object.oid, object);
    }
}
