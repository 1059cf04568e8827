//! The types, and how PostgreSQL's catalog and protocol name them.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Registry;
use super::datetime::IntervalModifier;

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
    /// With the digits of a second that it keeps, if declared; so too the next two.
    Time(Option<u8>),
    Timestamp(Option<u8>),
    TimestampTz(Option<u8>),
    /// With its fields and digits, if declared, as [`Type::interval`] packs them.
    Interval(Option<u8>),
    Uuid,
    /// Text that is valid JSON, kept as it was written.
    Json,
    Jsonb,
    /// Of one dimension. [`Type::array`] makes one, and [`Type::element`] reads it.
    Array(Element),
    /// Any row as one value. No table has such a column.
    Record,
    TimeTz(Option<u8>),
    /// An identifier of up to 63 bytes.
    Name,
    Oid,
    /// The OID of a type, which is written as its name.
    RegType,
    /// `"char"`, in which the system catalogs keep one letter or none.
    Letter,
    Reg(Registry),
}

/// The type of an array's elements, in a form that lets a [`Type`] be copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Element {
    oid: u16,
    modifier: i32,
}

/// A type's row in `pg_type`, and the OID and name of its array's.
struct Entry {
    oid: u32,
    length: i16,
    array_oid: u32,
    /// The type's own name follows the underscore.
    array_name: &'static str,
}

const NO_MODIFIER: i32 = -1;
const VECTOR: i32 = -2;

/// More digits of a second than a type can declare.
const COMPARED: u8 = 7;

/// The length of a variable-length value's header, which PostgreSQL counts into some modifiers.
const HEADER_BYTES: i32 = 4;

impl Type {
    /// Every type but the arrays, without a modifier.
    pub const ALL: [Type; 30] = [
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
        Type::Json,
        Type::Jsonb,
        Type::Record,
        Type::TimeTz(None),
        Type::Name,
        Type::Oid,
        Type::RegType,
        Type::Letter,
        Type::Reg(Registry::Class),
        Type::Reg(Registry::Namespace),
        Type::Reg(Registry::Role),
        Type::Reg(Registry::Proc),
        Type::Reg(Registry::Procedure),
    ];

    /// `int2vector` and `oidvector`, which are arrays that count from 0 and are written without braces.
    pub const INT2_VECTOR: Type = Type::Array(Element { oid: 21, modifier: VECTOR });
    pub const OID_VECTOR: Type = Type::Array(Element { oid: 26, modifier: VECTOR });

    /// What a date becomes to be compared with a `timestamp`. Unlike the cast to that type, it keeps
    /// a date past the last timestamp, as a value between that and infinity.
    pub const COMPARED_TIMESTAMP: Type = Type::Timestamp(Some(COMPARED));
    /// The same for a date or a `timestamp` that is compared with a `timestamptz`.
    pub const COMPARED_TIMESTAMPTZ: Type = Type::TimestampTz(Some(COMPARED));

    /// The type of an array of this type, with its modifier. That of an array is the same array.
    pub const fn array(self) -> Type {
        Type::Array(Element { oid: self.entry().oid as u16, modifier: self.modifier() })
    }

    /// The type of an array's elements, with the array's modifier.
    #[inline]
    pub const fn element(self) -> Option<Type> {
        if let Type::Array(element) = self { Some(element.ty()) } else { None }
    }

    pub const fn oid(self) -> u32 {
        match self {
            Type::INT2_VECTOR => 22,
            Type::OID_VECTOR => 30,
            Type::Array(_) => self.entry().array_oid,
            _ => self.entry().oid,
        }
    }

    pub const fn is_vector(self) -> bool {
        matches!(self, Type::Array(Element { modifier: VECTOR, .. }))
    }

    pub fn from_oid(oid: u32) -> Option<Type> {
        Type::ALL.into_iter().find_map(|ty| match ty.entry() {
            entry if entry.oid == oid => Some(ty),
            entry => (entry.array_oid == oid).then(|| ty.array()),
        })
    }

