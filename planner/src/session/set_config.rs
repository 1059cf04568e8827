//! `set_config`, with which PostgreSQL's own tools begin each session.
//!
//! Only the session can change a setting, and a query's rows are computed apart from it. So the
//! session itself runs a `SELECT` that is nothing but such calls, and any other call is refused.

use crescando_frontend::functions::Function;
use crescando_frontend::{Extension, Query, Relation, Scalar, SetForm, Statement, has_subquery};
use crescando_storage::{Error, Expr, Result, SqlState, Value};

use super::Session;
use crate::prepared::Invocation;
use crate::{Command, Response, RowStream};

/// The arguments of each call, if the statement is a list of calls and no more.
pub(super) fn calls(statement: &Statement) -> Option<Vec<&[Scalar]>> {
    let Statement::Query(Query { relation: Relation::Map { input, columns }, columns: wanted }) =
        statement
    else {
        return None;
    };
    if !matches!(**input, Relation::Unit) || !columns.iter().map(|(id, _)| id).eq(wanted) {
        return None;
    }
    let calls = columns.iter().map(|(_, scalar)| match scalar {
        Expr::Extension(Extension::Call { function, .. }, arguments)
            if *function == Function::SET_CONFIG && !has_subquery(scalar) =>
        {
            Some(&arguments[..])
        }
        _ => None,
    });
    calls.collect()
}

impl Session {
    pub(super) fn set_config(
        &mut self,
        calls: &[&[Scalar]],
        invocation: &Invocation,
    ) -> Result<Response> {
        let mut shown = Vec::new();
        for arguments in calls {
            let argument = |index: usize| arguments[index].evaluate(&invocation.bindings());
            let (name, value, is_local) = (argument(0)?, argument(1)?, argument(2)?);
            let name = name.as_str().ok_or_else(|| {
                Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, "SET requires parameter name")
            })?;
            let form = if matches!(is_local, Value::Bool(true)) {
                SetForm::Local
            } else {
                SetForm::Session
            };
            self.set(name, value.as_str(), form)?;
            let modes = self.open().modes;
            shown.push(self.settings.show(name, modes)?.to_owned());
        }
        let fields = invocation.plan.fields.clone();
        let fields = fields.ok_or_else(|| Error::internal("a query has no columns"))?;
        Ok(Response::Rows(RowStream::text(Command::Select, fields, &shown)))
    }
}
