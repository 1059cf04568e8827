//! Objects written out as SQL, in the forms that `pg_dump` copies and other tools take apart.

use std::collections::BTreeMap;

use crescando_storage::{ColumnId, Placement, Result, Type, Uniqueness, Value};
use crescando_table::{IndexRole, Object, Oid, Privileges, Subject, Table, TableIndex};

use super::{Directory, Part, TYPE_ROWS};
use crate::bind::render;
use crate::namespace::qualified_name;
use crate::quote_name;

/// What `format_type` gives. A modifier that is `None` differs from -1, which is known to be none.
pub fn format_type(oid: u32, modifier: Option<i32>) -> String {
    match (Type::from_oid(oid), modifier) {
        (Some(ty), Some(-1)) if ty.element().unwrap_or(ty) == Type::Char(None) => {
            if ty.element().is_some() { "bpchar[]" } else { "bpchar" }.into()
        }
        (Some(ty), _) => match ty.element() {
            Some(element) => format!("{}[]", format_type(element.oid(), modifier)),
            None => ty.with_modifier(modifier.unwrap_or(-1).max(-1)).to_string(),
        },
        (None, _) => match TYPE_ROWS.iter().find(|row| row[0].parse() == Ok(oid)) {
            Some(row) if let Some(element) = row[1].strip_prefix('_') => format!("{element}[]"),
            Some(row) => quote_name(row[1]).into(),
            None => match Value::RegType(oid).to_string() {
                number if number.parse::<u32>().is_ok() => "???".into(),
                name => name,
            },
        },
    }
}

fn names(table: &Table, columns: &[ColumnId]) -> String {
    let names = columns.iter().map(|&column| quote_name(&table.columns[column].name));
    names.collect::<Vec<_>>().join(", ")
}

fn included(table: &Table, index: &TableIndex) -> String {
    match &index.included[..] {
        [] => String::new(),
        columns => format!(" INCLUDE ({})", names(table, columns)),
    }
}

fn nulls(index: &TableIndex) -> &'static str {
    if index.uniqueness == Uniqueness::NullsNotDistinct { " NULLS NOT DISTINCT" } else { "" }
}

/// The storage parameters that give a new table this one's placement. A dump adds the primary key
/// only after the rows, so even the placement by that key is spelled out.
pub fn storage_parameters(table: &Table) -> Vec<String> {
    let strategy = match &table.placement {
        Placement::Random => return Vec::new(),
        Placement::Hash(_) => "hash",
        Placement::Range(_) => "range",
    };
    let key = names(table, table.placement.columns());
    vec![format!("partition_by={strategy}"), format!("partition_key={key}")]
}

impl Directory {
    /// `is_pretty` leaves out the table's schema if the name is found without.
    pub fn index_definition(&self, oid: Oid, is_pretty: bool) -> Option<String> {
        let (object, table, index) = self.index(oid)?;

        Some(format!(
            "CREATE {}INDEX {} ON {} USING btree ({}){}{}",
            if index.uniqueness == Uniqueness::None { "" } else { "UNIQUE " },
            quote_name(&index.name),
            match is_pretty {
                true => self.namespace.display(&self.catalog, object),
                false => qualified_name(&self.catalog, object),
            },
            names(table, &index.columns),
            included(table, index),
            nulls(index),
        ))
    }

    /// A key has the oid of its index.
    pub fn constraint_definition(&self, oid: Oid, is_pretty: bool) -> Result<Option<String>> {
        if let Some((object, Part::Check(place))) = self.part(oid)
            && let Some(table) = object.table()
        {
            let condition = render::check(self, table, place)?;
            let condition = if is_pretty { condition } else { format!("({condition})") };
            let validity = if table.checks[place].is_validated { "" } else { " NOT VALID" };
            return Ok(Some(format!("CHECK ({condition}){validity}")));
        }
        let key = self.index(oid).filter(|(.., index)| index.role != IndexRole::Index);
        Ok(key.map(|(_, table, index)| {
            let kind = if index.role == IndexRole::PrimaryKey { "PRIMARY KEY" } else { "UNIQUE" };
            let columns = names(table, &index.columns);
            format!("{kind}{} ({columns}){}", nulls(index), included(table, index))
        }))
    }

    pub fn check_condition(&self, table: &Table, place: usize) -> Result<String> {
        render::check(self, table, place).map(|condition| format!("({condition})"))
    }

    /// `None` also for an identity.
    pub fn column_default(&self, table: &Table, column: ColumnId) -> Result<Option<String>> {
        render::default(self, &table.columns[column])
    }

    pub fn view_definition(&self, object: &Object) -> Result<Option<String>> {
        let stored = object.view().filter(|_| object.oid >= Oid::FIRST_NEW);
        stored.map(|view| Ok(format!(" {};", render::view(self, view)?))).transpose()
    }

    pub fn comment(&self, object: &Object, subject: &Subject) -> Option<String> {
        self.catalog.notes(object).comments.get(subject).cloned()
    }

    /// The items of an access control list, such as `reader=r/postgres`, with the owner's first.
    pub fn access_list(&self, owner: Oid, grants: &BTreeMap<Oid, Privileges>) -> Vec<String> {
        let name = |role| match self.role_name(role) {
            _ if role == Oid::PUBLIC => String::new(),
            name if name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') => name,
            name => format!("\"{}\"", name.replace('"', "\"\"")),
        };
        let mut grants: Vec<_> = grants.iter().collect();
        grants.sort_by_key(|(role, _)| **role != owner);
        let item = |(role, privileges): (&Oid, &Privileges)| {
            let letters: String = privileges.each().map(|(_, letter)| letter).collect();
            format!("{}={letters}/{}", name(*role), name(owner))
        };
        grants.into_iter().map(item).collect()
    }
}
