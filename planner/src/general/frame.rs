//! Window frames: which rows of its partition a row's function sees.

use std::cmp::Ordering;
use std::ops::Range;

use crescando_frontend::{Exclusion, FrameBound, FrameUnit, Scalar, WindowCall};
use crescando_storage::{
    ArrayReader, BinaryOp, Error, Interval, Result, SortKey, SqlState, Type, Value, Zone,
};

use super::execution::Scope;

/// A row in its partition. Rows are numbered through all partitions.
pub struct Place<'a> {
    /// Where each group of peers starts, and then where the partition ends.
    pub groups: &'a [usize],
    pub group: usize,
    pub row: usize,
}

/// An empty partition before the first.
impl Default for Place<'_> {
    fn default() -> Self {
        Self { groups: &[0], group: 0, row: 0 }
    }
}

impl Place<'_> {
    pub fn rows(&self) -> Range<usize> {
        self.groups[0]..self.groups[self.groups.len() - 1]
    }

    pub fn peers(&self) -> Range<usize> {
        self.groups[self.group]..self.groups[self.group + 1]
    }

    /// What is left of a frame: the rows before those excluded, the row itself, and those after.
    pub fn without(&self, exclusion: Option<Exclusion>, frame: Range<usize>) -> [Range<usize>; 3] {
        let own = self.row..self.row + 1;
        let (gap, kept) = match exclusion {
            None => return [frame, 0..0, 0..0],
            Some(Exclusion::CurrentRow) => (own, 0..0),
            Some(Exclusion::Group) => (self.peers(), 0..0),
            Some(Exclusion::Ties) => (self.peers(), own),
        };
        let within = |row: usize| row.clamp(frame.start, frame.end);
        [
            frame.start..within(gap.start),
            within(kept.start)..within(kept.end),
            within(gap.end)..frame.end,
        ]
    }

    /// Moves to `row`, which is the present one or the next.
    pub fn advance(&mut self, row: usize) {
        self.row = row;
        self.group += usize::from(row == self.peers().end);
    }
}

#[derive(Clone)]
pub struct Frame {
    unit: FrameUnit,
    start: Bound,
    end: Bound,
    order: Option<SortKey>,
}

#[derive(Clone)]
enum Bound {
    PartitionStart,
    PartitionEnd,
    /// This many rows ahead in `ROWS`, and otherwise this many groups of peers.
    Steps(i64),
    /// In `RANGE`, a distance from the row's value.
    Distance {
        offset: Value,
        following: bool,
    },
}

/// A row's value, moved by a frame's offset.
enum Edge {
    /// Exact, even past the ends of the type.
    Integer(i128),
    Value(Value),
    /// Infinity less infinity, which PostgreSQL takes to admit every number.
    Anywhere,
}

impl Frame {
    pub fn new(scope: &Scope, call: &WindowCall) -> Result<Self> {
        let unit = call.frame.unit;
        let offset = |offset: &Scalar, following, side| match scope.constant(offset)? {
            Value::Null => Err(Error::new(
                SqlState::NULL_VALUE_NOT_ALLOWED,
                format!("frame {side} offset must not be null"),
            )),
            offset if unit == FrameUnit::Range => Ok(Bound::Distance { offset, following }),
            Value::Int8(steps @ 0..) => Ok(Bound::Steps(if following { steps } else { -steps })),
            _ => Err(Error::new(
                SqlState::INVALID_PRECEDING_OR_FOLLOWING_SIZE,
                format!("frame {side} offset must not be negative"),
            )),
        };
        let bound = |bound: &FrameBound, side| match bound {
            FrameBound::UnboundedPreceding => Ok(Bound::PartitionStart),
            FrameBound::Preceding(scalar) => offset(scalar, false, side),
            FrameBound::CurrentRow => Ok(Bound::Steps(0)),
            FrameBound::Following(scalar) => offset(scalar, true, side),
            FrameBound::UnboundedFollowing => Ok(Bound::PartitionEnd),
        };
        let (start, end) =
            (bound(&call.frame.start, "starting")?, bound(&call.frame.end, "ending")?);
        Ok(Self { unit, start, end, order: call.order.first().copied() })
    }

    /// `sorted` holds the values of the first sort column, if there is one.
    pub fn rows(
        &self,
        place: &Place,
        sorted: Option<&ArrayReader>,
        zone: &Zone,
    ) -> Result<Range<usize>> {
        let start = self.locate(&self.start, false, place, sorted, zone)?;
        Ok(start..self.locate(&self.end, true, place, sorted, zone)?.max(start))
    }

