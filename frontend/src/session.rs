//! Statements about the session and its transaction. They name nothing in the catalog, so they are
//! complete once parsed, and take no snapshot.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SessionStatement {
    Transaction(TransactionStatement),
    /// `SET` and `RESET`. The name is in lower case, a list of values is joined by ", ", and `None`
    /// stands for the default. `SET TIME ZONE` and its kin arrive under their settings' names.
    Set {
        name: String,
        value: Option<String>,
        form: SetForm,
    },
    /// `SET TRANSACTION`.
    SetModes(Vec<TransactionMode>),
    /// `SET SESSION CHARACTERISTICS AS TRANSACTION`.
    SetDefaultModes(Vec<TransactionMode>, SetForm),
    /// `SET CONSTRAINTS ALL`. It concerns deferrable constraints only, and there are none.
    SetConstraints,
    ResetAll,
    /// The name is in lower case.
    Show {
        name: String,
    },
    ShowAll,
    /// `None` for `DEALLOCATE ALL`.
    Deallocate {
        name: Option<String>,
    },
    Discard(Discard),
    Checkpoint,
    /// `FETCH` or `MOVE`.
    Fetch {
        name: String,
        direction: Direction,
        is_move: bool,
    },
    /// `None` for `CLOSE ALL`.
    Close {
        name: Option<String>,
    },
    /// No channel can be listened to, so it has nothing to do.
    Unlisten,
}

/// What `DECLARE` says of a cursor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CursorOptions {
    pub name: String,
    pub is_binary: bool,
    pub may_scroll: bool,
    /// Whether it outlives its transaction, if that commits.
    pub is_held: bool,
}

/// Where a cursor goes. A negative number counts backwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Over this many rows, all of which are given.
    Rows(i64),
    /// To one row, counted from the start or the end.
    Absolute(i64),
    /// To one row, counted from the present one.
    Relative(i64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetForm {
    Session,
    /// Until the transaction ends.
    Local,
    Reset,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    All,
    Plans,
    Sequences,
    Temporary,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TransactionStatement {
    /// `tag` is `BEGIN` or `START TRANSACTION`.
    Begin {
        modes: Vec<TransactionMode>,
        tag: &'static str,
    },
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionMode {
    Isolation(IsolationLevel),
    ReadOnly(bool),
    Deferrable(bool),
}

/// The four levels that SQL names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IsolationLevel {
    Serializable,
    RepeatableRead,
    #[default]
    ReadCommitted,
    ReadUncommitted,
}

impl IsolationLevel {
    pub const ALL: [Self; 4] =
        [Self::Serializable, Self::RepeatableRead, Self::ReadCommitted, Self::ReadUncommitted];

    pub fn name(self) -> &'static str {
        match self {
            Self::Serializable => "serializable",
            Self::RepeatableRead => "repeatable read",
            Self::ReadCommitted => "read committed",
            Self::ReadUncommitted => "read uncommitted",
        }
    }
}

impl SessionStatement {
    /// Whether it can run in a transaction that has failed.
    pub fn ends_failure(&self) -> bool {
        use TransactionStatement::{Commit, Rollback, RollbackTo};
        matches!(self, Self::Transaction(Commit { .. } | Rollback { .. } | RollbackTo(_)))
    }
}
