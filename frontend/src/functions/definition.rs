//! A row of the function tables: what an overload takes, what it gives, and its body.

use compact_str::CompactString;
use crescando_storage::{Error, MAX_STRING_BYTES, Result, SqlState, Type, Value, Zone};

pub(super) use super::call::Call;
use super::{Context, Volatility};
pub(super) use super::{Rows, Slot};

pub(super) const NUMERIC: Type = Type::Numeric(None);
pub(super) const CHAR: Type = Type::Char(None);
pub(super) const TIME: Type = Type::Time(None);
pub(super) const TIMETZ: Type = Type::TimeTz(None);
pub(super) const TIMESTAMP: Type = Type::Timestamp(None);
pub(super) const TIMESTAMPTZ: Type = Type::TimestampTz(None);
pub(super) const INTERVAL: Type = Type::Interval(None);

type Body = fn(Call) -> Result<Value>;

/// An overload of a scalar function.
pub(super) type Definition = Overload<Single>;
/// An overload of a function that returns a set.
pub(super) type SetDefinition = Overload<Set>;

pub(super) struct Overload<Output> {
    pub name: &'static str,
    parameters: Parameters,
    /// Of all the parameters, or empty if they can only be given by position.
    names: &'static [&'static str],
    /// The texts of the last parameters' defaults.
    defaults: &'static [&'static str],
    tail: Option<Tail>,
    pub volatility: Volatility,
    /// Whether a change of the catalog on another node can change its result.
    pub uses_catalog: bool,
    pub uses_sizes: bool,
    /// Whether a NULL for a parameter gives NULL, or no rows, without a call of the body.
    strict: bool,
    pub output: Output,
}

pub(super) struct Single {
    pub result: Slot,
    body: Body,
}

pub(super) struct Set {
    pub columns: &'static [(&'static str, Slot)],
    body: fn(Call) -> Result<Rows>,
}

/// Two forms, so that the many rows without a pseudo-type need not wrap each type.
enum Parameters {
    Types(&'static [Type]),
    Slots(&'static [Slot]),
}

/// The variadic arguments, which follow the parameters. Any of them may be NULL.
#[derive(Clone, Copy)]
struct Tail {
    slot: Slot,
    at_least: usize,
}

/// An immutable, strict function.
pub(super) const fn function(
    name: &'static str,
    parameters: &'static [Type],
    result: Type,
    body: Body,
) -> Definition {
    let output = Single { result: Slot::Is(result), body };
    Overload::new(name, Parameters::Types(parameters), output)
}

/// As [`function`], with pseudo-types.
pub(super) const fn polymorphic(
    name: &'static str,
    parameters: &'static [Slot],
    result: Slot,
    body: Body,
) -> Definition {
    Overload::new(name, Parameters::Slots(parameters), Single { result, body })
}

/// An immutable, strict function that returns a set.
pub(super) const fn set_function(
    name: &'static str,
    parameters: &'static [Slot],
    columns: &'static [(&'static str, Slot)],
    body: fn(Call) -> Result<Rows>,
) -> SetDefinition {
    Overload::new(name, Parameters::Slots(parameters), Set { columns, body })
}

impl<Output> Overload<Output> {
    const fn new(name: &'static str, parameters: Parameters, output: Output) -> Self {
        Self {
            name,
            parameters,
            names: &[],
            defaults: &[],
            tail: None,
            volatility: Volatility::Immutable,
            uses_catalog: false,
            uses_sizes: false,
            strict: true,
            output,
        }
    }

    pub const fn stable(mut self) -> Self {
        self.volatility = Volatility::Stable;
        self
    }

    pub const fn volatile(mut self) -> Self {
        self.volatility = Volatility::Volatile;
        self
    }

    pub const fn using_catalog(mut self) -> Self {
        self.uses_catalog = true;
        self
    }

    pub const fn using_sizes(mut self) -> Self {
        self.uses_sizes = true;
        self
    }

    pub const fn called_on_null(mut self) -> Self {
        self.strict = false;
        self
    }

