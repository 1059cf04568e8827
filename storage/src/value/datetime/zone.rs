//! Time zones: the IANA database, POSIX rules, fixed offsets and the common abbreviations.
//!
//! The database is the one built into the program, never the machine's, so all nodes agree.

use std::fmt;
use std::sync::Arc;

use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp};

use super::calendar::{
    DAYS_PER_CYCLE, MICROS_PER_DAY, MICROS_PER_SECOND, UNIX_EPOCH_DAYS, checked_timestamp,
    is_finite_timestamp, split,
};
use crate::{Error, Result, SqlState};

/// A fixed offset must be less than a week, as in PostgreSQL.
const MAX_OFFSET_SECONDS: u32 = 168 * 3600 - 1;

/// Abbreviations that mean one offset all year, by minutes east of Greenwich.
const ABBREVIATIONS: &[(i32, &[&str])] = &[
    (-600, &["HST"]),
    (-540, &["AKST"]),
    (-480, &["PST", "AKDT"]),
    (-420, &["MST", "PDT"]),
    (-360, &["CST", "MDT"]),
    (-300, &["EST", "CDT", "COT", "PET"]),
    (-240, &["AST", "EDT", "BOT"]),
    (-210, &["NST"]),
    (-180, &["ADT", "BRT", "UYT"]),
    (-150, &["NDT"]),
    (-120, &["BRST"]),
    (0, &["UTC", "Z", "GMT", "UT", "UCT", "ZULU", "WET"]),
    (60, &["CET", "MET", "MEZ", "BST", "WAT", "WETDST"]),
    (120, &["CEST", "MEST", "MESZ", "CETDST", "METDST", "EET", "IST", "SAST"]),
    (180, &["EEST", "EETDST", "EAT", "IDT"]),
    (240, &["MSD"]),
    (300, &["PKT"]),
    (345, &["NPT"]),
    (390, &["MMT"]),
    (420, &["ICT"]),
    (480, &["AWST", "HKT", "MYT", "PHT"]),
    (540, &["JST", "KST"]),
    (570, &["ACST"]),
    (600, &["AEST"]),
    (630, &["ACDT"]),
    (660, &["AEDT"]),
    (720, &["NZST"]),
    (780, &["NZDT"]),
];

/// Abbreviations whose offset has changed over the years, with the zone that records how.
const CHANGING_ABBREVIATIONS: &[(&str, &str)] = &[
    ("MSK", "Europe/Moscow"),
    ("SGT", "Asia/Singapore"),
    ("ART", "America/Argentina/Buenos_Aires"),
];

/// A time zone. It is cheap to clone.
#[derive(Clone)]
pub struct Zone(Option<Arc<Definition>>);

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
    pub const UTC: Zone = Zone(None);

    /// Reads a value of the `TimeZone` setting: a zone's name, a POSIX rule, or hours east of
    /// Greenwich.
    pub fn parse(text: &str) -> Result<Zone> {
        let zone = match text.parse::<f64>() {
            Ok(hours) if hours.is_finite() => Zone::fixed((hours * 3600.0) as i32).ok(),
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
        Zone::from_abbreviation(text).or_else(|| Zone::from_name(text)).ok_or_else(|| {
            Error::new(
                SqlState::INVALID_PARAMETER_VALUE,
                format!("time zone \"{text}\" not recognized"),
            )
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
        Zone(Some(Arc::new(Definition { name, rules })))
    }

    pub(super) fn from_abbreviation(text: &str) -> Option<Zone> {
        let matches = |name: &&str| name.eq_ignore_ascii_case(text);
        match ABBREVIATIONS.iter().find(|(_, names)| names.iter().any(matches)) {
            Some((0, _)) => Some(Zone::UTC),
            Some((minutes, _)) => {
                Some(Zone::new(text.to_ascii_uppercase(), Rules::Fixed(minutes * 60)))
            }
            None => {
                let (name, zone) = CHANGING_ABBREVIATIONS.iter().find(|(name, _)| matches(name))?;
                Some(Zone::new((*name).to_owned(), Rules::Abbreviation(TimeZone::get(zone).ok()?)))
            }
        }
    }

    pub(super) fn from_name(text: &str) -> Option<Zone> {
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
        self.0.as_ref().map_or("UTC", |definition| &definition.name)
    }

    #[inline]
    fn rules(&self) -> &Rules {
        self.0.as_ref().map_or(&Rules::Fixed(0), |definition| &definition.rules)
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
        let mut changes =
            zone.preceding(at + SignedDuration::from_secs(1)).chain(zone.following(at));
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
    pub(super) fn instant(&self, days: i64, micros: i64) -> Result<i64> {
        let at = |offset: i32| {
            let micros = micros - i64::from(offset) * MICROS_PER_SECOND;
            checked_timestamp(i128::from(days) * i128::from(MICROS_PER_DAY) + i128::from(micros))
        };
        match self.rules() {
            Rules::Fixed(seconds) => at(*seconds),
            Rules::Changing(zone) => at(local_offset(zone, days, micros)),
            Rules::Abbreviation(zone) => {
                at(self.meaning(zone, at(local_offset(zone, days, micros))?))
            }
        }
    }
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
        None => {
            Some(rule.split_at(rule.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rule.len())))
        }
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

/// A name fixes its rules, so zones are the same if their names are.
impl PartialEq for Zone {
    fn eq(&self, other: &Zone) -> bool {
        self.name() == other.name()
    }
}

impl Eq for Zone {}

impl fmt::Debug for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
