//! The protocol's binary form, and the numbers by which it names types.

use crescando_storage::{Type, Value, Zone};

use crate::{literal, outcome, ty};

#[test]
fn values_are_sent_as_postgresql_sends_them() {
    let rows = &[
        ("1.50::numeric", "000200000000000200011388"),
        ("-12345.678::numeric", "0003000140000003000109291a7c"),
        ("0.00001::numeric", "0001fffe0000000503e8"),
        ("1e8::numeric", "00010002000000000001"),
        ("NaN::numeric", "00000000c0000000"),
        ("1 mon -2 days 3 us::interval", "0000000000000003fffffffe00000001"),
        ("1999-12-31::date", "ffffffff"),
        ("-1.5::float4", "bfc00000"),
    ];
    for (value, hex) in rows {
        let mut sent = Vec::new();
        literal(value).write_binary(&mut sent);
        assert_eq!(Value::Bytea(sent), literal(&format!(r"\x{hex}::bytea")), "{value}");
    }
}

#[test]
fn what_is_received_is_checked() {
    for (type_name, hex, expected) in [
        ("int4", "000001", "error 08P01"),
        ("int4", "0000000001", "error 22P03"),
        ("text", "61ff", "error 22021"),
        ("text", "6100", "error 22021"),
        ("varchar(1)", "6162", "error 22001"),
        ("date", "7ffffffe", "error 22008"),
        ("time", "ffffffffffffffff", "error 22008"),
        ("timestamp", "7ffffffffffffffe", "error 22008"),
        ("numeric", "0001000000000000", "error 08P01"),
        ("numeric", "00010000000000002710", "error 22P03"),
        ("numeric", "0000000012340000", "error 22P03"),
        ("numeric", "00020000000000010001270f", "1.9"),
        ("numeric", "0001fff0000000020001", "0.00"),
        ("numeric(3,2)", "00010000000000000001", "1.00"),
    ] {
        let Value::Bytea(bytes) = literal(&format!(r"\x{hex}::bytea")) else { unreachable!() };
        let received = Value::parse_binary(&bytes, ty(type_name));
        assert_eq!(outcome(received, &Zone::UTC), expected, "{hex} as {type_name}");
    }
}

#[test]
fn types_are_described_as_in_the_catalog() {
    for (name, oid, modifier, shown) in [
        ("float8", 701, -1, "double precision"),
        ("numeric(10,2)", 1700, 655366, "numeric(10,2)"),
        ("numeric(3,-2)", 1700, 198658, "numeric(3,-2)"),
        ("varchar(5)", 1043, 9, "character varying(5)"),
        ("bpchar(1)", 1042, 5, "character(1)"),
        ("timestamptz(3)", 1184, 3, "timestamp(3) with time zone"),
        ("interval(2)", 1186, 2147418114, "interval(2)"),
    ] {
        let ty = ty(name);
        assert_eq!((ty.oid(), ty.modifier(), ty.to_string().as_str()), (oid, modifier, shown));
        assert_eq!(Type::from_oid(oid), Some(ty.unmodified()));
    }
}
