//! What the name of a relation means in one session.
//!
//! A name has up to three parts. The database, if given, must be the current one. Without a schema
//! it is looked for along the search path, after the session's temporary schema unless the path
//! gives that a place. The temporary schema is an ordinary object with a name that no other session
//! has. It is made with the first temporary relation, so a rollback may take it away again.
//! `pg_catalog` too comes before the path unless that names it. A schema that the session's role
//! may not use is passed over.

mod new_relation;
mod text;

use std::sync::Arc;

use compact_str::{CompactString, format_compact};
use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Catalog, Definition, Object, Oid, Privileges};

pub use self::new_relation::NewRelation;
pub use self::text::quote_name;
pub(crate) use self::text::{KEYWORDS, dotted_name, split_names};
use crate::Rights;
use crate::system::{self, BuiltInSchema, PG_CATALOG, SystemView};

const TEMPORARY: &str = "pg_temp";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Namespace {
    database: Oid,
    user: CompactString,
    role: Oid,
    path: Arc<[String]>,
    /// The name of the session's temporary schema.
    temporary: CompactString,
}

/// What the name of a schema means.
#[derive(Clone, Copy)]
enum Schema<'c> {
    Stored(&'c Object),
    /// The session's own, which may not exist yet.
    Temporary(Option<&'c Object>),
    OtherSessions,
    BuiltIn(Oid),
}

/// The part of a name that means nothing.
#[derive(Clone, Debug)]
pub enum Missing {
    Schema(String),
    Relation(String),
}

/// That of a session in the first database.
impl Default for Namespace {
    fn default() -> Self {
        Self::new(Oid::FIRST_DATABASE, "postgres", 1)
    }
}

impl Namespace {
    pub const DEFAULT_SEARCH_PATH: &str = "\"$user\", public";

    /// No two sessions of a cluster may have the same number.
    pub fn new(database: Oid, user: &str, session: u64) -> Self {
        Self {
            database,
            user: user.into(),
            role: Oid::SUPERUSER,
            path: ["$user", "public"].map(String::from).into(),
            temporary: format_compact!("{TEMPORARY}_{session}"),
        }
    }

    /// Gives the user this role's privileges, in place of the superuser's.
    pub fn with_role(self, role: Oid) -> Self {
        Self { role, ..self }
    }

    pub fn role(&self) -> Oid {
        self.role
    }

    pub fn rights<'c>(&self, catalog: &'c Catalog) -> Rights<'c> {
        Rights { catalog, database: self.database, role: self.role }
    }

    pub fn database(&self) -> Oid {
        self.database
    }

    pub(crate) fn user(&self) -> &str {
        &self.user
    }

    /// Takes a list of names, parted by commas and quoted as in SQL. They need not exist.
    pub fn set_search_path(&mut self, text: &str) -> Result<()> {
        let path = split_names(text, ',').ok_or_else(|| {
            let message = format!("invalid value for parameter \"search_path\": \"{text}\"");
            Error::new(SqlState::INVALID_PARAMETER_VALUE, message)
                .with_detail("List syntax is invalid.")
        })?;
        self.path = path.into();
        Ok(())
    }

    pub fn temporary_schema<'c>(&self, catalog: &'c Catalog) -> Option<&'c Arc<Object>> {
        catalog.child(self.database, &self.temporary)
    }

    /// Whether a relation is one of this session's temporary ones.
    pub fn is_temporary(&self, catalog: &Catalog, relation: &Object) -> bool {
        self.temporary_schema(catalog).is_some_and(|schema| schema.oid == relation.parent)
    }

    /// Where a relation is made if its name has no schema.
    pub(crate) fn current_schema<'c>(&'c self, catalog: &'c Catalog) -> Option<&'c str> {
        self.schemas(catalog, false).first().copied()
    }

    /// The schemas of the path that exist, each once, and if asked those searched without being on it.
    pub(crate) fn schemas<'c>(&'c self, catalog: &'c Catalog, implicit: bool) -> Vec<&'c str> {
        let mut names = Vec::new();
        for (name, schema) in self.on_path(catalog) {
            let name = match schema {
                Schema::Temporary(None) if !names.is_empty() => continue,
                Schema::Temporary(_) => &self.temporary,
                _ => name,
            };
            if !names.contains(&name) {
                names.push(name);
            }
        }
        let temporary = self.temporary_schema(catalog).map(|_| &*self.temporary);
        for name in ["pg_catalog"].into_iter().chain(temporary) {
            if implicit && !names.contains(&name) {
                names.insert(0, name);
            }
        }
        names
    }

    fn schema<'c>(&self, catalog: &'c Catalog, name: &str) -> Option<Schema<'c>> {
        if name == TEMPORARY {
            return Some(Schema::Temporary(self.temporary_schema(catalog).map(Arc::as_ref)));
        }
        match catalog.child(self.database, name) {
            Some(own) if name == self.temporary => Some(Schema::Temporary(Some(own))),
            Some(other) if other.definition == (Definition::Schema { temporary: true }) => {
                Some(Schema::OtherSessions)
            }
            Some(schema) => Some(Schema::Stored(schema)),
            None => BuiltInSchema::named(name).map(|schema| Schema::BuiltIn(schema.oid)),
        }
    }

    /// The entries of the path that this session can use.
    fn on_path<'c>(&self, catalog: &'c Catalog) -> impl Iterator<Item = (&str, Schema<'c>)> {
        let names = self.path.iter().map(|name| if name == "$user" { &*self.user } else { name });
        names.filter_map(|name| Some((name, self.schema(catalog, name)?))).filter(|(_, schema)| {
            match schema {
                Schema::OtherSessions => false,
                Schema::Stored(schema) => self.rights(catalog).has_any(schema, Privileges::USAGE),
                _ => true,
            }
        })
    }

    /// The schema, if there is one, and the last part of a dotted name.
    fn split<'n>(
        &self,
        catalog: &Catalog,
        parts: &[&'n str],
    ) -> Result<(Option<&'n str>, &'n str)> {
        match *parts {
            [name] => Ok((None, name)),
            [schema, name] => Ok((Some(schema), name)),
            [database, schema, name] if self.is_database(catalog, database) => {
                Ok((Some(schema), name))
            }
            [_, _, _] => Err(Error::new(
                SqlState::FEATURE_NOT_SUPPORTED,
                format!("cross-database references are not implemented: \"{}\"", parts.join(".")),
            )),
            _ => Err(Error::new(
                SqlState::SYNTAX_ERROR,
                format!("improper qualified name (too many dotted names): {}", parts.join(".")),
            )),
        }
    }

    pub(crate) fn is_database(&self, catalog: &Catalog, name: &str) -> bool {
        catalog.object(self.database).is_some_and(|database| database.name == name)
    }

    pub(crate) fn has_schema(&self, catalog: &Catalog, name: &str) -> bool {
        self.schema(catalog, name).is_some()
    }

    /// The relation that a dotted name means, which may be a [`SystemView`]'s.
    pub(crate) fn find<'c>(
        &self,
        catalog: &'c Catalog,
        parts: &[&str],
    ) -> Result<Result<&'c Arc<Object>, Missing>> {
        let (qualifier, name) = self.split(catalog, parts)?;
        let within = |schema| match schema {
            Schema::Stored(schema) | Schema::Temporary(Some(schema)) => {
                catalog.child(schema.oid, name)
            }
            Schema::BuiltIn(PG_CATALOG) if !name.starts_with("pg_") => None,
            Schema::BuiltIn(schema) => SystemView::named(schema, name).map(SystemView::object),
            _ => None,
        };
        let found = match qualifier {
            Some(qualifier) => match self.schema(catalog, qualifier) {
                None | Some(Schema::Temporary(None)) => {
                    return Ok(Err(Missing::Schema(qualifier.to_owned())));
                }
                Some(Schema::OtherSessions) => {
                    let message = "cannot access temporary tables of other sessions";
                    return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message));
                }
                Some(schema @ Schema::Stored(object)) => {
                    self.rights(catalog).require(object, Privileges::USAGE)?;
                    within(schema)
                }
                Some(schema) => within(schema),
            },
            None => {
                let is_placed = |entry: &String| entry == TEMPORARY || *entry == self.temporary;
                let first =
                    self.temporary_schema(catalog).filter(|_| !self.path.iter().any(is_placed));
                first
                    .and_then(|schema| catalog.child(schema.oid, name))
                    .or_else(|| {
                        within(Schema::BuiltIn(PG_CATALOG))
                            .filter(|_| !self.path.iter().any(|it| it == "pg_catalog"))
                    })
                    .or_else(|| self.on_path(catalog).find_map(|(_, schema)| within(schema)))
            }
        };
        Ok(found.ok_or_else(|| Missing::Relation(name.to_owned())))
    }

    /// The relation that a string names, as in `nextval('s.t')`.
    pub(crate) fn find_by_text<'c>(
        &self,
        catalog: &'c Catalog,
        text: &str,
    ) -> Result<&'c Arc<Object>> {
        let parts = dotted_name(text)?;
        let parts: Vec<_> = parts.iter().map(String::as_str).collect();
        self.find(catalog, &parts)?.map_err(|missing| match missing {
            Missing::Schema(schema) => no_schema(&schema),
            Missing::Relation(_) => no_relation(&parts),
        })
    }

    /// A relation's name for a message, with its schema if it would not be found without.
    pub(crate) fn display(&self, catalog: &Catalog, relation: &Object) -> String {
        match self.is_visible(catalog, relation) {
            true => quote_name(&relation.name).into_owned(),
            false => qualified_name(catalog, relation),
        }
    }

    /// Whether a relation's name alone means it.
    pub(crate) fn is_visible(&self, catalog: &Catalog, relation: &Object) -> bool {
        matches!(self.find(catalog, &[&relation.name]), Ok(Ok(found)) if found.oid == relation.oid)
    }
}

