//! `CREATE`, `ALTER` and `DROP ROLE`, and granting one role to another.

use std::collections::BTreeMap;
use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Definition, Edit, Object, Oid, Role};

use super::{Binder, fail, refuse};
use crate::Verifier;
use crate::access::{denied, no_role};
use crate::dependency::noun;
use crate::parse::access::{RoleChange, RoleName, RoleOptions};

/// The most objects that an error lists.
const MAX_LISTED: usize = 100;

fn put(oid: Oid, name: &str, role: Role) -> Edit {
    Edit::put(Object {
        oid,
        parent: Oid::ROLES,
        name: name.to_owned(),
        depends_on: role.member_of.iter().copied().filter(|oid| *oid >= Oid::FIRST_NEW).collect(),
        definition: Definition::Role(Arc::new(role)),
    })
}

/// A copy of a role that is to be changed.
fn changeable(object: &Object) -> Result<Role> {
    match object.role() {
        Some(role) if object.oid >= Oid::FIRST_NEW => Ok(Role::clone(role)),
        _ => Err(Error::new(
            SqlState::RESERVED_NAME,
            format!("role \"{}\" is built in, and cannot be changed", object.name),
        )
        .with_hint("The server takes the password of \"postgres\" from CRESCANDO_PASSWORD.")),
    }
}

