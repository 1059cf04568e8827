//! The engine against a naive model, on seeded random data.

mod full_size;
mod generate;
mod harness;
mod indexes;
mod model;
mod parts;
mod ring;

use std::collections::{HashMap, HashSet};

use crescando_storage::*;
use futures::executor::block_on;

use generate::{Generator, TABLE, pack, schema, write};
use harness::{History, await_usage, check_reads, decode, options, read_all, rows_of, seeds};

#[test]
fn every_strategy_and_kernel_equals_the_model() {
    for seed in seeds(3) {
        let mut history = History::new(seed);
        history.insert(2_300, None);
        history.extend(20);
        let answer =
            |read: Read| (read.clone(), history.model.read(&read, history.position(), None));
        let mut random = Generator::new(!seed);
        let reads: Vec<_> = (0..150).map(|_| answer(random.read())).collect();
        assert!(
            reads.iter().filter(|(_, rows)| rows.len() > 1).count() > 40,
            "too many reads find nothing"
        );

        for kernel in Kernel::available() {
            for strategy in
                [Strategy::Optimized, Strategy::VectorPasses, Strategy::PredicateIndexes]
            {
                let layout = options(1 + random.below(3), random.pick(&[100, 1_024, 1_500, 2_048]));
                let engine = Engine::new(EngineOptions { kernel, strategy, ..layout });
                history.apply(&engine, 8);
                check_reads(&engine.snapshot(), Reader::default(), &reads);
            }
        }
    }
}

#[test]
fn a_batch_of_writes_equals_the_same_writes_one_by_one() {
    for seed in seeds(6) {
        let mut history = History::new(seed);
        history.insert(300, None);
        history.extend(150);
        assert!(history.tally().iter().all(|count| *count > 0), "some kind of outcome is missing");

        // Four rows a chunk make enough chunks for the scan threads to take part in the join.
        for (batch_size, chunk_rows, strategy) in [
            (1, 128, Strategy::Optimized),
            (17, 4, Strategy::VectorPasses),
            (50, 256, Strategy::PredicateIndexes),
            (1_000, 64, Strategy::Optimized),
        ] {
            let engine = Engine::new(EngineOptions { strategy, ..options(2, chunk_rows) });
            history.apply(&engine, batch_size);
            history.check_all_readers(&engine);
        }
    }
}

#[test]
fn snapshots_stay_whole_while_writes_and_compaction_go_on() {
    for seed in seeds(2) {
        let mut history = History::new(seed);
        let engine = Engine::new(options(2, 128));
        history.insert(300, None);
        let mut held = Vec::new();
        for _ in 0..60 {
            history.extend(5);
            history.apply(&engine, 3);
            held.push(engine.snapshot());
            history.check_all_readers(&engine);
            if held.len() > 4 {
                let old = held.remove(history.random.below(3));
                history.check_rows(&old, None);
            }
        }
    }
}

#[test]
fn compaction_reclaims_all_that_no_snapshot_sees() {
    let mut history = History::new(1);
    let engine = Engine::new(options(2, 256));
    (0..400).for_each(|_| history.insert(3, None));
    history.apply(&engine, 10);
    await_usage(&engine, |usage| usage.chunks <= 10);

    let before = engine.snapshot();
    history.push(write(Change::Delete { filter: None, returning: Vec::new() }), Vec::new());
    let transaction = TransactionId(1);
    history.insert(480, Some(Author { transaction, statement: 0 }));
    history.push(Command::Abort { transaction, from_statement: 0 }, Vec::new());
    history.apply(&engine, 1);
    await_usage(&engine, |usage| usage.row_versions == 1_200);
    history.check_rows(&before, None);

    drop(before);
    await_usage(&engine, |usage| usage == Usage { chunks: 0, row_versions: 0 });
}

#[test]
fn unsorted_rows_come_in_the_order_of_their_insertion() {
    let mut history = History::new(2);
    let engine = Engine::new(options(3, 64));
    [1, 200, 3, 30, 5].into_iter().for_each(|count| history.insert(count, None));
    history.apply(&engine, 1);
    let read = read_all(vec![ROW_ID]);
    let actual = decode(rows_of(&engine.snapshot(), read.clone()).unwrap(), &[Type::Int8]);
    assert_eq!(actual, history.model.read(&read, history.position(), None));
}

