//! What the log holds.
//!
//! A message is a version byte and its postcard encoding. That is a file format: variants are only
//! appended, and a test holds the bytes of each.

use std::io;

use bytes::Bytes;
use crescando_storage::{Author, Change, Position, Terms, TransactionId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::machine::counters::Counter;
use crate::machine::locks::{Mode, Resource};
use crate::{Edit, Oid, Steps};

/// The version of messages and of this crate's part of a checkpoint.
const FORMAT_VERSION: u8 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Message {
    /// The node has started anew. What its last incarnation left open is aborted.
    Start,
    /// Void unless the table has this revision. With no author it commits at once.
    Write {
        table: Oid,
        revision: u32,
        author: Option<Author>,
        change: Change,
        terms: Terms,
    },
    /// Queues for locks. It is sent again until it names no blockers, and then all are held.
    Lock {
        author: Author,
        requests: Vec<(Resource, Mode)>,
    },
    Define {
        author: Author,
        edits: Vec<Edit>,
    },
    /// The author waits for those that blocked its message at `since`. Fails on a deadlock.
    Wait {
        author: Author,
        blockers: Vec<TransactionId>,
        since: Position,
    },
    /// Rolls back the statements from `from_statement` on, and voids all before `next_statement`.
    Undo {
        transaction: TransactionId,
        from_statement: u32,
        next_statement: u32,
    },
    Commit {
        transaction: TransactionId,
    },
    Abort {
        transaction: TransactionId,
    },
    /// Takes up to `count` values of a sequence.
    Advance {
        counter: u32,
        steps: Steps,
        count: u32,
    },
    SetCounter {
        counter: u32,
        to: Counter,
    },
}

impl Message {
    pub fn encode(&self) -> Bytes {
        encode(self).into()
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    // Room for a typical write, which then needs one allocation.
    let mut bytes = Vec::with_capacity(256);
    bytes.push(FORMAT_VERSION);
    postcard::to_extend(value, bytes).expect("every sequence has a known length")
}

/// Returns the value and the bytes that follow it.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<(T, &[u8])> {
    let invalid = |reason: String| io::Error::new(io::ErrorKind::InvalidData, reason);
    match bytes.split_first() {
        Some((&FORMAT_VERSION, rest)) => {
            postcard::take_from_bytes(rest).map_err(|error| invalid(error.to_string()))
        }
        Some((version, _)) => Err(invalid(format!(
            "it has table format {version}, and this program reads format {FORMAT_VERSION}"
        ))),
        None => Err(invalid("it is empty".into())),
    }
}

#[cfg(test)]
mod tests {
    use crescando_storage::{
        BinaryOp, CompareOp, Expr, Interval, Numeric, RowVersion, Rows, Type, UnaryOp, Value,
    };

    use super::*;

    fn samples() -> Vec<Message> {
        let (transaction, table) = (TransactionId(300), TableId(2));
        let values = [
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
        ];
        let column = |value: &Value| Some(Column { name: "c".into(), ty: value.ty()? });
        let mut columns: Vec<_> = values.iter().filter_map(column).collect();
        let modified = [Type::Varchar(Some(5)), Type::Numeric(Some((9, -2)))];
        columns.extend(modified.map(|ty| Column { name: "m".into(), ty }));
        let mut rows = Rows::new();
        rows.push_row(&values);

        let leaf = || Box::new(Expr::Column(1));
        let filter = Some(Expr::And(vec![
            Expr::Or(vec![Expr::Unary(UnaryOp::BitNot, leaf())]),
            Expr::Compare(CompareOp::NotDistinct, leaf(), leaf()),
            Expr::In(leaf(), values.map(Expr::Literal).to_vec()),
            Expr::Like { text: leaf(), pattern: leaf(), escape: Some('!'), ignore_case: true },
            Expr::Case { branches: vec![(*leaf(), *leaf())], otherwise: leaf() },
            Expr::Coalesce(vec![Expr::Cast { operand: leaf(), to: Type::Text, explicit: true }]),
        ]));
        let assignments = vec![(3, Expr::Binary(BinaryOp::ShiftRight, leaf(), leaf()))];
        let versions = vec![RowVersion { id: 5, version: 6 }];
        let write = |author, change| Message::Write { table, author, change };
        vec![
            Message::Start,
            Message::CreateTable { name: "t".into(), columns },
            Message::Remove { transaction, tables: vec![table], removal: Removal::Truncate },
            write(Some(Author { transaction, statement: 1 }), Change::Insert(rows)),
            write(None, Change::Update { filter, assignments, returning: Vec::new() }),
            write(None, Change::Delete { filter: None, returning: vec![(*leaf(), Type::Int4)] }),
            write(None, Change::Replace { versions, rows: None }),
            Message::Lock { transaction, table },
            Message::Commit { transaction },
            Message::Abort { transaction },
        ]
    }

    #[test]
    fn the_format_has_not_changed() {
        let hex = |bytes: Vec<u8>| bytes.iter().map(|b| format!("{b:02x}")).collect::<String>();
        let mut found: Vec<_> = samples().iter().map(|message| hex(encode(message))).collect();
        // What a checkpoint holds.
        let (mut catalog, mut locks) = (crate::Catalog::default(), crate::locks::Locks::default());
        let table = catalog.add("t".into(), vec![Column { name: "c".into(), ty: Type::Int4 }]).id;
        locks.write(Some(TransactionId(7)), table);
        locks.lock(TransactionId(8), table);
        found.push(hex(encode(&crate::machine::State {
            incarnation: 3,
            catalog: catalog.into(),
            locks,
        })));
        let expected = [
            "0100",
            "0101017412016300016301016302016303016304016305016306000163070163090001630a01630b\
             01630c0001630d0001630e0001630f00016310016d080105016d06010903",
            "0102ac02010201",
            "01030201ac020100015f00010101fe01040600000000000108000000000000e03f08ffffffffffff\
             2fc014b218000012c3a911631200ff010101020103010428800000000000000000000283baec0003\
             00000001000000022009090909090909090909090909090909",
            "01030200010105060601020400010307000100010700011101000101010102030103080104808080\
             80804001050000003f0106000000000000d0bf010704b2180000010802c3a90109026320010a0200\
             ff010b02010c04010d06010e08010f02040601100909090909090909090909090909090908000100\
             010101210109010001000100010a010b000107010103040a0001000100",
            "01030200020001000102",
            "0103020003010a0c00",
            "0104ac0202",
            "0105ac02",
            "0106ac02",
            "01030101017401010101017401016302020701010800010801",
        ];
        assert_eq!(found, expected);
        for message in samples() {
            assert_eq!(decode::<Message>(&encode(&message)).unwrap(), (message, &[][..]));
        }
    }

    #[test]
    fn a_newer_format_is_refused() {
        let error = decode::<Message>(&[FORMAT_VERSION + 1, 0]).unwrap_err();
        assert!(error.to_string().contains("table format 2"), "{error}");
    }
}
