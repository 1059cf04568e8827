//! What is not in the catalog: settings, sessions, the values of sequences, and sizes.

use crescando_storage::{Result, Value};
use crescando_table::{Oid, Privileges, Snapshot};

use super::rows::{Rows, add};
use crate::prepared::Invocation;
use crate::session::State;

type Finished = Result<Vec<Vec<Value>>>;

pub(super) fn settings(mut rows: Rows, Invocation { backend, .. }: &Invocation) -> Finished {
    for entry in backend.settings().entries() {
        let is_default = entry.value == entry.default;
        add! { rows;
            name: entry.name, setting: entry.plain_value(), unit: entry.is_time.then_some("ms"),
            short_desc: entry.description, boot_val: entry.default, pending_restart: false,
            context: if entry.is_read_only { "internal" } else { "user" },
            vartype: entry.kind(), source: if is_default { "default" } else { "session" },
        }
    }
    Ok(rows.finish())
}

/// The sessions of this node. What others are doing is hidden from those who cannot act as them.
pub(super) fn activity(mut rows: Rows, Invocation { backend, .. }: &Invocation) -> Finished {
    for other in backend.all() {
        let (activity, shown) = (other.activity(), rows.context.rights().acts_as(other.role));
        let time = |micros: Option<i64>| micros.filter(|_| shown).map(Value::TimestampTz);
        let client = other.addresses.map(|[client, _]| client).filter(|_| shown);
        let settings = other.settings();
        let state = match activity.state {
            State::Active => "active",
            State::Idle => "idle",
            State::InBlock => "idle in transaction",
            State::InFailedBlock => "idle in transaction (aborted)",
        };
        add! { rows;
            datid: other.database, datname: rows.directory.catalog.object(other.database).map(|it| &it.name),
            pid: other.process, usesysid: other.role, usename: rows.directory.role_name(other.role),
            application_name: settings.show("application_name")?,
            client_addr: client.map(|it| it.ip().to_string()), client_port: client.map(|it| u32::from(it.port())),
            backend_start: time(Some(other.started)), xact_start: time(activity.transaction_start),
            query_start: time(activity.query_start), state_change: time(Some(activity.changed)),
            state: shown.then_some(state), backend_type: "client backend",
            query: if shown { &activity.query } else { "<insufficient privilege>" },
        }
    }
    Ok(rows.finish())
}

pub(super) async fn sequences(
    mut rows: Rows<'_>,
    Invocation { statement, .. }: &Invocation,
) -> Finished {
    let objects: Vec<_> = rows.directory.relations().collect();
    for object in objects {
        let Some(sequence) = object.sequence() else { continue };
        let may_read =
            rows.context.rights().has_any(object, Privileges::SELECT | Privileges::USAGE);
        let ((value, is_called), steps) =
            (statement.database().sequence_state(sequence).await?, sequence.steps);
        add! { rows;
            schemaname: rows.schema_of(object), sequencename: object.name, sequenceowner: rows.owner_of(object),
            data_type: sequence.ty.oid(), start_value: sequence.start, min_value: steps.min, max_value: steps.max,
            increment_by: steps.increment, cycle: steps.cycle, cache_size: 1,
            last_value: (is_called && may_read).then_some(value),
        }
    }
    Ok(rows.finish())
}

/// Of the statistics, only the number of rows is kept.
pub(super) async fn tables(
    mut rows: Rows<'_>,
    Invocation { snapshot, .. }: &Invocation,
) -> Finished {
    let objects: Vec<_> = rows.directory.relations().collect();
    for object in objects {
        let Some(table) = object.table() else { continue };
        let size = snapshot.table_size(table).await?;
        add! { rows; relid: object.oid, schemaname: rows.schema_of(object), relname: object.name, n_live_tup: size.rows }
    }
    Ok(rows.finish())
}

/// The bytes of every table and index.
pub(crate) async fn sizes(snapshot: &Snapshot) -> Result<Vec<(Oid, u64)>> {
    let tables: Vec<_> = snapshot.catalog().objects().filter_map(|object| object.table()).collect();
    let mut sizes = Vec::new();
    for table in tables {
        sizes.push((table.oid, snapshot.table_size(table).await?.bytes));
        for usage in
            if table.indexes.is_empty() { Vec::new() } else { snapshot.index_usage(table).await? }
        {
            let index = table.indexes.iter().find(|index| index.name == usage.name);
            sizes.extend(index.map(|index| (index.oid, usage.bytes as u64)));
        }
    }
    Ok(sizes)
}
