//! Input of intervals: `1 day 2 hours ago`, SQL's `1-2 3 4:05:06`, and ISO 8601's `P1Y2M3DT4H`.

use super::calendar::{
    DAYS_PER_MONTH, MICROS_PER_DAY, MICROS_PER_HOUR, MICROS_PER_MINUTE, MICROS_PER_SECOND,
};
use super::interval_modifier::{Field, IntervalModifier};
use super::tokens::{self, Fault, Parsed, Token, integer, split_fraction};
use crate::{Interval, IntervalStyle, Result};

/// A unit, as a multiple of the field that it adds to.
#[derive(Clone, Copy, PartialEq)]
enum Unit {
    Micros(i64),
    Days(i32),
    Month,
    Years(i32),
}

const MICROSECOND: Unit = Unit::Micros(1);
const MILLISECOND: Unit = Unit::Micros(1000);
const SECOND: Unit = Unit::Micros(MICROS_PER_SECOND);
const MINUTE: Unit = Unit::Micros(MICROS_PER_MINUTE);
const HOUR: Unit = Unit::Micros(MICROS_PER_HOUR);
const DAY: Unit = Unit::Days(1);
const WEEK: Unit = Unit::Days(7);
const YEAR: Unit = Unit::Years(1);

impl Unit {
    /// Only a word's first ten letters count.
    fn find(word: &str) -> Option<Unit> {
        Some(match &word[..word.len().min(10)] {
            "us" | "usec" | "usecs" | "usecond" | "useconds" | "microsecon" => MICROSECOND,
            "ms" | "msec" | "msecs" | "msecond" | "mseconds" | "millisecon" => MILLISECOND,
            "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
            "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
            "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
            "d" | "day" | "days" => DAY,
            "w" | "week" | "weeks" => WEEK,
            "mon" | "mons" | "month" | "months" => Unit::Month,
            "y" | "yr" | "yrs" | "year" | "years" => YEAR,
            "dec" | "decs" | "decade" | "decades" => Unit::Years(10),
            "c" | "cent" | "century" | "centuries" => Unit::Years(100),
            "mil" | "mils" | "millennia" | "millennium" => Unit::Years(1000),
            _ => return None,
        })
    }
}

pub(in crate::value) fn interval(
    text: &str,
    modifier: IntervalModifier,
    style: IntervalStyle,
) -> Result<Interval> {
    let sum = match text.strip_prefix('P') {
        Some(fields) => iso_8601(fields),
        None => with_words(&text.to_ascii_lowercase(), modifier, style),
    };
    let sum = sum.map_err(|fault| fault.into_error("interval", text))?;
    Interval::checked(
        i128::from(sum.years) * 12 + i128::from(sum.months),
        sum.days.into(),
        sum.micros.into(),
    )
}

#[derive(Default)]
struct Sum {
    years: i32,
    months: i32,
    days: i32,
    micros: i64,
}

fn add_to<T: Copy + Into<i128> + TryFrom<i128>>(field: &mut T, amount: i128) -> Parsed<()> {
    *field = ((*field).into() + amount).try_into().map_err(|_| Fault::FieldRange)?;
    Ok(())
}

impl Sum {
    /// Adds `whole + fraction` units. The fraction spills into the smaller fields, but that of a
    /// year only as far as months.
    fn add(&mut self, whole: i128, fraction: f64, unit: Unit) -> Parsed<()> {
        match unit {
            Unit::Micros(size) => {
                let spilt = fraction * size as f64;
                let rounded = if spilt.fract().abs() > 0.5 { spilt.round() } else { spilt.trunc() };
                add_to(&mut self.micros, whole * i128::from(size) + rounded as i128)
            }
            Unit::Days(size) => {
                let spilt = fraction * f64::from(size);
                add_to(&mut self.days, whole * i128::from(size) + spilt as i128)?;
                self.add(0, spilt.fract(), Unit::Micros(MICROS_PER_DAY))
            }
            Unit::Month => {
                add_to(&mut self.months, whole)?;
                self.add(0, fraction, Unit::Days(DAYS_PER_MONTH))
            }
            Unit::Years(size) => {
                add_to(&mut self.years, whole * i128::from(size))?;
                add_to(
                    &mut self.months,
                    (fraction * f64::from(size) * 12.0).round_ties_even() as i128,
                )
            }
        }
    }

    fn negated(self) -> Parsed<Sum> {
        match (
            [self.years, self.months, self.days].map(i32::checked_neg),
            self.micros.checked_neg(),
        ) {
            ([Some(years), Some(months), Some(days)], Some(micros)) => {
                Ok(Sum { years, months, days, micros })
            }
            _ => Err(Fault::FieldRange),
        }
    }
}

