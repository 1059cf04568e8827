//! Rows as values: `ROW(...)`, the fields of one, and its test for NULL.
//!
//! All records have one type, so a field can be selected only where the row is made in the same
//! statement: from `ROW`, a table's name or a function, there or in a subquery in `FROM`. Left out:
//! the fields of a record that has come through an aggregate, an array, a view or a set operation.

use compact_str::{CompactString, format_compact};
use crescando_storage::{Error, Expr, Result, SqlState, Type, UnaryOp, Value};
use sqlparser::ast::{self, AccessExpr, Ident};

use super::coerce::type_name;
use super::expression::unparenthesized;
use super::names::parts;
use super::target::check_count;
use super::{Binder, Typed, at, fail};
use crate::functions::Function;
use crate::{Extension, Scalar};

pub type Fields = Vec<(CompactString, Typed)>;

/// `None` unless the expression makes the row itself.
fn fields_of(row: Scalar) -> Option<Fields> {
    match row {
        Expr::Extension(Extension::Call { function, .. }, arguments)
            if [Function::ROW, Function::ROW_OF_SET].contains(&function) =>
        {
            let mut arguments = arguments.into_iter();
            let Expr::Literal(Value::Record(shape)) = arguments.next()? else { return None };
            let fields = shape.fields.iter().zip(arguments);
            Some(fields.map(|((name, ty), value)| (name.clone(), Typed::new(value, *ty))).collect())
        }
        // A row that an outer join may lack. Its condition is one column, and so cheap to repeat.
        Expr::Case { mut branches, otherwise }
            if matches!(
                &branches[..],
                [(Expr::Column(_) | Expr::Extension(Extension::Outer { .. }, _), _)]
            ) && *otherwise == Expr::Literal(Value::Null) =>
        {
            let (present, row) = branches.pop()?;
            let mut fields = fields_of(row)?;
            for (_, field) in &mut fields {
                let value = std::mem::replace(&mut field.scalar, Expr::Literal(Value::Null));
                let branches = vec![(present.clone(), value)];
                field.scalar = Expr::Case { branches, otherwise: otherwise.clone() };
            }
            Some(fields)
        }
        _ => None,
    }
}

/// The names and types of the fields, if the expression makes a row.
pub fn shape_of(row: &Scalar) -> Option<std::sync::Arc<[(CompactString, Type)]>> {
    let named = |(name, field): (_, Typed)| Some((name, field.ty?));
    fields_of(row.clone())?.into_iter().map(named).collect()
}

pub fn field(row: Typed, name: &Ident) -> Result<Typed> {
    let mut fields = all_fields(row, &name.value).map_err(|error| at(error, name.span))?;
    fields.retain(|(own, _)| *own == name.value);
    let (state, problem) = match (fields.pop(), fields.is_empty()) {
        (Some((_, field)), true) => return Ok(field),
        (Some(_), false) => (SqlState::AMBIGUOUS_COLUMN, "is ambiguous"),
        (None, _) => (SqlState::UNDEFINED_COLUMN, "is not found"),
    };
    let message = format!("column \"{}\" {problem} in record data type", name.value);
    Err(at(Error::new(state, message), name.span))
}

fn all_fields(row: Typed, notation: &str) -> Result<Fields> {
    if row.ty != Some(Type::Record) {
        let ty = type_name(row.ty);
        return fail(
            SqlState::WRONG_OBJECT_TYPE,
            format!(
                "column notation .{notation} applied to type {ty}, which is not a composite type"
            ),
        );
    }
    fields_of(row.scalar).ok_or_else(|| {
        Error::unsupported("selecting a field of a record that was made elsewhere")
            .with_hint("Select the field in the query that makes the record.")
    })
}

