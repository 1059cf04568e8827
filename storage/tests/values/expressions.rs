//! The evaluator, `LIKE`, and the walks over a tree.

use crescando_storage::{
    BinaryOp, CompareOp, Expr, LikeRest, SqlState, Type, UnaryOp, Value, like, like_prefix,
};

const TRUE: Expr = Expr::Literal(Value::Bool(true));
const FALSE: Expr = Expr::Literal(Value::Bool(false));
const NULL: Expr = Expr::Literal(Value::Null);

fn int(number: i32) -> Expr {
    Expr::Literal(Value::Int4(number))
}

fn failing() -> Expr {
    Expr::Binary(BinaryOp::Divide, int(1).into(), int(0).into())
}

fn compare(op: CompareOp, left: Expr, right: Expr) -> Expr {
    Expr::Compare(op, left.into(), right.into())
}

/// Each column holds its own number.
#[track_caller]
fn check(expr: Expr, expected: Expr) {
    let result = expr.evaluate_row(|column| Value::Int8(column as i64));
    assert_eq!(result.map(Expr::Literal), Ok(expected), "{expr}");
}

#[test]
fn logic_has_three_values() {
    check(Expr::And(vec![NULL, FALSE]), FALSE);
    check(Expr::And(vec![NULL, TRUE]), NULL);
    check(Expr::And(vec![TRUE, TRUE]), TRUE);
    check(Expr::Or(vec![NULL, TRUE]), TRUE);
    check(Expr::Or(vec![NULL, FALSE]), NULL);
    check(Expr::Or(vec![FALSE, FALSE]), FALSE);
    check(Expr::Unary(UnaryOp::Not, NULL.into()), NULL);
    check(Expr::Unary(UnaryOp::IsNull, NULL.into()), TRUE);
    check(compare(CompareOp::Eq, NULL, NULL), NULL);
    check(compare(CompareOp::Distinct, NULL, NULL), FALSE);
    check(compare(CompareOp::Distinct, int(1), NULL), TRUE);
    check(compare(CompareOp::Lt, Expr::Column(1), int(2)), TRUE);
    check(Expr::In(int(1).into(), vec![NULL, int(1)]), TRUE);
    check(Expr::In(int(1).into(), vec![NULL, int(2)]), NULL);
    check(Expr::In(int(1).into(), vec![int(2)]), FALSE);
}

#[test]
fn an_operand_that_is_not_reached_cannot_fail() {
    check(Expr::And(vec![FALSE, failing()]), FALSE);
    check(Expr::Or(vec![TRUE, failing()]), TRUE);
    check(Expr::Coalesce(vec![NULL, int(1), failing()]), int(1));
    let branches = vec![(NULL, failing()), (TRUE, int(1)), (failing(), failing())];
    check(Expr::Case { branches, otherwise: failing().into() }, int(1));

    let reached = Expr::Coalesce(vec![NULL, failing(), int(1)]).evaluate_row(|_| Value::Null);
    assert_eq!(reached.unwrap_err().state, SqlState::DIVISION_BY_ZERO);
}

#[test]
fn operands_of_the_wrong_type_are_an_error_and_not_an_answer() {
    let sum = Expr::Binary(BinaryOp::Add, TRUE.into(), int(1).into());
    for expr in [compare(CompareOp::Eq, TRUE, int(1)), Expr::And(vec![int(1)]), sum] {
        assert_eq!(expr.evaluate_row(|_| Value::Null).unwrap_err().state, SqlState::INTERNAL_ERROR);
    }
}

#[test]
fn like_counts_characters_and_honours_its_escape() {
    assert_eq!(like("é", "_", None, false), Ok(true));
    assert_eq!(like("École", "éC%", None, false), Ok(false));
    assert_eq!(like("École", "éC%", None, true), Ok(true));
    assert_eq!(like("5%", "5!%", Some('!'), false), Ok(true));
    assert_eq!(like("55", "5!%", Some('!'), false), Ok(false));
    assert_eq!(
        like("55", "5!", Some('!'), false).unwrap_err().state,
        SqlState::INVALID_ESCAPE_SEQUENCE
    );
}

/// A matcher that tried every way to share the text among the wildcards would never finish.
#[test]
fn like_does_not_take_exponential_time() {
    assert_eq!(like(&"a".repeat(500), &format!("{}b", "%a_".repeat(100)), None, false), Ok(false));
}

#[test]
fn a_pattern_gives_up_its_prefix() {
    for (pattern, prefix, rest) in [
        (r"a\%b", "a%b", LikeRest::Nothing),
        ("ab%%", "ab", LikeRest::AnyText),
        ("ab%c", "ab", LikeRest::Other),
        ("a_", "a", LikeRest::Other),
        (r"a\", "a", LikeRest::Other),
    ] {
        assert_eq!(like_prefix(pattern, Some('\\')), (prefix.to_owned(), rest));
    }
}

#[test]
fn a_tree_can_be_listed_rewritten_and_shown() {
    let text = Expr::Cast { operand: Expr::Column(3).into(), to: Type::Text, explicit: true };
    let pattern = Expr::Literal(Value::Text("it's%".into()));
    let test =
        Expr::Like { text: text.into(), pattern: pattern.into(), escape: None, ignore_case: true };
    let call = Expr::Extension("first", vec![Expr::Column(1), Expr::Column(3)]);
    let expr = Expr::Case { branches: vec![(test, call)], otherwise: Expr::Column(0).into() };
    assert_eq!(expr.columns(), [0, 1, 3]);
    assert_eq!(
        expr.sql(|column| format!("c{column}")),
        "CASE WHEN ((c3)::text ILIKE 'it''s%' ESCAPE '') THEN first(c1, c3) ELSE c0 END"
    );

    let mut plain: Expr =
        expr.try_map(&mut |_, arguments| Ok::<_, ()>(Expr::Coalesce(arguments))).unwrap();
    *plain.children_mut().next().unwrap() = TRUE;
    assert_eq!(plain.to_string(), "CASE WHEN true THEN COALESCE(#1, #3) ELSE #0 END");
}
