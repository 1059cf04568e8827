//! Random transactions on engines whose ranges split, move and merge, and on one engine beside
//! them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crescando_storage::*;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

use crate::cluster::Cluster;
use crate::table::*;

const NODES: usize = 4;
const KEYS: i32 = 3_000;

/// How many positions back reads may go.
const HISTORY: usize = 12;

struct Run {
    random: StdRng,
    cluster: Cluster,
    single: Engine,
    position: Position,
    /// The last statement of each open transaction.
    open: BTreeMap<u64, u32>,
    /// The single engine's latest snapshots, each with the table as it was named there.
    history: VecDeque<(Snapshot, TableId)>,
    /// Snapshots of the cluster's engines, which stay while their ranges come and go.
    stale: VecDeque<Snapshot>,
    /// The kinds of thing that have happened.
    events: BTreeSet<&'static str>,
}

impl Run {
    fn new(seed: u64, placement: Placement) -> Self {
        let (mut random, schema) = (StdRng::seed_from_u64(seed), schema(placement));
        let cut = |_| match schema.placement {
            Placement::Range(_) => ordered_place(random.random_range(0..KEYS)),
            _ => random.random_range(1..1 << 63),
        };
        let cluster = Cluster::new(schema.clone(), NODES, (0..7).map(cut).collect());
        cluster.engines.iter().for_each(|engine| engine.retain(Some(1)));
        let (open, history, stale, events) = Default::default();
        let single = engine(&schema, &whole_ring());
        Self { random, cluster, single, position: 1, open, history, stale, events }
    }

    fn note(&mut self, event: &'static str) {
        self.events.insert(event);
    }

    fn tell_all(&mut self, command: Command) {
        self.cluster.tell_all(self.position, &command);
        self.single.apply(vec![(self.position, command)]);
    }

    fn step(&mut self) {
        self.position += 1;
        let open = self.open.keys().copied().choose(&mut self.random);
        match (self.random.random_range(0..40), open) {
            (0, _) => self.derive(),
            (1..8, Some(open)) => self.end(open),
            (8..20, Some(open)) => self.write(open),
            (20..26, _) if self.open.len() < 3 => self.write(self.position),
            _ => {
                self.write(self.position);
                self.open.remove(&self.position);
                self.tell_all(Command::Commit { transaction: TransactionId(self.position) });
            }
        }
        self.history.push_back((self.single.snapshot(), self.cluster.table));
        self.history.drain(..self.history.len().saturating_sub(HISTORY));
        for engine in &self.cluster.engines {
            engine.advance(self.position);
            engine.retain(Some(self.history[0].0.position()));
        }
        self.reconfigure();
        self.check_reads();
    }

    /// Puts another table in this one's place, as `ALTER TABLE` does.
    fn derive(&mut self) {
        let (source, table) = (self.cluster.table, TableId(self.position));
        let (schema, columns) =
            (self.cluster.schema.clone(), [KEY, CODE, NOTE].map(Derivation::Column));
        self.tell_all(Command::DeriveTable { table, schema, source, columns: columns.into() });
        self.tell_all(Command::SetIndexes { table, indexes: indexes() });
        self.tell_all(Command::DropTable { table: source });
        self.cluster.table = table;
    }

    fn end(&mut self, open: u64) {
        let (transaction, last) = (TransactionId(open), self.open.remove(&open).unwrap());
        if self.random.random() {
            return self.tell_all(Command::Commit { transaction });
        }
        let from_statement = self.random.random_range(0..=last);
        self.open.extend((from_statement > 0).then_some((open, last)));
        self.tell_all(Command::Abort { transaction, from_statement });
    }

    fn new_rows(&mut self, count: usize) -> Rows {
        rows((0..count).map(|_| [(); 2].map(|()| self.random.random_range(0..KEYS)).into()))
    }

    fn change(&mut self, author: Author) -> (Change, Scope) {
        let (low, column) =
            (self.random.random_range(0..KEYS), self.random.random_range(KEY..=CODE));
        let high = low + [20, 20, 100, 700].choose(&mut self.random).unwrap();
        let ends = [(CompareOp::GtEq, low), (CompareOp::Lt, high)];
        let filter = Some(Expr::And(ends.map(|(op, end)| compare(column, op, end)).into()));
        // An older snapshot names versions that may have ended.
        let past = self.history.iter().rev().take(3).choose(&mut self.random);
        let seen = past.and_then(|(snapshot, table)| {
            read(snapshot, *table, filter.clone(), &whole_ring(), Some(author))
        });
        let versions: Vec<_> = seen.iter().flatten().take(4).map(|row| version_of(row)).collect();
        let step = *[1, -1, 997, -997].choose(&mut self.random).unwrap();
        let change = match self.random.random_range(0..10) {
            0 | 1 => Change::Insert(self.new_rows(low as usize % 7)),
            2 => Change::Replace { rows: Some(self.new_rows(versions.len())), versions },
            3 => Change::Replace { versions, rows: None },
            4 => return (Change::Lock(LockStrength::Update), Scope::Versions(versions)),
            5 => return (update(None, KEY, plus(KEY, step)), Scope::Versions(versions)),
            6 => update(filter, NOTE, Expr::Literal(Value::Text(format!("at {low}").into()))),
            7 if high - low < 100 => delete(filter),
            _ => update(filter, column, plus(column, step)),
        };
        (change, Scope::All)
    }

