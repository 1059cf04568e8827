//! Overload resolution, by the rules of the chapter "Type Conversion" of PostgreSQL's manual.
//!
//! Candidates that the arguments cannot reach by implicit casts drop out. Each later rule keeps
//! the best of those left, until one remains.

use crescando_storage::{Error, SqlState, Type};

use super::{Instance, Slot};

/// Why no overload was chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mismatch {
    NoCandidate,
    Ambiguous,
}

impl Mismatch {
    /// PostgreSQL's error for a call of the function, or the prefix or infix operator, `name`.
    pub fn error(self, name: &str, arguments: &[Option<Type>]) -> Error {
        self.named_error(name, &arguments.iter().map(|&ty| (None, ty)).collect::<Vec<_>>())
    }

    pub(super) fn named_error(
        self,
        name: &str,
        arguments: &[(Option<&str>, Option<Type>)],
    ) -> Error {
        let written = |&(name, ty): &(Option<&str>, Option<Type>)| {
            let ty = ty.map_or("unknown".into(), |ty| ty.unmodified().to_string());
            name.map(|name| format!("{name} => {ty}")).unwrap_or(ty)
        };
        let types: Vec<String> = arguments.iter().map(written).collect();
        let (state, verdict) = match self {
            Self::NoCandidate => (SqlState::UNDEFINED_FUNCTION, "does not exist"),
            Self::Ambiguous => (SqlState::AMBIGUOUS_FUNCTION, "is not unique"),
        };
        let (kind, message) = match types.as_slice() {
            [operand] if is_operator(name) => {
                ("operator", format!("operator {verdict}: {name} {operand}"))
            }
            [left, right] if is_operator(name) => {
                ("operator", format!("operator {verdict}: {left} {name} {right}"))
            }
            _ => ("function", format!("function {name}({}) {verdict}", types.join(", "))),
        };
        let reason = match self {
            Self::NoCandidate => format!("No {kind} matches the given name and argument types."),
            Self::Ambiguous => format!("Could not choose a best candidate {kind}."),
        };
        Error::new(state, message)
            .with_hint(format!("{reason} You might need to add explicit type casts."))
    }
}

pub(super) fn is_operator(name: &str) -> bool {
    name.bytes().all(|byte| b"+-*/<>=~!@#%^&|`?".contains(&byte))
}

/// The index of the signature that a function call means. `None` stands for an untyped literal or
/// parameter. Modifiers play no part, and signatures of another length never match.
pub fn best_match<T: Copy + Into<Slot>, S: AsRef<[T]>>(
    candidates: &[S],
    arguments: &[Option<Type>],
) -> Result<usize, Mismatch> {
    let arguments: Vec<Option<Type>> =
        arguments.iter().map(|ty| ty.map(Type::unmodified)).collect();
    let mut left: Vec<Candidate<T>> = candidates.iter().map(AsRef::as_ref).enumerate().collect();
    left.retain(|(_, parameters)| Instance::new(parameters, &arguments).is_some());
    if left.is_empty() {
        return Err(Mismatch::NoCandidate);
    }
    keep_most(&mut left, &arguments, |argument, parameter| argument == parameter);
    keep_most(&mut left, &arguments, |argument, parameter| {
        argument == parameter
            || (is_preferred(parameter) && category(parameter) == category(argument))
    });
    if left.len() > 1 {
        keep_likeliest_for_untyped(&mut left, &arguments);
    }
    if left.len() > 1 {
        keep_if_untyped_are_like_the_rest(&mut left, &arguments);
    }
    match left[..] {
        [(index, _)] => Ok(index),
        _ => Err(Mismatch::Ambiguous),
    }
}

/// As [`best_match`], for an operator: an untyped operand is first taken to be like the other one.
pub fn best_operator_match<T: Copy + Into<Slot>, S: AsRef<[T]>>(
    candidates: &[S],
    operands: &[Option<Type>],
) -> Result<usize, Mismatch> {
    if let [Some(ty), None] | [None, Some(ty)] = operands
        && let Some(index) = candidates.iter().position(|parameters| {
            parameters.as_ref().iter().map(|&slot| slot.into()).eq([Slot::Is(ty.unmodified()); 2])
        })
    {
        return Ok(index);
    }
    best_match(candidates, operands)
}

