//! Queries as a whole: `VALUES`, set operations, and the clauses around them.

use std::sync::Arc;

use compact_str::{CompactString, format_compact};
use crescando_storage::{ColumnId, Error, Expr, Result, SqlState, Type};
use sqlparser::ast::{self, SetExpr, SetQuantifier};

use super::coerce::common_type;
use super::scope::{Clause, Level, Range, RangeColumns};
use super::tail::Tail;
use super::target::{Computed, Target, check_count};
use super::{Binder, Typed, fail, foreign_syntax, lock};
use crate::limits::QUERY_DEPTH;
use crate::{Field, Query, Relation, SetOperator};

/// A query whose result is still expressions over its relation. In this form a set operation or an
/// `INSERT` can cast them, and give a type to those that have none.
pub struct Block {
    pub relation: Relation,
    pub targets: Vec<Target>,
}

/// A query, with only what PostgreSQL's grammar allows in one.
pub struct Parts<'a> {
    pub with: Option<&'a ast::With>,
    pub body: &'a SetExpr,
    pub tail: Tail<'a>,
}

impl<'a> Parts<'a> {
    pub fn new(query: &'a ast::Query) -> Result<Self> {
        let ast::Query {
            with,
            body,
            order_by,
            limit_clause,
            fetch,
            locks,
            for_clause: None,
            settings: None,
            format_clause: None,
            pipe_operators,
        } = query
        else {
            return Err(foreign_syntax("a query"));
        };
        if !pipe_operators.is_empty() {
            return Err(foreign_syntax("a query"));
        }
        let tail = Tail::new(order_by, limit_clause, fetch, locks)?;
        Ok(Self { with: with.as_ref(), body, tail })
    }

    /// As [`Parts::new`], past any parentheses that add no clause.
    pub fn within_parentheses(query: &'a ast::Query) -> Result<Self> {
        match Self::new(query)? {
            Self { with: None, body: SetExpr::Query(inner), tail } if tail.is_empty() => {
                Self::within_parentheses(inner)
            }
            parts => Ok(parts),
        }
    }
}

/// Whether a set operation keeps duplicates.
pub fn keeps_all(quantifier: SetQuantifier) -> Result<bool> {
    match quantifier {
        SetQuantifier::All => Ok(true),
        SetQuantifier::None | SetQuantifier::Distinct => Ok(false),
        SetQuantifier::ByName | SetQuantifier::AllByName | SetQuantifier::DistinctByName => {
            Err(foreign_syntax("a set operation"))
        }
    }
}

/// The rows of a `VALUES`, which are all of one length.
pub fn rows_of(
    values: &ast::Values,
) -> Result<impl ExactSizeIterator<Item = &[ast::Expr]> + Clone> {
    let ast::Values { explicit_row: false, value_keyword: false, rows } = values else {
        return Err(foreign_syntax("VALUES"));
    };
    if rows.windows(2).any(|pair| pair[0].content.len() != pair[1].content.len()) {
        return fail(SqlState::SYNTAX_ERROR, "VALUES lists must all be the same length");
    }
    Ok(rows.iter().map(|row| &row.content[..]))
}

impl<'a> Binder<'a> {
    pub(super) fn query(&mut self, query: &'a ast::Query) -> Result<Block> {
        self.nested(QUERY_DEPTH, |binder| binder.query_with(query, Tail::default()))
    }

    /// `outer` is what follows the parentheses around the query.
    fn query_with(&mut self, query: &'a ast::Query, outer: Tail<'a>) -> Result<Block> {
        let Parts { with, body, tail } = Parts::new(query)?;
        let tail = tail.merge(outer)?;
        self.with(with, |binder| binder.body(body, tail))
    }

