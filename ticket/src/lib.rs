//! The Ticket workload: an airline's table of passengers on flights, and the statements sent to it.
//!
//! Nothing here holds data. A cell is a function of the seed, its row and its column, and a
//! statement is a function of the seed, its mix and its number. So a query can take its constants
//! from any row of a table too large to keep, and every system is asked the same questions.
//!
//! The columns are independent of each other, which real bookings are not.

mod columns;
mod mixes;
mod rows;
mod spelling;

pub use columns::{COLUMNS, create_clickhouse_table, create_table};
pub use mixes::{FLIGHT_CHANCE, Mix, PREDICATE_CHANCE, ROW_LIMIT, Statements, Stream};
pub use rows::{MAX_BOOKING_ROWS, MAX_ROWS, MIN_ROWS, Ticket};
