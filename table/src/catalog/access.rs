//! Roles, and what the catalog notes beside an object: its owner, privileges and comments.
//!
//! An object's notes are an object of their own, which depends on it and on the roles that it
//! names. So they are locked, logged and dropped like any other. An object that has none belongs
//! to the superuser, and has PostgreSQL's default privileges. These types are a file format.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{BitAnd, BitOr, Sub};
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

use super::{Catalog, Definition, Edit, Object, Oid};

/// The one role that is always there and can log in.
pub const SUPERUSER: &str = "postgres";

/// The bit that makes of an object's oid that of its notes.
const NOTES_BIT: u32 = 1 << 31;

impl Oid {
    /// The parents of all roles and of all notes. Neither is an object.
    pub const ROLES: Oid = Oid(1);
    pub const NOTES: Oid = Oid(2);
    /// Stands for every role.
    pub const PUBLIC: Oid = Oid(0);
    /// The built-in roles, with PostgreSQL's numbers.
    pub const SUPERUSER: Oid = Oid(10);
    pub const DATABASE_OWNER: Oid = Oid(6171);
    pub const READ_ALL_DATA: Oid = Oid(6181);
    pub const WRITE_ALL_DATA: Oid = Oid(6182);

    /// That of this object's notes.
    pub fn notes(self) -> Oid {
        Oid(self.0 | NOTES_BIT)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Role {
    pub can_login: bool,
    pub is_superuser: bool,
    pub can_create_databases: bool,
    /// A SCRAM-SHA-256 verifier, as PostgreSQL writes one.
    pub password: Option<String>,
    /// The roles whose privileges it has too.
    pub member_of: BTreeSet<Oid>,
    /// What its sessions start with.
    pub settings: BTreeMap<String, String>,
}

static BUILT_IN_ROLES: LazyLock<[Arc<Object>; 4]> = LazyLock::new(|| {
    let roles = [
        (Oid::SUPERUSER, SUPERUSER),
        (Oid::DATABASE_OWNER, "pg_database_owner"),
        (Oid::READ_ALL_DATA, "pg_read_all_data"),
        (Oid::WRITE_ALL_DATA, "pg_write_all_data"),
    ];
    roles.map(|(oid, name)| {
        let all = oid == Oid::SUPERUSER;
        let role = Role {
            can_login: all,
            is_superuser: all,
            can_create_databases: all,
            ..Role::default()
        };
        let definition = Definition::Role(Arc::new(role));
        Arc::new(Object {
            oid,
            parent: Oid::ROLES,
            name: name.into(),
            depends_on: Vec::new(),
            definition,
        })
    })
});

/// A set of privileges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Privileges(u16);

impl Privileges {
    pub const NONE: Self = Self(0);
    pub const INSERT: Self = Self(1);
    pub const SELECT: Self = Self(1 << 1);
    pub const UPDATE: Self = Self(1 << 2);
    pub const DELETE: Self = Self(1 << 3);
    pub const TRUNCATE: Self = Self(1 << 4);
    pub const USAGE: Self = Self(1 << 7);
    pub const CREATE: Self = Self(1 << 8);
    pub const TEMPORARY: Self = Self(1 << 9);
    pub const CONNECT: Self = Self(1 << 10);

    /// The name of each bit, and its letter in an access control list.
    const NAMES: [(&str, char); 11] = [
        ("INSERT", 'a'),
        ("SELECT", 'r'),
        ("UPDATE", 'w'),
        ("DELETE", 'd'),
        ("TRUNCATE", 'D'),
        ("REFERENCES", 'x'),
        ("TRIGGER", 't'),
        ("USAGE", 'U'),
        ("CREATE", 'C'),
        ("TEMPORARY", 'T'),
        ("CONNECT", 'c'),
    ];

    /// Takes a name in any case.
    pub fn named(name: &str) -> Option<Self> {
        let name = if name.eq_ignore_ascii_case("temp") { "temporary" } else { name };
        let bit = Self::NAMES.iter().position(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Some(Self(1 << bit))
    }

    pub fn from_letters(letters: &str) -> Self {
        let bits = Self::NAMES.iter().zip(0..).filter(|((_, letter), _)| letters.contains(*letter));
        Self(bits.map(|(_, bit)| 1 << bit).sum())
    }

    /// The name and the letter of each.
    pub fn each(self) -> impl Iterator<Item = (&'static str, char)> {
        Self::NAMES
            .into_iter()
            .zip(0..)
            .filter(move |(_, bit)| self.0 >> bit & 1 == 1)
            .map(|(name, _)| name)
    }

    /// All that there are on such an object.
    pub fn all(definition: &Definition) -> Self {
        Self::from_letters(match definition {
            Definition::Database => "CTc",
            Definition::Schema { .. } => "UC",
            Definition::Table(_) | Definition::View(_) => "arwdDxt",
            Definition::Sequence(_) => "rwU",
            _ => "",
        })
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }
}

impl BitOr for Privileges {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Privileges {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Privileges {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// What a comment is on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    Whole,
    /// By its [`super::Column::number`].
    Column(u32),
    Index(Oid),
    Constraint(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notes {
    pub owner: Oid,
    /// What each role may do, the owner too. `None` until something is granted or revoked.
    pub grants: Option<BTreeMap<Oid, Privileges>>,
    pub comments: BTreeMap<Subject, String>,
}

impl Notes {
    pub fn owned_by(owner: Oid) -> Self {
        Self { owner, grants: None, comments: BTreeMap::new() }
    }

    /// Those that the schema `public` of a new database has.
    pub fn of_public_schema() -> Self {
        let all = Privileges::USAGE | Privileges::CREATE;
        Self {
            owner: Oid::DATABASE_OWNER,
            grants: Some([(Oid::PUBLIC, Privileges::USAGE), (Oid::DATABASE_OWNER, all)].into()),
            comments: [(Subject::Whole, "standard public schema".into())].into(),
        }
    }

    /// The grants, with the default ones spelled out.
    pub fn grants_on(&self, definition: &Definition) -> Cow<'_, BTreeMap<Oid, Privileges>> {
        let default = || {
            let is_open = *definition == Definition::Database;
            let public =
                is_open.then(|| (Oid::PUBLIC, Privileges::CONNECT | Privileges::TEMPORARY));
            Cow::Owned(
                public.into_iter().chain([(self.owner, Privileges::all(definition))]).collect(),
            )
        };
        self.grants.as_ref().map_or_else(default, Cow::Borrowed)
    }

    /// The edit that makes these the notes of an object.
    pub fn put_on(self, object: Oid) -> Edit {
        let grantees = self.grants.iter().flat_map(BTreeMap::keys).copied();
        let roles = grantees.chain([self.owner]).filter(|role| *role >= Oid::FIRST_NEW);
        Edit::put(Object {
            oid: object.notes(),
            parent: Oid::NOTES,
            name: object.0.to_string(),
            depends_on: BTreeSet::from_iter(roles.chain([object])).into_iter().collect(),
            definition: Definition::Notes(Arc::new(self)),
        })
    }
}

impl Object {
    pub fn role(&self) -> Option<&Arc<Role>> {
        if let Definition::Role(role) = &self.definition { Some(role) } else { None }
    }

    /// If these are notes, the object that they are about.
    pub fn annotated(&self) -> Option<Oid> {
        (self.parent == Oid::NOTES).then_some(Oid(self.oid.0 & !NOTES_BIT))
    }
}

impl Catalog {
    /// The built-in ones first.
    pub fn roles(&self) -> impl Iterator<Item = &Arc<Object>> {
        BUILT_IN_ROLES.iter().chain(self.children(Oid::ROLES))
    }

    pub fn role_named(&self, name: &str) -> Option<&Arc<Object>> {
        BUILT_IN_ROLES
            .iter()
            .find(|role| role.name == name)
            .or_else(|| self.child(Oid::ROLES, name))
    }

    pub fn role_with_oid(&self, oid: Oid) -> Option<&Arc<Object>> {
        let found = BUILT_IN_ROLES.iter().find(|role| role.oid == oid).or_else(|| self.object(oid));
        found.filter(|object| object.role().is_some())
    }

    /// An index has those of its table.
    pub fn notes(&self, object: &Object) -> Cow<'_, Notes> {
        let oid =
            if let Definition::Index { table } = object.definition { table } else { object.oid };
        match (self.object(oid.notes()).map(|notes| &notes.definition), &object.definition) {
            (Some(Definition::Notes(notes)), _) => Cow::Borrowed(notes),
            (_, Definition::Schema { .. }) if object.name == "public" => {
                Cow::Owned(Notes::of_public_schema())
            }
            _ => Cow::Owned(Notes::owned_by(Oid::SUPERUSER)),
        }
    }

    /// A role and all whose privileges it has, in a session of this database.
    pub fn memberships(&self, role: Oid, database: Oid) -> BTreeSet<Oid> {
        let (mut found, mut unvisited) = (BTreeSet::new(), vec![role]);
        while let Some(oid) = unvisited.pop() {
            if found.insert(oid)
                && let Some(role) = self.object(oid).and_then(|object| object.role())
            {
                unvisited.extend(&role.member_of);
            }
        }
        if self.object(database).is_some_and(|database| found.contains(&self.notes(database).owner))
        {
            found.insert(Oid::DATABASE_OWNER);
        }
        found
    }
}
