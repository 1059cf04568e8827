//! Functions of the session, the clock and chance.

use std::time::{SystemTime, UNIX_EPOCH};

use crescando_storage::Type::{Bool, Date, Float8, Int4, Name, Text, Uuid};
use crescando_storage::calendar::{MICROS_PER_DAY, UNIX_EPOCH_DAYS};
use crescando_storage::{Error, Result, Type, Value};

use super::definition::{Call, Definition, TIME, TIMESTAMP, TIMESTAMPTZ, TIMETZ, function, text};

const VERSION: &str = concat!("PostgreSQL 15.0 (Crescando ", env!("CARGO_PKG_VERSION"), ")");

pub(super) static FUNCTIONS: &[Definition] = &[
    function("version", &[], Text, |_| text(VERSION)).stable(),
    function("current_user", &[], Name, user).stable(),
    function("current_role", &[], Name, user).stable(),
    function("session_user", &[], Name, user).stable(),
    function("user", &[], Name, user).stable(),
    function("current_database", &[], Name, database).stable(),
    function("current_catalog", &[], Name, database).stable(),
    function("current_schema", &[], Name, schema).stable().using_catalog(),
    function("current_schemas", &[Bool], Name.array(), schemas).stable().using_catalog(),
    function("now", &[], TIMESTAMPTZ, |c| now_as(c, TIMESTAMPTZ)).stable(),
    function("transaction_timestamp", &[], TIMESTAMPTZ, |c| now_as(c, TIMESTAMPTZ)).stable(),
    function("statement_timestamp", &[], TIMESTAMPTZ, |c| {
        Ok(Value::TimestampTz(c.context.statement_start))
    })
    .stable(),
    function("current_date", &[], Date, |c| now_as(c, Date)).stable(),
    function("current_timestamp", &[], TIMESTAMPTZ, |c| now_as(c, TIMESTAMPTZ)).stable(),
    function("current_timestamp", &[Int4], TIMESTAMPTZ, |c| {
        now_as(c, Type::TimestampTz(digits(c)))
    })
    .stable(),
    function("localtimestamp", &[], TIMESTAMP, |c| now_as(c, TIMESTAMP)).stable(),
    function("localtimestamp", &[Int4], TIMESTAMP, |c| now_as(c, Type::Timestamp(digits(c))))
        .stable(),
    function("localtime", &[], TIME, |c| now_as(c, TIME)).stable(),
    function("localtime", &[Int4], TIME, |c| now_as(c, Type::Time(digits(c)))).stable(),
    function("current_time", &[], TIMETZ, |c| now_as(c, TIMETZ)).stable(),
    function("current_time", &[Int4], TIMETZ, |c| now_as(c, Type::TimeTz(digits(c)))).stable(),
    function("clock_timestamp", &[], TIMESTAMPTZ, |_| Ok(Value::TimestampTz(clock()))).volatile(),
    function("random", &[], Float8, |_| Ok(Value::Float8(rand::random()))).volatile(),
    function("gen_random_uuid", &[], Uuid, |_| Ok(Value::Uuid(random_uuid()))).volatile(),
];

/// The session makes the calls that are allowed, without this body.
pub(super) static SET_CONFIG: Definition =
    function("set_config", &[Text, Text, Bool], Text, |_| {
        Err(Error::unsupported("set_config in this place")
            .with_hint("Call it in the select list of a SELECT with no FROM."))
    })
    .volatile()
    .called_on_null();

/// The general path does the waiting, in a way that a cancel ends.
pub(super) static SLEEP: Definition =
    function("pg_sleep", &[Float8], Text, |_| Err(Error::unsupported("pg_sleep in this place")))
        .volatile();

/// This moment, as a `timestamptz`.
pub fn clock() -> i64 {
    let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    since_1970.as_micros() as i64 + UNIX_EPOCH_DAYS * MICROS_PER_DAY
}

fn user(call: Call) -> Result<Value> {
    text(&call.context.user)
}

fn database(Call { context, .. }: Call) -> Result<Value> {
    let database = context.catalog.object(context.namespace.database());
    database.map_or(Ok(Value::Null), |database| text(&database.name))
}

fn schema(Call { context, .. }: Call) -> Result<Value> {
    context.namespace.current_schema(&context.catalog).map_or(Ok(Value::Null), text)
}

fn schemas(call: Call) -> Result<Value> {
    let names = call.context.namespace.schemas(&call.context.catalog, call.bool(0));
    Value::array(Name, names.into_iter().map(|name| Value::Text(name.into())).collect())
}

fn now_as(call: Call, ty: Type) -> Result<Value> {
    Value::TimestampTz(call.context.now).cast(ty, true, &call.context.zone)
}

fn digits(call: Call) -> Option<u8> {
    Some(call.int(0).clamp(0, 6) as u8)
}

/// A UUID of version 4 and the variant of RFC 4122.
fn random_uuid() -> [u8; 16] {
    let mut bytes: [u8; 16] = rand::random();
    bytes[6] = bytes[6] & 0x0f | 0x40;
    bytes[8] = bytes[8] & 0x3f | 0x80;
    bytes
}
