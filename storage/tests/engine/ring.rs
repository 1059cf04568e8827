//! Where rows lie on the ring, and which places an operation reaches.

use std::collections::HashSet;

use crescando_storage::*;

use crate::generate::{Generator, TABLE, pack, schema, write};
use crate::harness::{decode, options, read_all, rows_of, seeds};

/// An engine whose table is so placed, and has these rows from position 2.
pub fn engine_with(schema: &Schema, rows: &[Vec<Value>], chunk_rows: usize) -> Engine {
    let engine = Engine::new(options(2, chunk_rows));
    let outcomes = engine.apply(vec![
        (1, Command::CreateTable { table: TABLE, schema: schema.clone() }),
        (2, write(Change::Insert(pack(rows)))),
    ]);
    assert!(outcomes.iter().all(Result::is_ok));
    engine
}

pub fn place_of(schema: &Schema, row: &[Value]) -> u64 {
    let reach = schema.reach_of_rows(&pack(&[row.to_vec()]));
    let places = reach.first().unwrap();
    assert_eq!((reach.len(), places.start()), (1, places.end()));
    *places.start()
}

/// The numbers, among those inserted, of the rows that a read finds.
fn found(engine: &Engine, filter: Option<Expr>, ring: Option<Ranges>) -> Vec<usize> {
    let batches = rows_of(&engine.snapshot(), Read { filter, ring, ..read_all(vec![ROW_ID]) });
    let number = |row: Vec<Value>| row[0].as_i64().unwrap() as usize % MAX_INSERT_ROWS;
    decode(batches.unwrap(), &[Type::Int8]).into_iter().map(number).collect()
}

fn compare(op: CompareOp, column: ColumnId, value: Value) -> Expr {
    Expr::Compare(op, Box::new(Expr::Column(column)), Box::new(Expr::Literal(value)))
}

fn integers(columns: usize, placement: Placement) -> Schema {
    Schema { types: vec![Type::Int4; columns], placement }
}

#[test]
fn equal_values_share_a_place_and_ordered_places_ascend_with_the_values() {
    let mut rows = Generator::new(1).rows(200);
    for column in 0..schema().types.len() {
        rows.sort_by(|a, b| a[column].compare(&b[column]));
        for placement in [Placement::Range(column), Placement::Hash(vec![column])] {
            let schema = Schema { placement, ..schema() };
            let places: Vec<_> = rows.iter().map(|row| place_of(&schema, row)).collect();
            assert!(places.iter().all(|place| schema.placement.half().contains(place)));
            // The UUIDs here begin in only two ways.
            let fewest = if schema.types[column] == Type::Uuid { 2 } else { 3 };
            assert!(places.iter().collect::<HashSet<_>>().len() >= fewest, "{schema:?}");
            for (rows, places) in rows.windows(2).zip(places.windows(2)) {
                let (a, b) = (&rows[0][column], &rows[1][column]);
                match schema.placement {
                    _ if a.compare(b).is_eq() => assert_eq!(places[0], places[1], "{a:?} {b:?}"),
                    Placement::Range(_) => assert!(places[0] <= places[1], "{a:?} {b:?}"),
                    _ => assert_ne!(places[0], places[1], "{a:?} {b:?}"),
                }
            }
        }
    }
}

#[test]
fn a_value_keeps_its_place_in_every_type_that_is_stored_alike() {
    for (text, types) in [
        ("-7", [Type::Int2, Type::Int8]),
        ("1.5", [Type::Float4, Type::Float8]),
        ("1.5", [Type::Numeric(Some((8, 3))), Type::Numeric(None)]),
        ("ab", [Type::Varchar(Some(3)), Type::Text]),
        ("ab", [Type::Char(Some(3)), Type::Char(Some(9))]),
    ] {
        for placement in [Placement::Range(0), Placement::Hash(vec![0])] {
            let [before, after] = types.map(|ty| {
                let schema = Schema { types: vec![ty], placement: placement.clone() };
                place_of(&schema, &[Value::parse(text, ty, &Zone::UTC).unwrap()])
            });
            assert_eq!(before, after, "{types:?}");
        }
    }
}

