//! Where a new relation goes.

use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Catalog, Definition, Edit, Object, Oid};

use super::{Namespace, Schema, TEMPORARY, no_schema};

/// The place and name of a relation that is to be made.
#[derive(Clone, Debug)]
pub struct NewRelation {
    /// `None` for the session's temporary schema, if that is yet to be made.
    pub schema: Option<Oid>,
    pub name: String,
    pub is_temporary: bool,
}

impl Namespace {
    pub(crate) fn new_relation(
        &self,
        catalog: &Catalog,
        parts: &[&str],
        temporary: bool,
    ) -> Result<NewRelation> {
        let (qualifier, name) = self.split(catalog, parts)?;
        let (schema_name, schema) = match qualifier.or(temporary.then_some(TEMPORARY)) {
            Some(name) => (name, self.schema(catalog, name).ok_or_else(|| no_schema(name))?),
            None => self.on_path(catalog).next().ok_or_else(|| {
                let message = "no schema has been selected to create in";
                Error::new(SqlState::INVALID_SCHEMA_NAME, message)
            })?,
        };
        let invalid = |message| Err(Error::new(SqlState::INVALID_TABLE_DEFINITION, message));
        let (schema, is_temporary) = match schema {
            Schema::Temporary(schema) => (schema, true),
            Schema::OtherSessions => {
                return invalid("cannot create relations in temporary schemas of other sessions");
            }
            _ if temporary => {
                return invalid("cannot create temporary relation in non-temporary schema");
            }
            Schema::Stored(schema) => (Some(schema), false),
            Schema::BuiltIn(_) => {
                let message = format!("permission denied to create \"{schema_name}.{name}\"");
                return Err(Error::new(SqlState::INSUFFICIENT_PRIVILEGE, message)
                    .with_detail("System catalog modifications are currently disallowed."));
            }
        };
        let schema = schema.map(|schema| schema.oid);
        Ok(NewRelation { schema, name: name.to_owned(), is_temporary })
    }
}

impl NewRelation {
    /// The relation that has the name already.
    pub fn existing<'c>(&self, catalog: &'c Catalog) -> Option<&'c Arc<Object>> {
        catalog.child(self.schema?, &self.name)
    }

    /// A name that is taken is an error, or with `if_not_exists` a notice.
    pub fn is_free(
        &self,
        catalog: &Catalog,
        if_not_exists: bool,
        notices: &mut Vec<Error>,
    ) -> Result<bool> {
        if self.existing(catalog).is_none() {
            return Ok(true);
        }
        let message = format!("relation \"{}\" already exists", self.name);
        if !if_not_exists {
            return Err(Error::new(SqlState::DUPLICATE_TABLE, message));
        }
        notices.push(Error::new(SqlState::DUPLICATE_TABLE, message + ", skipping"));
        Ok(false)
    }

    /// Its schema. If that is yet to be made, this adds the edit that makes it, with the oid `fresh`.
    pub fn parent(&self, namespace: &Namespace, fresh: Oid, edits: &mut Vec<Edit>) -> Oid {
        self.schema.unwrap_or_else(|| {
            let schema = Object {
                oid: fresh,
                parent: namespace.database,
                name: namespace.temporary.to_string(),
                depends_on: Vec::new(),
                definition: Definition::Schema { temporary: true },
            };
            edits.push(Edit::put(schema));
            fresh
        })
    }
}
