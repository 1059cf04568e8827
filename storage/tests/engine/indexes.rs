//! Deferred indexes and unique keys.

use crescando_storage::*;

use crate::generate::{TABLE, index, write};
use crate::harness::{History, await_state, check_reads, options, seeds};

fn set_indexes(history: &mut History, indexes: Vec<Index>) {
    history.push(Command::SetIndexes { table: TABLE, indexes }, Vec::new());
}

fn usage(engine: &Engine) -> Vec<IndexUsage> {
    engine.snapshot().index_usage(TABLE, &whole_ring()).unwrap().unwrap()
}

#[test]
fn an_indexed_read_equals_the_scan_through_writes_rollbacks_and_restarts() {
    // Integers, equal forms of a numeric, a float and an interval, padded text, and two columns.
    let keys: [&[ColumnId]; 7] = [&[0], &[1], &[5], &[6], &[10], &[16], &[8, 3]];
    for seed in seeds(2) {
        let directory = tempfile::tempdir().unwrap();
        let mut history = History::new(seed);
        let mut engine = Engine::new(options(2, 128));
        history.insert(400, None);
        set_indexes(
            &mut history,
            keys.iter().map(|columns| index(columns, Uniqueness::None)).collect(),
        );
        for round in 0..12 {
            history.extend(12);
            history.apply(&engine, 5);
            if round % 4 == 3 {
                let manifest = engine.cut().write(directory.path(), Ok).unwrap();
                engine = Engine::restore(options(2, 128), directory.path(), &manifest).unwrap();
                engine.retain(None);
            }
            for author in history.readers() {
                let mut reads = Vec::new();
                for columns in keys {
                    let read = Read {
                        filter: history.random.keyed_filter(columns),
                        ..history.random.read()
                    };
                    assert!(
                        engine.snapshot().index_for(TABLE, read.filter.clone()).unwrap().is_some(),
                        "{read:?}"
                    );
                    reads.push((
                        read.clone(),
                        history.model.read(&read, history.position(), author),
                    ));
                }
                for avoid_indexes in [false, true] {
                    check_reads(&engine.snapshot(), Reader { author, avoid_indexes }, &reads);
                }
            }
        }
        await_state(|| usage(&engine), |usage| usage.iter().all(|index| index.stale_entries == 0));
        history.check_rows(&engine.snapshot(), None);
    }
}

#[test]
fn repair_reaches_old_entries_and_spares_those_of_a_write_in_flight() {
    let mut history = History::new(1);
    let engine = Engine::new(options(1, 256));
    set_indexes(&mut history, vec![index(&[0], Uniqueness::None)]);
    history.insert(256, None);
    history.insert(256, Some(Author { transaction: TransactionId(1), statement: 0 }));
    // Too few deletes for the chunk to be rewritten, each after the repair of the one before.
    for deleted in 1..=3 {
        let before = engine.snapshot();
        let versions = history.model.current()[..1].to_vec();
        history.push(write(Change::Replace { versions, rows: None }), Vec::new());
        history.apply(&engine, 1);
        assert_eq!(usage(&engine)[0].stale_entries, 1);
        drop(before);
        await_state(
            || usage(&engine).remove(0),
            |index| (index.entries, index.stale_entries) == (512 - deleted, 0),
        );
    }
}

#[test]
fn unique_keys_are_decided_as_in_the_model_however_writes_are_batched() {
    for seed in seeds(6) {
        let mut history = History::new(seed);
        let uniqueness =
            history.random.pick(&[Uniqueness::NullsDistinct, Uniqueness::NullsNotDistinct]);
        set_indexes(
            &mut history,
            vec![index(&[6, 0], uniqueness), index(&[9, 17, 2], Uniqueness::NullsDistinct)],
        );
        (0..150).for_each(|_| history.insert(2, None));
        history.extend(200);
        assert!(history.tally().iter().all(|count| *count > 0), "some kind of outcome is missing");
        for (batch_size, chunk_rows) in [(1, 16), (1_000, 128)] {
            let engine = Engine::new(options(2, chunk_rows));
            history.apply(&engine, batch_size);
            history.check_all_readers(&engine);
        }
    }
}

#[test]
fn a_key_is_in_doubt_while_another_transaction_adds_or_removes_it() {
    for chunk_rows in [1, 128] {
        let engine = Engine::new(options(1, chunk_rows));
        let mut position = 0;
        let mut apply = |command| {
            position += 1;
            engine.apply(vec![(position, command)]).remove(0)
        };
        let by = |transaction, statement, change| {
            let author = Some(Author { transaction: TransactionId(transaction), statement });
            Command::Write { table: TABLE, author, change, terms: Terms::default(), group: None }
        };
        let insert = || {
            let mut rows = Rows::new();
            rows.push_row(&[Value::Int4(7)]);
            Change::Insert(rows)
        };
        let schema = Schema { types: vec![Type::Int4], placement: Placement::Random };
        apply(Command::CreateTable { table: TABLE, schema }).unwrap();
        apply(Command::SetIndexes {
            table: TABLE,
            indexes: vec![index(&[0], Uniqueness::NullsDistinct)],
        })
        .unwrap();

        assert_eq!(apply(by(1, 0, insert())).unwrap().rows, 1);
        assert_eq!(apply(write(insert())).unwrap().blockers, [TransactionId(1)]);
        apply(Command::Commit { transaction: TransactionId(1) }).unwrap();
        let error = apply(write(insert())).unwrap_err();
        assert_eq!(
            (error.state.code(), error.detail.as_deref()),
            ("23505", Some("Key (c0)=(7) already exists."))
        );

        apply(by(2, 0, Change::Delete { filter: None, returning: Vec::new() })).unwrap();
        assert_eq!(apply(write(insert())).unwrap().blockers, [TransactionId(2)]);
        assert_eq!(apply(by(2, 1, insert())).unwrap().rows, 1);
    }
}

#[test]
fn a_violation_names_the_first_row_whose_key_is_taken() {
    let insert = |keys: Vec<i32>| {
        let mut rows = Rows::new();
        keys.into_iter().for_each(|key| rows.push_row(&[Value::Int4(key)]));
        write(Change::Insert(rows))
    };
    for chunk_rows in [8, 128] {
        let schema = Schema { types: vec![Type::Int4], placement: Placement::Random };
        let indexes = vec![index(&[0], Uniqueness::NullsDistinct)];
        let commands = [
            Command::CreateTable { table: TABLE, schema },
            Command::SetIndexes { table: TABLE, indexes },
            insert((0..100).collect()),
            insert(vec![100]),
            insert((0..50).rev().collect()),
            insert((200..250).chain((200..250).rev()).chain([3]).collect()),
            insert(vec![200, 100, 5, 200, 100, 100]),
        ];
        let outcomes = Engine::new(options(1, chunk_rows)).apply((1..).zip(commands).collect());
        let details: Vec<_> =
            outcomes.into_iter().filter_map(|outcome| outcome.err()?.detail.clone()).collect();
        assert_eq!(details, [49, 249, 100].map(|key| format!("Key (c0)=({key}) already exists.")));
    }
}
