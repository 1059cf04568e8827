//! One catalog as one session sees it: what each oid is called, and the oids that the system
//! catalogs need for what is no object.

use std::fmt;
use std::sync::{Arc, OnceLock};

use crescando_storage::{Error, Names, Registry, Result, SqlState, Value};
use crescando_table::{Catalog, ColumnDefault, Definition, Object, Oid, Table, TableIndex};

use super::{BuiltInSchema, SystemView};
use crate::access::no_role;
use crate::functions::{PROCEDURES, Procedure};
use crate::namespace::{dotted_name, no_schema};
use crate::{Namespace, quote_name};

#[derive(Default)]
pub struct Directory {
    pub catalog: Arc<Catalog>,
    pub namespace: Namespace,
    /// Sorted. Their oids count up from [`Oid::END_NEW`], so they hold for one version of the catalog.
    parts: OnceLock<Vec<(Oid, Part)>>,
}

/// What has no oid of its own, by its place among its table's checks or columns.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Check(usize),
    Default(usize),
}

impl Directory {
    pub fn new(catalog: Arc<Catalog>, namespace: Namespace) -> Self {
        Self { catalog, namespace, parts: OnceLock::new() }
    }

    /// The stored schemas of the session's database.
    pub fn schemas(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.catalog.children(self.namespace.database())
    }

    /// The stored relations of the session's database.
    pub fn relations(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.schemas().flat_map(|schema| self.catalog.children(schema.oid))
    }

    pub fn schema(&self, oid: Oid) -> Option<&Arc<Object>> {
        let stored = self.catalog.object(oid).filter(|it| it.parent == self.namespace.database());
        stored.or_else(|| BuiltInSchema::with_oid(oid))
    }

    pub fn schema_named(&self, name: &str) -> Option<&Arc<Object>> {
        self.catalog.child(self.namespace.database(), name).or_else(|| BuiltInSchema::named(name))
    }

    /// A relation of the session's database, stored or built in.
    pub fn relation(&self, oid: Oid) -> Option<&Arc<Object>> {
        let stored = self.catalog.object(oid).filter(|object| self.schema(object.parent).is_some());
        stored.or_else(|| SystemView::with_oid(oid).map(SystemView::object))
    }

    pub fn index(&self, oid: Oid) -> Option<(&Arc<Object>, &Table, &TableIndex)> {
        let Definition::Index { table } = self.relation(oid)?.definition else { return None };
        let object = self.catalog.object(table)?;
        let table = object.table()?;
        Some((object, table, table.indexes.iter().find(|index| index.oid == oid)?))
    }

    pub fn role_name(&self, oid: Oid) -> String {
        let unknown = || format!("unknown (OID={})", oid.0);
        self.catalog.role_with_oid(oid).map_or_else(unknown, |role| role.name.clone())
    }

    fn parts(&self) -> &[(Oid, Part)] {
        self.parts.get_or_init(|| {
            let mut parts = Vec::new();
            for table in self.catalog.objects().filter_map(|object| object.table()) {
                parts.extend((0..table.checks.len()).map(|place| (table.oid, Part::Check(place))));
                let has_default = |place: &usize| {
                    matches!(table.columns[*place].default, Some(ColumnDefault::Expression(_)))
                };
                let defaults = (0..table.columns.len()).filter(has_default);
                parts.extend(defaults.map(|place| (table.oid, Part::Default(place))));
            }
            parts
        })
    }

    pub fn part_oid(&self, table: Oid, part: Part) -> Oid {
        Oid(Oid::END_NEW.0 + self.parts().partition_point(|other| *other < (table, part)) as u32)
    }

    pub fn part(&self, oid: Oid) -> Option<(&Arc<Object>, Part)> {
        let (table, part) = *self.parts().get(oid.0.checked_sub(Oid::END_NEW.0)? as usize)?;
        Some((self.relation(table)?, part))
    }
}

fn simple_name(text: &str) -> Result<String> {
    let only = <[String; 1]>::try_from(dotted_name(text)?);
    only.map(|[name]| name).map_err(|_| Error::new(SqlState::INVALID_NAME, "invalid name syntax"))
}

/// The oid of the one function with this name, which has its arguments' types if `is_exact`.
fn procedure(text: &str, is_exact: bool) -> Result<u32> {
    let (name, types) = text.split_once('(').filter(|_| is_exact).unwrap_or((text, ""));
    let name = dotted_name(name)?.pop().unwrap_or_default();
    let types =
        types.trim_end().trim_end_matches(')').split(',').filter(|ty| !ty.trim().is_empty());
    let oid =
        |ty: &str| Value::parse(ty.trim(), crescando_storage::Type::RegType, &Default::default());
    let types: Vec<_> =
        types.map(|ty| Ok(oid(ty)?.as_oid().unwrap_or(0))).collect::<Result<_>>()?;
    let fits = |it: &&Procedure| it.name == name && (!is_exact || it.arguments == types);
    let (state, message) = match PROCEDURES.iter().filter(fits).collect::<Vec<_>>()[..] {
        [only] => return Ok(only.oid.0),
        [] => (SqlState::UNDEFINED_FUNCTION, format!("function \"{text}\" does not exist")),
        _ => (SqlState::AMBIGUOUS_FUNCTION, format!("more than one function named \"{text}\"")),
    };
    Err(Error::new(state, message))
}

impl Names for Directory {
    fn oid(&self, registry: Registry, text: &str) -> Result<u32> {
        let object = match registry {
            Registry::Class => self.namespace.find_by_text(&self.catalog, text)?,
            Registry::Namespace => {
                let name = simple_name(text)?;
                self.schema_named(&name).ok_or_else(|| no_schema(&name))?
            }
            Registry::Role => {
                let name = simple_name(text)?;
                self.catalog.role_named(&name).ok_or_else(|| no_role(&name))?
            }
            Registry::Proc => return procedure(text, false),
            Registry::Procedure => return procedure(text, true),
        };
        Ok(object.oid.0)
    }

    fn name(&self, registry: Registry, oid: u32) -> Option<String> {
        let oid = Oid(oid);
        Some(match registry {
            Registry::Class => self.namespace.display(&self.catalog, self.relation(oid)?),
            Registry::Namespace => quote_name(&self.schema(oid)?.name).into(),
            Registry::Role => quote_name(&self.catalog.role_with_oid(oid)?.name).into(),
            Registry::Proc => quote_name(Procedure::with_oid(oid)?.name).into(),
            Registry::Procedure => {
                let procedure = Procedure::with_oid(oid)?;
                format!("{}({})", quote_name(procedure.name), procedure.argument_list(","))
            }
        })
    }
}

impl fmt::Debug for Directory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Directory").finish_non_exhaustive()
    }
}