    /// The first row of the frame, or for its end the first row past it.
    fn locate(
        &self,
        bound: &Bound,
        is_end: bool,
        place: &Place,
        sorted: Option<&ArrayReader>,
        zone: &Zone,
    ) -> Result<usize> {
        let rows = place.rows();
        let step = |from: usize, steps: i64| {
            (from + usize::from(is_end)).saturating_add_signed(steps as isize)
        };
        let (offset, following) = match *bound {
            Bound::PartitionStart => return Ok(rows.start),
            Bound::PartitionEnd => return Ok(rows.end),
            Bound::Steps(steps) if self.unit == FrameUnit::Rows => {
                return Ok(step(place.row, steps).clamp(rows.start, rows.end));
            }
            Bound::Steps(steps) => {
                return Ok(place.groups[step(place.group, steps).min(place.groups.len() - 1)]);
            }
            Bound::Distance { ref offset, following } => (offset, following),
        };
        let (sorted, order) = sorted
            .zip(self.order)
            .ok_or_else(|| Error::internal("a RANGE offset has no sort key"))?;
        let value = sorted.value(place.row);
        if value.is_null() {
            return Ok(place.groups[step(place.group, 0)]);
        }
        let edge = Edge::new(value, offset, following != order.descending, zone)?;
        let mut failure = None;
        let groups = &place.groups[..place.groups.len() - 1];
        let before = groups.partition_point(|&row| match sorted.value(row) {
            Value::Null => order.nulls_first,
            value => {
                let ordering = edge
                    .order_of(value, zone)
                    .map_err(|error| failure = Some(error))
                    .unwrap_or(Ordering::Equal);
                let ordering = if order.descending { ordering.reverse() } else { ordering };
                ordering.is_lt() || is_end && ordering.is_eq()
            }
        });
        failure.map_or(Ok(place.groups[before]), Err)
    }
}

impl Edge {
    fn new(value: Value, offset: &Value, add: bool, zone: &Zone) -> Result<Self> {
        let is_time = matches!(value, Value::Time(_) | Value::TimeTz(_));
        let is_valid = match offset {
            Value::Float8(offset) => *offset >= 0.0,
            Value::Numeric(offset) => !offset.is_nan() && !offset.is_negative(),
            Value::Interval(offset) if is_time => offset.micros >= 0,
            Value::Interval(_) => offset.compare(&Value::Interval(Interval::default())).is_ge(),
            _ => offset.compare(&Value::Int8(0)).is_ge(),
        };
        if !is_valid {
            let message = "invalid preceding or following size in window function";
            return Err(Error::new(SqlState::INVALID_PRECEDING_OR_FOLLOWING_SIZE, message));
        }
        let sign = if add { 1 } else { -1 };
        if let (
            Some(value),
            Value::Int8(offset) | Value::Interval(Interval { micros: offset, .. }),
        ) = (integer(&value), offset)
        {
            return Ok(Self::Integer(value + sign * i128::from(*offset)));
        }
        let value = measurable(value, zone)?;
        let edge = match (&value, offset) {
            // Unlike the operator, this may overflow to infinity.
            (Value::Float8(value), Value::Float8(offset)) => {
                Value::Float8(value + sign as f64 * offset)
            }
            _ => {
                if add { BinaryOp::Add } else { BinaryOp::Subtract }.apply(&value, offset, zone)?
            }
        };
        Ok(if is_nan(&edge) && !is_nan(&value) { Self::Anywhere } else { Self::Value(edge) })
    }

    /// How a value compares with this edge.
    fn order_of(&self, value: Value, zone: &Zone) -> Result<Ordering> {
        Ok(match self {
            Self::Integer(edge) => integer(&value).cmp(&Some(*edge)),
            Self::Value(edge) => measurable(value, zone)?.compare(edge),
            Self::Anywhere => is_nan(&value).cmp(&false),
        })
    }
}

/// A time of day counts as one, so that its frames do not wrap around midnight.
fn integer(value: &Value) -> Option<i128> {
    match *value {
        Value::Int2(value) => Some(value.into()),
        Value::Int4(value) => Some(value.into()),
        Value::Int8(value) | Value::Time(value) => Some(value.into()),
        Value::TimeTz(value) => Some(value.utc_micros().into()),
        _ => None,
    }
}

/// The value in the type that an offset is added to.
fn measurable(value: Value, zone: &Zone) -> Result<Value> {
    match value {
        Value::Float4(value) => Ok(Value::Float8(value.into())),
        Value::Date(_) => value.cast(Type::Timestamp(None), false, zone),
        _ => Ok(value),
    }
}

fn is_nan(value: &Value) -> bool {
    match value {
        Value::Float4(value) => value.is_nan(),
        Value::Float8(value) => value.is_nan(),
        Value::Numeric(value) => value.is_nan(),
        _ => false,
    }
}
