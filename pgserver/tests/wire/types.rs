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
    ("timetz(1)", "1266(1)", "00:00:01.5+02", "000000000016e360ffffe3e0"),
    ("name", "19", "né", "6ec3a9"),
    ("oid", "26", "4294967295", "ffffffff"),
    ("regtype", "2206", "integer[]", "000003ef"),
    ("json", "114", r#"{"b": 1,"a":[]}"#, "7b2262223a20312c2261223a5b5d7d"),
    ("jsonb", "3802", r#"{"a": [], "b": 1.0}"#, "017b2261223a205b5d2c202262223a20312e307d"),
    ("integer[]", "1007", "{}", "00000000 00000000 00000017"),
    (
        "smallint[]",
        "1005",
        "[-1:0]={7,NULL}",
        "00000001 00000001 00000015 00000002 ffffffff 00000002 0007 ffffffff",
    ),
    (
        "varchar(4)[]",
        "1015(8)",
        r#"{"","a\"","NULL"}"#,
        "00000001 00000000 00000413 00000003 00000001 00000000 00000002 6122 00000004 4e554c4c",
    ),
    (
        "numeric[]",
        "1231",
        "{1.50}",
        "00000001 00000000 000006a4 00000001 00000001 0000000c 000200000000000200011388",
    ),
    (
        "jsonb[]",
        "3807",
        r#"{"[1, 2]"}"#,
        "00000001 00000000 00000eda 00000001 00000001 00000007 015b312c20325d",
    ),
];

/// Spaces are passed over.
fn from_hex(hex: &str) -> Vec<u8> {
    let hex = hex.replace(' ', "");
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

#[test]
fn values_survive_every_way_in_and_out() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    client.run("SET TimeZone = 'UTC'");
    for &(ty, described, text, hex) in VALUES {
        let binary = from_hex(hex);
        let order = if ty == "json" { "v::text" } else { "v" };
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

        client.parse("", &format!("SELECT v, v FROM t ORDER BY {order}"), &[]).bind_formats(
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
            client.copy_out(&format!("COPY (SELECT v FROM t ORDER BY {order}) TO STDOUT")),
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
fn a_malformed_binary_array_is_refused() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    client.parse("", "SELECT $1::integer[]", &[]).sync();
    for (hex, code) in [
        ("00000001 0000", "ERROR 08P01"),
        ("ffffffff 00000000 00000017", "ERROR 22P03"),
        ("00000000 00000002 00000017", "ERROR 22P03"),
        ("00000000 00000000 00000014", "ERROR 42804"),
        ("00000000 00000000 00000017 00", "ERROR 22P03"),
        ("00000001 00000000 00000017 ffffffff 00000001", "ERROR 54000"),
        ("00000001 00000000 00000017 00100000 00000001 00000004 00000007", "ERROR 08P01"),
        ("00000001 00000000 00000017 00000001 00000001 00000005 00000007", "ERROR 22P03"),
        ("00000001 00000000 00000017 00000001 7fffffff 00000004 00000007", "ERROR 54000"),
    ] {
        let answers = client.bind_formats("", "", &[BINARY], &[Some(&from_hex(hex))], &[]).sync();
        assert!(answers[0].starts_with(code), "{hex}: {answers:?}");
    }
}

#[test]
fn a_record_is_sent_with_the_types_of_its_fields() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    let binary = from_hex(
        "00000003 00000017 00000004 00000001 00000019 ffffffff \
         000003e8 00000019 00000001 00000000 00000010 00000001 00000001 00000001 01",
    );
    client.parse("", "SELECT r, r FROM (SELECT ROW(1, NULL::text, ARRAY[true]) AS r) AS s", &[]);
    let answers = client.bind_formats("", "", &[], &[], &[TEXT, BINARY]).execute("", 0).sync();
    assert_eq!(answers[2], format!("Row (1,,{{t}})|{}", show_value(&binary)));
}

#[test]
fn arrays_and_documents_are_quoted_again_in_csv() {
    let server = Server::or_postgres();
    let mut client = server.connect();
    client.run("CREATE TABLE t (a varchar(3)[], j jsonb)");
    let line = concat!(r#""{""a,b"",NULL,""\\""}","{""k"": ""\""""}""#, "\n");
    assert_eq!(client.copy_in("COPY t FROM STDIN (FORMAT csv)", line), "COPY 1");
    assert_eq!(client.rows("SELECT a[1], a[2], a[3], j ->> 'k' FROM t"), [r#"a,b|NULL|\|""#]);
    assert_eq!(client.copy_out("COPY t TO STDOUT (FORMAT csv)"), line);
    assert!(client.copy_in("COPY t FROM STDIN", "{abcd}\t1\n").starts_with("ERROR 22001"));
}

#[test]
fn a_parameter_of_a_type_that_is_not_built_is_refused() {
    let server = Server::start();
    let inet = 869;
    assert_eq!(
        server.connect().parse("", "SELECT $1", &[inet]).sync(),
        ["ERROR 0A000 a parameter of type OID 869 is not supported", "Ready"]
    );
}