impl<'a> Binder<'a> {
    /// A column of a subquery whose rows have a known shape, as a row that is made of its fields.
    pub(super) fn spelled_out(&mut self, row: Typed) -> Result<Typed> {
        let shape = match row.scalar {
            Expr::Column(column) | Expr::Extension(Extension::Outer { column, .. }, _) => {
                self.shapes.get(&column).cloned()
            }
            _ => None,
        };
        let Some(shape) = shape else { return Ok(row) };
        let field = |((name, ty), place): (&(CompactString, Type), i32)| {
            let arguments = vec![row.scalar.clone(), Expr::Literal(Value::Int4(place))];
            (name.clone(), Typed::call(Function::FIELD, arguments, *ty))
        };
        self.row_value(shape.iter().zip(0..).map(field).collect())
    }

    pub(super) fn row_value(&mut self, fields: Fields) -> Result<Typed> {
        self.row_made_by(Function::ROW, fields)
    }

    pub(super) fn row_made_by(&mut self, constructor: Function, fields: Fields) -> Result<Typed> {
        let (mut shape, mut arguments) = (Vec::new(), Vec::new());
        for (name, field) in fields {
            let (scalar, ty) = self.typed_or_text(field)?;
            shape.push((name, ty));
            arguments.push(scalar);
        }
        let nulls = vec![Value::Null; shape.len()];
        arguments.insert(0, Expr::Literal(Value::record(shape.into(), nulls)?));
        Ok(Typed::call(constructor, arguments, Type::Record))
    }

    pub(super) fn row_constructor(&mut self, fields: &'a [ast::Expr]) -> Result<Typed> {
        let fields = (1..).zip(self.row_fields(fields)?);
        self.row_value(fields.map(|(place, field)| (format_compact!("f{place}"), field)).collect())
    }

    /// The values that `ROW(...)` lists, with each `x.*` spelled out.
    pub(super) fn row_fields(&mut self, written: &'a [ast::Expr]) -> Result<Vec<Typed>> {
        let mut fields = Vec::with_capacity(written.len());
        for expr in written {
            match self.starred(expr)? {
                Some(expanded) => fields.extend(expanded.into_iter().map(|(_, field)| field)),
                None => fields.push(self.expression(expr)?),
            }
            check_count(fields.len())?;
        }
        Ok(fields)
    }

    /// The fields that `table.*` or `(row).*` stands for in a list. `None` for any other expression.
    pub(super) fn starred(&mut self, expr: &'a ast::Expr) -> Result<Option<Fields>> {
        match unparenthesized(expr) {
            ast::Expr::QualifiedWildcard(name, _) => self.columns_of(name).map(Some),
            ast::Expr::CompoundFieldAccess { root, access_chain }
                if let [accesses @ .., AccessExpr::Dot(ast::Expr::Wildcard(_))] =
                    &access_chain[..] =>
            {
                let row = self.accessed(root, accesses)?;
                all_fields(self.spelled_out(row)?, "*").map(Some)
            }
            _ => Ok(None),
        }
    }

    pub(super) fn columns_of(&mut self, table: &ast::ObjectName) -> Result<Fields> {
        let qualifier: Vec<_> = parts(table)?.into_iter().cloned().collect();
        self.refuse_in_stored("column reference", false)?;
        let (level, range) =
            self.find_range(&qualifier).map_err(|error| at(error, qualifier[0].span))?;
        let columns = range.columns().map(|(name, column)| (name.into(), column)).collect();
        self.references(level, columns)
    }

    /// A row is NULL if all its fields are, and not NULL if none is.
    pub(super) fn null_test(&mut self, operand: &'a ast::Expr, op: UnaryOp) -> Result<Typed> {
        let test = |operand: Typed| Expr::Unary(op, Box::new(operand.scalar));
        if let ast::Expr::Tuple(fields) = unparenthesized(operand) {
            return Ok(Typed::boolean(Expr::And(
                self.row_fields(fields)?.into_iter().map(test).collect(),
            )));
        }
        let operand = self.expression(operand)?;
        let of_row =
            if op == UnaryOp::IsNull { Function::ROW_IS_NULL } else { Function::ROW_IS_NOT_NULL };
        Ok(match operand.ty {
            Some(Type::Record) => Typed::call(of_row, vec![operand.scalar], Type::Bool),
            _ => Typed::boolean(test(operand)),
        })
    }
}
