//! Tables, views and sequences, with their columns and defaults.

use crescando_frontend::SystemView;
use crescando_frontend::system::{Part, storage_parameters};
use crescando_storage::{Result, Type};
use crescando_table::{Column, ColumnDefault, Definition, Object};

use super::built_in::{BTREE, HEAP, type_property};
use super::rows::{Rows, add};

/// Its letter in `pg_class`.
pub(super) fn kind(object: &Object) -> &'static str {
    match object.definition {
        Definition::Index { .. } => "i",
        Definition::Sequence(_) => "S",
        Definition::View(_)
            if !SystemView::with_oid(object.oid).is_some_and(SystemView::is_table) =>
        {
            "v"
        }
        _ => "r",
    }
}

impl Rows<'_> {
    pub fn is_temporary(&self, relation: &Object) -> bool {
        let schema = self.directory.schema(relation.parent);
        schema.is_some_and(|schema| schema.definition == Definition::Schema { temporary: true })
    }

    /// An index has those of its table that it names, under numbers of its own.
    fn columns_of(&self, object: &Object) -> Vec<Column> {
        if object.sequence().is_some() {
            let state =
                [("last_value", Type::Int8), ("log_cnt", Type::Int8), ("is_called", Type::Bool)];
            let column =
                |((name, ty), number)| Column { number, not_null: true, ..Column::new(name, ty) };
            return state.into_iter().zip(1..).map(column).collect();
        }
        let Some((_, table, index)) = self.directory.index(object.oid) else {
            return object.columns().to_vec();
        };
        let column = |(&place, number): (&usize, u32)| Column {
            number,
            ..Column::new(&table.columns[place].name, table.columns[place].ty)
        };
        index.columns.iter().chain(&index.included).zip(1..).map(column).collect()
    }
}

pub(super) fn classes(rows: &mut Rows) -> Result<()> {
    for object in rows.relations() {
        let (kind, table) = (kind(object), object.table());
        let method = match kind {
            "r" => HEAP,
            "i" => BTREE,
            _ => 0,
        };
        add! { rows;
            oid: object.oid, relname: object.name, relnamespace: object.parent, relkind: kind,
            relowner: rows.notes(object).owner, relacl: rows.access_list(object), relam: method,
            relfilenode: table.map_or(0, |table| table.id.0), reltuples: -1, relispopulated: true,
            relpersistence: if rows.is_temporary(object) { "t" } else { "p" },
            relnatts: rows.columns_of(object).last().map_or(0, |column| column.number),
            relhasindex: table.is_some_and(|table| !table.indexes.is_empty()),
            relchecks: table.map_or(0, |table| table.checks.len()), relhasrules: kind == "v",
            relreplident: if table.is_some() { "d" } else { "n" },
            reloptions: table.map(|table| storage_parameters(table)).filter(|list| !list.is_empty()),
        }
    }
    Ok(())
}

pub(super) fn attributes(rows: &mut Rows) -> Result<()> {
    for object in rows.relations() {
        let mut next = 1;
        for Column { number, name, ty, not_null, default } in rows.columns_of(object) {
            // Tools count on the numbers having no gaps.
            for dropped in next..number {
                add! { rows;
                    attrelid: object.oid, attname: format!("........pg.dropped.{dropped}........"),
                    attnum: dropped, attlen: 4, attalign: "i", attstorage: "p", attcacheoff: -1,
                    atttypmod: -1, attisdropped: true, attislocal: true,
                }
            }
            next = number + 1;
            let identity = match default {
                Some(ColumnDefault::Identity { always: true, .. }) => "a",
                Some(ColumnDefault::Identity { always: false, .. }) => "d",
                _ => "",
            };
            add! { rows;
                attrelid: object.oid, attname: name, attnum: number, atttypid: ty.oid(),
                atttypmod: ty.modifier(), attlen: ty.length(), attndims: i32::from(ty.element().is_some()),
                attbyval: type_property(ty, "typbyval"), attalign: type_property(ty, "typalign"),
                attstorage: type_property(ty, "typstorage"), attcollation: type_property(ty, "typcollation"),
                attnotnull: not_null, atthasdef: matches!(default, Some(ColumnDefault::Expression(_))),
                attidentity: identity, attstattarget: -1, attcacheoff: -1, attislocal: true,
            }
        }
    }
    Ok(())
}

pub(super) fn defaults(rows: &mut Rows) -> Result<()> {
    let directory = rows.directory;
    for table in directory.relations().filter_map(|object| object.table()) {
        for (place, column) in table.columns.iter().enumerate() {
            if let Some(default) = directory.column_default(table, place)? {
                let oid = directory.part_oid(table.oid, Part::Default(place));
                add! { rows; oid: oid, adrelid: table.oid, adnum: column.number, adbin: default }
            }
        }
    }
    Ok(())
}

/// A view's one rule has the view's oid.
pub(super) fn rules(rows: &mut Rows) -> Result<()> {
    for object in rows.directory.relations().filter(|object| object.view().is_some()) {
        add! { rows;
            oid: object.oid, rulename: "_RETURN", ev_class: object.oid, ev_type: "1", ev_enabled: "O",
            is_instead: true, ev_qual: "<>",
        }
    }
    Ok(())
}

pub(super) fn sequences(rows: &mut Rows) -> Result<()> {
    for object in rows.directory.relations() {
        let Some(sequence) = object.sequence() else { continue };
        let steps = sequence.steps;
        add! { rows;
            seqrelid: object.oid, seqtypid: sequence.ty.oid(), seqstart: sequence.start, seqcache: 1,
            seqincrement: steps.increment, seqmin: steps.min, seqmax: steps.max, seqcycle: steps.cycle,
        }
    }
    Ok(())
}

pub(super) fn tables(rows: &mut Rows) -> Result<()> {
    for object in rows.relations().filter(|object| kind(object) == "r") {
        add! { rows;
            schemaname: rows.schema_of(object), tablename: object.name, tableowner: rows.owner_of(object),
            hasindexes: object.table().is_some_and(|table| !table.indexes.is_empty()),
            hasrules: false, hastriggers: false, rowsecurity: false,
        }
    }
    Ok(())
}

pub(super) fn views(rows: &mut Rows) -> Result<()> {
    for object in rows.relations().filter(|object| kind(object) == "v") {
        add! { rows;
            schemaname: rows.schema_of(object), viewname: object.name, viewowner: rows.owner_of(object),
            definition: rows.directory.view_definition(object)?,
        }
    }
    Ok(())
}
