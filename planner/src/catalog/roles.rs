//! Roles, and the databases and schemas that they own.

use crescando_frontend::system::BuiltInSchema;
use crescando_storage::Result;
use crescando_table::{Notes, Object, Oid, Role, Subject};

use super::built_in::DEFAULT_TABLESPACE;
use super::constraints::class;
use super::rows::{Rows, add};

const UTF8: i32 = 6;

fn all<'a>(rows: &Rows<'a>) -> impl Iterator<Item = (&'a Object, &'a Role)> + use<'a> {
    rows.directory.catalog.roles().filter_map(|object| Some((&**object, &**object.role()?)))
}

/// Only the relations that superusers alone can read show a password's verifier.
fn password<'a>(rows: &Rows, role: &'a Role) -> Option<&'a str> {
    if matches!(rows.name, "pg_authid" | "pg_shadow") {
        role.password.as_deref()
    } else {
        Some("********")
    }
}

fn configuration(role: &Role) -> Option<Vec<String>> {
    let items = role.settings.iter().map(|(name, value)| format!("{name}={value}"));
    Some(items.collect()).filter(|_| !role.settings.is_empty())
}

pub(super) fn roles(rows: &mut Rows) -> Result<()> {
    for (object, role) in all(rows) {
        let (password, configuration, is_first) =
            (password(rows, role), configuration(role), object.oid == Oid::SUPERUSER);
        let cells: &[(&str, &dyn super::rows::Cell)] = &[
            ("rolconfig", &configuration),
            ("oid", &object.oid),
            ("rolname", &object.name),
            ("rolsuper", &role.is_superuser),
            ("rolinherit", &true),
            ("rolcreaterole", &is_first),
            ("rolcreatedb", &role.can_create_databases),
            ("rolcanlogin", &role.can_login),
            ("rolreplication", &false),
            ("rolbypassrls", &false),
            ("rolconnlimit", &-1),
            ("rolpassword", &password),
        ];
        rows.add(if rows.name == "pg_roles" { cells } else { &cells[1..] })?;
    }
    Ok(())
}

pub(super) fn users(rows: &mut Rows) -> Result<()> {
    for (object, role) in all(rows).filter(|(_, role)| role.can_login) {
        add! { rows;
            usename: object.name, usesysid: object.oid, usecreatedb: role.can_create_databases,
            usesuper: role.is_superuser, userepl: false, usebypassrls: false,
            passwd: password(rows, role), useconfig: configuration(role),
        }
    }
    Ok(())
}

pub(super) fn groups(rows: &mut Rows) -> Result<()> {
    for (group, _) in all(rows).filter(|(_, role)| !role.can_login) {
        let members = all(rows).filter(|(_, role)| role.member_of.contains(&group.oid));
        let members: Vec<_> = members.map(|(member, _)| member.oid).collect();
        add! { rows; groname: group.name, grosysid: group.oid, grolist: members }
    }
    Ok(())
}

pub(super) fn members(rows: &mut Rows) -> Result<()> {
    for (member, role) in all(rows) {
        for group in &role.member_of {
            add! { rows; roleid: group, member: member.oid, grantor: Oid::SUPERUSER }
        }
    }
    Ok(())
}

pub(super) fn settings(rows: &mut Rows) -> Result<()> {
    for (object, role) in all(rows).filter(|(_, role)| !role.settings.is_empty()) {
        add! { rows; setrole: object.oid, setconfig: configuration(role) }
    }
    Ok(())
}

pub(super) fn databases(rows: &mut Rows) -> Result<()> {
    for database in rows.directory.catalog.children(Oid::ROOT) {
        add! { rows;
            oid: database.oid, datname: database.name, datdba: rows.notes(database).owner, encoding: UTF8,
            datlocprovider: "c", datallowconn: true, datconnlimit: -1, dattablespace: DEFAULT_TABLESPACE,
            datcollate: "C.UTF-8", datctype: "C.UTF-8", datacl: rows.access_list(database),
        }
    }
    Ok(())
}

pub(super) fn schemas(rows: &mut Rows) -> Result<()> {
    for schema in BuiltInSchema::all().iter().chain(rows.directory.schemas()) {
        add! { rows; oid: schema.oid, nspname: schema.name, nspowner: rows.notes(schema).owner, nspacl: rows.access_list(schema) }
    }
    Ok(())
}

/// `pg_dump` writes a privilege only where it differs from these.
pub(super) fn initial_privileges(rows: &mut Rows) -> Result<()> {
    let [relation, schema] = ["pg_class", "pg_namespace"].map(class);
    let relations = rows.relations().filter(|it| it.oid < Oid::FIRST_NEW).map(|it| (relation, it));
    for (class, object) in BuiltInSchema::all().iter().map(|it| (schema, it)).chain(relations) {
        add! { rows; objoid: object.oid, classoid: class, privtype: "i", initprivs: rows.access_list(object) }
    }
    let Notes { owner, grants, .. } = Notes::of_public_schema();
    if let Some(public) = rows.directory.schema_named("public") {
        let list = grants.map(|grants| rows.directory.access_list(owner, &grants));
        add! { rows; objoid: public.oid, classoid: schema, privtype: "i", initprivs: list }
    }
    Ok(())
}

pub(super) fn descriptions(rows: &mut Rows) -> Result<()> {
    for (parent, class) in [(Oid::ROOT, class("pg_database")), (Oid::ROLES, class("pg_authid"))] {
        for object in rows.directory.catalog.children(parent) {
            if let Some(text) = rows.directory.comment(object, &Subject::Whole) {
                add! { rows; objoid: object.oid, classoid: class, description: text }
            }
        }
    }
    Ok(())
}
