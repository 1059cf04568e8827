//! Laws that hold across the tables. What each function computes is tested in `.slt` files.

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::definition::{Overload, representation};
use super::resolution::{OVERLOADS, SET_OVERLOADS};
use super::*;

/// Values at the edges of a type, and strings that mean something to some function.
pub(super) fn samples(ty: Type) -> Vec<Value> {
    if let Some(element) = ty.element() {
        let values = samples(element);
        let arrays = [
            (1, &values[..0]),
            (1, &values[..]),
            (1, &values[1..]),
            (1, &values[..values.len() - 1]),
            (i32::MIN, &values[..1]),
            (i32::MAX - 2, &values[..2]),
        ];
        let array = |(lower, values): (_, &[_])| Value::array_from(element, lower, values.to_vec());
        return arrays.map(array).map(Result::unwrap).into_iter().chain([Value::Null]).collect();
    }
    if ty == Type::Record {
        let fields: Arc<[_]> = Arc::new([("a".into(), Type::Float8)]);
        let record = |value| Value::record(fields.clone(), vec![value]).unwrap();
        return samples(Type::Float8).into_iter().map(record).chain([Value::Null]).collect();
    }
    let texts: &[&str] = match ty {
        Type::Bool => &["t", "f"],
        Type::Int2 => &["-32768", "-1", "0", "2", "32767"],
        // The greatest is too great for a string's length, so that nothing large is built.
        Type::Int4 => &["-2147483648", "-1", "0", "1", "2", "12", "2147483647"],
        Type::Int8 => &["-9223372036854775808", "-1", "0", "2", "9223372036854775807"],
        Type::Float4 | Type::Float8 => &["NaN", "inf", "-inf", "0", "-0.5", "2", "3e38", "1e-40"],
        Type::Numeric(_) => {
            &["NaN", "inf", "-inf", "0", "1", "-0.5", "2", "1e60", "-1e-60", "1.000000001"]
        }
        Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Name => &[
            "", "é ", "\\", "[", "%2$-3s", "(a)*\\1", "week", "epoch", "ms", "hex", "UTF8", "EST",
            "+14", "FMDay J",
        ],
        Type::Bytea => &["", "\\x00ff"],
        Type::Date => &["-infinity", "4714-11-24 BC", "2024-02-29", "5874897-12-31", "infinity"],
        Type::Time(_) => &["00:00", "24:00"],
        Type::Timestamp(_) | Type::TimestampTz(_) => &[
            "-infinity",
            "4714-11-24 BC",
            "2024-02-29",
            "294276-12-31 23:59:59.999999",
            "infinity",
        ],
        Type::Interval(_) => {
            &["0", "-1 hour", "2147483647 mons 2147483647 days 2562047788:00", "-2147483648 days"]
        }
        Type::TimeTz(_) => &["00:00+15:59", "24:00-15:59"],
        Type::Uuid => &["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"],
        Type::Oid | Type::RegType | Type::Reg(_) => &["0", "23", "4294967295"],
        Type::Letter => &["", "r"],
        Type::Json | Type::Jsonb => &[
            "null",
            "1e3",
            "\"é\"",
            "[]",
            "{}",
            "[1, [\"a\"], null]",
            "{\"\": {\"week\": [true]}}",
        ],
        Type::Array(_) | Type::Record => unreachable!(),
    };
    texts
        .iter()
        .map(|text| Value::parse(text, ty, &Zone::UTC).unwrap())
        .chain([Value::Null])
        .collect()
}

/// The types of the longest call of at most 8 arguments, for each of a few types that the
/// pseudo-types may stand for.
fn calls<T>(overload: &Overload<T>) -> Vec<Vec<Type>> {
    let slots = (0..8).rev().find_map(|count| overload.slots(count)).unwrap();
    let call = |element: Type| {
        let ty = |slot: &Slot| match *slot {
            Slot::Is(ty) => ty,
            Slot::AnyArray | Slot::AnyCompatibleArray => element.array(),
            _ => element,
        };
        slots.iter().map(ty).collect()
    };
    let mut calls: Vec<_> =
        [Type::Uuid, Type::Float4, Type::Varchar(None), Type::Json].map(call).into();
    calls.dedup();
    calls
}

/// Calls each overload with samples. `resolve` must find it by the types of its first call; the
/// others may well mean another overload, or none.
fn try_all<T, R>(
    overloads: Vec<&'static Overload<T>>,
    resolve: impl Fn(&'static Overload<T>, &[Option<Type>]) -> Option<R>,
    call: impl Fn(&R, &[Value], &Context) -> Result<Vec<(Value, Type)>>,
) {
    let context = Context::new(Zone::parse("Pacific/Kiritimati").unwrap(), "user");
    for overload in overloads {
        let (name, mut random) = (overload.name, StdRng::seed_from_u64(1));
        for (index, types) in calls(overload).into_iter().enumerate() {
            let Some(resolved) =
                resolve(overload, &types.iter().copied().map(Some).collect::<Vec<_>>())
            else {
                assert!(index > 0, "{name}{types:?} has a twin");
                continue;
            };
            let samples: Vec<_> = types.into_iter().map(samples).collect();
            for _ in 0..200 {
                let arguments: Vec<_> = samples
                    .iter()
                    .map(|values| values.choose(&mut random).unwrap().clone())
                    .collect();
                let has_type = |(value, ty): &(Value, Type)| {
                    value.ty().is_none_or(|own| own == *ty || own == representation(*ty))
                };
                match call(&resolved, &arguments, &context) {
                    Ok(values) => assert!(values.iter().all(has_type), "{name}{arguments:?}"),
                    Err(error) => {
                        assert_ne!(error.state, SqlState::INTERNAL_ERROR, "{name}{arguments:?}")
                    }
                }
            }
        }
    }
}

#[test]
fn every_overload_is_reachable_and_gives_its_type_or_a_users_error() {
    try_all(
        OVERLOADS.values().flatten().copied().collect(),
        |overload, types| {
            resolve(overload.name, types)
                .ok()
                .filter(|found| found.function == Function::of(overload))
        },
        |found, arguments, context| {
            Ok(vec![(found.function.call(arguments, found.result, context)?, found.result)])
        },
    );
}

#[test]
fn every_set_function_is_reachable_and_gives_its_columns_or_a_users_error() {
    try_all(
        SET_OVERLOADS.values().flatten().copied().collect(),
        |overload, types| {
            resolve_set(overload.name, types)
                .ok()
                .filter(|found| found.function == SetFunction(overload))
        },
        |found, arguments, context| {
            let mut values = Vec::new();
            for row in found.function.call(arguments, context)?.take(20) {
                let row = row?;
                assert_eq!(row.len(), found.columns.len());
                values.extend(row.into_iter().zip(found.columns.iter().map(|&(_, ty)| ty)));
            }
            Ok(values)
        },
    );
}

#[test]
fn every_default_is_a_value_of_its_parameters_type() {
    for overload in OVERLOADS.values().flatten() {
        let required = (0..).find(|&count| overload.slots(count).is_some()).unwrap();
        for position in required..overload.arity() {
            assert!(overload.default(position).is_ok(), "{}", overload.name);
        }
    }
}

#[test]
fn no_name_is_both_a_scalar_and_a_set_function() {
    assert_eq!(OVERLOADS.keys().find(|name| is_set_function(name)), None);
}
