//! `UNION`, `INTERSECT`, `EXCEPT` and `DISTINCT ON`.

use std::sync::Arc;

use crescando_frontend::{
    Frame, FrameBound, FrameUnit, Query, SetOperator, WindowCall, WindowFunction,
};
use crescando_storage::{ColumnId, CompareOp, Expr, Result, SortKey, Type, Value};
use datafusion::logical_expr::{JoinType, LogicalPlan, Union};

use super::error::from_datafusion;
use super::predicate::{filter, join};
use super::translate::{Translator, limit};

impl Translator<'_> {
    pub fn set_operation(
        &mut self,
        operator: SetOperator,
        all: bool,
        left: &Query,
        right: &Query,
        columns: &[ColumnId],
    ) -> Result<LogicalPlan> {
        let mut left = self.query_as(left, columns)?;
        let join_type = match operator {
            SetOperator::Intersect => JoinType::LeftSemi,
            SetOperator::Except => JoinType::LeftAnti,
            SetOperator::Union => {
                let inputs = vec![Arc::new(left), Arc::new(self.query_as(right, columns)?)];
                let both = LogicalPlan::Union(Union::try_new(inputs).map_err(from_datafusion)?);
                return if all { Ok(both) } else { self.distinct(both, columns) };
            }
        };
        let others: Vec<_> = columns.iter().map(|&id| self.add_column(self.ty(id))).collect();
        let mut right = self.query_as(right, &others)?;
        let mut same: Vec<_> =
            columns.iter().zip(&others).map(|(&a, &b)| (self.key(a), self.key(b))).collect();
        if all {
            // Once the copies of a row are numbered, the nth on the left pairs with the nth on the
            // right. That leaves the lesser count for INTERSECT, and the difference for EXCEPT.
            let numbers = (self.add_column(Type::Int8), self.add_column(Type::Int8));
            left = self.number_rows(left, numbers.0, columns, &[])?;
            right = self.number_rows(right, numbers.1, &others, &[])?;
            same.push((self.key(numbers.0), self.key(numbers.1)));
        } else {
            left = self.distinct(left, columns)?;
        }
        join(join_type, left, right, same, None)
    }

    pub fn distinct_on(
        &mut self,
        input: LogicalPlan,
        keys: &[ColumnId],
        order: &[SortKey],
    ) -> Result<LogicalPlan> {
        let number = self.add_column(Type::Int8);
        let numbered = self.number_rows(input, number, keys, order)?;
        let is_first = Expr::Compare(
            CompareOp::Eq,
            Expr::Column(number).into(),
            Expr::Literal(Value::Int8(1)).into(),
        );
        filter(numbered, Some(self.formula(is_first, Type::Bool)))
    }

    fn distinct(&mut self, input: LogicalPlan, columns: &[ColumnId]) -> Result<LogicalPlan> {
        if columns.is_empty() {
            Ok(limit(input, None, Some(1)))
        } else {
            self.aggregate(input, columns, &[])
        }
    }

    fn number_rows(
        &mut self,
        input: LogicalPlan,
        number: ColumnId,
        partition: &[ColumnId],
        order: &[SortKey],
    ) -> Result<LogicalPlan> {
        let call = WindowCall {
            function: WindowFunction::RowNumber,
            arguments: Vec::new(),
            filter: None,
            partition: partition.to_vec(),
            order: order.to_vec(),
            frame: Frame {
                unit: FrameUnit::Range,
                start: FrameBound::UnboundedPreceding,
                end: FrameBound::CurrentRow,
            },
        };
        self.window(input, &[(number, call)])
    }
}
