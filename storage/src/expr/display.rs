//! Expressions as SQL text, for `EXPLAIN` and for errors.

use std::fmt::{self, Display};

use super::{BinaryOp, CompareOp, Expr, NoExtension, UnaryOp};
use crate::{ColumnId, Value};

impl UnaryOp {
    pub fn symbol(self) -> &'static str {
        match self {
            UnaryOp::Not => "NOT",
            UnaryOp::IsNull => "IS NULL",
            UnaryOp::IsNotNull => "IS NOT NULL",
            UnaryOp::Negate => "-",
            UnaryOp::BitNot => "~",
        }
    }
}

impl CompareOp {
    pub fn symbol(self) -> &'static str {
        match self {
            CompareOp::Eq => "=",
            CompareOp::NotEq => "<>",
            CompareOp::Lt => "<",
            CompareOp::LtEq => "<=",
            CompareOp::Gt => ">",
            CompareOp::GtEq => ">=",
            CompareOp::Distinct => "IS DISTINCT FROM",
            CompareOp::NotDistinct => "IS NOT DISTINCT FROM",
        }
    }
}

impl BinaryOp {
    pub fn symbol(self) -> &'static str {
        match self {
            BinaryOp::Add => "+",
            BinaryOp::Subtract => "-",
            BinaryOp::Multiply => "*",
            BinaryOp::Divide => "/",
            BinaryOp::Modulo => "%",
            BinaryOp::Concat => "||",
            BinaryOp::BitAnd => "&",
            BinaryOp::BitOr => "|",
            BinaryOp::BitXor => "#",
            BinaryOp::ShiftLeft => "<<",
            BinaryOp::ShiftRight => ">>",
        }
    }
}

impl<X: Display> Expr<X> {
    /// The expression with each operator in parentheses, and the columns as `names` calls them. An
    /// extension is shown as itself, followed by its arguments if it has any.
    pub fn sql(&self, names: impl Fn(ColumnId) -> String) -> String {
        Sql { expr: self, names: &names }.to_string()
    }
}

/// Shows columns by their numbers, as `#0`.
impl<X: Display> Display for Expr<X> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Sql { expr: self, names: &|column| format!("#{column}") }.fmt(f)
    }
}

impl Display for NoExtension {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {}
    }
}

struct Sql<'a, X> {
    expr: &'a Expr<X>,
    names: &'a dyn Fn(ColumnId) -> String,
}

impl<'a, X: Display> Display for Sql<'a, X> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sql = |expr: &'a Expr<X>| Sql { expr, names: self.names };
        let list = |items: &'a [Expr<X>], separator: &'static str| {
            fmt::from_fn(move |f| {
                items.iter().enumerate().try_for_each(|(index, item)| {
                    write!(f, "{}{}", if index > 0 { separator } else { "" }, sql(item))
                })
            })
        };
        match self.expr {
            Expr::Column(column) => f.write_str(&(self.names)(*column)),
            Expr::Literal(value) => write_literal(value, f),
            Expr::Unary(op @ (UnaryOp::IsNull | UnaryOp::IsNotNull), operand) => {
                write!(f, "({} {})", sql(operand), op.symbol())
            }
            Expr::Unary(op, operand) => write!(f, "({} {})", op.symbol(), sql(operand)),
            Expr::Compare(op, left, right) => {
                write!(f, "({} {} {})", sql(left), op.symbol(), sql(right))
            }
            Expr::Binary(op, left, right) => {
                write!(f, "({} {} {})", sql(left), op.symbol(), sql(right))
            }
            Expr::And(terms) if terms.is_empty() => f.write_str("true"),
            Expr::Or(terms) if terms.is_empty() => f.write_str("false"),
            Expr::And(terms) => write!(f, "({})", list(terms, " AND ")),
            Expr::Or(terms) => write!(f, "({})", list(terms, " OR ")),
            Expr::In(operand, items) => write!(f, "({} IN ({}))", sql(operand), list(items, ", ")),
            Expr::Like { text, pattern, escape, ignore_case } => {
                write!(
                    f,
                    "({} {} {}",
                    sql(text),
                    if *ignore_case { "ILIKE" } else { "LIKE" },
                    sql(pattern)
                )?;
                if *escape != Some('\\') {
                    write!(f, " ESCAPE {}", quoted(&String::from_iter(*escape)))?;
                }
                f.write_str(")")
            }
            Expr::Case { branches, otherwise } => {
                f.write_str("CASE")?;
                branches.iter().try_for_each(|(when, then)| {
                    write!(f, " WHEN {} THEN {}", sql(when), sql(then))
                })?;
                write!(f, " ELSE {} END", sql(otherwise))
            }
            Expr::Coalesce(items) => write!(f, "COALESCE({})", list(items, ", ")),
            Expr::Cast { operand, to, .. } => write!(f, "({})::{to}", sql(operand)),
            Expr::Extension(extension, arguments) if arguments.is_empty() => extension.fmt(f),
            Expr::Extension(extension, arguments) => {
                write!(f, "{extension}({})", list(arguments, ", "))
            }
        }
    }
}

fn write_literal(value: &Value, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    match (value, value.ty()) {
        (Value::Bool(value), _) => value.fmt(f),
        (Value::Numeric(number), _) if number.is_finite() => number.fmt(f),
        (Value::Text(text) | Value::Char(text), _) => f.write_str(&quoted(text)),
        (_, Some(ty)) if !ty.is_integer() => write!(f, "'{value}'::{ty}"),
        _ => value.fmt(f),
    }
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
