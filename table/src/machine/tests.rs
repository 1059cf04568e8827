//! The machine under messages in any order, as no well-behaved sender would give them.

use std::sync::Arc;

use crescando_replication::{Cut as _, Engine as _};
use crescando_storage::{
    Author, Change, CompareOp, Derivation, Expr, LockStrength, Rows, TableId, Terms, TransactionId,
    Type, Uniqueness, Value,
};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::locks::{Mode, Resource};
use super::*;
use crate::message::Message;
use crate::published::Published;
use crate::{
    Column, Contents, Definition, Edit, IndexRole, Object, Oid, Sequence, Steps, Table, TableIndex,
};

const MESSAGES: u32 = 600;
const STEPS: Steps = Steps { increment: 1, min: 1, max: 50, cycle: false };

fn machine(saved: Option<Saved<'_>>) -> Machine {
    let options = EngineOptions { scan_threads: 1, chunk_rows: 8, ..EngineOptions::default() };
    Machine::open(options, saved, Published::new(Arc::default()).0).unwrap()
}

/// All that a sender is told.
fn apply(machine: &mut Machine, batch: &[(Position, Bytes)]) -> Vec<String> {
    let describe = |outcome: Result<Reply>| format!("{:?}", outcome.map_err(|error| error.state));
    machine.apply(batch.to_vec()).unwrap().into_iter().map(describe).collect()
}

/// `fresh` has named no rows and no counter. `old` may be out of date, or not the sender's to see.
fn edit(rng: &mut StdRng, oid: Oid, old: Option<&Arc<Object>>, fresh: u32) -> Edit {
    let mut table = Table::new(vec![Column::new("c", Type::Int8)]);
    (table.id, table.revision) = (TableId(fresh.into()), fresh);
    table.indexes.extend(rng.random_bool(0.5).then(|| TableIndex {
        oid,
        name: "i".into(),
        columns: vec![0],
        included: Vec::new(),
        uniqueness: Uniqueness::NullsDistinct,
        role: IndexRole::Index,
    }));
    let contents = match rng.random_range(0..8) {
        0 => return Edit::Drop(oid),
        1..3 => Contents::Derive(vec![Derivation::Column(0)]),
        3..5 => {
            table.id = old.and_then(|old| old.table()).map_or(table.id, |old| old.id);
            Contents::Keep
        }
        5 => Contents::Restart(1),
        _ => Contents::Empty,
    };
    let definition = match contents {
        Contents::Restart(start) => {
            let sequence =
                Sequence { counter: fresh, ty: Type::Int8, start, steps: STEPS, owner: None };
            Definition::Sequence(sequence.into())
        }
        _ => Definition::Table(table.into()),
    };
    let (parent, name) = (Oid::FIRST_SCHEMA, oid.0.to_string());
    Edit::Put(Object { oid, parent, name, depends_on: Vec::new(), definition }.into(), contents)
}

fn message(rng: &mut StdRng, state: &State, fresh: u32) -> Message {
    let mut any_transaction = || TransactionId(rng.random_range(0..3));
    let (transaction, other) = (any_transaction(), any_transaction());
    let statement = fresh / 8 + rng.random_range(1..4);
    let (author, oid) = (Author { transaction, statement }, Oid(rng.random_range(1..3)));
    let old = state.object(Some(if rng.random_bool(0.8) { transaction } else { other }), oid);
    let value = Value::Int8(rng.random_range(0..12));
    match rng.random_range(0..40) {
        0..8 => {
            let mode = *[Mode::Share, Mode::Exclusive, Mode::Exclusive].choose(rng).unwrap();
            Message::Lock { author, requests: vec![(Resource::Object(oid), mode)] }
        }
        8..16 => Message::Define { author, edits: vec![edit(rng, oid, old, fresh)] },
        16..20 => Message::Commit { transaction },
        20 => Message::Abort { transaction },
        21..23 => {
            let from_statement = statement.saturating_sub(rng.random_range(0..4));
            Message::Undo { transaction, from_statement, next_statement: statement }
        }
        23 => Message::Wait { author, blockers: vec![other], since: fresh.into() },
        24 => {
            let counter = old.and_then(|old| old.sequence()).map_or(fresh, |old| old.counter);
            Message::Advance { counter, steps: STEPS, count: 30 }
        }
        choice => {
            let mut rows = Rows::new();
            rows.push_row(std::slice::from_ref(&value));
            let literal = Expr::Literal(value);
            let filter = Some(Expr::Compare(CompareOp::Eq, Expr::Column(0).into(), literal.into()));
            let change = match choice {
                25 => Change::Lock(LockStrength::Share),
                26..30 => Change::Delete { filter, returning: Vec::new() },
                _ => Change::Insert(rows),
            };
            let revision = old.and_then(|old| old.table()).map_or(0, |old| old.revision);
            let author = (choice == 25 || rng.random_bool(0.7)).then_some(author);
            Message::Write { table: oid, revision, author, change, terms: Terms::default() }
        }
    }
}

#[test]
fn any_messages_have_the_same_outcomes_in_any_batches_and_after_a_restore_and_leak_nothing() {
    let mut tables_made = 0;
    for seed in 0..20 {
        let (mut rng, mut one_by_one) = (StdRng::seed_from_u64(seed), machine(None));
        let (mut log, mut expected) = (Vec::new(), Vec::new());
        for fresh in 1..=MESSAGES {
            let is_last = fresh == MESSAGES;
            let next =
                if is_last { Message::Start } else { message(&mut rng, &one_by_one.state, fresh) };
            log.push((Position::from(fresh), next.encode()));
            expected.extend(apply(&mut one_by_one, &log[log.len() - 1..]));
            tables_made += usize::from(one_by_one.engine.usage(TableId(fresh.into())).is_some());
        }

        let dir = tempfile::tempdir().unwrap();
        let (mut batched, mut found) = (machine(None), Vec::new());
        while found.len() < log.len() {
            let end = log.len().min(found.len() + rng.random_range(1..60));
            found.extend(apply(&mut batched, &log[found.len()..end]));
            if rng.random_bool(0.2) {
                let mut manifest = Vec::new();
                let keep = |bytes| {
                    manifest = bytes;
                    Ok(())
                };
                batched.cut().write(dir.path(), keep).unwrap();
                batched = machine(Some(Saved { chunk_dir: dir.path(), manifest: &manifest }));
            }
        }
        assert_eq!(found, expected, "seed {seed}");
        let Machine { state, engine, .. } = &batched;
        assert_eq!(message::encode(state), message::encode(&one_by_one.state), "seed {seed}");

        assert_eq!(message::encode(&state.locks), message::encode(&locks::Locks::default()));
        let sequences = state.catalog.objects().filter_map(|object| object.sequence());
        assert_eq!(state.counters.len(), 1 + sequences.count(), "seed {seed}");
        for id in (1..=MESSAGES).map(|fresh| TableId(fresh.into())) {
            assert_eq!(engine.usage(id).is_some(), state.catalog.table_by_id(id).is_some());
        }
    }
    assert!(tables_made > 100, "only {tables_made} tables were made");
}
