//! `has_table_privilege` and its kin, and access control lists, which are arrays of text here.

use std::sync::Arc;

use crescando_storage::Type::{self, Bool, Int2, Letter, Name, Oid as Id, Text};
use crescando_storage::{Error, Result, SqlState, Value};
use crescando_table::{Object, Oid, Privileges};

use super::{reading, truth_or_null};
use crate::Rights;
use crate::access::no_role;
use crate::functions::Slot::Is;
use crate::functions::definition::{Call, Definition, Rows, SetDefinition, set_function};
use crate::functions::invalid_parameter;
use crate::namespace::{no_schema, split_names};

/// The overloads that take an object by name or by oid, with or without a role, and then `rest`.
macro_rules! inquiries {
    ($(($name:literal, $object:expr, [$($rest:expr),*], $body:expr)),* $(,)?; $($other:expr),* $(,)?) => {
        &[$(
            reading($name, &[$object, $($rest),*], Bool, $body),
            reading($name, &[Id, $($rest),*], Bool, $body),
            reading($name, &[Name, $object, $($rest),*], Bool, $body),
            reading($name, &[Name, Id, $($rest),*], Bool, $body),
            reading($name, &[Id, $object, $($rest),*], Bool, $body),
            reading($name, &[Id, Id, $($rest),*], Bool, $body),
        )* $($other),*]
    };
}

const LIST: Type = Text.array();

pub(super) static FUNCTIONS: &[Definition] = inquiries![
    ("has_table_privilege", Text, [Text], |c| on_relation(c, 2)),
    ("has_sequence_privilege", Text, [Text], |c| on_relation(c, 2)),
    ("has_any_column_privilege", Text, [Text], |c| on_relation(c, 2)),
    ("has_column_privilege", Text, [Text, Text], |c| on_relation(c, 3)),
    ("has_column_privilege", Text, [Int2, Text], |c| on_relation(c, 3)),
    ("has_schema_privilege", Text, [Text], on_schema),
    ("has_database_privilege", Text, [Text], on_database),
    ("has_function_privilege", Text, [Text], |c| granted_to_all(c, "execute")),
    ("has_type_privilege", Text, [Text], |c| granted_to_all(c, "usage")),
    ("pg_has_role", Name, [Text], has_role);
    reading("acldefault", &[Letter, Id], LIST, default_list),
];

pub(super) static SET_FUNCTIONS: &[SetDefinition] = &[set_function(
    "aclexplode",
    &[Is(LIST)],
    &[
        ("grantor", Is(Id)),
        ("grantee", Is(Id)),
        ("privilege_type", Is(Text)),
        ("is_grantable", Is(Bool)),
    ],
    explode,
)
.stable()];

fn role(call: Call, index: usize) -> Result<Oid> {
    match call.values[index].as_str() {
        Some("public") => Ok(Oid::PUBLIC),
        Some(name) => Ok(call.context.catalog.role_named(name).ok_or_else(|| no_role(name))?.oid),
        None => Ok(call.oid(index)),
    }
}

/// The rights of the role that is asked about, and the index of the object, which is the first of
/// the last `count` arguments.
fn subject(call: Call<'_>, count: usize) -> Result<(Rights<'_>, usize)> {
    let (own, object) = (call.context.rights(), call.values.len() - count);
    Ok((if object == 0 { own } else { Rights { role: role(call, 0)?, ..own } }, object))
}

/// The privileges that the last argument lists, each with whether it asks for the grant option.
fn asked(call: Call<'_>) -> impl Iterator<Item = (String, bool)> {
    call.text(call.values.len() - 1).split(',').map(|item| {
        let item = item.trim().to_ascii_lowercase();
        let name =
            item.trim_end_matches(" with grant option").trim_end_matches(" with admin option");
        (name.to_owned(), name.len() < item.len())
    })
}

fn unrecognized(name: &str) -> Error {
    invalid_parameter(format!("unrecognized privilege type: \"{name}\""))
}

fn holds(call: Call, rights: Rights, object: Option<&Arc<Object>>) -> Result<Value> {
    let mut holds = false;
    for (name, with_option) in asked(call) {
        let privilege = Privileges::named(&name).ok_or_else(|| unrecognized(&name))?;
        holds |= object.is_some_and(|it| {
            if with_option { rights.owns(it) } else { rights.has_any(it, privilege) }
        });
    }
    truth_or_null(object.map(|_| holds))
}

