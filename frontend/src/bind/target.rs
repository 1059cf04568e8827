//! Select lists: expanding `*`, naming the columns, and giving expressions columns of their own.

use compact_str::CompactString;
use crescando_storage::{ColumnId, Error, Expr, Result, SqlState, Type};
use foldhash::HashMap;
use sqlparser::ast::{
    self, AccessExpr, SelectItem, SelectItemQualifiedWildcardKind, WildcardAdditionalOptions,
};

use super::call::function_name;
use super::scope::all_columns;
use super::{Binder, Typed, at, fail, foreign_syntax, types, valid_name};
use crate::limits::MAX_TARGETS;
use crate::{Columns, Extension, Relation, Scalar, contains};

/// A column of a result, perhaps still to be computed.
pub struct Target {
    pub name: CompactString,
    pub value: Typed,
}

/// The expressions of a [`Relation::Map`] in the making.
#[derive(Default)]
pub struct Computed {
    pub columns: Vec<(ColumnId, Scalar)>,
    known: HashMap<(Scalar, Type), ColumnId>,
}

impl Computed {
    /// A column with the expression's values, shared with equal expressions. Its type may have a
    /// modifier that `ty` lacks, or be varchar for text.
    pub fn column(&mut self, scalar: Scalar, ty: Type, columns: &mut Columns) -> ColumnId {
        if let Expr::Column(column) = scalar {
            return column;
        }
        if must_run_once(&scalar) {
            return self.fresh_column(scalar, ty, columns);
        }
        *self.known.entry((scalar, ty)).or_insert_with_key(|(scalar, _)| {
            let column = columns.add(ty);
            self.columns.push((column, scalar.clone()));
            column
        })
    }

    /// A column with the expression's values and exactly this type.
    pub fn exact_column(&mut self, scalar: Scalar, ty: Type, columns: &mut Columns) -> ColumnId {
        match scalar {
            Expr::Column(column) if columns.ty(column) == ty => column,
            _ => self.fresh_column(scalar, ty, columns),
        }
    }

    pub fn fresh_column(&mut self, scalar: Scalar, ty: Type, columns: &mut Columns) -> ColumnId {
        let column = columns.add(ty);
        self.columns.push((column, scalar));
        column
    }

    pub fn over(self, input: Relation) -> Relation {
        if self.columns.is_empty() {
            input
        } else {
            Relation::Map { input: Box::new(input), columns: self.columns }
        }
    }
}

/// Whether evaluating the expression twice could give two values, or run a subquery twice.
pub fn must_run_once(scalar: &Scalar) -> bool {
    contains(
        scalar,
        &|part| matches!(part, Expr::Extension(extension, _) if extension.is_volatile() || matches!(extension, Extension::Subquery(_))),
    )
}

pub fn check_count(entries: usize) -> Result<()> {
    match entries {
        ..=MAX_TARGETS => Ok(()),
        _ => fail(
            SqlState::TOO_MANY_COLUMNS,
            format!("target lists can have at most {MAX_TARGETS} entries"),
        ),
    }
}

fn check_plain(options: &WildcardAdditionalOptions) -> Result<()> {
    match options {
        WildcardAdditionalOptions {
            wildcard_token: _,
            opt_ilike: None,
            opt_exclude: None,
            opt_except: None,
            opt_replace: None,
            opt_rename: None,
            opt_alias: None,
        } => Ok(()),
        _ => Err(foreign_syntax("a select list")),
    }
}

