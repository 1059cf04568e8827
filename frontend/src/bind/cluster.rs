//! A `SELECT` that changes the cluster.

use crescando_storage::{Expr, Type};

use super::Binder;
use crate::functions::Reconfiguration;
use crate::{Extension, Query, Relation, Statement};

impl Binder<'_> {
    /// Makes a [`Statement::Reconfigure`] of a query whose last step computes one such call, and
    /// nothing else. Any other statement stays as it is.
    pub(super) fn as_reconfiguration(&mut self, mut statement: Statement) -> Statement {
        let Statement::Query(Query { relation, columns: wanted }) = &mut statement else {
            return statement;
        };
        let Relation::Map { input, columns } = relation else { return statement };
        let [(id, Expr::Extension(Extension::Call { function, .. }, arguments))] = &mut columns[..]
        else {
            return statement;
        };
        let Some(change) = Reconfiguration::of(*function).filter(|_| *wanted == [*id]) else {
            return statement;
        };
        let addresses = arguments.drain(..).map(|address| (self.columns.add(Type::Text), address));
        *columns = addresses.collect();
        *wanted = columns.iter().map(|(id, _)| *id).collect();
        if columns.is_empty() {
            *relation = std::mem::replace(&mut **input, Relation::Unit);
        }
        Statement::Reconfigure { change, source: Box::new(statement) }
    }
}
