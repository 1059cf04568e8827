//! Streams a result to the client, all at once or so many rows at a time.
//!
//! The next batch is asked for only when the last one is in the outbox, and the outbox is sent
//! whenever it is full. A slow client therefore holds one batch and one outbox, however large its
//! result.

use std::sync::Arc;

use arrow_array::RecordBatch;
use crescando_planner::{RowStream, Tag};
use crescando_storage::Zone;

use crate::encoder::{Encoder, RowForm};
use crate::wire::{Failure, Wire};

pub struct Cursor {
    stream: RowStream,
    form: RowForm,
    /// The rows are those of a write that has committed, so an interrupt must not fail it.
    is_committed: bool,
    /// The batch being sent, and its first row that has not been.
    batch: Option<RecordBatch>,
    next_row: usize,
    exhausted: bool,
}

impl Cursor {
    pub fn new(stream: RowStream, form: RowForm, is_committed: bool) -> Self {
        Self { stream, form, is_committed, batch: None, next_row: 0, exhausted: false }
    }

    /// Sends all the rows that are left, and returns the tag that counts them.
    pub async fn send_all(&mut self, wire: &mut Wire, zone: &Zone) -> Result<Tag, Failure> {
        let sent = self.send_rows(wire, zone, usize::MAX).await?;
        Ok(self.stream.tag(sent as u64))
    }

    /// Sends up to `limit` rows, and returns their tag if there were fewer. As in PostgreSQL, a
    /// result that ends just at the limit is found to have ended by the next call.
    pub async fn send_some(
        &mut self,
        wire: &mut Wire,
        zone: &Zone,
        limit: usize,
    ) -> Result<Option<Tag>, Failure> {
        let sent = self.send_rows(wire, zone, limit).await?;
        Ok((sent < limit).then(|| self.stream.tag(sent as u64)))
    }

    async fn send_rows(
        &mut self,
        wire: &mut Wire,
        zone: &Zone,
        limit: usize,
    ) -> Result<usize, Failure> {
        let fields = Arc::clone(self.stream.fields());
        let mut sent = 0;
        while sent < limit && !self.exhausted {
            let Some(batch) = self.batch.as_ref().filter(|batch| self.next_row < batch.num_rows())
            else {
                // Small batches that are ready at once would never fill the outbox or wait.
                tokio::task::coop::consume_budget().await;
                let next = self.stream.next();
                self.batch = if self.is_committed { next.await } else { wire.race(next).await? }?;
                self.next_row = 0;
                self.exhausted = self.batch.is_none();
                continue;
            };
            let rows = (batch.num_rows() - self.next_row).min(limit - sent);
            let mut encoder = Encoder::new(batch, &fields, &mut self.form, zone);
            for row in self.next_row..self.next_row + rows {
                encoder.encode(row, &mut wire.outbox)?;
                if wire.outbox.is_full() {
                    wire.flush_if_full().await?;
                    if !self.is_committed {
                        wire.check()?;
                    }
                }
            }
            self.next_row += rows;
            sent += rows;
        }
        Ok(sent)
    }
}
