//! The Ticket benchmark.
