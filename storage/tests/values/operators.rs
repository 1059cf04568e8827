//! Operators and casts, in a session whose zone has summer time.

use crescando_storage::{BinaryOp, CastContext, Type, Value, Zone};

use crate::{literal, new_york, outcome, sample, ty};

const OPERATORS: [BinaryOp; 11] = {
    use BinaryOp::*;
    [Add, Subtract, Multiply, Divide, Modulo, Concat, BitAnd, BitOr, BitXor, ShiftLeft, ShiftRight]
};

#[track_caller]
fn check_operators(rows: &[(&str, &str, &str, &str)]) {
    for (left, symbol, right, expected) in rows {
        let op = OPERATORS.iter().find(|op| op.symbol() == *symbol).unwrap();
        let result = op.apply(&literal(left), &literal(right), &new_york());
        assert_eq!(outcome(result, &new_york()), *expected, "{left} {symbol} {right}");
    }
}

#[track_caller]
fn check_casts(rows: &[(&str, &str, &str)]) {
    for (value, to, expected) in rows {
        let result = literal(value).cast(ty(to), true, &new_york());
        assert_eq!(outcome(result, &new_york()), *expected, "{value} to {to}");
    }
}

#[test]
fn integer_arithmetic() {
    check_operators(&[
        ("32767::int2", "+", "1::int2", "error 22003"),
        ("32767::int2", "+", "1::int4", "32768"),
        ("-7::int4", "/", "2::int4", "-3"),
        ("-7::int4", "%", "2::int4", "-1"),
        ("1::int4", "%", "0::int4", "error 22012"),
        ("-2147483648::int4", "/", "-1::int4", "error 22003"),
        ("-9223372036854775808::int8", "%", "-1::int8", "0"),
        ("4294967296::int8", "*", "4294967296::int8", "error 22003"),
        ("1::int2", "<<", "15::int4", "-32768"),
        ("1::int4", "<<", "33::int4", "2"),
        ("-8::int8", ">>", "1::int4", "-4"),
        ("6::int4", "#", "3::int4", "5"),
    ]);
}

#[test]
fn float_arithmetic() {
    check_operators(&[
        ("0.1::float8", "+", "0.2::float8", "0.30000000000000004"),
        ("0.1::float4", "+", "0.2::float4", "0.3"),
        ("0.1::float4", "+", "0.2::float8", "0.30000000149011613"),
        ("3e38::float4", "*", "2::float4", "error 22003"),
        ("1e-300::float8", "*", "1e-300::float8", "error 22003"),
        ("1::float8", "/", "0::float8", "error 22012"),
        ("NaN::float8", "/", "0::float8", "NaN"),
        ("1::float8", "/", "inf::float8", "0"),
        ("inf::float8", "-", "inf::float8", "NaN"),
    ]);
}

#[test]
fn numeric_arithmetic() {
    check_operators(&[
        ("1.50::numeric", "+", "1.5::numeric", "3.00"),
        ("1.50::numeric", "*", "-2.0::numeric", "-3.000"),
        ("1::numeric", "/", "3::numeric", "0.33333333333333333333"),
        ("10::numeric", "/", "4::numeric", "2.5000000000000000"),
        ("2e10::numeric", "/", "3::numeric", "6666666666.66666667"),
        ("0::numeric", "/", "7::numeric", "0.00000000000000000000"),
        ("1e-10::numeric", "/", "3::numeric", "0.0000000000333333333333333333"),
        ("-7.5::numeric", "%", "2::numeric", "-1.5"),
        ("1e38::numeric", "+", "1e38::numeric", "200000000000000000000000000000000000000"),
        ("1e40::numeric", "/", "7e38::numeric", "14.2857142857142857"),
        ("1e131071::numeric", "*", "10::numeric", "error 22003"),
        ("1::numeric", "/", "0.0::numeric", "error 22012"),
        ("inf::numeric", "-", "inf::numeric", "NaN"),
        ("inf::numeric", "*", "-2::numeric", "-Infinity"),
        ("5::numeric", "%", "inf::numeric", "5"),
        ("NaN::numeric", "/", "0::numeric", "NaN"),
    ]);
}

#[test]
fn date_and_time_arithmetic() {
    check_operators(&[
        ("2024-02-28::date", "+", "2::int4", "2024-03-01"),
        ("2024-03-01::date", "-", "2023-03-01::date", "366"),
        ("infinity::date", "-", "2023-03-01::date", "error 22008"),
        ("5874897-12-31::date", "+", "1::int4", "error 22008"),
        ("2024-01-31::date", "+", "1 mon::interval", "2024-02-29 00:00:00"),
        ("04:05::time", "+", "2024-01-31::date", "2024-01-31 04:05:00"),
        ("01:00::time", "-", "3 hours::interval", "22:00:00"),
        ("2024-03-09 12:00::timestamptz", "+", "1 day::interval", "2024-03-10 12:00:00-04"),
        ("2024-03-09 12:00::timestamptz", "+", "24 hours::interval", "2024-03-10 13:00:00-04"),
        ("2024-03-10 12:00::timestamptz", "-", "2024-03-08 12:00::timestamptz", "1 day 23:00:00"),
        ("0001-01-01::timestamp", "-", "1 day::interval", "0001-12-31 00:00:00 BC"),
        ("294276-12-31::timestamp", "+", "1 day::interval", "error 22008"),
        ("1 mon 1 day::interval", "/", "3::float8", "10 days 08:00:00"),
        ("1.5::float8", "*", "1 mon -1 day::interval", "1 mon 14 days -12:00:00"),
        ("1 day::interval", "*", "NaN::float8", "error 22008"),
    ]);
}

