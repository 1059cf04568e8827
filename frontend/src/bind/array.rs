//! `ARRAY[...]`, `ANY` and `ALL` of an array, and the subscripts of arrays and of `jsonb`.

use std::sync::Arc;

use crescando_storage::{CastContext, Error, Expr, Result, SqlState, Type, Value};
use sqlparser::ast::{self, AccessExpr, BinaryOperator, Subscript};

use super::coerce::{can_cast, type_name};
use super::comparison::{compare_op, operand_types};
use super::expression::negate_if;
use super::operator::{Operator, symbol};
use super::{Binder, Typed, at, fail, foreign_syntax, record};
use crate::functions::Function;
use crate::{Extension, Scalar};

const SEVERAL_DIMENSIONS: &str = "an array of more than one dimension";

pub fn no_subscripts(ty: Option<Type>) -> Error {
    let ty = type_name(ty);
    let message = format!("cannot subscript type {ty} because it does not support subscripting");
    Error::new(SqlState::DATATYPE_MISMATCH, message)
}

impl<'a> Binder<'a> {
    /// Under a cast to an array, each item is cast to `element` by itself.
    pub(super) fn array(&mut self, items: &'a [ast::Expr], element: Option<Type>) -> Result<Typed> {
        let items = self.expressions(items)?;
        if items.iter().any(|item| item.ty.and_then(Type::element).is_some()) {
            super::coerce::common_type(items.iter().map(|item| item.ty), "ARRAY")?;
            return Err(Error::unsupported(SEVERAL_DIMENSIONS));
        }
        let (items, element) = match element {
            Some(ty) => {
                let items = items.into_iter().map(|item| Ok(self.explicit(item, ty)?.scalar));
                (items.collect::<Result<_>>()?, ty)
            }
            None if items.is_empty() => {
                let message = "cannot determine type of empty array";
                return Err(Error::new(SqlState::INDETERMINATE_DATATYPE, message).with_hint(
                    "Explicitly cast to the desired type, for example ARRAY[]::integer[].",
                ));
            }
            None => self.unify(items, "ARRAY")?,
        };
        Ok(Typed::call(Function::ARRAY, items, element.array()))
    }

    /// `ALL` is the negation of `ANY` with the opposite test.
    pub(super) fn quantified_array(
        &mut self,
        left: &'a ast::Expr,
        op: &BinaryOperator,
        array: &'a ast::Expr,
        all: bool,
    ) -> Result<Typed> {
        let (left, array) = (self.expression(left)?, self.expression(array)?);
        let misfit = |what| {
            let message = format!("op ANY/ALL (array) requires {what}");
            Error::new(SqlState::WRONG_OBJECT_TYPE, message)
        };
        let element = array.ty.map(|ty| ty.element().ok_or_else(|| misfit("array on right side")));
        let element = element.transpose()?;
        let (first, second) = (Expr::Column(0), Expr::Column(1));
        let (test, [left_type, right_type]) = match compare_op(op) {
            Some(op) => {
                let types = operand_types(op, left.ty, element)?;
                let op = if all { op.negated() } else { op };
                (Expr::Compare(op, Box::new(first), Box::new(second)), types.into())
            }
            None => {
                self.check_collation(symbol(op), [&left, &array].into_iter())?;
                let operator = Operator::choose(symbol(op), [left.ty, element])?;
                let test = operator.apply(first, second);
                if test.ty != Some(Type::Bool) {
                    return Err(misfit("operator to yield boolean"));
                }
                (negate_if(all, test.scalar).scalar, operator.operands)
            }
        };
        if right_type.element().is_some() {
            let message = format!("could not find array type for data type {right_type}");
            return fail(SqlState::UNDEFINED_OBJECT, message);
        }
        let arguments =
            vec![self.implicit(left, left_type)?, self.implicit(array, right_type.array())?];
        Ok(negate_if(all, Expr::Extension(Extension::Any(Arc::new(test)), arguments)))
    }

