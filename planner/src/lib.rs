//! Runs a statement, directly or through DataFusion.
