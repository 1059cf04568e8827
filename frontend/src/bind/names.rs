//! The names of relations in a statement. [`crate::Namespace`] knows what they mean.

use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Definition, Object, Table};
use smallvec::SmallVec;
use sqlparser::ast::{Ident, ObjectName};

use super::{Binder, at, fail, foreign_syntax, valid_name};
use crate::dependency::noun;
use crate::namespace::{Missing, no_relation};
use crate::{NewRelation, SystemView};

/// The one or more parts of a dotted name.
pub fn parts(name: &ObjectName) -> Result<SmallVec<[&Ident; 2]>> {
    let is_name = |part: &&Ident| part.quote_style != Some('\'');
    name.0
        .iter()
        .map(|part| part.as_ident().filter(is_name).ok_or_else(|| foreign_syntax("a name")))
        .collect()
}

/// Does something with the parts of a relation's name, and gives any error their position.
pub fn with_parts<T>(name: &ObjectName, act: impl FnOnce(&[&str]) -> Result<T>) -> Result<T> {
    let parts = parts(name)?;
    valid_name(parts[0])?;
    let words: SmallVec<[&str; 3]> = parts.iter().map(|part| part.value.as_str()).collect();
    act(&words).map_err(|error| at(error, parts[0].span))
}

impl<'a> Binder<'a> {
    /// Finds a relation, and notes that the statement rests on the catalog.
    pub(super) fn look_up(&self, parts: &[&str]) -> Result<Result<&'a Arc<Object>, Missing>> {
        let found = self.namespace.find(self.catalog, parts)?;
        let system = found.as_ref().ok().and_then(|object| SystemView::with_oid(object.oid));
        self.uses_catalog.update(|uses| uses || system.is_none_or(SystemView::uses_catalog));
        Ok(found)
    }

    /// A relation that is to be changed, unless there is none of that name.
    pub(super) fn find_relation(
        &self,
        name: &ObjectName,
    ) -> Result<Result<&'a Arc<Object>, Missing>> {
        match with_parts(name, |parts| self.look_up(parts))? {
            Ok(object) if SystemView::with_oid(object.oid).is_some() => fail(
                SqlState::INSUFFICIENT_PRIVILEGE,
                format!("permission denied: \"{}\" is a system catalog", object.name),
            ),
            found => Ok(found),
        }
    }

    /// A relation that is to be changed.
    pub(super) fn relation(&self, name: &ObjectName) -> Result<&'a Arc<Object>> {
        self.find_relation(name)?.or_else(|missing| match missing {
            Missing::Schema(_) => Err(missing.error("relation", SqlState::UNDEFINED_TABLE)),
            Missing::Relation(_) => with_parts(name, |parts| Err(no_relation(parts))),
        })
    }

    /// The table of `COPY ... TO`.
    pub(super) fn copied_table(&self, name: &ObjectName) -> Result<&'a Arc<Table>> {
        match with_parts(name, |parts| self.look_up(parts))? {
            Ok(object) if object.table().is_none() => {
                let message = format!("cannot copy from {} \"{}\"", noun(object), object.name);
                Err(Error::new(SqlState::WRONG_OBJECT_TYPE, message)
                    .with_hint("Try the COPY (SELECT ...) TO variant."))
            }
            _ => self.table(name),
        }
    }

    /// The target of a write or of `COPY ... FROM`.
    pub(super) fn table(&self, name: &ObjectName) -> Result<&'a Arc<Table>> {
        with_parts(name, |parts| {
            let object = self.look_up(parts)?.map_err(|_| no_relation(parts))?;
            let name = &object.name;
            match &object.definition {
                Definition::Table(table) => Ok(table),
                Definition::View(_) => {
                    Err(Error::unsupported(format_args!("writing to view \"{name}\""))
                        .with_hint("Write to the view's table."))
                }
                Definition::Sequence(_) => {
                    fail(SqlState::WRONG_OBJECT_TYPE, format!("cannot change sequence \"{name}\""))
                }
                _ => fail(SqlState::WRONG_OBJECT_TYPE, format!("\"{name}\" is an index")),
            }
        })
    }

    pub(super) fn new_relation(&self, name: &ObjectName, temporary: bool) -> Result<NewRelation> {
        with_parts(name, |parts| self.namespace.new_relation(self.catalog, parts, temporary))
    }
}
