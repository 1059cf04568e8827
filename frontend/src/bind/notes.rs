//! `GRANT`, `REVOKE`, `COMMENT` and `OWNER TO`, each of which edits the notes on an object.

use std::collections::BTreeMap;
use std::sync::Arc;

use crescando_storage::{Error, Result, SqlState};
use crescando_table::{Definition, Edit, Object, Oid, Privileges, Subject};

use super::object::check_kind;
use super::{Binder, fail};
use crate::access::denied;
use crate::dependency::noun;
use crate::parse::Kind;
use crate::parse::access::{CommentTarget, RoleName, Targets};

fn privileges_on(object: &Object, names: &[String]) -> Result<Privileges> {
    let all = Privileges::all(&object.definition);
    let privilege = |name: &String| match Privileges::named(name) {
        Some(privilege) if privilege & all == privilege => Ok(privilege),
        Some(_) => {
            let message =
                format!("invalid privilege type {} for {}", name.to_uppercase(), noun(object));
            fail(SqlState::INVALID_GRANT_OPERATION, message)
        }
        None => fail(SqlState::SYNTAX_ERROR, format!("unrecognized privilege type \"{name}\"")),
    };
    let first = if names.is_empty() { all } else { Privileges::NONE };
    names.iter().try_fold(first, |listed, name| Ok(listed | privilege(name)?))
}

impl<'a> Binder<'a> {
    fn targets_of(&self, targets: &Targets) -> Result<Vec<&'a Arc<Object>>> {
        let mut objects = Vec::new();
        match targets {
            Targets::Named(kind, names) => {
                for name in names {
                    let object = self.existing(*kind, name)?;
                    if *kind != Kind::Table || matches!(object.definition, Definition::Index { .. })
                    {
                        check_kind(object, *kind)?;
                    }
                    objects.push(object);
                }
            }
            Targets::InSchemas(kind, names) => {
                let is_meant = |object: &&Arc<Object>| match object.definition {
                    Definition::Table(_) | Definition::View(_) => *kind == Kind::Table,
                    Definition::Sequence(_) => *kind == Kind::Sequence,
                    _ => false,
                };
                for name in names {
                    let schema = self.existing(Kind::Schema, name)?;
                    objects.extend(self.catalog.children(schema.oid).filter(is_meant));
                }
            }
        }
        Ok(objects)
    }

    pub(super) fn change_privileges(
        &self,
        is_grant: bool,
        names: &[String],
        targets: &Targets,
        grantees: &[RoleName],
    ) -> Result<Vec<Edit>> {
        let oid = |name: &RoleName| match name.as_deref() {
            Some("public") => Ok(Oid::PUBLIC),
            name => self.role(name).map(|role| role.oid),
        };
        let (objects, mut edits) = (self.targets_of(targets)?, BTreeMap::new());
        let grantees = grantees.iter().map(oid).collect::<Result<Vec<_>>>()?;
        for object in objects {
            let privileges = privileges_on(object, names)?;
            self.rights().require_owner(object)?;
            let mut notes = self.catalog.notes(object).into_owned();
            let mut grants = notes.grants_on(&object.definition).into_owned();
            for grantee in &grantees {
                let held = grants.entry(*grantee).or_default();
                *held = if is_grant { *held | privileges } else { *held - privileges };
            }
            grants.retain(|_, held| !held.is_empty());
            notes.grants = Some(grants);
            edits.insert(object.oid, notes.put_on(object.oid));
        }
        Ok(edits.into_values().collect())
    }

    pub(super) fn comment(&self, target: &CommentTarget, text: Option<&str>) -> Result<Vec<Edit>> {
        let (object, subject) = match target {
            CommentTarget::Object(kind, name) => {
                let object = self.existing(*kind, name)?;
                check_kind(object, *kind).map(|()| (object, Subject::Whole))?
            }
            CommentTarget::Role(name) => match self.role(Some(name))? {
                role if role.oid < Oid::FIRST_NEW => {
                    return Err(Error::unsupported("a comment on a built-in role"));
                }
                role => (role, Subject::Whole),
            },
            CommentTarget::Index(name) => {
                let index = self.relation(name)?;
                match index.definition {
                    Definition::Index { table } if let Some(table) = self.catalog.object(table) => {
                        (table, Subject::Index(index.oid))
                    }
                    _ => {
                        return fail(
                            SqlState::WRONG_OBJECT_TYPE,
                            format!("\"{}\" is not an index", index.name),
                        );
                    }
                }
            }
            CommentTarget::Column(relation, name) => {
                let object = self.relation(relation)?;
                let Some(column) = object.columns().iter().find(|column| column.name == name.value)
                else {
                    let message = format!(
                        "column \"{}\" of relation \"{}\" does not exist",
                        name.value, object.name
                    );
                    return fail(SqlState::UNDEFINED_COLUMN, message);
                };
                (object, Subject::Column(column.number))
            }
            CommentTarget::Constraint(relation, name) => {
                let (object, name) = (self.relation(relation)?, &name.value);
                let exists =
                    object.table().is_some_and(|it| it.constraint_names().any(|own| own == name));
                if !exists {
                    let message = format!(
                        "constraint \"{name}\" for table \"{}\" does not exist",
                        object.name
                    );
                    return fail(SqlState::UNDEFINED_OBJECT, message);
                }
                (object, Subject::Constraint(name.clone()))
            }
        };
        self.rights().require_owner(object)?;
        let mut notes = self.catalog.notes(object).into_owned();
        match text {
            Some(text) => notes.comments.insert(subject, text.to_owned()),
            None => notes.comments.remove(&subject),
        };
        Ok(vec![notes.put_on(object.oid)])
    }

    /// The role that is to own something new, which the user must be able to act as.
    pub(super) fn new_owner(&self, name: Option<&str>) -> Result<Oid> {
        let role = self.role(name)?;
        match self.rights().acts_as(role.oid) {
            true => Ok(role.oid),
            false => Err(denied(format!("must be member of role \"{}\"", role.name))),
        }
    }

    /// A table's sequences go with it.
    pub(super) fn change_owner(&self, object: &Object, role: Option<&str>) -> Result<Vec<Edit>> {
        self.rights().require_owner(object)?;
        let owner = self.new_owner(role)?;
        if owner == self.catalog.notes(object).owner {
            return Ok(Vec::new());
        }
        if matches!(object.definition, Definition::Index { .. })
            || object.sequence().is_some_and(|it| it.owner.is_some())
        {
            let message = format!("cannot change owner of {} \"{}\"", noun(object), object.name);
            return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message)
                .with_hint("Change the owner of its table."));
        }
        let sequences = self.catalog.dependents(object.oid).filter(|it| it.sequence().is_some());
        let change = |object: &Object| {
            let mut notes = self.catalog.notes(object).into_owned();
            let before = std::mem::replace(&mut notes.owner, owner);
            if let Some(grants) = &mut notes.grants
                && let Some(held) = grants.remove(&before)
            {
                let own = grants.entry(owner).or_default();
                *own = *own | held;
            }
            notes.put_on(object.oid)
        };
        Ok([object].into_iter().chain(sequences.map(Arc::as_ref)).map(change).collect())
    }
}
