//! The statements on databases, schemas, views and sequences, and `DROP`, as edits of the catalog.
//!
//! They are planned each time that they run, and never when they are prepared.

use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Definition, Edit, Notes, Object, Oid, View};
use sqlparser::ast::ObjectName;

use super::names::{parts, with_parts};
use super::table::rename_column;
use super::{Binder, fail};
use crate::dependency::{self, Target};
use crate::functions::Context;
use crate::namespace::{Missing, is_built_in_schema, no_relation};
use crate::parse::access::{AccessSyntax, RoleChange};
use crate::parse::{Action, Kind, ObjectSyntax};

#[derive(Clone, Debug)]
pub struct ObjectChange(pub(crate) Arc<ObjectSyntax>);

impl ObjectChange {
    pub fn tag(&self) -> &'static str {
        match *self.0 {
            ObjectSyntax::Access(ref access) => match *access {
                AccessSyntax::CreateRole { .. } => "CREATE ROLE",
                AccessSyntax::AlterRole { .. } => "ALTER ROLE",
                AccessSyntax::DropRoles { .. } => "DROP ROLE",
                AccessSyntax::Privileges { is_grant: true, .. } => "GRANT",
                AccessSyntax::Privileges { is_grant: false, .. } => "REVOKE",
                AccessSyntax::Membership { is_grant: true, .. } => "GRANT ROLE",
                AccessSyntax::Membership { is_grant: false, .. } => "REVOKE ROLE",
                AccessSyntax::Comment { .. } => "COMMENT",
            },
            ObjectSyntax::CreateDatabase { .. } => "CREATE DATABASE",
            ObjectSyntax::CreateSchema { .. } => "CREATE SCHEMA",
            ObjectSyntax::CreateView(_) => "CREATE VIEW",
            ObjectSyntax::CreateSequence { .. } => "CREATE SEQUENCE",
            ObjectSyntax::Alter { kind, .. } => match kind {
                Kind::Database => "ALTER DATABASE",
                Kind::Schema => "ALTER SCHEMA",
                Kind::Table => "ALTER TABLE",
                Kind::View => "ALTER VIEW",
                Kind::Sequence => "ALTER SEQUENCE",
            },
            ObjectSyntax::Drop { kind, .. } => match kind {
                Kind::Database => "DROP DATABASE",
                Kind::Schema => "DROP SCHEMA",
                Kind::Table => "DROP TABLE",
                Kind::View => "DROP VIEW",
                Kind::Sequence => "DROP SEQUENCE",
            },
        }
    }

    /// Whether it cannot be part of a transaction block.
    pub fn needs_own_transaction(&self) -> bool {
        matches!(
            *self.0,
            ObjectSyntax::CreateDatabase { .. } | ObjectSyntax::Drop { kind: Kind::Database, .. }
        )
    }

    /// Whether it is `DROP DATABASE ... WITH (FORCE)`.
    pub fn is_forced(&self) -> bool {
        matches!(*self.0, ObjectSyntax::Drop { kind: Kind::Database, cascade: true, .. })
    }

    /// The name and value of the setting in an `ALTER ROLE ... SET`, which are for the caller to check.
    pub fn setting(&self) -> Option<(&str, &str)> {
        match &*self.0 {
            ObjectSyntax::Access(AccessSyntax::AlterRole {
                change: RoleChange::Set(name, Some(value)),
                ..
            }) => Some((name, value)),
            _ => None,
        }
    }

    /// Its edits of the context's catalog. New objects take their oids from `fresh`.
    pub fn plan(
        &self,
        context: &Context,
        fresh: [Oid; 2],
        notices: &mut Vec<Error>,
    ) -> Result<Vec<Edit>> {
        let binder = Binder::new(&context.catalog, &context.namespace, &context.zone);
        let mut owner = None;
        let mut edits = match &*self.0 {
            ObjectSyntax::Access(access) => {
                let mut edits = binder.access(access, fresh[0], notices)?;
                context.rights().follow(&mut edits);
                return Ok(edits);
            }
            ObjectSyntax::CreateDatabase { name, owner: named, template } => {
                owner = Some(binder.new_owner(named.as_deref())?);
                binder.create_database(name, template.as_deref(), fresh)
            }
            ObjectSyntax::CreateSchema { name, owner: named, if_not_exists } => {
                owner = Some(binder.new_owner(named.as_deref())?);
                let name = name.as_deref().or(named.as_deref()).unwrap_or(context.namespace.user());
                match binder.check_new_name(Kind::Schema, context.namespace.database(), name) {
                    Err(error) if *if_not_exists && error.state == SqlState::DUPLICATE_SCHEMA => {
                        notices.push(Error::new(error.state, format!("{error}, skipping")));
                        Ok(Vec::new())
                    }
                    free => {
                        free.map(|()| vec![schema(fresh[0], context.namespace.database(), name)])
                    }
                }
            }
            ObjectSyntax::CreateView(view) => binder.create_view(view, fresh, notices),
            ObjectSyntax::CreateSequence { name, temporary, if_not_exists, options } => {
                let new = binder.new_relation(name, *temporary)?;
                if !new.is_free(&context.catalog, *if_not_exists, notices)? {
                    return Ok(Vec::new());
                }
                binder.create_sequence(new, options, fresh)
            }
            ObjectSyntax::Alter { kind, name, if_exists, action } => {
                binder.alter(*kind, name, *if_exists, action, notices)
            }
            ObjectSyntax::Drop { kind, names, if_exists, cascade } => {
                binder.drop(*kind, names, *if_exists, *cascade, notices)
            }
        }?;
        context.rights().authorize(&edits)?;
        let named = owner.filter(|owner| *owner != context.namespace.role() && !edits.is_empty());
        edits.extend(named.map(|owner| Notes::owned_by(owner).put_on(fresh[0])));
        context.rights().follow(&mut edits);
        Ok(edits)
    }
}

