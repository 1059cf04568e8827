//! What is left to do with the rows that storage gives: skip an offset and compute the select list.

use arrow_array::{ArrayRef, RecordBatch};
use crescando_storage::{ArrayBuilder, ArrayReader, ColumnId, Expr, Result, Type, record_batch};

use super::Definitions;
use crate::functions::Context;
use crate::{Bindings, Columns, Row, Scalar, fold, has_subquery};

/// Turns the batches of a read into those of the statement's result.
#[derive(Debug)]
pub struct Finish {
    pub(super) rows_to_skip: u64,
    pub(super) projection: Projection,
}

impl Finish {
    /// Takes each batch in turn. The result may have no rows.
    pub fn apply(&mut self, mut batch: RecordBatch, context: &Context) -> Result<RecordBatch> {
        if self.rows_to_skip > 0 {
            let skipped = self.rows_to_skip.min(batch.num_rows() as u64) as usize;
            self.rows_to_skip -= skipped as u64;
            batch = batch.slice(skipped, batch.num_rows() - skipped);
        }
        self.projection.apply(batch, context)
    }
}

/// A select list over the columns of a batch.
#[derive(Debug)]
pub(super) struct Projection {
    /// Over positions in the batch.
    computed: Vec<(Scalar, Type)>,
    /// The position and type of each column that `computed` reads.
    inputs: Vec<(usize, Type)>,
    outputs: Vec<Output>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Output {
    Input(usize),
    Computed(usize),
}

impl Projection {
    /// `position` tells where in the batch a column that no map defines will be.
    pub fn new(
        wanted: &[ColumnId],
        definitions: &Definitions,
        columns: &Columns,
        position: &mut impl FnMut(ColumnId) -> Option<usize>,
    ) -> Option<Self> {
        let mut projection = Self {
            computed: Vec::new(),
            inputs: Vec::new(),
            outputs: Vec::with_capacity(wanted.len()),
        };
        let mut computed_ids = Vec::new();
        for &column in wanted {
            let column = definitions.origin(column);
            let output = match definitions.get(column) {
                None => Output::Input(position(column)?),
                Some(scalar) if has_subquery(scalar) => return None,
                Some(scalar) => match computed_ids.iter().position(|&id| id == column) {
                    Some(index) => Output::Computed(index),
                    None => {
                        let mut scalar = scalar.clone();
                        projection.place(&mut scalar, columns, &mut |column| {
                            position(definitions.origin(column))
                        })?;
                        projection.computed.push((scalar, columns.ty(column)));
                        computed_ids.push(column);
                        Output::Computed(computed_ids.len() - 1)
                    }
                },
            };
            projection.outputs.push(output);
        }
        projection.inputs.sort_unstable_by_key(|(position, _)| *position);
        projection.inputs.dedup_by_key(|(position, _)| *position);
        Some(projection)
    }

    fn place(
        &mut self,
        scalar: &mut Scalar,
        columns: &Columns,
        position: &mut impl FnMut(ColumnId) -> Option<usize>,
    ) -> Option<()> {
        if let Expr::Column(column) = scalar {
            let ty = columns.ty(*column);
            *column = position(*column)?;
            self.inputs.push((*column, ty));
        }
        scalar.children_mut().try_for_each(|child| self.place(child, columns, position))
    }

    pub fn folded(&self, bindings: &Bindings) -> Result<Self> {
        let computed = self.computed.iter().map(|(scalar, ty)| Ok((fold(scalar, bindings)?, *ty)));
        Ok(Self {
            computed: computed.collect::<Result<_>>()?,
            inputs: self.inputs.clone(),
            outputs: self.outputs.clone(),
        })
    }

    pub fn apply(&self, batch: RecordBatch, context: &Context) -> Result<RecordBatch> {
        if self.outputs.iter().copied().eq((0..batch.num_columns()).map(Output::Input)) {
            return Ok(batch);
        }
        let computed = self.compute(&batch, context)?;
        let arrays = self.outputs.iter().map(|output| match *output {
            Output::Input(position) => batch.column(position).clone(),
            Output::Computed(index) => computed[index].clone(),
        });
        Ok(record_batch(arrays.collect(), batch.num_rows()))
    }

    fn compute(&self, batch: &RecordBatch, context: &Context) -> Result<Vec<ArrayRef>> {
        let readers: Vec<_> = self
            .inputs
            .iter()
            .map(|&(position, ty)| ArrayReader::new(batch.column(position), ty))
            .collect();
        let mut reader_at = vec![0; batch.num_columns()];
        for (index, (position, _)) in self.inputs.iter().enumerate() {
            reader_at[*position] = index;
        }
        let mut builders: Vec<_> =
            self.computed.iter().map(|(_, ty)| ArrayBuilder::new(*ty, batch.num_rows())).collect();
        for row in 0..batch.num_rows() {
            let env = Row {
                column: |position: ColumnId| readers[reader_at[position]].value(row),
                context,
            };
            for ((scalar, _), builder) in self.computed.iter().zip(&mut builders) {
                builder.push(&scalar.evaluate(&env)?);
            }
        }
        Ok(builders.into_iter().map(ArrayBuilder::finish).collect())
    }
}
