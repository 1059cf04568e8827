//! One column of a chunk: its codes, its dictionary and its statistics.

use smallvec::SmallVec;

use super::dictionary::Dictionary;
use super::pack::{Array, Mover, relocate};
use super::strings::head;
use crate::selection::BLOCK_ROWS;
use crate::value::stored::Datum;

pub(crate) const NULL_CODE: usize = 0;

/// The statistics are the code of one row in this many, and of no more than `MAX_SAMPLES` rows.
const ROWS_PER_SAMPLE: usize = 16;
const MAX_SAMPLES: usize = 256;

/// Few rows are decoded for several columns together, up to about this many values.
pub(crate) const CELLS_AT_ONCE: usize = 128;

/// A code for each row, then NULLs to the end of the last block.
pub(crate) enum Codes {
    Narrow(Array<u8>),
    Wide(Array<u16>),
}

/// Runs `$body` with `$codes` bound to a column's codes, compiled once for each width.
macro_rules! with_codes {
    ($column:expr, |$codes:ident| $body:expr) => {
        match &$column.codes {
            $crate::chunk::Codes::Narrow($codes) => $body,
            $crate::chunk::Codes::Wide($codes) => $body,
        }
    };
}
pub(crate) use with_codes;

/// The codes from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CodeRange {
    pub first: u16,
    pub last: u16,
}

pub(crate) struct Column {
    pub codes: Codes,
    pub dictionary: Dictionary,
    /// The codes of evenly spread rows, sorted. A frequent value shows as a run, so this sees skew;
    /// and it is made with the column, so it is never out of date.
    sample: Box<[u16]>,
}

impl Column {
    pub fn new(codes: Codes, dictionary: Dictionary, rows: usize) -> Self {
        let mut column = Self { codes, dictionary, sample: Box::default() };
        let samples = rows.div_ceil(ROWS_PER_SAMPLE).min(MAX_SAMPLES);
        // The shifting start keeps a column that repeats with some period from fooling the sample.
        let row = |sample: usize| sample * rows / samples + sample * sample % (rows / samples);
        column.sample = (0..samples).map(|sample| column.code(row(sample)) as u16).collect();
        column.sample.sort_unstable();
        column
    }

    /// A column with no rows, in the place of one that nobody will read.
    pub fn absent() -> Self {
        Self::new(Codes::Narrow(Vec::new().into()), Dictionary::new(&[]), 0)
    }

    /// Encodes rows given as indexes into `values`, which may repeat and come in any order.
    pub fn encode(values: &[Datum<'_>], rows: &[u16]) -> Self {
        let sort_key = |datum: Datum<'_>| match datum {
            Datum::Int(int) => Some((int ^ i64::MIN) as u64),
            Datum::Bytes(bytes) => Some(head(bytes)),
            Datum::Null => None,
        };
        let mut sorted: Vec<(u64, usize)> = values
            .iter()
            .enumerate()
            .filter_map(|(index, datum)| Some((sort_key(*datum)?, index)))
            .collect();
        // The stable sort finds and merges the runs that sorted dictionaries leave.
        sorted.sort_by(|a, b| a.0.cmp(&b.0).then_with(|| values[a.1].cmp(&values[b.1])));

        let mut distinct = Vec::with_capacity(sorted.len());
        let mut code_of = vec![NULL_CODE as u16; values.len()];
        for (_, index) in sorted {
            if distinct.last() != Some(&values[index]) {
                distinct.push(values[index]);
            }
            code_of[index] = distinct.len() as u16;
        }
        let dictionary = Dictionary::new(&distinct);
        if let Dictionary::Offsets { base, .. } = dictionary {
            for (code, datum) in code_of.iter_mut().zip(values) {
                if let Datum::Int(int) = datum {
                    *code = (int - base + 1) as u16;
                }
            }
        }

        let codes = if dictionary.len() <= usize::from(u8::MAX) {
            Codes::Narrow(in_whole_blocks(rows, |index| code_of[usize::from(index)] as u8))
        } else {
            Codes::Wide(in_whole_blocks(rows, |index| code_of[usize::from(index)]))
        };
        Self::new(codes, dictionary, rows.len())
    }

