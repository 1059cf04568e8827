//! Laws that hold across the tables. What each function computes is tested in `.slt` files.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;

/// Values at the edges of a type, and strings that mean something to some function.
fn samples(ty: Type) -> Vec<Value> {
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
        Type::Text | Type::Char(_) => &[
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
        _ => panic!("no function takes {ty}"),
    };
    texts
        .iter()
        .map(|text| Value::parse(text, ty, &Zone::UTC).unwrap())
        .chain([Value::Null])
        .collect()
}

#[test]
fn every_overload_is_reachable_and_gives_its_type_or_a_users_error() {
    let mut random = StdRng::seed_from_u64(1);
    let context = Context::new(Zone::parse("Pacific/Kiritimati").unwrap(), "user");
    let mut definitions: Vec<_> =
        OVERLOADS.values().flatten().filter(|definition| definition.is_built()).collect();
    definitions.sort_by_key(|definition| definition.name);
    for definition in definitions {
        let name = definition.name;
        let types = (0..8)
            .filter_map(|count| definition.parameters_for(&vec![None; count]))
            .next_back()
            .unwrap();
        let resolved = resolve(name, &types.iter().copied().map(Some).collect::<Vec<_>>()).unwrap();
        assert_eq!(resolved.function, Function(definition), "{name}{types:?} has a twin");

        let samples: Vec<_> = types.iter().copied().map(samples).collect();
        for _ in 0..200 {
            let arguments: Vec<_> =
                samples.iter().map(|values| values.choose(&mut random).unwrap().clone()).collect();
            match resolved.function.call(&arguments, &context) {
                Ok(value) => assert!(
                    value.is_null() || value.ty() == Some(resolved.result),
                    "{name}{arguments:?}"
                ),
                Err(error) => {
                    assert_ne!(error.state, SqlState::INTERNAL_ERROR, "{name}{arguments:?}")
                }
            }
        }
    }
}

#[test]
fn no_function_is_both_built_and_listed_as_absent() {
    for name in OVERLOADS.keys() {
        assert_eq!(absent::refusal(name), None);
    }
}

#[test]
fn merging_the_states_of_two_runs_of_rows_equals_adding_them_all() {
    let mut random = StdRng::seed_from_u64(2);
    let aggregates: [(&str, &[Type]); 7] = [
        ("bool_and", &[Type::Bool]),
        ("bool_or", &[Type::Bool]),
        ("bit_xor", &[Type::Int4]),
        ("string_agg", &[Type::Text, Type::Text]),
        ("stddev", &[Type::Int8]),
        ("var_pop", &[Type::Numeric(None)]),
        ("variance", &[Type::Float8]),
    ];
    for (name, types) in aggregates {
        let typed: Vec<_> = types.iter().copied().map(Some).collect();
        let aggregate = resolve_aggregate(name, &typed).unwrap().function;
        let state_of = |rows: &[Vec<Value>]| {
            let mut state = AggregateState::new(aggregate);
            rows.iter().for_each(|row| state.add(row).unwrap());
            state
        };
        let samples: Vec<_> = types.iter().copied().map(samples).collect();
        for _ in 0..200 {
            let rows: Vec<Vec<_>> = (0..random.random_range(0..6))
                .map(|_| {
                    samples
                        .iter()
                        .map(|values| values.choose(&mut random).unwrap().clone())
                        .collect()
                })
                .collect();
            let (before, after) = rows.split_at(random.random_range(0..=rows.len()));
            let mut merged = state_of(before);
            merged.merge(state_of(after)).unwrap();
            match (merged.finish().unwrap(), state_of(&rows).finish().unwrap()) {
                (Value::Float8(merged), Value::Float8(whole)) if whole.is_finite() => {
                    assert!(
                        (merged - whole).abs() <= whole * 1e-12,
                        "{name}{rows:?}: {merged} is not {whole}"
                    );
                }
                (merged, whole) => assert_eq!(merged, whole, "{name}{rows:?}"),
            }
        }
    }
}
