//! Builds the rows of a system relation from values that are given by their columns' names.

use std::borrow::Cow;
use std::sync::Arc;

use crescando_frontend::SystemView;
use crescando_frontend::functions::Context;
use crescando_frontend::system::{self, Directory};
use crescando_storage::{Error, Result, Type, Value, Zone};
use crescando_table::{Column, Notes, Object, Oid};

/// Adds a row. A column that is left out is NULL, or if it cannot be then false, zero or empty.
macro_rules! add {
    ($rows:expr; $($column:ident: $value:expr),* $(,)?) => {{
        let cells: &[(&str, &dyn $crate::catalog::rows::Cell)] = &[$((stringify!($column), &$value)),*];
        $rows.add(cells)?
    }};
}
pub(super) use add;

pub(super) struct Rows<'a> {
    pub context: &'a Context,
    pub directory: &'a Directory,
    pub name: &'static str,
    columns: &'static [Column],
    blank: Vec<Value>,
    rows: Vec<Vec<Value>>,
}

impl<'a> Rows<'a> {
    pub fn new(view: SystemView, context: &'a Context) -> Self {
        let columns = view.object().columns();
        let zero = |column: &Column| {
            let text = if column.ty.is_string() || column.ty.is_vector() { "" } else { "0" };
            let zero = Value::parse(text, column.ty, &Zone::UTC).ok();
            zero.filter(|_| column.not_null).unwrap_or(Value::Null)
        };
        let (directory, blank) = (&*context.directory, columns.iter().map(zero).collect());
        Self { context, directory, name: view.name(), columns, blank, rows: Vec::new() }
    }

    pub fn add(&mut self, cells: &[(&str, &dyn Cell)]) -> Result<()> {
        let mut row = self.blank.clone();
        for (name, cell) in cells {
            let place = self.columns.iter().position(|column| column.name == *name);
            let place =
                place.ok_or_else(|| Error::internal(format!("{} has no {name}", self.name)))?;
            row[place] = cell.value(self.columns[place].ty, &self.context.zone)?;
        }
        self.rows.push(row);
        Ok(())
    }

    pub fn finish(self) -> Vec<Vec<Value>> {
        self.rows
    }

    /// The built-in relations, and then those of the session's database.
    pub fn relations(&self) -> impl Iterator<Item = &'a Arc<Object>> + use<'a> {
        SystemView::all()
            .map(|view| -> &'a Arc<Object> { view.object() })
            .chain(self.directory.relations())
    }

    pub fn database(&self) -> &'a str {
        let database = self.directory.catalog.object(self.directory.namespace.database());
        database.map_or("", |database| &database.name)
    }

    pub fn schema_of(&self, relation: &Object) -> &'a str {
        self.directory.schema(relation.parent).map_or("", |schema| &schema.name)
    }

    pub fn notes(&self, object: &Object) -> Cow<'a, Notes> {
        system::notes(&self.directory.catalog, object)
    }

    pub fn owner_of(&self, object: &Object) -> String {
        self.directory.role_name(self.notes(object).owner)
    }

    /// `None` while the privileges are the default ones.
    pub fn access_list(&self, object: &Object) -> Option<Vec<String>> {
        let notes = self.notes(object);
        let grants = notes.grants.as_ref().filter(|_| self.directory.index(object.oid).is_none());
        grants.map(|grants| self.directory.access_list(notes.owner, grants))
    }
}

/// What can be the value of a column.
pub(super) trait Cell {
    fn value(&self, ty: Type, zone: &Zone) -> Result<Value>;
}

impl Cell for Value {
    fn value(&self, ty: Type, zone: &Zone) -> Result<Value> {
        self.clone().cast(ty, true, zone)
    }
}

impl Cell for str {
    fn value(&self, ty: Type, zone: &Zone) -> Result<Value> {
        Value::parse(self, ty, zone)
    }
}

impl Cell for String {
    fn value(&self, ty: Type, zone: &Zone) -> Result<Value> {
        self.as_str().value(ty, zone)
    }
}

/// `information_schema` spells it out.
impl Cell for bool {
    fn value(&self, ty: Type, _: &Zone) -> Result<Value> {
        Ok(if ty == Type::Bool {
            Value::Bool(*self)
        } else {
            Value::Text(if *self { "YES" } else { "NO" }.into())
        })
    }
}

impl Cell for Oid {
    fn value(&self, ty: Type, zone: &Zone) -> Result<Value> {
        self.0.value(ty, zone)
    }
}

macro_rules! integer_cells {
    ($($integer:ty),*) => {$(
        impl Cell for $integer {
            fn value(&self, ty: Type, zone: &Zone) -> Result<Value> {
                Value::Int8(*self as i64).value(ty, zone)
            }
        }
    )*};
}
integer_cells!(i16, i32, i64, u32, u64, usize);

impl<T: Cell + ?Sized> Cell for &T {
    fn value(&self, ty: Type, zone: &Zone) -> Result<Value> {
        (**self).value(ty, zone)
    }
}

impl<T: Cell> Cell for Option<T> {
    fn value(&self, ty: Type, zone: &Zone) -> Result<Value> {
        self.as_ref().map_or(Ok(Value::Null), |cell| cell.value(ty, zone))
    }
}

impl<T: Cell> Cell for Vec<T> {
    fn value(&self, ty: Type, zone: &Zone) -> Result<Value> {
        let element = ty.element().ok_or_else(|| Error::internal("a list for what is no array"))?;
        let values = self.iter().map(|cell| cell.value(element, zone)).collect::<Result<_>>()?;
        Value::array_from(element, (!ty.is_vector()).into(), values)
    }
}
