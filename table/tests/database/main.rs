//! A database in one process. Dropping one without a shutdown stands for a crash.

mod concurrent;
mod definitions;
mod harness;
mod isolation;
mod recovery;
mod sequences;
mod validation;
mod waiting;
