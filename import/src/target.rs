//! The table that a file goes into.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tokio_postgres::Transaction;
use tokio_postgres::types::Type;

use crate::column::Column;

/// A table's name, perhaps after its schema's.
pub(crate) struct Target(Vec<String>);

impl Target {
    /// Reads a name as SQL does: in lower case, but for what is in double quotes.
    pub fn named(text: &str) -> Result<Target> {
        let (mut parts, mut part) = (Vec::new(), String::new());
        let (mut chars, mut is_quoted) = (text.trim().chars().peekable(), false);
        while let Some(it) = chars.next() {
            match it {
                '"' if is_quoted && chars.next_if_eq(&'"').is_some() => part.push('"'),
                '"' => is_quoted = !is_quoted,
                _ if is_quoted => part.push(it),
                '.' => parts.push(std::mem::take(&mut part)),
                _ => part.push(it.to_ascii_lowercase()),
            }
        }
        parts.push(part);
        ensure!(
            !is_quoted && parts.len() <= 2 && !parts.iter().any(String::is_empty),
            "--table takes the like of orders or sales.orders, not {text}",
        );
        Ok(Target(parts))
    }

    /// `Q1 Sales (final).csv` goes into `q1_sales_final`.
    pub fn after(file: &Path) -> Result<Target> {
        let stem = file.file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
        let words =
            stem.split(|it: char| it.is_ascii() && !it.is_ascii_alphanumeric() && it != '_');
        let name = Vec::from_iter(words.filter(|word| !word.is_empty())).join("_");
        ensure!(!name.is_empty(), "name the table with --table");
        Ok(Target(vec![name]))
    }

    fn sql(&self) -> String {
        Vec::from_iter(self.0.iter().map(|part| quoted(part))).join(".")
    }

    /// `None` if there is no such table.
    pub async fn columns(&self, server: &Transaction<'_>) -> Result<Option<Vec<(String, Type)>>> {
        let found = server.query_one("SELECT to_regclass($1)::oid", &[&self.sql()]).await?;
        let Some(table) = found.get::<_, Option<u32>>(0) else { return Ok(None) };
        let query = "SELECT attname::text, atttypid FROM pg_catalog.pg_attribute \
                     WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
        let rows = server.query(query, &[&table]).await?;
        let column = |row: &tokio_postgres::Row| {
            (row.get(0), Type::from_oid(row.get(1)).unwrap_or(Type::UNKNOWN))
        };
        Ok(Some(rows.iter().map(column).collect()))
    }

    pub async fn create(&self, columns: &[Column], server: &Transaction<'_>) -> Result<()> {
        let columns = columns.iter().map(|it| format!("{} {}", quoted(&it.name), it.type_name()));
        let statement =
            format!("CREATE TABLE {} ({})", self.sql(), Vec::from_iter(columns).join(", "));
        server.batch_execute(&statement).await.context("could not create the table")
    }

    pub fn copy_statement(&self, columns: &[Column]) -> String {
        let names = Vec::from_iter(columns.iter().map(|it| quoted(&it.name)));
        format!("COPY {} ({}) FROM STDIN", self.sql(), names.join(", "))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("."))
    }
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
