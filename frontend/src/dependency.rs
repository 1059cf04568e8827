//! What else goes when something is dropped.
//!
//! The catalog knows which objects need which. Here that is refined to columns, defaults and
//! checks, since dropping a sequence takes the default that calls it and not the table. A part of
//! something, such as a table's index or a column's own sequence, goes with it unremarked. All else
//! that needs it goes only under `CASCADE`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Catalog, ColumnDefault, Definition, Edit, Object, Oid, Owner, Table};

use crate::Namespace;

/// The most lines in the detail of an error or a notice.
const MAX_LISTED: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Object(Oid),
    Column { table: Oid, number: u32 },
}

/// What can need a [`Target`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Item {
    Target(Target),
    Default { table: Oid, number: u32 },
    Check { table: Oid, index: usize },
}

/// The edits that drop the objects among `targets`, and all that needs any target.
///
/// A column is left in its table, with the table's own indexes and checks on it. The edits may
/// change that table too.
pub fn remove(
    catalog: &Catalog,
    namespace: &Namespace,
    targets: &[Target],
    cascade: bool,
    notices: &mut Vec<Error>,
) -> Result<Vec<Edit>> {
    // Whoever may not drop it is told that, and not what depends on it.
    for target in targets {
        if let Target::Object(oid) = target {
            namespace.rights(catalog).authorize(&[Edit::Drop(*oid)])?;
        }
    }
    let removal = Removal::new(catalog, namespace, targets);
    removal.check_identities()?;
    let others: Vec<_> =
        removal.needing.iter().filter(|(item, _)| !removal.is_implied(*item)).collect();
    let list = |line: &dyn Fn(Item, Target) -> String| {
        let listed = others.iter().take(MAX_LISTED).map(|(item, needed)| line(*item, *needed));
        let rest = others.len().saturating_sub(MAX_LISTED);
        let rest = (rest > 0).then(|| format!("and {rest} more"));
        listed.chain(rest).collect::<Vec<_>>().join("\n")
    };
    if !others.is_empty() && !cascade {
        let message = match targets {
            [target] => {
                let target = removal.describe(Item::Target(*target));
                format!("cannot drop {target} because other objects depend on it")
            }
            _ => "cannot drop desired object(s) because other objects depend on them".to_owned(),
        };
        let line = |item, needed| {
            let (item, needed) = (removal.describe(item), removal.describe(Item::Target(needed)));
            format!("{item} depends on {needed}")
        };
        return Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message)
            .with_detail(list(&line))
            .with_hint("Use DROP ... CASCADE to drop the dependent objects too."));
    }
    let notice = |message| Error::new(SqlState::SUCCESSFUL_COMPLETION, message);
    let lines = list(&|item, _| format!("drop cascades to {}", removal.describe(item)));
    notices.extend(match others.len() {
        0 => None,
        1 => Some(notice(lines)),
        count => Some(notice(format!("drop cascades to {count} other objects")).with_detail(lines)),
    });
    Ok(removal.edits())
}

struct Removal<'a> {
    catalog: &'a Catalog,
    namespace: &'a Namespace,
    /// All that goes.
    items: BTreeSet<Item>,
    /// Those that were asked for or are part of another.
    implied: BTreeSet<Item>,
    /// The others too, in the order in which they were found, each with something that it needs.
    needing: Vec<(Item, Target)>,
}

impl<'a> Removal<'a> {
    fn new(catalog: &'a Catalog, namespace: &'a Namespace, targets: &[Target]) -> Self {
        let implied = targets.iter().copied().map(Item::Target).collect();
        let mut removal =
            Self { catalog, namespace, items: BTreeSet::new(), implied, needing: Vec::new() };
        let mut unvisited: Vec<_> =
            targets.iter().map(|target| (Item::Target(*target), *target)).collect();
        while let Some((item, needed)) = unvisited.pop() {
            if !removal.items.insert(item) {
                continue;
            }
            removal.needing.push((item, needed));
            if let Item::Target(target) = item {
                let found = removal.dependents(target);
                unvisited.extend(found.into_iter().rev().map(|item| (item, target)));
            }
        }
        removal
    }

    /// Oldest first. Notes which of them are parts of the target.
    fn dependents(&mut self, target: Target) -> Vec<Item> {
        let (oid, column) = match target {
            Target::Object(oid) => (oid, None),
            Target::Column { table, number } => (table, Some(number)),
        };
        let whole = |object: &Object| Item::Target(Target::Object(object.oid));
        let mut found: Vec<_> = self.catalog.children(oid).map(|child| whole(child)).collect();
        found.sort_unstable();
        for object in self.catalog.dependents(oid) {
            let is_part = match &object.definition {
                Definition::Table(table) => {
                    found.extend(uses_in(table, oid).filter(|_| column.is_none()));
                    continue;
                }
                Definition::View(view) if column.is_none_or(|own| view.query.uses(oid, own)) => {
                    false
                }
                Definition::Sequence(sequence)
                    if column.is_none() || column == sequence.owner.map(|owner| owner.column) =>
                {
                    true
                }
                Definition::Index { .. } | Definition::Notes(_) if column.is_none() => true,
                _ => continue,
            };
            self.implied.extend(is_part.then(|| whole(object)));
            found.push(whole(object));
        }
        found
    }

    fn drops(&self, target: Target) -> bool {
        self.items.contains(&Item::Target(target))
    }

