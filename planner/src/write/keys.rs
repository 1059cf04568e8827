//! The keys that `ON CONFLICT` goes by, and the rows of the table that have them.

use std::collections::{HashMap, HashSet};

use crescando_storage::{
    ArrayReader, ColumnId, CompareOp, Error, Expr, Output, ROW_ID, ROW_VERSION, Read, Result,
    RowVersion, SqlState, UnaryOp, Uniqueness, Value,
};
use crescando_table::{Isolation, Snapshot, Statement, Table, TableIndex};

/// An index's place in its table, and a [`Value::key`] for each of its columns.
pub(super) type Key = (usize, Vec<Value>);

/// `None` if the key has a NULL that makes it unlike all others.
fn key(table: &Table, arbiter: usize, value: impl Fn(ColumnId) -> Value) -> Option<Key> {
    let TableIndex { columns, uniqueness, .. } = &table.indexes[arbiter];
    let parts: Vec<_> = columns.iter().map(|&column| value(column).key()).collect();
    let counts = *uniqueness == Uniqueness::NullsNotDistinct || !parts.iter().any(Value::is_null);
    counts.then_some((arbiter, parts))
}

/// The keys of a whole row.
pub(super) fn keys_of(table: &Table, arbiters: &[usize], row: &[Value]) -> Vec<Key> {
    let keys = arbiters.iter().map(|&arbiter| key(table, arbiter, |column| row[column].clone()));
    keys.flatten().collect()
}

/// A row that an `INSERT` would add.
pub(super) struct Proposed {
    pub values: Vec<Value>,
    pub keys: Vec<Key>,
}

/// A row of the table that has the key of a proposed one.
pub(super) struct Holder {
    pub version: RowVersion,
    /// Empty unless whole rows were asked for.
    pub values: Vec<Value>,
}

pub(super) type Holders = HashMap<Key, Holder>;

/// Finds the holders of keys in the newest state, which is what storage will test an insert against.
pub(super) async fn holders(
    statement: &Statement,
    table: &Table,
    arbiters: &[usize],
    rows: &[Proposed],
    whole_rows: bool,
) -> Result<Holders> {
    let newest = statement.newest().await?;
    if newest.catalog().table_by_id(table.id).is_none() {
        return Err(failure("a concurrent change of the schema"));
    }
    let mut holders = Holders::new();
    for &arbiter in arbiters {
        let search = Search::new(table, arbiter, rows);
        let found = search.run(&newest, whole_rows).await?;
        // To act on a row that the snapshot lacks would show a later commit to the transaction.
        if !found.is_empty() && statement.isolation() != Isolation::ReadCommitted {
            let visible = search.run(&statement.snapshot().await?, false).await?;
            let is_visible = |(key, holder): (&Key, &Holder)| {
                visible.get(key).is_some_and(|seen| seen.version == holder.version)
            };
            if !found.iter().all(is_visible) {
                return Err(failure("concurrent update"));
            }
        }
        holders.extend(found);
    }
    Ok(holders)
}

fn failure(cause: &str) -> Error {
    let message = format!("could not serialize access due to {cause}");
    Error::new(SqlState::SERIALIZATION_FAILURE, message)
}

/// One read for the holders of many keys of one index.
struct Search<'a> {
    table: &'a Table,
    arbiter: usize,
    /// Each with a row that has it.
    wanted: HashMap<&'a Key, &'a [Value]>,
}

impl<'a> Search<'a> {
    fn new(table: &'a Table, arbiter: usize, rows: &'a [Proposed]) -> Self {
        let keyed = |row: &'a Proposed| {
            Some((row.keys.iter().find(|(index, _)| *index == arbiter)?, &row.values[..]))
        };
        Self { table, arbiter, wanted: rows.iter().filter_map(keyed).collect() }
    }

    /// It lists the values of each column apart, so other combinations of them pass too.
    fn filter(&self) -> Expr {
        let among = |&column: &ColumnId| {
            let values: HashSet<&Value> = self.wanted.values().map(|row| &row[column]).collect();
            let has_null = values.contains(&Value::Null);
            let values = values.into_iter().filter(|value| !value.is_null());
            let mut list: Vec<_> = values.cloned().map(Expr::Literal).collect();
            let operand = Box::new(Expr::Column(column));
            let is_null = has_null.then(|| Expr::Unary(UnaryOp::IsNull, operand.clone()));
            let is_listed = match list.len() {
                0 => None,
                1 => Some(Expr::Compare(CompareOp::Eq, operand, list.remove(0).into())),
                _ => Some(Expr::In(operand, list)),
            };
            Expr::Or(is_listed.into_iter().chain(is_null).collect())
        };
        Expr::And(self.table.indexes[self.arbiter].columns.iter().map(among).collect())
    }

    async fn run(&self, snapshot: &Snapshot, whole_rows: bool) -> Result<Holders> {
        let (table, mut holders) = (self.table, Holders::new());
        if self.wanted.is_empty() {
            return Ok(holders);
        }
        let is_key = |column: &ColumnId| table.indexes[self.arbiter].columns.contains(column);
        let columns: Vec<_> =
            (0..table.columns.len()).filter(|id| whole_rows || is_key(id)).collect();
        let output = Output::Rows([&columns[..], &[ROW_ID, ROW_VERSION]].concat());
        let filter = Some(self.filter());
        let read =
            Read { table: table.id, filter, ring: None, output, order: Vec::new(), limit: None };
        for batch in snapshot.read(read).await? {
            let reader = |(place, &id): (usize, &ColumnId)| {
                ArrayReader::new(batch.column(place), table.columns[id].ty)
            };
            let readers: Vec<_> = columns.iter().enumerate().map(reader).collect();
            for (row, version) in
                RowVersion::from_batch(&batch, columns.len())?.into_iter().enumerate()
            {
                let value = |id| readers[columns.partition_point(|&other| other < id)].value(row);
                let key = key(table, self.arbiter, value);
                if let Some(key) = key.filter(|key| self.wanted.contains_key(key)) {
                    let read = if whole_rows { &readers[..] } else { &[] };
                    let values = read.iter().map(|column| column.value(row)).collect();
                    holders.insert(key, Holder { version, values });
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        Ok(holders)
    }
}
