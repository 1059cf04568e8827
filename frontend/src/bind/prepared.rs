//! The types in a `PREPARE`, and the values in an `EXECUTE`.

use crescando_storage::{CastContext, Error, Result, SqlState, Type, Value};

use super::coerce::{can_cast, type_name};
use super::scope::{Clause, Level};
use super::{Binder, fail, types};
use crate::functions::Context;
use crate::{Arguments, Bindings, Preparation, has_subquery};

impl Preparation {
    pub fn declared_types(&self) -> Result<Vec<Option<Type>>> {
        self.types.iter().map(|ty| Ok(Some(types::resolve(ty)?.unmodified()))).collect()
    }
}

impl Arguments {
    /// The values for the parameters of the prepared statement `name`.
    pub fn evaluate(&self, name: &str, types: &[Type], context: &Context) -> Result<Vec<Value>> {
        if self.0.len() != types.len() {
            let message = format!("wrong number of parameters for prepared statement \"{name}\"");
            return Err(Error::new(SqlState::SYNTAX_ERROR, message).with_detail(format!(
                "Expected {} parameters but got {}.",
                types.len(),
                self.0.len()
            )));
        }
        let mut binder = Binder::new(&context.catalog, &context.namespace, &context.zone);
        binder
            .levels
            .push(Level { clause: Clause::Plain("EXECUTE parameters"), ..Level::default() });
        let mut values = Vec::new();
        for (expr, &ty) in self.0.iter().zip(types) {
            let typed = binder.expression(expr)?;
            if !can_cast(typed.ty, ty, CastContext::Assignment) {
                let (number, given) = (values.len() + 1, type_name(typed.ty));
                let message = format!(
                    "parameter ${number} of type {given} cannot be coerced to the expected type {ty}"
                );
                return fail(SqlState::DATATYPE_MISMATCH, message);
            }
            let scalar = binder.convert(typed, ty, false)?;
            if has_subquery(&scalar) || binder.uses_sizes {
                return fail(
                    SqlState::FEATURE_NOT_SUPPORTED,
                    "cannot use subquery in EXECUTE parameter",
                );
            }
            values.push(scalar.evaluate(&Bindings { parameters: &[], outer: &[], context })?);
        }
        Ok(values)
    }
}
