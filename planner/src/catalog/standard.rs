//! `information_schema`, which shows a role only what it owns or has a privilege on.

use std::sync::Arc;

use crescando_frontend::dependency::identity_of;
use crescando_frontend::system::{BuiltInSchema, format_type};
use crescando_storage::{Result, Type, Uniqueness};
use crescando_table::{ColumnDefault, IndexRole, Object, Oid, Privileges};

use super::constraints::keys;
use super::relations::kind;
use super::rows::{Rows, add};

/// What PostgreSQL gives as the most bytes in a string of any length.
const ANY_LENGTH_BYTES: u32 = 1 << 30;

pub(super) fn filler(name: &str) -> fn(&mut Rows) -> Result<()> {
    match name {
        "character_sets" => character_sets,
        "check_constraints" => check_constraints,
        "columns" => columns,
        "constraint_column_usage" => constraint_columns,
        "information_schema_catalog_name" => |rows| {
            add! { rows; catalog_name: rows.database() }
            Ok(())
        },
        "key_column_usage" => key_columns,
        "role_table_grants" | "table_privileges" => privileges,
        "schemata" => schemata,
        "sequences" => sequences,
        "table_constraints" => table_constraints,
        "tables" => tables,
        "views" => views,
        _ => |_| Ok(()),
    }
}

impl<'a> Rows<'a> {
    fn may_see(&self, object: &Object) -> bool {
        let rights = self.context.rights();
        rights.owns(object) || !rights.privileges(object).is_empty()
    }

    /// The relations of these kinds that the role may see, each with its database and its schema.
    fn visible(&self, kinds: &[&str]) -> Vec<(&'a str, &'a str, &'a Arc<Object>)> {
        let is_others = |it: &Object| {
            self.is_temporary(it) && !self.context.namespace.is_temporary(&self.context.catalog, it)
        };
        let relations = self
            .relations()
            .filter(|it| kinds.contains(&kind(it)) && self.may_see(it) && !is_others(it));
        relations.map(|object| (self.database(), self.schema_of(object), object)).collect()
    }
}

fn character_sets(rows: &mut Rows) -> Result<()> {
    add! { rows; character_set_name: "UTF8", character_repertoire: "UCS", form_of_use: "UTF8", default_collate_catalog: rows.database() }
    Ok(())
}

fn schemata(rows: &mut Rows) -> Result<()> {
    for schema in BuiltInSchema::all().iter().chain(rows.directory.schemas()) {
        if rows.may_see(schema) {
            add! { rows; catalog_name: rows.database(), schema_name: schema.name, schema_owner: rows.owner_of(schema) }
        }
    }
    Ok(())
}

fn tables(rows: &mut Rows) -> Result<()> {
    for (database, schema, object) in rows.visible(&["r", "v"]) {
        let kind = match kind(object) {
            _ if rows.is_temporary(object) => "LOCAL TEMPORARY",
            "r" => "BASE TABLE",
            _ => "VIEW",
        };
        add! { rows;
            table_catalog: database, table_schema: schema, table_name: object.name, table_type: kind,
            is_insertable_into: object.table().is_some(), is_typed: false,
        }
    }
    Ok(())
}

fn views(rows: &mut Rows) -> Result<()> {
    for (database, schema, object) in rows.visible(&["v"]) {
        let definition =
            rows.directory.view_definition(object)?.filter(|_| rows.context.rights().owns(object));
        add! { rows;
            table_catalog: database, table_schema: schema, table_name: object.name, view_definition: definition,
            check_option: "NONE", is_updatable: false, is_insertable_into: false, is_trigger_updatable: false,
            is_trigger_deletable: false, is_trigger_insertable_into: false,
        }
    }
    Ok(())
}

/// A number's precision, the base in which that counts, and its scale.
fn digits(ty: Type) -> [Option<i32>; 3] {
    match ty {
        Type::Int2 | Type::Int4 | Type::Int8 => {
            [Some(i32::from(ty.length()) * 8), Some(2), Some(0)]
        }
        Type::Float4 => [Some(24), Some(2), None],
        Type::Float8 => [Some(53), Some(2), None],
        Type::Numeric(declared) => {
            [declared.map(|it| it.0.into()), Some(10), declared.map(|it| it.1.into())]
        }
        _ => [None; 3],
    }
}

