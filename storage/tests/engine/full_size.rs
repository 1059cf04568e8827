//! Chunks of the real size, where row numbers and codes use all of their 16 bits.

use crescando_storage::*;
use futures::executor::block_on;

use crate::generate::{TABLE, index, pack, write};
use crate::harness::{await_usage, decode, read_all, rows_of};

const TYPES: [Type; 3] = [Type::Int8, Type::Int8, Type::Text];
const ROWS: i64 = MAX_CHUNK_ROWS as i64;

/// All values are distinct. The first column spans just 65,535 integers, so it has the greatest code
/// there is, and it ends at the greatest integer. The second needs a dictionary.
fn row(number: i64) -> Vec<Value> {
    let dense = if number == 0 { i64::MAX - 65_534 } else { i64::MAX - (ROWS - 1 - number) };
    let text = Value::Text(format!("{number:05}").into());
    vec![Value::Int8(dense), Value::Int8(i64::MIN + number * 1_000), text]
}

fn compare(op: CompareOp, column: ColumnId, number: i64) -> Option<Expr> {
    let literal = Expr::Literal(row(number).remove(column));
    Some(Expr::Compare(op, Box::new(Expr::Column(column)), Box::new(literal)))
}

/// Checks an engine that holds the rows from number `first` on.
fn check(engine: &Engine, first: i64) {
    let read = |read: Read, avoid_indexes, types: &[Type]| {
        let reader = Reader { avoid_indexes, ..Reader::default() };
        decode(block_on(engine.snapshot().read(read, reader)).unwrap(), types)
    };
    let all = || read_all(vec![0, 1, 2]);
    for column in 0..TYPES.len() {
        for number in [0, 255, 256, 32_767, 32_768, ROWS - 2, ROWS - 1] {
            let expected = Vec::from_iter((number >= first).then(|| row(number)));
            for avoid_indexes in [false, true] {
                let filter = compare(CompareOp::Eq, column, number);
                assert_eq!(read(Read { filter, ..all() }, avoid_indexes, &TYPES), expected);
            }
            let count = Aggregate { function: AggregateFunction::Count, column: None };
            let output = Output::Groups { keys: Vec::new(), aggregates: vec![count] };
            let filter = compare(CompareOp::GtEq, column, number);
            assert_eq!(
                read(Read { filter, output, ..all() }, true, &[Type::Int8]),
                [[Value::Int8(ROWS - number.max(first))]]
            );
        }
        let order = vec![SortKey { column, descending: true, nulls_first: true }];
        let last = read(Read { order, limit: Some(2), ..all() }, true, &TYPES);
        assert_eq!(last, [row(ROWS - 1), row(ROWS - 2)]);
    }
    let output = Output::Groups { keys: vec![0, 1, 2], aggregates: Vec::new() };
    assert!(read(Read { output, ..all() }, true, &TYPES).into_iter().eq((first..ROWS).map(row)));
}

#[test]
fn a_full_chunk_of_distinct_values_survives_a_checkpoint_and_compaction() {
    let engine = Engine::new(EngineOptions::default());
    let schema = Schema { types: TYPES.into(), placement: Placement::Random };
    let indexes = (0..TYPES.len()).map(|column| index(&[column], Uniqueness::NullsDistinct));
    let outcomes = engine.apply(vec![
        (1, Command::CreateTable { table: TABLE, schema }),
        (2, Command::SetIndexes { table: TABLE, indexes: indexes.collect() }),
        (3, write(Change::Insert(pack(&Vec::from_iter((0..ROWS).map(row)))))),
        (4, write(Change::Insert(pack(&[row(ROWS - 1)])))),
    ]);
    assert_eq!(outcomes[3].as_ref().unwrap_err().state, SqlState::UNIQUE_VIOLATION);
    assert_eq!(engine.usage(TABLE), Some(Usage { chunks: 1, row_versions: MAX_CHUNK_ROWS }));
    check(&engine, 0);

    let directory = tempfile::tempdir().unwrap();
    let manifest = engine.cut().write(directory.path(), Ok).unwrap();
    let options =
        EngineOptions { strategy: Strategy::PredicateIndexes, ..EngineOptions::default() };
    let engine = Engine::restore(options, directory.path(), &manifest).unwrap();
    engine.retain(None);
    check(&engine, 0);

    let filter = compare(CompareOp::Lt, 2, 20_000);
    engine.apply(vec![(5, write(Change::Delete { filter, returning: Vec::new() }))]);
    await_usage(&engine, |usage| usage.row_versions == MAX_CHUNK_ROWS - 20_000);
    check(&engine, 20_000);
}

