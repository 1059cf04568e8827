//! PostgreSQL's built-in functions: which overload a call means, and what it computes.
//!
//! Each topic's file is a table of [`Definition`]s with PostgreSQL's own signatures, so that
//! [`resolve`] picks the overload, and with it the result type, that PostgreSQL would. A function has
//! all its overloads for our types, since the calls of one left out would silently go to a neighbour.
//!
//! Operators that replicas do not evaluate are functions named by their symbol, such as `^`,
//! the pattern matches, and those of arrays and JSON. Special syntax becomes the call that PostgreSQL
//! makes of it:
//!
//! | Syntax | Call |
//! |---|---|
//! | `EXTRACT(f FROM x)` | `extract('f', x)` |
//! | `x AT TIME ZONE z` | `timezone(z, x)` |
//! | `SUBSTRING(s FROM a FOR n)` | `substring(s, a, n)` |
//! | `OVERLAY(s PLACING t FROM a FOR n)` | `overlay(s, t, a, n)` |
//! | `POSITION(t IN s)` | `position(s, t)` |
//! | `TRIM(BOTH c FROM s)`, `LEADING`, `TRAILING` | `btrim(s, c)`, `ltrim`, `rtrim` |
//! | `s SIMILAR TO p ESCAPE e` | `s ~ similar_to_escape(p, e)` |
//! | `CURRENT_DATE`, `LOCALTIMESTAMP(3)`, `CURRENT_USER` | `current_date()`, `localtimestamp(3)`, `current_user()` |
//!
//! Left out: functions on types that Crescando lacks, and named arguments of those that return sets.

mod absent;
mod aggregate;
mod array;
mod call;
mod catalog;
mod cluster;
mod conditional;
mod definition;
pub(crate) mod json;
mod math;
mod overload;
mod record;
mod resolution;
mod sequence;
mod series;
mod session;
mod slot;
#[cfg(test)]
mod tests;
mod text;
mod time;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState, Type, Value, Zone};
use crescando_table::{Catalog, Oid};

pub use aggregate::{Aggregate, AggregateState, is_aggregate, resolve_aggregate};
pub use catalog::{Backend, PROCEDURES, Procedure};
pub use cluster::Reconfiguration;
use definition::{Definition, SetDefinition};
pub use overload::{Mismatch, best_match, best_operator_match};
pub(crate) use overload::{category, is_preferred};
pub use resolution::{
    Argument, Resolved, ResolvedSet, is_set_function, resolve, resolve_named, resolve_set,
    resolve_variadic,
};
pub use sequence::Sequences;
pub use session::clock;
pub use slot::{Instance, Slot};

use crate::system::Directory;
use crate::{Namespace, Rights};

static TABLES: &[&[&[Definition]]] = &[
    &[cluster::FUNCTIONS, conditional::FUNCTIONS, sequence::FUNCTIONS, session::FUNCTIONS],
    &[std::slice::from_ref(&session::SET_CONFIG), std::slice::from_ref(&session::SLEEP)],
    array::TABLES,
    catalog::TABLES,
    json::TABLES,
    math::TABLES,
    text::TABLES,
    time::TABLES,
];

static SET_TABLES: &[&[&[SetDefinition]]] = &[
    &[series::SET_FUNCTIONS],
    array::SET_TABLES,
    catalog::SET_TABLES,
    json::SET_TABLES,
    text::SET_TABLES,
];

/// What a statement's functions may read besides their arguments.
#[derive(Clone, Debug)]
pub struct Context {
    pub zone: Zone,
    /// When the transaction began, as a `timestamptz`: microseconds since 2000-01-01 UTC.
    pub now: i64,
    pub statement_start: i64,
    pub user: String,
    /// The one that the statement was bound against.
    pub catalog: Arc<Catalog>,
    pub namespace: Namespace,
    /// `None` outside a session.
    pub sequences: Option<Arc<dyn Sequences>>,
    pub backend: Option<Arc<dyn Backend>>,
    pub read_only: bool,
    /// That of the catalog and the namespace: see [`Self::follow`].
    pub directory: Arc<Directory>,
    /// The bytes of each table and index, if the statement has [`crate::Bound::uses_sizes`].
    pub sizes: Arc<foldhash::HashMap<Oid, u64>>,
}

impl Context {
    /// The context of a statement that begins at this moment.
    pub fn new(zone: Zone, user: impl Into<String>) -> Self {
        let now = clock();
        Self {
            zone,
            now,
            statement_start: now,
            user: user.into(),
            catalog: Arc::default(),
            namespace: Namespace::default(),
            sequences: None,
            backend: None,
            read_only: false,
            directory: Arc::default(),
            sizes: Arc::default(),
        }
    }

    /// Must follow a change of the catalog, the namespace or the zone.
    pub fn follow(&mut self) {
        self.directory = Arc::new(Directory::new(self.catalog.clone(), self.namespace.clone()));
        self.zone.names = Some(self.directory.clone());
    }

    pub fn rights(&self) -> Rights<'_> {
        self.namespace.rights(&self.catalog)
    }
}

/// When a call may be replaced by its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Volatility {
    /// The arguments alone decide the result.
    Immutable,
    /// The result also depends on the [`Context`], so it holds for one statement.
    Stable,
    /// Every call may give another result.
    Volatile,
}

/// One overload of a scalar function.
#[derive(Clone, Copy)]
pub struct Function {
    definition: &'static Definition,
    /// Whether the last argument is an array that stands for the variadic ones.
    spreads: bool,
}

