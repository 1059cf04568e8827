//! Queries as one [`Read`].

use crescando_storage::{Aggregate, ColumnId, Output, ROW_ID, ROW_VERSION, Read, Result, SortKey};

use super::finish::Projection;
use super::{Definitions, Finish, Operation, Shape, Source};
use crate::limits::MAX_DIRECT_SORTED_ROWS;
use crate::{
    AggregateCall, AggregateKind, Bindings, Columns, Query, Relation, RowCountClause, RowLock,
    Scalar, has_subquery, row_count,
};

#[derive(Debug)]
pub(super) struct Select {
    pub source: Source,
    output: Output,
    order: Vec<SortKey>,
    limit: Option<Scalar>,
    offset: Option<Scalar>,
    projection: Projection,
    lock: Option<RowLock>,
}

/// Matches a limit or a lock over a sort over an aggregation over a filter over a scan, all but the last
/// optional, with maps anywhere above the filter.
pub(super) fn lower(query: &Query, columns: &Columns) -> Option<Shape> {
    let mut definitions = Definitions::default();
    let mut relation = definitions.descend(&query.relation);
    if let Relation::Unit = relation
        && !definitions.drops_volatile(&query.columns)
    {
        return Projection::new(&query.columns, &definitions, columns, &mut |_| None)
            .map(Shape::Constant);
    }
    let (mut limit, mut offset, mut lock) = (None, None, None);
    if let Relation::Limit { input, limit: most, offset: skipped } = relation {
        (limit, offset) = (most.clone(), skipped.clone());
        relation = definitions.descend(input);
    } else if let Relation::Lock(locking) = relation {
        let [(_, only)] = locking.tables[..] else { return None };
        (limit, offset, lock) = (locking.limit.clone(), locking.offset.clone(), only);
        relation = definitions.descend(&locking.query.relation);
    }
    let mut order = &[][..];
    if let Relation::Sort { input, keys } = relation {
        order = keys;
        relation = definitions.descend(input);
    }
    let mut grouping = None;
    if let Relation::Aggregate { input, keys, aggregates } = relation {
        grouping = Some((keys, aggregates));
        relation = definitions.descend(input);
    }
    if limit.iter().chain(&offset).any(has_subquery)
        || definitions.drops_volatile(&query.columns)
        || (grouping.is_none() && !order.is_empty() && limit.is_none())
    {
        return None;
    }
    let source = Source::of(relation)?;
    let stored = |column| source.scan.stored(definitions.origin(column));
    let sorted_by = |position: &dyn Fn(ColumnId) -> Option<usize>| {
        order
            .iter()
            .map(|key| Some(SortKey { column: position(key.column)?, ..*key }))
            .collect::<Option<Vec<_>>>()
    };

    let (output, order, projection) = if let Some((keys, aggregates)) = grouping {
        let results = || keys.iter().chain(aggregates.iter().map(|(column, _)| column));
        let mut position = |column| {
            results().position(|&result| definitions.origin(result) == definitions.origin(column))
        };
        let output = Output::Groups {
            keys: keys.iter().map(|&key| stored(key)).collect::<Option<_>>()?,
            aggregates: aggregates
                .iter()
                .map(|(_, call)| aggregate(call, stored))
                .collect::<Option<_>>()?,
        };
        (
            output,
            sorted_by(&position)?,
            Projection::new(&query.columns, &definitions, columns, &mut position)?,
        )
    } else {
        let mut read = Vec::with_capacity(query.columns.len());
        let mut position = |column| {
            let column = stored(column)?;
            Some(read.iter().position(|&other| other == column).unwrap_or_else(|| {
                read.push(column);
                read.len() - 1
            }))
        };
        let projection = Projection::new(&query.columns, &definitions, columns, &mut position)?;
        read.extend(lock.iter().flat_map(|_| [ROW_ID, ROW_VERSION]));
        (Output::Rows(read), sorted_by(&stored)?, projection)
    };
    Some(Shape::Select(Select { source, output, order, limit, offset, projection, lock }))
}

fn aggregate(
    call: &AggregateCall,
    stored: impl Fn(ColumnId) -> Option<ColumnId>,
) -> Option<Aggregate> {
    // An order changes only how a sum of floats rounds, but that too is part of the answer.
    let AggregateCall {
        function: AggregateKind::Basic(function),
        arguments,
        distinct: false,
        filter: None,
        order,
    } = call
    else {
        return None;
    };
    let column = match arguments.first() {
        Some(&argument) => Some(stored(argument)?),
        None => None,
    };
    order.is_empty().then_some(Aggregate { function: *function, column })
}

impl Select {
    pub fn operation(&self, bindings: &Bindings) -> Result<Option<Operation>> {
        let count = |scalar: &Option<Scalar>, clause| match scalar {
            Some(scalar) => row_count(scalar.evaluate(bindings)?, clause),
            None => Ok(None),
        };
        let rows_to_skip = count(&self.offset, RowCountClause::Offset)?.unwrap_or(0);
        let limit = count(&self.limit, RowCountClause::Limit)?.map(|limit| limit + rows_to_skip);
        let sorts_rows = matches!(self.output, Output::Rows(_)) && !self.order.is_empty();
        if sorts_rows && limit.is_none_or(|limit| limit > MAX_DIRECT_SORTED_ROWS) {
            return Ok(None);
        }
        let read = Read {
            table: self.source.scan.table.id,
            filter: self.source.filter(bindings)?,
            ring: None,
            output: self.output.clone(),
            order: self.order.clone(),
            limit,
        };
        let finish = Finish { rows_to_skip, projection: self.projection.folded(bindings)? };
        Ok(Some(match self.lock {
            None => Operation::Read { read, finish },
            Some(lock) => Operation::Lock { read, finish, lock },
        }))
    }
}
