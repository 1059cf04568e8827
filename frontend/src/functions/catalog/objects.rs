//! Finding objects, and what can be asked about one: whether it is visible, and its size.

use crescando_storage::Type::{
    self, Bool, Int2, Int4, Int8, Letter, Name, Oid, Reg, RegType, Text,
};
use crescando_storage::{Names, Registry, Result, SqlState, Value};
use crescando_table::Definition as Kind;

use super::{Procedure, reading, truth_or_null};
use crate::functions::Slot::{AnyArray, AnyElement, Is};
use crate::functions::definition::{
    Call, Definition, Rows, SetDefinition, column, function, set_function,
};
use crate::namespace::KEYWORDS;
use crate::system::TYPE_ROWS;

const CLASS: Type = Reg(Registry::Class);

pub(super) static FUNCTIONS: &[Definition] = &[
    reading("to_regclass", &[Text], CLASS, find),
    reading("to_regnamespace", &[Text], Reg(Registry::Namespace), find),
    reading("to_regrole", &[Text], Reg(Registry::Role), find),
    reading("to_regproc", &[Text], Reg(Registry::Proc), find),
    reading("to_regprocedure", &[Text], Reg(Registry::Procedure), find),
    reading("to_regtype", &[Text], RegType, find),
    reading("pg_table_is_visible", &[Oid], Bool, |c| {
        let (catalog, namespace) = (&c.directory().catalog, &c.directory().namespace);
        truth_or_null(c.directory().relation(c.oid(0)).map(|it| namespace.is_visible(catalog, it)))
    }),
    // All of these are in `pg_catalog`, where nothing can hide them.
    function("pg_type_is_visible", &[Oid], Bool, |c| {
        truth_or_null(TYPE_ROWS.iter().any(|row| row[0].parse() == Ok(c.oid(0).0)).then_some(true))
    }),
    function("pg_function_is_visible", &[Oid], Bool, |c| {
        truth_or_null(Procedure::with_oid(c.oid(0)).map(|_| true))
    }),
    function("pg_collation_is_visible", &[Oid], Bool, built_in),
    function("pg_opclass_is_visible", &[Oid], Bool, built_in),
    function("pg_operator_is_visible", &[Oid], Bool, built_in),
    function("pg_statistics_obj_is_visible", &[Oid], Bool, built_in),
    reading("pg_my_temp_schema", &[], Oid, |c| {
        Ok(Value::Oid(
            c.context.namespace.temporary_schema(&c.context.catalog).map_or(0, |it| it.oid.0),
        ))
    }),
    reading("pg_is_other_temp_schema", &[Oid], Bool, |c| {
        let own = c.context.namespace.temporary_schema(&c.context.catalog);
        let other = c.directory().schema(c.oid(0)).filter(|schema| Some(*schema) != own);
        Ok(Value::Bool(other.is_some_and(|it| it.definition == Kind::Schema { temporary: true })))
    }),
    reading("pg_relation_is_publishable", &[CLASS], Bool, |c| {
        truth_or_null(is_table(c).map(|_| false))
    }),
    // The bits of `UPDATE`, `INSERT` and `DELETE`.
    reading("pg_relation_is_updatable", &[CLASS, Bool], Int4, |c| {
        Ok(Value::Int4(if is_table(c) == Some(true) { 28 } else { 0 }))
    }),
    reading("pg_column_is_updatable", &[CLASS, Int2, Bool], Bool, |c| {
        Ok(Value::Bool(is_table(c) == Some(true)))
    }),
    sizing("pg_relation_size", &[CLASS], |c| size(c, true, false)),
    sizing("pg_table_size", &[CLASS], |c| size(c, true, false)),
    sizing("pg_indexes_size", &[CLASS], |c| size(c, false, true)),
    sizing("pg_total_relation_size", &[CLASS], |c| size(c, true, true)),
    sizing("pg_database_size", &[Oid], database_size),
    sizing("pg_database_size", &[Name], database_size),
];

