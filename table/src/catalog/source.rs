//! SQL that the catalog keeps: defaults, `CHECK` conditions and the queries of views.
//!
//! It is kept as the text that was written, together with all that decided what the text meant.
//! Whoever reads it again takes names from this record and not from the catalog, so no rename, no
//! new column and no setting changes its meaning, and nothing ever has to rewrite it.

use serde::{Deserialize, Serialize};

use super::Oid;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub text: String,
    /// The time zone, the styles and the instant with which its literals were read.
    pub zone: String,
    /// Each name of a relation, in its dotted parts as written, and what it meant. Sorted.
    pub names: Vec<(Vec<String>, Oid)>,
    /// The tables and views whose columns were in scope, in order of oid.
    pub relations: Vec<SeenRelation>,
}

/// A table or a view as it was then.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SeenRelation {
    /// [`Source::OWN_TABLE`] for the table that has the `CHECK`.
    pub oid: Oid,
    pub name: String,
    pub columns: Vec<SeenColumn>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SeenColumn {
    pub number: u32,
    pub name: String,
    /// If not, it may have been dropped since.
    pub is_used: bool,
}

impl Source {
    /// Stands for a constraint's own table, which has no oid while it is being defined.
    pub const OWN_TABLE: Oid = Oid::ROOT;

    pub fn relation(&self, oid: Oid) -> Option<&SeenRelation> {
        let index = self.relations.binary_search_by_key(&oid, |relation| relation.oid).ok()?;
        Some(&self.relations[index])
    }

    /// The objects that must exist for as long as this does. One may be listed more than once.
    pub fn dependencies(&self) -> impl Iterator<Item = Oid> {
        self.names.iter().map(|(_, oid)| *oid).filter(|oid| *oid >= Oid::FIRST_NEW)
    }

    /// The numbers of the columns of its own table that a `CHECK` uses.
    pub fn columns(&self) -> impl Iterator<Item = u32> {
        self.used(Self::OWN_TABLE)
    }

    /// Whether a view's query uses the column with this number.
    pub fn uses(&self, table: Oid, number: u32) -> bool {
        self.used(table).any(|used| used == number)
    }

    fn used(&self, table: Oid) -> impl Iterator<Item = u32> {
        let columns = self.relation(table).into_iter().flat_map(|relation| &relation.columns);
        columns.filter(|column| column.is_used).map(|column| column.number)
    }
}