/// PostgreSQL 15 lets this difference wrap around to a negative one.
#[test]
fn a_difference_too_great_for_an_interval_is_refused() {
    check_operators(&[("294276-01-01::timestamp", "-", "1900-01-01::timestamp", "error 22008")]);
}

#[test]
fn casts() {
    check_casts(&[
        ("2.5::float8", "int4", "2"),
        ("2.5::numeric", "int4", "3"),
        ("2147483647.5::float8", "int4", "error 22003"),
        ("NaN::float8", "int8", "error 22003"),
        ("NaN::numeric", "int8", "error 0A000"),
        ("0.1::float4", "float8", "0.10000000149011612"),
        ("0.1::float4", "numeric", "0.1"),
        ("0.30000000000000004::float8", "numeric", "0.3"),
        ("1e300::float8", "float4", "error 22003"),
        ("1e400::numeric", "float8", "error 22003"),
        ("7::int4", "numeric(4,2)", "7.00"),
        ("2::int4", "bool", "t"),
        ("2::int8", "bool", "error 42846"),
        ("t::bool", "text", "true"),
        ("12345::int4", "varchar(3)", "123"),
        ("a::bpchar(3)", "text", "a"),
        (" 12 ::text", "int2", "12"),
        ("2024-07-01::date", "timestamptz", "2024-07-01 00:00:00-04"),
        ("300000-01-01::date", "timestamp", "error 22008"),
        ("2024-07-01 02:00Z::timestamptz", "date", "2024-06-30"),
        ("2024-07-01 02:00Z::timestamptz", "time", "22:00:00"),
        ("-infinity::timestamp", "date", "-infinity"),
        ("1 day -1 hour::interval", "time", "23:00:00"),
    ]);
}

#[test]
fn an_assignment_does_not_cut_a_string() {
    let result = literal("12345::int4").cast(ty("varchar(3)"), false, &Zone::UTC);
    assert_eq!(outcome(result, &Zone::UTC), "error 22001");
}

#[test]
fn casts_apply_in_the_contexts_of_postgresql() {
    use CastContext::*;
    for (from, to, context) in [
        ("int8", "numeric", Some(Implicit)),
        ("numeric", "float4", Some(Implicit)),
        ("float4", "numeric", Some(Assignment)),
        ("date", "timestamptz", Some(Implicit)),
        ("timestamp", "date", Some(Assignment)),
        ("text", "bpchar(2)", Some(Implicit)),
        ("uuid", "text", Some(Assignment)),
        ("text", "int4", Some(Explicit)),
        ("bool", "int4", Some(Explicit)),
        ("date", "int4", None),
    ] {
        assert_eq!(ty(from).cast_context(ty(to)), context, "{from} to {to}");
    }
}

#[test]
fn each_signature_gives_its_type_and_admits_to_reading_the_zone() {
    for op in OPERATORS {
        for &(left, right, result) in op.signatures() {
            let [here, there] = [Zone::UTC, new_york()]
                .map(|zone| op.apply(&sample(left), &sample(right), &zone).unwrap());
            assert_eq!(here.ty(), Some(result), "{left} {op:?} {right}");
            assert_eq!(here != there, op.needs_session(left, right), "{left} {op:?} {right}");
            assert_eq!(op.apply(&Value::Null, &sample(right), &Zone::UTC), Ok(Value::Null));
        }
    }
}

#[test]
fn just_the_listed_casts_exist_and_they_admit_to_reading_the_zone() {
    for (from, to) in Type::ALL.into_iter().flat_map(|from| Type::ALL.map(|to| (from, to))) {
        if from == Type::Letter && !to.is_string() {
            // One letter is too short to spell most values.
            continue;
        }
        let value = if from.is_string() {
            Value::parse(&sample(to).to_string(), from, &Zone::UTC).unwrap()
        } else if (from, to) == (Type::Jsonb, Type::Bool) {
            Value::parse("true", from, &Zone::UTC).unwrap()
        } else {
            sample(from)
        };
        let [here, there] = [Zone::UTC, new_york()].map(|zone| value.clone().cast(to, true, &zone));
        assert!(here == there || from.cast_needs_session(to), "{from} to {to}");
        if from.is_string() && to.element().unwrap_or(to) == Type::Record {
            // As in PostgreSQL, the cast exists, but text does not say which types the fields have.
            assert_eq!(here.unwrap_err().state.code(), "0A000");
            continue;
        }
        assert_eq!(
            here.ok().map(|value| value.ty()),
            from.cast_context(to).map(|_| sample(to).ty()),
            "{from} to {to}"
        );
    }
}
