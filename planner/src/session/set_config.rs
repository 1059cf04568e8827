//! `set_config`, with which PostgreSQL's own tools begin each session.
//!
//! Only the session can change a setting, and a query's rows are computed apart from it. So the
//! session itself runs a `SELECT` with no `FROM` that lists such calls, and any other call is refused.

use crescando_frontend::functions::Function;
use crescando_frontend::{
    Bindings, Extension, Query, Relation, Scalar, SetForm, Statement, has_subquery,
};
use crescando_storage::{
    ArrayBuilder, ColumnId, Error, Expr, Result, SqlState, Value, record_batch,
};

use super::Session;
use crate::prepared::Invocation;
use crate::response::Source;
use crate::{Command, Response, RowStream};

/// That of a statement which is only a select list, if `set_config` is among its entries.
pub(super) fn select_list(statement: &Statement) -> Option<&[(ColumnId, Scalar)]> {
    let Statement::Query(Query { relation: Relation::Map { input, columns }, columns: wanted }) =
        statement
    else {
        return None;
    };
    let scalars = || columns.iter().map(|(_, scalar)| scalar);
    let is_own = matches!(**input, Relation::Unit)
        && scalars().any(|scalar| arguments(scalar).is_some())
        && columns.iter().map(|(id, _)| id).eq(wanted)
        && !scalars().any(has_subquery);
    is_own.then_some(columns)
}

fn arguments(scalar: &Scalar) -> Option<&[Scalar]> {
    match scalar {
        Expr::Extension(Extension::Call { function, .. }, arguments)
            if *function == Function::SET_CONFIG =>
        {
            Some(arguments)
        }
        _ => None,
    }
}

impl Session {
    /// Each entry sees the settings that those before it have made.
    pub(super) fn set_config(
        &mut self,
        list: &[(ColumnId, Scalar)],
        invocation: &Invocation,
    ) -> Result<Response> {
        let mut arrays = Vec::new();
        for (column, scalar) in list {
            let bindings = Bindings { context: &self.context, ..invocation.bindings() };
            let value = match arguments(scalar) {
                Some([name, value, is_local]) => {
                    let [name, value, is_local] =
                        [name, value, is_local].map(|it| it.evaluate(&bindings));
                    self.configure(name?, value?, is_local?)?
                }
                _ => scalar.evaluate(&bindings)?,
            };
            let mut array = ArrayBuilder::new(invocation.plan.columns.ty(*column), 1);
            array.push(&value);
            arrays.push(array.finish());
        }
        let fields = invocation.plan.fields.clone();
        let fields = fields.ok_or_else(|| Error::internal("a query has no columns"))?;
        let row = Source::of(vec![record_batch(arrays, 1)]);
        Ok(Response::Rows(RowStream::new(Command::Select, fields, row)))
    }

    fn configure(&mut self, name: Value, value: Value, is_local: Value) -> Result<Value> {
        let name = name.as_str().ok_or_else(|| {
            Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, "SET requires parameter name")
        })?;
        let form =
            if matches!(is_local, Value::Bool(true)) { SetForm::Local } else { SetForm::Session };
        self.set(name, value.as_str(), form)?;
        let modes = self.open().modes;
        Ok(Value::Text(self.settings.current(modes).show(name)?.into()))
    }
}
