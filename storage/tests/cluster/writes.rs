//! What one replica group makes of a write, and how the groups' outcomes add up.

use crescando_storage::*;

use crate::table::*;

/// An engine with the whole of a table that is placed by range, and its parts below and from key
/// 100.
fn halves() -> (Engine, [Ranges; 2]) {
    let engine = engine(&schema(Placement::Range(KEY)), &whole_ring());
    let middle = ordered_place(100);
    (engine, [[0..=middle - 1].into(), [middle..=u64::MAX].into()])
}

fn load(engine: &Engine, keys: impl IntoIterator<Item = i32>) {
    let rows = rows(keys.into_iter().map(|key| (key, key)));
    apply(engine, write(None, Change::Insert(rows), &whole_ring())).unwrap();
}

/// At one position.
fn in_groups(
    engine: &Engine,
    author: Option<Author>,
    change: &Change,
    groups: &[Ranges],
) -> Written {
    let position = engine.snapshot().position() + 1;
    let tasks = groups.iter().map(|group| (position, write(author, change.clone(), group)));
    Written::merge(engine.apply(tasks.collect()).into_iter().map(Result::unwrap).collect())
}

#[test]
fn a_write_with_no_author_that_needs_another_group_changes_nothing() {
    let (engine, [low, _]) = halves();
    load(&engine, [1, 2]);
    let before = read_all(&engine.snapshot(), &whole_ring());
    let moves = update(None, KEY, plus(KEY, 98));
    for change in [moves, update(None, CODE, plus(CODE, 5)), Change::Insert(rows([(3, 3)]))] {
        let error = apply(&engine, write(None, change, &low)).unwrap_err();
        assert_eq!(error.state, SqlState::INTERNAL_ERROR);
        assert_eq!(read_all(&engine.snapshot(), &whole_ring()), before);
    }
    let stays = apply(&engine, write(None, update(None, KEY, plus(KEY, 97)), &low)).unwrap();
    assert_eq!(returned_keys(&stays), [98, 99]);
}

#[test]
fn a_group_fails_alone_on_a_missing_version_only_if_there_is_no_author() {
    let (engine, [low, _]) = halves();
    load(&engine, [1, 101]);
    let all = read_all(&engine.snapshot(), &whole_ring()).unwrap();
    let both =
        Change::Replace { versions: all.iter().map(|row| version_of(row)).collect(), rows: None };
    let error = apply(&engine, write(None, both.clone(), &low)).unwrap_err();
    assert_eq!(error.state, SqlState::SERIALIZATION_FAILURE);
    assert_eq!(apply(&engine, write(by(1, 1), both, &low)).unwrap().rows, 1);
}

#[test]
fn returned_rows_of_several_groups_come_oldest_first() {
    let (engine, groups) = halves();
    load(&engine, [150, 3, 4, 120]);
    load(&engine, [1, 101, 102, 2]);
    let written = in_groups(&engine, by(1, 1), &delete(None), &groups);
    assert_eq!(returned_keys(&written), [150, 3, 4, 120, 1, 101, 102, 2]);
}

#[test]
fn a_partly_blocked_arrival_is_narrowed_to_the_rows_that_are_left() {
    let (engine, groups) = halves();
    in_groups(&engine, by(9, 1), &Change::Insert(rows([(103, 0)])), &groups);
    let arriving = rows([(101, 1), (2, 2), (103, 3), (4, 4)]);
    let mut change = Change::Arrive { ids: vec![14, 13, 12, 11], rows: arriving };
    let first = in_groups(&engine, by(1, 1), &change, &groups);
    assert_eq!((first.rows, first.blockers), (2, vec![TransactionId(9)]));
    change.narrow(&first.pending);

    apply(&engine, Command::Abort { transaction: TransactionId(9), from_statement: 0 }).unwrap();
    assert_eq!(in_groups(&engine, by(1, 1), &change, &[whole_ring()]).rows, 2);
    let rows = read(&engine.snapshot(), TABLE, None, &whole_ring(), by(1, 2)).unwrap();
    let keys: Vec<_> = rows.iter().map(|row| row[KEY].clone()).collect();
    assert_eq!(keys, [4, 103, 2, 101].map(Value::Int4));
}

#[test]
fn many_emigrants_come_in_pieces() {
    let (engine, groups) = halves();
    load(&engine, 0..50);
    let long = Expr::Literal(Value::Text("x".repeat(100_000).into()));
    in_groups(&engine, None, &update(None, NOTE, long), &groups);
    let written = in_groups(&engine, by(1, 1), &update(None, KEY, plus(KEY, 100)), &groups);
    let counts = written.emigrants.iter().map(|piece| (piece.ids.len(), piece.rows.len()));
    assert_eq!(Vec::from_iter(counts), [(21, 21), (21, 21), (8, 8)]);
}

#[test]
fn rows_that_do_not_fit_fail_a_group_too() {
    let (engine, [low, _]) = halves();
    let mut short = Rows::new();
    short.push_row(&[Value::Int4(1)]);
    let misfits = [Change::Insert(short), Change::Arrive { ids: vec![1, 2], rows: rows([(1, 1)]) }];
    for change in misfits {
        assert!(apply(&engine, write(by(1, 1), change, &low)).is_err());
    }
    assert_eq!(engine.usage(TABLE).unwrap().row_versions, 0);
}

#[test]
#[should_panic = "a write to ranges not held"]
fn a_write_to_ranges_that_are_not_held_stops_the_engine() {
    let (engine, [low, _]) = halves();
    engine.evict(&low);
    load(&engine, [1]);
}
