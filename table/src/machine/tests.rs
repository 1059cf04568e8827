//! The router and its nodes' machines under messages in any order, as no well-behaved sender would
//! give them.

use bytes::Bytes;
use crescando_replication::{
    Cut as _, Engine as _, Group, Incarnation, NodeId, Origin, Reach, Routing, View,
};
use crescando_storage::{
    Author, Change, CompareOp, Derivation, Expr, LockStrength, Placement, Rows, TableId, Terms,
    Type, Uniqueness, Value,
};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::incarnation::transaction_id;
use crate::message::Touches;
use crate::published::Published;
use crate::reply::Verdict;
use crate::routing::locks::{Mode, Resource};
use crate::{
    Column, Contents, Definition, Edit, IndexRole, Object, Oid, Sequence, Steps, Table, TableIndex,
};

const MESSAGES: u32 = 600;
const STEPS: Steps = Steps { increment: 1, min: 1, max: 50, cycle: false };
const NODES: [NodeId; 4] = [NodeId(1), NodeId(2), NodeId(3), NodeId(4)];

type Operation = (Reach, Bytes);

fn open(saved: Option<Saved<'_>>) -> Machine {
    let options = EngineOptions { scan_threads: 1, chunk_rows: 8, ..EngineOptions::default() };
    Machine::open(options, saved, Published::new(Arc::default()).0).unwrap()
}

fn welcomed(router: &Router, position: Position, ranges: &Ranges) -> Machine {
    let mut machine = open(None);
    machine.reset(position, &router.welcome(), ranges).unwrap();
    machine
}

fn restored(machine: &Machine, dir: &Path) -> Machine {
    let mut manifest = Vec::new();
    let keep = |bytes| {
        manifest = bytes;
        Ok(())
    };
    machine.cut().write(dir, keep).unwrap();
    open(Some(Saved { chunk_dir: dir, manifest: &manifest }))
}

fn origin(node: NodeId) -> Origin {
    Origin { node, incarnation: Incarnation(node.0) }
}

/// A node's part of an operation.
fn tasks(view: &View, node: NodeId, position: Position, operation: &Operation) -> Vec<Task> {
    let task = |group| Task { position, payload: operation.1.clone(), group };
    let own = |ranges| {
        let groups = view.keyspace.groups_of(ranges).into_iter();
        groups.filter(|group| group.replicas.holders.contains(&node))
    };
    match &operation.0 {
        Reach::Groups(ranges) => {
            own(ranges).map(|group| task(Some(group.ranges.clone()))).collect()
        }
        Reach::Holders(ranges, nodes) if !nodes.contains(&node) && own(ranges).count() == 0 => {
            Vec::new()
        }
        _ => vec![task(None)],
    }
}

/// Each outcome, after the position and the first place of the group that it is for.
fn apply(machine: &mut Machine, tasks: &[Task], through: Position) -> Vec<(u64, u64, String)> {
    let name = |task: &Task| Some((task.position, *task.group.as_ref()?.first()?.start()));
    let outcomes = machine.apply(tasks.to_vec(), through).unwrap();
    assert_eq!(outcomes.len(), tasks.iter().filter_map(name).count());
    let describe = |((position, place), outcome): (_, Result<Written>)| {
        (position, place, format!("{:?}", outcome.map_err(|error| error.state)))
    };
    tasks.iter().filter_map(name).zip(outcomes).map(describe).collect()
}

/// Whether any transaction still holds a row of a group. It deletes the table's rows to find out.
fn is_locked(machine: &Machine, table: TableId, group: &Group) -> bool {
    let change = Change::Delete { filter: None, returning: Vec::new() };
    let (terms, group) = (Terms::default(), Some(group.ranges.clone()));
    let delete = Command::Write { table, author: None, change, terms, group };
    let position = machine.engine.snapshot().position() + 1;
    !machine.engine.apply(vec![(position, delete)]).remove(0).unwrap().blockers.is_empty()
}

/// `fresh` has named no rows and no counter. `old` may be out of date, or not the sender's to see.
fn edit(rng: &mut StdRng, oid: Oid, old: Option<&Arc<Object>>, fresh: u32) -> Edit {
    let mut table = Table::new(vec![Column::new("c", Type::Int8)]);
    (table.id, table.revision) = (TableId(fresh.into()), fresh);
    table.placement = if oid == Oid(1) { Placement::Random } else { Placement::Hash(vec![0]) };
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

fn message(rng: &mut StdRng, router: &Router, node: NodeId, fresh: u32) -> Message {
    let [transaction, other] = [node, *NODES[..3].choose(rng).unwrap()]
        .map(|node| transaction_id(origin(node).incarnation, 0).unwrap());
    let statement = fresh / 8 + rng.random_range(1..4);
    let (author, oid) = (Author { transaction, statement }, Oid(rng.random_range(1..3)));
    let old = router.object(Some(if rng.random_bool(0.8) { transaction } else { other }), oid);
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
        23 => Message::Wait { author: Some(author), blockers: vec![other], since: fresh.into() },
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
            let unknown = Table::new(Vec::new());
            let table = old.and_then(|old| old.table()).map_or(&unknown, |old| old);
            let touches = match &change {
                Change::Insert(_) if table.placement == Placement::Random => Touches::NewRows(1),
                Change::Insert(rows) => Touches::Ranges(table.schema().reach_of_rows(rows)),
                Change::Delete { filter, .. } if !table.columns.is_empty() => {
                    Touches::Ranges(table.schema().reach(filter.as_ref()))
                }
                _ => Touches::Everything,
            };
            let author = (choice == 25 || rng.random_bool(0.7)).then_some(author);
            let header = Header { table: oid, ..Header::new(table, author, touches) };
            Message::Write(header, Body { change, terms: Terms::default() })
        }
    }
}