    pub(super) fn body(&mut self, body: &'a SetExpr, tail: Tail<'a>) -> Result<Block> {
        let block = match body {
            SetExpr::Select(select) => return self.select(select, tail),
            SetExpr::Query(query) => {
                return self.nested(1, |binder| binder.query_with(query, tail));
            }
            SetExpr::Values(values) => self.values(values)?,
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                let operator = match op {
                    ast::SetOperator::Union => SetOperator::Union,
                    ast::SetOperator::Intersect => SetOperator::Intersect,
                    ast::SetOperator::Except => SetOperator::Except,
                    ast::SetOperator::Minus => return Err(foreign_syntax("a set operation")),
                };
                let mut operand =
                    |body| self.nested(1, |binder| binder.body(body, Tail::default()));
                let (left, right) = (operand(left)?, operand(right)?);
                self.set_operation(operator, keeps_all(*set_quantifier)?, left, right)?
            }
            SetExpr::Insert(_) | SetExpr::Update(_) | SetExpr::Delete(_) | SetExpr::Merge(_) => {
                return Err(Error::unsupported("a write inside another statement"));
            }
            SetExpr::Table(_) => return Err(foreign_syntax("a query")),
        };
        self.combined(block, tail, matches!(body, SetExpr::SetOperation { .. }))
    }

    /// Sorts and limits the result of `VALUES` or of a set operation.
    pub(super) fn combined(
        &mut self,
        block: Block,
        tail: Tail<'a>,
        is_set_operation: bool,
    ) -> Result<Block> {
        if tail.is_empty() {
            return Ok(block);
        }
        lock::forbid_combined(tail.locks, is_set_operation)?;
        let Block { relation, targets } = block;
        let listed = targets.iter().filter_map(|target| match target.value.scalar {
            Expr::Column(column) => Some((target.name.clone(), column)),
            _ => None,
        });
        let ranges = vec![Range::new(None, RangeColumns::Listed(listed.collect()))];
        self.in_level(
            Level { ranges, clause: Clause::Plain("this ORDER BY"), ..Level::default() },
            |binder| {
                let all = binder.arrangement(targets, tail.order, None)?;
                if all.targets.len() > all.visible && is_set_operation {
                    return Err(Error::new(
                        SqlState::FEATURE_NOT_SUPPORTED,
                        "invalid UNION/INTERSECT/EXCEPT ORDER BY clause",
                    )
                    .with_detail(
                        "Only result column names can be used, not expressions or functions.",
                    ));
                }
                binder.arrange(relation, all, tail)
            },
        )
    }

    fn values(&mut self, values: &'a ast::Values) -> Result<Block> {
        let level = Level { clause: Clause::Plain("VALUES"), ..Level::default() };
        let rows = rows_of(values)?;
        let rows = self.in_level(level, |binder| {
            rows.map(|row| binder.expressions(row)).collect::<Result<Vec<_>>>()
        })?;
        let width = rows.first().map_or(0, Vec::len);
        check_count(width)?;
        let types =
            (0..width).map(|index| common_type(rows.iter().map(|row| row[index].ty), "VALUES"));
        let types = types.collect::<Result<Vec<_>>>()?;
        let rows =
            rows.into_iter().map(|row| self.implicit_all(row, &types)).collect::<Result<_>>()?;
        let fields =
            types.into_iter().zip(1..).map(|(ty, number)| (format_compact!("column{number}"), ty));
        let (columns, targets) = self.new_columns(fields);
        Ok(Block { relation: Relation::Values { columns, rows: Arc::new(rows) }, targets })
    }

    pub(super) fn new_columns(
        &mut self,
        fields: impl Iterator<Item = (CompactString, Type)>,
    ) -> (Vec<ColumnId>, Vec<Target>) {
        let column = |(name, ty)| {
            let column = self.columns.add(ty);
            (column, Target { name, value: Typed::new(Expr::Column(column), ty) })
        };
        fields.map(column).unzip()
    }

    /// Casts both sides of a set operation to common types, and gives the columns of the result.
    pub(super) fn match_sides(
        &mut self,
        operator: SetOperator,
        all: bool,
        left: &mut Block,
        right: &mut Block,
    ) -> Result<(Vec<ColumnId>, Vec<Target>)> {
        let construct = match operator {
            SetOperator::Union => "UNION",
            SetOperator::Intersect => "INTERSECT",
            SetOperator::Except => "EXCEPT",
        };
        lock::forbid_operand(&left.relation)?;
        lock::forbid_operand(&right.relation)?;
        if left.targets.len() != right.targets.len() {
            return fail(
                SqlState::SYNTAX_ERROR,
                format!("each {construct} query must have the same number of columns"),
            );
        }
        let mut fields = Vec::with_capacity(left.targets.len());
        for (left, right) in left.targets.iter_mut().zip(&mut right.targets) {
            let ty = common_type([left.value.ty, right.value.ty].into_iter(), construct)?;
            if !all || operator != SetOperator::Union {
                super::order::check_groupable(ty)?;
            }
            self.retype(left, ty)?;
            self.retype(right, ty)?;
            fields.push((left.name.clone(), ty));
        }
        Ok(self.new_columns(fields.into_iter()))
    }

    pub(super) fn set_operation(
        &mut self,
        operator: SetOperator,
        all: bool,
        mut left: Block,
        mut right: Block,
    ) -> Result<Block> {
        let (columns, targets) = self.match_sides(operator, all, &mut left, &mut right)?;
        let (left, right) = (Box::new(self.finish(left)?.0), Box::new(self.finish(right)?.0));
        Ok(Block {
            relation: Relation::SetOperation { operator, all, left, right, columns },
            targets,
        })
    }

    /// Casts a target, by a cast that is known to exist.
    pub(super) fn retype(&mut self, target: &mut Target, ty: Type) -> Result<()> {
        let value = std::mem::replace(&mut target.value, Typed::null());
        target.value = Typed { span: value.span, ..Typed::new(self.implicit(value, ty)?, ty) };
        Ok(())
    }

    /// Makes a target text if it has no type.
    pub(super) fn give_type(&mut self, target: &mut Target) -> Result<()> {
        let ty = match (target.value.ty, &target.value.scalar) {
            (Some(_), _) => return Ok(()),
            // Another mention of the parameter may have given it a type since.
            (None, Expr::Extension(crate::Extension::Parameter { index, .. }, _)) => {
                self.parameters.as_ref().and_then(|types| types[*index])
            }
            (None, _) => None,
        };
        self.retype(target, ty.unwrap_or(Type::Text))
    }

    pub(super) fn with_types(&mut self, mut block: Block) -> Result<Block> {
        block.targets.iter_mut().try_for_each(|target| self.give_type(target))?;
        Ok(block)
    }

    /// Computes a block's targets.
    pub(super) fn finish(&mut self, block: Block) -> Result<(Query, Vec<Field>)> {
        let Block { relation, targets } = self.with_types(block)?;
        let mut computed = Computed::default();
        let column = |Target { name, value }| {
            let ty = value.ty.unwrap_or(Type::Text);
            let shape =
                (ty == Type::Record).then(|| super::record::shape_of(&value.scalar)).flatten();
            let column = computed.exact_column(value.scalar, ty, &mut self.columns);
            self.shapes.extend(shape.map(|shape| (column, shape)));
            (column, Field { name, ty, origin: self.columns.origin(column) })
        };
        let (columns, fields) = targets.into_iter().map(column).unzip();
        Ok((Query { relation: computed.over(relation), columns }, fields))
    }
}