#[test]
fn groups_add_up_across_chunks_with_equal_and_with_other_dictionaries() {
    let engine = Engine::new(EngineOptions { scan_threads: 1, ..EngineOptions::default() });
    let schema = Schema { types: vec![Type::Text, Type::Int8], placement: Placement::Random };
    engine.apply(vec![(1, Command::CreateTable { table: TABLE, schema })]);
    let mut expected = std::collections::BTreeMap::new();
    for (position, keys) in (2..).zip([["a", "b"], ["a", "b"], ["a", "c"], ["a", "b"]]) {
        let row = |number: i64| {
            let (key, amount) =
                (keys[usize::from(number % 3 == 0)], number - 9_000 * position as i64);
            let (rows, values, sum) = expected.entry(key).or_insert((0, 0, 0));
            *rows += 1;
            if number % 7 == 0 {
                return vec![Value::Text(key.into()), Value::Null];
            }
            (*values, *sum) = (*values + 1, *sum + amount);
            vec![Value::Text(key.into()), Value::Int8(amount)]
        };
        let rows = pack(&Vec::from_iter((0..ROWS).map(row)));
        engine.apply(vec![(position, write(Change::Insert(rows)))]);
    }
    use AggregateFunction::{Count, Sum};
    let aggregates = [(Count, None), (Count, Some(1)), (Sum, Some(1))]
        .map(|(function, column)| Aggregate { function, column });
    let output = Output::Groups { keys: vec![0], aggregates: aggregates.into() };
    let found = block_on(
        engine.snapshot().read(Read { output, ..read_all(Vec::new()) }, Reader::default()),
    );
    let group = |(key, (rows, values, sum)): (&str, (i64, i64, i64))| {
        vec![
            Value::Text(key.into()),
            Value::Int8(rows),
            Value::Int8(values),
            Value::Numeric(sum.into()),
        ]
    };
    let types = [Type::Text, Type::Int8, Type::Int8, Type::Numeric(None)];
    assert_eq!(decode(found.unwrap(), &types), Vec::from_iter(expected.into_iter().map(group)));
}

#[test]
fn a_transaction_of_many_statements_is_undone_in_part_after_compaction() {
    const STATEMENTS: u32 = 4_000;
    let engine = Engine::new(EngineOptions::default());
    let transaction = TransactionId(1);
    let mut position = 0;
    let mut apply = |command| {
        position += 1;
        engine.apply(vec![(position, command)]).remove(0).unwrap().rows
    };
    let schema = Schema { types: TYPES.into(), placement: Placement::Random };
    apply(Command::CreateTable { table: TABLE, schema });
    let indexes = vec![index(&[1], Uniqueness::NullsDistinct)];
    apply(Command::SetIndexes { table: TABLE, indexes });
    let mut expected = Vec::from_iter((0..STATEMENTS.into()).map(row));
    apply(write(Change::Insert(pack(&expected))));
    for statement in 0..STATEMENTS {
        let change = Change::Update {
            filter: compare(CompareOp::Eq, 1, statement.into()),
            assignments: vec![(0, Expr::Literal(Value::Null))],
            checks: Vec::new(),
            returning: Vec::new(),
        };
        let author = Some(Author { transaction, statement });
        assert_eq!(
            apply(Command::Write {
                table: TABLE,
                author,
                change,
                terms: Terms::default(),
                group: None
            }),
            1
        );
    }
    await_usage(&engine, |usage| usage.chunks <= 12);
    let rows = || {
        let order = vec![SortKey { column: 1, descending: false, nulls_first: false }];
        let read = Read { order, ..read_all(vec![0, 1, 2]) };
        decode(rows_of(&engine.snapshot(), read).unwrap(), &TYPES)
    };
    assert!(rows() == expected);

    apply(Command::Abort { transaction, from_statement: 1_000 });
    apply(Command::Commit { transaction });
    expected[..1_000].iter_mut().for_each(|row| row[0] = Value::Null);
    assert!(rows() == expected);
    block_on(engine.snapshot().vacuum(TABLE)).unwrap();
    assert_eq!(engine.usage(TABLE).unwrap().row_versions, expected.len());
}
