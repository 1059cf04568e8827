//! Functions in `FROM`: one or several side by side, whether or not they return sets.

use compact_str::CompactString;
use crescando_storage::{Error, Expr, Result, SqlState, Type, Value};
use sqlparser::ast::{self, FunctionArguments, ObjectName, TableAlias};

use super::call::{function_name, plain_arguments};
use super::scope::{Level, Listed, Range, RangeColumns};
use super::sets::{FUNCTION_IN_FROM, Pending};
use super::table::repeated_column;
use super::target::{Computed, check_count};
use super::{Binder, at, fail, foreign_syntax, types, valid_name};
use crate::functions::json::{RECORD_FIELD, has_open_columns};
use crate::{Extension, Relation, SetCall, functions};

/// The name under which the parser gives `ROWS FROM`, with its calls as the arguments.
const ROWS_FROM: &str = "rows from";

/// A function's name, and its arguments.
type Written<'a> = (&'a ast::Ident, Vec<&'a ast::Expr>);

/// The calls that an item stands for. `unnest` of several arrays is one for each.
fn written_calls<'a>(
    name: &'a ObjectName,
    arguments: &'a [ast::FunctionArg],
) -> Result<Vec<Written<'a>>> {
    let (name, arguments) = (function_name(name)?, plain_arguments(arguments)?);
    match name.value.as_str() {
        ROWS_FROM if name.quote_style.is_none() => {
            let mut calls = Vec::new();
            for argument in arguments {
                let ast::Expr::Function(ast::Function {
                    name,
                    args: FunctionArguments::List(list),
                    filter: None,
                    over: None,
                    ..
                }) = argument
                else {
                    return Err(foreign_syntax("ROWS FROM"));
                };
                if list.duplicate_treatment.is_some() || !list.clauses.is_empty() {
                    return Err(foreign_syntax("ROWS FROM"));
                }
                calls.extend(written_calls(name, &list.args)?);
            }
            Ok(calls)
        }
        "unnest" if arguments.len() > 1 => {
            Ok(arguments.into_iter().map(|array| (name, vec![array])).collect())
        }
        _ => Ok(vec![(name, arguments)]),
    }
}

/// Whether an alias gives its columns types.
pub fn defines_columns(alias: &TableAlias) -> bool {
    alias.columns.iter().any(|column| column.data_type.is_some())
}

impl<'a> Binder<'a> {
    /// The range has the names of an alias that [`defines_columns`], and not yet those of another.
    pub(super) fn table_function(
        &mut self,
        name: &'a ObjectName,
        arguments: &'a [ast::FunctionArg],
        with_ordinality: bool,
        alias: Option<&'a TableAlias>,
    ) -> Result<(Relation, Range<'a>)> {
        let written = written_calls(name, arguments)?;
        let Some(&(first, _)) = written.first() else { return Err(foreign_syntax("ROWS FROM")) };
        let alias_name = alias.map(|alias| &alias.name).filter(|name| !name.value.is_empty());
        let name = alias_name.map_or(Ok(first.value.as_str()), valid_name)?;
        let definitions = alias.filter(|alias| defines_columns(alias));
        let is_alone = written.len() == 1;
        if definitions.is_some() && (!is_alone || with_ordinality) {
            let construct =
                if is_alone { "WITH ORDINALITY" } else { "ROWS FROM() with multiple functions" };
            let message = format!("{construct} cannot be used with a column definition list");
            return fail(SqlState::SYNTAX_ERROR, message);
        }

        let (mut calls, mut listed, mut computed) =
            (Vec::new(), Listed::new(), Computed::default());
        for (function, arguments) in written {
            let unnamed = if is_alone { name } else { &function.value };
            let bound = self.call_in_from(&function.value, &arguments).and_then(|(call, names)| {
                if call.columns.iter().any(|&column| self.columns.ty(column) == Type::Record) {
                    return Err(Error::unsupported("a function in FROM that returns records"));
                }
                match (has_open_columns(&function.value), definitions) {
                    (true, Some(alias)) => listed = self.fields(&call, alias, &mut computed)?,
                    (false, None) => {
                        let name = |name: &str| if name.is_empty() { unnamed } else { name }.into();
                        listed.extend(names.into_iter().map(name).zip(call.columns.clone()));
                    }
                    (is_open, _) => return Err(wrong_definitions(is_open, names.len())),
                }
                Ok(call)
            });
            calls.push(bound.map_err(|error| at(error, function.span))?);
            check_count(listed.len())?;
        }
        let ordinality = with_ordinality.then(|| self.columns.add(Type::Int8));
        listed.extend(ordinality.map(|column| ("ordinality".into(), column)));
        let is_scalar = listed.len() == 1 && definitions.is_none();
        let range = Range { is_scalar, ..Range::new(Some(name), RangeColumns::Listed(listed)) };
        Ok((computed.over(Relation::Functions { calls: calls.into(), ordinality }), range))
    }

    /// A call, and the names of its columns. In a level of its own, all that it reads is outer.
    fn call_in_from(
        &mut self,
        name: &'a str,
        arguments: &[&'a ast::Expr],
    ) -> Result<(SetCall, Vec<&'static str>)> {
        self.in_level(Level { clause: FUNCTION_IN_FROM, ..Level::default() }, |binder| {
            let value = binder.function_call(name, arguments)?;
            let mut sets = std::mem::take(&mut binder.level().sets.calls);
            match (sets.pop(), sets.is_empty() && functions::is_set_function(name)) {
                (Some(Pending { call, names, .. }), true) => Ok((call, names)),
                (Some(_), false) => fail(
                    SqlState::FEATURE_NOT_SUPPORTED,
                    "set-returning functions must appear at top level of FROM",
                ),
                (None, _) => {
                    let (scalar, ty) = binder.typed_or_text(value)?;
                    let columns = vec![binder.columns.add(ty)];
                    Ok((SetCall { function: None, arguments: vec![scalar], columns }, vec![""]))
                }
            }
        })
    }

    /// The columns that an alias defines, each taken from the objects that a call gives.
    fn fields(
        &mut self,
        call: &SetCall,
        alias: &TableAlias,
        computed: &mut Computed,
    ) -> Result<Listed> {
        check_count(alias.columns.len())?;
        let mut listed = Listed::new();
        for column in &alias.columns {
            let name = CompactString::from(valid_name(&column.name)?);
            let ty = column.data_type.as_ref().ok_or_else(|| foreign_syntax("an alias"))?;
            let ty = types::resolve(ty)?;
            if listed.iter().any(|(earlier, _)| *earlier == name) {
                return Err(repeated_column(&name));
            }
            let field = Expr::Extension(
                Extension::Call { function: RECORD_FIELD, result: ty },
                vec![Expr::Column(call.columns[0]), Expr::Literal(Value::Text(name.clone()))],
            );
            listed.push((name, computed.fresh_column(field, ty, &mut self.columns)));
        }
        Ok(listed)
    }
}

/// The error for a column definition list that a function of so many columns needs, or cannot have.
fn wrong_definitions(is_needed: bool, columns: usize) -> Error {
    let problem = match (is_needed, columns) {
        (true, _) => "is required for functions returning \"record\"",
        (false, 1) => "is only allowed for functions returning \"record\"",
        (false, _) => "is redundant for a function with OUT parameters",
    };
    Error::new(SqlState::SYNTAX_ERROR, format!("a column definition list {problem}"))
}
