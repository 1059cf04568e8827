//! Operators other than comparisons and boolean logic.

use crescando_storage::{BinaryOp, Expr, Result, Type, UnaryOp, Value};
use sqlparser::ast::{self, BinaryOperator};

use super::comparison::compare_op;
use super::expression::negate_if;
use super::{Binder, Typed};
use crate::functions::{self, Function, Mismatch, Resolved, best_operator_match};
use crate::{Extension, Scalar};

const NUMBERS: [[Type; 1]; 6] = [
    [Type::Int2],
    [Type::Int4],
    [Type::Int8],
    [Type::Float4],
    [Type::Float8],
    [Type::Numeric(None)],
];

pub fn symbol(op: &BinaryOperator) -> &str {
    match op {
        BinaryOperator::Plus => "+",
        BinaryOperator::Minus => "-",
        BinaryOperator::Multiply => "*",
        BinaryOperator::Divide => "/",
        BinaryOperator::Modulo => "%",
        BinaryOperator::PGExp => "^",
        BinaryOperator::Custom(symbol) => symbol,
        // The parser makes no others but comparisons and boolean logic.
        _ => "",
    }
}

/// The infix operator that a symbol means between two types.
pub struct Operator {
    form: Form,
    /// The types to which the operands are cast.
    pub operands: [Type; 2],
    result: Type,
}

enum Form {
    Binary(BinaryOp),
    /// `||` of a string and any value, as its text.
    Join,
    Like {
        negated: bool,
        ignore_case: bool,
        escape: Option<char>,
    },
    Function(Function),
}

impl Operator {
    pub fn choose(symbol: &str, operands: [Option<Type>; 2]) -> Result<Self> {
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
            "~~" | "!~~" | "~~*" | "!~~*" => return Self::like(symbol, operands),
            _ => return Self::function(symbol, operands),
        };
        if op == BinaryOp::Concat && joins_text(operands) {
            return Ok(Self { form: Form::Join, operands: [Type::Text; 2], result: Type::Text });
        }
        let signatures = op.signatures();
        let exact = signatures.iter().position(|&(a, b, _)| [Some(a), Some(b)] == operands);
        let chosen = exact.map_or_else(
            || {
                let candidates: Vec<_> = signatures.iter().map(|&(a, b, _)| [a, b]).collect();
                best_operator_match(&candidates, &operands)
            },
            Ok,
        );
        match chosen.map(|index| signatures[index]) {
            Ok((a, b, result)) => Ok(Self { form: Form::Binary(op), operands: [a, b], result }),
            Err(Mismatch::NoCandidate) => Self::function(symbol, operands),
            Err(mismatch) => Err(mismatch.error(symbol, &operands)),
        }
    }

    fn function(symbol: &str, operands: [Option<Type>; 2]) -> Result<Self> {
        let Resolved { function, arguments, result } = functions::resolve(symbol, &operands)?;
        Ok(Self { form: Form::Function(function), operands: [arguments[0], arguments[1]], result })
    }

    fn like(symbol: &str, given: [Option<Type>; 2]) -> Result<Self> {
        let (negated, ignore_case) = (symbol.starts_with('!'), symbol.ends_with('*'));
        let are_strings = given.iter().flatten().all(|ty| ty.is_string());
        let operands = match given[0] {
            // The padding of a `char` is part of what the pattern must match.
            Some(Type::Char(_)) if are_strings => [Type::Char(None), Type::Text],
            _ if are_strings => [Type::Text; 2],
            _ if !ignore_case && given.iter().flatten().all(|&ty| ty == Type::Bytea) => {
                [Type::Bytea; 2]
            }
            _ => return Err(Mismatch::NoCandidate.error(symbol, &given)),
        };
        let form = Form::Like { negated, ignore_case, escape: Some('\\') };
        Ok(Self { form, operands, result: Type::Bool })
    }

    /// The operands have the types that it asks for.
    pub fn apply(&self, left: Scalar, right: Scalar) -> Typed {
        let (result, [left_type, right_type]) = (self.result, self.operands);
        let scalar = match self.form {
            Form::Binary(op) if op.needs_session(left_type, right_type) => {
                Expr::Extension(Extension::SessionBinary { op, result }, vec![left, right])
            }
            Form::Binary(op) => Expr::Binary(op, Box::new(left), Box::new(right)),
            Form::Join => Expr::Binary(BinaryOp::Concat, Box::new(left), Box::new(right)),
            Form::Like { negated, ignore_case, escape } => {
                let (text, pattern) = (Box::new(left), Box::new(right));
                return negate_if(negated, Expr::Like { text, pattern, escape, ignore_case });
            }
            Form::Function(function) => return Typed::call(function, vec![left, right], result),
        };
        Typed::new(scalar, result)
    }
}

/// Anything but an array can be joined to a string. An untyped operand is one, unless the other
/// operand has a `||` of its own.
fn joins_text(operands: [Option<Type>; 2]) -> bool {
    match operands {
        _ if operands.iter().flatten().any(|ty| ty.element().is_some()) => false,
        [Some(a), Some(b)] => a.is_string() || b.is_string(),
        _ => !operands.iter().flatten().any(|ty| matches!(ty, Type::Bytea | Type::Jsonb)),
    }
}

impl<'a> Binder<'a> {
    pub(super) fn infix(
        &mut self,
        left: &'a ast::Expr,
        op: &BinaryOperator,
        right: &'a ast::Expr,
    ) -> Result<Typed> {
        if let Some(comparison) = compare_op(op) {
            return self.comparison(comparison, left, right).map(Typed::boolean);
        }
        let (left, right) = (self.expression(left)?, self.expression(right)?);
        self.operate(symbol(op), left, right)
    }

    pub(super) fn operate(&mut self, symbol: &str, left: Typed, right: Typed) -> Result<Typed> {
        self.check_collation(symbol, [&left, &right].into_iter())?;
        self.applied(&Operator::choose(symbol, [left.ty, right.ty])?, left, right)
    }

    fn applied(&mut self, operator: &Operator, left: Typed, right: Typed) -> Result<Typed> {
        let explicit = matches!(operator.form, Form::Join);
        let left = self.convert(left, operator.operands[0], explicit)?;
        Ok(operator.apply(left, self.convert(right, operator.operands[1], explicit)?))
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
        let (text, mut pattern) = (self.expression(text)?, self.expression(pattern)?);
        self.check_collation(symbol, [&text, &pattern].into_iter())?;
        let mut operator = Operator::like(symbol, [text.ty, pattern.ty])?;
        let given = escape.map(|escape| self.expression(escape)).transpose()?;
        match (given, &mut operator.form) {
            // Storage can match with this form of the pattern.
            (
                Some(Typed { scalar: Expr::Literal(Value::Text(given)), .. }),
                Form::Like { escape, .. },
            ) if given.chars().count() <= 1 => *escape = given.chars().next(),
            (Some(given), _) => {
                let ty = operator.operands[1];
                let written = Typed::new(self.implicit(pattern, ty)?, ty);
                pattern = self.scalar_function("like_escape", vec![written, given])?;
            }
            (None, _) => {}
        }
        self.applied(&operator, text, pattern)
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
