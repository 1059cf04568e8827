//! Which chunks are worth rewriting.

use std::ops::Range;

use crate::chunk::FULL_CHUNK_BYTES;

/// A chunk is rewritten once one row in this many is garbage.
const ROWS_PER_GARBAGE: usize = 4;

/// Chunks that could still grow wait until this many can be merged.
const MIN_MERGED_CHUNKS: usize = 4;
const MAX_MERGED_CHUNKS: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Size {
    pub needed: usize,
    pub garbage: usize,
    pub string_bytes: usize,
}

/// Picks neighbouring chunks to make one of.
///
/// A merge must pay for the rows that it copies. It at least doubles its largest chunk, so a row is
/// copied a logarithmic number of times; or it is the last that the chunk has room for.
pub(super) fn choose(sizes: &[Size], chunk_rows: usize) -> Option<Range<usize>> {
    (0..sizes.len()).find_map(|first| {
        let (mut rows, mut string_bytes, mut largest) = (0, 0, 0);
        let mut best = (sizes[first].garbage * ROWS_PER_GARBAGE
            >= sizes[first].needed + sizes[first].garbage)
            .then_some(1);
        for (count, size) in (1..=MAX_MERGED_CHUNKS).zip(&sizes[first..]) {
            if count > 1
                && (rows + size.needed > chunk_rows
                    || string_bytes + size.string_bytes > FULL_CHUNK_BYTES)
            {
                let grows_by_a_quarter = count > 2 && rows * 4 >= largest * 5;
                best = if grows_by_a_quarter { Some(count - 1) } else { best };
                break;
            }
            (rows, string_bytes) = (rows + size.needed, string_bytes + size.string_bytes);
            largest = largest.max(size.needed);
            if count >= MIN_MERGED_CHUNKS && rows >= 2 * largest {
                best = Some(count);
            }
        }
        best.map(|count| first..first + count)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(chunks: &[(usize, usize)]) -> Option<Range<usize>> {
        let sizes: Vec<_> = chunks
            .iter()
            .map(|&(needed, garbage)| Size { needed, garbage, string_bytes: 0 })
            .collect();
        choose(&sizes, 1_000)
    }

    #[test]
    fn a_chunk_is_rewritten_once_a_quarter_is_garbage() {
        assert_eq!(chosen(&[(1_000, 0), (751, 249), (1_000, 0)]), None);
        assert_eq!(chosen(&[(1_000, 0), (750, 250), (1_000, 0)]), Some(1..2));
        assert_eq!(chosen(&[(0, 10)]), Some(0..1));
    }

    #[test]
    fn small_chunks_merge_without_copying_a_large_one() {
        assert_eq!(chosen(&[(600, 0), (10, 0), (10, 0), (10, 0)]), None);
        assert_eq!(chosen(&[(600, 0), (10, 0), (10, 0), (10, 0), (10, 0)]), Some(1..5));
    }

    #[test]
    fn chunks_with_no_room_for_the_next_one_merge() {
        assert_eq!(chosen(&[(400, 0), (400, 0)]), None);
        assert_eq!(chosen(&[(400, 0), (400, 0), (400, 0)]), Some(0..2));
    }
}
