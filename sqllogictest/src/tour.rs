//! Which node of a cluster takes a file's next statement.
//!
//! Each goes to another node, so that it must see what the last one did elsewhere. But a session is
//! at one node, so a transaction block stays where it began, and so does the rest of a file once it
//! has left something in its session.

#[derive(Default)]
pub(crate) struct Tour {
    is_in_block: bool,
    has_settled: bool,
}

impl Tour {
    /// Whether this statement goes to the next node.
    pub fn moves_for(&mut self, sql: &str) -> bool {
        let moves = !self.is_in_block && !self.has_settled;
        for statement in sql.to_ascii_lowercase().split(';') {
            let words = statement.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
            let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
            match words[..] {
                ["begin" | "start", ..] => self.is_in_block = true,
                ["commit" | "end" | "rollback" | "abort"] => self.is_in_block = false,
                ["set", "local" | "transaction" | "constraints", ..] => {}
                ["set" | "declare" | "prepare", ..] => self.has_settled = true,
                _ => {}
            }
            let is_kept =
                |word: &&str| matches!(*word, "temp" | "temporary" | "pg_temp" | "set_config");
            self.has_settled |= words.iter().any(is_kept);
        }
        moves
    }
}
