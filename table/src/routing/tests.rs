//! Who hears of what, and what is refused, in a cluster of six nodes with three copies.

use std::collections::BTreeSet;

use crescando_replication::Incarnation;
use crescando_storage::{
    Author, Change, Derivation, LockStrength, Placement, TableId, Terms, Type, Value,
};

use super::counters::{Block, Counter, OID_COUNTER};
use super::locks::{Mode, Resource};
use super::*;
use crate::message::{Body, Header, Touches};
use crate::{Column, Contents, Definition, Edit, Object, Steps, Table};

const TABLE: Oid = Oid(20);
/// A place that nodes 1 to 3 hold, and one that nodes 4 to 6 do.
const LOW: u64 = 0;
const HIGH: u64 = (1 << 62) + 1000;
const EVERYONE: [u64; 6] = [1, 2, 3, 4, 5, 6];

impl Router {
    /// Checks that nothing is left of transactions and of dropped sequences.
    pub(crate) fn assert_at_rest(&self) {
        assert!(self.open.is_empty());
        assert_eq!(message::encode(&self.locks), message::encode(&Locks::default()));
        let sequences = self.catalog.objects().filter(|object| object.sequence().is_some());
        let (counters, _): (usize, _) = message::decode(&message::encode(&self.counters)).unwrap();
        assert_eq!(counters, 1 + sequences.count());
    }
}

struct Cluster {
    router: Router,
    view: View,
    position: Position,
}

/// A verdict, and the nodes that get an operation.
type Routed = (Result<Verdict, SqlState>, Vec<u64>);

impl Cluster {
    fn with_table() -> Self {
        let view = View::settled(&EVERYONE.map(NodeId), 3);
        let mut cluster = Self { router: Router::default(), view, position: 0 };
        let create = put(table(1, Placement::Hash(vec![0])), Contents::Empty);
        assert_eq!(cluster.define(1, create), (Ok(Verdict::Done), EVERYONE.into()));
        assert_eq!(cluster.commit(1), (Ok(Verdict::Done), EVERYONE.into()));
        cluster
    }

    fn origin(&self, node: u64) -> Origin {
        Origin { node: NodeId(node), incarnation: self.view.members[&NodeId(node)].incarnation }
    }

    fn send(&mut self, node: u64, message: Message) -> Routed {
        self.position += 1;
        let origin = self.origin(node);
        let route =
            self.router.route(self.position, origin, &message.encode(), &self.view).unwrap();
        let holders = |ranges| {
            let groups = self.view.keyspace.groups_of(ranges).into_iter();
            groups.flat_map(|group| group.replicas.all())
        };
        let nodes: BTreeSet<NodeId> = match &route.operation {
            None => BTreeSet::new(),
            Some((Reach::Groups(ranges), _)) => holders(ranges).collect(),
            Some((Reach::Holders(ranges, nodes), _)) => {
                holders(ranges).chain(nodes.clone()).collect()
            }
            Some((Reach::Everyone, _)) => self.view.members.keys().copied().collect(),
        };
        let verdict = Verdict::decode(&route.verdict).map_err(|error| error.state);
        (verdict, nodes.into_iter().map(|node| node.0).collect())
    }

    fn lock(&mut self, node: u64, oid: Oid) -> Routed {
        let requests = vec![(Resource::Object(oid), Mode::Exclusive)];
        self.send(node, Message::Lock { author: author(node), requests })
    }

    fn define(&mut self, node: u64, edit: Edit) -> Routed {
        assert_eq!(self.lock(node, edit.oid()), (Ok(Verdict::Done), vec![]));
        self.send(node, Message::Define { author: author(node), edits: vec![edit] })
    }

    fn commit(&mut self, node: u64) -> Routed {
        self.send(node, Message::Commit { transaction: author(node).transaction })
    }

    /// The node comes back at once, under a new incarnation.
    fn dismiss(&mut self, node: u64, has_stopped: bool) -> Notice {
        self.position += 1;
        let notice = self.router.dismiss(self.position, self.origin(node), has_stopped).unwrap();
        self.view.members.get_mut(&NodeId(node)).unwrap().incarnation.0 += 10;
        message::decode(&notice).unwrap().0
    }
}

/// The one transaction of a node's first incarnation.
fn author(node: u64) -> Author {
    let transaction = incarnation::transaction_id(Incarnation(node), 0).unwrap();
    Author { transaction, statement: 1 }
}

fn table(id: u32, placement: Placement) -> Table {
    let columns = vec![Column::new("a", Type::Int8), Column::new("b", Type::Int8)];
    Table { oid: TABLE, id: TableId(id.into()), revision: id, placement, ..Table::new(columns) }
}

