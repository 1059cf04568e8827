//! Functions of dates, times and intervals, and the templates that they share with numbers.

mod datetime;
mod extract;
mod fields;
mod from_char;
mod number_template;
mod overlaps;
mod template;
mod to_char;
mod wall_clock;

use super::definition::Definition;

pub(super) static TABLES: &[&[Definition]] = &[
    datetime::FUNCTIONS,
    extract::FUNCTIONS,
    from_char::FUNCTIONS,
    number_template::FUNCTIONS,
    overlaps::FUNCTIONS,
    to_char::FUNCTIONS,
];
