//! Functions of strings and bytes.

mod bytes;
mod concat;
mod dialects;
mod pattern;
mod quote;
mod regex;
mod size;
mod string;
mod unicode;

use super::definition::{Definition, SetDefinition};

pub(super) static TABLES: &[&[Definition]] = &[
    bytes::FUNCTIONS,
    concat::FUNCTIONS,
    dialects::FUNCTIONS,
    pattern::FUNCTIONS,
    quote::FUNCTIONS,
    size::FUNCTIONS,
    string::FUNCTIONS,
    unicode::FUNCTIONS,
];

pub(super) static SET_TABLES: &[&[SetDefinition]] = &[pattern::SET_FUNCTIONS];
