//! `INSERT`, `UPDATE` and `DELETE`, each as a query for the rows to write.

use std::sync::Arc;

use crescando_storage::{CastContext, ColumnId, Error, Expr, Result, SqlState, Value};
use crescando_table::{Column, Table};
use sqlparser::ast::{
    self, AssignmentTarget, FromTable, Ident, ObjectName, SelectItem, SetExpr, TableObject,
    TableWithJoins, UpdateTableFromKind,
};

use super::coerce::{can_cast, type_name};
use super::expression::{is_default, unparenthesized};
use super::from::named;
use super::query::{Block, Parts, rows_of};
use super::scope::{Clause, Level, Range, RangeColumns};
use super::select::filtered;
use super::table::{column_index, column_list, parts};
use super::target::Computed;
use super::{Binder, Described, Typed, at, fail, foreign_syntax, refuse, valid_name};
use crate::limits::MAX_INSERTED_VALUES;
use crate::{Query, Relation, Scalar, Scan, Statement, Write, WriteKind};

/// No column has a default yet.
const DEFAULT: Scalar = Expr::Literal(Value::Null);

fn column_name(name: &ObjectName) -> Result<&Ident> {
    match parts(name)?[..] {
        [name] => Ok(name),
        [first, ..] => {
            let message =
                format!("column \"{}\" of the target relation does not exist", first.value);
            Err(at(Error::new(SqlState::UNDEFINED_COLUMN, message), first.span)
                .with_hint("A target column cannot be qualified."))
        }
        [] => Err(foreign_syntax("a name")),
    }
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
        self.with(with, |binder| {
            binder.in_level(Level::default(), |binder| match write {
                ast::Statement::Insert(insert) => binder.insert(insert),
                ast::Statement::Update(update) => binder.update(update),
                ast::Statement::Delete(delete) => binder.delete(delete),
                _ => Err(foreign_syntax("a statement")),
            })
        })
    }

    fn insert(&mut self, insert: &'a ast::Insert) -> Result<Described> {
        let ast::Insert {
            insert_token: _,
            optimizer_hints: _,
            or: None,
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
            on: None,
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
        let table = self.table(name)?;
        let targets =
            column_list(table, names.iter().map(column_name).collect::<Result<Vec<_>>>()?)?;
        let check_width = |width: usize| match width.cmp(&targets.len()) {
            std::cmp::Ordering::Greater => {
                fail(SqlState::SYNTAX_ERROR, "INSERT has more expressions than target columns")
            }
            std::cmp::Ordering::Less if !names.is_empty() => {
                fail(SqlState::SYNTAX_ERROR, "INSERT has more target columns than expressions")
            }
            _ => Ok(()),
        };
        let (relation, row) = match source
            .as_deref()
            .map(|query| Ok((query, Parts::within_parentheses(query)?)))
            .transpose()?
        {
            None => self.inserted_values(table, &targets, [&[][..]].into_iter())?,
            Some((_, Parts { with: None, body: SetExpr::Values(values), tail }))
                if tail.is_empty() =>
            {
                let rows = rows_of(values)?;
                check_width(rows.clone().next().map_or(0, <[_]>::len))?;
                self.inserted_values(table, &targets, rows)?
            }
            Some((query, _)) => {
                let block = self.query(query)?;
                check_width(block.targets.len())?;
                self.inserted_query(table, &targets, block)?
            }
        };
        let name = table_alias
            .as_ref()
            .map_or(Ok(table.name.as_str()), |alias| valid_name(&alias.alias))?;
        self.level().ranges.push(Range::new(Some(name), RangeColumns::Listed(Vec::new())));
        self.write(WriteKind::Insert, table, relation, &[], row, returning.as_deref())
    }

    fn inserted_values(
        &mut self,
        table: &Table,
        targets: &[ColumnId],
        rows: impl ExactSizeIterator<Item = &'a [ast::Expr]>,
    ) -> Result<(Relation, Vec<ColumnId>)> {
        if rows.len() * table.columns.len() > MAX_INSERTED_VALUES {
            let message =
                format!("VALUES can fill at most {MAX_INSERTED_VALUES} fields of a table");
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message)
                .with_hint("Use COPY for bulk data."));
        }
        self.level().clause = Clause::Plain("VALUES");
        let rows = rows.map(|exprs| {
            let mut row = vec![DEFAULT; table.columns.len()];
            for (expr, &index) in exprs.iter().zip(targets) {
                row[index] = self.assigned(expr, &table.columns[index])?;
            }
            Ok(row)
        });
        let rows = Arc::new(rows.collect::<Result<_>>()?);
        let columns: Vec<_> =
            table.columns.iter().map(|column| self.columns.add(column.ty)).collect();
        Ok((Relation::Values { columns: columns.clone(), rows }, columns))
    }

    fn inserted_query(
        &mut self,
        table: &Table,
        targets: &[ColumnId],
        block: Block,
    ) -> Result<(Relation, Vec<ColumnId>)> {
        let mut row = vec![DEFAULT; table.columns.len()];
        for (target, &index) in block.targets.into_iter().zip(targets) {
            row[index] = self.assign(target.value, &table.columns[index])?;
        }
        let mut computed = Computed::default();
        let row = row
            .into_iter()
            .zip(&table.columns)
            .map(|(scalar, column)| computed.exact_column(scalar, column.ty, &mut self.columns));
        let row = row.collect();
        Ok((computed.over(block.relation), row))
    }

    fn assigned(&mut self, expr: &'a ast::Expr, column: &Column) -> Result<Scalar> {
        if is_default(expr) {
            return Ok(DEFAULT);
        }
        let value = self.expression(expr)?;
        self.assign(value, column)
    }

    fn assign(&mut self, value: Typed, Column { name, ty }: &Column) -> Result<Scalar> {
        if !can_cast(value.ty, *ty, CastContext::Assignment) {
            let message = format!(
                "column \"{name}\" is of type {} but expression is of type {}",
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
        self.level().clause = Clause::Plain("UPDATE");
        let mut row: Vec<_> = (scan.first..).take(table.columns.len()).collect();
        let mut computed = Computed::default();
        for ast::Assignment { target, value } in assignments {
            let (names, values) = match (target, unparenthesized(value)) {
                (AssignmentTarget::ColumnName(name), _) => {
                    (std::slice::from_ref(name), std::slice::from_ref(value))
                }
                (AssignmentTarget::Tuple(names), ast::Expr::Tuple(values)) => {
                    (&names[..], &values[..])
                }
                (AssignmentTarget::Tuple(_), _) => {
                    return Err(Error::unsupported(
                        "assigning anything but a row to a list of columns",
                    ));
                }
            };
            if names.len() != values.len() {
                return fail(
                    SqlState::SYNTAX_ERROR,
                    "number of columns does not match number of values",
                );
            }
            for (name, value) in names.iter().zip(values) {
                let name = column_name(name)?;
                let index =
                    column_index(table, valid_name(name)?).map_err(|error| at(error, name.span))?;
                let scalar = self.assigned(value, &table.columns[index])?;
                if row[index] != scan.first + index {
                    return fail(
                        SqlState::SYNTAX_ERROR,
                        format!("multiple assignments to same column \"{}\"", name.value),
                    );
                }
                row[index] =
                    computed.fresh_column(scalar, table.columns[index].ty, &mut self.columns);
            }
        }
        self.write(
            WriteKind::Update,
            table,
            computed.over(relation),
            &scan.identity(),
            row,
            returning.as_deref(),
        )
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
        self.write(
            WriteKind::Delete,
            table,
            relation,
            &scan.identity(),
            Vec::new(),
            returning.as_deref(),
        )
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
    fn write(
        &mut self,
        kind: WriteKind,
        table: &Arc<Table>,
        mut relation: Relation,
        identity: &[ColumnId],
        row: Vec<ColumnId>,
        returning: Option<&'a [SelectItem]>,
    ) -> Result<Described> {
        let mut columns = [identity, &row].concat();
        columns.iter().for_each(|&column| self.columns.mark_used(column));
        let mut fields = None;
        if let Some(items) = returning {
            let level = self.level();
            level.clause = Clause::Plain("RETURNING");
            if kind != WriteKind::Delete {
                let new_row =
                    table.columns.iter().map(|column| column.name.as_str().into()).zip(row);
                level.ranges[0].columns = RangeColumns::Listed(new_row.collect());
            }
            let targets = self.targets(items)?;
            refuse(targets.is_empty(), "RETURNING no columns")?;
            let (query, returned) = self.finish(Block { relation, targets })?;
            (relation, fields) = (query.relation, Some(returned));
            columns.extend(query.columns);
        }
        Ok((
            Statement::Write(Write {
                kind,
                table: table.clone(),
                source: Query { relation, columns },
            }),
            fields,
        ))
    }
}