#[test]
fn a_snapshot_outlives_its_table() {
    let mut history = History::new(3);
    let engine = Engine::new(options(2, 64));
    history.insert(100, None);
    history.apply(&engine, 1);
    let before = engine.snapshot();
    engine.apply(vec![(10, Command::DropTable { table: TABLE })]);
    history.check_rows(&before, None);
    assert!(rows_of(&engine.snapshot(), read_all(vec![0])).is_err());
}

#[test]
fn rows_that_do_not_fit_the_table_fail_the_write_and_change_nothing() {
    let mut history = History::new(4);
    let engine = Engine::new(options(1, 64));
    history.insert(5, None);
    history.apply(&engine, 1);
    let whole = history.random.rows(1).remove(0);
    let misfits = [
        Change::Insert(pack(&[whole[1..].to_vec()])),
        Change::Insert(pack(&[[&whole[..], &[Value::Null]].concat()])),
        Change::Update {
            filter: None,
            assignments: vec![(8, Expr::Literal(Value::Bytea(vec![0xFF])))],
            checks: Vec::new(),
            returning: Vec::new(),
        },
        Change::Delete {
            filter: None,
            returning: vec![(Expr::Literal(Value::Int4(1)), Type::Text)],
        },
    ];
    for (position, change) in (10..).zip(misfits) {
        assert!(engine.apply(vec![(position, write(change))])[0].is_err());
    }
    history.check_rows(&engine.snapshot(), None);
}

#[test]
fn a_checkpoint_is_an_exact_cut_with_its_open_transactions() {
    for seed in seeds(3) {
        let directory = tempfile::tempdir().unwrap();
        let mut history = History::new(seed);
        let mut engine = Engine::new(options(2, 128));
        history.insert(600, None);
        for round in 0..5 {
            history.extend(25);
            history.apply(&engine, 7);
            let cut = engine.cut();
            let position = history.position();
            history.extend(10);
            history.apply(&engine, 7);
            let manifest = cut.write(directory.path(), Ok).unwrap();
            cut.remove_unused(directory.path()).unwrap();
            // A later checkpoint that never took effect leaves files behind.
            engine.cut().write(directory.path(), Ok).unwrap();

            engine =
                Engine::restore(options(1 + round % 3, 128), directory.path(), &manifest).unwrap();
            assert_eq!(engine.snapshot().position(), position);
            history.check_rows(&engine.snapshot(), None);
            history.apply(&engine, 100);
            history.check_all_readers(&engine);
        }
    }
}

#[test]
fn a_chunk_file_is_written_once_and_named_when_damaged() {
    let directory = tempfile::tempdir().unwrap();
    let mut history = History::new(5);
    let engine = Engine::new(options(1, 128));
    history.insert(128, None);
    history.apply(&engine, 1);
    let manifest = engine.cut().write(directory.path(), Ok).unwrap();
    let file = std::fs::read_dir(directory.path()).unwrap().next().unwrap().unwrap().path();
    let complaint =
        || Engine::restore(options(1, 128), directory.path(), &manifest).err().unwrap().to_string();

    let mut bytes = std::fs::read(&file).unwrap();
    bytes[100] ^= 1;
    std::fs::write(&file, &bytes).unwrap();
    assert!(complaint().contains(file.to_str().unwrap()));

    engine.cut().write(directory.path(), Ok).unwrap();
    assert_eq!(std::fs::read(&file).unwrap(), bytes);
    std::fs::remove_file(&file).unwrap();
    assert!(complaint().contains(file.to_str().unwrap()));
}