impl Missing {
    /// `state` is for a missing relation, of which `kind` is the noun.
    pub fn error(&self, kind: &str, state: SqlState) -> Error {
        match self {
            Self::Schema(name) => no_schema(name),
            Self::Relation(name) => Error::new(state, format!("{kind} \"{name}\" does not exist")),
        }
    }

    /// What `IF EXISTS` makes of the error.
    pub fn notice(&self, kind: &str) -> Error {
        let state = SqlState::SUCCESSFUL_COMPLETION;
        Error::new(state, format!("{}, skipping", self.error(kind, state)))
    }
}

/// Whether a schema of this name is part of the server, and in no catalog.
pub(crate) fn is_built_in_schema(name: &str) -> bool {
    BuiltInSchema::named(name).is_some()
}

pub(crate) fn no_schema(name: &str) -> Error {
    Error::new(SqlState::INVALID_SCHEMA_NAME, format!("schema \"{name}\" does not exist"))
}

pub(crate) fn no_relation(parts: &[&str]) -> Error {
    let is_absent = match *parts {
        [name] | [.., "pg_catalog", name] => name.starts_with("pg_") && system::is_absent(name),
        [.., "information_schema", name] => system::is_absent(name),
        _ => false,
    };
    if is_absent {
        return Error::unsupported(format_args!("system catalog \"{}\"", parts.join(".")));
    }
    let written = parts[parts.len().saturating_sub(2)..].join(".");
    Error::new(SqlState::UNDEFINED_TABLE, format!("relation \"{written}\" does not exist"))
}

pub(crate) fn qualified_name(catalog: &Catalog, relation: &Object) -> String {
    let schema =
        catalog.object(relation.parent).or_else(|| BuiltInSchema::with_oid(relation.parent));
    let schema = schema.map_or("", |schema| &schema.name);
    format!("{}.{}", quote_name(schema), quote_name(&relation.name))
}
