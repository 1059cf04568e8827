//! Time zones: the IANA database, POSIX rules, fixed offsets and abbreviations.
//!
//! The database is the one built into the program, never the machine's, so all nodes agree.

use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;

use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp};

use super::abbreviations::{self, Meaning};
use super::calendar::{
    DAYS_PER_CYCLE, MICROS_PER_DAY, MICROS_PER_SECOND, UNIX_EPOCH_DAYS, checked_timestamp,
    is_finite_timestamp, split,
};
use crate::{Error, Interval, Names, Result, SqlState, Styles, Type, Value};

/// A fixed offset must be less than a week, as in PostgreSQL.
const MAX_OFFSET_SECONDS: u32 = 168 * 3600 - 1;

/// No zone has had more changes of its clocks since, or until, it used one of its abbreviations.
const MAX_CHANGES_SEARCHED: usize = 200;

/// A time zone. It is cheap to clone.
///
/// A session's zone also carries all else on which the text form of a value depends: its styles,
/// the instant that `'now'` means, and the names of objects.
#[derive(Clone)]
pub struct Zone {
    definition: Option<Arc<Definition>>,
    pub styles: Styles,
    /// When the transaction began, as a `timestamptz`. `None` outside a session.
    pub now: Option<i64>,
    pub names: Option<Arc<dyn Names>>,
}

struct Definition {
    name: String,
    rules: Rules,
}

enum Rules {
    /// Seconds east of Greenwich.
    Fixed(i32),
    Changing(TimeZone),
    /// What the name, an abbreviation, last meant in this zone. So it ignores summer time.
    Abbreviation(TimeZone),
}

impl Zone {
    pub const UTC: Zone =
        Zone { definition: None, styles: Styles::DEFAULT, now: None, names: None };

    /// Reads a value of the `TimeZone` setting: a zone's name, a POSIX rule, or the way east of
    /// Greenwich in hours or as `INTERVAL '..'`.
    pub fn parse(text: &str) -> Result<Zone> {
        let zone = match text.parse::<f64>() {
            Ok(hours) if hours.is_finite() => Zone::fixed((hours * 3600.0) as i32).ok(),
            _ if let Some(interval) = quoted_interval(text) => Zone::from_interval(interval)?,
            _ => Zone::from_name(text),
        };
        zone.ok_or_else(|| {
            Error::new(
                SqlState::INVALID_PARAMETER_VALUE,
                format!("invalid value for parameter \"TimeZone\": \"{text}\""),
            )
        })
    }

    /// Reads a zone as `AT TIME ZONE` does: an abbreviation, a zone's name or a POSIX rule.
    pub fn lookup(text: &str) -> Result<Zone> {
        thread_local! {
            /// A query asks for the same zone for every row.
            static LAST: RefCell<Option<(String, Zone)>> = const { RefCell::new(None) };
        }
        LAST.with_borrow_mut(|last| {
            if let Some((_, zone)) = last.as_ref().filter(|(name, _)| name == text) {
                return Ok(zone.clone());
            }
            let Some(zone) = Zone::from_abbreviation(text).or_else(|| Zone::from_name(text)) else {
                let message = format!("time zone \"{text}\" not recognized");
                return Err(Error::new(SqlState::INVALID_PARAMETER_VALUE, message));
            };
            *last = Some((text.to_owned(), zone.clone()));
            Ok(zone)
        })
    }

    fn from_interval(text: &str) -> Result<Option<Zone>> {
        Ok(match Value::parse(text, Type::Interval(None), &Zone::UTC)? {
            Value::Interval(Interval { months: 0, days: 0, micros }) => {
                (micros / MICROS_PER_SECOND).try_into().ok().and_then(|east| Zone::fixed(east).ok())
            }
            _ => None,
        })
    }

    /// The zone that is always this far east of Greenwich.
    pub fn fixed(seconds_east: i32) -> Result<Zone> {
        let size = seconds_east.unsigned_abs();
        if size > MAX_OFFSET_SECONDS {
            return Err(Error::new(
                SqlState::INVALID_PARAMETER_VALUE,
                "UTC timezone offset is out of range",
            ));
        }
        let mut digits = Vec::new();
        super::format::write_offset(size as i32, &mut digits);
        let digits = String::from_utf8_lossy(&digits[1..]);
        let (iso, posix) = if seconds_east < 0 { ('-', '+') } else { ('+', '-') };
        Ok(Zone::new(format!("<{iso}{digits}>{posix}{digits}"), Rules::Fixed(seconds_east)))
    }