/// Reads from the right, so that a unit is known before its number. A number without one counts
/// in the type's last field if it is the last, and days if it stands before hours. No unit may come
/// twice.
fn with_words(text: &str, modifier: IntervalModifier, style: IntervalStyle) -> Parsed<Sum> {
    let (mut sum, mut seen) = (Sum::default(), Vec::new());
    let last = match modifier.last {
        Field::Year => YEAR,
        Field::Month => Unit::Month,
        Field::Day => DAY,
        Field::Hour => HOUR,
        Field::Minute => MINUTE,
        Field::Second => SECOND,
    };
    let (mut unit, mut ago) = (Some(last), false);
    let tokens = tokens::tokenize(text)?;
    let is_signed = |token: &Token| matches!(token, Token::Signed { .. });
    let all_negative = style == IntervalStyle::SqlStandard
        && matches!(&tokens[..], [Token::Signed { negative: true, .. }, rest @ ..] if !rest.iter().any(is_signed));
    for token in tokens.into_iter().rev() {
        let (sign, digits) = match token {
            Token::Word("ago") => {
                (unit, ago) = (None, true);
                continue;
            }
            Token::Word(word) => {
                unit = Some(Unit::find(word).ok_or(Fault::Syntax)?);
                continue;
            }
            Token::Signed { negative: true, digits } => (-1, digits),
            Token::Signed { digits, .. }
            | Token::Number(digits)
            | Token::Clock(digits)
            | Token::Compound(digits) => (if all_negative { -1 } else { 1 }, digits),
        };
        let given: &[Unit] = if digits.contains(':') {
            let lacks_hours = modifier.is_minute_to_second() && digits.matches(':').count() == 1;
            let (hours, micros) = match lacks_hours {
                true => tokens::clock(&format!("0:{digits}"))?,
                false => tokens::clock(digits)?,
            };
            sum.add(
                sign * (i128::from(hours) * i128::from(MICROS_PER_HOUR) + i128::from(micros)),
                0.0,
                MICROSECOND,
            )?;
            &[HOUR, MINUTE, SECOND, MILLISECOND, MICROSECOND]
        } else if let Some((years, months)) = digits.split_once('-') {
            let (years, months) = (integer::<i128>(years)?, integer::<i128>(months)?);
            if months >= 12 {
                return Err(Fault::FieldRange);
            }
            sum.add(sign * (years * 12 + months), 0.0, Unit::Month)?;
            &[Unit::Month]
        } else {
            let unit = unit.ok_or(Fault::Syntax)?;
            let (whole, fraction) = split_fraction(digits)?;
            let fraction = fraction.unwrap_or(0.0);
            sum.add(sign * integer::<i128>(whole)?, sign as f64 * fraction, unit)?;
            if unit == SECOND && fraction != 0.0 {
                &[SECOND, MILLISECOND, MICROSECOND]
            } else {
                &[unit]
            }
        };
        if given.iter().any(|unit| seen.contains(unit)) {
            return Err(Fault::Syntax);
        }
        seen.extend_from_slice(given);
        unit = Some(if given[0] == HOUR { DAY } else { given[0] });
    }
    match (seen.is_empty(), ago) {
        (true, _) => Err(Fault::Syntax),
        (false, true) => sum.negated(),
        (false, false) => Ok(sum),
    }
}

/// How one half of an ISO 8601 duration is written: the date before the `T`, or the time after it.
struct Half {
    /// With the letter that follows each. The first three are also those written without letters.
    units: &'static [(char, Unit)],
    separator: char,
    /// The length of the form that has neither letters nor separators.
    packed_digits: usize,
}

const DATE_HALF: Half = Half {
    units: &[('Y', YEAR), ('M', Unit::Month), ('D', DAY), ('W', WEEK)],
    separator: '-',
    packed_digits: 8,
};
const TIME_HALF: Half =
    Half { units: &[('H', HOUR), ('M', MINUTE), ('S', SECOND)], separator: ':', packed_digits: 6 };

/// Reads what follows the `P`.
fn iso_8601(text: &str) -> Parsed<Sum> {
    if text.is_empty() {
        return Err(Fault::Syntax);
    }
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let mut sum = Sum::default();
    DATE_HALF.read(date, &mut sum)?;
    TIME_HALF.read(time, &mut sum)?;
    Ok(sum)
}

impl Half {
    fn read(&self, text: &str, sum: &mut Sum) -> Parsed<()> {
        let unit_of =
            |letter| self.units.iter().find(|(name, _)| *name == letter).map(|(_, unit)| *unit);
        let unlettered = self.units[..3].iter().map(|(_, unit)| *unit);
        let mut add = |number: &str, unit| {
            let number = number
                .parse::<f64>()
                .ok()
                .filter(|_| !number.starts_with('+'))
                .ok_or(Fault::Syntax)?;
            // Beyond this a float no longer holds every integer.
            if number.abs() <= 1e15 {
                sum.add(number as i128, number.fract(), unit)
            } else {
                Err(Fault::FieldRange)
            }
        };
        let digits = text.trim_start_matches('-').bytes().take_while(u8::is_ascii_digit).count();
        if text.is_empty() || text.ends_with(|letter| unit_of(letter).is_some()) {
            let letters = text.chars().filter_map(unit_of);
            text.split(|letter| unit_of(letter).is_some())
                .zip(letters)
                .try_for_each(|(number, unit)| add(number, unit))
        } else if digits == self.packed_digits {
            if text.len() != digits {
                return Err(Fault::Syntax);
            }
            let (first, rest) = text.split_at(text.len() - 4);
            [first, &rest[..2], &rest[2..]]
                .into_iter()
                .zip(unlettered)
                .try_for_each(|(number, unit)| add(number, unit))
        } else {
            text.splitn(3, self.separator)
                .zip(unlettered)
                .try_for_each(|(number, unit)| add(number, unit))
        }
    }
}