fn schema(oid: Oid, parent: Oid, name: &str) -> Edit {
    let definition = Definition::Schema { temporary: false };
    Edit::put(Object { oid, parent, name: name.to_owned(), depends_on: Vec::new(), definition })
}

fn missing_state(kind: Kind) -> SqlState {
    match kind {
        Kind::Database => SqlState::INVALID_CATALOG_NAME,
        Kind::Schema => SqlState::INVALID_SCHEMA_NAME,
        _ => SqlState::UNDEFINED_TABLE,
    }
}

pub fn check_kind(object: &Object, kind: Kind) -> Result<()> {
    if dependency::noun(object) == kind.noun() {
        return Ok(());
    }
    fail(SqlState::WRONG_OBJECT_TYPE, format!("\"{}\" is not a {}", object.name, kind.noun()))
}

impl<'a> Binder<'a> {
    /// These check the user's rights themselves.
    fn access(
        &self,
        syntax: &AccessSyntax,
        fresh: Oid,
        notices: &mut Vec<Error>,
    ) -> Result<Vec<Edit>> {
        match syntax {
            AccessSyntax::CreateRole { name, options } => self.create_role(name, options, fresh),
            AccessSyntax::AlterRole { name, change } => self.alter_role(name, change),
            AccessSyntax::DropRoles { names, if_exists } => {
                self.drop_roles(names, *if_exists, notices)
            }
            AccessSyntax::Privileges { is_grant, privileges, targets, grantees } => {
                self.change_privileges(*is_grant, privileges, targets, grantees)
            }
            AccessSyntax::Membership { is_grant, roles, members } => {
                self.change_membership(*is_grant, roles, members)
            }
            AccessSyntax::Comment { target, text } => self.comment(target, text.as_deref()),
        }
    }

