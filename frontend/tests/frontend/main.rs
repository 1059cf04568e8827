//! What SQL cannot show from outside: the operations that statements become, the types inferred
//! for parameters, and the limits. Results and most errors are tested in `sqllogictest`.

mod errors;
mod limits;
mod lowering;
mod parameters;

use crescando_frontend::{Bound, Namespace, bind, parse};
use crescando_storage::{Result, Type, Zone};
use crescando_table::{Catalog, Column, Contents, Definition, Edit, Object, Oid, Table};

/// Has one table, `t`.
fn catalog() -> Catalog {
    let columns = [
        ("i", Type::Int4),
        ("s", Type::Int2),
        ("v", Type::Varchar(Some(5))),
        ("c", Type::Char(Some(2))),
        ("d", Type::Date),
        ("r", Type::Float4),
        ("n", Type::Numeric(Some((8, 2)))),
        ("b", Type::Bool),
        ("z", Type::TimestampTz(None)),
    ];
    catalog_with("t", columns.map(|(name, ty)| Column::new(name, ty)).into())
}

fn catalog_with(name: &str, columns: Vec<Column>) -> Catalog {
    let (oid, name, table) = (Oid::FIRST_NEW, name.to_owned(), Table::new(columns));
    let definition = Definition::Table(Table { oid, name: name.clone(), ..table }.into());
    let object =
        Object { oid, parent: Oid::FIRST_SCHEMA, name, depends_on: Vec::new(), definition };
    Catalog::default().with_checked(&[Edit::Put(object.into(), Contents::Empty)]).unwrap()
}

/// Binds the last statement of `sql`, inferring all parameters.
fn bound(sql: &str) -> Result<Bound> {
    let statements = parse(sql)?;
    bind(
        statements.last().expect("a statement"),
        &catalog(),
        &Namespace::default(),
        Some(&[]),
        &Zone::UTC,
    )
}

fn state(sql: &str) -> &'static str {
    bound(sql).map_or_else(|error| error.state.code(), |_| "00000")
}
