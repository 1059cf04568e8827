//! The settings `DateStyle`, `IntervalStyle` and `extra_float_digits`, which choose among the text
//! forms of a value.

use std::fmt;

/// The default is PostgreSQL's: `ISO, MDY`, `postgres` and 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Styles {
    pub date: DateStyle,
    pub order: DateOrder,
    pub interval: IntervalStyle,
    /// Above 0 a float is written exactly. Else this is added to the digits that it is sure to have.
    pub extra_float_digits: i8,
}

impl Styles {
    pub const DEFAULT: Styles = Styles {
        date: DateStyle::Iso,
        order: DateOrder::Mdy,
        interval: IntervalStyle::Postgres,
        extra_float_digits: 1,
    };
}

impl Default for Styles {
    fn default() -> Styles {
        Styles::DEFAULT
    }
}

/// How a date or a timestamp is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateStyle {
    /// `1997-12-17 07:37:16-08`
    Iso,
    /// `12/17/1997 07:37:16 PST`
    Sql,
    /// `Wed Dec 17 07:37:16 1997 PST`
    Postgres,
    /// `17.12.1997 07:37:16 PST`
    German,
}

impl fmt::Display for DateStyle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            DateStyle::Iso => "ISO",
            DateStyle::Sql => "SQL",
            DateStyle::Postgres => "Postgres",
            DateStyle::German => "German",
        })
    }
}

/// How a date such as `01/02/03` is read. `Dmy` also puts the day first in the styles `Sql` and
/// `Postgres`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    Mdy,
    Dmy,
    Ymd,
}

impl DateOrder {
    pub const ALL: [DateOrder; 3] = [DateOrder::Mdy, DateOrder::Dmy, DateOrder::Ymd];

    pub fn name(self) -> &'static str {
        match self {
            DateOrder::Mdy => "MDY",
            DateOrder::Dmy => "DMY",
            DateOrder::Ymd => "YMD",
        }
    }
}

/// How an interval is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IntervalStyle {
    /// `3 days 04:05:06`
    Postgres,
    /// `@ 3 days 4 hours 5 mins 6 secs`
    PostgresVerbose,
    /// `3 4:05:06`. In input too, a leading minus then goes for all fields, if no other has a sign.
    SqlStandard,
    /// `P3DT4H5M6S`
    Iso8601,
}

impl IntervalStyle {
    pub const ALL: [IntervalStyle; 4] = [
        IntervalStyle::Postgres,
        IntervalStyle::PostgresVerbose,
        IntervalStyle::SqlStandard,
        IntervalStyle::Iso8601,
    ];

    pub fn name(self) -> &'static str {
        match self {
            IntervalStyle::Postgres => "postgres",
            IntervalStyle::PostgresVerbose => "postgres_verbose",
            IntervalStyle::SqlStandard => "sql_standard",
            IntervalStyle::Iso8601 => "iso_8601",
        }
    }
}
