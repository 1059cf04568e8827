//! Writes as one [`Change`].

use std::sync::Arc;

use crescando_storage::{
    ArrayBuilder, Change, ColumnId, Expr, MAX_INSERT_ROWS, Result, Rows, Type, record_batch,
};
use crescando_table::Table;

use super::finish::Projection;
use super::{Definitions, Operation, Shape, Source, has_subquery, is_storable, store};
use crate::{Bindings, Columns, Relation, Scalar, Write, WriteKind};

/// `INSERT ... VALUES`. The rows are computed here, so they may call any function.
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
    returning: Vec<(Scalar, Type)>,
}

pub(super) fn lower(write: &Write, columns: &Columns) -> Option<Shape> {
    let mut definitions = Definitions::default();
    let relation = definitions.descend(&write.source.relation);
    if write.kind == WriteKind::Insert {
        let Relation::Values { columns: row, rows } = relation else { return None };
        if row != write.row()
            || rows.len() > MAX_INSERT_ROWS
            || rows.iter().flatten().any(has_subquery)
        {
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
        .chain(returning.iter().map(|(scalar, _)| scalar));
    if !scalars.all(is_storable) {
        return None;
    }
    let assignments = (write.kind == WriteKind::Update).then_some(assignments);
    Some(Shape::Modify(Modify { source, assignments, assigned, returning }))
}

impl Insert {
    pub fn operation(&self, bindings: &Bindings) -> Result<Operation> {
        let mut rows = Rows::new();
        let kept = if self.returning.is_some() { &self.table.columns[..] } else { &[] };
        let mut builders: Vec<_> =
            kept.iter().map(|column| ArrayBuilder::new(column.ty, self.rows.len())).collect();
        for row in self.rows.iter() {
            for (index, scalar) in row.iter().enumerate() {
                let value = scalar.evaluate(bindings)?;
                rows.push(&value);
                if let Some(builder) = builders.get_mut(index) {
                    builder.push(&value);
                }
            }
            rows.end_row();
        }
        let returning = self.returning.as_ref().map(|projection| {
            let inserted =
                record_batch(builders.into_iter().map(ArrayBuilder::finish).collect(), rows.len());
            projection.folded(bindings)?.apply(inserted, bindings.context)
        });
        Ok(Operation::Insert { returning: returning.transpose()?, rows })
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
        Ok(Change::Update { filter, assignments: assignments.collect::<Result<_>>()?, returning })
    }
}
