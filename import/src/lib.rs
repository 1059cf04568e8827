//! `crescando import`: loads a delimited file, as people save them, into a table.
//!
//! The file is read twice, so that memory does not grow with it. The first pass surveys every value
//! and settles how each column is read; the second sends the rows through a strict `COPY`, in one
//! transaction. Nothing is guessed in silence: what is left out or assumed becomes a note, and where
//! two readings would give different data, the import stops and names the flag that chooses.
//!
//! `encoding`, `dialect`, `records` and `sheet` turn bytes into rows. `number`, `moment`, `survey`
//! and `column` turn cells into values. `connection`, `target` and `load` talk to the server.

mod column;
mod connection;
mod dialect;
mod encoding;
mod load;
mod moment;
mod number;
mod options;
mod plan;
mod records;
mod sheet;
mod survey;
mod target;
#[cfg(test)]
mod tests;

pub use load::{Report, import};
pub use options::Options;
