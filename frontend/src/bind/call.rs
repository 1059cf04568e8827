//! Calls: telling scalar functions, aggregates, window calls and casts apart.

use crescando_storage::{CastContext, Error, Expr, Result, SqlState, Type, Value};
use sqlparser::ast::{
    self, AccessExpr, DuplicateTreatment, FunctionArg, FunctionArgExpr, FunctionArgumentClause,
    FunctionArgumentList, FunctionArguments, Ident, OrderByExpr, WindowType,
};

use super::aggregate::is_aggregate;
use super::coerce::{can_cast, type_name};
use super::names::parts;
use super::window::is_window_function;
use super::{Binder, Typed, at, fail, foreign_syntax, refuse, types};
use crate::functions::{self, Function, Mismatch, Reconfiguration};
use crate::{Extension, Scalar};

/// A call, with only what PostgreSQL's grammar allows in one.
pub struct Call<'a> {
    pub name: &'a str,
    pub arguments: Vec<&'a ast::Expr>,
    pub star: bool,
    pub distinct: bool,
    pub order: &'a [OrderByExpr],
    pub filter: Option<&'a ast::Expr>,
    pub over: Option<&'a WindowType>,
}

/// The name of a built-in function, which may be given with its schema.
pub fn function_name(name: &ast::ObjectName) -> Result<&Ident> {
    match parts(name)?[..] {
        [name] => Ok(name),
        [schema, name] if schema.value == "pg_catalog" => Ok(name),
        [schema, name] if Reconfiguration::named(&schema.value, &name.value).is_some() => Ok(name),
        _ => fail(SqlState::UNDEFINED_FUNCTION, format!("function {name} does not exist")),
    }
}

pub fn plain_arguments(arguments: &[FunctionArg]) -> Result<Vec<&ast::Expr>> {
    let plain = |argument| match argument {
        &FunctionArg::Unnamed(FunctionArgExpr::Expr(ref expr)) => Ok(expr),
        FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(_)) => {
            Err(Error::unsupported("a reference to a whole row"))
        }
        FunctionArg::Unnamed(_) => Err(crate::parse::near("syntax error", "*")),
        FunctionArg::Named { .. } | FunctionArg::ExprNamed { .. } => {
            Err(Error::unsupported("a named argument"))
        }
    };
    arguments.iter().map(plain).collect()
}

impl<'a> Call<'a> {
    fn new(name: &'a str, function: &'a ast::Function) -> Result<Self> {
        let ast::Function {
            name: _,
            uses_odbc_syntax: false,
            parameters: FunctionArguments::None,
            args:
                FunctionArguments::List(FunctionArgumentList { duplicate_treatment, args, clauses }),
            within_group,
            filter,
            null_treatment: None,
            over,
        } = function
        else {
            return Err(foreign_syntax("a call"));
        };
        refuse(!within_group.is_empty(), "WITHIN GROUP")?;
        let order = match &clauses[..] {
            [] => &[][..],
            [FunctionArgumentClause::OrderBy(order)] => order,
            _ => return Err(foreign_syntax("a call")),
        };
        let star = matches!(args[..], [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)])
            && duplicate_treatment.is_none();
        let arguments = if star { Vec::new() } else { plain_arguments(args)? };
        let distinct = *duplicate_treatment == Some(DuplicateTreatment::Distinct);
        Ok(Self {
            name,
            arguments,
            star,
            distinct,
            order,
            filter: filter.as_deref(),
            over: over.as_ref(),
        })
    }

    /// The first part of the call that only an aggregate may have.
    fn aggregate_syntax(&self) -> Option<String> {
        let parts = [
            (self.distinct, "DISTINCT"),
            (!self.order.is_empty(), "ORDER BY"),
            (self.filter.is_some(), "FILTER"),
        ];
        let part = parts.iter().find(|(present, _)| *present).map(|(_, part)| (*part).to_owned());
        if self.star { Some(format!("{}(*)", self.name)) } else { part }
    }
}

impl<'a> Binder<'a> {
    pub(super) fn call(&mut self, function: &'a ast::Function) -> Result<Typed> {
        let Ident { value, span, .. } = function_name(&function.name)?;
        let change = match parts(&function.name)?[..] {
            [schema, _] => Reconfiguration::named(&schema.value, value),
            _ => None,
        };
        let name = change.map_or(value.as_str(), |change| change.name());
        let typed = Call::new(name, function).and_then(|call| self.dispatch(&call));
        Ok(Typed { span: *span, ..typed.map_err(|error| at(error, *span))? })
    }