fn object(oid: Oid, parent: Oid, definition: Definition) -> Object {
    Object { oid, parent, name: oid.0.to_string(), depends_on: Vec::new(), definition }
}

fn put(table: Table, contents: Contents) -> Edit {
    Edit::Put(object(TABLE, Oid::FIRST_SCHEMA, Definition::Table(table.into())).into(), contents)
}

fn write(author: Option<Author>, places: &[u64]) -> Message {
    let touches = Touches::Ranges(places.iter().map(|place| *place..=*place).collect());
    let body = Body { change: Change::Lock(LockStrength::Share), terms: Terms::default() };
    Message::Write(Header::new(&table(1, Placement::Random), author, touches), body)
}

#[test]
fn a_write_reaches_only_its_replicas_and_needs_an_author_for_several_groups() {
    let mut cluster = Cluster::with_table();
    assert_eq!(cluster.send(5, write(None, &[LOW])), (Ok(Verdict::Partitioned), vec![1, 2, 3]));
    assert_eq!(cluster.send(5, write(None, &[])), (Ok(Verdict::Partitioned), vec![]));
    assert_eq!(cluster.send(5, write(None, &[LOW, HIGH])), (Ok(Verdict::NeedsAuthor), vec![]));
    let authored = write(Some(author(5)), &[LOW, HIGH]);
    assert_eq!(cluster.send(5, authored), (Ok(Verdict::Partitioned), EVERYONE.into()));

    cluster.view = View::settled(&[1, 2, 5].map(NodeId), 3);
    assert_eq!(cluster.send(5, write(None, &[LOW, HIGH])), (Ok(Verdict::Done), vec![1, 2, 5]));
}

#[test]
fn a_write_is_refused_whole_if_one_of_its_groups_has_no_live_copy() {
    let mut cluster = Cluster::with_table();
    for node in [4, 5, 6] {
        assert_eq!(cluster.send(1, write(None, &[HIGH])).0, Ok(Verdict::Partitioned));
        cluster.view.members.get_mut(&NodeId(node)).unwrap().is_suspected = true;
    }
    let refused = cluster.send(1, write(Some(author(1)), &[LOW, HIGH]));
    assert_eq!(refused, (Err(SqlState::CANNOT_CONNECT_NOW), vec![]));
    assert_eq!(cluster.send(1, write(None, &[LOW])).0, Ok(Verdict::Partitioned));
}

#[test]
fn an_end_reaches_whoever_then_holds_the_rows_and_the_own_node_and_the_waiters() {
    let mut cluster = Cluster::with_table();
    let transaction = author(4).transaction;
    let wait = |since| Message::Wait { author: None, blockers: vec![transaction], since };
    let blocked = || (Ok(Verdict::Blocked(vec![transaction])), vec![]);
    cluster.send(4, write(Some(author(4)), &[LOW])).0.unwrap();
    let before = cluster.position;
    assert_eq!(cluster.send(6, wait(before)), blocked());
    let undo = Message::Undo { transaction, from_statement: 2, next_statement: 3 };
    assert_eq!(cluster.send(4, undo).1, [1, 2, 3, 4, 6]);

    let undone_at = cluster.position;
    assert_eq!(cluster.send(6, wait(before)), (Ok(Verdict::Done), vec![]));
    assert_eq!(cluster.send(5, wait(undone_at)), blocked());
    cluster.view = View::settled(&[3, 1, 2, 4, 5, 6].map(NodeId), 1);
    assert_eq!(cluster.commit(4).1, [3, 4, 5]);
    assert_eq!(cluster.send(5, wait(undone_at)), (Ok(Verdict::Done), vec![]));
    cluster.router.assert_at_rest();
}

#[test]
fn a_node_that_a_lock_has_blocked_hears_of_its_release_unasked() {
    let mut cluster = Cluster::with_table();
    let transaction = author(1).transaction;
    cluster.lock(1, TABLE).0.unwrap();
    let blocked = cluster.send(6, write(None, &[LOW]));
    assert_eq!(blocked, (Ok(Verdict::Blocked(vec![transaction])), vec![]));
    assert_eq!(cluster.send(1, Message::Abort { transaction }).1, [1, 6]);
}

