//! Casts, written or implied, and the choice of one type for several expressions.

use crescando_storage::{CastContext, Error, Expr, Registry, Result, SqlState, Type, Value};
use sqlparser::tokenizer::Span;

use super::{Binder, Typed, at, fail};
use crate::functions::{category, is_preferred};
use crate::{Extension, Scalar};

pub fn can_cast(from: Option<Type>, to: Type, allowed: CastContext) -> bool {
    let Some(from) = from.filter(|from| from.unmodified() != to.unmodified()) else { return true };
    match from.cast_context(to) {
        None => false,
        Some(CastContext::Implicit) => true,
        Some(CastContext::Assignment) => !matches!(allowed, CastContext::Implicit),
        Some(CastContext::Explicit) => matches!(allowed, CastContext::Explicit),
    }
}

/// Whether every value of `from` is, as it stands, the value that a cast to `to` would give.
fn is_relabelling(from: Type, to: Type) -> bool {
    to == from
        || to == from.unmodified()
        || matches!((from, to), (Type::Text | Type::Varchar(_), Type::Text | Type::Varchar(None)))
}

/// The name of an expression's type in a message.
pub fn type_name(ty: Option<Type>) -> String {
    ty.map_or_else(|| "unknown".to_owned(), |ty| ty.unmodified().to_string())
}

impl Binder<'_> {
    /// Gives an untyped expression the type `to`, or casts a typed one, which must be possible.
    pub(super) fn convert(&mut self, typed: Typed, to: Type, explicit: bool) -> Result<Scalar> {
        let Typed { scalar, ty, span } = typed;
        let (scalar, from) = match ty {
            Some(ty) => (scalar, ty),
            // An interval's fields decide what a bare number counts.
            None if matches!(scalar, Expr::Literal(_))
                && (matches!(to, Type::Interval(_)) || to.is_vector()) =>
            {
                (self.settle_at(span, scalar, to)?, to)
            }
            None => (self.settle_at(span, scalar, to.unmodified())?, to.unmodified()),
        };
        *self.uses_catalog.get_mut() |=
            [from, to].iter().any(|ty| matches!(ty.element().unwrap_or(*ty), Type::Reg(_)));
        Ok(match scalar {
            Expr::Literal(Value::Null) => scalar,
            _ if from.is_vector() && to.is_string() => {
                let separator = Typed::new(Expr::Literal(Value::Text(" ".into())), Type::Text);
                let joined = self.scalar_function(
                    "array_to_string",
                    vec![Typed::new(scalar, from), separator],
                )?;
                self.convert(joined, to, explicit)?
            }
            _ if is_relabelling(from, to) => scalar,
            _ if from.cast_needs_session(to) => {
                Expr::Extension(Extension::SessionCast { to, explicit }, vec![scalar])
            }
            // A failure is left for folding to raise, since a condition may guard it.
            Expr::Literal(ref value)
                if let Ok(value) = value.clone().cast(to, explicit, self.zone) =>
            {
                Expr::Literal(value)
            }
            _ => Expr::Cast { operand: Box::new(scalar), to, explicit },
        })
    }

    /// An implicit cast that is known to exist.
    pub(super) fn implicit(&mut self, typed: Typed, to: Type) -> Result<Scalar> {
        self.convert(typed, to, false)
    }

    fn settle_at(&mut self, span: Span, untyped: Scalar, ty: Type) -> Result<Scalar> {
        let settled = self.settle(untyped, ty).map_err(|error| at(error, span))?;
        self.mark_literal(span, &settled);
        Ok(settled)
    }

    fn settle(&mut self, untyped: Scalar, ty: Type) -> Result<Scalar> {
        match untyped {
            // Stored SQL keeps the relation that the name meant.
            Expr::Literal(Value::Text(name))
                if ty == Type::Reg(Registry::Class)
                    && name.contains(|c: char| !c.is_ascii_digit() && c != '-') =>
            {
                Ok(Expr::Literal(Value::Reg(Registry::Class, self.relation_named(&name)?.0)))
            }
            Expr::Literal(Value::Text(text)) if !is_relabelling(Type::Text, ty) => {
                Value::parse(&text, ty, self.zone).map(Expr::Literal)
            }
            Expr::Extension(Extension::Parameter { index, .. }, arguments) => {
                let inferred = *self.parameters.get_or_insert_default()[index].get_or_insert(ty);
                if inferred != ty {
                    let message =
                        format!("inconsistent types deduced for parameter ${}", index + 1);
                    return Err(Error::new(SqlState::AMBIGUOUS_PARAMETER, message)
                        .with_detail(format!("{inferred} versus {ty}")));
                }
                Ok(Expr::Extension(Extension::Parameter { index, ty }, arguments))
            }
            _ => Ok(untyped),
        }
    }

    /// An expression that nothing has given a type is text.
    pub(super) fn typed_or_text(&mut self, typed: Typed) -> Result<(Scalar, Type)> {
        let ty = typed.ty.unwrap_or(Type::Text);
        Ok((self.implicit(typed, ty)?, ty))
    }

    pub(super) fn explicit(&mut self, typed: Typed, to: Type) -> Result<Typed> {
        if !can_cast(typed.ty, to, CastContext::Explicit) {
            return fail(
                SqlState::CANNOT_COERCE,
                format!("cannot cast type {} to {}", type_name(typed.ty), to.unmodified()),
            );
        }
        Ok(Typed { span: typed.span, ..Typed::new(self.convert(typed, to, true)?, to) })
    }

    /// The argument of a `construct`, such as `WHERE` or `LIMIT`, that takes one type.
    pub(super) fn argument(&mut self, typed: Typed, to: Type, construct: &str) -> Result<Scalar> {
        if !can_cast(typed.ty, to, CastContext::Assignment) {
            let message = format!(
                "argument of {construct} must be type {to}, not type {}",
                type_name(typed.ty)
            );
            return Err(at(Error::new(SqlState::DATATYPE_MISMATCH, message), typed.span));
        }
        self.convert(typed, to, false)
    }

    /// Brings the alternatives of a `construct`, such as `CASE`, to their common type.
    pub(super) fn unify(
        &mut self,
        alternatives: Vec<Typed>,
        construct: &str,
    ) -> Result<(Vec<Scalar>, Type)> {
        let ty = common_type(alternatives.iter().map(|typed| typed.ty), construct)?;
        Ok((
            alternatives
                .into_iter()
                .map(|typed| self.implicit(typed, ty))
                .collect::<Result<_>>()?,
            ty,
        ))
    }
}

/// The type to which all of these are cast implicitly. It has a modifier only if all have that one.
pub fn common_type(
    types: impl Iterator<Item = Option<Type>> + Clone,
    construct: &str,
) -> Result<Type> {
    let Some(first) = types.clone().flatten().next() else { return Ok(Type::Text) };
    if types.clone().all(|ty| ty == Some(first)) {
        return Ok(first);
    }
    let widens = |from, to| can_cast(Some(from), to, CastContext::Implicit);
    let mut common = first.unmodified();
    for ty in types.clone().flatten().map(Type::unmodified) {
        if category(ty) != category(common) {
            return fail(
                SqlState::DATATYPE_MISMATCH,
                format!("{construct} types {common} and {ty} cannot be matched"),
            );
        }
        if !is_preferred(common) && widens(common, ty) && !widens(ty, common) {
            common = ty;
        }
    }
    match types.flatten().find(|&ty| !widens(ty, common)) {
        None => Ok(common),
        Some(ty) => fail(
            SqlState::CANNOT_COERCE,
            format!("{construct} could not convert type {} to {common}", ty.unmodified()),
        ),
    }
}
