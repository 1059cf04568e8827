//! Indexes and constraints, and what ties objects together or describes them.

use crescando_frontend::SystemView;
use crescando_frontend::dependency::identity_of;
use crescando_frontend::system::{BuiltInSchema, PG_CATALOG, Part};
use crescando_storage::{ColumnId, Result, Uniqueness};
use crescando_table::{ColumnDefault, Definition, IndexRole, Oid, Subject, Table, TableIndex};

use super::built_in::{EXTENSION, operator_class, type_property};
use super::rows::{Rows, add};

/// The oid of one of the system catalogs.
pub(super) fn class(name: &str) -> Oid {
    SystemView::named(PG_CATALOG, name).map_or(Oid::ROOT, |view| view.object().oid)
}

/// The indexes that are constraints.
pub(super) fn keys(table: &Table) -> impl Iterator<Item = &TableIndex> {
    table.indexes.iter().filter(|index| index.role != IndexRole::Index)
}

fn numbers(table: &Table, columns: &[ColumnId]) -> Vec<u32> {
    columns.iter().map(|&column| table.columns[column].number).collect()
}

pub(super) fn indexes(rows: &mut Rows) -> Result<()> {
    for table in rows.directory.relations().filter_map(|object| object.table()) {
        for index in &table.indexes {
            let all = [&index.columns[..], &index.included].concat();
            let types = || index.columns.iter().map(|&column| table.columns[column].ty);
            add! { rows;
                indexrelid: index.oid, indrelid: table.oid, indnatts: all.len(), indnkeyatts: index.columns.len(),
                indisunique: index.uniqueness != Uniqueness::None, indisprimary: index.role == IndexRole::PrimaryKey,
                indnullsnotdistinct: index.uniqueness == Uniqueness::NullsNotDistinct,
                indimmediate: true, indisvalid: true, indisready: true, indislive: true,
                indkey: numbers(table, &all), indoption: vec![0; index.columns.len()],
                indcollation: types().map(|ty| type_property(ty, "typcollation")).collect::<Vec<_>>(),
                indclass: types().map(operator_class).collect::<Vec<_>>(),
            }
        }
    }
    Ok(())
}

pub(super) fn index_definitions(rows: &mut Rows) -> Result<()> {
    for object in rows.directory.relations() {
        for index in object.table().into_iter().flat_map(|table| &table.indexes) {
            add! { rows;
                schemaname: rows.schema_of(object), tablename: object.name, indexname: index.name,
                indexdef: rows.directory.index_definition(index.oid, false),
            }
        }
    }
    Ok(())
}

/// A key has the oid of its index.
pub(super) fn constraints(rows: &mut Rows) -> Result<()> {
    for object in rows.directory.relations() {
        let Some(table) = object.table() else { continue };
        for key in keys(table) {
            add! { rows;
                oid: key.oid, conname: key.name, connamespace: object.parent, conrelid: table.oid,
                contype: if key.role == IndexRole::PrimaryKey { "p" } else { "u" }, conindid: key.oid,
                conkey: numbers(table, &key.columns), convalidated: true, conislocal: true,
                connoinherit: true, confupdtype: " ", confdeltype: " ", confmatchtype: " ",
            }
        }
        for (place, check) in table.checks.iter().enumerate() {
            add! { rows;
                oid: rows.directory.part_oid(table.oid, Part::Check(place)), conname: check.name,
                connamespace: object.parent, conrelid: table.oid, contype: "c",
                conkey: Some(check.condition.columns().collect::<Vec<_>>()).filter(|it| !it.is_empty()),
                conbin: rows.directory.check_condition(table, place)?, convalidated: check.is_validated,
                conislocal: true, confupdtype: " ", confdeltype: " ", confmatchtype: " ",
            }
        }
    }
    Ok(())
}

