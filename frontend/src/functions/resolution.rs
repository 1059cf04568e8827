//! From a name and the types of some arguments to the overload that they mean.
//!
//! Each overload of the name says which slots it would offer to the arguments as they are written,
//! and `overload` chooses among those offers.

use std::sync::LazyLock;

use crescando_storage::{Error, Result, SqlState, Type, Value};
use foldhash::HashMap;

use super::definition::{Definition, Overload, Set, SetDefinition};
use super::overload::{Mismatch, best_match, best_operator_match, is_operator};
use super::{Function, Instance, SET_TABLES, SetFunction, Slot, TABLES, absent};

/// The overload that a call means.
#[derive(Clone, Debug)]
pub struct Resolved<F = Function> {
    pub function: F,
    /// The type to which the caller must cast each argument, implicitly. None has a modifier.
    pub arguments: Vec<Type>,
    pub result: Type,
}

/// As [`Resolved`], for a function that returns a set.
#[derive(Clone, Debug)]
pub struct ResolvedSet {
    pub function: SetFunction,
    pub arguments: Vec<Type>,
    /// A lone column with an empty name takes that of the function, or of its alias.
    pub columns: Vec<(&'static str, Type)>,
}

/// Where a parameter gets its value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Argument {
    /// From the argument that was written at this position.
    Given(usize),
    Default(Value),
}

type ByName<T> = HashMap<&'static str, Vec<&'static Overload<T>>>;

pub(super) static OVERLOADS: LazyLock<HashMap<&str, Vec<&Definition>>> =
    LazyLock::new(|| by_name(TABLES));
pub(super) static SET_OVERLOADS: LazyLock<HashMap<&str, Vec<&SetDefinition>>> =
    LazyLock::new(|| by_name(SET_TABLES));

fn by_name<T>(folders: &[&[&'static [Overload<T>]]]) -> ByName<T> {
    let mut overloads = ByName::default();
    for definition in folders.iter().copied().flatten().copied().flatten() {
        overloads.entry(definition.name).or_default().push(definition);
    }
    overloads
}

/// Finds the scalar function or operator `name` for these arguments, where `None` stands for an
/// untyped literal or parameter.
pub fn resolve(name: &str, arguments: &[Option<Type>]) -> Result<Resolved> {
    choose(&OVERLOADS, name, arguments, |overload| overload.slots(arguments.len()))?
        .ok_or_else(|| Mismatch::NoCandidate.error(name, arguments))?
        .scalar(arguments)
}

/// As [`resolve`], for a call whose last argument is marked `VARIADIC`.
pub fn resolve_variadic(name: &str, arguments: &[Option<Type>]) -> Result<Resolved> {
    let chosen =
        choose(&OVERLOADS, name, arguments, |overload| overload.slots_with_array(arguments.len()))?
            .ok_or_else(|| Mismatch::NoCandidate.error(name, arguments))?;
    let mut resolved = chosen.scalar(arguments)?;
    resolved.function.spreads = chosen.overload.reaches_tail(arguments.len());
    if resolved.function.spreads && resolved.arguments.last().and_then(|ty| ty.element()).is_none()
    {
        return Err(Error::new(SqlState::DATATYPE_MISMATCH, "VARIADIC argument must be an array"));
    }
    Ok(resolved)
}

/// As [`resolve`], for a call in which arguments may have names. The list, and the types in the
/// [`Resolved`], have an entry for each parameter, in their order.
pub fn resolve_named(
    name: &str,
    arguments: &[(Option<&str>, Option<Type>)],
) -> Result<(Resolved, Vec<Argument>)> {
    let (names, types): (Vec<_>, Vec<_>) = arguments.iter().copied().unzip();
    check_names(&names)?;
    if names.iter().all(Option::is_none) {
        return Ok((resolve(name, &types)?, (0..types.len()).map(Argument::Given).collect()));
    }
    let offer = |overload: &Definition| {
        overload.positions(&names)?.into_iter().map(|position| overload.slot(position)).collect()
    };
    let chosen = choose(&OVERLOADS, name, &types, offer)?
        .ok_or_else(|| Mismatch::NoCandidate.named_error(name, arguments))?;
    let (overload, given) = (chosen.overload, chosen.scalar(&types)?);
    let positions = overload.positions(&names).unwrap_or_default();
    let parameter = |position| match positions.iter().position(|&filled| filled == position) {
        Some(index) => Ok((given.arguments[index], Argument::Given(index))),
        None => overload.default(position).map(|(ty, value)| (ty, Argument::Default(value))),
    };
    let (types, sources) = (0..overload.arity()).map(parameter).collect::<Result<_>>()?;
    Ok((Resolved { arguments: types, ..given }, sources))
}

fn check_names(names: &[Option<&str>]) -> Result<()> {
    let mut seen = foldhash::HashSet::default();
    for name in names {
        let message = match name {
            Some(name) if !seen.insert(name) => {
                format!("argument name \"{name}\" used more than once")
            }
            None if !seen.is_empty() => "positional argument cannot follow named argument".into(),
            _ => continue,
        };
        return Err(Error::new(SqlState::SYNTAX_ERROR, message));
    }
    Ok(())
}

/// Whether [`resolve_set`] is the one to ask about `name`.
pub fn is_set_function(name: &str) -> bool {
    SET_OVERLOADS.contains_key(name)
}

/// As [`resolve`], for a name that [`is_set_function`].
pub fn resolve_set(name: &str, arguments: &[Option<Type>]) -> Result<ResolvedSet> {
    let Chosen { overload, slots, instance } =
        choose(&SET_OVERLOADS, name, arguments, |overload| overload.slots(arguments.len()))?
            .ok_or_else(|| Mismatch::NoCandidate.error(name, arguments))?;
    let Set { columns, .. } = overload.output;
    let column = |&(name, slot)| Ok((name, instance.type_of(slot, None)?));
    Ok(ResolvedSet {
        function: SetFunction(overload),
        arguments: instance.parameters(&slots, arguments)?,
        columns: columns.iter().map(column).collect::<Result<_>>()?,
    })
}

struct Chosen<T: 'static> {
    overload: &'static Overload<T>,
    /// One for each argument, as they were written.
    slots: Vec<Slot>,
    instance: Instance,
}

impl Chosen<super::definition::Single> {
    fn scalar(&self, arguments: &[Option<Type>]) -> Result<Resolved> {
        Ok(Resolved {
            function: Function::of(self.overload),
            arguments: self.instance.parameters(&self.slots, arguments)?,
            result: self.instance.type_of(self.overload.output.result, None)?,
        })
    }
}

/// `None` if no overload fits, which the caller words.
fn choose<T>(
    known: &ByName<T>,
    name: &str,
    arguments: &[Option<Type>],
    offer: impl Fn(&Overload<T>) -> Option<Vec<Slot>>,
) -> Result<Option<Chosen<T>>> {
    let Some(overloads) = known.get(name) else {
        return absent::refusal(name).map_or(Ok(None), Err);
    };
    let (overloads, mut offers): (Vec<_>, Vec<_>) =
        overloads.iter().filter_map(|&overload| Some((overload, offer(overload)?))).unzip();
    let best = match is_operator(name) {
        true => best_operator_match(&offers, arguments),
        false => best_match(&offers, arguments),
    };
    match best {
        Ok(index) => {
            let (overload, slots) = (overloads[index], offers.swap_remove(index));
            Ok(Instance::new(&slots, arguments).map(|instance| Chosen {
                overload,
                slots,
                instance,
            }))
        }
        Err(Mismatch::NoCandidate) => Ok(None),
        Err(mismatch) => Err(mismatch.error(name, arguments)),
    }
}
