//! A table's definition while a statement changes it, and what the changes ask of its rows.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use crescando_storage::{
    ColumnId, Derivation, Error, Expr, Placement, Result, SqlState, Type, UnaryOp, Uniqueness,
};
use crescando_table::{
    Column, Contents, Definition, Edit, Object, Oid, Subject, Table, TableIndex,
};
use foldhash::HashSet;

use super::{Redefinition, RowWork, method, placement};
use crate::bind::{Binder, fail};
use crate::functions::Context;
use crate::{Bindings, Columns, NewRelation, Scalar, fold};

pub struct Draft<'a, 'n> {
    pub binder: Binder<'a>,
    pub schema: Oid,
    /// `None` if the statement creates the table.
    pub old: Option<&'a Arc<Table>>,
    pub table: Table,
    /// `None` for the default, which follows from the keys that the table ends up with.
    pub placement: Option<Placement>,
    /// If there is an old table, each column's values as an expression over an old row.
    pub origins: Vec<Scalar>,
    /// The names of the checks that the rows must be tested against.
    pub unproven_checks: HashSet<String>,
    /// The numbers of the columns whose values the statement makes or changes.
    pub changed_columns: HashSet<u32>,
    /// To objects other than the table.
    pub edits: BTreeMap<Oid, Edit>,
    /// Those that a new table is born with.
    pub comments: BTreeMap<Subject, String>,
    pub notices: &'n mut Vec<Error>,
    /// The names that the statement has given to relations.
    claimed: HashSet<String>,
    /// Those of the other tables in the schema. Few statements need them.
    foreign_constraints: OnceCell<HashSet<&'a str>>,
    unused_oids: std::vec::IntoIter<Oid>,
}

pub fn put_table(schema: Oid, table: Table, contents: Contents) -> Edit {
    let (oid, name, depends_on) = (table.oid, table.name.clone(), table.dependencies());
    let definition = Definition::Table(Arc::new(table));
    Edit::Put(Arc::new(Object { oid, parent: schema, name, depends_on, definition }), contents)
}

pub fn relation_exists(name: &str) -> Error {
    Error::new(SqlState::DUPLICATE_TABLE, format!("relation \"{name}\" already exists"))
}

impl<'a, 'n> Draft<'a, 'n> {
    pub fn of_new(
        binder: Binder<'a>,
        name: NewRelation,
        oids: Vec<Oid>,
        notices: &'n mut Vec<Error>,
    ) -> Result<Self> {
        let (mut draft, mut edits) =
            (Self::new(binder, Oid::ROOT, None, oids, notices), Vec::new());
        draft.schema = name.parent(draft.binder.namespace, draft.new_oid()?, &mut edits);
        draft.edits.extend(edits.into_iter().map(|edit| (edit.oid(), edit)));
        (draft.table.oid, draft.table.name) = (draft.claim(&name.name)?, name.name);
        Ok(draft)
    }

    pub fn of_existing(
        mut binder: Binder<'a>,
        schema: Oid,
        old: &'a Arc<Table>,
        oids: Vec<Oid>,
        notices: &'n mut Vec<Error>,
    ) -> Self {
        // As the statement's first columns, they have their indexes as ids.
        binder.columns.add_table(old);
        Self::new(binder, schema, Some(old), oids, notices)
    }

    fn new(
        binder: Binder<'a>,
        schema: Oid,
        old: Option<&'a Arc<Table>>,
        oids: Vec<Oid>,
        notices: &'n mut Vec<Error>,
    ) -> Self {
        let table = old.map_or_else(|| Table::new(Vec::new()), |old| Table::clone(old));
        Self {
            binder,
            schema,
            old,
            origins: (0..table.columns.len()).map(Expr::Column).collect(),
            table,
            placement: old.map(|old| old.placement.clone()),
            unproven_checks: HashSet::default(),
            changed_columns: HashSet::default(),
            edits: BTreeMap::new(),
            comments: BTreeMap::new(),
            notices,
            claimed: HashSet::default(),
            foreign_constraints: OnceCell::new(),
            unused_oids: oids.into_iter(),
        }
    }

