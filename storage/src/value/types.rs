//! The types, and how PostgreSQL's catalog and protocol name them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A column's or an expression's type. Its serialized form is a file format: only append variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Type {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    /// With its precision and scale, if declared.
    Numeric(Option<(u16, i16)>),
    Text,
    /// With its greatest length in characters, if declared.
    Varchar(Option<u32>),
    /// With its length in characters. A table's column always has one.
    Char(Option<u32>),
    Bytea,
    Date,
    /// With the digits of a second that it keeps, if declared; so too the next three.
    Time(Option<u8>),
    Timestamp(Option<u8>),
    TimestampTz(Option<u8>),
    Interval(Option<u8>),
    Uuid,
}

/// The length of a variable-length value's header, which PostgreSQL counts into some modifiers.
const HEADER_BYTES: i32 = 4;

/// The upper half of an interval's modifier when it keeps all its fields.
const ALL_INTERVAL_FIELDS: i32 = 0x7FFF << 16;

impl Type {
    /// Every type, without a modifier.
    pub const ALL: [Type; 17] = [
        Type::Bool,
        Type::Int2,
        Type::Int4,
        Type::Int8,
        Type::Float4,
        Type::Float8,
        Type::Numeric(None),
        Type::Text,
        Type::Varchar(None),
        Type::Char(None),
        Type::Bytea,
        Type::Date,
        Type::Time(None),
        Type::Timestamp(None),
        Type::TimestampTz(None),
        Type::Interval(None),
        Type::Uuid,
    ];

    pub fn oid(self) -> u32 {
        self.catalog_entry().0
    }

    pub fn from_oid(oid: u32) -> Option<Type> {
        Type::ALL.into_iter().find(|ty| ty.oid() == oid)
    }

    /// `pg_type.typname`, such as `int4`, which also names the column of a cast.
    pub fn catalog_name(self) -> &'static str {
        self.catalog_entry().1
    }

    /// `pg_type.typlen`: the size in bytes, or -1 if it varies.
    pub fn length(self) -> i16 {
        self.catalog_entry().2
    }

    fn catalog_entry(self) -> (u32, &'static str, i16) {
        match self {
            Type::Bool => (16, "bool", 1),
            Type::Int2 => (21, "int2", 2),
            Type::Int4 => (23, "int4", 4),
            Type::Int8 => (20, "int8", 8),
            Type::Float4 => (700, "float4", 4),
            Type::Float8 => (701, "float8", 8),
            Type::Numeric(_) => (1700, "numeric", -1),
            Type::Text => (25, "text", -1),
            Type::Varchar(_) => (1043, "varchar", -1),
            Type::Char(_) => (1042, "bpchar", -1),
            Type::Bytea => (17, "bytea", -1),
            Type::Date => (1082, "date", 4),
            Type::Time(_) => (1083, "time", 8),
            Type::Timestamp(_) => (1114, "timestamp", 8),
            Type::TimestampTz(_) => (1184, "timestamptz", 8),
            Type::Interval(_) => (1186, "interval", 16),
            Type::Uuid => (2950, "uuid", 16),
        }
    }

    /// `pg_attribute.atttypmod`: the modifier as one number, or -1 if there is none.
    pub fn modifier(self) -> i32 {
        match self {
            Type::Numeric(Some((precision, scale))) => {
                (i32::from(precision) << 16 | i32::from(scale) & 0x7FF) + HEADER_BYTES
            }
            Type::Varchar(Some(length)) | Type::Char(Some(length)) => length as i32 + HEADER_BYTES,
            Type::Time(Some(digits))
            | Type::Timestamp(Some(digits))
            | Type::TimestampTz(Some(digits)) => digits.into(),
            Type::Interval(Some(digits)) => ALL_INTERVAL_FIELDS | i32::from(digits),
            _ => -1,
        }
    }

    pub fn unmodified(self) -> Type {
        match self {
            Type::Numeric(_) => Type::Numeric(None),
            Type::Varchar(_) => Type::Varchar(None),
            Type::Char(_) => Type::Char(None),
            Type::Time(_) => Type::Time(None),
            Type::Timestamp(_) => Type::Timestamp(None),
            Type::TimestampTz(_) => Type::TimestampTz(None),
            Type::Interval(_) => Type::Interval(None),
            other => other,
        }
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Type::Int2 | Type::Int4 | Type::Int8)
    }

    pub fn is_string(self) -> bool {
        matches!(self, Type::Text | Type::Varchar(_) | Type::Char(_))
    }
}

/// The name that `format_type` gives.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, modifier, suffix) = match *self {
            Type::Bool => ("boolean", None, ""),
            Type::Int2 => ("smallint", None, ""),
            Type::Int4 => ("integer", None, ""),
            Type::Int8 => ("bigint", None, ""),
            Type::Float4 => ("real", None, ""),
            Type::Float8 => ("double precision", None, ""),
            Type::Numeric(Some((precision, scale))) => {
                return write!(f, "numeric({precision},{scale})");
            }
            Type::Varchar(length) => ("character varying", length, ""),
            Type::Char(length) => ("character", length, ""),
            Type::Time(digits) => ("time", digits.map(u32::from), " without time zone"),
            Type::Timestamp(digits) => ("timestamp", digits.map(u32::from), " without time zone"),
            Type::TimestampTz(digits) => ("timestamp", digits.map(u32::from), " with time zone"),
            Type::Interval(digits) => ("interval", digits.map(u32::from), ""),
            Type::Numeric(None) | Type::Text | Type::Bytea | Type::Date | Type::Uuid => {
                (self.catalog_name(), None, "")
            }
        };
        match modifier {
            Some(modifier) => write!(f, "{name}({modifier}){suffix}"),
            None => write!(f, "{name}{suffix}"),
        }
    }
}
