//! `CASE`, `COALESCE`, `NULLIF`, `GREATEST` and `LEAST`.

use crescando_storage::{CompareOp, Expr, Result, SqlState, Type, Value};
use sqlparser::ast::{self, CaseWhen};

use super::coerce::common_type;
use super::comparison::operand_types;
use super::target::must_run_once;
use super::{Binder, Typed, fail};
use crate::functions::Function;
use crate::{Extension, Scalar};

impl<'a> Binder<'a> {
    pub(super) fn case(
        &mut self,
        operand: Option<&'a ast::Expr>,
        whens: &'a [CaseWhen],
        otherwise: Option<&'a ast::Expr>,
    ) -> Result<Typed> {
        let subject = operand
            .map(|operand| self.expression(operand).and_then(|typed| self.typed_or_text(typed)))
            .transpose()?;
        let mut tests = Vec::with_capacity(whens.len());
        // The `ELSE` has the most say in the type of the result, so it goes first.
        let mut results = vec![Typed::null()];
        for CaseWhen { condition, result } in whens {
            tests.push(match subject {
                Some(_) => self.expression(condition)?,
                None => Typed::boolean(self.condition(condition, "CASE/WHEN")?),
            });
            results.push(self.expression(result)?);
        }
        if let Some(otherwise) = otherwise {
            results[0] = self.expression(otherwise)?;
        }
        let (mut results, ty) = self.unify(results, "CASE")?;
        let otherwise = results.remove(0);
        let conditions = match (operand, subject) {
            (_, Some((subject, subject_type))) if must_run_once(&subject) => {
                let arguments =
                    self.switch(Typed::new(subject, subject_type), tests, results, otherwise)?;
                return Ok(Typed::new(Expr::Extension(Extension::Switch, arguments), ty));
            }
            (Some(operand), Some((_, subject_type))) => {
                let conditions = tests.into_iter().map(|test| {
                    let subject = self.again(operand)?;
                    let subject = Typed::new(self.implicit(subject, subject_type)?, subject_type);
                    self.compare(CompareOp::Eq, subject, test)
                });
                conditions.collect::<Result<_>>()?
            }
            _ => tests.into_iter().map(|test| test.scalar).collect::<Vec<_>>(),
        };
        Ok(Typed::new(
            Expr::Case {
                branches: conditions.into_iter().zip(results).collect(),
                otherwise: Box::new(otherwise),
            },
            ty,
        ))
    }

    /// The arguments of [`Extension::Switch`].
    fn switch(
        &mut self,
        subject: Typed,
        tests: Vec<Typed>,
        results: Vec<Scalar>,
        otherwise: Scalar,
    ) -> Result<Vec<Scalar>> {
        let types = tests
            .iter()
            .map(|test| operand_types(CompareOp::Eq, subject.ty, test.ty))
            .collect::<Result<Vec<_>>>()?;
        let ty =
            common_type(types.iter().flat_map(|&(left, right)| [Some(left), Some(right)]), "CASE")?;
        let mut arguments = vec![self.implicit(subject, ty)?];
        for (test, result) in tests.into_iter().zip(results) {
            arguments.extend([self.implicit(test, ty)?, result]);
        }
        arguments.push(otherwise);
        Ok(arguments)
    }

    pub(super) fn coalesce(&mut self, arguments: Vec<Typed>) -> Result<Typed> {
        let (arguments, ty) = self.unify(arguments, "COALESCE")?;
        Ok(Typed::new(Expr::Coalesce(arguments), ty))
    }

    pub(super) fn extreme(&mut self, function: Function, arguments: Vec<Typed>) -> Result<Typed> {
        let (arguments, result) = self.unify(arguments, &function.name().to_uppercase())?;
        if !result.is_comparable() {
            let message = format!("could not identify a comparison function for type {result}");
            return fail(SqlState::UNDEFINED_FUNCTION, message);
        }
        Ok(Typed::call(function, arguments, result))
    }

    pub(super) fn null_if(&mut self, value: Typed, other: Typed) -> Result<Typed> {
        let (value_type, other_type) = operand_types(CompareOp::Eq, value.ty, other.ty)?;
        let result = match (value.ty, value_type) {
            (Some(result), Type::COMPARED_TIMESTAMP | Type::COMPARED_TIMESTAMPTZ) => {
                let arguments = vec![value.scalar, self.implicit(other, other_type)?];
                return Ok(Typed::call(Function::NULLIF_MOMENT, arguments, result));
            }
            (Some(ty), _) if ty.unmodified() == value_type || ty == Type::Name => ty,
            _ => value_type,
        };
        let (value, other) = (self.implicit(value, value_type)?, self.implicit(other, other_type)?);
        let scalar = match value {
            // Storage can evaluate this form.
            Expr::Column(_) => {
                let is_equal =
                    Expr::Compare(CompareOp::Eq, Box::new(value.clone()), Box::new(other));
                Expr::Case {
                    branches: vec![(is_equal, Expr::Literal(Value::Null))],
                    otherwise: Box::new(value),
                }
            }
            _ => Expr::Extension(
                Extension::Call { function: Function::NULLIF, result: value_type },
                vec![value, other],
            ),
        };
        Ok(Typed::new(scalar, result))
    }
}
