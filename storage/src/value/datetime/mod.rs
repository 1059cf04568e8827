//! Dates, times, timestamps and intervals.
//!
//! All are plain counts from 2000-01-01 in the proleptic Gregorian calendar, as in PostgreSQL, and
//! span its whole range: from 4714 BC to the year 294276, or 5874897 for dates. That is far more
//! than date libraries cover, so `calendar` does the day arithmetic, and `zone` asks a library only
//! for a zone's offset at an instant.
//!
//! Input tries the fixed ISO layout first (`iso`), which is what programs send. Anything else is
//! cut into `tokens`, which `parse` and `parse_interval` then read by PostgreSQL's rules.

mod abbreviations;
pub mod calendar;
pub(super) mod format;
pub(super) mod format_interval;
mod interval;
mod interval_modifier;
mod iso;
pub(super) mod parse;
pub(super) mod parse_interval;
mod session;
mod styles;
mod timetz;
mod tokens;
mod zone;

pub use interval::Interval;
pub(super) use interval_modifier::IntervalModifier;
pub use styles::{DateOrder, DateStyle, IntervalStyle, Styles};
pub use timetz::TimeTz;
pub use zone::Zone;
