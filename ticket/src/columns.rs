//! The 48 columns: their SQL types, how many values each has, and what those values look like.

use Distinct::{Bookings, Fixed, PercentOfRows};
use Form::{Amount, Boolean, Code, Date, Flags, Integer, Letters, Name, Word};

/// The number of different dates: every day of 2025 and 2026.
pub const DAYS: u64 = 730;

/// A column with at most this many values is small enough for a dashboard to group by.
const SMALL_COLUMN_VALUES: u64 = 64;

pub const PRODUCTID: usize = 1;
pub const DATEOUT: usize = 5;
pub const RLOC: usize = 10;

pub struct Column {
    pub name: &'static str,
    pub(super) sql_type: &'static str,
    pub(super) form: Form,
    pub(super) distinct: Distinct,
    /// Whether value number `count × u³` is drawn, for a uniform `u`, rather than `count × u`.
    pub(super) skewed: bool,
    pub(super) nullable: bool,
}

/// How many values a column draws from.
#[derive(Clone, Copy)]
pub enum Distinct {
    Fixed(u64),
    PercentOfRows(u64),
    /// One for each booking.
    Bookings,
}

/// How a value's number becomes its text.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// So many capital letters.
    Letters(usize),
    /// So many capital letters and digits.
    Code(usize),
    Word(&'static [&'static str]),
    /// A pronounceable name, which queries also ask for by prefix.
    Name,
    Date,
    /// An identifier or a counter, from this value up.
    Integer(u64),
    /// An amount or a time, from this value up, which queries also ask for by range.
    Amount(u64),
    /// A few bits, spread over 64.
    Flags,
    Boolean,
}

impl Column {
    pub(super) fn is_integer(&self) -> bool {
        matches!(self.form, Integer(_) | Amount(_) | Flags)
    }

    pub(super) fn is_small(&self) -> bool {
        matches!(self.distinct, Fixed(count) if count <= SMALL_COLUMN_VALUES)
    }

    pub(super) fn needs_quotes(&self) -> bool {
        !self.is_integer() && self.form != Boolean
    }

    const fn uniform(self) -> Column {
        Column { skewed: false, ..self }
    }

    const fn nullable(self) -> Column {
        Column { nullable: true, ..self }
    }
}

const fn column(
    name: &'static str,
    sql_type: &'static str,
    form: Form,
    distinct: Distinct,
) -> Column {
    Column { name, sql_type, form, distinct, skewed: true, nullable: false }
}

const fn date(name: &'static str) -> Column {
    column(name, "date", Date, Fixed(DAYS)).uniform()
}

const fn words(name: &'static str, sql_type: &'static str, all: &'static [&'static str]) -> Column {
    column(name, sql_type, Word(all), Fixed(all.len() as u64))
}

const STATUSES: &[&str] = &["HK", "KK", "HL", "TK", "HX", "UN", "UC", "NO", "RR", "KL", "SA", "NN"];

pub static COLUMNS: [Column; 48] = [
    column("provider", "varchar(3)", Letters(2), Fixed(300)),
    column("productid", "integer", Integer(1), Fixed(5_000)).uniform(),
    column("alphasuffix", "char(1)", Letters(1), Fixed(4)).nullable(),
    date("dateinfirstleg"),
    date("datein"),
    date("dateout"),
    column("cityfrom", "varchar(3)", Letters(3), Fixed(800)),
    column("cityto", "varchar(3)", Letters(3), Fixed(800)),
    column("cancelenvelope", "integer", Integer(0), Fixed(32)),
    column("cancelinitiator", "varchar(3)", Letters(3), Fixed(16)).nullable(),
    column("rloc", "varchar(6)", Code(6), Bookings).uniform(),
    column("paxtattoo", "integer", Integer(1), Fixed(32)),
    column("segmenttattoo", "integer", Integer(1), Fixed(64)),
    date("purgedate"),
    column("office", "varchar(9)", Code(9), Fixed(36_000)),
    date("creationdate"),
    date("modificationdate"),
    column("nip", "smallint", Integer(1), Fixed(9)),
    column("unassigned", "smallint", Integer(0), Fixed(4)),
    column("pnrqualifier", "bigint", Flags, Fixed(64)),
    column("paxqualifier", "bigint", Flags, Fixed(32)),
    column("sgtqualifier", "bigint", Flags, Fixed(64)),
    column("name", "varchar(57)", Name, PercentOfRows(13)),
    column("firstname", "varchar(56)", Name, PercentOfRows(11)),
    column("sex", "boolean", Boolean, Fixed(2)).uniform(),
    words("cabin", "char(1)", &["Y", "W", "C", "F"]),
    column("classofservice", "char(1)", Letters(1), Fixed(26)),
    words("bookingstatus", "varchar(2)", STATUSES),
    column("codesharetype", "varchar(2)", Letters(2), Fixed(4)),
    date("bookingdate"),
    column("subclass", "smallint", Integer(0), Fixed(10)),
    column("poscrs", "varchar(3)", Code(2), Fixed(16)),
    column("poscountry", "varchar(2)", Letters(2), Fixed(200)),
    words("cancelflag", "char(1)", &["N", "Y"]),
    column("marriage", "varchar(3)", Code(3), Fixed(32)).nullable(),
    column("yieldvalue", "integer", Amount(20), Fixed(5_000)),
    column("rvindicator", "char(1)", Letters(1), Fixed(3)),
    column("rvvalue", "integer", Amount(0), Fixed(2_000)),
    column("cnxnumber", "smallint", Integer(0), Fixed(6)),
    column("did", "varchar(16)", Code(16), PercentOfRows(5)).nullable(),
    column("iid", "varchar(16)", Code(16), PercentOfRows(5)).nullable(),
    column("indexingversion", "smallint", Integer(1), Fixed(3)),
    column("sgtvendorformat", "varchar(2)", Letters(2), Fixed(8)),
    column("sgtvendorvalues", "varchar(15)", Code(15), Fixed(27_000)),
    column("inboundcnxtime", "integer", Amount(30), Fixed(600)).nullable(),
    column("inboundsgttattoo", "integer", Integer(0), Fixed(32)),
    column("outboundcnxtime", "integer", Amount(30), Fixed(600)).nullable(),
    column("outboundsgttattoo", "integer", Integer(0), Fixed(32)),
];

/// The table's definition, which every system accepts as it is.
pub fn create_table() -> String {
    let columns: Vec<String> = COLUMNS
        .iter()
        .map(|column| format!("    {:17} {}", column.name, column.sql_type))
        .collect();
    format!("CREATE TABLE ticket (\n{}\n);", columns.join(",\n"))
}

/// With the dictionaries, the index and the order that ClickHouse's users would give it.
pub fn create_clickhouse_table() -> String {
    let column = |column: &Column| {
        let is_text = column.sql_type.contains("char");
        let ty = if is_text { "String" } else { column.sql_type };
        let ty = if column.nullable { format!("Nullable({ty})") } else { ty.to_owned() };
        let has_few = is_text && matches!(column.distinct, Fixed(..10_000));
        format!("{} {}", column.name, if has_few { format!("LowCardinality({ty})") } else { ty })
    };
    let columns = Vec::from_iter(COLUMNS.iter().map(column)).join(", ");
    let index = "INDEX booking rloc TYPE bloom_filter GRANULARITY 1";
    format!(
        "CREATE TABLE ticket ({columns}, {index}) ENGINE = MergeTree ORDER BY (productid, dateout)"
    )
}