#[test]
fn a_dismissed_transaction_is_aborted_and_can_neither_go_on_nor_commit() {
    let mut cluster = Cluster::with_table();
    for node in [2, 3] {
        cluster.send(node, write(Some(author(node)), &[LOW])).0.unwrap();
    }
    let (author, transaction) = (author(2), author(2).transaction);
    assert!(cluster.dismiss(2, false).released().eq([transaction]));
    for message in [
        write(Some(author), &[LOW]),
        Message::Lock { author, requests: Vec::new() },
        Message::Define { author, edits: Vec::new() },
        Message::Wait { author: Some(author), blockers: Vec::new(), since: 0 },
        Message::Undo { transaction, from_statement: 1, next_statement: 2 },
        Message::Commit { transaction },
    ] {
        assert_eq!(cluster.send(2, message), (Err(SqlState::TRANSACTION_ROLLBACK), vec![]));
    }
    assert_eq!(cluster.send(2, Message::Abort { transaction }), (Ok(Verdict::Done), vec![]));
    assert_eq!(cluster.send(2, write(None, &[LOW])).0, Ok(Verdict::Partitioned));
    assert_eq!(cluster.commit(3).0, Ok(Verdict::Done));
    cluster.router.assert_at_rest();
}

#[test]
fn a_temporary_schema_goes_once_its_node_has_stopped_and_nobody_has_a_lock_in_it() {
    let mut cluster = Cluster::with_table();
    let (inside, temporary) = (Oid(30), || Definition::Schema { temporary: true });
    for (node, object) in [
        (1, object(Oid(1), Oid::FIRST_DATABASE, temporary())),
        (2, object(Oid(2), Oid::FIRST_DATABASE, temporary())),
        (3, object(Oid(3), Oid::FIRST_DATABASE, temporary())),
        (2, object(inside, Oid(2), Definition::Index { table: TABLE })),
    ] {
        cluster.define(node, Edit::put(object)).0.unwrap();
        cluster.commit(node).0.unwrap();
    }
    assert_eq!(cluster.dismiss(1, false).edits, []);
    assert_eq!(cluster.dismiss(1, true).edits, [Edit::Drop(Oid(1))]);

    cluster.lock(4, inside).0.unwrap();
    assert_eq!(cluster.dismiss(2, true).edits, []);
    assert_eq!(cluster.commit(4).1, EVERYONE);
    let left: Vec<_> = cluster.router.catalog.objects().map(|object| object.oid).collect();
    assert_eq!(left, [Oid(3), Oid::FIRST_DATABASE, TABLE, Oid::FIRST_SCHEMA]);
}

#[test]
fn rows_that_are_kept_must_stay_where_they_lie() {
    let swapped = || Contents::Derive(vec![Derivation::Column(1), Derivation::Column(0)]);
    let filled = Contents::Derive(vec![Derivation::Constant(Value::Null), Derivation::Column(1)]);
    for (id, placement, contents, is_sound) in [
        (1, Placement::Hash(vec![0]), Contents::Keep, true),
        (1, Placement::Hash(vec![1]), Contents::Keep, false),
        (2, Placement::Hash(vec![1]), swapped(), true),
        (2, Placement::Hash(vec![0]), swapped(), false),
        (2, Placement::Hash(vec![1, 0]), swapped(), false),
        (2, Placement::Range(1), swapped(), false),
        (2, Placement::Random, swapped(), false),
        (2, Placement::Hash(vec![0]), filled, false),
        (2, Placement::Range(1), Contents::Empty, true),
        (2, Placement::Range(2), Contents::Empty, false),
        (2, Placement::Hash(Vec::new()), Contents::Empty, false),
    ] {
        let edit = put(table(id, placement), contents);
        assert_eq!(Cluster::with_table().define(1, edit.clone()).0.is_ok(), is_sound, "{edit:?}");
    }
}

#[test]
fn the_last_user_of_a_counter_hears_of_the_next_and_can_give_back_only_until_then() {
    let mut cluster = Cluster::with_table();
    let (counter, steps) = (OID_COUNTER, Steps { increment: 1, min: 1, max: 1000, cycle: false });
    let next = |value| Counter { value, is_called: false };
    let advance = || Message::Advance { counter, steps, count: 10 };
    let from = |first| Ok(Verdict::Advanced(Block { first, count: 10 }));
    assert_eq!(cluster.send(1, Message::SetCounter { counter, to: next(1) }).1, [0_u64; 0]);
    assert_eq!(cluster.send(2, advance()), (from(1), vec![1]));
    let taken_at = cluster.position;
    assert_eq!(cluster.send(3, advance()), (from(11), vec![2]));
    cluster.send(2, Message::GiveBack { counter, taken_at, to: next(4) }).0.unwrap();
    assert_eq!(cluster.send(3, advance()), (from(21), vec![]));
    let taken_at = cluster.position;
    cluster.send(3, Message::GiveBack { counter, taken_at, to: next(25) }).0.unwrap();
    assert_eq!(cluster.send(4, advance()), (from(25), vec![]));
    assert_eq!(cluster.send(5, Message::SetCounter { counter, to: next(7) }).1, [4]);
}
