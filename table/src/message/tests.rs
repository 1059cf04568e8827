//! The bytes of every kind of message and of the state, which files already written depend on.

use std::sync::Arc;

use crescando_storage::{
    BinaryOp, Check, CompareOp, Derivation, Expr, Interval, LockStrength, Numeric, RowVersion,
    Rows, Rule, Scope, Type, UnaryOp, Uniqueness, Value,
};

use super::*;
use crate::machine::state::{Effects, State};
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
        Message::Write { table: Oid(2), revision: 3, author, change, terms }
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
    ]
}

fn samples() -> Vec<Message> {
    let requests = vec![
        (Resource::Object(Oid(2)), Mode::Share),
        (Resource::Name(Oid(1), "n".into()), Mode::Exclusive),
        (Resource::Validation(crescando_storage::TableId(4)), Mode::Exclusive),
    ];
    let others = [
        Message::Start,
        Message::Lock { author: AUTHOR, requests },
        Message::Define { author: AUTHOR, edits: edits() },
        Message::Wait { author: AUTHOR, blockers: vec![TransactionId(7)], since: 8 },
        Message::Undo { transaction: TRANSACTION, from_statement: 2, next_statement: 3 },
        Message::Commit { transaction: TRANSACTION },
        Message::Abort { transaction: TRANSACTION },
        Message::Advance { counter: 9, steps: STEPS, count: 32 },
        Message::SetCounter { counter: 9, to: Counter { value: 5, is_called: true } },
    ];
    others.into_iter().chain(writes()).collect()
}

/// One transaction has dropped an object, and another waits for it.
fn state() -> State {
    let lock = |author| Message::Lock {
        author,
        requests: vec![(Resource::Object(Oid(2)), Mode::Exclusive)],
    };
    let waiter = Author { transaction: TransactionId(7), statement: 4 };
    let messages = [
        Message::Start,
        lock(AUTHOR),
        Message::Define { author: AUTHOR, edits: vec![Edit::Drop(Oid(2))] },
        Message::Undo { transaction: TRANSACTION, from_statement: 2, next_statement: 3 },
        lock(waiter),
        Message::Wait { author: waiter, blockers: vec![TRANSACTION], since: 5 },
    ];
    let mut state = State::default();
    for (position, message) in (1..).zip(messages) {
        assert!(state.decide(position, message, &mut Effects::default()).is_ok());
    }
    state
}

#[test]
fn the_format_has_not_changed() {
    let hex = |bytes: Vec<u8>| bytes.iter().map(|b| format!("{b:02x}")).collect::<String>();
    let found: Vec<_> = samples().iter().map(encode).chain([encode(&state())]).map(hex).collect();
    assert_eq!(found, include_str!("format.hex").lines().collect::<Vec<_>>());
    for message in samples() {
        assert_eq!(decode::<Message>(&encode(&message)).unwrap(), (message, &[][..]));
    }
}

#[test]
fn a_newer_format_is_refused() {
    let error = decode::<Message>(&[FORMAT_VERSION + 1, 0]).unwrap_err();
    assert!(error.to_string().contains("table format 2"), "{error}");
}
