//! Chooses how a column is read, and turns its cells into what COPY takes.

use std::fmt::Write;

use anyhow::{Context, Result, bail, ensure};
use tokio_postgres::types::Type;

use crate::moment::{DateOrder, FIRST_OLD_YEAR, Moment};
use crate::number::{Decimal, Number};
use crate::options::Format;
use crate::records::Cell;
use crate::survey::{Survey, truth};

/// What `double precision` prints at most. A number with more digits stays exact, as `numeric`.
const FLOAT_DIGITS: usize = 17;

/// What the file as a whole says, for a column that does not say it itself.
pub(crate) struct Habits<'a> {
    pub format: &'a Format,
    pub decimal: Option<Decimal>,
    pub order: Option<DateOrder>,
    pub is_comma_separated: bool,
    pub is_padded: bool,
}

pub(crate) struct Column {
    /// Its place in the file.
    pub index: usize,
    pub name: String,
    pub ty: Type,
    /// What was assumed in reading it.
    pub remarks: Vec<String>,
    decimal: Decimal,
    currency: Option<char>,
    order: DateOrder,
    /// Whether quotes make text of an empty cell or of NA. They do not if every cell has them.
    quotes_matter: bool,
    keeps_na: bool,
}

impl Column {
    /// `ty` is that of an existing column, or what the user asked for.
    pub fn new(
        index: usize,
        name: String,
        ty: Option<Type>,
        survey: &Survey,
        habits: &Habits,
    ) -> Result<Self> {
        let mut column = Column {
            index,
            name,
            ty: Type::TEXT,
            remarks: Vec::new(),
            decimal: Decimal::Point,
            currency: None,
            order: DateOrder::Ymd,
            quotes_matter: survey.has_bare_cells,
            keeps_na: false,
        };
        match ty {
            Some(ty) => column.adopt(ty, survey, habits),
            None => column.infer(survey, habits),
        }
        .with_context(|| format!("column \"{}\"", column.name))?;
        column.remark_on_nulls(survey, habits.format);
        Ok(column)
    }

    fn adopt(&mut self, ty: Type, survey: &Survey, habits: &Habits) -> Result<()> {
        self.ty = ty;
        match self.ty {
            _ if self.is_number() => self.choose_decimal(survey, habits),
            Type::DATE | Type::TIMESTAMP | Type::TIMESTAMPTZ => self.choose_order(survey, habits),
            _ => Ok(()),
        }
    }

    fn infer(&mut self, survey: &Survey, habits: &Habits) -> Result<()> {
        let Survey { values, dates, times, truths: [noes, ayes], .. } = *survey;
        let offsets = survey.has_offsets.count;
        if values == 0 {
        } else if let Some(&decimal) = survey.decimals().first() {
            if let Some(code) = &survey.numbers[decimal as usize].codes.first {
                self.remarks.push(format!("for codes such as {code}"));
                return Ok(());
            }
            self.choose_decimal(survey, habits)?;
            let numbers = &survey.numbers[self.decimal as usize];
            self.ty = match numbers {
                it if it.has_floats && it.most_digits <= FLOAT_DIGITS && !it.has_long_integers => {
                    Type::FLOAT8
                }
                it if it.has_floats || it.has_fractions || it.exceeds_64_bits => Type::NUMERIC,
                it if it.exceeds_32_bits => Type::INT8,
                _ => Type::INT4,
            };
        } else if dates == values && (offsets == 0 || offsets == values) {
            self.choose_order(survey, habits)?;
            self.ty = match (times, offsets) {
                (0, _) => Type::DATE,
                (_, 0) => Type::TIMESTAMP,
                _ => Type::TIMESTAMPTZ,
            };
        } else if (times, dates, offsets) == (values, 0, 0) {
            self.ty = Type::TIME;
        // NO alone may be Norway.
        } else if noes + ayes == values && (!survey.has_yes_or_no || ayes > 0) {
            self.ty = Type::BOOL;
        } else if survey.uuids == values {
            self.ty = Type::UUID;
        } else if dates == values {
            self.remarks.push("since only some of its times have a zone".into());
        } else if survey.words.count * 2 < values && survey.words.count <= 100 {
            let misfit = survey.numbers.iter().map(|it| &it.misfits).min_by_key(|it| it.count);
            let cause = survey.words.first.as_ref().or(misfit.and_then(|it| it.first.as_ref()));
            self.remarks.extend(cause.map(|cause| format!("because of {cause}")));
        }
        Ok(())
    }

