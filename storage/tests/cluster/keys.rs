//! Unique keys across replica groups.

use std::collections::HashSet;

use crescando_storage::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::table::*;

/// One engine in the part of three groups, which have the keys below 100, below 200, and above.
struct Groups {
    engine: Engine,
    ranges: [Ranges; 3],
}

impl Groups {
    fn new() -> Self {
        let [a, b] = [100, 200].map(ordered_place);
        let ranges = [0..=a - 1, a..=b - 1, b..=u64::MAX].map(|range| [range].into());
        Self { engine: engine(&schema(Placement::Range(KEY)), &whole_ring()), ranges }
    }

    /// Applies a change for all groups, and has its emigrants arrive.
    fn write(&self, author: Option<Author>, change: Change) -> Result<Written> {
        let position = self.engine.snapshot().position() + 1;
        let tasks =
            self.ranges.iter().map(|group| (position, write(author, change.clone(), group)));
        let outcomes = self.engine.apply(tasks.collect()).into_iter();
        let mut written = Written::merge(outcomes.collect::<Result<_>>()?);
        for Emigrants { ids, rows } in std::mem::take(&mut written.emigrants) {
            written =
                Written::merge(vec![written, self.write(author, Change::Arrive { ids, rows })?]);
        }
        Ok(written)
    }

    /// Gives the codes to probe for.
    fn insert(&self, author: Option<Author>, pairs: &[(i32, i32)]) -> Keys {
        let mut written = self.write(author, Change::Insert(rows(pairs.iter().copied()))).unwrap();
        assert_eq!((written.rows as usize, written.unchecked.len()), (pairs.len(), 1));
        written.unchecked.remove(0)
    }

    fn commit(&self, transaction: u64) {
        apply(&self.engine, Command::Commit { transaction: TransactionId(transaction) }).unwrap();
    }

    fn abort(&self, transaction: u64) {
        let transaction = TransactionId(transaction);
        apply(&self.engine, Command::Abort { transaction, from_statement: 0 }).unwrap();
    }

    fn holders(&self, at: &Snapshot, keys: &Keys, group: usize) -> Vec<Holder> {
        at.probe(TABLE, keys, Some(&self.ranges[group])).unwrap().unwrap()
    }

    fn probe(&self, own: u64, keys: &Keys) -> Result<Ruling> {
        let at = self.engine.snapshot();
        judge(own, keys, (0..3).flat_map(|group| self.holders(&at, keys, group)).collect())
    }
}

fn judge(own: u64, keys: &Keys, holders: Vec<Holder>) -> Result<Ruling> {
    keys.judge(&schema(Placement::Range(KEY)), TransactionId(own), holders)
}

fn wait(transaction: u64) -> Result<Ruling> {
    Ok(Ruling::Wait(vec![TransactionId(transaction)]))
}

fn with_code(code: i32) -> Option<Expr> {
    Some(compare(CODE, CompareOp::Eq, code))
}

#[test]
fn the_later_writer_of_a_key_waits_for_the_earliest() {
    let groups = Groups::new();
    let [first, second, third] =
        [(3, 1), (2, 101), (1, 2)].map(|(own, key)| groups.insert(by(own, 1), &[(key, 7)]));
    assert_eq!(groups.probe(3, &first), Ok(Ruling::Free));
    assert_eq!([groups.probe(2, &second), groups.probe(1, &third)], [wait(3), wait(3)]);
    groups.abort(3);
    assert_eq!([groups.probe(2, &second), groups.probe(1, &third)], [Ok(Ruling::Free), wait(2)]);
    groups.commit(2);
    assert_eq!(groups.probe(1, &third).unwrap_err().state, SqlState::UNIQUE_VIOLATION);
}

#[test]
fn the_error_is_that_of_one_engine() {
    let pairs = [(201, 1), (1, 2), (202, 3), (101, 3), (102, 2)];
    let single = engine(&schema(Placement::Range(KEY)), &whole_ring());
    let expected = apply(&single, write(None, Change::Insert(rows(pairs)), &whole_ring()));
    let expected = expected.unwrap_err();
    assert_eq!(expected.detail.as_deref(), Some("Key (code)=(3) already exists."));
    let groups = Groups::new();
    assert_eq!(groups.probe(1, &groups.insert(by(1, 1), &pairs)), Err(expected));
}

#[test]
fn who_ends_a_key_may_use_it_again_before_those_who_wait() {
    let groups = Groups::new();
    groups.insert(by(1, 1), &[(1, 7)]);
    let waiting = groups.insert(by(2, 1), &[(101, 7)]);
    groups.commit(1);
    // The version that is ended below is newer than the one that waits.
    groups.write(None, update(with_code(7), NOTE, Expr::Literal(Value::Null))).unwrap();
    groups.write(by(3, 1), delete(with_code(7))).unwrap();
    let again = groups.insert(by(3, 2), &[(102, 7)]);
    assert_eq!([groups.probe(2, &waiting), groups.probe(3, &again)], [wait(3), Ok(Ruling::Free)]);
}

