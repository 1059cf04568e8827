//! The bytes of every kind of message and notice and of the routers' state, which files already written depend on.

use std::sync::Arc;

use crescando_replication::{self as replication, NodeId, Origin, Routing};
use crescando_storage::{
    BinaryOp, Check, CompareOp, Derivation, Expr, Interval, LockStrength, Numeric, Placement,
    RowVersion, Rows, Rule, Schema, Scope, Type, UnaryOp, Uniqueness, Value,
};

use super::*;
use crate::routing::Router;
use crate::{
    CheckConstraint, Column, ColumnDefault, Contents, Definition, IndexRole, Object, Owner,
    SeenColumn, SeenRelation, Sequence, Source, Table, TableIndex, View,
};

const TRANSACTION: TransactionId = TransactionId(300);
const AUTHOR: Author = Author { transaction: TRANSACTION, statement: 1 };
const STEPS: Steps = Steps { increment: -1, min: 2, max: 3, cycle: true };

fn values() -> [Value; 17] {
    [
        Value::Null,
        Value::Bool(true),
        Value::Int2(-2),
        Value::Int4(4),
        Value::Int8(1 << 40),
        Value::Float4(0.5),
        Value::Float8(-0.25),
        Value::Numeric(Numeric::from(120_i64)),
        Value::Text("é".into()),
        Value::Char("c ".into()),
        Value::Bytea(vec![0, 255]),
        Value::Date(1),
        Value::Time(2),
        Value::Timestamp(3),
        Value::TimestampTz(4),
        Value::Interval(Interval { months: 1, days: 2, micros: 3 }),
        Value::Uuid([9; 16]),
    ]
}

fn put(oid: u32, definition: Definition, contents: Contents) -> Edit {
    let (parent, depends_on) = (Oid(1), vec![Oid(2)]);
    Edit::Put(
        Arc::new(Object { oid: Oid(oid), parent, name: "o".into(), depends_on, definition }),
        contents,
    )
}

fn edits() -> Vec<Edit> {
    let columns = vec![SeenColumn { number: 1, name: "c".into(), is_used: true }];
    let source = Source {
        text: "s".into(),
        zone: "z".into(),
        names: vec![(vec!["n".into()], Oid(3))],
        relations: vec![SeenRelation { oid: Oid(3), name: "r".into(), columns }],
    };
    let modified = [Type::Varchar(Some(5)), Type::Numeric(Some((9, -2)))];
    let types = values().into_iter().filter_map(|value| value.ty()).chain(modified);
    let mut table = Table::new(types.map(|ty| Column::new("c", ty)).collect());
    table.columns[0].default = Some(ColumnDefault::Expression(source.clone()));
    table.columns[1].default = Some(ColumnDefault::Identity { sequence: Oid(4), always: true });
    table.checks.push(CheckConstraint {
        name: "k".into(),
        condition: Source::default(),
        is_validated: true,
    });
    table.indexes.push(TableIndex {
        oid: Oid(6),
        name: "i".into(),
        columns: vec![1],
        included: vec![2],
        uniqueness: Uniqueness::NullsNotDistinct,
        role: IndexRole::PrimaryKey,
    });
    table.placement = Placement::Hash(vec![1, 0]);
    let owner = Some(Owner { table: Oid(3), column: 2 });
    let sequence = Sequence { counter: 9, ty: Type::Int2, start: 3, steps: STEPS, owner };
    let derived = vec![Derivation::Column(1), Derivation::Constant(Value::Null)];
    vec![
        put(3, Definition::Table(table.into()), Contents::Derive(derived)),
        put(4, Definition::Sequence(sequence.into()), Contents::Restart(3)),
        put(6, Definition::Index { table: Oid(3) }, Contents::Keep),
        put(
            7,
            Definition::View(View { query: source, columns: Vec::new() }.into()),
            Contents::Keep,
        ),
        put(8, Definition::Schema { temporary: true }, Contents::Keep),
        put(9, Definition::Database, Contents::Empty),
        Edit::Drop(Oid(10)),
    ]
}

fn writes() -> Vec<Message> {
    let mut rows = Rows::new();
    rows.push_row(&values());
    let leaf = || Box::new(Expr::Column(1));
    let filter = Some(Expr::And(vec![
        Expr::Or(vec![Expr::Unary(UnaryOp::BitNot, leaf())]),
        Expr::Compare(CompareOp::NotDistinct, leaf(), leaf()),
        Expr::In(leaf(), values().map(Expr::Literal).to_vec()),
        Expr::Like { text: leaf(), pattern: leaf(), escape: Some('!'), ignore_case: true },
        Expr::Case { branches: vec![(*leaf(), *leaf())], otherwise: leaf() },
        Expr::Coalesce(vec![Expr::Cast { operand: leaf(), to: Type::Text, explicit: true }]),
    ]));
    let assignments = vec![(3, Expr::Binary(BinaryOp::ShiftRight, leaf(), leaf()))];
    let rules = [
        Rule::NotNull { table: "t".into(), column: "c".into() },
        Rule::Constraint { table: "t".into(), name: "k".into() },
    ];
    let checks = rules.map(|rule| Check { condition: *leaf(), rule }).to_vec();
    let versions = vec![RowVersion { id: 5, version: 6 }];
    let write = |author: Option<Author>, change, scope| {
        let terms = Terms { scope, take_free_rows: author.is_some() };
        let touches = match (&change, author) {
            (Change::Insert(rows), _) => Touches::NewRows(rows.len()),
            (_, Some(_)) => Touches::Ranges([4..=5, 7..=u64::MAX].into_iter().collect()),
            (_, None) => Touches::Everything,
        };
        let header = Header { table: Oid(2), revision: 3, rows: TableId(4), author, touches };
        Message::Write(header, Body { change, terms })
    };
    let returning = vec![(*leaf(), Type::Int4)];
    vec![
        write(Some(AUTHOR), Change::Insert(rows), Scope::All),
        write(
            None,
            Change::Update { filter, assignments, checks, returning: Vec::new() },
            Scope::All,
        ),
        write(None, Change::Delete { filter: None, returning }, Scope::Rows(vec![7])),
        write(None, Change::Replace { versions: versions.clone(), rows: None }, Scope::All),
        write(Some(AUTHOR), Change::Lock(LockStrength::Update), Scope::Versions(versions)),
        write(Some(AUTHOR), Change::Arrive { ids: vec![8], rows: Rows::new() }, Scope::All),
    ]
}