fn columns(rows: &mut Rows) -> Result<()> {
    for (database, schema, object) in rows.visible(&["r", "v"]) {
        for (place, column) in object.columns().iter().enumerate() {
            let (ty, [precision, radix, scale]) = (column.ty, digits(column.ty));
            let (length, bytes) = match ty {
                Type::Varchar(Some(length)) | Type::Char(Some(length)) => {
                    (Some(length), Some(length * 4))
                }
                Type::Text | Type::Varchar(None) | Type::Char(None) => {
                    (None, Some(ANY_LENGTH_BYTES))
                }
                _ => (None, None),
            };
            let second_digits = match ty {
                Type::Date => Some(0),
                Type::Time(_)
                | Type::TimeTz(_)
                | Type::Timestamp(_)
                | Type::TimestampTz(_)
                | Type::Interval(_) => Some((ty.modifier() & 0xFFFF).min(6)),
                _ => None,
            };
            let identity = match column.default {
                Some(ColumnDefault::Identity { sequence, always }) => rows
                    .directory
                    .catalog
                    .object(sequence)
                    .and_then(|it| it.sequence())
                    .zip(Some(always)),
                _ => None,
            };
            let steps = identity.map(|(sequence, _)| sequence.steps);
            let default = object.table().map(|table| rows.directory.column_default(table, place));
            let fields = ty
                .to_string()
                .strip_prefix("interval ")
                .map(str::to_uppercase)
                .filter(|_| ty.element().is_none());
            add! { rows;
                table_catalog: database, table_schema: schema, table_name: object.name, column_name: column.name,
                ordinal_position: column.number, column_default: default.transpose()?.flatten(),
                is_nullable: !column.not_null,
                data_type: if ty.element().is_some() { "ARRAY".into() } else { format_type(ty.oid(), None) },
                character_maximum_length: length, character_octet_length: bytes, numeric_precision: precision,
                numeric_precision_radix: radix, numeric_scale: scale, datetime_precision: second_digits,
                interval_type: fields, udt_catalog: database, udt_schema: "pg_catalog", udt_name: ty.catalog_name(),
                dtd_identifier: column.number, is_self_referencing: false, is_identity: identity.is_some(),
                identity_generation: identity.map(|(_, always)| if always { "ALWAYS" } else { "BY DEFAULT" }),
                identity_start: identity.map(|(sequence, _)| sequence.start),
                identity_increment: steps.map(|it| it.increment), identity_maximum: steps.map(|it| it.max),
                identity_minimum: steps.map(|it| it.min), identity_cycle: steps.is_some_and(|it| it.cycle),
                is_generated: "NEVER", is_updatable: object.table().is_some(),
            }
        }
    }
    Ok(())
}

fn sequences(rows: &mut Rows) -> Result<()> {
    for (database, schema, object) in rows.visible(&["S"]) {
        let is_own = identity_of(&rows.directory.catalog, object.oid).is_none();
        let Some(sequence) = object.sequence().filter(|_| is_own) else { continue };
        let (steps, [precision, radix, scale]) = (sequence.steps, digits(sequence.ty));
        add! { rows;
            sequence_catalog: database, sequence_schema: schema, sequence_name: object.name,
            data_type: sequence.ty.to_string(), numeric_precision: precision, numeric_precision_radix: radix,
            numeric_scale: scale, start_value: sequence.start, minimum_value: steps.min,
            maximum_value: steps.max, increment: steps.increment, cycle_option: steps.cycle,
        }
    }
    Ok(())
}

/// The standard counts `NOT NULL` among the checks. Each has its name and its condition.
fn not_null_checks(object: &Object) -> impl Iterator<Item = (String, String)> {
    object.columns().iter().filter(|column| column.not_null).map(|column| {
        let name = format!("{}_{}_{}_not_null", object.parent.0, object.oid.0, column.number);
        (name, format!("{} IS NOT NULL", column.name))
    })
}

