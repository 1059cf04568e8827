//! Subqueries in expressions, and the outer columns that they take as arguments.

use std::sync::Arc;

use crescando_storage::{ColumnId, CompareOp, Error, Expr, Result, SqlState, Type, Value};
use sqlparser::ast::{self, BinaryOperator};

use super::coerce::common_type;
use super::comparison::{compare_op, operand_types};
use super::expression::{negate_if, unparenthesized};
use super::query::Block;
use super::{Binder, Typed, fail, refuse};
use crate::{Extension, Field, Query, Scalar, Subquery, SubqueryKind};

/// Columns of enclosing queries, each with the index of its level.
pub type Captures = Vec<(usize, ColumnId)>;

impl<'a> Binder<'a> {
    /// Binds what will be run apart from the query around it, and tells which columns it needs.
    pub(super) fn apart<T>(
        &mut self,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Captures)> {
        let start = self.captures.len();
        self.barriers += 1;
        let bound = bind(self)?;
        self.barriers -= 1;
        let mut captures = self.captures.split_off(start);
        captures.sort_unstable();
        captures.dedup();
        Ok((bound, captures))
    }

    fn subquery_block(&mut self, query: &'a ast::Query) -> Result<(Block, Captures)> {
        self.refuse_in_stored("subquery", true)?;
        self.apart(|binder| {
            let block = binder.query(query)?;
            binder.with_types(block)
        })
    }

    fn subquery(
        &mut self,
        kind: SubqueryKind,
        query: Query,
        captures: Captures,
        operand: Option<Scalar>,
    ) -> Scalar {
        let outer = captures.iter().map(|&(_, column)| column).collect();
        let values =
            captures.into_iter().map(|(level, column)| self.reference(level, column).scalar);
        let arguments = values.chain(operand).collect();
        Expr::Extension(Extension::Subquery(Arc::new(Subquery { kind, query, outer })), arguments)
    }

    pub(super) fn scalar_subquery(&mut self, query: &'a ast::Query) -> Result<Typed> {
        let (block, captures) = self.subquery_block(query)?;
        let (query, mut fields) = self.finish(block)?;
        let (Some(field), None) = (fields.pop(), fields.pop()) else {
            return fail(SqlState::SYNTAX_ERROR, "subquery must return only one column");
        };
        self.last_subquery_name = field.name;
        Ok(Typed::new(self.subquery(SubqueryKind::Scalar, query, captures, None), field.ty))
    }

    /// The columns of a query's only row. All come from one run of it.
    pub(super) fn row_subquery(&mut self, query: &'a ast::Query) -> Result<Vec<Typed>> {
        let (block, captures) = self.subquery_block(query)?;
        let (query, fields) = self.finish(block)?;
        self.count_implied(fields.len() * captures.len())?;
        let shared = self.subquery(SubqueryKind::Row, query, captures, None);
        let column = |(index, field): (i32, Field)| {
            let mut scalar = shared.clone();
            if let Expr::Extension(_, arguments) = &mut scalar {
                arguments.push(Expr::Literal(Value::Int4(index)));
            }
            Typed::new(scalar, field.ty)
        };
        Ok((0..).zip(fields).map(column).collect())
    }

    pub(super) fn exists(&mut self, query: &'a ast::Query) -> Result<Scalar> {
        let (block, captures) = self.subquery_block(query)?;
        let query = Query { relation: block.relation, columns: Vec::new() };
        Ok(self.subquery(SubqueryKind::Exists, query, captures, None))
    }

    pub(super) fn quantified(
        &mut self,
        left: &'a ast::Expr,
        op: &BinaryOperator,
        right: &'a ast::Expr,
        all: bool,
    ) -> Result<Typed> {
        let (Some(op), ast::Expr::Subquery(query)) = (compare_op(op), unparenthesized(right))
        else {
            return Err(Error::unsupported("ANY or ALL over an array"));
        };
        Ok(negate_if(all, self.any(left, op, query, all)?))
    }

    /// Whether `op`, or else its `opposite`, holds between the operand and any row of the query.
    pub(super) fn any(
        &mut self,
        operand: &'a ast::Expr,
        op: CompareOp,
        query: &'a ast::Query,
        opposite: bool,
    ) -> Result<Scalar> {
        refuse(
            matches!(unparenthesized(operand), ast::Expr::Tuple(_)),
            "comparing a row with a subquery",
        )?;
        let (mut block, captures) = self.subquery_block(query)?;
        let column_type = match &block.targets[..] {
            [target] => target.value.ty,
            [] => return fail(SqlState::SYNTAX_ERROR, "subquery has too few columns"),
            _ => return fail(SqlState::SYNTAX_ERROR, "subquery has too many columns"),
        };
        let operand = self.expression(operand)?;
        let (left, right) = operand_types(op, operand.ty, column_type)?;
        let ty: Type = common_type([Some(left), Some(right)].into_iter(), "IN")?;
        self.retype(&mut block.targets[0], ty)?;
        let operand = self.implicit(operand, ty)?;
        let kind = SubqueryKind::Any(if opposite { op.negated() } else { op });
        let (query, _) = self.finish(block)?;
        Ok(self.subquery(kind, query, captures, Some(operand)))
    }
}
