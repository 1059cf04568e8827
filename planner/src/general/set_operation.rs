//! `UNION`, `INTERSECT`, `EXCEPT`, `DISTINCT ON` and `WITH TIES`.

use std::sync::Arc;

use crescando_frontend::WindowFunction::{Rank, RowNumber};
use crescando_frontend::{
    Frame, FrameBound, FrameUnit, Query, SetOperator, WindowCall, WindowFunction,
};
use crescando_storage::{ColumnId, CompareOp, Expr, Result, SortKey, Type, Value};
use datafusion::logical_expr::{JoinType, LogicalPlan, Union};

use super::error::from_datafusion;
use super::predicate::{filter, join};
use super::translate::{Translator, fence, limit};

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
            left = self.number_rows(left, RowNumber, numbers.0, columns, &[])?;
            right = self.number_rows(right, RowNumber, numbers.1, &others, &[])?;
            same.push((self.key(numbers.0), self.key(numbers.1)));
        } else {
            left = self.distinct(left, columns)?;
        }
        let plan = join(join_type, left, right, same, None)?;
        // A condition from outside could fail on the rows that the right side takes away.
        Ok(if operator == SetOperator::Except { fence(plan) } else { plan })
    }

    pub fn distinct_on(
        &mut self,
        input: LogicalPlan,
        keys: &[ColumnId],
        order: &[SortKey],
    ) -> Result<LogicalPlan> {
        let number = self.add_column(Type::Int8);
        let numbered = self.number_rows(input, RowNumber, number, keys, order)?;
        let is_first = Expr::Compare(
            CompareOp::Eq,
            Expr::Column(number).into(),
            Expr::Literal(Value::Int8(1)).into(),
        );
        filter(numbered, Some(self.formula(is_first, Type::Bool)))
    }

    /// The rows that tie with the last are those that have no later rank than its number.
    pub fn limit_with_ties(
        &mut self,
        input: LogicalPlan,
        keys: &[SortKey],
        skip: Option<u64>,
        fetch: Option<u64>,
    ) -> Result<LogicalPlan> {
        let Some(fetch @ 1..) = fetch else {
            return Ok(limit(self.sort(input, keys), skip, fetch));
        };
        let last = i64::try_from(fetch + skip.unwrap_or(0)).unwrap_or(i64::MAX);
        let rank = self.add_column(Type::Int8);
        let ranked = self.number_rows(input, Rank, rank, &[], keys)?;
        let is_kept = Expr::Compare(
            CompareOp::LtEq,
            Expr::Column(rank).into(),
            Expr::Literal(Value::Int8(last)).into(),
        );
        Ok(limit(filter(ranked, Some(self.formula(is_kept, Type::Bool)))?, skip, None))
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
        function: WindowFunction,
        number: ColumnId,
        partition: &[ColumnId],
        order: &[SortKey],
    ) -> Result<LogicalPlan> {
        let call = WindowCall {
            function,
            arguments: Vec::new(),
            filter: None,
            partition: partition.to_vec(),
            order: order.to_vec(),
            frame: Frame {
                exclusion: None,
                unit: FrameUnit::Range,
                start: FrameBound::UnboundedPreceding,
                end: FrameBound::CurrentRow,
            },
        };
        self.window(input, &[(number, call)])
    }
}
