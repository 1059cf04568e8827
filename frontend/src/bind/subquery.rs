//! Subqueries in expressions, and the outer columns that they take as arguments.

use std::sync::Arc;

use crescando_storage::{ColumnId, CompareOp, Error, Expr, Result, SqlState, Type, Value};
use sqlparser::ast::{self, BinaryOperator};

use super::coerce::common_type;
use super::comparison::{compare_op, operand_types};
use super::expression::{negate_if, unparenthesized};
use super::operator::symbol;
use super::query::Block;
use super::scope::Clause;
use super::target::Target;
use super::{Binder, Typed, fail, refuse};
use crate::limits::MAX_TARGETS;
use crate::{Extension, Field, Query, Scalar, Subquery, SubqueryKind};

/// Columns of enclosing queries, each with the index of its level.
pub type Captures = Vec<(usize, ColumnId)>;

fn check_width(block: &Block, operands: usize) -> Result<()> {
    match block.targets.len().cmp(&operands) {
        std::cmp::Ordering::Less => fail(SqlState::SYNTAX_ERROR, "subquery has too few columns"),
        std::cmp::Ordering::Equal => Ok(()),
        _ => fail(SqlState::SYNTAX_ERROR, "subquery has too many columns"),
    }
}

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

    /// The columns that a subquery takes from outside, and their values at this point.
    fn outer_values(&mut self, captures: Captures) -> (Vec<ColumnId>, Vec<Scalar>) {
        let value = |(level, column)| (column, self.reference(level, column).scalar);
        captures.into_iter().map(value).unzip()
    }

    fn subquery(
        &mut self,
        kind: SubqueryKind,
        query: Query,
        captures: Captures,
        operands: Vec<Scalar>,
    ) -> Scalar {
        let (outer, mut arguments) = self.outer_values(captures);
        arguments.extend(operands);
        Expr::Extension(Extension::Subquery(Arc::new(Subquery { kind, query, outer })), arguments)
    }

    fn one_column(
        &mut self,
        kind: SubqueryKind,
        written: &'a ast::Query,
    ) -> Result<(Scalar, Field)> {
        let (block, captures) = self.subquery_block(written)?;
        let (query, mut fields) = self.finish(block)?;
        let (Some(field), None) = (fields.pop(), fields.pop()) else {
            return fail(SqlState::SYNTAX_ERROR, "subquery must return only one column");
        };
        let scalar = self.subquery(kind, query, captures, Vec::new());
        Ok((self.shared(written, scalar), field))
    }

    /// A subquery is equal only to itself. So one that a later clause repeats from the select list
    /// becomes that one, which lets `GROUP BY` and `ORDER BY` find it there.
    fn shared(&mut self, written: &'a ast::Query, mut scalar: Scalar) -> Scalar {
        let Expr::Extension(Extension::Subquery(new), _) = &mut scalar else { return scalar };
        let level = self.level();
        if matches!(level.clause, Clause::Select | Clause::Having | Clause::Plain("GROUP BY")) {
            let mut known = level.subqueries.iter().filter(|_| level.is_list_bound);
            match known.find(|(text, old)| {
                old.kind == new.kind && old.outer == new.outer && *text == written
            }) {
                Some((_, old)) => *new = old.clone(),
                None if level.subqueries.len() < MAX_TARGETS => {
                    level.subqueries.push((written, new.clone()));
                }
                None => {}
            }
        }
        scalar
    }

    pub(super) fn scalar_subquery(&mut self, query: &'a ast::Query) -> Result<Typed> {
        let (scalar, field) = self.one_column(SubqueryKind::Scalar, query)?;
        self.last_subquery_name = field.name;
        Ok(Typed::new(scalar, field.ty))
    }

    pub(super) fn array_subquery(&mut self, query: &'a ast::Query) -> Result<Typed> {
        let (scalar, field) = self.one_column(SubqueryKind::Array, query)?;
        refuse(field.ty.element().is_some(), "an array of more than one dimension")?;
        Ok(Typed::new(scalar, field.ty.array()))
    }

    /// The columns of a query's only row. All come from one run of it.
    pub(super) fn row_subquery(&mut self, query: &'a ast::Query) -> Result<Vec<Typed>> {
        let (block, captures) = self.subquery_block(query)?;
        let (query, fields) = self.finish(block)?;
        self.count_implied(fields.len() * captures.len())?;
        let shared = self.subquery(SubqueryKind::Row, query, captures, Vec::new());
        let column = |(index, field): (i32, Field)| {
            let mut scalar = shared.clone();
            if let Expr::Extension(_, arguments) = &mut scalar {
                arguments.push(Expr::Literal(Value::Int4(index)));
            }
            Typed::new(scalar, field.ty)
        };
        Ok((0..).zip(fields).map(column).collect())
    }

    pub(super) fn exists(&mut self, written: &'a ast::Query) -> Result<Scalar> {
        let (block, captures) = self.subquery_block(written)?;
        let query = Query { relation: block.relation, columns: Vec::new() };
        let scalar = self.subquery(SubqueryKind::Exists, query, captures, Vec::new());
        Ok(self.shared(written, scalar))
    }

    /// `ANY` or `ALL`.
    pub(super) fn quantified(
        &mut self,
        left: &'a ast::Expr,
        op: &BinaryOperator,
        right: &'a ast::Expr,
        all: bool,
    ) -> Result<Typed> {
        let ast::Expr::Subquery(query) = unparenthesized(right) else {
            return self.quantified_array(left, op, right, all);
        };
        let any = match compare_op(op) {
            Some(op) => self.any(left, op, query, all)?,
            None => self.any_gives(left, symbol(op), query, !all)?,
        };
        Ok(negate_if(all, any))
    }

    /// Whether `op`, or else its `opposite`, holds between a value or a row and any row of the query.
    pub(super) fn any(
        &mut self,
        operand: &'a ast::Expr,
        op: CompareOp,
        query: &'a ast::Query,
        opposite: bool,
    ) -> Result<Scalar> {
        let bound = self.subquery_block(query)?;
        let operands = match unparenthesized(operand) {
            ast::Expr::Tuple(fields) => self.row_fields(fields)?,
            _ => vec![self.expression(operand)?],
        };
        let kind = SubqueryKind::Any(if opposite { op.negated() } else { op });
        self.compared(kind, op, operands, bound)
    }

    /// Compares a row with a query's only row.
    pub(super) fn compare_row_with_query(
        &mut self,
        op: CompareOp,
        fields: &'a [ast::Expr],
        query: &'a ast::Query,
    ) -> Result<Scalar> {
        let bound = self.subquery_block(query)?;
        let operands = self.row_fields(fields)?;
        self.compared(SubqueryKind::Compare(op), op, operands, bound)
    }

    /// Brings each operand and its column to one type.
    fn compared(
        &mut self,
        kind: SubqueryKind,
        op: CompareOp,
        operands: Vec<Typed>,
        (mut block, captures): (Block, Captures),
    ) -> Result<Scalar> {
        check_width(&block, operands.len())?;
        if operands.is_empty() {
            return fail(SqlState::FEATURE_NOT_SUPPORTED, "cannot compare rows of zero length");
        }
        let mut scalars = Vec::with_capacity(operands.len());
        for (operand, target) in operands.into_iter().zip(&mut block.targets) {
            let (left, right) = operand_types(op, operand.ty, target.value.ty)?;
            let ty = common_type([Some(left), Some(right)].into_iter(), "IN")?;
            self.retype(target, ty)?;
            scalars.push(self.implicit(operand, ty)?);
        }
        let (query, _) = self.finish(block)?;
        Ok(self.subquery(kind, query, captures, scalars))
    }

    /// Whether an operator that is no comparison gives `truth` for any row. The query itself
    /// applies it, and takes the operand as one more outer column.
    fn any_gives(
        &mut self,
        operand: &'a ast::Expr,
        symbol: &str,
        query: &'a ast::Query,
        truth: bool,
    ) -> Result<Scalar> {
        let (mut block, captures) = self.subquery_block(query)?;
        check_width(&block, 1)?;
        let mut operand = self.expression(operand)?;
        self.check_collation(symbol, [&operand].into_iter())?;
        let (mut outer, mut arguments) = self.outer_values(captures);
        // What has no type is a constant.
        if let Some(ty) = operand.ty {
            let column = self.columns.add(ty);
            let stand_in = Expr::Extension(Extension::Outer { column, ty }, Vec::new());
            outer.push(column);
            arguments.push(std::mem::replace(&mut operand.scalar, stand_in));
        }
        let Target { name, value } = block.targets.remove(0);
        let value = self.operate(symbol, operand, value)?;
        if let Some(ty) = value.ty.filter(|ty| *ty != Type::Bool) {
            let message = format!("row comparison operator must yield type boolean, not type {ty}");
            return Err(Error::new(SqlState::DATATYPE_MISMATCH, message));
        }
        block.targets.push(Target { name, value });
        let (query, _) = self.finish(block)?;
        arguments.push(Expr::Literal(Value::Bool(truth)));
        let subquery = Subquery { kind: SubqueryKind::Any(CompareOp::Eq), query, outer };
        Ok(Expr::Extension(Extension::Subquery(Arc::new(subquery)), arguments))
    }
}
