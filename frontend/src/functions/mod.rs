//! PostgreSQL's built-in functions: which overload a call means, and what it computes.
//!
//! Each topic's file is a table of [`Definition`]s with PostgreSQL's own signatures, so that
//! [`resolve`] picks the overload, and with it the result type, that PostgreSQL would. An overload
//! that is not built still has its row, because leaving it out would silently send its calls to a
//! neighbour; picking it is refused with 0A000.
//!
//! Operators that replicas do not evaluate are functions named by their symbol: `^`, `@`, `|/`,
//! `||/`, `^@`, `~`, `~*`, `!~` and `!~*`. Special syntax becomes the call that PostgreSQL makes of it:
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
//! Left out: named arguments, functions that return sets, and functions on types that Crescando lacks.

mod absent;
mod aggregate;
mod cluster;
mod conditional;
mod definition;
mod math;
mod overload;
mod sequence;
mod session;
#[cfg(test)]
mod tests;
mod text;
mod time;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use crescando_storage::{Error, Result, SqlState, Type, Value, Zone};
use crescando_table::Catalog;
use foldhash::HashMap;

pub use aggregate::{Aggregate, AggregateState, is_aggregate, resolve_aggregate};
pub use cluster::Reconfiguration;
use definition::Definition;
pub use overload::{Mismatch, best_match, best_operator_match};
pub(crate) use overload::{category, is_preferred};
pub use sequence::Sequences;
pub use session::clock;

use crate::Namespace;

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
    pub read_only: bool,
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
            read_only: false,
        }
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
pub struct Function(&'static Definition);

impl Function {
    /// `GREATEST`, whose arguments the caller has brought to one type.
    pub const GREATEST: Self = Self(&conditional::GREATEST);
    /// `LEAST`, whose arguments the caller has brought to one type.
    pub const LEAST: Self = Self(&conditional::LEAST);
    /// `NULLIF`, whose two arguments the caller has made comparable.
    pub const NULLIF: Self = Self(&conditional::NULLIF);
    pub const SET_CONFIG: Self = Self(&session::SET_CONFIG);
    /// `nextval`, `currval` and `setval` with all its arguments, of a sequence's oid as a `bigint`.
    pub(crate) const NEXT_VALUE: Self = Self(&sequence::NEXT_BY_OID);
    pub(crate) const CURRENT_VALUE: Self = Self(&sequence::CURRENT_BY_OID);
    pub(crate) const SET_VALUE: Self = Self(&sequence::SET_BY_OID);

    pub fn name(self) -> &'static str {
        self.0.name
    }

    pub fn volatility(self) -> Volatility {
        self.0.volatility
    }

    pub(crate) fn uses_catalog(self) -> bool {
        self.0.uses_catalog
    }

    /// The arguments are NULL or of the types that [`resolve`] asked for.
    pub fn call(self, arguments: &[Value], context: &Context) -> Result<Value> {
        self.0.call(arguments, context)
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::ptr::hash(self.0, state);
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.name)
    }
}

/// The overload that a call means.
#[derive(Clone, Debug)]
pub struct Resolved<F = Function> {
    pub function: F,
    /// The type to which the caller must cast each argument, implicitly. None has a modifier.
    pub arguments: Vec<Type>,
    pub result: Type,
}

static OVERLOADS: LazyLock<HashMap<&str, Vec<&Definition>>> = LazyLock::new(|| {
    let topics = [
        cluster::FUNCTIONS,
        conditional::FUNCTIONS,
        sequence::FUNCTIONS,
        session::FUNCTIONS,
        std::slice::from_ref(&session::SET_CONFIG),
    ];
    let folders = [math::TABLES, text::TABLES, time::TABLES].concat();
    let mut overloads = HashMap::<_, Vec<_>>::default();
    for definition in topics.into_iter().chain(folders).flatten() {
        overloads.entry(definition.name).or_default().push(definition);
    }
    overloads
});

/// Finds the scalar function or operator `name` for these arguments, where `None` stands for an
/// untyped literal or parameter.
pub fn resolve(name: &str, arguments: &[Option<Type>]) -> Result<Resolved> {
    let Some(overloads) = OVERLOADS.get(name) else {
        return Err(
            absent::refusal(name).unwrap_or_else(|| Mismatch::NoCandidate.error(name, arguments))
        );
    };
    let mut candidates: Vec<_> =
        overloads.iter().filter_map(|d| Some((*d, d.parameters_for(arguments)?))).collect();
    let signatures: Vec<&[Type]> =
        candidates.iter().map(|(_, parameters)| parameters.as_slice()).collect();
    let choose = if overload::is_operator(name) { best_operator_match } else { best_match };
    let chosen =
        choose(&signatures, arguments).map_err(|mismatch| mismatch.error(name, arguments))?;
    let (definition, parameters) = candidates.swap_remove(chosen);
    if !definition.is_built() {
        let types: Vec<_> = parameters.iter().map(Type::to_string).collect();
        return Err(Error::unsupported(format_args!("function {name}({})", types.join(", "))));
    }
    Ok(Resolved {
        function: Function(definition),
        arguments: parameters,
        result: definition.result,
    })
}

fn invalid_parameter(message: impl Into<String>) -> Error {
    Error::new(SqlState::INVALID_PARAMETER_VALUE, message)
}

fn out_of_range(message: impl Into<String>) -> Error {
    Error::new(SqlState::NUMERIC_VALUE_OUT_OF_RANGE, message)
}
