//! `INSERT`: whole rows made of the values that are given and the defaults of the rest.

use crescando_storage::{ColumnId, Error, Expr, Result, SqlState, Value};
use crescando_table::{Column, ColumnDefault, Table};
use sqlparser::ast::{self, OnInsert, SetExpr, SqliteOnConflict, TableObject};

use super::assignment::{self, Part};
use super::query::{Block, Parts, rows_of};
use super::scope::{Clause, Range, RangeColumns};
use super::table::{column_index, repeated_column};
use super::target::Computed;
use super::write::generated_always;
use super::{Binder, Described, Typed, at, fail, foreign_syntax, valid_name};
use crate::limits::MAX_INSERTED_VALUES;
use crate::{Query, Relation, Scalar, Statement, Write, WriteKind};

/// What becomes of a value that is given for an identity column.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Overriding {
    /// It is refused if the column is `GENERATED ALWAYS`.
    Nothing,
    /// It is taken.
    System,
    /// It is ignored.
    User,
}

/// The columns that an `INSERT` has values for, in its order.
struct Targets<'t> {
    table: &'t Table,
    /// A column can have several targets if each is a part of it.
    columns: Vec<(ColumnId, Option<Part>)>,
    is_listed: bool,
    overriding: Overriding,
}

impl Targets<'_> {
    fn check_width(&self, width: usize) -> Result<()> {
        if width > self.columns.len() {
            fail(SqlState::SYNTAX_ERROR, "INSERT has more expressions than target columns")
        } else if width < self.columns.len() && self.is_listed {
            fail(SqlState::SYNTAX_ERROR, "INSERT has more target columns than expressions")
        } else {
            Ok(())
        }
    }
}

/// About how many values an expression takes the room of.
fn size(scalar: &Scalar) -> usize {
    let heap_bytes = if let Expr::Literal(value) = scalar { value.content_bytes() } else { 0 };
    1 + heap_bytes / size_of::<Scalar>() + scalar.children().map(size).sum::<usize>()
}

fn check_size(values: usize) -> Result<()> {
    if values <= MAX_INSERTED_VALUES {
        return Ok(());
    }
    let message = format!("VALUES can fill at most {MAX_INSERTED_VALUES} fields of a table");
    Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message).with_hint("Use COPY for bulk data."))
}

impl<'a> Binder<'a> {
    pub(super) fn insert(&mut self, insert: &'a ast::Insert) -> Result<Described> {
        let ast::Insert {
            insert_token: _,
            optimizer_hints: _,
            or,
            ignore: false,
            into: true,
            table: TableObject::TableName(name),
            table_alias,
            columns: names,
            overwrite: false,
            source,
            assignments,
            partitioned: None,
            after_columns,
            has_table_keyword: false,
            on: on @ (None | Some(OnInsert::OnConflict(_))),
            returning,
            output: None,
            replace_into: false,
            priority: None,
            insert_alias: None,
            settings: None,
            format_clause: None,
            multi_table_insert_type: None,
            multi_table_into_clauses,
            multi_table_when_clauses,
            multi_table_else_clause: None,
        } = insert
        else {
            return Err(foreign_syntax("INSERT"));
        };
        if assignments.len()
            + after_columns.len()
            + multi_table_into_clauses.len()
            + multi_table_when_clauses.len()
            > 0
        {
            return Err(foreign_syntax("INSERT"));
        }
        // See `parse::respell`.
        let overriding = match or {
            None => Overriding::Nothing,
            Some(SqliteOnConflict::Replace) => Overriding::System,
            Some(SqliteOnConflict::Ignore) => Overriding::User,
            Some(_) => return Err(foreign_syntax("INSERT")),
        };
        let table = self.table(name)?;
        let columns = self.inserted_columns(table, names)?;
        let targets = Targets { table, columns, is_listed: !names.is_empty(), overriding };
        let (relation, row) = self.inserted(&targets, source.as_deref())?;
        let name = table_alias
            .as_ref()
            .map_or(Ok(table.name.as_str()), |alias| valid_name(&alias.alias))?;
        self.level().ranges.push(Range::new(Some(name), RangeColumns::Listed(Vec::new())));
        let mut write = Write {
            kind: WriteKind::Insert,
            table: table.clone(),
            target: None,
            source: Query { relation, columns: row },
            constraints: self.constraints(table, None)?,
            conflict: None,
        };
        let Some(OnInsert::OnConflict(clause)) = on else {
            return self.returning(write, returning.as_deref());
        };
        write.source.columns.iter().for_each(|&column| self.columns.mark_used(column));
        let (conflict, fields) = self.conflict(table, clause, returning.as_deref())?;
        write.conflict = Some(Box::new(conflict));
        Ok((Statement::Write(write), fields))
    }

    /// No names means all.
    fn inserted_columns(
        &mut self,
        table: &Table,
        names: &'a [ast::ObjectName],
    ) -> Result<Vec<(ColumnId, Option<Part>)>> {
        if names.is_empty() {
            return Ok((0..table.columns.len()).map(|index| (index, None)).collect());
        }
        self.level().clause = Clause::Plain("INSERT");
        // For each column, the number of its targets and whether one of them is all of it.
        let mut seen = vec![(0, false); table.columns.len()];
        let column = |name| {
            let (name, subscripts) = assignment::target(name)?;
            let index =
                column_index(table, valid_name(name)?).map_err(|error| at(error, name.span))?;
            let (earlier, is_whole) = seen[index];
            if is_whole || earlier > 0 && subscripts.is_empty() {
                return Err(at(repeated_column(&name.value), name.span));
            }
            seen[index] = (earlier + 1, subscripts.is_empty());
            Ok((index, self.assigned_part(&table.columns[index], subscripts, earlier)?))
        };
        names.iter().map(column).collect()
    }

