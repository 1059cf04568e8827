//! The form in which DataFusion compares, sorts, groups and joins values.
//!
//! It goes by Arrow's bytes, where 1.0 and 1.00, or 0 and -0, differ. Their keys do not. For most
//! types the key is the value, at no cost, but the call is made all the same: seeing two bare
//! columns joined, DataFusion would copy each side's filters to the other, where they may fail.

use arrow_array::ArrayRef;
use arrow_schema::DataType;
use crescando_storage::{ArrayBuilder, ArrayReader, Type};
use datafusion::arrow::compute::cast;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

#[derive(Debug, PartialEq, Eq, Hash)]
struct Key {
    ty: Type,
    name: String,
    signature: Signature,
}

/// The key of `value` as a value of `ty`, which is its own type or a wider one of its kind.
pub fn key(value: Expr, ty: Type) -> Expr {
    let ty = ty.unmodified();
    // DataFusion names a join's computed keys after their calls, and needs those names to differ.
    let key = Key {
        ty,
        name: format!("key{}", ty.oid()),
        signature: Signature::any(1, Volatility::Immutable),
    };
    ScalarUDF::new_from_impl(key).call(vec![value])
}

/// The value of which this is the [`key`].
pub fn operand(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::ScalarFunction(call) if call.func.inner().is::<Key>() => call.args.first(),
        _ => None,
    }
}

/// The type whose keys compare values of these two.
pub fn common_type(left: Type, right: Type) -> Option<Type> {
    use Type::{Float4, Float8, Int2, Int4, Int8, Text, Varchar};
    match (left.unmodified(), right.unmodified()) {
        (left, right) if left == right => Some(left),
        (Int2 | Int4 | Int8, Int2 | Int4 | Int8) => Some(Int8),
        (Float4 | Float8, Float4 | Float8) => Some(Float8),
        (Text | Varchar(_), Text | Varchar(_)) => Some(Text),
        _ => None,
    }
}

fn keys(values: ArrayRef, ty: Type) -> ArrayRef {
    if !ty.has_equal_forms() {
        return values;
    }
    let reader = ArrayReader::new(&values, ty);
    let mut keys = ArrayBuilder::new(ty.key_type(), values.len());
    (0..values.len()).for_each(|row| keys.push(&reader.value(row).key()));
    keys.finish()
}

impl ScalarUDFImpl for Key {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.ty.has_equal_forms() { self.ty.key_type() } else { self.ty }.arrow_type())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let widened = cast(&call.args[0].to_array(call.number_rows)?, &self.ty.arrow_type())?;
        Ok(ColumnarValue::Array(keys(widened, self.ty)))
    }
}