    fn write(&mut self, transaction: u64) {
        let statement = self.open.entry(transaction).or_default();
        *statement += 1;
        let author = by(transaction, *statement).unwrap();
        let (change, scope) = if self.position == 2 {
            (Change::Insert(rows((0..KEYS).step_by(10).map(|key| (key, KEYS - key)))), Scope::All)
        } else {
            self.change(author)
        };
        let terms = Terms { scope, take_free_rows: false };
        let actual = self.cluster.write(self.position, author, &change, &terms);
        let table = self.cluster.table;
        let command = Command::Write { table, author: Some(author), change, terms, group: None };
        let expected = self.single.apply(vec![(self.position, command.clone())]).remove(0);
        self.note(match &expected {
            Ok(written) if written.blockers.is_empty() => "done",
            Ok(_) => "blocked",
            Err(error) => error.state.code(),
        });

        // Of several obstacles, the two need not meet the same one first.
        let effect =
            |written: Written| (written.rows, BTreeSet::from_iter(returned_keys(&written)));
        let expected = expected.ok().filter(|written| written.blockers.is_empty()).map(effect);
        assert_eq!(actual.ok().flatten().map(effect), expected, "{command:?}");
        if expected.is_none() {
            let Author { transaction, statement: from_statement } = author;
            self.tell_all(Command::Abort { transaction, from_statement });
        }
    }

    fn reconfigure(&mut self) {
        let [node, source] = [(); 2].map(|()| self.random.random_range(0..NODES));
        let some: Ranges = self
            .cluster
            .segments
            .sample(&mut self.random, 4)
            .map(|own| own.places.clone())
            .collect();
        let among = |test: &dyn Fn(&BTreeSet<usize>) -> bool| {
            self.cluster.ranges(|own| some.overlaps(&own.places) && test(&own.holders))
        };
        let missing = among(&|holders| holders.contains(&source) && !holders.contains(&node));
        let surplus = among(&|holders| holders.contains(&node) && holders.len() > 1);
        match self.random.random_range(0..16) {
            0..8 if !self.cluster.is_fetching(node) && !missing.is_empty() => {
                self.cluster.start_fetch(node, source, missing);
            }
            0..8 if self.cluster.is_fetching(node) => {
                self.cluster.finish_fetch(node);
                self.note("absorbed");
            }
            8..11 if !surplus.is_empty() => {
                self.cluster.evict(node, &surplus);
                self.note("evicted");
            }
            11 => {
                self.cluster.restart(node);
                // The old engine's threads are gone.
                self.stale.clear();
            }
            _ => self.stale.push_back(self.cluster.engines[node].snapshot()),
        }
    }

    fn check_reads(&mut self) {
        let (table, single) = (self.cluster.table, self.single.snapshot());
        let (past, past_table) = self.history.iter().choose(&mut self.random).unwrap().clone();
        let node = self.random.random_range(0..NODES);
        let newest = self.cluster.engines[node].snapshot();
        let held = self.cluster.ranges(|own| own.holders.contains(&node));
        let part = self.cluster.ranges(|own| own.holders.contains(&node) && own.holders.len() == 2);

        let authors = self.open.iter().map(|(transaction, last)| by(*transaction, last + 1));
        let author = authors.chain([None]).choose(&mut self.random).unwrap();
        let some_keys = (0..40).map(|_| int(self.random.random_range(0..KEYS))).collect();
        for filter in [None, Some(Expr::In(Box::new(Expr::Column(CODE)), some_keys))] {
            let rows = |snapshot| read(snapshot, table, filter.clone(), &held, author).unwrap();
            assert_eq!(rows(&newest), rows(&single));
        }

        // Only a dropped table may be missing from the past: it is neither saved nor copied.
        let then = newest.at(past.position()).unwrap();
        let rows = read(&then, past_table, None, &part, None);
        if rows.is_some() || past_table == table {
            assert_eq!(rows, read(&past, past_table, None, &part, None));
        }
        if past_table == table {
            let filters = || vec![Some(compare(KEY, CompareOp::Lt, KEYS / 4))];
            let is_outdated =
                |at: &Snapshot| at.is_outdated(table, filters(), Some(&part)).unwrap();
            assert_eq!(is_outdated(&then), is_outdated(&past));
        }

        self.stale.retain(|stale| stale.position() >= self.history[0].0.position());
        if let Some(stale) = self.stale.iter().choose(&mut self.random) {
            let same = self.history.iter().find(|(own, _)| own.position() == stale.position());
            let (past, table) = same.unwrap();
            let ring =
                [self.cluster.segments.choose(&mut self.random).unwrap().places.clone()].into();
            match read(stale, *table, None, &ring, None) {
                None => self.note("not held"),
                rows => assert_eq!(rows, read(past, *table, None, &ring, None)),
            }
        }
    }
}

#[test]
fn engines_that_split_move_and_merge_ranges_equal_one_engine() {
    for placement in placements() {
        let (mut events, mut emigrants) = (BTreeSet::new(), 0);
        for seed in seeds(2) {
            let mut run = Run::new(seed, placement.clone());
            (0..300).for_each(|_| run.step());
            events.extend(run.events);
            emigrants += run.cluster.emigrants;
        }
        let all = ["23505", "40001", "absorbed", "blocked", "done", "evicted", "not held"];
        assert_eq!(events, all.into(), "{placement:?}");
        assert_eq!(emigrants > 0, placement != Placement::Random);
    }
}