    pub fn position(&self, column: &str) -> Option<ColumnId> {
        self.table.columns.iter().position(|own| own.name == column)
    }

    pub fn is_relation(&self, name: &str) -> bool {
        let keeps_name = |holder: &Arc<Object>| match self.edits.get(&holder.oid) {
            None => true,
            Some(Edit::Put(edited, _)) => edited.name == name,
            Some(Edit::Drop(_)) => false,
        };
        self.claimed.contains(name)
            || self.binder.catalog.child(self.schema, name).is_some_and(keeps_name)
    }

    /// The names that a constraint should not be given: those of all others in the schema.
    pub fn is_constraint_in_schema(&self) -> impl Fn(&str) -> bool {
        let foreign = self.foreign_constraints.get_or_init(|| {
            let tables =
                self.binder.catalog.children(self.schema).filter_map(|child| child.table());
            let others = tables.filter(|other| other.oid != self.table.oid);
            others.flat_map(|other| other.constraint_names()).collect()
        });
        let own: HashSet<_> = self.table.constraint_names().collect();
        move |name| own.contains(name) || foreign.contains(name)
    }

    /// Takes a name in the schema for a relation.
    pub fn reserve(&mut self, name: &str) -> Result<()> {
        if self.is_relation(name) {
            return Err(relation_exists(name));
        }
        self.claimed.insert(name.to_owned());
        Ok(())
    }

    /// Takes a name for a new relation, and gives it an oid.
    pub fn claim(&mut self, name: &str) -> Result<Oid> {
        self.reserve(name)?;
        self.new_oid()
    }

    fn new_oid(&mut self) -> Result<Oid> {
        self.unused_oids.next().ok_or_else(|| Error::internal("a statement has run out of oids"))
    }

    /// Makes or replaces an index or a sequence of the table.
    pub fn put(&mut self, oid: Oid, name: String, definition: Definition, contents: Contents) {
        let (parent, depends_on) = (self.schema, vec![self.table.oid]);
        let object = Arc::new(Object { oid, parent, name, depends_on, definition });
        self.edits.insert(oid, Edit::Put(object, contents));
    }

    pub fn skip(&mut self, error: &Error) {
        // PostgreSQL keeps the SQLSTATE of "already exists", and not that of "does not exist".
        let is_duplicate =
            [SqlState::DUPLICATE_TABLE, SqlState::DUPLICATE_COLUMN].contains(&error.state);
        let state = if is_duplicate { error.state } else { SqlState::SUCCESSFUL_COMPLETION };
        self.notices.push(Error::new(state, format!("{error}, skipping")));
    }

    pub fn finish(mut self, context: &Context) -> Result<Redefinition> {
        let is_dropped = |oid: &Oid| matches!(self.edits.get(oid), Some(Edit::Drop(_)));
        if self.table.dependencies().iter().any(is_dropped) {
            let message = "cannot drop a sequence that the table's defaults or checks use";
            return fail(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message);
        }
        self.table.placement =
            self.placement.take().unwrap_or_else(|| placement::default(&self.table));
        method::check_keys(&self.table)?;
        let (contents, rows) = match self.old {
            None => (Contents::Empty, None),
            Some(old) => {
                let bindings = Bindings { parameters: &[], outer: &[], context };
                let row = self.origins.iter().map(|origin| fold(origin, &bindings));
                let row = row.collect::<Result<Vec<_>>>()?;
                let contents = self.contents(old, &row);
                let copy = (contents == Contents::Empty).then_some(row);
                let (conditions, keys) = (self.conditions(old)?, self.keys(old));
                (contents, Some(RowWork { old: old.clone(), copy, conditions, keys }))
            }
        };
        let mut edits = vec![put_table(self.schema, self.table, contents)];
        edits.extend(self.edits.into_values());
        Ok(Redefinition { edits, rows })
    }

