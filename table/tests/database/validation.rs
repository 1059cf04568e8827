//! What is refused before it can harm the log.

use crescando_storage::{
    BinaryOp, Change, CompareOp, Derivation, Expr, ROW_ID, RowVersion, Rows, SqlState, Type, Value,
};
use crescando_table::{Contents, MAX_COLUMNS, MAX_EXPRESSION_DEPTH, Table};

use crate::harness::*;

#[tokio::test]
async fn bad_definitions_are_refused() {
    let database = with_keys([1]).await;
    for (name, columns, expected) in [
        ("t", vec![], SqlState::INTERNAL_ERROR),
        ("u", vec![column("a"), column("a")], SqlState::DUPLICATE_COLUMN),
        ("u", (0..=MAX_COLUMNS).map(column).collect(), SqlState::TOO_MANY_COLUMNS),
    ] {
        assert_eq!(state(database.try_create(name, Table::new(columns)).await), Some(expected));
    }
    let derive = |second| Contents::Derive(vec![Derivation::Column(0), second]);
    let changes: [(_, fn(&mut Table)); _] = [
        (Contents::Keep, |table| table.columns[1].ty = Type::Text),
        (Contents::Keep, |table| table.indexes[0].columns = vec![2]),
        (derive(Derivation::Column(2)), |_| {}),
        (derive(Derivation::Constant(Value::Bool(true))), |_| {}),
        (Contents::Restart(1), |_| {}),
    ];
    for (contents, change) in changes {
        assert_eq!(
            state(database.alter("t", contents, change).await),
            Some(SqlState::INTERNAL_ERROR)
        );
    }
    assert_eq!(database.rows("t").await, [(1, 0)]);
}

#[tokio::test]
async fn bad_changes_are_refused_and_the_node_goes_on() {
    let database = with_keys([1]).await;
    let row = |values: &[Value]| {
        let mut rows = Rows::new();
        rows.push_row(values);
        Change::Insert(rows)
    };
    let text = Value::Text("x".into());
    let version = RowVersion { id: 1, version: 1 };
    for change in [
        row(&[Value::Int8(1)]),
        row(&[Value::Int8(1), text.clone()]),
        row(&[Value::Null, Value::Null, Value::Null]),
        assign(None, Expr::Column(2)),
        assign(None, Expr::Literal(text.clone())),
        delete(Some(Expr::Compare(
            CompareOp::Eq,
            Expr::Column(1).into(),
            Expr::Literal(text).into(),
        ))),
        Change::Update {
            filter: None,
            assignments: vec![(ROW_ID, *int(1))],
            checks: vec![],
            returning: vec![],
        },
        Change::Delete { filter: None, returning: vec![(Expr::Column(0), Type::Text)] },
        Change::Replace { versions: vec![version, version], rows: None },
        Change::Replace { versions: vec![version], rows: Some(Rows::new()) },
    ] {
        let result = database.write("t", change.clone()).await;
        assert_eq!(state(result), Some(SqlState::INTERNAL_ERROR), "{change:?}");
    }
    assert_eq!(database.rows("t").await, [(1, 0)]);
}

#[test]
fn the_deepest_expression_allowed_is_applied_and_replayed() {
    let nested = |depth| {
        (1..depth).fold(Expr::Column(1), |sum, _| Expr::Binary(BinaryOp::Add, sum.into(), int(1)))
    };
    let test = async move {
        let dir = tempfile::tempdir().unwrap();
        let database = open(Some(dir.path())).await;
        database.create("t").await;
        database.write("t", insert(0..100)).await.unwrap();
        let deep = Expr::Compare(CompareOp::Gt, nested(MAX_EXPRESSION_DEPTH - 1).into(), int(0));
        database.write("t", assign(Some(deep), nested(MAX_EXPRESSION_DEPTH))).await.unwrap();
        let result = database.write("t", assign(None, nested(MAX_EXPRESSION_DEPTH + 1))).await;
        assert_eq!(state(result), Some(SqlState::STATEMENT_TOO_COMPLEX));
        drop(database);
        let expected: Vec<_> = (0..100).map(|key| (key, MAX_EXPRESSION_DEPTH as i64 - 1)).collect();
        assert_eq!(open(Some(dir.path())).await.rows("t").await, expected);
    };
    let caller = std::thread::Builder::new().stack_size(64 << 20);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    caller.spawn(move || runtime.block_on(test)).unwrap().join().unwrap();
}
