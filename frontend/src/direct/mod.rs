//! The direct path: statements that one scan or one change can do, and that need no query engine.
//!
//! [`lower`] looks at a statement's shape once. What it decides holds for any parameters, because
//! it asks only whether each expression will be free of extensions once folded. Each execution then
//! folds those expressions and fills in the operation.
//!
//! Left out, and so for the planner: joins, subqueries, windows, `HAVING`, aggregates over or by
//! expressions, sorting all of a table, and functions of columns anywhere but in the select list.

mod finish;
mod read;
mod write;

use std::sync::Arc;

use crescando_storage::{Change, ColumnId, Error, Expr, Read, Result, Value};
use crescando_table::Table;
pub use finish::Finish;

use crate::fold::renumber;
use crate::{
    Bindings, Columns, Extension, Relation, RowLock, Scalar, Scan, Statement, contains, fold,
    has_volatile,
};

/// A statement lowered for the direct path.
#[derive(Debug)]
pub struct Direct(Shape);

#[derive(Debug)]
enum Shape {
    Constant(finish::Projection),
    Select(read::Select),
    Insert(write::Insert),
    Modify(write::Modify),
}

/// One execution of a [`Direct`].
#[derive(Debug)]
pub enum Operation {
    Read {
        read: Read,
        finish: Finish,
    },
    /// A `SELECT` without `FROM`, which is to be applied to one row with no columns.
    Rows(Finish),
    /// An update or a delete. What it returns is already the statement's result.
    Write(Change),
    /// Whole rows that are still to be computed and checked, since that may advance a sequence.
    /// `returning` takes batches of them.
    Insert {
        rows: Arc<Vec<Vec<Scalar>>>,
        returning: Option<Finish>,
    },
    /// A read whose last two columns are its rows' identities, and whose limit counts only the rows
    /// that could be locked.
    Lock {
        read: Read,
        finish: Finish,
        lock: RowLock,
    },
}

/// The direct form of a query or a write, if it has one.
pub fn lower(statement: &Statement, columns: &Columns) -> Option<Direct> {
    match statement {
        Statement::Query(query) => read::lower(query, columns),
        Statement::Write(write) => write::lower(write, columns),
        _ => None,
    }
    .map(Direct)
}

impl Direct {
    /// The table that is read or written.
    pub fn table(&self) -> Option<&Arc<Table>> {
        match &self.0 {
            Shape::Constant(_) => None,
            Shape::Select(select) => Some(&select.source.scan.table),
            Shape::Insert(insert) => Some(&insert.table),
            Shape::Modify(modify) => Some(&modify.source.scan.table),
        }
    }

    /// `None` if a `LIMIT` turns out to leave more rows to sort than the scan keeps.
    pub fn operation(&self, bindings: &Bindings) -> Result<Option<Operation>> {
        Ok(Some(match &self.0 {
            Shape::Constant(projection) => Operation::Rows(Finish {
                rows_to_skip: 0,
                projection: projection.folded(bindings)?,
            }),
            Shape::Select(select) => return select.operation(bindings),
            Shape::Insert(insert) => insert.operation(bindings)?,
            Shape::Modify(modify) => Operation::Write(modify.change(bindings)?),
        }))
    }
}

/// The rows of one table that pass a filter which storage can evaluate.
#[derive(Debug)]
struct Source {
    scan: Scan,
    filter: Option<Scalar>,
}

impl Source {
    fn of(relation: &Relation) -> Option<Self> {
        let (input, filter) = match relation {
            Relation::Filter { input, predicate } => (&**input, Some(predicate)),
            _ => (relation, None),
        };
        let Relation::Scan(scan) = input else { return None };
        filter.is_none_or(is_storable).then(|| Self { scan: scan.clone(), filter: filter.cloned() })
    }

    fn filter(&self, bindings: &Bindings) -> Result<Option<Expr>> {
        let filter = self
            .filter
            .as_ref()
            .map(|filter| store(filter, bindings, &|column| self.scan.stored(column)));
        Ok(filter.transpose()?.filter(|filter| !matches!(filter, Expr::Literal(Value::Bool(true)))))
    }
}

/// Whether folding will leave no extension, whatever the parameters.
fn is_storable(scalar: &Scalar) -> bool {
    let varies = |part: &Scalar| match part {
        Expr::Column(_) | Expr::Extension(Extension::Subquery(_), _) => true,
        Expr::Extension(extension, _) => extension.is_volatile(),
        _ => false,
    };
    match scalar {
        Expr::Extension(Extension::Any(test), arguments)
            if let [operand, array] = &arguments[..]
                && crate::fold::can_spell_out(test, operand) =>
        {
            is_storable(operand) && !contains(array, &varies)
        }
        Expr::Extension(..) => !contains(scalar, &varies),
        _ => scalar.children().all(is_storable),
    }
}

/// Folds an expression that [`is_storable`], and gives its columns the numbers they are `stored` by.
fn store(
    scalar: &Scalar,
    bindings: &Bindings,
    stored: &impl Fn(ColumnId) -> Option<ColumnId>,
) -> Result<Expr> {
    renumber(&fold(scalar, bindings)?, stored)
        .ok_or_else(|| Error::internal("a direct expression did not fold"))
}

/// The columns that [`Relation::Map`]s define, gathered on the way down a tree.
#[derive(Default)]
struct Definitions<'a>(foldhash::HashMap<ColumnId, &'a Scalar>);

impl<'a> Definitions<'a> {
    /// The first relation at or below this one that is not a map.
    fn descend(&mut self, mut relation: &'a Relation) -> &'a Relation {
        while let Relation::Map { input, columns } = relation {
            self.0.extend(columns.iter().map(|(column, scalar)| (*column, scalar)));
            relation = input;
        }
        relation
    }

    /// The column of which this one is a mere copy, or else itself.
    fn origin(&self, mut column: ColumnId) -> ColumnId {
        while let Some(Expr::Column(original)) = self.0.get(&column) {
            column = *original;
        }
        column
    }

    /// Whether a volatile column is not among those wanted. It must be computed all the same.
    fn drops_volatile(&self, wanted: &[ColumnId]) -> bool {
        let is_wanted = |column| wanted.iter().any(|own| self.origin(*own) == column);
        self.0.iter().any(|(column, scalar)| has_volatile(scalar) && !is_wanted(*column))
    }

    fn get(&self, column: ColumnId) -> Option<&'a Scalar> {
        self.0.get(&column).copied()
    }
}
