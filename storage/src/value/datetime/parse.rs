//! Input of dates, times and timestamps.
//!
//! Tokens fill [`Fields`] from left to right, and none may be filled twice. What a bare number
//! means depends on its length and on the fields filled so far. Where that leaves a choice, the
//! session's [`DateOrder`] decides.

use super::calendar::{
    self, Date, JULIAN_EPOCH_DAYS, MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_SECOND,
    UNIX_EPOCH_DAYS,
};
use super::iso;
use super::tokens::{self, Fault, Keyword, Parsed, Token, field, fraction_micros, split_fraction};
use crate::{DateOrder, Error, Result, TimeTz, Zone};

#[inline]
pub(in crate::value) fn date(text: &str, session: &Zone) -> Result<i32> {
    if let Some((days, [])) = iso::date(text.as_bytes()) {
        return Ok(days as i32);
    }
    match moment(text, session).map_err(|fault| fault.into_error("date", text))? {
        Moment::Infinity { negative } => Ok(if negative { i32::MIN } else { i32::MAX }),
        Moment::At { days, .. } => {
            calendar::checked_date(days).map_err(|error| quoting(error, text))
        }
    }
}

#[inline]
pub(in crate::value) fn time(text: &str, session: &Zone) -> Result<i64> {
    match iso::time(text.as_bytes()) {
        Some((micros, [])) => Ok(micros),
        _ => Ok(time_of_day(text, session).map_err(|fault| fault.into_error("time", text))?.micros),
    }
}

pub(in crate::value) fn timetz(text: &str, session: &Zone) -> Result<TimeTz> {
    time_of_day(text, session).map_err(|fault| fault.into_error("time with time zone", text))
}

/// If it `has_zone`, this reads a `timestamptz`. A `timestamp` ignores a zone in the text.
#[inline]
pub(in crate::value) fn timestamp(text: &str, has_zone: bool, session: &Zone) -> Result<i64> {
    if let Some((days, micros, offset)) = iso::timestamp(text.as_bytes()) {
        return match (has_zone, offset) {
            (false, _) => calendar::join(days, micros),
            (true, Some(offset)) => calendar::join(days, micros - offset * MICROS_PER_SECOND),
            (true, None) => session.instant(days, micros),
        };
    }
    let type_name = if has_zone { "timestamp with time zone" } else { "timestamp" };
    match moment(text, session).map_err(|fault| fault.into_error(type_name, text))? {
        Moment::Infinity { negative } => Ok(if negative { i64::MIN } else { i64::MAX }),
        Moment::At { days, micros, zone } => {
            let zone = if has_zone { zone.as_ref().unwrap_or(session) } else { &Zone::UTC };
            zone.instant(days, micros).map_err(|error| quoting(error, text))
        }
    }
}

fn quoting(error: Error, text: &str) -> Error {
    Error::new(error.state, format!("{error}: \"{text}\""))
}

enum Moment {
    At { days: i64, micros: i64, zone: Option<Zone> },
    Infinity { negative: bool },
}

fn moment(text: &str, session: &Zone) -> Parsed<Moment> {
    let mut fields = Fields::read(text, false, session)?;
    let (days, micros) = (fields.days()?, fields.micros()?);
    match (fields.special.take(), days) {
        (Some(special), None) if micros.is_none() => Ok(special),
        (None, Some(days)) => {
            Ok(Moment::At { days, micros: micros.unwrap_or(0), zone: fields.zone })
        }
        _ => Err(Fault::Syntax),
    }
}

fn time_of_day(text: &str, session: &Zone) -> Parsed<TimeTz> {
    let fields = Fields::read(text, true, session)?;
    let days = fields.days()?;
    // Even where the zone is dropped, PostgreSQL insists that it have a definite offset.
    if days.is_none() && fields.zone.as_ref().is_some_and(Zone::has_changes) {
        return Err(Fault::Syntax);
    }
    match fields.micros()? {
        Some(micros) if micros > MICROS_PER_DAY => Err(Fault::FieldRange),
        Some(micros) if fields.special.is_none() => {
            let days = days.or_else(|| session.today()).unwrap_or(0);
            let offset = fields.zone.as_ref().unwrap_or(session).offset_on(days, micros);
            Ok(TimeTz { micros, offset })
        }
        _ => Err(Fault::Syntax),
    }
}

