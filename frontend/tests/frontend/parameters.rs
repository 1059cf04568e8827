//! The types that are inferred for parameters.

use crescando_frontend::{Namespace, bind, parse};
use crescando_storage::{Type, Zone};

use crate::{bound, catalog, state};

/// The expected types are those that PostgreSQL 15 describes.
#[test]
fn types_are_inferred_from_context() {
    let cases = [
        ("SELECT $1", "text"),
        ("SELECT $1::numeric(5, 2), $2 + 1, 1.5 * $3", "numeric, integer, numeric"),
        (
            "SELECT * FROM t WHERE s = $1 AND $2 < d AND v = $3 AND c = $4 AND $5",
            "smallint, date, text, character, boolean",
        ),
        ("SELECT * FROM t WHERE v LIKE $1 AND r BETWEEN $2 AND $3", "text, real, real"),
        (
            "SELECT * FROM t WHERE i IN ($1, $2) LIMIT $3 OFFSET $4",
            "integer, integer, bigint, bigint",
        ),
        ("SELECT * FROM t FETCH FIRST $1 ROWS ONLY", "bigint"),
        (
            "SELECT coalesce($1, d), CASE WHEN $2 THEN $3 ELSE n END, lower($4) FROM t",
            "date, boolean, numeric, text",
        ),
        ("SELECT $1 UNION SELECT d FROM t", "date"),
        ("SELECT $1 IN (SELECT s FROM t)", "smallint"),
        ("SELECT * FROM t WHERE i = $1 OR $1 IS NULL", "integer"),
        (
            "INSERT INTO t (v, n, z) VALUES ($1, $2, $3)",
            "character varying, numeric, timestamp with time zone",
        ),
        ("INSERT INTO t (d, b) SELECT $2, $1", "boolean, date"),
        ("UPDATE t SET s = $1, i = i + $2 WHERE d = $3", "smallint, integer, date"),
    ];
    for (sql, expected) in cases {
        let types: Vec<_> = bound(sql).unwrap().parameters.iter().map(Type::to_string).collect();
        assert_eq!(types.join(", "), expected, "{sql}");
    }
}

#[test]
fn a_type_that_cannot_be_inferred_is_an_error() {
    assert_eq!(state("SELECT $2::integer"), "42P18");
    assert_eq!(state("SELECT $1 IS NULL"), "42P18");
    assert_eq!(state("SELECT $1 + $2"), "42725");
    assert_eq!(state("INSERT INTO t (i, d) SELECT $1, $1"), "42P08");
    assert_eq!(state("SELECT $0"), "42P02");
    assert_eq!(state("SELECT $65536"), "42P02");
}

#[test]
fn declared_types_win_and_the_simple_protocol_has_none() {
    let parsed = parse("SELECT * FROM t WHERE i = $1 AND d = $2").unwrap().remove(0);
    let types = |declared| {
        bind(&parsed, &catalog(), &Namespace::default(), declared, &Zone::UTC)
            .map(|bound| bound.parameters)
            .map_err(|error| error.state.code())
    };
    assert_eq!(
        types(Some(&[Some(Type::Int8), None, Some(Type::Uuid)])),
        Ok(vec![Type::Int8, Type::Date, Type::Uuid])
    );
    assert_eq!(types(Some(&[Some(Type::Text)])), Err("42883"));
    assert_eq!(types(None), Err("42P02"));
}