    /// Gives all the parameters their names.
    pub const fn named(mut self, names: &'static [&'static str]) -> Self {
        self.names = names;
        self
    }

    /// Gives the last parameters defaults. The body always gets all its arguments.
    pub const fn defaults(mut self, texts: &'static [&'static str]) -> Self {
        self.defaults = texts;
        self
    }

    /// Takes `at_least` further arguments of any type, and is called on NULL.
    pub const fn variadic(mut self, at_least: usize) -> Self {
        self.tail = Some(Tail { slot: Slot::Any, at_least });
        self.called_on_null()
    }

    /// Takes one or more further arguments of this type. The body gets them one by one, also when
    /// they were written as `VARIADIC array`, and then there may be none.
    pub const fn variadic_of(mut self, ty: Type) -> Self {
        self.tail = Some(Tail { slot: Slot::Is(ty), at_least: 1 });
        self
    }

    /// The number of parameters, without a variadic one.
    pub fn arity(&self) -> usize {
        match self.parameters {
            Parameters::Types(types) => types.len(),
            Parameters::Slots(slots) => slots.len(),
        }
    }

    pub fn slot(&self, position: usize) -> Option<Slot> {
        let declared = match self.parameters {
            Parameters::Types(types) => types.get(position).copied().map(Slot::Is),
            Parameters::Slots(slots) => slots.get(position).copied(),
        };
        declared.or(self.tail.map(|tail| tail.slot))
    }

    fn required(&self) -> usize {
        self.arity() - self.defaults.len()
    }

    /// What this overload offers to `count` arguments, unless their number is wrong.
    pub fn slots(&self, count: usize) -> Option<Vec<Slot>> {
        let least = self.required() + self.tail.map_or(0, |tail| tail.at_least);
        (count >= least).then(|| (0..count).map(|position| self.slot(position)).collect())?
    }

    /// As [`Self::slots`], where one array stands for all the variadic arguments.
    pub fn slots_with_array(&self, count: usize) -> Option<Vec<Slot>> {
        if !self.reaches_tail(count) {
            return self.slots(count);
        }
        let slot = |position| match self.slot(position)? {
            Slot::Is(ty) if position == self.arity() => Some(Slot::Is(ty.array())),
            slot => (position <= self.arity()).then_some(slot),
        };
        (0..count).map(slot).collect()
    }

    pub fn reaches_tail(&self, count: usize) -> bool {
        self.tail.is_some() && count > self.arity()
    }

    /// The parameter that each argument fills, if no parameter is then filled twice or left empty.
    pub fn positions(&self, names: &[Option<&str>]) -> Option<Vec<usize>> {
        let mut positions = Vec::new();
        for (index, name) in names.iter().enumerate() {
            let position = match name {
                Some(name) => self.names.iter().position(|own| own == name)?,
                None => index,
            };
            if position >= self.arity() || positions.contains(&position) {
                return None;
            }
            positions.push(position);
        }
        let is_complete = (0..self.required()).all(|position| positions.contains(&position));
        (is_complete && self.tail.is_none()).then_some(positions)
    }

    pub fn default(&self, position: usize) -> Result<(Type, Value)> {
        match (position.checked_sub(self.required()), self.slot(position)) {
            (Some(index), Some(Slot::Is(ty))) => {
                Ok((ty, Value::parse(self.defaults[index], ty, &Zone::UTC)?))
            }
            _ => Err(self.miscalled()),
        }
    }

    /// `None` if the function is strict and an argument NULL.
    #[inline]
    fn run<T>(&self, call: Call, body: fn(Call) -> Result<T>) -> Result<Option<T>> {
        let Some(declared) = call.values.get(..self.arity()) else {
            let mut values = call.values.to_vec();
            for position in values.len()..self.arity() {
                values.push(self.default(position)?.1);
            }
            return self.run(Call { values: &values, ..call }, body);
        };
        if self.strict && declared.iter().any(Value::is_null) {
            return Ok(None);
        }
        let fits = |(position, value): (usize, &Value)| match (value.ty(), self.slot(position)) {
            (Some(own), Some(Slot::Is(ty))) => {
                own == ty || representation(own) == representation(ty)
            }
            (Some(own), Some(Slot::AnyArray | Slot::AnyCompatibleArray)) => own.element().is_some(),
            (_, slot) => slot.is_some(),
        };
        match call.values.iter().enumerate().all(fits) {
            true => body(call).map(Some),
            false => Err(self.miscalled()),
        }
    }

    fn miscalled(&self) -> Error {
        Error::internal(format!("function {} was called with arguments of other types", self.name))
    }
}

impl Definition {
    pub fn call(&self, values: &[Value], result: Type, context: &Context) -> Result<Value> {
        let body = self.output.body;
        Ok(self.run(Call { values, result, context }, body)?.unwrap_or(Value::Null))
    }
}

impl SetDefinition {
    pub fn call(&self, values: &[Value], context: &Context) -> Result<Rows> {
        let rows = self.run(Call { values, result: Type::Record, context }, self.output.body)?;
        Ok(rows.unwrap_or_else(|| Box::new(std::iter::empty())))
    }
}

/// The type whose values also serve for `ty`.
pub(super) fn representation(ty: Type) -> Type {
    match ty {
        Type::Varchar(_) | Type::Name | Type::Letter => Type::Text,
        _ => ty.element().map_or(ty, |element| representation(element).array()),
    }
}

/// The rows of a set with one column.
pub(super) fn column(values: impl Iterator<Item = Result<Value>> + Send + 'static) -> Result<Rows> {
    Ok(Box::new(values.map(|value| Ok(vec![value?]))))
}

pub(super) fn text(string: impl Into<CompactString>) -> Result<Value> {
    Ok(Value::Text(string.into()))
}

/// A length or a position in a string as an `integer`, which it fits because strings are bounded.
pub(super) fn count(n: usize) -> Result<Value> {
    Value::Int8(n as i64).cast(Type::Int4, false, &Zone::UTC)
}

/// Refuses a string of more than [`MAX_STRING_BYTES`], or than there is memory for. Callers ask before they build it.
pub(super) fn check_length(bytes: usize) -> Result<()> {
    if bytes <= MAX_STRING_BYTES {
        return crescando_storage::memory::check_value(bytes);
    }
    Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "requested length too large")
        .with_detail(format!("A function builds strings of at most {MAX_STRING_BYTES} bytes.")))
}
