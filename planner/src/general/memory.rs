//! Counting what a statement keeps against the pool that all statements share.

use arrow_array::{ArrayRef, RecordBatch};
use crescando_storage::{Result, Value};
use datafusion::arrow::array::ArrayData;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};

use super::{Engine, error};

/// The pool is shared by all threads, so it is asked in steps of at least this size.
const RESERVATION_STEP_BYTES: usize = 64 << 10;

/// A share of the memory pool, given back when dropped.
pub struct Memory {
    reservation: MemoryReservation,
    reserved_bytes: usize,
    bytes: usize,
}

impl Memory {
    pub(super) fn new(engine: &Engine) -> Self {
        let reservation = MemoryConsumer::new(String::new()).register(engine.task.memory_pool());
        Self { reservation, reserved_bytes: 0, bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        if self.bytes >= self.reserved_bytes + RESERVATION_STEP_BYTES {
            self.reservation.try_resize(self.bytes).map_err(|_| error::out_of_memory())?;
            self.reserved_bytes = self.bytes;
        }
        Ok(())
    }
}

/// About how much these values take in a collection.
pub fn row_bytes(values: &[Value]) -> usize {
    size_of::<Vec<Value>>()
        + size_of_val(values)
        + values.iter().map(Value::content_bytes).sum::<usize>()
}

/// What the rows of an array take. It may be a slice of a far larger one, which is not counted.
fn array_bytes(array: &ArrayRef) -> usize {
    let buffers =
        array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size());
    size_of::<ArrayData>() + buffers
}

pub fn batch_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(array_bytes).sum()
}
