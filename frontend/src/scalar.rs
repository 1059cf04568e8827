//! Scalar expressions: storage's language, extended with all that a replica cannot evaluate.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crescando_storage::{
    BinaryOp, ColumnId, CompareOp, Environment, Error, Expr, Result, Type, UnaryOp, Value, Zone,
};
use smallvec::SmallVec;

use crate::functions::{Context, Function, Volatility};
use crate::{Columns, Query};

/// An expression over the columns of a statement. [`crate::fold`] prepares it for one execution.
pub type Scalar = Expr<Extension>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Extension {
    Call {
        function: Function,
        result: Type,
    },
    /// A cast that depends on the time zone or another setting.
    SessionCast {
        to: Type,
        explicit: bool,
    },
    /// An operator that depends on the time zone.
    SessionBinary {
        op: BinaryOp,
        result: Type,
    },
    /// `CASE x WHEN`, for an `x` that must be evaluated only once. The arguments are `x`, pairs of
    /// a value and its result, and the `ELSE`.
    Switch,
    /// `x op ANY (array)`, with those two as its arguments. The test reads `x` as column 0 and an
    /// element as column 1, and has no parameter or subquery.
    Any(Arc<Scalar>),
    /// `$1` has index 0.
    Parameter {
        index: usize,
        ty: Type,
    },
    /// Inside a subquery, a column of an enclosing query: a constant for each run of the subquery.
    Outer {
        column: ColumnId,
        ty: Type,
    },
    /// The arguments are the values of [`Subquery::outer`], then any operands of its kind.
    Subquery(Arc<Subquery>),
}

#[derive(Debug)]
pub struct Subquery {
    pub kind: SubqueryKind,
    pub query: Query,
    /// Every [`Extension::Outer`] that `query` needs from outside, nested subqueries included.
    /// Empty if it is not correlated.
    pub outer: Vec<ColumnId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SubqueryKind {
    /// NULL for no row, and error 21000 for more than one.
    Scalar,
    /// As `Scalar`, of any number of columns. The operand is an `integer` constant, which picks one.
    Row,
    Exists,
    /// `operand op ANY (query)`, where both sides have one type, modifiers aside. `IN` is `= ANY`,
    /// and `ALL` is the negation of `ANY` with the opposite operator.
    /// With several columns there are as many operands, and rows are compared.
    Any(CompareOp),
    /// As `Any`, of a query that may have only one row. NULL if it has none.
    Compare(CompareOp),
    /// The values of the one column, in order.
    Array,
}

/// A subquery is equal only to itself.
impl PartialEq for Subquery {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Subquery {}

impl Hash for Subquery {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::ptr::hash(self, state);
    }
}

impl Extension {
    /// The body of [`Environment::extension`]. Parameters and outer columns must have been folded
    /// away, and subqueries are for the caller to run.
    pub fn evaluate(
        &self,
        arguments: &[Scalar],
        env: &impl Environment<Self>,
        context: &Context,
    ) -> Result<Value> {
        match (self, arguments) {
            (Self::Call { function, result }, _) => {
                let values = arguments.iter().map(|argument| argument.evaluate(env));
                function.call(&values.collect::<Result<SmallVec<[Value; 4]>>>()?, *result, context)
            }
            (Self::SessionCast { to, explicit }, [operand]) => {
                operand.evaluate(env)?.cast(*to, *explicit, &context.zone)
            }
            (Self::SessionBinary { op, .. }, [left, right]) => {
                op.apply(&left.evaluate(env)?, &right.evaluate(env)?, &context.zone)
            }
            (Self::Switch, [operand, branches @ .., otherwise]) => {
                let value = operand.evaluate(env)?;
                for branch in branches.chunks_exact(2) {
                    if !value.is_null() && value.compare(&branch[0].evaluate(env)?).is_eq() {
                        return branch[1].evaluate(env);
                    }
                }
                otherwise.evaluate(env)
            }
            (Self::Any(test), [operand, array]) => {
                any_passes(test, &operand.evaluate(env)?, &array.evaluate(env)?, context)
            }
            _ => Err(Error::internal(format!("{self} cannot be evaluated here"))),
        }
    }

