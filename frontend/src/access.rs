//! What a role may do.
//!
//! Reads and writes are checked as they are bound, and a plan holds only for one role and one
//! version of the catalog. Changes of the catalog are checked by their edits, whichever statement
//! made them: see [`Rights::authorize`].
//!
//! Left out: privileges on columns, grant options, default privileges, and row level security.

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{
    Catalog, Definition, Edit, Notes, Object, Oid, Privileges, Role, Subject, Table,
};

use crate::dependency::noun;

/// A role in a session of one database.
#[derive(Clone, Copy)]
pub struct Rights<'a> {
    pub catalog: &'a Catalog,
    pub database: Oid,
    pub role: Oid,
}

pub(crate) fn no_role(name: &str) -> Error {
    Error::new(SqlState::UNDEFINED_OBJECT, format!("role \"{name}\" does not exist"))
}

pub(crate) fn denied(message: impl Into<String>) -> Error {
    Error::new(SqlState::INSUFFICIENT_PRIVILEGE, message)
}

impl Rights<'_> {
    fn is(self, attribute: fn(&Role) -> bool) -> bool {
        let role = self.catalog.role_with_oid(self.role).and_then(|object| object.role());
        role.is_some_and(|role| attribute(role))
    }

    #[inline]
    pub fn is_superuser(self) -> bool {
        self.role == Oid::SUPERUSER || self.is(|role| role.is_superuser)
    }

    pub fn require_superuser(self, action: &str) -> Result<()> {
        if self.is_superuser() {
            Ok(())
        } else {
            Err(denied(format!("must be superuser to {action}")))
        }
    }

    /// Whether it has the privileges of another role.
    pub fn acts_as(self, other: Oid) -> bool {
        self.is_superuser() || self.catalog.memberships(self.role, self.database).contains(&other)
    }

    pub fn owns(self, object: &Object) -> bool {
        self.is_superuser() || self.acts_as(self.catalog.notes(object).owner)
    }

    pub fn require_owner(self, object: &Object) -> Result<()> {
        match self.owns(object) {
            true => Ok(()),
            false => Err(denied(format!("must be owner of {} {}", noun(object), object.name))),
        }
    }

    pub fn privileges(self, object: &Object) -> Privileges {
        let all = Privileges::all(&object.definition);
        if self.is_superuser() {
            return all;
        }
        let notes = crate::system::notes(self.catalog, object);
        let (grants, mut roles) = (
            notes.grants_on(&object.definition),
            self.catalog.memberships(self.role, self.database),
        );
        roles.insert(Oid::PUBLIC);
        let in_schemas = match object.definition {
            Definition::Schema { .. } => Privileges::USAGE,
            _ => Privileges::NONE,
        };
        // The system catalogs hold the verifiers of passwords, and are no part of "all data".
        let is_data = object.oid >= Oid::FIRST_NEW || object.view().is_none();
        let implied = |role: Oid| match role {
            Oid::READ_ALL_DATA if is_data => Privileges::SELECT | in_schemas,
            Oid::WRITE_ALL_DATA if is_data => {
                Privileges::INSERT | Privileges::UPDATE | Privileges::DELETE | in_schemas
            }
            _ => Privileges::NONE,
        };
        let of = |role: Oid| grants.get(&role).copied().unwrap_or_default() | implied(role);
        roles.into_iter().fold(Privileges::NONE, |held, role| held | of(role)) & all
    }

    pub fn has_any(self, object: &Object, wanted: Privileges) -> bool {
        self.is_superuser() || !(self.privileges(object) & wanted).is_empty()
    }

    /// Fails unless it has at least one of them.
    #[inline]
    pub fn require(self, object: &Object, wanted: Privileges) -> Result<()> {
        match self.has_any(object, wanted) {
            true => Ok(()),
            false => Err(denied(format!("permission denied for {} {}", noun(object), object.name))),
        }
    }

    /// Checks that a statement may make these edits: it owns what they change, and may create where
    /// they put something new.
    pub fn authorize(self, edits: &[Edit]) -> Result<()> {
        if self.is_superuser() {
            return Ok(());
        }
        let stored = |oid| self.catalog.object(oid).map(|object| &**object);
        let dropped: foldhash::HashSet<_> =
            edits.iter().filter(|edit| matches!(edit, Edit::Drop(_))).map(Edit::oid).collect();
        let drops = |oid| dropped.contains(&oid);
        for edit in edits {
            let old = stored(edit.oid());
            let Edit::Put(new, _) = edit else {
                // What is dropped with its parent is checked there, and notes with their object.
                let Some(old) = old.filter(|old| !drops(old.parent) && old.annotated().is_none())
                else {
                    continue;
                };
                let is_in_own_schema =
                    stored(old.parent).is_some_and(|it| it.oid != self.database && self.owns(it));
                if is_in_own_schema { Ok(()) } else { self.require_owner(old) }?;
                continue;
            };
            // Whoever makes notes has checked the right to.
            if new.annotated().is_some() {
                continue;
            }
            old.map_or(Ok(()), |old| self.require_owner(old))?;
            let is_placed =
                old.is_none_or(|old| (old.parent, &old.name) != (new.parent, &new.name));
            match (&new.definition, stored(new.parent)) {
                _ if !is_placed => {}
                (Definition::Database, _) if !self.is(|role| role.can_create_databases) => {
                    return Err(denied("permission denied to create database"));
                }
                (Definition::Schema { temporary: true }, Some(database)) => {
                    self.require(database, Privileges::TEMPORARY)?
                }
                (_, Some(parent)) => self.require(parent, Privileges::CREATE)?,
                (_, None) => {}
            }
        }
        Ok(())
    }

    /// Adds the edits that keep the notes true: a new object gets its owner, and what is gone takes
    /// its comment along.
    pub fn follow(self, edits: &mut Vec<Edit>) {
        let (catalog, mut more) = (self.catalog, Vec::new());
        let edited: foldhash::HashSet<_> = edits.iter().map(Edit::oid).collect();
        for edit in edits.iter().filter(|edit| !edited.contains(&edit.oid().notes())) {
            let has_notes = catalog.object(edit.oid().notes()).is_some();
            let Edit::Put(new, _) = edit else {
                more.extend(has_notes.then(|| Edit::Drop(edit.oid().notes())));
                continue;
            };
            let mut notes = match (catalog.object(new.oid), &new.definition) {
                (_, Definition::Index { .. } | Definition::Role(_) | Definition::Notes(_)) => {
                    continue;
                }
                (Some(old), _) => {
                    let mut notes = catalog.notes(old).into_owned();
                    if !notes.comments.is_empty()
                        && let Some((from, to)) = renamed_constraint(old, new)
                        && let Some(text) = notes.comments.remove(&Subject::Constraint(from.into()))
                    {
                        notes.comments.insert(Subject::Constraint(to.into()), text);
                    }
                    notes
                }
                // The first schema of a new database.
                (None, Definition::Schema { .. }) if edited.contains(&new.parent) => continue,
                (None, _) => {
                    let table = new.sequence().and_then(|it| catalog.object(it.owner?.table));
                    Notes::owned_by(table.map_or(self.role, |table| catalog.notes(table).owner))
                }
            };
            notes.comments.retain(|subject, _| has_subject(new, subject));
            more.extend((notes != *catalog.notes(new)).then(|| notes.put_on(new.oid)));
        }
        edits.append(&mut more);
    }
}

