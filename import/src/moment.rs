//! Reads dates and times as people write them: `31.01.2024`, `1/31/24 2:30 PM`, `Jan 31st, 2024`.

use std::fmt;

use jiff::civil::{Date, Time};

use crate::number::is_digits;

/// In English, German, French and Spanish. A name may be cut to three letters or more.
const MONTHS: [&str; 12] = [
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// Two-digit years from this one on are of the 1900s, as in PostgreSQL.
pub(crate) const FIRST_OLD_YEAR: i16 = 70;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

impl DateOrder {
    pub const ALL: [DateOrder; 3] = [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd];
}

/// A date, a time of day, or both.
#[derive(Clone, Copy, Default)]
pub(crate) struct Moment {
    /// The date in each [`DateOrder`], where it is one. All are `None` beside a mere time.
    dates: [Option<Date>; 3],
    /// The orders in which nobody writes this spelling, unless they say so.
    unusual: [bool; 3],
    pub has_short_year: bool,
    pub time: Option<Time>,
    /// Minutes ahead of UTC.
    pub offset: Option<i32>,
}

impl Moment {
    pub fn read(text: &str) -> Option<Moment> {
        if !(4..=64).contains(&text.len()) || !text.bytes().any(|it| it.is_ascii_digit()) {
            return None;
        }
        let mut moment = Moment::default();
        let Some(colon) = text.find(':') else { return moment.with_date(text) };
        let date = text[..colon].trim_end_matches(|it: char| it.is_ascii_digit());
        (moment.time, moment.offset) = read_time(&text[date.len()..])?;
        if date.is_empty() {
            return Some(moment);
        }
        moment.with_date(date.strip_suffix(['T', ' '])?.trim_end_matches([' ', ',']))
    }

    pub fn has_date(&self) -> bool {
        self.dates.iter().any(Option::is_some)
    }

    pub fn date(&self, order: DateOrder) -> Option<Date> {
        self.dates[order as usize]
    }

    pub fn is_unusual(&self, order: DateOrder) -> bool {
        self.unusual[order as usize]
    }

    /// As ISO 8601 has it.
    pub fn display(&self, order: DateOrder) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            match (self.date(order), self.time) {
                (Some(date), Some(time)) => write!(f, "{date} {time}")?,
                (Some(date), None) => write!(f, "{date}")?,
                (None, time) => write!(f, "{}", time.unwrap_or_default())?,
            }
            self.offset.map_or(Ok(()), |minutes| {
                let sign = if minutes < 0 { '-' } else { '+' };
                write!(f, "{sign}{:02}:{:02}", minutes.abs() / 60, minutes.abs() % 60)
            })
        })
    }

    fn with_date(mut self, text: &str) -> Option<Moment> {
        let marks = ['-', '/', '.', ' ', ',', '年', '月', '日'];
        let mut parts = text.split(marks).filter(|part| !part.is_empty()).peekable();
        parts.next_if(|part| WEEKDAYS.iter().any(|day| abbreviates(part, day)));
        let parts = [parts.next()?, parts.next()?, parts.next()?, parts.next().unwrap_or("")];
        let [a, b, c, ""] = parts else { return None };
        if [a, b, c].into_iter().all(is_digits) {
            let mut between = text.chars().filter(|it| marks.contains(it));
            let mark = between.next()?;
            let is_even = mark == '年'
                || (!matches!(mark, ' ' | ',') && between.all(|it| it == mark || it == ' '));
            // 1.2.10 is a version.
            if !is_even || (mark == '.' && text.len() < 8) {
                return None;
            }
            let [dmy, mdy, ymd] = [(c, b, a), (c, a, b), (a, b, c)]
                .map(|(year, month, day)| date(year, small(month)?, day));
            self.has_short_year = a.len() < 4 && c.len() < 4;
            self.dates = if a.len() == 4 { [ymd; 3] } else { [dmy, mdy, ymd] };
            if a.len() < 4 {
                self.unusual = [
                    false,
                    mark == '.' && dmy.is_some(),
                    mark != '-' && (dmy.is_some() || mdy.is_some()),
                ];
            }
        } else {
            let (year, month, day) = match (month(a), month(b)) {
                (Some(month), None) => (c, month, b),
                (None, Some(month)) if a.len() == 4 && is_digits(a) => (a, month, c),
                (None, Some(month)) => (c, month, a),
                _ => return None,
            };
            let plain = ["st", "nd", "rd", "th"].iter().find_map(|it| day.strip_suffix(it));
            self.has_short_year = year.len() < 4;
            self.dates = [date(year, month, plain.unwrap_or(day)); 3];
        }
        self.has_date().then_some(self)
    }
}