    /// `pg_type.typname`, such as `int4` or `_int4`.
    pub fn catalog_name(self) -> &'static str {
        let name = self.entry().array_name;
        match self {
            Type::INT2_VECTOR => "int2vector",
            Type::OID_VECTOR => "oidvector",
            Type::Array(_) => name,
            _ => &name[1..],
        }
    }

    /// `pg_type.typlen`: the size in bytes, or -1 if it varies.
    pub fn length(self) -> i16 {
        if let Type::Array(_) = self { -1 } else { self.entry().length }
    }

    /// An array has that of its elements.
    const fn entry(self) -> Entry {
        let (oid, length, array_oid, array_name) = match self {
            Type::Bool => (16, 1, 1000, "_bool"),
            Type::Int2 => (21, 2, 1005, "_int2"),
            Type::Int4 => (23, 4, 1007, "_int4"),
            Type::Int8 => (20, 8, 1016, "_int8"),
            Type::Float4 => (700, 4, 1021, "_float4"),
            Type::Float8 => (701, 8, 1022, "_float8"),
            Type::Numeric(_) => (1700, -1, 1231, "_numeric"),
            Type::Text => (25, -1, 1009, "_text"),
            Type::Varchar(_) => (1043, -1, 1015, "_varchar"),
            Type::Char(_) => (1042, -1, 1014, "_bpchar"),
            Type::Bytea => (17, -1, 1001, "_bytea"),
            Type::Date => (1082, 4, 1182, "_date"),
            Type::Time(_) => (1083, 8, 1183, "_time"),
            Type::Timestamp(_) => (1114, 8, 1115, "_timestamp"),
            Type::TimestampTz(_) => (1184, 8, 1185, "_timestamptz"),
            Type::Interval(_) => (1186, 16, 1187, "_interval"),
            Type::Uuid => (2950, 16, 2951, "_uuid"),
            Type::Json => (114, -1, 199, "_json"),
            Type::Jsonb => (3802, -1, 3807, "_jsonb"),
            Type::Record => (2249, -1, 2287, "_record"),
            Type::TimeTz(_) => (1266, 12, 1270, "_timetz"),
            Type::Name => (19, 64, 1003, "_name"),
            Type::Oid => (26, 4, 1028, "_oid"),
            Type::RegType => (2206, 4, 2211, "_regtype"),
            Type::Letter => (18, 1, 1002, "_char"),
            Type::Reg(Registry::Class) => (2205, 4, 2210, "_regclass"),
            Type::Reg(Registry::Namespace) => (4089, 4, 4090, "_regnamespace"),
            Type::Reg(Registry::Role) => (4096, 4, 4097, "_regrole"),
            Type::Reg(Registry::Proc) => (24, 4, 1008, "_regproc"),
            Type::Reg(Registry::Procedure) => (2202, 4, 2207, "_regprocedure"),
            Type::Array(element) => return element.ty().entry(),
        };
        Entry { oid, length, array_oid, array_name }
    }

    /// `pg_attribute.atttypmod`: the modifier as one number, or -1 if there is none.
    pub const fn modifier(self) -> i32 {
        match self {
            Type::Numeric(Some((precision, scale))) => {
                ((precision as i32) << 16 | scale as i32 & 0x7FF) + HEADER_BYTES
            }
            Type::Varchar(Some(length)) | Type::Char(Some(length)) => length as i32 + HEADER_BYTES,
            Type::Time(Some(digits))
            | Type::TimeTz(Some(digits))
            | Type::Timestamp(Some(digits))
            | Type::TimestampTz(Some(digits)) => digits as i32,
            Type::Interval(packed @ Some(_)) => IntervalModifier::new(packed).number(),
            Type::Array(element) if element.modifier != VECTOR => element.modifier,
            _ => NO_MODIFIER,
        }
    }

    /// The inverse of [`Type::modifier`], for a type that has none yet.
    pub const fn with_modifier(self, modifier: i32) -> Type {
        let (size, digits) = (modifier - HEADER_BYTES, Some(modifier as u8));
        match self {
            _ if modifier == NO_MODIFIER => self,
            // The scale is a signed number of 11 bits.
            Type::Numeric(_) => Type::Numeric(Some(((size >> 16) as u16, (size as i16) << 5 >> 5))),
            Type::Varchar(_) => Type::Varchar(Some(size as u32)),
            Type::Char(_) => Type::Char(Some(size as u32)),
            Type::Time(_) => Type::Time(digits),
            Type::TimeTz(_) => Type::TimeTz(digits),
            Type::Timestamp(_) => Type::Timestamp(digits),
            Type::TimestampTz(_) => Type::TimestampTz(digits),
            Type::Interval(_) => Type::Interval(Some(IntervalModifier::pack(modifier))),
            _ => self,
        }
    }

    pub const fn unmodified(self) -> Type {
        match self {
            Type::Numeric(_) => Type::Numeric(None),
            Type::Varchar(_) => Type::Varchar(None),
            Type::Char(_) => Type::Char(None),
            Type::Time(_) => Type::Time(None),
            Type::Timestamp(_) => Type::Timestamp(None),
            Type::TimestampTz(_) => Type::TimestampTz(None),
            Type::Interval(_) => Type::Interval(None),
            Type::TimeTz(_) => Type::TimeTz(None),
            Type::Array(element) => Type::Array(Element { modifier: NO_MODIFIER, ..element }),
            other => other,
        }
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Type::Int2 | Type::Int4 | Type::Int8)
    }

    pub fn is_string(self) -> bool {
        matches!(self, Type::Text | Type::Varchar(_) | Type::Char(_) | Type::Name | Type::Letter)
    }

    /// Whether it is `oid`, or one of the types that write an `oid` as a name.
    pub fn is_identifier(self) -> bool {
        matches!(self, Type::Oid | Type::RegType | Type::Reg(_))
    }

    /// Whether its values have an equality and an order, as those of `json` have not.
    pub fn is_comparable(self) -> bool {
        self.element().unwrap_or(self) != Type::Json
    }
}

impl Element {
    pub(super) const fn ty(self) -> Type {
        let mut index = 0;
        while Type::ALL[index].entry().oid != self.oid as u32 {
            index += 1;
        }
        Type::ALL[index].with_modifier(self.modifier)
    }
}

/// The name that `format_type` gives.
impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, modifier, suffix) = match *self {
            Type::COMPARED_TIMESTAMP | Type::COMPARED_TIMESTAMPTZ => {
                return self.unmodified().fmt(f);
            }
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
            Type::Interval(packed) => {
                return write!(f, "interval{}", IntervalModifier::new(packed));
            }
            Type::TimeTz(digits) => ("time", digits.map(u32::from), " with time zone"),
            Type::Letter => ("\"char\"", None, ""),
            Type::Array(element) if !self.is_vector() => return write!(f, "{}[]", element.ty()),
            _ => (self.catalog_name(), None, ""),
        };
        match modifier {
            Some(modifier) => write!(f, "{name}({modifier}){suffix}"),
            None => write!(f, "{name}{suffix}"),
        }
    }
}