/// A column has the privileges of its table.
fn on_relation(call: Call, count: usize) -> Result<Value> {
    let ((rights, at), directory) = (subject(call, count)?, call.directory());
    let mut object = match call.values[at].as_str() {
        Some(name) => Some(directory.namespace.find_by_text(&directory.catalog, name)?),
        None => directory.relation(call.oid(at)),
    };
    if let (Some(relation), 3) = (object, count) {
        let (mut columns, column) = (relation.columns().iter(), &call.values[at + 1]);
        match column.as_str() {
            Some(name) if !columns.any(|column| column.name == name) => {
                let message =
                    format!("column \"{name}\" of relation \"{}\" does not exist", relation.name);
                return Err(Error::new(SqlState::UNDEFINED_COLUMN, message));
            }
            None if !columns.any(|it| Some(it.number.into()) == column.as_i64()) => object = None,
            _ => {}
        }
    }
    holds(call, rights, object)
}

fn on_schema(call: Call) -> Result<Value> {
    let (rights, at) = subject(call, 2)?;
    let schema = match call.values[at].as_str() {
        Some(name) => Some(call.directory().schema_named(name).ok_or_else(|| no_schema(name))?),
        None => call.directory().schema(call.oid(at)),
    };
    holds(call, rights, schema)
}

fn on_database(call: Call) -> Result<Value> {
    let ((rights, at), catalog) = (subject(call, 2)?, &call.context.catalog);
    let missing = |name| {
        Error::new(SqlState::INVALID_CATALOG_NAME, format!("database \"{name}\" does not exist"))
    };
    let database = match call.values[at].as_str() {
        Some(name) => Some(catalog.child(Oid::ROOT, name).ok_or_else(|| missing(name))?),
        None => catalog.object(call.oid(at)).filter(|object| object.parent == Oid::ROOT),
    };
    holds(call, rights, database)
}

fn granted_to_all(call: Call, privilege: &str) -> Result<Value> {
    let (rights, _) = subject(call, 2)?;
    let holds = |any: bool, (name, with_option): (String, bool)| match name == privilege {
        true => Ok(any || !with_option || rights.is_superuser()),
        false => Err(unrecognized(&name)),
    };
    asked(call).try_fold(false, holds).map(Value::Bool)
}

fn has_role(call: Call) -> Result<Value> {
    let (rights, at) = subject(call, 2)?;
    let other = role(call, at)?;
    let holds = |any: bool, (name, with_option): (String, bool)| match name.as_str() {
        "member" | "usage" => {
            Ok(any || if with_option { rights.is_superuser() } else { rights.acts_as(other) })
        }
        _ => Err(unrecognized(&name)),
    };
    asked(call).try_fold(false, holds).map(Value::Bool)
}

fn default_list(call: Call) -> Result<Value> {
    let (public, own) = match call.text(0) {
        "r" => ("", "arwdDxt"),
        "s" => ("", "rwU"),
        "n" => ("", "UC"),
        "d" => ("Tc", "CTc"),
        "l" | "T" => ("U", "U"),
        "F" | "S" => ("", "U"),
        "t" => ("", "C"),
        "L" => ("", "rw"),
        "f" => ("X", "X"),
        "c" => ("", ""),
        other => {
            let message = format!("unrecognized objtype abbreviation: {other}");
            return Err(Error::new(SqlState::INVALID_PARAMETER_VALUE, message));
        }
    };
    let grants =
        [(Oid::PUBLIC, public), (call.oid(1), own)].into_iter().filter(|(_, it)| !it.is_empty());
    let grants = grants.map(|(role, letters)| (role, Privileges::from_letters(letters))).collect();
    let items = call.directory().access_list(call.oid(1), &grants);
    Value::array(Text, items.into_iter().rev().map(|item| Value::Text(item.into())).collect())
}

fn explode(call: Call) -> Result<Rows> {
    let role = |written: &str| {
        // Unlike in SQL, a name without quotes keeps its case.
        let unquoted = written.starts_with('"').then(|| split_names(written, ',')?.pop()).flatten();
        let name = unquoted.as_deref().unwrap_or(written);
        let found = call.context.catalog.role_named(name).map(|role| role.oid);
        found
            .or(name.is_empty().then_some(Oid::PUBLIC))
            .map(|oid| Value::Oid(oid.0))
            .ok_or_else(|| no_role(name))
    };
    let mut rows = Vec::new();
    for item in call.array(0).values.iter().filter_map(Value::as_str) {
        let mut is_quoted = false;
        let parts: Vec<_> = item
            .split(|next| {
                is_quoted ^= next == '"';
                !is_quoted && matches!(next, '=' | '/')
            })
            .collect();
        let [grantee, letters, grantor] = parts[..] else {
            return Err(Error::new(
                SqlState::INVALID_TEXT_REPRESENTATION,
                format!("invalid access control item \"{item}\""),
            ));
        };
        for (name, _) in Privileges::from_letters(letters).each() {
            rows.push(Ok(vec![
                role(grantor)?,
                role(grantee)?,
                Value::Text(name.into()),
                Value::Bool(false),
            ]));
        }
    }
    Ok(Box::new(rows.into_iter()))
}
