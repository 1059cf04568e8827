//! The declared type of a parameter or a result, which may be one of PostgreSQL's pseudo-types.
//!
//! The polymorphic slots come in two families, and within a call each family stands for one element
//! type. The arguments of `anyelement` and its kin must have that very type; those of `anycompatible`
//! and its kin are cast to a common one. Left out: ranges and enums.

use std::fmt;

use crescando_storage::{CastContext, Error, Result, SqlState, Type};

use crate::bind::common_type;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slot {
    Is(Type),
    /// Any type, unrelated to the other slots. An untyped argument becomes `text`.
    Any,
    AnyElement,
    AnyNonArray,
    AnyArray,
    AnyCompatible,
    AnyCompatibleArray,
}

impl From<Type> for Slot {
    fn from(ty: Type) -> Self {
        Self::Is(ty)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Is(ty) => return ty.fmt(f),
            Self::Any => "\"any\"",
            Self::AnyElement => "anyelement",
            Self::AnyNonArray => "anynonarray",
            Self::AnyArray => "anyarray",
            Self::AnyCompatible => "anycompatible",
            Self::AnyCompatibleArray => "anycompatiblearray",
        })
    }
}

/// What the polymorphic slots of one call stand for.
#[derive(Clone, Copy, Debug)]
pub struct Instance {
    /// `None` if no typed argument says.
    element: Option<Type>,
    compatible: Type,
}

impl Instance {
    /// `None` if the arguments do not fit the slots, by implicit casts or with each other.
    pub fn new<T: Copy + Into<Slot>>(slots: &[T], arguments: &[Option<Type>]) -> Option<Self> {
        if slots.len() != arguments.len() {
            return None;
        }
        let (mut element, mut compatible) = (None, Vec::new());
        let mut agrees = |ty: Type| *element.get_or_insert(ty) == ty;
        for (&slot, argument) in slots.iter().zip(arguments) {
            let Some(ty) = argument.map(Type::unmodified) else { continue };
            let fits = match slot.into() {
                Slot::Is(to) => ty == to || ty.cast_context(to) == Some(CastContext::Implicit),
                Slot::Any => true,
                Slot::AnyElement => agrees(ty),
                Slot::AnyNonArray => ty.element().is_none() && agrees(ty),
                Slot::AnyArray => agrees(ty.element()?),
                Slot::AnyCompatible => {
                    compatible.push(ty);
                    true
                }
                Slot::AnyCompatibleArray => {
                    compatible.push(ty.element()?);
                    true
                }
            };
            if !fits {
                return None;
            }
        }
        let compatible = common_type(compatible.iter().copied().map(Some), "argument").ok()?;
        Some(Self { element, compatible })
    }

    /// The type of a result, or the one to which an `argument` is cast.
    pub fn type_of(self, slot: Slot, argument: Option<Type>) -> Result<Type> {
        let element = || {
            let message = "could not determine polymorphic type because input has type unknown";
            self.element.ok_or_else(|| Error::new(SqlState::DATATYPE_MISMATCH, message))
        };
        match slot {
            Slot::Is(ty) => Ok(ty),
            Slot::Any => Ok(argument.map_or(Type::Text, Type::unmodified)),
            Slot::AnyElement | Slot::AnyNonArray => element(),
            Slot::AnyArray => array_of(element()?),
            Slot::AnyCompatible => Ok(self.compatible),
            Slot::AnyCompatibleArray => array_of(self.compatible),
        }
    }

    /// The types to which the arguments are cast.
    pub fn parameters(self, slots: &[Slot], arguments: &[Option<Type>]) -> Result<Vec<Type>> {
        slots.iter().zip(arguments).map(|(&slot, &ty)| self.type_of(slot, ty)).collect()
    }
}

fn array_of(element: Type) -> Result<Type> {
    if element.element().is_some() {
        let message = format!("could not find array type for data type {element}");
        return Err(Error::new(SqlState::UNDEFINED_OBJECT, message));
    }
    Ok(element.array())
}