    fn new(name: String, rules: Rules) -> Zone {
        Zone { definition: Some(Arc::new(Definition { name, rules })), ..Zone::UTC }
    }

    fn from_abbreviation(text: &str) -> Option<Zone> {
        let rules = match abbreviations::find(text)? {
            Meaning::SecondsEast(0) => return Some(Zone::UTC),
            Meaning::SecondsEast(seconds) => Rules::Fixed(seconds),
            Meaning::AsIn(zone) => Rules::Abbreviation(TimeZone::get(zone).ok()?),
        };
        Some(Zone::new(text.to_ascii_uppercase(), rules))
    }

    fn from_name(text: &str) -> Option<Zone> {
        if text.eq_ignore_ascii_case("UTC") {
            return Some(Zone::UTC);
        }
        if let Ok(zone) = TimeZone::get(text)
            && let Some(name) = zone.iana_name()
        {
            return Some(Zone::new(name.to_owned(), Rules::Changing(zone)));
        }
        let name = text.to_ascii_uppercase();
        let rules = match posix_offset(&name) {
            Some(seconds_west) => Rules::Fixed(-seconds_west),
            None if name.contains(',') => Rules::Changing(TimeZone::posix(&name).ok()?),
            // A rule that names a summer time but not its dates takes those of the United States.
            None => Rules::Changing(TimeZone::posix(&format!("{name},M3.2.0,M11.1.0")).ok()?),
        };
        Some(Zone::new(name, rules))
    }

    /// What `SHOW TimeZone` gives.
    pub fn name(&self) -> &str {
        self.definition.as_ref().map_or("UTC", |definition| &definition.name)
    }

    #[inline]
    fn rules(&self) -> &Rules {
        self.definition.as_ref().map_or(&Rules::Fixed(0), |definition| &definition.rules)
    }

    /// Seconds east of Greenwich at a finite instant.
    #[inline]
    pub fn offset_at(&self, utc: i64) -> i32 {
        match self.rules() {
            Rules::Fixed(seconds) => *seconds,
            Rules::Changing(zone) => zone.to_offset(within_library_range(split(utc))).seconds(),
            Rules::Abbreviation(zone) => self.meaning(zone, utc),
        }
    }

    /// The offset of this abbreviation at its last use up to an instant, or else at its first use.
    /// If the database knows it by no letters, that is the zone's own offset.
    fn meaning(&self, zone: &TimeZone, utc: i64) -> i32 {
        let at = within_library_range(split(utc));
        let before = zone.preceding(at + SignedDuration::from_secs(1)).take(MAX_CHANGES_SEARCHED);
        let mut changes = before.chain(zone.following(at).take(MAX_CHANGES_SEARCHED));
        let used = changes.find(|change| change.abbreviation() == self.name());
        used.map_or_else(|| zone.to_offset(at), |change| change.offset()).seconds()
    }

    /// Whether this is a place whose clocks have ever changed.
    pub(super) fn has_changes(&self) -> bool {
        matches!(self.rules(), Rules::Changing(zone) if zone.following(Timestamp::MIN).next().is_some())
    }

    /// The abbreviation in use at a finite instant, such as `CEST`.
    pub fn abbreviation_at(&self, utc: i64) -> String {
        match self.rules() {
            Rules::Fixed(_) | Rules::Abbreviation(_) => {
                split_posix_name(self.name()).map_or("", |(name, _)| name).to_owned()
            }
            Rules::Changing(zone) => {
                zone.to_offset_info(within_library_range(split(utc))).abbreviation().to_owned()
            }
        }
    }

    pub fn is_summer_time_at(&self, utc: i64) -> bool {
        matches!(self.rules(), Rules::Changing(zone) if zone.to_offset_info(within_library_range(split(utc))).dst().is_dst())
    }

    /// Those of the IANA database.
    pub fn all() -> impl Iterator<Item = Zone> {
        jiff::tz::db().available().filter_map(|name| Zone::from_name(name.as_str()))
    }

    /// The `timestamp` that clocks here show at an instant. Infinities are kept.
    pub fn to_local(&self, utc: i64) -> Result<i64> {
        if is_finite_timestamp(utc) {
            checked_timestamp(self.wall_clock(utc).into())
        } else {
            Ok(utc)
        }
    }

    /// The instant at which clocks here show a `timestamp`. Infinities are kept. A time that the
    /// clocks skip is read by the offset before the change, and one that they repeat by that after.
    pub fn to_utc(&self, local: i64) -> Result<i64> {
        let (days, micros) = split(local);
        if is_finite_timestamp(local) { self.instant(days, micros) } else { Ok(local) }
    }

