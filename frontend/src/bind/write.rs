//! `UPDATE` and `DELETE`, each as a query for the rows to write, and what they share with `INSERT`.

use std::sync::Arc;

use crescando_storage::{CastContext, ColumnId, Error, Result, SqlState};
use crescando_table::{Column, ColumnDefault, Privileges, Table};
use sqlparser::ast::{
    self, AssignmentTarget, FromTable, SelectItem, SetExpr, TableWithJoins, UpdateTableFromKind,
};

use super::assignment;
use super::coerce::{can_cast, type_name};
use super::expression::{is_default, unparenthesized};
use super::from::named;
use super::query::{Block, Parts};
use super::scope::{Clause, Level, Range, RangeColumns};
use super::select::filtered;
use super::table::column_index;
use super::target::Computed;
use super::{Binder, Described, Typed, at, fail, foreign_syntax, refuse, valid_name};
use crate::{Constraints, Query, Relation, Scalar, Scan, Statement, Write, WriteKind};

/// The error for giving a value to an identity column that takes none.
pub fn generated_always(message: String, Column { name, .. }: &Column) -> Error {
    let detail = format!("Column \"{name}\" is an identity column defined as GENERATED ALWAYS.");
    Error::new(SqlState::GENERATED_ALWAYS, message).with_detail(detail)
}

