//! How a result column's type and values are written in a file.

use std::error::Error;

use anyhow::{Context, Result};
use crescando_storage::{Value, Zone};
use tokio_postgres::types::{FromSql, Kind, Type};

/// The letter of each type. An array of any of them is `A`.
pub const LETTERS: [(Type, char); 24] = [
    (Type::BOOL, 'B'),
    (Type::INT2, 'S'),
    (Type::INT4, 'I'),
    (Type::INT8, 'L'),
    (Type::FLOAT4, 'R'),
    (Type::FLOAT8, 'F'),
    (Type::NUMERIC, 'N'),
    (Type::TEXT, 'T'),
    (Type::NAME, 'T'),
    (Type::REGTYPE, 'T'),
    (Type::VARCHAR, 'V'),
    (Type::BPCHAR, 'C'),
    (Type::BYTEA, 'Y'),
    (Type::DATE, 'D'),
    (Type::TIME, 'H'),
    (Type::TIMESTAMP, 'M'),
    (Type::TIMESTAMPTZ, 'Z'),
    (Type::INTERVAL, 'P'),
    (Type::UUID, 'U'),
    (Type::TIMETZ, 'W'),
    (Type::JSON, 'J'),
    (Type::JSONB, 'K'),
    (Type::OID, 'O'),
    (Type::RECORD, 'Q'),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Letter(char);

impl Letter {
    /// The type of a column of the simple protocol, which the driver does not pass on.
    pub const UNTOLD: Self = Self('_');

    pub fn of(ty: &Type) -> Self {
        // The driver takes an array of records for a pseudo-type.
        if matches!(ty.kind(), Kind::Array(_)) || *ty == Type::RECORD_ARRAY {
            return Self('A');
        }
        Self(LETTERS.iter().find(|(known, _)| known == ty).map_or('?', |(_, letter)| *letter))
    }
}

impl sqllogictest::ColumnType for Letter {
    fn from_char(letter: char) -> Option<Self> {
        Some(Self(letter))
    }

    fn to_char(&self) -> char {
        self.0
    }
}

/// A value in text format, written so that it survives on one line of a file.
pub(crate) fn cell(value: Option<&str>) -> String {
    let Some(text) = value else { return "NULL".into() };
    let line = text.replace('\n', "\\n").replace('\r', "\\r");
    if line.is_empty() || line == "NULL" || line.ends_with(char::is_whitespace) {
        format!("'{line}'")
    } else {
        line
    }
}

/// A value of any type in binary format.
pub(crate) struct Binary<'a>(&'a [u8]);

impl<'a> FromSql<'a> for Binary<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn Error + Sync + Send>> {
        Ok(Self(raw))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl Binary<'_> {
    /// Converts to text format with Crescando's own codecs. That is no circle: the run on
    /// PostgreSQL checks these codecs against its bytes and the same expected text.
    pub fn to_text(&self, ty: &Type, zone: &Zone) -> Result<String> {
        let ours = crescando_storage::Type::from_oid(ty.oid())
            .with_context(|| format!("no type has the OID {}", ty.oid()))?;
        let mut text = Vec::new();
        Value::parse_binary(self.0, ours)?.write_text(zone, &mut text);
        Ok(String::from_utf8(text)?)
    }
}