fn samples() -> Vec<Message> {
    let requests = vec![
        (Resource::Object(Oid(2)), Mode::Share),
        (Resource::Name(Oid(1), "n".into()), Mode::Exclusive),
        (Resource::Validation(TableId(4)), Mode::Exclusive),
    ];
    let others = [
        Message::Lock { author: AUTHOR, requests },
        Message::Define { author: AUTHOR, edits: edits() },
        Message::Wait { author: Some(AUTHOR), blockers: vec![TransactionId(7)], since: 8 },
        Message::Undo { transaction: TRANSACTION, from_statement: 2, next_statement: 3 },
        Message::Commit { transaction: TRANSACTION },
        Message::Abort { transaction: TRANSACTION },
        Message::Advance { counter: 9, steps: STEPS, count: 32 },
        Message::SetCounter { counter: 9, to: Counter { value: 5, is_called: true } },
        Message::GiveBack { counter: 9, taken_at: 4, to: Counter { value: 5, is_called: false } },
    ];
    others.into_iter().chain(writes()).collect()
}

fn notice() -> Notice {
    let table = TableId(4);
    let schema = Schema { types: vec![Type::Date], placement: Placement::Range(0) };
    let columns = vec![Derivation::Column(1)];
    let commands = vec![
        Command::CreateTable { table, schema: schema.clone() },
        Command::DeriveTable { table, schema, source: TableId(3), columns },
        Command::SetIndexes { table, indexes: Vec::new() },
        Command::DropTable { table },
        Command::Commit { transaction: TRANSACTION },
        Command::Abort { transaction: TRANSACTION, from_statement: 2 },
    ];
    Notice {
        commands,
        edits: vec![Edit::Drop(Oid(2))],
        dropped_counters: vec![8],
        passed_counter: Some(9),
        dismissed: Some(Incarnation(3)),
    }
}

/// One transaction has dropped an object, and one of another node waits for it.
fn router() -> Router {
    let lock = |author| Message::Lock {
        author,
        requests: vec![(Resource::Object(Oid(2)), Mode::Exclusive)],
    };
    let waiter = Author { transaction: TransactionId(7), statement: 4 };
    let messages = [
        (1, Message::Advance { counter: 0, steps: STEPS, count: 1 }),
        (1, lock(AUTHOR)),
        (1, Message::Define { author: AUTHOR, edits: vec![Edit::Drop(Oid(2))] }),
        (1, Message::Undo { transaction: TRANSACTION, from_statement: 2, next_statement: 3 }),
        (2, lock(waiter)),
        (2, Message::Wait { author: Some(waiter), blockers: vec![TRANSACTION], since: 5 }),
    ];
    let (mut router, view) = (Router::default(), replication::View::default());
    for (position, (node, message)) in (1..).zip(messages) {
        let origin = Origin { node: NodeId(node), incarnation: Incarnation(0) };
        router.route(position, origin, &message.encode(), &view).unwrap();
    }
    router.dismiss(7, Origin { node: NodeId(3), incarnation: Incarnation(3) }, true);
    router
}

#[test]
fn the_format_has_not_changed() {
    let hex = |bytes: Vec<u8>| bytes.iter().map(|b| format!("{b:02x}")).collect::<String>();
    let others = [encode(&notice()), encode(&router()), router().welcome().into()];
    let found: Vec<_> = samples().iter().map(encode).chain(others).map(hex).collect();
    assert_eq!(found, include_str!("format.hex").lines().collect::<Vec<_>>());
    for message in samples() {
        assert_eq!(decode::<Message>(&encode(&message)).unwrap(), (message, &[][..]));
    }
}

#[test]
fn a_router_reads_a_write_up_to_its_body() {
    for write in writes() {
        let Message::Write(header, body) = &write else { panic!("{write:?} is no write") };
        let rest = &encode(body)[1..];
        assert_eq!(decode(&encode(&write)).unwrap(), (Message::Write(header.clone(), ()), rest));
    }
}

#[test]
fn fuzzed_messages() {
    crescando_fuzz::fuzz(30_000, samples().iter().map(encode).collect(), |bytes| {
        let Ok((message, _)) = decode::<Message>(bytes) else { return false };
        let written = encode(&message);
        assert_eq!(encode(&decode::<Message>(&written).unwrap().0), written);
        true
    });
}

#[test]
fn another_format_is_refused() {
    for version in [FORMAT_VERSION - 1, FORMAT_VERSION + 1] {
        let error = decode::<Message>(&[version, 0]).unwrap_err();
        assert!(error.to_string().contains(&format!("has table format {version}")), "{error}");
    }
}
