//! A row of the function tables, and the view of a call that its body gets.

use compact_str::CompactString;
use crescando_storage::{
    Error, Interval, MAX_STRING_BYTES, Numeric, Result, SqlState, Type, Value, Zone,
};

use super::{Context, Volatility};

pub(super) const NUMERIC: Type = Type::Numeric(None);
pub(super) const CHAR: Type = Type::Char(None);
pub(super) const TIME: Type = Type::Time(None);
pub(super) const TIMESTAMP: Type = Type::Timestamp(None);
pub(super) const TIMESTAMPTZ: Type = Type::TimestampTz(None);
pub(super) const INTERVAL: Type = Type::Interval(None);

type Body = fn(Call) -> Result<Value>;

pub(super) struct Definition {
    pub name: &'static str,
    parameters: &'static [Type],
    /// If set, at least this many arguments of any type follow `parameters`.
    variadic: Option<usize>,
    pub result: Type,
    pub volatility: Volatility,
    /// Whether a change of the catalog on another node can change its result.
    pub uses_catalog: bool,
    /// Whether a NULL argument gives NULL without a call of the body.
    strict: bool,
    body: Option<Body>,
}

/// An immutable, strict function.
pub(super) const fn function(
    name: &'static str,
    parameters: &'static [Type],
    result: Type,
    body: Body,
) -> Definition {
    Definition { body: Some(body), ..unbuilt(name, parameters, result) }
}

/// An overload that PostgreSQL has and Crescando refuses.
pub(super) const fn unbuilt(
    name: &'static str,
    parameters: &'static [Type],
    result: Type,
) -> Definition {
    Definition {
        name,
        parameters,
        variadic: None,
        result,
        volatility: Volatility::Immutable,
        uses_catalog: false,
        strict: true,
        body: None,
    }
}

impl Definition {
    pub const fn stable(self) -> Self {
        Self { volatility: Volatility::Stable, ..self }
    }

    pub const fn volatile(self) -> Self {
        Self { volatility: Volatility::Volatile, ..self }
    }

    pub const fn using_catalog(self) -> Self {
        Self { uses_catalog: true, ..self }
    }

    pub const fn called_on_null(self) -> Self {
        Self { strict: false, ..self }
    }

    /// Takes `at_least` further arguments of any type, which may be NULL.
    pub const fn variadic(self, at_least: usize) -> Self {
        Self { variadic: Some(at_least), ..self.called_on_null() }
    }

    pub fn is_built(&self) -> bool {
        self.body.is_some()
    }

    /// The signature that this overload offers to a call, unless the number of arguments is wrong.
    pub fn parameters_for(&self, arguments: &[Option<Type>]) -> Option<Vec<Type>> {
        let further = arguments.get(self.parameters.len()..)?;
        let fits = self.variadic.map_or(further.is_empty(), |at_least| further.len() >= at_least);
        let further = further.iter().map(|ty| ty.map_or(Type::Text, Type::unmodified));
        fits.then(|| self.parameters.iter().copied().chain(further).collect())
    }

    pub fn call(&self, values: &[Value], context: &Context) -> Result<Value> {
        if self.strict && values.iter().any(Value::is_null) {
            return Ok(Value::Null);
        }
        let has_type = |(value, ty): (&Value, &Type)| value.ty().is_none_or(|own| own == *ty);
        let typed = values.len() >= self.parameters.len()
            && values.iter().zip(self.parameters).all(has_type);
        match self.body {
            Some(body) if typed => body(Call { values, context }),
            _ => Err(Error::internal(format!(
                "function {} was called with arguments of other types",
                self.name
            ))),
        }
    }
}

/// Arguments that have been checked against the definition's signature. An accessor panics only
/// if a body contradicts the signature written beside it.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub values: &'a [Value],
    pub context: &'a Context,
}

impl<'a> Call<'a> {
    pub fn has(self, index: usize) -> bool {
        index < self.values.len()
    }

    pub fn int(self, index: usize) -> i64 {
        self.values[index].as_i64().expect("the argument is an integer")
    }

    pub fn float(self, index: usize) -> f64 {
        self.values[index].as_f64().expect("the argument is a float")
    }

    pub fn numeric(self, index: usize) -> &'a Numeric {
        let Value::Numeric(n) = &self.values[index] else {
            unreachable!("argument {index} is a numeric")
        };
        n
    }

    /// A `text`, or a `char` with its padding.
    pub fn text(self, index: usize) -> &'a str {
        self.values[index].as_str().expect("the argument is a string")
    }

    pub fn text_or(self, index: usize, default: &'a str) -> &'a str {
        if self.has(index) { self.text(index) } else { default }
    }

    /// A `bytea`, or the UTF-8 of a string.
    pub fn bytes(self, index: usize) -> &'a [u8] {
        match &self.values[index] {
            Value::Bytea(bytes) => bytes,
            _ => self.text(index).as_bytes(),
        }
    }

    /// The microseconds of a `time`, `timestamp` or `timestamptz`.
    pub fn micros(self, index: usize) -> i64 {
        match self.values[index] {
            Value::Time(micros) | Value::Timestamp(micros) | Value::TimestampTz(micros) => micros,
            _ => unreachable!("argument {index} is a time or a timestamp"),
        }
    }

    pub fn interval(self, index: usize) -> Interval {
        let Value::Interval(span) = self.values[index] else {
            unreachable!("argument {index} is an interval")
        };
        span
    }
}

pub(super) fn text(string: impl Into<CompactString>) -> Result<Value> {
    Ok(Value::Text(string.into()))
}

/// A length or a position in a string as an `integer`, which it fits because strings are bounded.
pub(super) fn count(n: usize) -> Result<Value> {
    Value::Int8(n as i64).cast(Type::Int4, false, &Zone::UTC)
}

/// Refuses a string of more than [`MAX_STRING_BYTES`]. Callers ask before they build it.
pub(super) fn check_length(bytes: usize) -> Result<()> {
    if bytes <= MAX_STRING_BYTES {
        return Ok(());
    }
    Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "requested length too large")
        .with_detail(format!("A function builds strings of at most {MAX_STRING_BYTES} bytes.")))
}