#[test]
fn a_key_that_moves_behind_a_probe_is_looked_for_again() {
    let groups = Groups::new();
    groups.insert(by(1, 1), &[(201, 7)]);
    groups.commit(1);
    let keys = groups.insert(by(2, 1), &[(101, 7)]);
    let at = groups.engine.snapshot();
    let mut holders = groups.holders(&at, &keys, 0);
    groups.write(by(3, 1), update(with_code(7), KEY, int(1))).unwrap();
    groups.commit(3);
    holders.extend((1..3).flat_map(|group| groups.holders(&at, &keys, group)));
    assert_eq!(judge(2, &keys, holders), Ok(Ruling::Again));
    assert!(groups.probe(2, &keys).is_err());
}

#[test]
fn null_keys_need_no_probe_and_a_probe_needs_its_ranges() {
    let groups = Groups::new();
    let keys = groups.insert(by(1, 1), &[(1, 7), (101, 8)]);
    let nulled = groups.write(by(1, 2), update(None, CODE, Expr::Literal(Value::Null))).unwrap();
    assert_eq!((nulled.rows, nulled.unchecked), (2, Vec::new()));
    groups.engine.evict(&groups.ranges[1]);
    assert_eq!(groups.engine.snapshot().probe(TABLE, &keys, None), Ok(None));
}

/// A transaction, which writes rows of one code only.
struct Client {
    id: u64,
    statement: u32,
    /// The keys that it has yet to be sure of.
    keys: Option<Keys>,
    /// The probe under way: its snapshot, the groups still to ask, and what it has found.
    probe: Option<(Snapshot, Vec<usize>, Vec<Holder>)>,
    waits_for: Option<u64>,
}

impl Client {
    fn new(id: u64) -> Self {
        Self { id, statement: 0, keys: None, probe: None, waits_for: None }
    }

    /// Takes one small step, and says whether the transaction goes on.
    fn step(&mut self, groups: &Groups, random: &mut StdRng) -> bool {
        let outcome = match self.keys.take() {
            Some(keys) => self.ask_one_group(keys, groups, random),
            None if self.statement > 0 && random.random_range(0..3) > 0 => {
                if random.random_range(0..5) > 0 {
                    groups.commit(self.id)
                } else {
                    groups.abort(self.id)
                }
                return false;
            }
            None => self.write(groups, random),
        };
        outcome.inspect_err(|_| groups.abort(self.id)).is_ok()
    }

    fn write(&mut self, groups: &Groups, random: &mut StdRng) -> Result<()> {
        let key = random.random_range(0..300);
        let change = match random.random_range(0..10) {
            0..4 => Change::Insert(rows([(key, 7)])),
            4..8 => update(None, KEY, int(key)),
            8 => update(None, NOTE, Expr::Literal(Value::Null)),
            _ => delete(None),
        };
        self.statement += 1;
        let mut written = groups.write(by(self.id, self.statement), change)?;
        self.keys = written.unchecked.pop();
        if written.blockers.is_empty() { Ok(()) } else { Err(Error::internal("it will not wait")) }
    }

    fn ask_one_group(&mut self, keys: Keys, groups: &Groups, random: &mut StdRng) -> Result<()> {
        let start = || (groups.engine.snapshot(), vec![0, 1, 2], Vec::new());
        let (at, mut left, mut holders) = self.probe.take().unwrap_or_else(start);
        let group = left.swap_remove(random.random_range(0..left.len()));
        holders.extend(groups.holders(&at, &keys, group));
        if left.is_empty() {
            match judge(self.id, &keys, holders)? {
                Ruling::Free => return Ok(()),
                Ruling::Wait(rivals) => self.waits_for = Some(rivals[0].0),
                Ruling::Again => {}
            }
        } else {
            self.probe = Some((at, left, holders));
        }
        self.keys = Some(keys);
        Ok(())
    }
}

#[test]
fn interleaved_probes_let_in_no_duplicate_and_close_no_cycle() {
    for seed in seeds(4) {
        let (groups, mut random) = (Groups::new(), StdRng::seed_from_u64(seed));
        let mut clients = [1, 2, 3].map(Client::new);
        let mut rows_seen = HashSet::new();
        for id in 4..2_000 {
            let is_open = |id: u64| clients.iter().any(|client| client.id == id);
            let ready: Vec<_> =
                (0..3).filter(|at| !clients[*at].waits_for.is_some_and(is_open)).collect();
            assert!(!ready.is_empty(), "all wait for each other");
            let client = &mut clients[ready[random.random_range(0..ready.len())]];
            // Long turns let a whole transaction pass between two steps of another.
            let turn = [1, 1, 2, 6][random.random_range(0..4)];
            for _ in 0..turn {
                client.waits_for = None;
                if !client.step(&groups, &mut random) {
                    *client = Client::new(id);
                    let rows = read_all(&groups.engine.snapshot(), &whole_ring()).unwrap();
                    assert!(rows.len() <= 1, "{rows:?}");
                    rows_seen.extend(rows.iter().map(|row| version_of(row).id));
                    break;
                } else if client.waits_for.is_some() {
                    break;
                }
            }
        }
        assert!(rows_seen.len() > 10, "too few inserts succeed: {}", rows_seen.len());
    }
}
