//! A read that is split by ranges of the ring and merged again, against the same read in one piece.

use crescando_storage::*;
use futures::executor::block_on;

use crate::generate::{Generator, schema};
use crate::harness::{History, decode, options, read_all, rows_of, seeds};
use crate::model::Table;
use crate::ring::{engine_with, place_of};

/// The ring cut after these places, and dealt out to so many nodes.
fn divide(mut lasts: Vec<u64>, nodes: usize) -> Vec<Ranges> {
    lasts.push(u64::MAX);
    lasts.sort_unstable();
    lasts.dedup();
    let (mut shares, mut first) = (vec![Ranges::new(); nodes], 0);
    for (number, last) in lasts.into_iter().enumerate() {
        shares[number % nodes].insert(first..=last);
        first = last.wrapping_add(1);
    }
    shares
}

fn hashed_thirds() -> Vec<Ranges> {
    divide(vec![u64::MAX / 6, u64::MAX / 3], 3)
}

fn part(snapshot: &Snapshot, read: &Read, reader: Reader, ring: &Ranges) -> Part {
    let read = Read { ring: Some(ring.clone()), ..read.clone() };
    let (read, reader) =
        postcard::from_bytes(&postcard::to_stdvec(&(read, reader)).unwrap()).unwrap();
    block_on(snapshot.read_part(read, reader)).unwrap().unwrap()
}

/// The first share is read in place, and the others as if on other nodes.
fn gather(
    snapshot: &Snapshot,
    schema: &Schema,
    (read, reader): (&Read, Reader),
    shares: &[Ranges],
) -> Result<Table> {
    let parts = shares.iter().enumerate().map(|(node, ring)| {
        let part = part(snapshot, read, reader, ring);
        if node == 0 { part } else { Part::decode(&part.encode()).unwrap() }
    });
    merge(parts.collect(), read, schema).map(|batches| table_of(batches, read, schema))
}

fn table_of(batches: Batches, read: &Read, schema: &Schema) -> Table {
    let (columns, aggregates) = match &read.output {
        Output::Rows(columns) => (columns, &[][..]),
        Output::Groups { keys, aggregates } => (keys, &aggregates[..]),
    };
    let result = |aggregate: &Aggregate| {
        aggregate.function.result_type(schema.column_type(aggregate.column.unwrap_or(ROW_ID)))
    };
    let types = columns.iter().map(|column| schema.column_type(*column));
    let types: Vec<_> = types.chain(aggregates.iter().filter_map(result)).collect();
    let promised = batches.rows();
    let is_as_wide =
        |batch: &arrow_array::RecordBatch| assert_eq!(batch.num_columns(), types.len());
    let table = decode(batches.inspect(is_as_wide), &types);
    assert_eq!(table.len(), promised);
    table
}

fn ascending(column: ColumnId) -> SortKey {
    SortKey { column, descending: false, nulls_first: false }
}

#[test]
fn merged_parts_equal_the_whole_with_ties_and_unsorted_rows_oldest_first() {
    for seed in seeds(6) {
        let mut history = History::new(seed);
        let mut random = Generator::new(!seed);
        let key = random.pick(&[0, 2, 6, 8, 16]);
        let placements = [Placement::Random, Placement::Hash(vec![key]), Placement::Range(key)];
        let schema = Schema { placement: placements[seed as usize % 3].clone(), ..schema() };
        let Command::CreateTable { schema: created, .. } = &mut history.commands[0].1 else {
            panic!("a history begins with its table")
        };
        *created = schema.clone();
        history.insert(400, None);
        history.extend(40);
        let engine = Engine::new(options(2, 128));
        history.apply(&engine, 8);
        let snapshot = engine.snapshot();

        let mut split = 0;
        for _ in 0..150 {
            let mut read = random.read();
            if matches!(read.output, Output::Rows(_)) && random.below(2) == 0 {
                read.order.retain(|key| key.column != ROW_ID);
                read.output = Output::Rows((0..random.below(3)).collect());
            }
            let reader = Reader { author: random.pick(&history.readers()), ..Reader::default() };
            let cut = |_| match schema.placement {
                Placement::Random => (random.below(1 << 20) as u64) << 43,
                _ => place_of(&schema, &random.rows(1)[0]),
            };
            let shares = divide((0..6).map(cut).collect(), 1 + random.below(4));
            let actual = gather(&snapshot, &schema, (&read, reader), &shares).unwrap();

            let mut whole = read.clone();
            if matches!(read.output, Output::Rows(_)) {
                whole.order.extend([ROW_VERSION, ROW_ID].map(ascending));
            }
            let expected =
                table_of(block_on(snapshot.read(whole, reader)).unwrap(), &read, &schema);
            if matches!(read.output, Output::Rows(_)) {
                assert_eq!(actual, expected, "{read:?}");
            } else {
                let keys =
                    |table: &Table| table.iter().flatten().map(Value::key).collect::<Vec<_>>();
                assert_eq!(keys(&actual), keys(&expected), "{read:?}");
            }
            split += usize::from(shares.len() > 1 && actual.len() > 1);
        }
        assert!(split > 20, "too many reads find nothing");
    }
}

