//! The aggregates of two variables: correlation, covariance and linear regression.
//!
//! The sums grow by the method of Youngs and Cramer, as those of one variable do.

use crescando_storage::{Result, Value};

use super::moments::FloatMoments;
use crate::functions::out_of_range;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Measure {
    Count,
    MeanOfX,
    MeanOfY,
    SquaresOfX,
    SquaresOfY,
    Products,
    PopulationCovariance,
    SampleCovariance,
    Correlation,
    Determination,
    Slope,
    Intercept,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PairMoments {
    x: FloatMoments,
    y: FloatMoments,
    /// The sum of the products of the deviations from the means.
    products: f64,
}

impl PairMoments {
    pub fn add(&mut self, y: f64, x: f64) -> Result<()> {
        let divide = |product: f64, pairs: f64| product * (1.0 / pairs);
        self.x.add_by(x, divide)?;
        self.y.add_by(y, divide)?;
        let count = self.x.count as f64;
        let distances = (x * count - self.x.sum) * (y * count - self.y.sum);
        self.grow(if count > 1.0 { divide(distances, count * (count - 1.0)) } else { 0.0 })
    }

    pub fn merge(&mut self, other: Self) -> Result<()> {
        let (ours, theirs) = (self.x.count as f64, other.x.count as f64);
        let distances =
            (self.x.sum / ours - other.x.sum / theirs) * (self.y.sum / ours - other.y.sum / theirs);
        let between =
            if ours * theirs == 0.0 { 0.0 } else { ours * theirs * distances / (ours + theirs) };
        self.x.merge(other.x)?;
        self.y.merge(other.y)?;
        self.grow(other.products + between)
    }

    fn grow(&mut self, growth: f64) -> Result<()> {
        let is_lost = self.x.deviations.is_nan() || self.y.deviations.is_nan();
        self.products = if is_lost { f64::NAN } else { self.products + growth };
        if self.products.is_infinite() {
            return Err(out_of_range("value out of range: overflow"));
        }
        Ok(())
    }

    pub fn finish(&self, measure: Measure) -> Value {
        let Self { x, y, products } = *self;
        let count = x.count as f64;
        Value::Float8(match measure {
            Measure::Count => return Value::Int8(x.count),
            _ if x.count == 0 => return Value::Null,
            Measure::MeanOfX => x.sum / count,
            Measure::MeanOfY => y.sum / count,
            Measure::SquaresOfX => x.deviations,
            Measure::SquaresOfY => y.deviations,
            Measure::Products => products,
            Measure::PopulationCovariance => products / count,
            Measure::SampleCovariance if x.count == 1 => return Value::Null,
            Measure::SampleCovariance => products / (count - 1.0),
            // The points lie on a vertical line.
            _ if x.deviations == 0.0 => return Value::Null,
            Measure::Correlation if y.deviations == 0.0 => return Value::Null,
            Measure::Correlation => products / (x.deviations * y.deviations).sqrt(),
            Measure::Determination if y.deviations == 0.0 => 1.0,
            Measure::Determination => products * products / (x.deviations * y.deviations),
            Measure::Slope => products / x.deviations,
            Measure::Intercept => (y.sum - x.sum * products / x.deviations) / count,
        })
    }
}
