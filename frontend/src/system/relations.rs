//! The shapes of the relations in `pg_catalog` and `information_schema`, and the rows of `pg_type`.

use std::sync::{Arc, LazyLock};

use crescando_storage::Type;
use crescando_table::{Column, Definition, Object, Oid, Source, View};

use super::BuiltInSchema;

const RELATIONS: &str = include_str!("relations.txt");
const TYPES: &str = include_str!("types.txt");

pub(super) struct Shape {
    /// Its definition is a view's, with no query.
    pub object: Arc<Object>,
    /// Whether it is a table in PostgreSQL.
    pub is_table: bool,
}

/// The words of each line that starts at the margin, with those of the indented lines after it.
pub(crate) fn entries(text: &'static str) -> Vec<Vec<&'static str>> {
    let mut entries = Vec::new();
    for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let mut entry: Vec<_> = entries.pop_if(|_| line.starts_with(' ')).unwrap_or_default();
        entry.extend(line.split_ascii_whitespace());
        entries.push(entry);
    }
    entries
}

/// In order of oid.
pub(super) static SHAPES: LazyLock<Vec<Shape>> = LazyLock::new(|| {
    let shape = |entry: &Vec<&str>| {
        let [oid, kind, name, columns @ ..] = &entry[..] else { return None };
        let (oid, (schema, name)) = (Oid(oid.parse().ok()?), name.split_once('.')?);
        let columns = columns.iter().zip(1..).map(|(text, number)| column(text, number)).collect();
        let definition = Definition::View(Arc::new(View { query: Source::default(), columns }));
        let parent = BuiltInSchema::named(schema)?.oid;
        let object = Object { oid, parent, name: name.into(), depends_on: Vec::new(), definition };
        Some(Shape { object: Arc::new(object), is_table: *kind == "table" })
    };
    let mut shapes: Vec<_> = entries(RELATIONS).iter().filter_map(shape).collect();
    shapes.sort_by_key(|shape| shape.object.oid);
    shapes
});

fn column(text: &str, number: u32) -> Column {
    let (name, ty) = text.split_once(':').expect("a column has a type");
    let is_named = |known: &Type| known.catalog_name() == ty.trim_end_matches('!');
    let types = Type::ALL.into_iter().flat_map(|ty| [ty, ty.array()]);
    let found = types.chain([Type::INT2_VECTOR, Type::OID_VECTOR]).find(is_named);
    let column = Column::new(name, found.expect("a system column has a type that is built"));
    Column { number, not_null: ty.ends_with('!'), ..column }
}

/// Whether PostgreSQL has a system relation of this name, and Crescando lacks it.
pub(crate) fn is_absent(name: &str) -> bool {
    let (_, names) = RELATIONS.rsplit_once("\nabsent").unwrap_or_default();
    names.split_ascii_whitespace().any(|known| known == name)
}

/// The names of some columns of `pg_type`, and then each type's values for them. The first two are
/// its oid and its name, and the last four its functions for input and output.
pub static TYPE_ROWS: LazyLock<Vec<Vec<&str>>> = LazyLock::new(|| entries(TYPES));