type Candidate<'a, T> = (usize, &'a [T]);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Category {
    Boolean,
    Number,
    String,
    DateTime,
    Timespan,
    Array,
    Pseudo,
    Other,
}

pub(crate) fn category(ty: Type) -> Category {
    match ty {
        Type::Bool => Category::Boolean,
        Type::Int2 | Type::Int4 | Type::Int8 | Type::Float4 | Type::Float8 | Type::Numeric(_) => {
            Category::Number
        }
        Type::Oid | Type::RegType | Type::Reg(_) => Category::Number,
        Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Name | Type::Letter => {
            Category::String
        }
        Type::Date
        | Type::Time(_)
        | Type::TimeTz(_)
        | Type::Timestamp(_)
        | Type::TimestampTz(_) => Category::DateTime,
        Type::Interval(_) => Category::Timespan,
        Type::Array(_) => Category::Array,
        Type::Record => Category::Pseudo,
        Type::Bytea | Type::Uuid | Type::Json | Type::Jsonb => Category::Other,
    }
}

/// Whether the other types of its category give way to it.
pub(crate) fn is_preferred(ty: Type) -> bool {
    matches!(
        ty,
        Type::Bool
            | Type::Float8
            | Type::Oid
            | Type::Text
            | Type::TimestampTz(_)
            | Type::Interval(_)
    )
}

/// A slot's category, and whether it is that category's preferred type.
fn standing(slot: impl Into<Slot>) -> (Category, bool) {
    match slot.into() {
        Slot::Is(ty) => (category(ty), is_preferred(ty)),
        _ => (Category::Pseudo, false),
    }
}

/// Keeps the candidates for which `fits` holds at the most typed arguments. It holds at no pseudo-type.
fn keep_most<T: Copy + Into<Slot>>(
    left: &mut Vec<Candidate<T>>,
    arguments: &[Option<Type>],
    fits: impl Fn(Type, Type) -> bool,
) {
    let score = |(_, parameters): &Candidate<T>| {
        let pairs = arguments.iter().zip(*parameters).map(|(&from, &to)| (from, to.into()));
        pairs.filter(|pair| matches!(*pair, (Some(from), Slot::Is(to)) if fits(from, to))).count()
    };
    let best = left.iter().map(score).max();
    left.retain(|candidate| Some(score(candidate)) == best);
}

/// An untyped argument is a string if any candidate takes one there, or else of the category on
/// which all candidates agree; within the category, the preferred type wins.
fn keep_likeliest_for_untyped<T: Copy + Into<Slot>>(
    left: &mut Vec<Candidate<T>>,
    arguments: &[Option<Type>],
) {
    let mut kept = left.clone();
    for position in (0..arguments.len()).filter(|&position| arguments[position].is_none()) {
        let offered = || left.iter().map(|(_, parameters)| standing(parameters[position]));
        let (first, _) = standing(left[0].1[position]);
        let wanted = if offered().any(|(category, _)| category == Category::String) {
            Category::String
        } else if offered().all(|(category, _)| category == first) {
            first
        } else {
            return;
        };
        let has_preferred = offered().any(|standing| standing == (wanted, true));
        kept.retain(|(_, parameters)| standing(parameters[position]) == (wanted, has_preferred));
    }
    if !kept.is_empty() {
        *left = kept;
    }
}

fn keep_if_untyped_are_like_the_rest<T: Copy + Into<Slot>>(
    left: &mut Vec<Candidate<T>>,
    arguments: &[Option<Type>],
) {
    let mut typed = arguments.iter().flatten();
    if let Some(&ty) = typed.next()
        && typed.all(|&other| other == ty)
    {
        let assumed = vec![Some(ty); arguments.len()];
        left.retain(|(_, parameters)| Instance::new(parameters, &assumed).is_some());
    }
}
