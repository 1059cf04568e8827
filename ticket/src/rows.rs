//! The table's contents, computed cell by cell.

use std::io;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::columns::{COLUMNS, Distinct, RLOC};
use super::spelling::spell;

/// The smallest table in which every column still has several values.
pub const MIN_ROWS: u64 = 100;
/// Six letters and digits name about twice this many bookings, which leaves room for inserts.
pub const MAX_ROWS: u64 = 1_000_000_000;

const ROWS_PER_BOOKING: u64 = 3;
/// The first bookings have one more, if the rows do not divide evenly.
pub const MAX_BOOKING_ROWS: u64 = ROWS_PER_BOOKING + 1;
const NULL_SHARE: f64 = 0.3;
const CSV_BLOCK_BYTES: usize = 1 << 20;

/// One Ticket table. Rows `0..rows` are loaded, and later rows are those that writes insert.
#[derive(Clone, Copy)]
pub struct Ticket {
    pub rows: u64,
    pub seed: u64,
}

impl Ticket {
    pub fn new(rows: u64, seed: u64) -> Ticket {
        assert!((MIN_ROWS..=MAX_ROWS).contains(&rows), "{rows} rows is out of range");
        Ticket { rows, seed }
    }

    /// How many values a column draws from.
    pub(super) fn distinct(&self, column: usize) -> u64 {
        match COLUMNS[column].distinct {
            Distinct::Fixed(count) => count,
            Distinct::PercentOfRows(percent) => self.rows * percent / 100,
            Distinct::Bookings => self.rows / ROWS_PER_BOOKING,
        }
    }

    /// The number of a cell's value, or `None` for NULL.
    pub fn cell(&self, row: u64, column: usize) -> Option<u64> {
        if column == RLOC {
            // Dealt rather than drawn, so that every booking exists. An insert starts a new one.
            return Some(if row < self.rows { row % self.distinct(RLOC) } else { row });
        }
        let hash = self.hash(row, column as u64);
        let fraction = |bits: u32| f64::from(bits) / (f64::from(u32::MAX) + 1.0);
        if COLUMNS[column].nullable && fraction(hash as u32) < NULL_SHARE {
            return None;
        }
        let u = fraction((hash >> 32) as u32);
        let share = if COLUMNS[column].skewed { u * u * u } else { u };
        Some((self.distinct(column) as f64 * share) as u64)
    }

    /// Random bits that depend only on the seed and on these two numbers.
    pub(super) fn hash(&self, number: u64, purpose: u64) -> u64 {
        let key = u128::from(purpose) << 64 | u128::from(number);
        xxh3_64_with_seed(&key.to_le_bytes(), self.seed)
    }

    /// Appends a line of CSV, in which NULL is an empty field.
    pub fn write_row(&self, row: u64, out: &mut String) {
        for column in 0..COLUMNS.len() {
            if let Some(value) = self.cell(row, column) {
                spell(column, value, out);
            }
            out.push(if column + 1 < COLUMNS.len() { ',' } else { '\n' });
        }
    }

    /// Writes the table as CSV with no header.
    pub async fn write_csv(&self, mut out: impl AsyncWrite + Unpin) -> io::Result<()> {
        let mut block = String::new();
        for row in 0..self.rows {
            self.write_row(row, &mut block);
            if block.len() >= CSV_BLOCK_BYTES {
                out.write_all(block.as_bytes()).await?;
                block.clear();
            }
        }
        out.write_all(block.as_bytes()).await?;
        out.flush().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICKET: Ticket = Ticket { rows: 12_000, seed: 1 };

    fn id(name: &str) -> usize {
        COLUMNS.iter().position(|column| column.name == name).unwrap()
    }

    fn share(test: impl Fn(u64) -> bool) -> f64 {
        (0..TICKET.rows).filter(|&row| test(row)).count() as f64 / TICKET.rows as f64
    }

    #[test]
    fn seven_columns_are_30_percent_null() {
        let mut nullable = Vec::new();
        for (id, column) in COLUMNS.iter().enumerate() {
            let nulls = share(|row| TICKET.cell(row, id).is_none());
            if nulls > 0.0 {
                assert!((nulls - 0.3).abs() < 0.02, "{}: {nulls}", column.name);
                nullable.push(column.name);
            }
        }
        assert_eq!(
            nullable.join(" "),
            "alphasuffix cancelinitiator marriage did iid inboundcnxtime outboundcnxtime"
        );
    }

    #[test]
    fn columns_are_uniform_or_skewed_by_a_cube() {
        for (id, column) in COLUMNS.iter().enumerate() {
            let uniform =
                ["rloc", "productid", "sex"].contains(&column.name) || column.sql_type == "date";
            let count = TICKET.distinct(id);
            assert_eq!(share(|row| TICKET.cell(row, id) >= Some(count)), 0.0, "{}", column.name);

            let bound = count.div_ceil(8);
            let below = share(|row| TICKET.cell(row, id).is_some_and(|value| value < bound))
                / share(|row| TICKET.cell(row, id).is_some());
            let flat = bound as f64 / count as f64;
            let expected = if uniform { flat } else { flat.cbrt() };
            assert!((below - expected).abs() < 0.025, "{}: {below}, not {expected}", column.name);
        }
    }

    #[test]
    fn some_columns_grow_with_the_table() {
        let ticket = Ticket::new(3_000_000, 1);
        let counts = ["rloc", "name", "firstname", "did", "iid", "office"];
        assert_eq!(
            counts.map(|name| ticket.distinct(id(name))),
            [1_000_000, 390_000, 330_000, 150_000, 150_000, 36_000]
        );
    }

    #[test]
    fn columns_rows_and_seeds_are_independent() {
        let sex = |ticket: Ticket, row| ticket.cell(row, id("sex")) == Some(1);
        let early = |row| TICKET.cell(row, id("dateout")) < Some(365);
        for agreement in [
            share(|row| sex(TICKET, row) == early(row)),
            share(|row| sex(TICKET, row) == sex(TICKET, row + 1)),
            share(|row| sex(TICKET, row) == sex(Ticket { seed: 2, ..TICKET }, row)),
        ] {
            assert!((agreement - 0.5).abs() < 0.02, "{agreement}");
        }
    }

    #[tokio::test]
    async fn csv_has_every_row_once_across_blocks() {
        let mut csv = Vec::new();
        Ticket::new(6_000, 1).write_csv(&mut csv).await.unwrap();
        assert!(csv.len() > CSV_BLOCK_BYTES);
        let csv = String::from_utf8(csv).unwrap();
        assert_eq!(csv.lines().count(), 6_000);
        assert!(csv.lines().all(|line| line.split(',').count() == 48));
    }
}
