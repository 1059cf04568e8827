//! Our scalar expressions as functions that DataFusion can move but not look into.
//!
//! A whole expression is one call, whose arguments are the columns it reads. So the evaluator that
//! the direct path uses decides every value, every error, and which `CASE` branch is evaluated.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow_array::ArrayRef;
use arrow_schema::DataType;
use crescando_frontend::{Scalar, has_subquery};
use crescando_storage::{
    self as storage, ArrayReader, ColumnId, CompareOp, Error, Result, Type, Value,
};
use datafusion::common::Column;
use datafusion::error::Result as DataFusionResult;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, Operator, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};
use parking_lot::Mutex;

use super::error::to_datafusion;
use super::execution::Execution;
use super::translate::Translator;
use super::{key, walk};

/// What DataFusion calls a column. Ids are unique in a statement, so no name needs a qualifier.
pub fn name(column: ColumnId) -> String {
    format!("c{column}")
}

/// The inverse of [`name`].
pub fn id(name: &str) -> Result<ColumnId> {
    name.strip_prefix('c')
        .and_then(|id| id.parse().ok())
        .ok_or_else(|| Error::internal("a plan has an unknown column"))
}

pub fn column(column: ColumnId) -> Expr {
    Expr::Column(Column::new_unqualified(name(column)))
}

/// What DataFusion knows of one of our functions. It takes two calls for the same if this is equal.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub name: String,
    pub signature: Signature,
}

impl Identity {
    pub fn unique(arguments: usize, volatility: Volatility) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let signature = if arguments == 0 {
            Signature::nullary(volatility)
        } else {
            Signature::any(arguments, volatility)
        };
        Self { name: format!("f{}", NEXT.fetch_add(1, Ordering::Relaxed)), signature }
    }
}

/// Gives a function the traits that DataFusion asks for, by way of its field `identity`.
macro_rules! identified {
    ($function:ty) => {
        impl PartialEq for $function {
            fn eq(&self, other: &Self) -> bool {
                self.identity.name == other.identity.name
            }
        }

        impl Eq for $function {}

        impl std::hash::Hash for $function {
            fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
                self.identity.name.hash(state);
            }
        }

        impl std::fmt::Debug for $function {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&self.identity.name)
            }
        }
    };
}
pub(super) use identified;

struct Formula {
    identity: Identity,
    execution: Arc<Execution>,
    /// Its columns are indexes into the arguments.
    scalar: Scalar,
    arguments: Vec<Type>,
    result: Type,
    /// Whether a top-level `AND` follows the rule for filters.
    is_filter: bool,
    /// The calls with which it is computed, and its place among them.
    joint: Option<(Arc<Joint>, usize)>,
}

/// The volatile columns of one projection. DataFusion computes a batch column by column, but
/// `nextval` and `currval` must be called row by row. So the first call for a batch computes all.
struct Joint {
    /// Over the same arguments.
    scalars: Vec<Scalar>,
    types: Vec<Type>,
    /// The columns of the batch at hand that have not been asked for yet.
    computed: Mutex<Vec<Option<ArrayRef>>>,
}

identified!(Formula);

impl Translator<'_> {
    /// A folded expression of type `result`.
    pub fn formula(&self, scalar: Scalar, result: Type) -> Expr {
        match scalar {
            storage::Expr::Column(id) => column(id),
            _ => self.call(scalar, result, false),
        }
    }

    /// A filter under the scan's rule: a row that any conjunct rejects raises no error in another.
    /// DataFusion's own `AND` would evaluate both sides of `x <> 0 AND 1 / x > 1` for every row.
    pub fn fused_filter(&self, mut conjuncts: Vec<Scalar>) -> Expr {
        conjuncts.sort_by_cached_key(has_subquery);
        self.call(storage::Expr::And(conjuncts), Type::Bool, true)
    }

    /// Folded, volatile expressions that must all be evaluated for a row before any is for the next.
    pub fn joint_formulas(&self, scalars: Vec<Scalar>, types: Vec<Type>) -> Vec<Expr> {
        let mut inputs: Vec<_> = scalars.iter().flat_map(walk::columns).collect();
        inputs.sort_unstable();
        inputs.dedup();
        let scalars = scalars.into_iter().map(|scalar| over_arguments(scalar, &inputs)).collect();
        let computed = Mutex::new(vec![None; types.len()]);
        let joint = Arc::new(Joint { scalars, types, computed });
        let call = |(place, (scalar, &ty)): (usize, (&Scalar, _))| {
            self.call_over(&inputs, scalar.clone(), ty, false, Some((joint.clone(), place)))
        };
        joint.scalars.iter().zip(&joint.types).enumerate().map(call).collect()
    }

    fn call(&self, scalar: Scalar, result: Type, is_filter: bool) -> Expr {
        let inputs = walk::columns(&scalar);
        self.call_over(&inputs, over_arguments(scalar, &inputs), result, is_filter, None)
    }

    fn call_over(
        &self,
        inputs: &[ColumnId],
        scalar: Scalar,
        result: Type,
        is_filter: bool,
        joint: Option<(Arc<Joint>, usize)>,
    ) -> Expr {
        let volatility =
            if walk::is_volatile(&scalar) { Volatility::Volatile } else { Volatility::Stable };
        let formula = Formula {
            identity: Identity::unique(inputs.len(), volatility),
            execution: self.scope.execution.clone(),
            scalar,
            arguments: inputs.iter().map(|&id| self.ty(id)).collect(),
            result,
            is_filter,
            joint,
        };
        ScalarUDF::new_from_impl(formula).call(inputs.iter().copied().map(column).collect())
    }
}

