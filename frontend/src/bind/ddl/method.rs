//! Which types an index can take, by PostgreSQL's access methods and operator classes.
//!
//! All indexes are built alike, so the method and the classes are only checked, and not kept.

use crescando_storage::{Error, Result, SqlState, Type};
use crescando_table::Table;
use sqlparser::ast::Ident;

use crate::bind::fail;
use crate::parse::ddl::Method;

/// Checks what `CREATE INDEX` says of those of its columns that the table has.
pub fn check_columns(
    table: &Table,
    method: Method,
    names: &[Ident],
    classes: &[Option<Ident>],
) -> Result<()> {
    for (name, class) in names.iter().zip(classes) {
        let Some(column) = table.columns.iter().find(|column| column.name == name.value) else {
            continue;
        };
        match class {
            Some(class) => check_class(&class.value, method, column.ty)?,
            None => check_default_class(method, column.ty)?,
        }
    }
    Ok(())
}

/// Checks that the values of an index or a partition key can be compared.
pub fn check_keys(table: &Table) -> Result<()> {
    let indexed = table.indexes.iter().flat_map(|index| &index.columns);
    let mut keys = indexed.chain(table.placement.columns());
    keys.try_for_each(|&column| check_default_class(Method::BTree, table.columns[column].ty))
}

fn check_default_class(method: Method, ty: Type) -> Result<()> {
    let is_array = ty.element().is_some();
    if is_array && !ty.is_comparable() {
        return Err(Error::unsupported(format_args!("a key or an index of type {ty}")));
    }
    let has_class = match method {
        Method::Gin => is_array || ty == Type::Jsonb,
        Method::BTree | Method::Hash => ty.is_comparable(),
    };
    if has_class {
        return Ok(());
    }
    let (ty, method) = (ty.unmodified(), method.name());
    let message =
        format!("data type {ty} has no default operator class for access method \"{method}\"");
    Err(Error::new(SqlState::UNDEFINED_OBJECT, message))
}

/// Knows the classes for which equality is the type's own.
fn check_class(class: &str, method: Method, ty: Type) -> Result<()> {
    let is_text = matches!(ty, Type::Text | Type::Varchar(_));
    let accepts = match (class, method) {
        ("array_ops", _) => ty.element().is_some(),
        ("jsonb_ops", _) | ("jsonb_path_ops", Method::Gin) => ty == Type::Jsonb,
        (_, Method::Gin) => return Err(unknown_class(class)),
        ("text_ops" | "varchar_ops" | "text_pattern_ops" | "varchar_pattern_ops", _) => is_text,
        ("bpchar_pattern_ops", _) => is_text || matches!(ty, Type::Char(_)),
        _ if class.strip_suffix("_ops") == Some(ty.catalog_name()) && ty.is_comparable() => true,
        _ => return Err(unknown_class(class)),
    };
    if !accepts {
        let message =
            format!("operator class \"{class}\" does not accept data type {}", ty.unmodified());
        return fail(SqlState::DATATYPE_MISMATCH, message);
    }
    Ok(())
}

fn unknown_class(class: &str) -> Error {
    Error::unsupported(format_args!("operator class \"{class}\""))
}