    fn choose_decimal(&mut self, survey: &Survey, habits: &Habits) -> Result<()> {
        let fewest_misfits = |&it: &Decimal| survey.numbers[it as usize].misfits.count;
        self.decimal = match (
            habits.format.decimal,
            &survey.decimals()[..],
            &survey.ambiguous_numbers.first,
        ) {
            (Some(given), ..) => given,
            (_, &[only], _) => only,
            // A cell will be refused, and it should be the odd one.
            (_, [], _) => {
                Decimal::ALL.into_iter().min_by_key(fewest_misfits).unwrap_or(Decimal::Point)
            }
            (_, _, None) => Decimal::Point,
            (_, _, Some(example)) => {
                // Programs write a bare 1.234 between commas, and mean a fraction.
                let is_plain = habits.is_comma_separated
                    && survey.numbers[Decimal::Point as usize].has_fractions;
                let Some(decimal) = habits.decimal.or(is_plain.then_some(Decimal::Point)) else {
                    bail!(
                        "{example} may have a fraction or thousands: choose with --decimal point or --decimal comma"
                    )
                };
                let reading = Number::read(&example.text, decimal);
                self.remarks
                    .extend(reading.map(|it| format!("\"{}\" is read as {it}", example.text)));
                decimal
            }
        };
        let numbers = &survey.numbers[self.decimal as usize];
        if self.decimal == Decimal::Comma && numbers.has_fractions {
            self.remarks.push("with a decimal comma".into());
        }
        if numbers.has_thousands_marks {
            self.remarks.push("without its marks between thousands".into());
        }
        self.currency = numbers.currency;
        self.remarks.extend(numbers.currency.map(|it| format!("without its {it}")));
        Ok(())
    }

    fn choose_order(&mut self, survey: &Survey, habits: &Habits) -> Result<()> {
        let orders = survey.orders();
        self.order = match (habits.format.date_order, &orders[..], &survey.ambiguous_dates.first) {
            (Some(given), ..) => given,
            (_, [], _) => {
                let [one, other, _] = survey.date_misfits.each_ref().map(|it| it.first.iter());
                let examples = Vec::from_iter(one.chain(other).map(ToString::to_string));
                bail!(
                    "no one order of day and month fits {}: mend one, or use --text",
                    examples.join(" and ")
                )
            }
            (_, &[only], _) | (_, &[only, ..], None) => only,
            (_, _, Some(example)) => {
                let flags = orders.iter().map(|it| format!("--date-order {it:?}").to_lowercase());
                let flags = Vec::from_iter(flags).join(" or ");
                habits.order.filter(|it| orders.contains(it)).with_context(|| {
                    format!("{example} can be read as more than one date: choose with {flags}")
                })?
            }
        };
        if survey.date_misfits.iter().any(|it| !it.is_empty()) || !survey.ambiguous_dates.is_empty()
        {
            let first = ["day", "month", "year"][self.order as usize];
            self.remarks.push(format!("{first} first"));
        }
        if !survey.short_years.is_empty() {
            let (first, last) = (1900 + FIRST_OLD_YEAR, 1999 + FIRST_OLD_YEAR);
            self.remarks.push(format!("two-digit years are {first} to {last}"));
        }
        Ok(())
    }

    fn remark_on_nulls(&mut self, survey: &Survey, format: &Format) {
        let is_initials = survey.values > 0 && !survey.has_other_than_initials;
        self.keeps_na = self.is_text() && is_initials && format.nulls.is_empty();
        let gaps = survey.gaps.first.as_ref().filter(|_| !self.is_text());
        for example in survey.nulls.first.iter().chain(gaps) {
            self.remarks.push(match example.text.as_str() {
                "NA" if self.keeps_na => {
                    "NA is a code like the others, unless you use --null NA".into()
                }
                text => format!("{text} is NULL"),
            });
        }
    }

    fn is_text(&self) -> bool {
        is_text(&self.ty)
    }

    fn is_number(&self) -> bool {
        matches!(
            self.ty,
            Type::INT2 | Type::INT4 | Type::INT8 | Type::NUMERIC | Type::FLOAT4 | Type::FLOAT8
        )
    }

