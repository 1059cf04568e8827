//! Functions of sequences.
//!
//! A sequence that is named by a constant is found when the statement is bound, and passed by its
//! oid; one that is named by any other text is found at each call.

use std::fmt;
use std::sync::Arc;

use crescando_storage::Type::{self, Bool, Int8, Text};
use crescando_storage::{Error, Registry, Result, SqlState, Value};
use crescando_table::{Object, Oid, Owner, Privileges};

use super::Slot::Is;
use super::definition::{Call, Definition, SetDefinition, function, set_function, text};
use crate::dependency::identity_of;
use crate::namespace::qualified_name;

/// The values of sequences, and the last that one session has had of each.
pub trait Sequences: fmt::Debug + Send + Sync {
    /// `statement` is the same for all the calls of one statement.
    fn next(&self, sequence: &Object, statement: i64) -> Result<i64>;
    fn set(&self, sequence: &Object, value: i64, is_called: bool) -> Result<()>;
    fn current(&self, sequence: Oid) -> Option<i64>;
    /// The sequence of the last [`Self::next`].
    fn last_used(&self) -> Option<Oid>;
    /// Its last value, and whether that has been given.
    fn state(&self, sequence: &Object) -> Result<(i64, bool)>;
}

const CLASS: Type = Type::Reg(Registry::Class);

pub(super) static FUNCTIONS: &[Definition] = &[
    function("nextval", &[Text], Int8, next).volatile().using_catalog(),
    function("currval", &[Text], Int8, current).volatile().using_catalog(),
    function("setval", &[Text, Int8], Int8, set).volatile().using_catalog(),
    function("setval", &[Text, Int8, Bool], Int8, set).volatile().using_catalog(),
    function("nextval", &[CLASS], Int8, next).volatile().using_catalog(),
    function("currval", &[CLASS], Int8, current).volatile().using_catalog(),
    function("setval", &[CLASS, Int8], Int8, set).volatile().using_catalog(),
    function("setval", &[CLASS, Int8, Bool], Int8, set).volatile().using_catalog(),
    function("pg_sequence_last_value", &[CLASS], Int8, |c| {
        let (value, is_called) = sequences(c)?.state(sequence(c, "rU")?)?;
        Ok(if is_called { Value::Int8(value) } else { Value::Null })
    })
    .volatile()
    .using_catalog(),
    function("lastval", &[], Int8, last).volatile().using_catalog(),
    function("pg_get_serial_sequence", &[Text, Text], Text, owned).stable().using_catalog(),
];

/// The same with an oid for the name. No call resolves to these.
pub(super) static NEXT_BY_OID: Definition = function("nextval", &[Int8], Int8, next).volatile();
pub(super) static CURRENT_BY_OID: Definition =
    function("currval", &[Int8], Int8, current).volatile();
pub(super) static SET_BY_OID: Definition =
    function("setval", &[Int8, Int8, Bool], Int8, set).volatile();

/// The binder has checked the privilege, which in a view is that of the view's owner.
pub(super) static STATE: SetDefinition =
    set_function("sequence", &[Is(Int8)], &[("", Is(Int8)), ("", Is(Int8)), ("", Is(Bool))], |c| {
        let (value, is_called) = sequences(c)?.state(named(c)?)?;
        let row = vec![Value::Int8(value), Value::Int8(0), Value::Bool(is_called)];
        Ok(Box::new(std::iter::once(Ok(row))))
    })
    .volatile();

fn sequences(call: Call<'_>) -> Result<&dyn Sequences> {
    call.context
        .sequences
        .as_deref()
        .ok_or_else(|| Error::unsupported("a sequence outside a session"))
}

/// The sequence, if the role has a privilege with one of these letters. Whoever may write an
/// identity's table may also use its sequence.
fn sequence<'a>(call: Call<'a>, letters: &str) -> Result<&'a Arc<Object>> {
    let (sequence, rights) = (named(call)?, call.context.rights());
    if rights.is_superuser() {
        return Ok(sequence);
    }
    let table =
        identity_of(rights.catalog, sequence.oid).and_then(|it| rights.catalog.object(it.table));
    let writes =
        |table: &Arc<Object>| rights.has_any(table, Privileges::INSERT | Privileges::UPDATE);
    if !(letters.contains('U') && table.is_some_and(writes)) {
        rights.require(sequence, Privileges::from_letters(letters))?;
    }
    Ok(sequence)
}

fn named(call: Call<'_>) -> Result<&Arc<Object>> {
    let catalog = &call.context.catalog;
    let object = match call.values[0].as_i64().or(call.values[0].as_oid().map(i64::from)) {
        Some(oid) => catalog.object(Oid(oid as u32)).ok_or_else(|| {
            Error::new(SqlState::UNDEFINED_TABLE, format!("relation with OID {oid} does not exist"))
        })?,
        _ => call.context.namespace.find_by_text(catalog, call.text(0))?,
    };
    if object.sequence().is_none() {
        let message = format!("\"{}\" is not a sequence", object.name);
        return Err(Error::new(SqlState::WRONG_OBJECT_TYPE, message));
    }
    Ok(object)
}

fn writable<'a>(call: Call<'a>, function: &str) -> Result<&'a Arc<Object>> {
    let letters = if function == "setval" { "w" } else { "wU" };
    let (sequence, context) = (sequence(call, letters)?, call.context);
    if context.read_only && !context.namespace.is_temporary(&context.catalog, sequence) {
        let message = format!("cannot execute {function}() in a read-only transaction");
        return Err(Error::new(SqlState::READ_ONLY_SQL_TRANSACTION, message));
    }
    Ok(sequence)
}

fn next(call: Call) -> Result<Value> {
    sequences(call)?.next(writable(call, "nextval")?, call.context.statement_start).map(Value::Int8)
}

fn set(call: Call) -> Result<Value> {
    let is_called = !matches!(call.values.get(2), Some(Value::Bool(false)));
    sequences(call)?.set(writable(call, "setval")?, call.int(1), is_called)?;
    Ok(Value::Int8(call.int(1)))
}

fn current(call: Call) -> Result<Value> {
    let sequence = sequence(call, "rU")?;
    let value = sequences(call)?.current(sequence.oid);
    value
        .map(Value::Int8)
        .ok_or_else(|| undefined(&format!("currval of sequence \"{}\"", sequence.name)))
}

fn last(call: Call) -> Result<Value> {
    let sequences = sequences(call)?;
    let last = sequences.last_used().filter(|oid| call.context.catalog.object(*oid).is_some());
    last.and_then(|oid| sequences.current(oid)).map(Value::Int8).ok_or_else(|| undefined("lastval"))
}

fn undefined(what: &str) -> Error {
    let message = format!("{what} is not yet defined in this session");
    Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, message)
}

/// The name of the sequence that a column owns.
fn owned(call: Call) -> Result<Value> {
    let (catalog, name) = (&call.context.catalog, call.text(1));
    let relation = call.context.namespace.find_by_text(catalog, call.text(0))?;
    let Some(column) = relation.columns().iter().find(|column| column.name == name) else {
        let message = format!("column \"{name}\" of relation \"{}\" does not exist", relation.name);
        return Err(Error::new(SqlState::UNDEFINED_COLUMN, message));
    };
    let owner = Some(Owner { table: relation.oid, column: column.number });
    let is_owned = |object: &&Arc<Object>| object.sequence().is_some_and(|own| own.owner == owner);
    match catalog.dependents(relation.oid).find(is_owned) {
        Some(sequence) => text(qualified_name(catalog, sequence)),
        None => Ok(Value::Null),
    }
}