fn table_constraints(rows: &mut Rows) -> Result<()> {
    for (database, schema, object) in rows.visible(&["r"]) {
        let Some(table) = object.table() else { continue };
        let checks = table.checks.iter().map(|check| check.name.clone());
        let checks = checks
            .chain(not_null_checks(object).map(|(name, _)| name))
            .map(|name| (name, "CHECK", None));
        let keys = keys(table).map(|key| match key.role {
            IndexRole::PrimaryKey => (key.name.clone(), "PRIMARY KEY", None),
            _ => (key.name.clone(), "UNIQUE", Some(key.uniqueness == Uniqueness::NullsDistinct)),
        });
        for (name, kind, nulls_distinct) in keys.chain(checks) {
            add! { rows;
                constraint_catalog: database, constraint_schema: schema, constraint_name: name,
                table_catalog: database, table_schema: schema, table_name: object.name, constraint_type: kind,
                is_deferrable: false, initially_deferred: false, enforced: true, nulls_distinct: nulls_distinct,
            }
        }
    }
    Ok(())
}

fn check_constraints(rows: &mut Rows) -> Result<()> {
    for (database, schema, object) in rows.visible(&["r"]) {
        let Some(table) = object.table() else { continue };
        let mut checks: Vec<_> = not_null_checks(object).collect();
        for (place, check) in table.checks.iter().enumerate() {
            checks.push((
                check.name.clone(),
                format!("({})", rows.directory.check_condition(table, place)?),
            ));
        }
        for (name, condition) in checks {
            add! { rows; constraint_catalog: database, constraint_schema: schema, constraint_name: name, check_clause: condition }
        }
    }
    Ok(())
}

fn key_columns(rows: &mut Rows) -> Result<()> {
    for (database, schema, object) in rows.visible(&["r"]) {
        for key in object.table().into_iter().flat_map(|table| keys(table)) {
            for (&column, position) in key.columns.iter().zip(1..) {
                add! { rows;
                    constraint_catalog: database, constraint_schema: schema, constraint_name: key.name,
                    table_catalog: database, table_schema: schema, table_name: object.name,
                    column_name: object.columns()[column].name, ordinal_position: position as u32,
                }
            }
        }
    }
    Ok(())
}

fn constraint_columns(rows: &mut Rows) -> Result<()> {
    for (database, schema, object) in rows.visible(&["r"]) {
        let Some(table) = object.table() else { continue };
        for (place, column) in table.columns.iter().enumerate() {
            let keys = keys(table).filter(|key| key.columns.contains(&place)).map(|key| &key.name);
            let checks = table
                .checks
                .iter()
                .filter(|it| it.condition.columns().any(|used| used == column.number));
            for name in keys.chain(checks.map(|check| &check.name)) {
                add! { rows;
                    table_catalog: database, table_schema: schema, table_name: object.name, column_name: column.name,
                    constraint_catalog: database, constraint_schema: schema, constraint_name: name,
                }
            }
        }
    }
    Ok(())
}

fn privileges(rows: &mut Rows) -> Result<()> {
    for (database, schema, object) in rows.visible(&["r", "v"]) {
        let (notes, rights) = (rows.notes(object), rows.context.rights());
        for (&role, &held) in notes.grants_on(&object.definition).iter() {
            let is_for_all = role == Oid::PUBLIC && rows.name == "table_privileges";
            if !(is_for_all || rights.owns(object) || rights.acts_as(role)) {
                continue;
            }
            let grantee =
                if role == Oid::PUBLIC { "PUBLIC".into() } else { rows.directory.role_name(role) };
            for (name, _) in held.each() {
                add! { rows;
                    grantor: rows.owner_of(object), grantee: grantee, table_catalog: database, table_schema: schema,
                    table_name: object.name, privilege_type: name, is_grantable: role == notes.owner,
                    with_hierarchy: Privileges::named(name) == Some(Privileges::SELECT),
                }
            }
        }
    }
    Ok(())
}