    /// An expression with the subscripts and the names of fields that follow it.
    pub(super) fn accessed(
        &mut self,
        root: &'a ast::Expr,
        accesses: &'a [AccessExpr],
    ) -> Result<Typed> {
        let is_subscript = |access: &AccessExpr| matches!(access, AccessExpr::Subscript(_));
        let mut value = self.expression(root)?;
        for run in accesses.chunk_by(|a, b| is_subscript(a) && is_subscript(b)) {
            value = match run {
                [AccessExpr::Dot(ast::Expr::Identifier(name))] => {
                    record::field(self.spelled_out(value)?, name)?
                }
                [AccessExpr::Dot(_)] => return Err(Error::unsupported("\"*\" in this place")),
                subscripts => self.subscripted(value, subscripts)?,
            };
        }
        Ok(value)
    }

    fn subscripted(&mut self, container: Typed, subscripts: &'a [AccessExpr]) -> Result<Typed> {
        let mut arguments = vec![container.scalar];
        if container.ty == Some(Type::Jsonb) {
            for subscript in subscripts {
                arguments.push(self.jsonb_step(subscript)?);
            }
            return Ok(Typed::call(Function::JSONB_SUBSCRIPT, arguments, Type::Jsonb));
        }
        if let (Some(Type::Name), [AccessExpr::Subscript(Subscript::Index { index })]) =
            (container.ty, subscripts)
        {
            arguments.push(self.array_bound(index)?);
            return Ok(Typed::call(Function::BYTE_OF_NAME, arguments, Type::Letter));
        }
        let Some(element) = container.ty.and_then(Type::element) else {
            return Err(at(no_subscripts(container.ty), container.span));
        };
        let is_slice =
            |access: &_| matches!(access, AccessExpr::Subscript(Subscript::Slice { .. }));
        // Beside a slice, a lone subscript is the slice that ends there.
        let has_slice = subscripts.iter().any(is_slice);
        let constant = |bound| Expr::Literal(Value::Int4(bound));
        for subscript in subscripts {
            match subscript {
                AccessExpr::Subscript(Subscript::Index { index }) => {
                    arguments.extend(has_slice.then(|| constant(1)));
                    arguments.push(self.array_bound(index)?);
                }
                AccessExpr::Subscript(Subscript::Slice {
                    lower_bound,
                    upper_bound,
                    stride: None,
                }) => {
                    for (bound, utmost) in [(lower_bound, i32::MIN), (upper_bound, i32::MAX)] {
                        let bound = bound.as_ref().map(|bound| self.array_bound(bound));
                        arguments.push(bound.transpose()?.unwrap_or(constant(utmost)));
                    }
                }
                _ => return Err(foreign_syntax("a subscript")),
            }
        }
        Ok(match has_slice {
            true => Typed::call(Function::SLICE, arguments, element.array()),
            false => Typed::call(Function::SUBSCRIPT, arguments, element),
        })
    }

    pub(super) fn array_bound(&mut self, bound: &'a ast::Expr) -> Result<Scalar> {
        let bound = self.expression(bound)?;
        if !can_cast(bound.ty, Type::Int4, CastContext::Assignment) {
            let message = "array subscript must have type integer";
            return Err(at(Error::new(SqlState::DATATYPE_MISMATCH, message), bound.span));
        }
        self.convert(bound, Type::Int4, false)
    }

    pub(super) fn jsonb_step(&mut self, access: &'a AccessExpr) -> Result<Scalar> {
        let AccessExpr::Subscript(Subscript::Index { index }) = access else {
            return fail(SqlState::DATATYPE_MISMATCH, "jsonb subscript does not support slices");
        };
        let step = self.expression(index)?;
        let fits = |to: &Type| can_cast(step.ty, *to, CastContext::Implicit);
        let Some(ty) = [Type::Text, Type::Int4].into_iter().find(fits) else {
            let message = format!("subscript type {} is not supported", type_name(step.ty));
            return Err(at(Error::new(SqlState::DATATYPE_MISMATCH, message), step.span)
                .with_hint("jsonb subscript must be coercible to either integer or text."));
        };
        self.implicit(step, ty)
    }
}
