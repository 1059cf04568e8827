//! The operations that direct statements become.

use crescando_frontend::functions::Context;
use crescando_frontend::{Bindings, Operation, lower};
use crescando_storage::{
    Aggregate, AggregateFunction, BinaryOp, Change, CompareOp, Expr, Output, Read, SortKey, Type,
    UnaryOp, Value, Zone,
};

use crate::bound;

fn operation(sql: &str, parameters: &[Value]) -> Option<Operation> {
    let bound = bound(sql).unwrap();
    let context = Context { now: 7, ..Context::new(Zone::UTC, "postgres") };
    lower(&bound.statement, &bound.columns)?
        .operation(&Bindings { parameters, outer: &[], context: &context })
        .unwrap()
}

fn read(sql: &str, parameters: &[Value]) -> Read {
    match operation(sql, parameters) {
        Some(Operation::Read { read, .. }) => read,
        other => panic!("{sql} gave {other:?}"),
    }
}

fn filter(condition: &str) -> Option<Expr> {
    read(&format!("SELECT i FROM t WHERE {condition}"), &[]).filter
}

fn compare(op: CompareOp, column: usize, value: Value) -> Expr {
    Expr::Compare(op, Box::new(Expr::Column(column)), Box::new(Expr::Literal(value)))
}

#[test]
fn filters_reach_storage_as_bare_columns_against_literals() {
    use CompareOp::*;
    let text = |text: &str| Value::Text(text.into());
    let cases = [
        ("i = 1 + 2", compare(Eq, 0, Value::Int4(3))),
        ("s < 3000000000", compare(Lt, 1, Value::Int8(3_000_000_000))),
        ("v = upper('abcdefg')", compare(Eq, 2, text("ABCDEFG"))),
        ("v::text <> 'a'::varchar(3)", compare(NotEq, 2, text("a"))),
        ("c = 'x'", compare(Eq, 3, Value::Char("x".into()))),
        ("d >= DATE '2000-01-01' + 5", compare(GtEq, 4, Value::Date(5))),
        ("d < DATE '2000-01-01' + interval '2 days'", compare(Lt, 4, Value::Date(2))),
        ("timestamp '1999-12-31 12:00' <= d", compare(Gt, 4, Value::Date(-1))),
        ("r > 1.5", compare(Gt, 5, Value::Float8(1.5))),
        ("n = 2", compare(Eq, 6, Value::Numeric(2i64.into()))),
        ("z < now()", compare(Lt, 8, Value::TimestampTz(7))),
        ("b AND 1 = 1", Expr::Column(7)),
        ("i IS NOT DISTINCT FROM NULL", Expr::Unary(UnaryOp::IsNull, Box::new(Expr::Column(0)))),
        (
            "s IN (1, 2)",
            Expr::In(
                Box::new(Expr::Column(1)),
                [1, 2].map(|n| Expr::Literal(Value::Int4(n))).into(),
            ),
        ),
        (
            "b AND (i BETWEEN 1 AND 2 AND v = 'a')",
            Expr::And(vec![
                Expr::Column(7),
                compare(GtEq, 0, Value::Int4(1)),
                compare(LtEq, 0, Value::Int4(2)),
                compare(Eq, 2, text("a")),
            ]),
        ),
        (
            "v LIKE 'a' || '%'",
            Expr::Like {
                text: Box::new(Expr::Column(2)),
                pattern: Box::new(Expr::Literal(text("a%"))),
                escape: Some('\\'),
                ignore_case: false,
            },
        ),
    ];
    for (condition, expected) in cases {
        assert_eq!(filter(condition), Some(expected), "{condition}");
    }
    assert_eq!(filter("i = 1 OR true"), None);
}