/// By these, `pg_dump` puts objects in order, and finds the column that owns a sequence.
pub(super) fn dependencies(rows: &mut Rows) -> Result<()> {
    let directory = rows.directory;
    let [relation, schema, constraint, default, rule] =
        ["pg_class", "pg_namespace", "pg_constraint", "pg_attrdef", "pg_rewrite"].map(class);
    let mut needs = |(class, oid): (Oid, Oid),
                     kind: &str,
                     (other, needed): (Oid, Oid),
                     column: u32|
     -> Result<()> {
        add! { rows; classid: class, objid: oid, refclassid: other, refobjid: needed, refobjsubid: column, deptype: kind }
        Ok(())
    };
    if let Some(own) = BuiltInSchema::named("crescando") {
        let extension = (class("pg_extension"), EXTENSION);
        needs((schema, own.oid), "e", extension, 0)?;
        for view in SystemView::all().map(SystemView::object).filter(|view| view.parent == own.oid)
        {
            needs((relation, view.oid), "e", extension, 0)?;
        }
    }
    for object in directory.relations() {
        let own = (relation, object.oid);
        match &object.definition {
            Definition::Index { .. } => continue,
            Definition::Sequence(sequence) if let Some(owner) = sequence.owner => {
                let kind =
                    if identity_of(&directory.catalog, object.oid).is_some() { "i" } else { "a" };
                needs(own, kind, (relation, owner.table), owner.column)?;
            }
            Definition::View(_) => {
                needs((rule, object.oid), "i", own, 0)?;
                object
                    .depends_on
                    .iter()
                    .try_for_each(|&oid| needs((rule, object.oid), "n", (relation, oid), 0))?;
            }
            _ => {}
        }
        needs(own, "n", (schema, object.parent), 0)?;
        let Some(table) = object.table() else { continue };
        for index in &table.indexes {
            let is_key = index.role != IndexRole::Index;
            if is_key {
                needs((relation, index.oid), "i", (constraint, index.oid), 0)?;
            }
            let part = (if is_key { constraint } else { relation }, index.oid);
            numbers(table, &index.columns)
                .into_iter()
                .try_for_each(|column| needs(part, "a", own, column))?;
        }
        for (place, check) in table.checks.iter().enumerate() {
            let part = (constraint, directory.part_oid(table.oid, Part::Check(place)));
            needs(part, "a", own, 0)?;
            check
                .condition
                .dependencies()
                .try_for_each(|oid| needs(part, "n", (relation, oid), 0))?;
        }
        for (place, column) in table.columns.iter().enumerate() {
            let Some(ColumnDefault::Expression(source)) = &column.default else { continue };
            let part = (default, directory.part_oid(table.oid, Part::Default(place)));
            needs(part, "a", own, column.number)?;
            source.dependencies().try_for_each(|oid| needs(part, "n", (relation, oid), 0))?;
        }
    }
    Ok(())
}

pub(super) fn descriptions(rows: &mut Rows) -> Result<()> {
    let directory = rows.directory;
    let [relation, schema, constraint] = ["pg_class", "pg_namespace", "pg_constraint"].map(class);
    let relations =
        directory.relations().filter(|it| !matches!(it.definition, Definition::Index { .. }));
    for (own, object) in
        directory.schemas().map(|it| (schema, it)).chain(relations.map(|it| (relation, it)))
    {
        for (subject, text) in &rows.notes(object).comments {
            let (class, oid, column) = match (subject, object.table()) {
                (Subject::Column(number), _) => (own, Some(object.oid), *number),
                (Subject::Index(oid), _) => (own, Some(*oid), 0),
                (Subject::Constraint(name), Some(table)) => {
                    let check = table.checks.iter().position(|check| check.name == *name);
                    let check =
                        check.map(|place| directory.part_oid(table.oid, Part::Check(place)));
                    (
                        constraint,
                        check.or_else(|| Some(keys(table).find(|key| key.name == *name)?.oid)),
                        0,
                    )
                }
                _ => (own, Some(object.oid), 0),
            };
            add! { rows; objoid: oid, classoid: class, objsubid: column, description: text }
        }
    }
    Ok(())
}
