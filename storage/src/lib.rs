//! Values, operations, chunks, Clock Scan, row versions and checkpoints.
