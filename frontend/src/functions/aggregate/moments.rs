//! The running sums behind variance and standard deviation.

use crescando_storage::{Error, Numeric, Result, Value};

use crate::functions::math::sqrt_to_scale;
use crate::functions::out_of_range;

/// Which measure of spread is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Spread {
    /// Of a sample, rather than of the whole population.
    pub sample: bool,
    /// The standard deviation, rather than the variance.
    pub root: bool,
}

impl Spread {
    /// What the sum of squared deviations is divided by, unless there are too few rows.
    fn degrees_of_freedom(self, count: i64) -> Option<i64> {
        Some(count - i64::from(self.sample)).filter(|degrees| *degrees > 0)
    }
}

/// For integers and `numeric`, whose sums are exact.
#[derive(Clone, Debug)]
pub(super) struct ExactMoments {
    count: i64,
    sum: Numeric,
    sum_of_squares: Numeric,
}

impl Default for ExactMoments {
    fn default() -> Self {
        Self { count: 0, sum: Numeric::ZERO, sum_of_squares: Numeric::ZERO }
    }
}

impl ExactMoments {
    pub fn add(&mut self, value: &Value) -> Result<()> {
        let x = match value {
            Value::Numeric(x) => x.clone(),
            _ => value
                .as_i64()
                .ok_or_else(|| Error::internal("the variance of what is no number"))?
                .into(),
        };
        self.merge(&Self { count: 1, sum_of_squares: x.times(&x)?, sum: x })
    }

    pub fn merge(&mut self, other: &Self) -> Result<()> {
        self.count += other.count;
        self.sum = self.sum.plus(&other.sum)?;
        self.sum_of_squares = self.sum_of_squares.plus(&other.sum_of_squares)?;
        Ok(())
    }

    pub fn finish(&self, spread: Spread) -> Result<Value> {
        let Some(degrees) = spread.degrees_of_freedom(self.count) else { return Ok(Value::Null) };
        if !self.sum.is_finite() {
            return Ok(Value::Numeric(Numeric::NAN));
        }
        let count = Numeric::from(self.count);
        let dividend = count.times(&self.sum_of_squares)?.minus(&self.sum.times(&self.sum)?)?;
        if dividend.signum() <= 0 {
            return Ok(Value::Numeric(Numeric::ZERO));
        }
        let variance = dividend.divided_by(&count.times(&degrees.into())?)?;
        Ok(Value::Numeric(if spread.root {
            sqrt_to_scale(&variance, variance.scale())?
        } else {
            variance
        }))
    }
}

/// For floats, by the method of Youngs and Cramer, which does not subtract two large sums.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct FloatMoments {
    pub count: i64,
    pub sum: f64,
    /// The sum of the squared deviations from the mean; NaN once a value was not finite.
    pub deviations: f64,
}

impl FloatMoments {
    pub fn add(&mut self, x: f64) -> Result<()> {
        self.add_by(x, |square, pairs| square / pairs)
    }

    /// `divide` decides the last digit, which in PostgreSQL is not the same for one variable and two.
    pub fn add_by(&mut self, x: f64, divide: fn(f64, f64) -> f64) -> Result<()> {
        let (count, sum) = ((self.count + 1) as f64, self.sum + x);
        let distance = x * count - sum;
        let growth = if self.count == 0 {
            0.0
        } else {
            divide(distance * distance, count * self.count as f64)
        };
        self.advance(
            Self { count: 1, sum: x, deviations: if x.is_finite() { 0.0 } else { f64::NAN } },
            growth,
        )
    }

    pub fn merge(&mut self, other: Self) -> Result<()> {
        let (ours, theirs) = (self.count as f64, other.count as f64);
        let distance = self.sum / ours - other.sum / theirs;
        let growth = if ours * theirs == 0.0 {
            0.0
        } else {
            ours * theirs * distance * distance / (ours + theirs)
        };
        self.advance(other, growth)
    }

    fn advance(&mut self, other: Self, growth: f64) -> Result<()> {
        let within = self.deviations + other.deviations;
        *self = Self {
            count: self.count + other.count,
            sum: self.sum + other.sum,
            deviations: within + growth,
        };
        if !within.is_nan() && !self.deviations.is_finite() {
            return Err(out_of_range("value out of range: overflow"));
        }
        Ok(())
    }

    pub fn finish(&self, spread: Spread) -> Value {
        let variance =
            spread.degrees_of_freedom(self.count).map(|degrees| self.deviations / degrees as f64);
        variance.map_or(Value::Null, |variance| {
            Value::Float8(if spread.root { variance.sqrt() } else { variance })
        })
    }
}
