//! What must hold for all values, tried on seeded random ones.

use crescando_storage::calendar::{self, Date, MICROS_PER_DAY};
use crescando_storage::{Interval, Numeric, Rounding, Type, Value, Zone, like};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::{new_york, sample};

const ROUNDS: usize = 2000;

fn string(rng: &mut StdRng, alphabet: &str, longest: usize) -> String {
    let alphabet: Vec<char> = alphabet.chars().collect();
    (0..rng.random_range(0..=longest)).map(|_| *alphabet.choose(rng).unwrap()).collect()
}

/// On both sides of the inline limit, and with digits that make ties and carries likely.
fn finite_numeric(rng: &mut StdRng) -> Numeric {
    let sign = *["", "-"].choose(rng).unwrap();
    let (longest, reach) = (*[2, 20, 45].choose(rng).unwrap(), *[2, 20, 120].choose(rng).unwrap());
    let digits = string(rng, "001599", longest);
    format!("{sign}0{digits}e{}", rng.random_range(-reach..=reach)).parse().unwrap()
}

fn numeric(rng: &mut StdRng) -> Numeric {
    let special = [Numeric::NAN, Numeric::INFINITY, Numeric::NEGATIVE_INFINITY, i128::MIN.into()];
    if rng.random_bool(0.1) { special.choose(rng).unwrap().clone() } else { finite_numeric(rng) }
}

fn json(rng: &mut StdRng, depth: usize) -> String {
    let text = |rng: &mut StdRng| format!("{:?}", string(rng, "ab \"\\é\n", 3));
    let (kind, count) =
        (rng.random_range(0..if depth == 0 { 3 } else { 5 }), rng.random_range(0..4));
    let mut members = |member: &dyn Fn(&mut StdRng) -> String| {
        (0..count).map(|_| member(rng)).collect::<Vec<_>>().join(", ")
    };
    match kind {
        3 => format!("[{}]", members(&|rng| json(rng, depth - 1))),
        4 => format!("{{{}}}", members(&|rng| format!("{}: {}", text(rng), json(rng, depth - 1)))),
        2 => text(rng),
        1 => finite_numeric(rng).to_string(),
        _ => ["null", "true", "false"].choose(rng).unwrap().to_string(),
    }
}

fn nullable(rng: &mut StdRng, ty: Type) -> Value {
    if rng.random_bool(0.2) { Value::Null } else { value(rng, ty) }
}

/// A record is left out, because no input says what its fields are, and so are names in a catalog.
fn readable_types() -> impl Iterator<Item = Type> {
    Type::ALL
        .into_iter()
        .filter(|&ty| !matches!(ty, Type::Record | Type::Reg(_)))
        .flat_map(|ty| [ty, ty.array()])
}

fn value(rng: &mut StdRng, ty: Type) -> Value {
    let days =
        rng.random_range(calendar::JULIAN_EPOCH_DAYS..100_000_000) >> rng.random_range(0..20);
    let time = rng.random_range(0..MICROS_PER_DAY);
    let mut integer = |bits: u32| rng.random::<i64>() >> rng.random_range(64 - bits..64);
    match ty {
        Type::Int2 => Value::Int2(integer(16) as i16),
        Type::Int4 => Value::Int4(integer(32) as i32),
        Type::Int8 => Value::Int8(integer(64)),
        Type::Interval(_) => Value::Interval(Interval {
            months: integer(32) as i32,
            days: integer(32) as i32,
            micros: integer(64),
        }),
        Type::Bool => Value::Bool(rng.random()),
        Type::Float4 => Value::Float4(f32::from_bits(rng.random())),
        Type::Float8 => Value::Float8(f64::from_bits(rng.random())),
        Type::Numeric(_) => Value::Numeric(numeric(rng)),
        Type::Text | Type::Varchar(_) => Value::Text(string(rng, "a é", 30).into()),
        Type::Char(_) => Value::Char(string(rng, "a é", 30).into()),
        Type::Bytea => Value::Bytea(time.to_le_bytes().into()),
        Type::Date => Value::Date(days as i32),
        Type::Time(_) => Value::Time(time),
        Type::Timestamp(_) => Value::Timestamp(days * MICROS_PER_DAY + time),
        Type::TimestampTz(_) => Value::TimestampTz(days * MICROS_PER_DAY + time),
        Type::Uuid => Value::Uuid(rng.random()),
        Type::Name => Value::Text(string(rng, "a é", 30).into()),
        Type::Letter => Value::Text(string(rng, "a ", 1).into()),
        Type::Reg(registry) => Value::Reg(registry, rng.random()),
        Type::Oid => Value::Oid(rng.random()),
        Type::RegType => Value::RegType(Type::ALL.choose(rng).unwrap().oid()),
        Type::TimeTz(_) => {
            let offset =
                format!("{:+03}:{:02}", rng.random_range(-15..=15), rng.random_range(0..60));
            Value::parse(&format!("{}{offset}", Value::Time(time)), ty, &Zone::UTC).unwrap()
        }
        Type::Json | Type::Jsonb => Value::parse(&json(rng, 3), ty, &Zone::UTC).unwrap(),
        Type::Array(_) => {
            let element = ty.element().unwrap();
            let values = (0..rng.random_range(0..4)).map(|_| nullable(rng, element)).collect();
            Value::array_from(element, *[1, 1, 0, -7].choose(rng).unwrap(), values).unwrap()
        }
        Type::Record => {
            let fields = [("a".into(), Type::Int2), ("b".into(), Type::Text)];
            let values = fields.iter().map(|(_, ty)| nullable(rng, *ty)).collect();
            Value::record(fields.into(), values).unwrap()
        }
    }
}