#[test]
fn large_results_come_whole_and_in_pieces_of_bounded_size() {
    let schema = Schema { types: vec![Type::Int4, Type::Text], placement: Placement::Random };
    let text = |int: i32| Value::Text(format!("{int:0>500}").into());
    let rows: Vec<_> =
        (0..27_000).map(|int| vec![Value::Int4(int * 7 % 1_000), text(int)]).collect();
    let engine = engine_with(&schema, &rows, 4_096);
    let snapshot = engine.snapshot();
    let gathered = |read: &Read| {
        gather(&snapshot, &schema, (read, Reader::default()), &hashed_thirds()).unwrap()
    };

    let all = read_all(vec![0, 1]);
    let mut unsorted = gathered(&all);
    unsorted.sort_by(|a, b| a[1].compare(&b[1]));
    assert!(unsorted == rows);
    for limit in [5, 8_500, 20_000] {
        assert_eq!(gathered(&Read { limit: Some(limit), ..all.clone() }).len() as u64, limit);
    }
    assert_eq!(gathered(&read_all(Vec::new())).len(), rows.len());

    let mut sorted = rows.clone();
    sorted.sort_by(|a, b| a[0].compare(&b[0]));
    assert!(gathered(&Read { order: vec![ascending(0)], ..all.clone() }) == sorted);

    let output = Output::Groups { keys: vec![1], aggregates: Vec::new() };
    let groups = Read { output, ..all.clone() };
    assert!(gathered(&groups).iter().map(|row| &row[0]).eq(rows.iter().map(|row| &row[1])));
    for read in [all, groups] {
        let pieces = part(&snapshot, &read, Reader::default(), &whole_ring()).encode();
        assert!(pieces.len() > 2 && pieces.iter().all(|piece| piece.len() < 5 << 20));
    }
}

/// The aggregates of a table whose second column has these values, each on a node of its own, as the
/// whole table gives them and as its parts do in either order.
fn aggregated(ty: Type, values: &[&str], output: Output) -> [Result<Table>; 3] {
    let schema = Schema { types: vec![Type::Int4, ty], placement: Placement::Range(0) };
    let row = |(number, text): (i32, &&str)| {
        vec![Value::Int4(number), Value::parse(text, ty, &Zone::UTC).unwrap()]
    };
    let rows: Vec<_> = (0..).zip(values).map(row).collect();
    let engine = engine_with(&schema, &rows, 64);
    let (snapshot, read) = (engine.snapshot(), Read { output, ..read_all(Vec::new()) });
    let mut shares = divide(rows.iter().map(|row| place_of(&schema, row)).collect(), rows.len());
    let whole = rows_of(&snapshot, read.clone()).map(|batches| table_of(batches, &read, &schema));
    let forwards = gather(&snapshot, &schema, (&read, Reader::default()), &shares);
    shares.reverse();
    [whole, forwards, gather(&snapshot, &schema, (&read, Reader::default()), &shares)]
}

fn of_values(keys: Vec<ColumnId>, functions: &[AggregateFunction]) -> Output {
    let aggregates = functions.iter().map(|&function| Aggregate { function, column: Some(1) });
    Output::Groups { keys, aggregates: aggregates.collect() }
}

#[test]
fn a_sum_overflows_only_if_that_of_all_parts_does() {
    let sum = || of_values(Vec::new(), &[AggregateFunction::Sum]);
    let (ty, most) = (Type::Interval(None), "2147483647 days");
    let expected = Value::parse(most, ty, &Zone::UTC).unwrap();
    for result in aggregated(ty, &[most, "1 day", "-1 day"], sum()) {
        assert_eq!(result.unwrap(), [[expected.clone()]]);
    }
    for result in aggregated(ty, &[most, "1 day"], sum()) {
        assert_eq!(result.unwrap_err().state, SqlState::DATETIME_FIELD_OVERFLOW);
    }
}