fn has_subject(object: &Object, subject: &Subject) -> bool {
    let table = object.table();
    match subject {
        Subject::Whole => true,
        Subject::Column(number) => object.columns().iter().any(|column| column.number == *number),
        Subject::Index(oid) => {
            table.is_some_and(|it| it.indexes.iter().any(|index| index.oid == *oid))
        }
        Subject::Constraint(name) => {
            table.is_some_and(|table| table.constraint_names().any(|own| own == name))
        }
    }
}

/// The old and the new name of a constraint that has been renamed, which is all that its statement does.
fn renamed_constraint<'a>(old: &'a Object, new: &'a Object) -> Option<(&'a str, &'a str)> {
    let (old, new) = (old.table()?, new.table()?);
    let keys = old.indexes.iter().zip(&new.indexes).filter(|(old, new)| old.oid == new.oid);
    let checks = old.checks.iter().flat_map(|old| new.checks.iter().map(move |new| (old, new)));
    let checks = checks.filter(|(old, new)| old.condition == new.condition);
    let mut names = keys
        .map(|(old, new)| (&*old.name, &*new.name))
        .chain(checks.map(|(old, new)| (&*old.name, &*new.name)));
    let lacks = |table: &Table, name| table.constraint_names().all(|own| own != name);
    names.find(|(from, to)| from != to && lacks(new, *from) && lacks(old, *to))
}