    /// As [`Self::find_object`], for one that must be there.
    pub(super) fn existing(&self, kind: Kind, name: &ObjectName) -> Result<&'a Arc<Object>> {
        match kind {
            Kind::Database | Kind::Schema => self
                .find_object(kind, name)?
                .map_err(|missing| missing.error(kind.noun(), missing_state(kind))),
            _ => self.relation(name).map_err(Error::without_position),
        }
    }

    fn check_new_name(&self, kind: Kind, parent: Oid, name: &str) -> Result<()> {
        if kind == Kind::Schema && name.starts_with("pg_") {
            let message = format!("unacceptable schema name \"{name}\"");
            return Err(Error::new(SqlState::RESERVED_NAME, message)
                .with_detail("The prefix \"pg_\" is reserved for system schemas."));
        }
        let (state, noun, is_built_in) = match kind {
            Kind::Database => (SqlState::DUPLICATE_DATABASE, "database", false),
            Kind::Schema => (SqlState::DUPLICATE_SCHEMA, "schema", is_built_in_schema(name)),
            _ => (SqlState::DUPLICATE_TABLE, "relation", false),
        };
        if is_built_in || self.catalog.child(parent, name).is_some() {
            return fail(state, format!("{noun} \"{name}\" already exists"));
        }
        Ok(())
    }

    fn create_database(
        &self,
        name: &str,
        template: Option<&str>,
        [oid, public]: [Oid; 2],
    ) -> Result<Vec<Edit>> {
        match template {
            Some(template) if self.catalog.child(Oid::ROOT, template).is_some() => {
                return Err(Error::unsupported("copying a database"));
            }
            // PostgreSQL's own, which are empty.
            None | Some("template0" | "template1") => {}
            Some(template) => {
                let message = format!("template database \"{template}\" does not exist");
                return fail(SqlState::INVALID_CATALOG_NAME, message);
            }
        }
        self.check_new_name(Kind::Database, Oid::ROOT, name)?;
        let (name, definition) = (name.to_owned(), Definition::Database);
        let database = Object { oid, parent: Oid::ROOT, name, depends_on: Vec::new(), definition };
        Ok(vec![Edit::put(database), schema(public, oid, "public")])
    }

    /// An object that is to be changed. If `kind` is that of a relation, it may be any relation.
    fn find_object(
        &self,
        kind: Kind,
        name: &ObjectName,
    ) -> Result<Result<&'a Arc<Object>, Missing>> {
        let parent = match kind {
            Kind::Database => Oid::ROOT,
            Kind::Schema => self.namespace.database(),
            _ => return self.find_relation(name).map_err(Error::without_position),
        };
        let name = &parts(name)?[0].value;
        let found = self.catalog.child(parent, name);
        let temporary = Definition::Schema { temporary: true };
        if (kind == Kind::Schema && is_built_in_schema(name))
            || found.is_some_and(|schema| schema.definition == temporary)
        {
            let message = format!("permission denied: \"{name}\" is a system schema");
            return fail(SqlState::INSUFFICIENT_PRIVILEGE, message);
        }
        Ok(found.ok_or_else(|| Missing::Relation(name.clone())))
    }

    fn alter(
        &self,
        kind: Kind,
        name: &ObjectName,
        if_exists: bool,
        action: &Action,
        notices: &mut Vec<Error>,
    ) -> Result<Vec<Edit>> {
        let object = match self.find_object(kind, name)? {
            Ok(object) => object,
            Err(_) if if_exists => {
                let last = parts(name)?.last().map(|last| last.value.clone()).unwrap_or_default();
                notices.push(Missing::Relation(last).notice("relation"));
                return Ok(Vec::new());
            }
            Err(Missing::Relation(_)) if matches!(kind, Kind::View | Kind::Sequence) => {
                return with_parts(name, |parts| Err(no_relation(parts)))
                    .map_err(Error::without_position);
            }
            Err(missing) => return Err(missing.error(kind.noun(), missing_state(kind))),
        };
        check_kind(object, kind)?;
        Ok(vec![match (action, &object.definition) {
            (Action::Owner(role), _) => return self.change_owner(object, role.as_deref()),
            (Action::Rename(name), _) => {
                self.check_new_name(kind, object.parent, name)?;
                if object.oid == self.namespace.database() {
                    let message = "current database cannot be renamed";
                    return fail(SqlState::FEATURE_NOT_SUPPORTED, message);
                }
                Edit::put(Object { name: name.clone(), ..Object::clone(object) })
            }
            (Action::RenameColumn { from, to }, Definition::View(view)) => {
                let mut view = View::clone(view);
                rename_column(&mut view.columns, &object.name, from, to)?;
                Edit::put(Object {
                    definition: Definition::View(Arc::new(view)),
                    ..Object::clone(object)
                })
            }
            (Action::Options(options), Definition::Sequence(old)) => {
                let (sequence, contents) = options.alter(old)?;
                self.put_sequence(object, sequence, contents, options)?
            }
            _ => return Err(Error::internal("ALTER has an action for another kind of object")),
        }])
    }

    fn drop(
        &self,
        kind: Kind,
        names: &[ObjectName],
        if_exists: bool,
        cascade: bool,
        notices: &mut Vec<Error>,
    ) -> Result<Vec<Edit>> {
        let mut targets = Vec::new();
        for name in names {
            match self.find_object(kind, name)? {
                Ok(object) if object.oid == self.namespace.database() => {
                    return fail(
                        SqlState::OBJECT_IN_USE,
                        "cannot drop the currently open database",
                    );
                }
                Ok(object) if kind == Kind::Database => {
                    return Ok(self
                        .catalog
                        .closure([object.oid])
                        .into_iter()
                        .map(Edit::Drop)
                        .collect());
                }
                Ok(object) => {
                    check_kind(object, kind).map_err(|error| error.with_hint(drop_hint(object)))?;
                    targets.push(Target::Object(object.oid));
                }
                Err(missing) if if_exists => notices.push(missing.notice(kind.noun())),
                Err(missing) => return Err(missing.error(kind.noun(), missing_state(kind))),
            }
        }
        dependency::remove(self.catalog, self.namespace, &targets, cascade, notices)
    }
}

pub fn drop_hint(object: &Object) -> String {
    let noun = dependency::noun(object);
    let article = if noun == "index" { "an" } else { "a" };
    format!("Use DROP {} to remove {article} {noun}.", noun.to_uppercase())
}
