//! Adds up the codes of a chunk's rows by the number of each row's group.

use super::Kernel;
use crate::chunk::NULL_CODE;

/// Neighbouring rows of one group go to different states, so that none waits for the one before.
const LANES: usize = 4;

/// The sum of some codes in 32 bits, how many are not NULL in 16, and how many there are in 16. No
/// chunk has the rows to overflow any of them, so one addition serves all three.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Total(u64);

impl Total {
    pub(super) fn new(sum: u32, values: u16, rows: u16) -> Self {
        Self(u64::from(sum) | u64::from(values) << 32 | u64::from(rows) << 48)
    }

    pub fn add(self, code: u16) -> Self {
        self.merge(Self::new(code.into(), (usize::from(code) != NULL_CODE).into(), 1))
    }

    pub(super) fn merge(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }

    /// The sum of the integers, where code 1 stands for `base`.
    pub fn sum(self, base: i64) -> i128 {
        i128::from(self.0 as u32) + (i128::from(base) - 1) * i128::from(self.values())
    }

    pub fn values(self) -> u16 {
        (self.0 >> 32) as u16
    }

    pub fn rows(self) -> u16 {
        (self.0 >> 48) as u16
    }
}

impl Kernel {
    /// Each of the `numbers` is less than `groups`, and has a code.
    pub(crate) fn totals(self, numbers: &[u16], codes: &[u16], groups: usize) -> Vec<Total> {
        // Vectors take a pass for each group, which is about 40 times as fast as the one plain pass,
        // and ends with a sum across the lanes.
        #[cfg(target_arch = "x86_64")]
        if self.0 == super::InstructionSet::Avx512
            && groups * (numbers.len() + 400) <= 40 * numbers.len()
        {
            // SAFETY: a `Kernel` is made only by `available`, which detected the feature.
            return unsafe { super::x86::avx512::totals(numbers, codes, groups) };
        }
        fold_by_group((numbers, groups), codes, Total::default(), Total::add, Total::merge)
    }
}

/// Folds the codes of each group's rows, in any order. The states are by the groups' numbers.
pub(crate) fn fold_by_group<S: Copy>(
    (numbers, groups): (&[u16], usize),
    codes: &[u16],
    start: S,
    step: impl Fn(S, u16) -> S,
    merge: impl Fn(S, S) -> S,
) -> Vec<S> {
    if numbers.len() < groups * LANES {
        let mut states = vec![start; groups];
        for (number, code) in numbers.iter().zip(codes) {
            let state = &mut states[usize::from(*number)];
            *state = step(*state, *code);
        }
        return states;
    }
    let mut states = vec![[start; LANES]; groups];
    let mut add = |numbers: &[u16], codes: &[u16]| {
        for (lane, (number, code)) in numbers.iter().zip(codes).enumerate() {
            let state = &mut states[usize::from(*number)][lane];
            *state = step(*state, *code);
        }
    };
    let (numbers, codes) = (numbers.as_chunks::<LANES>(), codes.as_chunks::<LANES>());
    numbers.0.iter().zip(codes.0).for_each(|(numbers, codes)| add(numbers, codes));
    add(numbers.1, codes.1);
    states.into_iter().map(|lanes| lanes.into_iter().fold(start, &merge)).collect()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::MAX_CHUNK_ROWS;

    #[test]
    fn every_kernel_equals_a_loop_over_the_rows() {
        let mut random = StdRng::seed_from_u64(1);
        for (rows, groups) in [0, 5, 700, 8_191, MAX_CHUNK_ROWS]
            .into_iter()
            .flat_map(|rows| [1, 2, 7, 33, 300].map(|groups| (rows, groups)))
        {
            // The greatest codes fill the lanes' sums to the brim.
            for range in [0..=2, 0..=u16::MAX, u16::MAX..=u16::MAX] {
                let numbers = Vec::from_iter((0..rows).map(|_| random.random_range(0..groups)));
                let codes = Vec::from_iter((0..rows).map(|_| random.random_range(range.clone())));
                let mut expected = vec![(0, 0, 0); groups.into()];
                for (number, code) in numbers.iter().zip(&codes) {
                    let (sum, values, rows) = &mut expected[usize::from(*number)];
                    *sum += i128::from(*code);
                    *values += u16::from(*code != 0);
                    *rows += 1;
                }
                for kernel in Kernel::available() {
                    let totals = kernel.totals(&numbers, &codes, groups.into());
                    let totals = totals.iter().map(|it| (it.sum(1), it.values(), it.rows()));
                    assert_eq!(Vec::from_iter(totals), expected, "{kernel:?}");
                }
            }
        }
    }
}