#[derive(Default)]
struct Fields {
    /// The input is a `time`, so digits are not taken for a date.
    time_only: bool,
    session: Zone,
    year: Option<i64>,
    /// The year had one or two digits, and means one from 1970 to 2069.
    short_year: bool,
    month: Option<i64>,
    named_month: bool,
    day: Option<i64>,
    day_of_year: Option<i64>,
    julian_day: Option<i64>,
    before_christ: Option<bool>,
    weekday: Option<()>,
    /// The hour, and microseconds past it.
    clock: Option<(i64, i64)>,
    afternoon: Option<bool>,
    zone: Option<Zone>,
    summer: Option<()>,
    special: Option<Moment>,
}

fn fill<T>(slot: &mut Option<T>, value: T) -> Parsed<()> {
    if slot.replace(value).is_some() { Err(Fault::Syntax) } else { Ok(()) }
}

fn no_clock(word: &str) -> Fault {
    Fault::Other(Error::unsupported(format_args!("date/time input \"{word}\" outside a session")))
}

impl Fields {
    fn read(text: &str, time_only: bool, session: &Zone) -> Parsed<Fields> {
        let text = text.to_ascii_lowercase();
        let tokens = tokens::tokenize(&text)?;
        let mut fields = Fields { time_only, session: session.clone(), ..Fields::default() };
        let mut rest = &tokens[..];
        if time_only
            && let [Token::Compound(date), Token::Clock(_), ..]
            | [Token::Compound(date), .., Token::Compound(_)] = rest
        {
            fields.joined_date(date)?;
            rest = &rest[1..];
        }
        let mut rest = rest.iter().copied();
        while let Some(token) = rest.next() {
            match token {
                Token::Number(number) => fields.number(number)?,
                Token::Clock(clock) => fields.clock(clock)?,
                Token::Compound(text) => fields.compound(text)?,
                Token::Signed { negative, digits } => fields.offset(negative, digits)?,
                Token::Word(word) => match Keyword::find(word) {
                    Some(keyword) => fields.keyword(keyword, word, &mut rest)?,
                    None => fill(&mut fields.zone, Zone::lookup(word).map_err(|_| Fault::Syntax)?)?,
                },
            }
        }
        if fields.summer.is_some() {
            let standard =
                fields.zone.as_ref().and_then(Zone::fixed_offset).ok_or(Fault::Syntax)?;
            fields.zone = Some(Zone::fixed(standard + 3600).map_err(Fault::Other)?);
        }
        Ok(fields)
    }

    fn has_date(&self) -> bool {
        self.julian_day.is_some()
            || self.day_of_year.is_some()
            || self.year.and(self.month).and(self.day).is_some()
    }

    fn has_no_date(&self) -> bool {
        self.julian_day.or(self.year).or(self.month).or(self.day).is_none()
    }

