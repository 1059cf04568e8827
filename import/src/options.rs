//! What the user can say about a file.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use crate::encoding::Charset;
use crate::moment::DateOrder;
use crate::number::Decimal;

/// The flags of `crescando import`.
#[derive(clap::Args)]
pub struct Options {
    /// The delimited file, such as flights.csv; - is standard input
    pub(crate) file: PathBuf,

    /// The server. With no password in it, PGPASSWORD is used, or CRESCANDO_PASSWORD for postgres
    #[arg(long, default_value = "postgres://postgres@127.0.0.1:5433/postgres")]
    pub(crate) url: String,

    /// The table to create or add to, such as sales.orders [default: the file's name]
    #[arg(long, value_name = "NAME")]
    pub(crate) table: Option<String>,

    /// Insist on TLS, and on a server certificate that one in this PEM file vouches for
    #[arg(long, value_name = "FILE")]
    pub(crate) tls_root_cert: Option<PathBuf>,

    #[command(flatten)]
    pub(crate) format: Format,
}

/// What is not given is found out from the file.
#[derive(clap::Args, Default)]
#[command(next_help_heading = "Where the file is ambiguous")]
pub(crate) struct Format {
    /// Such as utf-8, windows-1252, shift_jis, macintosh or cp850
    #[arg(long, value_name = "NAME", value_parser = Charset::named)]
    pub encoding: Option<Charset>,

    /// The character between values, such as ';', or tab, or none for a single column
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    pub delimiter: Option<u8>,

    /// Quotes are ordinary characters
    #[arg(long)]
    pub no_quotes: bool,

    /// The line that names the columns, such as 3; 0 if none does
    #[arg(long, value_name = "N")]
    pub header_line: Option<u64>,

    /// Lines to leave out, such as 2,40-42
    #[arg(long, value_name = "LINES", value_delimiter = ',', value_parser = lines)]
    pub skip_lines: Vec<RangeInclusive<u64>>,

    /// Load every row below the header, also one that looks like totals, units or a footnote
    #[arg(long)]
    pub all_rows: bool,

    /// Fill rows that end early with NULL
    #[arg(long)]
    pub pad_rows: bool,

    /// The mark before a number's fraction: with comma, 1.234,5 is a number
    #[arg(long, value_name = "MARK")]
    pub decimal: Option<Decimal>,

    /// The order of day, month and year: with dmy, 01/02/2024 is in February
    #[arg(long, value_name = "ORDER")]
    pub date_order: Option<DateOrder>,

    /// What stands for NULL beside an empty cell, in place of NA and its like. May be repeated
    #[arg(long = "null", value_name = "TEXT", allow_hyphen_values = true)]
    pub nulls: Vec<String>,

    /// A column to keep as text, such as zip. May be repeated
    #[arg(long = "text", value_name = "COLUMN")]
    pub texts: Vec<String>,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"none" => Ok(crate::records::NO_DELIMITER),
        &[byte] if !matches!(byte, b'"' | b'\r' | b'\n') => Ok(byte),
        _ => Err("expected one ASCII character other than a quote, or tab, or none"),
    }
}

fn lines(text: &str) -> Result<RangeInclusive<u64>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err("expected the like of 2 or 40-42"),
    }
}
