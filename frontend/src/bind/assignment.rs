//! The targets of writes: a column, or a part of one that subscripts pick.
//!
//! Assigning to a part is a call that gives the whole new value from the old one. Several
//! assignments to parts of one column nest in the order in which they are written.

use crescando_storage::{CastContext, Error, Expr, Result, SqlState, Type, Value};
use crescando_table::Column;
use sqlparser::ast::{self, AccessExpr, Ident, ObjectName, Subscript};

use super::array::no_subscripts;
use super::coerce::{can_cast, type_name};
use super::names::parts;
use super::{Binder, Typed, at, fail, foreign_syntax};
use crate::functions::Function;
use crate::limits::{MAX_DEPTH, too_deep};
use crate::{Extension, Scalar, parse};

/// The column that a target names, and its subscripts.
pub fn target(name: &ObjectName) -> Result<(&Ident, &[AccessExpr])> {
    if let Some(expr) = parse::subscripted(name) {
        return match expr {
            ast::Expr::CompoundFieldAccess { root, access_chain }
                if let ast::Expr::Identifier(name) = &**root =>
            {
                Ok((name, access_chain))
            }
            _ => Err(foreign_syntax("a target column")),
        };
    }
    match parts(name)?[..] {
        [name] => Ok((name, &[])),
        [first, ..] => {
            let message =
                format!("column \"{}\" of the target relation does not exist", first.value);
            Err(at(Error::new(SqlState::UNDEFINED_COLUMN, message), first.span)
                .with_hint("A target column cannot be qualified."))
        }
        [] => Err(foreign_syntax("a name")),
    }
}

/// An element or a slice of an array, or a place in a `jsonb`.
pub struct Part {
    function: Function,
    /// The type of what is assigned to it.
    takes: Type,
    pub subscripts: Vec<Scalar>,
}

impl<'a> Binder<'a> {
    /// `None` if there are no subscripts. `earlier` is the number of the column's targets so far.
    pub(super) fn assigned_part(
        &mut self,
        column: &Column,
        accesses: &'a [AccessExpr],
        earlier: usize,
    ) -> Result<Option<Part>> {
        if accesses.is_empty() {
            return Ok(None);
        }
        if earlier >= MAX_DEPTH {
            return Err(too_deep());
        }
        let (function, takes, subscripts) = match (column.ty.element(), accesses) {
            (Some(element), [AccessExpr::Subscript(Subscript::Index { index })]) => {
                (Function::SET_ELEMENT, element, vec![self.assigned_bound(Some(index))?])
            }
            (
                Some(_),
                [
                    AccessExpr::Subscript(Subscript::Slice {
                        lower_bound,
                        upper_bound,
                        stride: None,
                    }),
                ],
            ) => {
                let lower = self.assigned_bound(lower_bound.as_ref())?;
                let upper = self.assigned_bound(upper_bound.as_ref())?;
                (Function::SET_SLICE, column.ty, vec![lower, upper])
            }
            (Some(_), [_]) => return Err(foreign_syntax("a subscript")),
            (Some(_), _) => return Err(Error::unsupported("an array of more than one dimension")),
            (None, _) if column.ty == Type::Jsonb => {
                let steps = accesses.iter().map(|access| self.jsonb_step(access));
                (Function::JSONB_ASSIGN, Type::Jsonb, steps.collect::<Result<_>>()?)
            }
            (None, _) => return Err(no_subscripts(Some(column.ty))),
        };
        Ok(Some(Part { function, takes, subscripts }))
    }

    fn assigned_bound(&mut self, bound: Option<&'a ast::Expr>) -> Result<Scalar> {
        bound.map_or(Ok(Expr::Literal(Value::Bool(false))), |bound| self.array_bound(bound))
    }

    /// `old` with its part replaced. `None` stands for `DEFAULT`.
    pub(super) fn assign_part(
        &mut self,
        old: Scalar,
        Part { function, takes, subscripts }: &Part,
        value: Option<Typed>,
        column: &Column,
    ) -> Result<Scalar> {
        let Some(value) = value else {
            return fail(SqlState::FEATURE_NOT_SUPPORTED, "cannot set an array element to DEFAULT");
        };
        if !can_cast(value.ty, *takes, CastContext::Assignment) {
            let message = format!(
                "subscripted assignment to \"{}\" requires type {} but expression is of type {}",
                column.name,
                takes.unmodified(),
                type_name(value.ty)
            );
            let error = Error::new(SqlState::DATATYPE_MISMATCH, message)
                .with_hint("You will need to rewrite or cast the expression.");
            return Err(at(error, value.span));
        }
        let mut arguments = vec![old, self.convert(value, *takes, false)?];
        arguments.extend_from_slice(subscripts);
        let call = Extension::Call { function: *function, result: column.ty.unmodified() };
        Ok(Expr::Extension(call, arguments))
    }
}