    pub fn is_volatile(&self) -> bool {
        matches!(self, Self::Call { function, .. } if function.volatility() == Volatility::Volatile)
    }
}

fn any_passes(test: &Scalar, operand: &Value, array: &Value, context: &Context) -> Result<Value> {
    let Some(array) = array.as_array() else { return Ok(Value::Null) };
    let mut result = Value::Bool(false);
    for element in &array.values {
        let column = |column: ColumnId| [operand, element][column].clone();
        match test.evaluate(&Row { column, context })? {
            Value::Bool(false) => {}
            Value::Null => result = Value::Null,
            passed => return Ok(passed),
        }
    }
    Ok(result)
}

/// The name under which `EXPLAIN` shows it, before any arguments.
impl fmt::Display for Extension {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Call { function, .. } => f.write_str(function.name()),
            Self::SessionCast { to, .. } => write!(f, "{to}"),
            Self::SessionBinary { op, .. } => write!(f, "{}", format!("{op:?}").to_lowercase()),
            Self::Switch => f.write_str("CASE"),
            Self::Any(_) => f.write_str("ANY"),
            Self::Parameter { index, .. } => write!(f, "${}", index + 1),
            Self::Outer { column, .. } => write!(f, "outer#{column}"),
            Self::Subquery(_) => f.write_str("SubPlan"),
        }
    }
}

/// The environment of a folded expression that has no subquery.
pub struct Row<'a, F> {
    pub column: F,
    pub context: &'a Context,
}

impl<F: Fn(ColumnId) -> Value> Environment<Extension> for Row<'_, F> {
    fn column(&self, column: ColumnId) -> Value {
        (self.column)(column)
    }

    fn extension(&self, extension: &Extension, arguments: &[Scalar]) -> Result<Value> {
        extension.evaluate(arguments, self, self.context)
    }

    fn zone(&self) -> &Zone {
        &self.context.zone
    }
}

/// Whether `test` holds for the expression or any part of it. Subqueries are not entered.
pub fn contains(scalar: &Scalar, test: &impl Fn(&Scalar) -> bool) -> bool {
    test(scalar) || scalar.children().any(|child| contains(child, test))
}

pub(crate) fn has_volatile(scalar: &Scalar) -> bool {
    contains(scalar, &|part| matches!(part, Expr::Extension(call, _) if call.is_volatile()))
}

pub fn has_subquery(scalar: &Scalar) -> bool {
    contains(scalar, &|part| matches!(part, Expr::Extension(Extension::Subquery(_), _)))
}

/// The type of an expression, without modifier. `None` means that it can only be NULL.
pub fn type_of(scalar: &Scalar, columns: &Columns) -> Option<Type> {
    let of = |scalar: &Scalar| type_of(scalar, columns);
    let ty = match scalar {
        Expr::Column(column) => columns.ty(*column),
        Expr::Literal(value) => value.ty()?,
        Expr::Unary(UnaryOp::Negate | UnaryOp::BitNot, operand) => of(operand)?,
        Expr::Unary(..)
        | Expr::Compare(..)
        | Expr::And(_)
        | Expr::Or(_)
        | Expr::In(..)
        | Expr::Like { .. } => Type::Bool,
        Expr::Binary(op, left, right) => {
            // Casts from varchar to text are left out of the tree, as both have one form.
            let operand = |scalar| {
                of(scalar).map(|ty| if ty == Type::Varchar(None) { Type::Text } else { ty })
            };
            let operands = (operand(left)?, operand(right)?);
            op.signatures().iter().find(|(left, right, _)| (*left, *right) == operands)?.2
        }
        Expr::Case { branches, otherwise } => {
            branches.iter().find_map(|(_, result)| of(result)).or_else(|| of(otherwise))?
        }
        Expr::Coalesce(arguments) => arguments.iter().find_map(of)?,
        Expr::Cast { to, .. } => *to,
        Expr::Extension(extension, arguments) => match extension {
            Extension::Call { result: ty, .. }
            | Extension::SessionCast { to: ty, .. }
            | Extension::SessionBinary { result: ty, .. }
            | Extension::Parameter { ty, .. }
            | Extension::Outer { ty, .. } => *ty,
            Extension::Any(_) => Type::Bool,
            Extension::Switch => {
                arguments.iter().skip(2).step_by(2).chain(arguments.last()).find_map(of)?
            }
            Extension::Subquery(subquery) => match subquery.kind {
                SubqueryKind::Scalar => columns.ty(subquery.query.columns[0]),
                SubqueryKind::Row => {
                    let Expr::Literal(index) = arguments.last()? else { return None };
                    columns.ty(subquery.query.columns[index.as_i64()? as usize])
                }
                SubqueryKind::Array => columns.ty(subquery.query.columns[0]).array(),
                SubqueryKind::Exists | SubqueryKind::Any(_) | SubqueryKind::Compare(_) => {
                    Type::Bool
                }
            },
        },
    };
    Some(ty.unmodified())
}