    /// The new rows, and their columns in the table's order.
    fn inserted(
        &mut self,
        targets: &Targets,
        source: Option<&'a ast::Query>,
    ) -> Result<(Relation, Vec<ColumnId>)> {
        let Some(query) = source else {
            return self.inserted_values(targets, [&[][..]].into_iter());
        };
        match Parts::within_parentheses(query)? {
            Parts { with: None, body: SetExpr::Values(values), tail } if tail.is_empty() => {
                let rows = rows_of(values)?;
                targets.check_width(rows.clone().next().map_or(0, <[_]>::len))?;
                self.inserted_values(targets, rows)
            }
            _ => {
                let block = self.query(query)?;
                targets.check_width(block.targets.len())?;
                self.inserted_query(targets, block)
            }
        }
    }

    fn inserted_values(
        &mut self,
        targets: &Targets,
        rows: impl ExactSizeIterator<Item = &'a [ast::Expr]>,
    ) -> Result<(Relation, Vec<ColumnId>)> {
        let columns = &targets.table.columns;
        let parts = targets.columns.iter().filter_map(|(_, part)| part.as_ref());
        let subscripts: usize = parts.flat_map(|part| &part.subscripts).map(size).sum();
        let mut values = rows.len() * (columns.len() + subscripts);
        check_size(values)?;
        self.level().clause = Clause::Plain("VALUES");
        self.level().sets.in_only_row = rows.len() == 1;
        // Each default is bound when it is first needed, and kept with its size.
        let mut defaults: Vec<Option<(Scalar, usize)>> = vec![None; columns.len()];
        let rows = rows.map(|exprs| {
            let mut given = vec![None; columns.len()];
            for (expr, target) in exprs.iter().zip(&targets.columns) {
                let value = self.unless_default(expr)?;
                self.give(&mut given, value, target, targets)?;
            }
            let complete = |((given, column), known): ((_, &Column), &mut Option<_>)| {
                if let Some(given) = given {
                    return Ok(given);
                }
                let (default, size) = match known {
                    Some(known) => known,
                    None => {
                        let default = self.column_default(column)?;
                        let size = size(&default);
                        known.insert((default, size))
                    }
                };
                values += *size - 1;
                check_size(values).map(|()| Scalar::clone(default))
            };
            given.into_iter().zip(columns).zip(&mut defaults).map(complete).collect()
        });
        let rows = rows.collect::<Result<_>>()?;
        let columns: Vec<_> = columns.iter().map(|column| self.columns.add(column.ty)).collect();
        Ok((self.inserted_rows(&columns, rows)?, columns))
    }

    fn inserted_query(
        &mut self,
        targets: &Targets,
        block: Block,
    ) -> Result<(Relation, Vec<ColumnId>)> {
        let columns = &targets.table.columns;
        let mut given = vec![None; columns.len()];
        for (selected, target) in block.targets.into_iter().zip(&targets.columns) {
            self.give(&mut given, Some(selected.value), target, targets)?;
        }
        let (mut computed, mut row) = (Computed::default(), Vec::with_capacity(columns.len()));
        for (given, column) in given.into_iter().zip(columns) {
            let scalar = given.map_or_else(|| self.column_default(column), Ok)?;
            row.push(computed.exact_column(scalar, column.ty, &mut self.columns));
        }
        Ok((computed.over(block.relation), row))
    }

    /// Puts a target's value into a row. `None` stands for `DEFAULT`, in both.
    fn give(
        &mut self,
        row: &mut [Option<Scalar>],
        value: Option<Typed>,
        (index, part): &(ColumnId, Option<Part>),
        targets: &Targets,
    ) -> Result<()> {
        let (column, place) = (&targets.table.columns[*index], &mut row[*index]);
        *place = match (part, value) {
            (Some(part), value) => {
                let old = place.take().unwrap_or(Expr::Literal(Value::Null));
                Some(self.assign_part(old, part, value, column)?)
            }
            (None, Some(value)) => self.given(value, column, targets.overriding)?,
            (None, None) => None,
        };
        Ok(())
    }

    /// A value for a column, unless the column is to have its default all the same.
    fn given(
        &mut self,
        value: Typed,
        column: &Column,
        overriding: Overriding,
    ) -> Result<Option<Scalar>> {
        let scalar = self.assign(value, column)?;
        match (&column.default, overriding) {
            (Some(ColumnDefault::Identity { .. }), Overriding::User) => Ok(None),
            (Some(ColumnDefault::Identity { always: true, .. }), Overriding::Nothing) => {
                let message =
                    format!("cannot insert a non-DEFAULT value into column \"{}\"", column.name);
                Err(generated_always(message, column)
                    .with_hint("Use OVERRIDING SYSTEM VALUE to override."))
            }
            _ => Ok(Some(scalar)),
        }
    }
}
