//! The rows of `pg_catalog` and `information_schema`.
//!
//! They are made from the catalog of the statement's snapshot, each time that a statement reads
//! them, and tools' queries then run over them like any others. So there is nothing to keep in step,
//! and every node shows the same. A relation that nothing here fills is one of a kind of object that
//! Crescando has none of, such as triggers, or one that describes PostgreSQL's own built-in operators,
//! casts and languages.

mod built_in;
mod constraints;
mod relations;
mod roles;
mod rows;
mod server;
mod standard;

use crescando_frontend::SystemView;
use crescando_frontend::system::PG_CATALOG;
use crescando_storage::{Result, Value};

use self::rows::Rows;
pub(crate) use self::server::sizes;
use crate::prepared::Invocation;

pub(crate) async fn rows(view: SystemView, invocation: &Invocation) -> Result<Vec<Vec<Value>>> {
    let mut rows = Rows::new(view, &invocation.context);
    let fill = match view.name() {
        name if view.object().parent != PG_CATALOG => standard::filler(name),
        "pg_am" => built_in::access_methods,
        "pg_attrdef" => relations::defaults,
        "pg_attribute" => relations::attributes,
        "pg_auth_members" => roles::members,
        "pg_authid" | "pg_roles" => roles::roles,
        "pg_class" => relations::classes,
        "pg_collation" => built_in::collations,
        "pg_constraint" => constraints::constraints,
        "pg_database" => roles::databases,
        "pg_db_role_setting" => roles::settings,
        "pg_depend" => constraints::dependencies,
        "pg_description" => constraints::descriptions,
        "pg_extension" => built_in::extensions,
        "pg_group" => roles::groups,
        "pg_index" => constraints::indexes,
        "pg_indexes" => constraints::index_definitions,
        "pg_init_privs" => roles::initial_privileges,
        "pg_namespace" => roles::schemas,
        "pg_opclass" => built_in::operator_classes,
        "pg_proc" => built_in::procedures,
        "pg_rewrite" => relations::rules,
        "pg_sequence" => relations::sequences,
        "pg_shadow" | "pg_user" => roles::users,
        "pg_shdescription" => roles::descriptions,
        "pg_tables" => relations::tables,
        "pg_tablespace" => built_in::tablespaces,
        "pg_timezone_names" => built_in::time_zones,
        "pg_type" => built_in::types,
        "pg_views" => relations::views,
        "pg_sequences" => return server::sequences(rows, invocation).await,
        "pg_settings" => return server::settings(rows, invocation),
        "pg_stat_activity" => return server::activity(rows, invocation),
        "pg_stat_all_tables" | "pg_stat_user_tables" => {
            return server::tables(rows, invocation).await;
        }
        _ => |_: &mut Rows| Ok(()),
    };
    fill(&mut rows)?;
    Ok(rows.finish())
}
