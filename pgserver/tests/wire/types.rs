//! Every type, as text and as binary, in and out.

use crate::client::{BINARY, TEXT, show_value};
use crate::server::Server;

/// A type, its OID and modifier as described, and a value as text and as binary in hexadecimal.
const VALUES: &[(&str, &str, &str, &str)] = &[
    ("boolean", "16", "t", "01"),
    ("smallint", "21", "-32768", "8000"),
    ("integer", "23", "2147483647", "7fffffff"),
    ("bigint", "20", "-2", "fffffffffffffffe"),
    ("real", "700", "1.5", "3fc00000"),
    ("double precision", "701", "-Infinity", "fff0000000000000"),
    ("double precision", "701", "0.1", "3fb999999999999a"),
    ("numeric", "1700", "-12345.670", "0003000140000003000109291a2c"),
    ("numeric", "1700", "NaN", "00000000c0000000"),
    ("numeric(5,2)", "1700(327686)", "0.50", "0001ffff000000021388"),
    ("text", "25", "né", "6ec3a9"),
    ("text", "25", "", ""),
    ("varchar(3)", "1043(7)", "ab", "6162"),
    ("char(3)", "1042(7)", "a  ", "612020"),
    ("bytea", "17", "\\x00ff", "00ff"),
    ("date", "1082", "1999-12-31", "ffffffff"),
    ("date", "1082", "infinity", "7fffffff"),
    ("time", "1083", "00:00:01.5", "000000000016e360"),
    ("timestamp", "1114", "2000-01-01 00:00:00.000001", "0000000000000001"),
    ("timestamptz(3)", "1184(3)", "1999-12-31 23:59:59+00", "fffffffffff0bdc0"),
    ("interval", "1186", "1 year 2 mons -3 days +00:00:01", "00000000000f4240fffffffd0000000e"),
    ("uuid", "2950", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "a0eebc999c0b4ef8bb6d6bb9bd380a11"),
];

#[test]
fn values_survive_every_way_in_and_out() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    client.run("SET TimeZone = 'UTC'");
    for &(ty, described, text, hex) in VALUES {
        let binary: Vec<u8> = (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect();
        let line = format!("{}\n", text.replace('\\', "\\\\"));
        client.run(&format!("DROP TABLE IF EXISTS t; CREATE TABLE t (v {ty})"));

        client.parse("", "INSERT INTO t VALUES ($1)", &[]);
        for (format, value) in
            [(TEXT, Some(text.as_bytes())), (BINARY, Some(&binary)), (BINARY, None)]
        {
            let answers =
                client.bind_formats("", "", &[format], &[value], &[]).execute("", 0).sync();
            assert!(answers.contains(&"INSERT 0 1".to_owned()), "{ty}: {answers:?}");
        }
        assert_eq!(client.copy_in("COPY t FROM STDIN", &line), "COPY 1", "{ty}");

        client.parse("", "SELECT v, v FROM t ORDER BY 1", &[]).bind_formats(
            "",
            "",
            &[],
            &[],
            &[TEXT, BINARY],
        );
        let fields = format!("Fields v:{described} v:{described}b");
        let row = format!("Row {text}|{}", show_value(&binary));
        assert_eq!(
            client.describe('P', "").execute("", 0).sync(),
            ["Parsed", "Bound", &fields, &row, &row, &row, "Row NULL|NULL", "SELECT 4", "Ready"]
        );
        assert_eq!(
            client.copy_out("COPY (SELECT v FROM t ORDER BY v) TO STDOUT"),
            line.repeat(3) + "\\N\n"
        );
    }
}

#[test]
fn a_binary_value_of_the_wrong_size_is_refused() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    client.parse("", "SELECT $1::integer", &[]).sync();
    for (value, code) in [(&[0; 3][..], "ERROR 08P01"), (&[0; 8], "ERROR 22P03")] {
        let answers = client.bind_formats("", "", &[BINARY], &[Some(value)], &[]).sync();
        assert!(answers[0].starts_with(code), "{answers:?}");
    }
}

#[test]
fn a_parameter_of_a_type_that_is_not_built_is_refused() {
    let server = Server::start();
    let jsonb = 3802;
    assert_eq!(
        server.connect().parse("", "SELECT $1", &[jsonb]).sync(),
        ["ERROR 0A000 a parameter of type OID 3802 is not supported", "Ready"]
    );
}
