//! Writes as one [`Change`].

use std::sync::Arc;

use crescando_storage::{Change, Check, ColumnId, Expr, Result, Type, UnaryOp};
use crescando_table::Table;

use super::finish::Projection;
use super::{Definitions, Finish, Operation, Shape, Source, is_storable, store};
use crate::{Bindings, Columns, Constraints, Relation, Scalar, Write, WriteKind, has_subquery};

/// `INSERT ... VALUES`. The rows are computed by the client's node, so they may call any function.
#[derive(Debug)]
pub(super) struct Insert {
    pub table: Arc<Table>,
    rows: Arc<Vec<Vec<Scalar>>>,
    returning: Option<Projection>,
}

/// An `UPDATE` or a `DELETE` that every replica can evaluate.
#[derive(Debug)]
pub(super) struct Modify {
    pub source: Source,
    /// `None` for a delete.
    assignments: Option<Vec<(ColumnId, Scalar)>>,
    /// The new value of each assignment, as `returning` knows it.
    assigned: Vec<ColumnId>,
    constraints: Arc<Constraints>,
    returning: Vec<(Scalar, Type)>,
}

pub(super) fn lower(write: &Write, columns: &Columns) -> Option<Shape> {
    let mut definitions = Definitions::default();
    let relation = definitions.descend(&write.source.relation);
    if write.kind == WriteKind::Insert {
        let Relation::Values { columns: row, rows } = relation else { return None };
        if row != write.row() || rows.iter().flatten().any(has_subquery) {
            return None;
        }
        let returning = match write.returning() {
            [] => None,
            wanted => Some(Projection::new(wanted, &definitions, columns, &mut |id| {
                row.iter().position(|&c| c == id)
            })?),
        };
        return Some(Shape::Insert(Insert {
            table: write.table.clone(),
            rows: rows.clone(),
            returning,
        }));
    }

    let source = Source::of(relation)?;
    let (mut assignments, mut assigned) = (Vec::new(), Vec::new());
    for (index, &column) in write.row().iter().enumerate() {
        if let Some(scalar) = definitions.get(column) {
            assignments.push((index, scalar.clone()));
            assigned.push(column);
        }
    }
    let returning = write.returning().iter().map(|&column| {
        let scalar = definitions.get(column).filter(|_| !assigned.contains(&column));
        (scalar.cloned().unwrap_or(Expr::Column(column)), columns.ty(column))
    });
    let returning: Vec<_> = returning.collect();
    let mut scalars = assignments
        .iter()
        .map(|(_, scalar)| scalar)
        .chain(write.constraints.checks.iter().map(|(_, scalar)| scalar))
        .chain(returning.iter().map(|(scalar, _)| scalar));
    if !scalars.all(is_storable) {
        return None;
    }
    let assignments = (write.kind == WriteKind::Update).then_some(assignments);
    let constraints = write.constraints.clone();
    Some(Shape::Modify(Modify { source, assignments, assigned, constraints, returning }))
}

impl Insert {
    pub fn operation(&self, bindings: &Bindings) -> Result<Operation> {
        let finish = |projection: &Projection| {
            Ok(Finish { rows_to_skip: 0, projection: projection.folded(bindings)? })
        };
        let returning = self.returning.as_ref().map(finish).transpose()?;
        Ok(Operation::Insert { rows: self.rows.clone(), returning })
    }
}

impl Modify {
    pub fn change(&self, bindings: &Bindings) -> Result<Change> {
        let filter = self.source.filter(bindings)?;
        let assignments = self.assignments.as_deref().unwrap_or_default();
        let old = |column| self.source.scan.stored(column);
        let new = |column| {
            old(column)
                .or_else(|| Some(assignments[self.assigned.iter().position(|&id| id == column)?].0))
        };
        let returning =
            self.returning.iter().map(|(scalar, ty)| Ok((store(scalar, bindings, &new)?, *ty)));
        let returning = returning.collect::<Result<_>>()?;
        if self.assignments.is_none() {
            return Ok(Change::Delete { filter, returning });
        }
        let assignments = assignments
            .iter()
            .map(|(column, scalar)| Ok((*column, store(scalar, bindings, &old)?)));
        let assignments = assignments.collect::<Result<Vec<_>>>()?;
        let checks = self.checks(&assignments, bindings)?;
        Ok(Change::Update { filter, assignments, checks, returning })
    }

    fn checks(&self, assignments: &[(ColumnId, Expr)], bindings: &Bindings) -> Result<Vec<Check>> {
        let constraints = &self.constraints;
        let may_be_null = |(column, value): &&(ColumnId, Expr)| {
            constraints.not_null.contains(column)
                && !matches!(value, Expr::Literal(value) if !value.is_null())
        };
        let not_null = assignments.iter().filter(may_be_null).map(|&(column, _)| {
            let condition = Expr::Unary(UnaryOp::IsNotNull, Expr::Column(column).into());
            Ok(Check { condition, rule: constraints.not_null_rule(column) })
        });
        let checks = constraints.checks.iter().map(|(place, condition)| {
            let condition = store(condition, bindings, &Some)?;
            Ok(Check { condition, rule: constraints.check_rule(*place) })
        });
        not_null.chain(checks).collect()
    }
}
