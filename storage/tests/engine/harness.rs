//! Histories of commands, and the comparison of an engine with the model.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use arrow_array::RecordBatch;
use crescando_storage::*;
use futures::executor::block_on;
use futures::future::join_all;

use crate::generate::{Generator, TABLE, pack, schema};
use crate::model::{Model, Outcome, Report, Table};

pub fn options(scan_threads: usize, chunk_rows: usize) -> EngineOptions {
    EngineOptions { scan_threads, chunk_rows, tail_rows: 24, ..EngineOptions::default() }
}

pub fn read_all(columns: Vec<ColumnId>) -> Read {
    Read {
        table: TABLE,
        filter: None,
        ring: None,
        output: Output::Rows(columns),
        order: Vec::new(),
        limit: None,
    }
}

pub fn every_column() -> Read {
    read_all((0..schema().types.len()).chain([ROW_VERSION, ROW_ID]).collect())
}

pub fn decode(batches: impl IntoIterator<Item = RecordBatch>, types: &[Type]) -> Table {
    let rows = |batch: RecordBatch| {
        let row = move |row| {
            batch
                .columns()
                .iter()
                .zip(types)
                .map(|(array, ty)| Value::from_array(array, row, *ty))
                .collect()
        };
        (0..).map(row)
    };
    batches.into_iter().flat_map(|batch| rows(batch.clone()).take(batch.num_rows())).collect()
}

fn sorted(mut rows: Table) -> Table {
    rows.sort_by_cached_key(|row| format!("{row:?}"));
    rows
}

/// Random commands, with what the model makes of them.
pub struct History {
    pub random: Generator,
    pub model: Model,
    pub commands: Vec<(Position, Command)>,
    outcomes: Vec<Outcome>,
    /// The last statement of each open transaction.
    open: BTreeMap<TransactionId, u32>,
}

impl History {
    pub fn new(seed: u64) -> Self {
        let mut history = Self {
            random: Generator::new(seed),
            model: Model::default(),
            commands: Vec::new(),
            outcomes: Vec::new(),
            open: BTreeMap::new(),
        };
        history.push(Command::CreateTable { table: TABLE, schema: schema() }, Vec::new());
        history
    }

    pub fn position(&self) -> Position {
        self.commands.len() as Position
    }

    /// The next statement of each open transaction, and a reader outside them all.
    pub fn readers(&self) -> Vec<Option<Author>> {
        self.open
            .iter()
            .map(|(&transaction, last)| Some(Author { transaction, statement: last + 1 }))
            .chain([None])
            .collect()
    }

    pub fn push(&mut self, command: Command, rows: Table) {
        let position = self.position() + 1;
        self.outcomes.push(self.model.apply(position, &command, &rows));
        self.commands.push((position, command));
    }

    pub fn insert(&mut self, count: usize, author: Option<Author>) {
        let rows = self.random.rows(count);
        self.push(
            Command::Write {
                table: TABLE,
                author,
                change: Change::Insert(pack(&rows)),
                terms: Terms::default(),
                group: None,
            },
            rows,
        );
    }

    pub fn extend(&mut self, commands: usize) {
        for _ in 0..commands {
            let open: Vec<_> = self.open.keys().copied().collect();
            let transaction = match self.random.below(8) {
                0 if open.len() < 2 => Some(TransactionId(self.position())),
                1..4 if !open.is_empty() => Some(self.random.pick(&open)),
                _ => None,
            };
            match transaction {
                Some(transaction) if self.random.below(3) == 0 => self.end(transaction),
                _ => self.write(transaction),
            }
        }
    }

    fn end(&mut self, transaction: TransactionId) {
        let last = self.open.remove(&transaction).unwrap_or(0);
        let from_statement = self.random.below(last as usize + 1) as u32;
        if self.random.below(2) == 0 {
            return self.push(Command::Commit { transaction }, Vec::new());
        }
        self.open.extend((from_statement > 0).then_some((transaction, last)));
        self.push(Command::Abort { transaction, from_statement }, Vec::new());
    }

    fn write(&mut self, transaction: Option<TransactionId>) {
        let author = transaction.map(|transaction| {
            let last = self.open.entry(transaction).or_default();
            *last += u32::from(self.random.below(4) > 0);
            Author { transaction, statement: *last }
        });
        let current = self.model.current();
        let some = current.iter().copied().skip(self.random.below(current.len() + 1));
        let mut versions: Vec<_> = some.clone().step_by(9).take(4).collect();
        versions.reverse();
        if let Some(stale) = versions.first_mut().filter(|_| self.random.below(4) == 0) {
            stale.version -= 1;
        }
        let mut terms = Terms { scope: Scope::All, take_free_rows: self.random.below(2) == 0 };
        let (change, rows) = match self.random.below(10) {
            0 | 1 => {
                let count = self.random.pick(&[0, 1, 1, 5, 20, 70]);
                return self.insert(count, author);
            }
            2 => {
                let rows = (self.random.below(2) == 0).then(|| self.random.rows(versions.len()));
                (
                    Change::Replace { versions, rows: rows.as_deref().map(pack) },
                    rows.unwrap_or_default(),
                )
            }
            3 => {
                terms.scope = Scope::Versions(versions);
                (Change::Lock(LockStrength::Update), Vec::new())
            }
            kind => {
                if kind < 7 {
                    terms.scope = Scope::Rows(some.step_by(2).map(|version| version.id).collect());
                }
                let change = if kind == 4 {
                    Change::Lock(LockStrength::Share)
                } else {
                    self.random.update_or_delete()
                };
                (change, Vec::new())
            }
        };
        self.push(Command::Write { table: TABLE, author, change, terms, group: None }, rows);
    }