    /// Appends the cell in COPY's text format.
    pub fn write(&self, cell: Cell<'_>, habits: &Habits, out: &mut String) -> Result<()> {
        let (text, format) = (cell.text.trim(), habits.format);
        let is_null = if self.is_text() {
            let is_literal =
                (cell.is_quoted && self.quotes_matter) || (self.keeps_na && text == "NA");
            !is_literal && (text.is_empty() || format.is_null(text))
        } else {
            let is_document = matches!(self.ty, Type::JSON | Type::JSONB) && text == "null";
            text.is_empty() || (!is_document && (format.is_null(text) || format.is_gap(text)))
        };
        match self.ty {
            _ if is_null => out.push_str("\\N"),
            _ if self.is_text() => {
                let whole = if habits.is_padded && !cell.is_quoted { text } else { cell.text };
                // Excel keeps a code's zeros only if it is written as the formula ="00501".
                let code = whole.strip_prefix("=\"").and_then(|it| it.strip_suffix('"'));
                escape(code.filter(|it| !it.contains('"')).unwrap_or(whole), out)?;
            }
            Type::INT2 | Type::INT4 | Type::INT8 => {
                let number = self.number(text)?.and_then(|it| it.integer());
                write!(out, "{}", number.context("is not a whole number")?)?;
            }
            _ if self.is_number() => {
                write!(out, "{}", self.number(text)?.context("is not a number")?)?;
            }
            Type::DATE | Type::TIMESTAMP | Type::TIMESTAMPTZ | Type::TIME => {
                self.write_moment(text, out)?
            }
            Type::BOOL => escape(truth(text).map_or(text, |it| if it { "t" } else { "f" }), out)?,
            _ => escape(text, out)?,
        }
        Ok(())
    }

    fn number<'a>(&self, text: &'a str) -> Result<Option<Number<'a>>> {
        let number = Number::read(text, self.decimal);
        let currency = number.as_ref().and_then(|it| it.currency);
        ensure!(
            currency.is_none() || currency == self.currency,
            "is in another currency than those above it"
        );
        Ok(number)
    }

    fn write_moment(&self, text: &str, out: &mut String) -> Result<()> {
        if matches!(text, "infinity" | "-infinity") {
            return escape(text, out);
        }
        let compact = (text.len() == 8 && crate::number::is_digits(text))
            .then(|| format!("{}-{}-{}", &text[..4], &text[4..6], &text[6..]));
        let (moment, is_time) =
            (Moment::read(compact.as_deref().unwrap_or(text)), self.ty == Type::TIME);
        let moment = moment
            .filter(|it| if is_time { !it.has_date() } else { it.date(self.order).is_some() })
            .context(if is_time { "is not a time of day" } else { "is not a date" })?;
        let has_time = moment.time.is_some_and(|it| it != jiff::civil::Time::midnight());
        ensure!(self.ty != Type::DATE || !has_time, "has a time, which a date would lose");
        ensure!(
            self.ty == Type::TIMESTAMPTZ || moment.offset.is_none(),
            "has a time zone, which the column would lose"
        );
        Ok(write!(out, "{}", moment.display(self.order))?)
    }

    pub fn type_name(&self) -> &str {
        match self.ty {
            Type::BOOL => "boolean",
            Type::INT2 => "smallint",
            Type::INT4 => "integer",
            Type::INT8 => "bigint",
            Type::FLOAT4 => "real",
            Type::FLOAT8 => "double precision",
            Type::BPCHAR => "char",
            _ => self.ty.name(),
        }
    }
}

pub(crate) fn is_text(ty: &Type) -> bool {
    matches!(*ty, Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME)
}

fn escape(text: &str, out: &mut String) -> Result<()> {
    // Exports of fixed width fill up with NULs.
    for it in text.trim_end_matches('\0').chars() {
        match it {
            '\0' => bail!("holds a NUL, which text cannot. If the file is UTF-16, use --encoding"),
            '\\' => out.push_str("\\\\"),
            '\t' => out.push_str("\\t"),
            '\n' => out.push_str("\\n"),
            '\r' => out.push_str("\\r"),
            _ => out.push(it),
        }
    }
    Ok(())
}