impl<'a> Binder<'a> {
    pub(super) fn query_or_write(&mut self, query: &'a ast::Query) -> Result<Described> {
        let Parts { with, body, tail: _ } = Parts::new(query)?;
        let (SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write)) = body
        else {
            let block = self.query(query)?;
            let (query, fields) = self.finish(block)?;
            return Ok((Statement::Query(query), Some(fields)));
        };
        let described = self.with(with, |binder| {
            binder.reads_target = (!binder.rights().is_superuser()).then_some(false);
            binder.in_level(Level::default(), |binder| match write {
                ast::Statement::Insert(insert) => binder.insert(insert),
                ast::Statement::Update(update) => binder.update(update),
                ast::Statement::Delete(delete) => binder.delete(delete),
                _ => Err(foreign_syntax("a statement")),
            })
        })?;
        if let (Statement::Write(write), Some(reads)) = (&described.0, self.reads_target.take()) {
            let updates = write.conflict.as_ref().is_some_and(|it| !it.assignments.is_empty());
            let needs = [
                (Privileges::INSERT, write.kind == WriteKind::Insert),
                (Privileges::UPDATE, write.kind == WriteKind::Update || updates),
                (Privileges::DELETE, write.kind == WriteKind::Delete),
                (Privileges::SELECT, reads),
            ];
            let mut needed = needs.into_iter().filter(|(_, is_needed)| *is_needed);
            needed.try_for_each(|(privilege, _)| self.require(write.table.oid, privilege))?;
        }
        Ok(described)
    }

    /// The value of each column that a `SET` names, by its index and in the table's order. The
    /// statement's columns for the old row begin at `first`.
    pub(super) fn assignments(
        &mut self,
        table: &Table,
        first: ColumnId,
        assignments: &'a [ast::Assignment],
    ) -> Result<Vec<(ColumnId, Scalar)>> {
        self.level().clause = Clause::Plain("UPDATE");
        let mut row = vec![None; table.columns.len()];
        // How many parts of each column have been assigned.
        let mut parts = vec![0; table.columns.len()];
        for ast::Assignment { target, value } in assignments {
            let (names, values) = match target {
                AssignmentTarget::ColumnName(name) => {
                    (std::slice::from_ref(name), vec![self.unless_default(value)?])
                }
                AssignmentTarget::Tuple(names) => (&names[..], self.assigned_row(value)?),
            };
            if names.len() != values.len() {
                let message = "number of columns does not match number of values";
                return fail(SqlState::SYNTAX_ERROR, message);
            }
            for (name, value) in names.iter().zip(values) {
                let (name, subscripts) = assignment::target(name)?;
                let index =
                    column_index(table, valid_name(name)?).map_err(|error| at(error, name.span))?;
                let (column, earlier) = (&table.columns[index], parts[index]);
                let scalar = match self.assigned_part(column, subscripts, earlier)? {
                    None => self.updated(value, column)?,
                    Some(part) => {
                        let innermost = self.levels.len() - 1;
                        let old = row[index].take_if(|_| earlier > 0);
                        let old =
                            old.unwrap_or_else(|| self.reference(innermost, first + index).scalar);
                        parts[index] += 1;
                        self.assign_part(old, &part, value, column)?
                    }
                };
                if row[index].replace(scalar).is_some() {
                    let message = format!("multiple assignments to same column \"{}\"", name.value);
                    return fail(SqlState::SYNTAX_ERROR, message);
                }
            }
        }
        Ok((0..).zip(row).filter_map(|(index, scalar)| Some((index, scalar?))).collect())
    }

    pub(super) fn unless_default(&mut self, expr: &'a ast::Expr) -> Result<Option<Typed>> {
        (!is_default(expr)).then(|| self.expression(expr)).transpose()
    }

    /// What `SET (a, b) =` is followed by.
    fn assigned_row(&mut self, row: &'a ast::Expr) -> Result<Vec<Option<Typed>>> {
        match unparenthesized(row) {
            ast::Expr::Tuple(values) => {
                values.iter().map(|value| self.unless_default(value)).collect()
            }
            ast::Expr::Subquery(query) => {
                Ok(self.row_subquery(query)?.into_iter().map(Some).collect())
            }
            _ => fail(
                SqlState::FEATURE_NOT_SUPPORTED,
                "source for a multiple-column UPDATE item must be a sub-SELECT or ROW() expression",
            ),
        }
    }

    /// `None` stands for `DEFAULT`.
    fn updated(&mut self, value: Option<Typed>, column: &Column) -> Result<Scalar> {
        let Some(value) = value else { return self.column_default(column) };
        let scalar = self.assign(value, column)?;
        if let Some(ColumnDefault::Identity { always: true, .. }) = column.default {
            let message = format!("column \"{}\" can only be updated to DEFAULT", column.name);
            return Err(generated_always(message, column));
        }
        Ok(scalar)
    }

    pub(super) fn assign(&mut self, value: Typed, column: &Column) -> Result<Scalar> {
        self.assign_as("expression", value, column)
    }

    /// Casts a value to a column's type. An error calls the value `what`.
    pub(super) fn assign_as(
        &mut self,
        what: &str,
        value: Typed,
        column: &Column,
    ) -> Result<Scalar> {
        let Column { name, ty, .. } = column;
        if !can_cast(value.ty, *ty, CastContext::Assignment) {
            let message = format!(
                "column \"{name}\" is of type {} but {what} is of type {}",
                ty.unmodified(),
                type_name(value.ty)
            );
            let error = Error::new(SqlState::DATATYPE_MISMATCH, message)
                .with_hint("You will need to rewrite or cast the expression.");
            return Err(at(error, value.span));
        }
        self.convert(value, *ty, false)
    }

    fn update(&mut self, update: &'a ast::Update) -> Result<Described> {
        let ast::Update {
            update_token: _,
            optimizer_hints: _,
            table,
            assignments,
            from,
            selection,
            returning,
            output: None,
            or: None,
            order_by,
            limit: None,
        } = update
        else {
            return Err(foreign_syntax("UPDATE"));
        };
        let from = match from {
            None if order_by.is_empty() => &[][..],
            Some(UpdateTableFromKind::AfterSet(from)) if order_by.is_empty() => from,
            _ => return Err(foreign_syntax("UPDATE")),
        };
        let (table, scan, relation) = self.matched_rows(table, from, selection.as_ref())?;
        let mut row: Vec<_> = (scan.first..).take(table.columns.len()).collect();
        let (mut computed, mut assigned) = (Computed::default(), Vec::new());
        for (index, scalar) in self.assignments(table, scan.first, assignments)? {
            row[index] = computed.fresh_column(scalar, table.columns[index].ty, &mut self.columns);
            assigned.push(index);
        }
        let columns = [&scan.identity(), &row[..]].concat();
        let write = Write {
            kind: WriteKind::Update,
            table: table.clone(),
            target: Some(scan),
            source: Query { relation: computed.over(relation), columns },
            constraints: self.constraints(table, Some(&assigned))?,
            conflict: None,
        };
        self.returning(write, returning.as_deref())
    }

    fn delete(&mut self, delete: &'a ast::Delete) -> Result<Described> {
        let ast::Delete {
            delete_token: _,
            optimizer_hints: _,
            tables,
            from: FromTable::WithFromKeyword(from),
            using,
            selection,
            returning,
            output: None,
            order_by,
            limit: None,
        } = delete
        else {
            return Err(foreign_syntax("DELETE"));
        };
        let ([], [table], []) = (&tables[..], &from[..], &order_by[..]) else {
            return Err(foreign_syntax("DELETE"));
        };
        let (table, scan, relation) =
            self.matched_rows(table, using.as_deref().unwrap_or_default(), selection.as_ref())?;
        let write = Write {
            kind: WriteKind::Delete,
            table: table.clone(),
            source: Query { relation, columns: scan.identity().into() },
            target: Some(scan),
            constraints: Arc::new(Constraints::none(table)),
            conflict: None,
        };
        self.returning(write, returning.as_deref())
    }

    /// The rows that an `UPDATE` or a `DELETE` acts on, each once, beside one match from the `others`.
    fn matched_rows(
        &mut self,
        target: &'a TableWithJoins,
        others: &'a [TableWithJoins],
        selection: Option<&'a ast::Expr>,
    ) -> Result<(&'a Arc<Table>, Scan, Relation)> {
        let (name, alias, arguments) = named(&target.relation)?;
        if !target.joins.is_empty()
            || arguments.is_some()
            || alias.is_some_and(|alias| !alias.columns.is_empty())
        {
            return Err(foreign_syntax("the table to change"));
        }
        let table = self.table(name)?;
        let scan = self.columns.add_table(table);
        self.add_range(
            Range::new(Some(&table.name), RangeColumns::Table(table, scan.first)),
            alias,
        )?;
        let joined = self.items_of_from(Relation::Scan(scan.clone()), others)?;
        let mut relation = filtered(joined, self.selection(selection)?);
        if !others.is_empty() {
            relation = Relation::DistinctOn {
                input: Box::new(relation),
                keys: vec![scan.identity()[0]],
                order: Vec::new(),
            };
        }
        Ok((table, scan, relation))
    }

    /// Adds `RETURNING`. The first range in scope is the table's.
    pub(super) fn returning(
        &mut self,
        mut write: Write,
        items: Option<&'a [SelectItem]>,
    ) -> Result<Described> {
        write.source.columns.iter().for_each(|&column| self.columns.mark_used(column));
        let Some(items) = items else { return Ok((Statement::Write(write), None)) };
        let level = self.level();
        level.clause = Clause::Plain("RETURNING");
        if write.kind != WriteKind::Delete {
            let names = write.table.columns.iter().map(|column| column.name.as_str().into());
            level.ranges[0].columns =
                RangeColumns::Listed(names.zip(write.row().iter().copied()).collect());
        }
        let targets = self.targets(items)?;
        refuse(targets.is_empty(), "RETURNING no columns")?;
        let (query, fields) = self.finish(Block { relation: write.source.relation, targets })?;
        write.source.relation = query.relation;
        write.source.columns.extend(query.columns);
        Ok((Statement::Write(write), Some(fields)))
    }
}
