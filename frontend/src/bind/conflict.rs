//! `ON CONFLICT`: which keys decide, and what is done with a row that has one of them.

use std::collections::BTreeSet;

use crescando_storage::{Error, Result, SqlState, Type, Uniqueness};
use crescando_table::{IndexRole, Table};
use sqlparser::ast::{self, ConflictTarget, DoUpdate, OnConflictAction, SelectItem};

use super::names::parts;
use super::scope::{Clause, Range, RangeColumns};
use super::{Binder, at, fail, foreign_syntax, refuse, valid_name};
use crate::{Conflict, Field};

impl<'a> Binder<'a> {
    /// The only range in scope is the table's, which has no columns yet.
    pub(super) fn conflict(
        &mut self,
        table: &'a Table,
        ast::OnConflict { conflict_target, action }: &'a ast::OnConflict,
        returning: Option<&'a [SelectItem]>,
    ) -> Result<(Conflict, Option<Vec<Field>>)> {
        if conflict_target.is_none() && *action != OnConflictAction::DoNothing {
            let message =
                "ON CONFLICT DO UPDATE requires inference specification or constraint name";
            return Err(Error::new(SqlState::SYNTAX_ERROR, message)
                .with_hint("For example, ON CONFLICT (column_name)."));
        }
        let (first, width) = (self.columns.count(), table.columns.len());
        for column in table.columns.iter().chain(&table.columns) {
            self.columns.add(column.ty);
        }
        let arbiters = arbiters(table, conflict_target.as_ref())?;
        let (mut assigned, mut condition) = (Vec::new(), None);
        self.level().ranges[0].columns = RangeColumns::Table(table, first);
        if let OnConflictAction::DoUpdate(DoUpdate { assignments, selection }) = action {
            let excluded = RangeColumns::Table(table, first + width);
            self.add_range(Range::new(Some("excluded"), excluded), None)?;
            assigned = self.assignments(table, first, assignments)?;
            condition = self.selection(selection.as_ref())?;
            self.level().ranges.truncate(1);
        }

        let (mut returned, mut fields) = (Vec::new(), Vec::new());
        if let Some(items) = returning {
            self.level().clause = Clause::Plain("RETURNING");
            for mut target in self.targets(items)? {
                self.give_type(&mut target)?;
                let ty = target.value.ty.unwrap_or(Type::Text);
                returned.push((target.value.scalar, ty));
                fields.push(Field::new(target.name, ty));
            }
            refuse(fields.is_empty(), "RETURNING no columns")?;
        }
        let conflict =
            Conflict { arbiters, first, assignments: assigned, condition, returning: returned };
        Ok((conflict, returning.map(|_| fields)))
    }
}

fn arbiters(table: &Table, target: Option<&ConflictTarget>) -> Result<Vec<usize>> {
    let unique = (0..table.indexes.len())
        .filter(|&place| table.indexes[place].uniqueness != Uniqueness::None);
    match target {
        None => Ok(unique.collect()),
        Some(ConflictTarget::Columns(names)) => {
            let mut wanted = BTreeSet::new();
            for name in names {
                let text = valid_name(name)?;
                let missing = || {
                    let message = format!("column \"{text}\" does not exist");
                    at(Error::new(SqlState::UNDEFINED_COLUMN, message), name.span)
                };
                let index = table.columns.iter().position(|column| column.name == text);
                wanted.insert(index.ok_or_else(missing)?);
            }
            let fits = |&place: &usize| {
                table.indexes[place].columns.iter().copied().collect::<BTreeSet<_>>() == wanted
            };
            match unique.filter(fits).collect::<Vec<_>>() {
                none if none.is_empty() => fail(
                    SqlState::INVALID_COLUMN_REFERENCE,
                    "there is no unique or exclusion constraint matching the ON CONFLICT specification",
                ),
                found => Ok(found),
            }
        }
        Some(ConflictTarget::OnConstraint(name)) => {
            let [name] = parts(name)?[..] else { return Err(foreign_syntax("ON CONFLICT")) };
            let name = valid_name(name)?;
            let mut indexes = table.indexes.iter();
            match indexes.position(|index| index.name == name && index.role != IndexRole::Index) {
                Some(place) => Ok(vec![place]),
                None if table.checks.iter().any(|check| check.name == name) => fail(
                    SqlState::WRONG_OBJECT_TYPE,
                    "constraint in ON CONFLICT clause has no associated index",
                ),
                None => fail(
                    SqlState::UNDEFINED_OBJECT,
                    format!("constraint \"{name}\" for table \"{}\" does not exist", table.name),
                ),
            }
        }
    }
}
