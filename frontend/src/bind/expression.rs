//! Expressions: the dispatch on their kind, and constants, parameters and boolean logic.

use crescando_storage::{CompareOp, Error, Expr, Result, SqlState, Type, UnaryOp, Value};
use sqlparser::ast::{self, BinaryOperator, CastKind, Ident, UnaryOperator};
use sqlparser::tokenizer::Span;

use super::names::parts;
use super::{Binder, Typed, at, fail, foreign_syntax, types};
use crate::limits::{MAX_IMPLIED_TERMS, MAX_PARAMETERS};
use crate::{Extension, Scalar};

/// The bytes of a repeated literal that count as one more node.
const LITERAL_BYTES_PER_NODE: usize = 32;

pub fn negate_if(negated: bool, condition: Scalar) -> Typed {
    Typed::boolean(if negated { Expr::Unary(UnaryOp::Not, Box::new(condition)) } else { condition })
}

pub fn unparenthesized(mut expr: &ast::Expr) -> &ast::Expr {
    while let ast::Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

/// Whether this is the keyword `DEFAULT`. Being reserved, it cannot be a name without quotes.
pub fn is_default(expr: &ast::Expr) -> bool {
    matches!(unparenthesized(expr), ast::Expr::Identifier(Ident { value, quote_style: None, .. }) if value == "default")
}

/// A number with its sign, and its position. The sign is part of it, so -2147483648 is an integer.
pub fn signed_number(expr: &ast::Expr) -> Option<(bool, &str, Span)> {
    match unparenthesized(expr) {
        ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), span }) => {
            Some((false, digits, *span))
        }
        ast::Expr::UnaryOp { op: UnaryOperator::Minus, expr } => {
            signed_number(expr).map(|(negative, digits, span)| (!negative, digits, span))
        }
        _ => None,
    }
}

fn misplaced(what: &str, word: &Ident) -> Error {
    at(Error::new(SqlState::SYNTAX_ERROR, format!("{what} is not allowed here")), word.span)
}

