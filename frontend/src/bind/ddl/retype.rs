//! `ALTER COLUMN ... TYPE`.
//!
//! Defaults and checks are kept as text, so binding them again gives them the new type's meaning.

use crescando_storage::{CastContext, ColumnId, Error, Result, SqlState, Type};
use crescando_table::{Column, ColumnDefault, Table};
use sqlparser::ast::{DataType, Expr};

use super::column;
use super::draft::Draft;
use crate::bind::coerce::can_cast;
use crate::bind::scope::{Clause, Level, Range, RangeColumns};
use crate::bind::{Typed, fail, types};
use crate::{Scalar, SequenceOptions, has_subquery, quote_name};

impl<'a> Draft<'a, '_> {
    pub fn change_type(
        &mut self,
        old: &'a Table,
        at: ColumnId,
        data_type: &DataType,
        using: Option<&'a Expr>,
    ) -> Result<()> {
        let ty = types::resolve(data_type)?;
        let column = Column { ty, ..self.table.columns[at].clone() };
        column::check_type(&column)?;
        let Column { name, number, .. } = &column;
        if !self.changed_columns.insert(*number) {
            let message = format!("cannot alter type of column \"{name}\" twice");
            return fail(SqlState::FEATURE_NOT_SUPPORTED, message);
        }
        let value = match using {
            Some(using) => self.transformed(old, using)?,
            None => Typed::new(self.origins[at].clone(), self.table.columns[at].ty),
        };
        self.origins[at] = self.assigned(value, &column, using.is_some())?;

        let view = self.binder.catalog.dependents(old.oid).find(|user| {
            !self.edits.contains_key(&user.oid)
                && user.view().is_some_and(|view| view.query.uses(old.oid, *number))
        });
        if let Some(view) = view {
            let message = "cannot alter type of a column used by a view or rule";
            return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message)
                .with_detail(format!("view {} depends on column \"{name}\"", view.name)));
        }
        if let Some(ColumnDefault::Identity { sequence, .. }) = column.default {
            column::check_identity_type(ty)?;
            self.alter_sequence(
                sequence,
                &SequenceOptions { ty: Some(ty), ..SequenceOptions::default() },
            )?;
        } else if self.binder.column_default(&column).is_err() {
            return Err(cannot_cast(&format!("default for column \"{name}\""), ty));
        }
        let checks = self.table.checks.iter();
        let affected = checks.filter(|check| check.condition.columns().any(|used| used == *number));
        self.unproven_checks.extend(affected.map(|check| check.name.clone()));
        self.table.columns[at] = column;
        Ok(())
    }

    /// `USING` reads the row as it was before any of the statement's actions.
    fn transformed(&mut self, old: &'a Table, using: &'a Expr) -> Result<Typed> {
        let ranges = vec![Range::new(Some(&old.name), RangeColumns::Table(old, 0))];
        let level =
            Level { ranges, clause: Clause::Plain("transform expressions"), ..Level::default() };
        let value = self.binder.in_level(level, |binder| binder.expression(using))?;
        if has_subquery(&value.scalar) {
            let message = "cannot use subquery in transform expression";
            return fail(SqlState::FEATURE_NOT_SUPPORTED, message);
        }
        Ok(value)
    }

    fn assigned(&mut self, value: Typed, column: &Column, has_using: bool) -> Result<Scalar> {
        let Column { name, ty, .. } = column;
        if can_cast(value.ty, *ty, CastContext::Assignment) {
            return self.binder.convert(value, *ty, false);
        }
        Err(if has_using {
            cannot_cast(&format!("result of USING clause for column \"{name}\""), *ty)
                .with_hint("You might need to add an explicit cast.")
        } else {
            cannot_cast(&format!("column \"{name}\""), *ty).with_hint(format!(
                "You might need to specify \"USING {}::{ty}\".",
                quote_name(name)
            ))
        })
    }
}

fn cannot_cast(what: &str, ty: Type) -> Error {
    let message = format!("{what} cannot be cast automatically to type {}", ty.unmodified());
    Error::new(SqlState::DATATYPE_MISMATCH, message)
}