/// Random messages of three nodes, which then stop. It also gives a machine that was welcomed half-way,
/// holds nothing, and has had what a standby gets.
fn history(rng: &mut StdRng, view: &View) -> (Router, Vec<(Position, Operation)>, Machine) {
    let (mut router, mut log) = (Router::default(), Vec::new());
    let mut standby = None;
    for fresh in 2..MESSAGES {
        let (node, position) = (*NODES[..3].choose(rng).unwrap(), Position::from(fresh));
        let message = message(rng, &router, node, fresh).encode();
        let mut copy: Router = message::decode(&message::encode(&router)).unwrap().0;
        let [route, again] = [&mut router, &mut copy]
            .map(|router| router.route(position, origin(node), &message, view).unwrap());
        assert_eq!((&route.verdict, &route.operation), (&again.verdict, &again.operation));
        assert!(Verdict::decode(&route.verdict).is_ok() || route.operation.is_none());
        log.extend(route.operation.map(|operation| (position, operation)));
        if fresh == MESSAGES / 2 {
            standby = Some((welcomed(&router, position, &Ranges::new()), log.len()));
        }
    }
    for (position, node) in (MESSAGES.into()..).zip(NODES) {
        let notice = router.dismiss(position, origin(node), true).unwrap();
        log.push((position, (Reach::Everyone, notice)));
    }
    let (mut standby, first) = standby.unwrap();
    for (position, operation) in &log[first..] {
        apply(&mut standby, &tasks(view, NodeId(9), *position, operation), *position);
    }
    (router, log, standby)
}

#[test]
fn replicas_agree_on_any_messages_in_any_batches_and_after_a_restore_and_leak_nothing() {
    let (mut tables_made, mut writes) = (0, 0);
    for seed in 0..24 {
        let mut rng = StdRng::seed_from_u64(seed);
        let view = View::settled(&NODES, if seed % 2 == 0 { 2 } else { 4 });
        let (router, log, standby) = history(&mut rng, &view);
        let mut first_outcomes = std::collections::BTreeMap::new();
        let mut machines = vec![(NodeId(9), standby)];
        for node in NODES {
            let dir = tempfile::tempdir().unwrap();
            let mut machine = welcomed(&Router::default(), 1, &view.keyspace.held_by(node));
            let mut rest = &log[..];
            while !rest.is_empty() {
                let length = if node == NODES[0] { 1 } else { rng.random_range(1..60) };
                let batch = rest.split_off(..length.min(rest.len())).unwrap();
                let own = |(position, operation): &(_, _)| tasks(&view, node, *position, operation);
                let (own, through) =
                    (Vec::from_iter(batch.iter().flat_map(own)), batch[batch.len() - 1].0);
                for (position, place, outcome) in apply(&mut machine, &own, through) {
                    let first = first_outcomes.entry((position, place)).or_insert(outcome.clone());
                    assert_eq!(*first, outcome, "seed {seed}, position {position}");
                }
                if length == 1 {
                    tables_made += usize::from(machine.engine.usage(TableId(through)).is_some());
                } else if rng.random_bool(0.1) {
                    machine = restored(&machine, dir.path());
                }
            }
            machines.push((node, machine));
        }
        writes += first_outcomes.len();

        router.assert_at_rest();
        let Welcome { catalog, dismissed, .. } = message::decode(&router.welcome()).unwrap().0;
        for (node, machine) in &machines {
            assert_eq!((&machine.catalog, &machine.publisher.dismissed()), (&catalog, &dismissed));
            for id in (1..=MESSAGES).map(|fresh| TableId(fresh.into())) {
                let exists = catalog.table_by_id(id).is_some();
                assert_eq!(machine.engine.usage(id).is_some(), exists, "seed {seed}");
                let is_held = |group: &&Group| exists && group.replicas.holders.contains(node);
                let mut groups = view.keyspace.groups().iter().filter(is_held);
                assert!(!groups.any(|group| is_locked(machine, id, group)), "seed {seed}");
            }
        }
    }
    assert!(tables_made > 100 && writes > 100, "only {tables_made} tables, {writes} writes");
}