#[test]
fn parameters_are_folded_for_each_execution() {
    let sql = "SELECT i FROM t WHERE i = $1 + 1 OR $2 LIMIT $3 OFFSET 2";
    let first = read(sql, &[Value::Int4(4), Value::Bool(false), Value::Int8(10)]);
    assert_eq!(
        (first.filter, first.limit),
        (Some(compare(CompareOp::Eq, 0, Value::Int4(5))), Some(12))
    );
    let second = read(sql, &[Value::Int4(4), Value::Bool(true), Value::Null]);
    assert_eq!((second.filter, second.limit), (None, None));
}

#[test]
fn each_column_is_read_once_and_sort_keys_are_not_read() {
    let read = read("SELECT v, i + 1, v::text, i FROM t ORDER BY d DESC LIMIT 3", &[]);
    assert_eq!(read.output, Output::Rows(vec![2, 0]));
    assert_eq!(read.order, [SortKey { column: 4, descending: true, nulls_first: true }]);
}

#[test]
fn groups_are_sorted_by_position_in_their_result() {
    let read = read("SELECT count(1), v FROM t GROUP BY v ORDER BY sum(i), count(*) LIMIT 10", &[]);
    let aggregates = vec![
        Aggregate { function: AggregateFunction::Count, column: None },
        Aggregate { function: AggregateFunction::Sum, column: Some(0) },
    ];
    assert_eq!(read.output, Output::Groups { keys: vec![2], aggregates });
    assert_eq!(read.order.iter().map(|key| key.column).collect::<Vec<_>>(), [2, 1]);
}

#[test]
fn returning_reads_the_new_row() {
    let Some(Operation::Write(change)) =
        operation("UPDATE t SET i = s, s = 1 RETURNING i, s + s", &[])
    else {
        panic!()
    };
    let widened =
        Expr::Cast { operand: Box::new(Expr::Column(1)), to: Type::Int4, explicit: false };
    let doubled = Expr::Binary(BinaryOp::Add, Box::new(Expr::Column(1)), Box::new(Expr::Column(1)));
    let expected = Change::Update {
        filter: None,
        assignments: vec![(0, widened), (1, Expr::Literal(Value::Int2(1)))],
        checks: Vec::new(),
        returning: vec![(Expr::Column(0), Type::Int4), (doubled, Type::Int2)],
    };
    assert_eq!(change, expected);
}

#[test]
fn what_a_replica_cannot_evaluate_is_not_direct() {
    for sql in [
        "SELECT i FROM t WHERE upper(v) = 'A'",
        "SELECT i FROM t WHERE r < random()",
        "SELECT i FROM t WHERE z::date = d",
        "SELECT i FROM t WHERE z + interval '1 day' > now()",
        "SELECT (SELECT 1) FROM t",
        "SELECT i FROM t ORDER BY i",
        "SELECT i FROM t ORDER BY i LIMIT 100000 OFFSET 1",
        "SELECT i FROM t ORDER BY -i LIMIT 1",
        "SELECT i FROM (SELECT i FROM t LIMIT 5) x ORDER BY i LIMIT 1",
        "SELECT count(DISTINCT i) FROM t",
        "SELECT count(*) FILTER (WHERE b) FROM t",
        "SELECT count(*) FROM t HAVING count(*) > 1",
        "UPDATE t SET r = random()",
        "UPDATE t SET v = lower(v)",
        "UPDATE t SET i = 1 FROM t other",
        "DELETE FROM t WHERE i IN (SELECT 1)",
        "DELETE FROM t RETURNING z::text",
        "INSERT INTO t SELECT * FROM t",
    ] {
        assert!(operation(sql, &[]).is_none(), "{sql}");
    }
    for sql in [
        "SELECT random(), upper(v) FROM t",
        "UPDATE t SET z = now()",
        "SELECT v FROM t WHERE b ORDER BY i LIMIT 1 FOR UPDATE SKIP LOCKED",
        "INSERT INTO t DEFAULT VALUES ON CONFLICT DO NOTHING RETURNING upper(v)",
        "INSERT INTO t (r) VALUES (random())",
    ] {
        assert!(operation(sql, &[]).is_some(), "{sql}");
    }
}