    fn keyword<'a>(
        &mut self,
        keyword: Keyword,
        word: &str,
        rest: &mut impl Iterator<Item = Token<'a>>,
    ) -> Parsed<()> {
        match keyword {
            Keyword::Month(_) | Keyword::Weekday | Keyword::DaysFromToday(_) if self.time_only => {
                Err(Fault::Syntax)
            }
            Keyword::Month(month) => {
                // In `8 jan 1999` the number was taken for the month until now.
                if !self.named_month && self.day.is_none() {
                    self.day = self.month.take_if(|day| (1..=31).contains(day));
                }
                self.named_month = true;
                fill(&mut self.month, month)
            }
            Keyword::Weekday => fill(&mut self.weekday, ()),
            Keyword::Meridiem { afternoon } => fill(&mut self.afternoon, afternoon),
            Keyword::Era { before_christ } => fill(&mut self.before_christ, before_christ),
            Keyword::Time if !self.time_only && !self.has_date() => Err(Fault::Syntax),
            Keyword::Time => match rest.next() {
                Some(Token::Clock(clock)) => self.clock(clock),
                Some(Token::Number(text) | Token::Compound(text)) => self.packed_time(text),
                _ => Err(Fault::Syntax),
            },
            Keyword::Julian => match rest.next() {
                Some(Token::Number(text) | Token::Compound(text)) if self.has_no_date() => {
                    self.julian(text)
                }
                _ => Err(Fault::Syntax),
            },
            Keyword::Epoch => fill(
                &mut self.special,
                Moment::At { days: UNIX_EPOCH_DAYS, micros: 0, zone: Some(Zone::UTC) },
            ),
            Keyword::Infinity { negative } => {
                fill(&mut self.special, Moment::Infinity { negative })
            }
            Keyword::Midnight => fill(&mut self.clock, (0, 0)).and(fill(&mut self.zone, Zone::UTC)),
            Keyword::Now => self.now(),
            Keyword::DaysFromToday(days) => {
                self.set_days(self.session.today().ok_or_else(|| no_clock(word))? + days)
            }
            Keyword::Summer => fill(&mut self.summer, ()),
            Keyword::Noise => Ok(()),
        }
    }

    fn now(&mut self) -> Parsed<()> {
        let now = self.session.now.ok_or_else(|| no_clock("now"))?;
        let (days, micros) = calendar::split(self.session.wall_clock(now));
        if !self.time_only {
            self.set_days(days)?;
            let zone = Zone::fixed(self.session.offset_at(now)).map_err(Fault::Other)?;
            fill(&mut self.zone, zone)?;
        }
        self.set_clock((micros / MICROS_PER_HOUR, micros % MICROS_PER_HOUR))
    }

    fn set_days(&mut self, days: i64) -> Parsed<()> {
        let Date { year, month, day } = Date::from_days(days);
        if !self.has_no_date() {
            return Err(Fault::Syntax);
        }
        (self.year, self.month, self.day) = (Some(year), Some(month), Some(day));
        Ok(())
    }

    fn clock(&mut self, text: &str) -> Parsed<()> {
        self.set_clock(tokens::clock(text)?)
    }

    fn set_clock(&mut self, (hour, micros): (i64, i64)) -> Parsed<()> {
        if hour > 24 || hour * MICROS_PER_HOUR + micros > MICROS_PER_DAY {
            return Err(Fault::FieldRange);
        }
        fill(&mut self.clock, (hour, micros))
    }

    fn offset(&mut self, negative: bool, digits: &str) -> Parsed<()> {
        fill(&mut self.zone, Zone::fixed(tokens::offset(negative, digits)?).map_err(Fault::Other)?)
    }

    /// Takes off the `-08` of `040506-08`, which the tokenizer cannot tell from a date.
    fn strip_offset<'a>(&mut self, text: &'a str) -> Parsed<&'a str> {
        let Some((before, offset)) = text.split_once('-') else { return Ok(text) };
        self.offset(true, offset)?;
        Ok(before)
    }

    fn compound(&mut self, text: &str) -> Parsed<()> {
        if !self.time_only && !self.has_date() && self.month.and(self.day).is_none() {
            self.joined_date(text)
        } else if !text.starts_with(|c: char| c.is_ascii_digit()) {
            fill(&mut self.zone, Zone::lookup(text).map_err(Fault::Other)?)
        } else if self.clock.is_none() {
            self.packed_time(text)
        } else {
            Err(Fault::Syntax)
        }
    }

    /// Reads a whole date such as `1/8/1999`. A month's name goes first, as it settles the rest.
    fn joined_date(&mut self, text: &str) -> Parsed<()> {
        let parts =
            text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|part| !part.is_empty());
        let is_name = |part: &&str| part.starts_with(|c: char| c.is_ascii_alphabetic());
        for name in parts.clone().filter(is_name) {
            let Some(Keyword::Month(month)) = Keyword::find(name) else {
                return Err(Fault::Syntax);
            };
            fill(&mut self.month, month)?;
            self.named_month = true;
        }
        parts.filter(|part| !is_name(part)).try_for_each(|digits| self.date_field(digits))?;
        if self.has_date() && self.clock.is_none() && self.weekday.is_none() {
            Ok(())
        } else {
            Err(Fault::Syntax)
        }
    }

    fn number(&mut self, text: &str) -> Parsed<()> {
        if self.time_only || self.has_date() {
            self.packed_time(text)
        } else if text.contains('.') {
            if self.has_no_date() { self.joined_date(text) } else { self.packed_time(text) }
        } else if text.len() >= 6 && (self.has_no_date() || self.clock.is_none()) {
            let (year, rest) = text.split_at(text.len() - 4);
            self.short_year = year.len() == 2;
            fill(&mut self.year, field(year)?)?;
            fill(&mut self.month, field(&rest[..2])?)?;
            fill(&mut self.day, field(&rest[2..])?)
        } else {
            self.date_field(text)
        }
    }

    fn date_field(&mut self, digits: &str) -> Parsed<()> {
        let (value, long) = (Some(field(digits)?), digits.len() > 2);
        let order = self.session.styles.order;
        let is_year = long || order == DateOrder::Ymd;
        match (self.year, self.month, self.day) {
            _ if self.has_date() => return Err(Fault::Syntax),
            (Some(_), None, None) if digits.len() == 3 && matches!(value, Some(1..=366)) => {
                self.day_of_year = value
            }
            (None, None, None) if is_year => (self.year, self.short_year) = (value, !long),
            (None, None, None) if order == DateOrder::Dmy => self.day = value,
            (None, Some(_), None) if is_year && self.named_month => {
                (self.year, self.short_year) = (value, !long)
            }
            // In `8 jan 1999` the first number was taken for the year until now.
            (Some(_), Some(_), None) if long && self.short_year && self.named_month => {
                (self.day, self.year, self.short_year) = (self.year, value, false)
            }
            (_, None, _) => self.month = value,
            (_, Some(_), None) => self.day = value,
            (_, Some(_), Some(_)) => (self.year, self.short_year) = (value, !long),
        }
        Ok(())
    }

    /// Reads `hhmm` or `hhmmss`, perhaps with a fraction of a second.
    fn packed_time(&mut self, text: &str) -> Parsed<()> {
        let (digits, fraction) = split_fraction(self.strip_offset(text)?)?;
        let packed = match digits.len() {
            4 => field(digits)? * 100,
            6 => field(digits)?,
            _ => return Err(Fault::Syntax),
        };
        let (minutes, seconds) = (packed / 100 % 100, packed % 100);
        if minutes > 59 || seconds > 60 {
            return Err(Fault::FieldRange);
        }
        self.set_clock((
            packed / 10_000,
            (minutes * 60 + seconds) * MICROS_PER_SECOND + fraction_micros(fraction),
        ))
    }

    fn julian(&mut self, text: &str) -> Parsed<()> {
        let (digits, fraction) = split_fraction(self.strip_offset(text)?)?;
        self.julian_day = Some(field(digits)?);
        let Some(fraction) = fraction else { return Ok(()) };
        let micros = (fraction * MICROS_PER_DAY as f64) as i64;
        self.set_clock((micros / MICROS_PER_HOUR, micros % MICROS_PER_HOUR))
    }

    /// Checks the fields of the date that are given, and makes a date of them if they are all there.
    fn days(&self) -> Parsed<Option<i64>> {
        if let Some(day) = self.julian_day {
            return Ok(Some(JULIAN_EPOCH_DAYS + day));
        }
        let year = match (self.year, self.before_christ == Some(true)) {
            (None, _) => None,
            (Some(year), false) if self.short_year => {
                Some(year + if year < 70 { 2000 } else { 1900 })
            }
            (Some(0), _) => return Err(Fault::FieldRange),
            (Some(year), true) => Some(1 - year),
            (year, false) => year,
        };
        if self.month.is_some_and(|month| !(1..=12).contains(&month))
            || self.day.is_some_and(|day| !(1..=31).contains(&day))
        {
            return Err(Fault::FieldOrder);
        }
        match (year, self.month, self.day, self.day_of_year) {
            (Some(year), None, None, Some(day)) => Ok(Some(Date { year, month: 1, day }.to_days())),
            (Some(year), Some(month), Some(day), None) => {
                let date = Date { year, month, day };
                if date.is_valid() { Ok(Some(date.to_days())) } else { Err(Fault::FieldRange) }
            }
            (None, None, None, None) => Ok(None),
            _ => Err(Fault::Syntax),
        }
    }

    fn micros(&self) -> Parsed<Option<i64>> {
        let Some((hour, micros)) = self.clock else {
            return Ok(
                (self.afternoon == Some(true) && !self.time_only).then_some(12 * MICROS_PER_HOUR)
            );
        };
        let hour = match self.afternoon {
            None => hour,
            Some(_) if hour > 12 => return Err(Fault::FieldRange),
            Some(afternoon) => hour % 12 + 12 * i64::from(afternoon),
        };
        Ok(Some(hour * MICROS_PER_HOUR + micros))
    }
}
