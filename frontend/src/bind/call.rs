//! Calls: telling scalar functions, aggregates, window calls and casts apart.

use crescando_storage::{
    CastContext, Error, Expr, Result, SqlState, Type, UNKNOWN_TYPE_OID, Value,
};
use sqlparser::ast::{
    self, DuplicateTreatment, FunctionArg, FunctionArgExpr, FunctionArgumentClause,
    FunctionArgumentList, FunctionArguments, Ident, OrderByExpr, WindowType,
};

use super::aggregate::is_aggregate;
use super::coerce::can_cast;
use super::names::parts;
use super::window::is_window_function;
use super::{Binder, Typed, at, fail, foreign_syntax, refuse, types};
use crate::Scalar;
use crate::functions::{self, Argument, Function, Mismatch, Reconfiguration, Resolved};

/// A call, with only what PostgreSQL's grammar allows in one.
pub struct Call<'a> {
    pub name: &'a str,
    pub arguments: Vec<&'a ast::Expr>,
    pub star: bool,
    pub distinct: bool,
    pub order: &'a [OrderByExpr],
    pub within_group: &'a [OrderByExpr],
    pub filter: Option<&'a ast::Expr>,
    pub over: Option<&'a WindowType>,
}

/// The name of a built-in function, which may be given with its schema.
pub fn function_name(name: &ast::ObjectName) -> Result<&Ident> {
    match parts(name)?[..] {
        [name] => Ok(name),
        [schema, name] if schema.value == "pg_catalog" => Ok(name),
        [schema, name]
            if schema.value == "information_schema" && name.value.starts_with("_pg_") =>
        {
            Ok(name)
        }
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

        let order = match &clauses[..] {
            [] => &[][..],
            [FunctionArgumentClause::OrderBy(order)] => order,
            _ => return Err(foreign_syntax("a call")),
        };
        let star = matches!(args[..], [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)])
            && duplicate_treatment.is_none();
        let arguments = if star { Vec::new() } else { plain_arguments(args)? };
        let distinct = *duplicate_treatment == Some(DuplicateTreatment::Distinct);
        if !within_group.is_empty() {
            let rival = if distinct { "DISTINCT" } else { "multiple ORDER BY clauses" };
            if distinct || !order.is_empty() {
                return fail(
                    SqlState::SYNTAX_ERROR,
                    format!("cannot use {rival} with WITHIN GROUP"),
                );
            }
            refuse(over.is_some(), format_args!("OVER for ordered-set aggregate {name}"))?;
            let is_hypothetical =
                matches!(name, "rank" | "dense_rank" | "percent_rank" | "cume_dist");
            refuse(is_hypothetical, format_args!("hypothetical-set aggregate {name}"))?;
        }
        Ok(Self {
            name,
            arguments,
            star,
            distinct,
            order,
            within_group,
            filter: filter.as_deref(),
            over: over.as_ref(),
        })
    }

    /// The first part of the call that only an aggregate may have.
    fn aggregate_syntax(&self) -> Option<String> {
        let parts = [
            (self.distinct, "DISTINCT"),
            (!self.order.is_empty(), "ORDER BY"),
            (!self.within_group.is_empty(), "WITHIN GROUP"),
            (self.filter.is_some(), "FILTER"),
        ];
        let part = parts.iter().find(|(present, _)| *present).map(|(_, part)| (*part).to_owned());
        if self.star { Some(format!("{}(*)", self.name)) } else { part }
    }
}

impl<'a> Binder<'a> {
    pub(super) fn call(&mut self, function: &'a ast::Function) -> Result<Typed> {
        if let FunctionArguments::Subquery(query) = &function.args {
            return self.array_subquery(query);
        }
        let Ident { value, span, .. } = function_name(&function.name)?;
        let change = match parts(&function.name)?[..] {
            [schema, _] => Reconfiguration::named(&schema.value, value),
            _ => None,
        };
        let name = change.map_or(value.as_str(), |change| change.name());
        let typed = Call::new(name, function).and_then(|call| self.dispatch(&call));
        Ok(Typed { span: *span, ..typed.map_err(|error| at(error, *span))? })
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
            None if name == "grouping" && !call.arguments.is_empty() => {
                return self.grouping_call(&call.arguments);
            }
            _ => {}
        }
        let typed = self.function_call(name, &call.arguments)?;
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

    /// A call of what is neither an aggregate nor a window function.
    pub(super) fn function_call(&mut self, name: &str, written: &[&'a ast::Expr]) -> Result<Typed> {
        let (mut names, mut arguments, mut spreads) = (Vec::new(), Vec::new(), false);
        if let Some(typed) = self.sequence_call(name, written)? {
            return Ok(typed);
        }
        for mut argument in written.iter().copied() {
            if let ast::Expr::Prefixed { prefix, value } = argument
                && prefix.value == "variadic"
            {
                (argument, spreads) = (value, true);
            }
            let (name, value) = match argument {
                ast::Expr::Named { name, expr } => (Some(name.value.as_str()), &**expr),
                _ => (None, argument),
            };
            names.push(name);
            arguments.push(self.expression(value)?);
        }
        if names.iter().any(Option::is_some) {
            refuse(spreads || functions::is_set_function(name), "a named argument in this call")?;
            return self.call_by_names(name, &names, arguments);
        }
        if spreads && !functions::is_set_function(name) {
            return self
                .resolved(functions::resolve_variadic(name, &types_of(&arguments))?, arguments);
        }
        self.function(name, arguments)
    }

    fn call_by_names(
        &mut self,
        name: &str,
        names: &[Option<&str>],
        given: Vec<Typed>,
    ) -> Result<Typed> {
        let signature: Vec<_> = names.iter().copied().zip(types_of(&given)).collect();
        let (resolved, sources) = functions::resolve_named(name, &signature)?;
        let argument = |(source, &ty)| match source {
            Argument::Given(index) => given[index].clone(),
            Argument::Default(value) => Typed::new(Expr::Literal(value), ty),
        };
        let arguments = sources.into_iter().zip(&resolved.arguments).map(argument).collect();
        self.resolved(resolved, arguments)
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
            ("pg_typeof", 1) => {
                let Typed { scalar, ty, .. } = arguments.remove(0);
                let oid = Expr::Literal(Value::RegType(ty.map_or(UNKNOWN_TYPE_OID, Type::oid)));
                Ok(Typed::call(Function::TYPE_OF, vec![oid, scalar], Type::RegType))
            }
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
        self.resolved(functions::resolve(name, &types_of(&arguments))?, arguments)
    }

    fn resolved(&mut self, resolved: Resolved, arguments: Vec<Typed>) -> Result<Typed> {
        let Resolved { function, arguments: types, result } = resolved;
        self.check_collation(function.name(), arguments.iter())?;
        *self.uses_catalog.get_mut() |= function.uses_catalog();
        self.uses_sizes |= function.uses_sizes();
        self.sleeps |= function == crate::functions::Function::SLEEP;
        Ok(Typed::call(function, self.implicit_all(arguments, &types)?, result))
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
}

pub fn types_of(arguments: &[Typed]) -> Vec<Option<Type>> {
    arguments.iter().map(|argument| argument.ty).collect()
}
