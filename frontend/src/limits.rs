//! The limits on a statement. Within them, nothing that walks its trees can overflow a stack.

use crescando_storage::{Error, SqlState};

/// Longer names are cut, as in PostgreSQL.
pub const MAX_NAME_BYTES: usize = 63;

pub const MAX_TABLE_COLUMNS: usize = 1600;

/// The most columns of an index or a key, with those of `INCLUDE`, as in PostgreSQL.
pub const MAX_INDEX_COLUMNS: usize = 32;

/// The most indexes and checks of one table, together.
pub const MAX_TABLE_PARTS: usize = 2000;

/// The most entries in a select list, and the most keys, aggregates or window calls of one query.
pub const MAX_TARGETS: usize = 1664;

/// The most columns on the two sides of a join that merges some of them.
pub const MAX_JOIN_COLUMNS: usize = 32_767;

/// The highest `$n`: the protocol counts parameters in 16 bits.
pub const MAX_PARAMETERS: usize = 65_535;

/// The deepest nesting. Each pair of parentheses is a level, and so is each link in a chain of
/// operators, joins or set operations. Lists, and chains of `AND` or `OR`, may have any length.
pub const MAX_DEPTH: usize = 200;

/// The levels that a subquery or `WITH` query counts as, since it becomes several operators.
pub(crate) const QUERY_DEPTH: usize = 4;

/// The most tokens in one text. A syntax tree takes a few hundred bytes for each.
pub const MAX_TOKENS: usize = 8_000_000;

/// The tokens that a word which starts a query or a write counts as, for the size of its node.
pub(crate) const QUERY_TOKENS: usize = 16;

/// The most rows times columns of the table in one `INSERT ... VALUES`.
pub const MAX_INSERTED_VALUES: usize = 16_000_000;

/// The most terms that a statement may imply beyond those it spells out: the columns of each table
/// and each `*`, and the second mention of `x` in `x BETWEEN a AND b` and its kin, which doubles a
/// statement with each level of nesting.
pub const MAX_IMPLIED_TERMS: usize = 1_000_000;

/// The most rows, `OFFSET` included, that the scan itself keeps sorted for `ORDER BY ... LIMIT`.
pub const MAX_DIRECT_SORTED_ROWS: u64 = 100_000;

pub(crate) fn too_deep() -> Error {
    Error::new(SqlState::STATEMENT_TOO_COMPLEX, "statement is nested too deeply").with_detail(
        format!(
            "Expressions, joins, set operations and subqueries can nest {MAX_DEPTH} levels deep."
        ),
    )
}

pub(crate) fn too_many_parts() -> Error {
    let message = format!("tables can have at most {MAX_TABLE_PARTS} indexes and checks");
    Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message)
}
