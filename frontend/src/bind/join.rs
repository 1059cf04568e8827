//! Joins, with `ON`, `USING` or `NATURAL`.

use compact_str::CompactString;
use crescando_storage::{ColumnId, CompareOp, Expr, Result, SqlState, Type, Value};
use sqlparser::ast::{self, JoinConstraint, JoinOperator, ObjectName, TableWithJoins};

use super::coerce::common_type;
use super::from::listed;
use super::lateral::{Sides, Start};
use super::names::parts;
use super::scope::{Clause, Listed, Range, RangeColumns};
use super::target::Computed;
use super::{Binder, Typed, fail, foreign_syntax, valid_name};
use crate::limits::MAX_JOIN_COLUMNS;
use crate::{JoinKind, Relation};

impl<'a> Binder<'a> {
    pub(super) fn joins(
        &mut self,
        TableWithJoins { relation, joins }: &'a TableWithJoins,
    ) -> Result<Relation> {
        self.nested(joins.len(), |binder| {
            let first = binder.start();
            let relation = binder.factor(relation)?;
            joins.iter().try_fold(relation, |left, join| binder.join(left, first, join))
        })
    }

    fn join(&mut self, mut left: Relation, first: Start, join: &'a ast::Join) -> Result<Relation> {
        let ast::Join { relation, global: false, join_operator } = join else {
            return Err(foreign_syntax("a join"));
        };
        let (kind, constraint) = match join_operator {
            JoinOperator::CrossJoin(JoinConstraint::None) => (JoinKind::Inner, None),
            JoinOperator::Join(constraint) | JoinOperator::Inner(constraint) => {
                (JoinKind::Inner, Some(constraint))
            }
            JoinOperator::Left(constraint) | JoinOperator::LeftOuter(constraint) => {
                (JoinKind::Left, Some(constraint))
            }
            JoinOperator::Right(constraint) | JoinOperator::RightOuter(constraint) => {
                (JoinKind::Right, Some(constraint))
            }
            JoinOperator::FullOuter(constraint) => (JoinKind::Full, Some(constraint)),
            _ => return Err(foreign_syntax("a join")),
        };
        if matches!(kind, JoinKind::Right | JoinKind::Full) {
            left = self.marked(left, first);
        }
        let middle = self.start();
        let mut right = self.factor(relation)?;
        if matches!(kind, JoinKind::Left | JoinKind::Full) {
            right = self.marked(right, middle);
        }
        let sides = self.sides(kind, (left, first), (right, middle))?;
        let using = match constraint {
            None => return Ok(self.joined(kind, sides, None)),
            Some(JoinConstraint::None) => {
                return Err(foreign_syntax("a join, which needs ON or USING"));
            }
            Some(JoinConstraint::On(condition)) => {
                let condition = self.hiding(first.range, |binder| {
                    binder.in_clause(Clause::Plain("JOIN conditions"), |binder| {
                        binder.condition(condition, "JOIN/ON")
                    })
                })?;
                return Ok(self.joined(kind, sides, Some(condition)));
            }
            Some(JoinConstraint::Using(names)) => Some(&names[..]),
            Some(JoinConstraint::Natural) => None,
        };
        self.join_using(kind, sides, [first.range, middle.range], using)
    }

    /// Gives the side of a join that may be missing a column which is NULL only when it is.
    fn marked(&mut self, side: Relation, start: Start) -> Relation {
        let marker = self.columns.add(Type::Bool);
        for range in &mut self.level().ranges[start.range..] {
            range.present.get_or_insert(marker);
        }
        let columns = vec![(marker, Expr::Literal(Value::Bool(true)))];
        Relation::Map { input: Box::new(side), columns }
    }

