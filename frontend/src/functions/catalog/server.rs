//! Functions of the server, the connection and its settings.

use std::fmt;
use std::net::SocketAddr;

use crescando_storage::Type::{Bool, Int4, Int8, Name, Oid, Text};
use crescando_storage::{Error, Result, SqlState, Value};

use super::text_or_null;
use crate::Rights;
use crate::functions::definition::{Call, Definition, TIMESTAMPTZ, function, text};

/// PostgreSQL's number for the one encoding.
const UTF8: i32 = 6;

/// What a session knows of itself and of the others on its node.
pub trait Backend: fmt::Debug + Send + Sync {
    fn process(&self) -> i32;
    fn setting(&self, name: &str) -> Result<String>;
    /// Those of the client and of the server, if there is a connection.
    fn addresses(&self) -> Option<[SocketAddr; 2]>;
    fn server_start(&self) -> i64;
    /// Cancels a session's statement, or ends the session. False if there is none.
    fn signal(&self, process: i32, ends: bool, rights: Rights) -> Result<bool>;
}

pub(super) static FUNCTIONS: &[Definition] = &[
    function("current_setting", &[Text], Text, setting).stable(),
    function("current_setting", &[Text, Bool], Text, setting).stable(),
    function("pg_client_encoding", &[], Name, |c| text(backend(c)?.setting("client_encoding")?))
        .stable(),
    function("pg_encoding_to_char", &[Int4], Name, |c| {
        text(if c.int(0) == i64::from(UTF8) { "UTF8" } else { "" })
    }),
    function("pg_char_to_encoding", &[Name], Int4, |c| {
        Ok(Value::Int4(if c.text(0).replace('-', "").eq_ignore_ascii_case("utf8") {
            UTF8
        } else {
            -1
        }))
    }),
    function("pg_backend_pid", &[], Int4, |c| Ok(Value::Int4(backend(c)?.process()))).stable(),
    function("pg_cancel_backend", &[Int4], Bool, |c| signal(c, false)).volatile().using_catalog(),
    function("pg_terminate_backend", &[Int4], Bool, |c| signal(c, true)).volatile().using_catalog(),
    function("pg_postmaster_start_time", &[], TIMESTAMPTZ, |c| {
        Ok(Value::TimestampTz(backend(c)?.server_start()))
    })
    .stable(),
    function("inet_client_addr", &[], Text, |c| host(c, 0)).stable(),
    function("inet_server_addr", &[], Text, |c| host(c, 1)).stable(),
    function("inet_client_port", &[], Int4, |c| port(c, 0)).stable(),
    function("inet_server_port", &[], Int4, |c| port(c, 1)).stable(),
    // Scans are not counted, and tools that list indexes ask.
    function("pg_stat_get_numscans", &[Oid], Int8, |_| Ok(Value::Null)),
    // Every node takes writes.
    function("pg_is_in_recovery", &[], Bool, |_| Ok(Value::Bool(false))),
    // Pools call it on each connection that comes back. No advisory lock can be held.
    function("pg_advisory_unlock_all", &[], Text, |_| text("")),
];

fn backend(call: Call<'_>) -> Result<&dyn Backend> {
    call.context
        .backend
        .as_deref()
        .ok_or_else(|| Error::unsupported("this function outside a session"))
}

fn setting(call: Call) -> Result<Value> {
    match backend(call)?.setting(call.text(0)) {
        Err(error) if error.state == SqlState::UNDEFINED_OBJECT && call.has(1) && call.bool(1) => {
            Ok(Value::Null)
        }
        value => text(value?),
    }
}

fn signal(call: Call, ends: bool) -> Result<Value> {
    backend(call)?.signal(call.int(0) as i32, ends, call.context.rights()).map(Value::Bool)
}

fn host(call: Call, end: usize) -> Result<Value> {
    text_or_null(backend(call)?.addresses().map(|ends| ends[end].ip().to_string()))
}

fn port(call: Call, end: usize) -> Result<Value> {
    Ok(backend(call)?.addresses().map_or(Value::Null, |ends| Value::Int4(ends[end].port().into())))
}