    /// Encodes the listed rows of other columns. Values that no such row has are left behind.
    pub fn merge<'a>(sources: impl Iterator<Item = (&'a Column, &'a [u16])>) -> Self {
        let (mut values, mut rows) = (Vec::new(), Vec::new());
        for (source, kept) in sources {
            let mut index_of = vec![0_u16; source.code_count()];
            with_codes!(source, |codes| kept
                .iter()
                .for_each(|row| index_of[usize::from(codes[usize::from(*row)])] = 1));
            for (code, index) in index_of.iter_mut().enumerate().filter(|(_, used)| **used == 1) {
                *index = values.len() as u16;
                values.push(source.dictionary.datum(code));
            }
            with_codes!(source, |codes| rows
                .extend(kept.iter().map(|row| index_of[usize::from(codes[usize::from(*row)])])));
        }
        Self::encode(&values, &rows)
    }

    #[inline]
    pub fn code(&self, row: usize) -> usize {
        with_codes!(self, |codes| usize::from(codes[row]))
    }

    #[inline]
    pub fn datum(&self, row: usize) -> Datum<'_> {
        self.dictionary.datum(self.code(row))
    }

    /// How many codes there are, NULL's included.
    pub fn code_count(&self) -> usize {
        self.dictionary.len() + 1
    }

    pub fn code_bytes(&self) -> usize {
        if matches!(self.codes, Codes::Narrow(_)) { 1 } else { 2 }
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        let dictionary = match &self.dictionary {
            Dictionary::Offsets { .. } => 0,
            Dictionary::Ints(ints) => size_of_val(&ints[..]),
            Dictionary::Runs { runs, .. } => size_of_val(&runs[..]),
            Dictionary::Strings(strings) => strings.size_bytes(),
        };
        let codes = with_codes!(self, |codes| size_of_val(&codes[..]));
        size_of::<Self>() + codes + dictionary + size_of_val(&self.sample[..])
    }

    pub(super) fn relocate(&mut self, mover: &mut Mover) {
        match &mut self.codes {
            Codes::Narrow(codes) => relocate(codes, mover),
            Codes::Wide(codes) => relocate(codes, mover),
        }
        match &mut self.dictionary {
            Dictionary::Offsets { .. } | Dictionary::Runs { .. } => {}
            Dictionary::Ints(ints) => relocate(ints, mover),
            Dictionary::Strings(strings) => strings.relocate(mover),
        }
    }

    /// The size of the rows' strings before compression.
    pub fn string_bytes(&self, rows: usize) -> usize {
        let length = |row| if let Datum::Bytes(bytes) = self.datum(row) { bytes.len() } else { 0 };
        if self.dictionary.longest() == 0 { 0 } else { (0..rows).map(length).sum() }
    }

    /// The estimated share of rows whose code is in one of the ranges.
    pub fn selectivity(&self, ranges: &[CodeRange]) -> f32 {
        let (mut sampled, mut codes) = (0, 0);
        for range in ranges {
            let from = self.sample.partition_point(|code| *code < range.first);
            sampled += self.sample[from..].partition_point(|code| *code <= range.last);
            codes += usize::from(range.last - range.first) + 1;
        }
        // The share of the codes counts as one more sample, which ranks the values too rare to be
        // drawn. A single hit is as likely luck as skew.
        let share_of_codes = codes as f32 / self.code_count() as f32;
        let samples = self.sample.len() as f32 + 1.0;
        if sampled <= 1 {
            share_of_codes.min((sampled + 1) as f32 / samples)
        } else {
            (sampled as f32 + share_of_codes) / samples
        }
    }
}

/// Decodes some rows of some columns, column by column. A code, its dictionary entry and its string
/// are each likely a cache miss. Each is fetched in a short loop of its own, so that the misses overlap.
pub(crate) fn gather<'a>(
    columns: impl Iterator<Item = &'a Column> + Clone,
    rows: &[u16],
    datums: &mut SmallVec<[Datum<'a>; CELLS_AT_ONCE]>,
) {
    let mut codes: SmallVec<[u16; CELLS_AT_ONCE]> = SmallVec::new();
    for column in columns.clone() {
        with_codes!(column, |all| codes
            .extend(rows.iter().map(|row| Into::<u16>::into(all[usize::from(*row)]))));
    }
    for (column, codes) in columns.zip(codes.chunks(rows.len())) {
        datums.extend(codes.iter().map(|code| column.dictionary.datum(usize::from(*code))));
    }
    let first_byte =
        |datum: &Datum<'_>| if let Datum::Bytes([first, ..]) = datum { *first } else { 0 };
    std::hint::black_box(datums.iter().fold(0, |touched, datum| touched | first_byte(datum)));
}

fn in_whole_blocks<T: arrow_buffer::ArrowNativeType>(
    rows: &[u16],
    code: impl Fn(u16) -> T,
) -> Array<T> {
    let padded = rows.len().next_multiple_of(BLOCK_ROWS);
    let mut codes = Vec::with_capacity(padded);
    codes.extend(rows.iter().map(|index| code(*index)));
    codes.resize(padded, T::default());
    codes.into()
}