/// Numbers an expression's columns by their places among `inputs`, which are in ascending order.
fn over_arguments(mut scalar: Scalar, inputs: &[ColumnId]) -> Scalar {
    walk::replace(&mut scalar, &|part| match part {
        storage::Expr::Column(id) => inputs.binary_search(id).ok().map(storage::Expr::Column),
        _ => None,
    });
    scalar
}

/// Our form of an expression that DataFusion has moved, and perhaps put other calls into.
pub fn recover(expr: &Expr) -> Result<Scalar> {
    if let Some(value) = key::operand(expr) {
        return recover(value);
    }
    match expr {
        Expr::Column(column) => Ok(storage::Expr::Column(id(&column.name)?)),
        Expr::Alias(alias) => recover(&alias.expr),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            Ok(storage::Expr::And(vec![recover(left)?, recover(right)?]))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => {
            Ok(storage::Expr::Compare(CompareOp::Eq, recover(left)?.into(), recover(right)?.into()))
        }
        Expr::ScalarFunction(call)
            if let Some(formula) = call.func.inner().downcast_ref::<Formula>() =>
        {
            let arguments = call.args.iter().map(recover).collect::<Result<Vec<_>>>()?;
            let mut scalar = formula.scalar.clone();
            walk::replace(&mut scalar, &|part| match part {
                storage::Expr::Column(index) => Some(arguments[*index].clone()),
                _ => None,
            });
            Ok(scalar)
        }
        _ => Err(Error::internal("a plan has an unknown expression")),
    }
}

/// The conjuncts of these filters, in our form.
pub fn recover_conjuncts<'a>(filters: impl IntoIterator<Item = &'a Expr>) -> Result<Vec<Scalar>> {
    let mut conjuncts = Vec::new();
    for filter in filters {
        walk::conjuncts(recover(filter)?, &mut conjuncts);
    }
    Ok(conjuncts)
}

impl Formula {
    fn array(&self, arguments: &[ArrayReader], rows: usize) -> Result<ArrayRef> {
        let (execution, at) =
            (&self.execution, |row| move |index: usize| arguments[index].value(row));
        let Some((joint, place)) = &self.joint else {
            return execution.array(self.result, rows, |row| self.evaluate(at(row)));
        };
        if let Some(array) = joint.computed.lock()[*place].take() {
            return Ok(array);
        }
        let value = |row, column: usize| execution.evaluate(&joint.scalars[column], at(row));
        let arrays = execution.arrays(&joint.types, rows, value)?;
        let for_others =
            |(other, array): (usize, &ArrayRef)| (other != *place).then(|| array.clone());
        *joint.computed.lock() = arrays.iter().enumerate().map(for_others).collect();
        Ok(arrays[*place].clone())
    }

    fn evaluate(&self, column: impl Fn(ColumnId) -> Value + Copy) -> Result<Value> {
        let (true, storage::Expr::And(conjuncts)) = (self.is_filter, &self.scalar) else {
            return self.execution.evaluate(&self.scalar, column);
        };
        self.execution.passes(conjuncts, column).map(Value::Bool)
    }
}

impl ScalarUDFImpl for Formula {
    fn name(&self) -> &str {
        &self.identity.name
    }

    fn signature(&self) -> &Signature {
        &self.identity.signature
    }

    fn return_type(&self, _: &[DataType]) -> DataFusionResult<DataType> {
        Ok(self.result.arrow_type())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DataFusionResult<ColumnarValue> {
        let rows = call.number_rows;
        let arrays = call
            .args
            .into_iter()
            .map(|argument| argument.into_array(rows))
            .collect::<DataFusionResult<Vec<_>>>()?;
        let readers: Vec<_> = arrays
            .iter()
            .zip(&self.arguments)
            .map(|(array, &ty)| ArrayReader::new(array, ty))
            .collect();
        // Other statements must not wait for this thread while it runs a query for each row.
        let array = match walk::has_correlated_subquery(&self.scalar) {
            true => tokio::task::block_in_place(|| self.array(&readers, rows)),
            false => self.array(&readers, rows),
        };
        array.map(ColumnarValue::Array).map_err(to_datafusion)
    }
}