impl<'a> Binder<'a> {
    pub(super) fn role(&self, name: Option<&str>) -> Result<&'a Arc<Object>> {
        let found = match name {
            Some(name) => self.catalog.role_named(name),
            None => self.catalog.role_with_oid(self.namespace.role()),
        };
        found.ok_or_else(|| no_role(name.unwrap_or(self.namespace.user())))
    }

    fn check_new_role(&self, name: &str) -> Result<()> {
        if matches!(name, "public" | "none") || name.starts_with("pg_") {
            return fail(SqlState::RESERVED_NAME, format!("role name \"{name}\" is reserved"));
        }
        match self.catalog.role_named(name) {
            Some(_) => fail(SqlState::DUPLICATE_OBJECT, format!("role \"{name}\" already exists")),
            None => Ok(()),
        }
    }

    fn with_options(&self, mut role: Role, options: &RoleOptions) -> Result<Role> {
        role.can_login = options.can_login.unwrap_or(role.can_login);
        role.is_superuser = options.is_superuser.unwrap_or(role.is_superuser);
        role.can_create_databases =
            options.can_create_databases.unwrap_or(role.can_create_databases);
        if let Some(password) = &options.password {
            let password = password.as_deref().filter(|password| !password.is_empty());
            let is_md5 = |text: &str| text.len() == 35 && text.starts_with("md5");
            refuse(password.is_some_and(is_md5), "a password that is hashed with MD5")?;
            let verifier = |text| Verifier::parse(text).unwrap_or_else(|| Verifier::new(text));
            role.password = password.map(|text| verifier(text).to_string());
        }
        for name in &options.member_of {
            role.member_of.insert(self.grantable(name)?);
        }
        Ok(role)
    }

    fn grantable(&self, name: &str) -> Result<Oid> {
        let oid = self.role(Some(name))?.oid;
        refuse(oid == Oid::DATABASE_OWNER, format_args!("an explicit member of role \"{name}\""))?;
        Ok(oid)
    }

    pub(super) fn create_role(
        &self,
        name: &str,
        options: &RoleOptions,
        oid: Oid,
    ) -> Result<Vec<Edit>> {
        if !self.rights().is_superuser() {
            return Err(denied("permission denied to create role"));
        }
        self.check_new_role(name)?;
        Ok(vec![put(oid, name, self.with_options(Role::default(), options)?)])
    }

    /// A role may change its own password and settings.
    pub(super) fn alter_role(&self, name: &RoleName, change: &RoleChange) -> Result<Vec<Edit>> {
        let object = self.role(name.as_deref())?;
        let is_personal = matches!(
            change,
            RoleChange::Set(..)
                | RoleChange::ResetAll
                | RoleChange::Options(RoleOptions {
                    can_login: None,
                    is_superuser: None,
                    can_create_databases: None,
                    ..
                })
        );
        if !is_personal || object.oid != self.namespace.role() {
            self.rights().require_superuser("alter this role")?;
        }
        let (mut role, mut name) = (changeable(object)?, &object.name);
        match change {
            RoleChange::Options(options) if !options.member_of.is_empty() => {
                return fail(SqlState::SYNTAX_ERROR, "IN ROLE is only for CREATE ROLE");
            }
            RoleChange::Options(options) => role = self.with_options(role, options)?,
            RoleChange::Rename(new) => {
                refuse(object.oid == self.namespace.role(), "renaming the session's user")?;
                self.check_new_role(new)?;
                name = new;
            }
            RoleChange::Set(setting, Some(value)) => {
                drop(role.settings.insert(setting.clone(), value.clone()))
            }
            RoleChange::Set(setting, None) => drop(role.settings.remove(setting)),
            RoleChange::ResetAll => role.settings.clear(),
        }
        Ok(vec![put(object.oid, name, role)])
    }

    pub(super) fn drop_roles(
        &self,
        names: &[String],
        if_exists: bool,
        notices: &mut Vec<Error>,
    ) -> Result<Vec<Edit>> {
        if !self.rights().is_superuser() {
            return Err(denied("permission denied to drop role"));
        }
        let (mut dropped, mut members) = (BTreeMap::new(), BTreeMap::new());
        for name in names {
            let object = match self.role(Some(name)) {
                Err(error) if if_exists => {
                    notices.push(Error::new(
                        SqlState::SUCCESSFUL_COMPLETION,
                        format!("{error}, skipping"),
                    ));
                    continue;
                }
                found => found?,
            };
            if object.oid == self.namespace.role() {
                return fail(SqlState::OBJECT_IN_USE, "current user cannot be dropped");
            }
            changeable(object)?;
            self.check_unneeded(object)?;
            let dependents = self.catalog.dependents(object.oid).filter(|it| it.role().is_some());
            members.extend(dependents.map(|member| (member.oid, member)));
            dropped.insert(object.oid, Edit::Drop(object.oid));
        }
        let mut edits = Vec::new();
        for member in members.values().filter(|member| !dropped.contains_key(&member.oid)) {
            let mut role = changeable(member)?;
            role.member_of.retain(|oid| !dropped.contains_key(oid));
            edits.push(put(member.oid, &member.name, role));
        }
        edits.extend(dropped.into_values());
        Ok(edits)
    }

    fn check_unneeded(&self, role: &Object) -> Result<()> {
        let annotated = self.catalog.dependents(role.oid).filter_map(|notes| notes.annotated());
        let objects =
            annotated.filter(|oid| *oid != role.oid).filter_map(|oid| self.catalog.object(oid));
        let line = |object: &Arc<Object>| {
            let tie = if self.catalog.notes(object).owner == role.oid {
                "owner of"
            } else {
                "privileges for"
            };
            format!("{tie} {} {}", noun(object), object.name)
        };
        let lines: Vec<_> = objects.take(MAX_LISTED).map(line).collect();
        if lines.is_empty() {
            return Ok(());
        }
        let message =
            format!("role \"{}\" cannot be dropped because some objects depend on it", role.name);
        Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message)
            .with_detail(lines.join("\n")))
    }

    pub(super) fn change_membership(
        &self,
        is_grant: bool,
        roles: &[String],
        members: &[RoleName],
    ) -> Result<Vec<Edit>> {
        self.rights().require_superuser("grant or revoke a role")?;
        let mut edits = BTreeMap::new();
        for name in members {
            let member = self.role(name.as_deref())?;
            let mut role = changeable(member)?;
            for name in roles {
                let oid = self.grantable(name)?;
                if !is_grant {
                    role.member_of.remove(&oid);
                } else if self.catalog.memberships(oid, Oid::ROOT).contains(&member.oid) {
                    let message =
                        format!("role \"{name}\" is a member of role \"{}\"", member.name);
                    return fail(SqlState::INVALID_GRANT_OPERATION, message);
                } else {
                    role.member_of.insert(oid);
                }
            }
            edits.insert(member.oid, put(member.oid, &member.name, role));
        }
        Ok(edits.into_values().collect())
    }
}