#[test]
fn every_form_reads_back_as_the_same_value() {
    let (mut rng, zone) = (StdRng::seed_from_u64(1), new_york());
    for ty in readable_types() {
        for _ in 0..ROUNDS {
            let value = value(&mut rng, ty);
            assert_eq!(Value::parse(&value.to_text(&zone), ty, &zone).as_ref(), Ok(&value));
            let mut binary = Vec::new();
            value.write_binary(&mut binary);
            assert_eq!(Value::parse_binary(&binary, ty).as_ref(), Ok(&value));
            assert_eq!(postcard::from_bytes(&postcard::to_stdvec(&value).unwrap()), Ok(value));
        }
    }
}

/// A leading space sends the same text through the general parser. Neither may panic.
#[test]
fn damaged_input_is_read_alike_with_and_without_the_fast_path() {
    let (mut rng, zone) = (StdRng::seed_from_u64(2), new_york());
    let keeps_spaces = |ty: &Type| {
        ty.is_string() || matches!(ty, Type::Bytea | Type::Uuid | Type::Json | Type::RegType)
    };
    for ty in readable_types().filter(|ty| !keeps_spaces(ty)) {
        for _ in 0..ROUNDS {
            let mut text =
                if rng.random() { sample(ty) } else { value(&mut rng, ty) }.to_text(&zone);
            let start = text.floor_char_boundary(rng.random_range(0..text.len()));
            let end = text.floor_char_boundary(rng.random_range(start..=start + 2));
            text.replace_range(start..end, &string(&mut rng, "00123456999 :.-+TZé{}[],\"\\", 2));
            let read = |text: &str| Value::parse(text, ty, &zone).map_err(|error| error.state);
            assert_eq!(read(&text), read(&format!(" {text}")), "{text:?} as {ty}");
        }
    }
}

/// The first byte picks the type and the form. Whatever is accepted can be written and read back.
#[test]
fn fuzzed_values() {
    let (mut rng, zone, types) =
        (StdRng::seed_from_u64(3), new_york(), Vec::from_iter(readable_types()));
    let mut samples = Vec::new();
    for (index, &ty) in (0..).zip(&types) {
        for value in [sample(ty), value(&mut rng, ty), value(&mut rng, ty)] {
            let mut binary = vec![2 * index + 1];
            value.write_binary(&mut binary);
            samples.extend([binary, [&[2 * index], value.to_text(&zone).as_bytes()].concat()]);
        }
    }
    crescando_fuzz::fuzz(100_000, samples, |input| {
        let [first, bytes @ ..] = input else { return false };
        let ty = types[usize::from(first / 2) % types.len()];
        let read = match first % 2 {
            0 => {
                crescando_storage::decode_utf8(bytes).and_then(|text| Value::parse(text, ty, &zone))
            }
            _ => Value::parse_binary(bytes, ty),
        };
        let Ok(value) = read else { return false };
        let mut binary = Vec::new();
        value.write_binary(&mut binary);
        let again = Value::parse_binary(&binary, ty).map(|it| it.to_text(&zone));
        // As in PostgreSQL, the text of a `timetz` can have an offset that its binary form cannot.
        if again.as_ref().is_err_and(|it| {
            it.state == crescando_storage::SqlState::INVALID_TIME_ZONE_DISPLACEMENT_VALUE
        }) {
            return true;
        }
        assert_eq!(again, Ok(value.to_text(&zone)), "{ty}");
        true
    });
}