#[test]
fn ranges_of_the_ring_divide_the_rows_and_keep_equal_keys_together() {
    const KEY: ColumnId = 6;
    for placement in [Placement::Random, Placement::Hash(vec![KEY])] {
        let engine = Engine::new(options(2, 128));
        let schema = Schema { placement: placement.clone(), ..schema() };

        let rows = pack(&Generator::new(6).rows(650));
        engine.apply(vec![
            (1, Command::CreateTable { table: TABLE, schema }),
            (2, write(Change::Insert(rows))),
        ]);

        let cuts = [0, 1 << 61, 3 << 61, 1 << 63];
        let parts = || {
            let part = |ends: &[u64]| {
                let ring = Some(Ranges::from_iter([ends[0]..=ends[1] - 1]));
                let batches =
                    rows_of(&engine.snapshot(), Read { ring, ..read_all(vec![ROW_ID, KEY]) })
                        .unwrap();
                decode(batches, &[Type::Int8, Type::Numeric(None)])
                    .into_iter()
                    .collect::<HashSet<_>>()
            };
            cuts.windows(2).map(part).collect::<Vec<_>>()
        };
        let before = parts();
        assert!(before.iter().all(|part| part.len() > 20));
        assert_eq!(before.iter().map(HashSet::len).sum::<usize>(), 650);
        assert_eq!(before.iter().flatten().collect::<HashSet<_>>().len(), 650);

        let mut part_of_key = HashMap::new();
        let mut keys = before
            .iter()
            .enumerate()
            .flat_map(|(part, rows)| rows.iter().map(move |row| (row[1].key(), part)));
        let are_together = keys.all(|(key, part)| *part_of_key.entry(key).or_insert(part) == part);
        assert_eq!(are_together, placement != Placement::Random);

        let assignments = vec![(0, Expr::Literal(Value::Int4(1)))];
        engine.apply(vec![(
            3,
            write(Change::Update {
                filter: None,
                assignments,
                checks: Vec::new(),
                returning: Vec::new(),
            }),
        )]);
        assert_eq!(parts(), before);
    }
}

#[test]
fn a_snapshot_is_outdated_by_just_the_commits_that_its_filters_see() {
    let mut history = History::new(7);
    let engine = Engine::new(options(2, 128));
    history.insert(300, None);
    let mut answers = HashSet::new();
    for _ in 0..40 {
        history.apply(&engine, 5);
        let before = engine.snapshot();
        history.extend(3);
        history.apply(&engine, 5);
        for filter in (0..10).map(|_| history.random.filter()) {
            let expected = history.model.has_changed(&filter, before.position());
            assert_eq!(before.is_outdated(TABLE, vec![filter], None).unwrap(), Some(expected));
            answers.insert(expected);
        }
    }
    assert_eq!(answers.len(), 2);
}

#[test]
fn a_derived_table_has_the_versions_of_its_source_and_then_its_own() {
    const DERIVED: TableId = TableId(2);
    let mut history = History::new(8);
    let engine = Engine::new(options(2, 128));
    history.insert(300, None);
    history.apply(&engine, 1);
    let early = engine.snapshot();
    let transaction = TransactionId(1);
    history.insert(5, Some(Author { transaction, statement: 0 }));
    history.apply(&engine, 1);

    let types = vec![Type::Text, Type::Bool];
    let (schema, constant) = (Schema { types, placement: Placement::Random }, Value::Bool(true));
    let columns = vec![Derivation::Column(8), Derivation::Constant(constant.clone())];
    engine
        .apply(vec![(4, Command::DeriveTable { table: DERIVED, schema, source: TABLE, columns })]);
    history.push(Command::Commit { transaction }, Vec::new());
    engine.apply(vec![
        (4, Command::Commit { transaction }),
        (5, write(Change::Delete { filter: None, returning: Vec::new() })),
    ]);

    for (snapshot, position) in
        [(engine.snapshot(), 4), (early.with_tables_of(&engine.snapshot()), 2)]
    {
        let batches =
            rows_of(&snapshot, Read { table: DERIVED, ..read_all(vec![ROW_ID, 0, 1]) }).unwrap();
        let mut expected = history.model.read(&read_all(vec![ROW_ID, 8]), position, None);
        expected.iter_mut().for_each(|row| row.push(constant.clone()));
        assert_eq!(decode(batches, &[Type::Int8, Type::Text, Type::Bool]), expected);
    }
}

#[test]
fn a_vacuum_leaves_no_garbage() {
    let mut history = History::new(9);
    let engine = Engine::new(options(2, 128));
    history.insert(650, None);
    let versions = history.model.current().into_iter().step_by(20).collect();
    history.push(write(Change::Replace { versions, rows: None }), Vec::new());
    history.apply(&engine, 1);
    block_on(engine.snapshot().vacuum(TABLE)).unwrap();
    assert_eq!(engine.usage(TABLE).unwrap().row_versions, 650 - 33);
    history.check_rows(&engine.snapshot(), None);
}
