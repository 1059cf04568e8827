//! An aggregate over a frame that moves.
//!
//! Rows that enter the frame are added to one state. When the first row has to leave, a state is
//! made for every suffix of the frame, each from the next by one merge. From then on the frame is
//! one of those suffixes and the rows that have entered since. So a row costs a constant number of
//! merges however wide the frame is, and no aggregate needs an inverse.
//!
//! Where the order of additions shows, as in a sum of floats, each frame is added up from its first
//! row instead. That is slower, and gives the digits that PostgreSQL gives.

use std::ops::Range;

use crescando_storage::{ArrayReader, Result, Value};

use super::execution::Execution;
use super::state::State;

pub struct Sliding<'a> {
    execution: &'a Execution,
    empty: State,
    merges_exactly: bool,
    arguments: &'a [ArrayReader<'a>],
    filter: Option<&'a ArrayReader<'a>>,
    /// The first of these holds the row before `entered`, and each one holds one more before that.
    suffixes: Vec<State>,
    entered: Range<usize>,
    entered_state: State,
    /// The last frame and its result, which peers often share.
    last: Option<(Range<usize>, Value)>,
    values: Vec<Value>,
}

impl<'a> Sliding<'a> {
    pub fn new(
        execution: &'a Execution,
        empty: State,
        merges_exactly: bool,
        arguments: &'a [ArrayReader<'a>],
        filter: Option<&'a ArrayReader<'a>>,
    ) -> Self {
        Self {
            execution,
            entered_state: empty.clone(),
            empty,
            merges_exactly,
            arguments,
            filter,
            suffixes: Vec::new(),
            entered: 0..0,
            last: None,
            values: Vec::new(),
        }
    }

    /// Neither end of the frame may lie before that of the last one.
    pub fn value(&mut self, frame: Range<usize>) -> Result<Value> {
        if let Some((_, value)) = self.last.as_ref().filter(|(last, _)| *last == frame) {
            return Ok(value.clone());
        }
        let value = match self.advance(&frame)? {
            Some(whole) => whole.finish()?,
            None => self.entered_state.finish()?,
        };
        self.last = Some((frame, value.clone()));
        Ok(value)
    }

    /// The result for a frame with a gap. `later` follows the part after it, as this does the first.
    pub fn value_around(
        &mut self,
        [before, mut own, mut after]: [Range<usize>; 3],
        later: &mut Self,
    ) -> Result<Value> {
        let mut state = self.state(&before)?;
        own.try_for_each(|row| self.add(&mut state, row))?;
        match self.merges_exactly {
            true => state.merge(later.state(&after)?)?,
            false => after.try_for_each(|row| self.add(&mut state, row))?,
        }
        state.finish()
    }

    fn state(&mut self, frame: &Range<usize>) -> Result<State> {
        Ok(self.advance(frame)?.unwrap_or_else(|| self.entered_state.clone()))
    }

    /// Moves to a frame, and gives its state unless that is the one of the rows that have entered.
    fn advance(&mut self, frame: &Range<usize>) -> Result<Option<State>> {
        if frame.start > self.entered.start {
            self.restart(frame)?;
        }
        let mut state = std::mem::replace(&mut self.entered_state, self.empty.clone());
        (self.entered.end..frame.end).try_for_each(|row| self.add(&mut state, row))?;
        (self.entered_state, self.entered.end) = (state, frame.end);
        let Some(suffix) = (self.entered.start - frame.start).checked_sub(1) else {
            return Ok(None);
        };
        let mut whole = self.suffixes[suffix].clone();
        whole.merge(self.entered_state.clone())?;
        Ok(Some(whole))
    }

    fn restart(&mut self, frame: &Range<usize>) -> Result<()> {
        // A frame that shares no row with the last may be a whole partition, and never slide.
        let slides = self.merges_exactly && frame.start < self.entered.end;
        let middle = if slides { frame.end } else { frame.start };
        (self.entered, self.entered_state) = (middle..middle, self.empty.clone());
        self.suffixes.clear();
        self.execution.memory().grow((middle - frame.start) * size_of::<State>())?;
        for row in (frame.start..middle).rev() {
            let mut state = self.empty.clone();
            self.add(&mut state, row)?;
            if let Some(later) = self.suffixes.last() {
                state.merge(later.clone())?;
            }
            self.suffixes.push(state);
        }
        Ok(())
    }

    fn add(&mut self, state: &mut State, row: usize) -> Result<()> {
        self.execution.check_cancel(row)?;
        if self.filter.is_some_and(|filter| filter.value(row) != Value::Bool(true)) {
            return Ok(());
        }
        self.values.clear();
        self.values.extend(self.arguments.iter().map(|argument| argument.value(row)));
        state.add(&self.values)
    }
}