impl Function {
    /// `GREATEST`, whose arguments the caller has brought to one type.
    pub const GREATEST: Self = Self::of(&conditional::GREATEST);
    /// `LEAST`, whose arguments the caller has brought to one type.
    pub const LEAST: Self = Self::of(&conditional::LEAST);
    /// `NULLIF`, whose two arguments the caller has made comparable.
    pub const NULLIF: Self = Self::of(&conditional::NULLIF);
    /// `NULLIF` of a date or a timestamp, which keeps its type, and a value of a finer type.
    pub(crate) const NULLIF_MOMENT: Self = Self::of(&conditional::NULLIF_MOMENT);
    /// `ARRAY[..]`, whose arguments the caller has brought to the type of the result's elements.
    pub const ARRAY: Self = Self::of(&array::CONSTRUCTOR);
    /// `a[i]`: an array, and an `integer` for each subscript.
    pub const SUBSCRIPT: Self = Self::of(&array::SUBSCRIPT);
    /// `a[i:j]`: an array, and two `integer`s for each subscript. The least and the greatest
    /// `integer` serve for bounds that are left out.
    pub const SLICE: Self = Self::of(&array::SLICE);
    /// `a[i] = x` in an assignment: the array, the new element and the subscript.
    pub(crate) const SET_ELEMENT: Self = Self::of(&array::SET_ELEMENT);
    /// `a[i:j] = x`: the array, the new elements and the two bounds, with `false` for one left out.
    pub(crate) const SET_SLICE: Self = Self::of(&array::SET_SLICE);
    /// `document[a][b]`: a `jsonb`, and a `text` or an `integer` for each subscript.
    pub const JSONB_SUBSCRIPT: Self = Self::of(&json::SUBSCRIPT);
    /// `SET document[a][b] = value`: the document, the value as a `jsonb`, and the subscripts.
    pub const JSONB_ASSIGN: Self = Self::of(&json::ASSIGN);
    /// `ROW(..)`: a constant record that gives the fields' names and types, and then their values.
    pub(crate) const ROW: Self = Self::of(&record::CONSTRUCTOR);
    /// The same for a function that returns a set. It is NULL if its first field is, which is so
    /// when the set has ended while another beside it goes on.
    pub(crate) const ROW_OF_SET: Self = Self::of(&record::OF_SET);
    /// A record's field, by its index.
    pub(crate) const FIELD: Self = Self::of(&record::FIELD);
    pub(crate) const ROW_IS_NULL: Self = Self::of(&record::IS_NULL);
    pub(crate) const ROW_IS_NOT_NULL: Self = Self::of(&record::IS_NOT_NULL);
    /// `pg_typeof`: its result as a constant, and the argument, which is still evaluated.
    pub(crate) const TYPE_OF: Self = Self::of(&conditional::TYPE_OF);
    pub const SET_CONFIG: Self = Self::of(&session::SET_CONFIG);
    pub const SLEEP: Self = Self::of(&session::SLEEP);
    /// `name[i]`: a `name`, and the place of a byte, from 0.
    pub(crate) const BYTE_OF_NAME: Self = Self::of(&array::BYTE_OF_NAME);
    /// `nextval`, `currval` and `setval` with all its arguments, of a sequence's oid as a `bigint`.
    pub(crate) const NEXT_VALUE: Self = Self::of(&sequence::NEXT_BY_OID);
    pub(crate) const CURRENT_VALUE: Self = Self::of(&sequence::CURRENT_BY_OID);
    pub(crate) const SET_VALUE: Self = Self::of(&sequence::SET_BY_OID);

    const fn of(definition: &'static Definition) -> Self {
        Self { definition, spreads: false }
    }

    pub fn name(self) -> &'static str {
        self.definition.name
    }

    pub fn volatility(self) -> Volatility {
        self.definition.volatility
    }

    pub(crate) fn uses_sizes(self) -> bool {
        self.definition.uses_sizes
    }

    pub(crate) fn uses_catalog(self) -> bool {
        self.definition.uses_catalog
    }

    /// The arguments are NULL or of the types that [`resolve`] asked for, and `result` is the type
    /// that it gave.
    pub fn call(self, arguments: &[Value], result: Type, context: &Context) -> Result<Value> {
        let (true, [fixed @ .., array]) = (self.spreads, arguments) else {
            return self.definition.call(arguments, result, context);
        };
        let tail = match array.as_array() {
            Some(array) => &array.values[..],
            // The one function that takes a NULL array for an empty one.
            None if self.name() == "format" => &[],
            None => return Ok(Value::Null),
        };
        self.definition.call(&[fixed, tail].concat(), result, context)
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.definition, other.definition) && self.spreads == other.spreads
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::ptr::hash(self.definition, state);
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The rows of a set, each computed when it is asked for. An error is the last.
pub type Rows = Box<dyn Iterator<Item = Result<Vec<Value>>> + Send>;

/// One overload of a function that returns a set.
#[derive(Clone, Copy)]
pub struct SetFunction(&'static SetDefinition);

impl SetFunction {
    /// The row that a sequence has as a table, from its oid as a `bigint`.
    pub(crate) const SEQUENCE_STATE: Self = Self(&sequence::STATE);

    pub fn name(self) -> &'static str {
        self.0.name
    }

    pub fn volatility(self) -> Volatility {
        self.0.volatility
    }

    /// The arguments are NULL or of the types that [`resolve_set`] asked for.
    pub fn call(self, arguments: &[Value], context: &Context) -> Result<Rows> {
        self.0.call(arguments, context)
    }
}

impl PartialEq for SetFunction {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Eq for SetFunction {}

impl Hash for SetFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::ptr::hash(self.0, state);
    }
}

impl fmt::Debug for SetFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

fn invalid_parameter(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_PARAMETER_VALUE, message)
}

fn out_of_range(message: impl Into<String>) -> Error {
    Error::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, message)
}
