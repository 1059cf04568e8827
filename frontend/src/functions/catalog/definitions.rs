//! `format_type`, the `pg_get_` functions, and comments.

use crescando_storage::Type::{Bool, Int4, Name, Oid, Text};
use crescando_storage::{Result, Value};
use crescando_table::{IndexRole, Subject};

use super::{Procedure, reading, text_or_null};
use crate::functions::definition::{Call, Definition, function, text};
use crate::quote_name;
use crate::system::{Part, format_type};

pub(super) static FUNCTIONS: &[Definition] = &[
    function("format_type", &[Oid, Int4], Text, |c| {
        let modifier = c.values[1].as_i64().map(|modifier| modifier as i32);
        text_or_null(c.values[0].as_oid().map(|oid| format_type(oid, modifier)))
    })
    .called_on_null(),
    // The catalogs hold expressions as text already.
    function("pg_get_expr", &[Text, Oid], Text, |c| text(c.text(0))),
    function("pg_get_expr", &[Text, Oid, Bool], Text, |c| text(c.text(0))),
    reading("pg_get_indexdef", &[Oid], Text, index),
    reading("pg_get_indexdef", &[Oid, Int4, Bool], Text, index),
    reading("pg_get_constraintdef", &[Oid], Text, constraint),
    reading("pg_get_constraintdef", &[Oid, Bool], Text, constraint),
    reading("pg_get_viewdef", &[Oid], Text, view),
    reading("pg_get_viewdef", &[Oid, Bool], Text, view),
    reading("pg_get_viewdef", &[Oid, Int4], Text, view),
    reading("pg_get_viewdef", &[Text], Text, view),
    reading("pg_get_viewdef", &[Text, Bool], Text, view),
    reading("pg_get_userbyid", &[Oid], Name, |c| text(c.directory().role_name(c.oid(0)))),
    function("pg_get_function_arguments", &[Oid], Text, arguments),
    function("pg_get_function_identity_arguments", &[Oid], Text, arguments),
    function("pg_get_function_result", &[Oid], Text, |c| {
        let result = |it: &Procedure| {
            format!(
                "{}{}",
                if it.returns_set { "SETOF " } else { "" },
                format_type(it.result, None)
            )
        };
        text_or_null(Procedure::with_oid(c.oid(0)).map(result))
    }),
    function("pg_tablespace_location", &[Oid], Text, |_| text("")),
    // There are no objects of these kinds, and an oid that is not one gives NULL.
    function("pg_get_triggerdef", &[Oid], Text, none),
    function("pg_get_triggerdef", &[Oid, Bool], Text, none),
    function("pg_get_partkeydef", &[Oid], Text, none),
    function("pg_get_partition_constraintdef", &[Oid], Text, none),
    function("pg_get_statisticsobjdef", &[Oid], Text, none),
    function("pg_get_statisticsobjdef_columns", &[Oid], Text, none),
    reading("pg_get_ruledef", &[Oid], Text, rule),
    reading("pg_get_ruledef", &[Oid, Bool], Text, rule),
    reading("obj_description", &[Oid], Text, comment),
    reading("obj_description", &[Oid, Name], Text, comment),
    reading("shobj_description", &[Oid, Name], Text, comment),
    reading("col_description", &[Oid, Int4], Text, |c| {
        let subject = if c.int(1) == 0 { Subject::Whole } else { Subject::Column(c.int(1) as u32) };
        text_or_null(
            c.directory().relation(c.oid(0)).and_then(|it| c.directory().comment(it, &subject)),
        )
    }),
];

fn none(_: Call) -> Result<Value> {
    Ok(Value::Null)
}

fn arguments(call: Call) -> Result<Value> {
    text_or_null(Procedure::with_oid(call.oid(0)).map(|procedure| procedure.argument_list(", ")))
}

/// With a column's number other than 0, only that column.
fn index(call: Call) -> Result<Value> {
    if !call.has(1) || call.int(1) == 0 {
        return text_or_null(
            call.directory().index_definition(call.oid(0), call.has(2) && call.bool(2)),
        );
    }
    text_or_null(call.directory().index(call.oid(0)).map(|(_, table, index)| {
        let column = index.columns.iter().chain(&index.included).nth((call.int(1) - 1) as usize);
        column.map_or("".into(), |&column| quote_name(&table.columns[column].name))
    }))
}

fn constraint(call: Call) -> Result<Value> {
    text_or_null(call.directory().constraint_definition(call.oid(0), call.has(1) && call.bool(1))?)
}

fn view(call: Call) -> Result<Value> {
    let directory = call.directory();
    let object = match call.values[0].as_str() {
        Some(name) => Some(directory.namespace.find_by_text(&directory.catalog, name)?),
        None => directory.relation(call.oid(0)),
    };
    text_or_null(object.map(|object| directory.view_definition(object)).transpose()?.flatten())
}

/// The only rules are those of views, each with its view's oid.
fn rule(call: Call) -> Result<Value> {
    let directory = call.directory();
    let Some(object) = directory.relation(call.oid(0)) else { return Ok(Value::Null) };
    let name = directory.namespace.display(&directory.catalog, object);
    let rule =
        |query| format!("CREATE RULE \"_RETURN\" AS\n    ON SELECT TO {name} DO INSTEAD {query}");
    text_or_null(directory.view_definition(object)?.map(rule))
}

fn comment(call: Call) -> Result<Value> {
    let (directory, oid) = (call.directory(), call.oid(0));
    let whole = |object| Some((object, Subject::Whole));
    let relation = || match directory.index(oid) {
        Some((table, ..)) => Some((table, Subject::Index(oid))),
        None => whole(directory.relation(oid)?),
    };
    let constraint = || match (directory.part(oid), directory.index(oid)) {
        (Some((object, Part::Check(place))), _) => {
            Some((object, Subject::Constraint(object.table()?.checks[place].name.clone())))
        }
        (_, Some((object, _, key))) if key.role != IndexRole::Index => {
            Some((object, Subject::Constraint(key.name.clone())))
        }
        _ => None,
    };
    let found = match call.text_or(1, "") {
        "" => relation().or_else(constraint).or_else(|| whole(directory.schema(oid)?)),
        "pg_class" => relation(),
        "pg_constraint" => constraint(),
        "pg_namespace" => directory.schema(oid).and_then(whole),
        "pg_authid" => directory.catalog.role_with_oid(oid).and_then(whole),
        "pg_database" => directory
            .catalog
            .object(oid)
            .filter(|it| it.parent == crescando_table::Oid::ROOT)
            .and_then(whole),
        _ => None,
    };
    text_or_null(found.and_then(|(object, subject)| directory.comment(object, &subject)))
}
