//! Functions of dates, times and intervals.

mod datetime;
mod extract;
mod to_char;
mod wall_clock;

use super::definition::Definition;

pub(super) static TABLES: &[&[Definition]] =
    &[datetime::FUNCTIONS, extract::FUNCTIONS, to_char::FUNCTIONS];