#[test]
fn stored_numerics_sort_as_their_numbers_do() {
    let mut rng = StdRng::seed_from_u64(3);
    for _ in 0..10 * ROUNDS {
        let numbers = [numeric(&mut rng), numeric(&mut rng)];
        let [a, b] = numbers.each_ref().map(|number| {
            let mut stored = Vec::new();
            number.write_stored(&mut stored);
            assert_eq!(Numeric::from_stored(&stored), *number);
            stored.truncate(stored.len() - 2);
            stored
        });
        assert_eq!(a.cmp(&b), numbers[0].compare(&numbers[1]), "{numbers:?}");
        assert!(a == b || !a.starts_with(&b), "{numbers:?}");
    }
}

#[test]
fn the_stored_form_of_numerics_does_not_change() {
    let rows: [(&str, &[u8]); 4] = [
        ("0.0", &[0x80, 0, 1]),
        ("12.30", &[0xB1, 25, 60, 0, 2]),
        ("-1", &[0x4F, !20, 0, 0]),
        ("1e100", &[0xFD, 0x10, 0, 100, 20, 0, 0]),
    ];
    for (text, stored) in rows {
        assert_eq!(Numeric::from_stored(stored), text.parse().unwrap());
    }
}

#[test]
fn numeric_division_and_its_remainder_add_up() {
    let mut rng = StdRng::seed_from_u64(4);
    for _ in 0..ROUNDS {
        let (a, b) = (finite_numeric(&mut rng), finite_numeric(&mut rng));
        assert!(a.plus(&b).unwrap().minus(&b).unwrap().compare(&a).is_eq(), "{a} and {b}");
        if !b.is_zero() {
            let (whole, rest) =
                (a.quotient(&b, 0, Rounding::TowardZero).unwrap(), a.remainder(&b).unwrap());
            assert!(
                whole.times(&b).unwrap().plus(&rest).unwrap().compare(&a).is_eq(),
                "{a} and {b}"
            );
            assert!(rest.abs().compare(&b.abs()).is_lt(), "{a} and {b}");
        }
    }
}

#[test]
fn numerics_reach_the_limits_of_postgresql_and_no_further() {
    let greatest = "9".repeat(Numeric::MAX_WHOLE_DIGITS as usize);
    assert!(format!("{greatest}9").parse::<Numeric>().is_err());
    let greatest: Numeric = greatest.parse().unwrap();
    assert_eq!(greatest.exponent(), Some(Numeric::MAX_WHOLE_DIGITS - 1));
    assert!(greatest.plus(&1_i64.into()).is_err());
}

#[test]
fn each_day_follows_the_one_before() {
    let first = calendar::JULIAN_EPOCH_DAYS;
    let mut date = Date { year: -4713, month: 11, day: 24 };
    for days in first..first + 300_000 {
        assert_eq!((Date::from_days(days), date.to_days()), (date, days));
        let next =
            [Date { day: date.day + 1, ..date }, Date { month: date.month + 1, day: 1, ..date }];
        date = next.into_iter().find(|next| next.is_valid()).unwrap_or(Date {
            year: date.year + 1,
            month: 1,
            day: 1,
        });
    }
}

#[test]
fn like_agrees_with_its_definition() {
    fn defined(text: &[char], pattern: &[char]) -> bool {
        match (text, pattern) {
            (_, ['%', rest @ ..]) => (0..=text.len()).any(|taken| defined(&text[taken..], rest)),
            ([found, text @ ..], [wanted, rest @ ..]) => {
                (*wanted == '_' || wanted == found) && defined(text, rest)
            }
            _ => text.is_empty() && pattern.is_empty(),
        }
    }
    let mut rng = StdRng::seed_from_u64(5);
    for _ in 0..10 * ROUNDS {
        let (text, pattern) = (string(&mut rng, "aé", 7), string(&mut rng, "aaéé%%%_", 6));
        let expected = defined(&Vec::from_iter(text.chars()), &Vec::from_iter(pattern.chars()));
        assert_eq!(like(&text, &pattern, None, false), Ok(expected), "{text} LIKE {pattern}");
        assert_eq!(
            like(&text.to_uppercase(), &pattern, None, true),
            Ok(expected),
            "{text} ILIKE {pattern}"
        );
    }
}

/// Rows are passed around as slices of values, so a wider one would slow every query.
#[test]
fn a_value_takes_four_words() {
    assert_eq!(size_of::<Value>(), 32);
}