    /// `first` and `middle` are the indexes of the first range of each side. No names is `NATURAL`.
    fn join_using(
        &mut self,
        kind: JoinKind,
        sides: Sides,
        [first, middle]: [usize; 2],
        using: Option<&'a [ObjectName]>,
    ) -> Result<Relation> {
        let ranges = &mut self.level().ranges;
        let (mut lefts, mut rights) = (listed(&ranges[first..middle]), listed(&ranges[middle..]));
        ranges[first..].iter_mut().for_each(|range| range.qualified_only = true);
        self.count_implied(lefts.len() + rights.len())?;
        if lefts.len() + rights.len() > MAX_JOIN_COLUMNS {
            return fail(
                SqlState::PROGRAM_LIMIT_EXCEEDED,
                format!("joins can have at most {MAX_JOIN_COLUMNS} columns"),
            );
        }
        let (names, alias) = match using {
            Some(names) => using_names(names)?,
            None => {
                let names = lefts.iter().map(|(name, _)| name);
                let shared = names.filter(|name| rights.iter().any(|(other, _)| other == *name));
                (shared.cloned().collect(), None)
            }
        };

        let (mut merged, mut conditions, mut computed) =
            (Listed::new(), Vec::new(), Computed::default());
        for name in names {
            if merged.iter().any(|(earlier, _)| *earlier == name) {
                return fail(
                    SqlState::DUPLICATE_COLUMN,
                    format!("column name \"{name}\" appears more than once in USING clause"),
                );
            }
            let innermost = self.levels.len() - 1;
            let left = self.reference(innermost, take_column(&mut lefts, &name, "left")?);
            let right = self.reference(innermost, take_column(&mut rights, &name, "right")?);
            merged.push((name, self.merge(kind, left.clone(), right.clone(), &mut computed)?));
            conditions.push(self.compare(CompareOp::Eq, left, right)?);
        }
        let condition =
            if conditions.len() > 1 { Some(Expr::And(conditions)) } else { conditions.pop() };
        let relation = computed.over(self.joined(kind, sides, condition));
        if alias.is_some() {
            let range = Range::new(alias, RangeColumns::Listed(merged.clone()));
            self.add_range(Range { qualified_only: true, ..range }, None)?;
        }
        merged.extend(lefts.into_iter().chain(rights));
        self.level().ranges.push(Range::new(None, RangeColumns::Listed(merged)));
        Ok(relation)
    }

    /// The one column that `USING` makes of two.
    fn merge(
        &mut self,
        kind: JoinKind,
        left: Typed,
        right: Typed,
        computed: &mut Computed,
    ) -> Result<ColumnId> {
        let ty = common_type([left.ty, right.ty].into_iter(), "JOIN/USING")?;
        let scalar = match kind {
            JoinKind::Inner if left.ty != Some(ty) && right.ty == Some(ty) => right.scalar,
            JoinKind::Inner | JoinKind::Left => self.implicit(left, ty)?,
            JoinKind::Right => self.implicit(right, ty)?,
            JoinKind::Full => Expr::Coalesce(self.implicit_all(vec![left, right], &[ty; 2])?),
        };
        Ok(computed.exact_column(scalar, ty, &mut self.columns))
    }
}

/// The columns of a `USING`, and its alias, which the parser gives as a last name `as.alias`.
fn using_names(names: &[ObjectName]) -> Result<(Vec<CompactString>, Option<&str>)> {
    let (mut columns, mut alias) = (Vec::new(), None);
    for name in names {
        match parts(name)?[..] {
            [name] if alias.is_none() => columns.push(valid_name(name)?.into()),
            [mark, name] if mark.value == "as" && mark.quote_style.is_none() => {
                alias = Some(valid_name(name)?);
            }
            _ => return Err(foreign_syntax("USING")),
        }
    }
    Ok((columns, alias))
}

fn take_column(columns: &mut Listed, name: &str, side: &str) -> Result<ColumnId> {
    let mut found = (0..columns.len()).filter(|&index| columns[index].0 == name);
    match (found.next(), found.next()) {
        (Some(index), None) => Ok(columns.remove(index).1),
        (None, _) => fail(
            SqlState::UNDEFINED_COLUMN,
            format!("column \"{name}\" specified in USING clause does not exist in {side} table"),
        ),
        _ => fail(
            SqlState::AMBIGUOUS_COLUMN,
            format!("common column name \"{name}\" appears more than once in {side} table"),
        ),
    }
}