#[test]
fn of_equal_values_that_print_differently_parts_show_those_that_one_chunk_does() {
    use AggregateFunction::*;
    for output in [of_values(vec![1], &[Count]), of_values(Vec::new(), &[Min, Max, Avg])] {
        let results = aggregated(Type::Numeric(None), &["1.0", "1.000", "1", "1.00"], output);
        let [whole, forwards, backwards] = results.map(Result::unwrap);
        assert_eq!(whole.len(), 1);
        assert_eq!((&forwards, &backwards), (&whole, &whole));
    }
}

#[test]
fn ranges_that_are_not_held_are_never_read_as_empty() {
    let engine = engine_with(&schema(), &Generator::new(1).rows(300), 64);
    let (shares, all) = (hashed_thirds(), read_all(vec![ROW_ID]));
    let of_share = |share: usize| {
        let gathered = (&all, Reader::default());
        gather(&engine.snapshot(), &schema(), gathered, &shares[share..=share]).unwrap()
    };
    let before = [0, 1, 2].map(of_share);
    engine.evict(&shares[0]);
    assert_eq!([1, 2].map(of_share), before[1..]);
    assert_eq!(engine.snapshot().size().rows as usize, 300 - before[0].len());

    let held = Read { ring: Some(&shares[1] | &shares[2]), ..all.clone() };
    assert_eq!(rows_of(&engine.snapshot(), held.clone()).unwrap().rows(), 300 - before[0].len());
    let is_held = |read| block_on(engine.snapshot().read_part(read, Reader::default())).unwrap();
    for ring in [None, Some(&shares[0] | &shares[1])] {
        let read = Read { ring, ..all.clone() };
        let refusal = rows_of(&engine.snapshot(), read.clone()).err().unwrap();
        assert_eq!(refusal.state, SqlState::SNAPSHOT_TOO_OLD);
        assert!(is_held(read).is_none());
    }
    assert!(is_held(Read { table: TableId(9), ..held }).is_none());
}

#[test]
fn rows_that_have_migrated_still_come_oldest_first() {
    let rows = Generator::new(2).rows(300);
    let (source, engine) = (engine_with(&schema(), &rows, 64), engine_with(&schema(), &rows, 64));
    let moved = &hashed_thirds()[0];
    engine.evict(moved);
    let (export, mut import) = (source.export(moved), engine.import());
    (0..).map_while(|index| export.piece(index)).for_each(|piece| import.add(&piece).unwrap());
    engine.absorb(import).unwrap();

    for limit in [None, Some(10)] {
        let read = Read { limit, ..read_all(vec![8, ROW_ID]) };
        let in_order = Read { order: vec![ascending(ROW_ID)], ..read.clone() };
        let expected = table_of(rows_of(&source.snapshot(), in_order).unwrap(), &read, &schema());
        let gathered = (&read, Reader::default());
        assert_eq!(gather(&engine.snapshot(), &schema(), gathered, &[whole_ring()]), Ok(expected));
    }
}

#[test]
fn no_parts_are_an_empty_table() {
    let output = of_values(Vec::new(), &[AggregateFunction::Count, AggregateFunction::Avg]);
    let merged = |read| table_of(merge(Vec::new(), &read, &schema()).unwrap(), &read, &schema());
    assert_eq!(merged(Read { output, ..read_all(Vec::new()) }), [[Value::Int8(0), Value::Null]]);
    assert_eq!(merged(read_all(vec![0])), Table::new());
}

#[test]
fn a_part_that_is_cut_short_or_is_of_another_read_is_refused() {
    let engine = engine_with(&schema(), &Generator::new(1).rows(3), 64);
    let groups = |keys| Read { output: of_values(keys, &[]), ..read_all(Vec::new()) };
    let reads = [read_all(vec![0, 8]), read_all(vec![8]), groups(vec![0]), groups(vec![8])];
    for read in &reads {
        let pieces = part(&engine.snapshot(), read, Reader::default(), &whole_ring()).encode();
        assert!((0..pieces[0].len()).all(|length| Part::decode(&[&pieces[0][..length]]).is_err()));
        for other in &reads {
            let merged = merge(vec![Part::decode(&pieces).unwrap()], other, &schema());
            assert_eq!(merged.is_ok(), other == read, "{read:?} as {other:?}");
        }
    }
}

#[test]
fn an_error_crosses_to_another_node_with_all_its_fields() {
    let error = Error::new(SqlState::UNIQUE_VIOLATION, "taken").with_detail("é").with_table("t");
    let mut bytes = postcard::to_stdvec(&error).unwrap();
    assert_eq!(postcard::from_bytes::<Error>(&bytes).unwrap(), error);
    bytes[1] = b'\0';
    assert!(postcard::from_bytes::<Error>(&bytes).is_err());
}