    /// The cheapest way to the new rows.
    fn contents(&self, old: &Table, row: &[Scalar]) -> Contents {
        let derivation = |(origin, column): (&Scalar, &Column)| match origin {
            Expr::Literal(value) => Some(Derivation::Constant(value.clone())),
            Expr::Column(source) => Some(Derivation::Column(*source)),
            Expr::Cast { operand, to, .. } if let Expr::Column(source) = **operand => {
                (*to == column.ty && holds_all_of(*to, old.columns[source].ty))
                    .then_some(Derivation::Column(source))
            }
            _ => None,
        };
        if self.changed_columns.is_empty() && row.len() == old.columns.len() {
            let rows_stay = self.table.placement == old.placement;
            return if rows_stay { Contents::Keep } else { Contents::Empty };
        }
        let derivations: Option<Vec<_>> =
            row.iter().zip(&self.table.columns).map(derivation).collect();
        derivations
            .filter(|derivations| self.table.keeps_places(old, derivations))
            .map_or(Contents::Empty, Contents::Derive)
    }

    fn conditions(&mut self, old: &Table) -> Result<Vec<(Scalar, Error)>> {
        let (table, mut conditions) = (&self.table, Vec::new());
        let nullable = old.columns.iter().filter(|column| !column.not_null);
        let was_nullable: HashSet<_> = nullable.map(|column| column.number).collect();
        for (index, Column { number, name, not_null, .. }) in table.columns.iter().enumerate() {
            if *not_null && (was_nullable.contains(number) || self.changed_columns.contains(number))
            {
                let message = format!(
                    "column \"{name}\" of relation \"{}\" contains null values",
                    table.name
                );
                let error = Error::new(SqlState::NOT_NULL_VIOLATION, message);
                let condition = Expr::Unary(UnaryOp::IsNotNull, Box::new(Expr::Column(index)));
                conditions.push((condition, error.with_table(&table.name).with_column(name)));
            }
        }
        self.binder.columns = Columns::default();
        let row: Vec<_> =
            table.columns.iter().map(|column| self.binder.columns.add(column.ty)).collect();
        for check in &table.checks {
            if self.unproven_checks.contains(&check.name) {
                let condition = self.binder.check_condition(&check.condition, table, &row)?;
                let message = format!(
                    "check constraint \"{}\" of relation \"{}\" is violated by some row",
                    check.name, table.name
                );
                let error = Error::new(SqlState::CHECK_VIOLATION, message);
                let error = error.with_table(&table.name).with_constraint(&check.name);
                conditions.push((condition, error));
            }
        }
        Ok(conditions)
    }

    fn keys(&self, old: &Table) -> Vec<TableIndex> {
        let existing: HashSet<_> = old.indexes.iter().map(|index| index.oid).collect();
        let is_changed =
            |column: &ColumnId| self.changed_columns.contains(&self.table.columns[*column].number);
        let unique = self.table.indexes.iter().filter(|index| index.uniqueness != Uniqueness::None);
        unique
            .filter(|index| !existing.contains(&index.oid) || index.columns.iter().any(is_changed))
            .cloned()
            .collect()
    }
}

/// Whether each value of `narrow` is, as it is stored, one of `wide`.
fn holds_all_of(wide: Type, narrow: Type) -> bool {
    match (wide, narrow) {
        (Type::Int4 | Type::Int8, Type::Int2) | (Type::Int8, Type::Int4) => true,
        (Type::Varchar(Some(wide)), Type::Varchar(Some(narrow))) => wide >= narrow,
        (Type::Numeric(Some((wide, scale))), Type::Numeric(Some(narrow))) => {
            wide >= narrow.0 && scale == narrow.1
        }
        _ => false,
    }
}