    /// What sqlparser makes of a dot that it cannot take for part of a name.
    pub(super) fn qualified_call(&mut self, expr: &'a ast::Expr) -> Result<Typed> {
        if let ast::Expr::CompoundFieldAccess { root, access_chain } = expr
            && matches!(&**root, ast::Expr::Identifier(schema) if schema.value == "pg_catalog")
            && let [AccessExpr::Dot(inner @ ast::Expr::Function(_))] = &access_chain[..]
        {
            return self.expression(inner);
        }
        Err(Error::unsupported("selecting a field of a row"))
    }

    fn dispatch(&mut self, call: &Call<'a>) -> Result<Typed> {
        let name = call.name;
        match call.over {
            Some(window) if is_aggregate(name) || is_window_function(name) => {
                return self.window_call(call, window);
            }
            None if is_aggregate(name) => return self.aggregate(call),
            None if is_window_function(name) => {
                return fail(
                    SqlState::WRONG_OBJECT_TYPE,
                    format!("window function {name} requires an OVER clause"),
                );
            }
            _ => {}
        }
        refuse(name == "grouping", "GROUPING")?;
        let typed = match self.sequence_call(name, &call.arguments)? {
            Some(typed) => typed,
            None => {
                let arguments = self.expressions(call.arguments.iter().copied())?;
                self.function(name, arguments)?
            }
        };
        if let Some(part) = call.aggregate_syntax() {
            return fail(
                SqlState::WRONG_OBJECT_TYPE,
                format!("{part} specified, but {name} is not an aggregate function"),
            );
        }
        if call.over.is_some() {
            let message = format!(
                "OVER specified, but {name} is not a window function nor an aggregate function"
            );
            return fail(SqlState::WRONG_OBJECT_TYPE, message);
        }
        Ok(typed)
    }

    fn function(&mut self, name: &str, mut arguments: Vec<Typed>) -> Result<Typed> {
        match (name, arguments.len()) {
            ("coalesce", 1..) => self.coalesce(arguments),
            ("greatest", 1..) => self.extreme(Function::GREATEST, arguments),
            ("least", 1..) => self.extreme(Function::LEAST, arguments),
            ("nullif", 2) => self.null_if(arguments.remove(0), arguments.remove(0)),
            ("coalesce" | "greatest" | "least" | "nullif", _) => {
                Err(foreign_syntax(&name.to_uppercase()))
            }
            ("pg_typeof", 1) => Ok(Typed::new(
                Expr::Literal(Value::Text(type_name(arguments[0].ty).into())),
                Type::Text,
            )),
            _ if functions::is_set_function(name) => self.set_call(name, arguments),
            (_, 1) if let Some(ty) = types::by_catalog_name(name) => {
                match can_cast(arguments[0].ty, ty, CastContext::Explicit) {
                    true => self.explicit(arguments.remove(0), ty),
                    false => Err(Mismatch::NoCandidate.error(name, &[arguments[0].ty])),
                }
            }
            _ => self.scalar_function(name, arguments),
        }
    }

    pub(super) fn scalar_function(&mut self, name: &str, arguments: Vec<Typed>) -> Result<Typed> {
        let functions::Resolved { function, arguments: types, result } =
            functions::resolve(name, &types_of(&arguments))?;
        *self.uses_catalog.get_mut() |= function.uses_catalog();
        let arguments = self.implicit_all(arguments, &types)?;
        Ok(Typed::new(Expr::Extension(Extension::Call { function, result }, arguments), result))
    }

    pub(super) fn implicit_all(
        &mut self,
        arguments: Vec<Typed>,
        types: &[Type],
    ) -> Result<Vec<Scalar>> {
        arguments
            .into_iter()
            .zip(types)
            .map(|(argument, &ty)| self.implicit(argument, ty))
            .collect()
    }

    // Placeholders until this file is rewritten.
    pub(super) fn function_call(&mut self, name: &str, arguments: &[&'a ast::Expr]) -> Result<Typed> {
        let arguments = self.expressions(arguments.iter().copied())?;
        self.function(name, arguments)
    }
    pub(super) fn row_value(&mut self, _: Vec<(compact_str::CompactString, Typed)>) -> Result<Typed> {
        Err(Error::unsupported("a row value"))
    }
    pub(super) fn row_fields(&mut self, fields: &'a [ast::Expr]) -> Result<Vec<Typed>> {
        self.expressions(fields)
    }
    pub(super) fn operate(&mut self, symbol: &str, left: Typed, right: Typed) -> Result<Typed> {
        self.scalar_function(symbol, vec![left, right])
    }
}

pub fn types_of(arguments: &[Typed]) -> Vec<Option<Type>> {
    arguments.iter().map(|argument| argument.ty).collect()
}
