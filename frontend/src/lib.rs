//! SQL text to checked statements, and single-table SQL to operations.
//!
//! A statement passes through four steps. The first three happen once, and the last for each
//! execution, so a prepared statement costs little to run.
//!
//! 1. [`parse`] reads the text by PostgreSQL's grammar, within the [`limits`].
//! 2. [`bind`] resolves names and types as PostgreSQL does, to a [`Statement`]. Its queries are
//!    trees of [`Relation`]s over [`Scalar`]s, which are storage's own expressions with an
//!    [`Extension`]. So one evaluator serves both ways of running a statement.
//! 3. [`lower`] finds whether one scan can do all the work. If so it gives a [`Direct`], and no
//!    query engine is needed. Otherwise the tree is for the planner to translate.
//! 4. [`fold`] puts in the parameters and computes what is constant. [`Direct::operation`] does it
//!    for a direct statement.
//!
//! What PostgreSQL accepts and this crate does not build is refused with 0A000, never ignored.
//!
//! Left out: choosing among plans, running them, and the meaning of settings.

mod access;
mod aggregation;
mod bind;
pub mod dependency;
mod direct;
mod fold;
pub mod functions;
pub mod limits;
mod namespace;
mod parse;
mod password;
mod relation;
mod scalar;
mod sequence;
mod session;
mod statement;
pub mod system;
mod write;

pub use access::Rights;
pub use aggregation::{
    AggregateCall, AggregateKind, Exclusion, Frame, FrameBound, FrameUnit, WindowCall,
    WindowFunction,
};
pub use bind::bind;
pub use bind::{ObjectChange, Redefinition, RowWork, TableStatement, serial_default};
pub use direct::{Direct, Finish, Operation, lower};
pub use fold::{Bindings, RowCountClause, fold, row_count, to_stored};
pub use namespace::{Namespace, NewRelation, quote_name};
pub use parse::{Arguments, Parsed, Preparation, parse};
pub use password::Verifier;
pub use relation::{
    Columns, Cte, JoinKind, Lateral, Locking, Query, Relation, RowLock, Scan, SetCall, SetOperator,
};
use scalar::has_volatile;
pub use scalar::{Extension, Row, Scalar, Subquery, SubqueryKind, contains, has_subquery, type_of};
pub use sequence::{SequenceOptions, check_within};
pub use session::{
    CursorOptions, Direction, Discard, IsolationLevel, SessionStatement, SetForm, TransactionMode,
    TransactionStatement,
};
pub use statement::{
    Bound, CopyFormat, CopyHeader, CopyOptions, ExplainOptions, Field, Origin, Statement,
};
pub use system::SystemView;
pub use write::{Conflict, Constraints, CopyFrom, Write, WriteKind};
