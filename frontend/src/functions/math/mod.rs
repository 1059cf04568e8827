//! Functions of numbers.

mod basic;
mod numeric;
mod trigonometry;

use super::definition::Definition;
pub(super) use numeric::sqrt_to_scale;

pub(super) static TABLES: &[&[Definition]] = &[basic::FUNCTIONS, trigonometry::FUNCTIONS];
