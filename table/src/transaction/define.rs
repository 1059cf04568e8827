//! Changing the catalog: lock what the change touches, see that it is as planned, then edit.

use std::collections::BTreeMap;
use std::sync::Arc;

use crescando_replication::Priority;
use crescando_storage::{Result, TableId};

use super::Statement;
use crate::message::Message;
use crate::routing::locks::{Mode, Resource};
use crate::routing::{outdated, void};
use crate::{Catalog, Contents, Definition, Edit, Object, validate};

impl Statement {
    /// Makes edits that were planned for the catalog `planned`, at most one for each object. Later
    /// statements of this transaction see them, and others once it commits.
    ///
    /// It waits for the open writers of the tables that it changes, and keeps later ones out until
    /// the transaction ends; readers go on. It fails with 40001 if anything that it touches, or what
    /// needs that, has changed since `planned`. The caller then checks the rows of [`Self::newest`]
    /// against any new constraint.
    pub async fn define(&self, planned: &Catalog, mut edits: Vec<Edit>) -> Result<()> {
        self.pin().await?;
        for edit in &mut edits {
            if let Edit::Put(object, contents) = edit {
                self.complete(Arc::make_mut(object), contents, planned).await?;
            }
        }
        validate::edits(planned, &edits)?;

        let frees_rows = |edit: &Edit| {
            matches!(edit, Edit::Drop(_) | Edit::Put(_, Contents::Empty))
                && planned.object(edit.oid()).is_some_and(|old| old.table().is_some())
        };
        let priority =
            if edits.iter().any(frees_rows) { Priority::Freeing } else { Priority::Ordinary };
        let requests = requests(planned, &edits);
        self.lock(requests.clone().into_iter().collect(), priority).await?;
        let newest = self.newest().await?.catalog;
        let is_as_planned = |(resource, mode): (&Resource, &Mode)| match resource {
            Resource::Object(oid) => {
                planned.object(*oid) == newest.object(*oid)
                    && (*mode == Mode::Share || planned.needing(*oid).eq(newest.needing(*oid)))
            }
            Resource::Name(parent, name) => {
                planned.child(*parent, name) == newest.child(*parent, name)
            }
            Resource::Validation(_) => true,
        };
        if !requests.iter().all(is_as_planned) {
            return Err(outdated());
        }

        let author = self.author().await?;
        self.send(&Message::Define { author, edits: edits.clone() }, priority).await?;
        let mut progress = self.inner.progress.lock();
        if self.origin < progress.first_live {
            return Err(void());
        }
        // As the state machine numbers them.
        let statement = progress.edits.last().map_or(0, |(last, _)| *last).max(self.number);
        progress.edits.extend(edits.into_iter().map(|edit| (statement, edit)));
        progress.edited = None;
        Ok(())
    }

    /// Fills in what follows from the object and its contents.
    async fn complete(
        &self,
        object: &mut Object,
        contents: &Contents,
        planned: &Catalog,
    ) -> Result<()> {
        let kept = planned.object(object.oid).filter(|_| *contents == Contents::Keep);
        match &mut object.definition {
            Definition::Table(table) => {
                let (table, fresh) = (Arc::make_mut(table), self.database().new_oid().await?.0);
                (table.oid, table.name, table.revision) = (object.oid, object.name.clone(), fresh);
                table.id = kept
                    .and_then(|kept| kept.table())
                    .map_or(TableId(fresh.into()), |kept| kept.id);
            }
            Definition::Sequence(sequence) => {
                Arc::make_mut(sequence).counter = match kept.and_then(|kept| kept.sequence()) {
                    Some(kept) => kept.counter,
                    None => self.database().new_oid().await?.0,
                };
            }
            _ => {}
        }
        Ok(())
    }
}

/// The locks that keep other transactions from making the edits unsound.
fn requests(planned: &Catalog, edits: &[Edit]) -> BTreeMap<Resource, Mode> {
    let mut requests = BTreeMap::new();
    for object in edits.iter().filter_map(Edit::object) {
        requests.extend(object.needs().map(|needed| (Resource::Object(needed), Mode::Share)));
        if planned.child(object.parent, &object.name).is_none_or(|holder| holder.oid != object.oid)
        {
            requests.insert(Resource::Name(object.parent, object.name.clone()), Mode::Exclusive);
        }
    }
    requests.extend(edits.iter().map(|edit| (Resource::Object(edit.oid()), Mode::Exclusive)));
    requests
}