impl<'a> Binder<'a> {
    pub(super) fn targets(&mut self, items: &'a [SelectItem]) -> Result<Vec<Target>> {
        let mut targets = Vec::with_capacity(items.len().min(MAX_TARGETS));
        let target = |(name, value)| Target { name, value };
        for item in items {
            match item {
                SelectItem::UnnamedExpr(ast::Expr::Identifier(name)) if name.value.is_empty() => {}
                SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }
                    if let Some(fields) = self.starred(expr)? =>
                {
                    targets.extend(fields.into_iter().map(target));
                }
                SelectItem::UnnamedExpr(expr) => {
                    let value = self.expression(expr)?;
                    targets.push(Target {
                        name: self.implied_name(expr).unwrap_or_else(|fallback| fallback).into(),
                        value,
                    });
                }
                SelectItem::ExprWithAlias { expr, alias } => {
                    if alias.quote_style == Some('\'') {
                        valid_name(alias)?;
                    }
                    targets.push(Target {
                        name: alias.value.as_str().into(),
                        value: self.expression(expr)?,
                    });
                }
                SelectItem::Wildcard(options) => {
                    check_plain(options)?;
                    let innermost = self.levels.len() - 1;
                    let ranges = &self.levels[innermost].ranges;
                    if ranges.is_empty() {
                        let error = Error::new(
                            SqlState::SYNTAX_ERROR,
                            "SELECT * with no tables specified is not valid",
                        );
                        return Err(at(error, options.wildcard_token.0.span));
                    }
                    let columns =
                        all_columns(ranges).map(|(name, column)| (name.into(), column)).collect();
                    targets.extend(self.references(innermost, columns)?.into_iter().map(target));
                }
                SelectItem::QualifiedWildcard(
                    SelectItemQualifiedWildcardKind::ObjectName(name),
                    options,
                ) => {
                    check_plain(options)?;
                    targets.extend(self.columns_of(name)?.into_iter().map(target));
                }
                SelectItem::QualifiedWildcard(..) | SelectItem::ExprWithAliases { .. } => {
                    return Err(foreign_syntax("a select list"));
                }
            }
            check_count(targets.len())?;
        }
        Ok(targets)
    }

    /// PostgreSQL's name for the expression just bound. An `Err` is a name that a cast or a `CASE`
    /// around the expression replaces with its own.
    fn implied_name<'e>(&'e self, expr: &'e ast::Expr) -> std::result::Result<&'e str, &'e str> {
        const NONE: &str = "?column?";
        let type_name = |data_type| match (types::resolve(data_type), data_type) {
            (Ok(ty), ast::DataType::Array(_)) => ty.element().unwrap_or(ty).catalog_name(),
            (ty, _) => ty.map_or(NONE, Type::catalog_name),
        };
        match expr {
            ast::Expr::Identifier(name) => Ok(&name.value),
            ast::Expr::CompoundIdentifier(parts) => {
                parts.last().map(|name| name.value.as_str()).ok_or(NONE)
            }
            ast::Expr::Function(function) => {
                function_name(&function.name).map(|name| name.value.as_str()).or(Err(NONE))
            }
            ast::Expr::CompoundFieldAccess { root, access_chain } => {
                let field = access_chain.iter().rev().find_map(|access| match access {
                    AccessExpr::Dot(field) => Some(field),
                    AccessExpr::Subscript(_) => None,
                });
                self.implied_name(field.unwrap_or(root))
            }
            ast::Expr::QualifiedWildcard(name, _) => {
                name.0.last().and_then(|part| Some(part.as_ident()?.value.as_str())).ok_or(NONE)
            }
            ast::Expr::Array(_) => Ok("array"),
            ast::Expr::Tuple(_) => Ok("row"),
            ast::Expr::Nested(inner) | ast::Expr::Collate { expr: inner, .. } => {
                self.implied_name(inner)
            }
            ast::Expr::Cast { expr, data_type, .. } => {
                self.implied_name(expr).map_err(|_| type_name(data_type))
            }
            ast::Expr::TypedString(literal) => Err(type_name(&literal.data_type)),
            ast::Expr::Case { else_result, .. } => {
                else_result.as_ref().and_then(|result| self.implied_name(result).ok()).ok_or("case")
            }
            ast::Expr::AtTimeZone { .. } => Ok("timezone"),
            ast::Expr::Exists { .. } => Ok("exists"),
            ast::Expr::Subquery(_) => Ok(&self.last_subquery_name),
            _ => Err(NONE),
        }
    }
}
