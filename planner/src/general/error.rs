//! Carries our errors through DataFusion, and keeps its own from clients.

use std::error::Error as _;

use arrow_schema::ArrowError;
use crescando_storage::{Error, SqlState};
use datafusion::error::DataFusionError;

/// Wraps an error so that [`from_datafusion`] finds it again.
pub fn to_datafusion(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}

pub fn from_datafusion(error: DataFusionError) -> Error {
    for cause in std::iter::successors(error.source(), |cause| (*cause).source()) {
        if let Some(ours) = cause.downcast_ref::<Error>() {
            return ours.clone();
        }
        if let Some(ArrowError::OffsetOverflowError(_)) = cause.downcast_ref() {
            return column_too_large();
        }
    }
    if let DataFusionError::ResourcesExhausted(_) = error.find_root() {
        return out_of_memory();
    }
    tracing::error!(%error, "a query failed inside DataFusion");
    failed()
}

pub fn out_of_memory() -> Error {
    Error::new(SqlState::OUT_OF_MEMORY, "out of memory").with_detail(
        "The statements that are running need more memory than the server allows for queries.",
    )
}

/// Arrow addresses the strings of one array with 31 bits.
pub fn column_too_large() -> Error {
    Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, "a column of an intermediate result is too large")
}

pub fn canceled() -> Error {
    Error::new(SqlState::QUERY_CANCELED, "canceling statement due to user request")
}

/// A fault of ours, whose cause is in the log.
pub fn failed() -> Error {
    Error::internal("the statement could not be run").with_hint("The server's log has the cause.")
}
