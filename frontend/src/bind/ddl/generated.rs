//! The names that PostgreSQL makes up for keys, checks, indexes and sequences. Applications and
//! migrations spell them out, so they are the same here.

use crate::limits::MAX_NAME_BYTES;

/// The first of `table_columns_label`, `table_columns_label1` and so on that is not taken.
pub fn choose(
    table: &str,
    columns: &[&str],
    label: &str,
    is_taken: impl Fn(&str) -> bool,
) -> String {
    let columns = joined(columns);
    let (mut name, mut number) = (fitted(table, &columns, label), 0);
    while is_taken(&name) {
        number += 1;
        name = fitted(table, &columns, &format!("{label}{number}"));
    }
    name
}

/// A column that is listed again gets a number.
fn joined(columns: &[&str]) -> String {
    let mut distinct: Vec<String> = Vec::new();
    for column in columns {
        let (mut name, mut number) = ((*column).to_owned(), 0);
        while distinct.contains(&name) {
            number += 1;
            name = format!("{column}{number}");
        }
        distinct.push(name);
    }
    distinct.join("_")
}

/// Shortens the longer of the first two parts until the whole fits a name.
fn fitted(table: &str, columns: &str, label: &str) -> String {
    let separator = if columns.is_empty() { "" } else { "_" };
    let room = MAX_NAME_BYTES - separator.len() - "_".len() - label.len();
    let table_bytes = table.len().min(room.div_ceil(2).max(room.saturating_sub(columns.len())));
    let columns = &columns[..columns.floor_char_boundary(room - table_bytes)];
    format!("{}{separator}{columns}_{label}", &table[..table.floor_char_boundary(table_bytes)])
}
