//! Moves a large chunk's arrays into one mapping of its own.
//!
//! Among the short-lived values of a load they would pin the allocator's half-empty pages, and take
//! twice their size. A mapping holds just what is in it, goes back to the system with the chunk, and
//! can lie on huge pages, which spare a scan and a lookup most of their misses in the TLB.

use std::sync::Arc;

use arrow_buffer::{ArrowNativeType, Buffer, ScalarBuffer};
use bytes::Bytes;
use memmap2::MmapMut;

use super::{Column, Encoded};

const HUGE_PAGE_BYTES: usize = 2 << 20;
const LINE_BYTES: usize = 64;

/// A chunk with fewer rows is soon merged with others.
const MIN_PACKED_ROWS: usize = 8192;

/// Items that lie on the heap or in a chunk's mapping.
pub(crate) type Array<T> = ScalarBuffer<T>;

/// Gives the place that an array's bytes are to have from now on.
pub(super) type Mover<'a> = dyn FnMut(&Buffer) -> Buffer + 'a;

pub(super) fn relocate<T: ArrowNativeType>(array: &mut Array<T>, mover: &mut Mover) {
    *array = mover(array.inner()).into();
}

impl Encoded {
    /// Columns that are shared with another chunk stay where they are, and so does all if the system
    /// refuses the mapping.
    pub(super) fn pack(&mut self) {
        if self.rows < MIN_PACKED_ROWS {
            return;
        }
        let mut own: Vec<&mut Column> = self.columns.iter_mut().filter_map(Arc::get_mut).collect();
        let (mut arrays, mut size) = (Vec::new(), 0);
        for column in &mut own {
            column.relocate(&mut |array| {
                arrays.push((size, array.clone()));
                size += array.len().next_multiple_of(LINE_BYTES);
                array.clone()
            });
        }
        if size < HUGE_PAGE_BYTES / 8 {
            return;
        }
        // Linux aligns a mapping only if it is of whole huge pages. The end is never touched.
        let Ok(mut mapping) = MmapMut::map_anon(size.next_multiple_of(HUGE_PAGE_BYTES)) else {
            return;
        };
        advise(&mapping, size - size % HUGE_PAGE_BYTES);
        for (start, array) in &arrays {
            mapping[*start..][..array.len()].copy_from_slice(array);
        }
        let whole = Buffer::from(Bytes::from_owner(mapping));
        let mut places =
            arrays.iter().map(|(start, array)| whole.slice_with_length(*start, array.len()));
        for column in own {
            column.relocate(&mut |_| places.next().expect("the arrays come in the same order"));
        }
    }
}

/// It is only advice, so a system that has no huge pages is no error.
#[cfg(target_os = "linux")]
fn advise(mapping: &MmapMut, huge_bytes: usize) {
    use memmap2::Advice;
    let _ = mapping.advise_range(Advice::HugePage, 0, huge_bytes);
    let _ = mapping.advise_range(Advice::NoHugePage, huge_bytes, mapping.len() - huge_bytes);
}

#[cfg(not(target_os = "linux"))]
fn advise(_: &MmapMut, _: usize) {}

#[cfg(test)]
mod tests {
    use crate::chunk::{Buffer, Dictionary, RowSource};
    use crate::value::stored::Datum;
    use crate::{Placement, ROW_ID, Schema, Type};

    #[test]
    fn every_kind_of_dictionary_reads_the_same_once_packed_and_through_a_file() {
        let types = vec![Type::Text, Type::Text, Type::Int8, Type::Int2];
        let mut buffer = Buffer::new(&Schema { types, placement: Placement::Random });
        for row in 0..20_000_i64 {
            let (even, uneven) = (format!("{row:08}"), row.to_string());
            let values = [
                Datum::Bytes(even.as_bytes()),
                Datum::Bytes(uneven.as_bytes()),
                Datum::Int(row * row),
                Datum::Int(row % 7),
            ];
            let id = (row / 1000) << 40 | (row % 1000);
            buffer
                .push_row(
                    [id, 1],
                    values.into_iter().map(|it| if row == 5 { Datum::Null } else { it }),
                )
                .unwrap();
        }
        let mut packed = buffer.encode();
        assert!(matches!(packed.column(ROW_ID).dictionary, Dictionary::Runs { .. }));
        let (file, before) = (packed.to_file(), packed.datum(0, 0));
        let Datum::Bytes(before) = before else { panic!("it is a string") };
        let before = before.as_ptr();
        packed.pack();
        assert!(matches!(packed.datum(0, 0), Datum::Bytes(now) if now.as_ptr() != before));
        assert_eq!(packed.to_file(), file);
        for chunk in [packed, super::Encoded::from_file(&file).unwrap()] {
            for (column, row) in [ROW_ID, 0, 1, 2, 3]
                .into_iter()
                .flat_map(|it| (0..20_000).map(move |row| (it, row)))
            {
                assert_eq!(chunk.datum(column, row), buffer.datum(column, row));
            }
        }
    }
}
