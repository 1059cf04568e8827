//! Functions of the server, the connection and its settings.

use std::fmt;
use std::net::SocketAddr;

use crescando_storage::Type::{Bool, Int4, Int8, Name, Oid, Text};
use crescando_storage::{Error, Result, SqlState, Value};

use super::text_or_null;
use crate::Rights;
use crate::functions::definition::{Call, Definition, TIMESTAMPTZ, function, text};

/// In the order of their numbers.
const ENCODINGS: &str = "SQL_ASCII EUC_JP EUC_CN EUC_KR EUC_TW EUC_JIS_2004 UTF8 MULE_INTERNAL LATIN1 \
    LATIN2 LATIN3 LATIN4 LATIN5 LATIN6 LATIN7 LATIN8 LATIN9 LATIN10 WIN1256 \
    WIN1258 WIN866 WIN874 KOI8R WIN1251 WIN1252 ISO_8859_5 ISO_8859_6 ISO_8859_7 \
    ISO_8859_8 WIN1250 WIN1253 WIN1254 WIN1255 WIN1257 KOI8U SJIS BIG5 GBK UHC \
    GB18030 JOHAB SHIFT_JIS_2004";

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
        text(
            usize::try_from(c.int(0))
                .ok()
                .and_then(|it| ENCODINGS.split(' ').nth(it))
                .unwrap_or(""),
        )
    }),
    function("pg_char_to_encoding", &[Name], Int4, |c| {
        let bare = |name: &str| name.replace(['-', '_'], "").to_ascii_uppercase();
        let place = ENCODINGS.split(' ').position(|name| bare(name) == bare(c.text(0)));
        Ok(Value::Int4(place.map_or(-1, |place| place as i32)))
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
