//! Input and output of each type as text.

use crescando_storage::{Value, Zone};

use crate::{outcome, ty};

/// Each row is an input, and what it then prints as.
#[track_caller]
fn check(type_name: &str, zone: &str, rows: &[(&str, &str)]) {
    let zone = Zone::parse(zone).unwrap();
    for (input, expected) in rows {
        let parsed = Value::parse(input, ty(type_name), &zone);
        assert_eq!(outcome(parsed, &zone), *expected, "{input:?} as {type_name}");
    }
}

#[test]
fn booleans() {
    check(
        "bool",
        "UTC",
        &[
            (" TRUE ", "t"),
            ("y", "t"),
            ("of", "f"),
            ("0", "f"),
            ("o", "error 22P02"),
            ("", "error 22P02"),
            ("truer", "error 22P02"),
        ],
    );
}

#[test]
fn integers() {
    check(
        "int2",
        "UTC",
        &[
            ("-32768", "-32768"),
            ("32768", "error 22003"),
            (" +7 ", "7"),
            ("1.0", "error 22P02"),
            ("-", "error 22P02"),
            ("", "error 22P02"),
            ("99999x", "error 22003"),
        ],
    );
    check(
        "int8",
        "UTC",
        &[("-9223372036854775808", "-9223372036854775808"), ("9223372036854775808", "error 22003")],
    );
}

#[test]
fn floats() {
    check(
        "float8",
        "UTC",
        &[
            ("0.1", "0.1"),
            ("-0", "-0"),
            ("100000000000000", "100000000000000"),
            ("1e15", "1e+15"),
            ("0.0001", "0.0001"),
            ("0.00001234", "1.234e-05"),
            ("1e23", "9.999999999999999e+22"),
            ("5e-324", "5e-324"),
            ("1e-400", "error 22003"),
            ("1e309", "error 22003"),
            ("-inf", "-Infinity"),
            ("nan", "NaN"),
            ("1,5", "error 22P02"),
        ],
    );
    check(
        "float4",
        "UTC",
        &[
            ("123456", "123456"),
            ("1234567", "1.234567e+06"),
            ("2097152.25", "2.0971522e+06"),
            ("3.4e9", "3.4e+09"),
            ("33554448", "3.3554448e+07"),
            ("3.5e38", "error 22003"),
        ],
    );
}

#[test]
fn numerics() {
    check(
        "numeric",
        "UTC",
        &[
            (" +001.500 ", "1.500"),
            ("-0.00", "0.00"),
            (".5", "0.5"),
            ("1.5e3", "1500"),
            ("15e-4", "0.0015"),
            ("1e40", "10000000000000000000000000000000000000000"),
            ("nan", "NaN"),
            ("-inf", "-Infinity"),
            ("1e131072", "error 22003"),
            ("1e-16384", "error 22003"),
            ("1e", "error 22P02"),
            (".", "error 22P02"),
        ],
    );
    check(
        "numeric(5,2)",
        "UTC",
        &[
            ("1.005", "1.01"),
            ("-1.005", "-1.01"),
            ("7", "7.00"),
            ("999.995", "error 22003"),
            ("NaN", "NaN"),
            ("Infinity", "error 22003"),
        ],
    );
    check("numeric(2,-2)", "UTC", &[("1250", "1300"), ("9950", "error 22003")]);
    check("numeric(2,4)", "UTC", &[("0.00994", "0.0099"), ("0.01", "error 22003")]);
}