pub(super) static SET_FUNCTIONS: &[SetDefinition] = &[
    set_function(
        "pg_get_keywords",
        &[],
        &[
            ("word", Is(Text)),
            ("catcode", Is(Letter)),
            ("barelabel", Is(Bool)),
            ("catdesc", Is(Text)),
            ("baredesc", Is(Text)),
        ],
        keywords,
    ),
    set_function(
        "pg_options_to_table",
        &[Is(Text.array())],
        &[("option_name", Is(Text)), ("option_value", Is(Text))],
        |c| {
            let row = |option: &str| match option.split_once('=') {
                Some((name, value)) => {
                    Ok(vec![Value::Text(name.into()), Value::Text(value.into())])
                }
                None => Ok(vec![Value::Text(option.into()), Value::Null]),
            };
            let rows: Vec<_> =
                c.array(0).values.iter().filter_map(Value::as_str).map(row).collect();
            Ok(Box::new(rows.into_iter()))
        },
    ),
    // No table is a partition.
    set_function("pg_partition_ancestors", &[Is(CLASS)], &[("relid", Is(CLASS))], |_| {
        column(std::iter::empty())
    }),
    set_function("_pg_expandarray", &[AnyArray], &[("x", AnyElement), ("n", Is(Int4))], |c| {
        let numbered = c.array(0).values.clone().into_iter().zip(1..);
        Ok(Box::new(numbered.map(|(value, place)| Ok(vec![value, Value::Int4(place)]))))
    }),
];

const fn sizing(
    name: &'static str,
    parameters: &'static [Type],
    body: fn(Call) -> Result<Value>,
) -> Definition {
    reading(name, parameters, Int8, body).using_sizes()
}

fn built_in(call: Call) -> Result<Value> {
    truth_or_null((call.oid(0) < crescando_table::Oid::FIRST_NEW).then_some(true))
}

fn is_table(call: Call) -> Option<bool> {
    call.directory().relation(call.oid(0)).map(|object| object.table().is_some())
}

/// NULL for a name that means nothing.
fn find(call: Call) -> Result<Value> {
    let found = match call.result {
        Reg(registry) => {
            call.directory().oid(registry, call.text(0)).map(|oid| Value::Reg(registry, oid))
        }
        ty => Value::parse(call.text(0), ty, &call.context.zone),
    };
    found.or_else(|error| match error.state {
        SqlState::INVALID_NAME | SqlState::SYNTAX_ERROR | SqlState::INSUFFICIENT_PRIVILEGE => {
            Err(error)
        }
        _ => Ok(Value::Null),
    })
}

fn bytes_of(call: Call, oids: impl Iterator<Item = crescando_table::Oid>) -> Result<Value> {
    Ok(Value::Int8(oids.filter_map(|oid| call.context.sizes.get(&oid)).sum::<u64>() as i64))
}

fn size(call: Call, with_own: bool, with_indexes: bool) -> Result<Value> {
    let Some(object) = call.directory().relation(call.oid(0)) else { return Ok(Value::Null) };
    let indexes = object.table().filter(|_| with_indexes).into_iter().flat_map(|it| &it.indexes);
    bytes_of(call, indexes.map(|index| index.oid).chain(with_own.then_some(object.oid)))
}

fn database_size(call: Call) -> Result<Value> {
    let catalog = &call.context.catalog;
    let is_meant =
        |database: &&std::sync::Arc<crescando_table::Object>| match call.values[0].as_str() {
            Some(name) => database.name == name,
            None => database.oid == call.oid(0),
        };
    match catalog.children(crescando_table::Oid::ROOT).find(is_meant) {
        Some(database) => bytes_of(call, catalog.closure([database.oid]).into_iter()),
        None => Ok(Value::Null),
    }
}

fn keywords(_: Call) -> Result<Rows> {
    Ok(Box::new(KEYWORDS.iter().map(|(word, &(code, is_bare))| {
        let category = match code {
            "U" => "unreserved",
            "C" => "unreserved (cannot be function or type name)",
            "T" => "reserved (can be function or type name)",
            _ => "reserved",
        };
        let label = if is_bare { "can be bare label" } else { "requires AS" };
        let text = |text: &str| Value::Text(text.into());
        Ok(vec![text(word), text(code), Value::Bool(is_bare), text(category), text(label)])
    })))
}