impl<'a> Binder<'a> {
    pub(super) fn expression(&mut self, expr: &'a ast::Expr) -> Result<Typed> {
        use ast::Expr as E;
        self.count_repeated(1)?;
        if let Some((negative, digits, span)) = signed_number(expr) {
            return self.number(negative, digits, span);
        }
        match expr {
            E::Identifier(name) if is_default(expr) => Err(at(
                Error::new(SqlState::SYNTAX_ERROR, "DEFAULT is not allowed in this context"),
                name.span,
            )),
            E::Identifier(name) => self.column(std::slice::from_ref(name)),
            E::CompoundIdentifier(parts)
                if parts.iter().all(|part| part.quote_style != Some('\'')) =>
            {
                self.column(parts)
            }
            E::Value(value) => self.constant(value),
            E::Nested(inner) => self.expression(inner),
            E::TypedString(ast::TypedString { data_type, value, uses_odbc_syntax: false }) => {
                let literal = self.constant(value)?;
                self.explicit(literal, types::resolve(data_type)?)
            }
            E::Cast {
                kind: CastKind::Cast | CastKind::DoubleColon,
                expr,
                data_type,
                format: None,
            } => {
                let to = types::resolve(data_type)?;
                match (unparenthesized(expr), to.element()) {
                    (E::Array(array), Some(element)) => self.array(&array.elem, Some(element)),
                    _ => self.expression(expr).and_then(|operand| self.explicit(operand, to)),
                }
            }
            E::BinaryOp { op: op @ (BinaryOperator::And | BinaryOperator::Or), .. } => {
                self.connective(expr, op)
            }
            E::BinaryOp { left, op, right } => self.infix(left, op, right),
            E::UnaryOp { op: UnaryOperator::Not, expr } => {
                Ok(negate_if(true, self.condition(expr, "NOT")?))
            }
            E::UnaryOp { op: UnaryOperator::Minus, expr } => self.prefix("-", expr),
            E::UnaryOp { op: UnaryOperator::Plus, expr } => self.prefix("+", expr),
            E::Named { name: word, .. } => Err(misplaced("a named argument", word)),
            E::Prefixed { prefix, .. } if prefix.value == "variadic" => {
                Err(misplaced("VARIADIC", prefix))
            }
            E::Prefixed { prefix, value } => {
                self.prefix(&prefix.value, value).map_err(|error| at(error, prefix.span))
            }
            E::IsNull(operand) => self.null_test(operand, UnaryOp::IsNull),
            E::IsNotNull(operand) => self.null_test(operand, UnaryOp::IsNotNull),
            E::IsTrue(operand) => self.truth_test(operand, Some(true), false, "IS TRUE"),
            E::IsNotTrue(operand) => self.truth_test(operand, Some(true), true, "IS NOT TRUE"),
            E::IsFalse(operand) => self.truth_test(operand, Some(false), false, "IS FALSE"),
            E::IsNotFalse(operand) => self.truth_test(operand, Some(false), true, "IS NOT FALSE"),
            E::IsUnknown(operand) => self.truth_test(operand, None, false, "IS UNKNOWN"),
            E::IsNotUnknown(operand) => self.truth_test(operand, None, true, "IS NOT UNKNOWN"),
            E::IsDistinctFrom(left, right) => {
                self.comparison(CompareOp::Distinct, left, right).map(Typed::boolean)
            }
            E::IsNotDistinctFrom(left, right) => {
                self.comparison(CompareOp::NotDistinct, left, right).map(Typed::boolean)
            }
            E::Between { expr, negated, low, high } => self.between(expr, low, high, *negated),
            E::InList { expr, list, negated } => Ok(negate_if(*negated, self.in_list(expr, list)?)),
            E::Like { negated, any: false, expr, pattern, escape_char } => self.like(
                if *negated { "!~~" } else { "~~" },
                expr,
                pattern,
                escape_char.as_deref(),
            ),
            E::ILike { negated, any: false, expr, pattern, escape_char } => self.like(
                if *negated { "!~~*" } else { "~~*" },
                expr,
                pattern,
                escape_char.as_deref(),
            ),
            E::SimilarTo { negated, expr, pattern, escape_char } => {
                self.similar(expr, pattern, escape_char.as_deref(), *negated)
            }
            E::AtTimeZone { timestamp, time_zone } => {
                let arguments = self.expressions([&**time_zone, timestamp])?;
                self.scalar_function("timezone", arguments)
            }
            E::Case { case_token: _, end_token: _, operand, conditions, else_result } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref())
            }
            E::Function(function) => self.collated_call(function),
            E::Subquery(query) => self.scalar_subquery(query),
            E::Exists { subquery, negated } => Ok(negate_if(*negated, self.exists(subquery)?)),
            E::InSubquery { expr, subquery, negated } => {
                Ok(negate_if(*negated, self.any(expr, CompareOp::Eq, subquery, false)?))
            }
            E::AnyOp { left, compare_op, right, is_some: _ } => {
                self.quantified(left, compare_op, right, false)
            }
            E::AllOp { left, compare_op, right } => self.quantified(left, compare_op, right, true),
            // The one place where sqlparser makes this itself is a string as a frame's offset.
            E::Interval(ast::Interval { value, leading_field: None, last_field: None, .. }) => {
                self.expression(value)
            }
            E::Tuple(fields) => self.row_constructor(fields),
            E::QualifiedWildcard(name, _) => {
                self.whole_row(&parts(name)?.into_iter().cloned().collect::<Vec<_>>())
            }
            E::Array(array) => self.array(&array.elem, None),
            E::Collate { expr, collation } => self.collated(expr, collation),
            E::CompoundFieldAccess { root, access_chain } => self.accessed(root, access_chain),
            _ => Err(foreign_syntax("an expression")),
        }
    }

    pub(super) fn expressions(
        &mut self,
        exprs: impl IntoIterator<Item = &'a ast::Expr>,
    ) -> Result<Vec<Typed>> {
        exprs.into_iter().map(|expr| self.expression(expr)).collect()
    }

    /// A boolean argument of `construct`.
    pub(super) fn condition(&mut self, expr: &'a ast::Expr, construct: &str) -> Result<Scalar> {
        let typed = self.expression(expr)?;
        self.argument(typed, Type::Bool, construct)
    }

    fn count_repeated(&mut self, terms: usize) -> Result<()> {
        if self.repeating { self.count_implied(terms) } else { Ok(()) }
    }

    pub(super) fn count_implied(&mut self, terms: usize) -> Result<()> {
        self.implied_terms_left = self.implied_terms_left.checked_sub(terms).ok_or_else(|| {
            Error::new(SqlState::STATEMENT_TOO_COMPLEX, "statement is too complex").with_detail(format!(
                "The columns of its tables, and the operands that BETWEEN, IN and CASE repeat, can total {MAX_IMPLIED_TERMS} terms."
            ))
        })?;
        Ok(())
    }

    fn number(&mut self, negative: bool, digits: &str, span: Span) -> Result<Typed> {
        self.count_repeated(digits.len() / LITERAL_BYTES_PER_NODE)?;
        let integer = digits
            .parse::<u64>()
            .ok()
            .map(i128::from)
            .map(|size| if negative { -size } else { size });
        let (value, ty) = if let Some(Ok(integer)) = integer.map(i32::try_from) {
            (Value::Int4(integer), Type::Int4)
        } else if let Some(Ok(integer)) = integer.map(i64::try_from) {
            (Value::Int8(integer), Type::Int8)
        } else {
            let text = if negative { &format!("-{digits}") } else { digits };
            (
                Value::parse(text, Type::Numeric(None), self.zone)
                    .map_err(|error| at(error, span))?,
                Type::Numeric(None),
            )
        };
        Ok(Typed { scalar: Expr::Literal(value), ty: Some(ty), span })
    }

    fn constant(
        &mut self,
        ast::ValueWithSpan { value, span }: &ast::ValueWithSpan,
    ) -> Result<Typed> {
        let (scalar, ty) = match value {
            ast::Value::SingleQuotedString(text) => {
                self.count_repeated(text.len() / LITERAL_BYTES_PER_NODE)?;
                (Expr::Literal(Value::Text(text.into())), None)
            }
            ast::Value::Null => (Expr::Literal(Value::Null), None),
            ast::Value::Boolean(value) => (Expr::Literal(Value::Bool(*value)), Some(Type::Bool)),
            ast::Value::Placeholder(name) => {
                self.parameter(name).map_err(|error| at(error, *span))?
            }
            _ => return Err(foreign_syntax("a constant")),
        };
        Ok(Typed { scalar, ty, span: *span })
    }

    fn parameter(&mut self, name: &str) -> Result<(Scalar, Option<Type>)> {
        let number = name[1..].parse().ok().filter(|number| (1..=MAX_PARAMETERS).contains(number));
        let (Some(number), Some(parameters)) = (number, &mut self.parameters) else {
            return fail(SqlState::UNDEFINED_PARAMETER, format!("there is no parameter {name}"));
        };
        if parameters.len() < number {
            parameters.resize(number, None);
        }
        let (index, ty) = (number - 1, parameters[number - 1]);
        Ok((
            Expr::Extension(
                Extension::Parameter { index, ty: ty.unwrap_or(Type::Text) },
                Vec::new(),
            ),
            ty,
        ))
    }

    /// A chain of `AND` or of `OR`, as one flat list.
    fn connective(&mut self, chain: &'a ast::Expr, op: &BinaryOperator) -> Result<Typed> {
        let is_and = *op == BinaryOperator::And;
        let mut operands = Vec::new();
        let mut pending = vec![chain];
        while let Some(expr) = pending.pop() {
            match unparenthesized(expr) {
                ast::Expr::BinaryOp { left, op: link, right } if link == op => {
                    pending.extend([&**right, left])
                }
                operand => match self.condition(operand, if is_and { "AND" } else { "OR" })? {
                    Expr::And(inner) if is_and => operands.extend(inner),
                    Expr::Or(inner) if !is_and => operands.extend(inner),
                    operand => operands.push(operand),
                },
            }
        }
        Ok(Typed::boolean(if is_and { Expr::And(operands) } else { Expr::Or(operands) }))
    }

    fn truth_test(
        &mut self,
        operand: &'a ast::Expr,
        truth: Option<bool>,
        negated: bool,
        construct: &str,
    ) -> Result<Typed> {
        let operand = Box::new(self.condition(operand, construct)?);
        Ok(Typed::boolean(match truth {
            None => {
                Expr::Unary(if negated { UnaryOp::IsNotNull } else { UnaryOp::IsNull }, operand)
            }
            Some(truth) => {
                let op = if negated { CompareOp::Distinct } else { CompareOp::NotDistinct };
                Expr::Compare(op, operand, Box::new(Expr::Literal(Value::Bool(truth))))
            }
        }))
    }
}