    fn drops_column(&self, table: Oid, number: u32) -> bool {
        self.drops(Target::Object(table)) || self.drops(Target::Column { table, number })
    }

    fn is_implied(&self, item: Item) -> bool {
        match item {
            Item::Target(_) => self.implied.contains(&item),
            Item::Default { table, number } => self.drops_column(table, number),
            Item::Check { table, .. } => self.drops(Target::Object(table)),
        }
    }

    /// The sequence of an identity column goes only with the column.
    fn check_identities(&self) -> Result<()> {
        for item in &self.items {
            if let Item::Target(Target::Object(oid)) = *item
                && let Some(Owner { table, column: number }) = identity_of(self.catalog, oid)
                && !self.drops_column(table, number)
            {
                let column = self.describe(Item::Target(Target::Column { table, number }));
                let sequence = self.describe(*item);
                let message = format!("cannot drop {sequence} because {column} requires it");
                return Err(Error::new(SqlState::DEPENDENT_OBJECTS_STILL_EXIST, message)
                    .with_hint(format!("You can drop {column} instead.")));
            }
        }
        Ok(())
    }

    fn edits(&self) -> Vec<Edit> {
        let (mut edits, mut changed) = (Vec::new(), BTreeMap::<Oid, Table>::new());
        // Backwards, so that removing a check moves none that is still to go.
        for item in self.items.iter().rev() {
            let oid = match *item {
                Item::Target(Target::Object(oid)) => {
                    edits.push(Edit::Drop(oid));
                    continue;
                }
                Item::Target(Target::Column { .. }) => continue,
                Item::Default { table, .. } | Item::Check { table, .. } => table,
            };
            let Some(old) = self.table(oid).filter(|_| !self.drops(Target::Object(oid))) else {
                continue;
            };
            let table = changed.entry(oid).or_insert_with(|| old.clone());
            match *item {
                Item::Check { index, .. } => drop(table.checks.remove(index)),
                Item::Default { number, .. } => {
                    let columns = table.columns.iter_mut().filter(|column| column.number == number);
                    columns.for_each(|column| column.default = None);
                }
                Item::Target(_) => {}
            }
        }
        edits.extend(changed.into_iter().filter_map(|(oid, table)| {
            let object = Object {
                depends_on: table.dependencies(),
                definition: Definition::Table(Arc::new(table)),
                ..Object::clone(self.catalog.object(oid)?)
            };
            Some(Edit::put(object))
        }));
        edits
    }

    fn table(&self, oid: Oid) -> Option<&'a Table> {
        self.catalog.object(oid)?.table().map(Arc::as_ref)
    }

    /// PostgreSQL's words for an item.
    fn describe(&self, item: Item) -> String {
        let whole = |oid| self.describe(Item::Target(Target::Object(oid)));
        match item {
            Item::Target(Target::Object(oid)) => match self.catalog.object(oid) {
                Some(object) if matches!(object.definition, Definition::Schema { .. }) => {
                    format!("schema {}", object.name)
                }
                Some(object) => {
                    format!("{} {}", noun(object), self.namespace.display(self.catalog, object))
                }
                None => format!("object {}", oid.0),
            },
            Item::Target(Target::Column { table, number }) => {
                let mut columns = self.table(table).into_iter().flat_map(|table| &table.columns);
                let name =
                    columns.find(|column| column.number == number).map_or("", |own| &own.name);
                format!("column {name} of {}", whole(table))
            }
            Item::Default { table, number } => {
                let column = self.describe(Item::Target(Target::Column { table, number }));
                format!("default value for {column}")
            }
            Item::Check { table, index } => {
                let name = self.table(table).map_or("", |table| &table.checks[index].name);
                format!("constraint {name} on {}", whole(table))
            }
        }
    }
}

/// The defaults and checks of a table that name an object.
fn uses_in(table: &Table, needed: Oid) -> impl Iterator<Item = Item> {
    let defaults = table.columns.iter().filter(move |column| match &column.default {
        Some(ColumnDefault::Expression(source)) => source.dependencies().any(|oid| oid == needed),
        Some(ColumnDefault::Identity { sequence, .. }) => *sequence == needed,
        None => false,
    });
    let checks = (0..table.checks.len()).filter(move |index| {
        table.checks[*index].condition.dependencies().any(|oid| oid == needed)
    });
    let defaults = defaults.map(|column| Item::Default { table: table.oid, number: column.number });
    defaults.chain(checks.map(|index| Item::Check { table: table.oid, index }))
}

/// The identity column that a sequence serves, if it serves one.
pub fn identity_of(catalog: &Catalog, oid: Oid) -> Option<Owner> {
    let owner = catalog.object(oid)?.sequence()?.owner?;
    let columns = &catalog.object(owner.table)?.table()?.columns;
    let column = columns.iter().find(|column| column.number == owner.column)?;
    matches!(column.default, Some(ColumnDefault::Identity { sequence, .. }) if sequence == oid)
        .then_some(owner)
}

/// What kind of object this is, as messages say it.
pub(crate) fn noun(object: &Object) -> &'static str {
    match object.definition {
        Definition::Database => "database",
        Definition::Schema { .. } => "schema",
        Definition::Table(_) => "table",
        Definition::Index { .. } => "index",
        Definition::Sequence(_) => "sequence",
        Definition::View(_) => "view",
        Definition::Role(_) => "role",
        Definition::Notes(_) => "comment",
    }
}