    /// As [`Zone::to_local`] for a finite instant, but it may lie a little outside the range.
    #[inline]
    pub(crate) fn wall_clock(&self, utc: i64) -> i64 {
        utc.saturating_add(i64::from(self.offset_at(utc)) * MICROS_PER_SECOND)
    }

    /// As [`Zone::to_utc`], for a date and a time of day.
    #[inline]
    pub fn instant(&self, days: i64, micros: i64) -> Result<i64> {
        let micros = micros - i64::from(self.offset_on(days, micros)) * MICROS_PER_SECOND;
        checked_timestamp(i128::from(days) * i128::from(MICROS_PER_DAY) + i128::from(micros))
    }

    /// Seconds east of Greenwich when the clocks here show a date and a time of day.
    #[inline]
    pub(super) fn offset_on(&self, days: i64, micros: i64) -> i32 {
        match self.rules() {
            Rules::Fixed(seconds) => *seconds,
            Rules::Changing(zone) => local_offset(zone, days, micros),
            Rules::Abbreviation(zone) => {
                let offset = i64::from(local_offset(zone, days, micros)) * MICROS_PER_SECOND;
                self.meaning(
                    zone,
                    days.saturating_mul(MICROS_PER_DAY).saturating_add(micros - offset),
                )
            }
        }
    }

    /// Its seconds east of Greenwich, if it is given by them or by an abbreviation that means them.
    pub(super) fn fixed_offset(&self) -> Option<i32> {
        if let Rules::Fixed(seconds) = self.rules() { Some(*seconds) } else { None }
    }
}

/// What is between the quotes of `INTERVAL '..'`.
fn quoted_interval(text: &str) -> Option<&str> {
    let (word, rest) = text.split_at_checked("interval".len())?;
    let quoted = rest.trim_start().strip_prefix('\'')?.strip_suffix('\'')?;
    word.eq_ignore_ascii_case("interval").then_some(quoted)
}

fn local_offset(zone: &TimeZone, days: i64, micros: i64) -> i32 {
    let local = TimeZone::UTC.to_datetime(within_library_range((days, micros)));
    match zone.to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset }
        | AmbiguousOffset::Gap { before: offset, .. }
        | AmbiguousOffset::Fold { after: offset, .. } => offset.seconds(),
    }
}

/// The library ends with the year 9999. Long before that a zone has only its yearly rule, so a far
/// date has the offset of the same day in an earlier 400-year cycle.
fn within_library_range((days, micros): (i64, i64)) -> Timestamp {
    const NEAR_DAYS: i64 = 10 * DAYS_PER_CYCLE;
    let days = if days.abs() > NEAR_DAYS {
        days.signum() * NEAR_DAYS + days % DAYS_PER_CYCLE
    } else {
        days
    };
    Timestamp::from_second((days - UNIX_EPOCH_DAYS) * 86_400 + micros / MICROS_PER_SECOND)
        .expect("within 4,400 years of 2000")
}

/// Splits the abbreviation, which may be empty or in angle brackets, off a POSIX rule.
fn split_posix_name(rule: &str) -> Option<(&str, &str)> {
    match rule.strip_prefix('<') {
        Some(quoted) => quoted.split_once('>'),
        None => Some(rule.split_at(
            rule.find(|c| matches!(c, '0'..='9' | '+' | '-' | ',')).unwrap_or(rule.len()),
        )),
    }
}

/// The seconds west of Greenwich in a POSIX rule that has no summer time, such as `UTC-5:30`.
fn posix_offset(rule: &str) -> Option<i32> {
    let (_, offset) = split_posix_name(rule)?;
    let mut parts = offset.strip_prefix(['+', '-']).unwrap_or(offset).split(':');
    let mut seconds = 0;
    for ((unit, limit), part) in [(3600, 168), (60, 60), (1, 60)].into_iter().zip(&mut parts) {
        let digits = part.bytes().all(|byte| byte.is_ascii_digit());
        seconds += unit * part.parse::<i32>().ok().filter(|count| digits && *count < limit)?;
    }
    parts.next().is_none().then_some(if offset.starts_with('-') { -seconds } else { seconds })
}

impl Default for Zone {
    fn default() -> Zone {
        Zone::UTC
    }
}

/// A name fixes its rules, so those need no comparing.
impl PartialEq for Zone {
    fn eq(&self, other: &Zone) -> bool {
        self.name() == other.name() && (self.styles, self.now) == (other.styles, other.now)
    }
}

impl Eq for Zone {}

impl fmt::Debug for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