    /// Applies the commands that an engine has not seen, and checks each outcome.
    pub fn apply(&self, engine: &Engine, batch_size: usize) {
        let first = engine.snapshot().position() as usize;
        let outcomes = self.commands[first..]
            .chunks(batch_size)
            .flat_map(|batch| engine.apply(batch.to_vec()));
        for (index, outcome) in (first..).zip(outcomes) {
            let types: Vec<Type> = match &self.commands[index].1 {
                Command::Write {
                    change: Change::Update { returning, .. } | Change::Delete { returning, .. },
                    ..
                } => returning.iter().map(|(_, ty)| *ty).collect(),
                _ => Vec::new(),
            };
            let actual =
                outcome.ok().map(|Written { rows, returning, blockers, pending, .. }| Report {
                    rows,
                    blockers,
                    pending,
                    returned: sorted(decode(returning, &types)),
                });
            let expected = self.outcomes[index]
                .clone()
                .map(|report| Report { returned: sorted(report.returned), ..report });
            assert_eq!(actual, expected, "{:?}", self.commands[index]);
        }
    }

    /// How many writes failed, were blocked, and changed rows.
    pub fn tally(&self) -> [usize; 3] {
        let count = |test: fn(&Outcome) -> bool| {
            self.outcomes.iter().filter(|outcome| test(outcome)).count()
        };
        [
            count(Option::is_none),
            count(|outcome| outcome.as_ref().is_some_and(|report| !report.blockers.is_empty())),
            count(|outcome| outcome.as_ref().is_some_and(|report| report.rows > 0)),
        ]
    }

    /// Checks the newest rows as each of [`Self::readers`] sees them.
    pub fn check_all_readers(&self, engine: &Engine) {
        self.readers().into_iter().for_each(|author| self.check_rows(&engine.snapshot(), author));
    }

    /// Checks that a snapshot holds the model's rows, as seen by `author`.
    pub fn check_rows(&self, snapshot: &Snapshot, author: Option<Author>) {
        let read = every_column();
        check_reads(
            snapshot,
            Reader { author, ..Reader::default() },
            &[(read.clone(), self.model.read(&read, snapshot.position(), author))],
        );
    }
}

/// Runs reads all at once, so that they share the scan, and compares each with its full answer.
pub fn check_reads(snapshot: &Snapshot, reader: Reader, reads: &[(Read, Table)]) {
    let results =
        block_on(join_all(reads.iter().map(|(read, _)| snapshot.read(read.clone(), reader))));
    for ((read, all), result) in reads.iter().zip(results) {
        let actual = decode(result.unwrap(), &result_types(read));
        let expected = &all[..all.len().min(read.limit.unwrap_or(u64::MAX) as usize)];
        assert_eq!(actual.len(), expected.len(), "{read:?}");
        if let Output::Groups { .. } = read.output {
            // Which of several equal values stands for a group is not defined.
            let is_equal = actual
                .iter()
                .flatten()
                .zip(expected.iter().flatten())
                .all(|(a, b)| a.compare(b).is_eq());
            assert!(is_equal, "{read:?}\n{actual:?}\n{expected:?}");
        } else if read.order.is_empty() {
            let mut unseen: HashSet<_> = all.iter().collect();
            actual.iter().for_each(|row| assert!(unseen.remove(row), "{read:?} gave {row:?}"));
        } else {
            assert_eq!(actual, expected, "{read:?}");
        }
    }
}

fn result_types(read: &Read) -> Vec<Type> {
    let schema = schema();
    let (columns, aggregates) = match &read.output {
        Output::Rows(columns) => (columns, &[][..]),
        Output::Groups { keys, aggregates } => (keys, &aggregates[..]),
    };
    let result = |aggregate: &Aggregate| {
        aggregate.function.result_type(schema.column_type(aggregate.column.unwrap_or(ROW_ID)))
    };
    columns
        .iter()
        .map(|column| schema.column_type(*column))
        .chain(aggregates.iter().filter_map(result))
        .collect()
}

/// Waits for compaction, which runs in the background, to bring about some state.
pub fn await_state<T: std::fmt::Debug>(state: impl Fn() -> T, is_reached: impl Fn(T) -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !is_reached(state()) {
        assert!(Instant::now() < deadline, "compaction stopped at {:?}", state());
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub fn await_usage(engine: &Engine, is_reached: impl Fn(Usage) -> bool) {
    await_state(|| engine.usage(TABLE).unwrap(), is_reached);
}

/// A few seeds, or as many as `CRESCANDO_TEST_SEEDS` asks for. Each is printed, to show on failure.
pub fn seeds(quick: u64) -> impl Iterator<Item = u64> {
    let count = std::env::var("CRESCANDO_TEST_SEEDS").map_or(quick, |count| count.parse().unwrap());
    (0..count).inspect(|seed| println!("seed {seed}"))
}

pub fn rows_of(snapshot: &Snapshot, read: Read) -> Result<Batches> {
    block_on(snapshot.read(read, Reader::default()))
}
