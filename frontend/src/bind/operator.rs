//! Operators other than comparisons and boolean logic.

use crescando_storage::{BinaryOp, Error, Expr, Result, SqlState, Type, UnaryOp, Value};
use sqlparser::ast::{self, BinaryOperator};

use super::comparison::compare_op;
use super::expression::negate_if;
use super::{Binder, Typed};
use crate::Extension;
use crate::functions::{Mismatch, best_operator_match};
use crate::parse::near;

const NUMBERS: [[Type; 1]; 6] = [
    [Type::Int2],
    [Type::Int4],
    [Type::Int8],
    [Type::Float4],
    [Type::Float8],
    [Type::Numeric(None)],
];

impl<'a> Binder<'a> {
    pub(super) fn infix(
        &mut self,
        left: &'a ast::Expr,
        op: &BinaryOperator,
        right: &'a ast::Expr,
    ) -> Result<Typed> {
        if let Some(comparison) = compare_op(op) {
            if matches!(left, ast::Expr::BinaryOp { op, .. } if compare_op(op).is_some()) {
                return Err(near("syntax error", &op.to_string()));
            }
            return self.comparison(comparison, left, right).map(Typed::boolean);
        }
        let symbol = match op {
            BinaryOperator::Plus => "+",
            BinaryOperator::Minus => "-",
            BinaryOperator::Multiply => "*",
            BinaryOperator::Divide => "/",
            BinaryOperator::Modulo => "%",
            BinaryOperator::PGExp => "^",
            BinaryOperator::Custom(symbol) => symbol,
            BinaryOperator::PGCustomBinaryOperator(_) => {
                return Err(Error::unsupported("OPERATOR()"));
            }
            _ => return Err(Error::unsupported(op)),
        };
        let op = match symbol {
            "+" => BinaryOp::Add,
            "-" => BinaryOp::Subtract,
            "*" => BinaryOp::Multiply,
            "/" => BinaryOp::Divide,
            "%" => BinaryOp::Modulo,
            "||" => BinaryOp::Concat,
            "&" => BinaryOp::BitAnd,
            "|" => BinaryOp::BitOr,
            "#" => BinaryOp::BitXor,
            "<<" => BinaryOp::ShiftLeft,
            ">>" => BinaryOp::ShiftRight,
            "~~" | "!~~" | "~~*" | "!~~*" => return self.like(symbol, left, right, None),
            _ => {
                let operands = self.expressions([left, right])?;
                return self.scalar_function(symbol, operands);
            }
        };
        let (left, right) = (self.expression(left)?, self.expression(right)?);
        self.binary(op, symbol, left, right)
    }

    fn binary(&mut self, op: BinaryOp, symbol: &str, left: Typed, right: Typed) -> Result<Typed> {
        let operands = [left.ty, right.ty];
        let is_text = |ty: &Option<Type>| ty.is_none_or(Type::is_string);
        let is_bytes = operands.contains(&Some(Type::Bytea))
            && operands.iter().all(|ty| ty.is_none_or(|ty| ty == Type::Bytea));
        // Anything can be joined to a string, as its text.
        let joins_text = op == BinaryOp::Concat && !is_bytes && operands.iter().any(is_text);
        let signatures = op.signatures();
        let (left_type, right_type, result) = if joins_text {
            (Type::Text, Type::Text, Type::Text)
        } else if let Some(exact) =
            signatures.iter().find(|(left, right, _)| [Some(*left), Some(*right)] == operands)
        {
            *exact
        } else {
            let candidates: Vec<_> =
                signatures.iter().map(|&(left, right, _)| [left, right]).collect();
            signatures[best_operator_match(&candidates, &operands)
                .map_err(|mismatch| mismatch.error(symbol, &operands))?]
        };
        let (left, right) = (
            self.convert(left, left_type, joins_text)?,
            self.convert(right, right_type, joins_text)?,
        );
        let scalar = if op.needs_session(left_type, right_type) {
            Expr::Extension(Extension::SessionBinary { op, result }, vec![left, right])
        } else {
            Expr::Binary(op, Box::new(left), Box::new(right))
        };
        Ok(Typed::new(scalar, result))
    }

    pub(super) fn prefix(&mut self, symbol: &str, operand: &'a ast::Expr) -> Result<Typed> {
        let operand = self.expression(operand)?;
        let (op, candidates) = match symbol {
            "-" => (Some(UnaryOp::Negate), &[&NUMBERS[..], &[[Type::Interval(None)]]].concat()[..]),
            "+" => (None, &NUMBERS[..]),
            "~" => (Some(UnaryOp::BitNot), &NUMBERS[..3]),
            _ => return self.scalar_function(symbol, vec![operand]),
        };
        let chosen = best_operator_match(candidates, &[operand.ty])
            .map_err(|mismatch| mismatch.error(symbol, &[operand.ty]))?;
        let [ty] = candidates[chosen];
        let scalar = self.implicit(operand, ty)?;
        Ok(Typed::new(
            if let Some(op) = op { Expr::Unary(op, Box::new(scalar)) } else { scalar },
            ty,
        ))
    }

    /// `LIKE` and its kin, by the symbol of their operator.
    pub(super) fn like(
        &mut self,
        symbol: &str,
        text: &'a ast::Expr,
        pattern: &'a ast::Expr,
        escape: Option<&'a ast::Expr>,
    ) -> Result<Typed> {
        let (text, pattern) = (self.expression(text)?, self.expression(pattern)?);
        let (operands, ignore_case) = ([text.ty, pattern.ty], symbol.ends_with('*'));
        let (text_type, pattern_type) = if operands.iter().flatten().all(|ty| ty.is_string()) {
            // The padding of a `char` is part of what the pattern must match.
            (
                if matches!(text.ty, Some(Type::Char(_))) { Type::Char(None) } else { Type::Text },
                Type::Text,
            )
        } else if !ignore_case && operands.iter().flatten().all(|&ty| ty == Type::Bytea) {
            (Type::Bytea, Type::Bytea)
        } else {
            return Err(Mismatch::NoCandidate.error(symbol, &operands));
        };
        let escape = escape.map_or(Ok(Some('\\')), |escape| self.escape_character(escape))?;
        let (text, pattern) = (
            Box::new(self.implicit(text, text_type)?),
            Box::new(self.implicit(pattern, pattern_type)?),
        );
        Ok(negate_if(symbol.starts_with('!'), Expr::Like { text, pattern, escape, ignore_case }))
    }

    fn escape_character(&mut self, escape: &'a ast::Expr) -> Result<Option<char>> {
        let Expr::Literal(Value::Text(escape)) = self.expression(escape)?.scalar else {
            return Err(Error::unsupported("an ESCAPE that is not a string literal"));
        };
        if escape.chars().count() > 1 {
            return Err(Error::new(SqlState::INVALID_ESCAPE_SEQUENCE, "invalid escape string")
                .with_hint("Escape string must be empty or one character."));
        }
        Ok(escape.chars().next())
    }

    pub(super) fn similar(
        &mut self,
        text: &'a ast::Expr,
        pattern: &'a ast::Expr,
        escape: Option<&'a ast::Expr>,
        negated: bool,
    ) -> Result<Typed> {
        let text = self.expression(text)?;
        let arguments = self.expressions([pattern].into_iter().chain(escape))?;
        let regex = self.scalar_function("similar_to_escape", arguments)?;
        self.scalar_function(if negated { "!~" } else { "~" }, vec![text, regex])
    }
}

pub fn symbol(_: &BinaryOperator) -> &str {
    "?"
}
