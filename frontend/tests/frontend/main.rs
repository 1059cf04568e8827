//! What SQL cannot show from outside: the operations that statements become, the types inferred
//! for parameters, and the limits. Results and most errors are tested in `sqllogictest`.

mod errors;
mod limits;
mod lowering;
mod parameters;

use crescando_frontend::{Bound, bind, parse};
use crescando_storage::{Result, Type, Zone};
use crescando_table::{Catalog, Column};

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
    let mut catalog = Catalog::default();
    catalog
        .add("t".to_owned(), columns.map(|(name, ty)| Column { name: name.to_owned(), ty }).into());
    catalog
}

/// Binds the last statement of `sql`, inferring all parameters.
fn bound(sql: &str) -> Result<Bound> {
    let statements = parse(sql)?;
    bind(statements.last().expect("a statement"), &catalog(), Some(&[]), &Zone::UTC)
}

fn state(sql: &str) -> &'static str {
    bound(sql).map_or_else(|error| error.state.code(), |_| "00000")
}