fn abbreviates(part: &str, name: &str) -> bool {
    part.len() >= 3 && !is_digits(part) && name.starts_with(&part.to_lowercase())
}

fn month(part: &str) -> Option<i8> {
    let mut months =
        (1..).zip(MONTHS).filter(|it| it.1.split(' ').any(|name| abbreviates(part, name)));
    months.next().filter(|_| months.next().is_none()).map(|it| it.0)
}

/// A number of one or two digits.
fn small(text: &str) -> Option<i8> {
    (text.len() <= 2 && is_digits(text)).then(|| text.parse().ok())?
}

fn date(year: &str, month: i8, day: &str) -> Option<Date> {
    let year = match (year.len(), is_digits(year).then(|| year.parse::<i16>().ok())??) {
        (2, year) => year + if year < FIRST_OLD_YEAR { 2000 } else { 1900 },
        (4, year @ 1..) => year,
        _ => return None,
    };
    Date::new(year, month, small(day)?).ok()
}

fn read_time(text: &str) -> Option<(Option<Time>, Option<i32>)> {
    let end = text.find(|it| !matches!(it, '0'..='9' | ':' | '.' | ',')).unwrap_or(text.len());
    let (clock, rest) = (&text[..end], text[end..].trim_start().to_ascii_uppercase());
    let (clock, fraction) = clock.split_once(['.', ',']).unwrap_or((clock, ""));
    let mut parts = clock.split(':');
    let (mut hour, minute, second) = (small(parts.next()?)?, parts.next()?, parts.next());
    let is_complete = minute.len() == 2 && second.map_or(fraction.is_empty(), |it| it.len() == 2);
    if !is_complete || parts.next().is_some() || fraction.len() > 9 || !is_digits(fraction) {
        return None;
    }
    let mut zone = rest.as_str();
    for (suffix, hours) in [("AM", 0), ("A.M.", 0), ("PM", 12), ("P.M.", 12)] {
        if let Some(rest) = zone.strip_prefix(suffix).filter(|_| (1..=12).contains(&hour)) {
            (hour, zone) = (hour % 12 + hours, rest.trim_start());
            break;
        }
    }
    let nanoseconds = fraction.parse().unwrap_or(0) * 10i32.pow(9 - fraction.len() as u32);
    let time = Time::new(hour, small(minute)?, small(second.unwrap_or("0"))?, nanoseconds).ok()?;
    Some((Some(time), if zone.is_empty() { None } else { Some(read_offset(zone)?) }))
}

fn read_offset(zone: &str) -> Option<i32> {
    if matches!(zone, "Z" | "UTC" | "GMT") {
        return Some(0);
    }
    let zone = zone.strip_prefix("UTC").or(zone.strip_prefix("GMT")).unwrap_or(zone);
    let digits = zone.strip_prefix(['+', '-'])?;
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() == 4 => digits.split_at_checked(2)?,
        None => (digits, "0"),
    };
    let (hours, minutes) = (i32::from(small(hours)?), i32::from(small(minutes)?));
    let sign = if zone.starts_with('-') { -1 } else { 1 };
    (hours < 16 && minutes < 60).then_some(sign * (hours * 60 + minutes))
}
