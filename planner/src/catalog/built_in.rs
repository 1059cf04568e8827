//! What every database has: types, functions, collations and time zones.

use crescando_frontend::functions::{PROCEDURES, Volatility};
use crescando_frontend::system::{PG_CATALOG, TYPE_ROWS};
use crescando_storage::{Interval, Result, Type, Value, Zone};
use crescando_table::Oid;

use super::rows::{Cell, Rows, add};

/// PostgreSQL's oids, on which its tools rely.
pub(super) const HEAP: u32 = 2;
pub(super) const BTREE: u32 = 403;
pub(super) const DEFAULT_TABLESPACE: u32 = 1663;
const ANY_ARRAY: u32 = 2277;
const INTERNAL_LANGUAGE: u32 = 12;

/// The schema `crescando` shows as an extension that is built in, which `pg_dump` leaves out.
pub(super) const EXTENSION: Oid = Oid(13_000);

/// An operator class has the oid of its type, and this much more.
const OPERATOR_CLASSES: u32 = 10_000;

/// A type's value in one of the columns of `pg_type`.
pub(super) fn type_property(ty: Type, column: &str) -> &'static str {
    let place = TYPE_ROWS[0].iter().position(|name| *name == column);
    let row = TYPE_ROWS.iter().find(|row| row[1] == ty.catalog_name());
    place.zip(row).map_or("", |(place, row)| row[place])
}

pub(super) fn operator_class(ty: Type) -> u32 {
    OPERATOR_CLASSES + if ty.element().is_some() { ANY_ARRAY } else { ty.oid() }
}

pub(super) fn types(rows: &mut Rows) -> Result<()> {
    let same: [(&str, &dyn Cell); 5] = [
        ("typnamespace", &PG_CATALOG),
        ("typowner", &Oid::SUPERUSER),
        ("typisdefined", &true),
        ("typdelim", &","),
        ("typtypmod", &-1),
    ];
    for values in &TYPE_ROWS[1..] {
        let own = TYPE_ROWS[0].iter().zip(values).map(|(name, value)| (*name, value as &dyn Cell));
        rows.add(&own.chain(same).collect::<Vec<_>>())?;
    }
    Ok(())
}

pub(super) fn procedures(rows: &mut Rows) -> Result<()> {
    for it in PROCEDURES.iter() {
        let volatility = match it.volatility {
            Volatility::Immutable => "i",
            Volatility::Stable => "s",
            Volatility::Volatile => "v",
        };
        add! { rows;
            oid: it.oid, proname: it.name, pronamespace: PG_CATALOG, proowner: Oid::SUPERUSER,
            prolang: INTERNAL_LANGUAGE, procost: 1, prokind: "f", proretset: it.returns_set,
            provolatile: volatility, proparallel: "s", pronargs: it.arguments.len(),
            prorettype: it.result, proargtypes: it.arguments, prosrc: it.name,
        }
    }
    Ok(())
}

pub(super) fn operator_classes(rows: &mut Rows) -> Result<()> {
    let types = Type::ALL.into_iter().filter(|ty| ty.is_comparable());
    for (ty, name) in types.map(|ty| (ty.oid(), ty.catalog_name())).chain([(ANY_ARRAY, "array")]) {
        add! { rows;
            oid: OPERATOR_CLASSES + ty, opcmethod: BTREE, opcname: format!("{name}_ops"),
            opcnamespace: PG_CATALOG, opcowner: Oid::SUPERUSER, opcintype: ty, opcdefault: true,
        }
    }
    Ok(())
}

pub(super) fn access_methods(rows: &mut Rows) -> Result<()> {
    add! { rows; oid: HEAP, amname: "heap", amtype: "t" }
    add! { rows; oid: BTREE, amname: "btree", amtype: "i" }
    Ok(())
}

pub(super) fn collations(rows: &mut Rows) -> Result<()> {
    for (oid, name) in [(100, "default"), (950, "C"), (951, "POSIX"), (12_900, "C.utf8")] {
        let locale = Some(name).filter(|name| *name != "default");
        add! { rows;
            oid: oid, collname: name, collnamespace: PG_CATALOG, collowner: Oid::SUPERUSER,
            collprovider: locale.map_or("d", |_| "c"), collisdeterministic: true, collencoding: -1,
            collcollate: locale, collctype: locale,
        }
    }
    Ok(())
}

pub(super) fn tablespaces(rows: &mut Rows) -> Result<()> {
    add! { rows; oid: DEFAULT_TABLESPACE, spcname: "pg_default", spcowner: Oid::SUPERUSER }
    Ok(())
}

pub(super) fn time_zones(rows: &mut Rows) -> Result<()> {
    let now = rows.context.now;
    for zone in Zone::all() {
        let offset =
            Interval { micros: i64::from(zone.offset_at(now)) * 1_000_000, ..Interval::default() };
        add! { rows;
            name: zone.name(), abbrev: zone.abbreviation_at(now), utc_offset: Value::Interval(offset),
            is_dst: zone.is_summer_time_at(now),
        }
    }
    Ok(())
}

pub(super) fn extensions(rows: &mut Rows) -> Result<()> {
    add! { rows;
        oid: EXTENSION, extname: "crescando", extowner: Oid::SUPERUSER, extnamespace: PG_CATALOG,
        extversion: env!("CARGO_PKG_VERSION"),
    }
    Ok(())
}