#[test]
fn a_filter_reaches_every_row_that_passes_it() {
    for seed in seeds(2) {
        let mut random = Generator::new(seed);
        let rows = random.rows(200);
        let engine = engine_with(&schema(), &rows, 128);
        let columns = 0..schema().types.len();
        let ranges = columns.clone().map(Placement::Range);
        let hashes =
            columns.flat_map(|column| [vec![column], vec![1, column]]).map(Placement::Hash);
        let schemas = ranges.chain(hashes).map(|placement| Schema { placement, ..schema() });
        let placed: Vec<(Schema, Vec<u64>)> = schemas
            .map(|schema| (schema.clone(), rows.iter().map(|row| place_of(&schema, row)).collect()))
            .collect();

        let mut narrowed = 0;
        for round in 0..300 {
            let key = [1, random.below(schema().types.len())];
            let filter = match round % 4 {
                0 => random.keyed_filter(&key),
                1 => Some(Expr::Or((0..3).flat_map(|_| random.keyed_filter(&key)).collect())),
                _ => random.filter(),
            };
            let passed = found(&engine, filter.clone(), None);
            for (schema, places) in &placed {
                let reach = schema.reach(filter.as_ref());
                let is_reached = passed.iter().all(|row| reach.contains(&places[*row]));
                assert!(is_reached, "{:?} {filter:?}", schema.placement);
                narrowed += usize::from(!passed.is_empty() && reach != schema.placement.half());
            }
        }
        assert!(narrowed > 300, "only {narrowed} reaches were put to the test");
    }
}

#[test]
fn a_filter_that_names_its_keys_reaches_only_their_places() {
    let is = |column, int| compare(CompareOp::Eq, column, Value::Int8(int));
    let schema = integers(3, Placement::Hash(vec![0, 1]));
    let places = |keys: &[[i32; 2]]| {
        let rows: Vec<_> = keys.iter().map(|[a, b]| [*a, *b, 0].map(Value::Int4).into()).collect();
        schema.reach_of_rows(&pack(&rows))
    };
    let pair = |a, b| Expr::And(vec![is(0, a), is(1, b)]);
    let list = |length| (0..length).map(|int| Expr::Literal(Value::Int4(int))).collect();
    let among =
        |length| Expr::And(vec![is(0, 1), Expr::In(Box::new(Expr::Column(1)), list(length))]);
    let branch = |b, c| Expr::And(vec![is(1, b), is(2, c)]);
    let nested = Expr::And(vec![is(0, 1), Expr::Or(vec![branch(2, 3), branch(4, 5)])]);
    for (filter, reach) in [
        (pair(1, 2), places(&[[1, 2]])),
        (among(2), places(&[[1, 0], [1, 1]])),
        (Expr::Or(vec![pair(1, 2), pair(3, 4)]), places(&[[1, 2], [3, 4]])),
        (nested, places(&[[1, 2], [1, 4]])),
        (Expr::And(vec![pair(1, 2), is(0, 5)]), Ranges::new()),
        (is(0, 1), schema.placement.half()),
        (Expr::Or(vec![pair(1, 2), is(2, 0)]), schema.placement.half()),
        (among(1_000), schema.placement.half()),
    ] {
        assert_eq!(schema.reach(Some(&filter)), reach, "{filter:?}");
    }

    let schema = integers(1, Placement::Range(0));
    let bound = |op, int| compare(op, 0, Value::Int4(int));
    let between = Expr::And(vec![bound(CompareOp::Gt, 9), bound(CompareOp::Lt, 500)]);
    let [first, last] = [10, 499].map(|int| place_of(&schema, &[Value::Int4(int)]));
    assert_eq!(schema.reach(Some(&between)), Ranges::from_iter([first..=last]));
}

#[test]
fn many_rows_reach_few_ranges_which_leave_out_the_widest_gaps() {
    let ints = (0..500).chain(100_000..100_500).map(|int| vec![Value::Int4(int * 3)]);
    let rows: Vec<_> = ints.collect();
    let schema = integers(1, Placement::Range(0));
    let reach = schema.reach_of_rows(&pack(&rows));
    assert_eq!(reach.len(), 64);
    assert!(rows.iter().all(|row| reach.contains(&place_of(&schema, row))));
    assert!(!reach.contains(&place_of(&schema, &[Value::Int4(50_000)])));
    let each = rows.iter().map(|row| place_of(&schema, row)).map(|place| place..=place);
    assert_eq!(coarsened(each.collect()), reach);

    let schema = integers(1, Placement::Hash(vec![0]));
    assert_eq!(schema.reach_of_rows(&pack(&rows)), schema.placement.half());
    assert_eq!(schema.reach_of_rows(&pack(&vec![rows[0].clone(); 1_000])).len(), 1);
    assert_eq!(schema.reach_of_rows(&pack(&[Vec::new()])), schema.placement.half());
}

