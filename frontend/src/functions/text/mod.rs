//! Functions of strings and bytes.

mod bytes;
mod concat;
mod pattern;
mod pattern_syntax;
mod string;

use super::definition::Definition;

pub(super) static TABLES: &[&[Definition]] =
    &[bytes::FUNCTIONS, concat::FUNCTIONS, pattern::FUNCTIONS, string::FUNCTIONS];
