//! Aggregates, taken in one piece and in two.

use crescando_storage::{Accumulator, AggregateFunction, Result, Type, Value, Zone};

use crate::{outcome, ty};

const FUNCTIONS: [AggregateFunction; 5] = {
    use AggregateFunction::*;
    [Count, Sum, Min, Max, Avg]
};

/// The values after `split` go to a second accumulator, which is serialized and then merged.
fn aggregate(
    function: AggregateFunction,
    input: Type,
    values: &[Value],
    split: usize,
) -> Result<Value> {
    let mut parts = [(); 2].map(|()| Accumulator::new(function, input));
    for (index, value) in values.iter().enumerate() {
        parts[usize::from(index >= split)].add(value)?;
    }
    let [mut first, second] = parts;
    first.merge(postcard::from_bytes(&postcard::to_stdvec(&second).unwrap()).unwrap())?;
    first.finish()
}

#[test]
fn results_are_those_of_postgresql_wherever_the_rows_are_split() {
    let rows = &[
        ("sum", "int4", "2147483647,2147483647", "4294967294"),
        ("sum", "int8", "9223372036854775807,1", "9223372036854775808"),
        ("avg", "int4", "1,2,2", "1.6666666666666667"),
        ("sum", "numeric", "1.5,1.50", "3.00"),
        ("avg", "numeric", "1.5,NaN", "NaN"),
        ("sum", "float4", "16777216,1", "1.6777216e+07"),
        ("avg", "float4", "16777216,1", "8388608.5"),
        ("sum", "float8", "1e308,1e308", "error 22003"),
        ("avg", "interval", "1 mon,1 day", "15 days 12:00:00"),
        ("max", "float8", "inf,NaN,1", "NaN"),
        ("min", "text", "b,B,é", "B"),
        ("max", "numeric", "1.0,1.00", "1.00"),
        ("count", "text", "a,b", "2"),
    ];
    for (name, type_name, list, expected) in rows {
        let function = FUNCTIONS.into_iter().find(|function| function.name() == *name).unwrap();
        let input = ty(type_name);
        let mut values = vec![Value::Null];
        values.extend(list.split(',').map(|text| Value::parse(text, input, &Zone::UTC).unwrap()));
        for split in 0..=values.len() {
            let result = aggregate(function, input, &values, split);
            if let Ok(value) = &result {
                assert_eq!(value.ty(), function.result_type(input), "{name}({type_name})");
            }
            assert_eq!(outcome(result, &Zone::UTC), *expected, "{name}({list}) split at {split}");
        }
    }
}

#[test]
fn over_no_values_only_count_is_not_null() {
    for function in FUNCTIONS {
        let expected =
            if function == AggregateFunction::Count { Value::Int8(0) } else { Value::Null };
        assert_eq!(aggregate(function, Type::Float8, &[Value::Null], 0), Ok(expected));
    }
}

#[test]
fn integers_may_come_already_summed() {
    let mut average = Accumulator::new(AggregateFunction::Avg, Type::Int4);
    average.add_integers(9, 3);
    average.add(&Value::Int4(1)).unwrap();
    assert_eq!(average.finish().unwrap().to_string(), "2.5000000000000000");
}