#[test]
fn a_row_that_is_placed_at_random_is_reached_by_its_identity() {
    let engine = engine_with(&schema(), &Generator::new(2).rows(100), 64);
    assert_eq!(found(&engine, None, Some(Schema::reach_of_insert(2, 3))), [0, 1, 2]);
    let id = 2 * MAX_INSERT_ROWS as i64 + 70;
    let reach = schema().reach_of_identities([id]);
    assert_eq!(schema().reach(Some(&compare(CompareOp::Eq, ROW_ID, Value::Int8(id)))), reach);
    assert_eq!(found(&engine, None, Some(reach)), [70]);
}

#[test]
fn a_read_of_some_ranges_finds_just_the_rows_that_lie_in_them() {
    for seed in seeds(2) {
        let mut random = Generator::new(seed);
        let rows = random.rows(275);
        for column in 0..schema().types.len() {
            for placement in [Placement::Range(column), Placement::Hash(vec![0, column])] {
                let schema = Schema { placement, ..schema() };
                let engine = engine_with(&schema, &rows, 128);
                let places: Vec<_> = rows.iter().map(|row| place_of(&schema, row)).collect();
                for count in [1, 1, 2, 3, 12, 40] {
                    // Ranges that end at a row or just beside it are the hard ones.
                    let end =
                        |_| random.pick(&places).saturating_add_signed(random.pick(&[-1, 0, 1]));
                    let mut ends: Vec<_> = (0..2 * count).map(end).collect();
                    ends.sort_unstable();
                    let ring: Ranges = ends.chunks(2).map(|ends| ends[0]..=ends[1]).collect();
                    let inside = (0..rows.len()).filter(|row| ring.contains(&places[*row]));
                    let inside: Vec<_> = inside.collect();
                    assert_eq!(found(&engine, None, Some(ring)), inside, "{:?}", schema.placement);
                }
            }
        }
    }
}

#[test]
fn a_sample_counts_each_row_once_and_finds_the_median() {
    // The period is a multiple of the sample's stride.
    let rows: Vec<_> = (0..20_000).map(|int| vec![Value::Int4(int % 10)]).collect();
    let schema = integers(1, Placement::Range(0));
    let engine = engine_with(&schema, &rows, 4_096);
    let filter = Some(compare(CompareOp::Eq, 0, Value::Int4(9)));
    engine.apply(vec![(3, write(Change::Delete { filter, returning: Vec::new() }))]);
    let weight = |sample: &[(u64, u64)], places: &dyn Fn(u64) -> bool| {
        sample.iter().filter(|(place, _)| places(*place)).map(|(_, rows)| rows).sum::<u64>()
    };

    let sample = engine.snapshot().sample(&whole_ring());
    assert!(sample.len() <= 5_000);
    assert_eq!(weight(&sample, &|_| true), 18_000);
    let four = place_of(&schema, &[Value::Int4(4)]);
    assert!((1_500..2_500).contains(&weight(&sample, &|place| place == four)));
    assert!((7_000..9_000).contains(&weight(&sample, &|place| place < four)));
    let upper = engine.snapshot().sample(&Ranges::from_iter([four..=u64::MAX]));
    assert_eq!(weight(&upper, &|_| true), 10_000);

    let hashed = engine_with(&integers(1, Placement::Hash(vec![0])), &rows, 4_096);
    assert_eq!(hashed.snapshot().sample(&whole_ring()), []);
    // A byte for the value, two for the identity and one for the version.
    let Size { rows, bytes } = hashed.snapshot().size();
    assert_eq!((rows, engine.snapshot().size().rows), (20_000, 18_000));
    assert!((80_000..100_000).contains(&bytes), "{bytes}");
}