#[test]
fn bytes() {
    check(
        "bytea",
        "UTC",
        &[
            (r"\xDE ad", r"\xdead"),
            (r"a\000\\", r"\x61005c"),
            ("é", r"\xc3a9"),
            (r"\x1", "error 22023"),
            (r"\xg0", "error 22023"),
            (r"\400", "error 22P02"),
        ],
    );
    check(
        "uuid",
        "UTC",
        &[
            ("{A0EEBC99-9C0B4EF8-BB6D6BB9-BD380A11}", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
            ("a0eebc999c0b4ef8bb6d6bb9bd380a1", "error 22P02"),
            ("a0-eebc999c0b4ef8bb6d6bb9bd380a11", "error 22P02"),
        ],
    );
}

#[test]
fn dates() {
    check(
        "date",
        "UTC",
        &[
            ("2024-02-29", "2024-02-29"),
            ("2023-02-29", "error 22008"),
            ("January 8, 1999", "1999-01-08"),
            ("1/8/99", "1999-01-08"),
            ("18/1/1999", "error 22008"),
            ("08-Jan-69", "2069-01-08"),
            ("8 sept 70", "1970-09-08"),
            ("19990108", "1999-01-08"),
            ("1999.008", "1999-01-08"),
            ("J2451187", "1999-01-08"),
            ("1999-01-08 23:00-08", "1999-01-08"),
            ("0000-01-01", "error 22008"),
            ("0001-01-01 BC", "0001-01-01 BC"),
            ("4714-11-24 BC", "4714-11-24 BC"),
            ("4714-11-23 BC", "error 22008"),
            ("5874897-12-31", "5874897-12-31"),
            ("5874898-01-01", "error 22008"),
            ("epoch", "1970-01-01"),
            ("-infinity", "-infinity"),
            ("Fri 1999-01-08", "error 22007"),
            ("1999-01", "error 22007"),
            ("", "error 22007"),
        ],
    );
}

#[test]
fn times() {
    check(
        "time",
        "UTC",
        &[
            ("04:05", "04:05:00"),
            ("4:05:06.7890 pm", "16:05:06.789"),
            ("12:00 am", "00:00:00"),
            ("040506", "04:05:06"),
            ("24:00:00", "24:00:00"),
            ("24:00:01", "error 22008"),
            ("23:59:60", "24:00:00"),
            ("05:06.5", "00:05:06.5"),
            ("04:05:06.1234567", "04:05:06.123457"),
            ("04:05 PST", "04:05:00"),
            ("04:05 Europe/Zurich", "error 22007"),
            ("1999-01-08 04:05 Europe/Zurich", "04:05:00"),
            ("13:00 pm", "error 22008"),
            ("11:59:60.5 pm", "error 22008"),
            ("allballs", "00:00:00"),
        ],
    );
    check("time(1)", "UTC", &[("04:05:06.25", "04:05:06.3"), ("23:59:59.99", "24:00:00")]);
}

#[test]
fn timestamps() {
    check(
        "timestamp",
        "UTC",
        &[
            ("2024-01-02T03:04:05.060Z", "2024-01-02 03:04:05.06"),
            ("2024-01-02 03:04:05+09", "2024-01-02 03:04:05"),
            ("Fri Jan 8 04:05:06 1999", "1999-01-08 04:05:06"),
            ("19990108T040506", "1999-01-08 04:05:06"),
            ("1999-12-31 24:00", "2000-01-01 00:00:00"),
            ("0044-03-15 12:00 BC", "0044-03-15 12:00:00 BC"),
            ("294276-12-31 23:59:59.999999", "294276-12-31 23:59:59.999999"),
            ("294277-01-01", "error 22008"),
            ("infinity", "infinity"),
        ],
    );
    check(
        "timestamp(0)",
        "UTC",
        &[
            ("2000-01-01 00:00:00.5", "2000-01-01 00:00:01"),
            ("1999-12-31 23:59:59.5", "1999-12-31 23:59:59"),
        ],
    );
}

#[test]
fn timestamps_with_zones() {
    check(
        "timestamptz",
        "America/New_York",
        &[
            ("2024-07-01 12:00", "2024-07-01 12:00:00-04"),
            ("2024-03-10 02:30", "2024-03-10 03:30:00-04"),
            ("2024-11-03 01:30", "2024-11-03 01:30:00-05"),
            ("1800-01-01 00:00Z", "1799-12-31 19:03:58-04:56:02"),
            ("123456-07-01 12:00", "123456-07-01 12:00:00-04"),
            ("2024-07-01 12:00:00+05:30", "2024-07-01 02:30:00-04"),
            ("2024-07-01 12:00 -0800", "2024-07-01 16:00:00-04"),
            ("2024-07-01 12:00 PST", "2024-07-01 16:00:00-04"),
            ("2024-07-01 12:00 europe/zurich", "2024-07-01 06:00:00-04"),
            ("2024-07-01 12:00 UTC+3", "2024-07-01 11:00:00-04"),
            ("2012-07-01 12:00 MSK", "2012-07-01 04:00:00-04"),
            ("1989-07-01 12:00 MSK", "1989-07-01 05:00:00-04"),
            ("2024-07-01 12:00+16", "error 22009"),
            ("2024-07-01 12:00 Mars/Base", "error 22023"),
            ("epoch", "1969-12-31 19:00:00-05"),
        ],
    );
    check("timestamptz", "5.5", &[("2024-07-01 00:00Z", "2024-07-01 05:30:00+05:30")]);
    check("timestamptz", "GMT+01:00", &[("2024-07-01 00:00Z", "2024-06-30 23:00:00-01")]);
}

#[test]
fn intervals() {
    check(
        "interval",
        "UTC",
        &[
            ("0", "00:00:00"),
            ("90", "00:01:30"),
            ("1 year 14 months", "2 years 2 mons"),
            ("@ 1 day 2 hours ago", "-1 days -02:00:00"),
            ("-1 day 2 hours", "-1 days +02:00:00"),
            ("1.5 months", "1 mon 15 days"),
            ("1.5 years", "1 year 6 mons"),
            ("1.5 weeks", "10 days 12:00:00"),
            ("1h30m", "01:30:00"),
            ("1-2 3 4:05:06.5", "1 year 2 mons 3 days 04:05:06.5"),
            ("-1-2 +3 -4:05", "-1 years -2 mons +3 days -04:05:00"),
            ("100:00", "100:00:00"),
            ("P1Y2M3W4DT5H6M7.5S", "1 year 2 mons 25 days 05:06:07.5"),
            ("P0001-02-03T04:05:06", "1 year 2 mons 3 days 04:05:06"),
            ("P00010203T040506", "1 year 2 mons 3 days 04:05:06"),
            ("PT-1.5H", "-01:30:00"),
            ("1 day 1 day", "error 22007"),
            ("2147483648 days", "error 22015"),
            ("178956971 years", "error 22008"),
            ("1 fortnight", "error 22007"),
            ("", "error 22007"),
        ],
    );
    check("interval(2)", "UTC", &[("-1.005 s", "-00:00:01.01")]);
}

#[test]
fn strings_are_held_to_their_length() {
    check("varchar(3)", "UTC", &[("éé", "éé"), ("abc  ", "abc"), ("abcd", "error 22001")]);
    check("bpchar(3)", "UTC", &[("é", "é  "), ("abc  ", "abc"), ("abc d", "error 22001")]);
}

/// PostgreSQL accepts all of these.
#[test]
fn what_is_not_understood_is_refused() {
    check("timestamp", "UTC", &[("now", "error 0A000"), ("tomorrow 04:05", "error 0A000")]);
    check("interval", "UTC", &[("PT040506.5", "error 22007")]);
}

#[test]
fn errors_have_the_wording_of_postgresql() {
    let rows = &[
        ("int4", "x", "invalid input syntax for type integer: \"x\""),
        ("int2", "40000", "value \"40000\" is out of range for type smallint"),
        ("float4", "1e50", "\"1e50\" is out of range for type real"),
        ("numeric(2,1)", "10", "numeric field overflow"),
        ("timestamptz", "x", "invalid input syntax for type timestamp with time zone: \"x\""),
        ("date", "2023-02-30", "date/time field value out of range: \"2023-02-30\""),
        ("interval", "1:61", "interval field value out of range: \"1:61\""),
    ];
    for (type_name, input, message) in rows {
        assert_eq!(Value::parse(input, ty(type_name), &Zone::UTC).unwrap_err().message, *message);
    }
}

#[test]
fn zones_have_the_names_that_postgresql_shows() {
    for (setting, name) in &[
        ("utc", "UTC"),
        ("europe/zurich", "Europe/Zurich"),
        ("-7.5", "<-07:30>+07:30"),
        ("utc+3", "UTC+3"),
        ("foo", "error 22023"),
    ] {
        let zone = Zone::parse(setting).map(|zone| Value::Text(zone.name().into()));
        assert_eq!(outcome(zone, &Zone::UTC), *name);
    }
}
