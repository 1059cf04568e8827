//! The table that all these tests use, and short ways to change and read it.

use arrow_array::RecordBatch;
use crescando_storage::*;
use futures::executor::block_on;

pub const TABLE: TableId = TableId(1);

/// The partition key, if there is one. It is unique.
pub const KEY: ColumnId = 0;
/// Unique too, and never the partition key.
pub const CODE: ColumnId = 1;
pub const NOTE: ColumnId = 2;

const TYPES: [Type; 3] = [Type::Int4, Type::Int4, Type::Text];

pub type Table = Vec<Vec<Value>>;

pub fn placements() -> [Placement; 3] {
    [Placement::Random, Placement::Hash(vec![KEY]), Placement::Range(KEY)]
}

pub fn schema(placement: Placement) -> Schema {
    Schema { types: TYPES.to_vec(), placement }
}

pub fn indexes() -> Vec<Index> {
    let index = |(column, name): (ColumnId, &str)| Index {
        name: format!("by_{name}"),
        columns: vec![column],
        column_names: vec![name.into()],
        uniqueness: Uniqueness::NullsDistinct,
    };
    [(KEY, "key"), (CODE, "code")].map(index).into()
}

pub fn create(schema: &Schema) -> [Command; 2] {
    let (schema, indexes) = (schema.clone(), indexes());
    [Command::CreateTable { table: TABLE, schema }, Command::SetIndexes { table: TABLE, indexes }]
}

pub fn options() -> EngineOptions {
    EngineOptions { scan_threads: 2, chunk_rows: 64, tail_rows: 8, ..EngineOptions::default() }
}

/// An engine at position 1 that holds some ranges of the empty table.
pub fn engine(schema: &Schema, ranges: &Ranges) -> Engine {
    let engine = Engine::new(options());
    engine.reset(1, ranges);
    engine.apply(create(schema).map(|command| (1, command)).into());
    engine
}

/// The place of a key in a table that is placed by range.
pub fn ordered_place(key: i32) -> u64 {
    let reach = schema(Placement::Range(KEY)).reach_of_rows(&rows([(key, 0)]));
    *reach.first().unwrap().start()
}

/// From keys and codes.
pub fn rows(pairs: impl IntoIterator<Item = (i32, i32)>) -> Rows {
    let mut rows = Rows::new();
    for (key, code) in pairs {
        rows.push_row(&[
            Value::Int4(key),
            Value::Int4(code),
            Value::Text(format!("n{key}").into()),
        ]);
    }
    rows
}

pub fn int(value: i32) -> Expr {
    Expr::Literal(Value::Int4(value))
}

pub fn compare(column: ColumnId, op: CompareOp, value: i32) -> Expr {
    Expr::Compare(op, Box::new(Expr::Column(column)), Box::new(int(value)))
}

pub fn plus(column: ColumnId, step: i32) -> Expr {
    Expr::Binary(BinaryOp::Add, Box::new(Expr::Column(column)), Box::new(int(step)))
}

/// It returns the new keys.
pub fn update(filter: Option<Expr>, column: ColumnId, value: Expr) -> Change {
    let returning = vec![(Expr::Column(KEY), Type::Int4)];
    Change::Update { filter, assignments: vec![(column, value)], checks: Vec::new(), returning }
}

pub fn delete(filter: Option<Expr>) -> Change {
    Change::Delete { filter, returning: vec![(Expr::Column(KEY), Type::Int4)] }
}

pub fn by(transaction: u64, statement: u32) -> Option<Author> {
    Some(Author { transaction: TransactionId(transaction), statement })
}

pub fn write(author: Option<Author>, change: Change, group: &Ranges) -> Command {
    let group = Some(group.clone().into());
    Command::Write { table: TABLE, author, change, terms: Terms::default(), group }
}

/// Applies a command at the engine's next position.
pub fn apply(engine: &Engine, command: Command) -> Result<Written> {
    engine.apply(vec![(engine.snapshot().position() + 1, command)]).remove(0)
}

pub fn decode(batches: impl IntoIterator<Item = RecordBatch>, types: &[Type]) -> Table {
    let mut table = Table::new();
    for batch in batches {
        for row in 0..batch.num_rows() {
            let columns = batch.columns().iter().zip(types);
            table.push(columns.map(|(array, ty)| Value::from_array(array, row, *ty)).collect());
        }
    }
    table
}

pub fn returned_keys(written: &Written) -> Vec<i32> {
    let key = |row: Vec<Value>| if let Value::Int4(key) = row[0] { key } else { panic!("{row:?}") };
    decode(written.returning.clone(), &[Type::Int4]).into_iter().map(key).collect()
}

/// The rows in some ranges by identity, each with its identity and version last. `None` if the
/// ranges are not held.
pub fn read(
    snapshot: &Snapshot,
    table: TableId,
    filter: Option<Expr>,
    ring: &Ranges,
    author: Option<Author>,
) -> Option<Table> {
    let read = Read {
        table,
        filter,
        ring: Some(ring.clone()),
        output: Output::Rows(vec![KEY, CODE, NOTE, ROW_ID, ROW_VERSION]),
        order: vec![SortKey { column: ROW_ID, descending: false, nulls_first: false }],
        limit: None,
    };
    let part = block_on(snapshot.read_part(read.clone(), Reader { author, avoid_indexes: false }));
    let batches = merge(vec![part.unwrap()?], &read, &schema(Placement::Random)).unwrap();
    Some(decode(batches, &[&TYPES[..], &[Type::Int8; 2]].concat()))
}

pub fn read_all(snapshot: &Snapshot, ring: &Ranges) -> Option<Table> {
    read(snapshot, TABLE, None, ring, None)
}

pub fn version_of(row: &[Value]) -> RowVersion {
    let [.., Value::Int8(id), Value::Int8(version)] = *row else { panic!("{row:?}") };
    RowVersion { id, version }
}

/// All of an export, on its way into an engine.
pub fn copy(export: &Export, receiver: &Engine) -> Import {
    let mut import = receiver.import();
    (0..).map_while(|index| export.piece(index)).for_each(|piece| import.add(&piece).unwrap());
    import
}

/// A few seeds, or as many as `CRESCANDO_TEST_SEEDS` asks for. Each is printed, to show on failure.
pub fn seeds(quick: u64) -> impl Iterator<Item = u64> {
    let count = std::env::var("CRESCANDO_TEST_SEEDS").map_or(quick, |count| count.parse().unwrap());
    (0..count).inspect(|seed| println!("seed {seed}"))
}
